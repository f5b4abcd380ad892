"""The monthly rule: the pool's, over import and export lines, with the grid operator's allocation binding."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerwatt.closing.allocations import MILLI, fit_allocation, unbalanced
from peerwatt.closing.sheets import SHARED, Household, Inputs, share_out
from peerwatt.market.orders import Band
from peerwatt.market.pool import Line, Rates, allocate, is_inverted
from peerwatt.market.units import parse_money

BAND = Band(100_000, 200_000)
EXAMPLE = [(200, 800), (800, 0), (600, 0)]

energy = st.integers(0, 5_000)
bands = st.builds(Band, st.integers(-300_000, 300_000), st.integers(-300_000, 300_000))
upright = bands.map(lambda band: Band(*sorted(band)))
fees = st.sampled_from([0, 150, 10_000])


@st.composite
def slots(draw):
    """Each household's import and export, and net purchases that add up to zero. The first never trades."""
    metered = draw(st.lists(st.tuples(energy, energy), min_size=3, max_size=7))
    traded = [draw(st.integers(-3_000, 3_000)) for _ in metered[2:]]
    return metered, [0, *traded, -sum(traded)]


@st.composite
def keys(draw, metered):
    """Any allocation within the readings that adds up to zero, pro rata or not."""
    wanted = np.array([[draw(st.integers(0, wh)) for wh in own] for own in metered])
    for side in (0, 1):
        wanted[:, side] = np.diff(wanted[:, side].cumsum().clip(max=wanted.sum(axis=0).min()), prepend=0)
    return wanted


def sheet_of(metered, traded=0, allocated=None, band=BAND, fee_bps=0):
    inputs = Inputs.blank([Household(str(row), (str(row),)) for row in range(len(metered))], [band])
    inputs.metered_wh[:, :, 0], inputs.traded_wh[:, 0] = np.multiply(metered, [1, -1]), traded
    if allocated is not None:
        inputs.allocated[:, :, 0] = np.multiply(allocated, MILLI)
    return share_out("slot", 0, fee_bps, inputs)


def figures(sheet, places=18):
    return [sheet.lines(row).figures(sheet.rates, places) for row in range(len(sheet.inputs.households))]


@pytest.mark.parametrize(
    ("traded", "allocated", "shared", "charges"),
    [
        (0, None, [100, -800, 400, 300], "-0.105 0.06 0.045"),
        ([-600, 600, 0], None, [100, -800, 400, 300], "-0.012 -0.042 0.054"),
        (0, [(0, 800), (400, 0), (400, 0)], [0, -800, 400, 400], "-0.12 0.06 0.06"),
    ],
)
def test_the_worked_example(traded, allocated, shared, charges):
    sheet = sheet_of(EXAMPLE, traded, allocated)
    lines = [sheet.lines(row).wh[SHARED, line, 0] for row, line in ((0, 0), (0, 1), (1, 0), (2, 0))]
    assert lines == shared
    assert [own.amount for own in figures(sheet)] == list(map(parse_money, charges.split()))


def tradable(traded, band):
    """No order fits an inverted band."""
    return [0] * len(traded) if is_inverted(band) else traded


@given(slots(), bands, fees, st.data())
def test_charges_add_up_to_zero_under_any_key(slot, band, fee_bps, data):
    metered, traded = slot[0], tradable(slot[1], band)
    found = figures(sheet_of(metered, traded, data.draw(st.none() | keys(metered)), band, fee_bps))
    assert sum(own.bought - own.sold for own in found) == 0
    assert sum(own.shared_in_wh - own.shared_out_wh for own in found) == 0
    assert min(own.fee for own in found) >= 0


@given(slots(), bands, fees)
def test_on_net_readings_the_charges_are_the_pools(slot, band, fee_bps):
    net_wh, traded = [drawn - given for drawn, given in slot[0]], tradable(slot[1], band)
    sheet = sheet_of([(max(wh, 0), max(-wh, 0)) for wh in net_wh], traded, None, band, fee_bps)
    pool = allocate([Line("", wh, wh, own) for wh, own in zip(net_wh, traded, strict=True)], band, fee_bps)
    found = [(own.bought - own.sold, own.fee, own.shared_in_wh - own.shared_out_wh) for own in figures(sheet)]
    assert found == [(one.charge, one.fee, one.shared_wh) for one in pool]


@given(slots(), bands, st.data())
def test_with_no_trades_a_line_pays_the_middle_price_for_its_allocation(slot, band, data):
    allocated, middle = data.draw(keys(slot[0])), Rates.of(band, 0).middle
    found = [[own.bought, own.sold] for own in figures(sheet_of(slot[0], 0, allocated, band))]
    assert found == [[wh * middle for wh in own] for own in allocated.tolist()]


@given(slots(), bands, upright, fees, st.data())
def test_who_never_orders_never_loses_under_a_pro_rata_key_or_without_trades(slot, band, up, fee_bps, data):
    metered, traded = slot[0], tradable(slot[1], band)
    assert sheet_of(metered, traded, None, band, fee_bps).loss(0) == 0
    assert sheet_of(metered, 0, data.draw(keys(metered)), up, fee_bps).loss(0) == 0


def test_the_two_cases_in_which_such_a_member_does_lose():
    # It is allocated none of the 400 Wh that pro rata gives it, and of which others' trades made it miss out.
    others_trade = sheet_of([(800, 0), (0, 800), (800, 0)], [0, -800, 800], [(0, 0), (0, 800), (800, 0)])
    assert others_trade.loss(0) == parse_money("0.02")
    inverted = sheet_of([(800, 0), (0, 800)], 0, [(800, 0), (0, 800)], Band(200_000, 100_000))
    assert inverted.loss(0) == inverted.loss(1) == parse_money("0.04")


@given(slots(), upright, fees)
def test_in_cents_the_amount_is_the_exact_one_rounded_once(slot, band, fee_bps):
    sheet, cent = sheet_of(*slot, None, band, fee_bps), 10**16
    for exact, own in zip(figures(sheet), figures(sheet, 2), strict=True):
        assert abs(own.amount - exact.amount) <= cent // 2
        assert not own.bought % cent and not own.sold % cent and not own.fee % cent
        assert exact.sold or not own.sold or not exact.bought


@pytest.mark.parametrize("decimals", [0, 3])
def test_an_allocation_that_is_off_by_rounding_adds_up_and_keeps_each_months_total(decimals):
    chance, exact = np.random.default_rng(1), np.zeros((30, 2, 2976))
    exact[5:, 0] = chance.uniform(0, 200, (25, 2976)) * (chance.random((25, 2976)) < 0.9)
    exact[:5, 1] = chance.dirichlet(np.ones(5), 2976).T * exact[:, 0].sum(axis=0)
    allocated = np.rint(exact.round(decimals) * MILLI).astype(np.int64)
    assert not unbalanced(allocated).any()
    fitted = np.array([wh for _, wh in fit_allocation(allocated)]).T.reshape(exact.shape) * [[1], [-1]]
    assert not np.diff(fitted.sum(axis=0), axis=0).any()
    assert fitted.min() == 0 and not fitted[allocated == 0].any()
    assert np.abs(fitted - allocated / MILLI).max() < 2
    assert np.abs((fitted - allocated / MILLI).sum(axis=2)).max() < 5


def test_a_gap_that_rounding_does_not_explain_is_found_and_cut_to_the_smaller_side():
    allocated = np.array([(600, 0), (200, 0), (0, 400)])
    sheet = sheet_of([(600, 0), (600, 0), (0, 800)], 0, allocated)
    assert unbalanced(sheet.inputs.allocated).tolist() == [True]
    assert [own.shared_in_wh - own.shared_out_wh for own in figures(sheet)] == [300, 100, -400]

import math

from hypothesis import given
from hypothesis import strategies as st

from peerwatt.agents.forecasts import LEVELS
from peerwatt.agents.ladder import ladder_steps
from peerwatt.market.orders import Band, Limits, Side, Step, find_fault

BAND = Band(100_000, 200_000)


def steps_of(quantiles_wh):
    return ladder_steps(quantiles_wh, BAND, 190_000, 110_000)


def test_a_buyer_bids_less_for_each_less_likely_wh():
    assert steps_of(range(300, 1200, 100)) == (
        Step(Side.BUY, 300, 190_000),
        *(Step(Side.BUY, 100, price) for price in range(185_000, 120_000, -10_000)),
    )


def test_a_seller_asks_more_for_each_less_likely_wh():
    assert steps_of(range(-1100, -200, 100)) == (
        Step(Side.SELL, 300, 110_000),
        *(Step(Side.SELL, 100, price) for price in range(115_000, 180_000, 10_000)),
    )


def test_an_unsure_member_takes_both_sides():
    # Zero lies half-way from the 40% to the 50% quantile, so the first Wh is needed with a chance of 55%.
    steps = steps_of(range(-350, 550, 100))
    assert steps[0] == Step(Side.BUY, 50, 152_500)
    assert next(step for step in steps if step.side is Side.SELL) == Step(Side.SELL, 50, 157_500)


def test_a_certain_load_is_one_step_at_the_limit():
    assert steps_of([500] * 9) == (Step(Side.BUY, 500, 190_000),)


def test_steps_that_a_limit_brings_to_one_price_are_joined():
    steps = ladder_steps(range(100, 1000, 100), BAND, 150_000, 110_000)
    assert steps[0] == Step(Side.BUY, 500, 150_000)
    assert sum(step.wh for step in steps) == 900


def test_no_energy_or_no_forecast_is_no_order():
    assert steps_of([0.2] * 9) == steps_of([math.nan] * 9) == ()


prices = st.integers(-300_000, 300_000)
energy = st.one_of(st.floats(-2000, 2000), st.floats(-1e12, 1e12))


@given(
    st.lists(energy, min_size=len(LEVELS), max_size=len(LEVELS)),
    prices,
    st.one_of(st.integers(0, 12), st.integers(0, 300_000)),
    prices,
    prices,
)
def test_every_ladder_is_a_valid_order_within_the_limits(quantiles_wh, floor, spread, bid_limit, ask_limit):
    band = Band(floor, floor + spread)
    steps = ladder_steps(quantiles_wh, band, bid_limit, ask_limit)
    assert bool(steps) == any(round(wh) for wh in quantiles_wh)
    assert not steps or find_fault(steps, band, Limits(), whole_steps=False) is None
    for side, _, price, _ in steps:
        assert price <= max(bid_limit, floor) if side is Side.BUY else price >= min(ask_limit, floor + spread)

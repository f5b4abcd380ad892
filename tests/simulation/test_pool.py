"""The pool settlement, slots with an inverted band, late meters, and trade between communities."""

from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from peerwatt.errors import InputError
from peerwatt.market.orders import Band
from peerwatt.market.units import parse_money
from peerwatt.meters.reader import read_meters
from peerwatt.simulation.scenario import prepare
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.simulator import play, simulate
from peerwatt.tariffs.tariff import Tariff
from tests.support.households import BATTERY, VEHICLE, grid_of, street
from tests.support.shared import shared_data

POOL = Settings(settlement="pool", forecast="weighted", strategy="limit")
NO_ORDERS = {"buy": "none", "sell": "none"}
STORING = {"m0": {"strategy": "storage", "battery": BATTERY}, "m2": {"vehicle": VEHICLE}}


def savings(outcome):
    return [bill.saving for bill in outcome.members]


def with_gaps(net_wh):
    net_wh["m1"][[11, 12, 36]] = net_wh["m2"][34:38] = np.nan
    return net_wh


def test_four_members_worked_by_hand():
    # Slot 2 is forecast from slot 0, so A sells B 600 Wh at 0.15. In slot 0 they share as much with no order.
    net_wh = {"A": [-600, 0, -400], "B": [600, 0, 800], "C": [0, 0, 400], "D": [0, 0, -200]}
    outcome = simulate(grid_of(net_wh), replace(POOL, forecast="persistence"))
    rows = list(outcome.communities[0].trace.allocations())[-4:]
    assert [(row.traded_wh, row.shared_wh, row.retail_wh) for row in rows] == [
        (-600, -400, 0),
        (600, 400, 400),
        (0, 200, 200),
        (0, -200, 0),
    ]
    assert [row.charge for row in rows] == list(map(parse_money, ("0.0375", "-0.0425", "0.035", "-0.03")))
    assert savings(outcome) == list(map(parse_money, ("0.0425", "0.0625", "0.005", "0.01")))
    assert outcome.as_json()["baselines"].items() >= {"alone": "0.24", "sharing_key": "0.12"}.items()


@pytest.mark.parametrize("prices", [("0.1", "0.2"), ("-0.07", "0.3"), ("-5", "-1"), ("-300", "900")])
def test_the_community_pays_retail_on_its_net_load_and_no_reading_is_cut(prices):
    net_wh = street(days=2)
    net_wh["m3"][20], net_wh["m4"][0] = 900_000, -900_000
    settings = replace(POOL, export_price=prices[0], import_price=prices[1], members=STORING, rounds=2)
    outcome = simulate(grid_of(net_wh), settings)
    trace = outcome.communities[0].trace
    assert outcome.traded_wh and {row.reading for row in trace.allocations()} == {"ok"}
    total_wh = trace.metered_wh.sum(axis=0).astype(int).tolist()
    assert outcome.bill == sum(wh * parse_money(prices[wh > 0]) // 1000 for wh in total_wh)


def test_the_allocations_add_up_to_the_bills_with_a_fee_and_missing_readings():
    outcome = simulate(grid_of(with_gaps(street(days=2))), replace(POOL, fee_bps=300))
    rows = list(outcome.communities[0].trace.allocations())
    assert sum(row.charge for row in rows) == 0 and sum(row.fees for row in rows) == outcome.fees > 0
    for bill in outcome.members:
        own = [row for row in rows if row.member == bill.member]
        assert bill.bill == sum(row.cost for row in own if row.reading == "ok")
        assert bill.unbilled == sum(row.market_cost for row in own if row.reading == "missing")
        assert (bill.unbilled != 0) == (bill.member in ("m1", "m2"))


@pytest.mark.parametrize("change", [{}, {"fee_bps": 9000}, {"mechanism": "vcg", "members": STORING}])
def test_a_retail_run_knows_exactly_what_the_pool_would_have_saved(change):
    grid, settings = grid_of(with_gaps(street(days=2))), replace(POOL, **change)
    retail, pool = simulate(grid, replace(settings, settlement="retail")), simulate(grid, settings)
    assert retail.saving < retail.saving_in_pool == pool.saving
    assert retail.baselines == pool.baselines


@pytest.mark.parametrize("start", [date(2013, 3, 24), date(2013, 1, 13)])
def test_real_homes_keep_the_whole_saving_and_none_loses(start):
    outcome = simulate(
        read_meters(shared_data("ausgrid.csv")), Settings(start=start, days=14, settlement="pool")
    )
    assert outcome.traded_wh and outcome.saving == outcome.possible_saving
    assert min(savings(outcome)) > 0
    assert start.month != 3 or outcome.saving == parse_money("9.8613")


def test_real_homes_that_never_order_save_what_an_independent_model_says():
    settings = replace(POOL, start=date(2013, 3, 24), days=14, defaults=NO_ORDERS)
    outcome = simulate(read_meters(shared_data("ausgrid.csv")), settings)
    expected = [0.982, 1.363, 0.623, 2.314, 2.068, 1.061, 0.823, 0.628]
    assert outcome.traded_wh == 0
    assert [saving / 1e18 for saving in savings(outcome)] == pytest.approx(expected, abs=0.005)


@pytest.mark.parametrize("settlement", ["retail", "pool"])
def test_a_slot_with_an_inverted_band_is_billed_at_retail(monkeypatch, settlement):
    bands = [Band(100_000, -50_000), Band(100_000, 200_000), Band(300_000, 200_000)]
    monkeypatch.setattr(Tariff, "bands", lambda *_: bands)
    settings = replace(POOL, settlement=settlement, forecast="perfect", mechanism="vcg")
    outcome = simulate(grid_of({"a": [1000] * 3, "b": [-1000] * 3}), settings)
    assert (outcome.communities[0].rounds, outcome.tradable_wh, outcome.shared_wh) == ([0, 1, 0], 1000, 1000)
    assert outcome.as_json()["baselines"].items() >= {"alone": "-0.15", "sharing_key": "-0.25"}.items()
    assert outcome.saving - outcome.subsidy == outcome.possible_saving == parse_money("0.1")
    assert outcome.saving_in_pool == outcome.saving
    assert "below the export price: 2" in outcome.notes[0]


@pytest.mark.parametrize(("forecast", "hours", "newest"), [("auto", 24, -25), ("weighted", 2, 9)])
def test_no_order_depends_on_a_reading_that_has_not_arrived(forecast, hours, newest):
    # At 13:00, a day's delay means that the day before yesterday is the last to have arrived.
    settings = replace(POOL, days=1, forecast=forecast, meter_delay_seconds=3600 * hours, members=STORING)

    def books(changed_from):
        net_wh = street(days=6, members=3)
        for wh in net_wh.values():
            wh[5 * 24 + changed_from :] = 3000 - 2 * wh[5 * 24 + changed_from :]
        outcome = simulate(grid_of(net_wh), replace(settings, rounds=1))
        return [one.book for one in outcome.histories[0].auctions if one.start <= outcome.period.starts[13]]

    untouched = books(changed_from=24)
    assert books(changed_from=newest + 1) == untouched != books(changed_from=newest)


@pytest.mark.parametrize("days", [1, 30])
def test_late_readings_cost_a_pool_without_batteries_nothing(days):
    settings = replace(POOL, forecast="auto", strategy="ladder", meter_delay_seconds=days * 86_400)
    outcome = simulate(grid_of(street(days=3)), settings)
    assert outcome.saving == outcome.possible_saving > 0
    assert (outcome.traded_wh > 0) == (days == 1) and "no recent reading had arrived" in outcome.notes[0]


def test_with_no_fee_communities_together_pay_what_one_large_pool_does():
    net_wh = with_gaps(street(days=2, members=7))
    settings = replace(POOL, defaults=NO_ORDERS)
    apart = simulate(grid_of(net_wh, "xyxyzzz"), settings)
    trading = simulate(grid_of(net_wh, "xyxyzzz"), replace(settings, between_communities="0"))
    assert trading.bill == simulate(grid_of(net_wh), settings).bill < apart.bill


@pytest.mark.parametrize("fee", ["0", "0.030001", "0.1", "5"])
def test_between_communities_money_is_conserved_and_nobody_loses(fee):
    scenario = prepare(grid_of(street(days=2, members=7), "xyxyzzz"), POOL)
    apart, trading = play(scenario, POOL), play(scenario, replace(POOL, between_communities=fee))
    exchanges = [community.exchange for community in trading.communities]
    moved_wh = sum(one.bought_wh for one in exchanges)
    assert moved_wh == sum(one.sold_wh for one in exchanges) and (moved_wh > 0) == (float(fee) < 0.1)
    assert sum(one.fees for one in exchanges) == moved_wh * parse_money(fee) // 1000
    # What the retailer no longer earns goes to the members and to the fee, and nowhere else.
    assert apart.bill - trading.bill + sum(one.fees for one in exchanges) == moved_wh * parse_money("0.0001")
    assert all(after >= before for after, before in zip(savings(trading), savings(apart), strict=True))
    assert trading.saving_kept == apart.saving_kept == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"settlement": "pooled"}, "retail or pool"),
        ({"meter_delay_seconds": -1}, "from 0 to 92 days"),
        ({"between_communities": "-0.01"}, "cannot be negative"),
        ({"between_communities": "2%"}, "a price per kWh"),
        ({"between_communities": "0", "settlement": "retail"}, "needs the settlement pool"),
        ({"currency": "EUR\n"}, "a label of up to"),
    ],
)
def test_impossible_settings_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        replace(POOL, **change)

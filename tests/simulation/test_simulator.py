from collections import Counter
from dataclasses import replace
from datetime import date

import numpy as np
import pytest

from peerwatt.agents.forecasts import FORECASTS
from peerwatt.errors import InputError, Refused
from peerwatt.market.checks import fee
from peerwatt.market.mechanisms import mechanism_names
from peerwatt.market.rounds import Closing
from peerwatt.market.units import parse_money
from peerwatt.simulation.memory_venue import MemoryVenue
from peerwatt.simulation.scenario import prepare
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.simulator import play, simulate
from peerwatt.tariffs.tariff import read_tariff
from tests.support.households import BATTERY, START, VEHICLE, grid_of, street

NAN = np.nan
PLAIN = Settings(forecast="weighted", strategy="limit")
PERFECT = replace(PLAIN, forecast="perfect")
STORING = {
    "m0": {"strategy": "storage", "battery": BATTERY},
    "m1": {"strategy": "storage", "battery": BATTERY},
    "m2": {"strategy": "random", "vehicle": VEHICLE},
    "m3": {"battery": BATTERY},
}


def bills(outcome):
    return {bill.member: (bill.bill, bill.bill_without_market) for bill in outcome.members}


def money(*texts):
    return tuple(map(parse_money, texts))


class Spy(MemoryVenue):
    """Notes each call in `calls`."""

    def __init__(self, plan, calls):
        super().__init__(plan)
        self.calls = calls

    def collect(self, slot, round, openings):
        self.calls.append(("collect", slot, round, [opening.order for opening in openings]))
        return super().collect(slot, round, openings)

    def deliver(self, slot, readings):
        self.calls.append(("deliver", slot, dict(readings)))
        return super().deliver(slot, readings)


def calls_of(net_wh, settings):
    calls = []
    play(prepare(grid_of(net_wh), settings), settings, venue=lambda plan: Spy(plan, calls))
    return calls


def test_a_wrong_forecast_worked_by_hand():
    # Slot 2 is forecast from slot 0, so 1 kWh trades at 0.15. The seller has 0.4, and the buyer uses 0.7.
    grid = grid_of({"buyer": [1000, 0, 700], "seller": [-1000, 0, -400]})
    outcome = simulate(grid, replace(PLAIN, forecast="persistence", fee_bps=200))
    assert bills(outcome) == {
        # 0.20 in slot 0, then 0.15, less 0.3 kWh exported.
        "buyer": money("0.32", "0.34"),
        # -0.10 in slot 0, then -0.15, a fee of 0.003, and 0.6 kWh imported.
        "seller": money("-0.127", "-0.14"),
    }
    assert (outcome.traded_wh, outcome.tradable_wh, outcome.forecast_mae_wh) == (1000, 1400, 450)
    assert (outcome.possible_saving, outcome.fees) == money("0.14", "0.003")
    assert outcome.wrong_trading == ((0, 0), (1, 600), (0, 0), (1, 300), (0, 0))


@pytest.mark.parametrize("mechanism", mechanism_names())
def test_a_bill_is_trades_plus_fee_plus_retail_on_the_rest_less_dividends(mechanism):
    net_wh = street(days=2)
    settings = replace(
        PLAIN, mechanism=mechanism, strategy="random", rounds=3, fee_bps=200, export_price="-0.02"
    )
    outcome = simulate(grid_of(net_wh), settings)
    cost, traded_wh = Counter(), Counter()
    for auction in outcome.histories[0].auctions:
        slot = (auction.start - START) // 3600
        for trade in auction.trades:
            cost[trade.buyer] += trade.wh * trade.buyer_rate
            cost[trade.seller] += fee(trade, 200) - trade.wh * trade.seller_rate
            traded_wh[trade.buyer, slot] += trade.wh
            traded_wh[trade.seller, slot] -= trade.wh
    assert outcome.traded_wh > 0
    dividends = outcome.histories[0].statements[0].dividends
    for bill in outcome.members:
        rest_wh = [int(wh) - traded_wh[bill.member, slot] for slot, wh in enumerate(net_wh[bill.member])]
        retail = sum(wh * (200_000 if wh > 0 else -20_000) * 10**9 for wh in rest_wh)
        assert bill.bill == cost[bill.member] + retail - dividends
    assert (dividends > 0) == (mechanism in ("mcafee", "trade-reduction"))


def test_the_vcg_subsidy_is_reported_and_not_counted_as_kept():
    outcome = simulate(grid_of({"buyer": [1000], "seller": [-1000]}), replace(PERFECT, mechanism="vcg"))
    # The buyer pays 0.11 and the seller gets 0.19.
    assert (outcome.saving, outcome.subsidy, outcome.possible_saving) == money("0.18", "0.08", "0.1")
    assert outcome.saving_kept == 1


def test_a_slot_without_a_reading_is_left_out_of_both_bills():
    grid = grid_of({"buyer": [1000, 0, 1000], "seller": [-1000, 0, NAN]})
    outcome = simulate(grid, replace(PLAIN, forecast="persistence"))
    _, seller = outcome.members
    assert bills(outcome) == {"buyer": money("0.35", "0.40"), "seller": money("-0.10", "-0.10")}
    assert (seller.unread_slots, seller.unbilled) == (1, parse_money("-0.15"))
    assert outcome.histories[0].statements[1].delivery_charges == 0
    assert "Readings missing in this run: 1" in outcome.notes[0]


def test_calls_come_in_the_order_of_time_and_skip_empty_rounds():
    calls = calls_of({"a": [5, 5, 0, 5], "b": [-5, -5, 0, -5]}, replace(PERFECT, rounds=3))
    expected = [
        ("collect", 0),
        ("collect", 1),
        ("deliver", 0),
        ("deliver", 1),
        ("collect", 3),
        ("deliver", 3),
    ]
    assert [call[:2] for call in calls] == expected


@pytest.mark.parametrize("forecast", [name for name in FORECASTS if name != "perfect"])
def test_no_order_depends_on_a_reading_after_slot_t_minus_2(forecast):
    members = {**STORING, "m4": {"strategy": "concede"}}
    settings = Settings(start=date(2024, 6, 16), forecast=forecast, rounds=3, members=members)
    net_wh, slot = street(days=16), 13

    def orders(changed_from):
        changed = {name: wh.copy() for name, wh in net_wh.items()}
        for wh in changed.values():
            wh[15 * 24 + changed_from :] = 3000 - 2 * wh[15 * 24 + changed_from :]
        return [call for call in calls_of(changed, settings) if call[0] == "collect" and call[1] <= slot]

    untouched = orders(changed_from=24)
    assert untouched[-1][1] == slot
    assert orders(changed_from=slot - 1) == untouched
    assert orders(changed_from=slot - 2) != untouched


def test_without_trades_a_battery_owner_pays_the_same_as_without_a_market():
    quiet = {"buy": "none", "sell": "none"}
    outcome = simulate(grid_of(street()), replace(PLAIN, defaults=quiet, members=STORING))
    bare = simulate(grid_of(street()), replace(PLAIN, defaults=quiet))
    assert [bill.saving for bill in outcome.members] == [0] * 6
    assert bills(outcome)["m1"] != bills(bare)["m1"]


def test_communities_are_separate_markets():
    net_wh = street()
    together = simulate(grid_of(net_wh, "xxyyxy"), PLAIN)
    assert [community.name for community in together.communities] == ["x", "y"]
    for community in together.communities:
        alone = simulate(grid_of({bill.member: net_wh[bill.member] for bill in community.members}), PLAIN)
        assert alone.histories[0].auctions == community.history.auctions
        assert bills(alone).items() <= bills(together).items()


def test_a_tariff_follows_the_local_clock(tmp_path):
    (tmp_path / "tariff.csv").write_text("from,export_price,import_price\n00:00,0.1,0.2\n11:00,0.3,0.5\n")
    grid = replace(grid_of({"a": [1000, 1000], "b": [-1000, -1000]}), utc_offsets=np.array([36_000, 36_000]))
    outcome = simulate(grid, replace(PERFECT, tariff=read_tariff(tmp_path / "tariff.csv")))
    # Midpoints: (0.19 + 0.11) / 2, and (0.475 + 0.33) / 2.
    assert bills(outcome)["a"] == money("0.5525", "0.7")
    assert outcome.saving == outcome.possible_saving == parse_money("0.3")


@pytest.mark.parametrize(("change", "notes"), [("01:00", 0), ("01:30", 1)])
def test_a_price_that_changes_within_a_slot_is_noted(tmp_path, change, notes):
    (tmp_path / "tariff.csv").write_text(f"from,export_price,import_price\n00:00,0.1,0.2\n{change},0.1,0.5\n")
    settings = replace(PERFECT, tariff=read_tariff(tmp_path / "tariff.csv"))
    assert len(simulate(grid_of({"a": [1000] * 3, "b": [-1000] * 3}), settings).notes) == notes


def test_concede_gets_ten_rounds_and_a_closing_rule_cuts_them_short():
    grid, settings = grid_of({"a": [500], "b": [-500]}), replace(PERFECT, strategy="concede")
    outcome = simulate(grid, settings)
    # Bids 10, 11, 12, 13, 14 meet asks 20, 18, 16, 14, 12 in the fifth round.
    assert (outcome.rounds, outcome.slots_by_rounds) == (10, {5: 1})
    assert bills(outcome)["a"] == money("0.065", "0.1")
    assert simulate(grid, replace(settings, closing=Closing(idle_rounds=3))).slots_by_rounds == {3: 1}
    assert "only one" in simulate(grid, replace(settings, rounds=1)).notes[0]


def test_a_whole_step_is_never_cut():
    grid = grid_of({"a": [500], "b": [300], "c": [-400]})
    outcome = simulate(grid, replace(PERFECT, members={"a": {"whole": True, "bid_limit": 1}}))
    assert [bill.bought_wh for bill in outcome.members] == [0, 300, 0]


def test_the_seed_fixes_the_run():
    def run(seed):
        return simulate(grid_of(street()), replace(PLAIN, members=STORING, seed=seed)).histories

    assert run(1) == run(1) != run(2)


@pytest.mark.parametrize(("export_price", "import_price"), [("-5", "-1"), ("-300", "900"), ("0", "0")])
def test_nobody_runs_out_of_funds_at_extreme_prices(export_price, import_price):
    flipping = {"a": [90_000, 90_000, -90_000, -90_000] * 6, "b": [-90_000, -90_000, 90_000, 90_000] * 6}
    prices = {"export_price": export_price, "import_price": import_price}
    outcome = simulate(grid_of(flipping), replace(PLAIN, forecast="persistence", mechanism="vcg", **prices))
    assert outcome.wrong_trading.wrong_sale == (22, 22 * 90_000)


def test_a_venue_whose_balances_differ_from_the_statements_is_caught():
    class Skimming(MemoryVenue):
        def close(self):
            return {member: balance - (member == "m2") for member, balance in super().close().items()}

    with pytest.raises(Refused, match="BalanceMismatch: m2"):
        play(prepare(grid_of(street(days=1)), PLAIN), PLAIN, venue=Skimming)


def test_progress_counts_every_communitys_slots():
    steps = []
    simulate(grid_of(street(days=1), "xxxyyy"), PLAIN, progress=lambda *step: steps.append(step))
    assert steps == [(done, 48) for done in range(1, 49)]


@pytest.mark.parametrize(
    ("start", "days", "first_slot", "slots"),
    [
        (None, None, 0, 77),
        (date(2024, 6, 2), None, 24, 53),
        (date(2024, 6, 2), 1, 24, 24),
        (date(2024, 6, 3), 2, 48, 29),
        (None, 2, 24, 48),
        (None, 4, 0, 77),
    ],
)
def test_the_period_in_three_days_and_five_hours_of_data(start, days, first_slot, slots):
    period = simulate(grid_of({"a": [1] * 77}), replace(PLAIN, start=start, days=days)).period
    assert (period.starts[0], len(period)) == (START + 3600 * first_slot, slots)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": date(2024, 5, 31)}, "the readings run from 2024-06-01 to 2024-06-03"),
        ({"start": date(2024, 6, 2), "days": 3}, "there are not 3 days from 2024-06-02"),
        ({"days": 10**12}, "there are not"),
        ({"days": 0}, "at least 1 day"),
        ({"start": "2024-06-02"}, "datetime.date"),
        ({"slot_seconds": 7 * 60}, "5 to 60 minutes"),
        ({"slot_seconds": 900}, "slots of 3600 s"),
        ({"rounds": 0}, "1 to 16 rounds"),
        ({"export_price": "0.3"}, "above the import price"),
        ({"import_price": "549000"}, "more money than a market can hold"),
        ({"members": {"m9": {}}}, "'m9', who is not in the meter data"),
        ({"members": {"m1": {"strategy": "best"}}}, "no strategy 'best'"),
        ({"defaults": {"strategy": "limit"}}, "top level"),
    ],
)
def test_impossible_settings_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        simulate(grid_of({name: 1000 * wh for name, wh in street().items()}), replace(PLAIN, **change))

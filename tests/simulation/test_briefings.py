from dataclasses import replace
from datetime import date
from itertools import count

import numpy as np
import pytest

from peerwatt import Settings, read_meters, read_tariff, simulate
from peerwatt.agents.briefing import PoolTotals
from peerwatt.agents.household import Household
from peerwatt.files.settings import read_toml
from peerwatt.simulation import yardsticks
from peerwatt.simulation.scenario import prepare
from peerwatt.simulation.simulator import play
from tests.support.households import BATTERY, START, VEHICLE, grid_of, street
from tests.support.shared import shared_data

MEMBERS = {"m0": {"battery": BATTERY}, "m1": {"battery": BATTERY, "vehicle": VEHICLE}}
SETTINGS = Settings(days=2, settlement="pool", strategy="lookahead", forecast="yesterday", members=MEMBERS)
LOADS = street(days=4, members=4)


@pytest.fixture
def tariff(tmp_path):
    (tmp_path / "tariff.csv").write_text("from,export_price,import_price\n00:00,0.05,0.1\n06:00,0.05,0.4\n")
    return read_tariff(tmp_path / "tariff.csv")


def decisions(monkeypatch, loads, settings=SETTINGS):
    """Each member's order by slot of the run, and the outcome."""
    orders, order = {name: [] for name in loads}, Household.order

    def noted(household, *arguments):
        orders[household.name].append(steps := order(household, *arguments))
        return steps

    with monkeypatch.context() as patch:
        patch.setattr(Household, "order", noted)
        return orders, simulate(grid_of(loads), settings)


def changed(first_slot, names=tuple(LOADS)):
    return {
        name: wh - 900 * (np.arange(96) >= 48 + first_slot) * (name in names) for name, wh in LOADS.items()
    }


def test_no_reading_after_two_slots_before_changes_an_order(monkeypatch):
    before, _ = decisions(monkeypatch, LOADS)
    after, _ = decisions(monkeypatch, changed(35))
    assert all(after[name][:37] == before[name][:37] for name in LOADS)
    assert after["m0"][37] != before["m0"][37]


def test_late_readings_reach_no_order_before_they_arrive(monkeypatch):
    late = replace(SETTINGS, meter_delay_seconds=12 * 3600)
    before, _ = decisions(monkeypatch, LOADS, late)
    after, _ = decisions(monkeypatch, changed(-12), late)
    assert all(after[name][:13] == before[name][:13] for name in LOADS)
    assert after["m0"] != before["m0"]


def test_a_neighbours_private_past_and_settings_do_not_change_an_order(monkeypatch):
    quiet = {name: {"strategy": "none"} for name in ("m1", "m2", "m3")}
    before, _ = decisions(monkeypatch, LOADS, replace(SETTINGS, members={**MEMBERS, **quiet}))
    # A slot's readings become public two slots later, and readings from before the market never do.
    private = {**changed(-48, ["m1", "m2"]), "m0": LOADS["m0"]}
    members = {**MEMBERS, **quiet, "m2": {"strategy": "none", "battery": {**BATTERY, "capacity_kwh": 90}}}
    after, _ = decisions(monkeypatch, private, replace(SETTINGS, members=members))
    assert any(before["m0"][:2])
    assert after["m0"][:2] == before["m0"][:2]


def test_under_retail_settlement_a_neighbours_readings_are_never_seen(monkeypatch):
    quiet = {name: {"strategy": "none"} for name in ("m1", "m2", "m3")}
    retail = replace(SETTINGS, settlement="retail", members={**MEMBERS, **quiet})
    before, _ = decisions(monkeypatch, LOADS, retail)
    after, _ = decisions(monkeypatch, changed(-48, list(quiet)), retail)
    assert any(before["m0"])
    assert after["m0"] == before["m0"]


def distorting(monkeypatch, first_slot):
    """From this slot of the run on, the totals are false. No reading or order is touched."""
    of, slots = PoolTotals.of, count()
    monkeypatch.setattr(
        PoolTotals, "of", lambda wh: of(wh) if next(slots) < first_slot else PoolTotals(0, 90_000, 3)
    )


@pytest.mark.parametrize(("hours", "first_slot", "arrives"), [(6, 12, 25), (24, 0, 49), (30, 24, 79)])
def test_a_total_changes_no_order_before_it_arrives(monkeypatch, hours, first_slot, arrives):
    late = replace(SETTINGS, days=None, totals_delay_seconds=hours * 3600)
    before, _ = decisions(monkeypatch, LOADS, late)
    distorting(monkeypatch, first_slot)
    after, _ = decisions(monkeypatch, LOADS, late)
    assert all(after[name][:arrives] == before[name][:arrives] for name in LOADS)
    assert any(after[name][arrives : arrives + 6] != before[name][arrives : arrives + 6] for name in LOADS)


def test_with_totals_that_never_come_the_readings_of_a_neighbour_who_does_not_order_stay_unseen(monkeypatch):
    quiet = {**MEMBERS, "m3": {"strategy": "none"}}
    never = replace(SETTINGS, members=quiet, totals_delay_seconds=35 * 86_400)
    before, outcome = decisions(monkeypatch, LOADS, never)
    after, _ = decisions(monkeypatch, changed(-48, ["m3"]), never)
    assert after == before and outcome.traded_wh > 0 and outcome.saving > 0
    assert outcome.as_json()["totals_delay_seconds"] == 35 * 86_400


def test_late_totals_delay_no_reading_of_the_homes_own(monkeypatch):
    late = replace(SETTINGS, totals_delay_seconds=35 * 86_400)
    before, _ = decisions(monkeypatch, LOADS, late)
    after, _ = decisions(monkeypatch, changed(35), late)
    assert all(after[name][:37] == before[name][:37] for name in LOADS)
    assert after["m0"][37] != before["m0"][37]


def test_a_run_in_which_nobody_reads_the_totals_says_so():
    retail = replace(SETTINGS, days=1, settlement="retail")
    late = simulate(grid_of(LOADS), replace(retail, totals_delay_seconds=86_400))
    assert late.members == simulate(grid_of(LOADS), retail).members
    assert any("Late totals change nothing" in note for note in late.notes)


def test_energy_balances_and_the_vehicle_leaves_charged(tariff):
    members = {
        "m0": {"battery": BATTERY},
        "m1": {"vehicle": {**VEHICLE, "efficiency": 0.9, "discharge_kw": 3}},
    }
    trace = simulate(grid_of(LOADS), replace(SETTINGS, members=members, tariff=tariff)).communities[0].trace
    for row, (name, initial_wh, trips) in enumerate([("m0", 1000, []), ("m1", 0, [16, 40])]):
        flow_wh = trace.metered_wh[row] - LOADS[name][48:]
        stored_wh = np.where(flow_wh > 0, flow_wh * 0.9, flow_wh / 0.9)
        stored_wh[trips] -= 7000
        assert np.abs(flow_wh).sum() > 3000
        assert np.diff(trace.charge_wh[name], prepend=initial_wh) == pytest.approx(stored_wh, abs=1)
    assert min(trace.charge_wh["m1"][15], trace.charge_wh["m1"][39]) >= 10_000
    assert not trace.traded_wh.sum(axis=0).any()


def test_without_batteries_it_keeps_the_whole_saving_with_gaps_and_no_history():
    loads = {name: np.where(np.arange(96) % (5 + len(name)) == 3, np.nan, wh) for name, wh in LOADS.items()}
    outcome = simulate(grid_of(loads), replace(SETTINGS, days=None, members={}))
    assert outcome.traded_wh > 0
    assert outcome.saving == outcome.possible_saving
    assert outcome.period.starts[0] == START


def test_the_bill_from_the_tariff_alone_is_that_of_a_market_of_one(tariff):
    settings = replace(SETTINGS, settlement="retail", members={"m0": MEMBERS["m0"]}, tariff=tariff)
    alone = simulate(grid_of({"m0": LOADS["m0"]}), settings)
    assert simulate(grid_of(LOADS), settings).communities[0].bills_planning_alone == {"m0": alone.bill}
    assert alone.bill < alone.bill_without_market


def test_planning_together_changes_no_order(monkeypatch, tariff):
    members = {**MEMBERS, "m2": MEMBERS["m1"], "m3": {"battery": {**BATTERY, "wear_cost": 0.02}}}
    settings = replace(SETTINGS, members=members, tariff=tariff)
    together, outcome = decisions(monkeypatch, LOADS, settings)
    monkeypatch.setattr(Household, "plan_together", lambda households: None)
    apart, same = decisions(monkeypatch, LOADS, settings)
    assert all(map(any, together.values()))
    assert (together, outcome.members) == (apart, same.members)


def test_other_cores_give_the_same_baselines(monkeypatch, tariff):
    settings = replace(SETTINGS, tariff=tariff)
    scenario = prepare(grid_of(LOADS), settings)
    here = play(scenario, settings).baselines
    monkeypatch.setattr(yardsticks, "MIN_PARALLEL_PLANS", 0)
    monkeypatch.setattr(yardsticks, "cores", lambda: 2)
    assert play(scenario, settings, start_yardsticks=True).baselines == here
    assert play(scenario, settings).baselines == here


def test_on_real_homes_it_keeps_most_of_the_optimums_saving():
    members = read_toml(shared_data("batteries/ausgrid.toml"))["members"]
    settings = replace(SETTINGS, start=date(2013, 3, 24), days=14, forecast="auto", members=members)
    outcome = simulate(read_meters([shared_data("ausgrid.csv")]), settings, keep_auctions=False)
    assert outcome.bill <= 197.06e18
    assert outcome.members_worse_off == 0

"""The baselines and the Shapley values, as a run reports them."""

from dataclasses import replace

from peerwatt.market.units import parse_money
from peerwatt.simulation import optimum
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.simulator import simulate
from peerwatt.simulation.summary import baseline_bills, remarks
from peerwatt.tariffs.tariff import read_tariff
from tests.support.households import grid_of

POOL = Settings(settlement="pool", forecast="perfect", strategy="none")
IDEAL = {"battery": {"capacity_kwh": 1, "charge_kw": 1, "efficiency": 1}}


def test_four_bills_worked_by_hand_and_summed_over_communities():
    # In x, b exports 2 kWh and c uses 1. The optimum keeps the other in a's battery for the next hour.
    net_wh = {"a": [0, 1000], "b": [-2000, 0], "c": [1000, 0], "d": [500, 0]}
    result = simulate(grid_of(net_wh, "xxxy"), replace(POOL, members={"a": IDEAL})).as_json()
    assert [one["baselines"] for one in (*result["communities"], result)] == [
        {"alone": "0.2", "sharing_key": "0.1", "optimum": "0"},
        {"alone": "0.1", "sharing_key": "0.1", "optimum": "0.1"},
        {"alone": "0.3", "sharing_key": "0.2", "optimum": "0.1"},
    ]
    assert (result["bill"], result["optimum_kept"], result["optimum_note"]) == ("0.2", 0.5, None)


def test_an_optimum_that_is_too_large_is_left_out_and_said_to_be(monkeypatch):
    monkeypatch.setattr(optimum, "MAX_BATTERY_SLOTS", 1)
    outcome = simulate(grid_of({"a": [0, 1000], "b": [-900, 0]}, "xy"), replace(POOL, members={"a": IDEAL}))
    assert outcome.as_json()["baselines"]["optimum"] is None and outcome.optimum_kept is None
    assert len(baseline_bills(outcome)) == 3 and "optimum is left out" in " ".join(remarks(outcome))


def test_what_a_battery_gains_from_the_tariff_is_not_credited_to_the_community(tmp_path):
    (tmp_path / "tariff.csv").write_text("from,export_price,import_price\n00:00,0,0.1\n12:00,0,0.5\n")
    members = {"a": {**IDEAL, "strategy": "lookahead"}}
    settings = replace(POOL, days=1, tariff=read_tariff(tmp_path / "tariff.csv"), members=members)
    outcome = simulate(grid_of({"a": [1000] * 72, "b": [0] * 72}), settings)
    assert outcome.baselines.alone - outcome.baselines.tariff_only == outcome.saving == parse_money("0.4")
    assert "would save 0.40 by planning against the tariff alone. The community adds 0.00" in next(
        remarks(outcome)
    )


def test_shapley_values_are_given_only_on_request():
    # The one seller is needed in every group that saves, and either buyer would do.
    grid = grid_of({"seller": [-1200], "a": [1200], "b": [1200]})
    members = simulate(grid, replace(POOL, shapley=True)).as_json()["members"]
    assert [(one["shapley_saving"], one["shapley_error"]) for one in members] == [
        ("0.08", "0"),
        ("0.02", "0"),
        ("0.02", "0"),
    ]
    assert "shapley_saving" not in simulate(grid, POOL).as_json()["members"][0]

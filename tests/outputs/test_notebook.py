"""Results as a notebook sees them."""

import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import peerwatt as api
from peerwatt.outputs.notebook import slots_frame
from tests.support.households import grid_of, street, write_meters

POOL = api.Settings(settlement="pool", forecast="persistence", strategy="limit", fee_bps=200)
# Slot 2 is forecast from slot 0, so 1 kWh trades at 0.15. The seller has 0.4, and the buyer uses 0.7.
NET_WH = {"<b>x</b>": [1000, np.nan, 700], "seller": [-1000, 0, -400]}


@pytest.fixture
def outcome():
    return api.simulate(grid_of(NET_WH), POOL)


def test_the_three_tables_are_in_kwh_and_currency_with_zoned_times(outcome):
    members = outcome.to_frame().set_index("member")
    assert members["bill_without_market"].to_dict() == {"<b>x</b>": 0.34, "seller": -0.14}
    assert members["saving"].sum() == pytest.approx(outcome.saving / 1e18)
    assert members.loc["seller", ["sold_kwh", "shared_out_kwh"]].tolist() == [1, 1.4]

    (trade,) = outcome.to_frame("Trades", "Europe/Dublin").to_dict("records")
    assert trade["slot_start"].isoformat() == "2024-06-01T03:00:00+01:00"
    assert [trade[key] for key in ("kwh", "bid", "ask", "buyer_price", "fee")] == [1, 0.19, 0.11, 0.15, 0.003]

    slots = outcome.to_frame("slots")
    assert slots["slot_start"][0].isoformat() == "2024-06-01T00:00:00+00:00"
    assert slots.iloc[2, 2:].tolist() == [0.1, 0.2, 1, 0.15, 0.7, 0.4, 0.4]
    assert slots["price"].isna().tolist() == [True, True, False]
    from_allocations = slots_frame(outcome.histories[0], outcome.communities[0].trace.allocations())
    assert from_allocations.iloc[:, 2:].equals(slots.iloc[:, 2:])


def test_a_run_with_no_trade_gives_an_empty_table_with_its_columns():
    trades = api.simulate(grid_of(NET_WH), replace(POOL, strategy="none")).to_frame("trades")
    assert trades.empty and str(trades["slot_start"].dt.tz) == "UTC"


def test_what_cannot_be_given_is_refused_by_name(outcome, monkeypatch):
    with pytest.raises(api.InputError, match="choose from members, trades, slots"):
        outcome.to_frame("bills")
    with pytest.raises(api.InputError, match="keep_auctions"):
        api.simulate(grid_of(NET_WH), POOL, keep_auctions=False).to_frame("trades")
    with pytest.raises(api.InputError, match="read_meters or a DataFrame, not a str"):
        api.simulate("meters.csv")
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(api.InputError, match=r'pip install "\.\[pandas\]"'):
        outcome.to_frame()


def test_a_dataframe_simulates_as_its_file_does(tmp_path):
    path = write_meters(tmp_path / "meters.csv", street(days=1))
    frame = pd.read_csv(path, parse_dates=["timestamp"])
    assert api.simulate(frame, POOL).as_json() == api.simulate(api.read_meters(path), POOL).as_json()


def test_a_comparison_holds_the_indices_of_each_run(outcome):
    comparison = api.compare(grid_of(NET_WH), POOL, ["midpoint", "trade-reduction"])
    assert api.run_indices(outcome).items() <= comparison.rows[0].items()
    frame = comparison.to_frame()
    assert frame[["volume_kwh", "sold_too_much_kwh", "welfare"]].values.tolist() == [
        [1, 0.6, 0.08],
        [0, 0, 0],
    ]


def test_a_backtest_gives_its_errors_and_its_forecasts():
    result = api.backtest(grid_of(NET_WH), models=["persistence", "perfect"])
    assert result.to_frame()["mae_kwh"].tolist() == [0.45, 0]
    assert result.to_frame("members")["mae_kwh"].tolist() == [0.3, 0.6, 0, 0]
    assert result.to_frame("slots").iloc[-1, 2:].tolist() == [-0.4, -1, -0.4]


def test_results_show_briefly_and_names_stay_text(outcome):
    grid = grid_of(street(days=1, members=40))
    large = api.simulate(grid, POOL)
    results = large, api.compare(grid, POOL, ["midpoint"]), api.backtest(grid, models=["weighted"])
    assert max(len(repr(one)) for one in (*results, large.period, large.communities)) < 200
    assert all(one._repr_html_().count("<table>") == 1 for one in results)
    assert "The first 30 of 40 rows" in large._repr_html_()
    assert "<td>&lt;b&gt;x&lt;/b&gt;</td><td>0.34</td>" in outcome._repr_html_()

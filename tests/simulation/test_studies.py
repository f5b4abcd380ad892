import json
from decimal import Decimal

from peerwatt.files.orders import read_orders
from peerwatt.simulation.studies import (
    STUDIES,
    double_auctions,
    lot_auctions,
    sixteen_traders,
    storage,
    wrong_trading,
)
from tests.support.shared import BOOKS


def test_the_sixteen_traders_differ_from_the_published_figures_only_in_one_mti(peerwatt, tmp_path):
    assert list(sixteen_traders.ORDERS) == read_orders(BOOKS / "published.csv")
    study = json.loads(peerwatt("study", "sixteen-traders", "--json", "--out", tmp_path).out)
    assert [finding for finding in study["findings"] if not finding["agrees"]] == [
        {"published": "midpoint has an MTI of 1", "ours": "0.9874", "agrees": False}
    ]
    underpaying = {row["mechanism"] for row in study["results"] if row["underpaid"] == "S5"}
    assert underpaying == {"vickrey", "winners-mean", "second-price"}
    assert "Ours: 0.9874" in (tmp_path / "report.html").read_text()
    assert "DIFFERS  Published: midpoint has an MTI of 1" in peerwatt("study", "sixteen-traders").out


def test_the_multi_unit_auctions_trade_everything_and_the_single_unit_ones_do_not():
    study = lot_auctions.run(seed=1)
    assert len(study.rows) == 14
    for row in study.rows:
        assert (row["share_traded"] == 1) == (row["mechanism"] in lot_auctions.MULTI_UNIT)
        assert 0.8 < row["worst_day"] <= row["share_traded"]
    assert study.findings[0].agrees


def test_vcg_matches_average_once_its_subsidy_is_taken_off():
    study = double_auctions.run(seed=1, communities=1)
    average, mcafee, reduction, vcg = study.rows[:4]
    assert vcg["net_welfare"] == average["welfare"] < vcg["welfare"]
    assert reduction["traded_kwh"] < mcafee["traded_kwh"] < average["traded_kwh"]
    # The fee is 2% of prices from 0.09 to 0.20, or less where the seller's gain caps it.
    assert 0 < average["fees"] < Decimal(average["traded_kwh"] * 0.02 * 0.2)
    assert [finding.agrees for finding in study.findings] == [False, False, True]


def test_a_better_forecast_trades_less_wrongly():
    weighted, *_, svr = wrong_trading.run(seed=1, days=1).rows
    assert 0 < svr["share_wrong"] < weighted["share_wrong"] < 1


def test_more_patience_takes_more_rounds():
    two_idle, one_idle, _, uniform = storage.run(seed=1, slots=60).rows
    assert two_idle["mean_rounds"] > one_idle["mean_rounds"] > uniform["mean_rounds"] == 1
    assert two_idle["traded_kwh"] > uniform["traded_kwh"]


def test_the_help_and_the_error_name_every_study(peerwatt):
    ran, help_text = peerwatt("study", "everything"), "".join(peerwatt("study", "--help").out.split())
    assert ran.code == 2
    assert all(name in ran.err and name in help_text for name in STUDIES)

import csv
import json
from decimal import ROUND_HALF_UP, Decimal

import pytest

from tests.support.households import street, write_meters
from tests.support.shared import ROOT, shared_data

PLAIN = ("--forecast", "weighted", "--strategy", "limit")
FORTNIGHT = ("--start", "2013-03-24", "--days", 14)


@pytest.fixture
def meters(tmp_path):
    return write_meters(tmp_path / "meters.csv", street())


def json_of(ran):
    assert ran.code == 0, ran.err
    return json.loads(ran.out)


def test_real_homes_with_a_perfect_forecast_keep_the_whole_saving(peerwatt):
    flags = "--forecast", "perfect", "--strategy", "limit", "--json"
    result = json_of(peerwatt("simulate", shared_data("ausgrid.csv"), *FORTNIGHT, *flags))
    assert (result["slots"], result["traded_kwh"], result["tradable_kwh"]) == (336, 98.613, 98.613)
    assert (result["bill_without_market"], result["saving"]) == ("218.424", "9.8613")


def test_real_homes_lose_money_with_the_weighted_forecast(peerwatt):
    result = json_of(peerwatt("simulate", shared_data("ausgrid.csv"), *FORTNIGHT, *PLAIN, "--json"))
    assert round(result["forecast_mae_wh"], 1) == 534.5
    assert Decimal(result["saving"]) < 0


def test_the_defaults_run_on_all_the_data_and_say_so(peerwatt, meters):
    ran = peerwatt("simulate", meters)
    assert "72 slots of 60 minutes, from 2024-06-01 00:00 to 2024-06-04 00:00" in ran.out
    assert "forecast auto and strategy ladder" in ran.out


def test_the_files_agree_with_the_json(peerwatt, meters, tmp_path):
    out = tmp_path / "new" / "out"
    result = json_of(peerwatt("simulate", meters, *PLAIN, "--fee-bps", 200, "--out", out, "--json"))
    trades = list(csv.DictReader((out / "trades.csv").read_text().splitlines()))
    statements = list(csv.DictReader((out / "statements.csv").read_text().splitlines()))
    assert sum(int(trade["wh"]) for trade in trades) / 1000 == result["traded_kwh"] > 0
    assert sum(Decimal(trade["fee"]) for trade in trades) == Decimal(result["fees"]) > 0
    assert [int(row["sold_wh"]) / 1000 for row in statements] == [
        one["sold_kwh"] for one in result["members"]
    ]
    assert sum(Decimal(member["saving"]) for member in result["members"]) == Decimal(result["saving"])
    assert "The market saved its members" in (out / "report.html").read_text()


def test_a_flag_wins_over_the_file_and_a_members_table_over_both(peerwatt, meters, tmp_path):
    config = tmp_path / "run.toml"
    config.write_text(
        'start = 2024-06-02\ndays = 2\nforecast = "perfect"\nstrategy = "limit"\nimport_price = 0.30\n'
        '[defaults]\nsell = "none"\n[members.m1]\nsell = "surplus"\nstrategy = "concede"\n'
    )
    result = json_of(peerwatt("simulate", meters, "--config", config, "--days", 1, "--json"))
    assert (result["start"], result["slots"], result["rounds"]) == ("2024-06-02T00:00:00+00:00", 24, 10)
    assert [member["member"] for member in result["members"] if member["sold_kwh"]] == ["m1"]
    assert Decimal(result["saving"]) == Decimal(str(result["traded_kwh"])) * Decimal("0.2")


def test_the_totals_delay_may_be_in_the_file_and_shows_only_when_set(peerwatt, meters, tmp_path):
    (tmp_path / "run.toml").write_text('totals_delay = "35d"\n')
    late = "simulate", meters, *PLAIN, "--config", tmp_path / "run.toml"
    assert json_of(peerwatt(*late, "--json"))["totals_delay_seconds"] == 35 * 86_400
    assert "totals_delay_seconds" not in json_of(peerwatt(*late, "--totals-delay", "0", "--json"))
    assert "the community's totals 35 days late" in peerwatt(*late).out


def test_choices_may_be_in_capitals(peerwatt, meters, tmp_path):
    (tmp_path / "run.toml").write_text('[members.m1]\nstrategy = "None"\nsell = "ALL"\n')
    flags = "--mechanism", "VCG", "--forecast", "Perfect", "--strategy", "LIMIT", "--settlement", "Pool"
    result = json_of(peerwatt("simulate", meters, *flags, "--config", tmp_path / "run.toml", "--json"))
    assert [result[flag[2:]] for flag in flags[::2]] == ["vcg", "perfect", "limit", "pool"]
    assert [member["sold_kwh"] > 0 for member in result["members"][1::2]] == [False, True, True]


def test_a_retail_run_says_what_the_pool_would_have_saved(peerwatt, meters):
    pool = json_of(peerwatt("simulate", meters, *PLAIN, "--settlement", "pool", "--json"))
    cents = Decimal(pool["saving"]).quantize(Decimal("0.01"), ROUND_HALF_UP)
    line = f"{cents} EUR (what --settlement pool would have saved)"
    assert line in peerwatt("simulate", meters, *PLAIN, "--currency", "EUR").out


def test_trade_between_communities_shows_each_ones_gain_and_is_not_on_chain(peerwatt, tmp_path):
    meters = write_meters(tmp_path / "two.csv", {"a": [1000, 0], "b": [-200, 0], "c": [-500, 0]}, "eew")
    flags = meters, "--strategy", "none", "--between-communities", "0.02"
    result = json_of(peerwatt("simulate", *flags, "--json"))
    assert [one["between_communities"] for one in result["communities"]] == [
        {"bought_kwh": 0.5, "sold_kwh": 0, "fees": "0.005", "saving": "0.02"},
        {"bought_kwh": 0, "sold_kwh": 0.5, "fees": "0.005", "saving": "0.02"},
    ]
    assert (result["settlement"], result["saving"]) == ("pool", "0.06")
    assert "Between communities" in peerwatt("simulate", *flags).out
    ran = peerwatt("run", *flags)
    assert ran.code == 2 and "--between-communities is for `simulate`" in ran.err


def test_the_grid_and_the_shapley_values_reach_the_json_and_the_files(peerwatt, tmp_path):
    pytest.importorskip("pandapower")
    meters = tmp_path / "meters.csv"
    demo = (ROOT / "client" / "peerwatt" / "data" / "demo.csv").read_text().splitlines()
    meters.write_text(
        "\n".join([demo[0], *(row for row in demo if row.startswith(("2016-05-28T11", "2016-05-28T12")))])
    )
    flags = "--grid", ROOT / "examples" / "grid" / "network.json", "--grid-limits", "--shapley"
    result = json_of(
        peerwatt("simulate", meters, "--forecast", "perfect", *flags, "--out", tmp_path, "--json")
    )
    assert result["grid"]["with_market"]["transformer_percent"] > 0 and len(result["grid"]["limits"]) == 13
    assert sum(Decimal(one["shapley_saving"]) for one in result["members"]) == Decimal(
        result["possible_saving"]
    )
    assert [len((tmp_path / name).read_text().splitlines()) for name in ("grid.csv", "limits.csv")] == [3, 14]
    report = (tmp_path / "report.html").read_text()
    assert "Transformer loading" in report and "Shapley value</th>" in report


def test_a_community_column_gives_a_table_for_each_market(peerwatt, tmp_path):
    ran = peerwatt("simulate", write_meters(tmp_path / "two.csv", street(), "eeewww"), *PLAIN)
    assert "Bills in e" in ran.out and "Bills in w" in ran.out


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--start", "24/03/2013"), "--start takes a date"),
        (("--start", "2030-01-01"), "the readings run from 2024-06-01 to 2024-06-03"),
        (("--mechanism", "best"), "no mechanism 'best'"),
        (("--forecast", "best"), "no forecast 'best'"),
        (("--import-price", "cheap"), "'cheap' is not a decimal number"),
        (("--settlement", "best"), "retail or pool, not 'best'"),
        (("--meter-delay", "24"), "--meter-delay takes a length of time"),
        (("--meter-delay", "93d"), "0 to 92 days"),
        (("--totals-delay", "35"), "--totals-delay takes a length of time"),
        (("--totals-delay", "4000d"), "0 to 3,650 days"),
        (("--between-communities", "0", "--settlement", "retail"), "needs the settlement pool"),
        (("--import-margin", "0.1"), "goes with --tariff"),
        (("--grid-limits",), "needs --grid FILE"),
        (("--grid", "absent.json"), "absent.json"),
        (("--fee-bps", "-1"), "basis points"),
        (("--tariff", "t.csv", "--export-price", "0", "--import-price", "1"), "not both"),
    ],
)
def test_a_bad_flag_exits_2_with_its_cause(peerwatt, meters, flags, message):
    ran = peerwatt("simulate", meters, *flags, "--json")
    assert (ran.code, ran.out) == (2, "")
    assert message in ran.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[member.m1]\n", "[member] is not one of"),
        ("[members.m1]\nsel = 1\n", "'members.m1.sel' is not a known key"),
    ],
)
def test_a_bad_table_is_named_with_its_file(peerwatt, meters, tmp_path, text, message):
    (tmp_path / "run.toml").write_text(text)
    ran = peerwatt("simulate", meters, "--config", tmp_path / "run.toml")
    assert ran.code == 2 and f"run.toml: {message}" in ran.err


def test_an_unusable_folder_is_refused_before_the_meters_are_read(peerwatt, meters):
    ran = peerwatt("simulate", "absent.csv", "--out", meters)
    assert ran.code == 2 and "cannot be used as a folder" in ran.err

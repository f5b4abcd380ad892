"""`run` and `simulate` are each other's test: the same flags must give the same trades and bills."""

import csv
import json

import numpy as np
import pytest

from peerwatt.chain.closes import closes_in
from peerwatt.chain.events import decode
from peerwatt.chain.record import read_record
from tests.support.households import street, write_meters
from tests.support.nodes import anvil
from tests.support.shared import shared_data

BATTERIES = """
rounds = 3
strategy = "storage"
[defaults.battery]
capacity_kwh = 4
charge_kw = 1.5
initial_kwh = 2
[members.m2]
strategy = "random"
"""


@pytest.fixture
def agree(peerwatt, tmp_path):
    """Runs both commands, checks that they agree, and returns the JSON of `run`."""

    def rows(command, name):
        return list(csv.DictReader((tmp_path / command / name).read_text().splitlines()))

    def check(*flags, rpc=()):
        results = {}
        for command, own_flags in (("simulate", ()), ("run", rpc)):
            ran = peerwatt(command, *flags, *own_flags, "--json", "--out", tmp_path / command)
            assert ran.code == 0, ran.err
            results[command] = json.loads(ran.out)
        assert results["run"] == {**results["simulate"], "gas": results["run"]["gas"]}
        assert rows("run", "statements.csv") == rows("simulate", "statements.csv")
        assert rows("run", "allocation.csv") == rows("simulate", "allocation.csv") != []
        if results["run"]["settlement"] == "pool":
            audited = peerwatt("audit", tmp_path / "run" / "record.json", "--out", tmp_path / "audit")
            assert audited.code == 0, audited.out
            assert rows("audit", "allocation.csv") == rows("run", "allocation.csv")
        on_chain, in_memory = rows("run", "trades.csv"), rows("simulate", "trades.csv")
        assert on_chain and all(len(trade["transaction"]) == 66 for trade in on_chain)
        # A deployed market numbers its auctions from its own first slot.
        unnumbered = {"transaction": "", "auction": ""}
        assert [trade | unnumbered for trade in on_chain] == [trade | unnumbered for trade in in_memory]
        return results["run"]

    return check


def midday(members=4):
    """Six sunny hours."""
    return {name: wh[9:15] for name, wh in street(days=1, members=members).items()}


def test_a_pool_of_real_homes_over_a_clock_change_with_a_fee(agree, tmp_path):
    flags = (
        "--start",
        "2012-10-07",
        "--days",
        1,
        "--forecast",
        "weighted",
        "--strategy",
        "limit",
        "--fee-bps",
        200,
        "--settlement",
        "pool",
    )
    result = agree(shared_data("ausgrid.csv"), *flags)
    gas = result["gas"]
    assert result["slots"] == 23 and result["fees"] != "0"
    assert min(gas.values()) > 0 and gas["largest_transaction"] < gas["commit"] + gas["reveal"] + gas["clear"]
    assert (tmp_path / "run" / "record.json").exists()


@pytest.mark.parametrize("mechanism", ["trade-reduction", "vcg", "lot-uniform"])
def test_with_dividends_a_subsidy_or_a_bounded_rule(agree, tmp_path, mechanism):
    meters = write_meters(tmp_path / "meters.csv", midday(members=8))
    flags = "--forecast", "persistence", "--strategy", "random", "--fee-bps", 200, "--seed", 3
    result = agree(meters, *flags, "--mechanism", mechanism)
    statement = next(csv.DictReader((tmp_path / "run" / "statements.csv").read_text().splitlines()))
    assert (statement["dividends"] != "0") == (mechanism == "trade-reduction")
    assert (result["subsidy"] != "0") == (mechanism == "vcg")


def test_with_three_rounds_batteries_and_a_changing_band(agree, tmp_path):
    (tmp_path / "run.toml").write_text(BATTERIES)
    (tmp_path / "tariff.csv").write_text("from,export_price,import_price\n00:00,0.1,0.2\n03:00,-0.05,0.3\n")
    meters = write_meters(tmp_path / "meters.csv", midday())
    flags = (
        "--forecast",
        "persistence",
        "--config",
        tmp_path / "run.toml",
        "--tariff",
        tmp_path / "tariff.csv",
    )
    assert "3" in agree(meters, *flags)["slots_by_rounds"]


def test_with_two_communities_and_a_missing_reading(agree, tmp_path):
    net_wh = {"a": [500] * 4, "b": [-400, -400, np.nan, -300], "c": [200] * 4, "d": [-900] * 4}
    meters = write_meters(tmp_path / "meters.csv", net_wh, "eeww")
    result = agree(meters, "--forecast", "persistence", "--strategy", "limit")
    assert [member["unbilled"] for member in result["members"]] == ["0", "-0.06", "0", "0"]
    assert sorted(path.name for path in (tmp_path / "run").glob("record*")) == [
        "record-1.json",
        "record-2.json",
    ]


@pytest.mark.parametrize("settlement", ["retail", "pool", "monthly"])
def test_with_inverted_bands_a_fee_and_missing_readings(agree, tmp_path, settlement):
    prices = "00:00,0.1,-0.02", "01:00,-0.05,0.3", "04:00,0.3,0.2", "05:00,0.1,0.2"
    (tmp_path / "tariff.csv").write_text("\n".join(["from,export_price,import_price", *prices]))
    net_wh = midday()
    net_wh["m1"][3] = np.nan
    for wh in net_wh.values():
        wh[2] = np.nan
    flags = "--forecast", "persistence", "--tariff", tmp_path / "tariff.csv", "--fee-bps", 200
    result = agree(write_meters(tmp_path / "meters.csv", net_wh), *flags, "--settlement", settlement)
    assert result["slots_by_rounds"] == {"0": 3, "1": 3} and result["members"][1]["unbilled"] != "0"


def test_with_the_defaults_on_another_node(agree, tmp_path):
    meters = write_meters(tmp_path / "meters.csv", street(days=4, members=4), "eeww")
    with anvil() as url:
        agree(meters, "--days", 1, rpc=("--rpc", url))


@pytest.mark.parametrize("batteries", [False, True])
def test_a_monthly_run_of_real_homes_gives_the_pools_bills_and_audits_clean(peerwatt, tmp_path, batteries):
    flags = [
        shared_data("ausgrid.csv"),
        "--start",
        "2013-03-24",
        "--days",
        1,
        "--forecast",
        "weighted",
        "--json",
    ]
    if batteries:
        flags += ["--config", shared_data("batteries/ausgrid.toml"), "--strategy", "lookahead"]
    pooled = json.loads(peerwatt("simulate", *flags, "--settlement", "pool").out)
    with anvil() as url:
        ran = peerwatt("run", *flags, "--settlement", "monthly", "--rpc", url, "--out", tmp_path)
    monthly = json.loads(ran.out)
    assert (
        monthly == pooled | {"settlement": "monthly", "gas": monthly["gas"]} and pooled["traded_kwh"] != "0"
    )
    assert peerwatt("audit", tmp_path / "record.json").code == 0


def test_a_long_monthly_run_closes_more_than_once(agree, tmp_path, monkeypatch):
    monkeypatch.setattr("peerwatt.simulation.chain_venue._CLOSE_SECONDS", 2 * 3600)
    agree(
        write_meters(tmp_path / "meters.csv", midday()),
        "--forecast",
        "persistence",
        "--settlement",
        "monthly",
    )
    logs = read_record(tmp_path / "run" / "record.json").logs
    assert [one.status for one in closes_in(map(decode, logs))] == ["applied"] * 3

"""`peerwatt statement` as it is typed. It is here, and not in tests/cli, to share this folder's markets."""

import csv
import json
import re
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal
from pathlib import Path
from zoneinfo import ZoneInfo

import pytest

from peerwatt.chain.deployment import Deployment, write_deployment
from peerwatt.chain.record import Labels, write_record
from peerwatt.files.clock import Clock, Month
from peerwatt.market.units import parse_money
from peerwatt.report.statement import page_names
from tests.support.browser import PHONE, chromium, visit
from tests.support.eventful import places, with_log
from tests.support.households import street, write_meters

ZONE = "Europe/Berlin"
JULY = int(datetime(2026, 7, 1, tzinfo=ZoneInfo(ZONE)).timestamp())
HOSTILE = ("<b>x</b>", "=1+1", "../x", "CON", "b x b")
CREDITS = ("opening_balance", "deposits", "received", "dividends", "rounding")
DEBITS = ("withdrawals", "paid", "fees", "forfeits", "debt_change")


@pytest.fixture
def statement(peerwatt, tmp_path, monkeypatch):
    """Gives the statements by name of a record whose slot `july` begins July."""
    monkeypatch.chdir(tmp_path)

    def run(record, july, *flags, names=None, code=0):
        labels = Labels(
            names or record.labels.names, Clock(july - 1_000, JULY - 3_600_000, 3600), "Elm Street"
        )
        write_record(tmp_path / "record.json", replace(record, labels=labels))
        ran = peerwatt("statement", "record.json", "--timezone", ZONE, "--currency", "EUR", "--json", *flags)
        assert ran.code == code, ran.err
        return {row["name"]: row for row in json.loads(ran.out)["statements"]}

    return run


def total(row, *columns):
    return sum(Decimal(row[column]) for column in columns)


def assert_adds_up(row):
    for one in (row, row["exact"]):
        assert total(one, *CREDITS) - total(one, *DEBITS) == total(one, "closing_balance")
    assert row["exact"]["rounding"] == "0" and re.fullmatch(r"-?[0-9]+\.[0-9]{2}", row["closing_balance"])
    if row["role"] == "member":
        cost = total(row, "retail_cost", "market_cost", "cost_rounding") - total(row, "unread_cost")
        assert cost == total(row, "cost") == total(row, "cost_alone") - total(row, "saving")
        assert total(row, "shared_in_kwh", "retail_in_kwh") == total(row, "imported_kwh")
        assert total(row, "shared_out_kwh", "retail_out_kwh") == total(row, "exported_kwh")


@pytest.mark.parametrize("market", ["", "pooled_"])
def test_two_months_add_up_chain_together_and_end_at_the_contracts_balances(statement, request, market):
    stage, record = (request.getfixturevalue(f"{market}{name}") for name in ("stage", "record"))
    june, july = (statement(record, stage.slot + 2, "--month", month) for month in ("2026-06", "2026-07"))
    assert list(july) == [*stage.at, *stage.market.terms.service_accounts]
    for name, row in july.items():
        assert_adds_up(june[name])
        assert_adds_up(row)
        assert (june[name]["status"], row["status"]) == ("final", "provisional")
        assert row["opening_balance"] == june[name]["closing_balance"]
        assert parse_money(row["exact"]["closing_balance"]) == record.closing.balances[row["addresses"]]
    assert (
        sum(total(row["exact"], "fees") for row in june.values()) == 0 > total(june["grid"]["exact"], "fees")
    )
    assert statement(record, stage.slot + 2) == june


def test_missing_and_cut_readings_are_counted_and_an_open_slot_is_provisional(
    statement, pooled_stage, pooled_record
):
    rows = statement(pooled_record, pooled_stage.slot, "--month", "2026-07")
    assert [rows[name]["missing_readings"] for name in pooled_stage.at] == [3, 4, 3, 3, 3]
    assert (rows["ed"]["cut_readings"], rows["ed"]["imported_kwh"], rows["ed"]["shared_in_kwh"]) == (
        1,
        "0.333",
        "0.100",
    )
    half_done = pooled_stage.record(pooled_record.logs[places(pooled_record, "PoolCharged")[0]].block)
    rows = statement(half_done, pooled_stage.slot + 1, "--month", "2026-06")
    # Both still wait for the slot before, and ann also for her charge.
    assert [(rows[name]["status"], rows[name]["awaited_readings"]) for name in ("ann", "ed")] == [
        ("provisional", 2),
        ("provisional", 1),
    ]


def test_the_saving_is_the_simulations(peerwatt, url, tmp_path):
    loads = [wh[9:13] for wh in street(days=1, members=4).values()]
    meters = write_meters(tmp_path / "m.csv", dict(zip("abcd", loads, strict=True)))
    flags = "--forecast", "persistence", "--fee-bps", 200, "--settlement", "pool", "--rpc", url, "--json"
    members = json.loads(peerwatt("run", meters, *flags, "--out", tmp_path).out)["members"]
    rows = json.loads(peerwatt("statement", tmp_path / "record.json", "--out", tmp_path, "--json").out)[
        "statements"
    ]
    assert [(row["exact"]["saving"], row["exact"]["cost"]) for row in rows[:4]] == [
        (one["saving"], one["bill"]) for one in members
    ]
    assert any(one["saving"] != "0" for one in members)


def test_in_a_communitys_folder_no_flag_is_needed_and_two_keys_are_one_member(
    peerwatt, url, pooled_stage, tmp_path, monkeypatch
):
    market, at = pooled_stage.market, pooled_stage.at
    facts = {"chain_id": market.node.chain_id, "market": market.address, "token": market.token.address}
    first_block = market.contract.view("deployBlock")
    write_deployment(
        tmp_path / "deployment.json",
        Deployment(**facts, deploy_block=first_block, rpc=[url], confirmations=1),
    )
    settings = 'format = "peerwatt-community"\nversion = 1\n'
    settings += 'name = "Elm"\ncurrency = "JPY"\ntimezone = "Asia/Tokyo"\n'
    (tmp_path / "peerwatt.toml").write_text(settings)
    register = (
        f"name,address,meter,from\nAnn,{at['ann']},1,\nAnn,{at['ed']},1,2020-01-01\nBob,{at['bob']},2,\n"
    )
    (tmp_path / "members.csv").write_text(register)
    monkeypatch.chdir(tmp_path)

    audited = json.loads(peerwatt("audit", "--member", "ann", "--json").out)
    assert audited["ok"] and [row["member"] for row in audited["statements"]] == ["Ann (key 1)", "Ann"]
    now = datetime.fromtimestamp(market.node.block().time, ZoneInfo("Asia/Tokyo"))
    made = json.loads(peerwatt("statement", "--month", f"{now:%Y-%m}", "--json").out)
    ann, bob, *_ = made["statements"]
    assert (ann["name"], ann["addresses"], bob["name"]) == ("Ann", f"{at['ann']} {at['ed']}", "Bob")
    assert (ann["currency"], ann["closing_balance"]) == ("JPY", "4")
    balance = sum(market.account(at[key]).balance for key in ("ann", "ed"))
    assert parse_money(ann["exact"]["closing_balance"]) == balance
    assert (tmp_path / "statements" / f"{now:%Y-%m}" / "Ann.html").exists()
    assert "Wrote the pages and treasurer.csv" in peerwatt("statement").out


def test_hostile_names_stay_text_and_a_page_prints_on_one_sheet(
    statement, pooled_stage, pooled_record, tmp_path
):
    names = dict(zip(pooled_stage.at.values(), HOSTILE, strict=True))
    rows = statement(pooled_record, pooled_stage.slot, "--month", "2026-07", names=names)
    folder = tmp_path / "statements" / "2026-07"
    assert {path.name for path in tmp_path.rglob("*.html")} == {path.name for path in folder.glob("*.html")}
    assert len(list(folder.iterdir())) == len(rows) + 1
    table = list(csv.DictReader((folder / "treasurer.csv").read_text(encoding="utf-8").splitlines()))
    for written, row in zip(table, rows.values(), strict=True):
        as_text = {key: "" if cell is None else str(cell) for key, cell in row.items() if key != "exact"}
        assert written == as_text | {"name": row["name"].replace("=", "'=")}

    row = rows["<b>x</b>"]
    with (
        chromium() as browser,
        visit(browser, (folder / row["page"]).as_uri(), PHONE) as (page, errors, requests),
    ):
        assert page.inner_text("h1") == "<b>x</b>" and "=1+1" not in page.content()
        assert page.inner_text("tr:has-text('Closing balance') td") == row["closing_balance"]
        assert len(re.findall(rb"/Type /Page\b", page.pdf(format="Letter"))) == 1
        page.click("summary")
        assert page.inner_text("details tbody tr").split()[:2] == ["00:00", "900"]
        assert page.evaluate("document.documentElement.scrollWidth") <= PHONE["width"]
        assert (errors, requests) == ([], [])


def test_a_month_follows_the_local_clock_through_its_change(statement, pooled_stage, pooled_record, tmp_path):
    october = Month.parse("2026-10", ZoneInfo(ZONE))
    assert (october.end - october.start) // 3600 == 31 * 24 + 1
    assert Month.parse("2026-12", october.zone).end == Month.parse("2027-1", october.zone).start
    hours = (int(datetime(2026, 10, 25, tzinfo=UTC).timestamp()) - JULY) // 3600
    statement(pooled_record, pooled_stage.slot - hours, "--month", "2026-10", "--member", "ann", "--out", ".")
    times = re.findall(r"<tr><th>([0-9: +]+)<td>", (tmp_path / "ann.html").read_text(encoding="utf-8"))
    assert times[:3] == ["02:00 +0200", "02:00 +0100", "03:00"]


def test_page_names_are_plain_and_differ_on_any_file_system():
    names = [*HOSTILE, "Zoë Ng", "ann", "ANN", "..", "x" * 300]
    assert page_names(names, [f"0x{place}" for place in range(10)]) == [
        *("b-x-b_0x0.html", "1-1.html", "x.html", "CON_0x3.html", "b-x-b_0x4.html", "Zoë-Ng.html"),
        *("ann_0x6.html", "ANN_0x7.html", "0x8.html", "x" * 50 + ".html"),
    ]


def test_one_members_page_leaves_the_treasurers_table_alone(statement, stage, record, tmp_path):
    for name in ("bob", stage.market.terms.grid):
        assert len(statement(record, stage.slot, "--member", name, "--out", "one")) == 1
    assert {path.name for path in (tmp_path / "one").iterdir()} == {"bob.html", "grid.html"}


def test_a_failed_audit_shows_on_every_page(statement, stage, record, tmp_path):
    rows = statement(with_log(record, len(record.logs) - 1), stage.slot, "--out", "bad", code=1)
    assert {row["status"] for row in rows.values()} == {"failed_audit"}
    assert "Do not rely on this statement" in (tmp_path / "bad" / "ann.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--month", "June"], "such as 2026-06"),
        (["--month", "2026-13"], "such as 2026-06"),
        (["--month", "2999-01"], "has not begun"),
        (["--month", "2001-01"], "no member had a balance or a reading"),
        (["--member", "0x" + "1" * 40], "has never had an account"),
    ],
)
def test_bad_flags_exit_2(peerwatt, record, tmp_path, flags, cause):
    write_record(tmp_path / "record.json", record)
    ran = peerwatt("statement", tmp_path / "record.json", "--out", tmp_path / "out", *flags)
    assert (ran.code, ran.out) == (2, "") and cause in ran.err and not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize(
    ("code", "words", "point"),
    [
        ("de", "Abrechnung für Juni 2026", ","),
        ("fr", "Relevé pour juin 2026", ","),
        ("de-CH", "Endsaldo", "."),
    ],
)
def test_a_page_has_its_languages_words_and_numbers(
    statement, pooled_stage, pooled_record, code, words, point
):
    rows = statement(pooled_record, pooled_stage.slot + 2, "--language", code, "--out", "pages")
    for row in rows.values():
        page = Path("pages", row["page"]).read_text(encoding="utf-8")
        assert words in page and f'lang="{code}"' in page and "balance" not in page
        assert row["closing_balance"][-4:].replace(".", point) + " EUR" in page

"""`statement` and `verify` in a monthly community's folder, on a local chain."""

import csv
import json
import shlex
import shutil
from contextlib import chdir
from decimal import Decimal

import numpy as np
import pytest

from tests.support.eda import point_id, write_eda
from tests.support.monthly import Treasurer, column, hours, invented_points, readings
from tests.support.pilots import INIT, fails, keep_private
from tests.support.shared import ROOT

PILOT = ROOT / "examples" / "pilot"


@pytest.fixture(scope="module")
def founded(tmp_path_factory):
    return tmp_path_factory.mktemp("founded") / "town"


@pytest.fixture
def treasurer(peerwatt, monkeypatch, tmp_path, founded):
    """Ben's January was three times too high, and February's close corrected it."""
    keep_private(tmp_path, monkeypatch)
    if not founded.exists():
        first, true = Treasurer(founded, peerwatt), readings("2026-01")
        first.drop("2026-01", true | {"Ben": true["Ben"] * 3})
        first.close("2026-01")
        first.json("statement --out first")
        first.drop("2026-01", {"Ben": true["Ben"]}, "corrected.csv")
        first.drop("2026-02")
        first.close("2026-02", "--dry-run")
        first.close("2026-02")
        first.json("statement")
    return Treasurer.of(shutil.copytree(founded, tmp_path / "town"), peerwatt)


def found(ran):
    verdict = json.loads(ran.out)
    assert ran.code == (not verdict["ok"]) == bool(verdict["findings"])
    return [finding["rule"] for finding in verdict["findings"]]


def test_the_sample_becomes_an_applied_close_and_verified_statements_in_five_commands(
    peerwatt, monkeypatch, tmp_path
):
    keep_private(tmp_path, monkeypatch)
    monkeypatch.setenv("PATH", "")
    (tmp_path / "town").mkdir()
    town = Treasurer.of(tmp_path / "town", peerwatt)
    town.json(f"init {INIT} --settlement monthly --local --from 2026-06-01")
    shutil.copy(PILOT / "members.csv", town.folder)
    shutil.copy(PILOT / "2026-06.xlsx", town.folder / "readings")
    town.json("member sync --make-keys --light")
    closed = town.close("2026-06")
    written = town.json("statement --month 2026-06")
    verdict = town.json("verify statements/2026-06 readings/2026-06.xlsx")
    assert (closed["status"], written["status"], verdict["ok"]) == ("applied", "final", True)
    points, _ = invented_points("2026-06", consumers=5, producers=2)
    due = [Decimal(f"{one.allocated_wh.sum():.3f}") * Decimal("0.00015") for one in points]
    assert [Decimal(one["amount"]) for one in verdict["statements"]] == [
        round(due[row] - sum(due[5 + row :: 5]), 2) for row in range(5)
    ]
    assert {one["status"] for one in verdict["statements"]} == {"applied"}
    assert "Sie haben gespart" in (town.folder / "statements/2026-06/House-3.html").read_text()

    # Away from the folder there is no register to say which meters are the member's.
    page, rpc = town.folder / "statements/2026-06/House-1.html", f"local:{town.folder / 'chain.sqlite'}"
    points[0].allocated_wh[1000] += 50
    write_eda(tmp_path / "other.xlsx", hours("2026-06")[0], points)
    ran = peerwatt("verify", page, "--rpc", rpc, "--meter-file", "other.xlsx", "--json")
    assert found(ran) == ["WrongAllocation"]
    assert json.loads(ran.out)["statements"][0]["meters"] == [point_id(1), point_id(6)]


def test_the_table_counts_corrections_and_a_corrected_month_says_so(treasurer):
    closed, tables = treasurer.close("2026-02"), []
    january = {row["name"]: row for row in treasurer.json("statement --month 2026-01")["statements"]}
    for folder in ("first", "statements/2026-02"):
        with (treasurer.folder / folder / "treasurer.csv").open() as file:
            tables.append({row["name"]: row for row in csv.DictReader(file)})
    for name, row in tables[1].items():
        money = {
            key: Decimal(row[key])
            for key in list(row)[list(row).index("closing_balance") :]
            if key not in ("page", "corrected_in")
        }
        assert (money["amount"], money["correction"]) == (
            column(closed)[name],
            column(closed, "correction")[name],
        )
        assert money["saving"] == money["cost_alone"] - money["cost"] + money["correction_saving"]
        assert money["owed"] * 10**18 == treasurer.account(name).owed
        assert money["closing_balance"] * 10**18 == treasurer.account(name).balance
        assert (tables[0][name]["corrected_in"], january[name]["corrected_in"]) == ("", "2026-02")
    # Ben only imports, so he saves a third of what he pays: 0.05 beside 0.15.
    assert (
        abs(Decimal(tables[1]["Ben"]["correction_saving"]) * 3 - column(closed, "correction")["Ben"]) < 0.05
    )
    verdict = treasurer.json("verify statements first")
    assert [len(one["notes"]) for one in verdict["statements"]] == [1] * 3 + [0] * 3 + [1] * 3


def test_a_member_checks_against_a_record_or_a_node_and_is_told_which_market(treasurer, peerwatt, tmp_path):
    treasurer.json("audit --out audited")
    page, record = treasurer.folder / "statements/2026-02/Ben.html", treasurer.folder / "audited/record.json"
    assert found(peerwatt("verify", page, "--record", record, "--json")) == []
    assert (
        found(peerwatt("verify", page, "--deployment", treasurer.folder / "deployment.json", "--json")) == []
    )
    ran = peerwatt("verify", page, "--rpc", f"local:{treasurer.folder / 'chain.sqlite'}")
    assert ran.code == 0 and treasurer.market.address in ran.out and "market that the page names" in ran.out
    fails(peerwatt("verify", page), 2, "give --rpc, --deployment or --record")
    fails(peerwatt("verify", record, "--record", record), 2, "none of these is a statement")
    page.write_text(page.read_text().replace("<dd>", "<dd>1", 1))
    ran = peerwatt("verify", page.parent, "--record", record)
    assert ran.code == 1 and "Ben.html fails. Altered: it shows" in ran.out and "Cleo pays" in ran.out
    fails(peerwatt("statement", record), 2, "come from the books in its treasurer's folder")


def test_a_members_own_file_finds_the_wrong_month_and_agrees_with_its_correction(treasurer, peerwatt):
    treasurer.json("audit --out audited")

    def check(page, *more):
        with chdir(treasurer.folder / "readings"):
            return peerwatt("verify", f"../{page}", *more, "--record", "../audited/record.json", "--json")

    assert found(check("first/Ben.html", "corrected.csv")) == ["WrongReadings"]
    assert found(check("statements/2026-02/Ben.html", "corrected.csv", "2026-02.csv")) == []
    assert found(check("first/Ann.html", "2026-01.csv")) == []
    assert found(check("first/Cleo.html", "2026-01.csv", "--meter", "100002")) == ["WrongReadings"]
    fails(check("first/Ann.html", "2026-02.csv"), 2, "no readings for the months")
    fails(check("first/Ann.html", "2026-01.csv", "--meter", "7"), 2, "have no meter 7")
    daily = treasurer.folder / "readings" / "daily.csv"
    for more, expected in ((0, []), (0.1, ["WrongReadings"])):
        kwh = readings("2026-01")["Cleo"][0].reshape(31, 24).sum(axis=1) / 1000 + more * (np.arange(31) == 9)
        daily.write_text(
            "Date;Import\n" + "\n".join(f"{day}.01.2026;{own:.3f}" for day, own in enumerate(kwh, 1))
        )
        assert found(check("first/Cleo.html", daily, *shlex.split("--unit kWh --decimal point"))) == expected


def test_it_says_what_is_lacking_and_does_without_a_deleted_month(treasurer):
    fails(treasurer.run("statement --month 2026-03"), 2, "2026-03 has no close")
    fails(treasurer.run("statement --timezone UTC"), 2, "folder's currency and time zone")
    shutil.rmtree(treasurer.folder / "books" / "2026-01")
    fails(treasurer.run("statement --month 2026-01"), 2, "no longer has the lines of 2026-01")
    assert [row["name"] for row in treasurer.json("statement --member ben --out one")["statements"]] == [
        "Ben"
    ]
    assert "left out of your saving" in (treasurer.folder / "one" / "Ben.html").read_text()
    assert "were deleted" in treasurer.json("verify one")["statements"][0]["notes"][0]

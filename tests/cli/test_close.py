"""`init --settlement monthly` and `close`, on a local chain."""

import io
import json
import shutil
from decimal import Decimal

import numpy as np
import pytest

from peerwatt.market.units import parse_money
from peerwatt.meters.series import Quality
from tests.support.eda import write_eda
from tests.support.monthly import (
    METERS,
    Treasurer,
    column,
    founded,
    hours,
    invented_points,
    readings,
    treasurer,
)
from tests.support.pilots import INIT, fails, keep_private

__all__ = ["founded", "treasurer"]

CENT = Decimal("0.01")


def due(wh, price="0.15"):
    """What each home pays, in exact fractions: its pro-rata share of each hour at the middle price."""
    imports, exports = np.sum(list(wh.values()), axis=0)
    shared = np.minimum(imports, exports)
    kwh = {
        name: (own[0] * shared / imports.clip(min=1) - own[1] * shared / exports.clip(min=1)) / 1000
        for name, own in wh.items()
    }
    return {name: Decimal((own * np.asarray(price, float)).sum()) for name, own in kwh.items()}


def assert_near(amounts, exact):
    """Each hour's share is rounded to a Wh, which over a month of daylight comes to at most six cents."""
    assert amounts.keys() == exact.keys()
    assert all(abs(amounts[name] - exact[name]) <= 6 * CENT for name in exact), (amounts, exact)


def kinds(closed):
    return sorted({problem["kind"] for problem in closed["problems"]})


def test_a_past_month_closes_with_no_node_and_nobody_paying_in_advance(treasurer):
    treasurer.drop("2026-01")
    closed = treasurer.close("2026-01")
    assert (closed["status"], closed["problems"]) == ("applied", [])
    assert_near(amounts := column(closed), due(readings("2026-01")))
    assert all(amount % CENT == 0 for amount in amounts.values())
    assert treasurer.account("Ann").balance == -parse_money(str(amounts["Ann"]))
    assert treasurer.account("Ben").owed == parse_money(str(amounts["Ben"]))
    assert treasurer.account("reserve").balance == 0

    block = treasurer.market.node.block().number
    assert treasurer.close("2026-01", "") == closed
    assert treasurer.market.node.block().number == block


def test_a_dry_run_sends_nothing_and_writes_the_preview(treasurer):
    treasurer.drop("2026-01")
    treasurer.close("2026-01")
    treasurer.drop("2026-02")
    block = treasurer.market.node.block().number
    draft = treasurer.close("2026-02", "--dry-run")
    assert (draft["status"], treasurer.market.node.block().number) == ("draft", block)
    assert not (treasurer.folder / "books" / "2026-02").exists()
    page = (treasurer.folder / draft["page"]).read_text()
    for month, closed in (("2026-01", treasurer.close("2026-01")), ("2026-02", draft)):
        assert f"{column(closed)['Ben']:.2f}" in page
        assert f"{readings(month)['Cleo'][0].sum() / 1000:.1f}" in page
    assert treasurer.close("2026-02")["members"] == draft["members"]


@pytest.mark.parametrize(("answer", "code", "proposals"), [("y\n", 0, 1), ("n\n", 1, 0), ("", 1, 0)])
def test_it_shows_the_amounts_and_asks(treasurer, monkeypatch, answer, code, proposals):
    treasurer.drop("2026-01")
    monkeypatch.setattr("sys.stdin", io.StringIO(answer))
    ran = treasurer.run("close --month 2026-01")
    assert (ran.code, treasurer.market.latest_close().nonce) == (code, proposals)
    assert ran.out.count("Cleo") == 1 and "Propose these amounts" in ran.err


def spoilt(kind):
    wh = {name: own.astype(float) for name, own in readings("2026-01").items()}
    if kind == "missing":
        wh["Ben"][:, 100:130] = np.nan
    elif kind == "implausible":
        wh["Ben"] *= 1000
    elif kind == "zeros":
        wh["Ben"][:, 48:96] = 0
    elif kind == "unregistered":
        wh["100009"] = wh["Ben"]
    return wh


@pytest.mark.parametrize("kind", ["missing", "implausible", "zeros", "unregistered", "conflict"])
def test_a_problem_stops_the_close_until_it_is_accepted_and_is_not_raised_again(treasurer, kind):
    treasurer.drop("2026-01", spoilt(kind))
    if kind == "conflict":
        treasurer.drop("2026-01", {"Ben": readings("2026-01")["Ben"] + 50}, "other.csv")
    for flags in ("--yes", "--dry-run", "--yes --accept provisional"):
        stopped = treasurer.close("2026-01", flags, code=1)
        assert (stopped["status"], kinds(stopped)) == ("draft", [kind])
    assert treasurer.market.latest_close().nonce == 0
    assert treasurer.close("2026-01", f"--yes --accept {kind}")["status"] == "applied"
    if kind != "implausible":  # There, Ben's next month is out of line with the one that was accepted.
        treasurer.drop("2026-02")
        closed = treasurer.close("2026-02")
        assert (closed["problems"], set(column(closed, "correction").values())) == ([], {0})


def test_a_corrected_file_is_settled_in_the_next_close_for_everyone(treasurer):
    true = readings("2026-01")
    treasurer.drop("2026-01", true | {"Ben": true["Ben"] * 3})
    first = column(treasurer.close("2026-01"))
    treasurer.drop("2026-01", {"Ben": true["Ben"]}, "corrected.csv")
    treasurer.drop("2026-02")
    second = treasurer.close("2026-02")
    corrections = column(second, "correction")
    assert corrections["Ben"] < 0 < corrections["Cleo"]
    assert_near({name: first[name] + corrections[name] for name in METERS}, due(true))
    assert_near({name: column(second)[name] - corrections[name] for name in METERS}, due(readings("2026-02")))
    treasurer.drop("2026-03")
    assert set(column(treasurer.close("2026-03"), "correction").values()) == {0}


@pytest.fixture
def waiting(treasurer, monkeypatch):
    """January is proposed with Ben's readings too high. Its notice is over, and it is not applied."""
    treasurer.drop("2026-01", readings("2026-01") | {"Ben": readings("2026-01")["Ben"] * 3})
    with monkeypatch.context() as patch:
        patch.setenv("PEERWATT_PASSWORD", "mistyped")
        fails(treasurer.run("close --month 2026-01 --yes"), 2, "2026-01 is proposed")
    monkeypatch.setattr("sys.stdin", io.StringIO())
    return treasurer


@pytest.mark.parametrize("flags", ["--yes", "--yes --replace"])
def test_a_proposal_that_newer_files_have_outdated_is_not_applied_unasked(waiting, flags):
    waiting.drop("2026-01", {"Ben": readings("2026-01")["Ben"]}, "corrected.csv")
    block = waiting.market.node.block().number
    stopped = waiting.close("2026-01", "", code=1)
    assert (stopped["status"], waiting.market.node.block().number) == ("proposed", block)
    assert all(words in stopped["outdated"] for words in ("Ann, Ben, Cleo", "--replace", "next close"))

    closed, is_replaced = waiting.close("2026-01", flags), "--replace" in flags
    assert closed["status"] == "applied"
    assert (closed == stopped | {"status": "applied"}) != is_replaced
    waiting.drop("2026-02")
    corrections = column(waiting.close("2026-02", "--dry-run"), "correction")
    assert any(corrections.values()) != is_replaced
    assert_near({name: column(closed)[name] + corrections[name] for name in METERS}, due(readings("2026-01")))


def test_files_that_change_no_amount_do_not_hold_up_a_proposal(waiting):
    (waiting.folder / "readings" / "2026-01.csv").unlink()
    waiting.drop("2026-01", {"Ann": readings("2026-01")["Ann"]}, "again.csv")
    waiting.drop("2026-02")
    assert waiting.close("2026-01", "")["status"] == "applied"


@pytest.mark.parametrize("spoilt", ["readings/corrected.csv", "members.csv"])
def test_a_proposal_that_the_files_cannot_confirm_is_asked_about(waiting, monkeypatch, spoilt):
    (waiting.folder / spoilt).write_bytes(b"%PDF-1.4 \0\0")
    monkeypatch.setattr("sys.stdin", io.StringIO("y\n"))
    ran = waiting.run("close --month 2026-01")
    assert all(words in ran.err for words in ("cannot be confirmed", spoilt.split("/")[-1], "[y/N]"))
    assert (ran.code, "2026-01 is closed" in ran.out) == (0, True)


def test_a_wrong_unit_in_a_correction_stops_the_next_close(treasurer):
    treasurer.drop("2026-01")
    treasurer.close("2026-01")
    treasurer.drop("2026-01", {"Ben": readings("2026-01")["Ben"] * 1000}, "again.csv")
    treasurer.drop("2026-02")
    (problem,) = treasurer.close("2026-02", code=1)["problems"]
    assert (problem["kind"], problem["member"], problem["month"]) == ("implausible", "Ben", "2026-01")


@pytest.mark.parametrize("cleared", ["readings/2026-01.csv", "books/2026-01", "books/closes", "a row"])
def test_clearing_out_an_old_month_refunds_nothing(treasurer, cleared):
    treasurer.drop("2026-01")
    treasurer.close("2026-01")
    path, names = treasurer.folder / cleared, list(METERS)
    if cleared == "a row":
        register = treasurer.folder / "members.csv"
        register.write_text("".join(register.read_text().splitlines(keepends=True)[:-1]))
        names.pop()
    else:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    treasurer.drop("2026-02", readings("2026-02", names))
    closed = treasurer.close("2026-02", "--yes" + " --accept unregistered" * (cleared == "a row"))
    assert (closed["status"], set(column(closed, "correction").values())) == ("applied", {0})
    assert any("lacks a close" in note for note in closed["notes"]) == (cleared == "books/closes")


def test_lost_books_are_made_again_from_the_files(treasurer):
    treasurer.drop("2026-01")
    closed = treasurer.close("2026-01")
    shutil.rmtree(treasurer.folder / "books")
    assert treasurer.close("2026-01") == closed
    shutil.rmtree(treasurer.folder / "books")
    treasurer.drop("2026-01", {"Ben": readings("2026-01")["Ben"] * 2}, "later.csv")
    fails(treasurer.run("close --month 2026-01"), 2, "matches neither the books nor the readings")


def test_a_late_tariff_is_corrected_within_the_price_limit(treasurer):
    treasurer.drop("2026-01")
    first = column(treasurer.close("2026-01"))
    late = "tariff set --export-price 0.10 --from 2026-01-01 --to 2026-02-01 --import-price"
    fails(treasurer.run(f"{late} 2.01"), 1, "beyond this market's limit")
    treasurer.json(f"{late} 0.30")
    treasurer.drop("2026-02")
    second = treasurer.close("2026-02")
    corrections = column(second, "correction")
    assert all(abs(corrections[name] - first[name] / 3) <= CENT for name in METERS)
    assert_near({name: column(second)[name] - corrections[name] for name in METERS}, due(readings("2026-02")))


def test_the_first_close_has_those_who_had_left_and_a_later_row_starts_when_it_is_synced(
    peerwatt, monkeypatch, tmp_path
):
    keep_private(tmp_path, monkeypatch)
    register = "name,address,meter,from,until\nAnn,,100001,,\nBen,,100002,,2026-01-10\nCleo,,100003,,\n"
    treasurer = Treasurer(tmp_path / "town", peerwatt, register=register)
    assert (treasurer.account("Ben").seat, treasurer.account("Ben").admitted) == (3, False)
    with (treasurer.folder / "members.csv").open("a") as file:
        file.write("Dan,,100004,,\n")
    assert "Dan shares from" in treasurer.run("member sync --make-keys --light").err
    treasurer.drop("2026-01")
    wh = readings("2026-01")
    wh["Ben"][:, 240:] = 0
    assert_near(column(treasurer.close("2026-01")), due(wh))


def test_a_household_without_a_key_cannot_be_accepted_away(treasurer):
    with (treasurer.folder / "members.csv").open("a") as file:
        file.write("Dan,,100004\n")
    treasurer.drop("2026-01", readings("2026-01") | {"100004": readings("2026-01")["Ben"]})
    assert kinds(treasurer.close("2026-01", code=1)) == ["unadmitted"]
    fails(treasurer.run("close --month 2026-01 --accept unadmitted"), 2, "--accept takes")


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("close --month 2025-12", "before the community's first day, 2026-01-01"),
        ("close --month 2026-02", "run `peerwatt close --month 2026-01` first"),
        ("close --month 2099-01", "has not ended yet"),
        ("close --month June", "such as 2026-06"),
        ("close --month 2026-01 --cancel", "no proposal"),
    ],
)
def test_a_month_out_of_turn_is_refused(treasurer, command, cause):
    fails(treasurer.run(command), 2, cause)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--from 2026-01-01", "are for --settlement monthly"),
        ("--settlement pool --local", "--local is for --settlement monthly"),
        ("--settlement monthly --local --notice 7d", "with no notice"),
        ("--settlement monthly --local --rpc http://127.0.0.1:1", "goes with none of"),
        ("--settlement monthly --notice 93d", "at most 92d"),
        ("--settlement weekly", "pool or monthly"),
    ],
)
def test_init_refuses_flags_that_do_not_fit_and_writes_nothing(peerwatt, monkeypatch, tmp_path, flags, cause):
    keep_private(tmp_path, monkeypatch)
    fails(peerwatt("init", "town", *INIT.split(), *flags.split()), 2, cause)
    assert not (tmp_path / "town").exists()


def test_init_says_who_vouches_for_a_local_chain_and_can_run_again(treasurer):
    ran = treasurer.run("init")
    assert "no auctions" in ran.out and "vouches" in ran.out
    assert json.loads(treasurer.run("init --local --json").out)["market"] == treasurer.market.address
    assert treasurer.market.close_terms.notice_seconds == 0


def eda_treasurer(peerwatt, folder, month="2026-03"):
    points, meters = invented_points(month, consumers=6, producers=2)
    register = "name,address,meter\n" + "".join(f"{name},,{own}\n" for name, own in meters.items())
    return Treasurer(folder, peerwatt, f"--from {month}-01 --slot 15m", register=register), points


def allocated_at(points, price):
    due = [Decimal(f"{one.allocated_wh.sum():.3f}") * Decimal(price) / 1000 for one in points]
    return {f"House {row + 1}": due[row] - sum(due[6 + row :: 6]) for row in range(6)}


def test_amounts_are_the_operators_allocation_at_the_middle_price_to_the_cent(
    peerwatt, monkeypatch, tmp_path
):
    keep_private(tmp_path, monkeypatch)
    treasurer, points = eda_treasurer(peerwatt, tmp_path / "town")
    # A key that is not pro rata: one household gives up half of its share to another.
    spare = np.minimum(points[2].allocated_wh / 2, points[3].wh - points[3].allocated_wh).round(3)
    points[2].allocated_wh, points[3].allocated_wh = (
        points[2].allocated_wh - spare,
        points[3].allocated_wh + spare,
    )
    write_eda(treasurer.folder / "readings" / "march.xlsx", hours("2026-03")[0], points)
    closed = treasurer.close("2026-03")
    assert (closed["problems"], closed["notes"]) == ([], [])
    assert column(closed) == {name: due.quantize(CENT) for name, due in allocated_at(points, "0.15").items()}


def test_provisional_readings_a_gap_in_the_allocation_and_a_loss_are_each_named(
    peerwatt, monkeypatch, tmp_path
):
    keep_private(tmp_path, monkeypatch)
    treasurer, points = eda_treasurer(peerwatt, tmp_path / "town")
    points[0].quality = Quality.PROVISIONAL
    points[3].allocated_wh[:200] /= 2
    write_eda(treasurer.folder / "readings" / "march.xlsx", hours("2026-03")[0], points)
    (tmp_path / "inverted.csv").write_text("from,export_price,import_price\n00:00,0.1,0.2\n11:00,0.5,0.1\n")
    treasurer.json(f"tariff set --tariff {tmp_path / 'inverted.csv'} --from 2026-03-10 --to 2026-03-12")
    stopped = treasurer.close("2026-03", code=1)
    assert kinds(stopped) == ["allocation", "provisional"]
    assert any(note.startswith("House 4 never ordered, yet loses") for note in stopped["notes"])

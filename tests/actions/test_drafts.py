"""What a close makes of earlier months, once their files or the register have changed."""

import numpy as np
import pytest

from peerwatt.services.meter import survey
from tests.support.eda import Point, point_id, write_eda
from tests.support.monthly import column, founded, hours, readings, treasurer
from tests.support.pilots import fails

__all__ = ["founded", "treasurer"]


def edit_register(treasurer, old, new):
    path = treasurer.folder / "members.csv"
    path.write_text(path.read_text().replace(old, new))


def next_draft(treasurer, code=0):
    treasurer.drop("2026-02")
    return treasurer.close("2026-02", "--dry-run", code)


def found(closed):
    return [(problem["kind"], problem["member"], problem["month"]) for problem in closed["problems"]]


def corrections(closed):
    return set(column(closed, "correction").values())


def test_a_key_that_was_written_over_does_not_make_its_household_pay_a_month_twice(treasurer):
    treasurer.drop("2026-01")
    treasurer.close("2026-01")
    old = treasurer.address("Ben")
    edit_register(treasurer, "name,address,meter", "name,address,meter,from")
    edit_register(treasurer, f"{old},100002", ",100002,2026-01-01")
    treasurer.json("member sync --make-keys --light --remove-unlisted")
    treasurer.drop("2026-02")
    fails(treasurer.run("close --month 2026-02 --yes"), 2, f"has no row for {old}")

    edit_register(treasurer, "100002,2026-01-01", f"100002,2026-02-01\nBen,{old},100002,2026-01-01")
    assert corrections(next_draft(treasurer)) == {0}


def test_what_was_accepted_stays_so_when_its_member_is_renamed(treasurer):
    wh = readings("2026-01")
    wh["Ben"][:, 48:96] = 0
    treasurer.drop("2026-01", wh)
    treasurer.close("2026-01", "--yes --accept zeros")
    edit_register(treasurer, "Ben", "Benno")
    assert found(next_draft(treasurer)) == []


def test_an_unreadable_file_is_named_once_and_accepting_it_lets_no_other_pass(treasurer):
    treasurer.drop("2026-01")
    (treasurer.folder / "readings" / "letter.pdf").write_bytes(b"%PDF-1.4 \0\0")
    treasurer.close("2026-01", "--yes --accept unreadable")
    assert found(next_draft(treasurer)) == []

    (treasurer.folder / "readings" / "letter.pdf").rename(treasurer.folder / "readings" / "other.pdf")
    assert found(next_draft(treasurer, code=1)) == [("unreadable", "", "2026-02")]

    (treasurer.folder / "readings" / "other.pdf").unlink()
    with treasurer.drop("2026-01", name="corrected.csv").open("a") as file:
        file.write("2026-01-31T23:00:00+01:00,100002,many,0\n")
    assert found(next_draft(treasurer, code=1)) == [("unreadable", "", "2026-01")]


def drop_report(treasurer, name, *, allocated=True, used=200, points=slice(None)):
    """A January in which Ann's second point exports 100 Wh a quarter-hour, and all of it goes to Ben."""
    flat = np.ones(4 * len(hours("2026-01")))
    lines = [
        ("100001", "import", used, 0),
        (point_id(1), "export", 100, 100),
        ("100002", "import", 200, 100),
        ("100003", "import", 200, 0),
    ]
    report = [Point(*line, wh * flat, share * flat if allocated else None) for *line, wh, share in lines]
    write_eda(path := treasurer.folder / "readings" / name, hours("2026-01")[0], report[points])
    return path


@pytest.fixture
def allocated(treasurer):
    """January is closed, and its download is cleared out."""
    edit_register(treasurer, ",100001", f",100001 + {point_id(1)}")
    download = drop_report(treasurer, "january.xlsx")
    assert column(treasurer.close("2026-01"))["Cleo"] == 0
    download.unlink()
    treasurer.drop("2026-02", {point_id(1): readings("2026-02")["Ann"] * [[0], [1]]}, "panels.csv")
    return treasurer


@pytest.mark.parametrize("used", [200, 300])
def test_the_booked_allocation_still_binds_when_the_files_have_only_readings(allocated, used):
    drop_report(allocated, "plain.xlsx", allocated=False, used=used)
    draft = next_draft(allocated)
    assert corrections(draft) == {0}
    assert any("no allocation" in note for note in draft["notes"]) == (used == 300)


def test_a_correction_for_only_one_of_a_households_meters_is_not_passed_over(allocated):
    drop_report(allocated, "same.xlsx", points=slice(1))
    assert found(next_draft(allocated)) == []
    drop_report(allocated, "corrected.xlsx", used=300, points=slice(1))
    assert found(next_draft(allocated, code=1)) == [("missing", "Ann", "2026-01")]


def test_an_old_month_is_surveyed_only_when_its_files_rows_or_prices_change(treasurer, monkeypatch):
    treasurer.drop("2026-04")
    for month in ("2026-01", "2026-02", "2026-03"):
        treasurer.drop(month)
        treasurer.close(month)
    surveyed, real = [], survey.survey
    monkeypatch.setattr(survey, "survey", lambda *given: surveyed.append(given[2]) or real(*given))

    def is_corrected():
        return corrections(treasurer.close("2026-04", "--dry-run")) != {0}

    assert not is_corrected() and len(surveyed) == 3

    register = (treasurer.folder / "members.csv").read_text()
    edit_register(treasurer, "meter", "meter,from")
    edit_register(treasurer, "100002", "100002,2026-01-20")
    assert is_corrected()
    (treasurer.folder / "members.csv").write_text(register)
    corrected = treasurer.drop("2026-01", {"Ben": readings("2026-01")["Ben"] * 2}, "corrected.csv")
    assert is_corrected()
    corrected.unlink()
    treasurer.json("tariff set --export-price 0.10 --import-price 0.30 --from 2026-01-01 --to 2026-01-09")
    assert is_corrected()


def test_no_member_takes_the_name_of_the_reserve(treasurer):
    edit_register(treasurer, "Cleo", "Reserve")
    fails(treasurer.run("member sync"), 2, "taken for the community's reserve: .* line 4")


def test_a_meter_that_was_listed_under_the_wrong_name_takes_its_allocation_along(allocated):
    drop_report(allocated, "january.xlsx")
    edit_register(allocated, f" + {point_id(1)}", "")
    edit_register(allocated, "100003", f"100003 + {point_id(1)}")
    draft, paid = next_draft(allocated), column(allocated.close("2026-01"))
    assert column(draft, "correction") == {"Ann": -paid["Ann"], "Ben": 0, "Cleo": paid["Ann"]}
    assert draft["notes"] == []


def test_readings_of_a_household_that_joins_later_are_not_left_out_without_a_word(treasurer):
    edit_register(treasurer, "100003", "100003\nDan,,100004")
    treasurer.json("member sync --make-keys --light")
    treasurer.drop("2026-01", readings("2026-01") | {"100004": readings("2026-01")["Ben"]})
    (note,) = treasurer.close("2026-01", "--dry-run")["notes"]
    assert "readings of Dan" in note


def test_a_wrong_password_says_that_the_month_is_proposed_and_a_second_run_finishes(treasurer, monkeypatch):
    treasurer.drop("2026-01")
    with monkeypatch.context() as patch:
        patch.setenv("PEERWATT_PASSWORD", "mistyped")
        fails(treasurer.run("close --month 2026-01 --yes"), 2, "wrong password. 2026-01 is proposed")
    assert treasurer.close("2026-01")["status"] == "applied"
    assert treasurer.market.latest_close().nonce == 1

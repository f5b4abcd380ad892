"""A month's readings and problems, as a close sees them. No chain is needed."""

import csv
import os
import shutil
from dataclasses import replace
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from peerwatt.community.register import MemberRegister, Membership
from peerwatt.meters.reader import Hints, Meters, salvage_meters
from peerwatt.meters.series import Quality
from peerwatt.services.meter import downloads as module
from peerwatt.services.meter.downloads import Downloads
from peerwatt.services.meter.store import open_meter_store
from peerwatt.services.meter.survey import survey
from tests.meters.test_formats import cr_msg
from tests.services.meter.test_downloads import FIRST, START, Folder, table
from tests.support.eda import Point, point_id, write_eda
from tests.support.shared import shared_data

ANN, BOB = Membership("Ann", "", ("AT0012345678",)), Membership("Bob", "", ("AT0099887766",))
DAY = 96
HOME = np.random.default_rng(0).integers(20, 400, 4 * DAY)


class Books(Folder):
    """`stated` gives a file, by its name, the fields that a grid operator's format would."""

    def __init__(self, path, store, stated):
        super().__init__(path, store)
        self.stated = stated

    def add(self, name, loads, first=0, *, quality=None, allocated=None, issued=None, **layout):
        def each(value, kind):
            return {} if value is None else {"import": np.full(len(loads["ann"]), value, kind)}

        self.stated[name] = {"quality": each(quality, np.int8), "allocated_wh": each(allocated, float)}
        self.stated[name]["issued"] = issued
        self.drop(name, table(loads, first, **layout))

    def survey(self, slots=4, rows=(ANN,), first=0, zone=UTC):
        self.downloads.scan()
        span = range(FIRST + first, FIRST + first + slots)
        self.homes, self.problems = survey(self.downloads, MemberRegister(rows), span, 900, zone)
        self.ann = self.homes.get("Ann")
        return [(problem.kind, problem.member) for problem in self.problems]


@pytest.fixture
def stated(monkeypatch):
    def read(path, *arguments):
        meters, faults = salvage_meters(path, *arguments)
        return Meters(tuple(replace(one, **stated.get(path.name, {})) for one in meters.series)), faults

    stated = {}
    monkeypatch.setattr(module, "salvage_meters", read)
    return stated


@pytest.fixture
def books(tmp_path, stated):
    (tmp_path / "readings").mkdir()
    with open_meter_store(None) as store:
        yield Books(tmp_path / "readings", store, stated)


def test_a_households_rows_and_meters_add_up_by_direction_while_it_is_a_member(books):
    rows = [
        Membership("ann", "old", ("A1", "A2"), start=START + 900),
        Membership("Ann", "old", ("A3",), start=START + 2700, end=START + 3600),
        Membership("Cy", "", ("C1",), end=START),
    ]
    books.add("1.csv", {"A1": [1, 2, 3, 4, 5], "A2": [-10, -20, 30, 40, 50], "A3": [7] * 5, "C1": [9] * 5})
    assert books.survey(5, rows) == []
    assert (books.ann.import_wh.tolist(), books.ann.export_wh.tolist()) == (
        [0, 2, 33, 7, 0],
        [0, 20, 0, 0, 0],
    )
    assert books.ann.read.tolist() == books.ann.awaited.tolist() == [False, True, True, True, False]
    assert np.isnan(books.ann.allocated_import_wh).all() and not books.homes["Cy"].awaited.any()


def test_consumption_and_generation_give_the_parts_of_their_difference(books):
    books.add("1.csv", {"ann": ["5,2", "5,9"]}, columns="consumption_wh,generation_wh")
    assert books.survey(2) == []
    assert (books.ann.import_wh.tolist(), books.ann.export_wh.tolist()) == ([3, 0], [0, 4])


def test_a_missing_meter_leaves_the_households_other_one_in_use(books):
    books.add("1.csv", {"A1": [5] * 2 * DAY, "A2": [-7] * DAY})
    assert books.survey(3 * DAY, [Membership("Ann", "", ("A1", "A2"))]) == [("missing", "Ann")]
    assert "2024-06-02 to 2024-06-03" in books.problems[0].text
    assert books.ann.import_wh[::DAY].tolist() == [5, 5, 0] and books.ann.export_wh[::DAY].tolist() == [
        7,
        0,
        0,
    ]
    assert books.ann.read[::DAY].tolist() == [True, True, False]


def test_later_panels_leave_a_month_whole_but_a_forgotten_export_file_does_not(books):
    books.add("june.csv", {"ann": [5] * 4}, columns="import_wh")
    books.add("july.csv", {"ann": [5, -5]}, first=DAY)
    assert books.survey() == []
    books.add("july.csv", {"ann": [5, 5]}, first=DAY, columns="export_wh")
    assert books.survey() == [("missing", "Ann")]


def test_a_mistyped_number_is_named_beside_its_member(books):
    books.add("1.csv", {"AT0012345687": [1] * 4, "XYZ": [1] * 4})
    books.add("old.csv", {"gone": [1] * 4}, first=-4)
    assert books.survey(rows=[ANN, BOB]) == [
        ("unregistered", "AT0012345687"),
        ("unregistered", "XYZ"),
        ("missing", "Ann"),
        ("missing", "Bob"),
    ]
    texts = [problem.text for problem in books.problems]
    assert "that of Ann" in texts[0] and "2024-06-01 in 1.csv" in texts[0] and "that of" not in texts[1]
    assert "AT0012345687" in texts[2] and "AT0012345687" not in texts[3]


def test_quality_decides_then_the_time_of_issue_and_then_arrival(books):
    books.add("1.csv", {"ann": [10] * 4}, quality=[3, 2, 2, 0], issued=START + 9000)
    assert books.survey() == [("provisional", "Ann")] and "1.csv" in books.problems[0].text
    books.add("2.csv", {"ann": [20] * 4}, quality=2, issued=START + 8000)
    assert books.survey() == [] and books.ann.import_wh.tolist() == [10, 10, 10, 20]
    books.add("0.csv", {"ann": [30] * 4}, quality=[2, 2, 1, 0])
    assert books.survey() == [] and books.ann.import_wh.tolist() == [10, 30, 10, 20]


def test_an_allocation_goes_with_its_reading(books):
    books.add("1.csv", {"ann": [10] * 4}, allocated=1.25)
    books.survey()
    books.add("2.csv", {"ann": [20, 20]}, allocated=2.5)
    books.add("own.csv", {"ann": [10, 99]}, first=2)
    assert books.survey() == []
    np.testing.assert_array_equal(books.ann.allocated_import_wh, [2.5, 2.5, 1.25, np.nan])
    books.stated["3.csv"] = books.stated["2.csv"] | {"allocation_quality": {"import": np.zeros(2, np.int8)}}
    books.drop("3.csv", table({"ann": [7, 7]}, first=4))
    assert books.survey(6) == [("provisional", "Ann")]


@pytest.mark.parametrize("saved", [(1, 999), (999, 1)])
def test_files_that_came_together_and_differ_conflict_whatever_their_times(books, saved):
    books.drop("a.csv", table({"ann": [10, 20, 30, 40]}), saved[0])
    books.drop("b.csv", table({"ann": [11, 20, 50, 40]}), saved[1])
    assert books.survey(2) == []
    assert books.survey() == [("conflict", "Ann")] and books.ann.import_wh[2] == 50
    assert "b.csv and a.csv" in books.problems[0].text
    books.add("0.csv", {"ann": [30, 40]}, first=2)
    assert books.survey() == [] and books.ann.import_wh[2] == 30


def test_allocations_can_conflict_and_hours_agree_with_their_quarters(books):
    books.add("a.csv", {"ann": [10, 20, 30, 40] * 2}, allocated=5)
    books.add("z.csv", {"ann": [101, 150]}, seconds=3600)
    assert books.survey() == [] and books.ann.import_wh.tolist() == [10, 20, 30, 40]
    assert books.survey(8) == [("conflict", "Ann")]
    books.add("b.csv", {"ann": [10, 20]}, allocated=2)
    books.add("c.csv", {"ann": [10, 20, 30]}, allocated=9)
    assert books.survey() == [("conflict", "Ann")]


def test_a_scan_that_is_cut_short_decides_no_conflict(books):
    books.add("a.csv", {"ann": [10] * 4})
    books.add("b.csv", {"ann": [20] * 4})
    with pytest.raises(ZeroDivisionError):
        books.downloads.scan(lambda: 1 / 0)
    assert books.survey() == [("conflict", "Ann")]


def test_a_copied_folder_keeps_its_order_of_arrival(tmp_path, stated):
    def read(home, name=None, wh=None):
        with open_meter_store(home / "meter.sqlite") as store:
            books = Books(home / "readings", store, stated)
            if name:
                books.add(name, {"ann": [wh] * 4})
            assert books.survey() == []
            return books.ann.import_wh[0]

    (home := tmp_path / "old").mkdir()
    assert [read(home, "z.csv", 10), read(home, "a.csv", 20)] == [10, 20]
    copy = shutil.copytree(home, tmp_path / "new", copy_function=shutil.copy)
    os.utime(copy / "readings" / "a.csv", (1, 1))
    (copy / "readings" / "z.csv").rename(copy / "readings" / "zz.csv")
    assert read(copy) == 20


def test_an_implausible_reading_is_a_problem_until_a_later_file_replaces_it(books):
    spiked = np.where(np.arange(4 * DAY) == DAY + 5, 900_000, HOME)
    books.add("1.csv", {"ann": spiked}, quality=Quality.MEASURED)
    assert books.survey(4 * DAY) == [("implausible", "Ann")] and books.ann.import_wh.max() == 900_000
    assert "2024-06-02 in 1.csv" in books.problems[0].text
    books.add("2.csv", {"ann": HOME})
    assert books.survey(4 * DAY) == [] and books.ann.import_wh.tolist() == HOME.tolist()


@pytest.mark.parametrize("months", [1, 3])
@pytest.mark.parametrize(("usual", "wrong"), [(0.02, 20), (1, 0.001)])
def test_a_download_in_another_unit_than_the_meters_others_is_implausible(books, months, usual, wrong):
    for month in range(months):
        books.add(f"{month}.csv", {"ann": HOME * usual * (1 + month / 2)}, first=(-1 - month) * 4 * DAY)
    books.add("wrong.csv", {"ann": HOME * wrong})
    assert books.survey(4 * DAY) == [("implausible", "Ann")] and "wrong.csv" in books.problems[0].text
    assert books.survey(4 * DAY, first=-4 * DAY) == []
    books.add("right.csv", {"ann": HOME * usual})
    assert books.survey(8 * DAY, first=-4 * DAY) == []


def test_a_correction_of_the_only_file_wins_unless_it_is_the_one_in_the_wrong_unit(books):
    for number, (factor, problems) in enumerate([(0.001, []), (1, []), (0.0011, [("implausible", "Ann")])]):
        books.add(f"{number}.csv", {"ann": HOME * factor})
        assert books.survey(4 * DAY) == problems


@pytest.mark.parametrize(
    ("factor", "zeros", "quality", "is_problem"),
    [
        (1, range(DAY - 8, 2 * DAY - 8), None, True),
        (1, range(DAY - 8, 2 * DAY - 8), Quality.SUBSTITUTE, True),
        (1, range(DAY - 8, 2 * DAY - 8), Quality.MEASURED, False),
        (1, range(DAY, 2 * DAY), None, False),
        (1, range(DAY - 8), None, False),
        (0.04, range(DAY - 8, 2 * DAY - 8), None, False),
        (-1, range(DAY - 8, 2 * DAY - 8), None, False),
    ],
)
def test_only_whole_local_days_of_zeros_from_a_meter_in_use_are_a_problem(
    books, factor, zeros, quality, is_problem
):
    books.add("1.csv", {"ann": np.where(np.isin(range(4 * DAY), zeros), 0, HOME * factor)}, quality=quality)
    assert books.survey(4 * DAY, zone=ZoneInfo("Europe/Vienna")) == [("zeros", "Ann")] * is_problem
    assert all("for 2024-06-02 in 1.csv" in problem.text for problem in books.problems)


def test_a_month_of_zeros_is_known_by_the_other_months_and_a_day_of_exports_is_no_zero(books):
    books.add("june.csv", {"ann": [0] * DAY + [-5] * DAY})
    assert books.survey(2 * DAY) == []
    books.add("may.csv", {"ann": HOME}, first=-4 * DAY)
    assert books.survey(2 * DAY) == [("zeros", "Ann")] and "for 2024-06-01 in" in books.problems[0].text


def test_zeros_for_a_time_after_a_document_was_issued_give_way_to_any_reading(books):
    books.add("1.csv", {"ann": [5, 0, 0, 0]}, quality=Quality.MEASURED, issued=START + 1800)
    assert books.survey(2) == [] and books.survey() == [("provisional", "Ann")]
    books.add("2.csv", {"ann": [6] * 4})
    # The two files still disagree about the slots before that time.
    assert books.survey() == [("conflict", "Ann")] and books.ann.import_wh.tolist() == [5, 0, 6, 6]


def test_what_cannot_be_read_is_a_problem_unless_it_is_of_another_month(books):
    books.add("june.csv", {"ann": [1] * 4})
    books.add("may.csv", {"ann": [1, "oops,0", 1, 1]}, first=-4)
    assert books.survey() == []
    assert books.survey(first=-4) == [("unreadable", ""), ("missing", "Ann")]
    books.drop("may.csv", b"\0")
    assert books.survey() == [("unreadable", "")] and "may.csv" in books.problems[0].text


def test_a_grid_operators_workbook_gives_allocations_and_its_correction_replaces_them(books):
    def drop(name, wh, quality):
        points = [
            Point(point_id(1), "import", np.full(DAY, wh), np.full(DAY, wh / 4), quality),
            Point(point_id(2), "export", np.full(DAY, 60.0), np.full(DAY, wh / 4)),
        ]
        write_eda(books.path / name, START, points)
        return books.survey(DAY, [Membership("Ann", "", (point_id(1), point_id(2)))])

    assert drop("z.xlsx", 100.0, Quality.PROVISIONAL) == [("provisional", "Ann")]
    for name, wh in (("y.xlsx", 200.0), ("x.xlsx", 202.0)):
        assert drop(name, wh, Quality.MEASURED) == []
        assert [set(values.tolist()) for values in books.ann[:4]] == [{wh}, {60}, {wh / 4}, {wh / 4}]


def test_real_homes_raise_no_problem_in_any_month(books):
    header, *lines = shared_data("ausgrid.csv").read_text().splitlines()
    zone, months = ZoneInfo("Australia/Sydney"), sorted({line[:7] for line in lines})
    for month in months:
        books.drop(f"{month}.csv", "\n".join([header, *(line for line in lines if line.startswith(month))]))
    books.downloads.scan()
    register = MemberRegister(Membership(name, "") for name in {line.split(",")[1] for line in lines})
    edges = [
        int(datetime.fromisoformat(f"{one}-01").replace(tzinfo=zone).timestamp()) // 3600 for one in months
    ]
    for slots in map(range, edges, edges[1:]):
        homes, problems = survey(books.downloads, register, slots, 3600, zone)
        assert problems == [] and len(homes) == 8 and all(home.read.all() for home in homes.values())


def test_real_downloads_raise_no_problem(tmp_path):
    with (shared_data("exports") / "expected.csv").open() as file:
        cases = [case for case in csv.DictReader(file) if case["intervals"]]
    for case in cases:
        clock = "local" if case["file"].startswith("greenbutton") else None
        hints = Hints(timezone=case["zone"], clock=clock, member="Ann")
        first = int(datetime.fromisoformat(case["first_interval_start"]).timestamp())
        seconds = 60 * int(case["interval_minutes"])
        slots = range(first // seconds, first // seconds + int(case["intervals"]))
        (folder := tmp_path / case["file"]).mkdir()
        shutil.copy(shared_data("exports") / case["file"], folder)
        with open_meter_store(None) as store:
            (downloads := Downloads([folder], hints, store, wait_seconds=0)).scan()
            zone = ZoneInfo(case["zone"]) if "/" in case["zone"] else UTC
            homes, problems = survey(downloads, MemberRegister([ANN]), slots, seconds, zone)
        assert problems == [], case["file"]
        if case["import_kwh"]:
            assert abs(homes["Ann"].import_wh.sum() - 1000 * float(case["import_kwh"])) <= 1


def test_a_file_of_sums_is_passed_over_and_an_allocation_by_itself_is_not(books):
    books.add("june.csv", {"ann": [1, 2, 3, 4]})
    books.drop("sums.xml", '<AggregatedMeteredData_13 xmlns="http://www.strom.ch"/>')
    assert books.survey() == []
    books.drop("shares.xml", cr_msg({"2.9.0 G.03": [1, 2]}))
    assert books.survey() == [("unreadable", "")] and "without its readings" in books.problems[0].text


def test_a_later_file_with_no_marks_is_not_silently_beaten_by_an_earlier_measured_one(books):
    books.add("report.csv", {"ann": [10] * 4}, quality=Quality.MEASURED)
    assert books.survey() == []
    books.add("corrected.csv", {"ann": [20] * 4})
    assert books.survey() == [("conflict", "Ann")] and books.ann.import_wh.tolist() == [10] * 4

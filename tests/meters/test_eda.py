import csv
from datetime import datetime

import numpy as np
import pytest

from peerwatt.errors import InputError
from peerwatt.files import sheets
from peerwatt.meters.reader import Hints, read_meters, salvage_meters
from peerwatt.meters.series import Quality
from tests.support.eda import VIENNA, Point, eda_rows, point_id, write_eda

JUNE = datetime(2025, 6, 17, 10, tzinfo=VIENNA)
WH = np.array([400.0, 300, 1200, 100])
FIRST_ROW = 16


def community(size=4):
    random = np.random.default_rng(size)
    used, made = random.integers(1, 2000, (2, size)).astype(float)
    shared = (np.minimum(used, made / 2) * 0.731).round(3)
    quality = random.choice([Quality.MEASURED, Quality.SUBSTITUTE, Quality.PROVISIONAL], size)
    return [
        Point(point_id(1), "import", used, shared, quality),
        Point(point_id(2), "export", made, shared, factor=0.5),
    ]


def as_csv(path, rows, separator=";", encoding="utf-8"):
    with path.open("w", newline="", encoding=encoding) as file:
        mark = "," if separator == ";" else "."
        spelled = (
            [one if isinstance(one, str) else str(one).replace(".", mark) for one in row] for row in rows
        )
        csv.writer(file, delimiter=separator).writerows(spelled)
    return path


def assert_read(path, start, points):
    for series, point in zip(read_meters(path).series, points, strict=True):
        assert (series.member, list(series.wh)) == (point.id, [point.channel])
        assert series.starts.tolist() == [start.timestamp() + 900 * at for at in range(len(point.wh))]
        assert series.wh[point.channel] == pytest.approx(point.wh)
        assert series.allocated_wh[point.channel] == pytest.approx(point.allocated_wh)
        assert (series.quality[point.channel] == point.quality).all()
        assert (series.allocation_quality[point.channel] == point.quality).all()


@pytest.mark.parametrize(("day", "quarters"), [((2025, 3, 30), 92), ((2025, 10, 26), 100), ((2025, 6, 1), 1)])
def test_each_quarter_hour_reads_across_a_change_of_the_clock(tmp_path, day, quarters):
    start, points = datetime(*day, tzinfo=VIENNA), community(quarters)
    assert_read(write_eda(tmp_path / "report.xlsx", start, points), start, points)


def test_the_repeated_hour_may_be_sorted_by_the_clock(tmp_path):
    start, points = datetime(2025, 10, 26, tzinfo=VIENNA), community(100)
    rows = list(eda_rows(start, points))
    rows[FIRST_ROW:] = sorted(rows[FIRST_ROW:], key=lambda row: row[0])
    assert_read(as_csv(tmp_path / "report.csv", rows), start, points)


@pytest.mark.parametrize(("separator", "encoding"), [(";", "cp1252"), (",", "utf-8-sig"), ("\t", "utf-16")])
def test_a_copy_as_csv_reads_alike(tmp_path, separator, encoding):
    rows = [*eda_rows(JUNE, community()), [], ["Summe", 5.0, "L1"]]
    assert_read(as_csv(tmp_path / "report.csv", rows, separator, encoding), JUNE, community())


def test_a_copy_that_was_turned_from_right_to_left_keeps_each_readings_quality(tmp_path):
    rows = [row[::-1] for row in eda_rows(JUNE, community())]
    assert_read(as_csv(tmp_path / "report.csv", rows), JUNE, community())


def test_the_part_that_takes_part_stands_in_for_a_reading_that_is_not_sent(tmp_path):
    rows = list(eda_rows(JUNE, [Point(point_id(1), "import", WH, factor=0.5)]))
    meters = read_meters(as_csv(tmp_path / "report.csv", [[row[0], *row[3:]] for row in rows]))
    assert meters.series[0].wh["import"] == pytest.approx(WH / 2)
    assert "has no G.01" in meters.notes[0]


def test_a_report_may_be_wider_and_larger_than_other_tables(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "MAX_WORKBOOK_BYTES", 100_000)
    points = [Point(point_id(number), "import", WH + number, WH / 2) for number in range(210)]
    assert_read(write_eda(tmp_path / "report.xlsx", JUNE, points), JUNE, points)
    monkeypatch.setattr(sheets, "MAX_WIDE_WORKBOOK_BYTES", 200_000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read_meters(tmp_path / "report.xlsx")


@pytest.mark.parametrize("row", [FIRST_ROW - 3, FIRST_ROW])
def test_a_point_with_no_data_is_named_and_one_that_joins_late_begins_late(tmp_path, row):
    late = np.array([np.nan, np.nan, 5, 6])
    rows = list(
        eda_rows(JUNE, [Point(point_id(1), "import", WH * np.nan), Point(point_id(2), "import", late)])
    )
    rows[row][1:11:2] = ["Keine Daten verfügbar"] * 5
    meters = read_meters(as_csv(tmp_path / "report.csv", rows))
    (series,) = meters.series
    assert (series.starts[0], series.wh["import"].tolist()) == (JUNE.timestamp() + 1800, [5, 6])
    assert not series.allocated_wh
    assert any(note.startswith(f"{point_id(1)}: has no readings") for note in meters.notes)


def test_a_point_that_is_listed_for_two_periods_is_one_member(tmp_path):
    halves = [np.where(np.arange(4) // 2 == half, WH, np.nan) for half in (0, 1)]
    path = write_eda(
        tmp_path / "report.xlsx", JUNE, [Point(point_id(1), "export", wh, wh / 4) for wh in halves]
    )
    assert_read(path, JUNE, [Point(point_id(1), "export", WH, WH / 4)])


def test_a_corrected_report_replaces_provisional_readings_and_their_allocation(tmp_path):
    final = [Point(point_id(1), "import", WH, WH / 2)]
    write_eda(tmp_path / "a.xlsx", JUNE, final)
    write_eda(tmp_path / "b.xlsx", JUNE, [Point(point_id(1), "import", WH * 3, WH, Quality.PROVISIONAL)])
    assert_read(tmp_path, JUNE, final)


def test_a_surplus_above_the_generation_gives_no_allocation(tmp_path):
    shared = np.array([100, -50, 0, 100.0])
    meters = read_meters(
        write_eda(tmp_path / "report.xlsx", JUNE, [Point(point_id(1), "export", WH, shared)])
    )
    assert meters.series[0].allocated_wh["export"] == pytest.approx([100, np.nan, 0, 100], nan_ok=True)
    assert "the surplus is above the generation in 1 interval" in meters.notes[0]


def test_another_zone_than_austrias_is_warned_of(tmp_path):
    meters = read_meters(write_eda(tmp_path / "report.xlsx", JUNE, community()), Hints(timezone="UTC"))
    assert "keeps the time of Europe/Vienna" in meters.notes[0]


@pytest.mark.parametrize(
    ("change", "message", "left"),
    [
        (lambda row: [row[0], "0,4x", *row[2:]], "'0,4x' is not a number", [3, 4]),
        (lambda row: [row[0], -0.4, *row[2:]], "wrong sign", [3, 4]),
        (lambda row: ["17.13.2025 10:15", *row[1:]], "is not a date", [3, 3]),
        (lambda row: row[:5], "the row has 5 cells", [3, 3]),
        (lambda row: [row[0], 0.0, *row[1:]], "the row has 20 cells", [3, 3]),
    ],
)
def test_a_faulty_row_is_named_and_costs_only_its_own_readings_when_salvaged(tmp_path, change, message, left):
    rows = list(eda_rows(JUNE, community()))
    rows[FIRST_ROW + 1] = change(rows[FIRST_ROW + 1])
    path = as_csv(tmp_path / "report.csv", rows)
    with pytest.raises(InputError, match=f"line {FIRST_ROW + 2}: .*{message}"):
        read_meters(path)
    meters, faults = salvage_meters(path, Hints(), "")
    assert len(faults) == 1
    assert [int(np.isfinite(*one.wh.values()).sum()) for one in meters.series] == left


def test_daily_values_are_not_taken_for_quarter_hours(tmp_path):
    rows = list(eda_rows(JUNE, community()))
    rows[11][1] = "D (täglich)"
    with pytest.raises(InputError, match="no readings by the quarter-hour or the hour"):
        read_meters(as_csv(tmp_path / "report.csv", rows))

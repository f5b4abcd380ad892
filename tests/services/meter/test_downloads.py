"""A drop folder, read as the meter reads it. No chain is needed."""

import os
import sys
from datetime import UTC, datetime
from itertools import count

import numpy as np
import pytest

from peerwatt.community.register import MemberRegister, Membership
from peerwatt.errors import InputError
from peerwatt.files.clock import Clock
from peerwatt.meters.reader import Hints, read_meters
from peerwatt.services.meter import downloads as module
from peerwatt.services.meter.downloads import Downloads
from peerwatt.services.meter.readings import MemberReadings
from peerwatt.services.meter.store import open_meter_store

START = 1_717_200_000
FIRST = START // 900
ROWS = [Membership("Ann", "ann", ("0012345678",)), Membership("Bob", "bob")]


def table(loads, first=0, seconds=900, columns="import_wh,export_wh"):
    """`loads` gives each meter's net Wh from quarter hour number `first` on. A meter may be None."""
    lines = [f"timestamp,{'' if None in loads else 'member,'}{columns}"]
    for meter, values in loads.items():
        for index, wh in enumerate(values):
            stamp = datetime.fromtimestamp(START + first * 900 + index * seconds, UTC).isoformat()
            cells = f"{max(wh, 0)},{max(-wh, 0)}" if "," in columns and not isinstance(wh, str) else wh
            lines.append(f"{stamp},{'' if meter is None else f'{meter},'}{cells}")
    return "\n".join(lines)


class Folder:
    def __init__(self, path, store):
        self.path, self.store, self._saved = path, store, count(1)
        self.downloads = Downloads([path], Hints(), store, wait_seconds=0)

    def drop(self, name, content, saved=None):
        path = self.path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        os.utime(path, (saved := saved or 1000 * next(self._saved), saved))
        return path

    def readings(self, rows=ROWS, seconds=900):
        self.downloads.scan()
        return MemberReadings(self.store, MemberRegister(rows), Clock(0, 0, seconds), seconds)

    def of(self, member, slots=4, rows=ROWS, seconds=900):
        readings = self.readings(rows, seconds)
        return [readings.net_wh(member, START // seconds + slot) for slot in range(slots)]


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "readings").mkdir()
    with open_meter_store(None) as store:
        yield Folder(tmp_path / "readings", store)


def test_the_newest_file_wins_and_an_older_one_fills_its_gaps(folder):
    folder.drop("z.csv", table({"12345678": [1, 2, 3], "bob": [-5, -6, -7]}))
    revised = folder.drop("a.csv", table({"ANN": [20, 30]}, first=1))
    folder.drop("found later.csv", table({"12345678": [9, 9, 9, 4]}), saved=5)
    assert (folder.of("ann"), folder.of("bob")) == ([1, 20, 30, 4], [-5, -6, -7, None])
    revised.unlink()
    assert folder.of("ann") == [1, 2, 3, 4] and not folder.downloads.faults


@pytest.mark.parametrize("seed", range(3))
def test_any_overlap_gives_what_writing_the_files_over_each_other_gives(folder, seed):
    random, expected = np.random.default_rng(seed), [None] * 1200
    for _ in range(8):
        first, values = (
            int(random.integers(900)),
            random.integers(-500, 500, random.integers(3, 300)).tolist(),
        )
        folder.drop(f"{random.integers(10**9)}.csv", table({"bob": values}, first))
        expected[first : first + len(values)] = values
    assert folder.of("bob", 1200) == expected


def test_a_slot_can_span_two_files_and_a_reading_two_slots(folder):
    folder.drop("1.csv", table({"bob": [1, 2]}))
    assert folder.of("bob", 1, seconds=3600) == [None]
    folder.drop("2.csv", table({"bob": [3, 4]}, first=2))
    assert folder.of("bob", 1, seconds=3600) == [10]
    folder.drop("3.csv", table({"bob": [101, 7]}, seconds=1800))
    assert folder.of("bob") == [51, 50, 4, 3]


def test_fractions_of_a_wh_are_rounded_as_a_simulation_rounds_them(folder):
    path = folder.drop("1.csv", table({"bob": [10.4, 10.4, -0.6, 10.4]}))
    assert folder.of("bob") == read_meters(path).on_grid().net_wh[0].tolist() == [10, 11, -1, 10]


@pytest.mark.parametrize(
    ("drawn", "given"),
    [
        ("import_wh", "export_wh"),
        ("consumption_wh", "generation_wh"),
        ("consumption_wh", "export_wh"),
        ("Usage (Wh)", "generation_wh"),
        ("Usage (Wh)", "export_wh"),
    ],
)
def test_the_two_directions_may_come_in_files_of_their_own(folder, drawn, given):
    folder.drop("in.csv", table({"bob": [10, 0, 30]}, columns=drawn))
    folder.drop("out.csv", table({"bob": [1, 20]}, columns=given))
    assert folder.of("bob") == [9, -20, None, None]


def test_a_direction_is_still_awaited_after_the_files_that_showed_it_are_cleared_away(folder):
    old = [
        folder.drop(f"{name}.csv", table({"bob": [1, 2]}, columns=f"{name}_wh"))
        for name in ("import", "export")
    ]
    old.append(folder.drop("gone.csv", table({"stranger": [1, 2]})))
    folder.downloads.scan()
    for path in old:
        path.unlink()
    folder.drop("in.csv", table({"bob": [10, 10]}, columns="import_wh"))
    assert folder.of("bob", 1) == [None] and not folder.readings().strangers
    folder.drop("out.csv", table({"bob": [50, 50]}, columns="export_wh"))
    assert folder.of("bob", 1) == [-40]


def test_a_file_whose_name_and_folder_point_to_different_members_is_nobodys(folder):
    folder.drop("Ann/Bob.csv", table({None: [1, 2]}))
    folder.drop("Bob/12345678.csv", table({None: [1, 2]}))
    assert folder.of("ann", 1) == folder.of("bob", 1) == [None] and len(folder.readings().strangers) == 2
    folder.drop("Ann/12345678.csv", table({None: [3, 4]}))
    assert folder.of("ann", 1) == [3]
    given = folder.drop("ann/bob.csv", table({None: [5, 6, 7]}))
    folder.downloads = Downloads([given], Hints(), folder.store)
    assert folder.of("bob", 1) == [5]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such a name")
def test_a_files_name_need_not_be_unicode(folder):
    folder.drop(os.fsdecode(b"Ann/M\xfcller.csv"), table({None: [1, 2]}))
    folder.drop(os.fsdecode(b"b\xf6se.csv"), "")
    assert folder.of("ann", 2) == [1, 2] and "b?se.csv" in folder.downloads.faults[0]


def test_a_members_meters_add_up_and_a_meter_can_change_hands(folder):
    rows = [
        Membership("Ann", "ann", ("A1", "A2"), end=START + 1800),
        Membership("Bob", "bob", ("A1",), start=START + 1800),
    ]
    folder.drop("1.csv", table({"A1": [10, 20, 30, 40]}))
    assert folder.of("ann", rows=rows) == [None] * 4
    folder.drop("2.csv", table({"A2": [-1, -2, -3, -4]}))
    assert folder.of("ann", rows=rows) == [9, 18, None, None]
    assert folder.of("bob", rows=rows) == [None, None, 30, 40]


@pytest.mark.parametrize("name", ["ann.csv", "Ann (2).csv", "ann/usage.csv", "HDF_12345678_2024-06-01.csv"])
def test_a_file_that_names_no_meter_is_known_by_its_path(folder, name):
    folder.drop(name, table({None: [1, 2]}))
    folder.drop("ann-marie.csv", table({None: [8, 8]}))
    assert folder.of("ann", 2) == [1, 2] and folder.readings().strangers == ["ann-marie"]


def test_a_bad_file_or_row_costs_only_its_own_readings(folder):
    folder.drop("good.csv", table({"ann": [1, 2, 3, 4]}))
    folder.drop("rows.csv", table({"bob": [5, "oops,0", 7, 10**9]}))
    bad = [folder.drop("bill.pdf", b"%PDF-1.7\n\0"), folder.drop("empty.csv", "")]
    os.mkfifo(folder.path / "pipe")
    for name in ("late.csv.crdownload", ".~lock.good.csv#", "~$book.xlsx", "Thumbs.db"):
        folder.drop(name, table({"ann": [9, 9]}))
    assert (folder.of("ann"), folder.of("bob")) == ([1, 2, 3, 4], [5, None, 7, None])
    faults = "\n".join(folder.downloads.faults)
    assert all(part in faults for part in ("bill.pdf", "empty.csv", "pipe", "rows.csv, line 3", "line 5"))

    folder.drop("good.csv", b"\0\0\0")
    assert folder.of("ann") == [1, 2, 3, 4]
    for path in (*bad, folder.path / "pipe", folder.path / "rows.csv", folder.path / "good.csv"):
        path.unlink()
    assert folder.of("ann") == [None] * 4 and not folder.downloads.faults


def test_a_fault_of_the_reader_is_one_files_fault(folder, monkeypatch):
    monkeypatch.setattr(module, "salvage_meters", lambda *_: 1 / 0)
    folder.drop("odd.csv", "?")
    folder.downloads.scan()
    assert "odd.csv: could not be read: ZeroDivisionError" in folder.downloads.faults[0]


def test_files_are_read_once_all_have_come_to_rest(folder, monkeypatch):
    now = 0
    monkeypatch.setattr(module.time, "monotonic", lambda: now)
    folder.downloads = Downloads([folder.path], Hints(), folder.store, wait_seconds=3600)
    folder.drop("1.csv", table({"bob": [1, 2]}))
    assert folder.of("bob", 1) == [None]
    now = 3600
    folder.drop("2.csv", table({"bob": [3, 4]}))
    assert folder.of("bob", 1) == [None]
    now = 7200
    assert folder.of("bob", 1) == [3]

    folder.drop("3.csv", table({"bob": [5, 6]}))
    for hours in range(4):
        now = 7200 + 3600 * hours
        folder.drop("restless.csv", table({"bob": [7, hours]}))
        assert folder.of("bob", 1) == [5 if hours == 3 else 3]


def test_a_growing_file_is_read_at_once_without_its_unfinished_line(folder):
    path = folder.drop("log.csv", table({"bob": [1, 2, 3]}))
    folder.downloads = Downloads([path], Hints(), folder.store, wait_seconds=3600)
    assert folder.of("bob", 3) == [1, 2, None]


def test_a_restart_reads_no_file_again_unless_the_flags_changed_or_the_store_is_damaged(folder, tmp_path):
    folder.drop("1.csv", table({"bob": [1, 2]}))
    folder.drop("bad.csv", "")
    path = tmp_path / "meter.sqlite"

    def files_read(**hints):
        with open_meter_store(path) as store:
            again = Folder(folder.path, store)
            again.downloads = Downloads([folder.path], Hints(**hints), store, wait_seconds=0)
            assert again.of("bob", 2) == [1, 2] and len(again.downloads.faults) == 1
            with pytest.raises(InputError, match="in use"), open_meter_store(path):
                pass
            return again.downloads.changes

    assert [files_read(), files_read(), files_read(timezone="UTC")] == [2, 0, 2]
    path.write_text("Not a database, and long enough to fill the header of one." * 9)
    assert files_read(timezone="UTC") == 2

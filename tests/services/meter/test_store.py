"""A store of the release opens whole, and keeps the order that it went by."""

import os
import shutil
import sqlite3
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest

from peerwatt.community.register import Membership
from peerwatt.errors import InputError
from peerwatt.services.meter.store import VERSION, open_meter_store
from tests.services.meter.test_downloads import Folder
from tests.support.shared import ROOT

ROWS = [Membership("Björk", "bjork", ("1002",))]
REVISED = int(datetime(2026, 1, 1, 3, tzinfo=UTC).timestamp()) // 3600


@pytest.fixture
def released(tmp_path):
    community = ROOT / "tests" / "data" / "formats" / "2" / "community"
    shutil.copytree(community / "readings", tmp_path / "readings")
    return shutil.copyfile(next((community / "state").glob("meter-*.sqlite")), tmp_path / "meter.sqlite")


def test_a_released_store_keeps_its_order_though_its_files_have_moved_and_lost_their_times(released):
    os.utime(released.parent / "readings" / "second.csv", (1, 1))
    for _ in range(2):
        with open_meter_store(released) as store:
            assert len(store.runs()) == 10 and len(store.revisions()) == 1
            readings = Folder(released.parent / "readings", store).readings(ROWS, 3600)
            assert (readings.net_wh("bjork", REVISED), readings.net_wh("bjork", REVISED - 1)) == (345, 260)


def test_a_released_files_readings_stay_in_use_if_it_can_no_longer_be_read(released, monkeypatch):
    monkeypatch.chdir(released.parent)
    (released.parent / "readings" / "second.csv").write_bytes(b"\0")
    with open_meter_store(released) as store:
        readings = Folder(Path("readings"), store).readings(ROWS, 3600)
        assert readings.net_wh("bjork", REVISED) == 345


def test_a_store_of_a_later_version_is_refused(released):
    with closing(sqlite3.connect(released)) as connection:
        connection.execute(f"PRAGMA user_version = {VERSION + 1}")
    with pytest.raises(InputError, match=f"has format version {VERSION + 1}"), open_meter_store(released):
        pass

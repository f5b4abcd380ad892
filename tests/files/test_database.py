import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import pytest

from peerwatt.audit.index import Index
from peerwatt.errors import PeerwattError
from peerwatt.files.database import Database, Layout, OtherFormat

LAYOUT = Layout("a list", b"PWxx", "CREATE TABLE items (item);", check="quick_check")
FORMATS = Path(__file__).parents[1] / "data" / "formats"


@pytest.fixture
def path(tmp_path):
    with closing(LAYOUT.open_cache(path := tmp_path / "new" / "list.sqlite")) as database, database:
        database.execute("INSERT INTO items VALUES (1)")
    return path


def run(path, command):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(command).fetchall()


def items_in_cache(path):
    with closing(LAYOUT.open_cache(path, timeout=0)) as database:
        return database.execute("SELECT * FROM items").fetchall()


@pytest.mark.parametrize("change", ["PRAGMA user_version = 0", "PRAGMA application_id = 0", None])
def test_only_a_cache_is_started_afresh(path, change):
    assert items_in_cache(path) == [(1,)] and path.stat().st_mode & 0o777 == 0o600
    if change:
        run(path, change)
    else:
        path.write_bytes(path.read_bytes()[:4096] + b"\xff" * 4096)
    spoilt = path.read_bytes()
    with pytest.raises(OtherFormat if change else sqlite3.DatabaseError):
        LAYOUT.open(path)
    assert path.read_bytes() == spoilt
    assert items_in_cache(path) == []


def test_a_cache_of_a_later_version_is_kept(path):
    run(path, "PRAGMA user_version = 2")
    with pytest.raises(OtherFormat, match="has format version 2"):
        items_in_cache(path)
    assert run(path, "SELECT * FROM items") == [(1,)]


def test_opening_a_cache_in_use_neither_deletes_nor_unlocks_it(path):
    reading = "import sqlite3, sys; sqlite3.connect(sys.argv[1], 0).execute('SELECT * FROM items')"
    with closing(LAYOUT.open(path)) as holder:
        holder.execute("BEGIN EXCLUSIVE")
        with pytest.raises(sqlite3.OperationalError, match="locked"):
            items_in_cache(path)
        other = subprocess.run([sys.executable, "-c", reading, path], capture_output=True, check=False)
    assert b"locked" in other.stderr and items_in_cache(path) == [(1,)]


def test_a_transaction_that_fails_changes_nothing_and_fails_in_the_stores_words(path):
    with closing(LAYOUT.open(path, isolation_level=None)) as connection:
        store = Database(connection, lambda error: PeerwattError(f"the list failed: {error}"))
        with pytest.raises(PeerwattError, match="the list failed: no such table"), store.writing():
            store.run("INSERT INTO items VALUES (?)", 2)
            store.run("SELECT * FROM others")
        with store.writing():
            store.run("INSERT INTO items VALUES (?)", 3)
        assert run(path, "SELECT * FROM items") == [(1,), (3,)]


@pytest.mark.parametrize("release", ["1", "2"])
def test_a_released_index_is_used_as_it_is(tmp_path, release):
    [released] = FORMATS.glob(f"{release}/index/*.sqlite")
    index = Index(shutil.copyfile(released, tmp_path / "index.sqlite"))
    assert index.end() and list(index.logs())
    assert index.path.read_bytes() == released.read_bytes()

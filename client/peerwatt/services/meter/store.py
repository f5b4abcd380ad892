"""The meter's SQLite file: what each meter file held, the order in which they came, and the revisions."""

import hashlib
import json
import logging
import os
import sqlite3
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, nullcontext
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError, PeerwattError
from peerwatt.files.database import Database, Layout
from peerwatt.files.output import exclusively

log = logging.getLogger(__name__)

_FIRST_SCHEMA = """
CREATE TABLE files (path BLOB PRIMARY KEY, version TEXT NOT NULL, faults TEXT NOT NULL);
CREATE TABLE runs (
    id INTEGER PRIMARY KEY, path BLOB NOT NULL, saved INTEGER NOT NULL, label TEXT NOT NULL,
    named INTEGER NOT NULL, channel TEXT NOT NULL, start INTEGER NOT NULL, end INTEGER NOT NULL,
    flows INTEGER NOT NULL, intervals BLOB NOT NULL
);
CREATE INDEX runs_of_a_file ON runs (path);
CREATE TABLE flows (path BLOB, label TEXT, named INTEGER, channel TEXT, PRIMARY KEY (path, label, channel));
CREATE TABLE revisions (
    slot INTEGER, address TEXT, name TEXT NOT NULL, posted_wh INTEGER, revised_wh INTEGER NOT NULL,
    stage INTEGER NOT NULL, PRIMARY KEY (slot, address)
);
"""
_SECOND_SCHEMA = (
    "CREATE TABLE arrivals (digest BLOB PRIMARY KEY, number INTEGER NOT NULL, saved INTEGER, due INTEGER)",
    "ALTER TABLE files ADD is_stale INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE runs ADD arrival INTEGER NOT NULL DEFAULT 0",
    "ALTER TABLE runs ADD issued INTEGER",
    "ALTER TABLE runs ADD mean_watts REAL NOT NULL DEFAULT 0",
    "ALTER TABLE runs ADD peak_watts REAL NOT NULL DEFAULT 0",
    "ALTER TABLE runs ADD marks BLOB",
)
"""What turns a store of version 1 into one of version 2. A new store takes the same road."""

USAGE = "usage"
"""A channel that is the import, unless another file has the generation. Then it is the consumption."""

Intervals = NDArray[np.int64]
"""Three rows, with a column for each interval in order of time: its Unix start, its seconds and its Wh."""
Marks = NDArray[np.float64]
"""What is known of those intervals besides, in four rows: the reading's `Quality`, whether it is implausible,
the grid operator's allocation in Wh or NaN, and the allocation's `Quality`."""

EARLY = -1
"""The quality of a zero that a file gave for a time that was still to come. It is below every other."""


class Arrival(NamedTuple):
    """When a file's content was first seen. Files that came together have the same `number`."""

    number: int
    saved: int
    """The file's time then, in nanoseconds."""
    due: int | None
    """The Unix time, on the data's clock, up to which readings could exist then."""


class Level(NamedTuple):
    """A channel's mean on the days that show energy, and its highest reading. Both are 0 if unknown."""

    mean_watts: float = 0
    peak_watts: float = 0


class Channel(NamedTuple):
    """One channel of one meter in one file. `named` says whether the label is in the file, or is its name."""

    label: str
    named: bool
    channel: str
    intervals: Intervals
    marks: Marks
    issued: int | None
    level: Level


class Run(NamedTuple):
    """A stored `Channel` without its intervals. `saved` and `arrival` are from its file's `Arrival`."""

    id: int
    path: Path
    saved: int
    label: str
    named: bool
    channel: str
    start: int
    end: int
    flows: bool
    """Whether any of its readings is above zero."""
    arrival: int = 0
    issued: int | None = None
    mean_watts: float = 0
    peak_watts: float = 0


class Stage(IntEnum):
    """A revision is found, then written to the treasurer's table, and then dealt with."""

    FOUND = 0
    WRITTEN = 1
    DONE = 2


class Revision(NamedTuple):
    """A reading that changed after its slot was closed. If it only came then, `posted_wh` is None."""

    slot: int
    address: str
    name: str
    posted_wh: int | None
    revised_wh: int


class MeterStore(Database):
    def __init__(self, connection: sqlite3.Connection) -> None:
        super().__init__(connection, lambda error: PeerwattError(f"the meter's store failed: {error}"))
        self._runs: list[Run] | None = None

    def files(self) -> dict[Path, tuple[str, list[str]]]:
        """Each file's version when it was read, and its faults."""
        rows = self.run("SELECT path, version, faults FROM files")
        return {Path(os.fsdecode(path)): (version, json.loads(faults)) for path, version, faults in rows}

    def stale_files(self) -> set[Path]:
        """The files of which nothing can be read now. An earlier version's readings may still be stored."""
        return {Path(os.fsdecode(path)) for (path,) in self.run("SELECT path FROM files WHERE is_stale")}

    def arrive(self, files: Sequence[tuple[bytes, int]], due: int | None) -> list[Arrival]:
        """Notes files that came together, each as its digest and time. A known one keeps its old place."""
        with self.writing():
            ((number,),) = self.run("SELECT coalesce(max(number), 0) + 1 FROM arrivals")
            for digest, saved in files:
                self.run("INSERT OR IGNORE INTO arrivals VALUES (?, ?, ?, ?)", digest, number, saved, due)
        query = "SELECT number, saved, due FROM arrivals WHERE digest = ?"
        return [Arrival(*self.run(query, digest)[0]) for digest, _ in files]

    def forget_arrival(self, digest: bytes) -> None:
        self.run("DELETE FROM arrivals WHERE digest = ?", digest)

    def put_file(
        self,
        path: Path,
        version: str,
        arrival: Arrival,
        faults: Sequence[str],
        channels: Iterable[Channel] | None,
    ) -> None:
        """With `channels` of None, those of the file's earlier version are kept."""
        self._runs = None
        key = os.fsencode(path)
        with self.writing():
            file = key, version, json.dumps(faults), channels is None
            self.run("INSERT OR REPLACE INTO files VALUES (?, ?, ?, ?)", *file)
            if channels is None:
                return
            packed = [(one, _pack(np.diff(one.intervals, prepend=0), "<i8")) for one in channels]
            readings = _digest((one.label, intervals) for one, intervals in packed)
            inherited = self.run("SELECT number, saved FROM arrivals WHERE digest = ?", readings)
            number, saved = inherited[0] if inherited else arrival[:2]
            self.run("DELETE FROM runs WHERE path = ?", key)
            for one, intervals in packed:
                starts, seconds, wh = one.intervals
                span = int(starts[0]), int(starts[-1] + seconds[-1])
                row = key, saved, one.label, one.named, one.channel, *span, bool(wh.any()), intervals
                since_version_2 = number, one.issued, *one.level, _pack(one.marks, "<f8")
                self.run(f"INSERT INTO runs VALUES (NULL{', ?' * 14})", *row, *since_version_2)
                if wh.any():
                    flow = b"" if one.named else key, one.label, one.named, one.channel
                    self.run("INSERT OR IGNORE INTO flows VALUES (?, ?, ?, ?)", *flow)

    def drop_file(self, path: Path) -> None:
        self._runs = None
        with self.writing():
            for table in ("files", "runs"):
                self.run(f"DELETE FROM {table} WHERE path = ?", os.fsencode(path))

    def runs(self) -> list[Run]:
        """Latest arrival first. Among files that came together, the latest time and then the last path."""
        if self._runs is None:
            rows = self.run(f"SELECT {', '.join(Run._fields)} FROM runs")
            rows.sort(key=lambda row: (row[9], row[2], row[1], -row[0]), reverse=True)
            paths = {path: Path(os.fsdecode(path)) for path in {row[1] for row in rows}}
            self._runs = [Run(row[0], paths[row[1]], *row[2:]) for row in rows]
        return list(self._runs)

    def flows(self) -> list[Run]:
        """An empty run for each channel that has ever shown energy, even in a file that is gone."""
        rows = self.run("SELECT path, label, named, channel FROM flows")
        return [Run(0, Path(os.fsdecode(row[0])), 0, row[1], row[2], row[3], 0, 0, True) for row in rows]

    def intervals(self, run: Run) -> Intervals:
        ((packed,),) = self.run("SELECT intervals FROM runs WHERE id = ?", run.id)
        return np.frombuffer(zlib.decompress(packed), "<i8").reshape(3, -1).cumsum(axis=1)

    def marks(self, run: Run) -> Marks | None:
        """None for a file that has not been read since version 1 of the store."""
        ((packed,),) = self.run("SELECT marks FROM runs WHERE id = ?", run.id)
        return None if packed is None else np.frombuffer(zlib.decompress(packed), "<f8").reshape(4, -1)

    def revisions(self, last_stage: Stage = Stage.DONE) -> list[Revision]:
        query = "SELECT * FROM revisions WHERE stage <= ? ORDER BY slot, name"
        return [Revision(*row[:-1]) for row in self.run(query, last_stage)]

    def advance_revisions(self, stage: Stage) -> None:
        """Moves on to `stage` those that are at the one before."""
        self.run("UPDATE revisions SET stage = ? WHERE stage = ?", stage, stage - 1)

    def change_revisions(self, added: Iterable[Revision], dropped: Iterable[tuple[int, str]]) -> None:
        with self.writing():
            for key in dropped:
                self.run("DELETE FROM revisions WHERE slot = ? AND address = ?", *key)
            for revision in added:
                self.run("INSERT OR REPLACE INTO revisions VALUES (?, ?, ?, ?, ?, 0)", *revision)


@contextmanager
def open_meter_store(path: Path | None) -> Iterator[MeterStore]:
    """The store at `path`, made if need be, or one in memory. No other meter can open it meanwhile."""
    with exclusively(path) if path else nullcontext(), closing(_connect_or_renew(path)) as connection:
        yield MeterStore(connection)


def _connect_or_renew(path: Path | None) -> sqlite3.Connection:
    """A damaged store is set aside, since the files and the chain can fill a new one."""
    try:
        try:
            return _LAYOUT.open(path, isolation_level=None)
        except sqlite3.DatabaseError as error:
            if path is None or isinstance(error, sqlite3.OperationalError):
                raise
            log.warning("%s is damaged, so the meter files are read afresh: %s", path, error)
            path.replace(path.with_suffix(".damaged"))
            return _LAYOUT.open(path, isolation_level=None)
    except (sqlite3.Error, OSError) as error:
        raise InputError(f"cannot be used as the meter's store: {error}", path) from error


def _migrate(connection: sqlite3.Connection) -> None:
    """Version 1 went by the files' times, so that becomes the order of their arrival.

    It kept no digests, and the files may have moved since. So each is known again by its readings.
    """
    for statement in _SECOND_SCHEMA:
        connection.execute(statement)
    files = connection.execute("SELECT DISTINCT saved, path FROM runs ORDER BY saved, path").fetchall()
    for number, (saved, path) in enumerate(files, 1):
        readings = _digest(connection.execute("SELECT label, intervals FROM runs WHERE path = ?", (path,)))
        connection.execute(
            "INSERT OR REPLACE INTO arrivals VALUES (?, ?, ?, NULL)", (readings, number, saved)
        )
        connection.execute("UPDATE runs SET arrival = ? WHERE path = ?", (number, path))


_LAYOUT = Layout("a meter's store", b"PWme", _FIRST_SCHEMA, [_migrate], check="quick_check", in_memory=True)
VERSION = _LAYOUT.version


def _pack(rows: NDArray[Any], kind: str) -> bytes:
    return zlib.compress(rows.astype(kind).tobytes(), 1)


def _digest(runs: Iterable[tuple[str, bytes]]) -> bytes:
    """A digest of a file's readings, from each run's label and packed intervals."""
    parts = (hashlib.sha256(zlib.decompress(packed) + label.encode()).digest() for label, packed in runs)
    return hashlib.sha256(b"".join(sorted(parts))).digest()

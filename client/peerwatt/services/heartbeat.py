"""The file in which a running meter tells the operator and `status` that it is alive, and what it lacks."""

import logging
import os
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from filelock import FileLock
from pydantic import BaseModel

from peerwatt.chain.seals import Domain
from peerwatt.errors import InputError
from peerwatt.files.output import exclusively
from peerwatt.files.stored import read_stored, write_stored
from peerwatt.files.watched import file_version
from peerwatt.services.runtime import state_path, surviving

log = logging.getLogger(__name__)

MAX_LISTED = 50
"""The most faults or unknown meters that a report names."""
MAX_HOLDS = 1_000
"""The most holds that a report lists, and the most releases that are kept."""

_KIND = "meter-report"
_RELEASES = "meter-releases"
_LOCK_SECONDS = 5


class Hold(BaseModel):
    """One member's readings that are held back for one reason. `digest` is of the readings in the slots."""

    member: str
    kind: str
    first_slot: int
    last_slot: int
    readings: int
    files: str
    digest: str


class _Releases(BaseModel):
    holds: list[Hold] = []


class MeterReport(BaseModel):
    """What only the meter knows. Members are addresses."""

    late: list[str] = []
    """The members for whom the files lack a reading that is overdue."""
    unmetered: list[str] = []
    """The members who are in no file, or not in the register."""
    strangers: list[str] = []
    """The meters in the files that are not in the register."""
    faults: list[str] = []
    failure: str | None = None
    """Why the meter's last attempt to post failed."""
    revisions: int = 0
    revisions_file: str | None = None
    held: list[Hold] = []
    unread: dict[str, str] = {}
    """The members who lack readings beside the `strangers`, each with the stranger that may be its own."""
    disputes: list[str] = []
    """Which files disagree with only their times to decide, or nothing."""
    overruled: list[str] = []
    """Which files disagree with a better or a later one."""
    unposted: tuple[int, int, int] | None = None
    """How many slots lately passed their deadline with no reading, and the first and last of them."""
    earliest_slot: int | None = None
    """Where the members' readings begin, if that is before the market did."""


class Heard(NamedTuple):
    report: MeterReport
    age_seconds: float
    has_ended: bool


class Heartbeat:
    """The file is written only when the report changes. Between changes, only its time moves."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self.report = MeterReport()
        self._is_written = False
        self._released: tuple[object, list[Hold]] = None, []

    def released(self) -> list[Hold]:
        """The holds that `release` has lifted."""
        path = self._path and self._path.with_suffix(".released")
        if path and (version := file_version(path)) != self._released[0]:
            self._released = version, _read_releases(path)
        return self._released[1]

    def beat(self, report: MeterReport | None = None) -> None:
        unchanged, self.report = report in (None, self.report), report or self.report
        if self._path is None:
            return
        with suppress(OSError):
            if unchanged and self._is_written:
                os.utime(self._path)
                return
        self._is_written = False
        with surviving("the meter's report"):
            write_stored(self._path, _KIND, self.report)
            self._is_written = True


@contextmanager
def beating(folder: Path | None, domain: Domain, address: str) -> Iterator[Heartbeat]:
    """The heartbeat of the meter with this key. It holds a lock, which the system frees however it ends."""
    if folder is None:
        yield Heartbeat(None)
        return
    path = state_path(folder, "meter", domain, address, ".json")
    with exclusively(path, wait_seconds=_LOCK_SECONDS):
        heartbeat = Heartbeat(path)
        heartbeat.beat()
        yield heartbeat


def hear_meter(folder: Path, domain: Domain) -> Heard | None:
    """The report of this market's liveliest meter. One whose key was replaced leaves its report behind."""
    heard = []
    for path in folder.glob(state_path(folder, "meter", domain, "0x*", ".json").name):
        try:
            report, age_seconds = read_stored(path, _KIND, MeterReport), time.time() - path.stat().st_mtime
            heard.append(Heard(report, age_seconds, _is_unlocked(path)))
        except (InputError, OSError) as error:
            log.warning("a meter's report is passed over: %s", error)
    return min(heard, key=lambda one: (one.has_ended, one.age_seconds), default=None)


def release(folder: Path, domain: Domain, address: str, holds: Sequence[Hold]) -> None:
    """Tells the meter with this key, whether or not it is running, to post these readings after all."""
    path = state_path(folder, "meter", domain, address, ".released")
    if not path.with_suffix(".json").exists():
        raise InputError(f"no meter has run here with the key {address}: give the meter's --keystore", folder)
    with exclusively(path, wait_seconds=_LOCK_SECONDS):
        write_stored(path, _RELEASES, _Releases(holds=[*_read_releases(path), *holds][-MAX_HOLDS:]))


def _read_releases(path: Path) -> list[Hold]:
    try:
        return read_stored(path, _RELEASES, _Releases).holds if path.exists() else []
    except InputError as error:
        log.warning("readings that were released are held again: %s", error)
        return []


def _is_unlocked(path: Path) -> bool:
    """False too if this user may not try the lock. The short wait outlasts another process that tries it."""
    try:
        with FileLock(path.with_name(f".{path.name}.lock")).acquire(timeout=0.03, poll_interval=0.01):
            return True
    except OSError:
        return False

"""The meter files: the utility's downloads in a drop folder, and files that another program adds to."""

import hashlib
import logging
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from stat import S_ISREG
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY
from peerwatt.meters.fields import NoReadingsError
from peerwatt.meters.notes import count, name_some
from peerwatt.meters.plausibility import implausible
from peerwatt.meters.reader import MAX_METER_FILE_BYTES, Hints, default_member, salvage_meters
from peerwatt.meters.series import MeterSeries, Quality
from peerwatt.meters.slots import Pieces
from peerwatt.services.meter.store import EARLY, USAGE, VERSION, Arrival, Channel, Level, MeterStore

log = logging.getLogger(__name__)

WAIT_SECONDS = 2

_MOST_WAITS = 3
_CLOCK_SECONDS = 60
"""How far the chain's time may lag behind the clock of a program that writes readings as they come."""
_HIDDEN = (".", "~$")
_UNFINISHED = (".part", ".partial", ".crdownload", ".download", ".tmp", "~")
_CLUTTER = ("thumbs.db", "desktop.ini", "readme", "readme.txt", "readme.md")


class _File(NamedTuple):
    """`member` is the name that its readings get if it names no meter itself."""

    path: Path
    member: str
    grows: bool
    version: str
    status: os.stat_result | None


class Downloads:
    """Keeps the store in line with the files. Each file is read by itself, so a bad one harms no other.

    A path that is a folder stands for every file in it and below it. Such a file is read once it has stayed
    the same for `wait_seconds`, since half a download can look like a whole one. Any other path is a file
    that may be growing: it is read at once, and a last line with no newline is left for later.
    """

    def __init__(
        self, paths: Sequence[Path], hints: Hints, store: MeterStore, wait_seconds: float = WAIT_SECONDS
    ) -> None:
        self.store = store
        self._paths, self._hints, self._wait_seconds = list(dict.fromkeys(paths)), hints, wait_seconds
        reader = f"{metadata.version('peerwatt')} {VERSION} {hints!r}"
        self._reader = hashlib.sha256(reader.encode()).hexdigest()[:16]
        self._known = store.files()
        self._folder_faults: list[str] = []
        self._seen_at: dict[tuple[Path, str], float] = {}
        """When each file that waits to be read was first seen in its present version."""
        self._digests: dict[Path, bytes] = {}
        """The last content of each growing file. It does not come back, so the store need not keep it."""
        self.changes = 0
        """How often the store has changed."""

    @property
    def watches_a_folder(self) -> bool:
        return any(path.is_dir() for path in self._paths)

    @property
    def faults(self) -> list[str]:
        """What is wrong with the files as they are now. Each fault names its file."""
        return self._folder_faults + [fault for _, own in sorted(self._known.items()) for fault in own[1]]

    def faults_between(self, start: int, end: int) -> list[str]:
        """The faults, less those of files whose readings are all for other Unix times than these."""
        touching = {run.path for run in self.store.runs() if run.start < end and start < run.end}
        touching |= self.store.stale_files()
        return self._folder_faults + [fault for path in sorted(touching) for fault in self._known[path][1]]

    def name(self, path: Path) -> str:
        """A file's path within the folder that holds it."""
        folder = next((one for one in self._paths if one in path.parents), None)
        return _legible(str(path.relative_to(folder) if folder else path))

    def scan(
        self, after_each: Callable[[], object] = lambda: None, now: Callable[[], int] | None = None
    ) -> None:
        """Reads the files that are new or changed, and forgets those that are gone.

        A live market gives `now`, the time on the data's clock, so that zeros for later times are known.
        """
        self._folder_faults = []
        growing = [path for path in self._paths if not path.is_dir()]
        dropped = [file for path in self._paths if path not in growing for file in self._files_in(path)]
        present = dict.fromkeys(dropped, False) | dict.fromkeys(growing, True)
        for path in self._known.keys() - present.keys():
            self.store.drop_file(path)
            del self._known[path]
            self.changes += 1
            log.info("%s is gone, so its readings no longer count", path)
        changed = []
        for path, grows in present.items():
            file = self._look_at(path, default_member(path, growing) if grows else path.stem, grows)
            if path not in self._known or self._known[path][0] != file.version:
                changed.append(file)
        if not (ready := [file for file in changed if file.grows] + self._at_rest(changed)):
            return
        # All are noted before any is read, so that a scan that is cut short does not put them in an order.
        seen = [(_digest(file), file.status.st_mtime_ns if file.status else 0) for file in ready]
        arrivals = self.store.arrive(seen, now() if now else None)
        for file, (digest, _), arrival in zip(ready, seen, arrivals, strict=True):
            self._read(file, arrival)
            if file.grows and self._digests.setdefault(file.path, digest) != digest:
                self.store.forget_arrival(self._digests[file.path])
                self._digests[file.path] = digest
            after_each()

    def _look_at(self, path: Path, member: str, grows: bool) -> _File:
        try:
            status = path.stat()
        except OSError:
            return _File(path, member, grows, "", None)  # The reader names the cause.
        version = (self._reader, member, status.st_size, status.st_mtime_ns, status.st_ctime_ns)
        return _File(path, member, grows, ascii(version), status)

    def _files_in(self, folder: Path) -> Iterator[Path]:
        def note(error: OSError) -> None:
            self._folder_faults.append(_legible(f"{error.filename}: cannot be read: {error.strerror}"))

        for parent, folders, names in os.walk(folder, onerror=note):
            folders[:] = filter(_is_download, folders)
            yield from (Path(parent, name) for name in sorted(filter(_is_download, names)))

    def _at_rest(self, changed: Sequence[_File]) -> list[_File]:
        """Files that are dropped together are read together, unless one of them keeps changing."""
        now, dropped = time.monotonic(), [file for file in changed if not file.grows]
        self._seen_at = {key: self._seen_at.get(key, now) for key in ((f.path, f.version) for f in dropped)}
        # A file server's clock may be ahead of ours, so the time for which we saw no change counts too.
        ages = [
            max(now - seen_at, time.time() - file.status.st_ctime if file.status else math.inf, 0)
            for file, seen_at in zip(dropped, self._seen_at.values(), strict=True)
        ]
        rested = [file for file, age in zip(dropped, ages, strict=True) if age >= self._wait_seconds]
        is_due = len(rested) == len(dropped) or max(ages) >= _MOST_WAITS * self._wait_seconds
        return rested if is_due else []

    def _read(self, file: _File, arrival: Arrival) -> None:
        path, member, grows, version, status = file
        channels, is_new = None, path not in self._known
        try:
            if status and not (grows or S_ISREG(status.st_mode)):
                raise InputError("is not an ordinary file", path)
            meters, found = salvage_meters(path, replace(self._hints, growing=grows), member)
            faults = list(found)
            if apart := [series.member for series in meters.series if not series.wh]:
                cause = "without its readings: put it in one zip archive with the file that has them"
                faults.append(f"{path}: has the allocation of {name_some(apart)} {cause}")
                if len(apart) == len(meters.series):
                    raise InputError(faults[-1])
            unnamed = None if grows else member  # A file that is given by itself is known by its name alone.
            channels = [one for own in meters.series if own.wh for one in _channels(own, unnamed, arrival)]
            if is_new or not grows:
                log.info("read %s: %s", path, count(len(meters.series), "meter"))
                for note in meters.notes:
                    log.log(
                        logging.WARNING if note.startswith("Warning") else logging.INFO, "meter: %s", note
                    )
        except NoReadingsError as error:  # A grid operator sends sums and notices along with its readings.
            faults, channels = [], []
            log.info("left out %s", error)
        except InputError as error:
            faults = [str(error)]
        except Exception as error:  # Whatever a file does to the reader, the other files must still be read.
            faults = [f"{path}: could not be read: {error!r}"]
        faults = list(map(_legible, faults))
        for fault in faults:
            log.warning("%s", fault)
        self.store.put_file(path, version, arrival, faults, channels)
        self._known[path] = version, faults
        self.changes += 1


def _legible(text: str) -> str:
    """A file's name need not be valid Unicode, and the store and the meter's report take nothing else."""
    return text.encode(errors="replace").decode()


def _is_download(name: str) -> bool:
    return not (name.startswith(_HIDDEN) or name.lower().endswith(_UNFINISHED) or name.lower() in _CLUTTER)


def _digest(file: _File) -> bytes:
    """What a file is known by wherever it is moved. The reader names the cause if it cannot be opened."""
    status = file.status
    if status and S_ISREG(status.st_mode) and status.st_size <= MAX_METER_FILE_BYTES:
        with suppress(OSError), file.path.open("rb") as content:
            return hashlib.file_digest(content, "sha256").digest()
    return b""


def _channels(series: MeterSeries, default: str | None, arrival: Arrival) -> Iterator[Channel]:
    """Each channel's readings in whole Wh, rounded as a simulation rounds them."""
    edges = np.append(series.starts, series.starts[-1] + series.seconds[-1])
    cut = Pieces(series.starts, series.seconds, edges)
    doubted, early = implausible(series), _early(series, arrival)
    blank = np.full(len(series.starts), np.nan)
    for channel, wh in series.wh.items():
        if not (known := ~np.isnan(wh)).any():
            continue
        is_usage = series.is_usage and channel == "import" and "export" not in series.wh
        direction = "import" if channel in ("import", "consumption") else "export"
        marks = (
            np.where(early, EARLY, series.quality_of(channel)),
            doubted[channel],
            series.allocated_wh.get(direction, blank),
            series.allocation_quality.get(direction, np.full(len(wh), Quality.UNSTATED)),
        )
        yield Channel(
            _legible(series.member),
            series.member != default,
            USAGE if is_usage else channel,
            np.array([series.starts, series.seconds, cut.whole_wh(wh)], np.int64)[:, known],
            np.array(marks, np.float64)[:, known],
            series.issued,
            _level(series, np.where(doubted[channel], np.nan, wh)),
        )


def _early(series: MeterSeries, arrival: Arrival) -> NDArray[np.bool_]:
    """The zeros at a file's end that are for times after it was made, or after it was first seen."""
    used = np.flatnonzero(np.nansum(list(series.wh.values()), axis=0))
    last = int(series.starts[used[-1] if len(used) else 0])
    made = [series.issued] if arrival.due is None else [series.issued, arrival.saved // 10**9]
    # A time that lies before some of the file's energy is not when the file was made.
    times = [time for time in made if time is not None and time >= last]
    due = min(*times, math.inf, math.inf if arrival.due is None else arrival.due)
    early: NDArray[np.bool_] = series.starts + series.seconds > due + _CLOCK_SECONDS
    early[: used[-1] + 1 if len(used) else 0] = False
    return early


def _level(series: MeterSeries, wh: Floats) -> Level:
    known = ~np.isnan(wh)
    wh, seconds, days = wh[known], series.seconds[known], (series.starts + series.utc_offsets)[known] // DAY
    if seconds.sum() < DAY - 3600 or not wh.any():
        return Level()
    in_use = np.isin(days, days[wh > 0])
    return Level(float(wh.sum() * 3600 / seconds[in_use].sum()), float((wh * 3600 / seconds).max()))

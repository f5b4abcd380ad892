"""Between a zone's wall clock and UTC, for many times at once."""

import re
from bisect import bisect_left
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.text import quote

DAY = 86_400
_YEAR = 366 * DAY
_OFFSET = re.compile(r"(?:utc|gmt)? ?([+-])(0?[0-9]|1[0-4])(?::?([0-5][0-9]))?")

Times = NDArray[np.int64]


@dataclass(frozen=True)
class Month:
    """A calendar month on the clocks of `zone`."""

    year: int
    number: int
    zone: tzinfo

    @classmethod
    def parse(cls, text: str, zone: tzinfo) -> "Month":
        match = re.fullmatch(r"([1-8][0-9]{3})[-/.](0?[1-9]|1[0-2])", text.strip())
        if not match:
            raise InputError(f"--month takes a year and a month, such as 2026-06, not {quote(text)}")
        return cls(int(match[1]), int(match[2]), zone)

    @classmethod
    def at(cls, time: int, zone: tzinfo) -> "Month":
        moment = datetime.fromtimestamp(time, zone)
        return cls(moment.year, moment.month, zone)

    @property
    def start(self) -> int:
        return int(datetime(self.year, self.number, 1, tzinfo=self.zone).timestamp())

    @property
    def end(self) -> int:
        return Month(self.year + self.number // 12, self.number % 12 + 1, self.zone).start

    def __str__(self) -> str:
        return f"{self.year}-{self.number:02d}"


@dataclass(frozen=True)
class Clock:
    """A replay's own clock: the chain's `first_slot` stands for the data's slot at Unix time `start`."""

    first_slot: int
    start: int
    slot_seconds: int

    def slot_at(self, time: int) -> int:
        """The chain's slot that stands for this Unix time of the data."""
        return self.first_slot + (time - self.start) // self.slot_seconds


def parse_offset(text: str) -> int | None:
    """The seconds in an offset such as "+05:30", "UTC-8" or "Z". None if it is not one."""
    if text.lower() in ("z", "utc", "gmt"):
        return 0
    match = _OFFSET.fullmatch(text.lower())
    return int(f"{match[1]}1") * (int(match[2]) * 3600 + int(match[3] or 0) * 60) if match else None


def find_zone(name: str) -> tzinfo:
    """The zone with this name, in any letter case, or a fixed offset."""
    if (offset := parse_offset(name.strip())) is not None:
        return timezone(timedelta(seconds=offset))
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        for known in available_timezones():
            if known.lower() == name.strip().lower().replace(" ", "_"):
                return ZoneInfo(known)
    raise InputError(
        f"--timezone {quote(name)} is not a zone such as Europe/Dublin or an offset such as +10:00"
    )


def offsets_at(zone: tzinfo, instants: Times) -> Times:
    """The seconds by which the zone's clock is ahead of UTC at each Unix time."""
    changes, offsets = _changes(zone, instants)
    return offsets[np.searchsorted(changes, instants, "right")]


def wall_offsets(zone: tzinfo, wall: Times) -> tuple[Times, Times]:
    """For each wall-clock time, the offset before and after a change of the clock that it falls in.

    The first is larger in the repeated hour, and smaller in the skipped one. At other times they are equal.
    """
    changes, offsets = _changes(zone, wall)
    before = np.searchsorted(changes + np.maximum(offsets[:-1], offsets[1:]), wall, "right")
    after = np.searchsorted(changes + np.minimum(offsets[:-1], offsets[1:]), wall, "right")
    return offsets[before], offsets[after]


def to_instants(zone: tzinfo, wall: Times) -> tuple[Times, NDArray[np.bool_]]:
    """Unix times for wall-clock times given oldest first, and which of them the clock skipped.

    A time in the repeated hour belongs to its second pass if it has just been seen, or if the times have
    gone back. A skipped time is read as if the clock had not yet changed.
    """
    before, after = wall_offsets(zone, wall)
    instants = wall - before
    seen: set[int] = set()
    gone_back, previous = False, -2
    for row in np.flatnonzero(before > after).tolist():
        if row != previous + 1 or abs(wall[row] - wall[previous]) > DAY:
            seen, gone_back = set(), False
        elif wall[row] < wall[previous]:
            gone_back = True
        if gone_back or wall[row] in seen:
            instants[row] = wall[row] - after[row]
        seen.add(int(wall[row]))
        previous = row
    return instants, before < after


def spell_time(unix_time: int, utc_offset: int) -> str:
    """ISO 8601 on the clock that is `utc_offset` seconds ahead of UTC."""
    clock = timezone(timedelta(seconds=int(utc_offset)))
    return (datetime.fromtimestamp(0, UTC) + timedelta(seconds=int(unix_time))).astimezone(clock).isoformat()


def _changes(zone: tzinfo, times: Times) -> tuple[Times, Times]:
    """The Unix times at which the clock changes around `times`, and the offsets on either side of them."""
    first, last = (int(times.min()) - 2 * DAY, int(times.max()) + 2 * DAY) if len(times) else (0, 0)
    years = range(max(first, 0) // _YEAR, max(last, 0) // _YEAR + 1)
    changes = [change for year in years for change in _changes_in(zone, year * _YEAR)]
    offsets = [_offset(zone, time) for time in (years[0] * _YEAR, *changes)]
    return np.array(changes, np.int64), np.array(offsets, np.int64)


@lru_cache(maxsize=1024)
def _changes_in(zone: tzinfo, year_start: int) -> tuple[int, ...]:
    def change_in(day: range) -> int:
        offset = _offset(zone, day.start)
        return day.start + bisect_left(day, True, key=lambda time: _offset(zone, time) != offset)

    days = (range(start, start + DAY) for start in range(year_start, year_start + _YEAR, DAY))
    return tuple(change_in(day) for day in days if _offset(zone, day.start) != _offset(zone, day.stop))


def _offset(zone: tzinfo, instant: int) -> int:
    return int((datetime.fromtimestamp(instant, zone).utcoffset() or timedelta()).total_seconds())

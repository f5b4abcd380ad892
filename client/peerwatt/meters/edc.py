"""The export of Czechia's EDC, with two columns for each metering point.

IN is the reading, and OUT is what is left of it after sharing. A consumer's columns end in -O and are
negative. A producer's end in -D and are positive.
"""

import re
from collections.abc import Iterator

import numpy as np

from peerwatt.files.clock import DAY
from peerwatt.files.columns import requiring
from peerwatt.files.numbers import Numbers
from peerwatt.files.sheets import Rows, Sheet
from peerwatt.files.stamps import parse_clock, read_stamps
from peerwatt.files.text import quote, words
from peerwatt.meters.fields import Delivery
from peerwatt.meters.notes import count
from peerwatt.meters.tracks import ALLOCATED, Readings, Track, most_common, same

ZONE = "Europe/Prague"

_TIMES = ("datum", "cas od", "cas do")
_COLUMN = re.compile(r"(in|out) (\w+) ([od])")
_SIDES = {"o": ("import", -1), "d": ("export", 1)}
_ROUNDING_KWH = 0.0101


def is_pairs(rows: Rows) -> bool:
    """Whether the columns are the flows from each producer to each consumer, which EDC also exports."""
    return any(
        words(row[1][:20]) == _TIMES[1] and re.fullmatch(r"[0-9]{18}-[0-9]{18}", row[3])
        for _, row in rows
        if len(row) > 3
    )


def find_header(rows: Rows) -> tuple[int, list[str]] | None:
    for line, row in rows:
        names = [words(cell[:60]) for cell in row if cell[:1].isalpha()]
        if set(_TIMES) <= set(names) and any(map(_COLUMN.fullmatch, names)):
            return line, row
    return None


def read_edc(delivery: Delivery, sheet: Sheet, line: int, header: list[str]) -> Iterator[Track]:
    """Each metering point's readings and allocation."""
    names = [words(cell[:60]) for cell in header]
    places = {name: at for at, name in enumerate(names) if name in _TIMES or _COLUMN.fullmatch(name)}
    for at, name in enumerate(names):
        if name and places.get(name, at) != at:
            raise delivery.error(f"the column {quote(header[at])} is repeated", line)
        if name and name not in places:
            delivery.warn(f"the column {quote(header[at])} is not known: left out")
    wanted = {at: header[at] for at in (places["datum"], *places.values())}
    columns = delivery.columns(sheet, wanted, line, len(header))
    dates, starts, ends = (columns.pop(places.pop(name)) for name in _TIMES)
    days = read_stamps(dates, delivery.source.spelling, "dmy")
    first, last = (one.array(requiring(parse_clock, "a time such as 07:30")) for one in (starts, ends))
    wall, lengths = days.wall // DAY * DAY + first, (last - first) % DAY
    seconds = most_common(lengths)
    # As the clock changes, an interval seems an hour longer or shorter.
    if not 0 < seconds <= 3600 or ((lengths - seconds) % 3600).any():
        raise starts.error(
            "the intervals are not all of one length", starts.codes[(lengths != seconds).argmax()]
        )
    numbers = Numbers(list(columns.values()), sheet.separator, delivery.source.spelling)
    delivery.note("an EDC export, in which each metering point is a member")
    for name, at in places.items():
        kind, number, side = name.split()
        channel, sign = _SIDES[side]
        with delivery.notes.passing_faults():
            if kind == "out" and f"in {number} {side}" not in places:
                raise delivery.error(
                    f"{quote(header[at])} is what was left after sharing, and has no IN", line
                )
            if kind == "out":
                continue
            point, kwh = number.upper(), sign * delivery.floats(numbers, columns[at])
            readings = Readings(wall, days.offsets, same(wall, seconds), kwh, dates.lines)
            yield delivery.track(point, header[at], channel, readings)
            if (out := places.get(f"out {number} {side}")) is not None:
                left = sign * delivery.floats(numbers, columns[out])
                if (wrong := (left < -_ROUNDING_KWH) | (left > kwh + _ROUNDING_KWH)).any():
                    cause = (
                        f"OUT is no part of IN in {count(wrong.sum(), 'interval')}, which get no allocation"
                    )
                    delivery.notes.warn(point, cause)
                shared = np.where(wrong, np.nan, (kwh - left.clip(0)).clip(0))
                yield delivery.track(point, header[out], ALLOCATED[channel], readings._replace(values=shared))

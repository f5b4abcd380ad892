"""Tariffs: the retailer's export and import price in each slot, by the time of day or by the date."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from peerwatt.errors import InputError
from peerwatt.files.clock import DAY, find_zone, offsets_at, spell_time, to_instants
from peerwatt.files.columns import Column
from peerwatt.files.numbers import Numbers
from peerwatt.files.stamps import (
    NO_OFFSET,
    exclusive_end,
    offset_named,
    parse_clock,
    parse_stamp,
    read_stamps,
)
from peerwatt.files.table import Table, read_table, score_names
from peerwatt.files.text import MEGABYTE, Spelling, quote, read_source, words
from peerwatt.market.orders import Band
from peerwatt.market.units import format_price

MAX_TARIFF_FILE_BYTES = 20 * MEGABYTE

_EXPECTED = "the columns from (or timestamp), export_price and import_price"
# import_kwh is a meter file's column, not a price.
_PRICE = r"(?! k?wh$)( ?(price|rate|tariff))?( (per|in|[a-z]{1,3}|cents?|pence|euros?|øre))*"
_COLUMNS = {
    "start": r"(valid )?(from|start)( ?(time|date))?( utc)?|(time ?stamp|date ?time|time|hour)( utc)?",
    "date": r"date",
    "end": r"(valid )?(to|until|end)( ?(time|date))?( utc)?",
    "days": r"(week ?)?days?( of( the)? week)?",
    "export price": rf"(export|feed ?in){_PRICE}",
    "import price": rf"import{_PRICE}",
}
# Columns that would change which rows apply, and so cannot be passed over like a column of remarks.
_UNSUPPORTED = re.compile(r"\b(months?|seasons?|community|member|holidays?|day ?type)\b")
_DAY_NAMES = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DAY_GROUPS = {"weekday": "mon-fri", "weekend": "sat-sun", "daily": "mon-sun", "all": "mon-sun"}
_WEEK = 7 * DAY
_FIRST_MONDAY = 4 * DAY
_FOREVER = 2**62


class _Span(NamedTuple):
    start: int
    end: int
    band: Band
    line: int = 0


@dataclass(frozen=True)
class Tariff:
    """Prices over time. Make one with `Tariff.flat` or `read_tariff`."""

    _spans: tuple[_Span, ...]
    _counted: Literal["week", "wall", "utc"]
    """Whether spans count seconds from Monday, or from 1970 on the local clock or in UTC."""
    _zone: tzinfo | None = None
    _path: Path | None = None

    @classmethod
    def flat(cls, band: Band) -> "Tariff":
        """The same prices at all times."""
        _check_band(band)
        return cls((_Span(0, _WEEK, band),), "week")

    def bands(self, starts: Sequence[int], utc_offsets: Sequence[int]) -> list[Band]:
        """The band at each Unix time in `starts`, where the local clock is `utc_offsets` ahead of UTC.

        A tariff that was read with a time zone keeps to that zone's clock.
        """
        instants = np.asarray(starts, np.int64)
        offsets = offsets_at(self._zone, instants) if self._zone else np.asarray(utc_offsets, np.int64)
        times = instants if self._counted == "utc" else instants + offsets
        if self._counted == "week":
            times = (times - _FIRST_MONDAY) % _WEEK
        found = np.searchsorted([span.start for span in self._spans], times, "right") - 1
        uncovered = (found < 0) | (times >= np.array([span.end for span in self._spans])[found])
        if uncovered.any():
            slot = uncovered.argmax()
            raise InputError(
                f"has no prices for the slot at {spell_time(instants[slot], offsets[slot])}", self._path
            )
        return [self._spans[index].band for index in found.tolist()]


def read_tariff(path: Path | str, timezone: str | None = None) -> Tariff:
    """Reads a daily or a dated table. Times are on the clock of `timezone`, or else on that of the slots."""
    path, zone = Path(path), find_zone(timezone) if timezone else None
    table = read_table(read_source(path, MAX_TARIFF_FILE_BYTES, Spelling()), score_names(_COLUMNS), _EXPECTED)
    columns = _find_columns(table)
    prices = [columns["export price"], columns["import price"]]
    numbers = Numbers(prices, table.separator, table.spelling)
    bands = list(map(Band, *map(numbers.prices, prices)))
    for band, line in zip(bands, table.lines.tolist(), strict=True):
        _check_band(band, path, line)
    if "date" in columns or parse_stamp(columns["start"].texts[0]):
        spans, in_utc = _dated_spans(table, columns, bands, zone)
        return Tariff(_in_order(spans, path), "utc" if in_utc else "wall", zone, path)
    if offset_named(columns["start"].name) is not None:
        zone = find_zone("UTC")
    return Tariff(_in_order(_weekly_spans(table, columns, bands), path), "week", zone, path)


def _find_columns(table: Table) -> dict[str, Column]:
    columns = table.named(_COLUMNS)
    if "start" not in columns and "date" in columns:
        columns["start"] = columns.pop("date")
    for key, name in (
        ("start", "from or timestamp"),
        ("export price", "export_price"),
        ("import price", "import_price"),
    ):
        if key not in columns:
            raise table.error(f"no {name} column among {table.list_columns()}: expected {_EXPECTED}")
    for column in table.columns:
        if column not in columns.values() and "days" not in columns and _holds_days(column):
            raise table.error(f"{quote(column.name)} holds days of the week: name it days")
        if _UNSUPPORTED.search(words(column.name)):
            raise table.error(f"prices can vary by time, weekday or date, but not by {quote(column.name)}")
    if not len(table.lines):
        raise table.error("there are no prices under the header")
    return columns


def _holds_days(column: Column) -> bool:
    try:
        return min(map(len, column.parse(_weekdays)), default=7) < 7
    except InputError:
        return False


def _check_band(band: Band, path: Path | None = None, line: int | None = None) -> None:
    if band.export_price > band.import_price:
        low, high = map(format_price, band)
        raise InputError(f"the export price {low} is above the import price {high}", path, line)


def _in_order(spans: Iterable[_Span], path: Path) -> tuple[_Span, ...]:
    merged: list[_Span] = []
    for span in sorted(spans):
        if merged and span.start < merged[-1].end:
            earlier = merged.pop()
            if span.band != earlier.band:
                first, second = sorted((earlier.line, span.line))
                raise InputError(f"line {first} gives other prices for the same time", path, second)
            span = earlier._replace(end=max(earlier.end, span.end))
        merged.append(span)
    return tuple(merged)


def _weekly_spans(table: Table, columns: dict[str, Column], bands: list[Band]) -> list[_Span]:
    starts = [second % DAY for second in columns["start"].complete().values(_time_of_day)]
    ends = (
        exclusive_end(np.array(columns["end"].complete().values(_time_of_day))) if "end" in columns else None
    )
    days = columns["days"].values(_weekdays) if "days" in columns else [set(range(7))] * len(bands)
    spans = []
    for day in range(7):
        rows = [row for row, own in enumerate(days) if day in own]
        changes = sorted({starts[row] for row in rows})
        following = dict(pairwise(changes + changes[:1]))
        for row in rows:
            start, end = starts[row], following[starts[row]] if ends is None else int(ends[row])
            # A row that runs past midnight covers the early hours of the days that it names.
            for low, high in [(start, end)] if start < end else [(start, DAY), (0, end)]:
                if low < high:
                    spans.append(_Span(day * DAY + low, day * DAY + high, bands[row], int(table.lines[row])))
    return spans


def _time_of_day(text: str) -> int:
    second = parse_clock(f"{text}:00" if text.isdigit() else text)
    if second is None:
        raise InputError(f"{quote(text)} is not a time of day such as 07:30")
    return second


def _weekdays(text: str) -> set[int]:
    """Days from 0 for Monday, in a text such as "mon-fri", "sat, sun" or "weekends"."""
    ranges = re.sub(r" ?(-|\u2013|\bto\b) ?", "-", " ".join(text.lower().replace("every day", "all").split()))
    days: set[int] = set()
    for part in re.findall(r"[^ ,;/&+]+", ranges.replace(" and ", " ")) or ["all"]:
        ends = [_weekday(name, text) for name in _DAY_GROUPS.get(part.removesuffix("s"), part).split("-", 1)]
        days |= {(ends[0] + step) % 7 for step in range((ends[-1] - ends[0]) % 7 + 1)}
    return days


def _weekday(name: str, cell: str) -> int:
    stem = name.removesuffix(".").removesuffix("s")
    for day, full in enumerate(_DAY_NAMES):
        if len(stem) > 1 and full.startswith(stem):
            return day
    raise InputError(f"{quote(cell)} does not name days, as mon-fri, sat or weekends do")


def _dated_spans(
    table: Table, columns: dict[str, Column], bands: list[Band], zone: tzinfo | None
) -> tuple[list[_Span], bool]:
    """The rows' spans, and whether they are in UTC."""
    if "days" in columns and not all(len(days) == 1 for days in columns["days"].parse(_weekdays)):
        raise table.error("days of the week go with times of day, not with dates")
    starts, timed, in_utc = _times(table, columns["start"], columns.get("date"), zone)
    if "end" in columns:
        ends, ends_timed, ends_in_utc = _times(table, columns["end"], columns.get("date"), zone, ends=True)
        if ends_in_utc != in_utc:
            raise table.error("starts and ends must both have a UTC offset, or neither")
        if "date" in columns and ends_timed:
            ends = [end + DAY if end <= start else end for start, end in zip(starts, ends, strict=True)]
    else:
        following = _ends(sorted(set(starts)), timed)
        ends = [following[start] for start in starts]
    spans = list(map(_Span, starts, ends, bands, table.lines.tolist()))
    for span in spans:
        if span.end <= span.start:
            raise InputError("the row does not end after it starts", table.path, span.line)
    return spans, in_utc


def _times(
    table: Table, column: Column, dates: Column | None, zone: tzinfo | None, *, ends: bool = False
) -> tuple[list[int], bool, bool]:
    """A column's times, whether they have times of day, and whether they are in UTC."""
    stamps = read_stamps(dates or column, table.spelling)
    wall, timed = stamps.wall, stamps.timed or dates is not None
    if dates:
        wall = wall + np.array(column.complete().values(_time_of_day))
    if ends:
        wall = exclusive_end(wall) if timed else wall + DAY
    named = offset_named(column.name)
    offsets = (
        stamps.offsets if named is None else np.where(stamps.offsets == NO_OFFSET, named, stamps.offsets)
    )
    local = offsets == NO_OFFSET
    if zone is None and local.all():
        return wall.tolist(), timed, False
    if zone is None and local.any():
        cause = "this time has no UTC offset, and others have: add it, or give --timezone"
        raise InputError(cause, column.path, int(column.lines[local.argmax()]))
    instants = wall - offsets
    if zone:
        step = -1 if wall[0] > wall[-1] else 1
        instants[local] = to_instants(zone, wall[local][::step])[0][::step]
    return instants.tolist(), timed, True


def _ends(starts: list[int], timed: bool) -> dict[int, int]:
    """When each row's prices end: at the next row, unless rows are missing from an even series."""
    steps = [later - start for start, later in pairwise(starts)]
    counts, lengths = Counter(steps), []
    for index, step in enumerate(steps):
        around = {*steps[max(index - 1, 0) : index], *steps[index + 1 : index + 2]}
        usual = around.pop() if len(around) == 1 else step
        lengths.append(min(step, usual) if usual <= 3600 and counts[usual] > 1 else step)
    # A list of price changes stays in force, but a series of daily or shorter prices runs out.
    series = bool(steps) and lengths[-1] <= DAY + 3600 and (timed or len(steps) > 1)
    lengths.append(lengths[-1] if series else _FOREVER)
    return {start: start + length for start, length in zip(starts, lengths, strict=True)}

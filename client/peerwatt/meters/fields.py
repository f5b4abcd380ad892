"""What the readers of formats with a fixed meaning share: their times, numbers, rows and tracks."""

import re
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.errors import InputError, located
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY, Times, spell_time
from peerwatt.files.columns import Column, ColumnBuilder
from peerwatt.files.numbers import Numbers
from peerwatt.files.sheets import Sheet, clean, trim
from peerwatt.files.stamps import NO_OFFSET, is_dated, parse_stamp
from peerwatt.files.table import MAX_CELLS
from peerwatt.files.text import Source, quote
from peerwatt.meters.hints import Hints
from peerwatt.meters.notes import Notes
from peerwatt.meters.registers import MAX_MEMBERS, broken_texts
from peerwatt.meters.tracks import Readings, Track
from peerwatt.meters.vocabulary import WH_PER_UNIT, Meaning, says

_DECIMAL = re.compile(r"\s*[+-]?([0-9]{1,30}\.?[0-9]{0,30}|\.[0-9]{1,30})([eE][+-]?[0-9]{1,2})?\s*")
_ROUNDING = 1e-9


class NoReadingsError(InputError):
    """A file is of a known kind that holds no member's readings."""

    def __init__(self, cause: str, path: Path) -> None:
        super().__init__(cause, path)
        self.cause, self.path = cause, path


@dataclass(frozen=True)
class Delivery:
    """One file of a known format, with all that its reader needs."""

    source: Source
    hints: Hints
    notes: Notes
    member: str
    """The name for readings that name no member."""
    zone: str = ""

    def in_zone(self, zone: str) -> "Delivery":
        """For a format that keeps the time of one zone."""
        return replace(self, zone=zone)

    def error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(cause, self.source.path, line)

    def no_readings(self, cause: str) -> NoReadingsError:
        return NoReadingsError(cause, self.source.path)

    def note(self, text: str) -> None:
        self.notes.add(self.source.path, text)

    def warn(self, text: str) -> None:
        self.notes.warn(self.source.path, text)

    def track(
        self, member: str, name: str, channel: str, readings: Readings, unit: str = "kwh", **more: Any
    ) -> Track:
        """A register's track. A negative reading is a fault."""
        if not member or not member.isprintable():
            raise self.error(f"{quote(member)} is not the number of a metering point")
        if unit.lower() not in WH_PER_UNIT:
            raise self.error(f"{member}: {quote(unit)} is not a unit of energy such as kWh")
        for row in np.flatnonzero(readings.values < -_ROUNDING).tolist():
            when = spell_time(readings.times[row], 0)[:16]
            cause = f"{member}: {quote(name)} has the wrong sign at {when}"
            self.notes.fault(self.error(cause, int(readings.lines[row]) or None))
        values = np.where(readings.values < -_ROUNDING, np.nan, np.abs(readings.values))
        meaning = Meaning("value", channel, unit.lower(), total="no", part=more.pop("part", False))
        blank = "zero" if self.hints.blank == "zero" else "absent"
        own = readings._replace(values=values)
        return Track(
            self.source.path, member, name, meaning, own, plain=True, zone=self.zone, blank=blank, **more
        )

    def stamps(self, texts: Iterable[str | None]) -> tuple[Times, Times]:
        """The times on their own clock, and the UTC offsets, of stamps in ISO 8601."""
        with located(self.source.path):
            wall, offsets = np.array(list(map(_stamp, texts)), np.int64).reshape(-1, 2).T
        return wall, offsets

    def issued(self, text: str) -> int | None:
        """The Unix time of a document's own date. Only its order matters, so no offset counts as UTC."""
        if not text:
            return None
        (wall,), (offset,) = self.stamps([text])
        return int(wall - (0 if offset == NO_OFFSET else offset))

    def decimals(self, member: str, texts: Iterable[str | None]) -> Floats:
        """Numbers as programs write them, with a decimal point. An absent one is NaN."""
        with located(self.source.path, member):
            return np.fromiter(map(_decimal, texts), np.float64)

    def between(
        self,
        member: str,
        starts: tuple[Times, Times],
        ends: tuple[Times, Times],
        values: Floats,
        quality: Any,
    ) -> Readings:
        """A document's readings that each state their start and end."""
        (wall, offsets), (end_wall, end_offsets) = starts, ends
        fixed = (offsets != NO_OFFSET) & (end_offsets != NO_OFFSET)
        seconds = end_wall - wall - np.where(fixed, end_offsets - offsets, 0)
        if not fixed.all() and (short := seconds[(seconds > 0) & (seconds <= 3600)]).size:
            # On a wall clock, the interval in which the clock changes seems an hour longer or shorter.
            seconds = np.where(~fixed & (np.abs(seconds - short[0]) == 3600), short[0], seconds)
        readings = Readings(
            wall, offsets, seconds, values, np.zeros(len(wall), np.int32), np.array(quality, np.int8)
        )
        for row in np.flatnonzero(seconds <= 0).tolist():
            when = spell_time(wall[row], 0)[:16]
            self.notes.fault(self.error(f"{member}: the interval at {when} does not end after it starts"))
        return readings.take(seconds > 0)

    def columns(
        self, sheet: Sheet, names: Mapping[int, str], after_line: int, width: int
    ) -> dict[int, Column]:
        """Some columns of the rows under a header of this `width`. The first of them holds the dates."""
        builders, lines = [ColumnBuilder() for _ in names], array("i")
        indexes, headings = list(names), list(names.values())
        for batch_lines, rows in sheet.batches() if sheet.separator else sheet.batches(indexes):
            kept = []
            for line, row in zip(batch_lines, rows, strict=True):
                if line > after_line and (cells := self._cells(sheet, line, row, indexes, headings, width)):
                    kept.append(cells)
                    lines.append(line)
            for builder, column in zip(builders, zip(*kept, strict=True), strict=False):
                builder.extend(column)
            if len(lines) * len(names) > MAX_CELLS:
                raise self.error(f"is past the limit of {MAX_CELLS:,} cells")
        if not lines:
            raise self.error("there are no readings under the header", after_line)
        all_lines = np.frombuffer(lines, np.int32)
        built = (
            one.build(self.source.path, name, all_lines) for one, name in zip(builders, headings, strict=True)
        )
        return dict(zip(indexes, built, strict=True))

    def floats(self, numbers: Numbers, column: Column) -> Floats:
        """A column's numbers. When salvaging, a cell that is no number is a fault and is left out."""
        try:
            return numbers.floats(column)
        except InputError:
            broken = broken_texts(column, self.notes)
            column.texts[broken] = ""
            return numbers.floats(column)

    def _cells(
        self, sheet: Sheet, line: int, row: list[str], indexes: list[int], headings: list[str], width: int
    ) -> list[str] | None:
        """The wanted cells of a row of readings. None for a blank row, a remark, a total or a heading."""
        cells = row
        if sheet.separator:
            padded = row + [""] * (width - len(row))
            cells = list(map(padded.__getitem__, indexes))
        first = clean(cells[0])
        if not is_dated(first, counts=True):
            if len(trim(cells)) > 1 and not says("summary", first) and trim(cells) != headings:
                self.notes.fault(self.error(f"{quote(first)} is not a date", line))
            return None
        if sheet.separator and (len(row) <= max(indexes) or trim(row[width:])):
            self.notes.fault(self.error(f"the row has {len(row)} cells and the header has {width}", line))
            return None
        return cells


def by_member(tracks: Iterable[Track]) -> Iterator[list[Track]]:
    """Each member's tracks. A register that comes again, or in another document, begins another table."""
    tables: dict[tuple[str, int | None, int], list[Track]] = {}
    seen: Counter[tuple[str, int | None, str]] = Counter()
    members = set()
    for track in tracks:
        seen[key := (track.member, track.issued, track.name)] += 1
        tables.setdefault((track.member, track.issued, seen[key]), []).append(track)
        members.add(track.member)
        if len(members) > MAX_MEMBERS:
            raise InputError(f"is past the limit of {MAX_MEMBERS:,} members", track.path)
    for number, table in enumerate(list(tables)):
        yield [replace(track, table=number) for track in tables.pop(table)]


@lru_cache(maxsize=100_000)
def _stamp(text: str | None) -> tuple[int, int]:
    stamp = parse_stamp((text or "").strip(), counts=False)
    if not stamp or stamp.days[0][0]:
        raise InputError(f"{quote(text or '')} is not a time such as 2024-03-01T07:30:00+01:00")
    return stamp.days[0][1] * DAY + (stamp.second or 0), stamp.offset


@lru_cache(maxsize=100_000)
def _decimal(text: str | None) -> float:
    if not text or text.isspace():
        return np.nan
    if not _DECIMAL.fullmatch(text):
        raise InputError(f"{quote(text)} is not a number")
    return float(text.strip())

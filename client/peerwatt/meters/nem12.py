"""NEM12, the Australian market's format for interval data.

A 200 record opens a register, each 300 record holds one day of it, and 400 records qualify part of a day.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from peerwatt.errors import InputError
from peerwatt.files.clock import DAY
from peerwatt.files.columns import Column
from peerwatt.files.numbers import Numbers
from peerwatt.files.sheets import Sheet, clean
from peerwatt.files.stamps import NO_OFFSET, read_stamps
from peerwatt.files.table import head
from peerwatt.files.text import quote
from peerwatt.meters.fields import Delivery
from peerwatt.meters.notes import count
from peerwatt.meters.series import Quality
from peerwatt.meters.tracks import Readings, Track
from peerwatt.meters.vocabulary import WH_PER_UNIT, Meaning

_MARKET_OFFSET = 10 * 3600
_CHANNELS = {"E": "import", "B": "export"}
# An E is a forward estimate. An S may yet be revised and an F is final, but both are billed.
_QUALITY = {"A": Quality.MEASURED, "E": Quality.PROVISIONAL, "S": Quality.SUBSTITUTE, "F": Quality.SUBSTITUTE}


@dataclass
class _Day:
    line: int
    date: str
    values: list[str]
    updated: str
    quality: list[Quality]


@dataclass(frozen=True)
class _Register:
    nmi: str
    suffix: str
    unit: str
    seconds: int


@dataclass
class _Parser:
    days: dict[_Register, list[_Day]] = field(default_factory=dict)
    register: _Register | None = None
    day: _Day | None = None
    ended: bool = False
    estimated: set[int] = field(default_factory=set)

    def read(self, line: int, row: list[str]) -> None:
        record = clean(row[0])
        self.ended = record == "900"
        if record == "200":
            self.register, self.day = _register([clean(cell) for cell in row]), None
        elif record == "300":
            self._read_day(line, row)
        elif record == "400":
            self._qualify([clean(cell) for cell in row])
        elif record not in ("100", "500", "900"):
            raise InputError(f"{quote(record)} is not a NEM12 record type")

    def _read_day(self, line: int, row: list[str]) -> None:
        if self.register is None:
            raise InputError("a 300 record comes before any 200 record")
        size = DAY // self.register.seconds
        quality, _, _, updated = map(clean, [*row[2 + size :], "", "", "", ""][:4])
        if not quality[:1].isalpha():
            raise InputError(f"a 300 record must have {size} readings here, and then a quality flag")
        self.day = _Day(line, clean(row[1]), row[2 : 2 + size], updated, [Quality.UNSTATED] * size)
        self._mark(self.day, quality, 0, size)
        self.days.setdefault(self.register, []).append(self.day)

    def _qualify(self, row: list[str]) -> None:
        numbers = [int(cell) for cell in row[1:3] if cell.isdecimal() and len(cell) < 5]
        if self.day is None or len(row) < 4 or len(numbers) < 2:
            raise InputError(
                "a 400 record must follow a 300 record, and give two intervals and a quality flag"
            )
        if not 1 <= numbers[0] <= numbers[1] <= len(self.day.values):
            raise InputError("the 400 record names intervals that the day does not have")
        self._mark(self.day, row[3], numbers[0] - 1, numbers[1])

    def _mark(self, day: _Day, quality: str, start: int, end: int) -> None:
        day.quality[start:end] = [_QUALITY.get(quality[:1].upper(), Quality.UNSTATED)] * (end - start)
        if quality[:1].upper() == "N":  # Null data is written as zeros.
            day.values[start:end] = [""] * (end - start)
        elif quality[:1].upper() in ("E", "S", "F"):
            self.estimated.add(day.line)


def find_nem12(delivery: Delivery, sheets: Sequence[Sheet]) -> Sheet | None:
    """The sheet that holds NEM12 records, if one does."""
    for sheet in sheets:
        rows = head(sheet)[:8]
        for line, row in rows:
            if [cell.upper() for cell in row[:2]] == ["100", "NEM13"]:
                raise delivery.error("is NEM13, which has no interval data: ask for NEM12", line)
        starts = [[cell.upper() for cell in row[:2]] for _, row in rows]
        records = [start[0] for start in starts]
        titled = any(_opens_register(row, below) for (_, row), (_, below) in pairwise(rows))
        if ["100", "NEM12"] in starts or records[:2] == ["200", "300"] or titled:
            return sheet
    return None


def _opens_register(row: list[str], below: list[str]) -> bool:
    """Under a title, only their shapes tell these records from the rows of members named 200 and 300."""
    return (
        (row[0], below[0]) == ("200", "300") and len(row) in (9, 10) and row[7].isalpha() and len(below) > 26
    )


def read_nem12(delivery: Delivery, sheet: Sheet) -> Iterator[list[Track]]:
    """Each NMI's tracks in turn."""
    parser = _parse(delivery, sheet)
    members: dict[str, list[_Register]] = {}
    for register in parser.days:
        if register.suffix[:1] in _CHANNELS and register.unit in WH_PER_UNIT:
            members.setdefault(register.nmi, []).append(register)
        else:
            delivery.note(f"the register {quote(register.suffix)} is not import or export: left out")
    if not members:
        raise delivery.error("has no import (E) or export (B) readings")
    local = delivery.hints.clock == "local"
    clock = "the local clock" if local else "market time, +10:00 all year (--clock local overrides this)"
    delivery.note(f"NEM12, read on {clock}")
    if not parser.ended and not delivery.hints.growing:
        delivery.note("has no closing 900 record, and may be cut short")
    if parser.estimated:
        delivery.note(f"estimated or substituted readings in {count(len(parser.estimated), 'record')}")
    for registers in members.values():
        yield [_track(delivery, sheet, one, _latest(delivery, parser.days[one]), local) for one in registers]


def _parse(delivery: Delivery, sheet: Sheet) -> _Parser:
    parser, begun = _Parser(), False
    for line, row in sheet.rows():
        if not any(map(clean, row)) or row[0].startswith("# "):
            continue
        begun = begun or clean(row[0]) in ("100", "200", "300")
        try:
            if begun:
                parser.read(line, row)
        except InputError as error:
            raise delivery.error(str(error), line) from error
    return parser


def _register(row: list[str]) -> _Register:
    if len(row) < 9 or not row[1] or row[8] not in ("1", "5", "10", "15", "30", "60"):
        raise InputError("a 200 record must give an NMI, a unit, and an interval such as 5, 15 or 30 minutes")
    return _Register(row[1], row[4].upper(), row[7].lower(), int(row[8]) * 60)


def _latest(delivery: Delivery, days: list[_Day]) -> list[_Day]:
    """A register's days, without those that a later update replaces."""
    newest: dict[str, str] = {}
    for day in days:
        newest[day.date] = max(newest.get(day.date, ""), day.updated)
    kept = [day for day in days if day.updated == newest[day.date] or not day.updated.isdecimal()]
    if len(kept) < len(days):
        delivery.note("days that were sent again were read in their latest version")
    return kept


def _track(delivery: Delivery, sheet: Sheet, register: _Register, days: list[_Day], local: bool) -> Track:
    source, size = delivery.source, DAY // register.seconds
    dates = Column.of(source.path, "date", [day.date for day in days], [day.line for day in days])
    lines = np.repeat(dates.lines, size)
    column = Column.of(source.path, register.suffix, [value for day in days for value in day.values], lines)
    midnights = read_stamps(dates, source.spelling, "dmy").wall
    readings = Readings(
        times=(midnights[:, None] + np.arange(size) * register.seconds).ravel(),
        offsets=np.full(len(lines), NO_OFFSET if local else _MARKET_OFFSET),
        seconds=np.full(len(lines), register.seconds),
        values=Numbers([column], sheet.separator, source.spelling).floats(column),
        lines=lines,
        quality=np.array([day.quality for day in days], np.int8).ravel(),
    )
    meaning = Meaning("value", _CHANNELS[register.suffix[0]], register.unit, total="no", part=True)
    return Track(source.path, register.nmi, register.suffix, meaning, readings, likely_zone="Australia/Perth")

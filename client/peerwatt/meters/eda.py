"""The energy report of Austria's EDA portal.

Its first column labels the rows of the header, and then gives each interval's start. Every other column is
one register of one metering point. Since 2023 a column headed MM follows each, with the quality. Since 2024
there are registers for participation factors too. `allocations` explains the registers.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from peerwatt.files.columns import Column
from peerwatt.files.numbers import Numbers, is_number
from peerwatt.files.sheets import Rows, Sheet
from peerwatt.files.stamps import is_dated, read_stamps
from peerwatt.files.text import quote, words
from peerwatt.meters.allocations import NEEDED, STAND_IN
from peerwatt.meters.fields import Delivery
from peerwatt.meters.notes import count
from peerwatt.meters.series import Quality
from peerwatt.meters.tracks import Readings, Track, most_common, same
from peerwatt.meters.vocabulary import describe, sharing_code

ZONE = "Europe/Vienna"

_POINTS, _CODES = "meteringpointid", "metercode"
_QUALITY = {"L1": Quality.MEASURED, "L2": Quality.SUBSTITUTE, "L3": Quality.PROVISIONAL, "": Quality.UNSTATED}
# The older codes: two for a meter that was read, and two for a value that was worked out.
_QUALITY |= dict.fromkeys(("01", "02"), Quality.MEASURED) | dict.fromkeys(("03", "04"), Quality.SUBSTITUTE)
_INTERVALS = {"qh": 900, "h": 3600}
_NO_DATA = re.compile(r"keine daten|no data", re.IGNORECASE)


class _Register(NamedTuple):
    point: str
    code: str
    at: int
    quality_at: int | None
    interval: str


def find_labels(rows: Rows) -> int | None:
    """The column that labels the rows of a report's header. None for any other sheet."""
    ends = [
        (at, _key(row[at])) for _, row in rows for at in (row.index(next(filter(None, row))), len(row) - 1)
    ]
    return next((at for at, key in ends if key == _POINTS and (at, _CODES) in ends), None)


def is_summary(rows: Rows) -> bool:
    """Whether a sheet lists metering points down the side, with their sums for a period."""
    for _, row in rows:
        labels = {_key(cell) for cell in row[:12]} if len(row) > 2 and not row[-1][:1].isdigit() else set()
        if labels & {"energierichtung", "verbrauchszahlpunkt"} and sum(map(bool, map(sharing_code, row))) > 2:
            return True
    return False


def read_quality(mark: str | None) -> Quality:
    """A mark that is not known gives no ground to bill its reading."""
    return _QUALITY.get((mark or "").strip().upper(), Quality.PROVISIONAL)


def read_report(delivery: Delivery, sheet: Sheet, rows: Rows, first: int) -> Iterator[Track]:
    """The tracks of one worksheet, or of its copy as CSV. `first` is the column of labels."""
    labelled = [(line, row) for line, row in rows if len(row) > first]
    top = next(line for line, row in labelled if _key(row[first]) == _POINTS)
    body = next((line for line, row in labelled if line > top and is_dated(row[first], counts=True)), 0)
    header = {_key(row[first]): row for line, row in labelled if top <= line < body}
    if _CODES not in header:
        raise delivery.error("is an EDA report with no readings under its header", top)
    registers = _without_spares(list(_registers(delivery, header, first)), dict(labelled)[body])
    names = {first: "time"} | {one.at: f"{one.point}, {sharing_code(one.code)}" for one in registers}
    names |= {one.quality_at: "MM" for one in registers if one.quality_at is not None}
    columns = delivery.columns(sheet, names, body - 1, max(map(len, header.values())))
    stamps = read_stamps(columns[first], delivery.source.spelling, "dmy")
    wall, lines = (stamps.wall + 30) // 60 * 60, columns[first].lines  # Filling down makes times drift.
    steps = np.abs(np.diff(wall))
    step = most_common(steps[steps > 0]) if steps.any() else 900
    numbers = Numbers(
        [_emptied(columns[one.at]) for one in registers], sheet.separator, delivery.source.spelling
    )
    delivery.note("an EDA report, in which each metering point is a member")
    for register in registers:
        with delivery.notes.passing_faults():
            values = delivery.floats(numbers, columns.pop(register.at))
            marks = None if register.quality_at is None else columns.pop(register.quality_at)
            quality = marks.array(read_quality, np.int8) if marks else None
            seconds = _INTERVALS.get(register.interval, 0) if register.interval else step
            if seconds not in _INTERVALS.values() and not np.isnan(values).all():
                raise delivery.error(f"{register.point} has no readings by the quarter-hour or the hour")
            readings = Readings(wall, stamps.offsets, same(wall, seconds), values, lines, quality)
            meaning = describe(register.code)
            name, unit = sharing_code(register.code), meaning.unit or "kwh"
            yield delivery.track(register.point, name, meaning.channel, readings, unit)


def _registers(delivery: Delivery, header: dict[str, list[str]], first: int) -> Iterator[_Register]:
    def cell(label: str, at: int) -> str:
        row = header.get(label, [])
        return row[at] if 0 <= at < len(row) else ""

    points: dict[str, bool] = {}
    width = max(len(header[_POINTS]), len(header[_CODES]))
    step = -1 if first == width - 1 else 1  # A sheet may have been turned from right to left.
    for at in range(first + step, width if step > 0 else -1, step):
        point, code = cell(_POINTS, at), cell(_CODES, at)
        if _key(point) in ("mm", "total") or not (point or code):
            continue
        if not point:
            raise delivery.error(f"column {at + 1} has {quote(code)}, and no metering point above it")
        is_needed = bool(sharing_code(code)) and describe(code).channel in NEEDED
        points[point] = points.get(point, False) or is_needed
        if is_needed:
            interval = "" if _NO_DATA.match(cell("meteringinterval", at)) else cell("meteringinterval", at)
            quality_at = at + step if _key(cell(_POINTS, at + step)) == "mm" else None
            yield _Register(point, code, at, quality_at, words(interval).split(" ")[0])
        elif code and not sharing_code(code) and not _NO_DATA.match(code):
            delivery.warn(f"the register {quote(code)} is not known: left out")
    for point in (point for point, is_read in points.items() if not is_read):
        delivery.notes.add(point, f"has no readings in {delivery.source.path}")
    if not any(points.values()):
        raise delivery.error(f"is an EDA report with no readings for its {count(len(points), 'point')}")


def _without_spares(registers: list[_Register], row: list[str]) -> list[_Register]:
    """A consumer's G.01T is read only to stand in for a G.01, and so not if that has a value in this row."""
    used = [one for one in registers if sharing_code(one.code) == "1.9.0 G.01"]
    metered = {one.point for one in used if one.at < len(row) and is_number(row[one.at])}
    return [one for one in registers if one.point not in metered or sharing_code(one.code) != STAND_IN]


def _emptied(column: Column) -> Column:
    """The column, in which "Keine Daten verfügbar" has become an empty cell."""
    for code in np.flatnonzero(np.strings.find(column.texts, " ") > 0).tolist():
        if _NO_DATA.match(column.texts[code]):
            column.texts[code] = ""
    return column


def _key(label: str) -> str:
    return words(label[:60]).replace(" ", "")

"""Tariffs: the retailer's export and import price in each slot, by the time of day or by the date."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import tzinfo
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple

import numpy as np

from peerwatt.errors import InputError
from peerwatt.files.clock import DAY, Times, find_zone, offsets_at, spell_time, to_instants, wall_offsets
from peerwatt.files.columns import Column, requiring
from peerwatt.files.frames import opened
from peerwatt.files.sheets import find_sheets, with_plain_hours
from peerwatt.files.stamps import (
    NO_OFFSET,
    exclusive_end,
    is_dated,
    offset_named,
    parse_clock,
    parse_stamp,
    read_stamps,
    split_range,
    split_ranges,
)
from peerwatt.files.table import Table, holds_units, read_table, score_names
from peerwatt.files.text import MEGABYTE, quote, words
from peerwatt.market.orders import Band
from peerwatt.market.units import format_price
from peerwatt.tariffs.omie import read_omie
from peerwatt.tariffs.prices import PRICE_COLUMNS, PRICE_WORD, Amount, Pricing, read_bands

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_TARIFF_FILE_BYTES = 20 * MEGABYTE

_EXPECTED = "the columns from (or timestamp), export_price and import_price"
_SKIPPED = (
    "the row has a price for the hour that the clocks skip in spring. "
    "Delete the row, or give the times a UTC offset if they do not follow summer time"
)
_COLUMNS = {
    "start": r"(valid )?(from|start)( ?(time|date))?( utc)?|(time ?stamp|date ?time|time|hour)( utc)?",
    "date": r"date",
    "end": r"(valid )?(to|until|end)( ?(time|date))?( utc)?",
    "days": r"(week ?)?days?( of( the)? week)?",
}
_END = re.compile(r"\b(to|until|till?|end|bis|tot|fin)\b|end$")
_ENDING = re.compile(r"\bending\b")
_DATE = re.compile(r"|datum|dato|fecha|data|delivery (date|day)")
# Exchanges write CET for the clock of Central Europe, summer time included.
_NAMED_CLOCKS = {"cet": "Europe/Brussels", "eet": "Europe/Helsinki", "wet": "Europe/Lisbon"}
_TITLED_CLOCK = re.compile(r"\b(?:hours|times) (?:are )?in ([cew]et)\b")
_ELSPOT_TITLE = re.compile(r"elspot prices in [a-z]{3} mwh")
# The headings of Octopus Agile, ENTSO-E and Nord Pool, which all write the day before the month.
_DAY_FIRST = re.compile(r"agile .*|mtu.*|delivery (start|period).*|.* cet( cest)?|sys")
_SUMMARY = re.compile(r"(min|max|minimum|maximum|average|mean|total|base|(off.?)?peak( [12])?)[.:]?")
_HOUR = 3600
_SERIES_ROWS = 12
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
    skipped: bool = False
    """Whether the row starts in the hour that the clocks skip."""


@dataclass(frozen=True)
class Tariff:
    """Prices over time. Make one with `Tariff.flat` or `read_tariff`.

    Examples
    --------
    >>> tariff = peerwatt.Tariff.flat(peerwatt.Band(100_000, 200_000))
    >>> tariff.bands([0], [0])
    [Band(export_price=100000, import_price=200000)]
    """

    _spans: tuple[_Span, ...]
    _counted: Literal["week", "wall", "utc"]
    """Whether spans count seconds from Monday, or from 1970 on the local clock or in UTC."""
    _zone: tzinfo | None = None
    _path: Path | None = None

    def __repr__(self) -> str:
        return f"<Tariff: {len(self._spans):,} {'weekly' if self._counted == 'week' else 'dated'} periods>"

    @classmethod
    def flat(cls, band: Band) -> "Tariff":
        """The same prices at all times."""
        _check_band(band)
        return cls((_Span(0, _WEEK, band),), "week")

    @property
    def period(self) -> tuple[int, int] | None:
        """The Unix times from the first price to the end of the last. None if the prices repeat each week.

        A tariff that has no zone and no UTC offsets counts them on its own wall clock.
        """
        return None if self._counted == "week" else (self._spans[0].start, self._spans[-1].end)

    def bands(self, starts: Sequence[int], utc_offsets: Sequence[int]) -> list[Band]:
        """The band at each Unix time in `starts`, where the local clock is `utc_offsets` ahead of UTC.

        A tariff that was read with a time zone keeps to that zone's clock. A band from a file may have its
        import price below its export price, and then no price lies inside it.
        """
        instants = np.asarray(starts, np.int64)
        times, offsets = self._on_own_clock(instants, utc_offsets)
        found = np.searchsorted([span.start for span in self._spans], times, "right") - 1
        uncovered = (found < 0) | (times >= np.array([span.end for span in self._spans])[found])
        if uncovered.any():
            slot = uncovered.argmax()
            raise InputError(
                f"has no prices for the slot at {spell_time(instants[slot], offsets[slot])}", self._path
            )
        return [self._spans[index].band for index in found.tolist()]

    def _on_own_clock(self, instants: Times, utc_offsets: Sequence[int]) -> tuple[Times, Times]:
        """Unix times as the spans count them, and their UTC offsets."""
        offsets = offsets_at(self._zone, instants) if self._zone else np.asarray(utc_offsets, np.int64)
        times = instants if self._counted == "utc" else instants + offsets
        return (times - _FIRST_MONDAY) % _WEEK if self._counted == "week" else times, offsets


def slot_warnings(tariff: Tariff, starts: range, utc_offsets: Sequence[int]) -> list[str]:
    """A warning if prices change inside any of the slots that begin at `starts`, and so go unused."""
    spans = tariff._spans
    if tariff._counted == "week":  # A slot may run on into the next week.
        spans += tuple(span._replace(start=span.start + _WEEK) for span in spans)
    changes = [span.start for earlier, span in pairwise(spans) if span.band != earlier.band]
    times, _ = tariff._on_own_clock(np.asarray(starts, np.int64), utc_offsets)
    split = np.searchsorted(changes, times + starts.step) > np.searchsorted(changes, times, "right")
    if not split.any():
        return []
    return [
        f"Warning: the tariff's prices change inside {split.sum():,} of {len(starts):,} slots. "
        "Each takes the prices at its start, so only shorter slots would use them all."
    ]


def read_tariff(
    path: "Path | str | DataFrame",
    timezone: str | None = None,
    *,
    import_margin: Amount | None = None,
    export_margin: Amount | None = None,
    import_price: Amount | None = None,
    export_price: Amount | None = None,
    vat: Amount | None = None,
    price_unit: str | None = None,
    price_column: str | None = None,
    price_area: str | None = None,
) -> Tariff:
    """Reads a retailer's prices by time of day or by date, or makes them from a list of day-ahead prices.

    Parameters
    ----------
    path : Path, str or pandas.DataFrame
        A table with a time, an export price and an import price in each row, or with one listed price.
    timezone : str, optional
        The clock of times that name none, such as "Europe/Oslo". By default it is the slots' own clock.
    import_margin, export_margin : str or number, optional
        What the retailer adds to the listed price for imports, and takes off it for exports. A number is in
        currency per kWh. A text may give another unit, as in "15ct" or "150/MWh".
    import_price, export_price : str or number, optional
        A fixed price for a side that the table does not give, written as a margin is.
    vat : str or number, optional
        The tax, in percent, on the table's import price and its margin.
    price_unit : {"kWh", "ct/kWh", "MWh"}, optional
        The unit of prices whose heading names none.
    price_column, price_area : str, optional
        Which prices to use, where the table has several columns or several areas.

    Returns
    -------
    Tariff
        The prices over time, for `Settings(tariff=...)`.

    Examples
    --------
    >>> tariff = read_tariff("day-ahead.csv", import_margin="15ct", export_margin="1ct")
    """
    zone = find_zone(timezone) if timezone else None
    pricing = Pricing(
        import_margin, export_margin, import_price, export_price, vat, price_unit, price_column, price_area
    )
    with opened(path, MAX_TARIFF_FILE_BYTES, zoned=zone is not None) as source:
        sheets = find_sheets(source)
        table = read_omie(source, sheets, area_chosen=bool(price_area or price_column))
        table = table or read_table(source, _score, _EXPECTED, list(map(with_plain_hours, sheets)))
        return _tariff(table, zone, pricing)


def _tariff(table: Table, zone: tzinfo | None, pricing: Pricing) -> Tariff:
    table = _without_summary(table)
    columns = _find_columns(table)
    rows = read_bands(table, [one for one in table.columns if one not in columns.values()], pricing)
    dated = "date" in columns or is_dated(columns["start"].texts[0], counts=True)
    # A dated row with no price leaves its time uncovered. That needs an end, or the row before would run on.
    priced = np.array([band is not None for band in rows])
    bands = [band for band in rows if band is not None]
    ends_known = "end" in columns or split_range(columns["start"].texts[0]) or len(bands) >= _SERIES_ROWS
    if not bands or (not priced.all() and not (dated and ends_known) and not pricing.price_area):
        raise InputError("a price is missing", table.path, int(table.lines[priced.argmin()]))
    table = table.take(priced)
    columns = _find_columns(table)
    if all(band.export_price > band.import_price for band in bands):  # The columns are the wrong way round.
        _check_band(bands[0], table.path, int(table.lines[0]))
    if "end" not in columns and (ends := split_ranges(columns["start"])):
        columns["start"], columns["end"] = ends
    zone = _own_clock(table, columns["start"]) or zone
    if dated:
        spans, in_utc = _dated_spans(table, columns, bands, zone)
        return Tariff(_in_order(spans, table.path), "utc" if in_utc else "wall", zone, table.path)
    if offset_named(columns["start"].name) is not None:
        zone = find_zone("UTC")
    return Tariff(_in_order(_weekly_spans(table, columns, bands), table.path), "week", zone, table.path)


def _own_clock(table: Table, starts: Column) -> tzinfo | None:
    """The clock that the heading or a title names. Nord Pool's Elspot files are in CET for every area."""
    titles = [words(cell[:200]) for row in table.preamble for cell in row]
    names = {words(column.name) for column in table.columns}
    is_elspot = "hours" in names and ("sys" in names or any(map(_ELSPOT_TITLE.fullmatch, titles)))
    said = [*words(starts.name).split(), *_TITLED_CLOCK.findall(" ".join(titles)), *["cet"] * is_elspot]
    return next((find_zone(_NAMED_CLOCKS[word]) for word in said if word in _NAMED_CLOCKS), None)


def _without_summary(table: Table) -> Table:
    """Leaves out the lowest, highest and mean prices that may follow a dated list."""
    first = table.columns[0]
    if not any(map(is_dated, first.texts[:1].tolist())):
        return table
    return table.take(first.array(lambda text: not _SUMMARY.fullmatch(text.lower())))


def _score(row: Sequence[str], below: Sequence[Sequence[str]]) -> int:
    """A header names times and prices. One with other names stands right above a date."""
    names = score_names(_COLUMNS | PRICE_COLUMNS)(row, below)
    if len(row) < 2 or any(map(is_dated, row[:30])) or holds_units(row):
        return names
    first = next((one for one in below if not holds_units(one)), [])
    over_dates = any(map(is_dated, first[:30]))
    return 2 * names + 2 * over_dates + any(PRICE_WORD.search(words(cell[:200])) for cell in row[:30])


def _find_columns(table: Table) -> dict[str, Column]:
    """The columns that say when each row holds."""
    if not len(table.lines):
        raise table.error("there are no prices under the header")
    columns = table.named(_COLUMNS)
    _find_by_cells(table, columns)
    if "start" not in columns and "date" in columns:
        columns["start"] = columns.pop("date")
    if "start" not in columns:
        raise table.error(f"no from or timestamp column among {table.list_columns()}: expected {_EXPECTED}")
    for column in table.columns:
        if column not in columns.values() and "days" not in columns and _holds_days(column):
            raise table.error(f"{quote(column.name)} holds days of the week: name it days")
        if _UNSUPPORTED.search(words(column.name)):
            raise table.error(f"prices can vary by time, weekday or date, but not by {quote(column.name)}")
    return columns


def _find_by_cells(table: Table, columns: dict[str, Column]) -> None:
    """Adds the time columns that have other names than the usual ones."""
    rest = [column for column in table.columns if column not in columns.values()]
    dated = [column for column in rest if is_dated(column.texts[0])]
    clocks = [one for one in rest if one not in dated and (":" in one.texts[0] or split_range(one.texts[0]))]
    clocks = [one for one in clocks if split_range(one.texts[0]) or parse_clock(one.texts[0]) is not None]
    days = [one for one in dated if (stamp := parse_stamp(one.texts[0])) and stamp.second is None]
    if "start" not in columns:
        # A time in UTC beats the same time on a wall clock.
        timed = sorted(
            (one for one in dated if one not in days), key=lambda one: "utc" not in one.name.lower()
        )
        for column in ([] if "date" in columns else timed) or clocks or ([] if "date" in columns else days):
            columns.setdefault("end" if _END.search(words(column.name)) else "start", column)
    if "start" in columns and not is_dated(columns["start"].texts[0], counts=True):
        for column in days:
            if _DATE.fullmatch(words(column.name)):
                columns.setdefault("date", column)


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
                for one in (earlier, span):
                    if one.skipped:
                        raise InputError(_SKIPPED, path, one.line)
                first, second = sorted((earlier.line, span.line))
                raise InputError(f"line {first} gives other prices for the same time", path, second)
            span = earlier._replace(end=max(earlier.end, span.end))
        merged.append(span)
    return tuple(merged)


def _weekly_spans(table: Table, columns: dict[str, Column], bands: list[Band]) -> list[_Span]:
    starts = (_times_of_day(columns["start"]) % DAY).tolist()
    ends = exclusive_end(_times_of_day(columns["end"])) if "end" in columns else None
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


def _times_of_day(column: Column) -> Times:
    """Each row's second of the day. A bare number is an hour."""

    def parse(text: str) -> int | None:
        return parse_clock(f"{text}:00" if text.isdigit() else text)

    return column.complete().array(requiring(parse, "a time of day such as 07:30"))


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
    starts, offsets, timed = _wall_times(table, columns["start"], columns.get("date"))
    instants = _instants(columns["start"], starts, offsets, zone)
    if "end" in columns:
        ends = _stated_ends(table, columns, starts, offsets, instants, zone).tolist()
    elif _ENDING.search(words(columns["start"].name)) and not columns["start"].texts[0].isdigit():
        # With time reversed, the end of each row is its start.
        ends, preceding = instants.tolist(), _ends(sorted(set((-instants).tolist())), timed)
        instants = np.array([-preceding[-end] for end in ends])
    else:
        following = _ends(sorted(set(instants.tolist())), timed)
        ends = [following[start] for start in instants.tolist()]
    skipped = (offsets == NO_OFFSET) & (np.less(*wall_offsets(zone, starts)) if zone else False)
    spans = list(map(_Span, instants.tolist(), ends, bands, table.lines.tolist(), skipped.tolist()))
    for span in spans:
        if span.end <= span.start:
            cause = _SKIPPED if span.skipped else "the row does not end after it starts"
            raise InputError(cause, table.path, span.line)
    return spans, zone is not None or bool((offsets != NO_OFFSET).any())


def _wall_times(table: Table, column: Column, dates: Column | None) -> tuple[Times, Times, bool]:
    """A column's times on their own clock, their UTC offsets, and whether they have times of day."""
    day_first = any(_DAY_FIRST.fullmatch(words(one.name)) for one in table.columns)
    stamps = read_stamps(dates or column, table.spelling, "dmy" if day_first else None)
    wall = stamps.wall
    if dates:
        seconds = _times_of_day(column)
        numbered = all(map(str.isdigit, column.texts.tolist())) and not _END.search(words(column.name))
        from_one = numbered and (seconds.min(), seconds.max()) == (_HOUR, DAY)  # Hour 1 begins at midnight.
        wall = wall + seconds - _HOUR * from_one
    named = offset_named(re.sub("(?<=[a-z])UTC", " UTC", column.name))
    offsets = np.where(stamps.offsets == NO_OFFSET, NO_OFFSET if named is None else named, stamps.offsets)
    return wall, offsets, stamps.timed or dates is not None


def _instants(column: Column, wall: Times, offsets: Times, zone: tzinfo | None) -> Times:
    """Unix times, or the wall-clock times as they are if nothing says whose clock that is."""
    local = offsets == NO_OFFSET
    if zone is None and local.all():
        return wall
    if zone is None and local.any():
        cause = "this time has no UTC offset, and others have: add it, or give --timezone"
        raise InputError(cause, column.path, int(column.lines[local.argmax()]))
    instants = wall - offsets
    if zone:
        step = -1 if wall[0] > wall[-1] else 1
        instants[local] = to_instants(zone, wall[local][::step])[0][::step]
    return instants


def _stated_ends(
    table: Table,
    columns: dict[str, Column],
    starts: Times,
    offsets: Times,
    instants: Times,
    zone: tzinfo | None,
) -> Times:
    """The times in the column of ends, on the same clock as the `instants` at which the rows start."""
    column = columns["end"]
    if "date" in columns or parse_clock(column.texts[0]) is not None:
        ends = starts - starts % DAY + exclusive_end(_times_of_day(column))
        end_offsets = offsets
        repeated = np.greater(*wall_offsets(zone, starts)) if zone else np.False_
        ends = np.where((ends <= starts) & ~(repeated & (starts - ends < _HOUR)), ends + DAY, ends)
    else:
        ends, end_offsets, timed = _wall_times(table, column, None)
        ends = exclusive_end(ends) if timed else ends + DAY
    if zone is None and (offsets == NO_OFFSET).all() != (end_offsets == NO_OFFSET).all():
        raise table.error("starts and ends must both have a UTC offset, or neither")
    found = _instants(column, ends, end_offsets, zone)
    if zone is None:
        return found
    # When the clocks go back, a short row's end could be in either pass. The next row tells which.
    lengths, local = ends - starts, (offsets == NO_OFFSET) & (end_offsets == NO_OFFSET)
    lengths = np.where((lengths <= 0) & np.greater(*wall_offsets(zone, starts)), lengths + _HOUR, lengths)
    followed = np.isin(instants + lengths, instants) | (found <= instants)
    return np.where(local & followed & (lengths > 0) & (lengths <= _HOUR), instants + lengths, found)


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

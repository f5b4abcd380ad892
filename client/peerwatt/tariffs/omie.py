"""OMIE's day-ahead prices for Spain and Portugal, for one day or for several files joined end to end.

A `marginalpdbc` file has a row for each period: year, month, day, period, Portugal's price and Spain's. A
daily report has the date in its title, the periods across its header, and a row for each country. Both count
periods from midnight in Madrid, so a day has 23, 24 or 25 hours, or four times as many quarter-hours.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from itertools import groupby, pairwise
from typing import NamedTuple

from peerwatt.errors import InputError
from peerwatt.files.clock import find_zone, spell_time
from peerwatt.files.columns import Column
from peerwatt.files.numbers import is_missing
from peerwatt.files.sheets import Rows, Sheet
from peerwatt.files.stamps import parse_stamp
from peerwatt.files.table import Table, head
from peerwatt.files.text import Source, quote, words

_LIST = re.compile(r"marginalp[di]bc(pt)?")
_REPORT = re.compile(r"om(ie|el) mercado de electricidad")
_PRICE_ROW = re.compile(r"precio marginal(?: en el sistema (espa|portugu)\w* ?\w*)? (eur mwh|cent kwh)")
_PRICE = re.compile(r"(-?[0-9]{1,9})(?:[.,]([0-9]{1,9}))?(?:[eE]([+-]?[0-9]{1,2}))?")
_HEADINGS = "start", "end", "ES Spain (EUR/MWh)", "PT Portugal (EUR/MWh)"
_QUARTER_HOURS_FROM = date(2025, 10, 1)
_HOUR = 3600


class _Period(NamedTuple):
    line: int
    start: int
    end: int
    spain: str
    portugal: str


def read_omie(source: Source, sheets: Sequence[Sheet], *, area_chosen: bool) -> Table | None:
    """The prices as a table with a start and an end in each row, or None if the file is not OMIE's."""
    for sheet in sheets:
        top = [row for _, row in head(sheet)]
        for first, (title, below) in enumerate(pairwise(top)):
            is_list = _is_list_title(title) and len(below) > 4
            if is_list or (_is_report_title(title) and _is_report_header(below)):
                rows = list(sheet.filled_rows())[first:]
                periods = list((_list_periods if is_list else _report_periods)(source, rows))
                return _table(source, sheet, rows[0][0], periods, area_chosen)
    return None


def _is_list_title(row: Sequence[str]) -> bool:
    return len(row) == 1 and bool(_LIST.fullmatch(words(row[0][:50])))


def _is_report_title(row: Sequence[str]) -> bool:
    return len(row) > 1 and bool(_REPORT.fullmatch(words(row[0][:50])))


def _is_report_header(row: Sequence[str]) -> bool:
    return len(row) > 2 and not row[0] and bool(re.fullmatch(r"[0-9]+|h[0-9]+q[1-4]", row[1].lower()))


def _list_periods(source: Source, rows: Rows) -> Iterator[_Period]:
    """A star ends each file."""
    for line, row in rows:
        if _is_list_title(row) and "pibc" in row[0].lower():
            raise InputError(
                "has OMIE's intraday prices: use its day-ahead file, marginalpdbc", source.path, line
            )
    ended = {line for (line, _), (_, below) in pairwise(rows) if below == ["*"]}
    for key, group in groupby(rows, lambda one: one[1][:3]):
        own = list(group)
        if key == ["*"] or _is_list_title(key):
            continue
        day, last_line = _listed_day(source, *own[0]), own[-1][0]
        for number, (line, row) in enumerate(own, 1):
            if len(row) > 6 or row[3:4] not in ([str(number)], [f"{number:02}"]):
                cause = f"expected period {number} of {day}, then Portugal's price and Spain's"
                raise InputError(cause, source.path, line)
        # The first 24 of a day's quarter-hours would pass for its hours.
        if last_line not in ended and day >= _QUARTER_HOURS_FROM and len(own) <= 25:
            raise InputError(f"OMIE's file for {day} is cut short: no * ends it", source.path, last_line)
        for (line, row), (start, end) in zip(own, _spans(source, last_line, day, len(own)), strict=True):
            portugal, spain = (_price(source, line, cell) for cell in [*row, "", ""][4:6])
            yield _Period(line, start, end, spain, portugal)


def _listed_day(source: Source, line: int, row: Sequence[str]) -> date:
    if re.fullmatch(r"20[0-9]{2}( [0-9]{1,2}){2}", " ".join(row[:3])):
        with suppress(ValueError):
            return date(*map(int, " ".join(row[:3]).split()))
    raise InputError(f"{quote(';'.join(row[:3]))} is not a year, a month and a day", source.path, line)


def _report_periods(source: Source, rows: Rows) -> Iterator[_Period]:
    titles = [at for at, (_, row) in enumerate(rows) if _is_report_title(row)]
    for first, last in zip(titles, [*titles[1:], len(rows)], strict=True):
        (title_line, title), *below = rows[first:last]
        day = _reported_day(source, title_line, title)
        header_line, header = below[0] if below else (title_line, [])
        labels = [cell.upper() for cell in header[1:]]
        quarters = [f"H{number // 4 + 1}Q{number % 4 + 1}" for number in range(len(labels))]
        numbers = [str(number + 1) for number in range(len(labels))]
        if labels != numbers and (labels != quarters or len(labels) <= 25):
            cause = "the header does not count a day's periods, as 1, 2, 3 or H1Q1, H1Q2, H1Q3"
            raise InputError(cause, source.path, header_line)
        spans = _spans(source, header_line, day, len(labels))
        prices: dict[str, list[str]] = {}
        for line, row in below[1:]:
            if named := _PRICE_ROW.fullmatch(words(row[0][:100])):
                if len(row) - 1 != len(labels):
                    cause = f"the row has {len(row) - 1} prices and the header has {len(labels)} periods"
                    raise InputError(cause, source.path, line)
                own = [_price(source, line, cell, in_cents=named[2] == "cent kwh") for cell in row[1:]]
                if prices.setdefault(named[1] or "espa", own) != own:
                    raise InputError("an earlier row gives other prices for this country", source.path, line)
        if not prices:
            raise InputError("OMIE's report has no row of `Precio marginal`", source.path, title_line)
        spanish, portuguese = (prices.get(country, [""] * len(spans)) for country in ("espa", "portugu"))
        for (start, end), spain, portugal in zip(spans, spanish, portuguese, strict=True):
            yield _Period(title_line, start, end, spain, portugal)


def _reported_day(source: Source, line: int, title: Sequence[str]) -> date:
    """The title has the time of publication, then the day of delivery, and then the report's name."""
    if not words(title[-1][:100]).startswith("precio del mercado diario"):
        cause = f"is OMIE's report {quote(title[-1])}: only `Precio del mercado diario` is read"
        raise InputError(cause, source.path, line)
    stamp = parse_stamp(title[-2])
    for order, days in stamp.days if stamp else ():
        if order in ("", "dmy"):
            return date(1970, 1, 1) + timedelta(days)
    raise InputError(f"{quote(title[-2])} is not a day of delivery such as 18/02/2025", source.path, line)


def _spans(source: Source, line: int, day: date, count: int) -> list[tuple[int, int]]:
    """The Unix times at which each of the day's periods starts and ends."""
    zone = find_zone("Europe/Madrid")
    start, end = (int(datetime.combine(day + timedelta(n), time(), zone).timestamp()) for n in (0, 1))
    hours = (end - start) // _HOUR
    if count not in (hours, 4 * hours):
        cause = f"{day} has {hours} hours or {4 * hours} quarter-hours, and the file has {count} periods"
        raise InputError(cause, source.path, line)
    step = (end - start) // count
    return [(one, one + step) for one in range(start, end, step)]


def _price(source: Source, line: int, cell: str, *, in_cents: bool = False) -> str:
    """EUR/MWh with a decimal point. OMIE gives two decimal places of that, or three of cents per kWh."""
    if is_missing(cell):
        return ""
    text = cell.replace("\u2212", "-")
    number = _PRICE.fullmatch(text.replace(".", "", 1) if re.fullmatch(r".*\.[0-9]{3},.*", text) else text)
    if not number or (len(number[2] or "") == 3 and not number[3] and not in_cents):
        raise InputError(f"{quote(cell)} is not a price as OMIE writes one, such as 53,03", source.path, line)
    return f"{number[1]}.{number[2] or 0}e{int(number[3] or 0) + in_cents}"


def _table(source: Source, sheet: Sheet, line: int, periods: Sequence[_Period], area_chosen: bool) -> Table:
    lines, starts, ends, spain, portugal = zip(*periods, strict=True)
    times = [[spell_time(one, 0) for one in own] for own in (starts, ends)]
    cells = dict(zip(_HEADINGS, [*times, spain, portugal], strict=True))
    if not area_chosen:
        if any(spain) and any(portugal) and spain != portugal:
            cause = "has different prices for Spain and Portugal: give --price-area ES or --price-area PT"
            raise InputError(cause, source.path)
        del cells[_HEADINGS[3 if any(spain) else 2]]
    columns = [Column.of(source.path, name, own, lines) for name, own in cells.items()]
    return Table(source.path, replace(source.spelling, decimal="point"), sheet, (), line, columns)

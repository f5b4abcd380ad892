"""Finds the tables of readings in a sheet that was laid out for people to look at.

Such a sheet may have a second table below or beside the first, rows of totals, a date that heads each day's
rows, or a name that is written only once. What comes out has one reading's time and values in every row.
"""

import re
from bisect import bisect_right
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.clock import DAY
from peerwatt.files.columns import Column
from peerwatt.files.numbers import Numbers, is_number
from peerwatt.files.sheets import Batch, Sheet
from peerwatt.files.stamps import is_dated, parse_clock, parse_stamp, split_range
from peerwatt.files.table import Table, read_table
from peerwatt.files.text import Source, quote, words
from peerwatt.meters.notes import Notes, count
from peerwatt.meters.timestamps import find_across
from peerwatt.meters.totals import adds_up
from peerwatt.meters.vocabulary import Vocabulary, describe, is_plain, says

MAX_TABLES = 2_000

_EXPECTED = "column names such as timestamp, member, consumption_kwh and generation_kwh"
_LABELS = ("member", "connection", "community", "unit")
_NAMES_BOTH = 12
"""The score of a row that names both a time and readings."""
_MOST_TITLE_ROWS = 60
_MOST_ODD_ROWS = 20_000
"""Rows with no time are looked at one by one. With more than this, the first is reported as a fault."""

Mask = NDArray[np.bool_]


def find_tables(source: Source, sheets: Sequence[Sheet], vocabulary: Vocabulary, notes: Notes) -> list[Table]:
    """The tables of readings in a file. A table of days beside one of shorter intervals is left out."""
    finder = _Finder(source, vocabulary, notes)
    whole = finder.read(sheets)
    tables = [finder.tidy(one) for block in finder.blocks(whole) for one in finder.side_by_side(block)]
    tables = [table for table in tables if len(table.lines)]
    if not tables:
        raise whole.error("there are no readings under the header")
    if len(tables) > 1 and (fine := [table for table in tables if not finder.is_daily(table)]):
        if len(fine) < len(tables):
            notes.add(source.path, f"left out {count(len(tables) - len(fine), 'table')} of days or totals")
        tables = fine
    # A sheet holds on to the file's bytes, which are no longer needed.
    released = replace(whole.sheet, batches=lambda: iter(()))
    return [replace(_with_distinct_names(table), sheet=released) for table in tables]


class _Finder:
    def __init__(self, source: Source, vocabulary: Vocabulary, notes: Notes) -> None:
        self._source, self._vocabulary, self._notes = source, vocabulary, notes

    def read(self, sheets: Sequence[Sheet]) -> Table:
        return read_table(self._source, self._score, _EXPECTED, sheets, loose=True)

    def blocks(self, table: Table) -> Iterator[Table]:
        """The table, cut wherever titles or another header begin a new one."""
        starts = self._block_starts(table)
        if len(starts) >= MAX_TABLES:
            raise InputError(f"is past the limit of {MAX_TABLES:,} tables", table.path)
        if not starts:
            yield table
            return
        for sheet in _cut(table.sheet, starts):
            block = self.read([sheet])
            if self._time_columns(block):
                yield block
            elif len(block.lines):
                self._notes.add(table.path, f"the table on line {block.header_line} has no times: left out")

    def side_by_side(self, table: Table) -> Iterator[Table]:
        """The table, cut before each column of times that follows readings and has rows of its own."""
        columns, times = table.columns, self._time_columns(table)
        cuts = [0]
        for at, column in enumerate(columns):
            earlier = [one for one in columns[cuts[-1] : at] if one in times] if column in times else []
            if not earlier or not self._have_numbers(columns[columns.index(earlier[0]) : at], times):
                continue
            if self._have_numbers(columns[at:], times) and _stands_apart(column, earlier, columns[at:]):
                cuts.append(at)
        if len(cuts) == 1:
            yield table
            return
        for first, end in zip(cuts, [*cuts[1:], len(columns)], strict=True):
            titles = [row[first:end] for row in table.preamble if any(row[first:end])]
            part = replace(table, columns=columns[first:end], preamble=titles)
            yield part.take(_filled_cells(part.columns) > 0)

    def tidy(self, table: Table) -> Table:
        """The table with only its rows of readings, each of them complete."""
        table = self._without_totals(table)
        if len(table.lines) and not is_plain([column.name for column in table.columns]):
            table = self._filled_down(self._with_dates(table))
        if table.remarks:
            self._notes.add(table.path, "remarks to the right of the named columns were not read")
        overlong = np.isin(table.lines, list(table.overlong))
        for line in table.lines[overlong].tolist():
            self._notes.fault(table.too_wide(line))
        return table.take(~overlong)

    def is_daily(self, table: Table) -> bool:
        """Whether no time in the table falls inside a day."""
        if find_across([column.name for column in table.columns]):
            return False
        texts = [text for column in self._time_columns(table) for text in column.texts[:60].tolist()]
        ends = [end for text in texts for end in (None if parse_stamp(text) else split_range(text)) or [text]]
        seconds = [stamp.second if (stamp := parse_stamp(end)) else parse_clock(end) for end in ends]
        return not any(0 < (second or 0) < DAY - 60 for second in seconds)

    def _score(self, row: Sequence[str], below: Sequence[Sequence[str]]) -> int:
        """A header has no date, names a time and readings, and stands over a row with a date."""
        if len(row) < 2 or _has_date(row, counts=False):
            return 0
        names = [cell for cell in row[:30] if not re.search(r"(?<![0-9])(19|20)[0-9]{2}(?![0-9])", cell)]
        roles = {self._vocabulary.meaning(name).role for name in names if not is_number(name)}
        has_values = "value" in roles or find_across(row) is not None
        over_dates = any(len(other) > 1 and _has_date(other, counts="time" in roles) for other in below)
        score = 3 * ("time" in roles) + 3 * has_values + over_dates
        # Of two rows with the same claim, the lower is the header, and the upper a title.
        return score and 2 * score + (bool(below) and _has_date(below[0], counts="time" in roles))

    def _role(self, column: Column) -> str:
        return self._vocabulary.meaning(column.name).role

    def _time_columns(self, table: Table) -> list[Column]:
        """The columns that hold dates or times of day, with those that are named so first."""
        found = []
        for role in ("time", ""):
            for column in (one for one in table.columns if self._role(one) == role):
                texts = [text for text in column.texts[:4].tolist() if text]
                if any(is_dated(text, counts=bool(role)) or _is_clock(text) for text in texts):
                    found.append(column)
        return found

    def _have_numbers(self, columns: Sequence[Column], times: Sequence[Column]) -> bool:
        others = (one for one in columns if one not in times and self._role(one) in ("value", ""))
        return any(is_number(text) for one in others for text in one.texts[:4].tolist())

    def _block_starts(self, table: Table) -> list[int]:
        """The lines on which later tables begin."""
        times = self._time_columns(table)
        if not times:
            return []
        rows = np.flatnonzero(_worded(times[0]))[:_MOST_ODD_ROWS].tolist()
        worded = {int(table.lines[row]): table.row(row) for row in rows}
        headers = {
            line
            for line, cells in worded.items()
            if self._score(table.remarks.get(line, cells), ()) >= _NAMES_BOTH
        }
        titles = {row[0] for row in table.preamble if row[0]} - {table.row(0)[0]}
        starts = set()
        for line in sorted(headers | set(table.repeats)):
            below = row = int(np.searchsorted(table.lines, line))
            while row > max(below - _MOST_TITLE_ROWS, 0):
                cells = table.row(row - 1)
                timed = _is_time(times[0].cell(row - 1)) and int(table.lines[row - 1]) not in table.overlong
                if timed and sum(map(bool, cells)) > 1 and cells[0] not in titles:
                    break
                row -= 1
            if row < below or line in headers:
                starts.add(int(table.lines[row]))
        return sorted(starts - {int(table.lines[0])})

    def _without_totals(self, table: Table) -> Table:
        """Leaves out the rows of totals among the readings, and the totals and remarks after them."""
        times = self._time_columns(table)
        if not times:
            return table
        labelled = np.zeros(len(table.lines), np.bool_)
        for column in times:
            labelled |= _worded(column, saying="summary")
        blank = np.any([column.blank for column in times], axis=0)
        if blank.any():
            for column in (one for one in table.columns[:4] if one not in times):
                labelled |= blank & _worded(column, saying="summary")
        dropped = labelled | self._unlabelled_totals(table, times, labelled, blank)
        closing = len(dropped)
        for row in range(len(dropped) - 1, max(len(dropped) - 200, 0), -1):
            cells = [cell for cell in table.row(row) if cell]
            if dropped[row] or not (cells[0][0].isdigit() or any(map(is_number, cells))):
                closing = row
            elif any(_is_time(column.cell(row)) for column in times):
                break
        timed = [any(_is_time(one.cell(row)) for one in times) for row in range(closing, len(dropped))]
        dropped[closing:] |= ~np.array(timed, np.bool_)
        if dropped.any():
            self._notes.add(table.path, f"left out {count(int(dropped.sum()), 'row')} of totals or remarks")
        return table.take(~dropped)

    def _unlabelled_totals(self, table: Table, times: Sequence[Column], labelled: Mask, blank: Mask) -> Mask:
        """The rows with no time of day whose values are the sums of the rows before or after them."""
        # A spreadsheet writes midnight as a bare date, so a date among times proves nothing by itself.
        timed = np.strings.find(times[0].texts, ":") >= 0
        odd = blank | labelled | (~timed & timed.any())[times[0].codes]
        found = np.zeros(len(odd), np.bool_)
        if not (odd & ~labelled).any() or odd.sum() > min(_MOST_ODD_ROWS, len(odd) // 2):
            return found
        columns = [one for one in table.columns if self._role(one) == "value"]
        columns = columns or [one for one in table.columns if self._have_numbers([one], times)]
        if not columns:
            return found
        numbers = Numbers(columns, table.separator, table.spelling)
        values = np.column_stack([numbers.floats_or_nan(column) for column in columns])
        running = np.cumsum(np.nan_to_num(np.where(odd[:, None], 0, values)), axis=0)
        marks = [0, *np.flatnonzero(odd).tolist(), len(odd) - 1]
        for before, row, after in zip(marks, marks[1:], marks[2:], strict=False):
            own, known = values[row], ~np.isnan(values[row])
            sums = (running[row] - running[before] * odd[before], running[after] - running[row], running[-1])
            # Between a few readings, a midnight could be their sum by chance.
            apart = blank[row] or min(row - before, after - row) > 2 or row in (0, len(odd) - 1)
            found[row] = apart and any(adds_up(own[known], one[known]).any() for one in sums)
        return found

    def _with_dates(self, table: Table) -> Table:
        """Gives a column of its own to dates that stand among the times of day, or above the header."""
        times = self._time_columns(table)
        if len(times) == 0 or not any(map(_is_clock, times[0].texts[:4].tolist())):
            return table
        column = times[0]
        if any(is_dated(text, counts=True) for one in times[1:] for text in one.texts[:4].tolist()):
            return table
        heads = column.array(is_dated)
        above = [cell for row in table.preamble for cell in row if is_dated(cell)]
        if not heads[0] and len(above) != 1:
            return table
        texts = np.append(column.texts, [*above[:1], "24:00"])
        latest = np.maximum.accumulate(np.where(heads, np.arange(len(heads)), -1))
        dates = np.where(latest < 0, len(column.texts), column.codes[latest]).astype(np.int32)
        clocks = np.where(_closes_day(column, dates, heads), len(texts) - 1, column.codes).astype(np.int32)
        columns = [replace(one, texts=texts, codes=clocks) if one is column else one for one in table.columns]
        columns.append(replace(column, name="date", texts=texts, codes=dates))
        lines = table.lines[~heads]
        return replace(table, columns=[one.take(~heads, lines) for one in columns])

    def _filled_down(self, table: Table) -> Table:
        """Repeats a member, register, unit or date that is written only where it changes."""
        times, columns = self._time_columns(table), list(table.columns)
        headings, every_row = np.zeros(len(table.lines), np.bool_), np.ones(len(table.lines), np.bool_)
        for at, column in enumerate(table.columns):
            first, role = column.cell(0), self._role(column)
            is_day = column in times and (stamp := parse_stamp(first)) is not None and stamp.second is None
            labels = role in _LABELS or (role == "register" and describe(first).channel)
            if not first or not (labels or (is_day and len(times) > 1)):
                continue
            blank = column.blank
            if blank.sum() * 2 >= len(blank) and np.diff(column.codes[~blank]).all():
                latest = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
                columns[at] = replace(column, codes=column.codes[latest]).take(every_row, column.lines)
                headings |= ~blank & (_filled_cells(table.columns) == 1)
                self._notes.add(table.path, f"an empty cell of {quote(column.name)} repeats the one above it")
        return replace(table, columns=columns).take(~headings)


def _cut(sheet: Sheet, starts: Sequence[int]) -> Iterator[Sheet]:
    """The parts of a sheet that begin on these lines, and the part before them, in one pass."""
    for _, group in groupby(sheet.rows(), lambda pair: bisect_right(starts, pair[0])):
        lines, cells = map(list, zip(*group, strict=True))

        def batches(lines: list[Any] = lines, cells: list[Any] = cells) -> Iterator[Batch]:
            yield lines, [list(row) for row in cells]

        yield replace(sheet, batches=batches)


def _stands_apart(column: Column, earlier: Sequence[Column], rest: Sequence[Column]) -> bool:
    """Whether a column of times begins another table, and does not just say more about the same rows."""
    blank = column.blank
    if ((blank != earlier[0].blank) & ~_worded(earlier[0])).any():
        return not _filled_cells(rest[:2])[blank].any()
    twins = [one for one in earlier if one.name == column.name]
    return bool(twins) and bool((twins[0].texts[twins[0].codes] != column.texts[column.codes]).any())


def _closes_day(column: Column, dates: NDArray[np.int32], heads: Mask) -> Mask:
    """The rows whose 00:00 means 24:00: they stand beside the day's last times, and not beside its first."""
    seconds = column.array(lambda text: -1 if (second := parse_clock(text)) is None else second)
    seconds = np.where(heads, -1, seconds)
    neighbours = [np.where(np.roll(dates, by) == dates, np.roll(seconds, by), -1) for by in (1, -1)]
    neighbours[0][0] = neighbours[1][-1] = -1
    closes: Mask = (seconds == 0) & (np.maximum(*neighbours) > DAY // 2)
    return closes


def _with_distinct_names(table: Table) -> Table:
    """Tells apart columns of readings that share a name: by the titles above them, or else by their order."""
    names = [column.name for column in table.columns]
    repeated = {
        name for name, times in Counter(names).items() if times > 1 and describe(name).role == "value"
    }
    if not repeated or (is_plain(names) and not table.preamble):
        return table
    titles, title = [], ""
    above = table.preamble[-1] if table.preamble else []
    for at in range(len(names)):
        title = (above[at] if at < len(above) else "") or title
        titles.append(title)
    titled = [f"{title} {name}".strip() for title, name in zip(titles, names, strict=True)]
    if len({titled[at] for at, name in enumerate(names) if name in repeated}) > len(repeated):
        names = [titled[at] if describe(name).role == "value" else name for at, name in enumerate(names)]
    seen: Counter[str] = Counter()
    columns = []
    for column, name in zip(table.columns, names, strict=True):
        seen[name] += column.name in repeated
        suffix = {0: "", 1: "", 2: " (2nd)", 3: " (3rd)"}.get(seen[name], f" ({seen[name]}th)")
        columns.append(replace(column, name=name + suffix))
    return replace(table, columns=columns)


def _has_date(row: Sequence[str], *, counts: bool) -> bool:
    return any(is_dated(cell, counts=counts) for cell in row[:30])


def _is_clock(text: str) -> bool:
    marked = re.search(":|[0-9]h[0-9]", text) is not None
    return marked and not is_dated(text) and (parse_clock(text) is not None or bool(split_range(text)))


def _is_time(text: str) -> bool:
    return is_dated(text, counts=True) or _is_clock(text)


def _worded(column: Column, saying: str | None = None) -> Mask:
    """The rows whose cell is words and not a time. With `saying`, those with a word of that kind."""
    codes = np.flatnonzero((column.texts != "") & ((column.texts < "0") | (column.texts >= ":")))
    if saying:  # As in "17.02.2025 total". A time ends in a digit, or in Z, AM or PM.
        codes = np.union1d(
            codes, np.flatnonzero(np.strings.rstrip(column.texts, "0123456789ZM") == column.texts)
        )
    found = np.zeros(len(column.texts), np.bool_)
    for code, text in zip(codes.tolist(), column.texts[codes].tolist(), strict=True):
        label = " ".join(re.findall(r"[^\W\d]{1,30}", text[:100]))
        found[code] = says(saying, words(label)) if saying else not _is_time(text)
    return found[column.codes]


def _filled_cells(columns: Sequence[Column]) -> NDArray[np.intp]:
    filled: NDArray[np.intp] = np.sum([~column.blank for column in columns], axis=0)
    return filled

"""The one table reader: it finds the header among titles and blank rows, and gathers the columns below it."""

import re
from array import array
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.columns import Column, ColumnBuilder
from peerwatt.files.sheets import MAX_COLUMNS, Batch, Rows, Sheet, find_sheets, trim
from peerwatt.files.text import MEGABYTE, Source, Spelling, quote, read_source, words

MAX_CELLS = 60_000_000
_MAX_MEMBER_BYTES = 10 * MEGABYTE
_HEAD_ROWS = 60
_MOST_REMARKS = 20_000
_UNIT_CELL = re.compile(r"[\[(].*[\])]|[-$€£%]|°[cf]|w/m[2²]|([^\d/]{1,5}/)?[km]?wh?|", re.IGNORECASE)
_SPLIT_NUMBER = re.compile(r"(^|,)-?[0-9]+,[0-9]+,")

Score = Callable[[Sequence[str], Sequence[Sequence[str]]], int]
"""How much a row, given the two rows after it, looks like the header. Zero means not at all."""


@dataclass(frozen=True)
class Table:
    """The columns under a header. Blank rows, comments and repeats of the header are left out."""

    path: Path
    spelling: Spelling
    sheet: Sheet
    preamble: Sequence[Sequence[str]]
    header_line: int
    columns: Sequence[Column]
    repeats: Sequence[int] = ()
    """The lines on which the header is repeated."""
    overlong: Mapping[int, int] = field(default_factory=dict)
    """In a table that was read loosely, the number of cells on each line that has too many."""
    remarks: Mapping[int, Sequence[str]] = field(default_factory=dict)
    """The first lines on which a loose reading passed over words to the right of the columns, in full."""

    @property
    def separator(self) -> str:
        return self.sheet.separator

    @property
    def lines(self) -> NDArray[np.int32]:
        return self.columns[0].lines

    def error(self, cause: str) -> InputError:
        """An error at the header."""
        return InputError(cause, self.path, self.header_line)

    def too_wide(self, line: int) -> InputError:
        """The error for one of the `overlong` lines."""
        return InputError(_too_wide(self.overlong[line], len(self.columns), self.sheet), self.path, line)

    def row(self, row: int) -> list[str]:
        return [column.cell(row) for column in self.columns]

    def take(self, rows: NDArray[np.bool_]) -> "Table":
        """Only these rows."""
        if rows.all():
            return self
        lines = self.lines[rows]
        return replace(self, columns=[column.take(rows, lines) for column in self.columns])

    def named(self, patterns: Mapping[str, str]) -> dict[str, Column]:
        """For each key, the column whose name's words match its pattern. Two such columns are an error."""
        found: dict[str, Column] = {}
        for column in self.columns:
            key = _key(column.name, patterns)
            if key in found:
                raise self.error(f"both {quote(found[key].name)} and {quote(column.name)} give the {key}")
            if key:
                found[key] = column
        return found

    def list_columns(self) -> str:
        """The names of the columns, for a message."""
        names = [quote(column.name) for column in self.columns]
        return ", ".join(names[:12]) + (", ..." if len(names) > 12 else "")


class _Header(NamedTuple):
    score: int
    width: int
    sheet: Sheet
    rows: Rows
    at: int


class _Excess:
    """Sorts the cells to the right of the header's into remarks, and signs that a row's cells have moved."""

    def __init__(self, width: int, sheet: Sheet) -> None:
        self.lines: dict[int, int] = {}
        self.remarks: dict[int, list[str]] = {}
        self._width, self._commas = width, sheet.separator == ","

    def add(self, line: int, row: Sequence[str], padded_width: int) -> None:
        cells = trim(row)
        # In an unquoted 0,5 the 5 becomes a cell of its own, and pushes the others to the right.
        pushed = self._commas and len(row) > padded_width and _SPLIT_NUMBER.search(",".join(cells))
        if pushed or re.fullmatch(r"[-+0-9.,]+", cells[self._width] if len(cells) > self._width else ""):
            self.lines[line] = len(cells)
        elif len(self.remarks) < _MOST_REMARKS:
            self.remarks[line] = cells


def score_names(patterns: Mapping[str, str]) -> Score:
    """Scores a row by how many of these columns it names."""
    return lambda row, _: len({_key(cell, patterns) for cell in row} - {""})


def read_by_member(path: Path, patterns: Mapping[str, str], expected: str) -> tuple[Table, dict[str, Column]]:
    """A small file's table with a row for each member, and its columns by the keys of `patterns`."""
    table = read_table(read_source(path, _MAX_MEMBER_BYTES, Spelling()), score_names(patterns), expected)
    columns = table.named(patterns)
    if len(columns) < len(patterns) or not len(table.lines):
        raise table.error(f"expected {expected}, with a row for each member")
    return table, columns


def read_table(
    source: Source, score: Score, expected: str, sheets: Sequence[Sheet] | None = None, *, loose: bool = False
) -> Table:
    """Reads the table under the best header. `expected` describes one, for the message if there is none.

    A row with more cells than the header is an error. If `loose`, it is cut short and left to the caller.
    """
    header = _find_header(source, find_sheets(source) if sheets is None else sheets, score, expected)
    header_line, names = header.rows[header.at]
    if len(names) > MAX_COLUMNS:
        raise InputError(f"is past the limit of {MAX_COLUMNS:,} columns", source.path, header_line)
    last_line, titles = header_line, names
    for line, units in header.rows[header.at + 1 : header.at + 2]:
        if len(units) <= len(names) and holds_units(units):
            padded = chain(units, [""] * len(names))
            last_line, titles = line, [f"{a} {b}".strip() for a, b in zip(names, padded, strict=False)]
    excess = _Excess(len(names), header.sheet)
    columns = _gather(source, header.sheet, titles, last_line, excess, loose)
    preamble = [row for _, row in header.rows[: header.at]]
    repeats = _rows_equal(columns, names)
    table = Table(source.path, source.spelling, header.sheet, preamble, header_line, columns)
    table = replace(
        table, repeats=table.lines[repeats].tolist(), overlong=excess.lines, remarks=excess.remarks
    )
    keep = np.ones(len(table.lines), np.bool_)
    keep[repeats] = False
    keep[_rows_equal(columns, [""] * len(names))] = False
    alone = _rows_equal(columns[1:], [""] * (len(names) - 1)) if len(names) > 1 else np.arange(0)
    keep[alone[np.strings.startswith(columns[0].texts, "#")[columns[0].codes[alone]]]] = False
    return table.take(keep)


def head(sheet: Sheet) -> Rows:
    """The first rows that are not blank."""
    return list(islice(sheet.filled_rows(), _HEAD_ROWS))


def holds_units(row: Sequence[str]) -> bool:
    """Whether a row has nothing but units, as the one under a header may."""
    return all(_UNIT_CELL.fullmatch(cell[:200]) for cell in row)


def _key(name: str, patterns: Mapping[str, str]) -> str:
    return next((key for key, pattern in patterns.items() if re.fullmatch(pattern, words(name[:200]))), "")


def _find_header(source: Source, sheets: Sequence[Sheet], score: Score, expected: str) -> _Header:
    candidates = []
    for sheet in sheets:
        rows = head(sheet)
        cells = [row[:MAX_COLUMNS] for _, row in rows]
        scores = [score(row, cells[at + 1 : at + 3]) for at, row in enumerate(cells)]
        if scores:
            at = scores.index(max(scores))
            candidates.append(_Header(scores[at], len(cells[at]), sheet, rows, at))
    if not candidates:
        raise InputError("is empty", source.path)
    candidates = [one for one in candidates if not _is_cut_at_decimals(one, candidates)]
    best = max(candidates, key=lambda header: (header.score, header.width))
    if not best.score:
        raise InputError(f"no header row found: expected {expected}", source.path, best.rows[0][0])
    rivals = [quote(other.sheet.name) for other in candidates if other.score == best.score]
    if best.sheet.name and len(rivals) > 1:
        cause = f"the worksheets {' and '.join(rivals[:2])} both hold a table: save each as a file of its own"
        raise InputError(cause, source.path)
    return best


def _is_evenly_cut(header: _Header) -> bool:
    """Whether semicolons or tabs give a header, and rows below it with more than one cell."""
    below = [row for _, row in header.rows[header.at + 1 :]]
    cut = sum(len(row) > 1 for row in below)
    return header.sheet.separator in (";", "\t") and header.score > 0 and 2 * cut > len(below)


def _is_cut_at_decimals(header: _Header, candidates: Sequence[_Header]) -> bool:
    """Whether commas make a header only out of a row that the true separator is still in."""
    separators = [one.sheet.separator for one in candidates if _is_evenly_cut(one)]
    cells = header.rows[header.at][1]
    return header.sheet.separator == "," and any(mark in cell for mark in separators for cell in cells)


def _gather(
    source: Source, sheet: Sheet, names: Sequence[str], after_line: int, excess: _Excess, loose: bool
) -> list[Column]:
    width = padded_width = len(names)
    builders = [ColumnBuilder() for _ in names]
    lines, short_lines, short_widths = array("i"), array("i"), array("i")
    for batch_lines, rows in _batches_after(sheet, after_line):
        if sheet.separator and not isinstance(batch_lines, range):
            _check_quotes(source, sheet, batch_lines, rows)
        if set(map(len, rows)) != {width}:
            for line, row in zip(batch_lines, rows, strict=True):
                if not any(row[width:]) or not trim(row[width:]):
                    padded_width = len(row) or padded_width
                elif loose:
                    excess.add(line, row, padded_width)
                else:
                    raise InputError(_too_wide(len(trim(row)), width, sheet), source.path, line)
                if 0 < len(row) < width and sheet.separator:
                    short_lines.append(line)
                    short_widths.append(len(row))
                row[width:] = []
                row.extend([""] * (width - len(row)))
        for builder, cells in zip(builders, zip(*rows, strict=True), strict=True):
            builder.extend(cells)
        lines.fromlist(list(batch_lines))
        if len(lines) * width > MAX_CELLS:
            raise InputError(f"is past the limit of {MAX_CELLS:,} cells", source.path)
    all_lines, short, widths = (np.frombuffer(one, np.int32) for one in (lines, short_lines, short_widths))
    return [
        builder.build(source.path, " ".join(name.split()), all_lines, short[widths <= index])
        for index, (builder, name) in enumerate(zip(builders, names, strict=True))
    ]


def _batches_after(sheet: Sheet, line: int) -> Iterator[Batch]:
    for lines, rows in sheet.batches():
        if lines[-1] > line:
            skip = 0 if lines[0] > line else sum(one <= line for one in lines)
            yield lines[skip:], rows[skip:]


def _check_quotes(source: Source, sheet: Sheet, lines: Sequence[int], rows: Sequence[Sequence[str]]) -> None:
    """Refuses a cell that has swallowed the rows after it."""
    for line, row in zip(lines, rows, strict=True):
        for cell in row:
            if any(part.count(sheet.separator) >= max(len(row) - 1, 1) for part in cell.splitlines()[1:]):
                raise InputError("a quote is not closed on its line", source.path, line)


def _too_wide(cells: int, width: int, sheet: Sheet) -> str:
    advice = ": a decimal comma needs quotes, or semicolons between cells" if sheet.separator == "," else ""
    return f"the row has {cells} cells and the header has {width}{advice}"


def _rows_equal(columns: Sequence[Column], cells: Sequence[str]) -> NDArray[np.intp]:
    rows = np.flatnonzero((columns[0].texts == cells[0])[columns[0].codes])
    for column, cell in zip(columns[1:], cells[1:], strict=True):
        rows = rows[column.texts[column.codes[rows]] == cell]
    return rows

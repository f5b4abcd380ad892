"""Rows of text cells, from delimited text or from a workbook."""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import accumulate, islice

from peerwatt.errors import InputError
from peerwatt.files.text import MEGABYTE, Source

MAX_LINES = 12_000_000
MAX_COLUMNS = 2_000
MAX_WORKBOOK_BYTES = 200 * MEGABYTE
"""Of a workbook once it is unpacked."""
MAX_WIDE_WORKBOOK_BYTES = 2_000 * MEGABYTE
"""Of one from which only some columns are kept."""

_SEPARATORS = ",;\t|"
_BATCH_ROWS = 400
_LOOKALIKES = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # Full-width letters and digits.
    | dict.fromkeys(map(ord, "\xa0\u2009\u202f\u3000"), ord(" "))
    | dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
)
_HOUR_LABEL = re.compile(
    r"(.{0,30} )?kl\.? ?([0-9]{1,2})(?:[:.]([0-9]{2}))? ?[-\u2013] ?([0-9]{1,2})(?:[:.]([0-9]{2}))?", re.I
)
_LINE_END = re.compile(r"\r\n|\r|\n")

Batch = tuple[Sequence[int], list[list[str]]]
"""Some rows, after the line on which each begins."""
Rows = Sequence[tuple[int, list[str]]]
"""Trimmed rows that are not blank, each after its line."""


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as rows: a worksheet, or the text cut at one separator."""

    name: str
    separator: str
    """Empty for a worksheet."""
    batches: Callable[..., Iterator[Batch]]
    """A worksheet's takes the indexes of the columns to give, if not all are wanted."""

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row as it is written, after its line."""
        for lines, rows in self.batches():
            yield from zip(lines, rows, strict=True)

    def filled_rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row that is not blank, trimmed, after its line."""
        return ((line, row) for line, cells in self.rows() if (row := trim(cells)))


def find_sheets(source: Source, *, wide: bool = False) -> list[Sheet]:
    """A workbook's visible worksheets, or a text's rows under each separator that it might use."""
    if source.encoding is None:
        from peerwatt.files.workbooks import Workbook

        book = Workbook(source, MAX_WORKBOOK_BYTES, MAX_WIDE_WORKBOOK_BYTES if wide else MAX_WORKBOOK_BYTES)
        return [Sheet(name, "", partial(book.batches, name)) for name in book.sheets]
    data = source.data
    if max(data.count(b"\n"), data.count(b"\r")) > MAX_LINES:
        raise InputError(f"is past the limit of {MAX_LINES:,} lines", source.path)
    for start in range(0, len(data) - MEGABYTE, MEGABYTE):
        if data.find(b"\n", start, start + MEGABYTE) < 0 and data.find(b"\r", start, start + MEGABYTE) < 0:
            raise InputError(
                "has a line past the limit of 1 MB", source.path, data.count(b"\n", 0, start) + 1
            )
    head = source.open().read(65_536)
    separators = [separator for separator in _SEPARATORS if separator in head] or [","]
    return [Sheet("", separator, partial(_text_batches, source, separator)) for separator in separators]


def with_plain_hours(sheet: Sheet) -> Sheet:
    """The sheet with the Scandinavian "Kl. 00-01" spelled as "00:00 - 01:00"."""

    def plain(cell: str) -> str:
        if not (label := _HOUR_LABEL.fullmatch(clean(cell))):
            return cell
        day, start, start_minute, end, end_minute = label.groups()
        return f"{day or ''}{start:0>2}:{start_minute or '00'} - {end:0>2}:{end_minute or '00'}"

    def batches() -> Iterator[Batch]:
        for lines, rows in sheet.batches():
            yield lines, [list(map(plain, row)) for row in rows]

    labelled = any(
        _HOUR_LABEL.fullmatch(cell) for _, rows in islice(sheet.batches(), 1) for row in rows for cell in row
    )
    return replace(sheet, batches=batches) if labelled else sheet


def clean(cell: str) -> str:
    """A cell without padding, invisible marks, or the wrapping that makes a spreadsheet keep it as text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_LOOKALIKES)
    cell = cell.strip().removesuffix("\x1a")
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


def trim(cells: Sequence[str]) -> list[str]:
    """A row's cleaned cells, up to the last one that is not empty."""
    row = list(map(clean, cells))
    while row and not row[-1]:
        row.pop()
    return row


def _text_batches(source: Source, separator: str) -> Iterator[Batch]:
    reader = csv.reader(source.open(), delimiter=separator, skipinitialspace=True)
    while True:
        first = reader.line_num + 1
        try:
            rows = list(islice(reader, _BATCH_ROWS))
        except csv.Error as error:
            cause = "a cell is too long, or a quote before this line is never closed"
            raise InputError(cause, source.path, reader.line_num) from error
        if not rows:
            return
        if reader.line_num - first + 1 == len(rows):
            yield range(first, first + len(rows)), rows
        else:
            heights = (1 + sum(len(_LINE_END.findall(cell)) for cell in row) for row in rows[:-1])
            yield list(accumulate(heights, initial=first)), rows

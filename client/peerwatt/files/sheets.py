"""Rows of text cells, from delimited text or from a workbook."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import datetime, time, timedelta
from functools import partial
from itertools import accumulate, islice
from typing import Any

from peerwatt.errors import InputError
from peerwatt.files.text import MEGABYTE, Source

MAX_LINES = 12_000_000
MAX_COLUMNS = 2_000
MAX_WORKBOOK_BYTES = 200 * MEGABYTE
"""Of a workbook once it is unpacked."""

_WORKSHEET_ROWS = 1_048_576
_SEPARATORS = ",;\t|"
_BATCH_ROWS = 400
_LOOKALIKES = (
    {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}  # Full-width letters and digits.
    | dict.fromkeys(map(ord, "\xa0\u2009\u202f\u3000"), ord(" "))
    | dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f"))
)
_LINE_END = re.compile(r"\r\n|\r|\n")

Batch = tuple[Sequence[int], list[list[str]]]
"""Some rows, after the line on which each begins."""


@dataclass(frozen=True)
class Sheet:
    """One way to see a file as rows: a worksheet, or the text cut at one separator."""

    name: str
    separator: str
    """Empty for a worksheet."""
    batches: Callable[[], Iterator[Batch]]


def find_sheets(source: Source) -> list[Sheet]:
    """A workbook's visible worksheets, or a text's rows under each separator that it might use."""
    if source.encoding is None:
        return _worksheets(source)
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


def clean(cell: str) -> str:
    """A cell without padding, invisible marks, or the wrapping that makes a spreadsheet keep it as text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", cell).translate(_LOOKALIKES)
    cell = cell.strip().removesuffix("\x1a")
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith(("'=", "'+", "'-", "'@")) else cell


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


@contextmanager
def _opening_workbook(source: Source) -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # They are about styles, which are not read.
            yield
    except InputError:
        raise
    except Exception as error:  # A damaged workbook raises almost anything from zipfile, XML or openpyxl.
        entities = "EntitiesForbidden" in repr(error) + repr(error.__cause__)
        cause = "defines XML entities, which are refused" if entities else "is not a readable .xlsx workbook"
        raise InputError(cause, source.path) from error


def _worksheets(source: Source) -> list[Sheet]:
    import openpyxl

    with _opening_workbook(source):
        archive = zipfile.ZipFile(io.BytesIO(source.data))
        if "[Content_Types].xml" not in archive.namelist():
            raise InputError(
                "is a zip archive, not an .xlsx workbook: unpack it, or save it as CSV", source.path
            )
        if sum(entry.file_size for entry in archive.infolist()) > MAX_WORKBOOK_BYTES:
            limit = MAX_WORKBOOK_BYTES // MEGABYTE
            raise InputError(f"unpacks to more than the limit of {limit} MB: save it as CSV", source.path)
        book = openpyxl.load_workbook(io.BytesIO(source.data), read_only=True, data_only=True)
        visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        return [Sheet(sheet.title, "", partial(_worksheet_batches, source, sheet)) for sheet in visible]


def _worksheet_batches(source: Source, sheet: Any) -> Iterator[Batch]:
    sheet.reset_dimensions()  # Some programs declare a size that leaves rows out.
    values = sheet.iter_rows(values_only=True)
    for first in range(1, _WORKSHEET_ROWS + _BATCH_ROWS, _BATCH_ROWS):
        with _opening_workbook(source):
            rows = [list(map(_cell_text, row)) for row in islice(values, _BATCH_ROWS)]
        if not rows:
            return
        yield range(first, first + len(rows)), rows
    raise InputError(f"has a worksheet of more than {_WORKSHEET_ROWS:,} rows", source.path)


def _cell_text(value: object) -> str:
    """A typed cell, spelled so that it can be read in only one way."""
    if isinstance(value, float):
        text = f"{value:.15g}"
        return f"{text}0" if re.fullmatch(r"-?[1-9][0-9]{0,2}\.[0-9]{3}", text) else text
    # Times are stored as fractions of a day, and so may fall just short of the second.
    if isinstance(value, datetime):
        if value.year <= 1900:  # 24:00, which a spreadsheet keeps as the first day of its calendar.
            return f"{24 + value.hour}:{value.minute:02d}"
        return (value + timedelta(seconds=0.5)).isoformat(timespec="seconds")
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min  # noqa: DTZ901
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60:02d}:{minutes % 60:02d}:{seconds:02d}"
    return "" if value is None else str(value)

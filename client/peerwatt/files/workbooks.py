"""The rows of an .xlsx workbook, as text.

openpyxl takes about a minute for a month of a hundred meters. So a worksheet's XML is cut into cells here
for as long as it is written in the usual way, and openpyxl reads the unusual cells, or the rest of the sheet.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from itertools import islice
from xml.etree.ElementTree import ParseError, fromstring

from openpyxl.reader.excel import ExcelReader
from openpyxl.styles.stylesheet import apply_stylesheet
from openpyxl.utils import column_index_from_string, get_column_letter
from openpyxl.worksheet._read_only import ReadOnlyWorksheet
from openpyxl.worksheet._reader import WorkSheetParser
from openpyxl.xml.constants import MAX_COLUMN, MAX_ROW, SHEET_MAIN_NS

from peerwatt.errors import InputError
from peerwatt.files.text import MEGABYTE, Source

_CHUNK = MEGABYTE // 4
_LONGEST_ROW = 16 * MEGABYTE
_BATCH_ROWS = 400
_BATCH_CELLS = 500_000
_MOST_REMEMBERED = 40_000
_OPENING = re.compile(
    rb"(?:\xef\xbb\xbf)?(?:<\?xml (?![^>]*encoding=.(?!(?i:utf-8)))[^>]*>)?\s*"
    rb'<(?:(\w+):)?worksheet [^>]*?xmlns(?(1):\1)="%s".*?<(?(1)\1:)sheetData>'
    % re.escape(SHEET_MAIN_NS.encode()),
    re.DOTALL,
)
_ROW = re.compile(r'<row r="([0-9]{1,7})"')
_CELL = re.compile(r'<c r="([A-Z]{1,3})[0-9]+"')
_NUMBER = re.compile(
    r'(?: t="([ns])")?(?: s="([0-9]+)")?(?: t="([ns])")?>'
    r"<v>((0\.(?!0000)[0-9]{0,13}[1-9])|[0-9.eE+-]+)</v></c>"
)
_WORDS = re.compile(r'(?: s="[0-9]+")? t="inlineStr"><is><t>([^<&\r]*)</t></is></c>')
_LETTERS = [get_column_letter(column) for column in range(1, MAX_COLUMN + 1)]
_LIKE_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{3}")


class _UnusualError(Exception):
    """The XML is written in a way that only a full parser reads for certain."""


class Workbook:
    """A workbook's visible worksheets. Only those that are cut up here may be above `max_bytes`."""

    def __init__(self, source: Source, max_bytes: int, max_streamed_bytes: int) -> None:
        self._source, self._max_bytes = source, max_bytes
        with self._opening():
            archive = zipfile.ZipFile(io.BytesIO(source.data))
            if "[Content_Types].xml" not in archive.namelist():
                cause = "is a zip archive, not an .xlsx workbook: unpack it, or save it as CSV"
                raise InputError(cause, source.path)
            self._check_size(sum(entry.file_size for entry in archive.infolist()), max_streamed_bytes)
            self._reader = reader = ExcelReader(io.BytesIO(source.data), read_only=True, data_only=True)
            reader.archive.open = self._open_whole
            self._archive = archive
            reader.read_manifest()
            reader.read_strings()
            reader.read_workbook()
            apply_stylesheet(reader.archive, reader.wb)
            self.sheets: dict[str, str] = {
                sheet.name: link.target
                for sheet, link in reader.parser.find_sheets()
                if sheet.state == "visible" and link.target in reader.valid_files and "chart" not in link.Type
            }
            """Each worksheet's part of the archive, by its name."""
        self._texts = _Texts(reader)

    def batches(
        self, name: str, wanted: Sequence[int] | None = None
    ) -> Iterator[tuple[range, list[list[str]]]]:
        """A worksheet's rows from the first, with only the `wanted` columns if they are given."""
        rows, first, size = self._rows(name, wanted), 1, 20
        while True:
            with self._opening():
                batch = list(islice(rows, size))
            if not batch:
                return
            if first + len(batch) > MAX_ROW + 1:
                raise InputError(f"has a worksheet of more than {MAX_ROW:,} rows", self._source.path)
            yield range(first, first + len(batch)), batch
            first += len(batch)
            size = min(2 * size, _BATCH_ROWS, _BATCH_CELLS // max(1, *map(len, batch)) + 1)

    def _rows(self, name: str, wanted: Sequence[int] | None) -> Iterator[list[str]]:
        letters, done = [get_column_letter(at + 1) for at in wanted or ()], 0
        try:
            for line, cells in self._cut(self.sheets[name]):
                if line <= done:
                    raise _UnusualError
                row = list(map(self._texts.__getitem__, map(cells.get, letters or _letters_to(cells))))
                yield from ([""] * len(wanted or ()) for _ in range(line - done - 1))
                yield row
                done = line
        except (_UnusualError, ParseError, UnicodeDecodeError):
            sheet = ReadOnlyWorksheet(self._reader.wb, name, self.sheets[name], self._reader.shared_strings)
            sheet.reset_dimensions()  # Some programs declare a size that leaves rows out.
            for values in sheet.iter_rows(min_row=done + 1, values_only=True):
                picked = (
                    values if wanted is None else (values[at] if at < len(values) else "" for at in wanted)
                )
                yield list(map(_cell_text, picked))

    def _cut(self, part: str) -> Iterator[tuple[int, dict[str, str]]]:
        """Each row's number, and the XML that follows each cell's address, by the column's letters."""
        with self._archive.open(part) as file:
            rest = file.read(_CHUNK)
            if not (opening := _OPENING.match(rest)) or b"<!" in opening[0]:
                raise _UnusualError
            rest = rest[opening.end() :]
            while True:
                if prefix := opening[1]:
                    rest = rest.replace(b"<%s:" % prefix, b"<").replace(b"</%s:" % prefix, b"</")
                whole, ended, _ = rest.partition(b"</sheetData>")
                if not ended:
                    whole, mark, rest = rest.rpartition(b"<row ")
                    rest = mark + rest
                yield from _rows_in(whole.decode())
                if ended:
                    while file.read(_CHUNK):  # The archive's checksum is tested at the end.
                        pass
                    return
                if not (more := file.read(_CHUNK)) or len(rest) > _LONGEST_ROW:
                    raise _UnusualError
                rest += more

    def _open_whole(self, part: str, *_: object) -> object:
        """A part for openpyxl, which holds all that it has read."""
        self._check_size(self._archive.getinfo(part).file_size, self._max_bytes)
        return self._archive.open(part)

    def _check_size(self, size: int, limit: int) -> None:
        if size > limit:
            cause = f"unpacks to more than the limit of {limit // MEGABYTE:,} MB: save it as CSV"
            raise InputError(cause, self._source.path)

    @contextmanager
    def _opening(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):  # They are about styles, which are not read.
                yield
        except InputError:
            raise
        except Exception as error:  # A damaged workbook raises almost anything from zipfile, XML or openpyxl.
            entities = "EntitiesForbidden" in repr(error) + repr(error.__cause__)
            cause = (
                "defines XML entities, which are refused" if entities else "is not a readable .xlsx workbook"
            )
            raise InputError(cause, self._source.path) from error


class _Texts(dict[str | None, str]):
    """The text of a cell, by the XML that follows its address. Most cells repeat an earlier one."""

    def __init__(self, reader: ExcelReader) -> None:
        book = reader.wb
        self._strings, self._dated = reader.shared_strings, book._date_formats
        self._parser = WorkSheetParser(
            None, self._strings, True, book.epoch, self._dated, book._timedelta_formats
        )

    def __missing__(self, xml: str | None) -> str:
        if len(self) > _MOST_REMEMBERED:
            self.clear()
        text = self[xml] = "" if xml is None else self._parse(xml)
        return text

    def _parse(self, xml: str) -> str:
        if match := _NUMBER.fullmatch(xml):
            kind, style, kind_after, value, fraction = match.groups()
            if "s" in (kind, kind_after):
                return str(self._strings[int(value)])
            if int(style or 0) not in self._dated:
                if fraction:
                    return value  # Most readings are fractions that need no respelling.
                return _cell_text(int(value) if value.lstrip("+-").isdigit() else float(value))
        elif match := _WORDS.fullmatch(xml):
            return match[1]
        return _cell_text(
            self._parser.parse_cell(fromstring(f'<c xmlns="{SHEET_MAIN_NS}" r="A1"{xml}'))["value"]
        )


def _rows_in(xml: str) -> Iterator[tuple[int, dict[str, str]]]:
    before, *rows = _ROW.split(xml)
    if before.strip() or "<!" in xml or "<?" in xml or "xmlns" in xml or 2 * xml.count("<row") != len(rows):
        raise _UnusualError
    for number, row in zip(rows[::2], rows[1::2], strict=True):
        parts = _CELL.split(row.rstrip().removesuffix("</row>"))
        cells = dict(zip(parts[1::2], parts[2::2], strict=True))
        if row.count("<c") != len(cells):
            raise _UnusualError
        yield int(number), cells


def _letters_to(cells: dict[str, str]) -> list[str]:
    """The columns up to a row's last cell."""
    return _LETTERS[: column_index_from_string(next(reversed(cells)))] if cells else []


def _cell_text(value: object) -> str:
    """A typed cell, spelled so that it can be read in only one way."""
    if isinstance(value, float):
        text = f"{value:.15g}"
        return f"{text}0" if _LIKE_THOUSANDS.fullmatch(text) else text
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

"""One table, saved in the ways that people and spreadsheets save it."""

import csv
import io
import re
import zipfile

import openpyxl


def _text(rows, separator=",", end="\n", **options):
    text = io.StringIO()
    csv.writer(text, delimiter=separator, lineterminator=end, **options).writerows(rows)
    return text.getvalue()


def _commas(rows):
    return [[re.sub(r"^(-?\d*)\.(\d+)$", r"\1,\2", cell) for cell in row] for row in rows]


def workbook(*sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def repacked(data, name, change):
    packed = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED) as new:
        for entry in old.namelist():
            new.writestr(entry, change(old.read(entry)) if entry == name else old.read(entry))
    return packed.getvalue()


def _typed(rows):
    return [[float(cell) if re.fullmatch(r"-?\d*\.\d+", cell) else cell for cell in row] for row in rows]


SAVINGS = {
    "byte-order mark": lambda rows: _text(rows, end="\r\n").encode("utf-8-sig"),
    "UTF-16": lambda rows: _text(rows, "\t", "\r\n").encode("utf-16"),
    "UTF-16 with no mark": lambda rows: _text(rows).encode("utf-16-be"),
    "Windows-1252": lambda rows: _text(rows).encode("cp1252"),
    "old Mac line ends": lambda rows: _text(rows, end="\r").encode(),
    "semicolons and decimal commas": lambda rows: _text(_commas(rows), ";").encode(),
    "quoted decimal commas": lambda rows: _text(_commas(rows), quoting=csv.QUOTE_ALL).encode(),
    "a separator line": lambda rows: ("sep=;\n" + _text(rows, ";")).encode(),
    "a title": lambda rows: _text([["Energy use", "from March 2024"], [], *rows]).encode(),
    "blank rows": lambda rows: _text([one for row in rows for one in ([], row, [""] * len(row))]).encode(),
    "an upper-case header": lambda rows: _text([[cell.upper() for cell in rows[0]], *rows[1:]]).encode(),
    "padding": lambda rows: _text([[f" {cell} " for cell in row] + [""] for row in rows]).encode(),
    "a workbook": lambda rows: workbook([["Read me"]], _typed(rows)),
}


def saved(text, saving):
    """The bytes of a comma-separated `text`, saved in one of the `SAVINGS`."""
    return SAVINGS[saving](list(csv.reader(text.strip().splitlines())))

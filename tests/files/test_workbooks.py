"""The quick way through a worksheet gives what openpyxl gives, however the XML is written."""

import re
from datetime import datetime, time
from pathlib import Path

import pytest

from peerwatt.files import workbooks
from peerwatt.files.sheets import find_sheets
from peerwatt.files.text import Spelling, decode
from tests.support.saving import repacked, workbook

CELLS = [
    ["name", "a < b & c", " padded ", "Zoë"],
    [],
    [1, 0.1 + 0.2, None, -1.234, 1e-7, True],
    [None, datetime(2025, 6, 17, 10, 15), time(7, 30), "=A3"],  # noqa: DTZ001
]
TEXTS = [
    CELLS[0],
    [],
    ["1", "0.3", "", "-1.2340", "1e-07", "True"],
    ["", "2025-06-17T10:15:00", "07:30:00", ""],
]
SPELLINGS = {
    "as it is": lambda xml: xml,
    "indented": lambda xml: re.sub(rb"(<c |<row |</row>|<v>)", rb"\n  \1", xml),
    "no addresses": lambda xml: re.sub(rb' r="[A-D]1"', b"", xml),
    "attributes in another order": lambda xml: re.sub(rb'<c (r="B3") (t="n")', rb"<c \2 \1", xml),
    "the type before the style": lambda xml: re.sub(rb'( s="[0-9]+")( t="n")', rb"\2\1", xml),
    "a prefix": lambda xml: re.sub(rb"<(/?)(?=[a-z])", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x="),
    "a comment": lambda xml: xml.replace(b'<row r="4"', b'<!-- <c r="Z3"><v>9</v></c> --><row r="4"'),
    "a reference": lambda xml: xml.replace(b"<v>1</v>", b"<v>&#49;</v>"),
    "an empty row": lambda xml: re.sub(rb'(<row r="2".*?)?<row r="3"', b'<row r="2"/><row r="3"', xml),
    "UTF-16": lambda xml: xml.decode().encode("utf-16"),
}


@pytest.mark.parametrize("chunk", [500, 250_000])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_gives_the_same_rows(monkeypatch, spelling, chunk):
    monkeypatch.setattr(workbooks, "_CHUNK", chunk)
    data = repacked(workbook(CELLS), "xl/worksheets/sheet1.xml", SPELLINGS[spelling])
    (sheet,) = find_sheets(decode(Path("a.xlsx"), data, Spelling()))
    assert [row for _, rows in sheet.batches() for row in rows] == TEXTS
    picked = [row for _, rows in sheet.batches([4, 0]) for row in rows]
    assert picked == [["", "name"], ["", ""], ["1e-07", "1"], ["", ""]]

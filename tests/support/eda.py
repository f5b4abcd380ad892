"""Writes an energy report in the newest layout of Austria's EDA portal.

    write_eda(path, datetime(2025, 6, 1, tzinfo=VIENNA), [
        Point(point_id(1), "import", used_wh, allocated_wh),
        Point(point_id(2), "export", made_wh, shared_wh, quality=Quality.PROVISIONAL),
    ])

The worksheet's XML is written directly, because a month for 1,000 points has 30 million cells.
"""

import io
import zipfile
from dataclasses import dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
from openpyxl.utils import get_column_letter

from peerwatt.meters.series import Quality

VIENNA = ZoneInfo("Europe/Vienna")
QUARTER = 900

_MARKS = {Quality.MEASURED: "L1", Quality.SUBSTITUTE: "L2", Quality.PROVISIONAL: "L3", Quality.UNSTATED: ""}
_SHEET = "xl/worksheets/sheet2.xml"


@dataclass
class Point:
    """A metering point, with an entry for each quarter-hour. NaN leaves a cell empty."""

    id: str
    channel: str
    """import or export."""
    wh: np.ndarray
    allocated_wh: np.ndarray | None = None
    """The part of `wh` that was shared."""
    quality: np.ndarray | Quality = Quality.MEASURED
    factor: float = 1.0
    """The share of `wh` with which it takes part in the community."""
    name: str = ""


def point_id(number):
    return f"AT009999{number:025d}"


def eda_rows(start, points):
    """The rows of the sheet of readings, from `start`, which is an aware datetime or a Unix time."""
    first = int(start.timestamp()) if isinstance(start, datetime) else int(start)
    size = len(points[0].wh)
    columns = [(point, code, wh / 1000) for point in points for code, wh in _columns(point).items()]

    def stamp(quarter):
        return f"{datetime.fromtimestamp(first + QUARTER * quarter, VIENNA):%d.%m.%Y %H:%M}"

    def row(label, cell, beside=""):
        return [label, *(one for column in columns for one in (cell(*column), beside))]

    yield ["Erfundene Daten."]
    yield row("MeteringPointId", lambda point, *_: point.id, "MM")
    yield row("Name", lambda point, *_: point.name)
    yield row(
        "Energydirection", lambda point, *_: "CONSUMPTION" if point.channel == "import" else "GENERATION"
    )
    for period in ("Report Filter", "Data Period", "Metering Point Active"):
        yield row(f"{period} Start", lambda *_: f"{stamp(0)}:00")
        yield row(f"{period} End", lambda *_: f"{stamp(size - 1)}:00")
    yield row("MeteringReason", lambda *_: "SM Datenübermittlung")
    yield row("Metering Interval", lambda *_: "QH (viertelstündlich)")
    yield row("Number of Metering Intervals", lambda *_: "")
    yield row("MeterCode", lambda _, code, __: f"{code} [KWH]")
    yield row("Data Completeness", lambda _, __, kwh: "INCOMPLETE" if np.isnan(kwh).any() else "COMPLETE")
    yield row("Spaltensumme / minimale Qualität", lambda _, __, kwh: round(float(np.nansum(kwh)), 6))
    values = np.column_stack([kwh for _, _, kwh in columns]).round(6)
    grades = np.column_stack([np.broadcast_to(np.int8(point.quality), size) for point, _, _ in columns])
    marks = np.array([_MARKS[grade] for grade in Quality], object)
    for quarter in range(size):
        cells = np.empty((len(columns), 2), object)
        cells[:, 0], cells[:, 1] = values[quarter], marks[grades[quarter]]
        cells[np.isnan(values[quarter])] = ""
        yield [stamp(quarter), *cells.ravel().tolist()]


def write_eda(path, start, points):
    """Writes the workbook, and returns its path."""
    book, frame = openpyxl.Workbook(), io.BytesIO()
    book.active.title = "Übersicht"
    book.active.append(["Zählpunkte", len(points)])
    book.create_sheet("Energiedaten")
    book.save(frame)
    letters = [get_column_letter(at + 1) for at in range(1 + 10 * len(points))]
    with (
        zipfile.ZipFile(frame) as parts,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as out,
    ):
        for name in parts.namelist():
            if name != _SHEET:
                out.writestr(name, parts.read(name))
        with out.open(_SHEET, "w") as sheet:
            sheet.write(
                b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>'
            )
            for line, cells in enumerate(eda_rows(start, points), 1):
                xml = [
                    f'<c r="{letter}{line}" t="inlineStr"><is><t>{cell}</t></is></c>'
                    if isinstance(cell, str)
                    else f'<c r="{letter}{line}"><v>{cell}</v></c>'
                    for letter, cell in zip(letters, cells, strict=False)
                    if cell != ""
                ]
                sheet.write(f'<row r="{line}">{"".join(xml)}</row>'.encode())
            sheet.write(b"</sheetData></worksheet>")
    return path


def _columns(point):
    wh = np.asarray(point.wh, float)
    empty = np.full(len(wh), np.nan)
    shared = empty if point.allocated_wh is None else np.asarray(point.allocated_wh, float)
    if point.channel == "import":
        return {
            "Gesamtverbrauch lt. Messung (bei Teilnahme gem. Erzeugung)": wh,
            "Verbrauch lt. Messung entsprechend dem Teilnahmefaktor je ZP und EC-ID": wh * point.factor,
            "Anteil gemeinschaftliche Erzeugung": shared * 1.25,
            "Eigendeckung gemeinschaftliche Erzeugung": shared,
            "Eigendeckung aus erneuerbarer Energie": shared,
        }
    return {
        "Gesamte gemeinschaftliche Erzeugung": wh,
        "Erzeugung lt. Messung entsprechend dem Teilnahmefaktor und EC-ID": wh * point.factor,
        "Gesamt/Überschusserzeugung, Gemeinschaftsüberschuss": empty,
        "Restüberschuss bei EG und je ZP": wh * point.factor - shared,
    }

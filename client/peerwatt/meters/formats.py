"""Recognises the formats that have a reader of their own, and those that are refused by name."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, takewhile
from typing import Any

from peerwatt.errors import InputError
from peerwatt.files.nested_text import parse_json
from peerwatt.files.sheets import Rows, Sheet, find_sheets, trim
from peerwatt.files.text import MEGABYTE, Source
from peerwatt.meters import cr_msg, datadis, eda, edc, home_assistant, sdat
from peerwatt.meters.fields import Delivery, by_member
from peerwatt.meters.tracks import Track
from peerwatt.meters.vocabulary import ALL_READINGS, Vocabulary

MAX_JSON_BYTES = 100 * MEGABYTE
MAX_JSON_DEPTH = 100

_TOP_LINES = 80
_ELEMENT = re.compile(r"<(?:[\w.-]{1,40}:)?(\w{1,80})")
# XML by the start of an element's name. The first kinds come with readings, and hold none.
_COMPANIONS = {
    "AggregatedMeteredData": "SDAT-CH's sums for a whole community or grid (E31)",
    "ESLBillingData": "an ESL file of meter counts, with no intervals",
    "ECMPList": "EDA's list of a community's metering points (ECMPList)",
    "CMNotification": "an EDA notice (CMNotification)",
    "CPNotification": "an EDA notice (CPNotification)",
    "CMRevoke": "an EDA notice (CMRevoke)",
}
_UNREAD = {
    "NotifyValidatedMeasureData": "a CIM document of measured data",
    "DK_MeteredData": "Denmark's ebIX message of metered data",
    "MeterReadings": "an IEC 61968 document of meter readings",
    "GL_MarketDocument": "an ENTSO-E document of generation or load",
    "Publication_MarketDocument": "an ENTSO-E document of prices",
    "Workbook": "an Excel 2003 workbook",
}


def read_document(delivery: Delivery) -> Iterator[list[Track]]:
    """Each member's tracks in a file of XML, JSON or EDIFACT."""
    source = delivery.source
    if source.syntax == "EDIFACT":
        from peerwatt.meters import mscons

        return by_member(mscons.read_mscons(delivery.in_zone(mscons.ZONE)))
    if source.syntax == "JSON":
        if records := datadis.find_records(_json(source)):
            return by_member(datadis.read_datadis(delivery, records))
        raise delivery.error("is JSON, but has no readings from Datadis, and no other JSON is read")
    for element in (match[1] for match in _ELEMENT.finditer(source.open().read(8192))):
        if element in ("feed", "entry"):
            break
        if element == "ConsumptionRecord":
            return by_member(cr_msg.read_cr_msg(delivery.in_zone(eda.ZONE)))
        if element.startswith("ValidatedMeteredData"):
            return by_member(sdat.read_sdat(delivery.in_zone(sdat.ZONE)))
        for name in filter(element.startswith, _COMPANIONS):
            raise delivery.no_readings(f"is {_COMPANIONS[name]}")
        for name in filter(element.startswith, _UNREAD):
            raise delivery.error(f"is {_UNREAD[name]}, which is not read as meter data")
    from peerwatt.meters.greenbutton import read_green_button

    return read_green_button(delivery)


def read_known_table(delivery: Delivery, vocabulary: Vocabulary) -> Iterator[list[Track]] | None:
    """Each member's tracks in a table of a known format. None for any other table."""
    tops = [(sheet, _top(sheet)) for sheet in find_sheets(delivery.source, wide=True)]
    found: list[Iterator[Track]] = []
    for sheet, rows in tops:
        if (labels := eda.find_labels(rows)) is not None:
            found.append(eda.read_report(delivery.in_zone(eda.ZONE), sheet, rows, labels))
        elif header := edc.find_header(rows):
            for name in filter(vocabulary.gives, [ALL_READINGS, *header[1]]):
                vocabulary.meaning(name)  # Marks it as used.
                delivery.note("--column was not applied, since EDC's columns have a fixed meaning")
            found.append(edc.read_edc(delivery.in_zone(edc.ZONE), sheet, *header))
        elif header := home_assistant.find_header(rows):
            found.append(home_assistant.read_energy(delivery, sheet, *header))
    if found:
        return by_member(chain.from_iterable(found))
    if any(edc.is_pairs(rows) for _, rows in tops):
        cause = "is EDC's export of shares between pairs, with no readings: ask for the one with IN and OUT"
        raise delivery.no_readings(cause)
    if any(eda.is_summary(rows) for _, rows in tops):
        cause = "is EDA's report of sums, with no intervals: ask the portal for quarter-hours"
        raise delivery.no_readings(cause)
    return None


def _top(sheet: Sheet) -> Rows:
    """The rows in which a header may stand. A text cut at the wrong separator may have none."""
    with suppress(InputError):
        rows = takewhile(lambda row: row[0] <= _TOP_LINES, sheet.rows())
        return [(line, cells) for line, row in rows if (cells := trim(row))]
    return []


def _json(source: Source) -> Any:
    text = source.document(MAX_JSON_BYTES)
    too_deep = InputError(f"is past the limit of {MAX_JSON_DEPTH} levels of nesting for JSON", source.path)
    try:
        document = parse_json(text)
    except ValueError as error:
        if "nested" in str(error):
            raise too_deep from error
        cause = f"is not valid JSON: {getattr(error, 'msg', 'a number is too long')}"
        raise InputError(cause, source.path, getattr(error, "lineno", None)) from error
    level = [document]
    for _ in range(MAX_JSON_DEPTH):
        inside = chain.from_iterable(one.values() if isinstance(one, dict) else one for one in level)
        if not (level := [one for one in inside if isinstance(one, dict | list)]):
            return document
    raise too_deep

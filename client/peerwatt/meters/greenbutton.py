"""Green Button (NAESB ESPI): an Atom feed whose entries point at each other by link."""

import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.sax import SAXException
from xml.sax.handler import ContentHandler
from xml.sax.xmlreader import AttributesImpl

import numpy as np
from defusedxml import DefusedXmlException
from defusedxml.expatreader import create_parser

from peerwatt.errors import InputError
from peerwatt.files.clock import DAY, find_zone, offsets_at
from peerwatt.files.stamps import NO_OFFSET
from peerwatt.files.text import Source, quote
from peerwatt.files.xml_tree import MAX_XML_BYTES, check_depth
from peerwatt.meters.fields import Delivery
from peerwatt.meters.tracks import Readings, Track
from peerwatt.meters.vocabulary import Meaning

# ESPI's codes.
_UNITS = {72: "wh", 38: "w"}
_DIRECTIONS = {1: "import", 19: "export", 4: "net"}
_RUNNING_TOTALS = (1, 2, 3, 9)
_ELECTRICITY = (0, 1, 2)
_RESOURCES = ("usagepoint", "meterreading", "readingtype", "intervalblock", "localtimeparameters")
_NUMBERS = (
    "uom", "flowdirection", "poweroftenmultiplier", "accumulationbehaviour", "commodity", "intervallength",
    "tzoffset", "start", "duration", "value",
)  # fmt: skip
_LATEST_START = 7_000_000_000


@dataclass
class _Entry:
    kind: str = ""
    line: int = 0
    links: dict[str, list[str]] = field(default_factory=dict)
    numbers: dict[str, int] = field(default_factory=dict)
    readings: "array[int]" = field(default_factory=lambda: array("q"))
    """The start, duration, value and line of each."""

    @property
    def address(self) -> str:
        return (self.links.get("self") or self.links.get("up") or [""])[0]


class _Handler(ContentHandler):
    def __init__(self, source: Source) -> None:
        super().__init__()
        self.parser = create_parser()
        self.parser.setContentHandler(self)
        self.entries = [_Entry()]
        self.first_line = 0
        self._path, self._depth = source.path, 0
        self._text: list[str] = []
        self._reading: dict[str, int] | None = None

    @property
    def line(self) -> int:
        return self.first_line + int(self.parser.getLineNumber())

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        name, entry = name.rpartition(":")[2].lower(), self.entries[-1]
        self._text, self._depth = [], self._depth + 1
        check_depth(self._depth, self._path)
        if name == "entry":
            self.entries.append(_Entry())
        elif name == "link":
            entry.links.setdefault(attrs.get("rel", ""), []).append(attrs.get("href", "").rstrip("/"))
        elif name == "intervalreading":
            self._reading = {}
        elif name in _RESOURCES and not entry.kind:
            entry.kind, entry.line = name, self.line

    def characters(self, content: str) -> None:
        self._text.append(content)

    def endElement(self, name: str) -> None:
        name, entry = name.rpartition(":")[2].lower(), self.entries[-1]
        self._depth -= 1
        if name == "intervalreading" and self._reading is not None:
            reading, self._reading = self._reading, None
            start, duration = reading.get("start", 0), reading.get("duration", 0)
            if not 0 < start < _LATEST_START or not 0 <= duration <= 366 * DAY:
                raise InputError("the reading has no usable start and duration", self._path, self.line)
            if "value" in reading:
                entry.readings.extend((start, duration, reading["value"], self.line))
        elif name in _NUMBERS and entry.kind and (text := "".join(self._text).strip()):
            if not re.fullmatch(r"[+-]?[0-9]{1,15}(\.0*)?", text):
                raise InputError(f"{name}: {quote(text)} is not a whole number", self._path, self.line)
            (entry.numbers if self._reading is None else self._reading)[name] = int(text.partition(".")[0])


def read_green_button(delivery: Delivery) -> Iterator[list[Track]]:
    """Each usage point's tracks in turn. With several, the point's number is added to the member's name."""
    path, member = delivery.source.path, delivery.member
    entries = _parse(delivery)
    blocks: dict[tuple[str, int], list[_Entry]] = {}
    kinds = {kind: [entry for entry in entries if entry.kind == kind] for kind in _RESOURCES}
    types = kinds["readingtype"]
    for block in kinds["intervalblock"]:
        if block.readings:
            point = _owner(block, kinds["usagepoint"])
            index = _reading_type(delivery, block, _owner(block, kinds["meterreading"]), types)
            blocks.setdefault((point.address if point else "", index), []).append(block)
    standard = next((entry.numbers.get("tzoffset", 0) for entry in kinds["localtimeparameters"]), 0)
    if abs(standard) > 14 * 3600:
        raise delivery.error("tzOffset is more than 14 hours", kinds["localtimeparameters"][0].line)
    points: dict[str, list[tuple[Meaning, Readings]]] = {}
    for (address, index), own in blocks.items():
        if meaning := _meaning(delivery, types[index]):
            points.setdefault(address, []).append((meaning, _readings(delivery, types[index], own)))
        else:
            delivery.note("readings that are not electricity in Wh or W were left out")
    if not points:
        raise delivery.error(
            "is XML, but not CR_MSG or SDAT-CH, and has no Green Button readings of electricity"
        )
    for number, streams in enumerate(points.values(), 1):
        name = member if len(points) == 1 else f"{member}-{number}"
        yield [
            Track(path, name, meaning.channel, meaning, _on_clock(delivery, own, standard))
            for meaning, own in streams
        ]


def _parse(delivery: Delivery) -> list[_Entry]:
    text = delivery.source.document(MAX_XML_BYTES)
    handler = _Handler(delivery.source)
    handler.first_line = text.count("\n", 0, text.index("<"))
    try:
        handler.parser.feed(text.lstrip())
        handler.parser.close()
    except DefusedXmlException as error:
        raise delivery.error("defines XML entities, which are refused", handler.line) from error
    except SAXException as error:
        raise delivery.error(f"is not valid XML: {error.getMessage()}", handler.line) from error
    return handler.entries


def _owner(entry: _Entry, owners: list[_Entry]) -> _Entry | None:
    """The entry under whose address this one lies, or that links to its collection."""
    for owner in owners:
        related = owner.links.get("related", [])
        if entry.address.startswith(f"{owner.address}/") or set(entry.links.get("up", [])) & set(related):
            return owner
    return owners[0] if len(owners) == 1 else None


def _reading_type(delivery: Delivery, block: _Entry, owner: _Entry | None, types: list[_Entry]) -> int:
    related = owner.links.get("related", []) if owner else []
    for index, entry in enumerate(types):
        if len(types) == 1 or (entry.address and any(link.endswith(entry.address) for link in related)):
            return index
    raise delivery.error("no ReadingType gives the unit and direction of these readings", block.line)


def _meaning(delivery: Delivery, reading_type: _Entry) -> Meaning | None:
    numbers = reading_type.numbers
    unit = _UNITS.get(numbers["uom"]) if "uom" in numbers else delivery.hints.unit
    if "uom" not in numbers and not unit:
        raise delivery.error("the ReadingType has no unit: give --unit", reading_type.line)
    channel = _DIRECTIONS.get(numbers.get("flowdirection") or 1)
    if not unit or not channel or numbers.get("commodity", 0) not in _ELECTRICITY:
        return None
    is_total = numbers.get("accumulationbehaviour") in _RUNNING_TOTALS
    return Meaning("value", channel, unit, total="yes" if is_total else "no")


def _readings(delivery: Delivery, reading_type: _Entry, blocks: list[_Entry]) -> Readings:
    power = reading_type.numbers.get("poweroftenmultiplier", 0)
    usual = reading_type.numbers.get("intervallength", 0)
    if abs(power) > 12 or not 0 <= usual <= 366 * DAY:
        raise delivery.error("the multiplier or interval length is out of range", reading_type.line)
    rows = np.concatenate([np.frombuffer(block.readings, np.int64) for block in blocks]).reshape(-1, 4)
    starts, seconds, values, lines = rows.T
    seconds = np.where(seconds > 0, seconds, usual)
    return Readings(starts, np.zeros_like(starts), seconds, values * 10.0**power, lines.astype(np.int32))


def _on_clock(delivery: Delivery, readings: Readings, standard: int) -> Readings:
    """The readings on the feed's own clock. Some utilities count seconds on the wall clock, not in UTC."""
    hints = delivery.hints
    if hints.clock == "local":
        delivery.note("Green Button, with its stamps read as local time")
        return readings._replace(offsets=np.full(len(readings.times), NO_OFFSET))
    first = readings.times.min(keepdims=True)
    at_greenwich = hints.timezone is not None and not offsets_at(find_zone(hints.timezone), first)[0]
    if hints.clock is None and not standard and first[0] % DAY == 0 and not at_greenwich:
        raise delivery.error(
            "its days begin at midnight UTC and it gives no offset, so its stamps seem to be local time: "
            f"give --clock local{'' if hints.timezone else ' with --timezone'} if so, or --clock utc",
            int(readings.lines[0]),
        )
    shown = "" if hints.timezone else " and shown in standard time (--timezone adds summer time)"
    delivery.note(f"Green Button, with its stamps read as UTC{shown}")
    return readings._replace(times=readings.times + standard, offsets=readings.offsets + standard)

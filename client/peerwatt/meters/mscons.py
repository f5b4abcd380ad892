"""MSCONS, the EDIFACT message in which Germany's grid operators send load profiles.

LOC names a metering point, PIA one of its registers by OBIS code, and each QTY a reading. The DTM segments
after a QTY give its start and end. In older messages one start and one length serve for the whole series.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache

import numpy as np

from peerwatt.files.edifact import Segment, read_messages
from peerwatt.files.text import quote
from peerwatt.meters.fields import Delivery
from peerwatt.meters.series import Quality
from peerwatt.meters.tracks import Track, same

ZONE = "Europe/Berlin"

# Active energy or mean power, in one direction and perhaps in one tariff.
_OBIS = re.compile(r"1-[0-9]+:([12])\.(5|9|10|29)\.([0-9]+)(?:\*255)?")
_STAMP = re.compile(r"([0-9]{4})([0-9]{2})([0-9]{2})(?:([0-9]{2})([0-9]{2})([0-9]{2})?([+-][0-9]{2})?)?")
_CREATED, _START, _END, _LENGTH = "137", "163", "164", "672"
# Any other qualifier, as for a proposed, forecast or preliminary value, makes a reading provisional.
_QUALITY = {"220": Quality.MEASURED, "67": Quality.SUBSTITUTE, "46": Quality.UNSTATED, "79": Quality.UNSTATED}
_UNUSABLE = "20"
_UNITS = {"KWT": "kw", "WHR": "wh"}
_CANCELLATION = "1"


@dataclass
class _Series:
    point: str
    times: dict[str, Segment]
    """The DTM segments that hold for all of it, by their qualifiers."""
    code: str = ""
    quantities: list[Segment] = field(default_factory=list)
    edges: dict[str, dict[int, Segment]] = field(default_factory=lambda: {_START: {}, _END: {}})
    """Each reading's own start and end, by its number."""


def read_mscons(delivery: Delivery) -> Iterator[Track]:
    """The tracks of each message in the file."""
    tracks: list[Track] = []
    left_out = ""
    for message in read_messages(delivery.source):
        if (kind := message[0].at(1)) != "MSCONS":
            if kind == "UTILTS":
                raise delivery.error("is the EDIFACT message UTILTS, which is not read: ask for MSCONS")
            left_out = f"is the EDIFACT message {quote(kind)}, not MSCONS"
            delivery.note(f"a message of the kind {quote(kind)} was left out")
            continue
        if message[-1].at(0).lstrip("0") != str(len(message)):
            cause = f"a message says that it has {quote(message[-1].at(0))} segments, and has {len(message)}"
            delivery.warn(cause)
        for series in _series(delivery, message):
            with delivery.notes.passing_faults():
                tracks += _read_series(delivery, series)
    if not tracks and not delivery.notes.faults:
        raise delivery.no_readings(left_out or "is MSCONS with no load profile of active energy")
    delivery.note("MSCONS, in which each metering point is a member")
    return iter(tracks)


def _series(delivery: Delivery, message: Sequence[Segment]) -> Iterator[_Series]:
    head = place = series = _Series("", {})
    for segment in message:
        tag = segment.tag
        if tag == "DTM":
            if not series.quantities:
                series.times[segment.at(0)] = segment
            elif (edge := series.edges.get(segment.at(0))) is not None:
                edge[len(series.quantities)] = segment
        elif tag == "QTY":
            series.quantities.append(segment)
        elif tag in ("LOC", "LIN", "UNT"):
            if series.quantities:
                yield series
            if tag == "LOC" and (segment.at(0) == "172" or place is not series or place is head):
                # Swiss and older messages put the number last in its element.
                place = _Series(segment.at(1) or segment.at(1, 3), dict(head.times))
            series = place if tag == "LOC" else _Series(place.point, dict(place.times))
        elif tag == "PIA" and segment.at(0) == "5":
            # Some senders do not release the colon in the code.
            series.code = segment.at(1) if ":" in segment.at(1) else ":".join(segment.components(1)[:2])
        elif tag == "BGM" and segment.at(2) == _CANCELLATION:
            raise delivery.error("is an MSCONS cancellation: take it away, with the file that it cancels")


def _read_series(delivery: Delivery, series: _Series) -> Iterator[Track]:
    point, quantities, size = series.point, series.quantities, len(series.quantities)
    if not (code := _OBIS.fullmatch(series.code)):
        delivery.note(f"the register {quote(series.code)} is not a load profile of active energy: left out")
        return
    if all(len(edge) == size for edge in series.edges.values()):
        starts, ends = (delivery.stamps(map(_iso, edge.values())) for edge in series.edges.values())
    elif not any(series.edges.values()) and {_START, _LENGTH} <= series.times.keys():
        (wall,), (offset,) = delivery.stamps([_iso(series.times[_START])])
        length = series.times[_LENGTH]
        if not re.fullmatch("[1-9][0-9]?", length.at(0, 1)) or length.at(0, 2) != "806" or offset > 86_400:
            raise delivery.error(
                f"{point}: the series needs a start with its UTC offset, and a length in minutes"
            )
        times = wall + 60 * int(length.at(0, 1)) * np.arange(size + 1)
        starts, ends = ((own, same(own, offset)) for own in (times[:-1], times[1:]))
    else:
        raise delivery.error(f"{point}: a reading of {series.code} lacks its start or its end")
    texts, quality, units = zip(*map(_quantity, quantities), strict=True)
    if len(stated := set(units) - {""}) > 1:
        raise delivery.error(f"{point}: the readings of {series.code} are in mixed units")
    readings = delivery.between(point, starts, ends, delivery.decimals(point, texts), quality)
    if len(readings.seconds) and readings.seconds.min() > 3600:
        delivery.note(f"the register {quote(series.code)} has sums over days or months: left out")
        return
    unit = stated.pop() if stated else "KWT" if code[2] == "5" else "kwh"
    issued = delivery.issued(_iso(series.times[_CREATED]) if _CREATED in series.times else "")
    channel, part = "import" if code[1] == "1" else "export", int(code[3][:9]) > 0
    yield delivery.track(
        point, series.code, channel, readings, _UNITS.get(unit, unit), issued=issued, part=part
    )


@lru_cache(maxsize=100_000)
def _quantity(segment: Segment) -> tuple[str, Quality, str]:
    """A QTY's number, quality and unit. EDIFACT never groups digits, so either mark is the decimal one."""
    number = "" if segment.at(0) == _UNUSABLE else segment.at(0, 1).replace(",", ".")
    return number, _QUALITY.get(segment.at(0), Quality.PROVISIONAL), segment.at(0, 2)


@lru_cache(maxsize=100_000)
def _iso(segment: Segment) -> str:
    """A DTM's time in ISO 8601. What is no time stays as it is, to be refused by the caller."""
    match = _STAMP.fullmatch(segment.at(0, 1))
    if not match or segment.at(0, 2) not in ("102", "203", "204", "303", "304"):
        return f"DTM+{':'.join(segment.components(0))}"
    year, month, day, hour, minute, second = match.groups("00")[:6]
    return f"{year}-{month}-{day}T{hour}:{minute}:{second}{f'{match[7]}:00' if match[7] else ''}"

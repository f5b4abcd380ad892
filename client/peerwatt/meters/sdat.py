"""Switzerland's SDAT-CH: the ebIX message ValidatedMeteredData (E66), in XML.

Each MeteringData element is one product of one metering point in one direction. Its observations are
numbered from the start of its interval.
"""

from collections.abc import Iterator
from xml.etree.ElementTree import Element

import numpy as np

from peerwatt.files.text import quote
from peerwatt.files.xml_tree import namespace, read_xml, text_at
from peerwatt.meters.fields import Delivery
from peerwatt.meters.series import Quality
from peerwatt.meters.tracks import ALLOCATED, Track, same

ZONE = "Europe/Zurich"

_DIRECTIONS = {"ConsumptionMeteringPoint": "import", "ProductionMeteringPoint": "export"}
_ACTIVE_ENERGY = "8716867000030"
_LOCAL_ENERGY = "2404050010123"
"""What a local electricity community (LEG) shared. The rest has a code of its own, and is not needed."""
_CONDITIONS = {"": Quality.MEASURED, "56": Quality.SUBSTITUTE, "21": Quality.PROVISIONAL}
_SECONDS = {"MIN": 60, "HUR": 3600, "HOUR": 3600}
_CANCELLATION = "1"


def read_sdat(delivery: Delivery) -> Iterator[Track]:
    """The tracks of each message in the file, which may be in an envelope."""
    top = read_xml(delivery.source)
    path = "{*}ValidatedMeteredData_HeaderInformation/.."
    tracks: list[Track] = []
    for message in top.findall(f"*/{path}") or top.findall(f".//{path}") or top:
        document = "ValidatedMeteredData_HeaderInformation/InstanceDocument"
        if text_at(message, f"{document}/Status") == _CANCELLATION:
            raise delivery.error("is an SDAT-CH cancellation: take it away, with the file that it cancels")
        issued = delivery.issued(text_at(message, f"{document}/Creation"))
        for data in message.iterfind("{*}MeteringData"):
            with delivery.notes.passing_faults():
                tracks += _read_series(delivery, data, issued)
    if not tracks and not delivery.notes.faults:
        raise delivery.no_readings("is SDAT-CH with no active energy of a metering point")
    delivery.note("SDAT-CH, in which each metering point is a member")
    return iter(tracks)


def _read_series(delivery: Delivery, data: Element, issued: int | None) -> Iterator[Track]:
    own, product = namespace(data), text_at(data, "Product/ID")
    points = [(text_at(data, f"{tag}/VSENationalID"), channel) for tag, channel in _DIRECTIONS.items()]
    points = [(point, channel) for point, channel in points if point]
    if len(points) != 1 or not product:
        raise delivery.error("a MeteringData must name a product, and one point of consumption or production")
    ((point, channel),) = points
    observations = data.findall(f"{own}Observation")
    if product not in (_ACTIVE_ENERGY, _LOCAL_ENERGY) or not observations:
        delivery.note(f"the product {quote(product)} gives no metered active energy: left out")
        return
    wall, offsets = delivery.stamps(text_at(data, f"Interval/{edge}DateTime") for edge in ("Start", "End"))
    span = int(np.diff(wall - offsets)[0])
    if resolution := text_at(data, "Resolution/Resolution"):
        seconds = delivery.decimals(point, [resolution])[0] * _SECONDS.get(
            text_at(data, "Resolution/Unit"), 0
        )
    else:
        seconds = span / len(observations)
    if not 60 <= seconds <= 3600 or 3600 % seconds or seconds % 60 or np.abs(offsets).max() > 86_400:
        raise delivery.error(f"{point}: the series needs times in UTC, and a resolution such as 15 MIN")
    sequences = (next(one.iter(f"{own}Sequence"), one).text for one in observations)
    positions = delivery.decimals(point, sequences)
    if not ((positions >= 1) & (positions * seconds <= span) & (positions % 1 == 0)).all():
        raise delivery.error(f"{point}: an observation's position is not within the series' interval")
    times = wall[0] + (positions.astype(np.int64) - 1) * int(seconds)
    conditions = ((one.findtext(f"{own}Condition") or "").strip() for one in observations)
    quality = [_CONDITIONS.get(one, Quality.PROVISIONAL) for one in conditions]
    volumes = delivery.decimals(point, (one.findtext(f"{own}Volume") for one in observations))
    clock = same(times, offsets[0])
    readings = delivery.between(point, (times, clock), (times + int(seconds), clock), volumes, quality)
    channel = channel if product == _ACTIVE_ENERGY else ALLOCATED[channel]
    yield delivery.track(
        point, channel, channel, readings, text_at(data, "Product/MeasureUnit"), issued=issued
    )

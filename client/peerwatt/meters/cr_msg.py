"""Austria's ConsumptionRecord (ebUtilities CR_MSG): one metering point's registers, in XML.

Each EP element is an interval, with its start (DTF), end (DTT), quality (MM) and quantity (BQ).
"""

import re
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from peerwatt.files.text import quote
from peerwatt.files.xml_tree import namespace, read_xml, text_at
from peerwatt.meters.allocations import NEEDED
from peerwatt.meters.eda import read_quality
from peerwatt.meters.fields import Delivery
from peerwatt.meters.tracks import Track
from peerwatt.meters.vocabulary import describe, sharing_code

_PLAIN_CODE = re.compile(r"1-[0-9]+:([12])\.2?9\.0")


def read_cr_msg(delivery: Delivery) -> Iterator[Track]:
    """The tracks of each record in the file, which may be in an envelope."""
    # Three of a consumer's five registers are not needed, and parsing them would take most of the time.
    data = delivery.source.data
    spare = r"|1\.9\.0 G\.01T" if data.count(b'1.9.0 G.01"') >= data.count(b'1.9.0 G.01T"') else ""
    unwanted = rf'<((?:\w{{1,40}}:)?EnergyData) MeterCode="1-1:(?:2\.9\.0 G\.(?:02|03R){spare})" UOM="\w+">'
    top = read_xml(delivery.source, re.compile(unwanted))
    tracks: list[Track] = []
    for record in top.findall("{*}ConsumptionRecord") or top.iterfind(".//{*}ConsumptionRecord"):
        with delivery.notes.passing_faults():
            tracks += _read_record(delivery, record)
    if not tracks and not delivery.notes.faults:
        raise delivery.no_readings("is a CR_MSG with no metered energy by interval")
    delivery.note("a CR_MSG, in which the metering point is the member")
    return iter(tracks)


def _read_record(delivery: Delivery, record: Element) -> Iterator[Track]:
    point = text_at(record, "ProcessDirectory/MeteringPoint")
    issued = delivery.issued(
        text_at(record, "MarketParticipantDirectory/RoutingHeader/DocumentCreationDateTime")
    )
    if record.find("{*}MarketParticipantDirectory[@DocumentMode='SIMU']") is not None:
        delivery.warn("is marked as a simulation")
    registers: dict[tuple[str, str], list[Element]] = {}
    for data in record.iterfind("{*}ProcessDirectory/{*}Energy/{*}EnergyData"):
        key = data.get("MeterCode", "").strip(), data.get("UOM", "")
        registers.setdefault(key, []).extend(data.findall(f"{namespace(data)}EP"))
    in_community = text_at(record, "ProcessDirectory/ECID") or any(" G." in code for code, _ in registers)
    for (code, unit), intervals in registers.items():
        channel = describe(code).channel if sharing_code(code) or _PLAIN_CODE.fullmatch(code) else ""
        if not channel:
            delivery.note(f"the register {quote(code)} is not energy by interval: left out")
        elif intervals and (channel in NEEDED or not in_community):
            starts, ends, marks, quantities = (
                [interval.findtext(tag) for interval in intervals]
                for tag in (namespace(intervals[0]) + name for name in ("DTF", "DTT", "MM", "BQ"))
            )
            values, quality = delivery.decimals(point, quantities), list(map(read_quality, marks))
            readings = delivery.between(
                point, delivery.stamps(starts), delivery.stamps(ends), values, quality
            )
            # Only under its code can a P.01 pass for a whole reading.
            name = "surplus" if in_community and channel.endswith("P.01") else code
            yield delivery.track(point, name, channel, readings, unit, issued=issued)

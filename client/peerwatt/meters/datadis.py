"""The JSON of Spain's Datadis: a record for each hour or quarter-hour, labelled with the time at its end."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from peerwatt.files.clock import DAY, Times, find_zone, wall_offsets
from peerwatt.files.sheets import clean
from peerwatt.files.stamps import NO_OFFSET
from peerwatt.files.text import quote
from peerwatt.meters.fields import Delivery
from peerwatt.meters.series import Quality
from peerwatt.meters.tracks import Readings, Track, same

Record = dict[str, Any]

_CHANNELS = {"consumptionKWh": "import", "surplusEnergyKWh": "export"}
_QUALITY = {"R": Quality.MEASURED, "E": Quality.SUBSTITUTE}
_TIME = re.compile(r"([01]?[0-9]|2[0-5]):(00|15|30|45)(?::00)?")


def find_records(document: Any) -> list[Any] | None:
    """The list of records, which the second version of the service wraps in an object."""
    records = document.get("timeCurve") if isinstance(document, dict) else document
    first = records[0] if isinstance(records, list) and records else None
    keys = set(first) if isinstance(first, dict) else set()
    return records if {"cups", "date", "time"} <= keys and keys & _CHANNELS.keys() else None


def read_datadis(delivery: Delivery, records: Sequence[Any]) -> Iterator[Track]:
    """Each supply point's import and export."""
    points: dict[str, list[Record]] = {}
    for number, record in enumerate(records, 1):
        if isinstance(record, dict) and all(
            isinstance(record.get(key), str) for key in ("cups", "date", "time")
        ):
            points.setdefault(record["cups"].strip(), []).append(record)
        else:
            delivery.notes.fault(delivery.error(f"record {number:,} lacks its cups, date or time"))
    delivery.note("from Datadis, where each time ends its interval")
    for point, own in points.items():
        with delivery.notes.passing_faults():
            yield from _read_point(delivery, point, own)


def _read_point(delivery: Delivery, point: str, records: Sequence[Record]) -> Iterator[Track]:
    days, _ = delivery.stamps(record["date"] for record in records)
    ends = np.array([_second(delivery, record["time"]) for record in records])
    # One distributor adds a record for 00:00 to a day that is whole without it.
    if (spare := (ends == 0) & np.isin(days, days[ends == DAY])).any():
        delivery.notes.warn(point, "records for 00:00, in days that end at 24:00, were left out")
    if ((ends == 0) & ~spare).any():
        raise delivery.error(
            f"{point}: a time is 00:00, but those of Datadis end their intervals, up to 24:00"
        )
    seconds = np.where(np.isin(days, days[ends % 3600 > 0]), 900, 3600)
    offsets = _offsets(delivery, point, days, ends)
    methods = [clean(str(record.get("obtainMethod") or ""))[:1].upper() for record in records]
    stated = np.array([_QUALITY.get(method, Quality.UNSTATED) for method in methods], np.int8)
    values = {
        key: delivery.decimals(point, (None if one.get(key) is None else str(one[key]) for one in records))
        for key in _CHANNELS
    }
    # Hours that are not yet published come as zeros with an empty method.
    unpublished = np.array([record.get("obtainMethod") == "" for record in records])
    stated[unpublished & (np.nansum(list(values.values()), axis=0) == 0)] = Quality.PROVISIONAL
    for key, channel in _CHANNELS.items():
        readings = Readings(days + ends, offsets, seconds, values[key], np.zeros(len(days), np.int32), stated)
        yield delivery.track(
            point, key, channel, readings.take(~spare), edge="end", likely_zone="Europe/Madrid"
        )


def _offsets(delivery: Delivery, point: str, days: Times, ends: Times) -> Times:
    """Most distributors follow the clock when it changes. Some count on from midnight, to 23:00 or 25:00."""
    offsets = same(days, NO_OFFSET).copy()
    if delivery.hints.timezone:
        at_midnight, next_day = (
            wall_offsets(find_zone(delivery.hints.timezone), days + n)[0] for n in (0, DAY)
        )
        lengths = DAY + at_midnight - next_day
        for day in np.unique(days[lengths != DAY]).tolist():
            rows = days == day
            if ends[rows].max() == lengths[rows][0] and np.ptp(np.diff(np.sort(ends[rows]), prepend=0)) == 0:
                offsets[rows] = at_midnight[rows]
        if ((ends > DAY) & (offsets == NO_OFFSET)).any():
            raise delivery.error(f"{point}: a time is after 24:00, and its day does not have 25 hours")
    return offsets


def _second(delivery: Delivery, text: str) -> int:
    if not (match := _TIME.fullmatch(text.strip())):
        raise delivery.error(f"{quote(text)} is not a time such as 07:00")
    return int(match[1]) * 3600 + int(match[2]) * 60

"""Moves readings from their own intervals onto a grid of slots."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.meters.cutting import Cut
from peerwatt.meters.grid import SlotGrid
from peerwatt.meters.notes import name_some, spell_duration
from peerwatt.meters.series import CHANNELS, Series

MAX_GRID_CELLS = 25_000_000


def to_grid(
    series: Sequence[Series], notes: Sequence[str], slot_seconds: int | None, origin: int | None
) -> SlotGrid:
    """See `Meters.on_grid`."""
    slot = max(one.interval_seconds for one in series) if slot_seconds is None else slot_seconds
    if slot <= 0:
        raise InputError("a slot must be longer than zero")
    edges = _edges(series, slot, origin)
    shape = (len(series), len(edges) - 1)
    net, consumption, generation = (np.full(shape, np.nan) for _ in range(3))
    weather = {name: np.full(shape, np.nan) for name in sorted({n for one in series for n in one.weather})}
    split = []
    for row, one in enumerate(series):
        cut = Cut(one.starts, one.seconds, edges)
        wh = {
            name: np.where(cut.covered(own) == slot, cut.whole_wh(own), np.nan)
            for name, own in one.wh.items()
        }
        net[row] = _net(one, wh)
        consumption[row] = wh.get("consumption", np.nan)
        generation[row] = wh.get("generation", np.nan)
        for name, values in one.weather.items():
            weather[name][row] = cut.mean(values)
        if cut.splits:
            split.append(one.member)
    if split:
        what = f"readings that span more than one slot of {spell_duration(slot)} were split evenly"
        notes = [*notes, f"{name_some(split)}: {what}"]
    return SlotGrid(
        members=tuple(one.member for one in series),
        communities=tuple(one.community for one in series),
        start=int(edges[0]),
        slot_seconds=slot,
        utc_offsets=_utc_offsets(series, edges[:-1]),
        net_wh=net,
        consumption_wh=consumption,
        generation_wh=generation,
        weather=weather,
        notes=tuple(notes),
    )


def _edges(series: Sequence[Series], slot: int, origin: int | None) -> NDArray[np.int64]:
    earliest = min(series, key=lambda one: one.starts[0])
    first = int(earliest.starts[0])
    end = max(int(one.starts[-1] + one.seconds[-1]) for one in series)
    if origin is None:
        # Midnight on the data's clock, moved to an edge of its intervals if they are out of step with it.
        midnight = -int(earliest.utc_offsets[0])
        origin = midnight + (first - midnight) % earliest.interval_seconds
    start = first - (first - origin) % slot
    slots = -((start - end) // slot)
    if slots * len(series) > MAX_GRID_CELLS:
        raise InputError(
            f"{len(series):,} members over {slots:,} slots of {spell_duration(slot)} are past the limit of "
            f"{MAX_GRID_CELLS:,} readings: use longer slots or a shorter period, and look for a stray date"
        )
    return start + slot * np.arange(slots + 1, dtype=np.int64)


def _net(series: Series, wh: dict[str, NDArray[np.float64]]) -> NDArray[np.float64]:
    drawn, given = series.net_channels
    net: NDArray[np.float64] = np.subtract(wh.get(drawn, 0.0), wh.get(given, 0.0))
    if len(wh) == len(CHANNELS):
        return np.where(np.isnan(net), wh["consumption"] - wh["generation"], net)
    return net


def _utc_offsets(series: Sequence[Series], starts: NDArray[np.int64]) -> NDArray[np.int64]:
    """The clock of the first member with a reading in each slot, carried forward over gaps."""
    offsets = np.zeros(len(starts), np.int64)
    known = np.zeros(len(starts), np.bool_)
    for one in series:
        at = np.maximum(np.searchsorted(one.starts, starts, "right") - 1, 0)
        fresh = ~known & (one.starts[at] <= starts) & (starts < one.starts[at] + one.seconds[at])
        offsets[fresh] = one.utc_offsets[at[fresh]]
        known |= fresh
        if known.all():
            break
    if not known[0]:
        offsets[0] = min(series, key=lambda one: one.starts[0]).utc_offsets[0]
    return offsets[np.maximum.accumulate(np.where(known, np.arange(len(starts)), 0))]

"""Readings cut to the market's slots.

`to_grid` lays every member's series on one row of slot edges, `Pieces` shares each reading among the slots
that it overlaps, and the result is a `SlotGrid`, with a row for each member and a column for each slot.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np

from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY, Times
from peerwatt.meters.notes import name_some, spell_duration
from peerwatt.meters.series import CHANNELS, MeterSeries

MAX_GRID_CELLS = 25_000_000

_MILLI = 1000


@dataclass(frozen=True)
class SlotGrid:
    """Readings in consecutive slots of equal length, the first beginning at Unix time `start`.

    Energy arrays have a row for each member and a column for each slot. They hold whole Wh, and NaN where a
    slot is not wholly covered by readings or the member's file lacks the channel.

    Attributes
    ----------
    members : tuple of str
        The name of each row.
    start, slot_seconds : int
        The Unix time at which the first slot begins, and the length of a slot.
    consumption_wh, generation_wh : numpy.ndarray
        What each home used and made. They are NaN for a member whose file has only import and export.

    Examples
    --------
    >>> peerwatt.read_demo_meters().on_grid(3600).net_wh.shape
    (13, 840)
    """

    members: tuple[str, ...]
    communities: tuple[str, ...]
    """Each member's community; "" where the files name none."""
    start: int
    slot_seconds: int
    utc_offsets: Times
    """For each slot, the seconds by which the data's own clock is ahead of UTC."""
    net_wh: Floats
    """Consumption less generation, or import less export."""
    consumption_wh: Floats
    generation_wh: Floats
    weather: Mapping[str, Floats]
    """The slot's mean of each weather column, shaped as the energy arrays."""
    notes: tuple[str, ...] = ()
    """What the reader assumed, and the gaps and duplicates that it found."""

    def slot_at(self, day: date) -> int:
        """The index of the first slot that starts on or after the day's midnight on the data's own clock.

        It is negative or past the last slot for a day outside the grid, where the clock is taken to stay as
        it is at the nearer end.
        """
        midnight = (day.toordinal() - date(1970, 1, 1).toordinal()) * DAY
        clock = self.start + self.slot_seconds * np.arange(len(self.utc_offsets)) + self.utc_offsets
        reached = clock >= midnight
        index = int(reached.argmax()) if reached.any() else len(clock) - 1
        if reached[0] or not reached[index]:
            index -= (int(clock[index]) - midnight) // self.slot_seconds
        return index


class Pieces:
    """Readings cut into pieces at `edges`, with each reading's energy spread evenly over its interval.

    A piece's value is the difference between a running sum at its two edges, so no energy is lost.
    """

    def __init__(self, starts: Times, seconds: Times, edges: Times) -> None:
        self.reading_at = np.maximum(np.searchsorted(starts, edges, "right") - 1, 0)
        self._seconds = seconds
        self._share = np.clip((edges - starts[self.reading_at]) / seconds[self.reading_at], 0, 1)

    @property
    def splits(self) -> bool:
        """Whether any edge falls inside a reading."""
        return bool(((self._share > 0) & (self._share < 1)).any())

    def covered(self, values: Floats) -> Floats:
        """The seconds of each piece that have a value."""
        return np.diff(np.rint(self._running(np.where(np.isnan(values), 0.0, self._seconds))))

    def sum(self, values: Floats) -> Floats:
        return np.diff(self._running(np.nan_to_num(values)))

    def whole_wh(self, wh: Floats) -> Floats:
        """Sums in whole Wh. Rounding the running sum, and not each piece, keeps the total."""
        running_milli = self._running(np.rint(np.nan_to_num(wh) * _MILLI))
        return np.diff(np.floor(running_milli / _MILLI + 0.5))

    def mean(self, values: Floats) -> Floats:
        """The mean over the seconds that have a value, or NaN where none has."""
        covered = self.covered(values)
        return np.round(self.sum(values * self._seconds) / np.where(covered > 0, covered, np.nan), 6)

    def _running(self, values: Floats) -> Floats:
        before = np.concatenate(([0.0], np.cumsum(values)))
        return before[self.reading_at] + values[self.reading_at] * self._share


def to_grid(
    series: Sequence[MeterSeries], notes: Sequence[str], slot_seconds: int | None, origin: int | None
) -> SlotGrid:
    """The series in slots of `slot_seconds`, counted from `origin`, as `Meters.on_grid` describes."""
    slot = max(one.interval_seconds for one in series) if slot_seconds is None else slot_seconds
    if slot <= 0:
        raise InputError("a slot must be longer than zero")
    edges = _edges(series, slot, origin)
    shape = (len(series), len(edges) - 1)
    net, consumption, generation = (np.full(shape, np.nan) for _ in range(3))
    weather = {name: np.full(shape, np.nan) for name in sorted({n for one in series for n in one.weather})}
    split = []
    for row, one in enumerate(series):
        cut = Pieces(one.starts, one.seconds, edges)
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


def _edges(series: Sequence[MeterSeries], slot: int, origin: int | None) -> Times:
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


def _net(series: MeterSeries, wh: dict[str, Floats]) -> Floats:
    drawn, given = series.net_channels
    net: Floats = np.subtract(wh.get(drawn, 0.0), wh.get(given, 0.0))
    if len(wh) == len(CHANNELS):
        return np.where(np.isnan(net), wh["consumption"] - wh["generation"], net)
    return net


def _utc_offsets(series: Sequence[MeterSeries], starts: Times) -> Times:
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

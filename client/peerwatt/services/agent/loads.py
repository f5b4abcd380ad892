"""A household's past load without its batteries, from meter files, from its own devices, or from both."""

import numpy as np

from peerwatt.agents.forecasts import HISTORY_DAYS, Past
from peerwatt.agents.forecasts.model import at
from peerwatt.agents.forecasts.refits import MIN_SLOT_SECONDS
from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY
from peerwatt.files.text import quote
from peerwatt.services.agent.devices.meter import DeviceMeter
from peerwatt.services.feed import Feed


class Loads:
    """Readings by the chain's slot numbers. Where a device and a file both have one, the device's counts.

    `name` is the member's name in the files, and may be None if they hold one member.
    """

    def __init__(self, feed: Feed, name: str | None, meter: DeviceMeter | None) -> None:
        self._feed, self._name, self._meter = feed, name, meter

    @property
    def member(self) -> str:
        if not self._feed.has_files:
            return self._name or ""
        members = self._feed.grid.members
        if self._name is None and len(members) > 1:
            raise InputError(f"the meter files hold {len(members)} members: say which with --member")
        if self._name not in (None, *members):
            raise InputError(f"the meter files have no member {quote(str(self._name))}")
        return self._name or members[0]

    def refresh(self) -> None:
        if self._feed.has_files:
            self._feed.refresh()

    def starts(self, slots: range) -> range:
        """When each slot begins on the data's clock."""
        return range(
            self._feed.start(slots.start), self._feed.start(slots.stop), self._feed.clock.slot_seconds
        )

    def net_wh(self, slots: range) -> Floats:
        """NaN for a slot that has not been wholly read."""
        filed_wh = self._filed(self._file_past().net_wh, slots) if self._feed.has_files else _unknown(slots)
        if self._meter is None:
            return filed_wh
        measured_wh = self._meter.load_wh(self.starts(slots))
        return np.where(np.isnan(measured_wh), filed_wh, measured_wh)

    def past(self, slot: int) -> Past:
        """All that a forecast of this slot can use."""
        if self._meter is None:
            return self._file_past()
        feed, seconds = self._feed, self._feed.clock.slot_seconds
        slots = range(slot - HISTORY_DAYS * DAY // max(seconds, MIN_SLOT_SECONDS), slot)
        net_wh = self.net_wh(slots)
        known = np.flatnonzero(~np.isnan(net_wh))
        first = int(known[0]) if len(known) else -1
        slots, net_wh = slots[first:], net_wh[first:]
        offsets = np.array([feed.utc_offset(one) for one in slots], np.int64)
        if not self._feed.has_files:
            return Past(feed.start(slots.start), seconds, offsets, net_wh, _unknown(slots), _unknown(slots))
        filed = self._file_past()
        gross_wh = self._filed(filed.consumption_wh, slots), self._filed(filed.generation_wh, slots)
        weather = {name: self._filed(values, slots) for name, values in filed.weather.items()}
        return Past(feed.start(slots.start), seconds, offsets, net_wh, *gross_wh, weather)

    def _file_past(self) -> Past:
        grid = self._feed.grid
        row = grid.members.index(self.member)
        channels = grid.net_wh[row], grid.consumption_wh[row], grid.generation_wh[row]
        weather = {column: values[row] for column, values in grid.weather.items()}
        return Past(grid.start, grid.slot_seconds, grid.utc_offsets, *channels, weather)

    def _filed(self, series: Floats, slots: range) -> Floats:
        return at(series, self._feed.column(slots.start) + np.arange(len(slots)))


def _unknown(slots: range) -> Floats:
    return np.full(len(slots), np.nan)

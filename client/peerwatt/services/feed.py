"""Meter files that another program keeps adding to."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from pathlib import Path

from peerwatt.files.clock import Clock, find_zone
from peerwatt.files.watched import Watched
from peerwatt.meters.reader import Hints, read_meters
from peerwatt.meters.slots import SlotGrid

log = logging.getLogger(__name__)


class Feed:
    """Readings by the chain's slot numbers. A `replay` maps those slots onto old data.

    With no `paths` it is only a clock, and `hints` must name the time zone.
    """

    def __init__(
        self, paths: Sequence[Path], hints: Hints, slot_seconds: int, replay: Clock | None = None
    ) -> None:
        self.clock = replay or Clock(0, 0, slot_seconds)
        self.has_files = bool(paths)
        self._paths, self._hints = paths, replace(hints, growing=True)
        self._zone = find_zone(hints.timezone) if hints.timezone else None
        self._watched: Watched[SlotGrid] | None = None

    @property
    def grid(self) -> SlotGrid:
        """The readings as they were when the files could last be read."""
        return self._watched.last_good if self._watched else self.refresh()

    def refresh(self) -> SlotGrid:
        """Reads the files again if they have changed. If that fails, earlier readings are kept."""
        if self._watched:
            return self._watched.current()
        self._watched = Watched(self._paths, self._read, "the meter's last good readings stay in use")
        for note in self.grid.notes:
            log.info("meter: %s", note)
        return self.grid

    def start(self, slot: int) -> int:
        """The Unix time at which the slot begins on the data's clock."""
        return self.clock.start + (slot - self.clock.first_slot) * self.clock.slot_seconds

    def column(self, slot: int) -> int:
        """The slot's index in the grid, which it may lie outside."""
        return (self.start(slot) - self.grid.start) // self.clock.slot_seconds

    def utc_offset(self, slot: int) -> int:
        """Without a zone, a slot that has no reading yet keeps the last reading's clock."""
        if self._zone is None:
            return int(self.grid.utc_offsets.take(self.column(slot), mode="clip"))
        offset = datetime.fromtimestamp(self.start(slot), self._zone).utcoffset()
        return round(offset.total_seconds()) if offset else 0

    def _read(self) -> SlotGrid:
        return read_meters(self._paths, self._hints).on_grid(self.clock.slot_seconds, origin=self.clock.start)

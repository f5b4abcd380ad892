"""Every member's readings on one grid of slots."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class SlotGrid:
    """Readings in consecutive slots of equal length, the first beginning at Unix time `start`.

    Energy arrays have a row for each member and a column for each slot. They hold whole Wh, and NaN where a
    slot is not wholly covered by readings or the member's file lacks the channel.
    """

    members: tuple[str, ...]
    communities: tuple[str, ...]
    """Each member's community; "" where the files name none."""
    start: int
    slot_seconds: int
    utc_offsets: NDArray[np.int64]
    """For each slot, the seconds by which the data's own clock is ahead of UTC."""
    net_wh: NDArray[np.float64]
    """Consumption less generation, or import less export."""
    consumption_wh: NDArray[np.float64]
    generation_wh: NDArray[np.float64]
    weather: Mapping[str, NDArray[np.float64]]
    """The slot's mean of each weather column, shaped as the energy arrays."""
    notes: tuple[str, ...] = ()
    """What the reader assumed, and the gaps and duplicates that it found."""

    def slot_at(self, day: date) -> int:
        """The index of the first slot that starts on or after the day's midnight on the data's own clock.

        It is negative or past the last slot for a day outside the grid, where the clock is taken to stay as
        it is at the nearer end.
        """
        midnight = (day.toordinal() - date(1970, 1, 1).toordinal()) * 86_400
        clock = self.start + self.slot_seconds * np.arange(len(self.utc_offsets)) + self.utc_offsets
        reached = clock >= midnight
        index = int(reached.argmax()) if reached.any() else len(clock) - 1
        if reached[0] or not reached[index]:
            index -= (int(clock[index]) - midnight) // self.slot_seconds
        return index

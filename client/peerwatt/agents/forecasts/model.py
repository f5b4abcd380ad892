"""What a forecaster is given, and what it returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from peerwatt.files.arrays import Floats, Ints
from peerwatt.files.clock import DAY

LEAD = 2
"""Slot t is auctioned during slot t-1, so the newest whole reading is that of slot t-2."""

LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
"""The probability that the net load is at or below each quantile of a forecast."""


@dataclass(frozen=True)
class Past:
    """One household's readings in consecutive slots, the first beginning at Unix time `start`.

    Arrays have one entry a slot, NaN for a gap or a channel that the meter lacks.
    """

    start: int
    slot_seconds: int
    utc_offsets: Ints
    """The seconds by which the household's clock is ahead of UTC."""
    net_wh: Floats
    consumption_wh: Floats
    generation_wh: Floats
    weather: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def day_slots(self) -> int:
        """The slots in 24 hours."""
        return max(round(DAY / self.slot_seconds), LEAD)


@dataclass(frozen=True)
class Forecast:
    """One entry for each slot asked for, NaN where nothing can be said."""

    net_wh: Floats
    consumption_wh: Floats
    generation_wh: Floats
    quantiles_wh: Floats | None = None
    """The net load at each of `LEVELS`, one rising row a slot. None from a model that gives only a point."""


class Forecaster(Protocol):
    """Forecasts for one household. Keep it between calls: it may hold fitted models."""

    def predict(self, past: Past, slots: range) -> Forecast:
        """Forecasts `slots`, counted from `past.start`. They may lie beyond the last reading.

        The forecast for slot t depends on nothing after slot t-2, nor on which other slots are asked for.
        """
        ...


def at(series: Floats, slots: Ints) -> Floats:
    """The series at `slots`, NaN before its start and after its end."""
    if not len(series):
        return np.full(slots.shape, np.nan)
    return np.where((slots >= 0) & (slots < len(series)), series.take(slots, mode="clip"), np.nan)

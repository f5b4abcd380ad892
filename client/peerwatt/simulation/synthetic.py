"""Made-up meter data from a seed, for studies and benchmarks. It describes no real building."""

from collections.abc import Mapping
from datetime import UTC, datetime

import numpy as np

from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY
from peerwatt.meters.slots import SlotGrid

START = int(datetime(2024, 6, 3, tzinfo=UTC).timestamp())
"""A Monday's midnight."""


class Profiles:
    """Draws Wh for each of `slots` slots from `START`."""

    def __init__(self, slots: int, slot_seconds: int, seed: int) -> None:
        self.random = np.random.default_rng(seed)
        self._slot_seconds = slot_seconds
        seconds = (np.arange(slots) + 0.5) * slot_seconds
        self._day, self._hour = (seconds // DAY).astype(int), seconds % DAY / 3600

    def home(self) -> Floats:
        """A base load with a morning and an evening peak, about 11 kWh a day."""
        shape_watts = 300 + 400 * self._peak(7.5, 1.2) + 700 * self._peak(19, 2)
        return self._wh(shape_watts * self.random.uniform(0.6, 1.3) * self._noise(6))

    def office(self) -> Floats:
        """A base load, and three times as much from 08:00 to 18:00 on weekdays."""
        working = (self._hour >= 8) & (self._hour < 18) & (self._day % 7 < 5)
        return self._wh(np.where(working, 1500, 500) * self.random.uniform(0.7, 1.3) * self._noise(25))

    def sky(self, least: float, most: float) -> Floats:
        """The share of its peak that a panel gives: a sine from 06:00 to 18:00, dimmed by daily cloud."""
        clearness = self.random.uniform(least, most, self._day[-1] + 1)[self._day]
        sun = np.maximum(np.sin((self._hour - 6) * np.pi / 12), 0)
        share: Floats = np.minimum(sun * clearness * self._noise(50), 1)
        return share

    def solar(self, sky: Floats, peak_watts: float) -> Floats:
        """One roof under that sky."""
        return self._wh(peak_watts * sky * self._noise(200))

    def between(self, least_watts: float, most_watts: float) -> Floats:
        """A power drawn evenly for each slot."""
        return self._wh(self.random.uniform(least_watts, most_watts, len(self._hour)))

    def grid(
        self, members: Mapping[str, tuple[Floats, Floats]], communities: Mapping[str, str] | None = None
    ) -> SlotGrid:
        """Each member's consumption and generation, as meter readings in UTC."""
        consumption_wh, generation_wh = (np.array(channel) for channel in zip(*members.values(), strict=True))
        return SlotGrid(
            members=tuple(members),
            communities=tuple(communities[name] if communities else "" for name in members),
            start=START,
            slot_seconds=self._slot_seconds,
            utc_offsets=np.zeros(len(self._hour), np.int64),
            net_wh=consumption_wh - generation_wh,
            consumption_wh=consumption_wh,
            generation_wh=generation_wh,
            weather={},
        )

    def nothing(self) -> Floats:
        """No energy in any slot."""
        return np.zeros(len(self._hour))

    def _peak(self, hour: float, width_hours: float) -> Floats:
        return np.exp(-(((self._hour - hour) / width_hours) ** 2) / 2)

    def _noise(self, steadiness: float) -> Floats:
        """Positive factors with a mean of 1 and a variance of 1 / `steadiness`."""
        return self.random.gamma(steadiness, 1 / steadiness, len(self._hour))

    def _wh(self, watts: Floats) -> Floats:
        return np.round(watts * self._slot_seconds / 3600)

"""The forecasts that fit nothing. Each is a rule applied to one channel at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from peerwatt.agents.forecasts.model import LEAD, Forecast, Past, at
from peerwatt.files.arrays import Floats, Ints

STALE_DAYS = 7
"""A meter that has been silent for longer gives no forecast, and so no order."""

ChannelRule = Callable[[Floats, Ints, int], Floats]
"""From a channel's readings, the slots to forecast and the slots in a day, to the forecasts."""


def perfect(series: Floats, slots: Ints, day_slots: int) -> Floats:
    """The reading itself, which only a simulation can know."""
    return at(series, slots)


def persistence(series: Floats, slots: Ints, day_slots: int) -> Floats:
    """The latest known reading."""
    return _mean_of_latest(series, slots, day_slots, (1,))


def weighted(series: Floats, slots: Ints, day_slots: int) -> Floats:
    """0.5, 0.3 and 0.2 of the three latest known readings."""
    return _mean_of_latest(series, slots, day_slots, (5, 3, 2))


def yesterday(series: Floats, slots: Ints, day_slots: int) -> Floats:
    """The reading 24 hours before; failing that, on the latest day that has one; failing that, the latest."""
    forecast = persistence(series, slots, day_slots)
    for days in range(STALE_DAYS, 0, -1):
        earlier = at(series, slots - days * day_slots)
        forecast = np.where(np.isnan(earlier), forecast, earlier)
    return forecast


@dataclass(frozen=True)
class RuleForecaster:
    """Applies one rule to net load, consumption and generation."""

    rule: ChannelRule

    def predict(self, past: Past, slots: range) -> Forecast:
        asked = np.arange(slots.start, slots.stop, slots.step)
        channels = past.net_wh, past.consumption_wh, past.generation_wh
        return Forecast(*(self.rule(series, asked, past.day_slots) for series in channels))


def _mean_of_latest(series: Floats, slots: Ints, day_slots: int, weights: Sequence[int]) -> Floats:
    """The weighted mean of the latest readings, newest first, over as many of them as there are."""
    known = np.flatnonzero(~np.isnan(series))
    if not len(known):
        return np.full(len(slots), np.nan)
    newest = np.searchsorted(known, slots - LEAD, side="right") - 1
    total, weight_sum = np.zeros(len(slots)), np.zeros(len(slots))
    for back, weight in enumerate(weights):
        source = known.take(newest - back, mode="clip")
        usable = (newest >= back) & (source >= slots - STALE_DAYS * day_slots)
        total += np.where(usable, weight * series[source], 0)
        weight_sum += usable * weight
    return total / np.where(weight_sum > 0, weight_sum, np.nan)

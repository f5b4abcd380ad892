"""When a fitted model is refitted, and on what.

The schedule follows the calendar and the readings, not when the forecaster was made or called. So a live
agent, one that restarts, and a simulation all use the same model for a slot.
"""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from peerwatt.agents.forecasts.features import LOOKBACK_DAYS, Features, describe
from peerwatt.agents.forecasts.model import LEAD, Forecast, Past, at
from peerwatt.agents.forecasts.simple import STALE_DAYS
from peerwatt.files.arrays import Floats, Ints

TRAINING_DAYS = 180
HALF_LIFE_DAYS = 60
"""A reading this old counts half as much in a fit as a new one."""
MAX_EXAMPLES = 6000
FIRST_FIT_DAYS = 2
SETTLED_DAYS = 14
"""With this many days of readings, a model is refitted every week instead of every day."""
MIN_SLOT_SECONDS = 300
"""Shorter slots, as on a devnet, would make a month's habits too large to hold. They get the fallback."""

HISTORY_DAYS = 7 + TRAINING_DAYS + LOOKBACK_DAYS + 1
"""No forecast reads further back, so an agent need keep no more."""


@dataclass(frozen=True)
class Examples:
    """Past slots to learn from, with their readings. Newer ones have larger `weights`."""

    table: Features
    readings: Forecast
    weights: Floats
    days: float
    """How many days' worth of readings they were drawn from."""


Model = Callable[[Features], Forecast]


class Refitting:
    """Forecasts with the model that `fit` makes, or with `fallback` while there is too little to fit."""

    def __init__(self, fit: Callable[[Examples], Model], fallback: Callable[[Past, range], Forecast]) -> None:
        self._fit = fit
        self._fallback = fallback
        self._models: dict[int, tuple[bytes, Model]] = {}

    def predict(self, past: Past, slots: range) -> Forecast:
        forecast = self._fallback(past, slots)
        known = np.flatnonzero(~np.isnan(past.net_wh))
        if not len(known) or past.slot_seconds < MIN_SLOT_SECONDS:
            return forecast
        asked = np.arange(slots.start, slots.stop, slots.step)
        cutoffs, fitted = _cutoffs(past, known, asked)
        leads = _leads(past, known, asked)
        fitted &= leads > 0
        for cutoff, lead in np.unique(np.column_stack([cutoffs, leads])[fitted], axis=0).tolist():
            which = fitted & (cutoffs == cutoff) & (leads == lead)
            first, last = asked[which].min(), asked[which].max()
            table = describe(past, range(first, last + 1), lead).rows(asked[which] - first)
            _overwrite(forecast, which, self._model(past, cutoff, lead)(table))
        return forecast

    def _model(self, past: Past, cutoff: int, lead: int) -> Model:
        """The model fitted on the slots before `cutoff`. It is refitted if those readings have changed."""
        digest = _digest(past, cutoff)
        if lead not in self._models or self._models[lead][0] != digest:
            self._models[lead] = digest, self._fit(_examples(past, cutoff, lead))
        return self._models[lead][1]


def _cutoffs(past: Past, known: Ints, asked: Ints) -> tuple[Ints, np.ndarray]:
    """For each slot, the first slot that its model has not seen, and whether there is enough before that."""
    day = past.day_slots
    unseen = asked - LEAD + 1
    since_epoch = unseen + past.start // past.slot_seconds
    weekly, daily = unseen - since_epoch % (7 * day), unseen - since_epoch % day

    def days_before(cutoffs: Ints) -> Floats:
        return (np.searchsorted(known, cutoffs) - np.searchsorted(known, cutoffs - TRAINING_DAYS * day)) / day

    cutoffs = np.where(days_before(weekly) >= SETTLED_DAYS, weekly, daily)
    return cutoffs, days_before(cutoffs) >= FIRST_FIT_DAYS


def _leads(past: Past, known: Ints, asked: Ints) -> Ints:
    """How far ahead of its latest reading each slot is, rounded up to one of a few; 0 if there is none.

    Each lead has a model of its own, so that a late meter widens the quantiles as much as it should.
    """
    day = past.day_slots
    count = np.searchsorted(known, asked - LEAD, side="right")
    age = asked - known[count - 1]
    choices = np.unique([LEAD, 2 * LEAD, max(day // 8, 2 * LEAD), day])
    leads = choices.take(np.searchsorted(choices, age), mode="clip")
    return np.where((count > 0) & (age <= STALE_DAYS * day), leads, 0)


def _examples(past: Past, cutoff: int, lead: int) -> Examples:
    day = past.day_slots
    slots = np.arange(cutoff - TRAINING_DAYS * day, cutoff)
    slots = slots[~np.isnan(at(past.net_wh, slots))]
    # The first day has no habits before it, so its rows are unlike any that the model will be asked about.
    slots = slots[day:]
    days = len(slots) / day
    weights = 0.5 ** ((cutoff - slots) / (HALF_LIFE_DAYS * day))
    if len(slots) > MAX_EXAMPLES:
        keys = np.random.default_rng(0).exponential(size=len(slots)) / weights
        slots, weights = slots[np.sort(np.argsort(keys)[:MAX_EXAMPLES])], np.ones(MAX_EXAMPLES)
    table = describe(past, range(slots[0], slots[-1] + 1), lead).rows(slots - slots[0])
    readings = Forecast(past.net_wh[slots], past.consumption_wh[slots], past.generation_wh[slots])
    return Examples(table, readings, weights, days)


def _digest(past: Past, cutoff: int) -> bytes:
    """A fingerprint of everything that a fit at `cutoff` reads."""
    slots = np.arange(cutoff - (TRAINING_DAYS + LOOKBACK_DAYS) * past.day_slots, cutoff)
    names = sorted(past.weather)
    layout = past.start + cutoff * past.slot_seconds, past.slot_seconds, names
    digest = hashlib.sha256(repr(layout).encode())
    digest.update(past.utc_offsets.take(slots, mode="clip").tobytes())
    channels = past.net_wh, past.consumption_wh, past.generation_wh
    for series in (*channels, *(past.weather[name] for name in names)):
        digest.update(at(series, slots).tobytes())
    return digest.digest()


def _overwrite(forecast: Forecast, which: np.ndarray, part: Forecast) -> None:
    forecast.net_wh[which] = part.net_wh
    forecast.consumption_wh[which] = part.consumption_wh
    forecast.generation_wh[which] = part.generation_wh
    if forecast.quantiles_wh is not None:
        forecast.quantiles_wh[which] = part.quantiles_wh

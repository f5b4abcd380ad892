"""A made-up household for tests of the forecasts."""

from dataclasses import replace

import numpy as np

from peerwatt.agents.forecasts import Past
from tests.support.households import START


def home(days, slot_seconds=3600, solar_wh=2000, seed=0):
    """An evening peak with noise, under clouds that last for hours. The clock goes forward half-way."""
    random = np.random.default_rng(seed)
    hours = np.arange(days * 86_400 // slot_seconds) * slot_seconds / 3600
    share = slot_seconds / 3600
    habit = 300 + 700 * np.exp(-(((hours % 24 - 19) / 2) ** 2))
    consumption = np.rint(share * habit * random.gamma(8, 1 / 8, len(hours)))
    sky = np.interp(hours, np.arange(0, 24 * days, 8), random.uniform(0.2, 1, 3 * days))
    generation = np.rint(share * solar_wh * sky * np.maximum(np.sin((hours % 24 - 6) * np.pi / 12), 0))
    offsets = np.where(hours < 12 * days, 0, 3600)
    return Past(START, slot_seconds, offsets, consumption - generation, consumption, generation)


def changed(past, change):
    """The past with `change` applied to a copy of every reading's array, weather included."""
    names = "net_wh", "consumption_wh", "generation_wh"
    weather = {name: change(series.copy()) for name, series in past.weather.items()}
    return replace(past, weather=weather, **{name: change(getattr(past, name).copy()) for name in names})


def cut(past, first, stop):
    """Only the slots from `first` up to `stop`."""
    return replace(
        changed(past, lambda series: series[first:stop]),
        start=past.start + first * past.slot_seconds,
        utc_offsets=past.utc_offsets[first:stop],
    )


def with_gap(past, slots):
    def blank(series):
        series[slots] = np.nan
        return series

    return changed(past, blank)


def net_only(past):
    absent = np.full(len(past.net_wh), np.nan)
    return replace(past, consumption_wh=absent, generation_wh=absent)

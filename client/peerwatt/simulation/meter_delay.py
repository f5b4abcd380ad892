"""When readings and totals arrive, and the forecasts that members can make from late readings."""

from dataclasses import astuple, replace
from itertools import groupby

import numpy as np

from peerwatt.agents.forecasts import LEAD, Forecast, Past, make_forecaster
from peerwatt.files.clock import DAY
from peerwatt.simulation.settings import Settings


def slots_read(slot: int, settings: Settings) -> int:
    """How many of the run's slots have their readings in when `slot` is auctioned. It may be negative.

    Late readings come in batches that are as long as the delay, or a day if that is shorter. A batch arrives
    the delay after its last slot ends.
    """
    return _slots_arrived(slot, settings.meter_delay_seconds, settings.slot_seconds)


def slots_totalled(slot: int, settings: Settings) -> int:
    """The same for the community's totals, which never come before the readings that they add up."""
    totalled = _slots_arrived(slot, settings.totals_delay_seconds, settings.slot_seconds)
    return min(totalled, slots_read(slot, settings))


def _slots_arrived(slot: int, delay_seconds: int, slot_seconds: int) -> int:
    delay = -(-delay_seconds // slot_seconds)
    batch = min(max(delay, 1), DAY // slot_seconds)
    return (slot - LEAD + 1 - delay) // batch * batch


def late_forecast(model: str, past: Past, slots: range, settings: Settings) -> Forecast:
    """Forecasts each of the run's `slots` from the readings that had arrived when it was auctioned."""
    forecaster = make_forecaster(model)
    if model == "perfect":
        return forecaster.predict(past, slots)
    parts = []
    for read, group in groupby(slots, lambda slot: slots_read(slot - slots.start, settings)):
        asked, known = list(group), slice(max(slots.start + read, 0))
        arrived = replace(
            past,
            net_wh=past.net_wh[known],
            consumption_wh=past.consumption_wh[known],
            generation_wh=past.generation_wh[known],
            weather={name: values[known] for name, values in past.weather.items()},
        )
        parts.append(astuple(forecaster.predict(arrived, range(asked[0], asked[-1] + 1))))
    # A model that gives only a point has None for the last channel, its quantiles.
    channels = [channel for channel in zip(*parts, strict=True) if channel[0] is not None]
    return Forecast(*map(np.concatenate, channels))

"""Forecasts for a member's first days, before there is enough to fit a model on."""

from dataclasses import replace

import numpy as np

from peerwatt.agents.forecasts.model import LEAD, LEVELS, Forecast, Past, at
from peerwatt.agents.forecasts.simple import STALE_DAYS, RuleForecaster, persistence, yesterday
from peerwatt.files.arrays import Floats, Ints

_ERRORS_KEPT = 48
_MIN_ERRORS = 6


def early_point(past: Past, slots: range) -> Forecast:
    """The mean of `persistence` and `yesterday`."""
    return RuleForecaster(_blend).predict(past, slots)


def early_quantiles(past: Past, slots: range) -> Forecast:
    """`early_point`, spread as widely as it has lately been wrong."""
    point = early_point(past, slots)
    asked = np.arange(slots.start, slots.stop, slots.step)
    latest = asked[:, None] - LEAD - np.arange(_ERRORS_KEPT)
    errors_wh = np.abs(past.net_wh - _blend(past.net_wh, np.arange(len(past.net_wh)), past.day_slots))
    errors_wh = at(errors_wh, latest)
    # Until errors have been seen, each missing one is taken to be as large as the forecast.
    count = np.sum(~np.isnan(errors_wh), axis=1)
    assumed_wh = np.maximum(_MIN_ERRORS - count, 0) * np.abs(point.net_wh)
    mean_error_wh = (np.nansum(errors_wh, axis=1) + assumed_wh) / np.maximum(count, _MIN_ERRORS)
    # The quantiles of a Laplace distribution, whose scale is its mean absolute error.
    centred = np.array(LEVELS) - 0.5
    spread = -np.sign(centred) * np.log(1 - 2 * np.abs(centred))
    quantiles_wh = np.rint(point.net_wh[:, None] + mean_error_wh[:, None] * spread)
    quantiles_wh = np.maximum(quantiles_wh, _lowest_wh(past, asked)[:, None])
    return replace(point, net_wh=quantiles_wh[:, LEVELS.index(0.5)].copy(), quantiles_wh=quantiles_wh)


def _lowest_wh(past: Past, asked: Ints) -> Floats:
    """The largest export that there is reason to expect, as a net load. Without it, dusk would be sold.

    It is the largest seen at this time of day, or else the latest, as long as exports are not falling.
    """
    days = np.arange(1, STALE_DAYS + 1) * past.day_slots
    seen = np.fmin.reduce(at(past.net_wh, asked[:, None] - days), axis=1)
    latest, previous = (persistence(past.net_wh, asked - back, past.day_slots) for back in (0, 1))
    lowest: Floats = np.minimum(np.where(np.isnan(seen), np.where(latest > previous, 0, latest), seen), 0)
    return lowest


def _blend(series: Floats, slots: Ints, day_slots: int) -> Floats:
    return np.rint((persistence(series, slots, day_slots) + yesterday(series, slots, day_slots)) / 2)

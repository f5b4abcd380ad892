"""Forecasts of one household's net load, made from its own past."""

from collections.abc import Callable
from functools import partial

from peerwatt.agents.forecasts import simple
from peerwatt.agents.forecasts.model import LEAD, LEVELS, Forecast, Forecaster, Past
from peerwatt.errors import InputError

__all__ = ["FORECASTS", "LEAD", "LEVELS", "Forecast", "Forecaster", "Past", "make_forecaster"]

_MAKERS: dict[str, Callable[[], Forecaster]] = {
    "perfect": partial(simple.RuleForecaster, simple.perfect),
    "persistence": partial(simple.RuleForecaster, simple.persistence),
    "yesterday": partial(simple.RuleForecaster, simple.yesterday),
    "weighted": partial(simple.RuleForecaster, simple.weighted),
}

FORECASTS = tuple(_MAKERS)


def make_forecaster(name: str) -> Forecaster:
    """A new forecaster for one household."""
    if name not in _MAKERS:
        raise InputError(f"there is no forecast {name!r}; choose from {', '.join(FORECASTS)}")
    return _MAKERS[name]()

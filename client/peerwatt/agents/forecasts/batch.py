"""Forecasts for many households at once: from the cache where it has them, and otherwise on all cores."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from peerwatt.agents.forecasts import make_forecaster
from peerwatt.agents.forecasts.cache import ForecastCache, cache_key
from peerwatt.agents.forecasts.model import Forecast, Past
from peerwatt.agents.forecasts.refits import Refitting

MIN_PARALLEL_FITS = 20
"""With fewer fits than this, starting other processes would take most of the time that they save."""


class Request(NamedTuple):
    """One household's readings, and the name of the model that is to forecast them."""

    model: str
    past: Past


def forecast_all(
    requests: Sequence[Request], slots: range, progress: Callable[[int, int], None] | None = None
) -> list[Forecast]:
    """Each request's forecast of `slots`, exactly as its forecaster would give it.

    `progress` is told the households done and the households in all.
    """
    cache = ForecastCache.of_user()
    done: dict[int, Forecast] = {}
    unfitted: dict[int, str] = {}

    def finish(index: int, forecast: Forecast) -> None:
        done[index] = forecast
        if progress:
            progress(len(done), len(requests))

    for index, request in enumerate(requests):
        if not isinstance(make_forecaster(request.model), Refitting):
            finish(index, _predict(request, slots))
            continue
        key = cache_key(*request, slots)
        if kept := cache and cache.read(key, len(slots)):
            finish(index, kept)
        else:
            unfitted[index] = key
    fitted = _fit([requests[index] for index in unfitted], slots)
    for (index, key), forecast in zip(unfitted.items(), fitted, strict=True):
        if cache:
            cache.write(key, forecast)
        finish(index, forecast)
    return [done[index] for index in range(len(requests))]


def _fit(requests: Sequence[Request], slots: range) -> Iterable[Forecast]:
    weekly_fits = sum(1 + len(slots) // (7 * request.past.day_slots) for request in requests)
    if len(requests) < 2 or weekly_fits < MIN_PARALLEL_FITS:
        return (_predict(request, slots) for request in requests)
    # Unlike multiprocessing's workers, joblib's do not run the caller's script again, so it needs no guard.
    from joblib import Parallel, cpu_count, delayed  # type: ignore[import-untyped]

    workers = Parallel(min(cpu_count(), len(requests)), return_as="generator", max_nbytes=None)
    forecasts: Iterable[Forecast] = workers(delayed(_predict)(request, slots) for request in requests)
    return forecasts


def _predict(request: Request, slots: range) -> Forecast:
    return make_forecaster(request.model).predict(request.past, slots)

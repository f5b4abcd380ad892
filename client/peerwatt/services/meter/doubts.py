"""Reasons not to act on a reading, and the two that only a meter's other days and files can show."""

from collections.abc import Sequence
from datetime import tzinfo
from enum import StrEnum
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.files.clock import DAY, Times, offsets_at
from peerwatt.services.meter.store import Run

_IN_USE_WATTS = 60
"""A meter that averages less on the days that it runs, as a shed's does, may well rest for a day."""
_OTHER_UNIT = 200
"""A slip of the unit is a factor of 1,000, of which the seasons can hide a fifth."""
_SAME_UNIT = 30
_LEAST_WATTS = 1.5
"""A meter that averages less is likelier to be a home's in the wrong unit than to be right."""
_WITNESSES = 24
_DARK_SECONDS = 7 * DAY
"""Panels can give next to nothing for this long."""


class Doubt(StrEnum):
    IMPLAUSIBLE = "implausible"
    EARLY = "early"
    """A zero for a time that was still to come when the file was made."""
    PROVISIONAL = "provisional"
    ZEROS = "zeros"
    CONFLICT = "conflict"
    """Files disagree, and nothing decides between them."""
    SAVED_LATER = "saved_later"
    """Files that came together disagree, and only their times decide."""
    OVERRULED = "overruled"
    """Files disagree, and quality, the time of issue or the order of arrival decides."""


class Finding(NamedTuple):
    """A doubt, the slots that it concerns, and the files. Where they disagree, the one in use is first."""

    doubt: Doubt
    slots: NDArray[np.bool_]
    files: tuple[Path, ...]


def zero_days(
    idle: NDArray[np.bool_], measured: NDArray[np.bool_], drawn: Sequence[Run], edges: Times, zone: tzinfo
) -> NDArray[np.bool_]:
    """The slots of the whole days on which a meter is `idle`, though its `drawn` runs show use on others.

    A meter that only exports is never doubted, since panels rest in the dark, under snow and when broken.
    """
    if idle.sum() * (edges[1] - edges[0]) < DAY - 3600:
        return np.zeros_like(idle)
    means = [run.mean_watts for run in drawn if run.mean_watts]
    if not means or median(means) < _IN_USE_WATTS:
        return np.zeros_like(idle)
    times = np.append(edges[0] - 1, edges)
    days = (times + offsets_at(zone, times)) // DAY
    own = days[1:-1]
    return ~np.isin(own, [days[0], days[-1], *np.unique(own[~idle])]) & np.isin(own, own[~measured])


def in_other_unit(some: Sequence[Run], runs: Sequence[Run]) -> frozenset[Run]:
    """Those of `some` whose unit seems wrong beside all of their channel's `runs`."""
    peaks = [run.peak_watts for run in runs if run.peak_watts]
    if not peaks or max(peaks) <= _OTHER_UNIT * min(peaks):
        return frozenset()
    return frozenset(run for run in some if _has_other_unit(run, runs))


def _has_other_unit(run: Run, runs: Sequence[Run]) -> bool:
    """Whether the run is about 1,000 times, or a thousandth of, most of its channel's other `runs`.

    Its mean and its peak must both say so. The runs come newest first, and one that was replaced has no say.
    """
    others = [one for one in runs if one.peak_watts and one.id != run.id]
    if not run.peak_watts or not any(_are_apart(run, one) for one in others):
        return False
    nearest = {one.id for one in sorted(others, key=lambda one: abs(one.start - run.start))[:_WITNESSES]}
    others = [one for one in others if one.id in nearest]
    others = [one for at, one in enumerate(others) if not any(_spans(new, one) for new in others[:at])]
    against = [one for one in others if _are_apart(run, one)]
    alike = 1 + sum(1 / _SAME_UNIT < one.peak_watts / run.peak_watts < _SAME_UNIT for one in others)
    if len(against) != alike:
        return len(against) > alike
    # With as many files on each side, doubt the less likely one, and one that breaks with what came before.
    other = against[0]
    is_low, has_tiny = run.mean_watts < other.mean_watts, min(run.mean_watts, other.mean_watts) < _LEAST_WATTS
    return is_low == has_tiny or (run.arrival >= other.arrival and run.start >= other.end)


def _are_apart(one: Run, other: Run) -> bool:
    low, high = (one, other) if one.peak_watts < other.peak_watts else (other, one)
    return (
        high.peak_watts > _OTHER_UNIT * low.peak_watts
        and high.mean_watts > _OTHER_UNIT * low.mean_watts
        and (low.channel in ("import", "consumption") or low.end - low.start > _DARK_SECONDS)
    )


def _spans(outer: Run, inner: Run) -> bool:
    return outer.start <= inner.start and inner.end <= outer.end

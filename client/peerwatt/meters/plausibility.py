"""Looks over a member's readings once they are read, and says what is missing or hard to believe."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY, spell_time
from peerwatt.meters.notes import Notes, count, name_some, spell_duration
from peerwatt.meters.series import MeterSeries
from peerwatt.meters.tracks import at_night

_MOST_MEAN_WATTS = 50_000
"""A home averages about 500 W, so readings in Wh that are taken for kWh come to ten times this."""
_LEAST_MEAN_WATTS = 5
_SPIKE = 50
"""So many times the member's other large readings."""
_MOST_PLANT_WATTS = 120_000
"""A community's own plant or a small business may be above a home's limit, but stays under this."""
_LONGEST_SLIP = 2
"""A plant that clears of snow stays high for more intervals than this."""


def implausible(series: MeterSeries) -> dict[str, NDArray[np.bool_]]:
    """For each channel, the intervals whose readings should not reach anyone's money.

    They are the whole channel if its unit seems wrong, and otherwise its spikes and the days that are far
    above its others. Low readings and zeros are ordinary.
    """
    found = {}
    for channel, wh in series.wh.items():
        known, watts = ~np.isnan(wh), np.nan_to_num(wh) * 3600 / series.seconds
        slips = _slips(watts)
        rest = known & ~slips
        if _has_wrong_unit(wh[rest], series.seconds[rest]):
            found[channel] = known
        else:
            found[channel] = slips | (known & _high_days(series, watts, rest))
    return found


def review(series: MeterSeries, notes: Notes) -> None:
    """Notes gaps and absent channels, and warns of readings that no home is likely to give."""
    for text in _gaps(series):
        notes.add(series.member, text)
    for text in _doubts(series):
        notes.warn(series.member, text)


def review_succession(members: Sequence[MeterSeries], notes: Notes) -> None:
    """Warns of members that begin just as others end, as one home's monthly downloads would."""
    ends = {int(one.starts[-1] + one.seconds[-1]) for one in members}
    for later in (one for one in members if int(one.starts[0]) in ends):
        notes.warn(
            later.member,
            "the readings begin where another member's end. "
            "If the files are one home's, read them on their own with --as-member NAME",
        )


def _gaps(series: MeterSeries) -> Iterator[str]:
    ends = series.starts + series.seconds
    if len(gaps := np.flatnonzero(series.starts[1:] > ends[:-1])):
        first = spell_time(ends[gaps[0]], series.utc_offsets[gaps[0]])
        missing = count(series.missing_intervals, "interval")
        yield f"{count(len(gaps), 'gap')} with {missing} missing, the first at {first}"
    for channel, values in series.wh.items():
        if len(blank := np.flatnonzero(np.isnan(values))):
            yield (
                f"no {channel} reading in {count(len(blank), 'interval')}, "
                f"the first at {_when(series, blank[0])} (if an empty cell means zero, give --blank zero)"
            )
    if series.seconds.min() < series.seconds.max():
        lengths = [spell_duration(seconds) for seconds in np.unique(series.seconds).tolist()]
        yield f"intervals are of mixed length: {name_some(lengths)}"
    if lacking := [channel for channel in series.net_channels if channel not in series.wh]:
        yield f"there are no {lacking[0]} readings, so a market takes the {lacking[0]} to be 0"


def _doubts(series: MeterSeries) -> Iterator[str]:
    totals = {}
    for channel, wh in series.wh.items():
        known = ~np.isnan(wh)
        wh = wh if known.all() else np.where(known, wh, 0)
        if not (total := wh.sum()):
            continue
        seconds = series.seconds @ known
        mean, totals[channel] = total * 3600 / seconds, total
        if mean > _MOST_MEAN_WATTS:
            yield (
                f"the {channel} averages {mean / 1000:,.0f} kW, far more than a home's. "
                "Check its unit (--unit or --column), and whether it is a running total (--readings)"
            )
        elif mean < _LEAST_MEAN_WATTS and channel in ("import", "consumption") and seconds >= DAY:
            yield f"the {channel} averages only {mean:.2g} W. Check its unit (--unit or --column)"
        watts = wh * 3600 / series.seconds
        if _spikes(watts).any():
            peak = f"{watts.max() / 1000:,.0f} kW at {_when(series, watts.argmax())}"
            yield f"the {channel} leaps to {peak}. Check that the reading is not a total or a slip"
        if channel in ("export", "generation") and seconds >= DAY:
            night = at_night(series.starts + series.utc_offsets) & known
            if night.any() and series.seconds.max() <= 3600 and watts[night].mean() > 1.5 * mean:
                yield f"the {channel} is highest at night. Check --timezone, and its role in --column"
    for drawn, given in (("import", "export"), ("consumption", "generation")):
        both = drawn in totals and given in totals and len(series.starts) > 3
        if both and np.array_equal(series.wh[drawn], series.wh[given], equal_nan=True):
            yield f"the {drawn} and the {given} are the same in every interval. Check their columns"


def _spikes(watts: Floats) -> NDArray[np.bool_]:
    high = watts > _MOST_MEAN_WATTS
    if not high.any():
        return high
    if len(used := watts[watts > 0]) == 1:
        return (watts > _MOST_PLANT_WATTS) & (len(watts) > 1)
    return high & (watts > _SPIKE * float(np.quantile(used, 0.9, method="lower")))


def _slips(watts: Floats) -> NDArray[np.bool_]:
    """The runs of spikes that are too short or too high for a plant or a machine that seldom runs."""
    spikes = _spikes(watts)
    for first, end in np.flatnonzero(np.diff(spikes, prepend=False, append=False)).reshape(-1, 2).tolist():
        around = watts[max(first - 1, 0) : end + 1]
        sudden = end - first <= _LONGEST_SLIP and around.max() > 10 * around[[0, -1]].min()
        spikes[first:end] = sudden or around.max() > _MOST_PLANT_WATTS
    return spikes


def _has_wrong_unit(wh: Floats, seconds: NDArray[np.int64]) -> bool:
    """Readings in Wh that are taken for kWh are high, and as a rule they are also whole numbers of kWh."""
    mean = wh.sum() * 3600 / max(seconds.sum(), 1)
    whole = seconds.sum() >= DAY and not (wh % 1000).any() and np.ptp(wh) > 0
    return bool(mean > (_MOST_MEAN_WATTS if whole else _MOST_PLANT_WATTS))


def _high_days(series: MeterSeries, watts: Floats, counted: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """The days that dwarf the member's others, as those of one file in the wrong unit do."""
    if watts.max() <= _MOST_PLANT_WATTS or not watts[counted].any():
        return np.zeros(len(watts), np.bool_)
    days = np.unique((series.starts + series.utc_offsets) // DAY, return_inverse=True)[1]
    means = np.bincount(days, watts * counted) / np.maximum(np.bincount(days, counted), 1)
    usual = float(np.quantile(means[means > 0], 0.25, method="lower"))
    return (means > max(_MOST_MEAN_WATTS, _SPIKE * usual))[days]


def _when(series: MeterSeries, at: int | np.integer) -> str:
    return spell_time(series.starts[at], series.utc_offsets[at])

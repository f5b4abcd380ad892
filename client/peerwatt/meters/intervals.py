"""Turns a placed track into intervals: how long each lasts, when it starts, and its energy in Wh."""

from dataclasses import replace

import numpy as np

from peerwatt.files.clock import DAY, Times, spell_time
from peerwatt.files.text import quote
from peerwatt.market.units import MAX_WH
from peerwatt.meters.hints import Hints
from peerwatt.meters.notes import Notes, count, spell_duration
from peerwatt.meters.slots import Pieces
from peerwatt.meters.totals import rises
from peerwatt.meters.tracks import Readings, Track, most_common
from peerwatt.meters.vocabulary import POWER_UNITS, WH_PER_UNIT

MAX_RESAMPLED = 2_000_000
_HOUR = 3600
_STEADY_STEPS = 4
"""So many equal steps in a row show a change of interval. Fewer are gaps."""


def measure(track: Track, is_total: bool, hints: Hints, notes: Notes) -> Track:
    """The track as intervals."""
    readings = _from_totals(track, hints, notes) if is_total else _from_readings(track, hints, notes)
    if track.spoilt:
        readings = readings.take(~(np.isnan(readings.values) & np.isin(readings.lines, track.spoilt)))
    if track.blank == "absent" and (empty := np.isnan(readings.values)).any():
        readings = readings.take(~empty)
    if track.meaning.role == "weather":
        return track.holding(readings)
    track = track.holding(readings._replace(values=readings.values * WH_PER_UNIT[track.meaning.unit]))
    track = replace(track, meaning=replace(track.meaning, total="yes" if is_total else "no"))
    huge = np.abs(track.readings.values) > MAX_WH
    return track.without_faults(huge, f"{track.name}: the reading is past the limit of {MAX_WH:,} Wh", notes)


def _from_readings(track: Track, hints: Hints, notes: Notes) -> Readings:
    readings = track.readings
    steps = np.diff(readings.times)
    even = readings.seconds.all() or _is_even(steps, hints.interval_seconds)
    if not readings.seconds.all():
        lengths = _lengths(track, steps, hints) if even else _uneven_lengths(track, steps)
        readings = readings._replace(seconds=np.where(readings.seconds > 0, readings.seconds, lengths))
    if _edge(track, readings, notes) == "end":
        # An interval that ends as the clock changes starts at the offset of the one before it.
        follows = np.concatenate(([False], steps == readings.seconds[1:]))
        offsets = np.where(follows, np.roll(readings.offsets, 1), readings.offsets)
        readings = readings._replace(times=readings.times - readings.seconds, offsets=offsets)
    if (overlaps := np.diff(readings.times) < readings.seconds[:-1]).any():
        row = int(overlaps.argmax())
        line, start = readings.lines[row], spell_time(readings.times[row], readings.offsets[row])
        other = f"on line {line}" if line else f"of {track.member!r} at {start}"
        raise track.error(f"the interval overlaps the one {other}", row + 1)
    if track.meaning.unit in POWER_UNITS:
        notes.add(track.path, f"{quote(track.name)} was read as the mean power over each interval")
        readings = readings._replace(values=readings.values * readings.seconds / _HOUR)
    return readings if even else _resample(track, readings, hints, notes)


def _is_even(steps: Times, stated: int | None) -> bool:
    """Whether readings keep to an interval, gaps and changes of interval aside."""
    if not len(steps) or (stated and (steps % stated == 0).all()):
        return True
    usual = most_common(steps)
    if (steps == usual).mean() >= 0.9 and (steps % usual == 0).all():
        return True
    base = int(np.gcd.reduce(steps))
    return base % 300 == 0 or (base == steps.min() and DAY % base == 0 and (steps == base).mean() >= 0.5)


def _lengths(track: Track, steps: Times, hints: Hints) -> Times:
    """Each reading lasts until the next, but no longer than the interval that was last seen to hold."""
    if not len(steps):
        if not (seconds := hints.interval_seconds or track.usual_seconds):
            raise track.error("one reading does not show how long an interval is: give --interval")
        return np.array([seconds])
    if track.edge == "end":
        steps = steps[::-1]
    if hints.interval_seconds:
        held = np.full(len(steps), hints.interval_seconds)
    else:
        firsts = np.flatnonzero(np.concatenate(([True], np.diff(steps) != 0)))
        runs = np.diff(firsts, append=len(steps))
        steady = (np.repeat(runs, runs) >= _STEADY_STEPS) & (steps <= max(_HOUR, steps.min()))
        first = steady.argmax() if steady.any() else steps.argmin()
        held = steps[np.maximum.accumulate(np.where(steady, np.arange(len(steps)), first))]
    lengths = np.append(np.minimum(steps, held), min(steps[-1], held[-1]))
    if abs(steps.min() - DAY) <= _HOUR:  # Whole days, of which some have 23 or 25 hours.
        lengths = np.append(np.where(steps <= DAY + _HOUR, steps, DAY), DAY)
    return lengths[::-1] if track.edge == "end" else lengths


def _uneven_lengths(track: Track, steps: Times) -> Times:
    """A logger's sample holds until the next, unless the logger seems to have been off."""
    usual = int(np.median(steps))
    ends = track.edge == "end"
    steps = np.insert(steps, 0 if ends else len(steps), usual)
    holds = steps <= max(_HOUR if track.meaning.unit in POWER_UNITS else 0, usual * 3 // 2)
    if track.meaning.total == "yes":  # A history of changes has no row while a value stays at zero.
        holds |= track.readings.values == 0
    return np.where(holds, steps, usual)


def _edge(track: Track, readings: Readings, notes: Notes) -> str:
    if track.edge:
        return track.edge
    clock = (readings.times + readings.offsets) % DAY
    if clock[0] == readings.seconds[0] and clock[-1] == 0:
        raise track.error(
            "the times run from just after midnight to midnight, as the ends of intervals do: "
            "give --stamp end, or --stamp start"
        )
    notes.add(track.path, "each time was taken as the start of its interval (--stamp end overrides this)")
    return "start"


def _from_totals(track: Track, hints: Hints, notes: Notes) -> Readings:
    known = track.readings.take(~np.isnan(track.readings.values))
    if len(known.times) < 2:
        raise track.error(f"the running total {quote(track.name)} needs two readings to give any energy")
    notes.add(track.path, f"{quote(track.name)} was read as a running total")
    # A total on a row that states its own interval is the count at the interval's end.
    times = known.times + (known.seconds if track.edge == "start" else 0)
    if (backwards := np.diff(times) <= 0).any():
        raise track.holding(known).error("the interval overlaps the one before it", backwards.argmax() + 1)
    between = Readings(
        times[:-1], known.offsets[:-1], np.diff(times), rises(track.holding(known), notes), known.lines[1:]
    )
    if known.quality is not None:
        between = between._replace(quality=np.minimum(known.quality[:-1], known.quality[1:]))
    if (long := between.seconds > 2 * np.median(between.seconds)).any():
        spread = f"{count(int(long.sum()), 'gap')} of up to {spell_duration(int(between.seconds.max()))}"
        notes.add(track.member, f"the rise of {quote(track.name)} was spread evenly over {spread}")
    return _resample(track, between, hints, notes)


def _resample(track: Track, readings: Readings, hints: Hints, notes: Notes) -> Readings:
    """The same energy in equal intervals. A stretch with no reading at all stays a gap."""
    first, end = int(readings.times[0]), int(readings.times[-1] + readings.seconds[-1])
    step = most_common(readings.seconds)
    out_of_step = DAY % step or ((readings.times - first) % step).any() or (end - first) % step
    if hints.interval_seconds or out_of_step:
        usual = np.median(readings.seconds) * 1.1
        step = hints.interval_seconds or next((one for one in (3600, 1800, 900) if one <= usual), 300)
        first -= (first + int(readings.offsets[0])) % step
        notes.add(track.path, f"{quote(track.name)} was shared out among intervals of {spell_duration(step)}")
    # The last interval of a file that is still growing is left out until it is whole.
    intervals = (end - first) // step if hints.growing else -((first - end) // step)
    if intervals > MAX_RESAMPLED:
        cause = f"{quote(track.name)} spans more than {MAX_RESAMPLED:,} intervals: look for a stray date"
        raise track.error(cause)
    edges = first + step * np.arange(intervals + 1)
    cut = Pieces(readings.times, readings.seconds, edges)
    values = cut.mean(readings.values) if track.meaning.role == "weather" else cut.sum(readings.values)
    at = cut.reading_at[:-1]
    even = Readings(edges[:-1], readings.offsets[at], np.full(intervals, step), values, readings.lines[at])
    if readings.quality is not None:
        even = even._replace(quality=readings.quality[at])
    return even.take(cut.covered(readings.values) > 0)

"""Running totals: telling them from interval readings, and finding the energy between them."""

from collections.abc import Sequence

import numpy as np

from peerwatt.files.text import quote
from peerwatt.meters.hints import Hints
from peerwatt.meters.notes import Notes, count
from peerwatt.meters.tracks import Floats, Track
from peerwatt.meters.vocabulary import POWER_UNITS, WH_PER_UNIT

_LONG_RISE = 12
"""So many rises with hardly a fall are not how a home uses energy."""
_HIGH_BASE = 20
"""A first value of so many typical rises is a register that has been counting for a while."""
_MOST_WATTS = 100_000
_JUMP = 10
"""A change of so many large rises is not energy."""


def find_totals(tracks: Sequence[Track], hints: Hints, notes: Notes) -> list[bool]:
    """Which of one member's tracks in one file are running totals."""
    verdicts = [_judge(track, hints, notes) for track in tracks]
    # A register that barely moves shows nothing by itself, and is taken to be like the others.
    return [any(verdicts) if verdict is None else verdict for verdict in verdicts]


def rises(track: Track, notes: Notes) -> Floats:
    """The energy from each reading to the next, allowing for resets and stray low readings."""
    values = track.readings.values
    steps = np.diff(values)
    if (steps >= 0).all():
        return steps
    large = float(np.quantile(steps[steps > 0], 0.9, method="lower")) if (steps > 0).any() else 0.0
    steps = np.zeros(len(steps))
    level, before_reset, resets = values[0], np.inf, 0
    for index, value in enumerate(values[1:].tolist()):
        if value >= before_reset and value - level > _JUMP * large:
            # The counter is back where it was, so the sensor had only dropped out.
            level, before_reset, resets = before_reset, np.inf, resets - 1
        if value >= level:
            steps[index], level = value - level, value
        elif value < 0.9 * level or level - value > _JUMP * large:
            # It counts from zero again, or a new meter starts from a count of its own.
            steps[index] = value if value <= _JUMP * large else 0
            level, before_reset, resets = value, level, resets + 1
    found = f"was reset {count(resets, 'time')}" if resets else "has stray low readings, which were left out"
    notes.add(track.member, f"the running total {quote(track.name)} {found}")
    return steps


def _judge(track: Track, hints: Hints, notes: Notes) -> bool | None:
    """Whether a track is a running total. None if it never falls but shows no other sign of being one."""
    said = track.meaning.total
    if track.meaning.role == "weather" or track.meaning.unit in POWER_UNITS or said == "no":
        return False
    if hints.readings:
        return hints.readings == "total"
    values = track.readings.values[~np.isnan(track.readings.values)]
    steps = np.diff(values)
    up, down = int((steps > 0).sum()), int((steps < 0).sum())
    high = up > 0 and values[0] > _HIGH_BASE * np.median(steps[steps > 0])
    climbs = up >= _LONG_RISE and down * 10 <= up
    if track.plain:
        if high and climbs:
            notes.add(track.member, f"{quote(track.name)} keeps rising: if a total, give --readings total")
        return False
    if said == "yes" and (down * 2 <= up or down <= 1):
        return True
    if not down and ((high and _is_too_much(track, values[0])) or (climbs and (high or said))):
        return True
    if said == "yes" or climbs or ((high or said) and up > max(down * 3, 2)):
        raise track.error(
            f"{quote(track.name)} may be a running total or the energy of each interval: "
            "give --readings total or --readings interval"
        )
    return False if down else None


def _is_too_much(track: Track, value: float) -> bool:
    """Whether no member would use this much in one interval."""
    hours = np.median(np.diff(track.readings.times)) / 3600
    return bool(value * WH_PER_UNIT[track.meaning.unit] > _MOST_WATTS * hours)

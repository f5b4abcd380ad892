"""Running totals: telling them from interval readings, and finding the energy between them."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import permutations

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY
from peerwatt.files.numbers import Numbers
from peerwatt.files.table import Table
from peerwatt.files.text import quote
from peerwatt.meters.hints import Hints
from peerwatt.meters.notes import Notes, count
from peerwatt.meters.tracks import Track
from peerwatt.meters.vocabulary import POWER_UNITS, WH_PER_UNIT, Meaning

_LONG_RISE = 12
"""So many rises with hardly a fall are not how a home uses energy."""
_HIGH_BASE = 20
"""A first value of so many typical rises is a register that has been counting for a while."""
_SHORT_RISE = 5
_MOST_WATTS = 100_000
_MOST_STEADY_WATTS = 10_000
"""No home draws more than this without a change from one interval to the next."""
_COMPARED_ROWS = 500
_COMPARED_COLUMNS = 40
_JUMP = 10
"""A change of so many large rises is not energy."""


def find_totals(tracks: Sequence[Track], hints: Hints, notes: Notes) -> list[bool]:
    """Which of one member's tracks in one file are running totals."""
    verdicts = [_judge(track, hints, notes) for track in tracks]
    quiet = [track for track, verdict in zip(tracks, verdicts, strict=True) if verdict is None]
    # A register that barely moves shows little by itself, and is taken to be like the others.
    totals = any(verdicts)
    if not totals and (stuck := [track for track in quiet if _is_stuck(track)]):
        energy = [track for track in tracks if track.meaning.unit.endswith("wh")]
        totals = len(quiet) == len(energy) and any(_rises_in(track) > 2 for track in quiet)
        if not totals:
            raise _question(stuck[0])
    for track in quiet if not totals else ():
        if _rises_in(track) >= _SHORT_RISE:
            notes.warn(
                track.member,
                f"{quote(track.name)} never falls: if it is a running total, give --readings total",
            )
    return [totals if verdict is None else verdict for verdict in verdicts]


def pair_counters(table: Table, meanings: Sequence[Meaning], notes: Notes) -> tuple[list[Meaning], str]:
    """Finds each counter whose rises are another column's values, so that the energy is counted once.

    Returns the meanings with one of each pair left out, and the end of its interval that a row's time marks:
    a counter that already includes the row's energy was read at the end.
    """
    settled, edge = list(meanings), ""
    candidates = [at for at, meaning in enumerate(meanings) if meaning.role in ("value", "")]
    if not 1 < len(candidates) <= _COMPARED_COLUMNS:
        return settled, edge
    values = first_values(table, meanings, candidates)
    for one, other in permutations(candidates, 2):
        counter, usage = settled[one], settled[other]
        related = usage.role == "value" and usage.member == counter.member
        if not related or not (match := _match(values[one], values[other])):
            continue
        edge, ratio = edge or match[0], match[1]
        names = [quote(table.columns[at].name) for at in (one, other)]
        same = not counter.channel or not usage.channel or counter.channel == usage.channel
        unit = usage.unit or (counter.unit if abs(ratio - 1) < 0.02 else "")
        settled[other] = replace(usage, total="no", unit=unit)
        settled[one] = replace(counter, total="yes")
        if same and counter.role != "ignore":
            ranks = [(m.given, bool(m.channel), m.unit not in POWER_UNITS) for m in (counter, usage)]
            spare = other if ranks[0] > ranks[1] else one
            settled[spare] = Meaning("ignore")
            unused = names[spare == other]
            notes.add(table.path, f"{names[0]} is the running total of {names[1]}, so {unused} was not used")
    return settled, edge


def first_values(table: Table, meanings: Sequence[Meaning], candidates: Sequence[int]) -> dict[int, Floats]:
    """The first numbers of one member and register in each of these columns."""
    rows = np.arange(len(table.lines))
    for column, meaning in zip(table.columns, meanings, strict=True):
        if meaning.role in ("member", "register"):
            rows = rows[column.codes[rows] == column.codes[0]]
    chosen = np.zeros(len(table.lines), np.bool_)
    chosen[rows[:_COMPARED_ROWS]] = True
    columns = [table.columns[at].take(chosen, table.lines[chosen]) for at in candidates]
    numbers = Numbers(columns, table.separator, table.spelling)
    return {at: numbers.floats_or_nan(column) for at, column in zip(candidates, columns, strict=True)}


def adds_up(total: Floats, summed: Floats) -> NDArray[np.bool_]:
    """Whether a stated total is a sum of readings, each of which may have been rounded."""
    return np.asarray(np.isclose(total, summed, rtol=0.005, atol=1e-9) & (total != 0))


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
    if resets > 2 + 1.5 * np.ptp(track.readings.times) / DAY:  # Some counters start again each midnight.
        notes.warn(
            track.member,
            f"{quote(track.name)} falls too often for a running total: try --readings interval",
        )
    return steps


def _judge(track: Track, hints: Hints, notes: Notes) -> bool | None:
    """Whether a track is a running total. None if it never falls but shows no other sign of being one."""
    said = track.meaning.total
    if track.meaning.role == "weather" or track.meaning.unit in POWER_UNITS or said == "no":
        return False
    values = _known(track)
    steps = np.diff(values)
    up, down = int((steps > 0).sum()), int((steps < 0).sum())
    if down * 2 > max(up, 2) and said != "yes" and not hints.readings:
        return False
    high = up > 0 and values[0] > _HIGH_BASE * np.median(steps[steps > 0])
    climbs = up >= _LONG_RISE and down * 10 <= up
    if hints.readings:
        if hints.readings == "interval" and high and not down:
            notes.warn(
                track.member, f"{quote(track.name)} looks like a running total, and was not read as one"
            )
        return hints.readings == "total"
    if track.plain:
        if climbs or (high and not down and up >= _SHORT_RISE):
            notes.warn(track.member, f"{quote(track.name)} keeps rising: if a total, give --readings total")
        return False
    if said == "yes" and (down * 2 <= up or down <= 1):
        return True
    if not down and ((high and _watts(track, values[0]) > _MOST_WATTS) or (climbs and (high or said))):
        return True
    if said == "yes" or climbs or ((high or said) and up > max(down * 3, 2)):
        raise _question(track)
    return False if down else None


def _question(track: Track) -> InputError:
    values = ", ".join(f"{value:.10g}" for value in _known(track)[:5].tolist())
    return track.error(
        f"{quote(track.name)} may be a running total or the energy of each interval. "
        f"Its values begin {values}: give --readings total or --readings interval"
    )


def _known(track: Track) -> Floats:
    return track.readings.values[~np.isnan(track.readings.values)]


def _rises_in(track: Track) -> int:
    return int((np.diff(_known(track)) > 0).sum())


def _is_stuck(track: Track) -> bool:
    """Whether a track stays near a value that is too high for an interval, and too exact to be made up."""
    values = _known(track)
    if len(values) < 2 or np.ptp(values) * _HIGH_BASE > values[0]:
        return False
    return _watts(track, values[0]) > _MOST_STEADY_WATTS and any(float(f"{one:.3g}") != one for one in values)


def _watts(track: Track, value: float) -> float:
    """The mean power, if this value is the energy of one interval."""
    hours = np.median(np.diff(track.readings.times)) / 3600
    return float(value * WH_PER_UNIT[track.meaning.unit] / hours)


def _match(counter: Floats, usage: Floats) -> tuple[str, float] | None:
    """If the counter rises by the usage, the edge that this shows, if any, and the ratio of their units."""
    if (np.diff(counter) < 0).sum() > (np.diff(counter) > 0).sum():  # The newest row comes first.
        counter, usage = counter[::-1], usage[::-1]
    steps = np.diff(counter)
    if (steps < 0).any() or (steps > 0).sum() < 2:
        return None
    fits = []
    for edge, own in (("end", usage[1:]), ("start", usage[:-1])):
        both = ~np.isnan(steps) & ~np.isnan(own)
        if both.sum() < 2 or own[both].sum() <= 0 or steps[both].sum() <= 0:
            return None
        ratio = steps[both].sum() / own[both].sum()
        misses = np.sort(np.abs(steps - ratio * own)[both])
        # A gap in the rows makes one step too large, so the worst few are not counted.
        miss = misses[: len(misses) - len(misses) // 20].sum() / steps[both].sum()
        fits.append((float(miss), edge, float(ratio)))
    (miss, edge, ratio), (other_miss, _, _) = sorted(fits)
    clear = other_miss > max(3 * miss, 1e-6)
    # A few rows can agree roughly by chance, so they must agree exactly, and in one unit.
    if not (miss <= 0.05 and clear and (steps > 0).sum() > _SHORT_RISE) and max(miss, abs(ratio - 1)) > 0.002:
        return None
    return edge if clear else "", ratio

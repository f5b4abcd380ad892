"""Which file counts where several give one channel's readings for the same time.

The better quality wins, then the document that was issued later, and then the file that arrived later.
An allocation stays with the reading that it came with.
"""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.files.arrays import Floats
from peerwatt.files.clock import Times
from peerwatt.meters.series import Quality
from peerwatt.meters.slots import Pieces
from peerwatt.services.meter.doubts import Doubt, Finding, in_other_unit
from peerwatt.services.meter.store import EARLY, MeterStore, Run

_START, _SECONDS, _WH, _QUALITY, _IMPLAUSIBLE, _ALLOCATED, _ALLOCATION_QUALITY = range(7)
_ISSUED, _ARRIVAL, _RUN, _RIVAL, _TIED = range(7, 12)
"""The rows of a table with a column for each interval. A rival is a run that disagrees, or else -1. It is
tied if it came together with the interval's own run, and is neither better nor worse."""
_UNMARKED = np.array([[Quality.UNSTATED], [0], [np.nan], [Quality.UNSTATED]])
_COPY_NANOSECONDS = 10**9
"""Files whose times are closer than this were copied together, so the times say nothing."""

_Indices = NDArray[np.intp]


class Cut(NamedTuple):
    """One channel in slots. Energy is NaN in a slot that the files do not cover wholly."""

    wh: Floats
    allocated_wh: Floats
    measured: NDArray[np.bool_]
    findings: list[Finding]
    runs: Sequence[Run] = ()
    origins: Floats = np.zeros(0)
    """For each slot, which of the runs its first reading is from."""

    def files(self, slots: NDArray[np.bool_]) -> tuple[Path, ...]:
        return tuple(self.runs[int(at)].path for at in np.unique(self.origins[slots]))


class Overlaps:
    """Between files that came together, their times decide, unless it is for a `monthly` close.

    What `earlier` worked out is used again, so that one more file costs only the slots that it touches.
    """

    def __init__(self, store: MeterStore, monthly: bool, earlier: "Overlaps | None" = None) -> None:
        self._store, self._monthly = store, monthly
        self._cuts: dict[object, Cut] = {}
        self._earlier = earlier._cuts if earlier else {}

    def cut(self, runs: Sequence[Run], edges: Times) -> Cut:
        """The readings between evenly spaced edges. `runs` are all of a channel's, in the store's order."""
        first, last = int(edges[0]), int(edges[-1])
        near = [run for run in runs if run.start < last and first < run.end]
        odd = in_other_unit(near, runs)
        if self._monthly:
            near.sort(key=lambda run: (run.arrival, os.fsencode(run.path)), reverse=True)
            return self._cut(near, odd, edges)
        key = first, last, tuple(near), odd
        self._cuts[key] = self._earlier.get(key) or self._cut(near, odd, edges)
        return self._cuts[key]

    def _cut(self, near: Sequence[Run], odd: frozenset[Run], edges: Times) -> Cut:
        kept = np.zeros((_TIED + 1, 0))
        for index, run in enumerate(near):
            older = self._table(run, index, int(edges[0]), int(edges[-1]))
            older[_IMPLAUSIBLE, older[_WH] > 0] += run in odd
            kept = _merged(kept, older) if kept.size else older
        if not kept.size:
            blank = np.full(len(edges) - 1, np.nan)
            return Cut(blank, blank, np.zeros(len(blank), np.bool_), [])
        starts, lengths = kept[:_WH].astype(np.int64)
        measured, doubts = kept[_QUALITY] == Quality.MEASURED, self._doubts(kept, near)
        if np.array_equal(starts, edges[:-1]) and np.array_equal(starts + lengths, edges[1:]):
            return Cut(kept[_WH], kept[_ALLOCATED], measured, list(doubts), near, kept[_RUN])
        pieces, seconds = Pieces(starts, lengths, edges), edges[1] - edges[0]
        read = pieces.covered(kept[_WH]) == seconds
        return Cut(
            np.where(read, pieces.whole_wh(kept[_WH]), np.nan),
            _allocated(kept[_ALLOCATED], pieces, seconds),
            ~_touched(~measured, pieces),
            [one._replace(slots=_touched(one.slots, pieces) & read) for one in doubts],
            near,
            kept[_RUN, pieces.reading_at[:-1]],
        )

    def _table(self, run: Run, index: int, first: int, last: int) -> Floats:
        intervals, marks = self._store.intervals(run), self._store.marks(run)
        starts, seconds, _ = intervals
        part = slice(np.searchsorted(starts + seconds, first, "right"), np.searchsorted(starts, last))
        table = np.zeros((_TIED + 1, len(starts[part])))
        table[:_QUALITY] = intervals[:, part]
        table[_QUALITY:_ISSUED] = _UNMARKED if marks is None else marks[:, part]
        table[_ISSUED] = np.nan if run.issued is None else run.issued
        table[_ARRIVAL], table[_RUN], table[_RIVAL] = run.arrival, index, -1
        if not self._monthly:
            table[_ALLOCATED] = np.nan
        return table

    def _doubts(self, kept: Floats, runs: Sequence[Run]) -> Iterator[Finding]:
        """The findings by interval, and not yet by slot."""
        estimated = (kept[_ALLOCATION_QUALITY] == Quality.PROVISIONAL) & ~np.isnan(kept[_ALLOCATED])
        for doubt, doubted in (
            (Doubt.IMPLAUSIBLE, kept[_IMPLAUSIBLE] > 0),
            (Doubt.EARLY, kept[_QUALITY] == EARLY),
            (Doubt.PROVISIONAL, (kept[_QUALITY] == Quality.PROVISIONAL) | estimated),
        ):
            for index in set(kept[_RUN, doubted].tolist()):
                yield Finding(doubt, doubted & (kept[_RUN] == index), (runs[int(index)].path,))
        disputed = kept[_RUN:, kept[_RIVAL] >= 0].astype(np.intp).tolist()
        for index, other, is_tied in sorted(set(zip(*disputed, strict=True))):
            run, rival = runs[index], runs[other]
            if not is_tied:
                # A later file that states no quality may be a correction, so a close must not pass it over.
                is_open = self._monthly and rival.arrival > run.arrival and self._is_unmarked(rival)
                doubt = Doubt.CONFLICT if is_open else Doubt.OVERRULED
            elif self._monthly or run.saved - rival.saved < _COPY_NANOSECONDS:
                doubt = Doubt.CONFLICT
            else:
                doubt = Doubt.SAVED_LATER
            own = (kept[_RUN] == index) & (kept[_RIVAL] == other) & (kept[_TIED] == is_tied)
            yield Finding(doubt, own, (run.path, rival.path))

    def _is_unmarked(self, run: Run) -> bool:
        marks = self._store.marks(run)
        return run.issued is None and (marks is None or bool((marks[0] == Quality.UNSTATED).all()))


def _touched(intervals: NDArray[np.bool_], pieces: Pieces) -> NDArray[np.bool_]:
    """The slots that overlap any of these intervals."""
    return pieces.sum(intervals.astype(np.float64)) > 0


def _allocated(wh: Floats, pieces: Pieces, seconds: int) -> Floats:
    if np.isnan(wh).all():
        return np.full(len(pieces.reading_at) - 1, np.nan)
    # Rounding takes out the noise of the running sum, which would depend on where the slots begin.
    return np.where(pieces.covered(wh) == seconds, pieces.sum(wh).round(6), np.nan)


def _merged(kept: Floats, older: Floats) -> Floats:
    """`kept`, with those intervals of `older` that are better than all that they overlap."""
    ended = np.searchsorted(kept[_START] + kept[_SECONDS], older[_START], "right")
    overlaps = np.searchsorted(kept[_START], older[_START] + older[_SECONDS]) - ended
    if not overlaps.any():
        return np.insert(kept, ended, older, axis=1)
    # Each pair of intervals that overlap.
    old = np.repeat(np.arange(len(overlaps)), overlaps)
    new = np.arange(len(old)) - (overlaps.cumsum() - overlaps - ended)[old]
    ours, theirs = kept[:, new], older[:, old]
    lead, (agree, differ) = _lead(ours, theirs), _compare(ours, theirs, new, old)
    together = (lead == 0) & (ours[_ARRIVAL] == theirs[_ARRIVAL])
    is_finer = agree & (theirs[_SECONDS] < ours[_SECONDS])
    wins = (lead > 0) | (together & (is_finer | (differ & (ours[_IMPLAUSIBLE] > theirs[_IMPLAUSIBLE]))))
    taken = np.bincount(old[~wins], minlength=len(overlaps)) == 0

    same = agree & (ours[_SECONDS] == theirs[_SECONDS])
    for table, at, own, other in ((kept, new, ours, theirs), (older, old, theirs, ours)):
        disputed = differ & (together | (own[_RIVAL] < 0))
        table[_RIVAL:, at[disputed]] = other[_RUN, disputed], together[disputed]
        # A file with the same reading and no allocation, such as a member's own download, takes none away.
        lacking = same & np.isnan(own[_ALLOCATED])
        table[_ALLOCATED:_ISSUED, at[lacking]] = other[_ALLOCATED:_ISSUED, lacking]

    kept = np.delete(kept, new[taken[old]], axis=1)
    return np.insert(kept, np.searchsorted(kept[_START], older[_START, taken]), older[:, taken], axis=1)


def _lead(ours: Floats, theirs: Floats) -> Floats:
    """Above zero where `theirs` is better whatever the order of arrival, and below it where it is worse."""
    allocated = ~np.isnan(ours[_ALLOCATED] + theirs[_ALLOCATED])
    lead = theirs[_QUALITY] - ours[_QUALITY]
    # An implausible reading gives way to a later file's, even if that does not claim the same quality.
    is_mended = (theirs[_IMPLAUSIBLE] > ours[_IMPLAUSIBLE]) & (ours[_QUALITY] > Quality.PROVISIONAL)
    lead[is_mended & (ours[_ARRIVAL] > theirs[_ARRIVAL]) & (lead > 0)] = 0
    lead = np.where(lead, lead, allocated * (theirs[_ALLOCATION_QUALITY] - ours[_ALLOCATION_QUALITY]))
    later: Floats = np.nan_to_num(theirs[_ISSUED] - ours[_ISSUED])
    return np.where(lead, lead, later)


def _compare(
    ours: Floats, theirs: Floats, new: _Indices, old: _Indices
) -> tuple[NDArray[np.bool_], NDArray[np.bool_]]:
    """Which pairs have the same readings, and which differ in reading or allocation by more than rounding.

    An hour is compared with the sum of its quarters. It does neither if only some of them are there.
    """
    first_new, first_old = (np.diff(at, prepend=-1) > 0 for at in (new, old))
    group = np.cumsum(first_new & first_old) - 1

    def gap(row: int) -> Floats:
        gaps: Floats = np.abs(np.bincount(group, ours[row] * first_new - theirs[row] * first_old))[group]
        return gaps

    comparable, rounding = gap(_SECONDS) == 0, np.bincount(group)[group]
    agree = comparable & (gap(_WH) <= rounding)
    return agree, comparable & (~agree | (gap(_ALLOCATED) > rounding))

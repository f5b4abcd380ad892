"""Estimates of the community's totals for the slots whose true totals have not yet come.

The other members' imports and exports in a slot are each a weighted sum of what a household can know at once:
the slot's public book, its own load, what its own batteries did, and the hour. The weights begin as a rule of
thumb, and ridge regression moves them towards whatever totals have come, however old and in whatever lumps.
"""

from dataclasses import replace

import numpy as np

from peerwatt.agents.briefing import LATE_DAYS, PAST_DAYS, Briefing, Depth, PoolTotals, SlotTable, columns
from peerwatt.agents.forecasts.model import LEAD
from peerwatt.agents.forecasts.refits import MIN_SLOT_SECONDS
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY

HALF_LIFE_DAYS = 21
"""A total counts half as much as one that is this much newer."""
RULE_DAYS = 1.0
"""The rule of thumb has as much say as this many days of totals."""
BOOK_RULE = (0.45, 0.3), (0.0, 1.1)
"""The others' imports, and their exports, for each Wh that they bid and each that they asked."""
SILENT_RULE = 0.55
"""A member who places no orders is taken to have this part of the household's own load."""

_BOOK, _LOAD, _FLOW, _HOURS = slice(0, 2), slice(2, 4), slice(4, 6), slice(6, 30)
"""The rows of the clues. Each energy has one row for each direction."""


class Estimator:
    """One household's. It keeps its last fit, which only saves time."""

    def __init__(self, slot_seconds: int) -> None:
        self._slot_seconds = slot_seconds
        self._day_slots = max(round(DAY / slot_seconds), LEAD)
        self._fitted: tuple[object, Floats, Floats] | None = None

    def completed(self, briefing: Briefing, start: int) -> Briefing:
        """The briefing for the slot at `start`, with an estimate for each total that its week lacks.

        A slot without a book, or without the household's own reading, gets none.
        """
        if briefing.books is None or not briefing.pooled:
            return briefing
        week = self._slots_before(start, PAST_DAYS * self._day_slots)
        totals = columns(briefing.pools, week, 3)
        clues, own_wh, traders = _clues(briefing, week)
        weights = self._weights(briefing, start, np.fmax.reduce(traders, initial=0))
        estimates = np.empty_like(totals)
        estimates[:2] = (np.maximum(weights @ clues, 0) + own_wh).round()
        estimates[2] = np.where(np.isnan(estimates[0]), np.nan, briefing.members)
        missing = np.isnan(totals[0])
        pools = SlotTable(week, PoolTotals, np.where(missing, estimates, totals))
        return replace(briefing, pools=pools, estimated=float(missing.mean()))

    def _slots_before(self, start: int, count: int) -> range:
        newest = start - LEAD * self._slot_seconds
        return range(newest - (count - 1) * self._slot_seconds, newest + 1, self._slot_seconds)

    def _weights(self, briefing: Briefing, start: int, traders: float) -> Floats:
        """A row for the others' imports and one for their exports, with a column for each clue."""
        # The fit reads up to the last midnight, so it changes only then or when older totals come.
        midnight = start - start % DAY // self._slot_seconds * self._slot_seconds
        count = LATE_DAYS * DAY // max(self._slot_seconds, MIN_SLOT_SECONDS)
        past = self._slots_before(midnight, count)
        totals_wh = columns(briefing.pools, past, 3)[:2]
        key = midnight, np.count_nonzero(np.isnan(totals_wh[0]))
        if self._fitted is None or self._fitted[0] != key:
            self._fitted = key, *self._fit(briefing, past, totals_wh)
        _, from_totals, from_rule = self._fitted
        rule = np.zeros_like(from_totals)
        rule[:, _BOOK] = BOOK_RULE
        rule[:, _LOAD] = SILENT_RULE * max(briefing.members - 1 - traders, 0) * np.eye(2)
        return from_totals + rule @ from_rule

    def _fit(self, briefing: Briefing, past: range, totals_wh: Floats) -> tuple[Floats, Floats]:
        """The weights that the totals give, and the matrix that adds the rule of thumb's part to them."""
        clues, own_wh, _ = _clues(briefing, past)
        others_wh = totals_wh - own_wh
        (usable,) = np.nonzero(~np.isnan(others_wh[0] + clues.sum(axis=0)))
        if not len(usable):
            return np.zeros((2, len(clues))), np.eye(len(clues))
        clues, others_wh = clues[:, usable], others_wh[:, usable]
        weighted = clues * 0.5 ** ((usable[-1] - usable) / (HALF_LIFE_DAYS * self._day_slots))
        # Both directions get one scale, so that one which the totals have hardly shown keeps to the rule.
        scales = np.full(len(clues), 1 / 24)
        for rows in _BOOK, _LOAD, _FLOW:
            scales[rows] = np.mean(clues[rows] ** 2) + 1
        pull = np.diag(RULE_DAYS * self._day_slots * scales)
        inverse = np.linalg.inv(weighted @ clues.T + pull)
        return others_wh @ weighted.T @ inverse, pull @ inverse


def _clues(briefing: Briefing, starts: range) -> tuple[Floats, Floats, Floats]:
    """With a column a slot: the clues, the household's imports and exports, and how many others ordered."""
    books = columns({} if briefing.books is None else briefing.books, starts, len(Depth._fields))
    load_wh, metered_wh = columns(briefing.own, starts, 2)
    hours = np.arange(starts.start, starts.stop, starts.step) // 3600 % 24
    clues = np.zeros((_HOURS.stop, len(starts)))
    clues[_BOOK], clues[_LOAD], clues[_FLOW] = books[:2], _by_side(load_wh), _by_side(metered_wh - load_wh)
    clues[_HOURS.start + hours, np.arange(len(starts))] = 1
    return clues, _by_side(metered_wh), books[2]


def _by_side(net_wh: Floats) -> Floats:
    return np.maximum([net_wh, -net_wh], 0)

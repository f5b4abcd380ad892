"""Each member's Shapley value of the saving from sharing: a yardstick for what is fair.

A group's saving is what it would save by netting its meters in every slot. A member's value is what it adds
to the saving of those who joined before it, as a mean over all orders of joining.
"""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np

from peerwatt.files.arrays import Floats
from peerwatt.market.orders import Band
from peerwatt.market.units import RATE_PER_PRICE
from peerwatt.simulation.meter_indices import possible_saving, tradable_wh

WORK = 400_000_000
"""The groups times slots that are looked at. The values are exact if that covers every group."""
ALWAYS_EXACT = 12
MOST_EXACT = 20
FEWEST_PAIRS, MOST_PAIRS = 30, 5000
_BLOCK = 2_000_000


class Shapley(NamedTuple):
    """A value for each member, in 1e-18 of the currency. They add up to the possible saving exactly."""

    savings: list[int]
    errors: list[int]
    """The standard error of each value. It is zero if the value is exact."""
    orders: int | None
    """How many orders of joining were sampled, or None if the values are exact."""


def shapley_savings(metered_wh: Floats, bands: Sequence[Band], seed: int = 0) -> Shapley:
    """The values of one community. `metered_wh` has a row a member, and is NaN where there is no reading."""
    spreads = np.array([max(ceiling - floor, 0) for floor, ceiling in bands], float)
    shareable_wh = np.where(spreads > 0, tradable_wh(metered_wh), 0)
    # In a slot the saving is the spread times half of (sum of |readings| - |sum of readings|).
    weighted = (np.nan_to_num(metered_wh) * spreads / 2)[:, shareable_wh > 0]
    members, slots = weighted.shape
    if members <= ALWAYS_EXACT or (members <= MOST_EXACT and 2**members * slots <= WORK):
        netted, errors, orders = _exact(weighted), np.zeros(members), None
    else:
        pairs = int(np.clip(WORK // max(2 * members * slots, 1), FEWEST_PAIRS, MOST_PAIRS))
        samples = _sampled(weighted, pairs, np.random.default_rng(seed))
        netted, errors, orders = samples.mean(axis=0), samples.std(axis=0, ddof=1) / pairs**0.5, 2 * pairs
    values = np.abs(weighted).sum(axis=1) - netted
    savings = [max(round(value), 0) * RATE_PER_PRICE for value in values.tolist()]
    savings[int(values.argmax())] += possible_saving(shareable_wh, bands) - sum(savings)
    return Shapley(savings, [round(error) * RATE_PER_PRICE for error in errors.tolist()], orders)


def _exact(rows: Floats) -> Floats:
    """The Shapley values of the game in which a group's worth is the sum of |its rows' total|."""
    members, slots = rows.shape
    worth = np.zeros(2**members)
    width = max(_BLOCK >> members, 1)
    for first in range(0, slots, width):
        block = rows[:, first : first + width]
        totals = np.zeros((2**members, block.shape[1]))
        for member, row in enumerate(block):
            np.add(totals[: 2**member], row, out=totals[2**member : 2 ** (member + 1)])
        worth += np.abs(totals, out=totals).sum(axis=1)
    groups = np.arange(2**members)
    chances = np.array([1 / (members * comb(members - 1, size)) for size in range(members)])
    values = np.empty(members)
    for member in range(members):
        without = groups[groups >> member & 1 == 0]
        values[member] = chances[np.bitwise_count(without)] @ (worth[without | 1 << member] - worth[without])
    return values


def _sampled(rows: Floats, pairs: int, random: np.random.Generator) -> Floats:
    """The same game's gains, a row for each random order of joining, as the mean of it and its reverse."""
    samples, whole = np.empty((pairs, len(rows))), rows.sum(axis=0)
    for sample in samples:
        order = random.permutation(len(rows))
        totals = np.cumsum(rows[order], axis=0)
        forwards = np.diff(np.abs(totals).sum(axis=1), prepend=0)
        backwards = -np.diff(np.abs(whole - totals).sum(axis=1), prepend=np.abs(whole).sum())
        sample[order] = (forwards + backwards) / 2
    return samples

"""A span's slots shared out over every household's import line and export line, by the pool's rule.

Energy is positive towards the household, so imports are positive and exports negative.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.closing.allocations import NONE, fit_allocation
from peerwatt.files.arrays import Ints
from peerwatt.market.delivery import retail_cost
from peerwatt.market.monthly import round_money
from peerwatt.market.orders import Band
from peerwatt.market.pool import Rates, is_inverted, share

METERED, TRADED, PRO_RATA, MATCHED, SHARED = range(5)
"""The figures of a line: `m`, `t`, `share(m)`, `share(m - t)`, and `a`, which the grid operator may set."""
ABSENT, READ, UNREAD = range(3)
"""A household in a slot is no member, has a reading, or has none and so counts as zero."""
EXPORT_PRICE, IMPORT_PRICE, IMPORTS, EXPORTS, SHORT, LONG, BINDS = range(7)
"""The rows of the table that everyone sees. `SHORT` and `LONG` add up the misses above and below zero."""


class Household(NamedTuple):
    """`keys` are all that it has had, and the last is the present one, which pays."""

    name: str
    keys: tuple[str, ...]


class Figures(NamedTuple):
    """A household's totals for a span. It pays for what it `bought` and the `fee`, less what it `sold`."""

    import_wh: int = 0
    export_wh: int = 0
    shared_in_wh: int = 0
    shared_out_wh: int = 0
    bought: int = 0
    sold: int = 0
    fee: int = 0

    @property
    def amount(self) -> int:
        return self.bought - self.sold + self.fee

    @property
    def money(self) -> tuple[int, int, int]:
        return self.bought, self.sold, self.fee

    def less(self, other: "Figures") -> "Figures":
        return Figures(*(own - theirs for own, theirs in zip(self, other, strict=True)))


@dataclass(frozen=True, eq=False)
class Lines:
    """One household's part of a sheet: `wh` by figure, line and slot, and its `states` by slot."""

    wh: NDArray[np.int32]
    states: NDArray[np.int8]

    def charges(self, rates: Sequence[Rates], line: int) -> Iterator[tuple[int, int, int]]:
        """The index, charge and fee of each slot in which the import (0) or export (1) line counts."""
        slots = np.flatnonzero(self.wh[:, line].any(axis=0))
        rows = zip(slots.tolist(), *self.wh[:, line, slots].tolist(), strict=True)
        for slot, metered, traded, pro_rata, matched, shared in rows:
            yield slot, *rates[slot].charge(metered, traded, pro_rata, matched, shared - pro_rata)

    def figures(self, rates: Sequence[Rates], places: int) -> Figures:
        """The totals, with money to so many decimal places. The amount is the exact one, rounded once."""
        charges, fee = [0, 0], 0
        for line in (0, 1):
            for _, charge, own_fee in self.charges(rates, line):
                charges[line] += charge
                fee += own_fee
        amount, fee = round_money(sum(charges) + fee, places), round_money(fee, places)
        # The larger side takes the cent by which rounding the parts can differ from rounding the whole.
        if abs(charges[0]) >= abs(charges[1]):
            sold = -round_money(charges[1], places)
        else:
            sold = round_money(charges[0], places) + fee - amount
        energy = np.abs(self.wh[[METERED, SHARED]].sum(axis=2, dtype=np.int64)).ravel().tolist()
        return Figures._make([*energy, amount - fee + sold, sold, fee])


class Inputs(NamedTuple):
    """What a sheet is worked out from. Arrays go by household, then by line if they have one, then by slot.

    `traded_wh` is the net purchase. `allocated` is the grid operator's own figure in thousandths of a Wh,
    without a sign, or `NONE`.
    """

    households: Sequence[Household]
    bands: Sequence[Band]
    metered_wh: NDArray[np.int32]
    traded_wh: NDArray[np.int32]
    allocated: Ints
    states: NDArray[np.int8]

    @classmethod
    def blank(cls, households: Sequence[Household], bands: Sequence[Band]) -> "Inputs":
        rows, slots = len(households), len(bands)
        metered, traded = np.zeros((rows, 2, slots), np.int32), np.zeros((rows, slots), np.int32)
        return cls(households, bands, metered, traded, np.full(metered.shape, NONE), traded.astype(np.int8))


@dataclass(frozen=True, eq=False)
class Sheet:
    """Every line of the span `label`, which begins with `first_slot`. Households come in order of seats."""

    label: str
    first_slot: int
    fee_bps: int
    inputs: Inputs
    results: NDArray[np.int32]
    """By household, then `PRO_RATA`, `MATCHED` and `SHARED`, then by line and by slot."""

    @property
    def slots(self) -> range:
        return range(self.first_slot, self.first_slot + len(self.inputs.bands))

    @cached_property
    def rates(self) -> list[Rates]:
        return [Rates.of(band, self.fee_bps) for band in self.inputs.bands]

    @cached_property
    def table(self) -> Ints:
        """The prices and the community's totals, by the rows from `EXPORT_PRICE` to `BINDS` and by slot."""
        metered = self.inputs.metered_wh
        misses = metered - _by_line(self.inputs.traded_wh)
        totals = (metered[:, :1], -metered[:, 1:], misses.clip(min=0), -misses.clip(max=0))
        binds = (self.inputs.allocated != NONE).any(axis=(0, 1))
        prices = np.array(self.inputs.bands, np.int64).T
        return np.array([*prices, *(one.sum(axis=(0, 1), dtype=np.int64) for one in totals), binds], np.int64)

    def loss(self, row: int) -> int:
        """What a household that did not trade pays beyond its bill alone, in the slots where it does."""
        lines, more = self.lines(row), Counter[int]()
        for line in (0, 1):
            shared_wh = lines.wh[SHARED, line].tolist()
            for slot, charge, fee in lines.charges(self.rates, line):
                more[slot] += charge + fee - retail_cost(shared_wh[slot], self.inputs.bands[slot])
        return (+more).total()

    def lines(self, row: int) -> Lines:
        inputs = self.inputs
        given = [inputs.metered_wh[row], _by_line(inputs.traded_wh[row])]
        return Lines(np.concatenate([given, self.results[row]]), inputs.states[row])


def share_out(label: str, first_slot: int, fee_bps: int, inputs: Inputs) -> Sheet:
    """Works out every slot. The grid operator's allocation binds in each slot for which there is one."""
    rows, _, slots = inputs.metered_wh.shape
    metered = inputs.metered_wh.reshape(2 * rows, slots)
    misses = metered - _by_line(inputs.traded_wh).reshape(metered.shape)
    pro_rata, matched = np.zeros_like(metered), np.zeros_like(metered)
    for slot, band in enumerate(inputs.bands):
        if not is_inverted(band):
            pro_rata[:, slot] = share(metered[:, slot].tolist())
            matched[:, slot] = share(misses[:, slot].tolist())
    shared = pro_rata.copy()
    for slot, allocated_wh in fit_allocation(inputs.allocated):
        shared[:, slot] = allocated_wh
    results = np.stack([one.reshape(rows, 2, slots) for one in (pro_rata, matched, shared)], axis=1)
    return Sheet(label, first_slot, fee_bps, inputs, results)


def _by_line(traded_wh: NDArray[np.int32]) -> NDArray[np.int32]:
    """A net purchase belongs to the import line, and a net sale to the export line."""
    return np.stack([traded_wh.clip(min=0), traded_wh.clip(max=0)], axis=-2)

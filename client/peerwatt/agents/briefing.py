"""What a household that plans ahead is told, besides its forecast for the slot."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple, TypeVar

import numpy as np

from peerwatt.files.arrays import Floats
from peerwatt.market.orders import Band, Order, Side

PAST_DAYS = 7
"""A plan uses no reading and no pool that is older than this, unless the totals come late."""
LATE_DAYS = 120
"""If they do, it learns from this many days how they follow the books and its own load."""


class OwnSlot(NamedTuple):
    """A household's own past slot, in Wh towards the household."""

    load_wh: float
    """Consumption less generation, with the batteries left out."""
    metered_wh: float
    """What the meter showed, with the batteries included."""


class PoolTotals(NamedTuple):
    """What a closed pool makes public about the whole community."""

    imported_wh: int
    """The sum of the positive readings."""
    exported_wh: int
    """The sum of the negative readings, as a positive number."""
    members: int
    """How many members had a reading."""

    @classmethod
    def of(cls, readings_wh: Sequence[int]) -> "PoolTotals":
        """The totals of a pool with these readings."""
        imported_wh = sum(wh for wh in readings_wh if wh > 0)
        return cls(imported_wh, imported_wh - sum(readings_wh), len(readings_wh))


class Depth(NamedTuple):
    """What some members offered in a slot's first auction. It is public once the orders are revealed."""

    bid_wh: int
    """Each Wh counts by how far its price is up the band, from none at the bottom to all at the top."""
    ask_wh: int
    """Each Wh counts by how far its price is down the band."""
    members: int

    @classmethod
    def of(cls, orders: Sequence[Order], band: Band) -> "Depth":
        width = max(band.import_price - band.export_price, 1)
        bid_wh = ask_wh = 0
        for order in orders:
            for side, wh, price, _ in order.steps:
                if side is Side.BUY:
                    bid_wh += wh * (price - band.export_price) // width
                else:
                    ask_wh += wh * (band.import_price - price) // width
        return cls(bid_wh, ask_wh, len(orders))


@dataclass(frozen=True)
class Briefing:
    """Each mapping is keyed by the Unix time at which a slot begins, and may have any gaps.

    A plan for slot t reads nothing in `own`, `pools` or `books` after slot t-2. The mappings are not copied,
    so one briefing can serve a whole run while its maker adds to them.
    """

    pooled: bool = False
    """Whether the market settles by the pool."""
    bands: Mapping[int, Band] = field(default_factory=dict)
    """The tariff from a day before the slot to a day after it. A missing band is that of a day earlier."""
    own: Mapping[int, OwnSlot] = field(default_factory=dict)
    pools: Mapping[int, PoolTotals] = field(default_factory=dict)
    books: Mapping[int, Depth] | None = None
    """The other members' orders, where the totals come late. A plan then estimates those that are missing."""
    members: int = 1
    """How many members the market has. Only those estimates need it."""
    estimated: float = 0
    """The part of the last week for which `pools` holds estimates or nothing, once they have been made."""


_Row = TypeVar("_Row", Band, Depth, OwnSlot, PoolTotals)


class SlotTable(Mapping[int, _Row]):
    """A mapping that `columns` reads quickly. It can hold a row of this `kind` for each of `starts`.

    `numbers` are as `columns` gives them.
    """

    def __init__(self, starts: range, kind: type[_Row], numbers: Floats | None = None) -> None:
        self.starts = starts
        self._kind: type[_Row] = kind
        width = len(kind.__match_args__)
        self.numbers = np.full((width, len(starts)), np.nan) if numbers is None else numbers

    def __setitem__(self, start: int, row: _Row) -> None:
        self.numbers[:, self.starts.index(start)] = row

    def __getitem__(self, start: int) -> _Row:
        if start in self.starts:
            row = self.numbers[:, self.starts.index(start)].tolist()
            if not math.isnan(row[0]):
                found: _Row = self._kind(*row)
                return found
        raise KeyError(start)

    def __iter__(self) -> Iterator[int]:
        return compress(self.starts, ~np.isnan(self.numbers[0]))

    def __len__(self) -> int:
        return int(np.count_nonzero(~np.isnan(self.numbers[0])))


def columns(rows: Mapping[int, tuple[float, ...]], starts: range, width: int) -> Floats:
    """A row for each of the `width` fields and a column for each of `starts`, with NaN for a gap."""
    if isinstance(rows, SlotTable):
        held = rows.starts
        if starts and starts.step == held.step and starts[0] in held and starts[-1] in held:
            first = held.index(starts[0])
            return rows.numbers[:, first : first + len(starts)]
    gap = (math.nan,) * width
    return np.array([rows.get(start, gap) for start in starts], float).T.copy()

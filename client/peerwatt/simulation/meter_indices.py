"""Indices that hold trades against the meter. Tables have a row a member and a column a slot."""

from collections.abc import Sequence
from operator import mul
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.files.arrays import Floats, Ints
from peerwatt.market.orders import Band
from peerwatt.market.units import RATE_PER_PRICE


class Tally(NamedTuple):
    """How often something happened, counting each member's slot once, and the energy involved."""

    slots: int
    wh: int


class WrongTrading(NamedTuple):
    """Net trades that the meter did not bear out. For a trade that was too large, the Wh are the excess."""

    wrong_sale: Tally
    sold_too_much: Tally
    wrong_purchase: Tally
    bought_too_much: Tally
    best_choice: Tally

    @property
    def wrong_wh(self) -> int:
        return sum(tally.wh for tally in self) - self.best_choice.wh


def wrong_trading(traded_wh: Ints, metered_wh: Floats) -> WrongTrading:
    """Sorts every slot in which a member traded and has a reading. Both tables are positive for imports."""
    size_wh = np.abs(traded_wh)
    shown_wh = np.sign(traded_wh) * metered_wh
    wrong, too_much = shown_wh <= 0, (shown_wh > 0) & (shown_wh < size_wh)
    sold, bought = traded_wh < 0, traded_wh > 0
    return WrongTrading(
        wrong_sale=_tally(sold & wrong, size_wh),
        sold_too_much=_tally(sold & too_much, size_wh - shown_wh),
        wrong_purchase=_tally(bought & wrong, size_wh),
        bought_too_much=_tally(bought & too_much, size_wh - shown_wh),
        best_choice=_tally((sold | bought) & (shown_wh >= size_wh), size_wh),
    )


def tradable_wh(metered_wh: Floats) -> Ints:
    """For each slot, the smaller of one community's surpluses and its deficits."""
    deficits, surpluses = (np.nansum(np.maximum(wh, 0), axis=0) for wh in (metered_wh, -metered_wh))
    smaller: Ints = np.minimum(deficits, surpluses).round().astype(np.int64)
    return smaller


def possible_saving(slot_wh: Ints, bands: Sequence[Band]) -> int:
    """The amount saved if this much in each slot went to a neighbour instead of through the retailer."""
    return _worth(slot_wh, [ceiling - floor for floor, ceiling in bands])


def retail_costs(net_wh: Floats, bands: Sequence[Band]) -> list[int]:
    """What the retailer charges each member for its row, exactly. A NaN costs nothing."""
    export_prices, import_prices = zip(*bands, strict=True)
    whole_wh = np.nan_to_num(net_wh).round().astype(np.int64)
    return [
        _worth(np.maximum(row, 0), import_prices) + _worth(np.minimum(row, 0), export_prices)
        for row in whole_wh
    ]


def _worth(wh: Ints, prices: Sequence[int]) -> int:
    # Python's integers, since Wh times a price can pass 64 bits.
    total: int = sum(map(mul, wh.tolist(), prices))
    return total * RATE_PER_PRICE


def _tally(where: NDArray[np.bool_], wh: Ints | Floats) -> Tally:
    return Tally(int(where.sum()), round(wh[where].sum()))

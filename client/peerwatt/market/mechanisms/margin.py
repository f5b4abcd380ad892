"""The four prices at the edge of the greedy walk, from which most mechanisms take theirs."""

from collections.abc import Iterable
from typing import NamedTuple

from peerwatt.market.book import Book, Trade
from peerwatt.market.units import RATE_PER_PRICE
from peerwatt.market.walk import Match, Walk


class Margin(NamedTuple):
    """bK, sL, b(K+1) and s(L+1), as rates. The band stands in for a next bid or ask that does not exist."""

    last_bid: int
    last_ask: int
    next_bid: int
    next_ask: int


def margin_of(book: Book, greedy: Walk) -> Margin:
    """The margin of a walk over the whole book. It means nothing if the walk matched nothing."""
    _, k, m = greedy
    next_bid = book.bids[k].price if k < len(book.bids) else book.band.export_price
    next_ask = book.asks[m].price if m < len(book.asks) else book.band.import_price
    last_bid = book.bids[k - 1].price if k else next_bid
    last_ask = book.asks[m - 1].price if m else next_ask
    return Margin(*[price * RATE_PER_PRICE for price in (last_bid, last_ask, next_bid, next_ask)])


def priced(matches: Iterable[Match], buyer_rate: int, seller_rate: int) -> list[Trade]:
    """The matches as trades, all at the same two rates."""
    return [Trade(bid, ask, wh, buyer_rate, seller_rate) for bid, ask, wh in matches]

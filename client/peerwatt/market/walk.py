"""The greedy walk that most mechanisms share, and the four prices at its edge from which they take theirs."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from peerwatt.market.book import Book, Offer, Trade
from peerwatt.market.units import RATE_PER_PRICE

Match = tuple[Offer, Offer, int]
"""A bid, an ask and the Wh that pass between them."""


class Walk(NamedTuple):
    """The matches in order, and how many bids (K) and asks (L) they touch."""

    matches: list[Match]
    bids_touched: int
    asks_touched: int


def walk(bids: Sequence[Offer], asks: Sequence[Offer]) -> Walk:
    """Matches the best bid with the best ask for as much as both have left, while the bid reaches the ask."""
    matches: list[Match] = []
    bids_touched = asks_touched = bid_left = ask_left = 0
    while (bid_left or bids_touched < len(bids)) and (ask_left or asks_touched < len(asks)):
        bid = bids[bids_touched - 1 if bid_left else bids_touched]
        ask = asks[asks_touched - 1 if ask_left else asks_touched]
        if bid.price < ask.price:
            break
        if not bid_left:
            bids_touched, bid_left = bids_touched + 1, bid.wh
        if not ask_left:
            asks_touched, ask_left = asks_touched + 1, ask.wh
        wh = min(bid_left, ask_left)
        matches.append((bid, ask, wh))
        bid_left -= wh
        ask_left -= wh
    return Walk(matches, bids_touched, asks_touched)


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

"""The one-round mechanisms whose exact outcome the contract checks. A rate holds half a price exactly."""

from peerwatt.market.book import Book, Trade
from peerwatt.market.units import RATE_PER_PRICE
from peerwatt.market.walk import Walk, margin_of, priced, walk

_RATE_PER_HALF_PRICE = RATE_PER_PRICE // 2


def midpoint(book: Book) -> list[Trade]:
    """Each pair trades half-way between its own bid and ask."""
    return [
        Trade(bid, ask, wh, rate := (bid.price + ask.price) * _RATE_PER_HALF_PRICE, rate)
        for bid, ask, wh in walk(book.bids, book.asks).matches
    ]


def mcafee(book: Book) -> list[Trade]:
    """One price set by the first bid and ask left out, if all winners accept it; else trade reduction.

    R. P. McAfee, "A dominant strategy double auction", Journal of Economic Theory 56 (1992).
    """
    greedy = walk(book.bids, book.asks)
    margin = margin_of(book, greedy)
    rate = (margin.next_bid + margin.next_ask) // 2
    if margin.last_ask <= rate <= margin.last_bid:
        return priced(greedy.matches, rate, rate)
    return _reduced(book, greedy)


def trade_reduction(book: Book) -> list[Trade]:
    """The last winning bid and ask set their sides' prices, and give up their own trades to do so."""
    return _reduced(book, walk(book.bids, book.asks))


def vcg(book: Book) -> list[Trade]:
    """Buyers pay the lowest price that clears the book and sellers get the highest, at a deficit."""
    greedy = walk(book.bids, book.asks)
    last_bid, last_ask, next_bid, next_ask = margin_of(book, greedy)
    return priced(greedy.matches, max(last_ask, next_bid), min(last_bid, next_ask))


def average(book: Book) -> list[Trade]:
    """One price, half-way between the last winning bid and ask."""
    greedy = walk(book.bids, book.asks)
    margin = margin_of(book, greedy)
    rate = (margin.last_bid + margin.last_ask) // 2
    return priced(greedy.matches, rate, rate)


def uniform(book: Book) -> list[Trade]:
    """One price: the last winning bid."""
    greedy = walk(book.bids, book.asks)
    rate = margin_of(book, greedy).last_bid
    return priced(greedy.matches, rate, rate)


def pay_as_bid(book: Book) -> list[Trade]:
    """Each buyer pays its own bid."""
    return [
        Trade(bid, ask, wh, rate := bid.price * RATE_PER_PRICE, rate)
        for bid, ask, wh in walk(book.bids, book.asks).matches
    ]


def _reduced(book: Book, greedy: Walk) -> list[Trade]:
    if not greedy.matches:
        return []
    margin = margin_of(book, greedy)
    kept = walk(book.bids[: greedy.bids_touched - 1], book.asks[: greedy.asks_touched - 1])
    return priced(kept.matches, margin.last_bid, margin.last_ask)

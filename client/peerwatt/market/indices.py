"""Indices of one auction's result, and of prices over many.

Money is an exact amount. A ratio is a float, or None where it is undefined. All are before the grid fee.
"""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise
from statistics import fmean, pstdev
from typing import Literal, NamedTuple

from peerwatt.market.book import Book, Offer, Trade
from peerwatt.market.checks import totals
from peerwatt.market.history import Auction
from peerwatt.market.units import RATE_DECIMALS, RATE_PER_PRICE

_RATES: dict[str, Callable[[Trade], int]] = {
    "price": lambda trade: (trade.buyer_rate + trade.seller_rate) // 2,
    "bid": lambda trade: trade.bid.price * RATE_PER_PRICE,
    "ask": lambda trade: trade.ask.price * RATE_PER_PRICE,
}


class Welfare(NamedTuple):
    """What each side gains over its limit prices, as amounts."""

    buyers: int
    sellers: int

    @property
    def total(self) -> int:
        return self.buyers + self.sellers


def volume_wh(trades: Iterable[Trade]) -> int:
    """The energy traded."""
    return sum(trade.wh for trade in trades)


def welfare(trades: Sequence[Trade]) -> Welfare:
    """The traders' gains. They leave out a budget surplus, and include a subsidy."""
    return Welfare(
        sum(trade.wh * (trade.bid.price * RATE_PER_PRICE - trade.buyer_rate) for trade in trades),
        sum(trade.wh * (trade.seller_rate - trade.ask.price * RATE_PER_PRICE) for trade in trades),
    )


def budget_surplus(trades: Sequence[Trade]) -> int:
    """What buyers pay less what sellers get, as an amount. Negative for a deficit."""
    return totals(trades, fee_bps=0).spread


def average_rate(trades: Sequence[Trade], of: Literal["price", "bid", "ask"] = "price") -> int | None:
    """The mean by energy of the trades' prices, bids or asks, as a rate rounded down.

    Where the buyer's and the seller's price differ, a trade's price is half-way between them.
    """
    rate_of, wh = _RATES[of], volume_wh(trades)
    return sum(trade.wh * rate_of(trade) for trade in trades) // wh if wh else None


def ssi(book: Book, trades: Sequence[Trade]) -> dict[str, float | None]:
    """Seller satisfaction of each member who sold: receipts over the worth of all it offered, at its asks."""
    sides = _sides(book.asks, ((trade.seller, trade.wh, trade.seller_rate) for trade in trades))
    return {member: side and side.money / side.at_limits for member, side in sides.items()}


def bsi(book: Book, trades: Sequence[Trade]) -> dict[str, float | None]:
    """Buyer satisfaction of each member who bought: all it wanted, valued at its bids, over its payments."""
    sides = _sides(book.bids, ((trade.buyer, trade.wh, trade.buyer_rate) for trade in trades))
    return {member: side and side.at_limits / side.money for member, side in sides.items()}


def mti(book: Book, trades: Sequence[Trade]) -> float | None:
    """Market tendency: above 1 the result leans to the buyers, below 1 to the sellers."""
    buyers = _mean_satisfaction(bsi(book, trades), ((trade.buyer, trade.wh) for trade in trades))
    sellers = _mean_satisfaction(ssi(book, trades), ((trade.seller, trade.wh) for trade in trades))
    return buyers / sellers if buyers and sellers else None


def competitiveness(book: Book) -> int:
    """Wh wanted less Wh offered."""
    return sum(bid.wh for bid in book.bids) - sum(ask.wh for ask in book.asks)


def pvi(auctions: Iterable[Auction], of: Literal["price", "bid", "ask"] = "price") -> float | None:
    """Price volatility, in currency per kWh: the root mean square change between trading slots."""
    prices = _average_prices(auctions, lambda start: start, of)
    changes = [later - earlier for earlier, later in pairwise(prices)]
    return math.sqrt(fmean(change**2 for change in changes)) if changes else None


def stickiness(
    auctions: Iterable[Auction], day_of: Callable[[int], int] = lambda start: start // 86_400
) -> float | None:
    """The standard deviation of the trading days' average prices, in currency per kWh.

    `day_of` numbers the day of a Unix time. Pass it to count days on a local clock instead of in UTC.
    """
    prices = _average_prices(auctions, day_of, "price")
    return pstdev(prices) if len(prices) > 1 else None


class _Side(NamedTuple):
    """The money that one member paid or received, and its whole order's worth at its limit prices."""

    money: int
    at_limits: int


def _sides(offers: Iterable[Offer], fills: Iterable[tuple[str, int, int]]) -> dict[str, _Side | None]:
    """Each trading member's side, or None if any of its limits or prices is not positive."""
    money: Counter[str] = Counter()
    at_limits: Counter[str] = Counter()
    undefined = set()
    limits = ((offer.member, offer.wh, offer.price * RATE_PER_PRICE) for offer in offers)
    for sums, entries in ((money, fills), (at_limits, limits)):
        for member, wh, rate in entries:
            sums[member] += wh * rate
            if rate <= 0:
                undefined.add(member)
    return {
        member: None if member in undefined else _Side(money[member], at_limits[member]) for member in money
    }


def _mean_satisfaction(indices: dict[str, float | None], fills: Iterable[tuple[str, int]]) -> float | None:
    if not indices or None in indices.values():
        return None
    return math.fsum((indices[member] or 0) * wh for member, wh in fills) / len(indices)


def _average_prices(
    auctions: Iterable[Auction], period_of: Callable[[int], int], of: Literal["price", "bid", "ask"]
) -> list[float]:
    periods: defaultdict[int, list[Trade]] = defaultdict(list)
    for auction in auctions:
        periods[period_of(auction.start)].extend(auction.trades)
    rates = (average_rate(periods[period], of) for period in sorted(periods))
    return [rate / 10**RATE_DECIMALS for rate in rates if rate is not None]

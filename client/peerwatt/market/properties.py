"""The four textbook properties of a mechanism, measured on one book instead of assumed.

The search for a gain from misreporting tries the two ends of the band, then every price in the book and a
millionth either side of it, starting where the walk stops. A changed step ranks last among equals. On a large
book it makes fewer tries, beginning with the largest steps that trade.
"""

from bisect import insort
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

from peerwatt.market.book import Book, Offer, Trade
from peerwatt.market.indices import budget_surplus
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Side
from peerwatt.market.units import RATE_PER_PRICE
from peerwatt.market.walk import Match, walk

_MAX_WORK = 500_000
_WORK_PER_TRADE = 10
_LEAST_PRICES_PER_STEP = 8


class Misreport(NamedTuple):
    """A member would gain this amount by giving one step `price` in place of its true limit."""

    offer: Offer
    price: int
    gain: int


@dataclass(frozen=True, slots=True)
class Properties:
    """What a mechanism did with one book. Money is an amount, before the fee and any dividend.

    `gains_from_trade` is the traders' welfare plus the budget surplus, so a subsidy does not count as a gain.
    `optimum` is the most that any matching could reach if every step were divisible. `best_misreport` is the
    best of `misreports_tried`, or None if none gained, so it is a lower bound on what lying can win.
    """

    limit_breaches: int
    budget_surplus: int
    gains_from_trade: int
    optimum: int
    best_misreport: Misreport | None
    misreports_tried: int

    @property
    def individually_rational(self) -> bool:
        return not self.limit_breaches

    @property
    def budget(self) -> Literal["balanced", "surplus", "deficit"]:
        if not self.budget_surplus:
            return "balanced"
        return "surplus" if self.budget_surplus > 0 else "deficit"

    @property
    def share_of_optimum(self) -> float | None:
        return self.gains_from_trade / self.optimum if self.optimum else None

    @property
    def misreport_gain(self) -> int:
        return self.best_misreport.gain if self.best_misreport else 0


def measure_properties(
    book: Book, mechanism: str, *, as_published: bool = False, max_misreports: int = 2_000
) -> Properties:
    """Clears `book` as it is, taking its prices for the truth, and again with one step's price changed.

    It tries up to `max_misreports` changes, and fewer on a large book; 0 skips the search.
    """
    trades = clear(book, mechanism, as_published=as_published)
    work = len(book.bids) + len(book.asks) + _WORK_PER_TRADE * len(trades)
    budget = min(max_misreports, max(_MAX_WORK // max(work, 1), _LEAST_PRICES_PER_STEP))
    best, tried = None, 0
    for side, offer, price in _misreports(book, budget):
        altered = clear(_repriced(book, side, offer, price), mechanism, as_published=as_published)
        gain = _true_gain(offer, altered) - _true_gain(offer, trades)
        if gain > (best.gain if best else 0):
            best = Misreport(offer, price, gain)
        tried += 1
    return Properties(
        limit_breaches=sum(map(_breaks_a_limit, trades)),
        budget_surplus=budget_surplus(trades),
        gains_from_trade=_gains(trade[:3] for trade in trades),
        optimum=optimum(book),
        best_misreport=best,
        misreports_tried=tried,
    )


def optimum(book: Book) -> int:
    """The greatest gains from trade with divisible steps, as an amount. The greedy walk reaches it."""
    return _gains(walk(book.bids, book.asks).matches)


def _gains(matches: Iterable[Match]) -> int:
    return sum(wh * (bid.price - ask.price) for bid, ask, wh in matches) * RATE_PER_PRICE


def _breaks_a_limit(trade: Trade) -> bool:
    overpays = trade.buyer_rate > trade.bid.price * RATE_PER_PRICE
    return overpays or trade.seller_rate < trade.ask.price * RATE_PER_PRICE


def _true_gain(honest: Offer, trades: Sequence[Trade]) -> int:
    """What the owner of `honest` gains over all its steps, with that one valued at its true limit."""

    def limit(offer: Offer) -> int:
        return (honest if offer.step == honest.step else offer).price * RATE_PER_PRICE

    gain = 0
    for bid, ask, wh, buyer_rate, seller_rate in trades:
        if bid.member == honest.member:
            gain += wh * (limit(bid) - buyer_rate)
        if ask.member == honest.member:
            gain += wh * (seller_rate - limit(ask))
    return gain


def _misreports(book: Book, budget: int) -> Iterator[tuple[Side, Offer, int]]:
    """Up to `budget` lies: the steps with most at stake first, each at the likeliest prices."""
    if not book.bids or not book.asks or budget <= 0:
        return
    prices = _prices_to_try(book)
    steps = [(Side.BUY, bid) for bid in book.bids] + [(Side.SELL, ask) for ask in book.asks]
    matches = walk(book.bids, book.asks).matches
    winners = {offer for match in matches for offer in match[:2]}
    steps.sort(key=lambda step: (step[1] not in winners, -step[1].wh))
    per_step = max(budget // len(steps), _LEAST_PRICES_PER_STEP)
    for side, offer in steps:
        low, high = _allowed_prices(book, side, offer.member)
        for price in [price for price in prices if low <= price <= high and price != offer.price][:per_step]:
            yield side, offer, price
            budget -= 1
            if not budget:
                return


def _prices_to_try(book: Book) -> list[int]:
    """The band's ends, then each price in the book and its two neighbours, from the margin outwards.

    The ranking changes only at these prices.
    """
    matches = walk(book.bids, book.asks).matches
    bid, ask = matches[-1][:2] if matches else (book.bids[0], book.asks[0])
    near = {offer.price + nudge for offer in book.bids + book.asks for nudge in (-1, 0, 1)}
    by_distance = sorted(near, key=lambda price: (min(abs(price - bid.price), abs(price - ask.price)), price))
    return list(dict.fromkeys([*book.band, *by_distance]))


def _allowed_prices(book: Book, side: Side, member: str) -> tuple[int, int]:
    """The range in which a step stays inside the band and does not cross its member's other side."""
    low, high = book.band
    if side is Side.BUY:
        return low, min([high, *(ask.price - 1 for ask in book.asks if ask.member == member)])
    return max([low, *(bid.price + 1 for bid in book.bids if bid.member == member)]), high


def _repriced(book: Book, side: Side, offer: Offer, price: int) -> Book:
    """The book with `offer` at `price`, ranked behind any that are already there."""
    buying = side is Side.BUY
    offers = [other for other in (book.bids if buying else book.asks) if other is not offer]
    insort(offers, offer._replace(price=price), key=lambda other: -other.price if buying else other.price)
    return replace(book, bids=tuple(offers)) if buying else replace(book, asks=tuple(offers))

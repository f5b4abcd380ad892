"""Auctions of one indivisible lot at a time, in which a proxy bids for each buyer."""

from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

from peerwatt.market.book import Book, Offer, Trade
from peerwatt.market.mechanisms.chance import Chance
from peerwatt.market.mechanisms.lots import MAX_BIDDERS, LotSettings, asks_in_turn, lots_per_ask, take
from peerwatt.market.orders import Band
from peerwatt.market.units import RATE_PER_PRICE

DUTCH_FALL_PERCENT = 10
TICKS_PER_BAND = 1_000


class Lot(NamedTuple):
    """One lot's reserve, and its bidders' maxima from the oldest bidder on. All are above the reserve."""

    reserve: int
    maxima: list[int]
    band: Band


class Sale(NamedTuple):
    """The winner's place among a lot's bidders, and the price that it pays."""

    winner: int
    price: int


Contest = Callable[[Lot, LotSettings, Chance], Sale]


def english(lot: Lot, settings: LotSettings, chance: Chance) -> Sale:
    """The oldest bidder opens, and the others raise in turn until only one is left."""
    opening = lot.band.import_price * settings.open_percent // 100
    leader, price = 0, min(max(opening, lot.reserve), lot.maxima[0])
    waiting = deque(range(1, len(lot.maxima)))
    while waiting:
        rival = waiting.popleft()
        if lot.maxima[rival] > price:
            waiting.append(leader)
            leader = rival
            price = min(price + _tick(price, settings.raise_percent, lot.band), lot.maxima[rival])
    return Sale(leader, price)


def dutch(lot: Lot, settings: LotSettings, chance: Chance) -> Sale:
    """The price falls from the import price until it reaches someone's drawn value."""
    values = chance.prices(lot.reserve, lot.maxima)
    price, best = lot.band.import_price, max(values)
    while price > best:
        price = max(price - _tick(price, DUTCH_FALL_PERCENT, lot.band), lot.reserve)
    return Sale(next(place for place, value in enumerate(values) if value >= price), price)


def first_price(lot: Lot, settings: LotSettings, chance: Chance) -> Sale:
    """The highest drawn bid wins, and is paid."""
    bids = chance.prices(lot.reserve, lot.maxima)
    return Sale(bids.index(max(bids)), max(bids))


def second_price(lot: Lot, settings: LotSettings, chance: Chance) -> Sale:
    """The highest drawn bid wins, and pays the second highest or else the reserve."""
    bids = chance.prices(lot.reserve, lot.maxima)
    return Sale(bids.index(max(bids)), sorted([lot.reserve, *bids])[-2])


def mixed(lot: Lot, settings: LotSettings, chance: Chance) -> Sale:
    """First or second price, by a coin."""
    return (first_price if chance.coin() else second_price)(lot, settings, chance)


def sell_lots(contest: Contest, book: Book, settings: LotSettings, chance: Chance) -> list[Trade]:
    """Cuts each ask into lots and holds `contest` for each. Every lot sold is one trade."""
    needs = {bid: bid.wh for bid in book.bids}
    trades = []
    for ask in asks_in_turn(book, chance):
        for wh, bidders in _lots(ask, needs, settings.lot_wh, lots_per_ask(book)):
            by_age = chance.shuffled(bidders)
            winner, price = contest(
                Lot(ask.price, [bid.price for bid in by_age], book.band), settings, chance
            )
            take(needs, by_age[winner], wh)
            trades.append(Trade(by_age[winner], ask, wh, price * RATE_PER_PRICE, price * RATE_PER_PRICE))
    return trades


def _lots(ask: Offer, needs: dict[Offer, int], lot_wh: int, most: int) -> Iterator[tuple[int, list[Offer]]]:
    """The size and bidders of each lot that has any. The caller updates `needs` between lots."""
    full_lots, odd_wh = divmod(ask.wh, lot_wh)
    for _ in range(min(full_lots, most)):
        if not (bidders := _bidders(ask, needs, lot_wh)):
            break
        yield lot_wh, bidders
    else:
        if full_lots > most:
            yield from _large_lots(ask, needs, ask.wh - most * lot_wh)
            return
    if odd_wh and (bidders := _bidders(ask, needs, odd_wh)):
        yield odd_wh, bidders


def _large_lots(ask: Offer, needs: dict[Offer, int], left_wh: int) -> Iterator[tuple[int, list[Offer]]]:
    """The rest of a huge ask, in lots that each fill the largest need or finish the ask, and so are few."""
    while wh := min(left_wh, max((need for bid, need in needs.items() if bid.price > ask.price), default=0)):
        yield wh, _bidders(ask, needs, wh)
        left_wh -= wh


def _bidders(ask: Offer, needs: dict[Offer, int], wh: int) -> list[Offer]:
    """Each buyer's best step that can take the lot: only one, so that nobody bids against itself."""
    bidders: dict[str, Offer] = {}
    for bid, need_wh in needs.items():
        if need_wh >= wh:
            if bid.price <= ask.price or len(bidders) == MAX_BIDDERS:
                break
            bidders.setdefault(bid.member, bid)
    return list(bidders.values())


def _tick(price: int, percent: int, band: Band) -> int:
    """A percentage of the price, with a least size: a percentage alone would never get past zero."""
    return max(abs(price) * percent // 100, (band.import_price - band.export_price) // TICKS_PER_BAND, 1)

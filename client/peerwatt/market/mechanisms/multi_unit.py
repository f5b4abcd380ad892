"""Auctions in which each ask is one divisible lot, and a proxy splits each buyer's need into falling bids."""

import heapq
from collections import Counter
from collections.abc import Iterator

from peerwatt.market.book import Book, Offer, Trade
from peerwatt.market.mechanisms.chance import Chance
from peerwatt.market.mechanisms.lots import MAX_BIDDERS, LotSettings, asks_in_turn, lots_per_ask, take
from peerwatt.market.units import RATE_PER_PRICE

Piece = tuple[Offer, int, int]
"""One of a proxy's bids on a lot: the step that it is for, its Wh and its price."""


def uniform(book: Book, settings: LotSettings, chance: Chance) -> list[Trade]:
    """A lot's winners all pay the highest bid that won nothing, or else the reserve."""
    return [
        trade
        for ask, won, losing_price in _sell_lots(book, settings, chance)
        for trade in _trades(ask, [(bid, wh, losing_price) for bid, wh, _ in won])
    ]


def discriminatory(book: Book, settings: LotSettings, chance: Chance) -> list[Trade]:
    """Each winning bid is paid."""
    return [trade for ask, won, _ in _sell_lots(book, settings, chance) for trade in _trades(ask, won)]


def _sell_lots(book: Book, settings: LotSettings, chance: Chance) -> Iterator[tuple[Offer, list[Piece], int]]:
    """Each ask with its winning pieces and its highest losing price."""
    needs = {bid: bid.wh for bid in book.bids}
    for ask in asks_in_turn(book, chance):
        if not (bidders := _bidders(ask, needs)):
            continue
        sold_wh = min(ask.wh, sum(needs[bid] for bid in bidders))
        piece_wh = max(settings.lot_wh, -(-sold_wh // lots_per_ask(book)))
        by_age = chance.shuffled(bidders)
        values = chance.prices(ask.price, [bid.price for bid in by_age])
        proxies = [
            _pieces(bid, needs[bid], piece_wh, ask.price, value)
            for bid, value in zip(by_age, values, strict=True)
        ]
        # Stable, so the older of two equal bids comes first; and lazy, so a huge need costs nothing.
        pieces = heapq.merge(*proxies, key=lambda piece: -piece[2])
        won = []
        while sold_wh:
            bid, wh, price = next(pieces)
            wh = min(wh, sold_wh)
            won.append((bid, wh, price))
            take(needs, bid, wh)
            sold_wh -= wh
        yield ask, won, next((price for _, _, price in pieces), ask.price)


def _bidders(ask: Offer, needs: dict[Offer, int]) -> list[Offer]:
    """The best bids that reach the reserve. More than the usual limit join if the lot needs them."""
    bidders: list[Offer] = []
    wanted_wh = 0
    for bid, need_wh in needs.items():
        if bid.price < ask.price or (len(bidders) >= MAX_BIDDERS and wanted_wh > ask.wh):
            break
        bidders.append(bid)
        wanted_wh += need_wh
    return bidders


def _pieces(bid: Offer, need_wh: int, piece_wh: int, reserve: int, value: int) -> Iterator[Piece]:
    """A proxy's bids, which fall from its drawn value to the reserve as its step would fill."""
    for left_wh in range(need_wh, 0, -piece_wh):
        yield bid, min(piece_wh, left_wh), reserve + (value - reserve) * left_wh // bid.wh


def _trades(ask: Offer, won: list[Piece]) -> list[Trade]:
    """One trade for each step and price, since every trade costs gas."""
    merged: Counter[tuple[Offer, int]] = Counter()
    for bid, wh, price in won:
        merged[bid, price * RATE_PER_PRICE] += wh
    return [Trade(bid, ask, wh, rate, rate) for (bid, rate), wh in merged.items()]

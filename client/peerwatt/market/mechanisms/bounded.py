"""The one-round mechanisms that the contract holds within limits and the audit recomputes."""

from collections import defaultdict
from collections.abc import Sequence

from peerwatt.market.book import Book, Offer, Trade
from peerwatt.market.mechanisms.chance import Chance
from peerwatt.market.units import RATE_PER_PRICE
from peerwatt.market.walk import margin_of, priced, walk


def vickrey(book: Book) -> list[Trade]:
    """One price: the best losing bid."""
    greedy = walk(book.bids, book.asks)
    rate = margin_of(book, greedy).next_bid
    return priced(greedy.matches, rate, rate)


def second_price(book: Book) -> list[Trade]:
    """Each buyer pays the bid ranked just after its own, and the last one the band's floor."""
    prices_after = [*(bid.price for bid in book.bids), book.band.export_price][1:]
    price_of = dict(zip(book.bids, prices_after, strict=True))
    return [
        Trade(bid, ask, wh, rate := price_of[bid] * RATE_PER_PRICE, rate)
        for bid, ask, wh in walk(book.bids, book.asks).matches
    ]


def winners_mean(book: Book) -> list[Trade]:
    """One price: the mean of the winning bids and asks."""
    matches, bids_touched, asks_touched = walk(book.bids, book.asks)
    rate = _mean_price(book.bids[:bids_touched] + book.asks[:asks_touched]) * RATE_PER_PRICE
    return priced(matches, rate, rate)


def bid_mean(book: Book) -> list[Trade]:
    """One price, the mean of every bid and ask, for those who accept it."""
    return _at_posted_price(book, _mean_price(book.bids + book.asks))


def weighted_mean(book: Book) -> list[Trade]:
    """As `bid_mean`, with each bid and ask weighted by its energy."""
    offers = book.bids + book.asks
    total_wh = sum(offer.wh for offer in offers)
    return _at_posted_price(book, sum(offer.wh * offer.price for offer in offers) // max(total_wh, 1))


def sbba(book: Book) -> list[Trade]:
    """One price, set by a step that does not trade, so that the budget balances exactly.

    The price is the next ask if every winning bid reaches it. Otherwise it is the last bid, which then gives
    up its trade, and a lottery decides which of the winning sellers serve the other bids.

    E. Segal-Halevi, A. Hassidim and Y. Aumann, "SBBA: a Strongly-Budget-Balanced Double-Auction Mechanism",
    2016, arXiv:1607.05139.
    """
    greedy = walk(book.bids, book.asks)
    last_bid, _, _, next_ask = margin_of(book, greedy)
    if not greedy.matches or next_ask <= last_bid:
        return priced(greedy.matches, next_ask, next_ask)
    sellers = Chance(book.draw).members(book.asks[: greedy.asks_touched])
    kept = walk(book.bids[: greedy.bids_touched - 1], [ask for asks in sellers for ask in asks])
    return priced(kept.matches, last_bid, last_bid)


def _mean_price(offers: Sequence[Offer]) -> int:
    return sum(offer.price for offer in offers) // max(len(offers), 1)


def _at_posted_price(book: Book, price: int) -> list[Trade]:
    bids = [bid for bid in book.bids if bid.price >= price]
    asks = [ask for ask in book.asks if ask.price <= price]
    shares = _shares(bids, sum(ask.wh for ask in asks))
    bid_of = {bid._replace(wh=wh): bid for bid, wh in zip(bids, shares, strict=True) if wh}
    rate = price * RATE_PER_PRICE
    return [Trade(bid_of[share], ask, wh, rate, rate) for share, ask, wh in walk(list(bid_of), asks).matches]


def _shares(bids: Sequence[Offer], supply_wh: int) -> list[int]:
    """Each bid's Wh: supply goes out by rank, then bids of one price and size pool theirs and split it.

    Whole-only bids stay out of the pool, where each would be cut and so none would trade.
    """
    shares: list[int] = []
    pools: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
    for place, bid in enumerate(bids):
        shares.append(min(bid.wh, supply_wh))
        supply_wh -= shares[-1]
        if not bid.whole:
            pools[bid.price, bid.wh].append(place)
    for places in pools.values():
        each_wh, odd_wh = divmod(sum(shares[place] for place in places), len(places))
        for turn, place in enumerate(places):
            shares[place] = each_wh + (turn < odd_wh)
    return shares

"""Whole-only steps: drop those that a mechanism would cut, and clear again."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from operator import attrgetter

from peerwatt.market.book import Book, Offer, Trade
from peerwatt.market.walk import Match, walk

# A pass may drop a single step, so without these limits the work would grow with the square of the book.
PATIENT_PASSES = 64
MAX_PASSES = 80

_is_whole = attrgetter("whole")


def clear_whole_steps(book: Book, mechanism: Callable[[Book], list[Trade]], *, reducing: bool) -> list[Trade]:
    """Runs `mechanism` until it cuts no whole-only step.

    A `reducing` mechanism leaves the greedy walk's last bid and ask out. A huge step would then be left out
    rather than cut, and take everyone behind it along, so the steps that the walk itself cuts go first.
    """
    passes = 0
    while book.bids and book.asks:
        if not (any(map(_is_whole, book.bids)) or any(map(_is_whole, book.asks))):
            return mechanism(book)
        passes += 1
        filled = _filled_wh(walk(book.bids, book.asks).matches if reducing else ())
        if not _cut(filled):
            trades = mechanism(book)
            filled = _filled_wh(trade[:3] for trade in trades)
            if not _cut(filled):
                return trades
        book = replace(book, bids=_kept(book.bids, filled, passes), asks=_kept(book.asks, filled, passes))
    return []


def _filled_wh(matches: Iterable[Match]) -> Counter[Offer]:
    filled: Counter[Offer] = Counter()
    for bid, ask, wh in matches:
        if bid.whole:
            filled[bid] += wh
        if ask.whole:
            filled[ask] += wh
    return filled


def _cut(filled: Counter[Offer]) -> bool:
    return any(0 < wh < offer.wh for offer, wh in filled.items())


def _kept(offers: Iterable[Offer], filled: Counter[Offer], passes: int) -> tuple[Offer, ...]:
    def stays(offer: Offer) -> bool:
        if passes >= MAX_PASSES:
            return False
        return filled[offer] >= offer.wh or (not filled[offer] and passes < PATIENT_PASSES)

    return tuple(offer for offer in offers if not offer.whole or stays(offer))

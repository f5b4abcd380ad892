"""The greedy walk that most mechanisms share."""

from collections.abc import Sequence
from typing import NamedTuple

from peerwatt.market.book import Offer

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

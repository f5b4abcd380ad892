"""The random numbers that mechanisms use, defined by a hash so that any Python version replays them.

Request n, counted from 0 in each clearing, reads 64-bit big-endian numbers from SHAKE-256 of the bytes
`peerwatt lots`, the draw, and n as 8 big-endian bytes. A shuffle reads one for each item, in rank order, and
sorts the items by them. A bidder's value, in order of arrival, is reserve + number mod (maximum - reserve +
1). A coin means first price if its number is odd.

The first request shuffles the sellers, listed by their best asks. It is the only request of `sbba`, which
lists just the sellers that the walk reached, and of `continuous`, which lists the bidders by their best bids
and then the other sellers. In a lot auction, each lot that has bidders then takes a shuffle, a coin (`lot-
mixed` only) and values (all but `english`).
"""

import struct
from collections.abc import Iterable, Sequence
from hashlib import shake_256
from typing import TypeVar

from peerwatt.market.book import Offer

T = TypeVar("T")

_DOMAIN = b"peerwatt lots"


class Chance:
    """A stream of draws. Request n (from 0) reads SHAKE-256 of "peerwatt lots", the draw and n in 8 bytes.

    Numbers go to places in the ranked book and never to names, which differ on chain and off it.
    """

    def __init__(self, draw: bytes) -> None:
        self._seed = _DOMAIN + draw
        self._requests = 0

    def numbers(self, count: int) -> tuple[int, ...]:
        """One request: `count` big-endian numbers of 64 bits."""
        stream = shake_256(self._seed + self._requests.to_bytes(8)).digest(8 * count)
        self._requests += 1
        return struct.unpack(f">{count}Q", stream)

    def shuffled(self, items: Sequence[T]) -> list[T]:
        """The items, ordered by one number each."""
        numbers = self.numbers(len(items))
        return [items[place] for place in sorted(range(len(items)), key=numbers.__getitem__)]

    def members(self, offers: Iterable[Offer]) -> list[list[Offer]]:
        """Each member's offers, with the members shuffled. More steps give a member no more chances."""
        by_member: dict[str, list[Offer]] = {}
        for offer in offers:
            by_member.setdefault(offer.member, []).append(offer)
        return self.shuffled(list(by_member.values()))

    def prices(self, reserve: int, maxima: Sequence[int]) -> list[int]:
        """For each maximum, a price from the reserve to that maximum, both included."""
        numbers = self.numbers(len(maxima))
        return [reserve + number % (top - reserve + 1) for number, top in zip(numbers, maxima, strict=True)]

    def coin(self) -> bool:
        """Whether the next number is odd."""
        return bool(self.numbers(1)[0] & 1)

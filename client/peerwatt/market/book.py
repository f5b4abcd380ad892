"""The ranked book that a mechanism takes, and the trades that it returns."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import NamedTuple

from sha3 import keccak_256

from peerwatt.market.orders import Band, Order


class Offer(NamedTuple):
    """A bid or an ask: step number `step` (from 0) of `member`'s order."""

    member: str
    step: int
    wh: int
    price: int
    whole: bool = False


class Trade(NamedTuple):
    """`wh` from an ask to a bid. Rates are in 1e-18 of the currency per Wh, the seller's before the fee."""

    bid: Offer
    ask: Offer
    wh: int
    buyer_rate: int
    seller_rate: int

    @property
    def buyer(self) -> str:
        return self.bid.member

    @property
    def seller(self) -> str:
        return self.ask.member


@dataclass(frozen=True, slots=True)
class Book:
    """One auction's bids by falling price and asks by rising price, with ties already broken by `draw`.

    `draw` is also the only source of chance that a mechanism may use, so that an audit can replay it.
    """

    bids: tuple[Offer, ...]
    asks: tuple[Offer, ...]
    band: Band
    draw: bytes


def draw_from(salts: Iterable[bytes]) -> bytes:
    """The auction's draw: the XOR of the revealed salts, so that the order of reveals does not matter."""
    draw = 0
    for salt in salts:
        draw ^= int.from_bytes(salt)
    return draw.to_bytes(32)


def ticket(draw: bytes, seat: int) -> bytes:
    """A member's ticket in the draw. Among equal prices the lower ticket goes first.

    A seat is the member's number in order of admission, from 1. There is one ticket for each member and not
    for each step, so splitting an order buys no more chances.
    """
    digest: bytes = keccak_256(draw + seat.to_bytes(32)).digest()
    return digest


def rank(orders: Iterable[Order], band: Band, draw: bytes, seats: Mapping[str, int]) -> Book:
    """Ranks every step by price, then its member's ticket, then its place in the order."""
    bids: list[Offer] = []
    asks: list[Offer] = []
    for member, steps in sorted(orders, key=lambda order: ticket(draw, seats[order.member])):
        for index, (side, wh, price, whole) in enumerate(steps):
            (bids if side == "buy" else asks).append(Offer(member, index, wh, price, whole))
    bids.sort(key=attrgetter("price"), reverse=True)
    asks.sort(key=attrgetter("price"))
    return Book(tuple(bids), tuple(asks), band, draw)

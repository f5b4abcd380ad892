"""The contract's structs and enums in Python, and the way between them and the market's own types."""

import struct
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple

from peerwatt.chain.addresses import ZERO_ADDRESS, checksummed
from peerwatt.chain.timing import Timing
from peerwatt.errors import InputError, Refused
from peerwatt.market.book import Offer, Trade
from peerwatt.market.closes import Entry
from peerwatt.market.orders import Limits, Rejection, Side, Step
from peerwatt.market.pool import Line
from peerwatt.market.terms import Rule, Terms
from peerwatt.market.units import MAX_MONEY

_SELL, _WHOLE = 1, 2
_PRICE_BITS, _WH_BITS, _FLAG_BITS = 40, 32, 8
_NO_READING = -(2**31)
_AMOUNT_BYTES = 12

RETAILER_MARKS = {"pool": ZERO_ADDRESS, "monthly": checksummed("0x" + b"monthly".ljust(20, b"\0").hex())}
"""What stands for the retailer in the terms of the markets that have none."""


class Role(IntEnum):
    CLEARER = 0
    METER = 1


class Status(IntEnum):
    """An auction is `NONE` until its first commitment, and `ACCEPTED` while its result is partly applied."""

    NONE = 0
    OPEN = 1
    ACCEPTED = 2
    SETTLED = 3
    EXPIRED = 4


class PoolStatus(IntEnum):
    """A pool is `READING` between its first page and its last, then `CHARGING` until all is charged."""

    NONE = 0
    READING = 1
    CHARGING = 2
    CLOSED = 3


class CloseStatus(IntEnum):
    """A close is `APPLYING` from its first page to its last. A proposal that has lapsed stays `PROPOSED`."""

    NONE = 0
    PROPOSED = 1
    APPLYING = 2


class OrderState(IntEnum):
    NONE = 0
    SEALED = 1
    REVEALED = 2


class PostedTrade(NamedTuple):
    """A trade as the contract takes it: steps are named by member and index."""

    buyer: str
    buy_step: int
    seller: str
    sell_step: int
    wh: int
    buyer_rate: int
    seller_rate: int

    @classmethod
    def of(cls, trade: Trade) -> "PostedTrade":
        bid, ask, wh, buyer_rate, seller_rate = trade
        return cls(bid.member, bid.step, ask.member, ask.step, wh, buyer_rate, seller_rate)


def trades_among(offers: Iterable[Offer], posted: Iterable[PostedTrade]) -> list[Trade]:
    """The posted trades, between the offers that they name. Raises `Refused` if one is not among them."""
    steps = {(offer.member, offer.step): offer for offer in offers}
    try:
        return [Trade(steps[trade[:2]], steps[trade[2:4]], *trade[4:]) for trade in posted]
    except KeyError as error:
        member, step = error.args[0]
        detail = f"a trade names step {step} of {member}, which was not revealed"
        raise Refused("UnknownOrder", detail) from None


@dataclass(frozen=True)
class ContractTerms:
    """All that a deployed market keeps for life: the contract's `Terms`. Accounts are addresses.

    The settlement is known by `RETAILER_MARKS`. A monthly market's reserve is in its `CloseTerms` instead.
    """

    token: str
    terms: Terms
    timing: Timing

    def __post_init__(self) -> None:
        if self.terms.rounds != self.timing.rounds:
            raise InputError("the terms and the timing give different numbers of rounds")
        if mark := RETAILER_MARKS.get(self.terms.settlement):
            object.__setattr__(self, "terms", replace(self.terms, retailer=mark))

    def encode(self) -> tuple[object, ...]:
        terms = self.terms
        accounts = (self.token, terms.grid, terms.retailer, terms.sponsor)
        rules = (terms.bond, terms.fee_bps, int(terms.rule), terms.whole_steps, terms.metered)
        return (*accounts, *rules, astuple(self.timing), terms.mechanism)

    @classmethod
    def decode(cls, values: Sequence[Any]) -> "ContractTerms":
        token, grid, retailer, sponsor = map(checksummed, values[:4])
        bond, fee_bps, rule, whole_steps, metered, windows, mechanism = values[4:]
        if rule != Rule.of(mechanism):
            raise InputError(f"the market calls its mechanism {mechanism!r}, but checks a different rule")
        timing = Timing(*windows)
        rules = mechanism, timing.rounds, fee_bps, bond, whole_steps, metered
        settlement = next((name for name, mark in RETAILER_MARKS.items() if mark == retailer), "retail")
        return cls(token, Terms(*rules, grid, retailer, sponsor, settlement), timing)

    def with_reserve(self, reserve: str) -> "ContractTerms":
        return replace(self, terms=replace(self.terms, reserve=reserve))


@dataclass(frozen=True)
class AccountState:
    """An account as it stands. `auction`, `state` and `commitment` describe its latest order."""

    balance: int
    free: int
    collateral: int
    owed: int
    admitted: bool
    seat: int
    limits: Limits
    auction: int
    state: OrderState
    commitment: bytes

    @classmethod
    def decode(cls, values: Sequence[Any]) -> "AccountState":
        balance, free, collateral, owed, admitted, seat, buy_wh, sell_wh, auction, state, commitment = values
        limits = Limits(buy_wh, sell_wh)
        return cls(
            balance, free, collateral, owed, admitted, seat, limits, auction, OrderState(state), commitment
        )


class AuctionState(NamedTuple):
    status: Status
    commits: int
    reveals: int
    steps: int
    draw: bytes


class PoolState(NamedTuple):
    """The contract's `PoolView`."""

    status: PoolStatus
    last_seat: int
    first_block: int
    digest: bytes


class Standing(NamedTuple):
    """A seat in one slot. It belongs in the slot's pool if it was a member then, or traded."""

    seat: int
    member: str
    was_member: bool
    traded: bool


class ReadingsPage(NamedTuple):
    """The contract's `Readings`: net Wh by address in order of seats, with None for a missing reading."""

    after_seat: int
    last: bool
    readings: Mapping[str, int | None]

    def encode(self) -> tuple[int, bool, list[str], list[int]]:
        if any(wh is not None and abs(wh) >= -_NO_READING for wh in self.readings.values()):
            raise InputError("a reading is outside the range that the contract takes")
        metered_wh = [_NO_READING if wh is None else wh for wh in self.readings.values()]
        return self.after_seat, self.last, list(self.readings), metered_wh


class Charge(NamedTuple):
    """What a pool made of a line. A negative `amount` is a credit, and the grid fee comes on top."""

    shared_wh: int
    amount: int


class CloseTerms(NamedTuple):
    """What a monthly market keeps for life, beside its `ContractTerms`."""

    reserve: str
    first_slot: int
    notice_seconds: int
    price_limit: int


class Proposal(NamedTuple):
    """The amounts for the slots from `from_slot` to just before `end_slot`, and the digest of their books.

    `entries` has the grid, then the reserve, and then every seat in order.
    """

    nonce: int
    from_slot: int
    end_slot: int
    digest: bytes
    entries: Sequence[Entry]

    def encode(self) -> tuple[int, int, int, bytes, list[int]]:
        return self.nonce, self.from_slot, self.end_slot, self.digest, [*map(pack_entry, self.entries)]


class CloseState(NamedTuple):
    """The contract's `Close`. All from `status` on describes the proposal whose nonce is `nonce`."""

    closed_until: int
    nonce: int
    status: CloseStatus
    end_slot: int
    notice_ends: int
    step: int
    proposed_in: int
    meter: str
    allowance: int
    credits: int
    held: int
    entries_hash: bytes


def pack_entry(entry: Entry) -> int:
    """The contract's 256-bit `Entry`."""
    if abs(entry.amount) > MAX_MONEY:
        raise InputError(f"the amount of {entry.account} is more than a market can hold")
    return int.from_bytes(
        bytes.fromhex(entry.account[2:]) + entry.amount.to_bytes(_AMOUNT_BYTES, signed=True)
    )


def unpack_entry(packed: int) -> Entry:
    word = packed.to_bytes(32)
    account, amount = word[:-_AMOUNT_BYTES], word[-_AMOUNT_BYTES:]
    return Entry(checksummed(f"0x{account.hex()}"), int.from_bytes(amount, signed=True))


def pack_line(line: Line) -> int:
    """The contract's 256-bit `Line`."""
    member, reading_wh, counted_wh, traded_wh = line
    values = _NO_READING if reading_wh is None else reading_wh, counted_wh, traded_wh
    return int.from_bytes(bytes.fromhex(member[2:]) + struct.pack(">3i", *values))


def unpack_line(packed: int) -> Line:
    member, reading_wh, counted_wh, traded_wh = struct.unpack(">20s3i", packed.to_bytes(32))
    reading = None if reading_wh == _NO_READING else reading_wh
    return Line(checksummed(f"0x{member.hex()}"), reading, counted_wh, traded_wh)


def pack_step(step: Step) -> int:
    """The contract's 80-bit `Step`."""
    if not (0 <= step.wh < 2**_WH_BITS and -(2 ** (_PRICE_BITS - 1)) <= step.price < 2 ** (_PRICE_BITS - 1)):
        raise InputError("a step's energy or price is outside the range that the contract takes")
    flags = (_SELL if step.side == Side.SELL else 0) | (_WHOLE if step.whole else 0)
    return (step.price % (1 << _PRICE_BITS) << _WH_BITS | step.wh) << _FLAG_BITS | flags


def unpack_step(packed: int) -> Step:
    rest, flags = divmod(packed, 2**_FLAG_BITS)
    price, wh = divmod(rest, 2**_WH_BITS)
    if flags > _SELL | _WHOLE or price >> _PRICE_BITS:
        raise ValueError("not a step")
    signed = price - (price >> _PRICE_BITS - 1 << _PRICE_BITS)
    return Step(Side.SELL if flags & _SELL else Side.BUY, wh, signed, bool(flags & _WHOLE))


def rejection_of(number: int) -> Rejection:
    """The reason with this number in the contract's enum."""
    if not 1 <= number <= len(Rejection):
        raise ValueError("not a reason")
    return list(Rejection)[number - 1]

"""What an audit returns."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from enum import StrEnum
from typing import NamedTuple

from peerwatt.chain.record import Record
from peerwatt.files.exports import statement_rows
from peerwatt.market.history import History


@dataclass(frozen=True, slots=True)
class Finding:
    """A check that failed. `auction` is None where the fault belongs to no auction."""

    auction: int | None
    rule: str
    detail: str

    def __str__(self) -> str:
        place = "" if self.auction is None else f"Auction {self.auction}, "
        return f"{place}{self.rule}: {self.detail}"


class Topic(StrEnum):
    """What a notice is about, in the order in which notices are listed."""

    UNFINISHED = "unfinished"
    FORFEIT = "forfeit"
    EXPIRED = "expired"
    MISSING_READING = "missing_reading"
    DEBT = "debt"
    SURPLUS = "surplus"
    ADMIN = "admin"


@dataclass(frozen=True, slots=True)
class Notice:
    """Something that broke no rule, and that a member would still want to know."""

    topic: Topic
    detail: str
    auction: int | None = None
    transaction: str | None = None


class Movement(NamedTuple):
    """One change to a member's balance, of a signed `amount`. `wh` is set for a purchase or a sale."""

    time: int
    member: str
    kind: str
    amount: int
    wh: int
    auction: int | None
    block: int
    transaction: str


@dataclass(frozen=True)
class Audit:
    """The verdict on a market's whole history, and the part of that history that was asked for.

    `auctions` and `trades` count all that were checked. `history` and `movements` cover the chosen member
    and period, and end at the first event that the contract could not have emitted, if there is one.
    """

    auctions: int
    trades: int
    findings: Sequence[Finding]
    notices: Sequence[Notice] = field(repr=False)
    unchecked: Sequence[str] = field(repr=False)
    """What this audit cannot show."""
    history: History = field(repr=False)
    movements: Sequence[Movement] = field(repr=False)
    record: Record = field(repr=False)
    """What was audited."""

    @property
    def ok(self) -> bool:
        return not self.findings

    def as_json(self) -> dict[str, object]:
        """What `peerwatt audit --json` prints."""
        return {
            "ok": self.ok,
            "auctions": self.auctions,
            "trades": self.trades,
            "findings": [asdict(finding) for finding in self.findings],
            "chain_id": self.record.chain_id,
            "market": self.record.market,
            "block": self.record.closing.block,
            "block_hash": self.record.closing.block_hash,
            "unchecked": list(self.unchecked),
            "notices": [asdict(notice) for notice in self.notices],
            "statements": list(statement_rows([self.history])),
        }

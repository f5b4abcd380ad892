"""The part of a history that a reader asked for: statements, the movements behind them, and trades."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from peerwatt.audit.labels import Names
from peerwatt.audit.results import Movement
from peerwatt.chain.node import Log
from peerwatt.market.book import Offer, Trade
from peerwatt.market.history import Auction, Statement

# For each kind of movement, its column in a statement, and the sign with which that column counts a credit.
_COLUMNS = {
    "deposit": ("deposits", 1),
    "withdrawal": ("withdrawals", -1),
    "purchase": ("paid", -1),
    "sale": ("received", 1),
    "fee": ("fees", -1),
    "delivery": ("delivery_charges", -1),
    "dividend": ("dividends", 1),
    "forfeit": ("forfeits", -1),
    "debt": ("debt_change", -1),
}


@dataclass(frozen=True)
class Selection:
    """One member's address or all members, from Unix time `start` up to but not including `end`."""

    member: str | None = None
    start: float = float("-inf")
    end: float = float("inf")


class Statements:
    """Sorts movements into those before the period, those in it and those after.

    Each has one date, so one period's closing balance is always the next one's opening balance.
    """

    def __init__(self, selection: Selection, names: Names) -> None:
        self.movements: list[Movement] = []
        self.auctions: list[Auction] = []
        self._selection, self._names = selection, names
        self._statements: dict[str, Statement] = {}

    @property
    def statements(self) -> list[Statement]:
        """In order of admission."""
        return list(self._statements.values())

    def admit(self, member: str) -> None:
        if self._selection.member in (None, member):
            self._statements.setdefault(member, Statement(self._names(member)))

    def enter(
        self,
        log: Log,
        time: int,
        account: str,
        kind: str,
        amount: int,
        wh: int = 0,
        auction: int | None = None,
    ) -> None:
        """Enters a change to an account's balance. Only members have statements."""
        statement = self._statements.get(account)
        if statement is None or time >= self._selection.end or not (amount or wh):
            return
        if time < self._selection.start:
            statement.opening_balance += amount
            return
        column, sign = _COLUMNS[kind]
        setattr(statement, column, getattr(statement, column) + sign * amount)
        if kind == "purchase":
            statement.bought_wh += wh
        else:
            statement.sold_wh += wh
        self.movements.append(
            Movement(time, statement.member, kind, amount, wh, auction, log.block, log.transaction)
        )

    def keep(self, auction: Auction) -> None:
        """Keeps an auction of the period, with the chosen member's trades and under the members' names."""
        member, book = self._selection.member, auction.book
        if not self._selection.start <= auction.start < self._selection.end:
            return
        bids, asks = self._named(book.bids), self._named(book.asks)
        named = dict(zip((*book.bids, *book.asks), (*bids, *asks), strict=True))
        trades: list[Trade] = []
        transactions: list[str] = []
        for (bid, ask, *terms), transaction in zip(auction.trades, auction.transactions, strict=True):
            if member in (None, bid.member, ask.member):
                trades.append(Trade(named[bid], named[ask], *terms))
                transactions.append(transaction)
        book = replace(book, bids=tuple(bids), asks=tuple(asks))
        self.auctions.append(replace(auction, book=book, trades=trades, transactions=transactions))

    def _named(self, offers: Iterable[Offer]) -> Sequence[Offer]:
        return [Offer(self._names(offer.member), *offer[1:]) for offer in offers]

"""Replaying auctions, from the first commitment to the last dividend."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from peerwatt.audit.administration import Administration
from peerwatt.audit.findings import Finding, Topic
from peerwatt.audit.state import State, require_amount
from peerwatt.chain.events import Event
from peerwatt.chain.seals import Domain
from peerwatt.chain.structs import Role, Status, trades_among
from peerwatt.chain.timing import Windows
from peerwatt.errors import InputError, Refused
from peerwatt.market import checks
from peerwatt.market.book import Book, Trade
from peerwatt.market.history import Auction
from peerwatt.market.ledger import Payout
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Opening, Order
from peerwatt.market.statements import fills_of
from peerwatt.market.terms import Terms
from peerwatt.market.units import format_money, format_rate

_UNRESOLVED = (Status.OPEN, Status.ACCEPTED)


@dataclass
class _Current:
    """The latest auction. `pages` has each poster's latest attempt; the first `unsettled` trades wait."""

    number: int = 0
    slot: int = 0
    start: int = 0
    windows: Windows = field(default=Windows(0, 0, 0, 0))
    status: Status = Status.NONE
    commitments: dict[str, bytes] = field(default_factory=dict)
    reveals: int = 0
    pages: dict[str, list[Event]] = field(default_factory=dict)
    book: Book | None = None
    trades: Sequence[Trade] = ()
    transactions: Sequence[str] = ()
    unsettled: int = 0
    payout: Payout | None = None


class Auctions:
    """Each method takes one event, and raises `Refused` if the contract could not have emitted it."""

    def __init__(self, state: State, administration: Administration, domain: Domain) -> None:
        self.latest = _Current()
        self.settled_count = self.trade_count = 0
        self.first_expired: int | None = None
        self.due: str | None = None
        """The event that the contract emits next without fail, if there is one."""
        self.not_recomputed = 0
        self.first_not_recomputed: tuple[int, str] | None = None
        """The first auction on which the mechanism could not be run, and why."""
        self._state, self._administration, self._domain = state, administration, domain
        self._last_of_slot: dict[int, int] = {}

    @property
    def unresolved(self) -> int | None:
        return self.latest.number if self.latest.status in _UNRESOLVED else None

    def is_settling(self, slot: int) -> bool:
        """Whether the slot has a result of which some trades are still to be paid."""
        return self.latest.slot == slot and self.latest.status is Status.ACCEPTED

    def of_slot(self, slot: int) -> int:
        """The auction under which a slot's delivery is filed: its last round with a trade."""
        return self._last_of_slot.get(slot) or self._state.timing.auction(slot)

    def open_positions(self) -> list[tuple[int, str, int]]:
        """The slot, member and net purchase of every position that has had neither reading nor release."""
        positions = self._state.ledger.positions
        return [(slot, member, wh) for slot in self._last_of_slot for member, wh in positions(slot).items()]

    def forget_closed_slots(self) -> None:
        """Drops the slots that no later event can be filed under."""
        state = self._state
        self._last_of_slot = {
            slot: number
            for slot, number in self._last_of_slot.items()
            if slot in state.open_slots or state.now < state.timing.reading_window(slot)[1]
        }

    def committed(self, event: Event) -> None:
        state, number, member = self._state, event.arguments["auction"], event.arguments["member"]
        if number != self.unresolved:
            self._open(number)
        windows = self.latest.windows
        state.within(event, windows.commit_opens, windows.reveal_opens)
        if self._administration.paused:
            raise Refused("Paused", f"{member} commits while the market is paused")
        if rejection := state.ledger.commit(member):
            raise Refused("InvalidCommit", f"the contract would have rejected {member}: {rejection}")
        self.latest.commitments[member] = event.arguments["commitment"]

    def revealed(self, event: Event) -> None:
        current, arguments = self._current(event, Status.OPEN), event.arguments
        self._state.within(event, current.windows.reveal_opens, current.windows.clear_opens)
        member = arguments["member"]
        opening = Opening(Order(member, arguments["steps"]), arguments["salt"])
        if member not in current.commitments:
            raise Refused("NotCommitted", f"{member} reveals an order that it never sealed")
        if self._domain.commitment(current.number, opening) != current.commitments[member]:
            raise Refused("WrongOpening", f"the order that {member} reveals is not the one that it sealed")
        if rejection := self._state.ledger.reveal(opening):
            raise Refused("InvalidReveal", f"the contract would have rejected {member}: {rejection}")
        current.reveals += 1

    def rejected(self, event: Event) -> None:
        """Anyone can cause this in the name of anyone, so it says nothing about the member."""
        windows = self._state.timing.windows(event.arguments["auction"])
        self._state.within(event, windows.commit_opens, windows.clear_opens)

    def page_posted(self, event: Event) -> None:
        current, poster = self._current(event, Status.OPEN), event.arguments["poster"]
        self._state.within(event, current.windows.clear_opens, current.windows.closes)
        if not current.reveals:
            raise Refused("NothingRevealed", "a result is posted, but no order was revealed")
        if not self._state.terms.proved:
            self._administration.require_role(Role.CLEARER, poster, current.slot)
        index, pages = event.arguments["index"], current.pages.setdefault(poster, [])
        if index not in (0, len(pages)):
            raise Refused("PageOutOfOrder", f"page {index} of a result follows {len(pages)} pages")
        pages[index:] = [event]

    def accepted(self, event: Event) -> None:
        state, current = self._state, self._current(event, Status.OPEN)
        state.within(event, current.windows.clear_opens, current.windows.closes)
        pages = current.pages.get(event.arguments["poster"])
        if not pages or pages[-1].log.transaction != event.log.transaction:
            raise Refused("MissingEvent", "a result is accepted, but its last PagePosted is not there")
        book = state.ledger.book()
        if event.arguments["draw"] != book.draw:
            raise Refused("WrongDraw", "the draw is not that of the revealed salts")
        posted = [one for page in pages for one in page.arguments["trades"]]
        trades = trades_among((*book.bids, *book.asks), posted)
        for violation in checks.violations(book, trades, state.terms.rule):
            raise violation
        self._recompute(book, trades)
        require_amount(
            event, "subsidy", subsidy := max(-state.ledger.accept(trades).spread, 0), "WrongSubsidy"
        )
        state.move(event, current.start, state.terms.sponsor, "purchase", -subsidy, current.number)
        current.status, current.book, current.trades = Status.ACCEPTED, book, trades
        current.transactions = [page.log.transaction for page in pages for _ in page.arguments["trades"]]
        current.unsettled = len(trades)
        self.due = "TradesSettled"

    def trades_settled(self, event: Event) -> None:
        state, current, count = self._state, self._current(event, Status.ACCEPTED), event.arguments["count"]
        if count > current.unsettled:
            raise Refused("WrongCount", f"{count} trades are settled, but {current.unsettled} were waiting")
        trades = current.trades[current.unsettled - count : current.unsettled]
        fees = [checks.fee(trade, state.terms.fee_bps) for trade in trades]
        require_amount(event, "fees", sum(fees), "WrongFees")
        spread = sum(trade.wh * max(trade.buyer_rate - trade.seller_rate, 0) for trade in trades)
        require_amount(event, "spread", spread, "WrongSpread")
        current.payout = state.ledger.settle(count)
        current.unsettled -= count
        self.trade_count += count
        self.due = "Settled" if current.payout else None
        if trades:
            self._enter_trades(event, trades, fees)

    def settled(self, event: Event) -> None:
        state, current = self._state, self._current(event, Status.ACCEPTED)
        if current.payout is None:
            raise Refused("WrongCount", f"the auction ends with {current.unsettled} trades still to settle")
        (forfeiters, dividend), bond = current.payout, state.terms.bond
        require_amount(event, "forfeited", len(forfeiters) * bond, "WrongForfeit")
        require_amount(event, "dividend", dividend, "WrongDividend")
        for member in forfeiters:
            state.move(event, current.start, member, "forfeit", -bond, current.number)
            detail = f"{member} sealed an order for {state.calendar.spell(current.slot)}, opened no valid one"
            state.note(
                Topic.FORFEIT, f"{detail}, and lost its bond of {format_money(bond)}.", event, current.number
            )
        for member in state.ledger.members if dividend else ():
            state.move(event, current.start, member, "dividend", dividend, current.number)
        state.output.auctions += self.applied()
        current.status, self.due = Status.SETTLED, None
        self.settled_count += 1

    def expired(self, event: Event) -> None:
        state, current = self._state, self._current(event, Status.OPEN)
        state.within(event, current.windows.closes)
        state.ledger.expire()
        current.status = Status.EXPIRED
        self.first_expired = self.first_expired or current.number
        orders = f"{current.reveals} of its {len(current.commitments)} orders were revealed"
        detail = f"An auction for {state.calendar.spell(current.slot)} got no result in time; {orders}."
        state.note(Topic.EXPIRED, detail, event, current.number)

    def applied(self) -> list[Auction]:
        """The latest auction if it is accepted but not yet settled, with the trades that have been paid."""
        current = self.latest
        if current.status is not Status.ACCEPTED or not current.book:
            return []
        paid, round = slice(current.unsettled, None), current.number % self._state.terms.rounds
        trades, transactions = current.trades[paid], current.transactions[paid]
        return [Auction(current.number, current.start, round, current.book, trades, transactions)]

    def _enter_trades(self, event: Event, trades: Sequence[Trade], fees: Sequence[int]) -> None:
        state, slot, start, number = self._state, self.latest.slot, self.latest.start, self.latest.number
        fills = fills_of(trades, state.terms.fee_bps)
        state.statements.enter_fills(fills)
        if state.terms.metered and not state.terms.monthly:
            state.open_slots.add(slot, fills)
        self._last_of_slot[slot] = number
        add, block, transaction = state.output.movements.append, event.log.block, event.log.transaction
        for (bid, ask, wh, buyer_rate, seller_rate), fee in zip(trades, fees, strict=True):
            add((start, bid.member, "purchase", -wh * buyer_rate, wh, number, block, transaction))
            add((start, ask.member, "sale", wh * seller_rate, wh, number, block, transaction))
            if fee:
                add((start, ask.member, "fee", -fee, 0, number, block, transaction))
        state.move(event, start, state.terms.grid, "fee", sum(fees), number)

    def _open(self, number: int) -> None:
        if self.unresolved is not None:
            detail = f"auction {number} begins, but auction {self.unresolved} is neither settled nor expired"
            raise Refused("Unresolved", detail)
        state = self._state
        slot = state.timing.slot_of(number)
        state.ledger.open(slot, self._administration.band(slot))
        self.latest = _Current(
            number, slot, state.calendar.start(slot), state.timing.windows(number), Status.OPEN
        )

    def _current(self, event: Event, status: Status) -> _Current:
        if event.arguments["auction"] != self.latest.number:
            raise Refused("AuctionNotOpen", f"{event.name} comes when its auction is not under way")
        if self.latest.status is not status:
            found, needed = self.latest.status.name.lower(), status.name.lower()
            raise Refused("OutOfTurn", f"{event.name} comes when the auction is {found}, and not {needed}")
        return self.latest

    def _recompute(self, book: Book, trades: Sequence[Trade]) -> None:
        state = self._state
        try:
            detail = _departure(book, trades, state.terms)
        except InputError as error:
            self.not_recomputed += 1
            self.first_not_recomputed = self.first_not_recomputed or (self.latest.number, str(error))
            return
        if detail and state.terms.proved:
            raise Refused("WrongResult", detail)
        if detail:
            # The contract only bounds this mechanism, so the money did move, and the replay can follow it.
            state.findings.append(Finding(self.latest.number, "WrongResult", detail))


def _departure(book: Book, trades: Sequence[Trade], terms: Terms) -> str | None:
    """How the trades differ from the mechanism's, or None. Raises `InputError` if it cannot be run."""
    due = clear(book, terms.mechanism)
    if due == trades:
        return None
    wrong, missing = Counter(trades) - Counter(due), Counter(due) - Counter(trades)
    if not wrong and not missing:
        # A proof needs the matching order. To a bounded result's money, the order is nothing.
        return "the trades are not in matching order" if terms.proved else None
    parts = [
        f"{words} {_describe(next(iter(some)))}" + f" and {some.total() - 1:,} more" * (some.total() > 1)
        for words, some in (("has", wrong), ("lacks", missing))
        if some
    ]
    return f"the result is not that of {terms.mechanism}: it {'; it '.join(parts)}"


def _describe(trade: Trade) -> str:
    prices = format_rate(trade.buyer_rate)
    if trade.seller_rate != trade.buyer_rate:
        prices += f" (the seller gets {format_rate(trade.seller_rate)})"
    return f"{trade.wh} Wh from {trade.seller} to {trade.buyer} at {prices}"

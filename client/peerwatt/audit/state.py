"""What the parts of a replay share."""

from dataclasses import dataclass, field
from typing import NamedTuple

from peerwatt.audit.findings import Finding, Notice, Topic
from peerwatt.audit.labels import LAST_TIME, Calendar
from peerwatt.chain.events import Event
from peerwatt.chain.structs import ContractTerms
from peerwatt.errors import Refused
from peerwatt.market.allocation import Allocation, OpenSlots
from peerwatt.market.closes import MonthlyLedger
from peerwatt.market.history import Auction
from peerwatt.market.ledger import Ledger
from peerwatt.market.statements import Kind, Statements
from peerwatt.market.units import format_money

PlainMovement = tuple[int, str, Kind, int, int, int | None, int, str]
"""The fields of a `Movement`, with an address for the member. Plain tuples are far quicker to store."""


@dataclass
class Output:
    """What a replay has produced since it last handed its output to the archive."""

    movements: list[PlainMovement] = field(default_factory=list)
    auctions: list[Auction] = field(default_factory=list)
    allocations: list[Allocation] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)


class Due(NamedTuple):
    """An event that must come next, with this `value` for its argument `key`."""

    name: str
    key: str
    value: object
    auction: int | None = None


class State:
    """The ledger and the statements so far. Apart from `output`, it holds nothing about closed slots."""

    def __init__(self, contract_terms: ContractTerms, calendar: Calendar) -> None:
        self.terms, self.timing = contract_terms.terms, contract_terms.timing
        self.service_accounts = tuple(self.terms.service_accounts.values())
        self.calendar = calendar
        self.ledger = (
            MonthlyLedger(self.terms, self.timing.slot_seconds) if self.terms.monthly else Ledger(self.terms)
        )
        self.statements = Statements()
        self.open_slots = OpenSlots()
        self.findings: list[Finding] = []
        self.output = Output()
        self.missing_readings = 0
        self.due: Due | None = None
        """It stays set while its own handler runs."""
        self.now = 0
        """The earliest that the chain's time can be, going by the events so far."""

    def move(
        self, event: Event, time: int, account: str, kind: Kind, amount: int, auction: int | None = None
    ) -> None:
        """Enters a change to an account's balance, other than by a trade."""
        if amount:
            log = event.log
            self.statements.enter(account, kind, amount)
            self.output.movements.append(
                (time, account, kind, amount, 0, auction, log.block, log.transaction)
            )

    def within(self, event: Event, opens: int, closes: int = LAST_TIME) -> None:
        """Logs carry no time, but most can only be emitted in one window, and time does not run backwards."""
        if opens > self.now:
            self.now = opens
        if self.now >= closes or self.now >= LAST_TIME:
            raise Refused("OutsideWindow", f"{event.name} is outside the only window in which it can happen")

    def time_of(self, event: Event) -> int:
        """Takes in the time that an event states, and returns it on the calendar."""
        time = event.arguments["time"]
        self.within(event, time, time + 1)
        return self.calendar.time(time)

    def note(self, topic: Topic, detail: str, event: Event, auction: int | None = None) -> None:
        self.output.notices.append(Notice(topic, detail, auction, event.log.transaction))


def require_amount(event: Event, key: str, due: int, rule: str) -> None:
    """Raises `Refused` unless the event states the amount that the replay arrived at."""
    if (stated := event.arguments[key]) != due:
        raise Refused(
            rule,
            f"{event.name} gives {key} as {format_money(stated)}, but the rules give {format_money(due)}",
        )

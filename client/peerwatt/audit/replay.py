"""Running a market's events through the ledger.

The replay stops at the first event that the contract could not have emitted. Past that point the ledger and
the record describe different markets, and every further difference would only repeat the first.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from itertools import islice

from peerwatt.audit.administration import Administration
from peerwatt.audit.auctions import Auctions
from peerwatt.audit.closes import Closes
from peerwatt.audit.findings import Finding
from peerwatt.audit.funds import Transfers
from peerwatt.audit.labels import Calendar
from peerwatt.audit.pools import Pools
from peerwatt.audit.sequence import checksum
from peerwatt.audit.state import Output, State
from peerwatt.chain.events import Event, decode
from peerwatt.chain.node import Log
from peerwatt.chain.record import Record
from peerwatt.chain.seals import Domain
from peerwatt.chain.structs import ContractTerms
from peerwatt.errors import Refused

Progress = Callable[[int, int], None]
"""Takes the steps done and the steps in all."""

BATCH_SIZE = 8_192
"""A replay hands over its output after this many events, or sooner if it has this many rows."""


def find_opening(logs: Iterable[Log]) -> Event:
    """The event with the market's terms. Only the naming of the first admin comes before it."""
    for event in map(_decoded, islice(logs, 2)):
        if event.name == "Opened":
            return event
    raise Refused("MissingEvent", "the history does not begin with the market's opening")


class Replay:
    """One market as far as its logs have been run. A checkpoint is a copy of it, so it holds only data."""

    def __init__(self, record: Record, opening: Event, *, with_checksum: bool) -> None:
        contract_terms = opening.arguments["terms"]
        self.opening = opening
        self.event_count = self.last_block = 0
        self.checksum = 0 if with_checksum else None
        """Of the logs so far. It is needed only where they will be read again from an index."""
        self.stop: Finding | None = None
        """The first event that the contract could not have emitted."""
        self.state = State(contract_terms, Calendar(contract_terms.timing.slot_seconds, record.labels.clock))
        self.administration = admin = Administration(self.state, opening.log.transaction)
        self.auctions = auctions = Auctions(self.state, admin, Domain(record.chain_id, record.market))
        self.funds = Transfers(self.state, admin, auctions)
        self.pools = Pools(self.state, admin, auctions)
        self.closes = Closes(self.state, admin, auctions)

    @cached_property
    def _handlers(self) -> Mapping[str, Callable[[Event], None]]:
        admin, auctions, funds, pools = self.administration, self.auctions, self.funds, self.pools
        closes, recovery = self.closes, {"RecoverySet": funds.recovery_set, "Recovered": funds.recovered}
        pooled_handlers = recovery | {
            "Tenure": pools.tenure,
            "PoolPage": pools.page_posted,
            "PoolCharged": pools.charged,
        }
        monthly_handlers = recovery | {
            "ClosesOpened": closes.opened,
            "BandSet": closes.band_set,
            "BandsAmended": closes.bands_amended,
            "CloseProposed": closes.proposed,
            "CloseCancelled": closes.cancelled,
            "AdvanceAllowed": closes.advance_allowed,
            "DebtIncurred": closes.debt_incurred,
            "DebtRepaid": closes.debt_repaid,
            "CloseApplied": closes.applied,
            "CollectionBegun": closes.collection_begun,
            "DebtForgiven": closes.debt_forgiven,
            "Booked": closes.booked,
            "CollateralFreed": closes.collateral_freed,
        }
        retail_handlers = {
            "Delivered": funds.delivered,
            "Released": funds.released,
            "NoPosition": funds.no_position,
            "DebtCollected": funds.debt_collected,
        }
        own = {"retail": retail_handlers, "pool": pooled_handlers, "monthly": monthly_handlers}
        return {
            "Opened": self._opened,
            "OwnershipTransferStarted": admin.ownership_offered,
            "OwnershipTransferred": admin.ownership_transferred,
            "Admitted": admin.admitted,
            "Removed": admin.removed,
            "Appointed": admin.appointed,
            "Dismissed": admin.dismissed,
            "BandSet": admin.band_set,
            "PausedSet": admin.paused_set,
            "Committed": auctions.committed,
            "Revealed": auctions.revealed,
            "Rejected": auctions.rejected,
            "PagePosted": auctions.page_posted,
            "Accepted": auctions.accepted,
            "TradesSettled": auctions.trades_settled,
            "Settled": auctions.settled,
            "Expired": auctions.expired,
            "Deposited": funds.deposited,
            "Withdrawn": funds.withdrawn,
            **own[self.state.terms.settlement],
        }

    @property
    def contract_terms(self) -> ContractTerms:
        """As the events give them."""
        return ContractTerms(self.opening.arguments["terms"].token, self.state.terms, self.state.timing)

    def run(self, logs: Iterable[Log], keep: Callable[[Output], None]) -> None:
        """Runs the next logs, and hands their output to `keep` in batches. Past `stop` it only counts."""
        movements, allocations = self.state.output.movements, self.state.output.allocations
        for log in logs:
            if len(movements) + len(allocations) >= BATCH_SIZE or not self.event_count % BATCH_SIZE:
                keep(self._take_output())
                movements, allocations = self.state.output.movements, self.state.output.allocations
            self.event_count += 1
            self.last_block = log.block
            if self.checksum is not None:
                self.checksum = checksum(log, self.checksum)
            if self.stop is None:
                self._apply(log)
        keep(self._take_output())

    def auction_of(self, log: Log) -> int | None:
        """The auction that a log is about, if it is about one and can be read."""
        try:
            arguments = decode(log).arguments
        except ValueError:
            return None
        return self.auctions.of_slot(arguments["slot"]) if "slot" in arguments else arguments.get("auction")

    def _apply(self, log: Log) -> None:
        due = self.state.due
        try:
            event = _decoded(log)
            if self.auctions.due and self.auctions.due != event.name:
                raise Refused("MissingEvent", f"{self.auctions.due} must come before this {event.name}")
            if due and (event.name, event.arguments.get(due.key)) != (due.name, due.value):
                detail = f"{due.name} for {due.key} {due.value} must come before this {event.name}"
                raise Refused("MissingEvent", detail)
            if (handler := self._handlers.get(event.name)) is None:
                raise Refused("ExtraEvent", f"a {self.state.terms.settlement} market has no {event.name}")
            handler(event)
            if due:
                self.state.due = None
        except Refused as fault:
            own_fault = fault.rule != "Unresolved" and not self.auctions.due
            auction = due.auction if due else self.auction_of(log) if own_fault else None
            detail = f"{fault.detail} ({describe_place(log)})"
            self.stop = Finding(self.auctions.unresolved if auction is None else auction, fault.rule, detail)

    def _take_output(self) -> Output:
        if not self.state.terms.shared:
            self.funds.close_even_positions()
        self.auctions.forget_closed_slots()
        output, self.state.output = self.state.output, Output()
        return output

    def _opened(self, event: Event) -> None:
        if event.log != self.opening.log:
            raise Refused("ExtraEvent", "the market is opened twice")


def describe_place(log: Log) -> str:
    return f"block {log.block}, log {log.position}, transaction {log.transaction}"


def _decoded(log: Log) -> Event:
    try:
        return decode(log)
    except ValueError as error:
        raise Refused("MalformedEvent", f"a log cannot be read: {error}") from None

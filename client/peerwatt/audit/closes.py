"""Replaying a monthly market's closes, debts and bookings."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from peerwatt.audit.administration import Administration
from peerwatt.audit.auctions import Auctions
from peerwatt.audit.findings import Topic
from peerwatt.audit.state import Due, State, require_amount
from peerwatt.chain.closes import LAPSE_SECONDS, MAX_CLOSE_SECONDS, PostedClose, follow_closes
from peerwatt.chain.events import Event
from peerwatt.chain.structs import CloseTerms, Role
from peerwatt.errors import Refused
from peerwatt.market.closes import MonthlyLedger
from peerwatt.market.statements import Kind
from peerwatt.market.units import format_money, format_price


class Standing(NamedTuple):
    """An account as a close left it, and by how much that close raised its debt."""

    balance: int = 0
    owed: int = 0
    new_debt: int = 0


class Closes:
    """Each handler takes one event, and raises `Refused` if the contract could not have emitted it."""

    def __init__(self, state: State, administration: Administration, auctions: Auctions) -> None:
        self.terms: CloseTerms | None = None
        self.posted: list[PostedClose] = []
        self.band_events: list[Event] = []
        self.standings: dict[int, dict[str, Standing]] = {}
        """By the close's nonce, and then by account."""
        self.closed_until = 0
        self._state, self._administration, self._auctions = state, administration, auctions
        self._step = self._allowance = 0
        self._booked: set[bytes] = set()
        self._stated_debts: Counter[str] = Counter()
        """The changes of debt that the next page must account for."""
        self._repaid: int | None = None
        """What the next `DebtRepaid` must say, if it is part of a collection or a booking."""

    @property
    def _ledger(self) -> MonthlyLedger:
        assert isinstance(self._state.ledger, MonthlyLedger)
        return self._state.ledger

    def opened(self, event: Event) -> None:
        state = self._state
        if self.terms:
            raise Refused("ExtraEvent", "the market's closes are opened twice")
        self.terms = terms = event.arguments["terms"]
        self.closed_until = terms.first_slot
        state.terms = state.ledger.terms = replace(state.terms, reserve=terms.reserve)
        state.service_accounts = tuple(state.terms.service_accounts.values())

    def band_set(self, event: Event) -> None:
        self._administration.band_set(event)
        self.band_events.append(event)

    def bands_amended(self, event: Event) -> None:
        changes, limit = event.arguments["changes"], self._close_terms().price_limit
        if any(abs(price) > limit for _, band in changes for price in band):
            raise Refused("BandBeyondLimit", f"a late price is beyond the limit of {format_price(limit)}")
        self.band_events.append(event)
        if changes:
            start, end = map(self._state.calendar.spell, (changes[0][0], event.arguments["endSlot"]))
            self._state.note(Topic.ADMIN, f"The admin announced prices late, from {start} to {end}.", event)

    def proposed(self, event: Event) -> None:
        state, arguments, seconds = self._state, event.arguments, self._state.timing.slot_seconds
        self._close_terms()
        self._state.time_of(event)
        slots = range(arguments["fromSlot"], arguments["endSlot"])
        if self.posted and self.posted[-1].status == "applying":
            raise Refused("CloseUnfinished", "a close is proposed while another is partly applied")
        if arguments["nonce"] != len(self.posted) + 1:
            raise Refused("WrongNonce", f"proposal {arguments['nonce']} follows proposal {len(self.posted)}")
        length = (slots.stop - slots.start) * seconds
        if (
            slots.start != self.closed_until
            or not 0 < length <= MAX_CLOSE_SECONDS
            or slots.stop * seconds > state.now
        ):
            raise Refused("WrongSpan", "a close does not run from the end of the last to a time in the past")
        self._require_meter(arguments["meter"], state.now)
        self._require_settled(slots.stop)
        listed = [entry.account for entry in arguments["entries"]]
        if listed != [state.terms.grid, state.terms.reserve, *state.ledger.seats]:
            raise Refused("MemberLeftOut", "a close does not list the grid, the reserve and each seat once")
        if total := sum(entry.amount for entry in arguments["entries"]):
            raise Refused("Unbalanced", f"the amounts of a close add up to {format_money(total)}")
        follow_closes(self.posted, event)
        self._step = self._allowance = 0

    def cancelled(self, event: Event) -> None:
        if self._pending(event).status != "proposed":
            raise Refused("CloseUnfinished", "a close is cancelled when it is partly applied")
        follow_closes(self.posted, event)
        self._state.note(Topic.ADMIN, f"The admin cancelled proposal {len(self.posted)}.", event)

    def advance_allowed(self, event: Event) -> None:
        self._pending(event)
        self._allowance = event.arguments["amount"]

    def debt_incurred(self, event: Event) -> None:
        self._stated_debts[event.arguments["account"]] += event.arguments["amount"]
        follow_closes(self.posted, event)

    def debt_repaid(self, event: Event) -> None:
        account, amount = event.arguments["account"], event.arguments["amount"]
        time = self._state.time_of(event)
        if self._repaid is None:
            self._stated_debts[account] -= amount
            return
        require_amount(event, "amount", self._repaid, "WrongDebt")
        self._repaid = None
        self._between(event, time, account, "debt", -amount)

    def applied(self, event: Event) -> None:
        state, close, time = self._state, self._pending(event), self._state.time_of(event)
        entries, slots = close.proposal.entries, range(close.proposal.from_slot, close.proposal.end_slot)
        steps, last = range(self._step, event.arguments["step"]), 2 * len(entries) + 1
        if close.status == "proposed":
            ends = close.proposed_at + self._close_terms().notice_seconds
            state.within(event, ends, ends + LAPSE_SECONDS)
            if state.now != event.arguments["time"]:
                raise Refused("TooEarly", "a close is applied before its notice is over")
            self._require_meter(close.meter, state.now)
        if not steps.start < steps.stop <= last or event.arguments["finished"] != (steps.stop == last):
            raise Refused("WrongCount", f"a page of a close runs from step {steps.start} to {steps.stop}")
        debts: dict[str, int] = {}
        for step in steps:
            debts |= self._take_step(event, time, close, step, slots)
        if debts != self._stated_debts:
            raise Refused("WrongDebt", "the debts that a close states are not those that its amounts leave")
        self._step, self._stated_debts = steps.stop, Counter()
        follow_closes(self.posted, event)
        if steps.stop == last:
            self.closed_until = slots.stop

    def collection_begun(self, event: Event) -> None:
        account = event.arguments["account"]
        self._expect_repayment(account, repaid := self._ledger.collect_debt(account))
        if not repaid:
            raise Refused("NothingToCollect", f"a debt of {account} is collected, which has none or no funds")

    def debt_forgiven(self, event: Event) -> None:
        account, amount = event.arguments["account"], event.arguments["amount"]
        time = self._state.time_of(event)
        self._ledger.forgive(account, amount)
        self._between(event, time, account, "delivery", amount)
        self._between(event, time, account, "debt", -amount)
        self._state.note(Topic.DEBT, f"The reserve forgave {account} {format_money(amount)}.", event)

    def booked(self, event: Event) -> None:
        member, id, amount = (event.arguments[key] for key in ("member", "id", "amount"))
        state, time = self._state, self._state.time_of(event)
        if member not in state.ledger.seats:
            raise Refused("NotMember", f"a payment is booked for {member}, which was never admitted")
        if id in self._booked:
            raise Refused("AlreadyBooked", f"a payment of {member} is booked twice")
        self._booked.add(id)
        self._expect_repayment(member, self._ledger.book_payment(member, amount))
        state.move(event, time, member, "deposit", amount)
        state.move(event, time, state.terms.reserve, "withdrawal", -amount)

    def collateral_freed(self, event: Event) -> None:
        state, member = self._state, event.arguments["member"]
        slots = range(event.arguments["fromSlot"], event.arguments["endSlot"])
        state.within(event, state.timing.reading_window(slots.stop - 1)[1])
        self._require_settled(slots.stop)
        freed = self._ledger.free_collateral(member, slots) if slots else 0
        require_amount(event, "amount", freed, "WrongCollateral")
        state.note(
            Topic.UNFINISHED,
            f"No close came in time, so {member} got {format_money(freed)} of collateral back.",
            event,
        )

    def has_lapsed(self, close: PostedClose, now: int) -> bool:
        """Whether a proposal that is waiting can no longer be applied at the chain's time `now`."""
        try:
            self._require_meter(close.meter, now)
        except Refused:
            return True
        return now >= close.proposed_at + self._close_terms().notice_seconds + LAPSE_SECONDS

    def _take_step(
        self, event: Event, time: int, close: PostedClose, step: int, slots: range
    ) -> dict[str, int]:
        state, entries, reserve = self._state, close.proposal.entries, self._state.terms.reserve
        before = state.ledger.balance(reserve)
        debts = self._ledger.apply_close(entries, slots, range(step, step + 1))
        if step == len(entries):
            if (advance := before - state.ledger.balance(reserve)) > self._allowance:
                raise Refused(
                    "AdvanceNotAllowed", f"a close takes {format_money(advance)} from the reserve unallowed"
                )
            state.move(event, time, reserve, "delivery", -entries[1].amount)
            state.move(event, time, reserve, "debt", entries[1].amount - advance)
            return debts
        entry = entries[step % (len(entries) + 1)]
        if entry.account != reserve and (entry.amount > 0) == (step < len(entries)):
            state.move(
                event, time, entry.account, "fee" if entry is entries[0] else "delivery", -entry.amount
            )
            state.move(event, time, entry.account, "debt", change := debts.get(entry.account, 0))
            state.move(event, time, reserve, "debt", max(-change, 0))
            standing = Standing(state.ledger.balance(entry.account), state.ledger.owed(entry.account), change)
            self.standings.setdefault(close.proposal.nonce, {})[entry.account] = standing
        return debts

    def _between(self, event: Event, time: int, account: str, kind: Kind, amount: int) -> None:
        """Enters an amount that goes from the reserve to the account."""
        self._state.move(event, time, account, kind, amount)
        self._state.move(event, time, self._state.terms.reserve, kind, -amount)

    def _expect_repayment(self, account: str, amount: int) -> None:
        if amount:
            self._repaid, self._state.due = amount, Due("DebtRepaid", "account", account)

    def _pending(self, event: Event) -> PostedClose:
        is_latest = self.posted and event.arguments["nonce"] == len(self.posted)
        if not is_latest or self.posted[-1].status not in ("proposed", "applying"):
            raise Refused("NoProposal", f"{event.name} names a proposal that is not waiting")
        return self.posted[-1]

    def _close_terms(self) -> CloseTerms:
        if self.terms is None:
            raise Refused("MissingEvent", "no ClosesOpened gives the terms of the market's closes")
        return self.terms

    def _require_meter(self, meter: str, now: int) -> None:
        self._administration.require_role(Role.METER, meter, self._state.timing.first_unopened_slot(now))

    def _require_settled(self, end_slot: int) -> None:
        if self._auctions.is_settling(slot := self._auctions.latest.slot) and slot < end_slot:
            raise Refused(
                "SettlementPending", "slots are closed or freed before their trades are all settled"
            )

"""Replaying money outside auctions and pools: deposits, withdrawals, recovery, delivery charges and debts."""

from peerwatt.audit.administration import Administration
from peerwatt.audit.auctions import Auctions
from peerwatt.audit.findings import Topic
from peerwatt.audit.state import Due, State, require_amount
from peerwatt.chain.addresses import ZERO_ADDRESS
from peerwatt.chain.events import Event
from peerwatt.chain.structs import Role
from peerwatt.errors import Refused
from peerwatt.market.allocation import retail_allocation
from peerwatt.market.units import format_money


class Transfers:
    """Each method takes one event, and raises `Refused` if the contract could not have emitted it."""

    def __init__(self, state: State, administration: Administration, auctions: Auctions) -> None:
        self.backed = 0
        """Deposits less withdrawals: what the contract's tokens must cover."""
        self._state, self._administration, self._auctions = state, administration, auctions
        self._recovery_of: dict[str, str] = {}

    def deposited(self, event: Event) -> None:
        state, account, amount = self._state, event.arguments["account"], event.arguments["amount"]
        if account not in state.ledger.seats and account not in state.service_accounts:
            raise Refused("NotMember", f"a deposit goes to {account}, which was never admitted")
        time = self._state.time_of(event)
        state.ledger.deposit(account, amount)
        self.backed += amount
        state.move(event, time, account, "deposit", amount)

    def withdrawn(self, event: Event) -> None:
        state, account, amount = self._state, event.arguments["account"], event.arguments["amount"]
        time = self._state.time_of(event)
        state.ledger.withdraw(account, amount)
        self.backed -= amount
        state.move(event, time, account, "withdrawal", -amount)
        if state.due:
            by = f"{self._recovery_of[account]}, the recovery address of {account},"
            state.note(Topic.RECOVERY, f"{by} withdrew {format_money(amount)}.", event)

    def recovery_set(self, event: Event) -> None:
        state, member, recovery = self._state, event.arguments["member"], event.arguments["recovery"]
        if member not in state.ledger.seats:
            raise Refused("NotMember", f"{member} names a recovery address, but was never admitted")
        self._recovery_of[member] = recovery
        action = "gave up" if recovery == ZERO_ADDRESS else f"named {recovery} as"
        state.note(Topic.RECOVERY, f"{member} {action} its recovery address.", event)

    def recovered(self, event: Event) -> None:
        member, recovery = event.arguments["member"], event.arguments["recovery"]
        if recovery == ZERO_ADDRESS or recovery != self._recovery_of.get(member):
            raise Refused("NotRecoveryAddress", f"{recovery} withdraws for {member}, which has not named it")
        self._state.due = Due("Withdrawn", "account", member)

    def debt_collected(self, event: Event) -> None:
        state, member, time = self._state, event.arguments["member"], self._state.time_of(event)
        require_amount(event, "amount", amount := state.ledger.collect_debt(member), "WrongDebt")
        state.move(event, time, member, "debt", amount)
        state.move(event, time, state.terms.retailer, "debt", -amount)

    def delivered(self, event: Event) -> None:
        state, arguments = self._state, event.arguments
        slot, member = arguments["slot"], arguments["member"]
        state.within(event, *state.timing.reading_window(slot))
        self._administration.require_role(Role.METER, arguments["meter"], slot)
        self._check_position(event)
        delivery = state.ledger.deliver(slot, member, arguments["meteredWh"])
        assert delivery is not None
        require_amount(event, "charge", delivery.charge, "WrongCharge")
        require_amount(event, "unpaid", delivery.unpaid, "WrongDebt")
        start, auction = state.calendar.start(slot), self._auctions.of_slot(slot)
        self._allocate(slot, start, member, arguments["meteredWh"])
        if delivery.charge:
            state.move(event, start, member, "delivery", -delivery.charge, auction)
            state.move(event, start, state.terms.retailer, "delivery", delivery.charge, auction)
        if delivery.unpaid:
            state.move(event, start, member, "debt", -delivery.unpaid, auction)
            state.move(event, start, state.terms.retailer, "debt", delivery.unpaid, auction)
            credit = f"{format_money(delivery.unpaid)} for {state.calendar.spell(slot)}"
            state.note(Topic.DEBT, f"The retailer could not pay {member} {credit}.", event, auction)

    def released(self, event: Event) -> None:
        state, slot, member = self._state, event.arguments["slot"], event.arguments["member"]
        state.within(event, state.timing.reading_window(slot)[1])
        self._check_position(event)
        detail = describe_unread(state, slot, member, state.ledger.release(slot, member))
        state.note(Topic.MISSING_READING, detail, event, self._auctions.of_slot(slot))
        state.missing_readings += 1
        self._allocate(slot, state.calendar.start(slot), member, None)

    def no_position(self, event: Event) -> None:
        """Anyone can cause this for any address, but not for one that has a position."""
        state, slot, member = self._state, event.arguments["slot"], event.arguments["member"]
        state.within(event, state.timing.reading_window(slot)[0])
        if traded_wh := self._position(slot, member):
            raise Refused("WrongPosition", f"{member} is said to have no position, but has {traded_wh} Wh")

    def close_even_positions(self) -> None:
        """Closes ended slots for the members whose purchases and sales cancel. No event does that."""
        state = self._state
        for slot in list(state.open_slots):
            if state.now >= state.timing.reading_window(slot)[0] and not self._auctions.is_settling(slot):
                for member, fill in list(state.open_slots[slot].items()):
                    if fill.bought_wh == fill.sold_wh:
                        state.ledger.release(slot, member)
                        self._allocate(slot, state.calendar.start(slot), member, None)

    def _check_position(self, event: Event) -> None:
        slot, member, stated_wh = (event.arguments[key] for key in ("slot", "member", "tradedWh"))
        traded_wh = self._position(slot, member)
        if not traded_wh or traded_wh != stated_wh:
            detail = f"{event.name} closes a position of {stated_wh} Wh, but {member} has {traded_wh} Wh open"
            raise Refused("WrongPosition", detail)

    def _position(self, slot: int, member: str) -> int:
        """The member's net purchase in a slot that has ended, or 0 if the position is closed."""
        if self._auctions.is_settling(slot):
            raise Refused(
                "SettlementPending", "a position is closed before the slot's trades are all settled"
            )
        fill = self._state.open_slots.get(slot, {}).get(member)
        return fill.bought_wh - fill.sold_wh if fill else 0

    def _allocate(self, slot: int, start: int, member: str, metered_wh: int | None) -> None:
        state, band = self._state, self._administration.band(slot)
        fill = state.open_slots[slot].pop(member)
        if not state.open_slots[slot]:
            del state.open_slots[slot]
        state.output.allocations.append(retail_allocation(start, member, band, fill, metered_wh))


def describe_unread(state: State, slot: int, member: str, traded_wh: int) -> str:
    trade = f"bought {traded_wh:,}" if traded_wh > 0 else f"sold {-traded_wh:,}"
    return f"{member} {trade} Wh for {state.calendar.spell(slot)}, and no reading came in time."

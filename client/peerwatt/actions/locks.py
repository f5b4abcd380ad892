"""Why some of an account's money is not free, and until when."""

from collections.abc import Callable
from datetime import datetime, tzinfo
from typing import NamedTuple

from peerwatt.chain.market import Market
from peerwatt.chain.structs import Status
from peerwatt.services.deliveries import Deliveries, due_slots
from peerwatt.services.keeper import held_collateral

_REASONS = {
    "order": "an order in an auction that has not ended",
    "settlement": "an auction that is half settled, which `withdraw` finishes",
    "readings": "slots that wait for their meter readings",
    "debt": "the retailer's debts, until members collect them",
    "close": "trades that wait for their month's close",
    "owed": "this account's debt, which `withdraw` pays first",
}


class Lock(NamedTuple):
    """An amount that is held for one reason. It can be freed by the Unix time `until`, if that is known."""

    reason: str
    amount: int
    until: int | None

    def describe(self, money: Callable[[int], str], zone: tzinfo) -> str:
        text = f"{money(self.amount)} is locked for {_REASONS[self.reason]}"
        if self.until is None:
            return f"{text}."
        return f"{text}, until {datetime.fromtimestamp(self.until, zone):%Y-%m-%d %H:%M %Z} at the latest."


def locks(market: Market, address: str) -> list[Lock]:
    """What holds the part of an account's balance that is not free."""
    account, timing = market.account(address), market.timing
    found = []
    if (rest := account.balance - account.free - account.collateral) > 0:
        if address == market.terms.retailer:
            found.append(Lock("debt", rest, None))
        elif market.terms.monthly and account.owed:
            found.append(Lock("owed", rest, None))
        elif market.auction(account.auction).status is Status.ACCEPTED:
            found.append(Lock("settlement", rest, None))
        else:
            found.append(Lock("order", rest, timing.windows(account.auction).closes))
    if market.terms.monthly:
        deadline = timing.reading_window(timing.slot_of(account.auction))[1]
        return found + [Lock("close", account.collateral, deadline)] * bool(account.collateral)
    held = held_collateral(market, address) if account.collateral else {}
    if held:
        found.append(Lock("readings", sum(held.values()), timing.reading_window(max(held))[1]))
    return found


def unposted_slots(market: Market, address: str) -> int:
    """How many ended slots will still share with this member. They lock nothing, but need its balance."""
    if not market.terms.pooled:
        return 0
    deliveries, head = Deliveries(market, 0), market.node.block()
    deliveries.follow(head)
    return sum(address in deliveries.waiting(slot) for slot in due_slots(market.timing, head.time))

"""The steps that anyone may take to free an account's money."""

from collections.abc import Iterator
from contextlib import contextmanager

from peerwatt.chain.market import Market
from peerwatt.chain.searching import find_reveals
from peerwatt.chain.sender import Sender
from peerwatt.chain.settling import finish_settlement
from peerwatt.errors import Refused
from peerwatt.market.delivery import collateral
from peerwatt.market.units import format_money

_FIRST_SPAN = 2_000


def free_funds(market: Market, sender: Sender, account: str) -> Iterator[str]:
    """Takes each step that is due, and yields what it did. A withdrawal expires an auction by itself."""
    if finish_settlement(market, sender):
        yield "Finished a settlement that was left half done."
    now = market.node.block().time
    for slot in _slots_with_collateral(market, account):
        if now >= market.timing.reading_window(slot)[1]:
            market.release(sender, slot, [account])
            yield f"Released the collateral of slot {slot}, which got no reading in time."
    if market.account(account).owed and market.account(market.terms.retailer).balance:
        with _unless_overtaken():
            paid = market.send(sender, "collectDebt", account).named("DebtCollected")[0]
            yield f"Collected {format_money(paid.arguments['amount'])} of the retailer's debt."


def _slots_with_collateral(market: Market, account: str) -> list[int]:
    """Looks back through the account's orders, only as far as it takes to explain all of its collateral."""
    unexplained = market.account(account).collateral
    first, stop, span = market.contract.view("deployBlock"), market.node.block().number + 1, _FIRST_SPAN
    held: dict[int, int] = {}
    while unexplained > 0 and stop > first:
        blocks = range(max(first, stop - span), stop)
        for event in reversed(list(find_reveals(market, account, blocks))):
            slot = market.timing.slot_of(event.arguments["auction"])
            if unexplained > 0 and slot not in held:
                traded_wh = market.position(slot, account)
                held[slot] = collateral(traded_wh, market.band(slot)) if traded_wh else 0
                unexplained -= held[slot]
        stop, span = blocks.start, 2 * span
    return sorted(slot for slot, amount in held.items() if amount)


@contextmanager
def _unless_overtaken() -> Iterator[None]:
    try:
        yield
    except Refused as refusal:
        if refusal.rule != "NothingToCollect":
            raise

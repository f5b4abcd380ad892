"""What anyone may do to keep a market going: clear, settle or expire an auction, and free locked money."""

import logging
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from peerwatt.chain.closes import overdue_spans
from peerwatt.chain.market import Market, Mined
from peerwatt.chain.pools import OVERTAKEN, finish_pool
from peerwatt.chain.search import find_events, find_reveals, read_events
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import AuctionState, PoolStatus, PostedTrade, Role, Status
from peerwatt.errors import NodeError, Refused
from peerwatt.market.book import draw_from, rank
from peerwatt.market.delivery import collateral
from peerwatt.market.indices import volume_wh
from peerwatt.market.mechanisms import clear
from peerwatt.market.pool import Line, held
from peerwatt.market.units import format_money
from peerwatt.services.auctions import accepted_in, read_result
from peerwatt.services.runtime import Moment

log = logging.getLogger(__name__)


STANDBY_SHARE = 0.25
"""How far into a window a second operator waits for the first."""
_FIRST_MEMBER_SHARE, _LAST_MEMBER_SHARE = 0.45, 0.8


def member_share(auction: int, seat: int, members: int) -> float:
    """How far into a window a member waits for someone else to act.

    The order of turns moves on with each auction, so that the cost is shared. Early turns are far apart and
    late ones close together: usually one member pays, and even if most are away someone is in time.
    """
    members = max(members, 2)
    lateness = math.log((seat + auction) % members + 1) / math.log(members)
    return _FIRST_MEMBER_SHARE + lateness * (_LAST_MEMBER_SHARE - _FIRST_MEMBER_SHARE)


class Keeper:
    """Acts once `share` of the window has passed. With None it stands in as a member, in its turn."""

    def __init__(self, market: Market, sender: Sender, share: float | None) -> None:
        self._market, self._sender, self._share = market, sender, share
        self._seats: dict[str, int] = {}

    def tend(self, moment: Moment) -> str | None:
        """Does what is due, if anything is, and returns "clear", "settle" or "expire"."""
        market, now = self._market, moment.head.time
        auction = market.contract.view("latestAuction", block=moment.head.number)
        windows = market.timing.windows(auction)
        if now < windows.clear_opens:
            return None
        state = market.auction(auction, moment.head.number)
        if state.status not in (Status.OPEN, Status.ACCEPTED):
            return None
        share = self.share_in(auction)
        if state.status is Status.OPEN and now >= windows.closes:
            if now < windows.closes + int(share * market.timing.commit_seconds):
                return None
            market.send(self._sender, "expire", auction)
            log.warning("auction %d: expired with no result, so every bond and lock returns", auction)
            return "expire"
        if now < windows.clear_opens + int(share * (windows.closes - windows.clear_opens)):
            return None
        if state.status is Status.ACCEPTED:
            if finish_settlement(market, self._sender) is None:
                return None
            log.info("auction %d: finished its settlement", auction)
            return "settle"
        # The contract cannot tell that a bounded result was made for a book that has since been undone.
        if moment.confirmed.time < windows.clear_opens and not market.terms.proved:
            return None
        return "clear" if self._clear(auction, state, moment) else None

    def _clear(self, auction: int, state: AuctionState, moment: Moment) -> bool:
        market = self._market
        slot = market.timing.slot_of(auction)
        if not state.reveals:
            return False
        if not (market.terms.proved or market.has_role(Role.CLEARER, self._sender.address, slot)):
            return False
        openings = read_result(market, auction, moment.head).openings
        if (len(openings), draw_from(salt for _, salt in openings)) != (state.reveals, state.draw):
            log.warning("auction %d: the node's logs do not match its state, so they are read again", auction)
            return False
        orders = [order for order, _ in openings]
        seats = {member: self._seat(member) for member, _ in orders}
        book = rank(orders, market.band(slot), state.draw, seats)
        trades = clear(book, market.terms.mechanism)
        market.clear(self._sender, auction, book, trades)
        log.info("auction %d: cleared %d orders, %d Wh traded", auction, len(orders), volume_wh(trades))
        return True

    def share_in(self, turn: int) -> float:
        """How far into its window it waits, for the auction or the slot with this number."""
        if self._share is not None:
            return self._share
        members = self._market.contract.view("memberCount")
        return member_share(turn, self._seat(self._sender.address), members)

    def _seat(self, member: str) -> int:
        """A member keeps its seat for life."""
        if not self._seats.get(member):
            self._seats[member] = self._market.account(member).seat
        return self._seats[member]


_OVERTAKEN = ("NothingToSettle", "NotTheAcceptedTrades")


def finish_settlement(market: Market, sender: Sender) -> Mined | None:
    """Applies what is left of an accepted result. Returns None if nothing was, or another sender did it."""
    while any(left := market.contract.view("unsettledDigest")):
        auction = market.contract.view("latestAuction")
        if market.auction(auction).status is not Status.ACCEPTED:
            break
        try:
            return market.settle(sender, auction, accepted_trades(market, auction))
        except Refused as refusal:
            if refusal.rule not in _OVERTAKEN or market.contract.view("unsettledDigest") == left:
                raise
    return None


def accepted_trades(market: Market, auction: int) -> list[PostedTrade]:
    """The trades of the auction's accepted result."""
    windows = market.timing.windows(auction)
    trades = accepted_in(
        read_events(market, auction, windows.clear_opens, windows.closes, market.node.block())
    )
    if trades is None:
        raise NodeError(f"the node's logs hold no accepted result for auction {auction}")
    return trades


def close_slot(market: Market, sender: Sender, slot: int, members: Iterable[str], now: int) -> bool:
    """Frees what the slot still locks, as far as that needs no meter. Returns whether anything was due.

    From the deadline on, a retail market releases the positions of `members`, and a pool is closed for
    everyone, without the readings that are missing. A pool whose readings are all in is charged at any time.
    """
    if market.terms.pooled:
        with unless_overtaken():
            return finish_pool(market, sender, slot, now) is not None
        return True
    if now < market.timing.reading_window(slot)[1]:
        return False
    if holders := [member for member in members if market.position(slot, member)]:
        market.release(sender, slot, holders)
    return bool(holders)


def is_slot_closed(market: Market, slot: int, member: str, block: int) -> bool:
    """Whether by `block` a slot that has ended locked nothing of this member, who may have traded in it."""
    if market.terms.monthly:
        return True  # Its collateral goes with a close, or with the member's next withdrawal.
    if market.contract.view("positionOf", slot, member, block=block):
        return False
    return not market.terms.pooled or market.pool(slot, block).status in (PoolStatus.NONE, PoolStatus.CLOSED)


def free_funds(market: Market, sender: Sender, account: str) -> Iterator[str]:
    """Takes each step that is due, and yields what it did. A withdrawal expires an auction by itself."""
    if finish_settlement(market, sender):
        yield "Finished a settlement that was left half done."
    now = market.node.block().time
    if market.terms.monthly:
        yield from _free_monthly(market, sender, account, now)
        return
    for slot in held_collateral(market, account):
        is_complete = market.terms.pooled and market.pool(slot).status is PoolStatus.CHARGING
        if not close_slot(market, sender, slot, [account], now):
            continue
        if is_complete:
            yield f"Finished the pool of slot {slot}, which was left half charged."
        elif market.terms.pooled:
            yield f"Closed the pool of slot {slot}, which did not get all its readings in time."
        else:
            yield f"Released the collateral of slot {slot}, which got no reading in time."
    if market.account(account).owed and market.account(market.terms.retailer).balance:
        with unless_overtaken():
            paid = market.send(sender, "collectDebt", account).named("DebtCollected")[0]
            yield f"Collected {format_money(paid.arguments['amount'])} of the retailer's debt."


def _free_monthly(market: Market, sender: Sender, account: str, now: int) -> Iterator[str]:
    for span in overdue_spans(market, now) if market.account(account).collateral else ():
        with unless_overtaken():
            freed = (
                market.send(sender, "release", account, span.start, span.stop).events[-1].arguments["amount"]
            )
            yield f"Released {format_money(freed)} of collateral, for slots that got no close in time."
    if (state := market.account(account)).owed and state.balance > state.collateral:
        with unless_overtaken():
            repaid = market.send(sender, "collectDebt", account).named("DebtRepaid")[0].arguments["amount"]
            yield f"Paid {format_money(repaid)} of this account's debt from its balance."


_FIRST_SPAN = 2_000


def held_collateral(market: Market, account: str) -> dict[int, int]:
    """How much of the account's money each slot holds as collateral, oldest slot first.

    It looks back through the chain only as far as it takes to explain all of that collateral.
    """
    unexplained = market.account(account).collateral
    first, stop, span = market.deploy_block, market.node.block().number + 1, _FIRST_SPAN
    locked: dict[int, int] = {}
    while unexplained > 0 and stop > first:
        blocks = range(max(first, stop - span), stop)
        if market.terms.pooled:
            entered = _held_in_pools(market, account, blocks)
            locked |= entered
            # A pool that is being charged may have freed this account's part already, so it explains nothing.
            unexplained -= sum(
                amount for slot, amount in entered.items() if market.pool(slot).status is PoolStatus.READING
            )
        for event in reversed(list(find_reveals(market, account, blocks))):
            slot = market.timing.slot_of(event.arguments["auction"])
            if unexplained > 0 and slot not in locked:
                traded_wh = market.position(slot, account)
                locked[slot] = collateral(traded_wh, market.band(slot)) if traded_wh else 0
                unexplained -= locked[slot]
        stop, span = blocks.start, 2 * span
    return {slot: amount for slot, amount in sorted(locked.items()) if amount}


def _held_in_pools(market: Market, account: str, blocks: range) -> dict[int, int]:
    """What was locked when the account entered each pool in these blocks, for those not yet closed."""
    lines: dict[int, Line] = {}
    for name, arguments, _ in find_events(market, ["PoolPage", "PoolCharged"], blocks):
        if name == "PoolPage":
            lines.update((arguments["slot"], line) for line in arguments["lines"] if line.member == account)
        elif arguments["closed"]:
            lines.pop(arguments["slot"], None)
    return {
        slot: held(line, market.band(slot))
        for slot, line in lines.items()
        if market.pool(slot).status is not PoolStatus.CLOSED
    }


@contextmanager
def unless_overtaken() -> Iterator[None]:
    """Passes over a refusal which only means that another sender did the same work first."""
    try:
        yield
    except Refused as refusal:
        if refusal.rule not in (*OVERTAKEN, "NothingToCollect", "NothingToRelease"):
            raise

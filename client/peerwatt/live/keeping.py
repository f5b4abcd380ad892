"""Bringing the latest auction to its end: clearing it, finishing its settlement, or expiring it."""

import logging
import math

from peerwatt.chain.market import Market
from peerwatt.chain.sender import Sender
from peerwatt.chain.settling import finish_settlement
from peerwatt.chain.structs import AuctionState, Role, Status
from peerwatt.live.auctions import read_outcome
from peerwatt.live.watching import Moment
from peerwatt.market.book import draw_from, rank
from peerwatt.market.indices import volume_wh
from peerwatt.market.mechanisms import clear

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
        share = self._share_in(auction)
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
        openings = read_outcome(market, auction, moment.head).openings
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

    def _share_in(self, auction: int) -> float:
        if self._share is not None:
            return self._share
        members = self._market.contract.view("memberCount")
        return member_share(auction, self._seat(self._sender.address), members)

    def _seat(self, member: str) -> int:
        """A member keeps its seat for life."""
        if not self._seats.get(member):
            self._seats[member] = self._market.account(member).seat
        return self._seats[member]

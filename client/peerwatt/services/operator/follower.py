"""Following the market's events from where the store left off, and closing the slots that are overdue."""

import logging
from collections.abc import Iterable, Sequence

from peerwatt.chain.closes import apply_close, stage
from peerwatt.chain.events import Event
from peerwatt.chain.market import Market
from peerwatt.chain.node import Block
from peerwatt.chain.search import EventFollower
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import CloseState, PoolStatus
from peerwatt.services.auctions import read_result
from peerwatt.services.keeper import close_slot, is_slot_closed
from peerwatt.services.operator.store import RECENT_AUCTIONS, Store
from peerwatt.services.operator.views import summarise
from peerwatt.services.runtime import Moment

log = logging.getLogger(__name__)

_BLOCKS_AT_ONCE = 1_000
"""A new operator of an old market reads its past in pieces, between its other duties."""
_OVERLAP = 32
"""If the last block read is undone, this many are read again. Taking an event in twice changes nothing."""


class Follower:
    def __init__(self, market: Market, sender: Sender, store: Store) -> None:
        self._market, self._sender, self._store = market, sender, store
        self._events = EventFollower(market, lambda _: max(store.next_block - _OVERLAP, 0))
        self._tried: tuple[CloseState, int] | None = None

    def is_behind(self, moment: Moment) -> bool:
        return self._store.next_block <= moment.confirmed.number

    def follow(self, moment: Moment) -> None:
        if self.is_behind(moment):
            number = min(self._store.next_block + _BLOCKS_AT_ONCE, moment.confirmed.number)
            last = self._market.node.block(number)
            self._events.follow(last, lambda events: self._keep(events, last, moment))

    def _keep(self, events: Sequence[Event], last: Block, moment: Moment) -> None:
        market, store = self._market, self._store
        recent = market.timing.auction_at(moment.head.time) - RECENT_AUCTIONS
        summaries = [
            summarise(market, auction, name.lower(), read_result(market, auction, last))
            for name, arguments, _ in events
            if name in ("Settled", "Expired") and (auction := arguments["auction"]) >= recent
        ]
        with store.writing():
            self._take_in(events, last.time)
            for summary in summaries:
                store.add_auction(summary.auction, summary.model_dump())
            store.set_next_block(last.number + 1)

    def release(self, moment: Moment, share: float) -> bool:
        """Frees what one slot locks, if the meter has not in time. Returns whether it sent anything."""
        if self.is_behind(moment):
            return False
        time = moment.confirmed.time - int(share * self._market.timing.commit_seconds)
        if self._market.terms.monthly:
            return self._apply_close(moment, time)
        return self._finish_pool(moment, time) if self._market.terms.pooled else self._release(moment, time)

    def _apply_close(self, moment: Moment, time: int) -> bool:
        """A close that the reserve does not cover is tried again once something has changed, or a slot on."""
        market, state = self._market, self._market.latest_close(moment.confirmed.number)
        attempt = state, time // market.timing.slot_seconds
        if attempt == self._tried or stage(market, state, time) != "due":
            return False
        self._tried = attempt
        apply_close(market, self._sender)
        log.info("close %d: applied, since its notice is over", state.nonce)
        return True

    def _release(self, moment: Moment, time: int) -> bool:
        market, traders = self._market, self._store.oldest_traders()
        if not traders or time < market.timing.reading_window(slot := traders[0][0])[1]:
            return False
        if close_slot(market, self._sender, slot, [member for _, member in traders], time):
            log.info("slot %d: released the collateral of the members with no reading", slot)
            return True
        for _, member in traders:
            if is_slot_closed(market, slot, member, moment.confirmed.number):
                self._store.drop_trader(slot, member)
        return False

    def _finish_pool(self, moment: Moment, time: int) -> bool:
        market = self._market
        for slot in self._store.due_pools(time):
            if close_slot(market, self._sender, slot, (), time):
                log.info("slot %d: closed its pool, since the meter had not", slot)
                return True
            status = market.pool(slot, moment.confirmed.number).status
            # A pool that needs no closing has no trader, or is closed. The latter may not be confirmed yet.
            if status is PoolStatus.CLOSED or market.pool(slot).status is PoolStatus.NONE:
                self._store.drop_pool(slot)
        return False

    def _take_in(self, events: Iterable[Event], time: int) -> None:
        market, store, timing = self._market, self._store, self._market.timing
        for name, arguments, _ in events:
            if name == "Admitted":
                store.add_member(arguments["member"])
            elif name == "PagePosted" and market.terms.metered and not market.terms.monthly:
                # The page may be of a result that was never accepted, so a position is checked before use.
                slot = timing.slot_of(arguments["auction"])
                if market.terms.pooled:
                    store.add_pool(slot, timing.reading_window(slot)[1])
                    continue
                for member in {one for trade in arguments["trades"] for one in (trade.buyer, trade.seller)}:
                    store.add_trader(slot, member)
            elif name in ("Delivered", "Released"):
                store.drop_trader(arguments["slot"], arguments["member"])
            elif name == "PoolPage":
                # After its last page, the meter gets a commit window's time to charge the pool itself.
                slot = arguments["slot"]
                deadline = timing.reading_window(slot)[1]
                store.add_pool(slot, time + timing.commit_seconds if arguments["last"] else deadline)
            elif name == "PoolCharged" and arguments["closed"]:
                store.drop_pool(arguments["slot"])

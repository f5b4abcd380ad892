"""What a member does in a live market, whoever decides its orders."""

import logging
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from peerwatt.chain.market import Market
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import AccountState, Status
from peerwatt.errors import InputError, NodeError
from peerwatt.services.agent.courier import Courier
from peerwatt.services.agent.journal import OrderJournal, open_journal
from peerwatt.services.agent.relays import HttpRelay, Relay
from peerwatt.services.auctions import AuctionResult, read_result
from peerwatt.services.keeper import Keeper, close_slot, free_funds, is_slot_closed
from peerwatt.services.runtime import Moment, Process, Watch, is_gas_free, surviving

log = logging.getLogger(__name__)

_KEPT_OUTCOMES = 48


class Trader:
    """Sees its orders through, and stands in for an operator that is away."""

    def __init__(
        self, market: Market, sender: Sender, journal: OrderJournal, relays: Sequence[Relay]
    ) -> None:
        self.market, self.journal, self.address = market, journal, sender.address
        self.courier = Courier(market, sender, journal, relays)
        self._sender, self._has_relay = sender, bool(relays)
        self._keeper = Keeper(market, sender, None)
        self._outcomes: dict[int, AuctionResult] = {}

    def check(self) -> None:
        """Raises `InputError` if no order of this key could reach the contract."""
        if not self.market.account(self.address).admitted:
            raise InputError(f"{self.address} is not a member of this market: its admin must admit it")
        node = self.market.node
        if node.coin(self.address) or is_gas_free(node):
            return
        if not self._has_relay:
            raise InputError(f"{self.address} has none of the chain's coin for gas: get some, or use --relay")
        log.warning("%s has no coin for gas, so a relay that fails can cost it a bond", self.address)

    def account_for(self, needed: int) -> AccountState:
        """The member's account, once it has done what it can to have `needed` free.

        In a monthly market no operator pays a debt from the balance, or frees overdue collateral.
        """
        account = self.market.account(self.address)
        if not self.market.terms.monthly or (account.free >= needed and not account.owed):
            return account
        with surviving("freeing funds"):
            for done in free_funds(self.market, self._sender, self.address):
                log.info("%s", done)
        return self.market.account(self.address)

    def tend(self, moment: Moment) -> None:
        """Does what no operator has done in time."""
        with surviving("standing in for the operator"):
            self._keeper.tend(moment)
        with surviving("releasing collateral"):
            self._release(moment)

    def may_stop(self, watch: Watch) -> bool:
        """Whether the process can end without risking a bond."""
        order = self.courier.order
        try:
            at_stake = self.courier.is_at_stake(watch.look())
        except NodeError:
            at_stake = True
        # Time passes whether or not a node shows it, and no later block can take a reveal that is overdue.
        now = watch.last.head.time + watch.idle_seconds if watch.last else time.time()
        if order is None or now >= self.market.timing.windows(order.auction).clear_opens:
            return True
        if at_stake:
            log.warning("stopping once the sealed order is revealed; a second signal stops at once")
        return not at_stake

    def outcome(self, auction: int, moment: Moment) -> AuctionResult:
        """An auction that had ended by the confirmed block."""
        if auction not in self._outcomes:
            if len(self._outcomes) >= _KEPT_OUTCOMES:
                del self._outcomes[min(self._outcomes)]
            empty = self.market.auction(auction).status is Status.NONE
            outcome = AuctionResult() if empty else read_result(self.market, auction, moment.confirmed)
            self._outcomes[auction] = outcome
        return self._outcomes[auction]

    def _release(self, moment: Moment) -> None:
        market, now, window = self.market, moment.head.time, self.market.timing.commit_seconds
        for slot in self.journal.contents.open_slots:
            # An operator frees everyone's collateral in one transaction, so it gets a window to do that.
            waited = now - market.timing.reading_window(slot)[1] - window
            if waited < 0 and not market.terms.monthly:
                return
            if is_slot_closed(market, slot, self.address, moment.confirmed.number):
                self.journal.close_slot(slot)
            elif market.terms.pooled and waited < window * self._keeper.share_in(slot):
                return  # One member closes a pool for all, so they take turns.
            elif close_slot(market, self._sender, slot, [self.address], now):
                log.info("slot %d: freed its collateral, since the readings are overdue", slot)
                return  # One a step, so that a backlog cannot hold up a reveal.


@contextmanager
def open_trader(process: Process, relays: Sequence[str] | None) -> Iterator[Trader]:
    """The process's key as a trader, with its journal held."""
    clients = [HttpRelay(url, process.watch.pace.request_seconds) for url in relays or ()]
    with open_journal(process.state, process.market.domain, process.sender.address) as journal:
        yield Trader(process.market, process.sender, journal, clients)

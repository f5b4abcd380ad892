"""An order's life from sealing to revealing.

Each step compares the journal with the chain and sends what is missing. So a restart, a relay that drops an
order and a block that is undone all have the same cure.
"""

import logging
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from peerwatt.chain.market import Market, Mined
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import AccountState, OrderState
from peerwatt.market.delivery import worst_cost
from peerwatt.market.orders import Opening, Order, Step
from peerwatt.market.units import format_money
from peerwatt.services.agent.journal import OrderJournal
from peerwatt.services.agent.relays import Message, Relay
from peerwatt.services.messages import CommitmentMessage, OpeningMessage
from peerwatt.services.runtime import Moment, surviving

log = logging.getLogger(__name__)

_MAX_REJECTIONS = 3
_RETRY_SECONDS = 1.0


@dataclass
class _Errand:
    """One message on its way. The relays share half of the time left, and the member has the rest."""

    message: Message
    began: int
    closes: int
    stored_by: set[int] = field(default_factory=set)
    rejections: int = 0

    def turn(self, relay: int, relays: int) -> int:
        return self.began + (self.closes - self.began) * relay // (2 * max(relays, 1))


class Courier:
    """Carries the journal's order to the contract, through `relays` if they will take it."""

    def __init__(
        self, market: Market, sender: Sender, journal: OrderJournal, relays: Sequence[Relay]
    ) -> None:
        self._market, self._sender, self._journal, self._relays = market, sender, journal, relays
        self._errand: _Errand | None = None
        self._retry_at: float | None = None

    @property
    def order(self) -> OpeningMessage | None:
        """The latest order, whatever has become of it."""
        return self._journal.contents.order

    def seal(self, auction: int, steps: Sequence[Step]) -> None:
        """Puts a new order on disk. Nothing is signed or sent until `carry`."""
        opening = Opening(Order(self._sender.address, tuple(steps)), secrets.token_bytes(32))
        slot = self._market.timing.slot_of(auction)
        self._journal.record(auction, opening, slot if self._market.terms.metered else None)
        log.info("auction %d: sealed an order", auction)

    def is_at_stake(self, moment: Moment) -> bool:
        """Whether stopping now could cost the bond."""
        if (order := self.order) is None:
            return False
        windows = self._market.timing.windows(order.auction)
        if moment.head.time >= windows.clear_opens:
            return False
        if moment.confirmed.time < windows.reveal_opens:
            return True
        account = self._market.account(order.member, moment.confirmed.number)
        return account.auction == order.auction and account.state is OrderState.SEALED

    def retry(self, moment: Moment) -> None:
        """Between blocks, tries again a relay that had not yet seen the window open.

        The next block may be long in coming, on a chain that seals few empty ones.
        """
        if self._retry_at is not None and time.monotonic() >= self._retry_at:
            self.carry(moment)

    @surviving("sending the order")
    def carry(self, moment: Moment) -> None:
        self._retry_at = None
        if (order := self.order) is None:
            return
        market, auction, now = self._market, order.auction, moment.head.time
        windows = market.timing.windows(auction)
        if not windows.commit_opens <= now < windows.clear_opens:
            return
        account = market.account(order.member, moment.head.number)
        if account.auction != auction:
            if now < windows.reveal_opens:
                self._commit(order, now, windows.reveal_opens)
        elif account.commitment != market.domain.commitment(auction, order.opening):
            log.warning("auction %d: the chain holds an order of this key from another journal", auction)
        elif account.state is OrderState.SEALED and self._is_funded(order, account):
            self._reveal(order, moment)

    def _reveal(self, order: OpeningMessage, moment: Moment) -> None:
        market, auction, openings = self._market, order.auction, [order.opening]
        _, opens, closes, _ = market.timing.windows(auction)
        # An unconfirmed block could still be replaced by one that takes commitments.
        if moment.confirmed.time >= opens:
            self._send(
                order, moment.head.time, closes, lambda: market.reveal(self._sender, auction, openings)
            )

    def _commit(self, order: OpeningMessage, now: int, closes: int) -> None:
        market, auction, opening = self._market, order.auction, order.opening
        message = CommitmentMessage.of(auction, market.domain.seal(self._sender.account, auction, opening))
        self._send(message, now, closes, lambda: market.commit(self._sender, auction, opening))

    def _is_funded(self, order: OpeningMessage, account: AccountState) -> bool:
        """It was when it was sealed, but the member may have withdrawn since."""
        market = self._market
        band = market.band(market.timing.slot_of(order.auction))
        cost = worst_cost(order.opening.order.steps, band, market.terms.metered)
        if (short := cost - account.free - market.terms.bond) > 0:
            log.warning(
                "auction %d: deposit %s before reveals close, or the bond is lost",
                order.auction,
                format_money(short),
            )
        return short <= 0

    def _send(self, message: Message, now: int, closes: int, directly: Callable[[], Mined]) -> None:
        if self._errand is None or self._errand.message != message:
            self._errand = _Errand(message, now, closes)
        errand, count = self._errand, len(self._relays)
        waiting = False
        for index, relay in enumerate(self._relays):
            if waiting and now < errand.turn(index, count):
                return
            if index in errand.stored_by:
                waiting = True
                continue
            answer = relay(message)
            if answer.stored:
                errand.stored_by.add(index)
            elif answer.early:
                self._retry_at = time.monotonic() + _RETRY_SECONDS
            if answer.stored or answer.early:
                waiting = True
            else:
                log.warning("auction %d: %s", message.auction, answer.detail)
        if (waiting and now < errand.turn(count, count)) or errand.rejections >= _MAX_REJECTIONS:
            return
        rejected = directly().named("Rejected")
        for event in rejected:
            errand.rejections += 1
            log.warning("auction %d: passed over, since %s", message.auction, event.arguments["reason"])
        if not rejected:
            kind = "commitment" if isinstance(message, CommitmentMessage) else "opening"
            log.info("auction %d: sent its own %s", message.auction, kind)

"""Taking in commitments and openings.

A member's allowance is one of each in an auction, and only its key or its salt can use that up. What is
refused or repeated counts against the client's address, and never against a member.
"""

import threading
from collections.abc import Callable
from datetime import UTC, datetime
from functools import lru_cache

from peerwatt.chain.market import Market
from peerwatt.chain.structs import AccountState, OrderState
from peerwatt.market.delivery import worst_cost
from peerwatt.market.orders import Limits, Rejection, find_fault
from peerwatt.services.messages import CommitmentMessage, OpeningMessage
from peerwatt.services.operator.store import Held, Kind, Store
from peerwatt.services.runtime import Watch


class Declined(Exception):
    """A request that is not served. `code` is for programs and `detail` for people."""

    def __init__(self, status: int, code: str, detail: str) -> None:
        super().__init__(detail)
        self.status, self.code, self.detail = status, code, detail


def too_many() -> Declined:
    return Declined(429, "too_many_requests", "too many requests from this address")


def _rejected(status: int, reason: Rejection) -> Declined:
    return Declined(status, reason.name.lower(), reason.value)


class Relay:
    """Each method returns whether the message is new, once it is on disk, or raises `Declined`.

    `may_ask` says whether the client may cost the node a call about an address that is no known member.
    """

    def __init__(self, market: Market, watch: Watch, store: Store) -> None:
        self._market, self._watch, self._store = market, watch, store
        self._lock = threading.Lock()
        self._block = ""
        self._accounts: dict[str, AccountState] = {}
        self._band_of = lru_cache(maxsize=1)(market.band)  # A band is fixed once its slot's commits open.

    def take_commitment(self, message: CommitmentMessage, may_ask: Callable[[], bool]) -> bool:
        auction, windows = message.auction, self._market.timing.windows(message.auction)
        if not self._market.domain.is_signed(auction, message.signed):
            raise Declined(
                403, "bad_signature", "the signature is not the member's for this market and chain"
            )
        now = self._now_within("commit", windows.commit_opens, windows.reveal_opens)
        earlier = self._store.message(auction, "commitment", message.member)
        if earlier is None:
            account = self._account(message.member, may_ask)
            if not account.admitted:
                raise _rejected(403, Rejection.NOT_MEMBER)
            if account.auction == auction:
                if account.commitment != message.signed.commitment:
                    raise _rejected(409, Rejection.ALREADY_COMMITTED)
            elif account.free < self._market.terms.bond:
                raise _rejected(409, Rejection.BOND_UNFUNDED)
            earlier = self._keep("commitment", message, now)
        if earlier and CommitmentMessage.model_validate_json(earlier).signed[:2] != message.signed[:2]:
            raise _rejected(409, Rejection.ALREADY_COMMITTED)
        return earlier is None

    def take_opening(self, message: OpeningMessage, may_ask: Callable[[], bool]) -> bool:
        market, auction, opening = self._market, message.auction, message.opening
        windows = market.timing.windows(auction)
        now = self._now_within("reveal", windows.reveal_opens, windows.clear_opens)
        account = self._account(message.member, may_ask)
        if account.auction != auction:
            raise _rejected(409, Rejection.NOT_COMMITTED)
        if account.commitment != market.domain.commitment(auction, opening):
            raise _rejected(403, Rejection.WRONG_OPENING)
        if account.state is OrderState.REVEALED:
            return False
        # The Wh limits that count are those at the time of sealing, which only the contract knows.
        steps, band = opening.order.steps, self._band_of(market.timing.slot_of(auction))
        if fault := find_fault(steps, band, Limits(), market.terms.whole_steps):
            raise _rejected(409, fault)
        if worst_cost(steps, band, market.terms.metered) > account.free + market.terms.bond:
            raise _rejected(409, Rejection.ORDER_UNFUNDED)
        return self._keep("opening", message, now) is None

    def _keep(self, kind: Kind, message: CommitmentMessage | OpeningMessage, now: int) -> str | None:
        held = Held(message.member, message.model_dump_json(), now)
        return self._store.add_message(message.auction, kind, held)

    def _now_within(self, window: str, opens: int, closes: int) -> int:
        now = self._watch.look().head.time
        if now < opens:
            raise Declined(425, "too_early", f"the auction's {window} window opens in {opens - now} s")
        if now >= closes:
            closed = datetime.fromtimestamp(max(closes, 0), UTC).isoformat()
            raise Declined(410, "too_late", f"the auction's {window} window closed at {closed}")
        return now

    def _account(self, member: str, may_ask: Callable[[], bool]) -> AccountState:
        """A member's account is read at most once a block, however many requests name it."""
        head = self._watch.look().head
        with self._lock:
            if self._block != head.hash:
                self._block, self._accounts = head.hash, {}
            accounts = self._accounts
        if member in accounts:
            return accounts[member]
        if not (self._store.is_known(member) or may_ask()):
            raise too_many()
        account = self._market.account(member, head.number)
        if account.seat:
            accounts[member] = account
        return account

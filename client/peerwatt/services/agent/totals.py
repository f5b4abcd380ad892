"""What an agent plans from when the community's totals come late: those that it can get, and the books.

In a monthly market it asks its relays for each close's totals, and believes them only if the close's digest
commits to them. In a pooled market the totals count as late once no slot of the last day has had its pool.
Totals and books are kept in the home's store, by the data's clock.
"""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence

from eth_account.signers.local import LocalAccount
from pydantic import ValidationError

from peerwatt.agents.briefing import LATE_DAYS, PAST_DAYS, Depth, PoolTotals
from peerwatt.agents.forecasts.refits import MIN_SLOT_SECONDS
from peerwatt.chain.closes import read_closes
from peerwatt.chain.market import Market
from peerwatt.chain.search import find_events, first_block_from
from peerwatt.errors import InputError, PeerwattError
from peerwatt.files.clock import DAY
from peerwatt.market.orders import Order
from peerwatt.market.pool import is_inverted
from peerwatt.services.agent.bulletin import Bulletin
from peerwatt.services.agent.relays import HttpRelay
from peerwatt.services.agent.store import HomeStore
from peerwatt.services.close_totals import CloseTotals
from peerwatt.services.feed import Feed
from peerwatt.services.messages import TotalsRequest
from peerwatt.services.runtime import Moment, surviving

log = logging.getLogger(__name__)

RETRY_SECONDS = 3600

_POOLS, _BOOKS = "pool", "book"


class LateTotals:
    """`relays` must not be those that carry the member's orders, since each takes one request at a time."""

    def __init__(
        self, market: Market, key: LocalAccount, relays: Sequence[HttpRelay], feed: Feed, store: HomeStore
    ) -> None:
        self._market, self._key, self._relays, self._feed, self._store = market, key, relays, feed, store
        self._slot_seconds = market.timing.slot_seconds
        self._unread: int | None = None
        """The first slot whose book has not been read."""
        self._fetched: set[bytes] = set()
        self._kept_pools: Mapping[int, PoolTotals] = {}
        self._closes_seen: tuple[int, object] | None = None
        self._ask_at = 0

    @property
    def members(self) -> int:
        """Those who have left count too. A rough number is enough."""
        return int(self._market.contract.view("memberCount"))

    def follow(self, slot: int, bulletin: Bulletin, moment: Moment) -> bool:
        """Whether the totals are late for a plan of this slot. If so, it keeps all that is new."""
        terms, day_slots = self._market.terms, DAY // self._slot_seconds
        first_slot = self._market.timing.first_unopened_slot(bulletin.born)  # No earlier one had an auction.
        closed = bulletin.pools(range(slot - LATE_DAYS * day_slots, slot), moment)
        if not (terms.monthly or (terms.pooled and slot - max(closed, default=first_slot) > day_slots)):
            return False
        self._keep(_POOLS, {one: totals for one, totals in closed.items() if one not in self._kept_pools})
        self._kept_pools = closed
        self._read_books(first_slot, moment)
        if terms.monthly:
            with surviving("fetching the community's totals"):
                self._fetch(moment)
        return True

    def pools(self, slots: range) -> dict[int, PoolTotals]:
        """By the start of each slot on the data's clock."""
        rows = self._kept(_POOLS, PoolTotals._fields, slots)
        return {start: PoolTotals._make(row) for start, row in rows.items()}

    def books(self, slots: range) -> dict[int, Depth]:
        """The other members' orders, by the start of each slot on the data's clock."""
        return {start: Depth._make(row) for start, row in self._kept(_BOOKS, Depth._fields, slots).items()}

    def _read_books(self, first_slot: int, moment: Moment) -> None:
        market, timing, last = self._market, self._market.timing, moment.confirmed
        stop = timing.slot_of(timing.auction_at(last.time))
        if self._unread is None:
            count = PAST_DAYS * DAY // max(self._feed.clock.slot_seconds, MIN_SLOT_SECONDS)
            week = range(max(stop - count, first_slot), stop)
            kept = self.books(week)
            self._unread = next((slot for slot in week if self._feed.start(slot) not in kept), week.stop)
        if not (slots := range(max(self._unread, first_slot), stop)):
            return
        opens = timing.windows(timing.auction(slots.start)).reveal_opens
        blocks = range(first_block_from(market.node, opens, last), last.number + 1)
        orders: defaultdict[int, list[Order]] = defaultdict(list)
        for _, reveal, _ in find_events(market, ["Revealed"], blocks) if blocks else ():
            if reveal["member"] != self._key.address:
                orders[reveal["auction"]].append(Order(reveal["member"], reveal["steps"]))
        books = {
            slot: Depth.of(orders[timing.auction(slot)], band)
            for slot in slots
            if not is_inverted(band := market.band(slot))
        }
        self._keep(_BOOKS, books)
        self._unread = stop

    def _fetch(self, moment: Moment) -> None:
        """A close counts as soon as it is proposed: a plan need not wait for the notice to end."""
        state, now = self._market.latest_close(), moment.head.time
        if self._closes_seen == (state.nonce, state.status) or now < self._ask_at:
            return
        self._ask_at = now + RETRY_SECONDS
        oldest = (now - LATE_DAYS * DAY) // self._slot_seconds
        wanted = [
            close.proposal.digest
            for close in read_closes(self._market)
            if not close.is_withdrawn and close.proposal.end_slot > oldest
        ]
        faults = []
        for digest in wanted:
            if digest not in self._fetched:
                try:
                    slots = self._ask(digest, now)
                except PeerwattError as fault:
                    faults.append(fault)
                    continue
                # Later closes are fetched again after it, since they may correct it.
                self._fetched = {*self._fetched.intersection(wanted[: wanted.index(digest)]), digest}
                members = self.members
                totals = {
                    slot: PoolTotals._make([*wh, members])
                    for slot, *wh in slots
                    if slot >= oldest and any(wh)
                }
                self._keep(_POOLS, totals)
                log.info("got the community's totals for %d slots", len(totals))
        if faults:
            raise faults[-1]
        self._closes_seen, self._ask_at = (state.nonce, state.status), 0

    def _ask(self, digest: bytes, now: int) -> list[tuple[int, int, int]]:
        request, causes = TotalsRequest.of(self._market.domain, self._key, digest, now), []
        for relay in self._relays:
            answer = relay(request)
            try:
                if answer.stored:
                    return CloseTotals.model_validate_json(answer.body).checked(digest)
                causes.append(answer.detail)
            except ValidationError:
                causes.append(f"{relay.name} sent something else")
            except InputError as error:
                causes.append(f"from {relay.name}, {error}")
        cause = "; ".join(causes) or "only a relay has them, and there is no --relay"
        raise InputError(f"{cause}. The batteries plan without them")

    def _keep(self, kind: str, rows: Mapping[int, PoolTotals] | Mapping[int, Depth]) -> None:
        for slot, row in rows.items():
            for field, amount in row._asdict().items():
                self._store.keep_amount(f"{kind}.{field}", self._feed.start(slot), amount)
        self._store.commit()

    def _kept(self, kind: str, fields: Sequence[str], slots: range) -> dict[int, list[int]]:
        first, last = self._feed.start(slots.start), self._feed.start(slots.stop - 1)
        amounts = [self._store.amounts(f"{kind}.{field}", first, last) for field in fields]
        return {start: [round(field[start]) for field in amounts] for start in amounts[0]}

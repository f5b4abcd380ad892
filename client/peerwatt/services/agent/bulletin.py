"""What an agent reads from the chain in order to plan: the tariff, its limits, its trades and the pools."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from operator import add

from peerwatt.agents.briefing import PAST_DAYS, PoolTotals
from peerwatt.chain.events import Event
from peerwatt.chain.node import Block
from peerwatt.chain.search import EventFollower, first_block_from
from peerwatt.files.clock import DAY
from peerwatt.market.orders import Band, Limits
from peerwatt.market.pool import Line
from peerwatt.services.agent.trader import Trader
from peerwatt.services.auctions import AuctionResult
from peerwatt.services.deliveries import due_slots
from peerwatt.services.runtime import Moment

_NO_READINGS = PoolTotals(0, 0, 0)
_MOST_BANDS = 200
"""A longer run of slots, as on a devnet, is sampled, so that a plan takes a bounded number of requests."""


class Bulletin:
    """The market as one member sees it. Everything is keyed by the chain's slot numbers."""

    def __init__(self, member: Trader) -> None:
        self._member, self.market = member, member.market
        self._final_bands: dict[int, Band] = {}
        self._entered: dict[int, PoolTotals] = {}
        self._closed: dict[int, PoolTotals] = {}
        self._events = EventFollower(self.market, self._restart, ["PoolPage", "PoolCharged"])

    @cached_property
    def born(self) -> int:
        """When the market was deployed."""
        return self.market.first_block().time

    def bands(self, slots: range, moment: Moment) -> dict[int, Band]:
        stride = -(-len(slots) // _MOST_BANDS)
        unopened = self.market.timing.first_unopened_slot(moment.confirmed.time)
        asked = {slot - slot % stride for slot in slots}
        known = {slot: self._final_bands.get(slot) or self.market.band(slot) for slot in asked}
        final = (self._final_bands | known).items()
        self._final_bands = {
            slot: band for slot, band in final if slots.start - len(slots) <= slot < unopened
        }
        return {slot: known[slot - slot % stride] for slot in slots}

    def limits(self) -> Limits:
        return self.market.account(self._member.address).limits

    def pools(self, slots: range, moment: Moment) -> Mapping[int, PoolTotals]:
        """The totals of those of the slots whose pools have closed."""
        self.follow_pools(moment)
        return {slot: totals for slot, totals in self._closed.items() if slot in slots}

    def chargeable_slots(self, moment: Moment) -> range:
        """The slots that have ended, and whose readings a meter can still post."""
        due = due_slots(self.market.timing, moment.head.time)
        return range(max(due.start, self.born // self.market.timing.slot_seconds), due.stop)

    def follow_pools(self, moment: Moment) -> None:
        """Reads the pools' events up to the confirmed block. The first call reads weeks of them."""
        if self.market.terms.pooled:
            self._events.follow(moment.confirmed, self._take_in)
            oldest = self._oldest(moment.confirmed) / self.market.timing.slot_seconds
            self._closed = {slot: totals for slot, totals in self._closed.items() if slot >= oldest}

    def _oldest(self, last: Block) -> int:
        timing = self.market.timing
        return last.time - max(timing.reading_seconds, PAST_DAYS * DAY) - 2 * timing.slot_seconds

    def _restart(self, last: Block) -> int:
        self._entered, self._closed = {}, {}
        return first_block_from(self.market.node, max(self._oldest(last), self.born), last)

    def _take_in(self, events: Iterable[Event]) -> None:
        for name, arguments, _ in events:
            slot = arguments["slot"]
            if name == "PoolPage":
                self._entered[slot] = _with_lines(self._entered.get(slot, _NO_READINGS), arguments["lines"])
            elif arguments["closed"]:
                self._closed[slot] = self._entered.pop(slot, _NO_READINGS)

    def rounds(self, slot: int, moment: Moment) -> list[AuctionResult]:
        """The slot's auctions that have ended."""
        timing = self.market.timing
        auctions = range(timing.auction(slot), timing.auction(slot + 1))
        ended = (auction for auction in auctions if moment.confirmed.time >= timing.windows(auction).closes)
        return [self._member.outcome(auction, moment) for auction in ended]

    def traded_wh(self, slot: int, moment: Moment) -> int:
        """The member's net purchase in the slot's auctions that have ended."""
        last = self._member.courier.order
        if last is None or last.auction < self.market.timing.auction(slot):
            return 0
        fills = (outcome.fill(self._member.address) for outcome in self.rounds(slot, moment))
        return sum(bought_wh - sold_wh for bought_wh, sold_wh in fills)


def _with_lines(totals: PoolTotals, lines: Iterable[Line]) -> PoolTotals:
    page = PoolTotals.of([line.reading_wh for line in lines if line.reading_wh is not None])
    return PoolTotals(*map(add, totals, page))

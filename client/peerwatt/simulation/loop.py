"""The one slot loop. It drives one community's households against a venue, in memory or on a chain."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from peerwatt.agents.household import Household
from peerwatt.agents.situation import outlooks
from peerwatt.files.arrays import Floats, Ints
from peerwatt.market.allocation import Allocation, pool_allocations, retail_allocation
from peerwatt.market.book import Trade
from peerwatt.market.history import Auction
from peerwatt.market.mechanisms import clear
from peerwatt.market.orders import Opening, Order
from peerwatt.market.pool import Share
from peerwatt.market.rounds import RoundResult, is_closed, published_price
from peerwatt.market.statements import fills_of
from peerwatt.market.terms import Terms
from peerwatt.simulation.accounts import Accounts
from peerwatt.simulation.briefings import Briefings
from peerwatt.simulation.meter_delay import slots_read, slots_totalled
from peerwatt.simulation.scenario import Member, Period
from peerwatt.simulation.settings import Settings
from peerwatt.simulation.venue import Plan, Venue, seeded_salt


@dataclass(frozen=True)
class Trace:
    """What a community's run left behind. Each table has a row a member and a column a slot."""

    terms: Terms
    period: Period
    accounts: Accounts
    traded_wh: Ints
    """Net purchases."""
    metered_wh: Floats
    """Net load at the meter, batteries included. NaN where there is no reading."""
    shared_wh: Ints
    """The part of each reading that came from neighbours or went to them, and is not on the retail bill."""
    charge_wh: dict[str, list[int]]
    """For each member with a battery or a vehicle, what they hold at the end of each slot."""
    rounds: list[int] = field(default_factory=list)
    """For each slot, the rounds in which anyone ordered."""
    auctions: list[Auction] = field(default_factory=list)
    pools: dict[int, Sequence[Share]] = field(default_factory=dict)
    """The shares of each slot that was pooled. They are kept only if the auctions are."""

    def allocations(self) -> Iterator[Allocation]:
        """The rows of allocation.csv, by slot and then by seat. Under retail settlement, only traders'."""
        names = list(self.accounts.statements)
        trades: defaultdict[int, list[Trade]] = defaultdict(list)
        for auction in self.auctions:
            trades[auction.start] += auction.trades
        for slot, (start, band) in enumerate(zip(self.period.starts, self.period.bands, strict=True)):
            fills = fills_of(trades[start], self.terms.fee_bps)
            if not self.terms.shared:
                for name, wh in zip(names, self.metered_wh[:, slot].tolist(), strict=True):
                    if name in fills:
                        reading_wh = None if math.isnan(wh) else round(wh)
                        yield retail_allocation(start, name, band, fills[name], reading_wh)
            elif shares := self.pools.get(slot):
                yield from pool_allocations(start, band, names, shares, fills)


class SlotLoop:
    """Auctions each slot in turn, and settles it against the meters when its readings arrive."""

    def __init__(
        self, members: Sequence[Member], period: Period, settings: Settings, plan: Plan, venue: Venue
    ) -> None:
        self._period, self._settings, self._terms, self._venue = period, settings, plan.terms, venue
        self._households = [
            Household(member.name, member.settings, period.slot_seconds, settings.seed, member.limits)
            for member in members
        ]
        self._outlooks = [
            outlooks(member.forecast, period.starts, period.utc_offsets, period.bands) for member in members
        ]
        self._briefings = Briefings(
            members, period, plan.terms.shared, late=settings.totals_delay_seconds > 0
        )
        self._names = [member.name for member in members]
        self._storing = [household for household in self._households if household.batteries]
        load_wh = np.array([member.load_wh for member in members])
        self._trace = Trace(
            plan.terms,
            period,
            Accounts(plan),
            traded_wh=np.zeros(load_wh.shape, np.int64),
            metered_wh=load_wh,
            shared_wh=np.zeros(load_wh.shape, np.int64),
            charge_wh={household.name: [] for household in self._storing},
        )

    def run(self, after_slot: Callable[[], None], keep_auctions: bool) -> Trace:
        """Runs every slot, and checks the statements against the venue's closing balances."""
        slots, delivered = len(self._period), 0
        for slot in range(slots + 1):
            read = slots_read(slot, self._settings) if slot < slots else slots
            self._briefings.recall(read)
            while delivered < read:
                self._deliver(delivered)
                delivered += 1
            if slot < slots:
                self._briefings.release(slots_totalled(slot, self._settings))
                self._trade(slot)
                after_slot()
            if not keep_auctions:
                self._trace.auctions.clear()
                self._trace.pools.clear()
        self._trace.accounts.check(self._venue.close())
        return self._trace

    def _trade(self, slot: int) -> None:
        for household, outlook, briefing in zip(
            self._households, self._outlooks, self._briefings.of_members, strict=True
        ):
            household.begin(next(outlook), briefing)
        Household.plan_together(self._storing)
        results: list[RoundResult] = []
        if not self._period.inverted[slot]:
            while not is_closed(results, self._terms.rounds, self._settings.closing):
                results.append(self._round(slot, len(results), published_price(results)))
        self._trace.rounds.append(sum(1 for result in results if result.orders))

    def _round(self, slot: int, round: int, average_price: int | None) -> RoundResult:
        seed = self._settings.seed
        openings = [
            Opening(Order(household.name, steps), seeded_salt(seed, slot, round, seat))
            for seat, household in enumerate(self._households, 1)
            if (steps := household.order(round, average_price))
        ]
        if round == 0:
            self._briefings.publish(slot, [opening.order for opening in openings])
        if not openings:
            return RoundResult(0, ())
        book = self._venue.collect(slot, round, openings)
        settlement = self._venue.settle(clear(book, self._terms.mechanism))
        number, trades, _, transactions = settlement
        self._trace.auctions.append(
            Auction(number, self._period.starts[slot], round, book, trades, transactions)
        )
        if fills := self._trace.accounts.settle(slot, settlement):
            traded_wh = [0] * len(self._households)
            for row, household in enumerate(self._households):
                if fill := fills.get(household.name):
                    household.fill(fill.bought_wh, fill.sold_wh)
                    traded_wh[row] = fill.bought_wh - fill.sold_wh
            self._trace.traded_wh[:, slot] += traded_wh
        return RoundResult(len(openings), trades)

    def _deliver(self, slot: int) -> None:
        start, trace = self._period.starts[slot], self._trace
        # Until now the slot's column has held the loads, batteries left out.
        loads = zip(self._households, trace.metered_wh[:, slot].tolist(), strict=True)
        trace.metered_wh[:, slot] = metered_wh = [household.read(start, wh) for household, wh in loads]
        self._briefings.deliver(slot, metered_wh)
        for household in self._storing:
            trace.charge_wh[household.name].append(sum(one.charge_wh for one in household.batteries))
        meters = zip(self._names, metered_wh, strict=True)
        readings = {name: round(wh) for name, wh in meters if not math.isnan(wh)}
        unread = [name for name in self._names if name not in readings]
        if self._terms.shared:
            self._close_pool(slot, readings, unread)
        else:
            self._settle_with_retailer(slot, readings, unread)

    def _close_pool(self, slot: int, readings: dict[str, int], unread: Sequence[str]) -> None:
        trace = self._trace
        trace.pools[slot] = shares = self._venue.close_pool(slot, readings)
        trace.accounts.close_pool(slot, shares, unread)
        shared_wh = {share.member: share.shared_wh for share in shares}
        trace.shared_wh[:, slot] = [shared_wh.get(name, 0) for name in self._names]

    def _settle_with_retailer(self, slot: int, readings: dict[str, int], unread: Sequence[str]) -> None:
        trace = self._trace
        traded_wh = trace.traded_wh[:, slot]
        trace.accounts.deliver(slot, self._venue.deliver(slot, readings) if traded_wh.any() else {}, unread)
        # A member shares as much of its trade as its meter shows. The delivery charge covers the rest.
        metered_wh = np.nan_to_num(trace.metered_wh[:, slot]).round()
        trace.shared_wh[:, slot] = metered_wh.clip(np.minimum(traded_wh, 0), np.maximum(traded_wh, 0))

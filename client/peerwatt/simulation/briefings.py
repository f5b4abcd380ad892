"""What a simulation tells households that plan ahead: no more than a live agent could know."""

import math
from collections import deque
from collections.abc import Sequence
from operator import sub

from peerwatt.agents.briefing import LATE_DAYS, PAST_DAYS, Briefing, Depth, OwnSlot, PoolTotals, SlotTable
from peerwatt.agents.strategies import find_strategy
from peerwatt.files.clock import DAY
from peerwatt.market.orders import Band, Order
from peerwatt.simulation.scenario import Member, Period


class Briefings:
    """One community's briefings. The market is new, so there are no pools from before the run.

    If the totals are `late`, households are also told of the auctions' books.
    """

    def __init__(self, members: Sequence[Member], period: Period, pooled: bool, late: bool = False) -> None:
        self._members, self._period, self._pooled = members, period, pooled
        starts, late = period.starts, late and pooled
        days = 2 + (LATE_DAYS if late else PAST_DAYS)
        reach = range(starts.start - days * DAY, starts.stop + DAY, starts.step)
        planners = [row for row, one in enumerate(members) if find_strategy(one.settings.strategy).plans]
        self._pools = SlotTable(reach, PoolTotals)
        self._own = {
            row: SlotTable(reach, OwnSlot) for row in planners if late or members[row].settings.stores
        }
        self._books = {row: SlotTable(reach, Depth) for row in planners if late}
        self._withheld: deque[tuple[int, PoolTotals]] = deque()
        self._recalled = -max(len(member.earlier_wh) for member in members)
        bands = SlotTable(reach, Band)
        for start, band in zip(starts, period.bands, strict=True):
            bands[start] = band
        self.of_members: list[Briefing | None] = [None] * len(members)
        """In the order of the members. None for one whose strategy reads no briefing."""
        unread = SlotTable(range(0), OwnSlot)
        for row in planners:
            own, books = self._own.get(row, unread), self._books.get(row)
            self.of_members[row] = Briefing(pooled, bands, own, self._pools, books, len(members))

    def recall(self, read: int) -> None:
        """Adds the readings from before the run, when no battery ran, as far as slot `read` (negative)."""
        for slot in range(self._recalled, min(read, 0)):
            start, self._recalled = self._period.starts.start + slot * self._period.slot_seconds, slot + 1
            for row, own in self._own.items():
                member = self._members[row]
                if len(member.earlier_wh) >= -slot:
                    own[start] = OwnSlot(member.earlier_wh[slot], member.earlier_wh[slot])

    def deliver(self, slot: int, metered_wh: Sequence[float]) -> None:
        """Adds a slot whose readings have arrived, with a reading or NaN for each member."""
        if not any(self.of_members):
            return
        start = self._period.starts[slot]
        for row, own in self._own.items():
            own[start] = OwnSlot(float(self._members[row].load_wh[slot]), metered_wh[row])
        if self._pooled and (readings_wh := [round(wh) for wh in metered_wh if not math.isnan(wh)]):
            self._withheld.append((slot, PoolTotals.of(readings_wh)))

    def release(self, totalled: int) -> None:
        """Adds the totals of the delivered slots before slot `totalled`."""
        while self._withheld and self._withheld[0][0] < totalled:
            slot, totals = self._withheld.popleft()
            self._pools[self._period.starts[slot]] = totals

    def publish(self, slot: int, orders: Sequence[Order]) -> None:
        """Adds the orders that were revealed in a slot's first round."""
        if not self._books:
            return
        band = self._period.bands[slot]
        whole, own = Depth.of(orders, band), {order.member: Depth.of([order], band) for order in orders}
        for row, books in self._books.items():
            mine = own.get(self._members[row].name)
            books[self._period.starts[slot]] = Depth(*map(sub, whole, mine)) if mine else whole

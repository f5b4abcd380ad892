"""What a simulation tells households that plan ahead: no more than a live agent could know."""

import math
from collections.abc import Sequence

from peerwatt.agents.briefing import PAST_DAYS, Briefing, OwnSlot, PoolTotals, SlotTable
from peerwatt.agents.forecasts.model import DAY_SECONDS
from peerwatt.agents.strategies import find_strategy
from peerwatt.market.orders import Band
from peerwatt.simulation.scenario import Member, Period


class Briefings:
    """One community's briefings. The market is new, so there are no pools from before the run."""

    def __init__(self, members: Sequence[Member], period: Period, pooled: bool) -> None:
        self._members, self._period, self._pooled = members, period, pooled
        starts = period.starts
        reach = range(starts.start - (PAST_DAYS + 1) * DAY_SECONDS, starts.stop + DAY_SECONDS, starts.step)
        self._pools: SlotTable[PoolTotals] = SlotTable(reach, 3)
        self._own: dict[int, SlotTable[OwnSlot]] = {
            row: SlotTable(reach if member.settings.stores else range(0), 2)
            for row, member in enumerate(members)
            if find_strategy(member.settings.strategy).plans
        }
        self._recalled = -max(len(member.earlier_wh) for member in members)
        bands: SlotTable[Band] = SlotTable(reach, 2)
        for start, band in zip(starts, period.bands, strict=True):
            bands[start] = band
        self.of_members = [
            Briefing(pooled, bands, self._own[row], self._pools) if row in self._own else None
            for row in range(len(members))
        ]
        """In the order of the members. None for one whose strategy reads no briefing."""

    def recall(self, read: int) -> None:
        """Adds the readings from before the run, when no battery ran, as far as slot `read` (negative)."""
        for slot in range(self._recalled, min(read, 0)):
            start, self._recalled = self._period.starts.start + slot * self._period.slot_seconds, slot + 1
            for row, own in self._own.items():
                member = self._members[row]
                if member.settings.stores and len(member.earlier_wh) >= -slot:
                    own[start] = OwnSlot(member.earlier_wh[slot], member.earlier_wh[slot])

    def deliver(self, slot: int, metered_wh: Sequence[float]) -> None:
        """Adds a slot whose readings have arrived, with a reading or NaN for each member."""
        if not self._own:
            return
        start = self._period.starts[slot]
        for row, own in self._own.items():
            if self._members[row].settings.stores:
                own[start] = OwnSlot(float(self._members[row].load_wh[slot]), metered_wh[row])
        if self._pooled and (readings_wh := [round(wh) for wh in metered_wh if not math.isnan(wh)]):
            self._pools[start] = PoolTotals.of(readings_wh)

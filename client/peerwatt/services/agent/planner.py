"""A household's orders and setpoints in a live market, made by the objects that make them in a simulation.

The household is built afresh for each decision, from the meter, the chain and what is on disk. An agent that
has just restarted therefore decides as one that never stopped.
"""

import logging
import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerwatt.agents.battery import NO_LIMITS, Battery, Setpoint, Vehicle, follow
from peerwatt.agents.briefing import LATE_DAYS, PAST_DAYS, Briefing, OwnSlot
from peerwatt.agents.forecasts import LEAD, Forecast, make_forecaster
from peerwatt.agents.forecasts.refits import MIN_SLOT_SECONDS
from peerwatt.agents.household import Household
from peerwatt.agents.settings import MemberSettings
from peerwatt.agents.situation import Outlook, outlooks
from peerwatt.agents.strategies import find_strategy
from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY
from peerwatt.market.orders import Limits, Step
from peerwatt.market.rounds import published_price
from peerwatt.meters.notes import spell_duration
from peerwatt.services.agent.bulletin import Bulletin
from peerwatt.services.agent.devices.meter import DeviceMeter
from peerwatt.services.agent.journal import BatteryState
from peerwatt.services.agent.loads import Loads
from peerwatt.services.agent.store import HomeStore
from peerwatt.services.agent.totals import LateTotals
from peerwatt.services.agent.trader import Trader
from peerwatt.services.auctions import AuctionResult
from peerwatt.services.feed import Feed
from peerwatt.services.runtime import Moment

log = logging.getLogger(__name__)

STALE_SECONDS = 3600
"""By default, a feed is stale once its readings are more than this far behind those that a forecast wants."""

_Batteries = Mapping[str, Battery]


class Instruction(NamedTuple):
    """What one battery is to do in a slot."""

    setpoint: Setpoint
    """Its bounds are within the battery's power, and include what a vehicle must take to leave charged."""
    expected_wh: int | None
    """The flow into the battery if the load is as forecast; None without a forecast."""
    is_self_consumption: bool
    """Whether the battery would do the same with no instruction."""


class Planner:
    """`name` is the member's name in the meter files, and may be left out if they hold one member.

    `meter` adds the readings and charges that the home's devices report. `store` keeps the batteries'
    setpoints across restarts. Without `totals`, a plan has only the last week's pools on the chain.
    """

    def __init__(
        self,
        feed: Feed,
        name: str | None,
        settings: MemberSettings,
        member: Trader,
        seed: int,
        *,
        store: HomeStore | None = None,
        meter: DeviceMeter | None = None,
        stale_seconds: int = STALE_SECONDS,
        totals: LateTotals | None = None,
    ) -> None:
        if settings.forecast == "perfect":
            raise InputError("the forecast 'perfect' reads the future, so it is only for simulations")
        strategy = find_strategy(settings.strategy)
        self.settings, self.bulletin = settings, Bulletin(member)
        self._feed, self._journal, self._seed, self._meter = feed, member.journal, seed, meter
        self._slot_seconds, self._stale_seconds = feed.clock.slot_seconds, stale_seconds
        self.day_slots = max(DAY // self._slot_seconds, 1)
        self._loads = Loads(feed, name, meter)
        self._store = store or HomeStore(self._slot_seconds)
        self._forecaster = make_forecaster(settings.forecast)
        self._plans, self._totals = strategy.plans, totals
        self.plans_batteries = strategy.plans and settings.stores
        """Whether the setpoints say more than the slot's net purchase."""

    @property
    def first_slot(self) -> int:
        """No earlier slot is traded."""
        return self._feed.clock.first_slot

    def prepare(self, slot: int) -> None:
        """Reads the files and fits the forecast, so that a fault shows now and the first order is quick."""
        self._loads.refresh()
        self._forecast(range(slot, slot + 1))

    def is_ready(self, slot: int) -> bool:
        """Whether the newest reading that the slot's forecast can use has come."""
        self._loads.refresh()
        return not math.isnan(self._loads.net_wh(range(slot - LEAD, slot - LEAD + 1))[0])

    def metered_wh(self, slots: range) -> Floats:
        """What the grid meter showed: the load, and the batteries' flow as measured or else as modelled."""
        starts = self._loads.starts(slots)
        modelled = self._store.flows(starts.start, starts.stop)
        flow_wh = np.array([modelled.get(start, 0) for start in starts], np.float64)
        if self._meter:
            measured_wh = np.rint(self._meter.flow_wh(starts))
            flow_wh = np.where(np.isnan(measured_wh), flow_wh, measured_wh)
        return self._loads.net_wh(slots) + flow_wh

    def steps(self, slot: int, earlier: Sequence[AuctionResult], moment: Moment) -> tuple[Step, ...]:
        """The order for the round after `earlier`."""
        household, outlook, _ = self._begin(slot, moment)
        if math.isnan(outlook.net_wh):
            log.warning(
                "slot %d: no order, since there are no readings to forecast from%s", slot, self._hint(slot)
            )
            return ()
        if not self._refill(household, earlier):
            return ()
        steps = household.order(len(earlier), published_price([outcome.result for outcome in earlier]))
        return self._cautious(slot, steps, first_round=not earlier)

    def instructions(self, slot: int, moment: Moment) -> dict[str, Instruction]:
        """For the "battery" and the "vehicle", in a slot whose auctions have all ended.

        The first answer's setpoints are kept and given again, since later readings would change the plan.
        """
        if not self.settings.stores:
            return {}
        start = self._feed.start(slot)
        self._loads.refresh()
        household, outlook, batteries = self._begin(slot, moment)
        is_new = household.plans and not self._store.setpoints(start)
        rounds = self.bulletin.rounds(slot, moment) if self.bulletin.traded_wh(slot, moment) else []
        if is_new and self._refill(household, rounds):
            self._store.keep_setpoints(start, dict(zip(batteries, household.setpoints(), strict=True)))
            self._store.commit()
        instructions, load_wh = {}, outlook.net_wh
        setpoints = self._setpoints(slot, batteries, moment)
        for (name, battery), setpoint in zip(batteries.items(), setpoints, strict=True):
            battery.enter(self._clock(slot))
            instructions[name] = _instruction(battery, setpoint, load_wh, household.limits)
            load_wh += instructions[name].expected_wh or 0
        return instructions

    def _begin(self, slot: int, moment: Moment) -> tuple[Household, Outlook, _Batteries]:
        """A household that has begun the slot, and its batteries as they are expected to be at its start."""
        feed, bulletin = self._feed, self.bulletin
        # In a retail market, a strategy that does not plan is only cut to the limits order by order.
        limits = bulletin.limits() if bulletin.market.terms.shared or self._plans else NO_LIMITS
        household = Household(self._loads.member, self.settings, self._slot_seconds, self._seed, limits)
        batteries = {"vehicle" if isinstance(one, Vehicle) else "battery": one for one in household.batteries}
        unread = self._catch_up(batteries, slot, limits, moment) if batteries else slot
        slots = range(unread, slot + 1)
        bands = [bulletin.market.band(slot)] * len(slots)
        *passing, outlook = outlooks(
            self._forecast(slots), map(feed.start, slots), map(feed.utc_offset, slots), bands
        )
        for past, expected in zip(slots, passing, strict=False):
            self._run(batteries, past, expected.net_wh, limits, moment)
        household.begin(outlook, self._briefing(slot, moment) if household.plans else None)
        return household, outlook, {name: copy(battery) for name, battery in batteries.items()}

    def _refill(self, household: Household, rounds: Sequence[AuctionResult]) -> bool:
        """Tells the household what it traded. False if an order by hand, or under other settings, did."""
        results = [outcome.result for outcome in rounds]
        for round, outcome in enumerate(rounds):
            ordered = household.order(round, published_price(results[:round]))
            if any(fill := outcome.fill(self._journal.contents.member)):
                if not ordered:
                    return False
                household.fill(*fill)
        return True

    def _cautious(self, slot: int, steps: tuple[Step, ...], first_round: bool) -> tuple[Step, ...]:
        """With a stale feed, half of the order, once in a slot. A day later, nothing."""
        grace = self._stale_seconds // self._slot_seconds
        slots = range(slot - LEAD - grace - self.day_slots, slot - LEAD + 1)
        read = np.flatnonzero(~np.isnan(self._loads.net_wh(slots)))
        if not len(read):
            log.warning(
                "slot %d: no order, since the meter has been stale for over a day%s", slot, self._hint(slot)
            )
            return ()
        if (behind := len(slots) - 1 - int(read[-1])) <= grace:
            return steps
        late = spell_duration(behind * self._slot_seconds)
        log.warning(
            "slot %d: the meter is stale, %s behind, so the order is halved%s", slot, late, self._hint(slot)
        )
        return tuple(step._replace(wh=step.wh // 2) for step in steps if first_round and step.wh > 1)

    def _hint(self, slot: int) -> str:
        lacking = self._meter.lacking(self._feed.start(slot - LEAD)) if self._meter else []
        return f" (the devices sent too little of {'; '.join(lacking)})" if lacking else ""

    def _catch_up(self, batteries: _Batteries, slot: int, limits: Limits, moment: Moment) -> int:
        """Takes the batteries from the journal up to the latest reading. Returns the first unread slot."""
        contents = self._journal.contents
        for name, battery in batteries.items():
            if kept := contents.batteries.get(name):
                battery.measure(kept.charge_wh)
                battery.plugged = kept.plugged
        # After a day a battery has been through its cycle, and what came before no longer matters.
        day_ago = slot - LEAD - self.day_slots
        first = slot if contents.charged_slot is None else min(max(contents.charged_slot, day_ago), slot)
        if contents.charged_slot is None and self._measured(batteries, slot - 1):
            first = slot - 1
        loads_wh = self._loads.net_wh(range(first, max(slot - LEAD + 1, first)))
        read = np.flatnonzero(~np.isnan(loads_wh))
        unread = first + int(read[-1]) + 1 if len(read) else first
        for past, load_wh in zip(range(first, unread), loads_wh.tolist(), strict=False):
            if not math.isnan(metered_wh := self._run(batteries, past, load_wh, limits, moment)):
                self._store.keep_flow(self._feed.start(past), metered_wh - load_wh)
        if unread != contents.charged_slot:
            self._store.forget(self._feed.start(slot))
            self._store.commit()
            charges = {
                name: BatteryState(charge_wh=one.charge_wh, plugged=one.plugged)
                for name, one in batteries.items()
            }
            self._journal.keep_charges(unread, charges)
        return unread

    def _run(self, batteries: _Batteries, slot: int, load_wh: float, limits: Limits, moment: Moment) -> float:
        """Takes the batteries through a slot, from their measured charge if there is one."""
        for name, share in self._measured(batteries, slot).items():
            batteries[name].enter(self._clock(slot))  # A vehicle's trip is taken off as it leaves.
            batteries[name].measure(share * batteries[name].capacity_wh)
        setpoints = self._setpoints(slot, batteries, moment)
        return follow(list(batteries.values()), self._clock(slot), load_wh, setpoints, limits)

    def _measured(self, batteries: _Batteries, slot: int) -> dict[str, float]:
        start, meter = self._feed.start(slot), self._meter
        shares = {name: meter.charge_share(name, start) for name in batteries} if meter else {}
        return {name: share for name, share in shares.items() if share is not None}

    def _setpoints(self, slot: int, batteries: _Batteries, moment: Moment) -> list[Setpoint]:
        """Those that were planned. With no plan, a battery steers the meter towards the net purchase."""
        kept = self._store.setpoints(self._feed.start(slot))
        return [kept.get(name) or Setpoint(self.bulletin.traded_wh(slot, moment)) for name in batteries]

    def _briefing(self, slot: int, moment: Moment) -> Briefing:
        start_of, day, bulletin, totals = self._feed.start, self.day_slots, self.bulletin, self._totals
        past = range(slot - PAST_DAYS * day, slot - LEAD + 1)
        pools = {start_of(one): wh for one, wh in bulletin.pools(past, moment).items()}
        briefing = Briefing(bulletin.market.terms.shared, pools=pools)
        if totals and totals.follow(slot, bulletin, moment):
            past = range(slot - (LATE_DAYS + 2) * DAY // max(self._slot_seconds, MIN_SLOT_SECONDS), past.stop)
            briefing = Briefing(
                True, pools=totals.pools(past), books=totals.books(past), members=totals.members
            )
        elif not self.settings.stores:
            return briefing
        readings = map(OwnSlot, self._loads.net_wh(past).tolist(), self.metered_wh(past).tolist())
        own = {
            start_of(one): wh for one, wh in zip(past, readings, strict=True) if not math.isnan(wh.load_wh)
        }
        bands = bulletin.bands(range(slot - day, slot + day + 1), moment) if self.settings.stores else {}
        return replace(briefing, bands={start_of(one): band for one, band in bands.items()}, own=own)

    def _forecast(self, slots: range) -> Forecast:
        past = self._loads.past(slots[-1])
        first = (self._feed.start(slots.start) - past.start) // past.slot_seconds
        return self._forecaster.predict(past, range(first, first + len(slots)))

    def _clock(self, slot: int) -> int:
        return self._feed.start(slot) + self._feed.utc_offset(slot)


def _instruction(battery: Battery, setpoint: Setpoint, load_wh: float, limits: Limits) -> Instruction:
    """The charge bounds nothing but a vehicle's deadline: the battery itself knows best when it is empty."""
    full_power = Setpoint(0, -battery.most_out_wh, battery.most_in_wh)
    least_wh, most_wh = (min(max(wh, -battery.most_out_wh), battery.most_in_wh) for wh in setpoint[1:])
    if (forced_wh := battery.flow_for(Setpoint(0, 0, 0), 0)) > 0:
        least_wh, most_wh = max(least_wh, forced_wh), max(most_wh, forced_wh)
    meter_wh = min(max(setpoint.meter_wh, -limits.sell_wh), limits.buy_wh)
    expected_wh = None if math.isnan(load_wh) else battery.flow_for(setpoint, round(load_wh), limits)
    bounded = Setpoint(meter_wh, least_wh, most_wh)
    return Instruction(bounded, expected_wh, bounded == full_power)

"""One member's decisions, the same in a simulation and in a live market."""

import math
from collections.abc import Iterable
from copy import copy

from peerwatt.agents.battery import NO_LIMITS, Battery, Setpoint, batteries_of, follow
from peerwatt.agents.briefing import Briefing
from peerwatt.agents.lookahead.estimates import Estimator
from peerwatt.agents.lookahead.schedule import Schedule
from peerwatt.agents.lookahead.value import value_together
from peerwatt.agents.settings import Amount, MemberSettings
from peerwatt.agents.situation import Outlook, Situation, Storage, Turn, scaled_price
from peerwatt.agents.strategies import find_strategy
from peerwatt.market.orders import Band, Limits, Side, Step
from peerwatt.market.units import MAX_WH

_NO_STORAGE = Storage()
_Begun = tuple[Outlook, Situation | None, Schedule | None]
"""A slot that was begun: its outlook and, if it had a forecast, what the household made of it."""


class Household:
    """Turns forecasts into orders. It learns of the market only what it is told.

    For each slot call `begin`; then for each round `order` and, if anything traded, `fill`. Call `read` once
    the slot is over, which is after the next slot's rounds. Whoever knows `seed` can predict a random price.
    Its orders keep within `limits`, and so does its meter as far as the batteries can make it.
    """

    def __init__(
        self, name: str, settings: MemberSettings, slot_seconds: int, seed: int, limits: Limits = NO_LIMITS
    ) -> None:
        self.name = name
        self.settings = settings
        self.limits = limits
        self.batteries = batteries_of(settings, slot_seconds, limits)
        self.plans = find_strategy(settings.strategy).plans
        """Whether the strategy reads a briefing."""
        self._slot_seconds, self._seed = slot_seconds, seed
        self._strategy = find_strategy(settings.strategy).function
        self._estimator = Estimator(slot_seconds)
        self._now: Situation | None = None
        self._schedule: Schedule | None = None
        self._steps: tuple[Step, ...] = ()
        self._band: Band | None = None
        self._bid_limit = self._ask_limit = 0
        self._unread: dict[int, _Begun] = {}

    def begin(self, outlook: Outlook, briefing: Briefing | None = None) -> None:
        """Turns to a later slot. With no forecast for it, the household will not order.

        Only a household that `plans` reads the briefing. Without one it plans as if it were alone.
        """
        self._steps = ()
        self._now = self._schedule = None
        if not math.isnan(outlook.net_wh):
            expected = self._expected_batteries(outlook) if self.batteries else []
            self._now = self._situation(outlook, expected)
            if self.plans:
                briefing = self._estimator.completed(briefing or Briefing(), outlook.start)
                self._schedule = Schedule(self._now, briefing, expected, self._slot_seconds, self.limits)
        if self.batteries:
            self._unread[outlook.start] = outlook, self._now, self._schedule

    @staticmethod
    def plan_together(households: Iterable["Household"]) -> None:
        """Saves time if called once they have all begun a slot. None learns anything of another."""
        value_together(value for one in households if one._schedule for value in one._schedule.values)

    def order(self, round: int = 0, average_price: int | None = None) -> tuple[Step, ...]:
        """The steps for this round, none to sit it out. `average_price` is the slot's published price."""
        now = self._now
        if now is None:
            return ()
        if self._steps:
            self.fill(0, 0)
        now.round, now.average_price = round, average_price
        if self._strategy:
            steps = tuple(self._strategy(now))
        else:
            steps = self._schedule.steps() if self._schedule else ()
        if self.limits != NO_LIMITS:
            steps = _within(steps, self.limits.buy_wh - now.bought_wh, self.limits.sell_wh - now.sold_wh)
        self._steps = tuple(step._replace(whole=True) for step in steps) if self.settings.whole else steps
        return self._steps

    def fill(self, bought_wh: int, sold_wh: int) -> None:
        """Takes note of all that the last order traded."""
        now = self._now
        if now is None or not self._steps:
            raise ValueError(f"{self.name} has no open order to fill")
        now.turns += (Turn(self._steps, bought_wh, sold_wh),)
        self._steps = ()
        if bought_wh:
            now.bought_wh += bought_wh
            now.buy_wh = max(now.buy_wh - bought_wh, 0)
        if sold_wh:
            now.sold_wh += sold_wh
            now.sell_wh = max(now.sell_wh - sold_wh, 0)

    def setpoints(self) -> tuple[Setpoint, ...]:
        """What each of `batteries` is to do in the slot last begun, given its fills so far."""
        return self._setpoints(self._now, self._schedule)

    def read(self, start: int, load_wh: float) -> float:
        """Runs the batteries through the slot that began at `start`, and returns the net meter reading.

        `load_wh` is consumption less generation, batteries left out; NaN if unknown. Earlier slots that were
        never read count as unknown.
        """
        if start not in self._unread:
            return load_wh
        for earlier in [begun for begun in self._unread if begun < start]:
            self._run(self.batteries, self._unread.pop(earlier), math.nan)
        return self._run(self.batteries, self._unread.pop(start), load_wh)

    def _situation(self, outlook: Outlook, expected: list[Battery]) -> Situation:
        settings = self.settings
        _, _, band, net_wh, consumption_wh, generation_wh, quantiles_wh = outlook
        if band != self._band:
            self._band = band
            self._bid_limit = scaled_price(band.import_price, settings.bid_limit, band)
            self._ask_limit = scaled_price(band.export_price, settings.ask_limit, band)
        if quantiles_wh is not None and math.isnan(sum(quantiles_wh)):
            quantiles_wh = None
        storage = _NO_STORAGE
        if expected:
            storage = _storage(expected)
            net_wh = _left_by(expected, net_wh)
            if quantiles_wh is not None and self._strategy:  # A schedule reads those of the outlook.
                quantiles_wh = [_left_by(expected, wh) for wh in quantiles_wh]
        buy_wh = _amount_wh(settings.buy, net_wh, consumption_wh, settings.buy_share)
        sell_wh = _amount_wh(settings.sell, -net_wh, generation_wh, settings.sell_share)
        if buy_wh and sell_wh:
            # A member cannot trade with itself, so it keeps the side that its net load is on.
            buy_wh, sell_wh = (buy_wh, 0) if net_wh > 0 else (0, sell_wh)
        return Situation(
            self.name,
            settings,
            self._seed,
            outlook,
            quantiles_wh,
            storage,
            buy_wh,
            sell_wh,
            self._bid_limit,
            self._ask_limit,
        )

    def _expected_batteries(self, outlook: Outlook) -> list[Battery]:
        """Copies of the batteries, carried through the unread slots as if those went as forecast."""
        batteries = [copy(battery) for battery in self.batteries]
        for begun in self._unread.values():
            self._run(batteries, begun, begun[0].net_wh)
        for battery in batteries:
            battery.enter(outlook.start + outlook.utc_offset)
        return batteries

    def _setpoints(self, now: Situation | None, schedule: Schedule | None) -> tuple[Setpoint, ...]:
        traded_wh = now.bought_wh - now.sold_wh if now else 0
        return schedule.setpoints(traded_wh) if schedule else (Setpoint(traded_wh),) * len(self.batteries)

    def _run(self, batteries: list[Battery], begun: _Begun, load_wh: float) -> float:
        outlook, now, schedule = begun
        clock = outlook.start + outlook.utc_offset
        return follow(batteries, clock, load_wh, self._setpoints(now, schedule), self.limits)


def _within(steps: tuple[Step, ...], buy_wh: int, sell_wh: int) -> tuple[Step, ...]:
    """The steps cut down to so many Wh on each side. The highest bids and the lowest asks are kept."""
    left_wh = {Side.BUY: buy_wh, Side.SELL: sell_wh}
    kept = []
    for step in sorted(steps, key=lambda step: -step.price if step.side is Side.BUY else step.price):
        if (wh := min(step.wh, left_wh[step.side])) > 0:
            left_wh[step.side] -= wh
            kept.append(step._replace(wh=wh))
    return tuple(kept)


def _left_by(batteries: list[Battery], net_wh: float) -> float:
    """The net load that self-consumption leaves for the meter."""
    left_wh = round(net_wh)
    for battery in batteries:
        left_wh += battery.nearest_flow(-left_wh)
    return left_wh


def _storage(batteries: list[Battery]) -> Storage:
    plugged = [battery for battery in batteries if battery.plugged]
    limits = [battery.flow_limits() for battery in plugged]
    forced_wh = sum(max(least, 0) for least, _ in limits)
    return Storage(
        charge_wh=sum(battery.charge_wh for battery in plugged),
        capacity_wh=sum(battery.capacity_wh for battery in plugged),
        forced_wh=forced_wh,
        room_wh=sum(most for _, most in limits) - forced_wh,
        spare_wh=sum(max(-least, 0) for least, _ in limits),
    )


def _amount_wh(amount: Amount, net_wh: float, gross_wh: float, share: float) -> int:
    # A meter without the gross channel knows no more than the net.
    wh = gross_wh if amount == "all" and not math.isnan(gross_wh) else net_wh
    if wh <= 0 or amount == "none":
        return 0
    return round(wh * share) if wh < MAX_WH else round(MAX_WH * share)

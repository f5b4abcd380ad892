"""Batteries and electric vehicles, in whole Wh. A flow is measured at the terminals, positive inwards."""

import math
from collections.abc import Sequence
from datetime import time
from typing import NamedTuple

from peerwatt.agents.settings import BatterySettings, MemberSettings, VehicleSettings
from peerwatt.files.clock import DAY
from peerwatt.market.orders import Limits
from peerwatt.market.units import BASIS_POINTS, MAX_WH, PRICE_DECIMALS

NO_LIMITS = Limits()


class Setpoint(NamedTuple):
    """What one battery does in a slot: it steers the meter towards `meter_wh`, with a flow within bounds."""

    meter_wh: int
    least_wh: int = -MAX_WH
    most_wh: int = MAX_WH


class Battery:
    """A home battery. For each slot in turn call `enter`, and then `take`."""

    def __init__(self, settings: BatterySettings, slot_seconds: int) -> None:
        discharge_kw = settings.charge_kw if settings.discharge_kw is None else settings.discharge_kw
        self.capacity_wh = _wh(settings.capacity_kwh)
        self.charge_wh = _wh(settings.initial_kwh)
        self.plugged = True
        self.most_in_wh = _wh(settings.charge_kw) * slot_seconds // 3600
        self.most_out_wh = _wh(discharge_kw) * slot_seconds // 3600
        self.reserve_wh = _wh(settings.reserve_kwh)
        self._efficiency_bps = round(settings.efficiency * BASIS_POINTS)
        self.efficiency = self._efficiency_bps / BASIS_POINTS
        self.wear_price = round(settings.wear_cost * 10**PRICE_DECIMALS)
        self.floor_wh = 0
        """The charge that it must have when the slot ends."""
        self._timely_wh = 0
        """The charge that it should have by then, if the member's limits allow."""

    def enter(self, clock: int) -> None:
        """Moves on to the slot that begins at `clock`: Unix time plus the household's offset from UTC."""

    def is_plugged(self, clock: int) -> bool:
        """Whether it is at home for the whole of the slot that begins at `clock`."""
        return True

    def measure(self, charge_wh: float) -> None:
        """Replaces the modelled charge with one that a device measured."""
        self.charge_wh = min(max(round(charge_wh), 0), self.capacity_wh)

    def flow_limits(self) -> tuple[int, int]:
        """The least and the most that can flow in this slot. The least is positive when it has to charge."""
        if not self.plugged:
            return 0, 0
        most = min(
            self.most_in_wh, (self.capacity_wh - self.charge_wh) * BASIS_POINTS // self._efficiency_bps
        )
        spare_wh = self.charge_wh - self.floor_wh
        if spare_wh < 0:
            return min(-(spare_wh * BASIS_POINTS // self._efficiency_bps), most), most
        spare_wh = max(min(spare_wh, self.charge_wh - self.reserve_wh), 0)
        return -min(self.most_out_wh, spare_wh * self._efficiency_bps // BASIS_POINTS), most

    def nearest_flow(self, wanted_wh: int) -> int:
        """The possible flow that is closest to `wanted_wh`."""
        least, most = self.flow_limits()
        return min(max(wanted_wh, least), most)

    def flow_for(self, setpoint: Setpoint, load_wh: int, limits: Limits = NO_LIMITS) -> int:
        """The flow beside this load. The limits overrule the setpoint, and a departure overrules both."""
        flow_wh = min(max(setpoint.meter_wh - load_wh, setpoint.least_wh), setpoint.most_wh)
        if self.charge_wh < self._timely_wh:
            flow_wh = max(
                flow_wh, -((self.charge_wh - self._timely_wh) * BASIS_POINTS // self._efficiency_bps)
            )
        return self.nearest_flow(min(max(flow_wh, -limits.sell_wh - load_wh), limits.buy_wh - load_wh))

    def take(self, flow_wh: int) -> None:
        """Applies a flow within `flow_limits`. Rounding always loses energy, never makes it."""
        if flow_wh > 0:
            self.charge_wh += flow_wh * self._efficiency_bps // BASIS_POINTS
        else:
            self.charge_wh += flow_wh * BASIS_POINTS // self._efficiency_bps


class Vehicle(Battery):
    """A battery that leaves every day. It puts off charging for as long as it can still leave charged."""

    def __init__(self, settings: VehicleSettings, slot_seconds: int, limits: Limits = NO_LIMITS) -> None:
        super().__init__(settings, slot_seconds)
        if settings.discharge_kw is None:
            self.most_out_wh = 0
        self.plugged = False
        self._slot_seconds = slot_seconds
        self._departure = _seconds(settings.departure)
        self._stay_seconds = (self._departure - _seconds(settings.arrival)) % DAY
        self.departure_wh = _wh(settings.departure_kwh)
        self.trip_wh = _wh(settings.trip_kwh)
        # Under an import limit it counts on only half of the limit, and leaves the rest for the home's load.
        self._sure_in_wh = min(self.most_in_wh, limits.buy_wh // 2)

    def is_plugged(self, clock: int) -> bool:
        return self._slot_seconds <= (self._departure - clock) % DAY <= self._stay_seconds

    def enter(self, clock: int) -> None:
        plugged = self.is_plugged(clock)
        if self.plugged and not plugged:
            self.charge_wh = max(self.charge_wh - self.trip_wh, 0)
        self.plugged = plugged
        later_slots = (self._departure - clock) % DAY // self._slot_seconds - 1
        self.floor_wh = self._needed_wh(later_slots, self.most_in_wh)
        self._timely_wh = self._needed_wh(later_slots, self._sure_in_wh)

    def _needed_wh(self, later_slots: int, flow_wh: int) -> int:
        """The charge from which that many slots of this flow reach the charge to leave with."""
        return max(self.departure_wh - later_slots * (flow_wh * self._efficiency_bps // BASIS_POINTS), 0)


def batteries_of(settings: MemberSettings, slot_seconds: int, limits: Limits = NO_LIMITS) -> list[Battery]:
    """The member's vehicle and home battery, in the order in which they are served."""
    batteries: list[Battery] = []
    if settings.vehicle:
        batteries.append(Vehicle(settings.vehicle, slot_seconds, limits))
    if settings.battery:
        batteries.append(Battery(settings.battery, slot_seconds))
    return batteries


def run_slot(batteries: Sequence[Battery], clock: int, load_wh: float, traded_wh: int) -> float:
    """`follow`, steering the meter towards the net purchase `traded_wh`. With 0 it is self-consumption."""
    return follow(batteries, clock, load_wh, [Setpoint(traded_wh)] * len(batteries))


def follow(
    batteries: Sequence[Battery],
    clock: int,
    load_wh: float,
    setpoints: Sequence[Setpoint],
    limits: Limits = NO_LIMITS,
) -> float:
    """Runs a slot in which each battery follows its setpoint. Returns what the meter shows.

    Each battery sees the flows of those before it as load. If the load is NaN, so is the result, and nothing
    flows but what a vehicle must have.
    """
    for battery, setpoint in zip(batteries, setpoints, strict=True):
        battery.enter(clock)
        if math.isnan(load_wh):
            flow_wh = battery.nearest_flow(0)
        else:
            flow_wh = battery.flow_for(setpoint, round(load_wh), limits)
        battery.take(flow_wh)
        load_wh += flow_wh
    return load_wh


def _wh(kwh: float) -> int:
    return round(kwh * 1000)


def _seconds(moment: time) -> int:
    return moment.hour * 3600 + moment.minute * 60 + moment.second

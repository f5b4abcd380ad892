"""A home's readings, slot by slot, made from whichever of its inputs can best be trusted.

Each of these also gives a warning:

- A message that is unreadable, out of range, out of order, over 16,384 bytes or over a minute ahead is
  dropped, and so is any beyond 20,000 that are waiting.
- A total that falls or leaps is dropped. If the next one rises from it, the meter is taken to be new.
- An `import_total` that keeps falling, with no `export_total`, is read as a net total.
- Where `grid_power` shows exports that no total counts, the power is used.
- A charge that moves further than the battery's power explains is believed only after half an hour.
- If two inputs differ by 1 kWh plus a quarter over four hours, the totals win over `grid_power`, and
  `battery_power` wins over `battery_charge`.
"""

import math

import numpy as np
from numpy.typing import NDArray

from peerwatt.agents.settings import BatterySettings, MemberSettings
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY, Clock
from peerwatt.services.agent.devices.series import (
    COARSEST_STEP_KWH,
    INWARDS,
    NET_FALL,
    OUTWARDS,
    TOLERANCE,
    Series,
)
from peerwatt.services.agent.devices.settings import GRID_INPUTS, InputName
from peerwatt.services.agent.store import HomeStore

_COMPARED_SECONDS = 4 * 3600
_WEEK_SECONDS = 7 * DAY


class DeviceMeter:
    """A slot has a reading only once samples cover all of it. A gap is never filled with a guess."""

    def __init__(
        self, store: HomeStore, clock: Clock, household: MemberSettings, includes_batteries: bool = True
    ) -> None:
        self._store, self._slot_seconds = store, clock.slot_seconds
        self._battery, self._has_vehicle = household.battery, household.vehicle is not None
        self._includes_batteries = includes_batteries
        self.series = Series(store, clock, household.battery, self._compare)
        self._amounts = self.series.amounts

    def load_wh(self, starts: range) -> Floats:
        """Consumption less generation in the slots that begin at `starts`, without the batteries."""
        flow_wh = self.flow_wh(starts) if self._includes_batteries else 0
        load_wh: Floats = np.rint(self._grid_wh(starts) - flow_wh)
        return load_wh

    def flow_wh(self, starts: range) -> Floats:
        """What the batteries took, NaN where that is not known."""
        flow_wh = np.zeros(len(starts))
        if self._has_vehicle:
            # Its charge says nothing here, since it also changes on the road and at other chargers.
            flow_wh += self._amounts("vehicle_power", starts)
        if battery := self._battery:
            flow_wh += _either(self._amounts("battery_power", starts), self._charged_wh(battery, starts))
        return flow_wh

    def charge_share(self, battery: str, start: int) -> float | None:
        """How full the "battery" or the "vehicle" was as the slot began, from 0 to 1."""
        percent = self._store.level(f"{battery}_charge", start)
        return None if percent is None else percent / 100

    def lacking(self, start: int) -> list[str]:
        """The inputs for want of which a slot has no reading."""
        slot = range(start, start + 1)
        needs = {"grid_power, or import_total and export_total": self._grid_wh(slot)}
        if self._battery and self._includes_batteries:
            needs["battery_power or battery_charge"] = _either(
                self._amounts("battery_power", slot), self._amounts("battery_charge", slot)
            )
        if self._has_vehicle and self._includes_batteries:
            needs["vehicle_power"] = self._amounts("vehicle_power", slot)
        return [names for names, wh in needs.items() if math.isnan(wh[0])]

    def _grid_wh(self, starts: range) -> Floats:
        return _either(self._totals_wh(starts), self._amounts("grid_power", starts))

    def _totals_wh(self, starts: range) -> Floats:
        netted_wh, imported_wh = self._metered_wh(starts)
        return _either(
            netted_wh, np.where(self._may_have_exported(starts, imported_wh), math.nan, imported_wh)
        )

    def _metered_wh(self, starts: range) -> tuple[Floats, Floats]:
        """What the totals show where they count exports, and what they show where they count only imports."""
        imported_wh, exported_wh, net_wh = (
            1000 * self._amounts(name, starts) for name in ("import_total", "export_total", "net_total")
        )
        has_register = np.array(starts) >= self._store.first_start("export_total")
        # A device can be set so that its net total stands still on export.
        fall = self._store.latest(NET_FALL)
        can_fall = np.array(starts) < (fall[0] + _WEEK_SECONDS if fall else -math.inf)
        return (
            _either(imported_wh - exported_wh, np.where(can_fall, net_wh, math.nan)),
            _either(np.where(has_register, math.nan, imported_wh), net_wh),
        )

    def _may_have_exported(self, starts: range, imported_wh: Floats) -> NDArray[np.bool_]:
        """Whether the power ran outwards in each slot or, where it is not known, in the week before."""
        marked = [
            -math.inf,
            *sorted(self._store.amounts(OUTWARDS, starts.start - _WEEK_SECONDS, starts.stop)),
        ]
        ago = np.array(starts) - np.array(marked)[np.searchsorted(marked, starts, "right") - 1]
        power_wh = self._amounts("grid_power", starts)
        # A power that only ever ran outwards, and by as much as came in, has the wrong sign.
        is_mirrored = np.abs(power_wh + imported_wh) < TOLERANCE * imported_wh
        is_mirrored &= np.isnan(self._amounts(INWARDS, starts))
        ran_outwards = ((ago == 0) | (power_wh < 0)) & ~is_mirrored
        return np.asarray(np.where(np.isnan(power_wh), ago <= _WEEK_SECONDS, ran_outwards))

    def _charged_wh(self, battery: BatterySettings, starts: range) -> Floats:
        stored_wh = self._amounts("battery_charge", starts) / 100 * battery.capacity_kwh * 1000
        return stored_wh * np.where(stored_wh > 0, 1 / battery.efficiency, battery.efficiency)

    def _compare(self, name: InputName, end: int) -> None:
        """Warns of inputs that have contradicted each other in the hours up to `end`."""
        starts = range(self.series.start_of(end - _COMPARED_SECONDS), end, self._slot_seconds)
        warn = self.series.warn
        if name in GRID_INPUTS:
            power_wh, totals_wh = self._amounts("grid_power", starts), self._totals_wh(starts)
            if _disagree(totals_wh, power_wh):
                warn(end, "grid_power contradicts the totals, which are used: check its sign and unit")
            if ((power_wh < 0) & np.isnan(totals_wh) & ~np.isnan(self._metered_wh(starts)[1])).any():
                warn(end, "grid_power shows exports that no total counts, so it is used in those slots")
        elif self._battery and _disagree(
            self._charged_wh(self._battery, starts), self._amounts("battery_power", starts)
        ):
            advice = "check the power's sign and unit, and the battery's capacity"
            warn(end, f"battery_charge contradicts battery_power, which is used: {advice}")


def _disagree(first_wh: Floats, second_wh: Floats) -> bool:
    """By more than a coarse register and a sparsely sampled power explain, in the slots that both cover."""
    larger_wh = np.nansum(np.maximum(np.abs(first_wh), np.abs(second_wh)))
    return bool(abs(np.nansum(first_wh - second_wh)) > 1000 * COARSEST_STEP_KWH + TOLERANCE * larger_wh)


def _either(first: Floats, second: Floats) -> Floats:
    return np.where(np.isnan(first), second, first)

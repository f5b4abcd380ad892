"""Import and export limits with which the grid is safe even if every member reaches its limit at once.

The grid's capacity is given out in three turns: for the peak of each member's own load, then for its
batteries' power, and then whatever is left. Within a turn everyone gets the same share of what it could use.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from peerwatt.agents.battery import batteries_of
from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.market.orders import Limits
from peerwatt.market.units import MAX_WH
from peerwatt.simulation.grid.network import PowerGrid
from peerwatt.simulation.scenario import Member, Scenario

MOST_STRAIN = 0.97
"""The rest is kept for reactive power, which the meters do not show."""

_STEP_BACK = 0.95
"""Members at a bottleneck give a little back, since a voltage drop from others adds to their current."""
_HALVINGS = 10
_BOTTLENECKS = 8


class PowerLimits(NamedTuple):
    """The most that a member may import and export, in W."""

    import_watts: int
    export_watts: int

    def per_slot(self, slot_seconds: int) -> Limits:
        return Limits(*(min(watts * slot_seconds // 3600, MAX_WH) for watts in self))


def derive_limits(grid: PowerGrid, members: Sequence[Member], slot_seconds: int) -> dict[str, PowerLimits]:
    """Each member's limits. Its peaks are those of its readings in the run and in the days before."""
    idle = grid.flow(np.zeros(len(members))).strain
    if idle > 1:
        raise InputError(
            "the network breaks its own limits with no member's load, so no limits can keep it safe"
        )
    most_strain = max(MOST_STRAIN, (1 + idle) / 2)
    loads = [np.append(member.earlier_wh, member.load_wh) * 3600 / slot_seconds for member in members]
    batteries = [batteries_of(member.settings, 3600) for member in members]

    def one_way(sign: int) -> list[int]:
        peaks = np.array([np.fmax.reduce(sign * watts, initial=0) for watts in loads])
        powers = np.array(
            [sum(one.most_in_wh if sign > 0 else one.most_out_wh for one in own) for own in batteries], float
        )
        watts = np.zeros(len(members))
        for wanted in (np.ceil(peaks), powers, np.full(len(members), max(peaks.max(), 1000))):
            watts = _fill(lambda tried: grid.flow(sign * tried).strain <= most_strain, watts, wanted)
        return [int(one) for one in watts]

    return {
        member.name: PowerLimits(*both)
        for member, *both in zip(members, one_way(1), one_way(-1), strict=True)
    }


def with_limits(scenario: Scenario, limits: dict[str, PowerLimits]) -> Scenario:
    """The scenario in which orders and batteries keep within these limits."""
    seconds = scenario.period.slot_seconds
    members = tuple(one._replace(limits=limits[one.name].per_slot(seconds)) for one in scenario.members)
    notes = scenario.notes
    tight = [one.name for one in members if _exceeds(one.load_wh, one.limits)]
    if tight:
        notes += (
            f"The grid cannot carry every member's peak at once, so {len(tight)} have a limit below their "
            f"peak, {tight[0]} among them. A limit binds orders and batteries, and cannot turn a load down.",
        )
    return replace(scenario, members=members, notes=notes)


def _exceeds(load_wh: Floats, limits: Limits) -> bool:
    return bool((load_wh > limits.buy_wh + 1).any() or (-load_wh > limits.sell_wh + 1).any())


def _fill(is_safe: Callable[[Floats], bool], watts: Floats, wanted: Floats) -> Floats:
    """Adds as much of `wanted` as is safe. Members behind a bottleneck stop there, and the others go on."""
    for _ in range(_BOTTLENECKS):
        if not wanted.any() or is_safe(watts + wanted):
            return watts + wanted
        low, high = 0.0, 1.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if is_safe(watts + middle * wanted) else (low, middle)
        # The search's last step for all of them was too much, so a member who can take twice that is free.
        step = 2 * (high - low) * wanted.sum()
        watts, wanted = watts + low * wanted, (1 - low) * wanted
        stopped = np.zeros(len(watts), bool)
        for member in np.flatnonzero(wanted):
            stopped[member] = not is_safe(watts + step * (np.arange(len(watts)) == member))
        wanted[stopped] = 0
        if wanted.any():
            watts[stopped] *= _STEP_BACK
    return watts

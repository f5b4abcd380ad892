"""The least that a community could pay its retailer, if it knew the future and ran all batteries together.

It is a linear programme in kWh, solved by HiGHS. A few cases need a choice between two things and so a binary
variable: a battery that could burn energy at a negative price by charging and discharging at once, a battery
below its reserve, a trip that could empty a vehicle, and a slot whose import price is below its export price.
"""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from peerwatt.agents.battery import Battery, Vehicle, batteries_of
from peerwatt.files.arrays import Floats, Ints
from peerwatt.market.units import MONEY_DECIMALS, PRICE_DECIMALS
from peerwatt.simulation.meter_indices import retail_costs
from peerwatt.simulation.scenario import Member, Period

MAX_BATTERY_SLOTS = 50_000
"""A larger programme is not solved. Members with equal batteries and no missing reading count once."""
MAX_BINARIES = 3_000
_MAX_NODES = 200
_GAP = 1e-5

_Mask = NDArray[np.bool_]


class Optimum(NamedTuple):
    """The least bill in 1e-18 of the currency, or None if the run is too large to solve."""

    bill: int | None
    note: str | None = None
    """Why there is no bill, or why it is only a lower bound."""


def least_bill(members: Sequence[Member], period: Period) -> Optimum:
    """The optimum of one community. It pays no fee and no wear, and knows no grid limit.

    As in every other bill, a member's slot without a reading is left out, and its home battery rests in it.
    """
    load_wh = np.array([member.load_wh for member in members])
    stores = np.array([member.settings.stores for member in members])
    floors, ceilings = np.array(period.bands, float).T / 10**PRICE_DECIMALS
    shared = floors <= ceilings
    # Nothing is shared in the other slots, so there a member without a battery has a bill of its own.
    apart = sum(retail_costs(load_wh[~stores] * ~shared, period.bands))
    pooled_wh = np.nansum(load_wh, axis=0) * shared
    if not stores.any():
        return Optimum(apart + retail_costs(pooled_wh[None], period.bands)[0])

    owners = _owners([member for member, has in zip(members, stores, strict=True) if has], shared, floors)
    size = sum(len(batteries_of(owner.settings, period.slot_seconds)) for owner, _ in owners) * len(period)
    if size > MAX_BATTERY_SLOTS:
        return Optimum(
            None,
            f"The optimum is left out: batteries times slots come to {size:,}, and the most that is solved "
            f"is {MAX_BATTERY_SLOTS:,}. Run fewer days to get it.",
        )
    programme = _Programme()
    pooled_flows: list[_Term] = []
    for owner, count in owners:
        read = ~np.isnan(owner.load_wh)
        flows: list[_Term] = []
        reach_kwh = 0.0
        for battery in batteries_of(owner.settings, period.slot_seconds):
            taken, given = _add_battery(programme, battery, period, read, np.minimum(floors, ceilings) < 0)
            flows += [(taken, 1.0 * read), (given, -1.0 * read)]
            reach_kwh += max(battery.most_in_wh, battery.most_out_wh) / 1000
        pooled_flows += [(columns, np.multiply(sign, count)) for columns, sign in flows]
        load_kwh = np.nan_to_num(owner.load_wh) / 1000
        _add_meter(programme, load_kwh, flows, floors, ceilings, ~shared, np.abs(load_kwh) + reach_kwh)
    _add_meter(programme, pooled_wh / 1000, pooled_flows, floors, ceilings, shared)
    cost, exact = programme.solve()
    bill = apart + round(cost * 10**PRICE_DECIMALS) * int(10 ** (MONEY_DECIMALS - PRICE_DECIMALS))
    return Optimum(bill, None if exact else "The optimum is a lower bound: the best schedule may cost more.")


def _owners(members: Sequence[Member], shared: _Mask, floors: Floats) -> list[tuple[Member, int]]:
    """The members with batteries, and how many each stands for. In a convex problem, equals act alike."""
    convex = shared.all() and (floors >= 0).all()
    equals: dict[object, list[Member]] = {}
    for member in members:
        battery = member.settings.battery
        plain = battery and not member.settings.vehicle and battery.initial_kwh >= battery.reserve_kwh
        kind = battery if convex and plain and not np.isnan(member.load_wh).any() else member.name
        equals.setdefault(kind, []).append(member)
    return [(group[0], len(group)) for group in equals.values()]


_Term = tuple[Ints, ArrayLike]
"""One variable for each constraint, and its coefficients."""


class _Programme:
    """A mixed-integer programme, built up from whole vectors of variables and constraints."""

    def __init__(self) -> None:
        self._columns = self._rows = 0
        self._variables: list[Floats] = []
        self._entries: list[Floats] = []
        self._ranges: list[Floats] = []

    def variables(
        self, count: int, low: ArrayLike, high: ArrayLike, cost: ArrayLike = 0, binary: bool = False
    ) -> Ints:
        columns = np.arange(self._columns, self._columns + count)
        self._columns += count
        self._variables.append(np.array(np.broadcast_arrays(columns, low, high, cost, binary)[1:], float))
        return columns

    def binaries(self, count: int) -> Ints:
        return self.variables(count, 0, 1, binary=True)

    def require(self, low: ArrayLike, terms: Sequence[_Term], high: ArrayLike) -> None:
        rows = np.arange(self._rows, self._rows + len(terms[0][0]))
        self._rows += len(rows)
        self._entries += [np.array(np.broadcast_arrays(rows, *term), float) for term in terms]
        self._ranges.append(np.array(np.broadcast_arrays(rows, low, high)[1:], float))

    def either(self, one: Ints, one_most: ArrayLike, other: Ints, other_most: ArrayLike) -> None:
        """Of each pair of variables, at most one is above zero."""
        first = self.binaries(len(one))
        self.require(-np.inf, [(one, 1), (first, np.negative(one_most))], 0)
        self.require(-np.inf, [(other, 1), (first, other_most)], other_most)

    def solve(self) -> tuple[float, bool]:
        """The least cost and True, or a lower bound and False if there are too many choices to search."""
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import coo_array

        low, high, cost, binary = np.hstack(self._variables)
        rows, columns, values = np.hstack(self._entries)
        # SciPy before 1.15 takes only 32-bit indices.
        matrix = coo_array(
            (values, (rows.astype(np.int32), columns.astype(np.int32))), (self._rows, self._columns)
        )
        problem = {
            "bounds": Bounds(low, high),
            "constraints": LinearConstraint(matrix, *np.hstack(self._ranges)),
        }
        if 0 < binary.sum() <= MAX_BINARIES:
            options = {"node_limit": _MAX_NODES, "mip_rel_gap": _GAP}
            result = milp(cost, integrality=binary, options=options, **problem)
            if result.success:
                return result.fun, True
            if result.mip_dual_bound is not None:
                return result.mip_dual_bound, False
        result = milp(cost, **problem)
        if not result.success:
            raise RuntimeError(f"the optimum was not found: {result.message}")
        return result.fun, not binary.any()


def _add_meter(
    programme: _Programme,
    load_kwh: Floats,
    flows: Sequence[_Term],
    floors: Floats,
    ceilings: Floats,
    slots: _Mask,
    reach_kwh: Floats | None = None,
) -> None:
    """Bills a load plus battery flows at retail. With `reach_kwh`, the meter cannot go both ways at once."""
    imported = programme.variables(slots.sum(), 0, np.inf, ceilings[slots])
    exported = programme.variables(slots.sum(), 0, np.inf, -floors[slots])
    terms = [(columns[slots], np.asarray(sign)[slots]) for columns, sign in flows]
    programme.require(-load_kwh[slots], [*terms, (imported, -1), (exported, 1)], -load_kwh[slots])
    if reach_kwh is not None:
        programme.either(imported, reach_kwh[slots], exported, reach_kwh[slots])


def _add_battery(
    programme: _Programme, battery: Battery, period: Period, read: _Mask, negative: _Mask
) -> tuple[Ints, Ints]:
    """Adds one battery's physics. Returns the variables of what it takes and what it gives in each slot."""
    slots, capacity, reserve = len(period), battery.capacity_wh / 1000, battery.reserve_wh / 1000
    plugged, least = _duties(battery, period)
    start, most_in, most_out = battery.charge_wh / 1000, battery.most_in_wh / 1000, battery.most_out_wh / 1000
    trip = battery.trip_wh / 1000 if isinstance(battery, Vehicle) else 0
    leaves = np.append(False, plugged[:-1] & ~plugged[1:])
    least_before = np.append(start, least[:-1])
    if keeps_reserve := (start >= reserve and (least_before[leaves] - trip >= reserve).all()) or not reserve:
        least = np.maximum(least, reserve)

    taken = programme.variables(slots, 0, most_in * (plugged & (read | (least > reserve * keeps_reserve))))
    given = programme.variables(slots, 0, most_out * (plugged & read))
    charge = programme.variables(
        slots + 1, np.append(start, least), np.append(start, np.full(slots, capacity))
    )
    # The part of a trip that the charge does not cover is made up away from home, and it comes back empty.
    lacking = np.maximum(trip - least_before, 0) * leaves
    elsewhere = programme.variables(slots, 0, lacking)
    before, after = charge[:-1], charge[1:]
    efficiency = battery.efficiency
    balance = [(before, 1), (taken, efficiency), (given, -1 / efficiency), (elsewhere, 1), (after, -1)]
    programme.require(trip * leaves, balance, trip * leaves)
    programme.either(elsewhere[lacking > 0], trip, after[lacking > 0], capacity)
    if most_out:
        if efficiency < 1:
            # At any other price, discharging alone makes the same room and earns more.
            programme.either(taken[negative & plugged], most_in, given[negative & plugged], most_out)
        if not keeps_reserve:
            gives = programme.binaries(slots)
            programme.require(-np.inf, [(given, 1), (gives, -most_out)], 0)
            programme.require(0, [(after, 1), (gives, -reserve)], np.inf)
            if not trip:
                programme.require(0, [(gives[1:], 1), (gives[:-1], -1)], np.inf)
    return taken, given


def _duties(battery: Battery, period: Period) -> tuple[_Mask, Floats]:
    """For each slot, whether it is plugged in, and the kWh that it must hold at the end.

    A vehicle that cannot reach its charge in time must hold as much as the simulated one does.
    """
    lazy = copy(battery)
    plugged, least_wh = [], []
    for start, offset in zip(period.starts, period.utc_offsets, strict=True):
        lazy.enter(start + offset)
        lazy.take(lazy.nearest_flow(0))
        plugged.append(lazy.plugged)
        least_wh.append(min(lazy.floor_wh, lazy.charge_wh) * lazy.plugged)
    return np.array(plugged), np.array(least_wh) / 1000

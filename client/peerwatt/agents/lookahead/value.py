"""What a battery's charge is worth, by dynamic programming over the coming slots.

The charge is cut into equal cells. Worth is concave in the charge and cost is convex in the flow, so one step
back in time is a merge of two sorted lists: what each cell is worth later, and what each cell of flow costs
now. Where a negative price breaks the convexity, the merge gives a close estimate.

Prices are in millionths per kWh, and costs are such prices times Wh.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from peerwatt.agents.battery import NO_LIMITS, Battery, Vehicle
from peerwatt.agents.lookahead.prospects import Prospects
from peerwatt.files.arrays import Floats
from peerwatt.market.orders import Limits

PATIENCE = 0.999
"""What a gain is worth an hour earlier. At equal prices, a battery charges late and discharges early."""

_FEWEST_CELLS, _MOST_CELLS = 48, 600


def slot_cost(
    prospects: Prospects, flow_wh: Floats, weight: float, limits: Limits, traded_wh: int = 0
) -> Floats:
    """The cost of each flow, by flow, slot and case, up to a constant for each case.

    It is a mean of two retail bills: that of the duty with this `weight`, and that of the household's own
    miss. With a weight of a half, that is about what the pool charges for one more Wh. With a weight of one
    it is what the Wh costs the community.
    """
    floor, ceiling = prospects.export_prices[:, None], prospects.import_prices[:, None]
    meter_wh = prospects.load_wh + flow_wh
    imported_wh = np.maximum(meter_wh - traded_wh if traded_wh else meter_wh, 0)
    if weight:
        left_wh, doubt_wh = prospects.duty_wh + flow_wh, prospects.doubt_wh[:, None]
        # The mean of max(left, 0), when the duty is spread evenly over the doubt on either side.
        short_wh = np.maximum(left_wh, 0) + np.maximum(doubt_wh - np.abs(left_wh), 0) ** 2 / (4 * doubt_wh)
        imported_wh += weight * (floor <= ceiling) * (short_wh - imported_wh)
    cost: Floats = floor * flow_wh + (ceiling - floor) * imported_wh
    if limits != NO_LIMITS:
        beyond_wh = np.maximum(meter_wh - limits.buy_wh, -limits.sell_wh - meter_wh)
        cost += _urgent_price(prospects) * np.maximum(beyond_wh, 0)
    return cost


class ChargeValue:
    """The worth of one battery's charge at the end of the slot that begins at `clock`.

    It is worked out when first needed, or by `value_together`.
    """

    def __init__(
        self, battery: Battery, later: Prospects, clock: int, slot_seconds: int, weight: float, limits: Limits
    ) -> None:
        self.battery = battery
        efficiency, usable_wh = battery.efficiency, max(battery.capacity_wh - battery.reserve_wh, 1)
        cells = int(min(max(4 * usable_wh / max(battery.most_in_wh, 1), _FEWEST_CELLS), _MOST_CELLS))
        self._cell_wh = cell_wh = usable_wh / cells
        ins, outs = (
            min(max(round(wh / cell_wh), int(wh > 0)), cells)
            for wh in (battery.most_in_wh * efficiency, battery.most_out_wh / efficiency)
        )
        self._moves = np.arange(-outs, ins + 1)
        self._flows_wh = np.where(self._moves > 0, 1 / efficiency, efficiency) * cell_wh * self._moves
        flows_wh = self._flows_wh[:, None, None]
        costs = slot_cost(later, flows_wh, weight, limits)
        if battery.wear_price:
            costs += self._wear(flows_wh)
        self._prices = ((costs[1:] - costs[:-1]) / cell_wh).transpose(1, 2, 0)
        slots, cases = later.load_wh.shape
        self._plugged = (True,) * (slots + 2)
        if isinstance(battery, Vehicle):
            self._plugged = tuple(
                battery.is_plugged(clock + slot * slot_seconds) for slot in range(slots + 2)
            )
        self._later = later
        self._shape = cells, ins, outs, cases, PATIENCE ** (slot_seconds / 3600) / cases, self._plugged
        self._known_worths: Floats | None = None

    @property
    def _worths(self) -> Floats:
        """What each cell is worth at the end of this slot and of each later one."""
        return _step_back([self])[0] if self._known_worths is None else self._known_worths

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        """Rising charges, and the worth of each."""
        worth = self._worths[0]
        # Charge below the reserve is worth as much as the first cell above it, which it must come before.
        edges_wh: Floats = self.battery.reserve_wh + self._cell_wh * np.arange(-1.0, len(worth) + 1)
        edges_wh[0] = -1
        totals = np.zeros(len(edges_wh))
        totals[1:] = ((edges_wh[1:] - edges_wh[:-1]) * np.concatenate([worth[:1], worth])).cumsum()
        return edges_wh, totals

    def of_flow(self, flow_wh: Floats) -> Floats:
        """The worth of the charge that each flow in the slot would leave, less its wear."""
        battery = self.battery
        stored_wh = np.minimum(flow_wh * battery.efficiency, flow_wh / battery.efficiency)
        worth: Floats = np.interp(battery.charge_wh + stored_wh, *self._curve)
        return worth - self._wear(flow_wh) if battery.wear_price else worth

    def expected_flows(self) -> Floats:
        """The flow that it expects in each later slot and case, if it rests in this slot."""
        battery, cells = self.battery, self._worths.shape[1]
        flows_wh: Floats = np.zeros(self._prices.shape[:2])
        held = np.full(
            flows_wh.shape[1], max(round((battery.charge_wh - battery.reserve_wh) / self._cell_wh), 0)
        )
        for slot, prices in enumerate(self._prices, 1):
            if self._plugged[slot]:
                worth = np.concatenate([[np.inf], self._worths[slot], [-np.inf]])
                reached = np.clip(held[:, None] + self._moves[:-1], -1, cells) + 1
                chosen = (worth[reached] > prices).sum(axis=1)
                flows_wh[slot - 1] = self._flows_wh[chosen]
                held += self._moves[chosen]
            elif isinstance(battery, Vehicle) and self._plugged[slot - 1]:
                held = np.maximum(held - round(battery.trip_wh / self._cell_wh), 0)
        return flows_wh

    def _wear(self, flow_wh: Floats) -> Floats:
        wear: Floats = self.battery.wear_price * np.maximum(-flow_wh, 0)
        return wear

    def _on_leaving(self, worth: Floats) -> Floats:
        """The worth of each cell as a vehicle leaves, from the worth of each when it is back."""
        vehicle, cells = self.battery, np.arange(len(worth))
        assert isinstance(vehicle, Vehicle)
        needed = vehicle.reserve_wh + (cells + 0.5) * self._cell_wh < vehicle.departure_wh
        back = np.maximum(cells - round(vehicle.trip_wh / self._cell_wh), 0)
        return np.where(needed, 2 * _urgent_price(self._later), worth[back])


def value_together(values: Iterable[ChargeValue]) -> None:
    """Works out many values in little more time than one takes. Each comes out as it would alone."""
    alike: defaultdict[object, list[ChargeValue]] = defaultdict(list)
    for value in values:
        if value._known_worths is None:
            alike[value._shape].append(value)
    for group in alike.values():
        _step_back(group)


def _step_back(values: Sequence[ChargeValue]) -> Floats:
    """Gives values of one shape their worths, from the last slot to the first, and returns those."""
    cells, ins, outs, cases, scale, plugged = values[0]._shape
    slots = len(plugged) - 2
    prices = np.stack([value._prices for value in values], axis=2)
    # The worths are kept rising, as a sort leaves them, which is from the last cell to the first.
    worths = np.empty((slots + 1, len(values), cells))
    for worth, value in zip(worths[slots], values, strict=True):
        # What is left at the end can at least be exported.
        worth[:] = max(value._later.export_prices.min(), 0) * value.battery.efficiency
    merged = np.empty((cases, len(values), cells + ins + outs))
    held, offered, kept = merged[..., :cells], merged[..., cells:], merged[..., outs : outs + cells]
    for slot in range(slots, -1, -1):
        if plugged[slot] and not plugged[slot + 1]:
            for worth, value in zip(worths[slot], values, strict=True):
                worth[::-1] = value._on_leaving(worth[::-1])
        if slot and plugged[slot]:
            held[:], offered[:] = worths[slot], prices[slot - 1]
            merged.sort()
            np.multiply(np.add.reduce(kept), scale, worths[slot - 1])
        elif slot:
            worths[slot - 1] = worths[slot]
    worths = worths.swapaxes(0, 1)[..., ::-1]
    for value, own in zip(values, worths, strict=True):
        value._known_worths = own
    return worths


def _urgent_price(prospects: Prospects) -> float:
    """A price that outweighs any in the tariff."""
    return 10 * float(np.abs([prospects.export_prices, prospects.import_prices]).max() + 1)

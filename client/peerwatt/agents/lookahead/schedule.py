"""One household's plan for one slot: the order that it places, and the setpoints that its fills lead to."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from peerwatt.agents.battery import Battery, Setpoint
from peerwatt.agents.briefing import Briefing
from peerwatt.agents.lookahead.prospects import Prospects, expect, load_cases, pool_band
from peerwatt.agents.lookahead.value import ChargeValue, slot_cost
from peerwatt.agents.situation import Situation
from peerwatt.files.arrays import Floats
from peerwatt.market.orders import Limits, Side, Step
from peerwatt.market.units import MAX_WH, PRICE_DECIMALS

# The duty's weights (see `slot_cost`), each under a flat tariff and under one whose import price swings.
# Under a flat tariff an owner gains little from serving the street, so its own bill has to count for more.
WEIGHT_NOW = 0.2, 0.55
"""In the slot itself, where the fills say much about a surplus."""
WEIGHT_SHORT = 0.4, 0.9
"""The same, at hours when the street is always short. Buyers then bid only for what they are sure to need."""
WEIGHT_LATER = 0.65, 0.9
"""In later slots, whose auctions are still to come."""

POOL_WEIGHT = 0.35
"""How far an order's prices move from the retailer's towards the pool's.

They do not go all the way, because members who trade leave less in the pool to share than the meters suggest.
"""

_POINTS = 48
_COUNTS = np.arange(2.0 * _POINTS)


class Schedule:
    """`batteries` are as they are expected to be when the slot begins, and `now` takes note of the fills."""

    def __init__(
        self,
        now: Situation,
        briefing: Briefing,
        batteries: Sequence[Battery],
        slot_seconds: int,
        limits: Limits,
    ) -> None:
        self._now, self._limits = now, limits
        self._floor, self._ceiling = (
            retail + POOL_WEIGHT * (pooled - retail)
            for retail, pooled in zip(now.band, pool_band(now.outlook, briefing), strict=True)
        )
        self.values: list[ChargeValue] = []
        self._setpoints: dict[int, tuple[Setpoint, ...]] = {}
        if batteries:
            self._prospects, later = expect(now.outlook, briefing, slot_seconds, now.settings.storage_share)
            self._weight, weight = _weights(later) if briefing.pooled else (0.0, 0.0)
            clock = now.outlook.start + now.outlook.utc_offset
            for battery in batteries:
                if self.values:
                    later = later.plus(self.values[-1].expected_flows())
                self.values.append(ChargeValue(battery, later, clock, slot_seconds, weight, limits))

    def steps(self) -> tuple[Step, ...]:
        """At most two steps a side, each priced at what its last Wh is worth to the household."""
        now, settings = self._now, self._now.settings
        if self._ceiling - self._floor < 1:
            return ()
        load_wh, traded_wh = load_cases(now.outlook), now.bought_wh - now.sold_wh
        edges_wh, prices = self._flow_prices()

        def worth(purchase_wh: Floats) -> Floats:
            """The mean worth of one more Wh, on top of each of these further net purchases."""
            flow_wh = traded_wh + purchase_wh[:, None] - load_wh
            mean: Floats = prices[edges_wh.searchsorted(flow_wh)].sum(axis=1) / len(load_wh)
            return mean

        steps = []
        if settings.buy != "none":
            reach_wh = settings.buy_share * (load_wh.max() + edges_wh[-1]) - traded_wh
            reach_wh = min(reach_wh, self._limits.buy_wh - now.bought_wh)
            for wh, margin in self._cut(lambda wh: worth(wh) - self._floor, reach_wh):
                steps.append(Step(Side.BUY, wh, min(math.floor(self._floor + margin), now.bid_limit)))
        if settings.sell != "none":
            reach_wh = traded_wh - settings.sell_share * (load_wh.min() + edges_wh[0])
            reach_wh = min(reach_wh, self._limits.sell_wh - now.sold_wh)
            for wh, margin in self._cut(lambda wh: self._ceiling - worth(-wh), reach_wh):
                # One more than the worth, so that an ask is above every bid even where the curve is flat.
                ask = max(math.floor(self._ceiling - margin + 1e-6) + 1, now.ask_limit)
                steps.append(Step(Side.SELL, wh, min(ask, now.band.import_price)))
        return _merged(steps)

    def setpoints(self, traded_wh: int) -> tuple[Setpoint, ...]:
        """For each battery in turn, the setpoint with the least expected cost after this net purchase."""
        if self.values and traded_wh not in self._setpoints:
            prospects, setpoints = self._prospects, []
            for value in self.values:
                setpoint, flows_wh = self._best_setpoint(value, prospects, traded_wh)
                setpoints.append(setpoint)
                if value is not self.values[-1]:
                    prospects = prospects.plus(flows_wh)
            self._setpoints[traded_wh] = tuple(setpoints)
        return self._setpoints.get(traded_wh, ())

    def _flow_prices(self) -> tuple[Floats, Floats]:
        """Rising flows of all batteries together, and the worth of a Wh before, between and after them.

        No Wh is worth more than an import costs, or less than an export fetches.
        """
        if not self.values:
            return np.zeros(1), np.array([self._ceiling, self._floor])
        least_wh, widths_wh, prices = 0, [], []
        for value in self.values:
            least, most = value.battery.flow_limits()
            flows_wh = np.array(
                sorted({*_evenly(least, most, _POINTS).round().tolist(), max(least, 0)}), float
            )
            worth = value.of_flow(flows_wh)
            least_wh += least
            widths_wh.append(flows_wh[1:] - flows_wh[:-1])
            prices.append((worth[1:] - worth[:-1]) / widths_wh[-1])
        price, width_wh = np.concatenate(prices), np.concatenate(widths_wh)
        order = (-price).argsort(kind="stable")
        between = _within(price[order], self._floor, self._ceiling)
        edges_wh = least_wh + np.concatenate([[0], width_wh[order].cumsum()])
        return edges_wh, np.concatenate([[self._ceiling], between, [self._floor]])

    def _cut(self, margin_at: Callable[[Floats], Floats], reach_wh: float) -> Iterator[tuple[int, float]]:
        """The best one or two steps under a falling curve, as Wh and margin, or none if they gain too little.

        The margin is how far the step's price is from the best price that the other side could offer. If all
        prices between are as likely, a step's expected gain grows with the square of its margin.
        """
        if reach_wh < 1:
            return
        ends_wh = np.ceil(_evenly(0, int(reach_wh), _POINTS + 1)[1:])
        margins = margin_at(ends_wh - 0.5)
        gain_per_wh = np.where(margins >= 1, margins**2 / (2 * (self._ceiling - self._floor)), 0)
        one = gain_per_wh * ends_wh
        step_cost = self._now.settings.step_cost * 1000 * 10**PRICE_DECIMALS
        # The first step costs about twice as much gas as the second, since it carries the order.
        if (gain := one[best := one.argmax()]) <= step_cost:
            return  # Two steps gain at most twice what the best single one does.
        two = one[:, None] + gain_per_wh * np.maximum(ends_wh - ends_wh[:, None], 0)
        first, second = divmod(two.argmax(), _POINTS)
        if two[first, second] > max(gain + step_cost, 3 * step_cost):
            yield int(ends_wh[first]), float(margins[first])
            yield int(ends_wh[second] - ends_wh[first]), float(margins[second])
        elif gain > 2 * step_cost:
            yield int(ends_wh[best]), margins[best]

    def _best_setpoint(
        self, value: ChargeValue, prospects: Prospects, traded_wh: int
    ) -> tuple[Setpoint, Floats]:
        """The setpoint, and the flow that it gives in each case."""
        least, most = value.battery.flow_limits()
        load_wh, weight = prospects.load_wh[0], self._weight
        by_case = replace(prospects, load_wh=prospects.load_wh.T, duty_wh=prospects.duty_wh.T)

        def cost(flow_wh: Floats) -> Floats:
            """Of flows with a row for each case."""
            paid: Floats = slot_cost(by_case, flow_wh, weight, self._limits, traded_wh)
            return paid - value.of_flow(flow_wh)

        # First the best flow for each load. The two kinks of the cost are tried exactly.
        tried_wh = np.empty((len(load_wh), 2 + 2 * _POINTS))
        tried_wh[:, 0], tried_wh[:, 1] = traded_wh - load_wh, 0
        tried_wh[:, 2:] = _evenly(least, most, 2 * _POINTS)
        tried_wh = _within(tried_wh, least, most)
        best_wh = tried_wh[np.arange(len(load_wh)), cost(tried_wh).argmin(axis=1)]

        # Then the setpoint that comes closest to them. Of equal ones, the first has the widest bounds.
        rising_wh = sorted(best_wh.tolist())
        lows, highs, meters = (
            list(dict.fromkeys(wh))
            for wh in (
                [-MAX_WH, *rising_wh[:5:2], 0],
                [MAX_WH, *rising_wh[::-1][:5:2], 0],
                [traded_wh, *(load_wh + best_wh).round().tolist(), -MAX_WH, MAX_WH],
            )
        )
        bounds = [(round(low), round(high)) for low in lows for high in highs if low <= high]
        low, high = _within(np.array(bounds, float), least, most).T[..., None]
        flows_wh = _within(np.array(meters) - load_wh[:, None, None], low, high).reshape(len(load_wh), -1)
        chosen = int(cost(flows_wh).sum(axis=0).round().argmin())
        pair, meter = divmod(chosen, len(meters))
        return Setpoint(int(meters[meter]), *bounds[pair]), flows_wh[:, chosen]


def _evenly(first: int, last: int, count: int) -> Floats:
    """As `numpy.linspace`, in a fraction of its time."""
    points = _COUNTS[:count] * ((last - first) / (count - 1)) + first
    points[-1] = last
    return points


def _within(values: Floats, least: Floats | float, most: Floats | float) -> Floats:
    """As `numpy.clip`, in a fraction of its time."""
    return np.minimum(np.maximum(values, least), most)


def _weights(later: Prospects) -> tuple[float, float]:
    """The duty's weight in the slot itself, and in later slots."""
    prices, slots = later.import_prices, len(later.import_prices)
    swing = float(prices.max() - prices.min()) / max(float((prices - later.export_prices).sum()) / slots, 1)
    now, short, afterwards = (
        swinging if swing >= 1 else (swinging - flat) * swing + flat
        for flat, swinging in (WEIGHT_NOW, WEIGHT_SHORT, WEIGHT_LATER)
    )
    # The last of the later slots is at the same time of day as this one.
    sureness = (np.count_nonzero(later.duty_wh[-1] > 0) / later.duty_wh.shape[1]) ** 4
    return now + sureness * (short - now), afterwards


def _merged(steps: Sequence[Step]) -> tuple[Step, ...]:
    """The steps, with those that a price limit brought to one price made into one."""
    wh_at: dict[tuple[Side, int], int] = {}
    for side, wh, price, _ in steps:
        wh_at[side, price] = wh_at.get((side, price), 0) + wh
    return tuple(Step(side, wh, price) for (side, price), wh in wh_at.items())

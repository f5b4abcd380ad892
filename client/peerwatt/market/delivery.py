"""Settling firm trades against the meter, and the funds that must be locked to cover it."""

from collections.abc import Sequence

from peerwatt.market.orders import Band, Step
from peerwatt.market.units import RATE_PER_PRICE


def imbalance_wh(traded_wh: int, metered_wh: int) -> int:
    """The part of a net trade that the meter does not show: a shortfall (positive) or unused (negative).

    Both arguments are positive towards the household. One that sold 500 Wh and exported 300 is 200 short;
    one that bought 500 and imported 300 leaves 200 unused. Anything beyond the trade is ordinary retail.
    """
    if traded_wh > 0:
        return min(max(metered_wh, 0), traded_wh) - traded_wh
    return max(min(metered_wh, 0), traded_wh) - traded_wh


def retail_cost(net_wh: int, band: Band) -> int:
    """What the retailer charges for a net import, or (negative) pays for a net export."""
    return net_wh * (band.import_price if net_wh > 0 else band.export_price) * RATE_PER_PRICE


def collateral(traded_wh: int, band: Band) -> int:
    """The largest delivery charge on a net purchase (positive) or sale (negative): none of it is metered."""
    return max(retail_cost(-traded_wh, band), 0)


def worst_cost(steps: Sequence[Step], band: Band, metered: bool) -> int:
    """The most that these steps can cost their member: every one filled at its limit, and none metered."""
    cost = 0
    for side, wh, price, _ in steps:
        traded_wh = wh if side == "buy" else -wh
        if traded_wh * price > 0:
            cost += traded_wh * price * RATE_PER_PRICE
        if metered:
            cost += collateral(traded_wh, band)
    return cost

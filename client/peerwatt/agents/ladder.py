"""A bid curve from forecast quantiles, which trades uncertain energy only at a price that covers the risk.

A Wh bought saves the import price if it is used, and fetches the export price if not. So one that is needed
with probability p is worth export + p (import - export). Likewise a Wh sold that is spare with probability p
costs import - p (import - export). Each step holds the energy between two neighbouring quantiles.
"""

import math
from collections.abc import Iterator, Sequence

from peerwatt.agents.forecasts.model import LEVELS
from peerwatt.files.arrays import Floats
from peerwatt.market.orders import MAX_STEPS, Band, Side, Step
from peerwatt.market.units import MAX_WH


def ladder_steps(
    quantiles_wh: Sequence[float] | Floats, band: Band, bid_limit: int, ask_limit: int
) -> tuple[Step, ...]:
    """At most 8 valid steps for a net load with these quantiles at `LEVELS`, the surest energy first.

    No bid is above `bid_limit` and no ask below `ask_limit`, once both are brought inside the band. There are
    no steps if a quantile is unknown.
    """
    needs = sorted(map(float, quantiles_wh))
    if not all(map(math.isfinite, needs)):
        return ()
    floor, ceiling = band
    spread = ceiling - floor
    bid_limit, ask_limit = max(bid_limit, floor), min(ask_limit, ceiling)
    rungs = [
        (chance, Side.BUY, wh, min(floor + round(chance * spread), bid_limit)) for chance, wh in _rungs(needs)
    ]
    # LEVELS is symmetric, so these are the quantiles of the surplus.
    surpluses = [-wh for wh in reversed(needs)]
    rungs += [
        (chance, Side.SELL, wh, max(ceiling - round(chance * spread), ask_limit))
        for chance, wh in _rungs(surpluses)
    ]
    rungs.sort(reverse=True)

    wh_at: dict[tuple[Side, int], int] = {}
    for _, side, wh, price in rungs:
        # In a very narrow band a bid and an ask can round to one price. The surer of the two stays.
        crosses = (Side.SELL if side is Side.BUY else Side.BUY, price) in wh_at
        if not crosses and (len(wh_at) < MAX_STEPS or (side, price) in wh_at):
            wh_at[side, price] = wh_at.get((side, price), 0) + wh
    return tuple(Step(side, wh, price) for (side, price), wh in wh_at.items())


def _rungs(quantiles_wh: Sequence[float]) -> Iterator[tuple[float, int]]:
    """The positive energy up to each quantile in turn, as (mean chance that a Wh of it is reached, Wh)."""
    low_level, low_wh, covered_wh = 0.0, 0.0, 0
    for level, high_wh in zip(LEVELS, quantiles_wh, strict=True):
        reach_wh = min(round(high_wh), MAX_WH)
        if reach_wh > covered_wh:
            if low_wh < 0:
                low_level += (level - low_level) * -low_wh / (high_wh - low_wh)
            yield 1 - (low_level + level) / 2, reach_wh - covered_wh
            covered_wh = reach_wh
        low_level, low_wh = level, high_wh

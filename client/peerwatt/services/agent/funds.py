"""Cutting an order down to what the contract will accept, since one that it rejects loses its bond."""

import math
from collections.abc import Collection, Sequence

from peerwatt.chain.structs import AccountState
from peerwatt.market.delivery import retail_cost, worst_cost
from peerwatt.market.orders import Band, Limits, Side, Step
from peerwatt.market.terms import Terms
from peerwatt.market.units import format_money


def shrink(steps: Sequence[Step], band: Band, limits: Limits, free: int, metered: bool) -> tuple[Step, ...]:
    """As much of the order as the member's Wh limits and its free balance allow.

    The steps that are likeliest to trade are served first. A whole-only step stays whole or goes.
    """
    room_wh = {Side.BUY: limits.buy_wh, Side.SELL: limits.sell_wh}
    kept: dict[int, Step] = {}
    for index, step in sorted(enumerate(steps), key=lambda entry: _reluctance(entry[1], band)):
        cost_per_wh = worst_cost([step._replace(wh=1)], band, metered)
        wh = min(step.wh, room_wh[step.side], free // cost_per_wh if cost_per_wh else step.wh)
        if wh == step.wh or (wh and not step.whole):
            kept[index] = step._replace(wh=wh)
            room_wh[step.side] -= wh
            free -= wh * cost_per_wh
    return tuple(kept[index] for index in sorted(kept))


def pool_reserve(metered_wh: Sequence[float], bands: Collection[Band], day_slots: int, free: int) -> int:
    """How much of `free` to keep for the open pools with these readings of the member, NaN where unknown.

    Whatever the member traded, a pool takes no more from its free balance than the retail cost of its
    reading. That cost is kept in full for the dearest day's worth of slots. Keeping it for weeks of late
    readings would stop all trade, and real charges are far smaller, so the other slots get at most half of
    what is left.
    """
    worst = Band(min(band.export_price for band in bands), max(band.import_price for band in bands))
    costs = [max(retail_cost(round(wh), worst), 0) for wh in metered_wh if not math.isnan(wh)]
    costs += [max(costs, default=0)] * (len(metered_wh) - len(costs))
    costs.sort(reverse=True)
    in_full = min(sum(costs[:day_slots]), free)
    return in_full + min(sum(costs[day_slots:]), (free - in_full) // 2)


def debt_in_the_way(account: AccountState, terms: Terms) -> str | None:
    """Why a monthly market's debtor cannot order. In any other market, `owed` is not the member's debt."""
    if not (terms.monthly and account.owed):
        return None
    remedy = "pay the invoice, or deposit more than that"
    if account.balance - account.collateral >= account.owed:
        remedy = "the balance covers it, but collecting it takes a transaction, for which this key needs gas"
    return f"this member owes {format_money(account.owed)} from a close, and a debtor cannot order: {remedy}"


def held_until_the_close(account: AccountState, terms: Terms) -> str:
    """Words to follow a free balance, since a monthly market's collateral adds up for weeks."""
    if not (terms.monthly and account.collateral):
        return ""
    return f" (another {format_money(account.collateral)} is collateral until its month is closed)"


def _reluctance(step: Step, band: Band) -> int:
    """How far a step's price is from the one that is surest to trade."""
    return band.import_price - step.price if step.side is Side.BUY else step.price - band.export_price

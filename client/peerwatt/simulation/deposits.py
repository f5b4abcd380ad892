"""Deposits large enough that no order, credit or subsidy in a run is unfunded, and no reading is cut.

They are bounds, far above what is spent. No trade and no bill depends on them.
"""

from collections.abc import Sequence

import numpy as np

from peerwatt.agents.battery import batteries_of
from peerwatt.errors import InputError
from peerwatt.market.orders import Band
from peerwatt.market.terms import Rule, Terms
from peerwatt.market.units import MAX_MONEY, MONEY_DECIMALS, RATE_PER_PRICE
from peerwatt.simulation.scenario import Member, Period
from peerwatt.simulation.venue import Plan

_UNIT: int = 10**MONEY_DECIMALS


def make_plan(members: Sequence[Member], period: Period, terms: Terms) -> Plan:
    """A market for these members, with every account funded in whole units of the currency."""
    bands = period.bands
    if not terms.shared:
        # The retail contract refuses an inverted band. Nobody orders in such a slot, so any other will do.
        bands = [Band(min(floor, ceiling), ceiling) for floor, ceiling in bands]
    # The worst for a Wh in any slot: it is bought at the import price, and exported at a negative price.
    member_price = sum(max(ceiling, 0) + max(-floor, 0) for floor, ceiling in bands)
    retailer_price = 0 if terms.shared else sum(max(floor, -ceiling, 0) for floor, ceiling in bands)
    subsidy_price = sum(max(ceiling - floor, 0) for floor, ceiling in bands) if terms.rule is Rule.VCG else 0
    reach_wh = {member.name: _reach_wh(member, period.slot_seconds, terms.shared) for member in members}
    # An order may have both sides. A pool also holds funds for the miss, which is a trade plus a reading.
    multiple = 3 if terms.shared else 2
    plan = Plan(
        terms,
        period.starts.start,
        period.slot_seconds,
        bands,
        deposits={name: _whole(multiple * wh * member_price, terms.bond) for name, wh in reach_wh.items()},
        retailer_deposit=_whole(sum(reach_wh.values()) * retailer_price),
        subsidy=_whole(sum(reach_wh.values()) * subsidy_price),
        community=members[0].community,
        limits={member.name: member.limits for member in members},
    )
    if sum(plan.deposits.values()) + plan.retailer_deposit + plan.subsidy > MAX_MONEY:
        raise InputError(
            "the run needs more money than a market can hold: check the units, or run fewer days"
        )
    return plan


def _reach_wh(member: Member, slot_seconds: int, pooled: bool) -> int:
    """The most that a built-in strategy could order on one side in one slot, or in a pool be metered."""
    forecast = member.forecast
    channels = [forecast.net_wh, forecast.consumption_wh, forecast.generation_wh, forecast.quantiles_wh]
    if pooled:
        channels.append(member.load_wh)
    peak_wh = max(np.nanmax(np.abs(wh), initial=0) for wh in channels if wh is not None)
    batteries = batteries_of(member.settings, slot_seconds)
    return int(peak_wh) + 1 + sum(max(battery.most_in_wh, battery.most_out_wh) for battery in batteries)


def _whole(wh_times_price: int, extra: int = 0) -> int:
    return -(-(wh_times_price * RATE_PER_PRICE + extra) // _UNIT) * _UNIT

"""Each member's bill with the market and without it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from peerwatt.agents.battery import batteries_of, run_slot
from peerwatt.files.arrays import Floats
from peerwatt.market.delivery import retail_cost
from peerwatt.market.pool import Line, allocate
from peerwatt.simulation.loop import Trace
from peerwatt.simulation.meter_indices import retail_costs
from peerwatt.simulation.scenario import Member, Period


@dataclass(frozen=True)
class Bill:
    """One member over a run. Money is in 1e-18 of the currency, and positive when the member pays.

    A slot without a reading cannot be priced either way, so it is left out of both bills.

    Attributes
    ----------
    member, community : str
        Its name, and its community's.
    bought_wh, sold_wh : int
        What the member traded in the auctions.
    shared_in_wh, shared_out_wh : int
        The metered energy that came from its neighbours, and that went to them. Under retail settlement
        it is the part of its trades that its meter shows.
    bill : int
        Its whole cost: trades, fees, delivery or pool charges and the retailer's bill, less dividends.
    bill_without_market : int
        The retailer's bill with no community, any battery serving the household alone.
    unread_slots : int
        The slots without a reading.
    unbilled : int
        What the market took from the member in those slots.
    shapley_saving, shapley_error : int or None
        If the run was asked for them, the member's Shapley value of the possible saving, and its standard
        error, which is zero for an exact value.

    Examples
    --------
    >>> settings = peerwatt.Settings(days=1, settlement="pool", forecast="yesterday")
    >>> bill = peerwatt.simulate(peerwatt.read_demo_meters(), settings).members[0]
    >>> bill.member, bill.saving > 0
    ('farm-01', True)
    """

    member: str
    community: str
    bought_wh: int
    sold_wh: int
    bill: int
    bill_without_market: int
    unread_slots: int
    unbilled: int
    shared_in_wh: int = 0
    shared_out_wh: int = 0
    shapley_saving: int | None = None
    shapley_error: int | None = None

    @property
    def saving(self) -> int:
        """The bill without the market less the bill with it."""
        return self.bill_without_market - self.bill


def metered_without_market(member: Member, period: Period) -> Floats:
    """What the member's meter would show with no market, any battery serving the household alone."""
    batteries = batteries_of(member.settings, period.slot_seconds)
    if not batteries:
        return member.load_wh
    slots = zip(period.starts, period.utc_offsets, member.load_wh.tolist(), strict=True)
    return np.array([run_slot(batteries, start + offset, load_wh, 0) for start, offset, load_wh in slots])


def make_bills(members: Sequence[Member], trace: Trace, alone_wh: Floats) -> list[Bill]:
    """The bills of one community. `alone_wh` holds each member's `metered_without_market`."""
    retail = retail_costs(trace.metered_wh - trace.shared_wh, trace.period.bands)
    alone = retail_costs(alone_wh, trace.period.bands)
    bills = []
    for member, retail_bill, alone_bill, shared_wh in zip(
        members, retail, alone, trace.shared_wh, strict=True
    ):
        statement, unbilled = trace.accounts.statements[member.name], trace.accounts.unbilled[member.name]
        market_cost = statement.deposits - statement.closing_balance
        bills.append(
            Bill(
                member=member.name,
                community=member.community,
                bought_wh=statement.bought_wh,
                sold_wh=statement.sold_wh,
                bill=market_cost - unbilled + retail_bill,
                bill_without_market=alone_bill,
                unread_slots=int(np.isnan(member.load_wh).sum()),
                unbilled=unbilled,
                shared_in_wh=int(shared_wh.clip(min=0).sum()),
                shared_out_wh=-int(shared_wh.clip(max=0).sum()),
            )
        )
    return bills


def gain_from_pool(trace: Trace) -> int:
    """How much less a retail market's members would have paid in a pool, with the same trades and meters."""
    gain = 0
    for slot, band in enumerate(trace.period.bands):
        metered_wh, traded_wh = trace.metered_wh[:, slot], trace.traded_wh[:, slot]
        if traded_wh[np.isnan(metered_wh)].any():
            lines = [
                Line("", None, 0, traded) if math.isnan(wh) else Line("", round(wh), round(wh), traded)
                for wh, traded in zip(metered_wh.tolist(), traded_wh.tolist(), strict=True)
            ]
        else:
            # Every miss is on a bill, so the totals of the two sides give the same sum, and much sooner.
            miss_wh = metered_wh - traded_wh
            lines = [
                Line("", wh, wh, 0)
                for wh in (round(miss_wh[side].sum()) for side in (miss_wh > 0, miss_wh < 0))
            ]
        for share in allocate(lines, band, trace.terms.fee_bps):
            if share.reading_wh is not None:
                pooled = share.charge + share.fee + retail_cost(share.reading_wh - share.shared_wh, band)
                gain += retail_cost(share.reading_wh - share.traded_wh, band) - pooled
    return gain

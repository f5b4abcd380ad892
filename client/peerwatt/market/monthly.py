"""A household's statement for a month: its energy, its account and its saving, exact or rounded as money."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from peerwatt.market.allocation import Allocation
from peerwatt.market.history import Statement
from peerwatt.market.units import MONEY_DECIMALS

_NO_MINOR_UNIT = "BIF CLP DJF GNF ISK JPY KMF KRW PYG RWF UGX VND VUV XAF XOF XPF"
_THOUSANDTHS = "BHD IQD JOD KWD LYD OMR TND"
_PLACES = dict.fromkeys(_NO_MINOR_UNIT.split(), 0) | dict.fromkeys(_THOUSANDTHS.split(), 3)
_MOST_TELLING = ("cut", "ok", "awaited", "missing", "not_needed")


class Energy(NamedTuple):
    """Wh by the direction of each slot's net reading. What was not shared is left to the retailer."""

    imported: int
    exported: int
    shared_in: int
    shared_out: int
    retail_in: int
    retail_out: int

    @classmethod
    def of(cls, slots: Iterable[Allocation]) -> "Energy":
        imported = exported = shared_in = shared_out = 0
        for slot in slots:
            if (wh := slot.metered_wh or 0) > 0:
                imported, shared_in = imported + wh, shared_in + slot.shared_wh
            else:
                exported, shared_out = exported - wh, shared_out - slot.shared_wh
        return cls.of_totals(imported, exported, shared_in, shared_out)

    @classmethod
    def of_totals(cls, imported: int, exported: int, shared_in: int, shared_out: int) -> "Energy":
        return cls(imported, exported, shared_in, shared_out, imported - shared_in, exported - shared_out)


@dataclass(frozen=True)
class Amounts:
    """A statement's money. Both of its sums hold exactly, before rounding and after.

    closing_balance = opening_balance + deposits - withdrawals - market_cost - debt_change + rounding
    cost_alone - saving = cost = retail_cost + market_cost - unread_cost + cost_rounding

    `paid` and `received` add up the slots in which trades and charges together cost money, or earned it.
    `unread_cost` is the part of `market_cost` in slots without a reading, whose saving cannot be known.
    """

    opening_balance: int = 0
    deposits: int = 0
    withdrawals: int = 0
    paid: int = 0
    received: int = 0
    fees: int = 0
    dividends: int = 0
    forfeits: int = 0
    debt_change: int = 0
    closing_balance: int = 0
    retail_cost: int = 0
    unread_cost: int = 0
    cost_alone: int = 0
    saving: int = 0

    @property
    def market_cost(self) -> int:
        return self.paid - self.received + self.fees + self.forfeits - self.dividends

    @property
    def rounding(self) -> int:
        change = self.deposits - self.withdrawals - self.market_cost - self.debt_change
        return self.closing_balance - self.opening_balance - change

    @property
    def cost(self) -> int:
        return self.cost_alone - self.saving

    @property
    def cost_rounding(self) -> int:
        return self.cost - (self.retail_cost + self.market_cost - self.unread_cost)

    def rounded(self, places: int) -> "Amounts":
        """Each amount rounded by itself, so that a month opens where the last one closed."""
        return Amounts(*(round_money(getattr(self, field.name), places) for field in fields(self)))


class Transfer(NamedTuple):
    """A change to a balance that is no part of a slot's row, such as a deposit. A rise is positive."""

    time: int
    kind: str
    amount: int


@dataclass(frozen=True)
class MonthlyStatement:
    """One household with all of its keys, or one of the market's own accounts, whose `role` says which."""

    name: str
    role: str
    addresses: Sequence[str]
    amounts: Amounts
    bought_wh: int
    sold_wh: int
    slots: Sequence[Allocation]
    transfers: Sequence[Transfer]

    @property
    def energy(self) -> Energy:
        return Energy.of(self.slots)

    @property
    def readings(self) -> Counter[str]:
        """How many slots have a reading of each status."""
        return Counter(slot.reading for slot in self.slots)

    @property
    def is_empty(self) -> bool:
        return not (self.slots or any(vars(self.amounts).values()))


def amounts_of(account: Statement, slot_costs: Iterable[int], slots: Sequence[Allocation]) -> Amounts:
    """`slot_costs` has the net of the account's trades and charges in each slot, before fees."""
    costs = list(slot_costs)
    amounts = Amounts(
        opening_balance=account.opening_balance,
        deposits=account.deposits,
        withdrawals=account.withdrawals,
        paid=sum(cost for cost in costs if cost > 0),
        received=-sum(cost for cost in costs if cost < 0),
        fees=account.fees,
        dividends=account.dividends,
        forfeits=account.forfeits,
        debt_change=account.debt_change,
        closing_balance=account.closing_balance,
        retail_cost=sum(slot.retail_cost or 0 for slot in slots),
        unread_cost=sum(slot.market_cost for slot in slots if slot.reading in ("missing", "awaited")),
        cost_alone=sum(slot.cost_alone or 0 for slot in slots),
    )
    return replace(amounts, saving=amounts.cost_rounding)


def join_keys(rows: Iterable[Allocation]) -> list[Allocation]:
    """One row a slot for all of a household's keys. The slot has a reading if any of the keys has one."""
    start = attrgetter("start")
    return [_joined(list(same_slot)) for _, same_slot in groupby(sorted(rows, key=start), start)]


def currency_places(currency: str) -> int:
    """The decimal places of a currency's smallest unit, by its ISO 4217 code. Two for any other label."""
    return _PLACES.get(currency.strip().upper(), 2)


def round_money(amount: int, places: int) -> int:
    """To the nearest unit of so many decimal places, with a half going away from zero."""
    unit: int = 10 ** (MONEY_DECIMALS - places)
    size = (abs(amount) + unit // 2) // unit * unit
    return -size if amount < 0 else size


def _joined(rows: Sequence[Allocation]) -> Allocation:
    if len(rows) == 1:
        return rows[0]
    best = min(rows, key=lambda row: _MOST_TELLING.index(row.reading))
    metered_wh = None if best.metered_wh is None else sum(row.metered_wh or 0 for row in rows)
    sums = map(sum, zip(*(row[5:] for row in rows), strict=True))
    return Allocation(best.start, best.member, best.band, best.reading, metered_wh, *sums)

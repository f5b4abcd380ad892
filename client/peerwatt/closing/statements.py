"""A household's statement for a close. Every figure follows from its excerpt and from the chain."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from peerwatt.closing.accounts import Account
from peerwatt.closing.excerpts import Charged, Excerpt
from peerwatt.closing.sheets import EXPORT_PRICE, IMPORT_PRICE, METERED, SHARED, UNREAD, Figures
from peerwatt.files.arrays import Ints
from peerwatt.market.monthly import Amounts, Energy, round_money
from peerwatt.market.orders import Band
from peerwatt.market.pool import Rates
from peerwatt.market.statements import Fill
from peerwatt.market.units import RATE_PER_PRICE


class Payment(NamedTuple):
    """A close as it was applied to a household's keys. `new_debt` is negative if a credit paid off a debt."""

    time: int
    balance: int
    owed: int
    new_debt: int


class Posting(NamedTuple):
    """What the chain has of a household in a close. `fills` are its trades, by the span's slots from 0."""

    slot_seconds: int
    fee_bps: int
    notice_ends: int
    fills: Mapping[int, Fill]
    payment: Payment | None


class Correction(NamedTuple):
    """A change to `month` that the close of `billed_in` made. `saving` is None if its lines were deleted."""

    month: str
    billed_in: str
    reasons: Sequence[str]
    change: Figures
    saving: int | None


@dataclass(frozen=True)
class CloseStatement:
    excerpt: Excerpt
    posting: Posting
    role = "member"

    @property
    def account(self) -> Account:
        return self.excerpt.own.account

    @property
    def name(self) -> str:
        return self.account.name

    @property
    def addresses(self) -> Sequence[str]:
        return self.account.keys

    @cached_property
    def month(self) -> Charged | None:
        """The close's own span. A household that had left before it has none."""
        heading = self.excerpt.own.heading
        own = (one for one in self.excerpt.charges if one.heading is heading)
        return next((one for one in own if one.span is heading.spans[-1]), None)

    @property
    def figures(self) -> Figures:
        return self.month.part.now if self.month else Figures()

    @property
    def energy(self) -> Energy:
        return Energy.of_totals(*self.figures[:4])

    @property
    def readings(self) -> Counter[str]:
        lines = self.month and self.month.lines
        return Counter(missing=int((lines.states == UNREAD).sum()) if lines else 0)

    @cached_property
    def trades(self) -> Fill:
        total = Fill()
        for fill in self.posting.fills.values():
            fill.add_to(total)
        return total

    @cached_property
    def amounts(self) -> Amounts:
        """The month's own costs, auctions included. Of the account it has only the closing balance."""
        figures, trades, payment = self.figures, self.trades, self.posting.payment
        alone, retail = (self.month and _retail_costs(self.month)) or (0, 0)
        amounts = Amounts(
            paid=figures.bought + trades.paid,
            received=figures.sold + trades.received,
            fees=figures.fee + trades.fees,
            closing_balance=payment.balance if payment else 0,
            retail_cost=retail,
            cost_alone=alone,
        )
        return replace(amounts, saving=amounts.cost_rounding)

    @cached_property
    def corrections(self) -> list[Correction]:
        """Those that this close makes to earlier months."""
        own = (one for one in self.excerpt.charges if one.heading.nonce == self.excerpt.nonce)
        return [self._correction(one) for one in own if one is not self.month]

    @cached_property
    def later(self) -> list[Correction]:
        """Those that later closes made to this month."""
        label = self.excerpt.own.heading.spans[-1].label
        later = (one for one in self.excerpt.charges if one.heading.nonce > self.excerpt.nonce)
        return [self._correction(one) for one in later if one.part.label == label]

    @property
    def saving(self) -> int:
        """The month's saving and that of this close's corrections, rounded as money."""
        own = round_money(self.amounts.saving, self.excerpt.own.heading.places)
        return own + sum(one.saving or 0 for one in self.corrections)

    @property
    def saving_now(self) -> int:
        """`saving`, with the later corrections. Their own statements count them too."""
        return self.saving + sum(one.saving or 0 for one in self.later)

    @property
    def paid_from_balance(self) -> int | None:
        """Negative if the close added to the balance, and None while it is only proposed."""
        return self.account.amount - self.posting.payment.new_debt if self.posting.payment else None

    def slot_costs(self) -> list[int]:
        """What each slot of the month cost in the community, with its trades and fees."""
        assert self.month and self.month.lines and self.month.table is not None
        costs, rates = [0] * len(self.month.span.slots), slot_rates(self.month.table, self.posting.fee_bps)
        for line in (0, 1):
            for slot, charge, fee in self.month.lines.charges(rates, line):
                costs[slot] += charge + fee
        for slot, fill in self.posting.fills.items():
            costs[slot] += fill.paid - fill.received + fill.fees
        return costs

    def _correction(self, charged: Charged) -> Correction:
        """Trades stand, so the saving changes with the retail price of what was shared, and the amount."""
        before, change = self.excerpt.before(charged), charged.part.change
        costs = [_retail_costs(charged), _retail_costs(before) if before else (0, 0)]
        spared = [round_money(one[0] - one[1], charged.heading.places) for one in costs if one]
        saving = spared[0] - spared[1] - change.amount if len(spared) == 2 else None
        billed_in = charged.heading.spans[-1].label
        return Correction(charged.part.label, billed_in, charged.part.reasons, change, saving)


def slot_rates(table: Ints, fee_bps: int) -> list[Rates]:
    """Each slot's rates, worked out once for all who share the table."""
    return _slot_rates(table[: IMPORT_PRICE + 1].tobytes(), fee_bps)


@lru_cache(maxsize=16)
def _slot_rates(prices: bytes, fee_bps: int) -> list[Rates]:
    return [
        Rates.of(Band(*band), fee_bps) for band in np.frombuffer(prices, np.int64).reshape(2, -1).T.tolist()
    ]


def _retail_costs(charged: Charged) -> tuple[int, int] | None:
    """The retailer's bill for the readings, and for what was not shared. None if the lines are gone."""
    if charged.lines is None or charged.table is None:
        return None
    wh, table = charged.lines.wh.astype(np.int64), charged.table
    alone, left = (
        int((own.astype(object) * np.where(own > 0, table[IMPORT_PRICE], table[EXPORT_PRICE])).sum())
        for own in (wh[METERED], wh[METERED] - wh[SHARED])
    )
    return alone * RATE_PER_PRICE, left * RATE_PER_PRICE

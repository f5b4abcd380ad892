"""Invoices and credit notes with their VAT, and the one payment that settles a household's month.

Money in this package is in cents, or whatever the currency's smallest unit is. A rate is in basis points.
"""

from collections import Counter
from dataclasses import dataclass
from datetime import date
from typing import Literal

from peerwatt.community.parties import Customer, Issuer, check_digits
from peerwatt.market.monthly import currency_places, round_money
from peerwatt.market.units import BASIS_POINTS, MONEY_DECIMALS
from peerwatt.report.numbers import show_money

Kind = Literal["invoice", "credit_note"]
Method = Literal["debit", "transfer", "payout", "held", "none"]
"""We debit the household, it transfers, we pay it through the bank's file, we cannot, or nothing is due."""


@dataclass(frozen=True)
class Line:
    """A correction names the month that it corrects, and that month's document if there was one."""

    item: Literal["bought", "sold", "grid_fee", "monthly_fee", "correction"]
    net: int
    rate: int
    wh: int | None = None
    month: str = ""
    corrects: str = ""
    reasons: tuple[str, ...] = ()


@dataclass(frozen=True)
class Document:
    """An invoice's amounts are what the household owes, and a credit note's are what it is owed."""

    kind: Kind
    number: str
    rate: int
    """The rate of this month's energy, which a later correction of it takes too."""
    lines: tuple[Line, ...]

    @property
    def by_rate(self) -> list[tuple[int, int, int]]:
        """Each rate with its net sum, and the VAT on that sum."""
        nets = Counter[int]()
        for line in self.lines:
            nets[line.rate] += line.net
        return [(rate, net, vat_on(net, rate)) for rate, net in sorted(nets.items())]

    @property
    def gross(self) -> int:
        return sum(net + vat for _, net, vat in self.by_rate)

    @property
    def sign(self) -> int:
        return 1 if self.kind == "invoice" else -1

    @property
    def fees(self) -> int:
        """What it adds to the household's debt and the chain knows nothing of: VAT and the monthly fee."""
        return self.sign * (self.gross - sum(line.net for line in self.lines if line.item != "monthly_fee"))


@dataclass(frozen=True)
class Bill:
    """A household's month. An amount is positive if the household owes it."""

    name: str
    address: str
    customer: Customer
    reference: str
    documents: tuple[Document, ...]
    previous: int = 0
    """What was open from earlier months."""
    settled: int = 0
    """What the market has settled: negative if paid from the balance, positive if a credit stays in it."""
    under_way: int = 0
    """Earlier debits and payouts that no statement has shown yet. They are never ordered again."""
    method: Method = "none"
    fees_added: int = 0
    """The change in the part of what is open that is VAT and fees."""
    fees_due: int = 0
    """The part of `due` that is VAT and fees."""

    @property
    def added(self) -> int:
        return sum(one.sign * one.gross for one in self.documents) + self.settled

    @property
    def due(self) -> int:
        return self.previous + self.added - self.under_way

    @property
    def is_ordered(self) -> bool:
        """Whether it is in one of the files for the bank."""
        return self.method in ("debit", "payout")


@dataclass(frozen=True)
class Run:
    """A month's bills as they were issued, with all that their pages and the bank's files show."""

    month: str
    market: str
    digest: str
    community: str
    currency: str
    issuer: Issuer
    first_day: date
    last_day: date
    issued: date
    due_date: date
    bills: tuple[Bill, ...]

    def ordered(self, method: Method) -> list[Bill]:
        return [bill for bill in self.bills if bill.method == method]

    def batch(self, method: Method) -> str:
        """The identifier of a file for the bank, by which the bank knows one that it has had before."""
        return f"PW-{self.month}-{self.market[-12:].upper()}-{'DD' if method == 'debit' else 'CT'}"


def vat_on(net: int, rate: int) -> int:
    whole: int = 10**MONEY_DECIMALS
    return round_money(net * rate * whole // BASIS_POINTS, 0) // whole


def cent_of(currency: str) -> int:
    """The currency's smallest unit as an amount of the market."""
    return int(10 ** (MONEY_DECIMALS - currency_places(currency)))


def plain_amount(cents: int, currency: str) -> str:
    """For a table or a script: "-1234.50"."""
    return show_money(cents * cent_of(currency), currency_places(currency)).replace(",", "")


def payment_reference(month: str, seat: int) -> str:
    """A creditor reference of ISO 11649. It depends on nothing that a restored folder could have lost."""
    digits = f"{month.replace('-', '')}{seat:04}"
    return f"RF{check_digits(f'{digits}RF')}{digits}"

"""What each household owes: the bills that were issued, less the payments that the bank has shown.

A month's `issued.json` is written once, before anything that is made from it. `payments.json` only grows.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date
from pathlib import Path

from pydantic import BaseModel

from peerwatt.billing.documents import Bill, Run
from peerwatt.errors import InputError
from peerwatt.files.stored import read_stored, write_stored

_MAX_BYTES = 200_000_000


@dataclass(frozen=True)
class Payment:
    """Money from a household, or with a negative amount to it, under the reference of one of its bills."""

    reference: str
    day: date
    cents: int
    fees: int
    """The part that pays VAT and fees. Energy is paid first."""
    bank_id: str = ""
    is_assigned: bool = False
    """Whether the treasurer said whose it is."""
    is_implied: bool = False
    """Whether it is a debit that only its return has shown."""
    is_return: bool = False


@dataclass
class Account:
    """A household's bills, oldest first, and its payments."""

    bills: list[tuple[Run, Bill]] = field(default_factory=list)
    payments: list[Payment] = field(default_factory=list)

    @property
    def paid(self) -> int:
        return sum(payment.cents for payment in self.payments)

    @property
    def billed(self) -> int:
        """What the bills have left to be paid through the bank."""
        return sum(bill.added for _, bill in self.bills)

    @property
    def fees_billed(self) -> int:
        return sum(document.fees for _, bill in self.bills for document in bill.documents)

    @property
    def fees_open(self) -> int:
        return sum(bill.fees_added for _, bill in self.bills) - sum(one.fees for one in self.payments)

    @property
    def under_way(self) -> list[Bill]:
        """The debits and payouts that were ordered, and that no statement has shown."""
        return [
            bill
            for _, bill in self.bills
            if bill.is_ordered
            and sum(abs(one.cents) for one in self.under(bill) if one.cents * bill.due > 0) < abs(bill.due)
        ]

    def under(self, bill: Bill) -> list[Payment]:
        return [payment for payment in self.payments if payment.reference == bill.reference]


class _Issued(BaseModel):
    run: Run


class _Payments(BaseModel):
    payments: list[Payment] = []
    bookings: int = 0


class Accounts:
    """The folder `invoices`. `household` gives the same text for all the addresses of one household."""

    def __init__(self, path: Path, household: Callable[[str], str]) -> None:
        self.path, self.household = path, household
        self.runs: list[Run] = []
        self.of: defaultdict[str, Account] = defaultdict(Account)
        self.bills: dict[str, Bill] = {}
        """By reference."""
        for file in sorted(path.glob("[0-9][0-9][0-9][0-9]-[0-9][0-9]/issued.json")):
            self._enter(read_stored(file, "invoices", _Issued, limit=_MAX_BYTES).run)
        self._file = path / "payments.json"
        stored = (
            read_stored(self._file, "payments", _Payments, limit=_MAX_BYTES)
            if self._file.exists()
            else _Payments()
        )
        self.bookings = stored.bookings
        """How many bookings the chain had when this folder last made one."""
        for payment in stored.payments:
            if payment.reference not in self.bills:
                raise InputError(
                    "has payments for a month whose issued.json is gone: restore that", self._file
                )
            self.account_of(self.bills[payment.reference]).payments.append(payment)

    def account_of(self, bill: Bill) -> Account:
        return self.of[self.household(bill.address)]

    def issue(self, run: Run) -> None:
        write_stored(self.path / run.month / "issued.json", "invoices", _Issued(run=run), private=True)
        self._enter(run)

    def save_payments(self) -> None:
        payments = [payment for account in self.of.values() for payment in account.payments]
        write_stored(
            self._file, "payments", _Payments(payments=payments, bookings=self.bookings), private=True
        )

    def _enter(self, run: Run) -> None:
        self.runs.append(run)
        for bill in run.bills:
            self.bills[bill.reference] = bill
            self.account_of(bill).bills.append((run, bill))

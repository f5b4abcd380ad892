"""Telling whose payment each entry of a bank's statement is, and whether it has been seen before."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import date

from peerwatt.billing.accounts import Account, Accounts, Payment
from peerwatt.billing.documents import Bill
from peerwatt.billing.entries import Entry
from peerwatt.billing.sepa import FILES
from peerwatt.files.text import words

_REFERENCE = re.compile(r"RF[0-9]{12}")
_NUMBER = re.compile(r"(?<![0-9A-Za-z-])[0-9]{4}-[0-9]{4,}(?![0-9-])")
_IBAN = re.compile(r"(?=([A-Z]{2}[0-9]{2}[0-9A-Z]{11,30}))")
_BATCH = re.compile(r"batch|bulk|collecti|sammel|sammler|einzug|lastschr|remise|prlv|prelev|incasso|domicili")
_SHORTEST_IBAN = 15


class _Doubt(Exception):
    """Why an entry is left to the treasurer."""


@dataclass
class Matches:
    """What one statement came to."""

    new: list[tuple[Bill, Payment]] = field(default_factory=list)
    known: int = 0
    unmatched: list[tuple[Entry, str]] = field(default_factory=list)


class Matcher:
    """Enters one statement's payments in the accounts, which it does not save.

    Formats differ in all but the day and the amount. So a payment is one that was seen before if its
    household has one of that day and amount, which no other entry of this statement has stood for, and to
    which the bank did not give another identifier.
    """

    def __init__(self, accounts: Accounts, currency: str) -> None:
        self._accounts, self._currency, self._matches = accounts, currency, Matches()
        self._taken: set[int] = set()
        bills = accounts.bills.values()
        self._numbered = {document.number: bill for bill in bills for document in bill.documents}
        self._holders: dict[str, set[str]] = {}
        for bill in bills:
            self._holders.setdefault(bill.customer.iban, set()).add(accounts.household(bill.address))

    def match(self, entries: Iterable[Entry], assigned: Mapping[int, Account]) -> Matches:
        """`assigned` has the account that the treasurer named for an entry, by the entry's place."""
        # A debit comes before its return, even on one day and in a file that has the newest first.
        for entry in sorted(entries, key=lambda entry: (entry.day or date.max, entry.cents < 0)):
            try:
                if entry.cents:
                    self._match(entry, assigned.get(entry.place))
                elif _REFERENCE.search(entry.text):
                    raise _Doubt("it has no amount")
            except _Doubt as doubt:
                self._matches.unmatched.append((entry, str(doubt)))
        self._matches.unmatched.sort(key=lambda one: one[0].place)
        return self._matches

    def _match(self, entry: Entry, account: Account | None) -> None:
        if entry.day is None:
            raise _Doubt("the bank has not booked it")
        if entry.currency not in ("", self._currency):
            raise _Doubt(f"it is not in {self._currency}")
        payment = Payment("", entry.day, entry.cents, 0, entry.bank_id)
        earlier = (one for own in self._accounts.of.values() for one in own.payments if one.is_assigned)
        if account:
            if self._is_known(payment, account.payments):
                return
            if self._same(payment, earlier):
                raise _Doubt("it was assigned to another household before")
            ordered = [bill for bill in account.under_way if bill.due == entry.cents]
            self._enter(ordered[0] if ordered else account.bills[-1][1], replace(payment, is_assigned=True))
            return
        try:
            for bill, cents in self._bills(entry, entry.day):
                self._enter(bill, replace(payment, cents=cents))
        except _Doubt:
            if not self._is_known(payment, earlier):
                raise

    def _bills(self, entry: Entry, day: date) -> list[tuple[Bill, int]]:
        """The bill that an entry pays, or all those of a batch, each with its amount."""
        # Banks break a text into lines wherever they like.
        text, known = re.sub(r"[\s-]", "", entry.text).upper(), self._accounts.bills
        named = [known[one] for one in _REFERENCE.findall(text) if one in known]
        ibans = {one[:end] for one in _IBAN.findall(text) for end in range(_SHORTEST_IBAN, len(one) + 1)}
        holders = set[str]().union(*(self._holders.get(iban, ()) for iban in ibans))
        if not named and entry.cents > 0:
            named = [self._numbered[one] for one in _NUMBER.findall(entry.text) if one in self._numbered]
            if holders and not holders >= {self._accounts.household(bill.address) for bill in named}:
                raise _Doubt("it names one household's invoice, and comes from another's account")
        households = {self._accounts.household(bill.address) for bill in named}
        if len(households) == 1:
            return [(max(named, key=lambda bill: bill.reference[4:]), entry.cents)]
        if len(holders) == 1 and not named:
            bills = self._accounts.of[holders.pop()].bills
            for _, bill in sorted(bills, key=lambda one: abs(one[0].due_date - day)):
                if bill.due == entry.cents:
                    return [(bill, entry.cents)]
            raise _Doubt(f"it has no reference, and no bill of {bills[-1][1].name} has this amount")
        return self._batch(entry, day, text, named)

    def _batch(self, entry: Entry, day: date, text: str, named: list[Bill]) -> list[tuple[Bill, int]]:
        """The bills of a file that the bank booked as one sum. The sum alone could be a coincidence."""
        for run in sorted(self._accounts.runs, key=lambda run: abs(run.due_date - day)):
            for method in FILES:
                batch = run.ordered(method)
                is_likely = not named and day >= run.issued and _BATCH.search(words(entry.text[:1_000]))
                is_named = run.batch(method).replace("-", "") in text or set(named) == set(batch)
                if sum(bill.due for bill in batch) == entry.cents and (is_named or is_likely):
                    return [(bill, bill.due) for bill in batch]
        raise _Doubt("it names several households' bills" if named else "it names no bill")

    def _enter(self, bill: Bill, payment: Payment) -> None:
        account = self._accounts.account_of(bill)
        own, payment = account.under(bill), replace(payment, reference=bill.reference)
        # The bank may add its charge to a debit that it returns.
        if bill.method == "debit" and payment.cents <= -bill.due and not payment.is_assigned:
            payment = replace(payment, cents=-bill.due, is_return=True)
        if self._is_known(payment, account.payments):
            return
        is_seen = any(one.cents == bill.due for one in own)
        is_back = any(one.cents == -bill.due for one in own)
        if not payment.is_assigned:
            if payment.is_return and is_back:
                raise _Doubt(f"the debit of {bill.name} was returned already")
            if payment.cents == bill.due and bill.is_ordered and is_seen and not is_back:
                raise _Doubt(f"another entry has settled this bill of {bill.name} already")
            if payment.cents < 0 and not payment.is_return and payment.cents != bill.due:
                raise _Doubt(f"it names a bill of {bill.name}, but not with that bill's amount")
        if bill.is_ordered and payment.cents == -bill.due and not is_seen:
            self._add(account, bill, Payment(bill.reference, payment.day, bill.due, 0, is_implied=True))
        self._add(account, bill, payment)

    def _add(self, account: Account, bill: Bill, payment: Payment) -> None:
        own = account.under(bill)
        beyond_energy = sum(one.cents for one in own) + payment.cents - (bill.due - bill.fees_due)
        fees = max(0, min(beyond_energy, bill.fees_due)) - sum(one.fees for one in own)
        payment = replace(payment, fees=min(fees, account.fees_open))
        account.payments.append(payment)
        self._taken.add(id(payment))
        self._matches.new.append((bill, payment))

    def _same(self, new: Payment, earlier: Iterable[Payment]) -> list[Payment]:
        return [
            one
            for one in earlier
            if one.cents == new.cents
            and id(one) not in self._taken
            and (
                one.day == new.day
                or (one.is_implied and one.reference == new.reference and new.day < one.day)
            )
            and (one.bank_id == new.bank_id or not (one.bank_id and new.bank_id))
        ]

    def _is_known(self, new: Payment, earlier: Iterable[Payment]) -> bool:
        if same := self._same(new, earlier):
            self._taken.add(id(min(same, key=lambda one: (one.day != new.day, one.bank_id != new.bank_id))))
            self._matches.known += 1
        return bool(same)

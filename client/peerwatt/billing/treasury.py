"""Keeping a monthly market's debts in line with the bank.

    open = what the market left to be paid + VAT and fees - payments

The first term comes from events that no booking changes. Whatever is open and is not VAT or a fee is
energy, and `reconcile` makes the chain say the same. It books a difference, not a payment, so to run it
again, or from an older backup, books nothing twice.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime
from typing import NamedTuple

from peerwatt.actions.payments import Payer
from peerwatt.billing.accounts import Accounts
from peerwatt.billing.documents import cent_of
from peerwatt.chain.builds import keccak
from peerwatt.chain.closes import read_closes
from peerwatt.chain.market import Market
from peerwatt.chain.search import find_events
from peerwatt.chain.sender import Sender
from peerwatt.closing.accounts import Claim
from peerwatt.closing.books import Books
from peerwatt.community.folder import CommunityFolder
from peerwatt.community.register import name_key
from peerwatt.errors import InputError, NodeError, Refused
from peerwatt.market.units import parse_money

_SIGNS = {"DebtIncurred": 1, "DebtRepaid": -1, "DebtForgiven": -1, "Booked": 1, "Withdrawn": -1}
"""A booking adds back the repayment that follows it, since the payment is counted already."""


class _Change(NamedTuple):
    """A change in what a household must pay by bank, made by close number `close` or after it."""

    close: int
    by_close: bool
    amount: int


class Overdue(NamedTuple):
    name: str
    cents: int
    since: date
    is_under_way: bool


@dataclass
class Reconciled:
    """In cents: the debts that were booked as paid, and what the next close is to charge again."""

    booked: int = 0
    charged: int = 0


class Treasury:
    """A community's accounts beside its market. A household is known by `accounts.household`."""

    def __init__(self, folder: CommunityFolder, market: Market) -> None:
        if not market.terms.monthly:
            raise InputError(
                "only a monthly market bills in arrears: see `peerwatt init --settlement monthly`"
            )
        self.folder, self.market, self.cent = folder, market, cent_of(folder.currency)
        self.register, self.books = folder.read_register(), Books(folder.books)
        self.accounts = Accounts(folder.invoices, self._household)
        self.refresh()
        digests = [close.proposal.digest.hex() for close in self.closes]
        if [run.digest for run in self.accounts.runs] != digests[: len(self.accounts.runs)]:
            cause = "does not follow the market's closes: restore the month that is missing, or the chain"
            raise InputError(cause, folder.invoices)

    @property
    def today(self) -> date:
        now = max(self.market.node.block().time, datetime.now(UTC).timestamp())
        return datetime.fromtimestamp(now, self.folder.zone).date()

    @property
    def is_restored(self) -> bool:
        """Whether the chain has bookings that this folder does not know of."""
        return self._bookings.total() > self.accounts.bookings

    def acknowledge_bookings(self) -> None:
        self.accounts.bookings = self._bookings.total()

    def refresh(self) -> None:
        """Reads the chain again."""
        self._posted = read_closes(self.market)
        if self._posted and self._posted[-1].status == "applying":
            raise InputError("a close is half applied: run `peerwatt close` again first")
        self.closes = [close for close in self._posted if close.status == "applied"]
        self.keys: defaultdict[str, list[str]] = defaultdict(list)
        """Each household's addresses, by seat."""
        for member, _ in self.closes[-1].proposal.entries[2:] if self.closes else ():
            self.keys[self._household(member)].append(member)
        self._changes: defaultdict[str, list[_Change]] = defaultdict(list)
        self._bookings, self._credits, self._charged = Counter[str](), Counter[str](), set[str]()
        self._follow_events()
        for number, posted in enumerate(self.closes, 1):
            close = self.books.find(posted.proposal.digest)
            # A returned debit is open from the day that it came back, so its charge adds nothing.
            for claim in close.claims if close else ():
                self._changes[self._household(claim.address)].append(_Change(number, True, -claim.amount))
                self._charged.add(claim.id)

    def left_by_market(self, household: str, closes: int, *, since: bool = False) -> int:
        """In cents, up to the close after the first `closes`. With `since`, also all but later closes."""
        changes = self._changes[household]
        exact = sum(one.amount for one in changes if one.close <= closes or (since and not one.by_close))
        return -(-exact // self.cent)

    def open(self, household: str, closes: int | None = None) -> int:
        """What the household owes in cents, for the months that were billed or else for so many `closes`."""
        account = self.accounts.of[household]
        left = self.left_by_market(
            household, len(self.accounts.runs) if closes is None else closes, since=True
        )
        return left + account.fees_billed - account.paid

    def overdue(self) -> Iterator[Overdue]:
        """Payments count against the oldest bills first. A debit that came back is overdue at once."""
        today = self.today
        for household, account in list(self.accounts.of.items()):
            rest, late = self.open(household) + self._payouts_under_way(household), []
            for run, bill in reversed(account.bills):
                part = min(rest, max(bill.added, 0)) if bill is not account.bills[0][1] else rest
                rest -= part
                if part > 0 and (run.due_date < today or any(one.is_return for one in account.under(bill))):
                    late.append((min(run.due_date, today), part))
            if late:
                is_under_way = any(bill.due > 0 for bill in account.under_way)
                name = account.bills[-1][1].name
                yield Overdue(name, sum(part for _, part in late), late[-1][0], is_under_way)

    def withdraw_credits(
        self, payable: Callable[[str], bool], sign: Callable[[str], Sender], notify: Callable[[str], None]
    ) -> None:
        """Moves what closes have credited to the community, for `payable` households whose key is held here.

        What a household has paid in stays in its balance.
        """
        journals, reserve = self.folder.state / "payouts", self.market.terms.reserve
        for household, keys in self.keys.items():
            for key in filter(lambda key: self.folder.member_keystore(key).exists(), keys):
                credit = min(self._credits[key], self.market.account(key).free) if self._credits[key] else 0
                credit = (credit - credit % self.cent) * payable(household)
                if credit or any(journals.glob(f"*-{key}.json")):
                    payer = Payer(self.market, sign(key), journals)
                    unfinished = payer.unfinished()
                    try:
                        payer.withdraw(parse_money(unfinished.split()[1]) if unfinished else credit, reserve)
                    except (Refused, NodeError) as refusal:  # Such as a key that has no coin for gas.
                        if payer.unfinished():
                            raise
                        name = self.register.names().get(key, key)
                        notify(f"The credit of {name} stays in its balance: {refusal}")
        self.refresh()

    def reconcile(self, reserve: Callable[[], Sender]) -> Reconciled:
        """Books the energy that is paid for, and hands the next close the energy of returned debits."""
        done, bookings, claims = Reconciled(), [], self.books.open_claims(self._posted)
        for household, keys in self.keys.items():
            account, debts = self.accounts.of[household], {key: self.market.account(key).owed for key in keys}
            energy = self.open(household, len(self.closes)) + self._payouts_under_way(household)
            energy = max(0, energy - max(0, account.fees_open)) * self.cent
            excess = sum(debts.values()) + sum(one.amount for one in claims if one.address in keys) - energy
            for key, debt in debts.items():
                if (amount := min(debt, excess)) > 0:
                    bookings.append((key, amount, self._booking_id(key)))
                    excess -= amount
            for returned in (self.accounts.bills[one.reference] for one in account.payments if one.is_return):
                amount = min(-excess // self.cent, returned.due - returned.fees_due)
                name = f"return-{returned.reference}"
                if amount > 0 and name not in self._charged | {one.id for one in claims}:
                    claim = Claim(
                        id=name, address=keys[-1], amount=amount * self.cent, reason="returned debit"
                    )
                    self.books.add_claim(claim, self._posted)
                    excess, done.charged = excess + claim.amount, done.charged + amount
        if bookings:
            sender = reserve()
            self.accounts.bookings += len(bookings)
            self.accounts.save_payments()
            self.market.book(sender, bookings)
            self.refresh()
            done.booked = -(-sum(amount for _, amount, _ in bookings) // self.cent)
        return done

    def _booking_id(self, key: str) -> bytes:
        """Counts the key's bookings, so two runs that saw the same debt give the same id."""
        return keccak(f"payment {self._bookings[key]} of {key}".encode())

    def _payouts_under_way(self, household: str) -> int:
        return -sum(min(bill.due, 0) for bill in self.accounts.of[household].under_way)

    def _household(self, address: str) -> str:
        row = self.register.holder(address)
        return name_key(row.name) if row else address

    def _follow_events(self) -> None:
        events = list(find_events(self.market, [*_SIGNS, "CloseApplied", "OwnershipTransferred"]))
        closing = {event.log.transaction for event in events if event.name == "CloseApplied"}
        finished, debts, admin = 0, Counter[str](), ""
        for name, arguments, log in events:
            if name == "OwnershipTransferred":
                admin = arguments["newOwner"]
                continue
            if name == "CloseApplied":
                if arguments["finished"]:
                    if finished == len(self.closes):
                        raise NodeError("a close was applied just now: run the command again")
                    for key, amount in self.closes[finished].proposal.entries[2:]:
                        self._credits[key] = max(0, self._credits[key] - amount + debts[key])
                    finished, debts = finished + 1, Counter()
                continue
            key, by_close = arguments.get("account") or arguments["member"], log.transaction in closing
            amount = _SIGNS[name] * arguments["amount"]
            debts[key] += amount * by_close
            self._bookings[key] += name == "Booked"
            if name == "Withdrawn":
                self._credits[key] = max(0, self._credits[key] + amount)
            if name != "Withdrawn" or arguments["receiver"] in {self.market.terms.reserve, admin} - {key}:
                self._changes[self._household(key)].append(_Change(finished + by_close, by_close, amount))

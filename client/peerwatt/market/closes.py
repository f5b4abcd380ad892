"""A monthly market's accounts in memory, kept by the same rules as `contracts/MonthlyMarket.sol`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from peerwatt.errors import Refused
from peerwatt.market.delivery import collateral
from peerwatt.market.ledger import Ledger, _Auction
from peerwatt.market.orders import Rejection
from peerwatt.market.terms import Terms
from peerwatt.market.units import format_money

_DAY = 86_400


class Entry(NamedTuple):
    """What one account pays in a close. A negative amount is a credit."""

    account: str
    amount: int


@dataclass(slots=True)
class _Stake:
    """One trader's collateral for one UTC day, and its net purchase in its last slot of that day."""

    collateral: int = 0
    last_slot: int = 0
    position_wh: int = 0


class MonthlyLedger(Ledger):
    """`owed` is a member's debt to the reserve here. `held` is what a close has taken and not paid out."""

    def __init__(self, terms: Terms, slot_seconds: int) -> None:
        super().__init__(terms)
        self.held = 0
        self._slot_seconds = slot_seconds
        self._stakes: dict[str, dict[int, _Stake]] = {}

    def free(self, account: str) -> int:
        """What the account may withdraw. A debtor may withdraw nothing."""
        return 0 if self.owed(account) else super().free(account)

    def collateral(self, account: str) -> int:
        return self._accounts[account].collateral

    def commit(self, member: str) -> Rejection | None:
        auction = self._current()
        may_commit = (
            member in self.members and member not in auction.sealed and member not in auction.revealed
        )
        return Rejection.BOND_UNFUNDED if may_commit and self.owed(member) else super().commit(member)

    def apply_close(
        self, entries: Sequence[Entry], slots: range, steps: range | None = None
    ) -> dict[str, int]:
        """Takes some steps of a close, or all, and returns by how much each debt rose or fell.

        There is a step for each entry's debit, then one for the reserve, and then one for each credit.
        If the reserve is short, its step is refused and the earlier ones stay taken.
        """
        count, reserve, debts = len(entries), self.terms.reserve, {}
        for step in range(2 * count + 1) if steps is None else steps:
            if step == count:
                credits = sum(-amount for account, amount in entries if amount < 0 and account != reserve)
                self._spend_reserve(credits - self.held)
                self.held = credits
                continue
            account, amount = entries[step % (count + 1)]
            if step < count:
                self.free_collateral(account, slots)
            if step < count and amount > 0 and account != reserve:
                self.held += (paid := self._take(account, amount))
                self._accounts[account].owed += amount - paid
                debts[account] = amount - paid
            elif step > count and amount < 0 and account != reserve:
                self.held += amount
                debts[account] = -self._pay(account, -amount)
        return {account: change for account, change in debts.items() if change}

    def free_collateral(self, member: str, slots: range) -> int:
        """Frees each day that these slots touch, unless the member also traded later on that day."""
        stakes, days = self._stakes.get(member, {}), range(self._day(slots[0]), self._day(slots[-1]) + 1)
        over = [day for day, stake in stakes.items() if day in days and stake.last_slot < slots.stop]
        freed = sum(stakes.pop(day).collateral for day in over)
        self._accounts[member].collateral -= freed
        return freed

    def collect_debt(self, member: str) -> int:
        """Pays as much of the member's debt as its balance allows."""
        return self._pay(member, self._take(member, self.owed(member)))

    def forgive(self, member: str, amount: int) -> None:
        if not 0 < amount <= self.owed(member):
            raise Refused("NoSuchDebt", f"{member} owes {format_money(self.owed(member))}")
        self._accounts[member].owed -= amount

    def book_payment(self, member: str, amount: int) -> int:
        """Books a bank payment out of the reserve, and returns the part of it that repaid a debt."""
        repaid = min(amount, self.owed(member))
        self._spend_reserve(amount - repaid)
        self._accounts[self.terms.reserve].balance -= repaid
        return self._pay(member, amount)

    def _take(self, account: str, most: int) -> int:
        taken = min(most, super().free(account))
        self._accounts[account].balance -= taken
        return taken

    def _pay(self, account: str, amount: int) -> int:
        """Pays the account, whose debt comes first. Returns what was repaid."""
        funds = self._accounts[account]
        repaid = min(amount, funds.owed)
        funds.balance += amount - repaid
        funds.owed -= repaid
        self._accounts[self.terms.reserve].balance += repaid
        return repaid

    def _spend_reserve(self, amount: int) -> None:
        if amount > self.balance(self.terms.reserve):
            raise Refused("ReserveShort", f"this needs {format_money(amount)} from the reserve")
        self._accounts[self.terms.reserve].balance -= amount

    def _fill(self, auction: _Auction, member: str, bought_wh: int, amount: int) -> None:
        account, stakes = self._accounts[member], self._stakes.setdefault(member, {})
        stake = stakes.setdefault(self._day(auction.slot), _Stake())
        before = stake.position_wh if stake.last_slot == auction.slot else 0
        more = collateral(before + bought_wh, auction.band) - collateral(before, auction.band)
        stake.collateral, stake.last_slot = stake.collateral + more, auction.slot
        stake.position_wh = before + bought_wh
        account.balance += amount
        account.collateral += more

    def _day(self, slot: int) -> int:
        return slot * self._slot_seconds // _DAY

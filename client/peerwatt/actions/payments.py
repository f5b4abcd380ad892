"""Deposits, withdrawals and mints that happen once, however often they are interrupted.

A payment's journal lasts from before its transaction is signed until its result has been shown. While it
lasts, the same request finishes that payment, and any other is refused. Afterwards the same request is a new
payment.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path

from platformdirs import user_state_path

from peerwatt.actions.locks import locks
from peerwatt.chain.journal import FileJournal, unfinished_purpose
from peerwatt.chain.market import Market
from peerwatt.chain.node import Receipt
from peerwatt.chain.search import find_events
from peerwatt.chain.sender import Sender, Unresolved
from peerwatt.chain.tokens import BANNED, is_banned, minter
from peerwatt.errors import InputError, NodeError, Refused
from peerwatt.files.output import exclusively
from peerwatt.market.units import format_money
from peerwatt.services.keeper import free_funds

RERUN_ADVICE = "Run the same command again: it finishes this payment and does not make a second"


def journals_folder() -> Path:
    """One folder for each user, so that a rerun finds its journal from anywhere."""
    return user_state_path("peerwatt", appauthor=False) / "payments"


def deposit_request(amount: int, account: str) -> str:
    """The command that makes this deposit, by which its journal knows it."""
    return f"deposit {format_money(amount)} --for {account}"


@dataclass(frozen=True)
class Payment:
    """A deposit or a withdrawal that is confirmed.

    Attributes
    ----------
    amount : int
        In 1e-18 of the currency.
    transaction : str
        Its hash.
    resumed : bool
        Whether this call finished an earlier request, and made no new payment.

    Examples
    --------
    >>> payment = wallet.deposit(peerwatt.parse_money("5"))
    >>> peerwatt.format_money(payment.amount), payment.resumed
    ('5', False)
    """

    amount: int
    transaction: str
    resumed: bool


@dataclass(frozen=True)
class Payer:
    """One key's payments in one market. `show` gets each result while its journal still stands."""

    market: Market
    sender: Sender
    journals: Path
    show: Callable[[Payment], None] = lambda _: None
    notify: Callable[[str], None] = lambda _: None
    zone: tzinfo = UTC
    """The clock of the times in a refusal."""

    def deposit(self, amount: int, account: str) -> Payment:
        market, terms = self.market, self.market.terms

        def check() -> int:
            self._check_amount(amount)
            if not market.account(account).seat and account not in terms.service_accounts.values():
                raise Refused("NotMember", f"{account} is not a member: the admin must add it first")
            held = market.token.view("balanceOf", self.sender.address) * market.scale
            if held < amount:
                detail = f"{self.sender.address} holds {format_money(held)}, not {format_money(amount)}"
                raise Refused("ERC20InsufficientBalance", detail)
            if is_banned(market, (self.sender.address, account)):
                raise Refused("MarketBanned", f"nothing was paid in: {BANNED}")
            return amount

        return self._once(
            deposit_request(amount, account),
            check,
            lambda amount, journal: market.deposit(self.sender, account, amount, journal).receipts[0],
        )

    def withdraw(self, amount: int | None, receiver: str, account: str | None = None) -> Payment:
        """Withdraws `amount`, or with None all that is free or can be freed.

        `account` is a member that has named this key as its recovery address.
        """
        market, sender = self.market, self.sender
        if receiver in (market.address, market.token.address):
            raise InputError(
                f"{receiver} is the market's or the token's contract: tokens sent there are lost"
            )
        request = f"withdraw {'all' if amount is None else format_money(amount)} --to {receiver}"
        if account is None or account == sender.address:
            return self._once(
                request,
                lambda: self._withdrawable(amount, sender.address),
                lambda amount, journal: market.withdraw(sender, amount, receiver, journal).receipts[0],
            )

        def recoverable() -> int:
            if market.recovery_of(account) != sender.address:
                detail = f"{account} has not named {sender.address} as its recovery address"
                raise Refused("NotRecoveryAddress", detail)
            return self._withdrawable(amount, account)

        return self._once(
            f"{request} --for {account}",
            recoverable,
            lambda amount, journal: market.recover(sender, account, amount, receiver, journal).receipts[0],
        )

    def mint(self, amount: int, receiver: str) -> Payment:
        market = self.market

        def send(amount: int, journal: FileJournal) -> Receipt:
            try:
                return market.token.send(
                    self.sender, "mint", receiver, market.tokens(amount), journal=journal
                )
            except Refused as refusal:
                detail = f"only the test token can be minted, and only by its owner ({refusal.detail})"
                if (owner := minter(market)) and owner != self.sender.address:
                    detail = (
                        f"the test token can be minted only by its owner, {owner}. "
                        "That key passes this on with `peerwatt admin hand-over`"
                    )
                raise Refused(refusal.rule, detail) from None

        return self._once(
            f"admin mint {format_money(amount)} {receiver}", lambda: self._check_amount(amount), send
        )

    def unfinished(self) -> str | None:
        """The request of the payment that was interrupted, if there is one."""
        earlier = unfinished_purpose(self._journal_path())
        return earlier["request"] if earlier else None

    def _journal_path(self) -> Path:
        # A chain that was started afresh can have the same id and addresses, but not the same blocks.
        born = self.market.first_block().hash
        return self.journals / f"{self.market.address}-{born[2:10]}-{self.sender.address}.json"

    def _once(
        self, request: str, decide: Callable[[], int], send: Callable[[int, FileJournal], Receipt]
    ) -> Payment:
        path = self._journal_path()
        with exclusively(path):
            earlier = unfinished_purpose(path)
            if earlier and earlier["request"] != request:
                raise InputError(
                    f"`peerwatt {earlier['request']}` was interrupted, and may have taken effect. "
                    f"Run that first: it finishes that payment and does not make a second. "
                    f"Its journal is {path}"
                )
            amount = int(earlier["amount"]) if earlier else decide()
            journal = FileJournal(path, {"request": request, "amount": str(amount)})
            with self._advising(journal):
                receipt = send(amount, journal)
            payment = Payment(amount, receipt.transaction, resumed=bool(earlier))
            self.show(payment)
            journal.close()
        return payment

    @contextmanager
    def _advising(self, journal: FileJournal) -> Iterator[None]:
        try:
            yield
        except Unresolved as error:
            raise Unresolved(
                f"{error}. Run the same command with --rpc and such a node: it finishes this payment and "
                f"does not make a second. If there is none, see from the balances whether it was made, and "
                f"only then delete {journal.path}"
            ) from error
        except (NodeError, KeyboardInterrupt) as error:
            if journal.path.exists():
                if isinstance(error, NodeError):
                    raise NodeError(f"{error}. {RERUN_ADVICE}") from error
                self.notify(f"Interrupted. {RERUN_ADVICE}.")
            raise

    def _check_amount(self, amount: int) -> int:
        if amount <= 0:
            raise InputError(f"the amount must be above zero, not {format_money(amount)}")
        self.market.tokens(amount)
        return amount

    def _withdrawable(self, amount: int | None, address: str) -> int:
        market = self.market
        if amount is None or self._check_amount(amount) > market.account(address).free:
            for step in free_funds(market, self.sender, address):
                self.notify(step)
        account = market.account(address)
        free = account.free - account.free % market.scale
        if free and free >= (amount or 0):
            return amount or free
        if not account.seat and address not in market.terms.service_accounts.values():
            raise Refused("NotMember", f"{address} is not a member, and has nothing to withdraw")
        detail = f"{format_money(free)} is free to withdraw, of a balance of {format_money(account.balance)}"
        if market.terms.monthly and account.owed:
            detail += f", because the account owes {format_money(account.owed)}"
        reasons = [lock.describe(format_money, self.zone) for lock in locks(market, address)]
        raise Refused("InsufficientFunds", "\n".join([detail, *reasons]))


def first_deposits(
    payer: Payer, accounts: Sequence[str], amount: int, households: Mapping[str, str], *, may_mint: bool
) -> list[str]:
    """Pays `amount` into each account that has never had a deposit, and returns those accounts.

    Accounts that have the same name in `households` count as one. The chain says who has had a deposit, and
    the payer's journal covers one that is on its way, so a second call pays nobody twice. With `may_mint`,
    the test tokens that the payer lacks are minted.
    """
    market, unfinished = payer.market, payer.unfinished()
    paid = [account for account in accounts if deposit_request(amount, account) == unfinished]
    for account in paid:
        payer.deposit(amount, account)
    receivers = (event.arguments["account"] for event in find_events(market, ["Deposited"]))
    funded = {households.get(account, account) for account in receivers}
    due = {name: one for one in accounts if (name := households.get(one, one)) not in funded}
    if due:
        _provide(payer, market.tokens(amount) * len(due), may_mint)
    for account in due.values():
        payer.deposit(amount, account)
    return [*paid, *due.values()]


def _provide(payer: Payer, tokens: int, may_mint: bool) -> None:
    """Makes sure that all the deposits can be paid, and approves them at once."""
    market, sender = payer.market, payer.sender
    if (short := tokens - market.token.view("balanceOf", sender.address)) > 0:
        lacking = format_money(short * market.scale)
        if not may_mint:
            detail = f"the members are admitted, but {sender.address} lacks {lacking} for their deposits"
            raise Refused("ERC20InsufficientBalance", detail)
        market.token.send(sender, "mint", sender.address, short)
        payer.notify(f"Minted {lacking} of the test token.")
    market.approve(sender, tokens)

"""The Python API for a deployed market. It shares its journals, and so its guarantees, with the commands."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from peerwatt.actions.payments import Payer, Payment, journals_folder
from peerwatt.chain.addresses import parse_address
from peerwatt.chain.deployment import Deployment, read_deployment
from peerwatt.chain.keystores import open_keystore
from peerwatt.chain.market import Market
from peerwatt.community.folder import is_community, read_folder
from peerwatt.errors import InputError
from peerwatt.market.orders import Band, Step, plain_steps
from peerwatt.services.agent.manual_order import Ending, HandOrder
from peerwatt.services.agent.trader import open_trader
from peerwatt.services.runtime import Process, surviving


@dataclass(frozen=True)
class Funds:
    """An account in the market. Amounts are in 1e-18 of the currency.

    Attributes
    ----------
    balance : int
        All that it holds, locked or not.
    free : int
        What it may withdraw now.
    collateral : int
        What is locked until the readings of its slots are in.
    owed : int
        The retailer's debt to it. In a monthly market it is its own debt, and a pooled one has none.
    is_member : bool
        Whether it is admitted now.

    Examples
    --------
    >>> peerwatt.format_money(market.funds(wallet.address).free)
    '5'
    """

    balance: int
    free: int
    collateral: int
    owed: int
    is_member: bool


def connect(deployment: Path | str, *, rpc: Sequence[str] = ()) -> "LiveMarket":
    """Opens a deployed market.

    Parameters
    ----------
    deployment : Path or str
        The deployment file that `peerwatt init`, `join` or `deploy` wrote.
    rpc : sequence of str, optional
        Nodes to use in place of the file's.

    Returns
    -------
    LiveMarket
        The market, which can be read without a key.

    Examples
    --------
    >>> peerwatt.connect("deployment.json").mechanism
    'midpoint'
    """
    deployed = read_deployment(Path(deployment))
    return LiveMarket(deployed, deployed.connect(_urls(rpc)))


class LiveMarket:
    """A deployed market, as `connect` returns it.

    Attributes
    ----------
    address : str
        The market's contract.
    chain_id : int
        The chain that holds it.
    mechanism : str
        The auction rule's name.
    slot_seconds : int
        The length of a delivery slot.
    bond : int
        What an order loses if it is sealed and not revealed, in 1e-18 of the currency.
    fee_bps : int
        The grid fee, in basis points of a seller's receipts.

    Examples
    --------
    >>> peerwatt.connect("deployment.json").slot_seconds
    3600
    """

    def __init__(self, deployment: Deployment, market: Market) -> None:
        self._deployment, self._market = deployment, market
        self.address: str = market.address
        self.chain_id: int = deployment.chain_id
        self.mechanism: str = market.terms.mechanism
        self.slot_seconds: int = market.timing.slot_seconds
        self.bond: int = market.terms.bond
        self.fee_bps: int = market.terms.fee_bps

    def funds(self, address: str) -> Funds:
        """Any account's funds now.

        Parameters
        ----------
        address : str
            A member or a service account.

        Returns
        -------
        Funds
            Its amounts, in 1e-18 of the currency.

        Examples
        --------
        >>> market.funds(wallet.address).is_member
        True
        """
        account = self._market.account(parse_address(address))
        return Funds(account.balance, account.free, account.collateral, account.owed, account.admitted)

    def band(self, at: datetime | None = None) -> Band:
        """The export and import price of a slot.

        Parameters
        ----------
        at : datetime, optional
            A time in the slot, with its zone. By default, the slot is the one that is being auctioned.

        Returns
        -------
        Band
            Both prices, in millionths of the currency per kWh.

        Examples
        --------
        >>> market.band().import_price
        200000
        """
        if at is None:
            return self._market.band(self._market.node.block().time // self.slot_seconds + 1)
        if at.utcoffset() is None:
            raise InputError("the time needs a time zone")
        return self._market.band(int(at.timestamp()) // self.slot_seconds)

    def wallet(
        self,
        keystore: Path | str,
        password: str,
        *,
        relays: Sequence[str] = (),
        state: Path | str | None = None,
    ) -> "Wallet":
        """Opens a key.

        Parameters
        ----------
        keystore : Path or str
            The key's file.
        password : str
            The keystore's password.
        relays : sequence of str, optional
            The URLs of operators that pay the gas of orders.
        state : Path or str, optional
            The folder for its order journal. By default, the one that `peerwatt order` would use.

        Returns
        -------
        Wallet
            The key in this market.

        Examples
        --------
        >>> wallet = market.wallet("keys/household.json", password)
        """
        keystore = Path(keystore)
        account = open_keystore(keystore, password)
        process = Process.of(self._deployment, self._market, account, Path(state or _state_of(keystore)))
        return Wallet(process, _urls(relays))


class Wallet:
    """One key in a market, as `LiveMarket.wallet` returns it. After an interrupt, repeat the same call.

    Attributes
    ----------
    address : str
        The key's address.

    Examples
    --------
    >>> wallet = market.wallet("keys/household.json", password)
    >>> payment = wallet.deposit(peerwatt.parse_money("20"))
    """

    def __init__(self, process: Process, relays: Sequence[str]) -> None:
        self._process, self._relays = process, relays
        self.address: str = process.sender.address

    def deposit(self, amount: int, *, account: str | None = None) -> Payment:
        """Pays this key's tokens into the market.

        Parameters
        ----------
        amount : int
            In 1e-18 of the currency.
        account : str, optional
            The member or service account that gets them. By default, this key's own.

        Returns
        -------
        Payment
            The amount and its transaction.

        Examples
        --------
        >>> payment = wallet.deposit(peerwatt.parse_money("20"))
        """
        return self._payer().deposit(amount, parse_address(account or self.address))

    def withdraw(
        self, amount: int | None = None, *, receiver: str | None = None, account: str | None = None
    ) -> Payment:
        """Takes tokens out of the market, after freeing whatever can be freed.

        Parameters
        ----------
        amount : int, optional
            In 1e-18 of the currency. By default, all that is free.
        receiver : str, optional
            The address that gets the tokens. By default, this key's.
        account : str, optional
            A member that has named this key as its recovery address. By default, this key's own account.

        Returns
        -------
        Payment
            The amount and its transaction.

        Examples
        --------
        >>> payment = wallet.withdraw(peerwatt.parse_money("2"))
        """
        member = None if account is None else parse_address(account)
        return self._payer().withdraw(amount, parse_address(receiver or self.address), member)

    def set_recovery(self, address: str | None) -> None:
        """Names the address that may withdraw this member's free balance. A retail market has none.

        Parameters
        ----------
        address : str or None
            It has that power at once, so guard its key like this one. None takes the power away.

        Examples
        --------
        >>> wallet.set_recovery(spare.address)
        >>> payment = spare.withdraw(peerwatt.parse_money("1"), account=wallet.address)
        """
        payer = self._payer()
        payer.market.set_recovery(payer.sender, None if address is None else parse_address(address))

    def order(self, steps: Sequence[Step] = ()) -> Ending:
        """Seals an order in the next auction, reveals it, and returns when that auction has ended.

        Parameters
        ----------
        steps : sequence of Step, optional
            The order. With none, the journal's last order is seen through.

        Returns
        -------
        Ending
            The auction, how it ended, and this member's trades.

        Examples
        --------
        >>> ending = wallet.order([peerwatt.Step(peerwatt.Side.BUY, 500, peerwatt.parse_price("0.18"))])
        >>> [trade.wh for trade in ending.trades]
        [500]
        """
        self._process.market.node.check_auctions()
        watch = self._process.watch
        with open_trader(self._process, self._relays) as member:
            hand = HandOrder(member, watch, plain_steps(steps))
            while not hand.is_done(asked_to_stop=False):
                with surviving("following the chain"):
                    hand.step()
                time.sleep(watch.pace.poll_seconds)
        assert hand.ending is not None
        return hand.ending

    def _payer(self) -> Payer:
        deployment, market, sender, *_ = self._process
        return Payer(market, deployment.sender(market.node, sender.account), journals_folder())


def _state_of(keystore: Path) -> Path:
    """A community's state folder for one of its keys, and otherwise the key's own folder."""
    for keys in keystore.absolute().parents[:2]:
        if keys.name == "keys" and is_community(keys.parent):
            return read_folder(keys.parent).state
    return keystore.parent


def _urls(urls: Sequence[str]) -> Sequence[str]:
    return [urls] if isinstance(urls, str) else urls

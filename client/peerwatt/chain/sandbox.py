"""A throwaway market with play money on a development chain, for `clear --chain`, `run` and tests."""

import secrets
import time
from collections.abc import Mapping
from dataclasses import replace

from eth_account import Account
from eth_account.signers.local import LocalAccount

from peerwatt.chain.builds import depositor_build, keccak, token_build
from peerwatt.chain.contract import Contract
from peerwatt.chain.market import Market
from peerwatt.chain.node import Node, RpcError
from peerwatt.chain.pages import batches
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import ContractTerms
from peerwatt.chain.timing import Timing
from peerwatt.errors import NodeError
from peerwatt.market.orders import Band
from peerwatt.market.terms import Terms
from peerwatt.market.units import MAX_PRICE

_GAS_MONEY = 100 * 10**18
_FUNDING_SECONDS = 60
_MOST_SINGLE_DEPOSITS = 20
"""Past this, deposits go in batches: a development node spends far longer on a block than on a deposit."""
_DEPOSIT_GAS = 60_000


def play_account(label: str) -> LocalAccount:
    """A key that anyone can derive from its label, and so one for play money only."""
    account: LocalAccount = Account.from_key(keccak(f"peerwatt play key {label}".encode()))
    return account


class Sandbox:
    """One sender that is admin, relay and clearer, funded from the node's first unlocked account."""

    def __init__(self, node: Node) -> None:
        self.node = node
        self.meter = play_account("meter")
        self.moves_time = self._can_mine()
        # A fixed key gives the same addresses, and so the same gas, in every run on a fresh chain. On a chain
        # with a past it could meet the nonces of another run.
        fresh = self.moves_time and node.block().number <= 1
        self.sender = self.funded(play_account("admin" if fresh else secrets.token_hex()))

    def funded(self, account: LocalAccount) -> Sender:
        """A sender for `account`, with coin for its gas."""
        try:
            faucet = self.node.request("eth_accounts")[0]
        except (RpcError, IndexError, TypeError):
            raise NodeError(
                "the node has no unlocked account to pay for a throwaway market: use a development node "
                "(anvil, geth --dev), or `peerwatt deploy` for a real one"
            ) from None
        transfer = {"from": faucet, "to": account.address, "value": hex(_GAS_MONEY)}
        self.node.request("eth_sendTransaction", transfer)
        deadline = time.monotonic() + _FUNDING_SECONDS
        while self.node.coin(account.address) < _GAS_MONEY:
            if time.monotonic() > deadline:
                raise NodeError(f"the node mined no block in {_FUNDING_SECONDS} s")
            time.sleep(0.1)
        return Sender(self.node, account)

    def deploy(self, terms: Terms, timing: Timing, band: Band, *, decimals: int = 18) -> Market:
        """A new token and a market on it. The sender holds plenty of the token, approved for the market."""
        sender = self.sender
        token = Contract.deploy(sender, token_build(), sender.address, decimals)
        grid, retailer, sponsor, reserve = (
            play_account(role).address for role in ("grid", "retailer", "sponsor", "reserve")
        )
        terms = replace(terms, grid=grid, retailer=retailer, sponsor=sponsor, reserve=reserve)
        contract_terms = ContractTerms(token.address, terms, timing)
        market = Market.deploy(
            sender,
            contract_terms,
            band,
            clearer=sender.address,
            meter=self.meter.address,
            price_limit=MAX_PRICE + 1,
        )
        token.send(sender, "mint", sender.address, 2**128)
        token.send(sender, "approve", market.address, 2**256 - 1)
        return market

    def fund(self, market: Market, deposits: Mapping[str, int]) -> None:
        """Pays each amount into its account, out of the sender's tokens."""
        sender = self.sender
        entries = [(account, market.tokens(amount)) for account, amount in deposits.items() if amount]
        if len(entries) <= _MOST_SINGLE_DEPOSITS:
            for entry in entries:
                market.send(sender, "deposit", *entry)
            return
        depositor = Contract.deploy(sender, depositor_build())
        market.token.send(sender, "transfer", depositor.address, sum(tokens for _, tokens in entries))
        for part in batches(entries, lambda _: _DEPOSIT_GAS, self.node.gas_cap):
            depositor.send(sender, "depositAll", market.address, market.token.address, part)

    def wait_until(self, moment: int) -> None:
        """Returns once the latest block is no earlier than `moment`, skipping ahead if the node allows it."""
        if self.moves_time:
            if self.node.block().time < moment:
                self.node.request("evm_setNextBlockTimestamp", hex(moment))
                self.node.request("evm_mine")
            return
        while self.node.block().time < moment:
            time.sleep(0.2)
            if time.time() > moment + 1.5:
                self.sender.send(self.sender.address)  # Some nodes seal a block only for a transaction.

    def _can_mine(self) -> bool:
        try:
            self.node.request("evm_mine")
        except RpcError:
            return False
        return True

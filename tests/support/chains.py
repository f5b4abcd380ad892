"""An anvil with one funded key, for tests of sending."""

from contextlib import contextmanager
from dataclasses import replace

from peerwatt.chain import connections
from peerwatt.chain.node import Node
from peerwatt.chain.sandbox import play_account
from peerwatt.chain.sender import Patience, Sender
from tests.support.nodes import anvil
from tests.support.waiting import until

KEY, PAYEE, OTHER = play_account("payer"), play_account("payee").address, play_account("other").address
QUICK = Patience(resend_seconds=0.2, give_up_seconds=30, poll_seconds=0.02)
BRIEF = replace(QUICK, resend_seconds=60, give_up_seconds=0.1)
GWEI = 10**9


class Chain:
    def __init__(self, url):
        self.url, self.node = url, Node.connect([url])
        self.ask = self.node.request
        self.ask("anvil_setBalance", KEY.address, hex(10**20))

    def sender(self, patience=QUICK, urls=(), **settings):
        return Sender(Node.connect(urls or [self.url], **settings), KEY, patience)

    def paid(self, address=PAYEE):
        return self.node.number("eth_getBalance", address, "latest")

    def pooled(self):
        return [each for own in self.ask("txpool_content")["pending"].values() for each in own.values()]

    def mine_until(self, future):
        until(lambda: self.ask("evm_mine") and future.done())
        return future.result()

    def rival(self, nonce, fee=400 * GWEI):
        """A transaction from a wallet with the same key."""
        fields = {"to": OTHER, "value": 1, "gas": 21_000, "nonce": nonce, "chainId": self.node.chain_id}
        signed = KEY.sign_transaction(fields | {"maxFeePerGas": fee, "maxPriorityFeePerGas": fee})
        self.ask("eth_sendRawTransaction", signed.raw_transaction.to_0x_hex())


def time_out_only(monkeypatch, hangs):
    """Keeps a node's timeout for the requests that `hangs(url, method)`. A busy machine slows the others."""
    real = connections._transport

    def transport(url, timeout):
        hasty, patient = real(url, timeout), real(url, 60)
        return lambda method, parameters: (hasty if hangs(url, method) else patient)(method, parameters)

    monkeypatch.setattr(connections, "_transport", transport)


@contextmanager
def running(*flags):
    with anvil("--accounts", 0, *flags) as url:
        yield Chain(url)

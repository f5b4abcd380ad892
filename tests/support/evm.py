"""A fast EVM for the contracts' tests: anvil under London rules, with a clock that moves only when told."""

import json
import os
from contextlib import contextmanager
from pathlib import Path
from socket import AF_UNIX, socket
from tempfile import TemporaryDirectory

from peerwatt.chain.builds import Build, checker_build, market_build, monthly_build, pooled_build
from peerwatt.chain.node import TRANSACTION_GAS_CAP, Node, Reverted
from peerwatt.chain.sender import MAX_TRANSACTION_BYTES
from tests.support.nodes import anvil

START = 1_800_000_000

# scripts/mutate.py sets these two, to run the tests against its own builds of the contracts.
BUILD_VARIABLE = "PEERWATT_TEST_BUILD"
CHAIN_ID_VARIABLE = "PEERWATT_TEST_CHAIN_ID"
BUILDS = "PeerwattMarket", "PooledMarket", "MonthlyMarket", "ResultChecker"

_ENVELOPE_BYTES = 512
"""Room for a transaction's other fields and its signature."""


def load_build(path):
    return Build(json.loads(Path(path).read_text()))


class Evm:
    def __init__(self, node, folder=None):
        self.node = node
        builds = dict(
            zip(BUILDS, [market_build(), pooled_build(), monthly_build(), checker_build()], strict=True)
        )
        builds |= {path.stem: load_build(path) for path in Path(folder).glob("*.json")} if folder else {}
        self.build, self.pooled_build, self.monthly_build, self.checker_build = builds.values()
        self.now = START

    def skip_to(self, moment):
        """Makes `moment` the time of every block until the next skip."""
        assert moment >= self.now
        if moment > self.now:
            self.node.request("evm_mine", moment)
            self.now = moment

    @contextmanager
    def undone(self):
        """Takes back everything that happens in the block, time included."""
        snapshot, then = self.node.request("evm_snapshot"), self.now
        try:
            yield
        finally:
            assert self.node.request("evm_revert", snapshot)
            self.now = then


class Puppet:
    """Stands in for a `Sender` with any address. Even a transaction that reverts is mined."""

    def __init__(self, node, address):
        self.node = node
        self.address = address

    def send(self, to, data, journal=None):
        assert to is None or len(data) + _ENVELOPE_BYTES <= MAX_TRANSACTION_BYTES
        fields = {"from": self.address, "to": to, "data": f"0x{data.hex()}", "gasPrice": "0x0"}
        fields["gas"] = hex(self.node.gas_cap if to else self.node.block().gas_limit)
        transaction = self.node.request("eth_sendTransaction", fields)
        self.node.request("evm_mine")
        receipt = self.node.receipt(transaction)
        if not receipt.succeeded:
            # Neither the state nor the time has changed, so a call fails for the same reason.
            self.node.request("eth_call", fields, "latest")
            raise Reverted(b"")
        return receipt


@contextmanager
def running_evm():
    other_build = os.environ.get(BUILD_VARIABLE)
    flags = ["--hardfork", "london", "--timestamp", START, "--prune-history", "--accounts", 0]
    # When anvil mines by itself, a transaction can linger in its pool and be mined again after `undone`.
    flags += ["--no-mining", "--auto-impersonate", "--base-fee", 0, "--gas-price", 0]
    flags += ["--chain-id", os.environ.get(CHAIN_ID_VARIABLE, 31337)]
    flags += ["--gas-limit", TRANSACTION_GAS_CAP * (4 if other_build else 1)]
    flags += ["--disable-code-size-limit"] if other_build else []
    with TemporaryDirectory() as folder, anvil(*flags, "--ipc", f"{folder}/ipc"), socket(AF_UNIX) as line:
        line.connect(f"{folder}/ipc")
        answers = line.makefile("rb")

        def transport(method, parameters):
            # Several times as fast as HTTP, and the tests make some 100,000 calls.
            request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters}
            line.sendall(json.dumps(request).encode())
            return json.loads(answers.readline())

        node = Node({"anvil": transport})
        node.request("anvil_setBlockTimestampInterval", 0)
        yield Evm(node, other_build)

"""One deployed contract: calls and transactions by function name, with refusals in plain words."""

from collections.abc import Mapping
from typing import Any

from peerwatt.chain.builds import Build
from peerwatt.chain.node import Node, Receipt
from peerwatt.chain.refusals import explained
from peerwatt.chain.sender import Journal, Sender


class Contract:
    """`names` gives addresses the names that error messages use."""

    def __init__(
        self, node: Node, address: str, build: Build, names: Mapping[str, str] | None = None
    ) -> None:
        self.node = node
        self.address = address
        self.build = build
        self.names = names or {}

    @classmethod
    def deploy(
        cls, sender: Sender, build: Build, *arguments: object, journal: Journal | None = None
    ) -> "Contract":
        with explained():
            receipt = sender.send(None, build.encode_deployment(*arguments), journal=journal)
        assert receipt.created is not None
        return cls(sender.node, receipt.created, build)

    def view(self, function: str, *arguments: object, block: int | None = None) -> Any:
        """The function's return value at `block`, or now."""
        with explained(self.names):
            data = self.node.call(self.address, self.build.encode_call(function, *arguments), block=block)
        return self.build.decode_result(function, data)

    def send(
        self, sender: Sender, function: str, *arguments: object, journal: Journal | None = None
    ) -> Receipt:
        with explained(self.names):
            return sender.send(self.address, self.build.encode_call(function, *arguments), journal=journal)

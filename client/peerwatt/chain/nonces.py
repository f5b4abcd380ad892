"""What became of a nonce. A transaction moves to a new one only when it can never be mined at the old."""

from bisect import bisect_left
from collections.abc import Sequence
from enum import Enum, auto

from peerwatt.chain.node import Node, Receipt, RpcError


class Fate(Enum):
    UNUSED = auto()
    UNSETTLED = auto()
    """Used, but in too recent a block, or by a transaction whose receipt the node does not have yet."""
    TAKEN = auto()
    """Used by some other transaction, in a confirmed block."""


def used(node: Node, address: str, block: int | None = None) -> int:
    """How many of the account's transactions are mined, by `block` or by now."""
    return node.number("eth_getTransactionCount", address, "latest" if block is None else hex(block))


def used_or_pooled(node: Node, address: str) -> int:
    try:
        return node.number("eth_getTransactionCount", address, "pending")
    except RpcError:
        return used(node, address)


def fate(node: Node, address: str, nonce: int, hashes: Sequence[str], confirmations: int) -> Receipt | Fate:
    """The confirmed receipt of one of `hashes`, or else why there is none."""
    if used(node, address) <= nonce:
        return Fate.UNUSED
    # One node's count and a slower node's lack of a receipt would add up to a second payment.
    node = node.pinned()
    # The head comes first: a receipt that is read later, and lies this deep, is on the chain that has it.
    confirmed = max(0, node.number("eth_blockNumber") - confirmations + 1)
    receipt = next(filter(None, map(node.receipt, reversed(hashes))), None)
    if receipt:
        return receipt if receipt.block <= confirmed else Fate.UNSETTLED
    if used(node, address, confirmed) <= nonce or _is_in_its_block(node, address, nonce, hashes, confirmed):
        return Fate.UNSETTLED
    return Fate.TAKEN


def _is_in_its_block(node: Node, address: str, nonce: int, hashes: Sequence[str], last_block: int) -> bool:
    """Whether the block that used the nonce holds one of `hashes`. Receipts can trail their blocks.

    A block so old that the node has dropped its state is not found, but its receipts have long been there.
    """

    def is_used(block: int) -> bool:
        try:
            return used(node, address, block) > nonce
        except RpcError:
            return False

    number = bisect_left(range(last_block), True, key=is_used)
    block = node.request("eth_getBlockByNumber", hex(number), False)
    return block is None or not set(hashes).isdisjoint(block.get("transactions", ()))

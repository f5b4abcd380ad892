"""Talking JSON-RPC to an EVM node, or to whichever of several answers."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from peerwatt.chain.addresses import checksummed
from peerwatt.chain.connections import local_file, over_http
from peerwatt.chain.endpoints import Endpoints, Transport
from peerwatt.chain.rpc_errors import Cause, read_complaint
from peerwatt.errors import InputError, NodeError

_T = TypeVar("_T")

TRANSACTION_GAS_CAP = 16_777_216
"""EIP-7825. Kept on every chain, so that what works on one works on all."""

LOCAL_CAVEAT = "The chain is a local file. Only its holder vouches for it, and could have rewritten it."


class Unreachable(NodeError):
    """No node answered."""


class RpcError(NodeError):
    """A node answered with an error."""

    def __init__(self, method: str, message: str, cause: Cause = Cause.UNKNOWN) -> None:
        super().__init__(f"the node refused {method}: {message}")
        self.message = message
        self.cause = cause


class Reverted(NodeError):
    """A contract reverted with `data`."""

    def __init__(self, data: bytes) -> None:
        super().__init__("the contract reverted")
        self.data = data


class Block(NamedTuple):
    number: int
    hash: str
    time: int
    gas_limit: int
    base_fee: int | None
    """None on a chain without EIP-1559."""
    parent: str | None = None


class Transaction(NamedTuple):
    """A mined transaction. Its text is hexadecimal in lower case, and `to` is empty for a deployment."""

    hash: str
    sender: str
    nonce: int
    to: str
    data: str
    value: int
    gas: int


class Log(NamedTuple):
    """One log as a node serves it. Hashes, topics and data are hexadecimal, with `0x`."""

    block: int
    position: int
    """The log's index in its block."""
    transaction: str
    topics: tuple[str, ...]
    data: str

    @classmethod
    def of(cls, raw: Mapping[str, Any]) -> "Log":
        block, position = int(raw["blockNumber"], 16), int(raw["logIndex"], 16)
        return cls(block, position, raw["transactionHash"], tuple(raw["topics"]), raw["data"])


@dataclass(frozen=True)
class Receipt:
    transaction: str
    block: int
    succeeded: bool
    gas_used: int
    created: str | None
    logs: Mapping[str, Sequence[Log]]
    """By the address that emitted them."""
    revert_data: bytes | None
    """Only some nodes keep it."""


class Node:
    """A chain. If the node in use fails or falls behind, another takes over; all must serve one chain."""

    def __init__(self, transports: Mapping[str, Transport], *, is_local: bool = False) -> None:
        self._endpoints = Endpoints(transports)
        self.is_local = is_local
        """Whether the chain is a file. Its blocks are final at once, and only its holder vouches for them."""

    @classmethod
    def connect(cls, urls: Sequence[str], *, chain_id: int | None = None, timeout: float = 30) -> "Node":
        """Connects over HTTP or opens `local:FILE`, and checks the chain id if one is expected."""
        if file := local_file(urls):
            from peerwatt.chain.local import LocalChain

            node = cls({urls[0]: LocalChain(file).respond}, is_local=True)
        else:
            node = cls(over_http(urls, timeout))
        node._endpoints.survey()
        node._endpoints.check_chains()
        if chain_id not in (None, node.chain_id):
            raise NodeError(f"wrong chain id: the node serves chain {node.chain_id}, not {chain_id}")
        return node

    @classmethod
    def embedded(cls) -> "Node":
        """A new chain inside this process."""
        from peerwatt.chain.embedded import EmbeddedChain

        return cls({"the embedded chain": EmbeddedChain(TRANSACTION_GAS_CAP).respond})

    def request(self, method: str, *parameters: object) -> Any:
        """The result of one call. Raises `Reverted`, `RpcError` or `Unreachable`."""
        try:
            response = self._endpoints.ask(method, parameters)
        except OSError as error:
            raise Unreachable(f"cannot reach the node at {error}") from None
        if not response.get("error"):
            return response["result"]
        cause, message, data = read_complaint(response["error"])
        raise Reverted(data) if cause is Cause.REVERTED else RpcError(method, message, cause)

    def check_auctions(self) -> None:
        """Refuses a chain on which nobody can trade."""
        if self.is_local:
            raise InputError(
                "this market is on a local chain, which has no auctions and needs nothing running. "
                "A community that trades needs a node or a devnet"
            )

    def pinned(self) -> "Node":
        """The node in use, with no failover, for reads that must not mix two nodes' views."""
        return self._through(self._endpoints.pinned())

    def ask_any(self, read: Callable[["Node"], _T]) -> _T:
        """Runs `read` on one pinned node after another, until it raises no `NodeError`.

        The node on which it succeeds becomes the one in use. If there is none, the first error is raised.
        """
        return self._endpoints.ask_any(lambda endpoints: read(self._through(endpoints)))

    @cached_property
    def chain_id(self) -> int:
        return self.number("eth_chainId")

    @cached_property
    def gas_cap(self) -> int:
        """The most gas that one transaction may ask for."""
        return min(TRANSACTION_GAS_CAP, self.block().gas_limit)

    def number(self, method: str, *parameters: object) -> int:
        """The result of a call that returns a quantity."""
        return _parse(method, self.request(method, *parameters), lambda raw: int(raw, 16))

    def block(self, number: int | None = None) -> Block:
        """The block with this number, or the latest."""
        return self._read_block(number, False, _block)

    def transactions(self, number: int) -> tuple[Block, list[Transaction]]:
        """A block and its transactions, from one answer."""
        return self._read_block(
            number, True, lambda raw: (_block(raw), [*map(_transaction, raw["transactions"])])
        )

    def has_block(self, number: int, block_hash: str) -> bool:
        """Whether this very block is in the node's chain."""
        block = self.request("eth_getBlockByNumber", hex(number), False)
        return isinstance(block, dict) and block.get("hash") == block_hash

    def coin(self, address: str) -> int:
        """The wei that the address has for gas."""
        return self.number("eth_getBalance", address, "latest")

    def code(self, address: str) -> bytes:
        return _parse("eth_getCode", self.request("eth_getCode", address, "latest"), from_hex)

    def call(
        self, to: str | None, data: bytes, *, sender: str | None = None, block: int | None = None
    ) -> bytes:
        """Runs a call without sending it."""
        call = {"data": f"0x{data.hex()}", "to": to, "from": sender}
        given = {key: value for key, value in call.items() if value is not None}
        return _parse("eth_call", self.request("eth_call", given, _tag(block)), from_hex)

    def receipt(self, transaction: str) -> Receipt | None:
        raw = self.request("eth_getTransactionReceipt", transaction)
        return None if raw is None else _parse("eth_getTransactionReceipt", raw, _receipt)

    def block_receipts(self, number: int) -> list[Receipt]:
        """A node can have these even where it cannot look a receipt up by its transaction."""
        raw = self.request("eth_getBlockReceipts", hex(number))
        return _parse("eth_getBlockReceipts", raw or [], lambda raw: [*map(_receipt, raw)])

    def logs(self, address: str, first_block: int, last_block: int) -> list[Log]:
        """One `eth_getLogs`, which a node may refuse or cut short."""
        query = {"address": address, "fromBlock": hex(first_block), "toBlock": hex(last_block)}
        raw = self.request("eth_getLogs", query)
        return _parse(
            "eth_getLogs", raw, lambda logs: [Log.of(log) for log in logs if not log.get("removed")]
        )

    def _read_block(self, number: int | None, with_transactions: bool, parse: Callable[[Any], _T]) -> _T:
        raw = self.request("eth_getBlockByNumber", _tag(number), with_transactions)
        if raw is None:
            raise RpcError("eth_getBlockByNumber", f"it has no block {number}")
        return _parse("eth_getBlockByNumber", raw, parse)

    def _through(self, endpoints: Endpoints) -> "Node":
        node = Node({}, is_local=self.is_local)
        node._endpoints = endpoints
        return node


def _parse(method: str, raw: Any, parse: Callable[[Any], _T]) -> _T:
    try:
        return parse(raw)
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise NodeError(f"the node's answer to {method} is malformed") from error


def _tag(block: int | None) -> str:
    return "latest" if block is None else hex(block)


def to_hex(data: bytes) -> str:
    return f"0x{data.hex()}"


def from_hex(text: str) -> bytes:
    return bytes.fromhex(text.removeprefix("0x"))


def _block(raw: Mapping[str, Any]) -> Block:
    number, time, gas_limit = (int(raw[key], 16) for key in ("number", "timestamp", "gasLimit"))
    base_fee = None if raw.get("baseFeePerGas") is None else int(raw["baseFeePerGas"], 16)
    return Block(number, raw["hash"], time, gas_limit, base_fee, raw.get("parentHash"))


def _transaction(raw: Mapping[str, Any]) -> Transaction:
    key, sender, data = (raw[name].lower() for name in ("hash", "from", "input"))
    nonce, value, gas = (int(raw[name], 16) for name in ("nonce", "value", "gas"))
    return Transaction(key, sender, nonce, (raw.get("to") or "").lower(), data, value, gas)


def _receipt(raw: Mapping[str, Any]) -> Receipt:
    logs: dict[str, list[Log]] = {}
    for log in raw["logs"]:
        logs.setdefault(checksummed(log["address"]), []).append(Log.of(log))
    created, reason = raw.get("contractAddress"), raw.get("revertReason")
    return Receipt(
        transaction=raw["transactionHash"],
        block=int(raw["blockNumber"], 16),
        succeeded=int(raw["status"], 16) == 1,
        gas_used=int(raw["gasUsed"], 16),
        created=checksummed(created) if created else None,
        logs=logs,
        revert_data=from_hex(reason) if reason else None,
    )

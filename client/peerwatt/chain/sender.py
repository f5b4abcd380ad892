"""The one way in which a transaction is sent: signed locally, resent until mined, and never done twice."""

import threading
import time
from dataclasses import dataclass, field
from typing import Any, Protocol

from eth_account.signers.local import LocalAccount

from peerwatt.chain.node import Node, Receipt, Reverted, RpcError, Unreachable
from peerwatt.errors import NodeError

MAX_TRANSACTION_BYTES = 128 * 1024
MIN_TIP = 10**8
"""0.1 gwei, where the chain charges at all: some clients pool nothing below it."""


class NotMined(NodeError):
    """A transaction was sent and is not confirmed. It may still be mined."""


@dataclass
class Attempt:
    """Every signed version of one transaction. They share a nonce, so at most one can be mined."""

    nonce: int
    hashes: list[str] = field(default_factory=list)


class Journal(Protocol):
    """Remembers an attempt across a restart. `save` must be on disk when it returns."""

    def load(self) -> Attempt | None: ...

    def save(self, attempt: Attempt) -> None: ...


@dataclass(frozen=True)
class Patience:
    """How a sender waits. A transaction counts once `confirmations` blocks, its own included, hold it."""

    confirmations: int = 1
    resend_seconds: float = 10
    give_up_seconds: float = 120
    poll_seconds: float = 0.2
    max_fee_per_gas: int = 500 * 10**9


class Sender:
    """Sends one account's transactions, one at a time."""

    def __init__(self, node: Node, account: LocalAccount, patience: Patience | None = None) -> None:
        self.node = node
        self.account = account
        self.address: str = account.address
        self._patience = patience or Patience()
        self._next_nonce = 0
        self._lock = threading.Lock()

    def send(
        self, to: str | None, data: bytes = b"", *, value: int = 0, journal: Journal | None = None
    ) -> Receipt:
        """Sends a transaction and returns its confirmed receipt. Raises `Reverted` if it is refused.

        The market refuses a repeated commit, reveal, result or reading by itself. A deployment or a transfer
        needs a `journal`: a second call with the same one finishes the first and does not act again.
        """
        with self._lock:
            attempt = journal.load() if journal else None
            receipt = self._resume(attempt) if attempt else None
            if receipt is None:
                fields = self._prepare(to, data, value)
                receipt = self._see_through(fields, attempt or Attempt(self._fresh_nonce()), journal)
        if not receipt.succeeded:
            raise Reverted(receipt.revert_data or self._replay(to, data, receipt.block))
        return receipt

    def _resume(self, attempt: Attempt) -> Receipt | None:
        """The receipt of an earlier attempt that succeeded, once it is confirmed."""
        deadline = time.monotonic() + self._patience.give_up_seconds
        while (receipt := self._find(attempt)) and receipt.succeeded:
            if self._is_confirmed(receipt):
                return receipt
            self._pause(deadline)
        if receipt:
            attempt.nonce, attempt.hashes = self._fresh_nonce(), []
        return None

    def _prepare(self, to: str | None, data: bytes, value: int) -> dict[str, Any]:
        if len(data) > MAX_TRANSACTION_BYTES - 512:
            raise NodeError(f"a transaction of {len(data):,} bytes is over the limit of 128 KB")
        fields: dict[str, Any] = {"data": f"0x{data.hex()}", **({"to": to} if to else {})}
        estimate = self.node.number("eth_estimateGas", {**fields, "from": self.address, "value": hex(value)})
        # The state can change before the transaction is mined, and a first write to a word costs more.
        gas = min(estimate * 5 // 4 + (100_000 if data else 0), self.node.gas_cap)
        return {**fields, "value": value, "gas": gas, "chainId": self.node.chain_id}

    def _see_through(self, fields: dict[str, Any], attempt: Attempt, journal: Journal | None) -> Receipt:
        deadline = time.monotonic() + self._patience.give_up_seconds
        resend_at, bumps, seen_taken = 0.0, 0, False
        while True:
            try:
                receipt = self._find(attempt)
                if receipt is None and time.monotonic() >= resend_at:
                    # The nonce is read before the receipts, and twice over, so that a transaction mined in
                    # between is not mistaken for somebody else's use of the nonce.
                    taken = (
                        bool(attempt.hashes)
                        and self._mined_count() > attempt.nonce
                        and not self._find(attempt)
                    )
                    if taken and seen_taken:
                        attempt.nonce, taken = self._fresh_nonce(), False
                    seen_taken = taken
                    pooled = self._broadcast(fields, attempt, bumps, journal)
                    bumps += 1
                    resend_at = time.monotonic() + self._patience.resend_seconds * (1 if pooled else 0.1)
                    receipt = self._find(attempt)
                if receipt and self._is_confirmed(receipt):
                    self._next_nonce = attempt.nonce + 1
                    return receipt
            except Unreachable:
                if not attempt.hashes:
                    raise
            self._pause(deadline)

    def _broadcast(
        self, fields: dict[str, Any], attempt: Attempt, bumps: int, journal: Journal | None
    ) -> bool:
        """Signs and sends one more version. Returns whether the node pooled it."""
        signed = self.account.sign_transaction({**fields, **self._fees(bumps), "nonce": attempt.nonce})
        if signed.hash.to_0x_hex() not in attempt.hashes:
            attempt.hashes.append(signed.hash.to_0x_hex())
            if journal:
                journal.save(attempt)
        try:
            self.node.request("eth_sendRawTransaction", signed.raw_transaction.to_0x_hex())
        except RpcError as error:
            message = error.message.lower()
            if any(
                words in message
                for words in ("insufficient funds", "enough balance", "cannot afford", "upfront")
            ):
                raise NodeError(
                    f"{self.address} has too little of the chain's own coin to pay for gas"
                ) from error
            if not any(words in message for words in ("nonce", "underpriced", "known", "already", "fee")):
                raise
            return False
        return True

    def _fees(self, bumps: int) -> dict[str, int]:
        """The going fees, a quarter higher for each bump. A replacement must offer a tenth more."""

        def bumped(fee: int) -> int:
            return min(fee * int(5**bumps) // int(4**bumps), self._patience.max_fee_per_gas)

        base_fee = self.node.block().base_fee
        if base_fee is None:
            return {"gasPrice": bumped(self.node.number("eth_gasPrice"))}
        try:
            tip = self.node.number("eth_maxPriorityFeePerGas")
        except RpcError:
            tip = 0
        tip = max(tip, MIN_TIP) if base_fee else tip
        return {"maxPriorityFeePerGas": bumped(tip), "maxFeePerGas": bumped(2 * base_fee + tip)}

    def _fresh_nonce(self) -> int:
        """Not the pool's count: a transaction of ours that still waits there is stale, and is replaced."""
        return max(self._next_nonce, self._mined_count())

    def _mined_count(self) -> int:
        return self.node.number("eth_getTransactionCount", self.address, "latest")

    def _find(self, attempt: Attempt) -> Receipt | None:
        try:
            return next(filter(None, map(self.node.receipt, reversed(attempt.hashes))), None)
        except RpcError as error:
            # geth answers so while it builds its index. That is not the same as "no such transaction".
            raise Unreachable(str(error)) from error

    def _is_confirmed(self, receipt: Receipt) -> bool:
        depth = self._patience.confirmations
        return depth <= 1 or self.node.number("eth_blockNumber") >= receipt.block + depth - 1

    def _pause(self, deadline: float) -> None:
        if time.monotonic() >= deadline:
            # A reorganisation may have undone an earlier transaction, so the next nonce comes from the chain.
            self._next_nonce = 0
            self.node.switch()
            seconds = self._patience.give_up_seconds
            raise NotMined(f"a transaction from {self.address} was not confirmed within {seconds:g} s")
        time.sleep(self._patience.poll_seconds)

    def _replay(self, to: str | None, data: bytes, block: int) -> bytes:
        """Why a mined transaction failed, as far as running it again on its block's state can tell."""
        try:
            self.node.call(to, data, sender=self.address, block=block)
        except Reverted as revert:
            return revert.data
        except RpcError:
            pass  # The node no longer has that state.
        return b""

"""The one way in which a transaction is sent: signed locally, resent until mined, and never done twice."""

import secrets
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

from eth_account.signers.local import LocalAccount

from peerwatt.chain import nonces
from peerwatt.chain.node import Node, Receipt, Reverted, RpcError, Unreachable
from peerwatt.errors import NodeError

MAX_TRANSACTION_BYTES = 128 * 1024
MIN_TIP = 10**8
"""0.1 gwei, where the chain charges at all: some clients pool nothing below it."""

_FIRST_POLL_SECONDS = 0.005
"""A development node mines within moments, so polls start fast and slow down."""
_REMEMBERED = 16
_BUMPS_BEFORE_DISPLACING = 2
# Nodes agree on no error codes, so these are the words of geth, Besu, anvil and py-evm.
_NO_COIN = ("insufficient funds", "enough balance", "cannot afford", "upfront", "up-front")
_POOLED = ("already known", "known transaction", "already imported")
_PASSING = ("nonce", "underpriced", "already", "fee", "gas price", "pool", "in-flight")

_Fields = dict[str, Any]


class NotMined(NodeError):
    """A transaction was sent and is not confirmed. It may still be mined."""


@dataclass
class Attempt:
    """Every signed version of one transaction. They share a nonce, so at most one can be mined."""

    nonce: int
    hashes: list[str] = field(default_factory=list)
    gas: int = 0
    """Kept, because an estimate made after a restart can fail while an earlier version is still pooled."""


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


@dataclass
class _Errand:
    """One call of `send`, while it waits."""

    call: _Fields
    attempt: Attempt
    journal: Journal | None
    resend_at: float = 0
    bumps: int = 0
    pooled: bool = False
    trouble: str = ""


class Sender:
    """Sends one account's transactions, one at a time. Other processes may use the same key."""

    def __init__(self, node: Node, account: LocalAccount, patience: Patience | None = None) -> None:
        self.node = node
        self.account = account
        self.address: str = account.address
        self._patience = patience or Patience()
        self._next_nonce = 0
        self._abandoned_nonce: int | None = None
        self._confirmed: dict[int, _Fields] = {}
        self._lock = threading.Lock()

    def send(
        self, to: str | None, data: bytes = b"", *, value: int = 0, journal: Journal | None = None
    ) -> Receipt:
        """Sends a transaction and returns its confirmed receipt. Raises `Reverted` if it is refused.

        The market refuses a repeated commit, reveal, result or reading by itself. A deployment or a transfer
        needs a `journal`: a second call with the same one finishes the first and does not act again.
        """
        if len(data) > MAX_TRANSACTION_BYTES - 512:
            raise NodeError(f"a transaction of {len(data):,} bytes is over the limit of 128 KB")
        call = {"data": f"0x{data.hex()}", "value": value, **({"to": to} if to else {})}
        with self._lock:
            earlier = journal.load() if journal else None
            receipt = self._see_through(_Errand(call, earlier, journal)) if earlier else None
            if receipt is None or not receipt.succeeded:
                receipt = self._see_through(_Errand(call, Attempt(self._fresh_nonce()), journal))
        if not receipt.succeeded:
            raise Reverted(receipt.revert_data or self._replay(to, data, receipt.block))
        return receipt

    def _see_through(self, errand: _Errand) -> Receipt:
        seconds = self._patience.give_up_seconds
        deadline = time.monotonic() + seconds
        pause = _FIRST_POLL_SECONDS
        while True:
            try:
                receipt = self._advance(errand)
            except Unreachable as error:
                if not errand.attempt.hashes:
                    raise
                receipt, errand.trouble = None, f" (lately: {error})"
            if receipt:
                self._remember(errand)
                return receipt
            if time.monotonic() >= deadline:
                self._abandoned_nonce = None if errand.journal else errand.attempt.nonce
                raise NotMined(
                    f"a transaction from {self.address} was not confirmed within {seconds:g} s, "
                    f"and may still be mined{errand.trouble}"
                )
            time.sleep(min(pause, self._patience.poll_seconds))
            pause = min(4 * pause, seconds)

    def _advance(self, errand: _Errand) -> Receipt | None:
        """Does whatever is due, and returns the receipt once it is confirmed."""
        attempt = errand.attempt
        if attempt.hashes:
            fate = self._fate(attempt)
            if isinstance(fate, Receipt):
                return fate
            if fate is nonces.Fate.TAKEN:
                self._next_nonce = max(self._next_nonce, attempt.nonce + 1)
                attempt = errand.attempt = Attempt(self._fresh_nonce())
                errand.bumps, errand.pooled = 0, False
            elif fate is nonces.Fate.UNSETTLED:
                errand.trouble = " (its nonce is used in a block that is not yet confirmed)"
                return None
            elif time.monotonic() < errand.resend_at:
                return None
        if errand.bumps:
            self._fill_gap(attempt.nonce, errand.bumps)
        self._broadcast(errand)
        fate = self._fate(attempt)  # A development node has mined it already.
        return fate if isinstance(fate, Receipt) else None

    def _fate(self, attempt: Attempt) -> Receipt | nonces.Fate:
        try:
            return nonces.fate(
                self.node, self.address, attempt.nonce, attempt.hashes, self._patience.confirmations
            )
        except RpcError as error:
            # geth answers so while it builds its index. That is not the same as "no such transaction".
            raise Unreachable(str(error)) from error

    def _broadcast(self, errand: _Errand) -> None:
        """Signs one more version, writes it to the journal, and only then lets it out."""
        attempt, journal = errand.attempt, errand.journal
        attempt.gas = attempt.gas or self._gas(errand.call, distinct=journal is not None)
        fees = self._fees(errand.bumps)
        if journal and not attempt.hashes:
            # An attempt in a journal must be finished, so none begins that is sure to be turned away.
            cost = attempt.gas * max(fees.values()) + errand.call["value"]
            if self.node.number("eth_getBalance", self.address, "latest") < cost:
                raise self._no_coin()
        key, raw = self._sign({**errand.call, "gas": attempt.gas, "nonce": attempt.nonce, **fees})
        if key not in attempt.hashes:
            attempt.hashes.append(key)
            if journal:
                journal.save(attempt)
        wait = self._patience.resend_seconds
        try:
            self.node.request("eth_sendRawTransaction", raw)
            errand.pooled, errand.trouble = True, ""
        except RpcError as error:
            if _says(error, _POOLED):
                errand.pooled = True
            elif errand.pooled or (_says(error, _PASSING) and not _says(error, _NO_COIN)):
                wait, errand.trouble = wait / 10, f" (lately: {error})"
            else:
                raise (self._no_coin() if _says(error, _NO_COIN) else error) from None
        errand.bumps += 1
        errand.resend_at = time.monotonic() + wait

    def _fill_gap(self, nonce: int, bumps: int) -> None:
        """Nothing is mined before the lower nonces are, and one of them may be lost or stuck.

        What this sender saw confirmed, and a reorganisation undid, is sent again. Anything else gets time,
        and is then displaced by a transaction that does nothing.
        """
        for missing in range(nonces.used(self.node, self.address), nonce)[:_REMEMBERED]:
            fields = self._confirmed.get(missing)
            if fields or bumps >= _BUMPS_BEFORE_DISPLACING:
                fields = fields or {"to": self.address, "value": 0, "gas": 21_000}
                _, raw = self._sign({**fields, "nonce": missing, **self._fees(bumps)})
                with suppress(RpcError):
                    self.node.request("eth_sendRawTransaction", raw)

    def _remember(self, errand: _Errand) -> None:
        nonce, gas = errand.attempt.nonce, errand.attempt.gas
        self._next_nonce = max(self._next_nonce, nonce + 1)
        self._confirmed = {
            key: fields for key, fields in self._confirmed.items() if key > nonce - _REMEMBERED
        }
        if gas:
            self._confirmed[nonce] = {**errand.call, "gas": gas}

    def _sign(self, fields: _Fields) -> tuple[str, str]:
        signed = self.account.sign_transaction({**fields, "chainId": self.node.chain_id})
        return signed.hash.to_0x_hex(), signed.raw_transaction.to_0x_hex()

    def _gas(self, call: _Fields, *, distinct: bool) -> int:
        try:
            asked = {**call, "from": self.address, "value": hex(call["value"])}
            estimate = self.node.number("eth_estimateGas", asked)
        except RpcError as error:
            raise (self._no_coin() if _says(error, _NO_COIN) else error) from None
        # The state can change before the transaction is mined, and a first write to a word costs more.
        margin = estimate // 4 + (100_000 if call["data"] != "0x" else 0)
        # Two equal payments that met on one nonce would be one transaction, which each took for its own.
        mark = secrets.randbelow(2**14) if distinct else 0
        return min(estimate + margin + mark, self.node.gas_cap)

    def _fees(self, bumps: int) -> dict[str, int]:
        """The going fees, a quarter higher for each bump. A replacement must offer a tenth more."""

        def bumped(fee: int) -> int:
            return min(-(-fee * int(5**bumps) // int(4**bumps)), self._patience.max_fee_per_gas)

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
        """Behind what other processes have pooled, but in place of the stale one that this gave up on."""
        abandoned, self._abandoned_nonce = self._abandoned_nonce, None
        if abandoned is not None and abandoned >= nonces.used(self.node, self.address):
            return abandoned
        return max(self._next_nonce, nonces.used_or_pooled(self.node, self.address))

    def _no_coin(self) -> NodeError:
        return NodeError(f"{self.address} has too little of the chain's own coin to pay for gas")

    def _replay(self, to: str | None, data: bytes, block: int) -> bytes:
        """Why a mined transaction failed, as far as running it again on its block's state can tell."""
        try:
            self.node.call(to, data, sender=self.address, block=block)
        except Reverted as revert:
            return revert.data
        except RpcError:
            pass  # The node no longer has that state.
        return b""


def _says(error: RpcError, phrases: tuple[str, ...]) -> bool:
    return any(phrase in error.message.lower() for phrase in phrases)

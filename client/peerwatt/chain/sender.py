"""The one way in which a transaction is sent: signed locally, resent until mined, and never done twice."""

import secrets
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol

from eth_account.signers.local import LocalAccount

from peerwatt.chain import fees, nonces
from peerwatt.chain.node import Block, Node, Receipt, Reverted, RpcError
from peerwatt.chain.nonces import Attempt, Fate, Inquiry, NoEvidence
from peerwatt.chain.rpc_errors import Cause
from peerwatt.errors import NodeError

MAX_TRANSACTION_BYTES = 128 * 1024

_FIRST_POLL_SECONDS = 0.005
"""A development node mines within moments, so polls start fast and slow down."""
_EVIDENCE_SECONDS = 20
"""How long the nodes get to show what became of a used nonce."""
_REMEMBERED = 16
_RESENDS_BEFORE_DISPLACING = 2
_TRANSFER_GAS = 21_000

_Fields = dict[str, Any]


class NotMined(NodeError):
    """A transaction was sent and is not confirmed. It may still be mined."""


class Unresolved(NotMined):
    """A transaction may have taken effect, and no node shows whether it did. It was not sent again."""


class _TurnedAway(NodeError):
    """Waiting will not make the nodes take this transaction."""


class Journal(Protocol):
    """Remembers an attempt across a restart. `save` must be on disk when it returns."""

    def load(self) -> Attempt | None: ...

    def save(self, attempt: Attempt) -> None: ...

    def close(self) -> None: ...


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
    """One call of `send`, while it waits. Its times are those of `time.monotonic`."""

    call: _Fields
    inquiry: Inquiry
    journal: Journal | None
    began_at: float = field(default_factory=time.monotonic)
    resend_at: float = 0
    unresolved_since: float | None = None
    bumps: int = 0
    pooled: bool = False
    trouble: str = ""

    @property
    def attempt(self) -> Attempt:
        return self.inquiry.attempt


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
        A refusal closes the journal, because only here is it known that no version can still take effect.
        """
        if len(data) > MAX_TRANSACTION_BYTES - 512:
            raise NodeError(f"a transaction of {len(data):,} bytes is over the limit of 128 KB")
        call = {"data": f"0x{data.hex()}", "value": value, **({"to": to} if to else {})}
        with self._lock:
            try:
                earlier = journal.load() if journal else None
                receipt = self._see_through(call, earlier, journal) if earlier else None
                if receipt is None or not receipt.succeeded:
                    receipt = self._see_through(call, Attempt(self._fresh_nonce()), journal)
                if not receipt.succeeded:
                    raise Reverted(receipt.revert_data or self._replay(to, data, receipt.block))
            except Reverted:
                if journal:
                    journal.close()
                raise
        return receipt

    def _see_through(self, call: _Fields, attempt: Attempt, journal: Journal | None) -> Receipt:
        errand = _Errand(call, self._inquiry(call, attempt, journal), journal)
        seconds, pause = self._patience.give_up_seconds, _FIRST_POLL_SECONDS
        while True:
            receipt, doubt = None, None
            try:
                receipt = self._advance(errand)
            except NoEvidence as error:
                doubt = error
            except NodeError as error:
                if isinstance(error, _TurnedAway) or not errand.attempt.hashes:
                    raise
                errand.trouble = f" (lately: {error})"
            if receipt:
                self._remember(errand)
                return receipt
            now = time.monotonic()
            is_late = now >= errand.began_at + seconds
            if doubt:
                errand.unresolved_since = errand.unresolved_since or now
                if is_late or now >= errand.unresolved_since + _EVIDENCE_SECONDS:
                    raise self._unresolved(errand.attempt, doubt)
            if is_late:
                self._abandoned_nonce = None if journal else errand.attempt.nonce
                raise NotMined(
                    f"a transaction from {self.address} was not confirmed within {seconds:g} s, "
                    f"and may still be mined{errand.trouble}"
                )
            time.sleep(min(pause, self._patience.poll_seconds))
            pause = min(4 * pause, seconds)

    def _inquiry(self, call: _Fields, attempt: Attempt, journal: Journal | None) -> Inquiry:
        return Inquiry(self.address, attempt, self._patience.confirmations, call if journal else None)

    def _advance(self, errand: _Errand) -> Receipt | None:
        """Does whatever is due, and returns the receipt once it is confirmed."""
        if errand.attempt.hashes:
            fate = errand.inquiry.fate(self.node)
            errand.unresolved_since = None
            if isinstance(fate, Receipt):
                return fate
            if fate is Fate.TAKEN:
                self._next_nonce = max(self._next_nonce, errand.attempt.nonce + 1)
                errand.inquiry = self._inquiry(errand.call, Attempt(self._fresh_nonce()), errand.journal)
                errand.bumps, errand.pooled, errand.resend_at = 0, False, 0
            elif fate is Fate.UNSETTLED:
                errand.trouble = " (its nonce is used in a block that is not yet confirmed)"
                return None
            elif time.monotonic() < errand.resend_at:
                return None
        head = self.node.block()
        if errand.resend_at:
            self._fill_gap(errand, head)
        self._broadcast(errand, head)
        fate = errand.inquiry.fate(self.node)  # A development node has mined it already.
        return fate if isinstance(fate, Receipt) else None

    def _broadcast(self, errand: _Errand, head: Block) -> None:
        """Signs one more version, writes it to the journal, and only then lets it out."""
        attempt, journal = errand.attempt, errand.journal
        attempt.gas = attempt.gas or self._gas(errand.call, distinct=journal is not None)
        fields = {**errand.call, "gas": attempt.gas, "nonce": attempt.nonce}
        offer = self._offer(fields, head, errand.bumps)
        if not attempt.hashes:
            # An attempt in a journal must be finished, so none begins that is sure to be turned away.
            if journal and self.node.coin(self.address) < attempt.gas * offer.most_per_gas + fields["value"]:
                raise self._no_coin()
            attempt.after_block = head.number
        key, raw = self._sign(fields | offer.fields)
        if key not in attempt.hashes:
            attempt.hashes.append(key)
            if journal:
                journal.save(attempt)
        errand.resend_at = time.monotonic() + self._patience.resend_seconds / 10
        try:
            self.node.request("eth_sendRawTransaction", raw)
        except Reverted:
            pass  # Some development nodes mine it and then say so. Only its receipt counts as a refusal.
        except RpcError as error:
            if error.cause is not Cause.POOLED:
                self._take_refusal(errand, error, offer)
                return
        # If it is still waiting when the time is up, its price may be the reason.
        errand.pooled, errand.trouble = True, ""
        errand.bumps += 1
        errand.resend_at = time.monotonic() + self._patience.resend_seconds

    def _take_refusal(self, errand: _Errand, error: RpcError, offer: fees.Fees) -> None:
        """Only a refusal of the price raises the price. While a version is pooled, none is final."""
        if not errand.pooled:
            if error.cause is Cause.NO_COIN or (error.cause is Cause.TOO_CHEAP and offer.is_all):
                raise self._no_coin() from None
            if error.cause is Cause.UNKNOWN:
                raise _TurnedAway(str(error)) from None
        errand.bumps += error.cause in (Cause.TOO_CHEAP, Cause.OUTBID)
        errand.trouble = f" (lately: {error})"

    def _fill_gap(self, errand: _Errand, head: Block) -> None:
        """Nothing is mined before the lower nonces are, and one of them may be lost or stuck.

        What this sender saw confirmed, and a reorganisation undid, is sent again. Anything else gets time,
        and is then displaced by a transaction that does nothing.
        """
        waited = time.monotonic() - errand.began_at
        may_displace = waited >= _RESENDS_BEFORE_DISPLACING * self._patience.resend_seconds
        for missing in range(nonces.used(self.node, self.address), errand.attempt.nonce)[:_REMEMBERED]:
            fields = self._confirmed.get(missing)
            if fields or may_displace:
                fields = fields or {"to": self.address, "value": 0, "gas": _TRANSFER_GAS}
                offer = self._offer(fields, head, errand.bumps)
                _, raw = self._sign({**fields, "nonce": missing, **offer.fields})
                with suppress(RpcError, Reverted):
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
            raise (self._no_coin() if error.cause is Cause.NO_COIN else error) from None
        # The state can change before the transaction is mined, and a first write to a word costs more.
        margin = estimate // 4 + (100_000 if call["data"] != "0x" else 0)
        # Two equal payments that met on one nonce would be one transaction, which each took for its own.
        mark = secrets.randbelow(2**14) if distinct else 0
        return min(estimate + margin + mark, self.node.gas_cap)

    def _offer(self, fields: _Fields, head: Block, bumps: int) -> fees.Fees:
        affordable = (
            None if head.base_fee else (self.node.coin(self.address) - fields["value"]) // fields["gas"]
        )
        ceiling = self._patience.max_fee_per_gas
        return fees.offer(self.node, head.base_fee, bumps, ceiling=ceiling, affordable=affordable)

    def _fresh_nonce(self) -> int:
        """Behind what other processes have pooled, but in place of the stale one that this gave up on."""
        abandoned, self._abandoned_nonce = self._abandoned_nonce, None
        if abandoned is not None and abandoned >= nonces.used(self.node, self.address):
            return abandoned
        return max(self._next_nonce, nonces.used_or_pooled(self.node, self.address))

    def _no_coin(self) -> NodeError:
        return _TurnedAway(f"{self.address} has too little of the chain's own coin to pay for gas")

    def _unresolved(self, attempt: Attempt, doubt: NoEvidence) -> Unresolved:
        return Unresolved(
            f"a transaction from {self.address} may have taken effect, so it was not sent again: {doubt}. "
            f"Check what became of nonce {attempt.nonce} on a node that keeps every receipt. "
            f"It was signed as {', '.join(attempt.hashes)}"
        )

    def _replay(self, to: str | None, data: bytes, block: int) -> bytes:
        """Why a mined transaction failed, as far as running it again on its block's state can tell."""
        try:
            self.node.call(to, data, sender=self.address, block=block)
        except Reverted as revert:
            return revert.data
        except NodeError:
            pass  # The node no longer has that state, or has just failed.
        return b""

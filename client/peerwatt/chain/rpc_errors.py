"""What a node means by an error. Clients agree on no codes, so their words are read.

The phrases are those of geth, Besu, Nethermind, anvil and py-evm, in lower case and without spaces or signs.
"""

import re
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple


class Cause(Enum):
    REVERTED = auto()
    NO_COIN = auto()
    POOLED = auto()
    """The node already has this very transaction."""
    OUTBID = auto()
    """The node has another transaction with this nonce, and this one does not offer enough more."""
    TOO_CHEAP = auto()
    NONCE = auto()
    BUSY = auto()
    """The node cannot serve the request now, whatever the request is."""
    UNKNOWN = auto()


_PHRASES = {
    Cause.NO_COIN: (
        "insufficientfunds",
        "insufficientsenderbalance",
        "enoughbalance",
        "cannotafford",
        "upfront",
    ),
    Cause.POOLED: ("alreadyknown", "knowntransaction", "alreadyimported"),
    Cause.OUTBID: ("replacement",),
    Cause.TOO_CHEAP: (
        *("underpriced", "feetoolow", "gaspricetoolow", "gaspricebelow", "tipcapbelow", "pricebelowminimum"),
        *("lessthanblockbasefee", "lowerthanblockbasefee"),
    ),
    Cause.NONCE: ("nonce",),
    Cause.BUSY: (
        *("pool", "inflight", "already", "accountlimit", "ratelimit", "toomanyrequests", "limitexceeded"),
        *("internalerror", "timeout", "timedout", "sync", "unavailable", "tryagain", "trienode"),
    ),
}
_NETHERMIND_FAILURE = "vmexecutionerror"
"""Older Nethermind says no more than this of a call that fails, and puts the reason in `data`."""
ERROR_STRING = bytes.fromhex("08c379a0")
"""The selector of Solidity's `Error(string)`."""


class Complaint(NamedTuple):
    """One JSON-RPC error. `data` is what a contract reverted with."""

    cause: Cause
    message: str
    data: bytes = b""

    @property
    def is_about_the_request(self) -> bool:
        """Whether a healthy node would say the same."""
        return self.cause not in (Cause.BUSY, Cause.UNKNOWN)


def read_complaint(error: object) -> Complaint:
    """Takes the `error` of a response, in whatever shape the node gave it."""
    message, data = (error.get("message"), error.get("data")) if isinstance(error, Mapping) else (error, None)
    message, data = str(message)[:300], str(data.get("data") if isinstance(data, Mapping) else data)
    if "revert" in message.lower():
        return Complaint(Cause.REVERTED, message, _revert_data(data))
    if _NETHERMIND_FAILURE not in _letters(message):
        return Complaint(_cause(message), message)
    if "revert" in data.lower() or (cause := _cause(data)) is Cause.UNKNOWN:
        return Complaint(Cause.REVERTED, message, _revert_data(data))
    return Complaint(cause, f"{message} {data[:300]}")


def _cause(text: str) -> Cause:
    letters = _letters(text)
    found = (cause for cause, phrases in _PHRASES.items() if any(phrase in letters for phrase in phrases))
    return next(found, Cause.UNKNOWN)


def _letters(text: str) -> str:
    return re.sub("[^a-z]", "", text.lower())


def _revert_data(data: str) -> bytes:
    if data.startswith("revert: "):  # Nethermind has decoded the reason, so it is encoded again.
        reason = data.removeprefix("revert: ").encode(errors="replace")
        return ERROR_STRING + (32).to_bytes(32) + len(reason).to_bytes(32) + reason + bytes(-len(reason) % 32)
    found = re.search(r"0x((?:[0-9a-fA-F]{2})*)", data)
    return bytes.fromhex(found[1]) if found else b""

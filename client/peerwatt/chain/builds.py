"""The compiled contracts that ship in the package, and how to encode calls to them."""

import json
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cache
from importlib import resources
from typing import Any

from eth_abi import abi
from eth_abi.exceptions import DecodingError, EncodingError
from eth_utils.abi import collapse_if_tuple
from sha3 import keccak_256

from peerwatt.errors import InputError, NodeError

Entry = Mapping[str, Any]
"""One function, event or error of an ABI."""

_ADDRESS_BYTES, _IMMUTABLE_BYTES = 20, 32


def keccak(data: bytes) -> bytes:
    digest: bytes = keccak_256(data).digest()
    return digest


def types_of(parameters: Sequence[Entry]) -> list[str]:
    return [collapse_if_tuple(dict(parameter)) for parameter in parameters]


def signature_hash(entry: Entry) -> bytes:
    """An event's topic. Its first four bytes are a function's or an error's selector."""
    return keccak(f"{entry['name']}({','.join(types_of(entry['inputs']))})".encode())


class Build:
    """One compiled contract. `runtime` has zeros where a deployment has its 32-byte immutables.

    A contract that calls a library has zeros for the library's address too, until it is `linked`.
    `library` is the build that it was released with.
    """

    def __init__(self, artifact: Mapping[str, Any], library: "Build | None" = None) -> None:
        self.library = library
        self.abi: Sequence[Entry] = artifact["abi"]
        self.bytecode = bytes.fromhex(artifact["bytecode"])
        self.runtime = bytes.fromhex(artifact["runtime"])
        self.immutable_offsets: Sequence[int] = artifact["immutable_offsets"]
        self._links: Mapping[str, Sequence[int]] = artifact.get("link_offsets", {})
        self._functions = {entry["name"]: entry for entry in self.entries("function")}
        self._errors = {signature_hash(entry)[:4]: entry for entry in self.entries("error")}

    def entries(self, kind: str) -> list[Entry]:
        return [entry for entry in self.abi if entry["type"] == kind]

    def linked(self, library: str) -> "Build":
        """The same contract, calling the library at this address."""
        build = copy(self)
        for name, offsets in self._links.items():
            code = bytearray(getattr(self, name))
            for offset in offsets:
                code[offset : offset + _ADDRESS_BYTES] = bytes.fromhex(library[2:])
            setattr(build, name, bytes(code))
        return build

    def library_in(self, runtime: bytes) -> str | None:
        """The library's address in a deployment of this contract, or None if the contract calls none."""
        for offset in self._links.get("runtime", ()):
            return "0x" + runtime[offset : offset + _ADDRESS_BYTES].rjust(_ADDRESS_BYTES, b"\0").hex()
        return None

    def is_deployed_as(self, runtime: bytes) -> bool:
        """Whether `runtime` is this contract's, whatever its immutables are."""
        masked = bytearray(runtime)
        for offset in self.immutable_offsets:
            masked[offset : offset + _IMMUTABLE_BYTES] = bytes(_IMMUTABLE_BYTES)
        return masked == self.runtime

    def encode_deployment(self, *arguments: object) -> bytes:
        inputs = [item for entry in self.entries("constructor") for item in entry["inputs"]]
        return self.bytecode + _encode("the deployment", inputs, arguments)

    def encode_call(self, function: str, *arguments: object) -> bytes:
        entry = self._functions[function]
        return signature_hash(entry)[:4] + _encode(function, entry["inputs"], arguments)

    def decode_result(self, function: str, data: bytes) -> Any:
        """The function's one return value."""
        try:
            return abi.decode(types_of(self._functions[function]["outputs"]), data)[0]
        except DecodingError as error:
            raise NodeError(f"the contract gave no valid answer to {function}()") from error

    def decode_error(self, data: bytes) -> tuple[str, dict[str, Any]] | None:
        """The name and arguments of one of this contract's errors, or None."""
        entry = self._errors.get(data[:4])
        if entry is None:
            return None
        try:
            values = abi.decode(types_of(entry["inputs"]), data[4:])
        except DecodingError:
            return None
        return entry["name"], dict(zip((item["name"] for item in entry["inputs"]), values, strict=True))


def _encode(what: str, inputs: Sequence[Entry], arguments: Sequence[object]) -> bytes:
    try:
        return abi.encode(types_of(inputs), arguments)
    except EncodingError:
        # The library's message would repeat the value, which can be an unrevealed salt.
        raise InputError(f"a value for {what} is outside the range that the contract takes") from None


@cache
def _load(name: str, folder: str = "") -> Build:
    artifact = json.loads((resources.files(__package__) / "artifacts" / folder / f"{name}.json").read_bytes())
    return Build(artifact, _load("ResultChecker", folder) if artifact.get("link_offsets") else None)


def market_build() -> Build:
    """The market that settles with the retailer."""
    return _load("PeerwattMarket")


def pooled_build() -> Build:
    """The pooled market, which must be linked to a deployment of `checker_build`."""
    return _load("PooledMarket")


def monthly_build() -> Build:
    """The monthly market, which must be linked to a deployment of `checker_build`."""
    return _load("MonthlyMarket")


def checker_build() -> Build:
    return _load("ResultChecker")


def earlier_builds() -> list[Build]:
    """The markets of earlier releases. Each lies in a folder named for its format version."""
    return [_load("PeerwattMarket", "1"), _load("PeerwattMarket", "2"), _load("PooledMarket", "2")]


def known_builds() -> Sequence[Build]:
    """Every released market. A release that changes the contract keeps the last one in `earlier_builds`."""
    return market_build(), pooled_build(), monthly_build(), *earlier_builds()


@cache
def market_entries(kind: str) -> Sequence[Entry]:
    """The functions, events or errors that any market has, each once."""
    builds = market_build(), pooled_build(), monthly_build(), checker_build()
    return list({entry["name"]: entry for build in builds for entry in build.entries(kind)}.values())


@cache
def event_topics() -> Mapping[str, str]:
    """The first topic of each event of a market, by the event's name."""
    return {entry["name"]: f"0x{signature_hash(entry).hex()}" for entry in market_entries("event")}


def token_build() -> Build:
    """The test token, whose ABI also serves for any other ERC-20."""
    return _load("TestToken")


def depositor_build() -> Build:
    return _load("Depositor")

"""Whether a deployed market runs a build of the contract that Peerwatt has released."""

from contextlib import suppress
from typing import Any

import rlp
from eth_abi import abi
from eth_abi.exceptions import DecodingError

from peerwatt.audit.findings import Finding
from peerwatt.chain.addresses import checksummed
from peerwatt.chain.builds import Build, keccak, known_builds, types_of
from peerwatt.chain.node import Log, Node, RpcError
from peerwatt.errors import NodeError

_NONCES_SEARCHED = 10_000


def check_code(node: Node, address: str, opening: Log | None) -> tuple[list[Finding], list[str]]:
    """The findings on the market's code, and what could not be checked.

    The runtime alone is not enough: other creation code could write any storage and then return the same
    runtime. Only creation code can emit `opening`, so its transaction is the one that made the market.
    """
    runtime = node.code(address)
    builds = [linked for build in known_builds() if (linked := _match(node, runtime, build))]
    if not builds:
        detail = "the contract's code is no build that this Peerwatt knows, so its rules could be any"
        return [Finding(None, "UnknownBuild", detail)], []
    if opening is None:
        return [], []  # The replay has reported it.
    creation = _transaction(node, opening)
    if creation is None:
        return [], [
            f"The node no longer serves the transaction that created the market ({opening.transaction}). "
            "The code is a known build, but its constants and first storage could not be checked."
        ]
    if creation.get("to") is None and any(_deploys(build, creation.get("input")) for build in builds):
        library = builds[0].library_in(runtime)
        if library is None or _is_earlier_work(library, creation):
            return [], []
        detail = (
            f"the market's library at {library} was not deployed directly by the market's own deployer, "
            "so that address may once have held other code"
        )
        return [Finding(None, "UnknownCreation", detail)], []
    detail = (
        f"transaction {opening.transaction} did not create the market from the known creation code alone, "
        "so it may have planted balances or roles that no event shows"
    )
    return [Finding(None, "UnknownCreation", detail)], []


def _match(node: Node, runtime: bytes, build: Build) -> Build | None:
    """The build as it was linked, if `runtime` is a deployment of it and its library is that build's own."""
    library = build.library_in(runtime)
    linked = build.linked(library) if library else build
    if not linked.is_deployed_as(runtime):
        return None
    known = build.library
    if library and (known is None or not known.is_deployed_as(node.code(checksummed(library)))):
        return None
    return linked


def _is_earlier_work(library: str, creation: dict[str, Any]) -> bool:
    """Whether the sender of `creation` made the library in a transaction of its own.

    Such an address gets code only once. One that a contract made could have held other code for a while,
    which would have run with the market's storage.
    """
    try:
        sender, nonce = bytes.fromhex(creation["from"][2:]), int(creation["nonce"], 16)
    except (KeyError, TypeError, ValueError):
        raise NodeError("the node's copy of the market's creation is malformed") from None
    earlier = reversed(range(max(nonce - _NONCES_SEARCHED, 0), nonce))
    return any(keccak(rlp.encode([sender, number]))[12:].hex() == library[2:] for number in earlier)


def _deploys(build: Build, call_data: object) -> bool:
    try:
        data = bytes.fromhex(str(call_data).removeprefix("0x"))
    except ValueError:
        raise NodeError("the node's copy of the market's creation is malformed") from None
    types = types_of(build.entries("constructor")[0]["inputs"])
    try:
        return data == build.encode_deployment(*abi.decode(types, data[len(build.bytecode) :]))
    except (DecodingError, OverflowError, ValueError):
        return False


def _transaction(node: Node, log: Log) -> dict[str, Any] | None:
    """A node that has dropped its index of old transactions often still has their blocks."""
    with suppress(RpcError):
        if isinstance(found := node.request("eth_getTransactionByHash", log.transaction), dict):
            return found
    with suppress(RpcError):
        block = node.request("eth_getBlockByNumber", hex(log.block), True)
        listed = block.get("transactions") if isinstance(block, dict) else None
        for one in listed if isinstance(listed, list) else ():
            if isinstance(one, dict) and one.get("hash") == log.transaction:
                return one
    return None

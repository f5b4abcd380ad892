"""The RPC addresses of one chain, and the choice of which to ask."""

import sys
import threading
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from peerwatt.errors import InputError, NodeError

Transport = Callable[[str, Sequence[Any]], Mapping[str, Any]]
"""Takes a method and its parameters and returns the JSON-RPC response. Raises `OSError` if there is none."""

_SURVEY_EVERY_SECONDS = 2
_SURVEY_SECONDS = 1
_TOLERATED_LAG = 1
"""In blocks. Healthy nodes differ by one while a block travels."""
_MOST_FRAMES = 12 * 1024
"""What py-evm needs for the deepest call that the EVM allows."""


class Endpoints:
    """Keeps to one node until it fails or falls behind, and then moves to the one with the highest block."""

    def __init__(self, transports: Mapping[str, Transport]) -> None:
        self._transports = dict(transports)
        self._current = next(iter(self._transports), "")
        self._chain_ids: dict[str, int] = {}
        self._probing: set[str] = set()
        self._next_survey = time.monotonic() + _SURVEY_EVERY_SECONDS

    def ask(self, method: str, parameters: Sequence[Any]) -> Mapping[str, Any]:
        """The first well-formed response. Raises `OSError`, with each node's fault, if there is none."""
        if len(self._transports) > 1 and time.monotonic() >= self._next_survey:
            self._next_survey = time.monotonic() + _SURVEY_EVERY_SECONDS
            threading.Thread(target=self.survey, daemon=True).start()
        failures: dict[str, OSError] = {}
        name = self._current
        while True:
            try:
                response = self._ask(name, method, parameters)
            except OSError as error:
                failures[name] = error
            else:
                if failures:
                    self._current = name
                return response
            others = [other for other in self._transports if other not in failures]
            if not others:
                raise OSError("; ".join(f"{name}: {error}" for name, error in failures.items()))
            heads = self._heads(others) if len(others) > 1 else {}
            name = max(others, key=lambda other: heads.get(other, -1))

    def survey(self) -> None:
        """Moves to another node if that one is clearly ahead."""
        if len(self._transports) > 1:
            current, heads = self._current, self._heads(self._transports)
            best = max(heads, key=heads.__getitem__, default=current)
            if current in heads and heads[best] > heads[current] + _TOLERATED_LAG:
                self._current = best

    def check_chains(self) -> None:
        """Raises `NodeError` if the nodes that have answered so far serve different chains."""
        for name in list(self._chain_ids):
            self._check_chain(name)

    def pinned(self) -> "Endpoints":
        """The node in use alone, for reads that must not mix two nodes' views."""
        name = self._current
        alone = Endpoints({name: self._transports[name]})
        alone._chain_ids = self._chain_ids
        return alone

    def _ask(self, name: str, method: str, parameters: Sequence[Any]) -> Mapping[str, Any]:
        transport = self._transports[name]
        if name not in self._chain_ids:
            self._chain_ids[name] = _quantity(transport, "eth_chainId")
        self._check_chain(name)
        return _well_formed(transport(method, parameters))

    def _check_chain(self, name: str) -> None:
        (first, expected), found = next(iter(self._chain_ids.copy().items())), self._chain_ids[name]
        if found != expected:
            raise NodeError(
                f"wrong chain id: the node at {name} serves chain {found}, and the one at {first} {expected}"
            )

    def _heads(self, names: Collection[str]) -> dict[str, int]:
        """The latest block of each node that tells it quickly, in the order of `names`."""
        heads: dict[str, int] = {}

        def probe(name: str) -> None:
            with suppress(OSError, NodeError, KeyError, TypeError, ValueError):
                heads[name] = int(self._ask(name, "eth_blockNumber", ())["result"], 16)
            self._probing.discard(name)

        # A node that hangs gets one thread, not one from every survey.
        idle = [name for name in names if name not in self._probing]
        self._probing.update(idle)
        threads = [threading.Thread(target=probe, args=(name,), daemon=True) for name in idle]
        deadline = time.monotonic() + _SURVEY_SECONDS
        for thread in threads:
            thread.start()
        for thread in threads:
            thread.join(max(0, deadline - time.monotonic()))
        return {name: heads[name] for name in names if name in heads}


def over_http(urls: Sequence[str], timeout: float) -> dict[str, Transport]:
    """A transport for each URL, under a name that shows no password or API key."""
    if not urls:
        raise InputError("no RPC address was given")
    names = [_public_part(url) + (f" (address {n})" if urls[1:] else "") for n, url in enumerate(urls, 1)]
    return {name: _http(url, timeout) for name, url in zip(names, urls, strict=True)}


def _http(url: str, timeout: float) -> Transport:
    from web3 import HTTPProvider
    from web3.types import RPCEndpoint

    # web3 brings in py_ecc, which raises the limit so far that deeply nested JSON crashes the interpreter.
    sys.setrecursionlimit(min(sys.getrecursionlimit(), _MOST_FRAMES))
    # A proxy named in the environment cannot reach this machine's loopback.
    local = urlsplit(url).hostname in ("127.0.0.1", "localhost", "::1")
    options = {"timeout": timeout, **({"proxies": {"http": "", "https": "", "all": ""}} if local else {})}
    provider = HTTPProvider(url, request_kwargs=options, exception_retry_configuration=None)

    def transport(method: str, parameters: Sequence[Any]) -> Mapping[str, Any]:
        try:
            return provider.make_request(RPCEndpoint(method), list(parameters))
        except (OSError, ValueError, RecursionError) as error:
            # The library's own message would show the whole URL.
            status = getattr(getattr(error, "response", None), "status_code", None)
            cause = "no answer" if isinstance(error, OSError) else "its answer is not JSON"
            raise OSError(f"HTTP status {status}" if status else cause) from None

    return transport


def _public_part(url: str) -> str:
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid:
        raise InputError("an RPC address must look like http://host:port")
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}"


def _well_formed(response: object) -> Mapping[str, Any]:
    if not isinstance(response, Mapping) or not ("result" in response or response.get("error")):
        raise OSError("its answer is not JSON-RPC")
    return response


def _quantity(transport: Transport, method: str) -> int:
    try:
        return int(_well_formed(transport(method, ()))["result"], 16)
    except (KeyError, TypeError, ValueError):
        raise OSError(f"it gives no valid answer to {method}") from None

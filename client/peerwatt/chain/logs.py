"""Reading a market's logs from nodes that cap ranges, cut lists short without a word, or drop connections."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple, TypeVar

from peerwatt.chain.addresses import checksummed
from peerwatt.chain.builds import market_build
from peerwatt.chain.node import Log, Node, Reverted, RpcError, Unreachable
from peerwatt.errors import NodeError

_T = TypeVar("_T")

PAUSES_SECONDS = (0.0, 0.1, 0.4, 1.5, 4.0)
"""The waits between attempts at one request."""

_FIRST_SPAN, _WIDEST_SPAN = 2_000, 20_000
_EASY_PAGE = 2_000
"""A page with fewer logs than this may be followed by a wider one."""
_LARGE_PAGE = 8_000
"""A page with more logs than this is followed by a narrower one, which bounds a reader's memory."""
_PAGES_BEFORE_PROBING = 32


class LogPage(NamedTuple):
    """All the logs after the previous page, up to and including `last_block`."""

    last_block: int
    logs: list[Log]


def read_logs(node: Node, address: str, first_block: int, last_block: int) -> list[Log]:
    """Every log of the market in these blocks, both included, in the chain's order, or a `NodeError`.

    Where the node still has the state at both ends, the list is held to the contract's own count of events.
    """
    if first_block > last_block:
        return []
    # Each node gets one quick try before any is waited for.
    with suppress(NodeError):
        logs = node.ask_any(lambda one: _read_at_once(one, address, first_block, last_block))
        if logs is not None:
            return logs
    # A node that is behind answers an empty list for blocks that it does not have yet.
    patiently(lambda: node.ask_any(lambda one: one.block(last_block)))
    return node.ask_any(lambda one: _read_in_pages(one, address, first_block, last_block))


def _read_at_once(node: Node, address: str, first_block: int, last_block: int) -> list[Log] | None:
    """The logs from one request, or None if there are too many for that."""
    node.block(last_block)
    expected = _events_between(partial(_event_count, node, address), first_block, last_block)
    if expected is None:
        raise NodeError(f"the node has no count of the events in blocks {first_block} to {last_block}")
    if expected >= _EASY_PAGE:
        return None
    logs = _ask(node, address, first_block, last_block) if expected else []
    return _counted(logs, expected, first_block, last_block)


def _read_in_pages(node: Node, address: str, first_block: int, last_block: int) -> list[Log]:
    patiently(lambda: node.block(last_block))
    count = partial(_event_count, node, address)
    expected = _events_between(lambda block: patiently(lambda: count(block)), first_block, last_block)
    logs = [log for page in read_pages(node, address, first_block, last_block) for log in page.logs]
    return _counted(logs, expected, first_block, last_block)


def _events_between(count: Callable[[int], int | None], first_block: int, last_block: int) -> int | None:
    after = count(last_block)
    if not after:
        return None  # An empty answer may come from a node that has dropped the state.
    before = count(first_block - 1) if first_block else 0
    return None if before is None else after - before


def _counted(logs: list[Log], expected: int | None, first_block: int, last_block: int) -> list[Log]:
    if expected not in (None, len(logs)):
        raise NodeError(
            f"the node served {len(logs)} logs for blocks {first_block} to {last_block}, "
            f"but the market counted {expected} events in them"
        )
    return logs


def read_pages(node: Node, address: str, first_block: int, last_block: int) -> Iterator[LogPage]:
    """The logs in pages, which shrink when the node objects and grow again while it does not.

    Any list may have been cut short, so its last block is asked for again as the start of the next page.
    A list that lies in one block cannot be checked that way, and is completed from the block's receipts.
    """
    start, span, refused_span, calm_pages, longest = first_block, _FIRST_SPAN, None, 0, 0
    while start <= last_block:
        end = min(last_block, start + span - 1)
        try:
            logs = _ask(node, address, start, end) if end > start else _ask_one_block(node, address, start)
        except NodeError as error:
            if end == start:
                raise
            if isinstance(error, Unreachable):
                patiently(node.block)  # Tells a node that is down from one that chokes on the range.
            refused_span, calm_pages = end - start + 1, 0
            span = refused_span // 2
            continue
        longest = max(longest, len(logs))
        if logs and logs[-1].block > start:
            end = logs[-1].block - 1
            logs = [log for log in logs if log.block <= end]
        elif logs:
            end = start
            logs = _completed(node, address, logs) if len(logs) == longest else logs
        yield LogPage(end, logs)
        start, calm_pages = end + 1, calm_pages + 1
        if calm_pages >= _PAGES_BEFORE_PROBING:
            refused_span = None
        if len(logs) > _LARGE_PAGE:
            span = max(span * _LARGE_PAGE // (2 * len(logs)), 2)
        elif len(logs) < _EASY_PAGE and (refused_span is None or 2 * span < refused_span):
            span = min(2 * span, _WIDEST_SPAN)


def patiently(request: Callable[[], _T]) -> _T:
    """Repeats a read that fails. No wording tells every node's passing faults from its lasting ones."""
    for pause in PAUSES_SECONDS:
        try:
            return request()
        except Reverted:
            raise
        except NodeError:
            time.sleep(pause)
    return request()


def _event_count(node: Node, address: str, block: int) -> int | None:
    """How many events the market had emitted by `block`. None if the node has dropped that block's state."""
    try:
        data = node.call(address, market_build().encode_call("eventCount"), block=block)
    except (RpcError, Reverted):
        return None
    return int.from_bytes(data)  # Before the deployment the answer is empty, which is zero.


def _ask(node: Node, address: str, first_block: int, last_block: int) -> list[Log]:
    logs = sorted(node.logs(address, first_block, last_block))
    if len({log[:2] for log in logs}) < len(logs):
        raise NodeError(f"the node served a log twice for blocks {first_block} to {last_block}")
    if logs and not first_block <= logs[0].block <= logs[-1].block <= last_block:
        raise NodeError(f"the node served logs from outside blocks {first_block} to {last_block}")
    return logs


def _ask_one_block(node: Node, address: str, block: int) -> list[Log]:
    def ask() -> list[Log]:
        try:
            return _ask(node, address, block, block)
        except RpcError:
            # One block can hold more logs than the node will list, and no range is narrower.
            logs = _from_receipts(node, address, block)
            if logs is None:
                raise
            return logs

    return patiently(ask)


def _completed(node: Node, address: str, listed: list[Log]) -> list[Log]:
    logs = patiently(lambda: _from_receipts(node, address, listed[0].block))
    return logs if logs and len(logs) > len(listed) else listed


def _from_receipts(node: Node, address: str, block: int) -> list[Log] | None:
    """One block's logs by another road than `eth_getLogs`. None if the node does not keep the receipts."""
    header = node.request("eth_getBlockByNumber", hex(block), False)
    transactions = header.get("transactions") if isinstance(header, dict) else None
    if not isinstance(transactions, list):
        return None
    logs: list[Log] = []
    for transaction in transactions:
        try:
            receipt = node.receipt(transaction)
        except RpcError:
            return None
        if receipt is None or receipt.block != block:
            return None
        logs += receipt.logs.get(checksummed(address), ())
    return sorted(logs)

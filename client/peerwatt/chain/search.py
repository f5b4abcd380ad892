"""Finding a block, or a few kinds of event, in a long history without reading all of it."""

from bisect import bisect_left
from collections.abc import Callable, Collection, Iterator
from typing import Any

from peerwatt.chain.builds import event_topics
from peerwatt.chain.events import Event, decode
from peerwatt.chain.logs import read_logs, read_pages
from peerwatt.chain.market import Market
from peerwatt.chain.node import Block, Node

_FEW_BLOCKS = 1_000
"""Up to this many are read whole, which lets the contract's own count of events check the node."""


class _Filtering(Node):
    def __init__(self, node: Node, topics: list[object]) -> None:
        super().__init__({}, is_local=node.is_local)
        self._node, self._topics = node, topics

    def request(self, method: str, *parameters: Any) -> Any:
        if method == "eth_getLogs":
            parameters = ({**parameters[0], "topics": self._topics},)
        return self._node.request(method, *parameters)


class EventFollower:
    """Reads on from the last `block` that it read, taking the events with these `names`, or else all.

    It calls `restart` at first, when that block has been undone, and after a failure to take events in. That
    drops whatever the reader cannot keep, and returns the number of the first block to read.
    """

    def __init__(
        self, market: Market, restart: Callable[[Block], int], names: Collection[str] | None = None
    ) -> None:
        self._market, self._restart, self._names = market, restart, names
        self.block: Block | None = None

    def follow(self, last: Block, take_in: Callable[[list[Event]], object]) -> None:
        market, read, names = self._market, self.block, self._names
        if read == last:
            return
        if read and (last.number <= read.number or market.node.block(read.number) != read):
            read = self.block = None
        blocks = range(read.number + 1 if read else self._restart(last), last.number + 1)
        if names is not None and (not read or len(blocks) > _FEW_BLOCKS):
            events = list(find_events(market, names, blocks))
        else:
            logs = read_logs(market.node, market.address, blocks.start, last.number)
            events = [event for event in map(decode, logs) if names is None or event.name in names]
        self.block = None
        take_in(events)
        self.block = last


def find_events(market: Market, names: Collection[str], blocks: range | None = None) -> Iterator[Event]:
    """The events with these names, in order, in `blocks` or in the market's whole life."""
    if blocks is None:
        blocks = range(market.deploy_block, market.node.block().number + 1)
    return _find(market, names, blocks, [])


def find_reveals(market: Market, member: str, blocks: range) -> Iterator[Event]:
    events = _find(market, ["Revealed"], blocks, [None, f"0x{int(member, 16):064x}"])
    return (event for event in events if event.arguments["member"] == member)


def read_events(market: Market, auction: int, start: int, end: int, last: Block) -> list[Event]:
    """The auction's events from Unix time `start` to just before `end`, as far as block `last`."""
    node = market.node
    first_block, last_block = first_block_from(node, start, last), first_block_from(node, end, last) - 1
    events = map(decode, read_logs(node, market.address, first_block, last_block))
    return [event for event in events if event.arguments.get("auction") == auction]


def first_block_from(node: Node, start: int, last: Block) -> int:
    """The number of the first block at or after Unix time `start`; one past `last` if there is none yet.

    The search goes backwards from `last`, so its cost does not grow with the chain.
    """
    if last.time < start:
        return last.number + 1
    high, stride = last.number, 4
    while (low := high - stride) >= 0 and node.block(low).time >= start:
        high, stride = low, stride * 4
    return bisect_left(range(high), start, max(low + 1, 0), key=lambda number: node.block(number).time)


def _find(market: Market, names: Collection[str], blocks: range, indexed: list[object]) -> Iterator[Event]:
    kinds = [topic for name, topic in event_topics().items() if name in names]
    node = _Filtering(market.node, [kinds, *indexed])
    # Some nodes ignore topics, so the logs are sifted here too.
    for page in read_pages(node, market.address, blocks.start, blocks.stop - 1):
        yield from (decode(log) for log in page.logs if log.topics[0] in kinds)

"""Finding a block, or a few kinds of event, in a long history without reading all of it."""

from collections.abc import Collection, Iterator
from typing import Any

from peerwatt.chain.builds import market_entries, signature_hash
from peerwatt.chain.events import Event, decode
from peerwatt.chain.logs import read_logs, read_pages
from peerwatt.chain.market import Market
from peerwatt.chain.node import Block, Node


class _Filtering(Node):
    def __init__(self, node: Node, topics: list[object]) -> None:
        super().__init__({}, is_local=node.is_local)
        self._node, self._topics = node, topics

    def request(self, method: str, *parameters: Any) -> Any:
        if method == "eth_getLogs":
            parameters = ({**parameters[0], "topics": self._topics},)
        return self._node.request(method, *parameters)


def find_events(market: Market, names: Collection[str], blocks: range | None = None) -> Iterator[Event]:
    """The events with these names, in order, in `blocks` or in the market's whole life."""
    if blocks is None:
        blocks = range(market.contract.view("deployBlock"), market.node.block().number + 1)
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
    low = max(low, -1)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if node.block(middle).time >= start else (middle, high)
    return high


def _find(market: Market, names: Collection[str], blocks: range, indexed: list[object]) -> Iterator[Event]:
    entries = [entry for entry in market_entries("event") if entry["name"] in names]
    kinds = [f"0x{signature_hash(entry).hex()}" for entry in entries]
    node = _Filtering(market.node, [kinds, *indexed])
    # Some nodes ignore topics, so the logs are sifted here too.
    for page in read_pages(node, market.address, blocks.start, blocks.stop - 1):
        yield from (decode(log) for log in page.logs if log.topics[0] in kinds)

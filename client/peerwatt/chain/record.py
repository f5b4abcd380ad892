"""A market's saved history: its raw logs, and what the contract said of itself at the last block."""

import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from peerwatt.chain.addresses import checksummed
from peerwatt.chain.market import Market
from peerwatt.chain.node import Log
from peerwatt.files.writing import replacing
from peerwatt.market.units import format_money

FORMAT = "peerwatt-record"
VERSION = 1


@dataclass(frozen=True)
class Clock:
    """A replay's own clock: the chain's `first_slot` stands for the data's slot at Unix time `start`."""

    first_slot: int
    start: int
    slot_seconds: int


@dataclass(frozen=True)
class Labels:
    """What makes a record readable. None of it is on the chain, so an audit cannot check it."""

    names: Mapping[str, str] = field(default_factory=dict)
    clock: Clock | None = None


@dataclass(frozen=True)
class Closing:
    """The contract's own state at one block. Money is in 1e-18 of the currency."""

    block: int
    block_hash: str
    event_count: int
    admin: str
    held: int
    undistributed: int
    balances: Mapping[str, int]

    @classmethod
    def read(cls, market: Market, accounts: Iterable[str], block: int | None = None) -> "Closing":
        """The state at `block`, or at the latest."""
        pinned = market.node.block(block)
        at = pinned.number
        return cls(
            block=at,
            block_hash=pinned.hash,
            event_count=market.contract.view("eventCount", block=at),
            admin=checksummed(market.contract.view("owner", block=at)),
            held=market.token.view("balanceOf", market.address, block=at) * market.scale,
            undistributed=market.contract.view("undistributed", block=at),
            balances={account: market.account(account, at).balance for account in accounts},
        )


@dataclass(frozen=True)
class Record:
    chain_id: int
    market: str
    logs: Sequence[Log]
    closing: Closing
    labels: Labels = Labels()


def write_record(path: Path, record: Record) -> None:
    """Writes one JSON object, with each log on a line of its own in the spelling of `eth_getLogs`."""
    closing = record.closing
    head = {
        "format": FORMAT,
        "version": VERSION,
        "deployment": {"chain_id": record.chain_id, "market": record.market},
        "labels": asdict(record.labels),
        "closing": asdict(closing)
        | {"held": format_money(closing.held), "undistributed": format_money(closing.undistributed)}
        | {"balances": {account: format_money(amount) for account, amount in closing.balances.items()}},
    }
    with replacing(path) as file:
        file.write(json.dumps(head, indent=1).removesuffix("\n}") + ',\n "logs": [')
        for index, log in enumerate(record.logs):
            place = {
                "blockNumber": hex(log.block),
                "logIndex": hex(log.position),
                "transactionHash": log.transaction,
            }
            file.write(
                f"{',' if index else ''}\n{json.dumps(place | {'topics': log.topics, 'data': log.data})}"
            )
        file.write("\n]}\n")

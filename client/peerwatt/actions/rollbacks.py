"""What else can show that a community's own chain has gone back: its stores, audit indexes and records."""

import sqlite3
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import platformdirs

from peerwatt.audit.index import Index
from peerwatt.chain.deployment import Deployment
from peerwatt.chain.market import Market
from peerwatt.chain.marks import Sighting
from peerwatt.chain.record import open_record
from peerwatt.errors import InputError
from peerwatt.services.runtime import state_path

_INDEXED = """
SELECT block, hash FROM checkpoints WHERE block >= (SELECT max(block) FROM logs) ORDER BY block LIMIT 1
"""


def find_rollback(deployment: Deployment, market: Market) -> str | None:
    """Says what the chain has lost, if anything shows a loss. Senders then refuse until it is accepted."""
    folder = deployment.folder
    # On a chain that others keep, these files may hold a block that an ordinary reorganisation has dropped.
    is_own = market.node.is_local or (folder is not None and (folder / "devnet").exists())
    return deployment.marks(market).look(_sightings(deployment, market) if is_own else ())


def _sightings(deployment: Deployment, market: Market) -> Iterator[Sighting]:
    folder, node = deployment.folder, market.node
    key = deployment.chain_id, market.address, node.block(deployment.deploy_block).hash
    indexes = [platformdirs.user_cache_path("peerwatt", appauthor=False) / "audit"]
    for place in indexes + ([folder / "state" / "audit-index"] if folder else []):
        for block, block_hash in _rows(Index.of_market(place, *key).path, _INDEXED):
            yield Sighting(block=block, hash=block_hash, source="an earlier audit read")
    if folder is None:
        return
    for path in (*folder.glob("record.json"), *folder.glob("*/record.json")):
        with suppress(InputError):
            record = open_record(path)
            if (record.chain_id, record.market) == key[:2]:
                block, block_hash = record.closing.block, record.closing.block_hash
                yield Sighting(block=block, hash=block_hash, source="an audit's record.json ends with")
    for path in (folder / "state").glob(state_path(folder, "operator", market.domain, "0x*", ".sqlite").name):
        for (block,) in _rows(path, "SELECT next_block - 1 FROM market"):
            if block > node.block().number:  # The store keeps no hash, so no later block can match this.
                yield Sighting(block=block, hash="", source="the operator's store has taken in")


def _rows(path: Path, query: str) -> list[Any]:
    """Nothing if the file is missing or damaged, which is for its own reader to report."""
    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{path.as_uri()}?mode=rw", uri=True)) as database:
        return database.execute(query).fetchall()
    return []

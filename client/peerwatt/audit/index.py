"""The logs that earlier audits have read, kept in SQLite so that the next one reads only new blocks.

It is a cache and nothing in it is trusted: a log counts only once a replay has reconciled with the contract.
"""

import sqlite3
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from peerwatt.audit.sequence import from_row, to_row
from peerwatt.chain.node import Log
from peerwatt.errors import InputError
from peerwatt.files.database import Layout, OtherFormat, is_damage

_SCHEMA = """
CREATE TABLE IF NOT EXISTS checkpoints (block INTEGER PRIMARY KEY, hash TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS logs (
    block INTEGER NOT NULL,
    position INTEGER NOT NULL,
    transaction_hash TEXT NOT NULL,
    topics TEXT NOT NULL,
    data TEXT NOT NULL,
    PRIMARY KEY (block, position)
);
"""
_LAYOUT = Layout("an index", bytes(4), _SCHEMA)
"""Its application id is zero, as in every index that has been released."""
# SQLite lets a column hold a value of any type.
_LOGS = """
SELECT CAST(block AS INTEGER), CAST(position AS INTEGER),
    CAST(transaction_hash AS TEXT), CAST(topics AS TEXT), CAST(data AS TEXT), block, position
FROM logs
"""
_MARKS = "SELECT CAST(block AS INTEGER), CAST(hash AS TEXT) FROM checkpoints ORDER BY block DESC"
_ROWS_AT_ONCE = 1_000
_WAIT_SECONDS = 60


class BlockMark(NamedTuple):
    """A block, on the chain in which it has this hash."""

    block: int
    hash: str


class Index:
    """One market's logs. A page is saved with a mark of its last block, so an interrupt loses one page.

    No lock is held between calls, so several audits can share the file.
    """

    def __init__(self, path: Path) -> None:
        self.path = path

    @classmethod
    def of_market(cls, folder: Path, chain_id: int, market: str, deployment_hash: str) -> "Index":
        """Development chains share ids and addresses, so the key has the hash of the first block."""
        key = "".join(filter(str.isalnum, deployment_hash))[:18]
        return cls(folder / f"{chain_id}-{market}-{key}.sqlite")

    def end(self) -> BlockMark | None:
        """The block up to which the index has every log."""
        return next(map(BlockMark._make, self._rows(f"{_MARKS} LIMIT 1")), None)

    def marks(self) -> list[BlockMark]:
        """The last block of each page, in order."""
        return list(map(BlockMark._make, reversed(self._rows(_MARKS))))

    def logs(self, first_block: int = 0, last_block: int = sys.maxsize) -> Iterator[Log]:
        """The logs of these blocks, in order. They end early if the file turns out to be damaged."""
        query = f"{_LOGS} WHERE (block, position) > (?, ?) AND block <= ? ORDER BY 6, 7 LIMIT {_ROWS_AT_ONCE}"
        after = (first_block, -1)
        while rows := self._rows(query, *after, last_block):
            yield from map(from_row, rows)
            after = rows[-1][-2:]

    def logs_of(self, topic: str, last_block: int) -> list[Log]:
        """The logs of one rare event. SQLite keeps a list of them, so the others are not read."""
        chosen = f"WHERE substr(topics, 1, 66) = '{topic}'"
        self._rows(f"CREATE INDEX IF NOT EXISTS event_{topic[2:10]} ON logs (block, position) {chosen}")
        return list(map(from_row, self._rows(f"{_LOGS} {chosen} AND block <= ? ORDER BY 6, 7", last_block)))

    def append(self, after: BlockMark | None, logs: Sequence[Log], end: BlockMark) -> bool:
        """Saves the page that follows `after`. False if the index no longer ends there."""
        with suppress(_Damaged), self._transaction() as database:
            if database.execute(f"{_MARKS} LIMIT 1").fetchone() == after:
                database.executemany("INSERT OR REPLACE INTO logs VALUES (?, ?, ?, ?, ?)", map(to_row, logs))
                database.execute("INSERT INTO checkpoints VALUES (?, ?)", end)
                return True
        return False

    def cut(self, last: BlockMark | None) -> None:
        """Forgets everything after `last`."""
        with suppress(_Damaged), self._transaction() as database:
            for table in ("checkpoints", "logs"):
                database.execute(f"DELETE FROM {table} WHERE block > ?", (last.block if last else -1,))

    def _rows(self, query: str, *parameters: object) -> list[Any]:
        with suppress(_Damaged), self._transaction() as database:
            return database.execute(query, parameters).fetchall()
        return []

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        path = self.path
        try:
            with closing(_LAYOUT.open_cache(path, timeout=_WAIT_SECONDS, isolation_level=None)) as database:
                database.execute("BEGIN IMMEDIATE")
                yield database
                database.execute("COMMIT")
        except OtherFormat as error:
            raise InputError(f"{error}: delete it, or give another folder with --index") from None
        except (OSError, sqlite3.Error) as error:
            if is_damage(error):
                path.unlink(missing_ok=True)
                raise _Damaged from error
            cause = (error.strerror if isinstance(error, OSError) else None) or str(error)
            raise InputError(
                f"cannot be used as an index ({cause}): try --index or --no-index", path
            ) from error


class _Damaged(Exception):
    """The file was unreadable, and has been deleted."""

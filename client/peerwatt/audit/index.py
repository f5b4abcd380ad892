"""The logs that earlier audits have read, kept in SQLite so that the next one reads only new blocks.

It is a cache and nothing in it is trusted: every audit replays all of it against the contract's state.
"""

import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from sys import intern
from typing import NamedTuple

from peerwatt.chain.node import Log
from peerwatt.errors import InputError

VERSION = 1

_SCHEMA = f"""
BEGIN IMMEDIATE;
CREATE TABLE IF NOT EXISTS checkpoints (block INTEGER PRIMARY KEY, hash TEXT NOT NULL);
CREATE TABLE IF NOT EXISTS logs (
    block INTEGER NOT NULL,
    position INTEGER NOT NULL,
    transaction_hash TEXT NOT NULL,
    topics TEXT NOT NULL,
    data TEXT NOT NULL,
    PRIMARY KEY (block, position)
);
PRAGMA user_version = {VERSION};
COMMIT;
"""
# SQLite lets a column hold a value of any type.
_LOAD = """
SELECT CAST(block AS INTEGER), CAST(position AS INTEGER),
    CAST(transaction_hash AS TEXT), CAST(topics AS TEXT), CAST(data AS TEXT)
FROM logs ORDER BY block, position
"""
_WAIT_SECONDS = 60


class Checkpoint(NamedTuple):
    """The index has every log up to this block, on the chain in which the block has this hash."""

    block: int
    hash: str


class Index:
    """One market's logs. A page and its checkpoint are saved together, so an interrupt loses one page."""

    def __init__(self, path: Path | None) -> None:
        """With no `path`, nothing is kept."""
        self._path = path

    @classmethod
    def of_market(cls, folder: Path | None, chain_id: int, market: str, deployment_hash: str) -> "Index":
        """Development chains share ids and addresses, so the key has the hash of the first block."""
        key = "".join(filter(str.isalnum, deployment_hash))[:18]
        return cls(folder and folder / f"{chain_id}-{market}-{key}.sqlite")

    def load(self) -> tuple[list[Checkpoint], list[Log]]:
        """Everything saved, in order. A damaged file is started afresh."""
        try:
            with self._transaction() as database:
                checkpoints = database.execute("SELECT * FROM checkpoints ORDER BY 1").fetchall()
                rows = database.execute(_LOAD)
                return list(map(Checkpoint._make, checkpoints)), [
                    Log(block, position, intern(transaction), tuple(map(intern, topics.split())), data)
                    for block, position, transaction, topics, data in rows
                ]
        except _Damaged:
            return [], []

    def append(self, after: Checkpoint | None, logs: Sequence[Log], checkpoint: Checkpoint) -> None:
        """Saves the page that follows `after`, unless another audit has moved the index's end since."""
        with suppress(_Damaged), self._transaction() as database:
            if database.execute("SELECT * FROM checkpoints ORDER BY 1 DESC").fetchone() == after:
                rows = ((*log[:3], " ".join(log.topics), log.data) for log in logs)
                database.executemany("INSERT OR REPLACE INTO logs VALUES (?, ?, ?, ?, ?)", rows)
                database.execute("INSERT INTO checkpoints VALUES (?, ?)", checkpoint)

    def cut(self, last: Checkpoint | None) -> None:
        """Forgets everything after `last`."""
        with suppress(_Damaged), self._transaction() as database:
            for table in ("checkpoints", "logs"):
                database.execute(f"DELETE FROM {table} WHERE block > ?", (last.block if last else -1,))

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        path = self._path
        try:
            if path:
                path.parent.mkdir(parents=True, exist_ok=True)
            with closing(
                sqlite3.connect(path or ":memory:", _WAIT_SECONDS, isolation_level=None)
            ) as database:
                version = database.execute("PRAGMA user_version").fetchone()[0]
                if version not in (0, VERSION):
                    cause = f"is an index of version {version}, and this Peerwatt reads version {VERSION}"
                    raise InputError(f"{cause}: delete it, or give another folder with --index", path)
                if not version:
                    database.executescript(_SCHEMA)
                database.execute("BEGIN IMMEDIATE")
                yield database
                database.execute("COMMIT")
        except (OSError, sqlite3.Error) as error:
            if path and _is_damage(error):
                path.unlink(missing_ok=True)
                raise _Damaged from error
            cause = (error.strerror if isinstance(error, OSError) else None) or str(error)
            raise InputError(
                f"cannot be used as an index ({cause}): try --index or --no-index", path
            ) from error


class _Damaged(Exception):
    """The file was unreadable, and has been deleted."""


def _is_damage(error: Exception) -> bool:
    """As against a locked file, a full disk or a folder that cannot be written."""
    if not isinstance(error, sqlite3.DatabaseError):
        return False
    # Text that is not UTF-8 is Python's complaint, and has no code.
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) % 256
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)

"""What a replay has produced, kept on disk in batches, and the checkpoints from which a later audit goes on.

A checkpoint stands in for replaying the history before it, so it must be this auditor's own. Every batch and
checkpoint is plain data, sealed with an HMAC, and nothing is read before its seal is checked. The key joins a
secret that is kept outside the archive with the audit's source code and the market's identity. So an archive
that was altered, came from someone else or was made by another version of the checks is started afresh.
"""

import hashlib
import hmac
import math
import secrets
import sqlite3
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from peerwatt.audit import plain
from peerwatt.audit.index import BlockMark
from peerwatt.audit.replay import Replay
from peerwatt.audit.state import Output
from peerwatt.errors import InputError
from peerwatt.files.database import Layout, is_damage
from peerwatt.files.output import write_text
from peerwatt.market.history import Auction

KEPT_CHECKPOINTS = 4
"""The older ones serve after a reorganisation, or for an audit that asks for more confirmations."""

_SCHEMA = """
CREATE TABLE IF NOT EXISTS batches (number INTEGER PRIMARY KEY, kind, first, last, seal, content);
CREATE INDEX IF NOT EXISTS by_time ON batches (kind, first, last);
CREATE TABLE IF NOT EXISTS checkpoints (block INTEGER PRIMARY KEY, hash, batches, chain, seal, content);
"""
# The lock is taken before it is made lasting, or two audits could each keep the other waiting.
_HOLD = f"BEGIN EXCLUSIVE; PRAGMA locking_mode = EXCLUSIVE; {_SCHEMA} COMMIT;"
_LAYOUT = Layout("an audit's archive", b"PWar", _SCHEMA, check="integrity_check", on_opening=_HOLD)
_WAIT_SECONDS = 60
_SECRET_BYTES = 32
_CHECKING_PACKAGES = ("audit", "chain", "market")


class Archive:
    """Batches of rows by kind. Each has the first and last time of its rows, so a period is quick to find."""

    def __init__(self, database: sqlite3.Connection, key: bytes, path: Path | None = None) -> None:
        self._database, self._key, self._path = database, key, path
        self._count, self._chain = 0, b""
        """How many batches there are, and a digest of their seals in order."""

    def keep(self, output: Output) -> None:
        if movements := output.movements:
            times = [movement[0] for movement in movements]
            self._add("movements", min(times), max(times), movements)
        if auctions := output.auctions:
            times = [auction.start for auction in auctions]
            self._add("auctions", min(times), max(times), list(map(plain_auction, auctions)))
        groups: defaultdict[tuple[str, int], list[object]] = defaultdict(list)
        for allocation in output.allocations:
            groups["allocations", allocation.start].append(tuple(allocation))
        for notice in output.notices:
            groups[notice.topic.value, 0].append(notice)
        for (kind, time), rows in groups.items():
            self._add(kind, time, time, rows)

    def read(
        self, kind: str, start: float = -math.inf, end: float = math.inf, *, by_time: bool = False
    ) -> Iterator[Any]:
        """The rows of every batch that reaches into the period, as they were kept or else `by_time`."""
        order = "first, last, number" if by_time else "number"
        found = f"SELECT number FROM batches WHERE kind = ? AND last >= ? AND first < ? ORDER BY {order}"
        for (number,) in self._database.execute(found, (kind, start, end)):
            batch = self._database.execute("SELECT * FROM batches WHERE number = ?", (number,)).fetchone()
            if not self._is_sealed(batch):
                raise InputError("was changed while the audit read it: run the audit again", self._path)
            try:
                rows = plain.loads(batch[-1])
            except ValueError as error:
                raise sqlite3.DatabaseError(error) from error
            yield from rows

    def save(self, mark: BlockMark, replay: Replay) -> None:
        """Makes a checkpoint of a replay that agrees with the contract at `mark`, and holds no output."""
        if self._path:
            self._database.execute("DELETE FROM checkpoints WHERE block >= ?", (mark.block,))
            self._insert("checkpoints", (*mark, self._count, self._chain), replay)
            newest = f"SELECT block FROM checkpoints ORDER BY 1 DESC LIMIT {KEPT_CHECKPOINTS}"
            self._database.execute(f"DELETE FROM checkpoints WHERE block NOT IN ({newest})")
            self._database.commit()

    def resume(self, is_usable: Callable[[BlockMark], bool]) -> tuple[BlockMark, Replay] | None:
        """The latest checkpoint that is usable and whole. Whatever came after it is dropped."""
        with suppress(sqlite3.DatabaseError, ValueError):
            for row in self._database.execute("SELECT * FROM checkpoints ORDER BY 1 DESC").fetchall():
                block, block_hash, count, chain, _, content = row
                mark = BlockMark(block, block_hash)
                if self._is_sealed(row) and is_usable(mark) and self._chain_of(count) == chain:
                    self._cut(block, count, chain)
                    if isinstance(replay := plain.loads(content), Replay):
                        return mark, replay
        self.clear()
        return None

    def clear(self) -> None:
        self._cut(-1, 0, b"")
        self._database.commit()

    def _cut(self, block: int, count: int, chain: bytes) -> None:
        self._database.execute("DELETE FROM checkpoints WHERE block > ?", (block,))
        self._database.execute("DELETE FROM batches WHERE number < 1 OR number > ?", (count,))
        self._count, self._chain = count, chain

    def _add(self, kind: str, first: int, last: int, rows: Sequence[object]) -> None:
        self._count += 1
        self._chain = _linked(self._chain, self._insert("batches", (self._count, kind, first, last), rows))

    def _insert(self, table: str, fields: tuple[object, ...], value: object) -> bytes:
        content = plain.dumps(value)
        seal = self._seal(fields, content)
        self._database.execute(f"INSERT INTO {table} VALUES (?, ?, ?, ?, ?, ?)", (*fields, seal, content))
        return seal

    def _chain_of(self, count: int) -> bytes | None:
        """The digest of the first `count` batches as they are on disk, or None if one has been changed."""
        chain = b""
        query = "SELECT * FROM batches WHERE number BETWEEN 1 AND ? ORDER BY 1"
        for batch in self._database.execute(query, (count,)):
            if not self._is_sealed(batch):
                return None
            chain = _linked(chain, batch[-2])
        return chain

    def _is_sealed(self, row: Sequence[Any]) -> bool:
        *fields, seal, content = row
        is_binary = isinstance(seal, bytes) and isinstance(content, bytes)
        return is_binary and hmac.compare_digest(seal, self._seal(tuple(fields), content))

    def _seal(self, fields: tuple[object, ...], content: bytes) -> bytes:
        return hmac.digest(self._key, f"{fields!r}\n".encode() + content, "sha256")


@contextmanager
def open_archive(
    path: Path | None = None, secret: Path | None = None, subject: object = None
) -> Iterator[Archive]:
    """The archive at `path`, for the market and labels that `subject` stands for, held by this audit alone.

    The archive is a temporary one if there is no `path` or `secret`, if either cannot be written, or if
    another audit has held it for a minute. The audit then takes longer, and comes to the same result.
    """
    database = None
    if path and secret:
        with suppress(OSError, InputError, sqlite3.Error):
            key = hmac.digest(_read_secret(secret), _source_digest() + repr(subject).encode(), "sha256")
            database = _LAYOUT.open_cache(path, timeout=_WAIT_SECONDS)
    if database is None:
        database, key, path = _LAYOUT.open(None), secrets.token_bytes(_SECRET_BYTES), None
    try:
        with closing(database):
            yield Archive(database, key, path)
    except sqlite3.Error as error:
        if path and is_damage(error):
            path.unlink(missing_ok=True)
            raise InputError("was damaged, and has been deleted: run the audit again", path) from error
        place = path or "the folder for temporary files"
        raise InputError(f"cannot hold the audit's working data ({error})", place) from error


def _read_secret(path: Path) -> bytes:
    with suppress(FileNotFoundError, ValueError):
        if len(secret := bytes.fromhex(path.read_text(encoding="ascii"))) == _SECRET_BYTES:
            return secret
    secret = secrets.token_bytes(_SECRET_BYTES)
    write_text(path, f"{secret.hex()}\n", private=True)
    return secret


@cache
def _source_digest() -> bytes:
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    for package in _CHECKING_PACKAGES:
        for path in sorted((root / package).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


def plain_auction(auction: Auction) -> tuple[object, ...]:
    """An auction in plain tuples, which are stored several times faster."""
    book = auction.book
    sides = [list(map(tuple, offers)) for offers in (book.bids, book.asks)]
    trades = [(bid[:2], ask[:2], wh, paid, received) for bid, ask, wh, paid, received in auction.trades]
    return (
        auction.number,
        auction.start,
        auction.round,
        *sides,
        book.band,
        book.draw,
        trades,
        auction.transactions,
    )


def _linked(chain: bytes, seal: bytes) -> bytes:
    return hashlib.sha256(chain + seal).digest()

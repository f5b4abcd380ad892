"""The operator's SQLite file: what members have handed in, and a little that it has read from the chain.

Its size follows the number of members, and not the market's age.
"""

import json
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from peerwatt.chain.seals import Domain
from peerwatt.errors import InputError, PeerwattError, file_must_be
from peerwatt.files.database import Database, Layout
from peerwatt.files.output import exclusively

RECENT_AUCTIONS = 48

_SCHEMA = """
CREATE TABLE market (chain_id TEXT NOT NULL, address TEXT NOT NULL, next_block INTEGER NOT NULL);
CREATE TABLE messages (
    auction INTEGER, kind TEXT, member TEXT, body TEXT NOT NULL, received INTEGER NOT NULL,
    rejections INTEGER NOT NULL DEFAULT 0, confirmed INTEGER NOT NULL DEFAULT 0,
    PRIMARY KEY (auction, kind, member)
);
CREATE TABLE members (address TEXT PRIMARY KEY);
CREATE TABLE traders (slot INTEGER, member TEXT, PRIMARY KEY (slot, member));
CREATE TABLE auctions (number INTEGER PRIMARY KEY, summary TEXT NOT NULL);
"""
_POOLS = "CREATE TABLE IF NOT EXISTS pools (slot INTEGER PRIMARY KEY, due INTEGER NOT NULL)"
"""A store of a retail market may lack this table, and has no use for it."""
_ON_OPENING = f"{_POOLS}; PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL"
_LAYOUT = Layout("an operator's store", b"PWop", _SCHEMA, on_opening=_ON_OPENING)

Kind = Literal["commitment", "opening"]


class Held(NamedTuple):
    """A message as JSON, and the chain's time when it came."""

    member: str
    body: str
    received: int


class Store(Database):
    """Safe to use from several threads. A change is on disk when its call, or its `writing` block, ends."""

    # What members have handed in

    def message(self, auction: int, kind: Kind, member: str) -> str | None:
        query = "SELECT body FROM messages WHERE auction = ? AND kind = ? AND member = ?"
        return next((body for (body,) in self.run(query, auction, kind, member)), None)

    def add_message(self, auction: int, kind: Kind, held: Held) -> str | None:
        """Keeps the message unless the member already has one, which is then returned."""
        with self._lock:
            if (earlier := self.message(auction, kind, held.member)) is None:
                columns = "auction, kind, member, body, received"
                self.run(f"INSERT INTO messages ({columns}) VALUES (?, ?, ?, ?, ?)", auction, kind, *held)
            return earlier

    def unconfirmed(self, auction: int, kind: Kind, most_rejections: int) -> list[Held]:
        query = (
            "SELECT member, body, received FROM messages "
            "WHERE auction = ? AND kind = ? AND NOT confirmed AND rejections <= ? ORDER BY rowid"
        )
        return [Held(*row) for row in self.run(query, auction, kind, most_rejections)]

    def confirm(self, auction: int, kind: Kind, members: Iterable[str]) -> None:
        self._change_messages("confirmed = 1", auction, kind, members)

    def reject(self, auction: int, kind: Kind, members: Iterable[str]) -> None:
        self._change_messages("rejections = rejections + 1", auction, kind, members)

    def drop_messages(self, before: int) -> None:
        self.run("DELETE FROM messages WHERE auction < ?", before)

    # What the chain has said

    @property
    def next_block(self) -> int:
        """The first block whose events have not been taken in."""
        return int(self.run("SELECT next_block FROM market")[0][0])

    def set_next_block(self, block: int) -> None:
        self.run("UPDATE market SET next_block = ?", block)

    def is_known(self, address: str) -> bool:
        """Whether the address was ever admitted."""
        return bool(self.run("SELECT 1 FROM members WHERE address = ?", address))

    def add_member(self, address: str) -> None:
        self.run("INSERT OR IGNORE INTO members VALUES (?)", address)

    def add_trader(self, slot: int, member: str) -> None:
        self.run("INSERT OR IGNORE INTO traders VALUES (?, ?)", slot, member)

    def drop_trader(self, slot: int, member: str) -> None:
        self.run("DELETE FROM traders WHERE slot = ? AND member = ?", slot, member)

    def oldest_traders(self) -> list[tuple[int, str]]:
        """The earliest slot that may have open positions, with each member that may hold one."""
        return self.run("SELECT slot, member FROM traders WHERE slot = (SELECT min(slot) FROM traders)")

    def add_pool(self, slot: int, due: int) -> None:
        """Notes a pool that may lock money, and the time from which it is the operator's to finish."""
        self.run(
            "INSERT INTO pools VALUES (?, ?) ON CONFLICT DO UPDATE SET due = min(due, ?)", slot, due, due
        )

    def drop_pool(self, slot: int) -> None:
        self.run("DELETE FROM pools WHERE slot = ?", slot)

    def due_pools(self, time: int) -> list[int]:
        return [slot for (slot,) in self.run("SELECT slot FROM pools WHERE due <= ? ORDER BY due", time)]

    def add_auction(self, number: int, summary: Mapping[str, object]) -> None:
        self.run("INSERT OR REPLACE INTO auctions VALUES (?, ?)", number, json.dumps(summary))
        newest = "SELECT number FROM auctions ORDER BY number DESC LIMIT ?"
        self.run(f"DELETE FROM auctions WHERE number NOT IN ({newest})", RECENT_AUCTIONS)

    def auctions(self) -> list[dict[str, Any]]:
        """The summaries of recent auctions, newest first."""
        return [json.loads(text) for (text,) in self.run("SELECT summary FROM auctions ORDER BY number DESC")]

    def _change_messages(self, change: str, auction: int, kind: Kind, members: Iterable[str]) -> None:
        query = f"UPDATE messages SET {change} WHERE auction = ? AND kind = ? AND member = ?"
        with self.writing():
            for member in members:
                self.run(query, auction, kind, member)


@contextmanager
def open_store(path: Path, domain: Domain, first_block: int) -> Iterator[Store]:
    """The store at `path`, made if need be. No other operator can open it meanwhile."""
    market = str(domain.chain_id), domain.market
    with exclusively(path):
        try:
            with file_must_be("written", path):
                first_rows = {"market": (*market, first_block)}
                connection = _LAYOUT.open(path, first_rows, isolation_level=None, check_same_thread=False)
        except sqlite3.Error as error:
            raise InputError(f"is not a usable operator's store: {error}", path) from error
        with closing(connection):
            store = Store(connection, lambda error: PeerwattError(f"the operator's store failed: {error}"))
            if store.run("SELECT chain_id, address FROM market") != [market]:
                raise InputError("is the store of another market", path)
            yield store

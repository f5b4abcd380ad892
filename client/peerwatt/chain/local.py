"""A local chain: py-evm's state and blocks in one SQLite file, with no node and nothing running.

Rows are only ever added, and a chain transaction is one SQLite transaction. So a process can be killed at any
point, several can share the file, and opening it replays nothing.

Reading never writes. The chain always ends in an empty block that stands for the present: while it is the
latest, it shows the time on the clock. A block with a transaction always shows the time when it was sealed.
"""

import json
import os
import secrets
import sqlite3
import time
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple
from weakref import finalize

from eth.constants import BLANK_ROOT_HASH, ZERO_ADDRESS, ZERO_HASH32
from eth.db.atomic import AtomicDB
from eth.db.backends.base import BaseDB
from eth.vm.execution_context import ExecutionContext
from eth.vm.forks.london import LondonVM
from eth.vm.interrupt import EVMMissingData
from eth_utils.exceptions import ValidationError

from peerwatt.chain.builds import keccak
from peerwatt.chain.embedded import FrontEnd, Json, Mined, describe
from peerwatt.chain.node import TRANSACTION_GAS_CAP
from peerwatt.errors import InputError
from peerwatt.files.database import Layout
from peerwatt.files.output import exclusively

_SCHEMA = """
CREATE TABLE chain (id INTEGER NOT NULL);
CREATE TABLE state (hash BLOB PRIMARY KEY, content BLOB NOT NULL);
CREATE TABLE blocks (
    number INTEGER PRIMARY KEY, time INTEGER NOT NULL, hash BLOB NOT NULL, parent BLOB NOT NULL,
    state_root BLOB NOT NULL
);
CREATE TABLE transactions (
    block INTEGER PRIMARY KEY, hash TEXT NOT NULL UNIQUE, sent TEXT NOT NULL, receipt TEXT NOT NULL,
    signed BLOB NOT NULL
);
"""
_LAYOUT = Layout("a local chain", b"PWch", _SCHEMA)
_CHAIN_IDS = range(2**40, 2**50)
"""Above those of public chains, and exact in any program that reads JSON."""
_WAIT_SECONDS = 120
_BLOCKHASH_DEPTH = 256
_CALL_STIPEND = 2_300
_RESTORE = "restore the community's folder from a backup"


class _Header(NamedTuple):
    block_number: int
    timestamp: int
    hash: bytes
    parent_hash: bytes
    state_root: bytes
    gas_limit: int = TRANSACTION_GAS_CAP
    base_fee_per_gas: int = 0

    def child(self, timestamp: int, state_root: bytes | None = None, transaction: bytes = b"") -> "_Header":
        root = state_root or self.state_root
        key = keccak(self.hash + timestamp.to_bytes(8) + root + transaction)
        return _Header(self.block_number + 1, timestamp, key, self.hash, root)


class _State(BaseDB):
    """Trie nodes and code, each under its own hash, so that damage shows when it is read."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database

    def __getitem__(self, key: bytes) -> bytes:
        row = self._database.execute("SELECT content FROM state WHERE hash = ?", (key,)).fetchone()
        if row is None:
            raise KeyError(key)
        if not isinstance(row[0], bytes) or keccak(row[0]) != key:
            raise sqlite3.DatabaseError("a part of its state does not match its hash")
        return row[0]

    def __setitem__(self, key: bytes, value: bytes) -> None:
        self._database.execute("INSERT OR IGNORE INTO state VALUES (?, ?)", (key, value))

    def __delitem__(self, key: bytes) -> None:
        """Keeps it, because earlier blocks still need it."""


class LocalChain(FrontEnd):
    """The chain in the file that `create_chain` made. Gas is free."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            cause = f"there is no local chain here. It holds the ledger, so put the file back, or {_RESTORE}"
            raise InputError(cause, path)
        self._path = path
        with self._explained():
            self._database = database = sqlite3.connect(
                f"{path.absolute().as_uri()}?mode=rw",
                _WAIT_SECONDS,
                isolation_level=None,
                check_same_thread=False,
                uri=True,
            )
            finalize(self, database.close)
            _LAYOUT.accept(database, path)
            database.execute("PRAGMA synchronous = EXTRA")
            super().__init__(database.execute("SELECT id FROM chain").fetchone()[0], TRANSACTION_GAS_CAP)
        self._trie: Any = AtomicDB(_State(database))
        self._shown: _Header | None = None
        """The present as it was last shown, so that reads at that block all see one time."""
        self._state_for_calls = lru_cache(1)(self._state)
        self._methods |= {"eth_estimateGas": self._estimate, "eth_gasPrice": lambda: hex(0)}

    def respond(self, method: str, parameters: Sequence[Any]) -> Json:
        """Answers one JSON-RPC call. A fault of the file is an `InputError`, as asking again is no cure."""
        with self._explained():
            return super().respond(method, parameters)

    def _find_header(self, number: int | None) -> _Header | None:
        if self._shown and number == self._shown.block_number:
            return self._shown
        head = _Header(*self._database.execute("SELECT * FROM blocks ORDER BY 1 DESC LIMIT 1").fetchone())
        if number in (None, head.block_number):
            return head._replace(timestamp=max(head.timestamp, int(time.time())))
        row = self._database.execute("SELECT * FROM blocks WHERE number = ?", (number,)).fetchone()
        return _Header(*row) if row else None

    def _block(self, tag: str, with_transactions: bool) -> Json | None:
        if tag == "latest":
            self._shown = shown = self._header(tag)
            tag = hex(shown.block_number)
        return super()._block(tag, with_transactions)

    def _state(self, header: _Header) -> Any:
        block: Json = {
            "timestamp": header.timestamp,
            "block_number": header.block_number,
            "gas_limit": header.gas_limit,
            "prev_hashes": self._hashes_before(header.block_number),
        }
        context = ExecutionContext(
            ZERO_ADDRESS,
            difficulty=0,
            mix_hash=ZERO_HASH32,
            chain_id=self.chain_id,
            base_fee_per_gas=0,
            **block,
        )
        state: Any = LondonVM.get_state_class()
        return state(self._trie, context, header.state_root)

    def _hashes_before(self, number: int) -> Iterator[bytes]:
        query = f"SELECT hash FROM blocks WHERE number < ? ORDER BY number DESC LIMIT {_BLOCKHASH_DEPTH}"
        yield from (key for (key,) in self._database.execute(query, (number,)).fetchall())

    def _mined_as(self, key: str) -> Mined | None:
        return next(iter(self._mined("hash = ?", key.lower())), None)

    def _mined_in(self, first_block: int, last_block: int) -> Iterable[Mined]:
        return self._mined("block BETWEEN ? AND ?", first_block, last_block)

    def _mined(self, condition: str, *values: object) -> list[Mined]:
        query = f"SELECT sent, receipt FROM transactions WHERE {condition} ORDER BY block"
        rows = self._database.execute(query, values).fetchall()
        return [(json.loads(sent), json.loads(receipt)) for sent, receipt in rows]

    def _call(self, call: Json, tag: str) -> bytes:
        """Calls at one block share a state, which remembers what it has looked up."""
        state = self._state_for_calls(self._header(tag))
        snapshot = state.snapshot()
        try:
            return bytes(self._try(call, state).output)
        finally:
            state.revert(snapshot)

    def _estimate(self, call: Json) -> str:
        """What one run uses before refunds, and what a call keeps back from the one that it makes."""
        used = self._gas_cap - self._try(call, self._state_at("latest")).get_gas_remaining()
        return hex(min(used * 64 // 63 + _CALL_STIPEND, self._gas_cap))

    def _include(self, transaction: Any) -> None:
        if transaction.chain_id != self.chain_id:
            raise ValidationError(f"the transaction is not signed for chain {self.chain_id}")
        if transaction.gas > self._gas_cap:
            raise ValidationError(f"the transaction asks for more than {self._gas_cap:,} gas")
        with self._writing() as head:
            state = self._state(head.child(head.timestamp))
            computation = state.apply_transaction(transaction)
            state.persist()
            header = head.child(head.timestamp, state.state_root, transaction.hash)
            gas_used = LondonVM.finalize_gas_used(transaction, computation)
            sent, receipt = describe(header, transaction, gas_used, computation)
            row = (
                header.block_number,
                sent["hash"],
                json.dumps(sent),
                json.dumps(receipt),
                transaction.encode(),
            )
            self._database.execute("INSERT INTO transactions VALUES (?, ?, ?, ?, ?)", row)
            _add_blocks(self._database, header, header.child(header.timestamp))

    def _mine(self) -> None:
        self._set_next_time(0)

    def _set_next_time(self, time: int) -> None:
        """Moves the time at once, for every process. It then stands still until the clock has caught up."""
        with self._writing() as head:
            _add_blocks(self._database, head.child(max(time, head.timestamp)))

    @contextmanager
    def _writing(self) -> Iterator[_Header]:
        """Gives the present block, which no other process can build on until this one is done."""
        with self._database:
            self._database.execute("BEGIN IMMEDIATE")
            yield self._header("latest")

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            raise InputError(f"the local chain cannot be used: {error}", self._path) from error
        except (sqlite3.DatabaseError, EVMMissingData, json.JSONDecodeError) as error:
            cause = f"is damaged, or is not a local chain ({error}): {_RESTORE}"
            raise InputError(cause, self._path) from error


def create_chain(path: Path) -> int:
    """Makes a local chain with a random id, unless the file is one already. Returns its id."""
    with exclusively(path, wait_seconds=_WAIT_SECONDS):
        if not os.path.lexists(path):
            draft = path.with_name(f".{path.name}.tmp")
            try:
                _write_genesis(draft)
                draft.replace(path)
            except (OSError, sqlite3.Error) as error:
                raise InputError(f"cannot be written: {error}", path) from error
    return LocalChain(path).chain_id


def _write_genesis(path: Path) -> None:
    path.unlink(missing_ok=True)
    path.touch(0o600)
    chain_id = secrets.choice(_CHAIN_IDS)
    before = _Header(-1, 0, chain_id.to_bytes(32), ZERO_HASH32, BLANK_ROOT_HASH)
    with closing(sqlite3.connect(path)) as database, database:
        _LAYOUT.create(database, chain=[chain_id])
        _add_blocks(database, before.child(int(time.time())))


def _add_blocks(database: sqlite3.Connection, *headers: _Header) -> None:
    database.executemany("INSERT INTO blocks VALUES (?, ?, ?, ?, ?)", [header[:5] for header in headers])

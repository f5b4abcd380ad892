"""A home's own past in SQLite: what its devices measured, and what its batteries were told to do.

Times are Unix times on the data's clock, which differs from the chain's only in a rehearsal.
"""

import json
import math
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

from peerwatt.agents.battery import Setpoint
from peerwatt.agents.forecasts import HISTORY_DAYS
from peerwatt.errors import InputError, file_must_be
from peerwatt.files.clock import DAY
from peerwatt.files.database import Database, Layout

_SCHEMA = """
CREATE TABLE clock (slot_seconds INTEGER NOT NULL);
CREATE TABLE samples (input TEXT PRIMARY KEY, time REAL NOT NULL, value REAL NOT NULL);
CREATE TABLE amounts (
    input TEXT, start INTEGER, amount REAL NOT NULL, seconds REAL NOT NULL, PRIMARY KEY (input, start)
) WITHOUT ROWID;
CREATE TABLE levels (
    input TEXT, start INTEGER, value REAL NOT NULL, PRIMARY KEY (input, start)
) WITHOUT ROWID;
CREATE TABLE setpoints (start INTEGER PRIMARY KEY, setpoints TEXT NOT NULL);
CREATE TABLE flows (start INTEGER PRIMARY KEY, wh REAL NOT NULL);
"""
_LAYOUT = Layout("a home's store", b"PWhm", _SCHEMA, in_memory=True)
_ROUNDING_SECONDS = 0.01


class HomeStore(Database):
    """A change is kept once `commit` is called. With no `path` the store is in memory."""

    def __init__(self, slot_seconds: int, path: Path | None = None) -> None:
        def failure(error: Exception) -> InputError:
            return InputError(f"cannot be used as a home's store: {error}", path)

        try:
            with file_must_be("written", path):
                super().__init__(_LAYOUT.open(path, {"clock": [slot_seconds]}), failure)
        except sqlite3.Error as error:
            raise failure(error) from error
        self.slot_seconds = slot_seconds

    def latest(self, input: str) -> tuple[float, float] | None:
        """The time and value of the input's last sample."""
        return next(iter(self.run("SELECT time, value FROM samples WHERE input = ?", input)), None)

    def keep_latest(self, input: str, time: float, value: float) -> None:
        self.run("REPLACE INTO samples VALUES (?, ?, ?)", input, time, value)

    def add_amount(self, input: str, start: int, amount: float, seconds: float) -> None:
        """Adds what the input measured over so many seconds of a slot."""
        sums = "amount = amount + excluded.amount, seconds = seconds + excluded.seconds"
        query = f"INSERT INTO amounts VALUES (?, ?, ?, ?) ON CONFLICT (input, start) DO UPDATE SET {sums}"
        self.run(query, input, start, amount, seconds)

    def amounts(self, input: str, first: int, last: int) -> dict[int, float]:
        """The input's sum over each slot that its samples cover wholly."""
        query = "SELECT start, amount FROM amounts WHERE input = ? AND start BETWEEN ? AND ? AND seconds >= ?"
        return dict(self.run(query, input, first, last, self.slot_seconds - _ROUNDING_SECONDS))

    def keep_amount(self, input: str, start: int, amount: float) -> None:
        """Sets the input's sum over a whole slot."""
        self.run("REPLACE INTO amounts VALUES (?, ?, ?, ?)", input, start, amount, self.slot_seconds)

    def first_start(self, input: str) -> float:
        """When the earliest slot with any amount of the input began. Infinity if there is none."""
        (start,) = self.run("SELECT min(start) FROM amounts WHERE input = ?", input)[0]
        return math.inf if start is None else float(start)

    def retract(self, input: str, first: int) -> None:
        """Leaves the input without an amount or a level in this slot and all later ones."""
        self.run("UPDATE amounts SET amount = 0, seconds = 0 WHERE input = ? AND start >= ?", input, first)
        self.run("DELETE FROM levels WHERE input = ? AND start > ?", input, first)

    def keep_level(self, input: str, start: int, value: float) -> None:
        self.run("REPLACE INTO levels VALUES (?, ?, ?)", input, start, value)

    def level(self, input: str, start: int) -> float | None:
        """The input's value as a slot began."""
        rows = self.run("SELECT value FROM levels WHERE input = ? AND start = ?", input, start)
        return rows[0][0] if rows else None

    def keep_setpoints(self, start: int, setpoints: Mapping[str, Setpoint]) -> None:
        self.run("REPLACE INTO setpoints VALUES (?, ?)", start, json.dumps(setpoints))

    def setpoints(self, start: int) -> dict[str, Setpoint]:
        """Each battery's setpoint in a slot; none if the agent did not plan that slot."""
        rows = self.run("SELECT setpoints FROM setpoints WHERE start = ?", start)
        return {name: Setpoint(*values) for name, values in json.loads(rows[0][0]).items()} if rows else {}

    def keep_flow(self, start: int, wh: float) -> None:
        self.run("REPLACE INTO flows VALUES (?, ?)", start, wh)

    def flows(self, first: int, last: int) -> dict[int, float]:
        """The Wh that went into the batteries in each slot, by the agent's model of them."""
        return dict(self.run("SELECT start, wh FROM flows WHERE start BETWEEN ? AND ?", first, last))

    def forget(self, now: int) -> None:
        """Drops what no forecast can use any longer."""
        for table in ("amounts", "levels", "setpoints", "flows"):
            self.run(f"DELETE FROM {table} WHERE start < ?", now - HISTORY_DAYS * DAY)

    def commit(self) -> None:
        if self._connection.in_transaction:
            self.run("COMMIT")

    def close(self) -> None:
        self._connection.close()


@contextmanager
def open_home_store(path: Path, slot_seconds: int) -> Iterator[HomeStore]:
    """The store at `path`, readable by its owner alone. The lock on the member's journal guards it too."""
    with closing(HomeStore(slot_seconds, path)) as store:
        if store.run("SELECT slot_seconds FROM clock") != [(slot_seconds,)]:
            raise InputError("holds slots of another length: give a rehearsal its own --state", path)
        yield store
        store.commit()

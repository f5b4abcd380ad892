"""The SQLite files that Peerwatt keeps. Each says what it is and which version of its format."""

import os
import sqlite3
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from peerwatt.errors import InputError


class Layout(NamedTuple):
    """One kind of file. `schema` is that of version 1, and each migration leads to the next version."""

    name: str
    application_id: bytes
    schema: str
    migrations: Sequence[Callable[[sqlite3.Connection], None]] = ()

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def create(self, database: sqlite3.Connection, **first_rows: Sequence[object]) -> None:
        """If the database is empty, gives it its tables and their first rows, all or nothing."""
        if database.execute("SELECT 1 FROM sqlite_master").fetchall():
            return
        head = f"PRAGMA application_id = {int.from_bytes(self.application_id)}; PRAGMA user_version = 1;"
        database.executescript(f"BEGIN; {head} {self.schema}")
        for table, row in first_rows.items():
            database.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
        database.commit()

    def accept(self, database: sqlite3.Connection, path: Path | None) -> None:
        """Brings an earlier version up to date, and refuses a later one or another kind of file."""
        if database.execute("PRAGMA application_id").fetchone() != (int.from_bytes(self.application_id),):
            raise InputError(f"is not {self.name}", path)
        version, latest = database.execute("PRAGMA user_version").fetchone()[0], self.version
        if not 1 <= version <= latest:
            raise InputError(f"has format version {version}, and this Peerwatt reads version {latest}", path)
        for reached, migrate in enumerate(self.migrations[version - 1 :], version + 1):
            with database:
                database.execute("BEGIN")
                migrate(database)
                database.execute(f"PRAGMA user_version = {reached}")


def connect(path: Path, **options: Any) -> sqlite3.Connection:
    """A missing file is made, for its owner alone to read."""
    try:
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", path) from error
    database: sqlite3.Connection = sqlite3.connect(path, **options)
    return database

"""The SQLite files that Peerwatt keeps. Each says what it is and which version of its format."""

import os
import sqlite3
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from peerwatt.errors import InputError, PeerwattError


class OtherFormat(InputError):
    """A file of another kind, or of a `version` that cannot be read."""

    version = 0


class Layout(NamedTuple):
    """One kind of file. `schema` is that of version 1, and each migration leads to the next version."""

    name: str
    application_id: bytes
    schema: str
    migrations: Sequence[Callable[[sqlite3.Connection], None]] = ()
    check: str | None = None
    """The pragma with which SQLite looks for damage before the file is used, such as `quick_check`."""
    on_opening: str = ""
    """A script that each connection runs, once the file is accepted."""
    in_memory: bool = False
    """Whether a temporary one stays in memory, for a process that may have nowhere to write."""

    @property
    def version(self) -> int:
        return len(self.migrations) + 1

    def open(
        self, path: Path | None, first_rows: Mapping[str, Sequence[object]] = {}, **options: Any
    ) -> sqlite3.Connection:
        """The file, made or brought up to date if need be, or a temporary one if there is no `path`.

        Raises `OSError`, `sqlite3.Error` or `OtherFormat`.
        """
        if path:
            _make_private(path)
        temporary = ":memory:" if self.in_memory else ""
        with ExitStack() as on_failure:
            database: sqlite3.Connection = sqlite3.connect(path or temporary, **options)
            on_failure.callback(database.close)
            if self.check and database.execute(f"PRAGMA {self.check}(1)").fetchone() != ("ok",):
                raise sqlite3.DatabaseError("it fails SQLite's own check")
            self.create(database, **first_rows)
            self.accept(database, path)
            database.executescript(self.on_opening)
            on_failure.pop_all()
        return database

    def open_cache(self, path: Path, **options: Any) -> sqlite3.Connection:
        """Like `open`, but starts afresh if the file is damaged or unknown. A later version is left alone."""
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            return self.open(path, **options)
        except OtherFormat as error:
            if error.version > self.version:
                raise
        except sqlite3.Error as error:
            if not is_damage(error):
                raise
        path.unlink(missing_ok=True)
        return self.open(path, **options)

    def create(self, database: sqlite3.Connection, **first_rows: Sequence[object]) -> None:
        """If the database is empty, gives it its tables and their first rows, all or nothing."""
        if database.execute("SELECT 1 FROM sqlite_master").fetchall():
            return
        head = f"PRAGMA application_id = {int.from_bytes(self.application_id)}; PRAGMA user_version = 1;"
        database.executescript(f"BEGIN IMMEDIATE; {head} {self.schema}")
        for table, row in first_rows.items():
            database.execute(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)
        database.commit()

    def accept(self, database: sqlite3.Connection, path: Path | None) -> None:
        """Brings an earlier version up to date, and refuses a later one or another kind of file."""
        if database.execute("PRAGMA application_id").fetchone() != (int.from_bytes(self.application_id),):
            raise OtherFormat(f"is not {self.name}", path)
        version, latest = database.execute("PRAGMA user_version").fetchone()[0], self.version
        if not 1 <= version <= latest:
            error = OtherFormat(
                f"has format version {version}, and this Peerwatt reads version {latest}", path
            )
            error.version = version
            raise error
        for reached, migrate in enumerate(self.migrations[version - 1 :], version + 1):
            with database:
                database.execute("BEGIN")
                migrate(database)
                database.execute(f"PRAGMA user_version = {reached}")


class Database:
    """A connection that threads take turns at. `failure` puts an error of SQLite's into the store's words."""

    def __init__(self, connection: sqlite3.Connection, failure: Callable[[Exception], PeerwattError]) -> None:
        self._connection, self._failure = connection, failure
        self._lock = threading.RLock()

    def run(self, query: str, *values: object) -> list[Any]:
        with self._lock:
            try:
                return self._connection.execute(query, values).fetchall()
            except sqlite3.Error as error:
                raise self._failure(error) from error

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Makes the changes inside it one transaction."""
        with self._lock:
            self.run("BEGIN")
            try:
                yield
                self.run("COMMIT")
            finally:
                self._connection.rollback()


def is_damage(error: Exception) -> bool:
    """Whether the file itself is bad, and not merely locked, on a full disk or in a read-only folder."""
    if not isinstance(error, sqlite3.DatabaseError):
        return False
    # Text that is not UTF-8 is Python's complaint, and has no code.
    code = getattr(error, "sqlite_errorcode", sqlite3.SQLITE_CORRUPT) % 256
    return code in (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR)


def _make_private(path: Path) -> None:
    # A usable file is not touched: closing it would free the locks that this process holds on it.
    if not (path.is_file() and os.access(path, os.R_OK | os.W_OK)):
        os.close(os.open(path, os.O_RDWR | os.O_CREAT, 0o600))

"""Writing files so that a crash loses nothing and a spreadsheet runs nothing."""

import csv
import json
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TextIO

from filelock import FileLock, Timeout

from peerwatt.errors import InputError

_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")


@contextmanager
def replacing(path: Path, *, private: bool = False) -> Iterator[TextIO]:
    """Opens a UTF-8 file that takes the place of `path` only once it is whole and on disk."""
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.tmp")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600 if private else 0o666)
        with os.fdopen(descriptor, "w", encoding="utf-8", newline="") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
        _sync_folder(path.parent)
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", path) from error
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def exclusively(path: Path, *, wait_seconds: float = 0) -> Iterator[None]:
    """Keeps other processes away from `path`. The system frees the lock if this one is killed."""
    lock = FileLock(path.with_name(f".{path.name}.lock"), timeout=wait_seconds)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        lock.acquire()
    except Timeout:
        raise InputError("is in use by another peerwatt command: wait for that one to end", path) from None
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", path) from error
    try:
        yield
    finally:
        lock.release()


def write_text(path: Path, text: str, *, private: bool = False) -> None:
    """Writes `text` atomically. A `private` file is readable by its owner alone."""
    with replacing(path, private=private) as file:
        file.write(text)


def write_json(path: Path, value: object, *, private: bool = False) -> None:
    """Writes `value` atomically as indented JSON."""
    write_text(path, json.dumps(value, indent=2, allow_nan=False) + "\n", private=private)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Writes a table atomically. A cell that a spreadsheet would run gets a leading apostrophe."""
    with replacing(path) as file:
        writer = csv.writer(file)
        writer.writerow(map(_as_text, header))
        writer.writerows([_as_text(cell) for cell in row] for row in rows)


def _as_text(cell: object) -> object:
    if isinstance(cell, str) and _FORMULA.match(cell) and not _NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def _sync_folder(folder: Path) -> None:
    """Makes a rename survive a power cut. Windows has no such call and needs none."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)

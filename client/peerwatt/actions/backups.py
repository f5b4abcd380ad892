"""A copy of a community's folder as it was at one moment, made while its processes run."""

import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, closing
from pathlib import Path

from peerwatt.community.folder import CommunityFolder
from peerwatt.errors import InputError

_SQLITE = b"SQLite format 3\0"
_SQLITE_COMPANIONS = ("-journal", "-wal", "-shm")
_ATTEMPTS = 3
_WAIT_SECONDS = 60


def back_up(folder: CommunityFolder, target: Path, still_devnet: AbstractContextManager[None]) -> int:
    """Makes the new folder `target`, whole or not at all, and returns how many files it has.

    The processes' stores are copied first and a devnet last, so that no store is ahead of the chain.
    `still_devnet` must keep the devnet from writing.
    """
    source = folder.path.resolve()
    if os.path.lexists(target):
        raise InputError("already exists, and a backup never replaces anything: name a new folder", target)
    if any(target.resolve().is_relative_to(one.resolve()) for one in (source, folder.devnet)):
        raise InputError("lies inside the community's folder, and would be lost with it", target)
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(".unfinished", f".{target.name}.", target.parent) as place:
            draft = Path(place, "copy")
            draft.mkdir(0o700)
            _copy(source, draft, list(_entries(source / folder.state.name)))
            _copy_at_rest(source, draft, apart=(folder.state.name, folder.devnet.name))
            if folder.devnet.exists():
                with still_devnet:
                    _copy(source, draft, list(_entries(source / folder.devnet.name)))
            draft.rename(target)
    except (OSError, sqlite3.Error) as error:
        raise InputError(f"no backup was made: {error}", target) from error
    return sum(path.is_file() for path in target.rglob("*"))


def _copy_at_rest(source: Path, draft: Path, apart: Sequence[str]) -> None:
    """The register, the books and a local chain must agree, so they are copied again if one changes."""

    def versions() -> dict[Path, tuple[int, ...]]:
        found = (path for top in source.iterdir() if top.name not in apart for path in _entries(top))
        stats = {path: path.stat() for path in found}
        return {
            path: () if path.is_dir() else (one.st_ino, one.st_size, one.st_mtime_ns)
            for path, one in stats.items()
        }

    for _ in range(_ATTEMPTS):
        with tempfile.TemporaryDirectory(dir=draft.parent) as attempt:
            try:
                _copy(source, Path(attempt), list(before := versions()))
                if versions() != before:
                    continue
            except FileNotFoundError:
                continue
            for path in list(Path(attempt).iterdir()):
                path.rename(draft / path.name)
            return
    raise InputError("kept changing, so no backup was made: wait for the other command to end", source)


def _entries(path: Path, above: tuple[Path, ...] = ()) -> Iterator[Path]:
    """Folders and files, with links followed. Locks, drafts, sockets and audit checkpoints are left out."""
    name = path.name
    if path.is_dir():
        if path.resolve() not in above:
            yield path
            for child in sorted(path.iterdir()):
                yield from _entries(child, (*above, path.resolve()))
    elif path.is_file():
        is_passing = name.startswith(".") and name.endswith((".lock", ".tmp"))
        is_companion = name.endswith(_SQLITE_COMPANIONS) and path.with_name(name.rpartition("-")[0]).exists()
        if not (is_passing or is_companion or name.endswith(".checkpoints")):
            yield path
    elif path.is_symlink() and not path.exists():
        raise InputError("is a link to something that is missing, so no backup was made", path)


def _copy(source: Path, target: Path, entries: Sequence[Path]) -> None:
    for path in entries:
        copy = target / path.relative_to(source)
        if path.is_dir():
            copy.mkdir(path.stat().st_mode & 0o777 | 0o700)
            continue
        with path.open("rb") as file:
            is_database = file.read(len(_SQLITE)) == _SQLITE
        if is_database:
            _copy_database(path, copy)
        else:
            shutil.copyfile(path, copy)
        with copy.open("rb+") as file:
            os.fsync(file.fileno())
        shutil.copystat(path, copy)  # Of two downloads that disagree, a file's time can decide.


def _copy_database(path: Path, copy: Path) -> None:
    with closing(sqlite3.connect(path, _WAIT_SECONDS)) as live, closing(sqlite3.connect(copy)) as saved:
        # Taking the lock here bounds the wait, which `backup` itself would not.
        live.executescript("BEGIN; SELECT count(*) FROM sqlite_master;")
        live.backup(saved)
        if saved.execute("PRAGMA quick_check(1)").fetchone() != ("ok",):
            raise InputError("is damaged, so no backup was made: keep the earlier ones", path)

"""Files that may change while a process runs."""

import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Generic, TypeVar

from peerwatt.errors import InputError

log = logging.getLogger(__name__)

_T = TypeVar("_T")


class Watched(Generic[_T]):
    """What `read` makes of some files. Asking for it costs one `stat` a file, unless one has changed."""

    def __init__(self, paths: Sequence[Path], read: Callable[[], _T], warning: str) -> None:
        self._paths, self._read, self._warning = paths, read, warning
        self._versions = list(map(file_version, paths))
        self.last_good = read()
        self.problem: str | None = None
        """Why the files cannot be read now. Until they can, `current` gives the last good copy."""

    def current(self) -> _T:
        """The same object for as long as the files stay the same."""
        if (versions := list(map(file_version, self._paths))) != self._versions:
            self._versions = versions
            try:
                self.last_good, self.problem = self._read(), None
            except InputError as error:
                self.problem = str(error)
                log.warning("%s: %s", self._warning, error)
        return self.last_good


def file_version(path: Path) -> object:
    """A value that changes whenever the file does."""
    try:
        status = path.stat()
    except OSError:
        return None  # The reader names the cause.
    return status.st_ino, status.st_size, status.st_mtime_ns

"""A transaction's journal on disk, so that a killed command can be run again without acting twice."""

from collections.abc import Mapping
from pathlib import Path

from pydantic import BaseModel

from peerwatt.chain.nonces import Attempt
from peerwatt.errors import InputError
from peerwatt.files.stored import read_stored, write_stored


class _Entry(BaseModel):
    purpose: dict[str, str]
    attempt: Attempt


class FileJournal:
    """The attempt at one `purpose`. A file left by an attempt at any other is refused, not reused."""

    def __init__(self, path: Path, purpose: Mapping[str, str]) -> None:
        self.path = path
        self._purpose = dict(purpose)

    def load(self) -> Attempt | None:
        if not self.path.exists():
            return None
        entry = read_stored(self.path, "journal", _Entry)
        if entry.purpose != self._purpose:
            changes = ", ".join(
                f"{key} {value}" for key, value in entry.purpose.items() if self._purpose.get(key) != value
            )
            raise InputError(
                f"an earlier run, with {changes}, was interrupted and may have taken effect. "
                "Finish it first, by running it again as it was",
                self.path,
            )
        return entry.attempt

    def save(self, attempt: Attempt) -> None:
        write_stored(self.path, "journal", _Entry(purpose=self._purpose, attempt=attempt), private=True)

    def close(self) -> None:
        """Forgets the attempt, once its outcome is known and recorded. The next send acts anew."""
        self.path.unlink(missing_ok=True)


def unfinished_purpose(path: Path) -> Mapping[str, str] | None:
    """What the attempt in this journal was for, if there is one."""
    return read_stored(path, "journal", _Entry).purpose if path.exists() else None

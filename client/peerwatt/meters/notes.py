"""The notes that say how files were read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from peerwatt.errors import InputError

WARNING = "Warning: "
_NAMED = 4


class Notes:
    """Gathers notes, and says once what holds for several files or members."""

    def __init__(self, *, salvaging: bool = False) -> None:
        self._warnings: dict[str, dict[str, None]] = {}
        self._notes: dict[str, dict[str, None]] = {}
        self.salvaging = salvaging
        """Whether to leave out what cannot be read and go on, in place of refusing the file."""
        self.faults: list[str] = []

    def add(self, subject: object, text: str) -> None:
        self._notes.setdefault(text, {})[str(subject)] = None

    def warn(self, subject: object, text: str) -> None:
        """Notes something that suggests a wrong result."""
        self._warnings.setdefault(text, {})[str(subject)] = None

    def fault(self, error: InputError) -> None:
        """Raises the error, unless salvaging. If it returns, the caller leaves the faulty part out."""
        if not self.salvaging:
            raise error
        self.faults.append(str(error))

    @contextmanager
    def passing_faults(self) -> Iterator[None]:
        """Gives an error in the block to `fault`."""
        try:
            yield
        except InputError as error:
            self.fault(error)

    def lines(self) -> tuple[str, ...]:
        """The warnings, and then the other notes."""
        return tuple(
            f"{prefix}{name_some(list(subjects))}: {text}"
            for prefix, texts in ((WARNING, self._warnings), ("", self._notes))
            for text, subjects in texts.items()
        )


def spell_duration(seconds: int) -> str:
    """As "15 min", or as "20 s" where the minutes are not whole."""
    return f"{seconds} s" if seconds % 60 else f"{seconds // 60} min"


def count(number: int, noun: str) -> str:
    """As "1 gap" or "2 gaps"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def name_some(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - _NAMED} more" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more

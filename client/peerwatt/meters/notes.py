"""The notes that say how files were read."""

from collections.abc import Sequence

_NAMED = 4


class Notes:
    """Gathers notes, and says once what holds for several files or members."""

    def __init__(self) -> None:
        self._subjects: dict[str, dict[str, None]] = {}

    def add(self, subject: object, text: str) -> None:
        self._subjects.setdefault(text, {})[str(subject)] = None

    def lines(self) -> tuple[str, ...]:
        return tuple(f"{name_some(list(subjects))}: {text}" for text, subjects in self._subjects.items())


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

"""Wording for the notes that say how files were read."""

from collections.abc import Sequence
from datetime import datetime, timedelta, timezone

_NAMED = 4


def spell_time(unix_time: int, utc_offset: int) -> str:
    """ISO 8601 on the clock that is `utc_offset` seconds ahead of UTC."""
    return datetime.fromtimestamp(int(unix_time), timezone(timedelta(seconds=int(utc_offset)))).isoformat()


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

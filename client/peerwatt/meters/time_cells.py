"""What the cells of a meter table's time columns may hold, besides dates."""

import re
from collections.abc import Callable

from peerwatt.errors import InputError
from peerwatt.files.columns import Column
from peerwatt.files.stamps import (
    NO_OFFSET,
    offset_named,
    parse_clock,
    parse_clock_range,
    parse_stamp,
    split_zone,
)
from peerwatt.files.text import quote, words

_NUMBERED = re.compile(r"(?:h|he|hr|hour|hora|heure|uur|stunde|p|period|interval|q|hh)? ?([0-9]{1,4})")
_DURATION = re.compile(r"(?:pt)?([0-9]{1,5})(?:[.,]0+)? ?(?:([smh])[a-z]*)?")


def kind_of(column: Column, *, counts: bool = True) -> str:
    """What a column's first cells hold: stamp, date, clock, range or number. Empty if none of these."""
    texts = [text for text in column.texts[:40].tolist() if text]
    stamps = [stamp for text in texts if (stamp := parse_stamp(text, counts=counts))]
    if stamps:
        return "stamp" if any(stamp.second for stamp in stamps) else "date"
    if any(map(clock_label, texts)) or not any(map(parse_clock_range, texts)):
        if any(clock_with_zone(text) for text in texts if not text.isdigit() or len(text) == 4):
            return "clock"
        return "number" if len(texts) > 1 and any(period_number(text) is not None for text in texts) else ""
    return "range"


def is_absolute(column: Column) -> bool:
    stamp = parse_stamp(column.texts[0])
    return offset_named(column.name) is not None or (stamp is not None and stamp.offset != NO_OFFSET)


def requiring(parser: Callable[[str], object], expected: str) -> Callable[[str], object]:
    def parse(text: str) -> object:
        if (parsed := parser(text)) is None:
            raise InputError(f"{quote(text)} is not {expected}")
        return parsed

    return parse


def clock_with_zone(text: str) -> tuple[int, int] | None:
    return split_zone(" ".join(text.lower().split()))


def clock_label(text: str) -> int | None:
    return parse_clock(text[:30])


def range_start(text: str) -> int | None:
    return ends[0] if (ends := parse_clock_range(text)) else None


def period_number(text: str) -> int | None:
    return int(match[1]) if (match := _NUMBERED.fullmatch(words(text[:30].removesuffix(".0")))) else None


def zone_offset(text: str, timezone: str | None) -> int:
    """The offset in a cell such as "+01:00" or "CEST". A zone's name must be the one that the user gave."""
    if timezone and text.lower() == timezone.lower():
        return NO_OFFSET
    if time := clock_with_zone(f"00:00 {text}"):
        return time[1]
    raise InputError(
        f"{quote(text)} is not an offset: give it as --timezone, or ignore the column with --column"
    )


def duration_seconds(text: str, heading: str) -> int:
    """Seconds, or zero for an empty cell. A bare number counts minutes unless it is plainly seconds."""
    if match := _DURATION.fullmatch(text.lower()):
        number = int(match[1])
        named = re.search(r"\b(?:(s)(?:ec\w*)?|(m)in\w*|(h)(?:ours?)?)$", words(heading))
        unit = match[2] or (named[0][0] if named else "s" if number % 300 == 0 else "m")
        return number * {"s": 1, "m": 60, "h": 3600}[unit]
    seconds = parse_clock(text) if text else 0
    if seconds is None:
        raise InputError(f"{quote(text)} is not a length such as 15 min")
    return seconds

"""Dates and times as people write them."""

import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from peerwatt.errors import InputError
from peerwatt.files.clock import DAY, Times, parse_offset
from peerwatt.files.columns import Column, requiring
from peerwatt.files.text import Spelling, quote, words

NO_OFFSET = 1_000_000
"""Stands for the UTC offset of a stamp that gives none."""

_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal() - _EPOCH
_YEARS = range(1971, 2200)
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|maa|mrt|mrz|maer", "apr|avr|abr", "may|mai|mei|mag", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|out|ott", "nov", "dec|dez|dic",
)  # fmt: skip
# Only abbreviations that mean one thing in practice: CST, IST and the like do not.
_ZONE_HOURS = {
    "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2, "eest": 3, "awst": 8,
    "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "est": -5, "edt": -4,
    "mst": -7, "mdt": -6, "pst": -8, "pdt": -7,
}  # fmt: skip
_CLOCK = re.compile(
    r"([0-9]{1,2})(?:(?:[:.h]([0-9]{2})(?:[:.]([0-9]{2})(?:[.,][0-9]{1,9})?)?|h)(?: ?uhr| ?h)?|(?= ?[ap]))"
    r"(?: ?([ap])\.? ?m\.?)?"
)
_COMPACT_CLOCK = re.compile(r"([0-9]{2})([0-9]{2})([0-9]{2})?()(?![0-9])")
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?(?:"
    r"(?P<year>(?:19|2[01])[0-9]{2})(?P<month>[01][0-9])(?P<day>[0-3][0-9])"
    r"|(?P<a>[0-9]{1,4}|[^\W\d]{3,10})(?:st|nd|rd|th)?(?P<mark>\. ?|[-/ ]|年)"
    r"(?P<b>[0-9]{1,2}|[^\W\d]{3,10})(?:st|nd|rd|th)?(?:[.,]? |\.?[-/]|[.月])"
    r"(?P<c>[0-9]{4}|[0-9]{1,2})(?![0-9:])[.日]?"
    r")(?:t|,? (?:at |- )?|[_:])?"
)
_WEEKDAYS = """
    monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag
    samstag sonntag maandag dinsdag woensdag donderdag vrijdag zaterdag zondag lundi mardi mercredi jeudi
    vendredi samedi dimanche lunes martes miercoles jueves viernes sabado domingo lunedi martedi mercoledi
    giovedi venerdi sabato domenica segunda terca quarta quinta sexta feira mandag tirsdag tisdag onsdag
    torsdag fredag lørdag lordag søndag sondag maanantai tiistai keskiviikko torstai perjantai lauantai
    sunnuntai poniedziałek wtorek sroda czwartek piatek sobota niedziela pondeli utery streda ctvrtek patek
    nedele klo
""".split()  # noqa: SIM905
_WORD = re.compile(r"\(?(?<![^\W\d])([^\W\d]{2,12})\b[-.,)]*")
_BETWEEN = re.compile(r" (?:-|\u2013|\u2014|to|bis|tot|till?|à) |[-\u2013\u2014/~]")
_RANGE = re.compile(r"(.+?) ?(?:-|\u2013|to) ?(.+)")


class Stamp(NamedTuple):
    """A cell's date and time, before the order of day and month is known."""

    days: tuple[tuple[str, int], ...]
    """Days since 1970, under each order that gives a real date. The order is "" if the cell settles it."""
    second: int | None
    """Of the day. None if the cell has only a date."""
    offset: int = NO_OFFSET


@dataclass(frozen=True)
class Stamps:
    """A column's stamps."""

    wall: Times
    """Seconds since 1970 on the stamp's own clock."""
    offsets: Times
    timed: bool
    """Whether any has a time of day."""
    ends_days: bool
    """Whether any is 24:00."""
    order: str
    """The order of day and month that was used, if one was needed."""


def parse_clock(text: str) -> int | None:
    """The second of the day, up to 24:00, for a time such as "7:30", "07h30" or "7:30 pm"."""
    match = _CLOCK.fullmatch(" ".join(text.lower().split()))
    return _second(match) if match else None


def parse_clock_range(text: str) -> tuple[int, int] | None:
    """Both ends of a range such as "07:00-07:30"."""
    match = _RANGE.fullmatch(text.lower()[:60])
    start, end = (parse_clock(match[1]), parse_clock(match[2])) if match else (None, None)
    return None if start is None or end is None else (start, end)


def exclusive_end(seconds: Times) -> Times:
    """Ends written as 06:59 or 06:59:59, moved to the 07:00 that they mean."""
    short = -seconds % 300
    return np.where((short == 1) | (short == 60), seconds + short, seconds)


def split_zone(text: str) -> tuple[int, int] | None:
    """The second of the day and the UTC offset in a time such as "07:30+01:00"."""
    match = _CLOCK.match(text) or _COMPACT_CLOCK.match(text)
    second = _second(match) if match else None
    if not match or second is None:
        return None
    zone = re.sub(r" ?\[.*\]$|(?<=[0-9]) [a-z]{3,4}$", "", text[match.end() :].strip()).strip("()")
    offset = (
        int(_ZONE_HOURS[zone] * 3600) if zone in _ZONE_HOURS else parse_offset(zone) if zone else NO_OFFSET
    )
    return None if offset is None else (second, offset)


def offset_named(heading: str) -> int | None:
    """The UTC offset that a column's name gives its times, as in "Time (UTC+1)" or "utc_timestamp"."""
    match = re.search(r"(?<![a-z])(?:utc|gmt)(?: ?[+-][0-9:]{1,5})?(?![a-z])", heading.lower())
    return parse_offset(match[0]) if match else None


def parse_stamp(text: str, *, counts: bool = True) -> Stamp | None:
    """A date with or without a time. With `counts`, also a Unix time or a spreadsheet's count of days."""
    if len(text) > 70:
        return None
    if text[4:5] == "-" == text[7:8] and text[13:14] == ":":
        with suppress(ValueError):  # The quick way, for the usual spelling.
            return _from_iso(datetime.fromisoformat(text))
    text = " ".join(text.lower().replace(" de ", " ").split())
    if counts and (counted := _from_count(text)):
        return counted
    if stamp := _from_words(text):
        return stamp
    bare = " ".join(_WORD.sub(lambda word: " " if _is_weekday(word[1]) else word[0], text).split())
    return _from_words(bare) if bare != text else None


def split_range(text: str) -> tuple[str, str] | None:
    """Both ends of a range such as "17.02.2025 00:00 - 00:15", "07:00-07:30" or "07 - 08"."""
    text = re.sub(r" ?\([A-Z]{3}/[A-Z]{4}\)", "", text[:100])
    if hours := re.fullmatch(r"([0-9]{1,2}) ?[-\u2013] ?([0-9]{1,2})", text):
        return f"{hours[1]}:00", f"{hours[2]}:00"
    for mark in _BETWEEN.finditer(text):
        start, end = text[: mark.start()].strip(), text[mark.end() :].strip()
        if min(len(start), len(end)) < 4:
            continue
        if parse_clock(end) is not None:
            stamp = parse_stamp(start, counts=False)
            if parse_clock(start) is not None or (stamp and stamp.second is not None):
                return start, end
        elif parse_stamp(start, counts=False) and parse_stamp(end, counts=False):
            return start, end
    return None


def split_ranges(column: Column) -> tuple[Column, Column] | None:
    """A column of ranges as a column of starts and a column of ends. None for any other column."""
    texts = column.texts[:12].tolist()
    if not texts or not split_range(texts[0]):
        return None
    # In "2024-03-01 10:00-05:00" the end is a UTC offset. An offset stays the same from row to row.
    ends = {ends[1] for ends in map(split_range, texts) if ends}
    if parse_stamp(texts[0]) and len(ends) < max(min(len(texts), 3), 2):
        return None
    if parse_stamp(texts[0]) and not all(map(_is_short_range, texts[:2])):
        return None
    parse = requiring(split_range, "a range of times, as the cells above it are")
    starts, finishes = (np.array(own, column.texts.dtype) for own in zip(*column.parse(parse), strict=True))
    return replace(column, texts=starts), replace(column, texts=finishes)


@lru_cache(maxsize=1024)
def is_dated(text: str, *, counts: bool = False) -> bool:
    """Whether a cell holds a date, or a range that begins with one."""
    if not any(map(str.isdigit, text[:20])):
        return False
    return bool(parse_stamp(text, counts=counts) or ((ends := split_range(text)) and parse_stamp(ends[0])))


def _is_short_range(text: str) -> bool:
    start, end = split_range(text) or ("", "")
    stamp, clock = parse_stamp(start), parse_clock(end)
    return stamp is not None and clock is not None and 0 < (clock - (stamp.second or 0)) % DAY <= 3600


@lru_cache(maxsize=256)
def _is_weekday(word: str) -> bool:
    return any(name.startswith(words(word)) for name in _WEEKDAYS)


def _from_words(text: str) -> Stamp | None:
    match = _DATE.match(text)
    if not match:
        return None
    if match["year"]:
        days = _days(match["year"], match["month"], match["day"], "-")
    else:
        days = _days(match["a"], match["b"], match["c"], match["mark"][0])
    rest = text[match.end() :]
    time = split_zone(rest) if rest else (None, NO_OFFSET)
    return Stamp(days, *time) if days and time else None


def read_stamps(column: Column, spelling: Spelling, usual_order: str | None = None) -> Stamps:
    """Reads a column of dates. `usual_order` is what the file's publisher writes, if that is known."""
    count = len(column.complete().texts)
    seconds, offsets = np.zeros(count, np.int64), np.zeros(count, np.int64)
    days: dict[str, Times] = {order: np.full(count, -1) for order in ("", "dmy", "mdy", "ymd")}
    timed = False
    for code, stamp in enumerate(column.parse(_require_stamp)):
        seconds[code], offsets[code] = stamp.second or 0, stamp.offset
        timed |= stamp.second is not None
        for order, day in stamp.days:
            days[order][code] = day
    settled = days.pop("")
    order = ""
    if (settled < 0).any():
        choices = {order: np.where(settled < 0, own, settled) for order, own in days.items()}
        order = _choose_order(column, choices, spelling, usual_order)
        settled = choices[order]
    wall = settled * DAY + seconds
    return Stamps(wall[column.codes], offsets[column.codes], timed, bool((seconds == DAY).any()), order)


def _require_stamp(text: str) -> Stamp:
    stamp = parse_stamp(text)
    if stamp is None:
        what = f"{quote(text)} is not a date and time" if text else "the cell is empty: expected a time"
        raise InputError(f"{what} such as 2024-03-01T07:30:00+01:00")
    return stamp


def _choose_order(column: Column, days: dict[str, Times], spelling: Spelling, usual: str | None) -> str:
    possible = [order for order in days if (days[order] >= 0).all()]
    if spelling.date_order in possible:
        return spelling.date_order or ""
    if spelling.date_order or not possible:
        order = spelling.date_order or max(days, key=lambda order: int((days[order] >= 0).sum()))
        code = int((days[order] < 0).argmax())
        basis = "--date-order" if spelling.date_order else "the order of the other dates"
        raise column.error(f"{quote(column.texts[code])} is not a date in {basis}, {order}", code)
    spans = {order: int(np.ptp(days[order])) for order in possible}
    # A two-digit year is not the part that changes from one day to the next.
    possible = [order for order in possible if spans[order] < min(spans.values()) + 360]
    differs = np.any([days[order] != days[possible[0]] for order in possible], axis=0)
    if not differs.any():
        return possible[0]
    # A spreadsheet may have respelled the dates, so the publisher's habit holds only if it fits best.
    if usual in possible and spans[usual or ""] == min(spans.values()):
        return usual or ""
    code = int(differs.argmax())
    dates = dict.fromkeys(f"{date.fromordinal(_EPOCH + int(days[one][code])):%d %B %Y}" for one in possible)
    remedy = spelling.remedy(
        " or ".join(f"--date-order {one}" for one in possible), "write dates as 2024-03-01"
    )
    raise column.error(f"{quote(column.texts[code])} could be {' or '.join(dates)}: {remedy}", code)


def _second(match: re.Match[str]) -> int | None:
    hour, minute, second = (int(part or 0) for part in match.groups()[:3])
    if match[4]:
        if hour > 12:
            return None
        hour = hour % 12 + (12 if match[4] == "p" else 0)
    total = hour * 3600 + minute * 60 + second
    return total if minute < 60 and second < 60 and total <= DAY else None


def _from_iso(time: datetime) -> Stamp | None:
    offset = time.utcoffset()
    days = (("", time.toordinal() - _EPOCH),)
    second = time.hour * 3600 + time.minute * 60 + time.second
    ahead = NO_OFFSET if offset is None else int(offset.total_seconds())
    return Stamp(days, second, ahead) if time.year in _YEARS else None


def _from_count(text: str) -> Stamp | None:
    if match := re.fullmatch(r"(1[0-9]{9}|[6-9][0-9]{8})(?:[0-9]{3}|[.,][0-9]+)?", text):
        day, second = divmod(int(match[1]), DAY)
        return Stamp((("", day),), second, 0)
    if match := re.fullmatch(r"([3-6][0-9]{4})(?:[.,]([0-9]+))?", text):
        digits = match[2] or ""
        step = 1 if len(digits) > 6 else 60  # A short fraction was rounded, and cannot give seconds.
        seconds = round(float(f"0.{digits}") * DAY / step) * step
        day, second = divmod((_SPREADSHEET_EPOCH + int(match[1])) * DAY + seconds, DAY)
        return Stamp((("", day),), second if digits else None)
    return None


@lru_cache(maxsize=4096)
def _days(a: str, b: str, c: str, mark: str) -> tuple[tuple[str, int], ...]:
    orders = {"dmy": (c, b, a), "mdy": (c, a, b), "ymd": (a, b, c)}
    if len(a) == 4 and a.isdigit():
        orders = {"": orders["ymd"]}
    elif not b.isdigit():
        orders = {"": orders["dmy"]}
    elif not a.isdigit():
        orders = {"": orders["mdy"]}
    found = {order: day for order, parts in orders.items() if (day := _day(*parts)) is not None}
    if mark == "." and "dmy" in found:  # Where dates have dots, the day comes first.
        found = {"dmy": found["dmy"]}
    return tuple(found.items())


def _day(year: str, month: str, day: str) -> int | None:
    if not month.isdigit():
        month = next((str(n) for n, names in enumerate(_MONTHS, 1) if re.match(names, words(month))), "")
    with suppress(ValueError):
        number = int(year) if len(year) != 2 else int(year) + (2000 if int(year) < 71 else 1900)
        if number in _YEARS and len(day) <= 2:
            return date(number, int(month), int(day)).toordinal() - _EPOCH
    return None

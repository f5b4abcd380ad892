"""What the name of a column or register says that it holds. The words themselves are in layouts.toml."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, lru_cache
from importlib.resources import files
from typing import Any

from peerwatt.errors import InputError
from peerwatt.files.text import quote, words
from peerwatt.meters.series import CHANNELS, Quality

WH_PER_UNIT = {"wh": 1.0, "kwh": 1e3, "mwh": 1e6, "w": 1.0, "kw": 1e3}
POWER_UNITS = ("w", "kw")
ALL_READINGS = "readings"
"""What --column calls all the columns of a table with a column for each member or each time of day."""

_PLAIN = re.compile(r"(import|export|consumption|generation) ?k?wh")
_SHARING_CODE = re.compile(r"\b([12]) 9 0 ([gp]) ?(0[0-9]) ?([tr])?\b")
_WHOLES = {"1.9.0 G.01": "import", "2.9.0 G.01": "export"}
_SIGNED = ("net", "surplus")
_UNIT = re.compile(r"\b([km]?wh|k?w)\b|(kwh?|wh)$")
_FIXED_ROLES = ("member", "community", "register", "unit", "duration", "weather", "ignore")
_TIME_ROLES = {"timestamp": "", "date": "", "time": "", "start": "start", "end": "end"}


@dataclass(frozen=True)
class Meaning:
    """What a name says. Whatever it does not say is empty."""

    role: str = ""
    """time, value, zone, status, connection, or one of the other roles that --column takes."""
    channel: str = ""
    unit: str = ""
    edge: str = ""
    """Of a time: start or end."""
    total: str = ""
    """Whether the values are a running total: yes, maybe or no."""
    part: bool = False
    """Whether the values are one part of their channel, as a night register is."""
    rank: int = 0
    """Among columns of one role, the lowest is used. A column that the user named has -1."""
    member: str = ""
    """Whose the values are, in a table with a column for each member."""

    @property
    def given(self) -> bool:
        return self.rank < 0


@dataclass(frozen=True)
class Publisher:
    """What is known of one publisher's files. The default stands for an unknown one."""

    name: str = ""
    header: Sequence[str] = ()
    grid: bool = False
    stamp: str = ""
    unit: str = ""
    date_order: str | None = None
    zone: str = ""
    roles: Mapping[str, str] = field(default_factory=dict)
    totals: bool = False
    free_registers: bool = False
    note: str = ""


class Vocabulary:
    """The general words, under what the user said of particular names."""

    def __init__(self, columns: Mapping[str, str]) -> None:
        self._given = {_key(name): replace(_parse_role(role), rank=-1) for name, role in columns.items()}
        self._unused = {_key(name): name for name in columns}

    def meaning(self, name: str, publisher: Publisher | None = None) -> Meaning:
        general = describe(name)
        known = self._given.get(_key(name))
        if known is None and publisher:
            roles = (role for pattern, role in publisher.roles.items() if re.fullmatch(pattern, words(name)))
            known = next(map(_parse_role, roles), None)
        if known is None:
            return general
        self._unused.pop(_key(name), None)
        channel = known.channel or (general.channel if known.role == "value" else "")
        return replace(
            known, channel=channel, unit=known.unit or general.unit, total=general.total, part=True
        )

    def gives(self, name: str) -> bool:
        """Whether the user gave this name a role."""
        return _key(name) in self._given

    def ignores(self, name: str) -> bool:
        """Whether the user said to leave this name out."""
        return self._given.get(_key(name), Meaning()).role == "ignore" and self.meaning(name).given

    def check_all_used(self) -> None:
        """Refuses a --column that named nothing: a slip there would leave a column misread."""
        for name in self._unused.values():
            raise InputError(f"--column names {quote(name)}, which is not a column or register in the files")


def find_publisher(header: Sequence[str]) -> Publisher:
    names = [words(name[:200]) for name in header]
    for entry in _data()["publisher"]:
        if all(any(re.fullmatch(pattern, name) for name in names) for pattern in entry["header"]):
            return Publisher(**entry)
    return Publisher()


def says(kind: str, text: str) -> bool:
    """Whether the text has one of the words of this kind."""
    return bool(re.search(_data()["words"][kind], words(text[:200])))


def quality_named(status: str) -> Quality:
    """The quality that a cell such as "Estimated" or "L1" gives its reading."""
    text = words(status[:200])
    found = (name for name, pattern in _data()["quality"].items() if re.fullmatch(pattern, text))
    return Quality[next(found, "unstated").upper()]


@lru_cache(maxsize=4096)
def sharing_code(name: str) -> str:
    """The code, such as "2.9.0 G.03", of a register of an Austrian energy community. Empty for any other."""
    text = words(name[:200])
    if code := _SHARING_CODE.search(text):
        # The shares of a consumer are written with either direction.
        direction = "2" if code[2] == "g" and code[3] in ("02", "03") else code[1]
        return f"{direction}.9.0 {code[2]}.{code[3]}{code[4] or ''}".upper()
    return next((code for code, pattern in _data()["sharing"].items() if re.search(pattern, text)), "")


def is_known_word(word: str) -> bool:
    """Whether a word of a column's name says what is measured, and so is no part of a member's name."""
    meaning = describe(word)
    pure = re.fullmatch(_data()["words"]["filler"], words(word)) or meaning.unit == words(word)
    named = meaning.role == "value" or meaning.part or bool(meaning.total)
    return bool(pure or (named and word.isalpha()))


def is_plain(header: Sequence[str]) -> bool:
    """Whether these are the columns of the plain form, whose meaning is fixed."""
    values = [words(name) for name in header if describe(name).channel in CHANNELS]
    return bool(values) and "timestamp" in map(words, header) and all(map(_PLAIN.fullmatch, values))


def is_placeholder(identifier: str) -> bool:
    """Whether a meter's number was blanked out."""
    return bool(re.fullmatch(_data()["members"]["placeholder"], words(identifier)))


def find_unit(text: str) -> str:
    match = _UNIT.search(words(text[:200]))
    return (match[1] or match[2]) if match else ""


@lru_cache(maxsize=4096)
def describe(name: str) -> Meaning:
    """What a name means by the general words alone."""
    text, data = words(name[:200]), _data()
    for rank, pattern in enumerate(data["members"]["names"]):
        if re.fullmatch(pattern, text):
            return Meaning("member", rank=rank)
    for role, pattern in data["names"].items():
        if re.fullmatch(pattern, text):
            return Meaning(role)
    for role in ("weather", "ignore"):
        if says(role, text):
            return Meaning(role)
    unit = find_unit(text)
    if re.search(data["words"]["money_sign"], name[:200].lower()) or (says("money", text) and not unit):
        return Meaning("ignore")
    if says("status", text) and not unit:
        return Meaning("status", rank=1)
    if code := sharing_code(name):
        return Meaning("value", _WHOLES.get(code, code), unit)
    channel = _channel(name, unit)
    holds_values = bool(unit or channel or says("value", text))
    part = says("part", text) and not says("no_part", text)
    if (says("time", text) and not unit) or (says("maybe_time", text) and not holds_values):
        edges = [edge for edge in ("start", "end") if says(edge, text)]
        return Meaning("time", edge=edges[0] if len(edges) == 1 else "", part=part)
    total = "yes" if says("total", text) else "maybe" if says("maybe_total", text) else ""
    return Meaning("value" if holds_values else "", channel, unit, total=total, part=part)


def _channel(name: str, unit: str) -> str:
    text, data = words(name[:200]), _data()
    found = [key for key, pattern in data["channels"].items() if re.search(pattern, text)]
    if found[:1] == ["generation"] and says("use", name):
        return ""  # As in "consumption from solar", which is neither.
    if unit and not found:
        found = [key for key, pattern in data["signed_channels"].items() if re.search(pattern, name[:200])]
    return found[0] if found else ""


def _key(name: str) -> str:
    return " ".join(name.casefold().split())


def _parse_role(role: str) -> Meaning:
    text = words(role)
    if text in _FIXED_ROLES:
        return Meaning(text)
    if text in _TIME_ROLES:
        return Meaning("time", edge=_TIME_ROLES[text])
    channel, _, unit = ("", "", text) if text in WH_PER_UNIT else text.partition(" ")
    if text and channel in ("", *_SIGNED, *CHANNELS) and unit in ("", *WH_PER_UNIT):
        return Meaning("value", channel, unit)
    raise InputError(
        f"--column: {quote(role)} is not a role. Use {', '.join((*CHANNELS, *_SIGNED))}, perhaps with a unit "
        f"as in import_kwh, or one of {', '.join((*_TIME_ROLES, *_FIXED_ROLES))}"
    )


@cache
def _data() -> dict[str, Any]:
    return tomllib.loads((files("peerwatt.meters") / "layouts.toml").read_text("utf-8"))

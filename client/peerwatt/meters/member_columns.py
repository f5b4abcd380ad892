"""Tables with a column, or a few columns, for each member."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from peerwatt.files.numbers import is_missing, is_number
from peerwatt.files.table import Table
from peerwatt.files.text import quote
from peerwatt.meters.notes import Notes, name_some
from peerwatt.meters.totals import first_values
from peerwatt.meters.vocabulary import (
    ALL_READINGS,
    WH_PER_UNIT,
    Meaning,
    Vocabulary,
    describe,
    is_known_word,
    says,
)

_ROW_NUMBER = re.compile(r"|#|id|index|row|no|nr|unnamed: 0", re.IGNORECASE)
_TOKEN = re.compile(r"[^\W_]+")
_AROUND_A_NAME = " _-:,./|()[]\u2013"
_EXACT_SUM = 0.01
"""The share by which a total may miss the sum of rounded readings."""
_NEAR_SUM = 0.1
"""The same for a building's main meter, which also counts losses and shared rooms."""


def find_member_columns(
    table: Table, meanings: Sequence[Meaning], titled: Meaning, vocabulary: Vocabulary, notes: Notes
) -> list[Meaning]:
    """The meanings, with a member in each if the columns are members'. `titled` is what the title says."""
    numeric = [at for at in range(len(meanings)) if holds_readings(table, at, meanings[at])]
    if any(meaning.role == "member" for at, meaning in enumerate(meanings) if at not in numeric):
        return list(meanings)
    unknown = [at for at in numeric if not meanings[at].channel and meanings[at].role in ("", "value")]
    mostly_unknown = 2 * len(unknown) >= max(len(numeric), 1)
    if mostly_unknown and vocabulary.gives(ALL_READINGS):
        found = _bare_names(table, meanings, numeric, vocabulary.meaning(ALL_READINGS))
    elif mostly_unknown and titled.channel and _are_members([_bare_name(table, at) for at in unknown]):
        found = _bare_names(table, meanings, numeric, titled)
    else:
        found = _names_with_channels(table, meanings, numeric)
    if not found:
        return list(meanings)
    for at, meaning in found.items():
        if says("summary", meaning.member) and not meanings[at].given:
            found[at] = Meaning("ignore")
    for total in _totals_among(table, meanings, found, notes):
        found |= {at: Meaning("ignore") for at, meaning in found.items() if meaning.member == total}
    members = list(dict.fromkeys(meaning.member for meaning in found.values() if meaning.member))
    notes.add(table.path, f"the columns were read as those of the members {name_some(members)}")
    settled = [found.get(at, meaning) for at, meaning in enumerate(meanings)]
    if others := [at for at in numeric if not settled[at].member and not meanings[at].given]:
        names = name_some([quote(table.columns[at].name) for at in others])
        notes.add(table.path, f"{names} was not read as a member (--column NAME=ROLE overrides this)")
    return settled


def holds_readings(table: Table, at: int, meaning: Meaning) -> bool:
    """Whether a column may hold readings. A member's name, such as Dag, may also mean a time."""
    column = table.columns[at]
    texts = [text for text in column.texts[:8].tolist() if not is_missing(text)]
    if meaning.role == "value" or not column.name or meaning.given or not any(map(is_number, texts)):
        return meaning.role == "value"
    measured = any(re.fullmatch(r"-?[0-9]{1,4}[.,][0-9]*[1-9][0-9]*", text) for text in texts)
    return meaning.role in ("", "weather", "ignore") or (meaning.role in ("time", "member") and measured)


def _totals_among(
    table: Table, meanings: Sequence[Meaning], found: dict[int, Meaning], notes: Notes
) -> list[str]:
    """The names, such as "Building", whose columns hold the sum of the others. A near sum is warned of."""
    columns = [at for at, meaning in found.items() if meaning.member]
    if len(columns) < 3:
        return []
    values = first_values(table, [Meaning()] * len(meanings), columns)
    misses: dict[str, list[float]] = {}
    suspects: dict[str, bool] = {}
    for channel in dict.fromkeys(found[at].channel for at in columns):
        alike = [at for at in columns if found[at].channel == channel]
        rows = np.nan_to_num([values[at] * WH_PER_UNIT.get(found[at].unit, 1) for at in alike])
        used = rows.any(axis=1)
        for at, own, others in zip(alike, rows, rows.sum(axis=0) - rows, strict=True):
            miss = np.abs(own - others).sum() / (np.abs(own).sum() or 1)
            misses.setdefault(found[at].member, []).append(miss)
            if miss <= _NEAR_SUM and used.sum() > 2 and len(np.unique(own)) > 3 and not meanings[at].given:
                # Among multiples of one profile, a member may be the sum of the others by chance.
                shapes = rows[used] / np.abs(rows[used]).sum(axis=1, keepdims=True)
                suspects[found[at].member] = np.ptp(shapes, axis=0).sum() > _NEAR_SUM
    totals = [name for name, varied in suspects.items() if varied and max(misses[name]) <= _EXACT_SUM]
    for name in suspects:
        if name in totals:
            notes.add(table.path, f"{quote(name)} is the sum of the other members, and was left out")
        elif max(misses[name]) <= _NEAR_SUM:
            notes.warn(
                table.path,
                f"{quote(name)} is about the sum of the other members: "
                "if it is their total, leave its columns out with --column NAME=ignore",
            )
    return totals


def _bare_name(table: Table, at: int) -> str:
    """A column's name without its unit."""
    return re.sub(r"[ _]*[\[(]?(?<![^\W_])[kM]?Wh?[\])]?$", "", table.columns[at].name, flags=re.IGNORECASE)


def _bare_names(
    table: Table, meanings: Sequence[Meaning], numeric: Sequence[int], common: Meaning
) -> dict[int, Meaning]:
    """Columns that are headed by a member's name alone, and all hold the `common` channel."""
    found = {}
    for at in numeric:
        own, name = meanings[at], _bare_name(table, at)
        if own.role not in ("weather", "ignore") and not _ROW_NUMBER.fullmatch(name):
            unit = own.unit if own.given or name != table.columns[at].name or not common.unit else ""
            channel = own.channel if own.given else common.channel
            found[at] = Meaning("value", channel, unit or common.unit, rank=common.rank, member=name)
    return found


def _names_with_channels(
    table: Table, meanings: Sequence[Meaning], numeric: Sequence[int]
) -> dict[int, Meaning]:
    """Columns such as ana_import_kwh and "Export bo (kWh)", if several members have the same channel."""
    found, unnamed = {}, {}
    for at in numeric:
        name, own = table.columns[at].name, meanings[at]
        member, rest = _split_name(name)
        meaning = own if own.given else describe(rest)
        if member and own.role in ("value", "time") and meaning.channel:
            found[at] = replace(meaning, member=member)
        elif own.channel:  # Such as a plant that the community owns.
            unnamed[at] = replace(own, member=_bare_name(table, at))
    free = {at: meaning for at, meaning in found.items() if not meaning.given}
    kinds = Counter(
        (channel, unit) for _, channel, unit in {(m.member, m.channel, m.unit) for m in free.values()}
    )
    for kind in (kind for kind, members in kinds.items() if members > 1):
        alike = [at for at, meaning in free.items() if (meaning.channel, meaning.unit) == kind]
        filled = [~table.columns[at].blank for at in alike]
        # Registers that take turns, as those of summer and winter do, belong to one member.
        if _are_members([free[at].member for at in alike]) and (np.sum(filled, axis=0) > 1).any():
            return dict(sorted((found | unnamed).items()))
    return {}


def _are_members(names: Sequence[str]) -> bool:
    """Whether the names tell members apart, and not the registers or devices of one member."""
    names = [name for name in dict.fromkeys(names) if not says("summary", name)]
    parts = [name for name in names if says("part", name) and not says("dwelling", name)]
    phases = set(names) <= {"A", "B", "C"}
    return (
        len(names) > max(len(parts), 1) and not phases and not any(says("equipment", name) for name in names)
    )


def _split_name(name: str) -> tuple[str, str]:
    """The member in a column's name, and the words before or after it that say what is measured."""
    tokens = list(_TOKEN.finditer(name[:200]))
    first, end, channel = 0, len(tokens), ""
    while end and is_known_word(word := tokens[end - 1][0]):
        own = describe(word).channel
        if channel and own not in ("", channel):
            break  # In "Solar House import", only the last word is a channel.
        channel, end = channel or own, end - 1
    while not channel and first < end and is_known_word(tokens[first][0]):
        first += 1
    if first == end:
        return "", name
    start, stop = tokens[first].start(), tokens[end - 1].end()
    return name[start:stop].strip(_AROUND_A_NAME), f"{name[:start]} {name[stop:]}"

"""Meter tables of any layout: long, with a column or a row for each register, or with one row a day."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.columns import Column, read_members
from peerwatt.files.numbers import Numbers, is_missing, is_number
from peerwatt.files.stamps import is_dated, parse_clock, split_range
from peerwatt.files.text import quote, words
from peerwatt.meters.layout import Layout, Register
from peerwatt.meters.notes import Notes, count
from peerwatt.meters.series import Quality
from peerwatt.meters.timestamps import RowTimes
from peerwatt.meters.tracks import Readings, Track
from peerwatt.meters.vocabulary import is_placeholder, quality_named, says

MAX_MEMBERS = 10_000

_SUM = re.compile(r"(grand )?(totals?|totaal|totale|summe|gesamt)")
_UNREADABLE = np.inf
"""Stands for a cell that is no number, when salvaging. Unlike an empty cell, it can never mean zero."""


class _Labels(NamedTuple):
    names: list[str]
    codes: NDArray[np.int32]


def read_tabular(layout: Layout, number: int, default_member: str) -> Iterator[list[Track]]:
    """Each member's tracks in turn, from the file's table with this number."""
    notes = layout.notes
    if notes.salvaging:
        layout = _without_broken_rows(layout)
    registers, register_codes = layout.registers()
    used = np.array([bool(own) for own in registers], np.bool_)[register_codes]
    if not used.any():
        raise layout.table.error("there are no electricity readings under the header")
    layout, register_codes = replace(layout, table=layout.table.take(used)), register_codes[used]
    timing, members = layout.times(), _members(layout, default_member)
    cells = _Cells(layout, number, registers, timing, members)
    community = layout.column("community")
    communities = _Labels(*community.complete().labels(str)) if community else None
    for code, rows in _groups(members.codes):
        member, place = members.names[code], _community(layout, communities, rows)
        if len(members.names) > 1 and not layout.plain and _SUM.fullmatch(words(member)):
            notes.add(layout.table.path, f"the rows of {quote(member)} were taken for totals, and left out")
            continue
        # Where each member has its own columns, the weather is everyone's.
        owners: dict[str, list[tuple[Register, NDArray[np.intp]]]] = {}
        for kind, own in _groups(register_codes[rows]):
            for register in registers[kind]:
                owners.setdefault(register.meaning.member, []).append((register, rows[own]))
        shared = owners.pop("", [])
        for owner, own_streams in (owners or {member: []}).items():
            yield [cells.track(owner, place, register, own) for register, own in (*own_streams, *shared)]


class _Cells:
    """A table's times and numbers, from which tracks are cut."""

    def __init__(
        self, layout: Layout, number: int, registers: list[list[Register]], timing: RowTimes, members: _Labels
    ) -> None:
        self.layout, self.number, self.timing = layout, number, timing
        self.values, self.quality = _values(layout, registers), _quality(layout)
        self.usual_seconds, self.advice = _usual_seconds(members, timing), _advice(layout)

    def track(self, member: str, community: str, register: Register, rows: NDArray[np.intp]) -> Track:
        timing, table = self.timing, self.layout.table
        arrays = (timing.wall, timing.offsets, timing.seconds, self.values[register.columns])
        lines = np.repeat(table.lines[rows], len(register.columns))
        quality = None if self.quality is None else np.repeat(self.quality[rows], len(register.columns))
        readings = Readings._make([*(array[rows].ravel() for array in arrays), lines, quality])
        blank = self.layout.hints.blank or ("missing" if self.layout.plain else "")
        if self.layout.across and blank == "zero":
            readings = readings._replace(values=np.where(np.isnan(readings.values), 0, readings.values))
        elif self.layout.across:  # An empty cell may stand for an hour that the day does not have.
            readings = readings.take(~np.isnan(readings.values))
        track = Track(
            table.path,
            member,
            register.name,
            register.meaning,
            readings,
            edge=timing.edge or ("start" if self.layout.plain else ""),
            community=community,
            plain=self.layout.plain,
            usual_seconds=self.usual_seconds,
            likely_zone=self.layout.publisher.zone,
            table=self.number,
            blank=blank,
            advice=self.advice,
        )
        return track.spoiling(readings.values == _UNREADABLE) if self.layout.notes.faults else track


def _groups(codes: NDArray[Any]) -> Iterator[tuple[int, NDArray[np.intp]]]:
    """Each code with its rows, in order of first appearance."""
    # NumPy sorts 16-bit numbers in linear time.
    order = np.argsort(codes.astype(np.uint16) if codes.max() < 2**16 else codes, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return ((int(codes[rows[0]]), rows) for rows in sorted(groups, key=lambda rows: rows[0]))


def _values(layout: Layout, registers: Sequence[Sequence[Register]]) -> dict[tuple[int, ...], Floats]:
    table, notes = layout.table, layout.notes
    wanted = sorted({register.columns for own in registers for register in own})
    columns = {at: table.columns[at] for own in wanted for at in own}
    broken = {at: broken_texts(column, notes) for at, column in columns.items() if notes.salvaging}
    for at, texts in broken.items():
        columns[at] = replace(columns[at], texts=np.where(texts, "", columns[at].texts))
    numbers = Numbers(list(columns.values()), table.separator, table.spelling)
    floats = {at: numbers.floats(column) for at, column in columns.items()}
    for at, texts in broken.items():
        floats[at][texts[columns[at].codes]] = _UNREADABLE
    values = {own: np.column_stack([floats.pop(at) for at in own]) for own in wanted}
    if status := layout.column("status"):
        idle = status.array(lambda text: says("no_energy", text))[:, None]
        for own, array in values.items():
            blank = idle & np.isnan(array) & (layout.meanings[own[0]].role != "weather")
            if blank.any():
                array[blank] = 0
                notes.add(
                    status.path, f"{count(blank.sum(), 'empty reading')} marked as no consumption: read as 0"
                )
        estimated = status.array(lambda text: says("estimated", text)).sum()
        if estimated:
            notes.add(status.path, f"{count(estimated, 'row')} marked as estimated")
    return values


def _quality(layout: Layout) -> NDArray[np.int8] | None:
    """Each row's quality: the worst that a column of statuses gives it. None if they say nothing known."""
    stated = [column.array(quality_named, np.int8) for column in layout.columns("status")]
    stated = [own for own in stated if (own != Quality.UNSTATED).any()]
    return np.min(stated, axis=0) if stated else None


def broken_texts(column: Column, notes: Notes) -> NDArray[np.bool_]:
    """Which of a column's texts are no number. Each row that has one is a fault."""
    broken = np.array([not (is_missing(text) or is_number(text)) for text in column.texts.tolist()])
    for row in np.flatnonzero(broken[column.codes]).tolist():
        cause = f"{column.name}: {quote(column.cell(row))} is not a number"
        notes.fault(InputError(cause, column.path, int(column.lines[row])))
    return broken


def _without_broken_rows(layout: Layout) -> Layout:
    """Leaves out, as faults, the rows that are cut short or lack a time or a member."""
    table = layout.table
    causes: dict[int, str] = {}
    for column, meaning in zip(table.columns, layout.meanings, strict=True):
        if meaning.role in ("time", "value", "member", "register", "unit"):
            causes |= dict.fromkeys(column.cut_short.tolist(), f"the row ends before {quote(column.name)}")
        if meaning.role == "time" or column is layout.column("member"):
            sound = column.array(_is_time if meaning.role == "time" else bool)
            # A column in which most cells fail is not of the kind that its name suggests.
            for row in np.flatnonzero(~sound).tolist() if 2 * sound.sum() >= len(sound) else ():
                what = f"{quote(column.cell(row))} is not a time" if column.cell(row) else "the cell is empty"
                causes[int(column.lines[row])] = f"{column.name}: {what}"
    broken = np.isin(table.lines, list(causes))
    for line in table.lines[broken].tolist():
        layout.notes.fault(InputError(causes[line], table.path, line))
    if broken.all():
        raise InputError(layout.notes.faults[0])
    return replace(layout, table=table.take(~broken))


def _is_time(text: str) -> bool:
    return is_dated(text, counts=True) or parse_clock(text) is not None or split_range(text) is not None


def _advice(layout: Layout) -> str:
    """What may tell apart two readings of one time: a column with no role and a few different texts."""
    columns = [one for one in layout.columns("") if one.name and 1 < len(one.texts) <= len(one.codes) / 2]
    if (labels := layout.column("register")) and len(labels.texts) > 1:
        shown = ", ".join(map(quote, labels.texts[:4].tolist()))
        return f". If the labels {shown} tell them apart, give each its role with --column LABEL=ROLE"
    if columns:
        name, shown = quote(columns[0].name), ", ".join(map(quote, columns[0].texts[:3].tolist()))
        return (
            f". If {name}, which holds {shown}, tells them apart, "
            "give it a role with --column: member, or register for a direction"
        )
    return "" if layout.column("member") else ". If they are different members', add a member column"


def _members(layout: Layout, default: str) -> _Labels:
    table = layout.table
    column = layout.column("member")
    alone = np.zeros(len(table.lines), np.int32)
    if column is None or (not layout.plain and not any(column.texts.tolist())):
        stated = layout.stated("member")
        return _Labels([default if is_placeholder(stated) else stated], alone)
    names, codes = read_members(column)
    if len(names) > MAX_MEMBERS:
        raise InputError(f"is past the limit of {MAX_MEMBERS:,} members", table.path)
    if len(names) == 1 and is_placeholder(names[0]) and not re.match("member", words(column.name)):
        return _Labels([default], alone)
    return _Labels(names, codes)


def _usual_seconds(members: _Labels, timing: RowTimes) -> int:
    if np.bincount(members.codes).min() > 1:
        return 0
    steps = np.diff(np.unique(timing.wall))
    return int(steps.min()) if len(steps) else 0


def _community(layout: Layout, communities: _Labels | None, rows: NDArray[np.intp]) -> str:
    if communities is None:
        return ""
    codes = communities.codes[rows]
    if (other := codes != codes[0]).any():
        names = f"{communities.names[codes[0]]!r} and {communities.names[codes[other.argmax()]]!r}"
        line = int(layout.table.lines[rows[other.argmax()]])
        raise InputError(f"a member cannot be in two communities, {names}", layout.table.path, line)
    return communities.names[int(codes[0])]

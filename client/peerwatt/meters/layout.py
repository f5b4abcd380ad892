"""Works out what a meter table's columns and registers hold, and asks where it cannot."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.columns import Column
from peerwatt.files.frames import FRAME
from peerwatt.files.numbers import Numbers, is_missing, is_number, split_energy
from peerwatt.files.stamps import parse_stamp
from peerwatt.files.table import Table
from peerwatt.files.text import quote, words
from peerwatt.meters.hints import Hints
from peerwatt.meters.member_columns import find_member_columns, holds_readings
from peerwatt.meters.notes import Notes, name_some
from peerwatt.meters.questions import Unclear, ask_about_columns
from peerwatt.meters.series import CHANNELS
from peerwatt.meters.timestamps import Across, RowTimes, TimeReader, find_across
from peerwatt.meters.totals import first_values, pair_counters
from peerwatt.meters.vocabulary import (
    ALL_READINGS,
    POWER_UNITS,
    Meaning,
    Publisher,
    Vocabulary,
    describe,
    find_publisher,
    find_unit,
    is_known_word,
    is_plain,
    says,
    sharing_code,
)

_MAX_KINDS = 5000
_AT_THE_METER = {"consumption": "import", "generation": "export"}
_DRAWN, _GIVEN = {"import", "consumption"}, {"export", "generation"}


class Register(NamedTuple):
    """One stream of readings: its name, what it measures, and the columns that hold it."""

    name: str
    meaning: Meaning
    columns: tuple[int, ...]


@dataclass(frozen=True)
class Layout:
    """A table, with the meaning of each of its columns."""

    table: Table
    meanings: Sequence[Meaning]
    publisher: Publisher
    across: Across | None
    plain: bool
    titled: Meaning
    """What the titles above the header say of all the readings."""
    vocabulary: Vocabulary
    hints: Hints
    notes: Notes

    def column(self, role: str) -> Column | None:
        """The best column for a role."""
        ranks = [(meaning.rank, at) for at, meaning in enumerate(self.meanings) if meaning.role == role]
        return self.table.columns[min(ranks)[1]] if ranks else None

    def columns(self, role: str) -> list[Column]:
        """All the columns that have a role, or with "" those that have none."""
        return [self.table.columns[at] for at, meaning in enumerate(self.meanings) if meaning.role == role]

    def times(self) -> RowTimes:
        reader = TimeReader(self.table, self.meanings, self.publisher, self.hints, self.notes)
        return reader.across(self.across) if self.across else reader.down()

    def stated(self, role: str) -> str:
        """What the rows above the header give for a role, beside its name or under it."""
        found: list[tuple[int, int, str]] = []
        rows = self.table.preamble
        for row, below in zip(rows, [*rows[1:], []], strict=False):
            cells = [cell for cell in row if cell]
            if len(cells) == 1 and role == "unit":  # As in "UOM: kWh".
                cells = [part.strip() for part in cells[0].split(":")]
            for name, value in [(cells[0], cells[1])] if len(cells) == 2 else zip(row, below, strict=False):
                if (meaning := describe(name)).role == role and value:
                    found.append((meaning.rank, len(found), value))
        return min(found)[2] if found else ""

    def registers(self) -> tuple[list[list[Register]], NDArray[np.int16]]:
        """The registers that each kind of row holds, and the kind of each row. Some kinds hold none."""
        labels, label_codes = self._labels("register")
        units, unit_codes = self._labels("unit")
        if len(labels) * len(units) > _MAX_KINDS:
            raise self.table.error(f"has more than {_MAX_KINDS:,} different registers and units")
        pairs = label_codes * len(units) + unit_codes
        kinds = np.flatnonzero(np.bincount(pairs))
        codes = np.searchsorted(kinds, pairs).astype(np.int16)
        lines = np.zeros(len(kinds), np.int32)
        lines[codes[::-1]] = self.table.lines[::-1]
        values = self._value_columns()
        sides = {self.vocabulary.meaning(label, self.publisher).channel for label in labels}
        two_way = bool(sides & _DRAWN and sides & _GIVEN)
        found = [
            list(self._in_row(values, labels[kind // len(units)], units[kind % len(units)], line, two_way))
            for kind, line in zip(kinds.tolist(), lines.tolist(), strict=True)
        ]
        found = self._settle(found, codes)
        used = [register.meaning for own in found for register in own if not register.meaning.given]
        if self.table.path == FRAME and len(mixed := {meaning.unit for meaning in used} - {""}) > 1:
            raise self.table.error(
                f"the readings are in mixed units ({', '.join(sorted(mixed))}): convert them to one, "
                "or name each column with its unit in Hints(columns=...)"
            )
        # Kinds of row that differ only in a label that means nothing are one register.
        first: dict[tuple[Register, ...], int] = {}
        merged = np.array([first.setdefault(tuple(own), kind) for kind, own in enumerate(found)], np.int16)
        return found, merged[codes]

    def _labels(self, role: str) -> tuple[list[str], NDArray[np.int32]]:
        columns = self.columns(role)
        telling = (one for one in columns if any(describe(text).channel for text in one.texts[:50].tolist()))
        column = self.column(role)
        if column is None:
            return [self.stated(role)], np.zeros(len(self.table.lines), np.int32)
        if not self.vocabulary.meaning(column.name).given:
            column = next(telling, column)
        spellings: dict[str, str] = {}
        return column.complete().labels(lambda text: spellings.setdefault(text.casefold(), text))

    def _value_columns(self) -> list[Register]:
        if self.across:
            meaning = replace(self.vocabulary.meaning(ALL_READINGS), role="value")
            return [Register(ALL_READINGS, meaning, tuple(self.across.indexes))]
        named = zip(self.table.columns, self.meanings, strict=True)
        values = [
            Register(c.name, m, (at,)) for at, (c, m) in enumerate(named) if m.role in ("value", "weather")
        ]
        if not any(value.meaning.role == "value" for value in values):
            raise self.table.error(
                f"no column of readings among {self.table.list_columns()}: expected consumption_kwh and "
                "generation_kwh, or import_kwh and export_kwh"
            )
        return values

    def _in_row(
        self, values: Sequence[Register], label: str, unit: str, line: int, two_way: bool
    ) -> Iterator[Register]:
        """The registers in a row with this label and unit. `two_way` labels name both directions."""
        row = self.vocabulary.meaning(label, self.publisher)
        several = sum(value.meaning.role == "value" and not value.meaning.member for value in values) > 1
        free = self.publisher.free_registers and not row.given
        sums_up = says("period_total", label) and not (row.given or row.channel or free)
        if (row.role == "ignore" and not free) or says("ignore", unit) or sums_up:
            self.notes.add(self.table.path, f"the rows of {quote(label or unit)} were left out")
            return
        for name, column, columns in values:
            if column.role == "weather" or (row.given and row.role == "weather"):
                yield Register(name if column.role == "weather" else label, Meaning("weather"), columns)
                continue
            own_unit = (row.unit if row.given else "") or column.unit or find_unit(unit)
            own_unit = own_unit or ("" if free else row.unit) or self.hints.unit or self.publisher.unit
            own_unit = own_unit or self.titled.unit
            if unit and not own_unit:
                cause = f"{quote(unit)} is not a unit such as kWh or W: give --unit"
                raise InputError(cause, self.table.path, line)
            by_row = bool(row.channel) and not free and not (several and column.channel)
            by_row = by_row and (row.given or two_way or not column.given)
            channel = row.channel if by_row else column.channel
            if by_row and column.given and not row.given and column.channel in _AT_THE_METER.values():
                channel = _AT_THE_METER.get(channel, channel)
            total = "no" if column.total == "no" else row.total or column.total
            meaning = Meaning(
                "value",
                channel or ("" if several or label else self.titled.channel),
                own_unit,
                total="yes" if self.publisher.totals else total,
                part=not free and (row.part or column.part),
                rank=row.rank if by_row else column.rank,
                member=column.member,
            )
            labelled = label and (free or row.channel or row.part or not column.channel)
            yield Register((f"{label} {name}" if several else label) if labelled else name, meaning, columns)

    def _settle(self, found: list[list[Register]], codes: NDArray[np.int16]) -> list[list[Register]]:
        """Leaves out what is not needed, and asks about what is needed and unclear."""
        registers = [register for own in found for register in own if register.meaning.role == "value"]
        channels = {register.meaning.channel for register in registers}
        known = [register.meaning for register in registers if register.meaning.channel]
        unknown = list({one.columns: one for one in registers if self._is_column(one)}.values())
        if not known and len(unknown) > 1:
            have_units = all(one.meaning.unit for one in unknown)
            raise ask_about_columns(self.table, [one.columns[0] for one in unknown], have_units=have_units)
        settled: list[list[Register]] = [[] for _ in found]
        for kind, own in enumerate(found):
            for register in own:
                if register.meaning.role == "weather":
                    settled[kind].append(register)
                elif needed := self._if_needed(register, known):
                    settled[kind].append(
                        self._checked(needed, codes, kind, channels, alone=len(registers) == 1)
                    )
                else:
                    self.notes.add(self.table.path, f"{quote(register.name)} was not used")
        return settled

    def _if_needed(self, register: Register, known: Sequence[Meaning]) -> Register | None:
        """The register, unless those that are `known` show that it cannot change the net load."""
        meaning = register.meaning
        channels = {one.channel for one in known if one.member == meaning.member}
        metered = "export" in channels and bool(channels & _DRAWN)
        gross = {"consumption", "generation"} <= channels
        if meaning.channel == "net":
            return None if (metered or (gross and self.publisher.grid)) and not meaning.given else register
        if meaning.channel or not known:
            return register
        if not self._is_column(register):  # Rows under a strange label may be part of any channel.
            return None if self.publisher.free_registers and any(one.given for one in known) else register
        if gross and not metered and "net" not in channels and meaning.unit and says("grid", register.name):
            return register._replace(meaning=replace(meaning, channel="net"))
        if metered or gross or channels & {"net", "surplus"}:
            return None
        if any(one.given and one.unit not in POWER_UNITS for one in known) and meaning.unit in POWER_UNITS:
            return register if says("grid", register.name) else None
        return register if meaning.unit or (says("energy", register.name) and not meaning.total) else None

    def _is_column(self, register: Register) -> bool:
        return register.name in (ALL_READINGS, self.table.columns[register.columns[0]].name)

    def _checked(
        self, register: Register, codes: NDArray[np.int16], kind: int, channels: set[str], *, alone: bool
    ) -> Register:
        meaning, path = register.meaning, self.table.path
        if not meaning.channel or not meaning.unit:
            table = self.table.take(codes == kind)
            unclear = self._unclear(register, table, alone=alone)
            line = table.header_line if self._is_column(register) else int(table.lines[0])
            raise InputError(unclear.ask_unit() if meaning.channel else unclear.ask_role(), path, line)
        if self.hints.unit and self.hints.unit != meaning.unit:
            self.notes.add(path, f"--unit was not applied to {quote(register.name)}, which has its own")
        if says("power", register.name) and not find_unit(register.name) and meaning.unit not in POWER_UNITS:
            self.notes.warn(
                path, f"{quote(register.name)} is named as power, but was read as energy. Check its unit"
            )
        if self.publisher.grid and not meaning.given and "import" not in channels - {meaning.channel}:
            meaning = replace(meaning, channel=_AT_THE_METER.get(meaning.channel, meaning.channel))
        return register._replace(meaning=meaning)

    def _unclear(self, register: Register, table: Table, *, alone: bool) -> Unclear:
        """What a register's rows show of it."""
        table = table.take(np.arange(len(table.lines)) < 2000)
        columns = [table.columns[at] for at in register.columns]
        numbers = Numbers(columns, table.separator, table.spelling)
        values = np.column_stack([numbers.floats_or_nan(column) for column in columns]).ravel()
        cells = (column.cell(row) for row in range(min(len(table.lines), 100)) for column in columns)
        wall = None
        if alone and not self.publisher.free_registers:
            with suppress(InputError):
                wall = replace(self, table=table, notes=Notes()).times().wall.ravel()
        return Unclear(
            register.name, register.meaning.unit, [cell for cell in cells if cell][:4], values, wall
        )


def find_layout(table: Table, vocabulary: Vocabulary, hints: Hints, notes: Notes) -> Layout:
    """Recognises a meter table by its header and its cells."""
    names = [column.name for column in table.columns]
    publisher, titled = find_publisher(names), _titled(table)
    meanings = [vocabulary.meaning(name, publisher) for name in names]
    channels = {meaning.channel for meaning in meanings}
    by_cells = [
        _by_cells(column, meaning, channels) for column, meaning in zip(table.columns, meanings, strict=True)
    ]
    table, meanings = replace(table, columns=[one for one, _ in by_cells]), [one for _, one in by_cells]
    across = _find_across(table, meanings)
    for at in across.indexes if across else ():
        meanings[at] = Meaning("value")
    values = [name for name, meaning in zip(names, meanings, strict=True) if meaning.channel in CHANNELS]
    plain = is_plain([*values, *(name for name in names if words(name) == "timestamp")])
    plain = plain and all(describe(name).channel in CHANNELS for name in values)
    if plain and len(set(map(words, values))) < len(values):
        raise table.error(f"a column is repeated among {table.list_columns()}")
    if not plain and not across:
        if not publisher.name and not any(map(sharing_code, names)):
            meanings = find_member_columns(table, meanings, titled, vocabulary, notes)
        meanings = _with_unknown_readings(table, meanings, notes)
        table, meanings, publisher = _with_counters(table, meanings, publisher, hints, notes)
    if publisher.name:
        notes.add(table.path, f"laid out as a download from {publisher.name}")
    elif unknown := [
        quote(name) for name, meaning in zip(names, meanings, strict=True) if name and not meaning.role
    ]:
        notes.add(table.path, f"columns with no known role: {name_some(unknown)}")
    if publisher.note and not any(meaning.given and meaning.channel for meaning in meanings):
        notes.add(table.path, publisher.note)
    return Layout(table, meanings, publisher, across, plain, titled, vocabulary, hints, notes)


def _with_unknown_readings(table: Table, meanings: Sequence[Meaning], notes: Notes) -> list[Meaning]:
    """Takes columns of numbers with unknown names for readings, where leaving them out may lose energy."""
    settled = list(meanings)
    unknown = [at for at, one in enumerate(meanings) if not one.role and holds_readings(table, at, one)]
    known = [at for at, meaning in enumerate(meanings) if meaning.role == "value"]
    channels = {meaning.channel for meaning in meanings}
    if not unknown or (channels & _DRAWN and channels & _GIVEN) or any(one.member for one in meanings):
        return settled
    values = first_values(table, meanings, [*known, *unknown])
    if not known:
        chosen = [at for at in unknown if (values[at] % 1 > 0).any()] or unknown
        if len(chosen) > 1:
            raise ask_about_columns(table, unknown, have_units=False)
        settled[chosen[0]] = replace(meanings[chosen[0]], role="value")
        return settled
    for at in (at for at in unknown if _are_alike(values[at], values[known[0]])):
        if meanings[known[0]].given and not describe(table.columns[known[0]].name).role:
            # The names are in words that the reader does not know, so this may well be the other direction.
            settled[at] = replace(meanings[at], role="value", unit=meanings[known[0]].unit)
        else:
            name = quote(table.columns[at].name)
            notes.warn(
                table.path, f"{name} looks like readings, and was not used: give it a role with --column"
            )
    return settled


def _are_alike(values: Floats, readings: Floats) -> bool:
    """Whether numbers rise and fall, and are of about the size and fineness of some readings."""
    values, readings = (np.abs(one[~np.isnan(one)]) for one in (values, readings))
    steps = np.diff(values)
    if not len(readings) or not (steps > 0).any() or not (steps < 0).any():
        return False
    as_fine = (values % 1 > 0).any() == (readings % 1 > 0).any()
    return bool(as_fine and values.min() < values.max() / 2 < 10 * readings.max())


def _titled(table: Table) -> Meaning:
    """The one unit that the titles name, and the channel of a title that says nothing else."""
    titles = [cells[0] for row in table.preamble if len(cells := [cell for cell in row if cell]) == 1]
    titles = [title for title in titles if not re.search("[0-9]", title)]
    units = set(map(find_unit, titles)) - {""}
    bare = [title for title in titles if all(map(is_known_word, words(title[:200]).split()))]
    channels = {describe(title).channel for title in bare} - {""}
    return Meaning(
        "value", channels.pop() if len(channels) == 1 else "", units.pop() if len(units) == 1 else ""
    )


def _by_cells(column: Column, meaning: Meaning, channels: set[str]) -> tuple[Column, Meaning]:
    """A column and its meaning, where its cells say more than its name. `channels` are those of all names."""
    texts = [text for text in column.texts[:50].tolist() if not is_missing(text)]
    if meaning.role == "connection":
        return column, Meaning("member", rank=9) if len(texts) > 1 else Meaning("ignore")
    if meaning.role == "weather" and not re.search("[0-9]", "".join(texts)):
        return column, Meaning()  # Such as "sunny" or "NW".
    if meaning.role not in ("value", "") or not texts:
        return column, meaning
    if any(split_energy(text)[1] and is_number(text) for text in texts) and (meaning.role or len(texts) > 1):
        return _without_units(column, meaning)
    if meaning.given or meaning.unit or any(map(is_number, texts)):
        return column, meaning
    if any(re.search("[$€£¥]", text) for text in texts):
        return column, Meaning("ignore")
    named = {describe(text).channel for text in texts}
    bare = all(is_known_word(word) for text in texts for word in words(text[:200]).split())
    two_way = bool(named & _DRAWN and named & _GIVEN)
    # One word in every row, such as "Solar", may only describe the home. It must add to what the names say.
    telling = channels == {""} or (named == {"export"} and not channels & {"import", "export"})
    if two_way or (meaning.role and named != {""}) or ("" not in named and bare and telling):
        return column, Meaning("register", rank=1)
    return column, Meaning() if not re.search("[0-9]", "".join(texts)) else meaning


def _without_units(column: Column, meaning: Meaning) -> tuple[Column, Meaning]:
    """A column of cells such as "0.25 kWh", as numbers in that unit."""
    numbers, units = zip(*column.parse(split_energy), strict=True)
    first = meaning.unit or next(filter(None, units))
    for code, unit in enumerate(units):
        if unit not in ("", first):
            raise column.error(
                f"{quote(column.texts[code])} is not in {first}: the column has mixed units", code
            )
    bare = replace(column, texts=np.array(numbers, column.texts.dtype))
    return bare, replace(meaning, role="value", unit=first)


def _find_across(table: Table, meanings: Sequence[Meaning]) -> Across | None:
    """The columns of a table with one row a day. Numbered columns beside times of day are members."""
    across = find_across([column.name for column in table.columns])
    if across and across.kind == "number":
        for column in (one for at, one in enumerate(table.columns) if meanings[at].role in ("time", "")):
            stamps = [
                stamp for text in column.texts[:3].tolist() if (stamp := parse_stamp(text, counts=False))
            ]
            if len({stamp.second for stamp in stamps}) > max(len({stamp.days for stamp in stamps}), 1):
                return None
    return across


def _with_counters(
    table: Table, meanings: Sequence[Meaning], publisher: Publisher, hints: Hints, notes: Notes
) -> tuple[Table, list[Meaning], Publisher]:
    """Keeps one of each counter and its column of usage, and learns from them what the times mark."""
    settled, edge = pair_counters(table, meanings, notes)
    if edge and hints.stamp not in (None, edge):
        notes.warn(
            table.path,
            f"its counter shows that each time is an interval's {edge}, but --stamp says otherwise",
        )
    elif edge == "end" and not any(meaning.edge for meaning in meanings):
        notes.add(table.path, "its counter shows that each time is the end of an interval")
    if settled != meanings:
        # The row of the counter's first or last reading has no usage.
        keep = np.ones(len(table.lines), np.bool_)
        for row in (0, -1):
            keep[row] = any(table.row(row)[at] for at, one in enumerate(settled) if one.role == "value")
        table = table.take(keep)
    return table, settled, replace(publisher, stamp=edge or publisher.stamp)

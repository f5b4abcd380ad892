"""Changes to a register's file, which leave every other line as its keeper wrote it."""

import codecs
import csv
import io
import stat
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import datetime, tzinfo
from itertools import chain, repeat
from pathlib import Path
from tempfile import TemporaryDirectory

from peerwatt.community.register import (
    MAX_REGISTER_BYTES,
    MemberRegister,
    Membership,
    is_billing_column,
    is_in_wh,
    may_be_namesakes,
    meter_key,
    read_register,
    read_register_table,
)
from peerwatt.errors import InputError
from peerwatt.files.output import exclusively, write_text
from peerwatt.files.text import Spelling, read_source
from peerwatt.market.units import format_kwh

_FIELDS = {
    "name": "name",
    "address": "address",
    "meters": "meter",
    "buy_wh": "buy_limit_kwh",
    "sell_wh": "sell_limit_kwh",
    "start": "from",
    "end": "until",
}
"""The column of each field of a `Membership`."""


class RegisterDraft:
    """A register's text with changes that are not saved yet. `register` is what the file held."""

    def __init__(self, path: Path, zone: tzinfo) -> None:
        self._path, self._zone = path, zone
        self._source = read_source(path, MAX_REGISTER_BYTES, Spelling())
        if self._source.encoding is None:
            raise InputError("is a workbook, which Peerwatt does not change: save it as CSV", path)
        self.register = read_register(path, zone)
        self._table, self._columns = read_register_table(path)
        self._places = {key: self._table.columns.index(column) for key, column in self._columns.items()}
        self._width = len(self._table.columns)
        self._lines = self._source.open().readlines()
        self._newline = "\r\n" if self._lines[0].endswith("\r\n") else "\n"
        self._changed: dict[int, list[str]] = {}
        self._added: list[list[str]] = []

    def change(self, row: Membership, **fields: object) -> None:
        """Sets some fields of a row."""
        if fields := {name: value for name, value in fields.items() if value != getattr(row, name)}:
            self._fill(self._cells(row.line), fields)

    def add(self, row: Membership) -> None:
        """Adds a row. One that was made from an earlier row gets that row's cells for billing."""
        self._added.append(self.billing_cells(row) if row.line else [])
        fields = {name: getattr(row, name) for name in _FIELDS}
        self._fill(self._added[-1], {name: value for name, value in fields.items() if value is not None})

    def drop(self, row: Membership) -> None:
        self._changed[row.line] = []

    def billing_cells(self, row: Membership) -> list[str]:
        """A cell for each column, empty unless it is for billing."""
        cells = zip(self._table.columns, chain(self._record(row.line)[0], repeat("")), strict=False)
        return [cell if is_billing_column(column.name) else "" for column, cell in cells]

    def save(self) -> MemberRegister:
        """Replaces the file, unless the new text would not read. Returns the register as it then is."""
        if not (self._changed or self._added):
            return self.register
        text = self._text()
        with TemporaryDirectory() as folder:
            trial = Path(folder, self._path.name)
            write_text(trial, text)
            try:
                register = read_register(trial, self._zone)
            except InputError as error:
                cause = str(error).removeprefix(str(trial)).lstrip(",: ")
                raise InputError(
                    f"was left as it is, since the change would give {cause}", self._path
                ) from None
        if self._path.read_bytes() != self._source.data:
            raise InputError("was saved by another program just now: run the command again", self._path)
        # The register may be a link to a shared drive, and its keeper may have closed it to other users.
        target = self._path.resolve()
        mode = stat.S_IMODE(target.stat().st_mode)
        write_text(target, text, private=True)
        with suppress(OSError):  # Some drives have no permissions.
            target.chmod(mode)
        self._changed, self._added, self.register = {}, [], register
        return register

    def _fill(self, cells: list[str], fields: Mapping[str, object]) -> None:
        places = {self._place(_FIELDS[name]): self._spell(name, value) for name, value in fields.items()}
        cells += [""] * (self._width - len(cells))
        for place, text in places.items():
            cells[place] = text

    def _place(self, column: str) -> int:
        """The index of a column, which is added at the right if the file lacks it."""
        if column not in self._places:
            header = self._cells(self._table.header_line)
            header[self._width :] = [column]
            self._places[column], self._width = self._width, self._width + 1
        return self._places[column]

    def _spell(self, field: str, value: object) -> str:
        if isinstance(value, int) and field in ("start", "end"):
            return datetime.fromtimestamp(value, self._zone).isoformat()
        if isinstance(value, int):
            column = self._columns.get(_FIELDS[field])
            text = str(value) if column and is_in_wh(column) else format_kwh(value)
            text += "0" * (text[-4:-3] == ".")  # 1.234 could be read as a thousand.
            return text.replace(".", ",") if self._table.separator == ";" else text
        text = " + ".join(value) if isinstance(value, tuple) else str(value or "")
        return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text

    def _cells(self, line: int) -> list[str]:
        return self._changed.setdefault(line, self._record(line)[0])

    def _record(self, line: int) -> tuple[list[str], int]:
        """The cells of the row that begins on a line, and how many lines it takes."""
        lines = (self._lines[index] for index in range(line - 1, len(self._lines)))
        reader = csv.reader(lines, delimiter=self._table.separator, skipinitialspace=True)
        return next(reader), reader.line_num

    def _text(self) -> str:
        lines = list(self._lines)
        for line, cells in sorted(self._changed.items(), reverse=True):
            lines[line - 1 : line - 1 + self._record(line)[1]] = [self._joined(cells)] if cells else []
        text = "".join(lines).removesuffix("\x1a")
        text += "" if text.endswith(("\n", "\r")) else self._newline
        text += "".join(map(self._joined, self._added))
        # Without the mark, Excel would read UTF-8 as its own code page.
        marked = not text.isascii() or self._source.data.startswith(codecs.BOM_UTF8)
        return "\ufeff" * marked + text

    def _joined(self, cells: list[str]) -> str:
        text = io.StringIO()
        csv.writer(text, delimiter=self._table.separator, lineterminator=self._newline).writerow(cells)
        return text.getvalue()


@contextmanager
def drafting(path: Path, zone: tzinfo) -> Iterator[RegisterDraft]:
    """A draft of the register, which no other command can change meanwhile."""
    with exclusively(path):
        yield RegisterDraft(path, zone)


def enrol(draft: RegisterDraft, new: Membership, now: int, *, new_key: bool = False) -> None:
    """Enters a household, or updates its row. What `new` leaves out stays as the register has it.

    `now` is the start of the next slot, from which a new row holds unless it has a start of its own. A name
    that has another key gets this one only as its `new_key`. Another meter with a start gets a row of its
    own, and without one it corrects the number.
    """
    given = {name: getattr(new, name) for name in ("address", "meters", "buy_wh", "sell_wh", "start")}
    given = {name: value for name, value in given.items() if value not in (None, ())}
    rows = draft.register.named(new.name)
    if not rows:
        if new_key:
            raise InputError(f"{new.name!r} is not in the register, and so has no key to replace")
        draft.add(replace(new, **{"start": now} | given))
        return
    last = rows[-1]
    start = given.get("start", now)
    if last.has_ended(now):
        draft.add(replace(last, **{"start": now, "end": None} | given))
    elif last.address == new.address and _is_new_meter(last, new):
        draft.add(replace(last, **given))
    elif last.address in ("", new.address):
        draft.change(last, **given)
    elif not new_key:
        raise InputError(
            f"{last.name!r} already has the address {last.address}. "
            "If this is that household's new key, add --new-key. If not, choose another name"
        )
    elif start < now:
        raise InputError(
            "a new key gets no reading from before it is admitted, so --from cannot be in the past"
        )
    elif last.start is not None and last.start >= start:
        draft.change(last, **given)  # The old key never got a reading.
    else:
        if may_be_namesakes(last, new):
            draft.change(last, end=start)
        draft.add(replace(last, **{"start": now} | given))


def _is_new_meter(last: Membership, new: Membership) -> bool:
    """Whether `new` has other meters from a later time. Readings from before it may still have to come."""
    if not (last.meters and new.meters) or new.start is None:
        return False
    is_later = last.start is None or last.start < new.start
    return is_later and set(map(meter_key, last.meters)) != set(map(meter_key, new.meters))


def end_key(draft: RegisterDraft, address: str, now: int) -> None:
    """Ends a key's rows at `now`. One that has not begun goes, so that it does not wait for a new key.

    It only loses its address if it is a name's first, or if to delete it would bring back other bank details.
    """
    for row in draft.register.rows:
        if row.address == address and not row.has_ended(now):
            begun = [one for one in draft.register.named(row.name) if one.start is None or one.start < now]
            if row in begun:
                draft.change(row, end=now)
            elif begun and draft.billing_cells(row) == draft.billing_cells(begun[-1]):
                draft.drop(row)
            else:
                draft.change(row, address="")

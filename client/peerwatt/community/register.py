"""The register of members: a table that ties each name to its keys, meters, limits and dates."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from peerwatt.chain.addresses import ZERO_ADDRESS, parse_address
from peerwatt.community.roles import SERVICE_KEYS
from peerwatt.errors import InputError
from peerwatt.files.clock import DAY, wall_offsets
from peerwatt.files.columns import Column
from peerwatt.files.numbers import Numbers
from peerwatt.files.stamps import NO_OFFSET, parse_stamp, read_stamps
from peerwatt.files.table import Table, read_table, score_names
from peerwatt.files.text import MEGABYTE, Spelling, quote, read_source, words
from peerwatt.files.watched import Watched
from peerwatt.market.units import MAX_WH

MAX_REGISTER_BYTES = 10 * MEGABYTE
MAX_NAME = 100

COLUMNS = {
    "name": r"(member|household|full)? ?name|member|household",
    "address": r"address|account|wallet|key|(account|wallet|key|chain|ethereum) address",
    "meter": r"meters?( ?(id|no|nr|number)s?)?|metering points?|mpan|mprn|nmi|ean",
    "buy_limit_kwh": r"(buy|import) limit( k?wh)?",
    "sell_limit_kwh": r"(sell|export) limit( k?wh)?",
    "from": r"from|since|start( date)?|joined|(valid|member) (from|since)",
    "until": r"until|to|end( date)?|left|(valid|member) (until|to)",
}
BILLING_COLUMNS = {
    "iban": r"iban",
    "mandate": r"(sepa )?mandate( (id|ref|reference))?",
    "mandate_date": r"(sepa )?mandate (date|signed)",
    "postal_address": r"postal address",
    "vat_percent": r"vat( percent| rate)?",
    "language": r"language",
}
"""A `Membership` holds none of these, so nothing that is given the register can show them."""
_LIMITS = ("buy_limit_kwh", "sell_limit_kwh")
_EXPECTED = "the columns name, address and meter"
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|totaal|totale)")
_ROUNDED = re.compile(r"[0-9]([.,][0-9]+)?e\+[0-9]+", re.IGNORECASE)


@dataclass(frozen=True)
class Membership:
    """One row: a name's key for a period, from the Unix time `start` until just before `end`.

    The address is empty while the household has no key. A limit or an end of the period that the row leaves
    blank is None.
    """

    name: str
    address: str
    meters: tuple[str, ...] = ()
    """Their net readings add up to the member's. Some utilities number import and export apart."""
    buy_wh: int | None = None
    sell_wh: int | None = None
    start: int | None = None
    end: int | None = None
    line: int = 0

    def covers(self, time: int) -> bool:
        return (self.start is None or self.start <= time) and not self.has_ended(time)

    def overlaps(self, start: int, end: int) -> bool:
        return (self.start is None or self.start < end) and not self.has_ended(start)

    def has_ended(self, time: int) -> bool:
        return self.end is not None and self.end <= time


class MemberRegister:
    """Rows that agree with each other: at any time, a name has one key and a meter has one member.

    A name's row ends where its next row starts, so a new key needs only its `from`.
    """

    def __init__(self, rows: Iterable[Membership], path: Path | None = None) -> None:
        self._path = path
        by_name: defaultdict[str, list[Membership]] = defaultdict(list)
        for row in rows:
            by_name[name_key(row.name)].append(row)
        self._by_name = {name: self._in_succession(own) for name, own in by_name.items()}
        self.rows = sorted((row for own in self._by_name.values() for row in own), key=lambda row: row.line)
        """Every row, in the file's order."""
        self._by_address: dict[str, list[Membership]] = {}
        self._by_meter: defaultdict[str, list[Membership]] = defaultdict(list)
        for row in sorted(self.rows, key=_start):
            self._index(row)

    def at(self, time: int) -> list[Membership]:
        """The rows whose keys get the readings of the slot that begins at this Unix time."""
        return [row for row in self.rows if row.address and row.covers(time)]

    def named(self, name: str) -> Sequence[Membership]:
        """A name's rows, oldest first. Letter case does not matter."""
        return self._by_name.get(name_key(name), ())

    def holder(self, address: str) -> Membership | None:
        """The latest row with this key."""
        return rows[-1] if (rows := self.with_key(address)) else None

    def with_key(self, address: str) -> Sequence[Membership]:
        """A key's rows, oldest first."""
        return self._by_address.get(address, ())

    def is_awaited(self, address: str, time: int) -> bool:
        """Whether a reading should come. None does for a key whose rows are all for other times."""
        rows = self.with_key(address)
        return not rows or any(row.covers(time) for row in rows)

    def metered_by(self, meter: str) -> Sequence[Membership]:
        """A meter's rows, oldest first."""
        return self._by_meter.get(meter_key(meter), ())

    def names(self) -> dict[str, str]:
        """A different name for each address: "Ann" for her latest key, "Ann (key 1)" for her first."""
        names = {}
        for own in self._by_name.values():
            keys = list(dict.fromkeys(row.address for row in reversed(own) if row.address))[::-1]
            for number, address in enumerate(keys, 1):
                names[address] = own[-1].name + ("" if address == keys[-1] else f" (key {number})")
        return names

    def _in_succession(self, own: list[Membership]) -> list[Membership]:
        own = sorted(own, key=lambda row: (_start(row), math.inf if row.end is None else row.end))
        for index in range(len(own) - 1):
            old, new = own[index : index + 2]
            start = old.end if new.start is None else new.start
            if start is None or start == old.start or (new.end is not None and new.end <= start):
                cause = (
                    f"{quote(new.name)} is also on line {old.line}. "
                    "If this is a new key or meter, give the later row a date under `from`"
                )
                raise InputError(cause, self._path, new.line)
            if not old.has_ended(start) and may_be_namesakes(old, new):
                cause = (
                    f"{quote(new.name)} is also on line {old.line}, with another meter. Give two households "
                    f"different names. For one, repeat its address, or end line {old.line} under `until`"
                )
                raise InputError(cause, self._path, new.line)
            own[index] = replace(old, end=start if old.end is None else min(old.end, start))
            own[index + 1] = replace(new, start=start)
        return own

    def _index(self, row: Membership) -> None:
        if row.address:
            other = self.holder(row.address)
            if other and name_key(other.name) != name_key(row.name):
                cause = f"{row.address} is also the address of {quote(other.name)}, on line {other.line}"
                raise InputError(cause, self._path, row.line)
            self._by_address.setdefault(row.address, []).append(row)
        for meter in row.meters:
            earlier = self._by_meter[meter_key(meter)]
            if earlier and (earlier[-1].end is None or earlier[-1].end > _start(row)):
                cause = (
                    f"the meter {quote(meter)} is also that of {quote(earlier[-1].name)}, on line "
                    f"{earlier[-1].line}. If it changed hands, end one row before the other starts"
                )
                raise InputError(cause, self._path, row.line)
            earlier.append(row)


class RegisterFile(Watched[MemberRegister]):
    """The register for a process that keeps running."""

    def __init__(self, path: Path, zone: tzinfo) -> None:
        super().__init__([path], lambda: read_register(path, zone), "the last good register stays in use")
        self.path = path


def may_be_namesakes(one: Membership, other: Membership) -> bool:
    """Whether two rows of one name have neither a key nor a meter in common."""
    meters = [set(map(meter_key, row.meters)) for row in (one, other)]
    return (
        all(meters) and not set.intersection(*meters) and not (one.address and one.address == other.address)
    )


def name_key(name: str) -> str:
    """What two spellings of one name share."""
    return " ".join(unicodedata.normalize("NFC", name).split()).casefold()


def meter_key(meter: str) -> str:
    """What two spellings of one meter number share. Leading zeros, which spreadsheets drop, do not count."""
    key = "".join(meter.split()).casefold()
    return key.lstrip("0") or key


def parse_name(text: str) -> str:
    name = " ".join(text.split())
    if not name:
        raise InputError("the name is empty")
    if len(name) > MAX_NAME or not re.sub("[\u200c\u200d]", "", name).isprintable():
        raise InputError(f"{quote(name)} is not a name of up to {MAX_NAME} printable characters")
    if name_key(name) in SERVICE_KEYS or re.fullmatch(
        r"0x[0-9a-f]{20,}|.*\.json|.* \(key [0-9]+\)", name_key(name)
    ):
        raise InputError(f"{quote(name)} would be taken for a key: choose another name")
    return name


def parse_meters(text: str) -> tuple[str, ...]:
    if _ROUNDED.search(text):
        raise InputError(
            f"a spreadsheet has rounded the meter number to {quote(text)}: "
            "format the column as text, and type the number again"
        )
    text = re.sub(r"^([0-9]+)[.,]0+$", r"\1", text.removeprefix("'"))
    return tuple(meter for part in re.split(r"[+;|,]", text) if (meter := part.strip()))


def read_register(path: Path, zone: tzinfo) -> MemberRegister:
    """Reads a register. Its dates are on the clock of `zone`."""
    table, columns = read_register_table(path)
    if not len(table.lines):
        return MemberRegister((), path)
    blank = [None] * len(table.lines)
    cells = zip(
        columns["name"].complete().values(parse_name),
        columns["address"].complete().values(_parse_key),
        columns["meter"].complete().values(parse_meters),
        *(_limits(columns[key], table) if key in columns else blank for key in _LIMITS),
        *(
            _times(columns[key], zone, key == "until") if key in columns else blank
            for key in ("from", "until")
        ),
        table.lines.tolist(),
        strict=True,
    )
    rows = [Membership(*row) for row in cells]
    rows = [row for row in rows if row.address or row.meters or not _TOTAL.fullmatch(words(row.name))]
    for row in rows:
        if row.end is not None and row.end <= _start(row):
            raise InputError("`until` is not after `from`", path, row.line)
    return MemberRegister(rows, path)


def read_register_table(path: Path) -> tuple[Table, Mapping[str, Column]]:
    """The file's table, and its columns by the keys of `COLUMNS`. Other columns are left alone."""
    table = read_table(read_source(path, MAX_REGISTER_BYTES, Spelling()), score_names(COLUMNS), _EXPECTED)
    columns = table.named(COLUMNS)
    if missing := [key for key in ("name", "address", "meter") if key not in columns]:
        raise table.error(f"has no column {missing[0]!r}: expected {_EXPECTED}, not {table.list_columns()}")
    for column in table.columns:
        if column not in columns.values() and "limit" in words(column.name):
            raise table.error(f"{quote(column.name)} is neither buy_limit_kwh nor sell_limit_kwh")
    return table, columns


def is_billing_column(name: str) -> bool:
    return any(re.fullmatch(pattern, words(name[:200])) for pattern in BILLING_COLUMNS.values())


def is_in_wh(limits: Column) -> bool:
    return words(limits.name).endswith(" wh")


def _parse_key(text: str) -> str:
    if re.fullmatch(r"[A-Za-z]{2}[0-9]{2}[0-9A-Za-z ]{11,40}", text):  # The usual message would repeat it.
        raise InputError("this looks like an IBAN, which belongs in a column named iban")
    address = parse_address(re.sub("^0X", "0x", text)) if text else ""
    if address == ZERO_ADDRESS:
        raise InputError("the zero address is nobody's: leave the cell empty instead")
    return address


def filled_cells(column: Column) -> tuple[Column, list[int]]:
    """The cells that are not blank, and their rows."""
    rows = ~np.isin(column.texts, ["", "-"])[column.codes]
    return column.take(rows, column.lines[rows]), np.flatnonzero(rows).tolist()


def _limits(column: Column, table: Table) -> list[int | None]:
    limits: list[int | None] = [None] * len(column.codes)
    filled, rows = filled_cells(column)
    decimals = 0 if is_in_wh(column) else 3
    values = Numbers([filled], table.separator, table.spelling).scaled(filled, decimals) if rows else []
    for row, wh in zip(rows, values, strict=True):
        if not 0 <= wh <= MAX_WH:
            cause = f"{column.name}: a limit is 0 to {MAX_WH // 1000:,} kWh"
            raise InputError(cause, column.path, int(column.lines[row]))
        limits[row] = wh
    return limits


def _times(column: Column, zone: tzinfo, ends: bool) -> list[int | None]:
    """Unix times. A day without a time counts whole, so as an end it means the midnight after it."""
    times: list[int | None] = [None] * len(column.codes)
    filled, rows = filled_cells(column)
    if not rows:
        return times
    stamps = read_stamps(filled, Spelling())
    # A spreadsheet writes a bare date as that day's 00:00.
    whole_days = (stamps.wall % DAY == 0) & (stamps.offsets == NO_OFFSET)
    whole_days &= np.array([stamp is None or stamp.second != DAY for stamp in filled.values(parse_stamp)])
    wall = stamps.wall + DAY * (whole_days & ends)
    offsets = np.where(stamps.offsets == NO_OFFSET, wall_offsets(zone, wall)[0], stamps.offsets)
    for row, time in zip(rows, (wall - offsets).tolist(), strict=True):
        times[row] = time
    return times


def _start(row: Membership) -> float:
    return -math.inf if row.start is None else row.start

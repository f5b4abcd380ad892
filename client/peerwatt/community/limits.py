"""A table of members' import and export limits, such as the one that `--grid-limits` writes."""

from pathlib import Path

from peerwatt.errors import InputError
from peerwatt.files.numbers import Numbers
from peerwatt.files.table import read_by_member
from peerwatt.files.text import quote, words
from peerwatt.market.orders import Limits
from peerwatt.market.units import MAX_WH

_COLUMNS = {
    "member": r"member( ?(id|name))?|name",
    "import limit": r"(buy|import) limit kwh?",
    "export limit": r"(sell|export) limit kwh?",
}
_EXPECTED = "the columns member, import_limit_kw and export_limit_kw"


def read_limits(path: Path, slot_seconds: int) -> dict[str, Limits]:
    """Each member's limits for one slot, by the file's own word for the member. Power is rounded down."""
    table, columns = read_by_member(path, _COLUMNS, _EXPECTED)
    sides = [columns["import limit"], columns["export limit"]]
    numbers, energies = Numbers(sides, table.separator, table.spelling), []
    for column in sides:
        seconds = 3600 if words(column.name).endswith("kwh") else slot_seconds
        energies.append([micro * seconds // 3_600_000 for micro in numbers.scaled(column, 6)])
    limits: dict[str, Limits] = {}
    members = columns["member"].complete().values(str)
    for line, member, *both in zip(table.lines.tolist(), members, *energies, strict=True):
        if not member or member in limits:
            raise InputError(f"{quote(member)} comes twice" if member else "names no member", path, line)
        if min(both) < 0:
            raise InputError("a limit cannot be negative", path, line)
        limits[member] = Limits(*(min(wh, MAX_WH) for wh in both))
    return limits

"""Where the meter finds its members: a community's register, or a plain table of names and addresses."""

from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

from peerwatt.chain.addresses import parse_address
from peerwatt.community.register import MemberRegister, Membership, meter_key
from peerwatt.errors import InputError
from peerwatt.files.columns import read_members
from peerwatt.files.table import read_by_member
from peerwatt.files.text import quote
from peerwatt.files.watched import Watched

_MOST_COMPARISONS = 2_500


RegisterSource = Watched[MemberRegister]


class AddressFile(RegisterSource):
    """The table of `--addresses` as a register."""

    def __init__(self, path: Path) -> None:
        def read() -> MemberRegister:
            return MemberRegister((Membership(*row) for row in read_addresses(path).items()), path)

        super().__init__([path], read, "the last good addresses stay in use")


def likely_owners(strangers: Sequence[str], unread: Sequence[Membership]) -> dict[str, Membership]:
    """For meters that the register lacks, the row without readings whose number or name is most alike."""
    if len(strangers) == len(unread) == 1:
        return {strangers[0]: unread[0]}
    rows = {meter_key(text): row for row in unread for text in (row.name, *row.meters)}
    if len(strangers) * len(rows) > _MOST_COMPARISONS:
        return {}
    return {one: rows[key] for one in strangers for key in get_close_matches(meter_key(one), rows, n=1)}


_COLUMNS = {"member": r"member( ?(id|name))?|name|meter( ?id)?", "address": r"address|account"}
_EXPECTED = "the columns member and address"


def read_addresses(path: Path) -> dict[str, str]:
    """Each name's address. A name or an address that comes twice is an error: it would misplace a reading."""
    table, columns = read_by_member(path, _COLUMNS, _EXPECTED)
    names, codes = read_members(columns["member"])
    rows = zip(table.lines.tolist(), codes, columns["address"].complete().values(parse_address), strict=True)
    addresses: dict[str, str] = {}
    seen: set[str] = set()
    for line, code, address in rows:
        if names[code] in addresses or address in seen:
            raise InputError(f"{address if address in seen else quote(names[code])} comes twice", path, line)
        addresses[names[code]] = address
        seen.add(address)
    return addresses

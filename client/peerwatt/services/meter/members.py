"""Where the meter finds its members: a community's register, or a plain table of names and addresses."""

from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path

from peerwatt.community.register import MemberRegister, Membership, meter_key
from peerwatt.files.watched import Watched
from peerwatt.services.addresses import read_addresses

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

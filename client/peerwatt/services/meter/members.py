"""Where the meter finds its members: a community's register, or a plain table of names and addresses."""

import logging
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Protocol

from peerwatt.community.register import MemberRegister, Membership, meter_key
from peerwatt.errors import InputError
from peerwatt.services.addresses import read_addresses
from peerwatt.services.feed import file_version

log = logging.getLogger(__name__)

_MOST_COMPARISONS = 2_500


class RegisterSource(Protocol):
    """A register that may change. `problem` says why its file cannot be read now."""

    problem: str | None

    def current(self) -> MemberRegister:
        """The same object for as long as the file stays the same."""


class AddressFile:
    """The table of `--addresses` as a register. If it becomes unreadable, the last good one stays in use."""

    def __init__(self, path: Path) -> None:
        self._path, self._version = path, file_version(path)
        self._register = self._read()
        self.problem: str | None = None

    def current(self) -> MemberRegister:
        if (version := file_version(self._path)) != self._version:
            self._version = version
            try:
                self._register, self.problem = self._read(), None
            except InputError as error:
                self.problem = str(error)
                log.warning("the last good addresses stay in use: %s", error)
        return self._register

    def _read(self) -> MemberRegister:
        return MemberRegister((Membership(*row) for row in read_addresses(self._path).items()), self._path)


def likely_owners(strangers: Sequence[str], unread: Sequence[Membership]) -> dict[str, Membership]:
    """For meters that the register lacks, the row without readings whose number or name is most alike."""
    if len(strangers) == len(unread) == 1:
        return {strangers[0]: unread[0]}
    rows = {meter_key(text): row for row in unread for text in (row.name, *row.meters)}
    if len(strangers) * len(rows) > _MOST_COMPARISONS:
        return {}
    return {one: rows[key] for one in strangers for key in get_close_matches(meter_key(one), rows, n=1)}

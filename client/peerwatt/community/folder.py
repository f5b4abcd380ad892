"""A community's folder: its settings, and where each of its parts lies."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt.community.roles import RESERVE, SERVICE_KEYS
from peerwatt.errors import InputError, located

if TYPE_CHECKING:
    from peerwatt.community.register import MemberRegister

FOLDER_VARIABLE = "PEERWATT_COMMUNITY"
SETTINGS_FILE = "peerwatt.toml"
FORMAT, VERSION = "peerwatt-community", 1

_MAX_TEXT = 100
_MARKER_BYTES = 65_536


@dataclass(frozen=True)
class _Part:
    """An attribute that gives the path of this name in the folder."""

    name: str

    def __get__(self, folder: "CommunityFolder", owner: type) -> Path:
        return folder.path / self.name


@dataclass(frozen=True)
class CommunityFolder:
    """The organiser's folder, which `init` makes, or a household's, which `join` makes.

    A household's folder has no register, readings or service keys.
    """

    path: Path
    name: str
    currency: str
    timezone: str
    show_names: bool = False
    """Whether the live page, which anyone may read, shows members' names."""
    billing: Mapping[str, object] = field(default_factory=dict, repr=False, compare=False)
    """`[billing]` as it is written. Only the commands that use it check it, so a slip stops no process."""
    zone: tzinfo = field(init=False, repr=False, compare=False)

    market_settings = _Part("market.toml")
    deployment = _Part("deployment.json")
    invitation = _Part("invitation.json")
    register = _Part("members.csv")
    readings = _Part("readings")
    """Where the treasurer drops the utility's downloads."""
    books = _Part("books")
    """A monthly market's lines, which the chain does not have."""
    statements = _Part("statements")
    invoices = _Part("invoices")
    state = _Part("state")
    """Where the processes keep what must survive a crash."""
    units = _Part("units")
    devnet = _Part("devnet")

    def __post_init__(self) -> None:
        from peerwatt.files.clock import find_zone

        for key in ("name", "currency", "timezone"):
            text = getattr(self, key)
            if not (isinstance(text, str) and text.strip() and text.isprintable() and len(text) <= _MAX_TEXT):
                raise InputError(f"the {key} must be a line of text, of 1 to {_MAX_TEXT} characters")
        if not isinstance(self.show_names, bool):
            raise InputError("show_names must be true or false, without quotes")
        if not isinstance(self.billing, Mapping):
            raise InputError("billing must be a section, which begins with the line [billing]")
        object.__setattr__(self, "zone", find_zone(self.timezone))

    def config(self, command: str) -> Path:
        """The file that a command such as `meter` takes as its `--config`."""
        return self.path / "settings" / f"{command}.toml"

    def keystore(self, role: str) -> Path:
        """One of `SERVICE_KEYS`, or "household" for the key that `join` made."""
        return self.path / "keys" / f"{role}.json"

    def member_keystore(self, address: str) -> Path:
        """Where the organiser keeps a key that it made for a member."""
        return self.path / "keys" / "members" / f"{address}.json"

    def read_register(self) -> "MemberRegister":
        """The register as it is now. A household's folder gives an empty one."""
        from peerwatt.community.register import MemberRegister, read_register

        if not self.register.exists() and self.keystore("household").exists():
            return MemberRegister(())
        return read_register(self.register, self.zone)

    def service_addresses(self) -> dict[str, str]:
        """The address of each service key that the folder holds. A service unit hides most of them."""
        from peerwatt.chain.keystores import keystore_address

        keystores = {role: self.keystore(role) for role in (*SERVICE_KEYS, RESERVE)}
        return {role: keystore_address(path) for role, path in keystores.items() if os.access(path, os.R_OK)}

    def names(self) -> dict[str, str]:
        """A different name for each address that the folder knows, members first."""
        services = {address: role for role, address in self.service_addresses().items()}
        members = self.read_register().names()
        return members | {address: role for address, role in services.items() if address not in members}

    def address_of(self, name: str) -> str | None:
        """The address that `names` gives this name, in any letter case."""
        from peerwatt.community.register import name_key

        key = name_key(name)
        if self._is_service_key(key):
            return self.service_addresses().get(key)
        register = self.read_register()
        for address, known in register.names().items():
            if name_key(known) == key:
                return address
        if rows := register.named(name):
            raise InputError(f"{rows[-1].name!r} has no address yet", self.register, rows[-1].line)
        return None

    def keystore_of(self, name: str) -> Path | None:
        """The keystore of a name, or None if the name is not known."""
        if self._is_service_key(name.casefold()):
            return self.keystore(name.casefold())
        if (address := self.address_of(name)) is None:
            return None
        if not (path := self.member_keystore(address)).exists():
            raise InputError(f"this folder does not hold the key of {name!r}: only that household can sign")
        return path

    def has_own_token(self) -> bool:
        """Whether `init` deployed the market's token, for the admin to mint."""
        from peerwatt.files.settings import read_toml

        return "token" not in read_toml(self.market_settings)

    def _is_service_key(self, name: str) -> bool:
        return name in SERVICE_KEYS or (name == RESERVE and self.keystore(RESERVE).exists())


def find_folder() -> CommunityFolder | None:
    """The folder that PEERWATT_COMMUNITY names, or else the current one if it is a community's."""
    if named := os.environ.get(FOLDER_VARIABLE):
        if not is_community(Path(named)):
            raise InputError(f"is not a community's folder, though {FOLDER_VARIABLE} names it", named)
        return read_folder(Path(named))
    return read_folder(Path()) if is_community(Path()) else None


def is_community(path: Path) -> bool:
    """Whether the folder's settings name our format. Another peerwatt.toml may be someone's `--config`."""
    try:
        with (path / SETTINGS_FILE).open("rb") as file:
            # Dropping the zero bytes makes the marker legible in UTF-16 too.
            return FORMAT.encode() in file.read(_MARKER_BYTES).replace(b"\0", b"")
    except OSError:
        return False


def read_folder(path: Path) -> CommunityFolder:
    from peerwatt.files.settings import read_toml

    file = path / SETTINGS_FILE
    settings = read_toml(file)
    if settings.pop("format", None) != FORMAT:
        raise InputError("is not a community's settings file", file)
    if (version := settings.pop("version", None)) != VERSION:
        raise InputError(f"has format version {version!r}, and this Peerwatt reads version {VERSION}", file)
    required = {"name", "currency", "timezone"}
    if unknown := settings.keys() - required - {"show_names", "billing"}:
        raise InputError(f"{min(unknown)!r} is not a known key", file)
    if missing := required - settings.keys():
        raise InputError(f"{min(missing)!r} is missing", file)
    with located(file):
        return CommunityFolder(path, **settings)

"""The options of every command that talks to a deployed market."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import cache, cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from peerwatt.cli.commands import argument, option
from peerwatt.cli.options import parse_slot
from peerwatt.cli.output import notify
from peerwatt.community.folder import CommunityFolder, find_folder
from peerwatt.errors import InputError
from peerwatt.market.units import format_money

if TYPE_CHECKING:
    from eth_account.signers.local import LocalAccount

    from peerwatt.chain.deployment import Deployment
    from peerwatt.chain.market import Market
    from peerwatt.chain.sender import Sender
    from peerwatt.files.clock import Clock
    from peerwatt.services.runtime import Process

Keystore = Annotated[
    Path | None, option("FILE", "The key that signs, or its name.", "--keystore", envvar="PEERWATT_KEYSTORE")
]
PasswordFile = Annotated[
    Path | None,
    option(
        "FILE",
        "Holds the keystore's password. Without it: PEERWATT_PASSWORD, or a prompt.",
        "--password-file",
    ),
]
Who = Annotated[list[str], argument("WHO...", "Names, addresses or keystore files.")]
OneWho = Annotated[str, argument("WHO", "A name, an address or a keystore file.")]
Relays = Annotated[
    list[str] | None, option("URL", "An operator that pays the gas. Repeat it for a second one.", "--relay")
]
Replay = Annotated[
    str | None,
    option(
        "SLOT,TIME,LENGTH", "Rehearse on old data: chain slot SLOT stands for the data's LENGTH from TIME on."
    ),
]


class Live(NamedTuple):
    """A market and a key to act on it with. The key itself is `sender.account`."""

    deployment: "Deployment"
    market: "Market"
    sender: "Sender"


@dataclass(frozen=True)
class MarketFlags:
    """Which market, for a command that signs nothing."""

    deployment: Annotated[
        Path, option("FILE", "The file that `deploy` wrote.", envvar="PEERWATT_DEPLOYMENT")
    ] = Path("deployment.json")
    rpc: Annotated[
        list[str] | None, option("URL", "A node to use instead of the file's. Repeat it for failover.")
    ] = None

    def connect(self) -> tuple["Deployment", "Market"]:
        from peerwatt.actions.rollbacks import find_rollback
        from peerwatt.chain.deployment import read_deployment

        if not self.deployment.exists():
            raise InputError(
                "does not exist: name the file that `deploy` wrote with --deployment", self.deployment
            )
        deployed = read_deployment(self.deployment)
        market = deployed.connect(self.rpc or ())
        find_rollback(deployed, market)  # What it finds is kept, and stops any sender.
        return deployed, market

    @cached_property
    def folder(self) -> CommunityFolder | None:
        """The community's folder, unless the command was pointed at another market than that folder's."""
        folder = find_folder()
        return folder if folder and folder.deployment.resolve() == self.deployment.resolve() else None

    def organisers_folder(self, what: str) -> CommunityFolder:
        if self.folder is None or self.folder.keystore("household").exists():
            raise InputError(f"{what} needs the register: run this in the folder that `peerwatt init` made")
        return self.folder

    def names(self) -> dict[str, str]:
        """The names to show for addresses. An unreadable register costs the names, and nothing else."""
        folder = self.folder
        try:
            return folder.names() if folder else {}
        except InputError as error:
            notify(f"Names are not shown: {error}")
            return {}

    def money_format(self) -> Callable[[int], str]:
        """How to show an amount: in a community's folder as "19.84 EUR", and elsewhere exactly."""
        from peerwatt.market.monthly import currency_places
        from peerwatt.report.numbers import show_amount

        if (folder := self.folder) is None:
            return format_money
        return lambda amount: show_amount(amount, folder.currency, currency_places(folder.currency))


@dataclass(frozen=True)
class FolderFlags(MarketFlags):
    """For a command that signs with the folder's keys, which share the organiser's password."""

    password_file: PasswordFile = None

    def senders(self, deployed: "Deployment", market: "Market") -> Callable[[str], "Sender"]:
        """Opens a role's or a member's key when it is first needed."""
        from peerwatt.chain.keystores import open_keystore

        folder = self.folder
        assert folder
        organisers_password = cache(partial(_password_of, folder.keystore("admin"), self.password_file))

        @cache
        def sender(who: str) -> "Sender":
            keystore = folder.member_keystore(who) if who.startswith("0x") else folder.keystore(who)
            has_own = keystore.with_suffix(".password").exists()
            password = _password_of(keystore, None) if has_own else organisers_password()
            return deployed.sender(market.node, open_keystore(keystore, password))

        return sender


@dataclass(frozen=True)
class SignerFlags(FolderFlags):
    """For a command that signs with one key."""

    keystore: Keystore = None

    @property
    def key_file(self) -> Path:
        return find_keystore(self.keystore)

    @cached_property
    def password(self) -> str:
        return _password_of(self.key_file, self.password_file)

    def unlock(self) -> "LocalAccount":
        from peerwatt.chain.keystores import open_keystore

        return open_keystore(self.key_file, self.password)

    def live(self) -> Live:
        """The node comes before the password, so that nobody types one in vain."""
        find_keystore(self.keystore)  # A missing flag is named before any node is asked.
        deployed, market = self.connect()
        return Live(deployed, market, deployed.sender(market.node, self.unlock()))


@dataclass(frozen=True)
class ProcessFlags(SignerFlags):
    """For a command that keeps running."""

    state: Annotated[
        Path | None,
        option("DIR", "Where to keep what must survive a crash. [default: the keystore's folder]"),
    ] = None

    def process(self) -> "Process":
        from peerwatt.services.runtime import Process

        deployed, market = self.connect()
        market.node.check_auctions()
        deployed.marks(market).check()
        return Process.of(deployed, market, self.unlock(), self.state or self.key_file.parent)


def _password_of(keystore: Path, password_file: Path | None) -> str:
    """In a community's folder, a key's password may lie beside it, as keys/meter.password does."""
    from peerwatt.chain.keystores import read_password

    if not keystore.exists():
        raise InputError("does not exist: `peerwatt keys new` makes a keystore", keystore)
    beside = keystore.parent / f"{keystore.stem}.password"
    return read_password(password_file or (beside if beside.exists() and find_folder() else None), keystore)


def find_keystore(keystore: Path | None) -> Path:
    """The keystore that `--keystore` gives, by its path or by its name in the community's folder."""
    if keystore is None:
        raise InputError("this needs a key: give --keystore, or set PEERWATT_KEYSTORE")
    if keystore.suffix != ".json" and not keystore.is_file() and (folder := find_folder()):
        return folder.keystore_of(str(keystore)) or keystore
    return keystore


def address_of(who: str) -> str:
    """An address as it was typed, or that of a name in the community's folder, or of a keystore."""
    from peerwatt.chain.addresses import parse_address
    from peerwatt.chain.keystores import keystore_address

    folder = None if re.fullmatch(r"0x[0-9a-fA-F]{20,}|.*\.json", who) else find_folder()
    if folder and (address := folder.address_of(who)):
        return address
    if len(who) < 255 and (who.endswith(".json") or Path(who).is_file()):
        return keystore_address(Path(who))
    if folder and len(who) < 64 and not who.startswith("0x"):
        raise InputError(f"{who!r} is not an address, a keystore or a name in {folder.register}")
    return parse_address(who)


def parse_replay(text: str | None) -> "Clock | None":
    from peerwatt.files.clock import Clock

    if text is None:
        return None
    try:
        slot, time, length = (part.strip() for part in text.split(","))
        start = datetime.fromisoformat(time)
        if start.tzinfo and slot.isdecimal():
            return Clock(int(slot), int(start.timestamp()), parse_slot(length))
    except ValueError:
        pass
    raise InputError(
        f"--replay takes SLOT,TIME,LENGTH, as in 74902000,2016-05-26T10:00+02:00,1h, not {text!r}"
    )

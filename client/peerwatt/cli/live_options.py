"""The options of every command that talks to a deployed market."""

import re
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from peerwatt.cli.output import print_json, say
from peerwatt.community.folder import CommunityFolder, find_folder
from peerwatt.errors import InputError
from peerwatt.market.units import format_money

if TYPE_CHECKING:
    from eth_account.signers.local import LocalAccount

    from peerwatt.chain.deployment import Deployment
    from peerwatt.chain.market import Market
    from peerwatt.chain.sender import Sender

DEFAULT_DEPLOYMENT = Path("deployment.json")

DeploymentFile = Annotated[
    Path,
    typer.Option(
        "--deployment", metavar="FILE", envvar="PEERWATT_DEPLOYMENT", help="The file that `deploy` wrote."
    ),
]
Rpc = Annotated[
    list[str] | None,
    typer.Option("--rpc", metavar="URL", help="A node to use instead of the file's. Repeat it for failover."),
]
Keystore = Annotated[
    Path | None,
    typer.Option(
        "--keystore", metavar="FILE", envvar="PEERWATT_KEYSTORE", help="The key that signs, or its name."
    ),
]
PasswordFile = Annotated[
    Path | None,
    typer.Option(
        "--password-file",
        metavar="FILE",
        help="Holds the keystore's password. Without it: PEERWATT_PASSWORD, or a prompt.",
    ),
]
Who = Annotated[list[str], typer.Argument(metavar="WHO...", help="Names, addresses or keystore files.")]
OneWho = Annotated[str, typer.Argument(metavar="WHO", help="A name, an address or a keystore file.")]


class Live(NamedTuple):
    """A market and a key to act on it with. The key itself is `sender.account`."""

    deployment: "Deployment"
    market: "Market"
    sender: "Sender"


def open_live(
    deployment: Path, rpc: Sequence[str] | None, keystore: Path | None, password_file: Path | None
) -> Live:
    """Opens what the four options name. The node comes first, so that nobody types a password in vain."""
    keystore = required(keystore)
    deployed, market = open_market(deployment, rpc)
    return Live(deployed, market, deployed.sender(market.node, unlock(keystore, password_file)))


def open_market(deployment: Path, rpc: Sequence[str] | None) -> tuple["Deployment", "Market"]:
    """For a command that only reads."""
    from peerwatt.actions.rollbacks import find_rollback
    from peerwatt.chain.deployment import read_deployment

    if not deployment.exists():
        raise InputError("does not exist: name the file that `deploy` wrote with --deployment", deployment)
    deployed = read_deployment(deployment)
    market = deployed.connect(rpc or ())
    find_rollback(deployed, market)  # What it finds is kept, and stops any sender.
    return deployed, market


def unlock(keystore: Path, password_file: Path | None) -> "LocalAccount":
    from peerwatt.chain.keystores import open_keystore

    return open_keystore(keystore, password_of(keystore, password_file))


def password_of(keystore: Path, password_file: Path | None) -> str:
    """In a community's folder, a key's password may lie beside it, as keys/meter.password does."""
    from peerwatt.chain.keystores import read_password

    if not keystore.exists():
        raise InputError("does not exist: `peerwatt keys new` makes a keystore", keystore)
    beside = keystore.parent / f"{keystore.stem}.password"
    return read_password(password_file or (beside if beside.exists() and find_folder() else None), keystore)


def folder_senders(
    folder: CommunityFolder, deployed: "Deployment", market: "Market", password_file: Path | None
) -> Callable[[str], "Sender"]:
    """Opens a role's or a member's key when it is first needed. The organiser's password is asked once."""
    from peerwatt.chain.keystores import open_keystore

    organisers = cache(lambda: password_of(folder.keystore("admin"), password_file))

    @cache
    def sender(who: str) -> "Sender":
        keystore = folder.member_keystore(who) if who.startswith("0x") else folder.keystore(who)
        password = password_of(keystore, None) if keystore.with_suffix(".password").exists() else organisers()
        return deployed.sender(market.node, open_keystore(keystore, password))

    return sender


def required(keystore: Path | None) -> Path:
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


def folder_of(deployment: Path) -> CommunityFolder | None:
    """The community's folder, unless the command was pointed at another market than that folder's."""
    folder = find_folder()
    return folder if folder and folder.deployment.resolve() == deployment.resolve() else None


def known_names(deployment: Path) -> dict[str, str]:
    """The names to show for addresses. A register that cannot be read costs the names, and nothing else."""
    folder = folder_of(deployment)
    try:
        return folder.names() if folder else {}
    except InputError as error:
        say(f"Names are not shown: {error}", stderr=True)
        return {}


def money_format(deployment: Path) -> Callable[[int], str]:
    """How to show an amount to a person: in a community's folder as "19.84 EUR", and elsewhere exactly."""
    from peerwatt.market.monthly import currency_places
    from peerwatt.report.numbers import show_amount

    if (folder := folder_of(deployment)) is None:
        return format_money
    return lambda amount: show_amount(amount, folder.currency, currency_places(folder.currency))


def report(json: bool, facts: Mapping[str, object], *lines: str) -> None:
    """Prints a command's result: `facts` for a script, or `lines` for a person."""
    if json:
        print_json(facts)
    else:
        say("\n".join(lines))

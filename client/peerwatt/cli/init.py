"""`peerwatt init` and `join`: make a community's folder, or a household's."""

import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, tzinfo
from decimal import Decimal
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from peerwatt.cli.commands import argument, option, switch
from peerwatt.cli.keys import Light
from peerwatt.cli.live_options import PasswordFile
from peerwatt.cli.options import Json, parse_settlement, parse_slot, parse_time, parse_wait
from peerwatt.cli.output import notify, report
from peerwatt.community.folder import SETTINGS_FILE, CommunityFolder, is_community, read_folder
from peerwatt.errors import InputError
from peerwatt.market.units import format_price, parse_price

if TYPE_CHECKING:
    from peerwatt.chain.deployment import Deployment

_SLOT = "15m"
_READING_WINDOW = "40d"
"""A month's readings can be downloaded once, up to nine days after it ends."""
_MONTHLY_READING_WINDOW, _NOTICE = "92d", "7d"
_LOCAL_CHAIN = "chain.sqlite"
_LOCAL_RELAY = "http://127.0.0.1:8640"


_Folder = Annotated[Path, argument("[DIR]", "The folder to make, or to finish.")]


@dataclass(frozen=True)
class TermsFlags:
    """The terms of a new market, as typed."""

    export_price: Annotated[str | None, option("P", "What the retailer pays per kWh.")] = None
    import_price: Annotated[str | None, option("P", "The retailer's price per kWh.")] = None
    price_limit: Annotated[
        str | None, option("P", "The highest price that can ever be set. [default: ten times the first]")
    ] = None
    slot: Annotated[str | None, option("LENGTH", f"The meters' interval. [default: {_SLOT}]")] = None
    reading_window: Annotated[
        str | None,
        option(
            "LENGTH",
            "How long a slot waits for readings. "
            f"[default: {_READING_WINDOW}; if monthly, {_MONTHLY_READING_WINDOW}]",
        ),
    ] = None
    settlement: Annotated[
        str | None,
        option("pool|monthly", "Post every reading, or one amount a member a month. [default: pool]"),
    ] = None
    start: Annotated[
        str | None,
        option("DATE", "If monthly, the first day, which may be past. [default: today]", "--from", "--start"),
    ] = None
    notice: Annotated[
        str | None, option("LENGTH", f"If monthly, how long a close waits. [default: {_NOTICE}]")
    ] = None
    local: Annotated[
        bool, switch("--local", "If monthly, keep the chain in the folder: no node, and no auctions.")
    ] = False
    token: Annotated[str | None, option("ADDRESS", "An ERC-20. [default: a new test token]")] = None


def init(
    typed: TermsFlags,
    path: _Folder = Path(),
    name: Annotated[str | None, option("TEXT", "The community's name. [default: the folder's]")] = None,
    currency: Annotated[str | None, option("CODE", "As statements show it, such as EUR.")] = None,
    timezone: Annotated[str | None, option("ZONE", "The community's, such as Europe/Vienna.")] = None,
    rpc: Annotated[list[str] | None, option("URL", "A node of the chain. Repeat it for failover.")] = None,
    devnet: Annotated[
        Path | None, option("DIR", "Use this devnet. [default: the folder's own]", "--devnet", "--folder")
    ] = None,
    relay: Annotated[list[str] | None, option("URL", "Where households reach the operator.")] = None,
    light: Light = False,
    password_file: PasswordFile = None,
    json: Json = False,
) -> None:
    """Make a community's folder and deploy its market. If it stops halfway, run it again."""
    from peerwatt.chain.connections import local_file
    from peerwatt.chain.node import LOCAL_CAVEAT
    from peerwatt.community.scaffold import make_community, market_text
    from peerwatt.files.output import write_text

    if devnet and rpc:
        raise InputError("give --devnet or --rpc, not both")
    if typed.local and (devnet or rpc or typed.token):
        raise InputError(
            "--local makes a chain of its own, so it goes with none of --rpc, --devnet and --token"
        )
    folder = _community(path, {"name": name, "currency": currency, "timezone": timezone})
    terms = _terms(folder, _given(typed, folder.zone))
    rpc = [f"local:{_LOCAL_CHAIN}"] if typed.local else rpc
    if devnet:
        _link_devnet(folder, devnet)
    password = _new_password(password_file, folder.keystore("admin"))
    make_community(folder, password, light, monthly=terms["settlement"] == "monthly")
    if not folder.market_settings.exists():
        write_text(folder.market_settings, market_text(folder, **terms, rpc=tuple(rpc or ())))
    services = folder.service_addresses()
    deployment = _deployment(folder, rpc or (), password)
    market = deployment.market if deployment else None
    facts = {"folder": str(folder.path.resolve()), "keys": services, "market": market}
    lines = [f"{folder.name} is in {facts['folder']}.", *(f"  {r:9}{a}" for r, a in services.items())]
    if deployment is None:
        payers = "the admin, meter" + ", reserve" * ("reserve" in services) + " and operator"
        lines.append(
            f"No market is deployed yet. Check {folder.market_settings}, give {payers} "
            "coin for gas, and run `peerwatt init --rpc URL` in the folder."
        )
    elif local_file(deployment.rpc):
        lines += [
            f"The market is {deployment.market}, with no auctions. {LOCAL_CAVEAT}",
            f"Next, list the members in {folder.register} and run `peerwatt member sync --make-keys`.",
        ]
    else:
        _invite(folder, deployment, relay)
        lines += [
            f"The market is {deployment.market}, on chain {deployment.chain_id}.",
            f"Next, list the members in {folder.register} and run `peerwatt member sync`, "
            f"or send households {folder.invitation}.",
        ]
    report(json, facts, *lines)
    notify(f"Back up {folder.path / 'keys'} and the password: nobody can recover a lost key.")


def join(
    invitation: Annotated[Path, argument("INVITATION", "The file from the organiser.")],
    path: _Folder = Path(),
    *,
    name: Annotated[str, option("TEXT", "The household's name in the register.")],
    meter: Annotated[str, option("NUMBER", "The meter's number, as the utility gives it.")] = "",
    light: Light = False,
    password_file: PasswordFile = None,
    json: Json = False,
) -> None:
    """Make a household's folder and key, and print the command with which the organiser admits it."""
    from peerwatt.community.invitation import read_invitation
    from peerwatt.community.register import parse_meters, parse_name
    from peerwatt.community.scaffold import make_household

    name, meter = parse_name(name), " + ".join(parse_meters(meter))
    password = _new_password(password_file, path / "keys" / "household.json")
    folder, address = make_household(path, read_invitation(invitation), name, meter, password, light)
    words = ["peerwatt", "member", "add", address, "--name", name, *(["--meter", meter] if meter else [])]
    report(
        json,
        {"folder": str(path.resolve()), "name": name, "address": address, "command": shlex.join(words)},
        f"Send this line to the organiser of {folder.name}:",
        f"  {shlex.join(words)}",
        "You then share energy with nothing running. `peerwatt balance` in this folder shows your funds.",
    )
    notify(f"Back up {folder.keystore('household')} and its password.")


def _new_password(file: Path | None, keystore: Path) -> Callable[[], str]:
    """Asks at most once, and only when the password is needed."""
    from peerwatt.chain.keystores import open_keystore, read_password

    @cache
    def password() -> str:
        typed = read_password(file, keystore, new=not keystore.exists())
        if keystore.exists():
            open_keystore(keystore, typed)  # The keys that are still to be made must get the same one.
        return typed

    return password


def _community(path: Path, flags: dict[str, str | None]) -> CommunityFolder:
    given = {key: value for key, value in flags.items() if value is not None}
    if not is_community(path):
        _require(given, "currency", "timezone")
        if (path / "market.toml").exists() or (path / "deployment.json").exists():
            raise InputError("already holds a market's files: a community needs its own", path.absolute())
        name = given.get("name", path.resolve().name)
        return CommunityFolder(path, name, given["currency"], given["timezone"])
    folder = read_folder(path)
    if folder.keystore("household").exists():
        raise InputError("is a household's folder", path.absolute())
    for key, value in given.items():
        if value != getattr(folder, key):
            cause = f"already sets the {key} to {getattr(folder, key)!r}: change it there"
            raise InputError(cause, path / SETTINGS_FILE)
    return folder


def _given(typed: TermsFlags, zone: tzinfo) -> dict[str, Any]:
    """The flags that were given, as keys of the market's settings."""
    from peerwatt.chain.addresses import parse_address

    def price(text: str) -> Decimal:
        parse_price(text)
        return Decimal(f"{Decimal(text):f}")

    parsers: dict[str, tuple[str | None, Callable[[str], object]]] = {
        "export_price": (typed.export_price, price),
        "import_price": (typed.import_price, price),
        "price_limit": (typed.price_limit, price),
        "slot_seconds": (typed.slot, parse_slot),
        "reading_seconds": (typed.reading_window, parse_slot),
        "token": (typed.token, parse_address),
        "settlement": (typed.settlement, parse_settlement),
        "notice_seconds": (typed.notice, partial(parse_wait, "--notice")),
    }
    flags: dict[str, Any] = {"settlement": "monthly", "notice_seconds": 0} if typed.local else {}
    flags |= {key: parse(text) for key, (text, parse) in parsers.items() if text is not None}
    if flags.get("notice_seconds", 0) > parse_slot(_MONTHLY_READING_WINDOW):
        raise InputError(f"--notice is at most {_MONTHLY_READING_WINDOW}")
    if typed.local and (flags["settlement"] != "monthly" or flags["notice_seconds"]):
        raise InputError(
            "--local is for --settlement monthly with no notice, since no member can reach its chain"
        )
    if moment := parse_time("--from", typed.start, zone):
        if not 1971 <= moment.year <= datetime.now(zone).year + 5:
            raise InputError(f"--from {typed.start} is too far from today")
        flags["start"] = moment
    return flags


def _terms(folder: CommunityFolder, flags: dict[str, Any]) -> dict[str, Any]:
    """The flags over their defaults. They are checked here, before any file is written."""
    from peerwatt.actions.launch import read_market_settings
    from peerwatt.chain.market import usual_price_limit
    from peerwatt.chain.timing import Timing
    from peerwatt.market.orders import Band

    if folder.market_settings.exists():
        settings = read_market_settings(folder.market_settings)
        for key, value in flags.items():
            if value != getattr(settings, key):
                raise InputError(f"already sets another {key}, and `init` keeps it", folder.market_settings)
        return flags | {"settlement": settings.settlement}
    _require(flags, "export_price", "import_price")
    if flags["export_price"] > flags["import_price"]:
        raise InputError("--export-price is above --import-price")
    band = Band(*(parse_price(f"{flags[key]:f}") for key in ("export_price", "import_price")))
    if "price_limit" in flags and parse_price(f"{flags['price_limit']:f}") < max(map(abs, band)):
        raise InputError("--export-price and --import-price must lie within --price-limit")
    terms: dict[str, Any] = {
        "price_limit": Decimal(format_price(usual_price_limit(band))),
        "slot_seconds": parse_slot(_SLOT),
        "reading_seconds": parse_slot(_READING_WINDOW),
    }
    if flags.get("settlement") == "monthly":
        today = datetime.now(folder.zone).replace(hour=0, minute=0, second=0, microsecond=0)
        terms |= {"start": today, "notice_seconds": parse_slot(_NOTICE)}
        terms["reading_seconds"] = parse_slot(_MONTHLY_READING_WINDOW)
    elif flags.keys() & {"start", "notice_seconds"}:
        raise InputError("--from and --notice are for --settlement monthly")
    terms |= {"token": None, "settlement": "pool"} | flags
    third = terms["slot_seconds"] // 3
    Timing(terms["slot_seconds"], 1, third, third, terms["reading_seconds"])
    return terms


def _require(given: dict[str, Any], *keys: str) -> None:
    if missing := [f"--{key.replace('_', '-')}" for key in keys if key not in given]:
        raise InputError(f"a new community needs {' and '.join(missing)}")


def _link_devnet(folder: CommunityFolder, devnet: Path) -> None:
    """Makes a devnet that lies elsewhere the folder's own, so that later commands find it."""
    from peerwatt.devnet import status

    status(devnet)
    if folder.devnet.resolve() != devnet.resolve():
        if folder.devnet.exists() or folder.devnet.is_symlink():
            raise InputError("already holds another devnet", folder.devnet)
        folder.path.mkdir(parents=True, exist_ok=True)
        folder.devnet.symlink_to(devnet.resolve())


def _deployment(
    folder: CommunityFolder, rpc: Sequence[str], password: Callable[[], str]
) -> "Deployment | None":
    """The folder's market, deployed now if need be. None if no node is known."""
    from peerwatt.actions.launch import connect_and_deploy, read_market_settings
    from peerwatt.chain.connections import local_file, located
    from peerwatt.chain.deployment import read_deployment
    from peerwatt.chain.keystores import open_keystore
    from peerwatt.devnet import status

    if folder.deployment.exists():
        return read_deployment(folder.deployment)
    settings = read_market_settings(folder.market_settings)
    nodes = located(rpc or settings.rpc, folder.path)
    if chain := local_file(nodes):
        from peerwatt.chain.local import create_chain

        create_chain(chain)
    if not nodes and not folder.devnet.exists():
        return None
    if not nodes:
        network = status(folder.devnet)
        network.fund(*folder.service_addresses().values())
    return connect_and_deploy(
        settings.model_copy(update={"rpc": nodes or network.rpc}),
        lambda: open_keystore(folder.keystore("admin"), password()),
        folder.deployment,
        on_devnet=not nodes,
    )


def _invite(folder: CommunityFolder, deployment: "Deployment", relays: Sequence[str] | None) -> None:
    from peerwatt.community.invitation import Invitation, read_invitation, write_invitation

    if relays is None and folder.invitation.exists():
        relays = read_invitation(folder.invitation).relays
    elif relays is None:
        relays = [_LOCAL_RELAY] if folder.devnet.exists() else []
    facts = {"name": folder.name, "currency": folder.currency, "timezone": folder.timezone}
    write_invitation(folder.invitation, Invitation(**facts, deployment=deployment, relays=tuple(relays)))

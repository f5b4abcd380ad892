"""`peerwatt admin`: roles, pausing, handing over, and the test token."""

import sys
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from peerwatt.cli.funds import Amount, payer
from peerwatt.cli.keys import Light
from peerwatt.cli.live_options import (
    DEFAULT_DEPLOYMENT,
    DeploymentFile,
    Keystore,
    Live,
    OneWho,
    PasswordFile,
    Rpc,
    address_of,
    folder_of,
    open_live,
    open_market,
    password_of,
    report,
)
from peerwatt.cli.options import Json
from peerwatt.errors import InputError, Refused
from peerwatt.market.units import (
    parse_money,
)

app = typer.Typer(help="Appoint roles, pause, hand over, and mint the test token.", no_args_is_help=True)


class RoleName(StrEnum):
    CLEARER = "clearer"
    METER = "meter"


_Role = Annotated[RoleName, typer.Argument(metavar="ROLE", help="clearer or meter.", case_sensitive=False)]


@app.command()
def appoint(
    role: _Role,
    who: OneWho,
    deployment: DeploymentFile = DEFAULT_DEPLOYMENT,
    rpc: Rpc = None,
    keystore: Keystore = None,
    password_file: PasswordFile = None,
    json: Json = False,
) -> None:
    """Give an address a role, from the first slot whose commits have not opened."""
    account = address_of(who)
    live = open_live(deployment, rpc, keystore, password_file)
    if role is RoleName.METER and not live.market.terms.metered:
        raise InputError("this market was deployed without a meter, and so never settles against readings")
    _change_role(live, "appoint", role, account, json)


@app.command()
def dismiss(
    role: _Role,
    who: OneWho,
    deployment: DeploymentFile = DEFAULT_DEPLOYMENT,
    rpc: Rpc = None,
    keystore: Keystore = None,
    password_file: PasswordFile = None,
    json: Json = False,
) -> None:
    """End a role, from the first slot whose commits have not opened. That address cannot hold it again."""
    account = address_of(who)
    _change_role(open_live(deployment, rpc, keystore, password_file), "dismiss", role, account, json)


@app.command()
def pause(
    deployment: DeploymentFile = DEFAULT_DEPLOYMENT,
    rpc: Rpc = None,
    keystore: Keystore = None,
    password_file: PasswordFile = None,
    json: Json = False,
) -> None:
    """Stop new orders. Sealed orders, settlement and withdrawals go on."""
    _, market, sender = open_live(deployment, rpc, keystore, password_file)
    market.send(sender, "setPaused", True)
    report(json, {"paused": True}, "New orders are paused. Sealed orders and withdrawals go on.")


@app.command()
def resume(
    deployment: DeploymentFile = DEFAULT_DEPLOYMENT,
    rpc: Rpc = None,
    keystore: Keystore = None,
    password_file: PasswordFile = None,
    json: Json = False,
) -> None:
    """Allow new orders again."""
    _, market, sender = open_live(deployment, rpc, keystore, password_file)
    market.send(sender, "setPaused", False)
    report(json, {"paused": False}, "The market takes new orders.")


@app.command()
def hand_over(
    who: Annotated[
        str | None, typer.Argument(metavar="[WHO]", help="A name, an address or a keystore file.")
    ] = None,
    new_keys: Annotated[
        bool, typer.Option("--new-keys", help="Hand over this folder: a new admin key, and a new password.")
    ] = False,
    new_password_file: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Holds the new password. Without it: a prompt.")
    ] = None,
    light: Light = False,
    deployment: DeploymentFile = DEFAULT_DEPLOYMENT,
    rpc: Rpc = None,
    keystore: Keystore = None,
    password_file: PasswordFile = None,
    json: Json = False,
) -> None:
    """Pass the market and the test token's minting to a key, or the whole folder to a new treasurer."""
    from peerwatt.actions import succession
    from peerwatt.chain.addresses import checksummed
    from peerwatt.chain.tokens import minter

    if new_keys == (who is not None) or (new_password_file and not new_keys):
        raise InputError("name the next admin, or else hand over the community's folder with --new-keys")
    if who is None:
        _renew_keys(deployment, rpc, password_file, new_password_file, light, json)
        return
    successor = address_of(who)
    _, market, sender = open_live(deployment, rpc, keystore, password_file)
    succession.offer(market, sender, successor)
    admin = checksummed(market.contract.view("owner"))
    lines = [f"{successor} becomes the admin when it runs `peerwatt admin accept`."] * (admin != successor)
    # Minting cannot be taken back, and only the mixed case of an address would show a typo.
    if admin == successor or who.casefold() != successor.casefold() or who == successor:
        succession.pass_minting(market, sender, successor)
    elif minter(market) == sender.address:
        lines.append("The address has no checksum, so run this again afterwards to pass on the minting.")
    if owner := minter(market):
        lines.append(f"The test token is minted by {owner}.")
    if kept := succession.kept_by(market, sender.address):
        lines.append(f"This key keeps: {', '.join(kept)}.")
    if folder_of(deployment):
        lines.append("The folder's other keys and its password stay as they are. --new-keys renews them.")
    facts = {"admin": admin, "next_admin": None if admin == successor else successor}
    report(json, facts | {"minter": owner, "kept": kept}, *(lines or [f"{admin} is the admin already."]))


def _renew_keys(
    deployment: Path,
    rpc: list[str] | None,
    password_file: Path | None,
    new_password_file: Path | None,
    light: bool,
    json: bool,
) -> None:
    from peerwatt.actions import succession
    from peerwatt.chain.keystores import ask_password, read_password

    if (folder := folder_of(deployment)) is None or not (admin := folder.keystore("admin")).exists():
        raise InputError("--new-keys needs the community's keys: run it in the folder that `init` made")
    deployed, market = open_market(deployment, rpc)
    old = password_of(admin, password_file)
    if new_password_file is None and not sys.stdin.isatty():
        raise InputError("needs the new treasurer's password: give --new-password-file", admin)
    new = read_password(new_password_file, admin) if new_password_file else ask_password(admin, new=True)
    done = succession.renew_keys(folder, market, partial(deployed.sender, market.node), (old, new), light)
    kept = [
        role
        for role in folder.service_addresses()
        if role != "admin" and not (role == "meter" and done.meter)
    ]
    kept += ["members"] * any(admin.parent.glob("members/*.json"))
    report(
        json,
        {"admin": done.admin, "next_admin": None, "meter": done.meter, "kept": kept}
        | {"unchanged": list(map(str, done.unchanged))},
        f"The admin is now {done.admin}, in {admin}. The folder's keys open with the new password.",
        *[f"The meter is now {done.meter}."] * bool(done.meter),
        *(f"{path} has a password of its own, which stays." for path in done.unchanged),
        f"These keys are the same as before, and still work from any older copy: {', '.join(kept)}.",
        "Make a new backup, and then destroy the old treasurer's copies.",
    )


@app.command()
def accept(
    deployment: DeploymentFile = DEFAULT_DEPLOYMENT,
    rpc: Rpc = None,
    keystore: Keystore = None,
    password_file: PasswordFile = None,
    json: Json = False,
) -> None:
    """Become the admin, after `admin hand-over` has named this key."""
    _, market, sender = open_live(deployment, rpc, keystore, password_file)
    try:
        market.send(sender, "acceptOwnership")
    except Refused as refusal:
        raise Refused(refusal.rule, f"no hand-over to {sender.address} is waiting") from None
    report(json, {"admin": sender.address, "next_admin": None}, f"{sender.address} is now the admin.")


@app.command()
def accept_rollback(
    deployment: DeploymentFile = DEFAULT_DEPLOYMENT, rpc: Rpc = None, json: Json = False
) -> None:
    """Go on with a chain that was restored from an older copy. This needs no key."""
    from peerwatt.actions.rollbacks import find_rollback

    deployed, market = open_market(deployment, rpc)
    if loss := find_rollback(deployed, market):
        deployed.marks(market).accept()
        if find_rollback(deployed, market):
            raise InputError("that could not be noted, in your state folder or the community's state/")
    line = "The chain is taken as it now is. Repeat what was done since the copy was made."
    report(json, {"accepted": bool(loss)}, line if loss else "Nothing shows that the chain has gone back.")


@app.command()
def mint(
    amount: Amount,
    who: OneWho,
    deployment: DeploymentFile = DEFAULT_DEPLOYMENT,
    rpc: Rpc = None,
    keystore: Keystore = None,
    password_file: PasswordFile = None,
    json: Json = False,
) -> None:
    """Create test tokens in a wallet. If it is interrupted, run it again: it mints only once."""
    money, receiver = parse_money(amount), address_of(who)
    live = open_live(deployment, rpc, keystore, password_file)
    payer(live, deployment, "Minted", receiver, json).mint(money, receiver)


def _change_role(live: Live, function: str, role: RoleName, account: str, json: bool) -> None:
    from peerwatt.chain.structs import Role
    from peerwatt.files.clock import spell_time

    event = live.market.send(live.sender, function, Role[role.name], account).events[0]
    slot = event.arguments["fromSlot"]
    start = spell_time(slot * live.market.timing.slot_seconds, 0)
    line = f"{event.name} {account} as {role}, from the slot at {start}."
    report(json, {"role": role, "account": account, "from_slot": slot, "from": start}, line)

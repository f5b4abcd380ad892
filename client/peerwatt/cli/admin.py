"""`peerwatt admin` and `backup`: roles, pausing, handing over, copies, and the test token."""

import sys
from dataclasses import replace
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import Annotated

from peerwatt.cli.commands import App, argument, option, switch
from peerwatt.cli.funds import Amount, payer
from peerwatt.cli.keys import Light
from peerwatt.cli.live_options import Live, MarketFlags, OneWho, SignerFlags, address_of
from peerwatt.cli.options import Json
from peerwatt.cli.output import notify, report
from peerwatt.community.folder import find_folder
from peerwatt.errors import InputError, Refused
from peerwatt.market.units import parse_money

app = App("admin", "Appoint roles, pause, hand over, and mint the test token.")


class RoleName(StrEnum):
    CLEARER = "clearer"
    METER = "meter"


_Role = Annotated[RoleName, argument("ROLE", "clearer or meter.", case_sensitive=False)]


@app.command()
def appoint(flags: SignerFlags, role: _Role, who: OneWho, json: Json = False) -> None:
    """Give an address a role, from the first slot whose commits have not opened."""
    account = address_of(who)
    live = flags.live()
    if role is RoleName.METER and not live.market.terms.metered:
        raise InputError("this market was deployed without a meter, and so never settles against readings")
    _change_role(live, "appoint", role, account, json)


@app.command()
def dismiss(flags: SignerFlags, role: _Role, who: OneWho, json: Json = False) -> None:
    """End a role, from the first slot whose commits have not opened. That address cannot hold it again."""
    account = address_of(who)
    _change_role(flags.live(), "dismiss", role, account, json)


@app.command()
def pause(flags: SignerFlags, json: Json = False) -> None:
    """Stop new orders. Sealed orders, settlement and withdrawals go on."""
    _, market, sender = flags.live()
    market.send(sender, "setPaused", True)
    report(json, {"paused": True}, "New orders are paused. Sealed orders and withdrawals go on.")


@app.command()
def resume(flags: SignerFlags, json: Json = False) -> None:
    """Allow new orders again."""
    _, market, sender = flags.live()
    market.send(sender, "setPaused", False)
    report(json, {"paused": False}, "The market takes new orders.")


@app.command()
def hand_over(
    flags: SignerFlags,
    who: Annotated[str | None, argument("[WHO]", "A name, an address or a keystore file.")] = None,
    new_keys: Annotated[
        bool, switch("--new-keys", "Hand over this folder: a new admin key, and a new password.")
    ] = False,
    new_password_file: Annotated[
        Path | None, option("FILE", "Holds the new password. Without it: a prompt.")
    ] = None,
    light: Light = False,
    json: Json = False,
) -> None:
    """Pass the market and the test token's minting to a key, or the whole folder to a new treasurer."""
    from peerwatt.actions import succession
    from peerwatt.chain.tokens import minter

    if new_keys == (who is not None) or (new_password_file and not new_keys):
        raise InputError("name the next admin, or else hand over the community's folder with --new-keys")
    if who is None:
        _renew_keys(flags, new_password_file, light, json)
        return
    successor = address_of(who)
    _, market, sender = flags.live()
    succession.offer(market, sender, successor)
    admin = market.admin()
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
    if flags.folder:
        lines.append("The folder's other keys and its password stay as they are. --new-keys renews them.")
    facts = {"admin": admin, "next_admin": None if admin == successor else successor}
    report(json, facts | {"minter": owner, "kept": kept}, *(lines or [f"{admin} is the admin already."]))


def _renew_keys(flags: SignerFlags, new_password_file: Path | None, light: bool, json: bool) -> None:
    from peerwatt.actions import succession
    from peerwatt.chain.keystores import ask_password, read_password

    if (folder := flags.folder) is None or not (admin := folder.keystore("admin")).exists():
        raise InputError("--new-keys needs the community's keys: run it in the folder that `init` made")
    deployed, market = flags.connect()
    old = replace(flags, keystore=admin).password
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
def accept(flags: SignerFlags, json: Json = False) -> None:
    """Become the admin, after `admin hand-over` has named this key."""
    _, market, sender = flags.live()
    try:
        market.send(sender, "acceptOwnership")
    except Refused as refusal:
        raise Refused(refusal.rule, f"no hand-over to {sender.address} is waiting") from None
    report(json, {"admin": sender.address, "next_admin": None}, f"{sender.address} is now the admin.")


@app.command()
def accept_rollback(flags: MarketFlags, json: Json = False) -> None:
    """Go on with a chain that was restored from an older copy. This needs no key."""
    from peerwatt.actions.rollbacks import find_rollback

    deployed, market = flags.connect()
    if loss := find_rollback(deployed, market):
        deployed.marks(market).accept()
        if find_rollback(deployed, market):
            raise InputError("that could not be noted, in your state folder or the community's state/")
    line = "The chain is taken as it now is. Repeat what was done since the copy was made."
    report(json, {"accepted": bool(loss)}, line if loss else "Nothing shows that the chain has gone back.")


@app.command()
def mint(flags: SignerFlags, amount: Amount, who: OneWho, json: Json = False) -> None:
    """Create test tokens in a wallet. If it is interrupted, run it again: it mints only once."""
    money, receiver = parse_money(amount), address_of(who)
    live = flags.live()
    payer(live, flags, "Minted", receiver, json).mint(money, receiver)


def backup(
    target: Annotated[Path, argument("DIR", "The folder to make, best on another disk.")],
    json: Json = False,
) -> None:
    """Copy the community's folder, with its keys and its own chain. Its processes can keep running."""
    from peerwatt.actions.backups import back_up
    from peerwatt.chain.connections import local_file
    from peerwatt.chain.deployment import read_deployment
    from peerwatt.devnet.network import halted

    if (folder := find_folder()) is None:
        raise InputError("run this in the folder that `peerwatt init` or `join` made")
    chain = local_file(read_deployment(folder.deployment).rpc) if folder.deployment.exists() else None
    if chain and not chain.is_file():
        raise InputError("is missing, so no backup was made: keep the earlier ones", chain)
    files = back_up(folder, target, halted(folder.devnet, notify))
    has_chain = chain.is_relative_to(folder.path.resolve()) if chain else folder.devnet.exists()
    report(
        json,
        {"backup": str(target.resolve()), "files": files, "holds_chain": has_chain},
        f"Copied {files:,} files to {target}, {'with' if has_chain else 'without'} the chain.",
        "The copy holds keys and personal data. To restore it, copy it back in place of the whole folder.",
    )


def _change_role(live: Live, function: str, role: RoleName, account: str, json: bool) -> None:
    from peerwatt.chain.structs import Role
    from peerwatt.files.clock import spell_time

    event = live.market.send(live.sender, function, Role[role.name], account).events[0]
    slot = event.arguments["fromSlot"]
    start = spell_time(slot * live.market.timing.slot_seconds, 0)
    line = f"{event.name} {account} as {role}, from the slot at {start}."
    report(json, {"role": role, "account": account, "from_slot": slot, "from": start}, line)

"""Handing a market to its next admin, and a community's folder to its next treasurer.

The chain and the folder show how far a hand-over has come, so each function finishes an interrupted call.
"""

import secrets
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from eth_account.signers.local import LocalAccount

from peerwatt.actions.roster import check_admin, tenures
from peerwatt.chain.addresses import ZERO_ADDRESS, checksummed
from peerwatt.chain.closes import stage
from peerwatt.chain.keystores import (
    change_password,
    create_keystore,
    keystore_address,
    open_keystore,
    read_password,
)
from peerwatt.chain.market import Market
from peerwatt.chain.sender import Sender
from peerwatt.chain.structs import Role
from peerwatt.chain.tokens import minter
from peerwatt.community.folder import CommunityFolder
from peerwatt.errors import InputError
from peerwatt.files.output import exclusively, write_text


class Succession(NamedTuple):
    """`meter` is the new meter, if any. `unchanged` are the keystores that neither password opens."""

    admin: str
    meter: str | None
    unchanged: list[Path]


def offer(market: Market, sender: Sender, successor: str) -> None:
    """Names the next admin. Once that one has accepted, this changes nothing."""
    if successor in (market.address, market.token.address):
        raise InputError(f"{successor} is the market's or the token's contract, which can never accept")
    admin, pending = market.admin(), checksummed(market.contract.view("pendingOwner"))
    if sender.address == admin:
        if pending != successor:
            market.send(sender, "transferOwnership", successor)
    elif successor not in (admin, pending) or sender.address != minter(market):
        check_admin(market, sender)


def pass_minting(market: Market, sender: Sender, successor: str) -> None:
    """The test token changes hands at once and for good, so `successor` must be a key that someone holds."""
    if minter(market) == sender.address and successor not in (ZERO_ADDRESS, sender.address):
        market.token.send(sender, "transferOwnership", successor)


def kept_by(market: Market, address: str) -> list[str]:
    """The roles, accounts and minting that an address has, which do not go with the admin's place."""
    roles = [
        one.role.name.lower() for one in tenures(market) if (one.account, one.until_slot) == (address, None)
    ]
    accounts = [name for name, holder in market.terms.service_accounts.items() if holder == address]
    return [*roles, *accounts, *["minting"] * (minter(market) == address)]


def renew_keys(
    folder: CommunityFolder,
    market: Market,
    sender_of: Callable[[LocalAccount], Sender],
    passwords: tuple[str, str],
    light: bool,
) -> Succession:
    """Gives all that the folder's admin key holds to a new key, and the other keys a new password.

    The new keys wait in keys/next until the chain knows them. The old admin key goes to keys/former.
    """
    old_password, new_password = passwords
    if not new_password or new_password == old_password:
        raise InputError("the new password must not be empty, or the same as the old one")
    present = folder.keystore("admin")
    waiting = present.parent / "next" / present.name
    with exclusively(present):
        old = sender_of(open_keystore(present, old_password))
        if not waiting.exists():
            check_admin(market, old)
            if market.terms.monthly:
                _check_no_proposal(market)
            create_keystore(waiting, new_password, light)
        new = sender_of(open_keystore(waiting, new_password))
        if market.admin() != new.address:
            offer(market, old, new.address)
            pass_minting(market, old, new.address)
            if tokens := market.token.view("balanceOf", old.address):
                market.token.send(old, "transfer", new.address, tokens)
            _pass_coin(old, new.address)
            market.send(new, "acceptOwnership")
        meter = _renew_meter(folder, market, new, sender_of) if market.terms.monthly else None
        unchanged = _change_passwords(folder, old_password, new_password)
        waiting.replace(present)
    return Succession(new.address, meter, unchanged)


def _check_no_proposal(market: Market) -> None:
    if stage(market, market.latest_close(), market.node.block().time) in ("notice", "due"):
        raise InputError("a close is under way, and would lapse with the old meter key: finish it first")


def _renew_meter(
    folder: CommunityFolder, market: Market, admin: Sender, sender_of: Callable[[LocalAccount], Sender]
) -> str | None:
    """Only a monthly market allows this. In the others, past slots take readings from the old key alone."""
    present = folder.keystore("meter")
    waiting = present.parent / "next" / present.name
    password, next_password = present.with_suffix(".password"), waiting.with_suffix(".password")
    if not password.exists():
        return None
    if not waiting.exists():
        if next_password.exists() and _opens(present, read_password(next_password, present)):
            next_password.replace(password)
            return keystore_address(present)
        write_text(next_password, f"{secrets.token_urlsafe(32)}\n", private=True)
        create_keystore(waiting, read_password(next_password, waiting), light=True)
    old, new = sender_of(open_keystore(present, read_password(password, present))), keystore_address(waiting)
    serving = {one.account for one in tenures(market) if one.role is Role.METER and one.until_slot is None}
    if new not in serving:
        market.send(admin, "appoint", Role.METER, new)
    if old.address in serving:
        market.send(admin, "dismiss", Role.METER, old.address)
    _pass_coin(old, new)
    waiting.replace(present)
    next_password.replace(password)
    return new


def _pass_coin(sender: Sender, receiver: str) -> None:
    """Leaves a tenth, for the gas of this very transfer."""
    held = sender.node.coin(sender.address)
    if held > sender.node.coin(receiver):
        sender.send(receiver, value=held * 9 // 10)


def _change_passwords(folder: CommunityFolder, old: str, new: str) -> list[Path]:
    admin, unchanged = folder.keystore("admin"), []
    keys = admin.parent
    for path in sorted(
        [*keys.glob("*.json"), *keys.glob("members/*.json"), *keys.glob("former/admin-*.json")]
    ):
        if path == admin or path.with_suffix(".password").exists():
            continue
        if _opens(path, old):
            change_password(path, old, new)
        elif not _opens(path, new):
            unchanged.append(path)
    # The old admin's key may be a service account, or be sent tokens by mistake.
    former = keys / "former" / f"admin-{keystore_address(admin)}.json"
    write_text(former, admin.read_text(encoding="utf-8"), private=True)
    change_password(former, old, new)
    return unchanged


def _opens(keystore: Path, password: str) -> bool:
    try:
        open_keystore(keystore, password)
    except InputError:
        return False
    return True

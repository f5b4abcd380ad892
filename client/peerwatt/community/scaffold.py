"""Making a community's folder, or a household's. A file that exists is kept, so either can be run again."""

import getpass
import json
import secrets
import sys
from collections.abc import Callable
from datetime import datetime
from importlib.resources import files
from pathlib import Path
from string import Template

from peerwatt.chain.deployment import read_deployment, write_deployment
from peerwatt.chain.keystores import create_keystore, keystore_address
from peerwatt.community.edits import drafting
from peerwatt.community.folder import SETTINGS_FILE, CommunityFolder, is_community
from peerwatt.community.invitation import Invitation
from peerwatt.community.register import COLUMNS, MemberRegister
from peerwatt.community.roles import RESERVE, SERVICE_KEYS
from peerwatt.errors import InputError
from peerwatt.files.output import write_csv, write_text

_PROCESSES = ("meter", "operator")
_AGENT_PASSWORD = "/etc/peerwatt/agent.password"
_AGENT_STOP_SECONDS = 3600
"""A stopping agent ends by itself when reveals close, within one slot. This bounds one that hangs."""


def make_community(
    folder: CommunityFolder, password: Callable[[], str], light: bool, *, monthly: bool = False
) -> None:
    """Writes all of an organiser's folder but the market's files. `password` is asked only if it is needed.

    The two processes must start unattended, so each of their keys has a random password in a file beside it.
    """
    _write_settings(folder)
    for role in (*SERVICE_KEYS, *[RESERVE] * monthly):
        keystore = folder.keystore(role)
        if keystore.exists():
            continue
        if role in _PROCESSES:
            secret = secrets.token_urlsafe(32)
            write_text(keystore.with_suffix(".password"), f"{secret}\n", private=True)
            create_keystore(keystore, secret, light=True)
        else:
            create_keystore(keystore, password(), light)
    if not folder.register.exists():
        write_csv(folder.register, list(COLUMNS), [])
    for path in (folder.readings, folder.statements, folder.state):
        path.mkdir(exist_ok=True)
    reader = "close" if monthly else "meter"
    _keep_or_write(folder.config(reader), _render("meter.toml", command=reader))
    _keep_or_write(folder.config("operator"), _render("operator.toml"))
    for command in _PROCESSES[monthly:]:
        _write_unit(folder, command)


def market_text(folder: CommunityFolder, token: str | None, **settings: object) -> str:
    """A market's settings, with the folder's keys in their roles."""
    values = {key: _toml(value) for key, value in (folder.service_addresses() | settings).items()}
    line = "# With no token, a test token is deployed for the admin to mint."
    own = _render(f"{settings['settlement']}.toml", **values)
    return _render("market.toml", token=f"token = {_toml(token)}" if token else line, own=own, **values)


def make_household(
    path: Path, invitation: Invitation, name: str, meter: str, password: Callable[[], str], light: bool
) -> tuple[CommunityFolder, str]:
    """Writes a household's folder, and returns it with the address of its key."""
    folder = CommunityFolder(path, invitation.name, invitation.currency, invitation.timezone)
    keystore = folder.keystore("household")
    if folder.keystore("admin").exists():
        raise InputError("is the organiser's folder: a household needs one of its own", path.absolute())
    if folder.deployment.exists():
        held, invited = read_deployment(folder.deployment), invitation.deployment
        if (held.chain_id, held.market) != (invited.chain_id, invited.market):
            raise InputError("belongs to another market: join from another folder", folder.deployment)
    _check_settings(folder)
    if not keystore.exists():
        create_keystore(keystore, password(), light)
    address = keystore_address(keystore)
    _write_settings(folder)
    write_deployment(folder.deployment, invitation.deployment)
    write_csv(folder.register, ["name", "address", "meter"], [[name, address, meter]])
    folder.state.mkdir(exist_ok=True)
    settings = _render("agent.toml", member=_toml(name), relay=_toml(invitation.relays))
    _keep_or_write(folder.config("agent"), settings)
    _write_unit(folder, "agent")
    return folder, address


def make_member_keys(folder: CommunityFolder, password: str, light: bool) -> MemberRegister:
    """Makes a key for each name whose latest row has none, keeps it in the folder, and enters its address."""
    with drafting(folder.register, folder.zone) as draft:
        for row in draft.register.rows:
            if not row.address and row == draft.register.named(row.name)[-1]:
                unnamed = folder.member_keystore(f"new-{secrets.token_hex(4)}")
                address = create_keystore(unnamed, password, light).address
                unnamed.rename(folder.member_keystore(address))
                draft.change(row, address=address)
        return draft.save()


def _check_settings(folder: CommunityFolder) -> None:
    if (path := folder.path / SETTINGS_FILE).exists() and not is_community(folder.path):
        raise InputError("already exists, and is not a community's settings file", path)


def _write_settings(folder: CommunityFolder) -> None:
    _check_settings(folder)
    values = {key: _toml(getattr(folder, key)) for key in ("name", "currency", "timezone", "show_names")}
    _keep_or_write(folder.path / SETTINGS_FILE, _render(SETTINGS_FILE, **values))


def _write_unit(folder: CommunityFolder, command: str) -> None:
    home = folder.path.resolve()
    if not str(home).isprintable():
        raise InputError("has a control character in its path, which a service unit cannot hold", home)
    start = f"ExecStart={_quoted(sys.executable)} -m peerwatt {command}"
    if command == "agent":
        start = (
            f"# Put the key's password in {_AGENT_PASSWORD}, readable by root alone.\n"
            f"LoadCredential=password:{_AGENT_PASSWORD}\n"
            f"{start} --password-file ${{CREDENTIALS_DIRECTORY}}/password"
        )
    # A process has no use for the keys that hold money, nor for another process's.
    others = [f"{role}.{kind}" for role in _PROCESSES if role != command for kind in ("json", "password")]
    hidden = ["admin.json", "grid.json", "sponsor.json", "reserve.json", "members", *others]
    text = _render(
        "process.service",
        command=command,
        user=getpass.getuser(),
        folder=str(home).replace("%", "%%"),
        quoted_folder=_quoted(home),
        start=start,
        units=_quoted(f"-{home / folder.units.name}"),
        stop_seconds=str(_AGENT_STOP_SECONDS if command == "agent" else 90),
        hidden="" if command == "agent" else " ".join(_quoted(f"-{home / 'keys' / one}") for one in hidden),
    )
    _keep_or_write(folder.units / f"peerwatt-{command}.service", text.replace("InaccessiblePaths=\n", ""))


def _quoted(path: Path | str) -> str:
    """A path as one word of a systemd unit."""
    return json.dumps(str(path), ensure_ascii=False).replace("%", "%%")


def _toml(value: object) -> str:
    """JSON spells text, lists and booleans as TOML does."""
    if isinstance(value, datetime):
        return value.isoformat()
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str | bool | tuple) else str(value)


def _render(template: str, **values: str) -> str:
    text = files("peerwatt.community").joinpath("templates", template).read_text(encoding="utf-8")
    return Template(text).substitute(values)


def _keep_or_write(path: Path, text: str) -> None:
    if not path.exists():
        write_text(path, text)

"""The defaults that commands take from a community's folder, and from a `--config` file.

A command opts in by the names of its parameters, and needs no code of its own. A flag wins over the
environment, that over a `--config` file, and that over the folder.
"""

from pathlib import Path
from typing import Any, get_type_hints

import typer

from peerwatt.community.folder import CommunityFolder, find_folder
from peerwatt.errors import InputError

_OWN_FOLDER = ("init", "join")
"""These make a folder, so they take nothing from one."""
_OFFLINE = ("demo", "clear", "study", "keys")
_SIGNERS = {
    "meter": ["meter"],
    "operator": ["operator"],
    "deposit": ["household", "admin"],
    **{command: ["household"] for command in ("withdraw", "balance", "order", "agent", "recovery")},
}
"""The keys that a command signs with, best first. Any other command signs with the admin's."""
_FROM_WORKING_FOLDER = {
    "audit": ("record", "labels"),
    "statement": ("record", "labels"),
    "compare": ("files",),
    "verify": ("paths",),
}
"""Any other path in a folder's own settings starts from that folder, wherever the command runs."""


def take_defaults(context: typer.Context) -> None:
    """Gives the command that is about to run its defaults, if it runs in a community's folder."""
    name = context.invoked_subcommand
    if name is None or name in _OWN_FOLDER + _OFFLINE or (folder := find_folder()) is None:
        return
    command = context.command.get_command(context, name)  # type: ignore[attr-defined]
    context.default_map = {name: _for_parameters(command, _offered(folder, name))}


def _offered(folder: CommunityFolder, command: str) -> dict[str, str]:
    offered = {
        "deployment": str(folder.deployment),
        "state": str(folder.state),
        "timezone": folder.timezone,
        "currency": folder.currency,
    }
    keystores = (folder.keystore(role) for role in _SIGNERS.get(command, ["admin"]))
    if keystore := next((path for path in keystores if path.exists()), None):
        offered["keystore"] = str(keystore)
    if folder.config(command).exists():
        offered["config"] = str(folder.config(command))
    if command == "devnet":
        offered["folder"] = str(folder.devnet)
    if command == "statement" and folder.keystore("household").exists():
        for row in folder.read_register().rows[:1]:
            offered["member"] = row.name
    if command == "deploy":
        offered["settings"] = str(folder.market_settings)
    return offered


def _for_parameters(command: Any, offered: dict[str, str]) -> dict[str, Any]:
    if hasattr(command, "commands"):
        return {name: _for_parameters(one, offered) for name, one in command.commands.items()}
    return {param.name: offered[param.name] for param in command.params if param.name in offered}


def load_config(context: typer.Context, path: Path | None) -> Path | None:
    """Makes the file's top-level keys the defaults of the flags with the same names, over the folder's."""
    if path is None:
        return None
    from peerwatt.files.settings import read_toml

    flags = {flag.lstrip("-"): param for param in context.command.params for flag in param.opts}
    defaults = dict(context.default_map or {})
    base = path.parent.parent if str(path) == defaults.get("config") else Path()
    for key, value in read_toml(path).items():
        if isinstance(value, dict):
            if key == "meters" and "timezone" in value:
                defaults.pop("timezone", None)  # It is nearer to the files than the community's zone.
            continue  # A table is the command's own to read.
        param = flags.get(key.replace("_", "-"))
        if param is None:
            raise InputError(f"{key!r} is not a setting of `{context.command_path}`", path)
        many = value if isinstance(value, list) else [value]
        if base != Path() and _starts_from_folder(context.command, str(param.name)):
            many = [base / str(item) for item in many]
        repeats = param.multiple or param.nargs == -1
        defaults[str(param.name)] = [str(item) for item in many] if repeats else ",".join(map(str, many))
    context.default_map = defaults
    return path


def config_tables(path: Path | None, *known: str) -> dict[str, dict[str, Any]]:
    """The tables of a `--config` file, which must be among the `known` ones."""
    from peerwatt.files.settings import read_toml

    document = read_toml(path) if path else {}
    tables = {key: value for key, value in document.items() if isinstance(value, dict)}
    if unknown := tables.keys() - {name.removesuffix(".NAME") for name in known}:
        *some, last = (f"[{name}]" for name in known)
        raise InputError(f"[{min(unknown)}] is not one of {', '.join(some)} and {last}", path)
    return tables


def _starts_from_folder(command: Any, name: str) -> bool:
    is_path = get_type_hints(command.callback)[name] in (Path, Path | None, list[Path], list[Path] | None)
    return is_path and name not in _FROM_WORKING_FOLDER.get(command.name, ())

"""The meter reader's flags, for every command that reads meter files.

@with_meter_options
def forecast(files: MeterFiles, hints: Hints, config: Config = None) -> None:
    grid = read_meters(files, hints).on_grid()
"""

import functools
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from peerwatt.cli.options import parse_slot
from peerwatt.errors import InputError
from peerwatt.meters.hints import Hints

__all__ = ["Hints", "MeterFiles", "with_meter_options"]

MeterFiles = Annotated[
    list[Path], typer.Argument(metavar="METERS...", help="Meter files as downloaded, or folders of them.")
]


def _flag(metavar: str, description: str) -> Any:
    return Annotated[str | None, typer.Option(metavar=metavar, help=description)]


_COLUMN_HELP = (
    "What a column or register holds: import, export, consumption, generation, net or surplus, with a unit "
    "if needed, as in export_wh. The other roles are timestamp, date, time, start, end, duration, member, "
    "community, register, unit, weather and ignore."
)
_FLAGS = {
    "timezone": _flag("ZONE", "The meters' zone, such as Europe/Dublin or +10:00."),
    "column": Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=ROLE", help=_COLUMN_HELP),
    ],
    "unit": _flag("Wh|kWh|MWh|W|kW", "The unit of readings that name none. W and kW are mean power."),
    "stamp": _flag("start|end", "Which end of its interval a time stamp marks."),
    "interval": _flag("LENGTH", "The length of a reading, such as 15m, where the stamps do not show it."),
    "date_order": _flag("dmy|mdy|ymd", "How to read a date such as 01/02/2024."),
    "decimal": _flag("point|comma", "How to read a number such as 1,234."),
    "encoding": _flag("NAME", "The code page of a file that is not Unicode, such as cp1250."),
    "clock": _flag("utc|local", "Whether Green Button or NEM12 stamps are really local time."),
    "readings": _flag("interval|total", "Whether energy is given for each interval or as a running total."),
    "blank": _flag("zero|missing", "What an empty cell means, if the file's pattern misleads."),
    "as_member": _flag("NAME", "Read all the files as those of one member with this name."),
}


def with_meter_options(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the reader's flags in place of its `hints` parameter.

    If the command has a `config` parameter, that file's `[meters]` table fills in what the flags leave out.
    """
    signature = inspect.signature(command, eval_str=True)
    keyword = inspect.Parameter.KEYWORD_ONLY
    parameters = [one.replace(kind=keyword) for one in signature.parameters.values() if one.name != "hints"]
    parameters += [inspect.Parameter(n, keyword, default=None, annotation=a) for n, a in _FLAGS.items()]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        flags = {name: arguments.pop(name) for name in _FLAGS}
        command(**arguments, hints=_hints(flags, arguments.get("config")))

    wrapper.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {one.name: one.annotation for one in parameters}
    return wrapper


def _hints(flags: dict[str, Any], config: Path | None) -> Hints:
    settings, columns = _meters_table(config) if config else ({}, {})
    for pair in flags.pop("column") or ():
        name, _, role = pair.rpartition("=")
        if not name.strip():
            raise InputError(f"--column takes NAME=ROLE, a column's name and what it holds, not {pair!r}")
        columns[name] = role
    settings |= {name: value for name, value in flags.items() if value is not None}
    interval, member = settings.pop("interval", None), settings.pop("as_member", None)
    seconds = parse_slot(interval) if interval else None
    return Hints(**settings, columns=columns, interval_seconds=seconds, member=member)


def _meters_table(config: Path) -> tuple[dict[str, Any], dict[str, str]]:
    from peerwatt.files.settings import read_toml

    table = read_toml(config).get("meters")
    settings = {key.replace("-", "_"): table[key] for key in table} if isinstance(table, dict) else {}
    columns = settings.pop("columns", {})
    if not isinstance(columns, dict) or not all(isinstance(role, str) for role in columns.values()):
        raise InputError('[meters.columns] gives each column its role, as in state = "import_kwh"', config)
    for key, value in settings.items():
        if key not in _FLAGS or key == "column":
            raise InputError(f"{key!r} is not a setting of [meters]", config)
        if not isinstance(value, str):
            raise InputError(f"{key!r} in [meters] must be text in quotes", config)
    return settings, columns

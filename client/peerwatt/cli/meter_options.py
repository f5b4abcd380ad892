"""The meter reader's flags, for every command that reads meter files."""

from collections.abc import Collection
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from peerwatt.cli.commands import argument, option
from peerwatt.cli.options import Config, parse_slot
from peerwatt.errors import InputError
from peerwatt.meters.hints import Hints

MeterFiles = Annotated[list[Path], argument("METERS...", "Meter files as downloaded, or folders of them.")]


_COLUMN_HELP = (
    "What a column or register holds: import, export, consumption, generation, net or surplus, with a unit "
    "if needed, as in export_wh. The other roles are timestamp, date, time, start, end, duration, member, "
    "community, register, unit, weather and ignore."
)


@dataclass(frozen=True)
class MeterFlags:
    """The flags as typed. The `[meters]` table of `config` fills in what they leave out."""

    timezone: Annotated[str | None, option("ZONE", "The meters' zone, such as Europe/Dublin or +10:00.")] = (
        None
    )
    column: Annotated[list[str] | None, option("NAME=ROLE", _COLUMN_HELP)] = None
    unit: Annotated[
        str | None, option("Wh|kWh|MWh|W|kW", "The unit of readings that name none. W and kW are mean power.")
    ] = None
    stamp: Annotated[str | None, option("start|end", "Which end of its interval a time stamp marks.")] = None
    interval: Annotated[
        str | None, option("LENGTH", "The length of a reading, such as 15m, where the stamps do not show it.")
    ] = None
    date_order: Annotated[str | None, option("dmy|mdy|ymd", "How to read a date such as 01/02/2024.")] = None
    decimal: Annotated[str | None, option("point|comma", "How to read a number such as 1,234.")] = None
    encoding: Annotated[
        str | None, option("NAME", "The code page of a file that is not Unicode, such as cp1250.")
    ] = None
    clock: Annotated[
        str | None, option("utc|local", "Whether Green Button or NEM12 stamps are really local time.")
    ] = None
    readings: Annotated[
        str | None,
        option("interval|total", "Whether energy is given for each interval or as a running total."),
    ] = None
    blank: Annotated[
        str | None, option("zero|missing", "What an empty cell means, if the file's pattern misleads.")
    ] = None
    as_member: Annotated[
        str | None, option("NAME", "Read all the files as those of one member with this name.")
    ] = None
    config: Config = None

    def hints(self) -> Hints:
        flags = asdict(self)
        config = flags.pop("config")
        settings, columns = _meters_table(config, flags) if config else ({}, {})
        for pair in flags.pop("column") or ():
            name, _, role = pair.rpartition("=")
            if not name.strip():
                raise InputError(f"--column takes NAME=ROLE, a column's name and what it holds, not {pair!r}")
            columns[name] = role
        settings |= {name: value for name, value in flags.items() if value is not None}
        interval, member = settings.pop("interval", None), settings.pop("as_member", None)
        seconds = parse_slot(interval) if interval else None
        return Hints(**settings, columns=columns, interval_seconds=seconds, member=member)


def _meters_table(config: Path, flags: Collection[str]) -> tuple[dict[str, Any], dict[str, str]]:
    from peerwatt.files.settings import read_toml

    table = read_toml(config).get("meters")
    settings = {key.replace("-", "_"): table[key] for key in table} if isinstance(table, dict) else {}
    columns = settings.pop("columns", {})
    if not isinstance(columns, dict) or not all(isinstance(role, str) for role in columns.values()):
        raise InputError('[meters.columns] gives each column its role, as in state = "import_kwh"', config)
    for key, value in settings.items():
        if key not in flags or key == "column":
            raise InputError(f"{key!r} is not a setting of [meters]", config)
        if not isinstance(value, str):
            raise InputError(f"{key!r} in [meters] must be text in quotes", config)
    return settings, columns

"""`peerwatt tariff`: the export and import prices that bound each slot's trades."""

from collections.abc import Mapping
from datetime import datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from peerwatt.cli.live_options import (
    DEFAULT_DEPLOYMENT,
    DeploymentFile,
    Keystore,
    PasswordFile,
    Rpc,
    open_live,
    open_market,
)
from peerwatt.cli.options import Config, Json, parse_time, parse_zone
from peerwatt.cli.output import print_json, print_table, say
from peerwatt.cli.tariff_options import TariffFlags, with_tariff_options
from peerwatt.errors import InputError
from peerwatt.market.orders import Band
from peerwatt.market.units import (
    format_price,
    parse_price,
)

if TYPE_CHECKING:
    from peerwatt.files.tariffs import Tariff

app = typer.Typer(help="Set and show the export and import price of each slot.", no_args_is_help=True)

_FILE_DAYS = 7
_SHOWN_AT_EACH_END = 10
_Zone = Annotated[
    str | None, typer.Option("--timezone", metavar="ZONE", help="The clock of all times. [default: UTC]")
]


@app.command("set")
@with_tariff_options
def set_tariff(
    tariff_flags: TariffFlags,
    export_price: Annotated[str | None, typer.Option(metavar="P", help="Per kWh.")] = None,
    import_price: Annotated[str | None, typer.Option(metavar="P", help="Per kWh.")] = None,
    tariff: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Prices by time of day or date. Needs --timezone.")
    ] = None,
    start: Annotated[
        str | None,
        typer.Option(
            "--from", metavar="TIME", help="If monthly, it may be past. [default: the first slot to come]"
        ),
    ] = None,
    end: Annotated[
        str | None, typer.Option("--to", metavar="TIME", help="End just before this date or time.")
    ] = None,
    days: Annotated[
        int | None,
        typer.Option(
            metavar="N", min=1, max=366, help="In place of --to. [default: up to 7 for a file, else no end]"
        ),
    ] = None,
    timezone: _Zone = None,
    deployment: DeploymentFile = DEFAULT_DEPLOYMENT,
    rpc: Rpc = None,
    keystore: Keystore = None,
    password_file: PasswordFile = None,
    config: Config = None,
    json: Json = False,
) -> None:
    """Set the prices of a period. Slots outside it keep theirs."""
    from peerwatt.actions import bands
    from peerwatt.files.clock import DAY
    from peerwatt.files.tariffs import slot_warnings

    if end and days:
        raise InputError("give --to or --days, not both")
    prices, zone = _prices(export_price, import_price, tariff, timezone, tariff_flags), parse_zone(timezone)
    since, until = (
        None if moment is None else int(moment.timestamp())
        for moment in (parse_time("--from", start, zone), parse_time("--to", end, zone))
    )
    within = None
    if tariff and not (end or days):
        days, within = _FILE_DAYS, prices.period
    _, market, sender = open_live(deployment, rpc, keystore, password_file)
    changes = bands.set_tariff(
        market, sender, prices, start=since, end=until, seconds=days and days * DAY, within=within
    )
    length = market.timing.slot_seconds
    starts = range(min(changes) * length, max(max(changes), min(changes) + 1) * length, length)
    for warning in slot_warnings(prices, starts, [0] * len(starts)):
        say(warning, stderr=True)
    _show(changes, length, zone, json, abridged=True)


@app.command()
def show(
    timezone: _Zone = None,
    deployment: DeploymentFile = DEFAULT_DEPLOYMENT,
    rpc: Rpc = None,
    json: Json = False,
) -> None:
    """Show the prices of the present slot, and every change to come."""
    from peerwatt.actions import bands

    zone, (_, market) = parse_zone(timezone), open_market(deployment, rpc)
    length = market.timing.slot_seconds
    _show(bands.schedule(market, market.node.block().time // length), length, zone, json)


def _prices(
    export_price: str | None,
    import_price: str | None,
    file: Path | None,
    zone: str | None,
    flags: TariffFlags,
) -> "Tariff":
    from peerwatt.files.tariffs import Tariff

    if file and zone is None:
        raise InputError("needs --timezone, to say which clock its times are on", file)
    if read := flags.read(file, zone, export_price, import_price):
        return read
    if export_price is None or import_price is None:
        raise InputError("give both --export-price and --import-price, or else --tariff")
    return Tariff.flat(Band(parse_price(export_price), parse_price(import_price)))


def _show(
    changes: Mapping[int, Band], slot_seconds: int, zone: tzinfo, json: bool, *, abridged: bool = False
) -> None:
    rows = [
        {
            "from_slot": slot,
            "from": datetime.fromtimestamp(slot * slot_seconds, zone).isoformat(),
            "export_price": format_price(band.export_price),
            "import_price": format_price(band.import_price),
        }
        for slot, band in changes.items()
    ]
    if json:
        print_json({"bands": rows})
        return
    shown = [[row["from"], row["export_price"], row["import_price"]] for row in rows]
    if abridged and (hidden := len(shown) - 2 * _SHOWN_AT_EACH_END) > 1:
        shown[_SHOWN_AT_EACH_END:-_SHOWN_AT_EACH_END] = [[f"({hidden:,} more)", "", ""]]
    print_table("Prices per kWh", ["From", "Export", "Import"], shown)
    say("The last row holds until the admin sets another.")
    if any(band.export_price >= band.import_price for band in changes.values()):
        say("Where the import price is not above the export price, members gain nothing from each other.")

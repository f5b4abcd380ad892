"""`peerwatt tariff`: the export and import prices that bound each slot's trades."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from datetime import datetime, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from peerwatt.cli.commands import App, option
from peerwatt.cli.live_options import (
    MarketFlags,
    SignerFlags,
)
from peerwatt.cli.options import Config, Json, parse_time, parse_zone
from peerwatt.cli.output import notify, print_json, print_table, say
from peerwatt.errors import InputError
from peerwatt.market.orders import Band
from peerwatt.market.units import format_price, parse_price

if TYPE_CHECKING:
    from peerwatt.tariffs.tariff import Tariff

app = App("tariff", "Set and show the export and import price of each slot.")

_FILE_DAYS = 7
_SHOWN_AT_EACH_END = 10
_Zone = Annotated[str | None, option("ZONE", "The clock of all times. [default: UTC]", "--timezone")]


@dataclass(frozen=True)
class TariffFlags:
    """How to read a tariff file. Each flag is the argument of `read_tariff` that has its name."""

    import_margin: Annotated[
        str | None, option("P", "What the retailer adds to a day-ahead price: 0.15, 15ct or 150/MWh.")
    ] = None
    export_margin: Annotated[
        str | None, option("P", "What the retailer takes off a day-ahead price for exports.")
    ] = None
    vat: Annotated[str | None, option("PERCENT", "Tax on the tariff's import price and its margin.")] = None
    price_unit: Annotated[
        str | None, option("kWh|ct/kWh|MWh", "The unit of a tariff whose heading names none.")
    ] = None
    price_column: Annotated[str | None, option("NAME", "Which of a tariff's price columns to use.")] = None
    price_area: Annotated[str | None, option("NAME", "Which of a tariff's areas to use, such as SE3.")] = None

    def read_tariff(
        self, file: Path | None, timezone: str | None, export_price: str | None, import_price: str | None
    ) -> "Tariff | None":
        """The tariff in `file`, or None if there is no file. A fixed price fills a side that it lacks."""
        typed = {one.name: getattr(self, one.name) for one in fields(TariffFlags)}
        given = {name: value for name, value in typed.items() if value is not None}
        if file is None:
            for name in given:
                raise InputError(f"--{name.replace('_', '-')} goes with --tariff FILE")
            return None
        if export_price is not None and import_price is not None:
            raise InputError("give the prices by --tariff or by --import-price and --export-price, not both")
        from peerwatt.tariffs.tariff import read_tariff

        return read_tariff(file, timezone, export_price=export_price, import_price=import_price, **given)


@app.command("set")
def set_tariff(
    flags: SignerFlags,
    tariff_flags: TariffFlags,
    export_price: Annotated[str | None, option("P", "What the retailer pays per kWh.")] = None,
    import_price: Annotated[str | None, option("P", "The retailer's price per kWh.")] = None,
    tariff: Annotated[Path | None, option("FILE", "Prices by time of day or date. Needs --timezone.")] = None,
    start: Annotated[
        str | None,
        option("TIME", "If monthly, it may be past. [default: the first slot to come]", "--from", "--start"),
    ] = None,
    end: Annotated[str | None, option("TIME", "End just before this date or time.", "--to", "--end")] = None,
    days: Annotated[
        int | None,
        option("N", "In place of --to. [default: up to 7 for a file, else no end]", min=1, max=366),
    ] = None,
    timezone: _Zone = None,
    config: Config = None,
    json: Json = False,
) -> None:
    """Set the prices of a period. Slots outside it keep theirs."""
    from peerwatt.actions import bands
    from peerwatt.files.clock import DAY
    from peerwatt.tariffs.tariff import Tariff, slot_warnings

    if end and days:
        raise InputError("give --to or --days, not both")
    if tariff and timezone is None:
        raise InputError("needs --timezone, to say which clock its times are on", tariff)
    prices = tariff_flags.read_tariff(tariff, timezone, export_price, import_price)
    if prices is None:
        if export_price is None or import_price is None:
            raise InputError("give both --export-price and --import-price, or else --tariff")
        prices = Tariff.flat(Band(parse_price(export_price), parse_price(import_price)))
    zone = parse_zone(timezone)
    since, until = (
        None if moment is None else int(moment.timestamp())
        for moment in (parse_time("--from", start, zone), parse_time("--to", end, zone))
    )
    within = None
    if tariff and not (end or days):
        days, within = _FILE_DAYS, prices.period
    _, market, sender = flags.live()
    changes = bands.set_tariff(
        market, sender, prices, start=since, end=until, seconds=days and days * DAY, within=within
    )
    length = market.timing.slot_seconds
    starts = range(min(changes) * length, max(max(changes), min(changes) + 1) * length, length)
    for warning in slot_warnings(prices, starts, [0] * len(starts)):
        notify(warning)
    _show(changes, length, zone, json, abridged=True)


@app.command()
def show(flags: MarketFlags, timezone: _Zone = None, json: Json = False) -> None:
    """Show the prices of the present slot, and every change to come."""
    from peerwatt.actions import bands

    zone, (_, market) = parse_zone(timezone), flags.connect()
    length = market.timing.slot_seconds
    _show(bands.schedule(market, market.node.block().time // length), length, zone, json)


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

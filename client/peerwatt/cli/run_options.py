"""The flags that make a run's `Settings`, shared by `simulate`, `run` and `compare`."""

import tempfile
from dataclasses import dataclass, fields, replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from peerwatt.cli.commands import option, switch
from peerwatt.cli.defaults import config_tables
from peerwatt.cli.options import FeeBps, Seed, parse_slot, parse_wait
from peerwatt.cli.tariff import TariffFlags
from peerwatt.errors import InputError, file_must_be, located

if TYPE_CHECKING:
    from peerwatt.simulation.settings import Settings

Out = Annotated[Path | None, option("DIR", "A folder for the tables and the report.")]


_CHOICES = "settlement", "forecast", "strategy"


def choice(text: str) -> str:
    """The name of a built-in choice, however it was capitalised."""
    return text.strip().lower()


@dataclass(frozen=True)
class RunFlags(TariffFlags):
    """The flags as typed. None means that the default of `Settings` holds."""

    start: Annotated[
        str | None, option("DATE", "The first day. Earlier rows are forecast history.", "--start", "--from")
    ] = None
    days: Annotated[
        int | None, option("N", "The days to run; without --start, the last N. [default: all]")
    ] = None
    slot: Annotated[str, option("LENGTH", "The length of a slot, from 5m to 60m.")] = "60m"
    settlement: Annotated[
        str | None,
        option(
            "retail|pool|monthly",
            "Who takes a forecast's miss: the retailer, or with pool and monthly first the neighbours. "
            "[default: retail]",
        ),
    ] = None
    forecast: Annotated[str | None, option("NAME", "How members forecast: {forecasts}. [default: auto]")] = (
        None
    )
    strategy: Annotated[str | None, option("NAME", "How members order: {strategies}. [default: ladder]")] = (
        None
    )
    import_price: Annotated[str | None, option("P", "The retailer's price per kWh. [default: 0.20]")] = None
    export_price: Annotated[str | None, option("P", "What the retailer pays per kWh. [default: 0.10]")] = None
    tariff: Annotated[Path | None, option("FILE", "Prices by time of use, or a day-ahead price list.")] = None
    fee_bps: FeeBps = 0
    rounds: Annotated[
        int | None, option("N", "The most rounds in a slot. [default: 1; 10 for concede and storage]")
    ] = None
    idle_rounds: Annotated[int, option("N", "Close a slot after N rounds in a row with no trade.")] = 0
    tail_rounds: Annotated[int, option("N", "Close a slot when its last N rounds brought little.")] = 0
    tail_percent: Annotated[int, option("X", "Little is under X percent of the slot's volume.")] = 5
    meter_delay: Annotated[
        str | None, option("LENGTH", "How late readings arrive, such as 24h or 3d. Not on chain.")
    ] = None
    totals_delay: Annotated[
        str | None, option("LENGTH", "How late the community's totals reach lookahead, such as 35d.")
    ] = None
    between_communities: Annotated[
        str | None,
        option("FEE", "Pool each community's leftovers with the others', at FEE per kWh. Not on chain."),
    ] = None
    shapley: Annotated[bool, switch("--shapley", "Give each member's Shapley value of the saving.")] = False
    grid: Annotated[
        Path | None, option("FILE", "A pandapower network in JSON, to report its loading and voltages.")
    ] = None
    grid_limits: Annotated[
        bool, switch("--grid-limits", "Keep orders and batteries within limits derived from --grid.")
    ] = False
    currency: Annotated[str, option("CODE", "A label for amounts, such as EUR.")] = ""
    seed: Seed = 0

    def given(self) -> list[str]:
        """The flags that differ from their defaults, as they are spelt on the command line."""
        changed = [one.name for one in fields(self) if getattr(self, one.name) != one.default]
        return [f"--{name.replace('_', '-')}" for name in changed]

    def settings(self, mechanism: str, config: Path | None, timezone: str | None) -> "Settings":
        """The settings that the flags give, with the members' tables from `config`."""
        from peerwatt.market.rounds import Closing
        from peerwatt.simulation.settings import Settings

        chosen = {
            "settlement": None if self.between_communities is None else "pool",
            **{name: choice(text) for name in _CHOICES if (text := getattr(self, name)) is not None},
            "import_price": self.import_price,
            "export_price": self.export_price,
        }
        given: dict[str, Any] = {name: value for name, value in chosen.items() if value is not None}
        settings = Settings(
            start=None if self.start is None else _parse_date(self.start),
            days=self.days,
            slot_seconds=parse_slot(self.slot),
            mechanism=choice(mechanism),
            rounds=self.rounds,
            closing=Closing(self.idle_rounds, self.tail_rounds, self.tail_percent),
            tariff=self.read_tariff(self.tariff, timezone, self.export_price, self.import_price),
            fee_bps=self.fee_bps,
            meter_delay_seconds=parse_wait("--meter-delay", self.meter_delay or "0"),
            totals_delay_seconds=parse_wait("--totals-delay", self.totals_delay or "0"),
            between_communities=self.between_communities,
            shapley=self.shapley,
            grid=self.grid,
            grid_limits=self.grid_limits,
            currency=self.currency.strip(),
            seed=self.seed,
            **given,
        )
        if config is None:
            return settings
        tables = config_tables(config, "defaults", "members.NAME", "meters")
        members = {name: _with_choices(table) for name, table in tables.get("members", {}).items()}
        with located(config):
            return replace(settings, defaults=_with_choices(tables.get("defaults", {})), members=members)


def check_folder(out: Path | None) -> None:
    """Makes the folder for `--out` now, so that a long run does not end with nowhere to write."""
    if out is None:
        return
    with file_must_be("used as a folder", out):
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()


def _parse_date(text: str) -> date:
    try:
        return date.fromisoformat(text.strip())
    except ValueError:
        raise InputError(f"--start takes a date such as 2024-03-24, not {text!r}") from None


def _with_choices(table: Any) -> Any:
    """A member's table with its names of choices in small letters. `Settings` refuses what is no table."""
    if not isinstance(table, dict):
        return table
    named = [key for key in ("forecast", "strategy", "buy", "sell") if isinstance(table.get(key), str)]
    return table | {key: choice(table[key]) for key in named}

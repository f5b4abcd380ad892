"""The settings of a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from pathlib import Path
from typing import Any

from peerwatt.agents.forecasts import make_forecaster
from peerwatt.agents.settings import DEFAULT_FORECAST, DEFAULT_STRATEGY, MemberSettings
from peerwatt.agents.strategies import find_strategy
from peerwatt.errors import InputError, located
from peerwatt.market.mechanisms import find_mechanism
from peerwatt.market.orders import Band
from peerwatt.market.rounds import Closing
from peerwatt.market.terms import Terms
from peerwatt.market.units import parse_price
from peerwatt.tariffs.tariff import Tariff

MAX_METER_DELAY_DAYS = 92
MAX_TOTALS_DELAY_DAYS = 3650
MAX_CURRENCY_LENGTH = 12


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to run a market over meter data. The names are those of the flags, and are checked at once.

    Parameters
    ----------
    start : datetime.date, optional
        The first day, on the data's own clock. Earlier readings are forecast history.
    days : int, optional
        The days to run. Without `start`, they are the last whole days. The default is all the data.
    slot_seconds : int
        The length of a slot, from 300 to 3600 seconds. A whole number of slots must make an hour.
    mechanism : str
        The auction rule.
    settlement : {"retail", "pool", "monthly"}
        Who takes a forecast's miss. Under "retail" it is the retailer. Under "pool", members' misses cancel
        each other first, so the community pays the retailer only for its net load. "monthly" gives
        the pool's bills, and on a chain it posts one amount for each member in place of the readings.
    rounds : int, optional
        The most rounds in a slot. By default 10 if a member uses `concede` or `storage`, and otherwise 1.
    closing : Closing
        The rules that end a slot before its last round.
    forecast, strategy : str
        How members forecast and order, unless `members` says otherwise.
    import_price, export_price : str or decimal.Decimal
        What the retailer charges and pays, in currency per kWh.
    tariff : Tariff, optional
        Prices by time of use, in place of those two.
    fee_bps : int
        The grid fee, in basis points of a seller's receipts.
    meter_delay_seconds : int
        How late readings reach the members' agents and the market. They come in batches as long as the delay,
        and at least once a day.
    totals_delay_seconds : int
        How late the community's totals reach batteries that plan, in batches of the same kind. They then
        estimate the missing totals from the auctions' books. A home's own readings are not delayed.
    between_communities : str or decimal.Decimal, optional
        Pools what is left after each community's own pool among the communities, at this fee in currency per
        kWh. It needs the "pool" settlement.
    shapley : bool
        Whether to work out each member's Shapley value, as a yardstick of fairness.
    grid : str or pathlib.Path, optional
        A pandapower network in JSON. The outcome then has its loading and voltages in every slot.
    grid_limits : bool
        Whether orders and batteries keep within limits that are derived from that network.
    currency : str
        A label for amounts in the report, such as "EUR". Nothing is converted.
    seed : int
        Fixes the salts, the draws and any random prices.
    defaults : mapping
        Settings for every member, as in the TOML table `[defaults]`.
    members : mapping
        Each named member's own settings, as in `[members.NAME]`. They win over all others.

    Examples
    --------
    >>> settings = peerwatt.Settings(days=14, settlement="pool", import_price="0.30", fee_bps=200)
    >>> settings.mechanism
    'midpoint'
    """

    start: date | None = None
    days: int | None = None
    slot_seconds: int = 3600
    mechanism: str = "midpoint"
    settlement: str = "retail"
    rounds: int | None = None
    closing: Closing = field(default_factory=Closing)
    forecast: str = DEFAULT_FORECAST
    strategy: str = DEFAULT_STRATEGY
    import_price: str | Decimal = "0.20"
    export_price: str | Decimal = "0.10"
    tariff: Tariff | None = None
    fee_bps: int = 0
    meter_delay_seconds: int = 0
    totals_delay_seconds: int = 0
    between_communities: str | Decimal | None = None
    shapley: bool = False
    grid: Path | str | None = None
    grid_limits: bool = False
    currency: str = ""
    seed: int = 0
    defaults: Mapping[str, Any] = field(default_factory=dict)
    members: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.start is not None and type(self.start) is not date:
            raise InputError(f"the start must be a datetime.date, not {self.start!r}")
        if self.days is not None and self.days < 1:
            raise InputError(f"a run lasts at least 1 day, not {self.days}")
        if not 300 <= self.slot_seconds <= 3600 or 3600 % self.slot_seconds:
            raise InputError("a slot lasts 5 to 60 minutes, and a whole number of slots must make an hour")
        for key in ("forecast", "strategy"):
            if key in self.defaults:
                raise InputError(f"defaults.{key}: set the {key} at the top level, beside the mechanism")
        find_mechanism(self.mechanism)
        Terms(
            rounds=1 if self.rounds is None else self.rounds, fee_bps=self.fee_bps, settlement=self.settlement
        )
        if not 0 <= self.meter_delay_seconds <= MAX_METER_DELAY_DAYS * 86_400:
            raise InputError(f"the meter delay is from 0 to {MAX_METER_DELAY_DAYS} days")
        if not 0 <= self.totals_delay_seconds <= MAX_TOTALS_DELAY_DAYS * 86_400:
            raise InputError(f"the delay of the totals is from 0 to {MAX_TOTALS_DELAY_DAYS:,} days")
        if self.fee_between() is not None and self.settlement == "retail":
            raise InputError(
                "trade between communities needs the settlement pool, since it shares what pools leave"
            )
        if self.grid_limits and self.grid is None:
            raise InputError("--grid-limits needs --grid FILE, the network to derive them from")
        if len(self.currency) > MAX_CURRENCY_LENGTH or not self.currency.isprintable():
            raise InputError(
                f"the currency is a label of up to {MAX_CURRENCY_LENGTH} characters, such as EUR"
            )
        self.prices()
        for member in (None, *self.members):
            self.of_member(member)

    def prices(self) -> Tariff:
        """The tariff, or else the flat band."""
        if self.tariff is not None:
            return self.tariff
        band = Band(parse_price(str(self.export_price)), parse_price(str(self.import_price)))
        if band.export_price > band.import_price:
            raise InputError(
                f"the export price {self.export_price} is above the import price {self.import_price}"
            )
        return Tariff.flat(band)

    def fee_between(self) -> int | None:
        """The fee on trade between communities, in millionths per kWh. None if they do not trade."""
        if self.between_communities is None:
            return None
        with located(None, "the fee between communities is a price per kWh, such as 0.02"):
            fee = parse_price(str(self.between_communities))
        if fee < 0:
            raise InputError(
                f"the fee between communities cannot be negative, as {self.between_communities} is"
            )
        return fee

    def of_member(self, member: str | None) -> MemberSettings:
        """The member's settings; for None, those of a member with none of its own."""
        own = {} if member is None else self.members.get(member, {})
        name = "defaults" if member is None else f"members.{member}"
        if not isinstance(own, Mapping):
            raise InputError(f"{name}: this must be a table")
        table = {"forecast": self.forecast, "strategy": self.strategy, **self.defaults, **own}
        settings = MemberSettings.from_table(table, name)
        make_forecaster(settings.forecast)
        find_strategy(settings.strategy)
        return settings

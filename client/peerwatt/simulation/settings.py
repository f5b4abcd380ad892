"""The settings of a run."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import date
from decimal import Decimal
from typing import Any

from peerwatt.agents.forecasts import make_forecaster
from peerwatt.agents.settings import DEFAULT_FORECAST, DEFAULT_STRATEGY, MemberSettings
from peerwatt.agents.strategies import find_strategy
from peerwatt.errors import InputError
from peerwatt.files.tariffs import Tariff
from peerwatt.market.mechanisms import find_mechanism
from peerwatt.market.orders import Band
from peerwatt.market.rounds import Closing
from peerwatt.market.terms import Terms
from peerwatt.market.units import parse_price


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How to run a market over meter data. The names are those of the flags, and are checked at once."""

    start: date | None = None
    """The first day, on the data's own clock. Earlier readings are forecast history."""
    days: int | None = None
    """Without `start`, the last whole days of the data. Without `days`, a run goes on to the data's end."""
    slot_seconds: int = 3600
    mechanism: str = "midpoint"
    rounds: int | None = None
    """The most rounds in a slot. By default 10 if a member uses `concede` or `storage`, and otherwise 1."""
    closing: Closing = field(default_factory=Closing)
    forecast: str = DEFAULT_FORECAST
    strategy: str = DEFAULT_STRATEGY
    import_price: str | Decimal = "0.20"
    export_price: str | Decimal = "0.10"
    tariff: Tariff | None = None
    """Prices by time of use, in place of the two above."""
    fee_bps: int = 0
    seed: int = 0
    defaults: Mapping[str, Any] = field(default_factory=dict)
    """Settings for every member, as in the TOML table `[defaults]`."""
    members: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """Each named member's own settings, as in `[members.NAME]`. They win over all others."""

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
        Terms(rounds=1 if self.rounds is None else self.rounds, fee_bps=self.fee_bps)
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

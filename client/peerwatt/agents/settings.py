"""One member's settings, under the keys of its TOML table."""

from collections.abc import Mapping
from datetime import time
from decimal import Decimal
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StrictInt, model_validator

from peerwatt.files.stored import Document, validated

DEFAULT_FORECAST = "auto"
DEFAULT_STRATEGY = "ladder"

Amount = Literal["surplus", "all", "none"]
_Share = Annotated[float, Field(ge=0, le=1)]
_Multiple = Annotated[Decimal, Field(ge=0, le=1000)]
_Size = Annotated[float, Field(ge=0, le=100_000)]


class BatterySettings(Document):
    """A battery. Power is at its terminals, and `efficiency` applies on the way in and again out."""

    capacity_kwh: Annotated[float, Field(ge=0.001, le=100_000)]
    charge_kw: _Size
    discharge_kw: _Size | None = None
    """By default a home battery discharges as fast as it charges, and a vehicle not at all."""
    efficiency: Annotated[float, Field(ge=0.01, le=1)] = 0.95
    initial_kwh: _Size = 0
    reserve_kwh: _Size = 0
    """The battery never discharges below this."""
    wear_cost: _Size = 0
    """What `lookahead` counts as the cost of each kWh discharged, in currency."""

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for key in ("initial_kwh", "reserve_kwh", "departure_kwh", "trip_kwh"):
            if getattr(self, key, 0) > self.capacity_kwh:
                raise ValueError(f"{key} is more than capacity_kwh")
        return self


class VehicleSettings(BatterySettings):
    """A battery that is plugged in daily from `arrival` to `departure` on the household's clock."""

    arrival: time
    departure: time
    departure_kwh: _Size
    """The charge to reach before it leaves."""
    trip_kwh: _Size
    """What it uses while away."""

    @model_validator(mode="before")
    @classmethod
    def _times_are_not_numbers(cls, table: Any) -> Any:
        # Pydantic would read `arrival = 18` as 18 seconds past midnight.
        for key in ("arrival", "departure"):
            if isinstance(table, Mapping) and not isinstance(table.get(key, ""), str | time):
                raise ValueError(f'{key} is a time of day, such as "18:00"')
        return table

    @model_validator(mode="after")
    def _stays(self) -> Self:
        if self.arrival.tzinfo or self.departure.tzinfo:
            raise ValueError("arrival and departure are on the household's clock, and take no offset")
        if self.arrival == self.departure:
            raise ValueError("arrival and departure are the same time")
        return self


class MemberSettings(Document):
    """How a member forecasts and orders, and what it can store."""

    forecast: str = DEFAULT_FORECAST
    strategy: str = DEFAULT_STRATEGY
    buy: Amount = "surplus"
    sell: Amount = "surplus"
    buy_share: _Share = 1
    sell_share: _Share = 1
    bid_limit: _Multiple = Decimal("0.95")
    """The highest bid, as a multiple of the import price."""
    ask_limit: _Multiple = Decimal("1.1")
    """The lowest ask, as a multiple of the export price."""
    whole: bool = False
    opening_bid: _Multiple = Decimal(1)
    """Where `concede` starts, as a multiple of the export price."""
    opening_ask: _Multiple = Decimal(1)
    """Where `concede` starts, as a multiple of the import price."""
    price_step: _Share = 0.2
    """How far `storage` moves its price in a round, as a share of the band."""
    z1: _Size = 1
    """How much a charged battery holds back the demand of `storage` for its load."""
    z2: _Size = 25
    """How much a charged battery holds back the demand of `storage` for more charge."""
    storage_share: Annotated[float, Field(gt=0, le=1)] | None = None
    """The member's part of the community's storage, for `lookahead`. By default it is estimated."""
    step_cost: _Size = 0.0005
    """The least expected gain, in currency, for which `lookahead` adds a step. An order needs twice that."""
    bus: StrictInt | str | None = None
    """The name or index of the member's bus in a power grid. By default the member's name is looked for."""
    battery: BatterySettings | None = None
    vehicle: VehicleSettings | None = None

    @property
    def stores(self) -> bool:
        """Whether the member has a battery or a vehicle."""
        return bool(self.battery or self.vehicle)

    @classmethod
    def from_table(cls, table: Mapping[str, Any], name: str = "") -> Self:
        """Settings from a TOML table. An error names the table by `name`, and the key at fault."""
        return validated(cls, table, None, name)

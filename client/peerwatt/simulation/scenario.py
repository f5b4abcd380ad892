"""Everything about a run that no mechanism can change: its slots, prices, loads and forecasts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta, timezone
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, Union

import numpy as np

from peerwatt.agents.briefing import PAST_DAYS
from peerwatt.agents.forecasts import Forecast, Past
from peerwatt.agents.forecasts.batch import Request, forecast_all
from peerwatt.agents.settings import MemberSettings
from peerwatt.agents.strategies import find_strategy
from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY
from peerwatt.files.frames import is_frame
from peerwatt.market.orders import Band, Limits
from peerwatt.market.terms import Terms
from peerwatt.meters.reader import Meters, read_meters
from peerwatt.meters.slots import SlotGrid
from peerwatt.simulation.meter_delay import late_forecast
from peerwatt.simulation.settings import Settings

if TYPE_CHECKING:
    from pandas import DataFrame

MeterData: TypeAlias = Union[Meters, SlotGrid, "DataFrame"]
Progress = Callable[[int, int], None]
"""Takes the steps done and the steps in all."""


class Member(NamedTuple):
    """A household over the run's slots. `load_wh` is its net load before any battery, NaN where unread."""

    name: str
    community: str
    settings: MemberSettings
    load_wh: Floats
    consumption_wh: Floats
    generation_wh: Floats
    forecast: Forecast
    limits: Limits = Limits()
    """The most that the grid lets it import and export in a slot."""
    earlier_wh: Sequence[float] = ()
    """Its net load in the slots just before the run, as far back as a plan looks."""


@dataclass(frozen=True)
class Period:
    """Consecutive slots, each with its start in Unix time, its local clock and its band."""

    starts: range
    utc_offsets: Sequence[int]
    bands: Sequence[Band]

    def __repr__(self) -> str:
        return f"<Period: {len(self):,} slots from {self.begins.isoformat()} to {self.ends.isoformat()}>"

    def __len__(self) -> int:
        return len(self.starts)

    @property
    def slot_seconds(self) -> int:
        return self.starts.step

    @cached_property
    def inverted(self) -> list[bool]:
        """For each slot, whether the retailer pays more than it charges. Nothing is traded or shared then."""
        return [band.import_price < band.export_price for band in self.bands]

    @property
    def begins(self) -> datetime:
        """The start of the first slot, on the data's own clock."""
        return _local(self.starts.start, self.utc_offsets[0])

    @property
    def ends(self) -> datetime:
        """The end of the last slot, on the data's own clock."""
        return _local(self.starts[-1] + self.slot_seconds, self.utc_offsets[-1])


@dataclass(frozen=True)
class Scenario:
    """The members, in order of admission, over a period."""

    period: Period
    members: tuple[Member, ...]
    notes: tuple[str, ...]

    def communities(self) -> dict[str, list[Member]]:
        """The members of each market."""
        communities: dict[str, list[Member]] = {}
        for member in self.members:
            communities.setdefault(member.community, []).append(member)
        return communities

    def terms(self, settings: Settings) -> Terms:
        """The terms of every market in the run."""
        own = [member.settings for member in self.members]
        return Terms(
            mechanism=settings.mechanism,
            rounds=settings.rounds or max(find_strategy(member.strategy).rounds for member in own),
            fee_bps=settings.fee_bps,
            whole_steps=any(member.whole for member in own),
            metered=True,
            settlement=settings.settlement,
        )


def prepare(meters: MeterData, settings: Settings, progress: Progress | None = None) -> Scenario:
    """Chooses the slots, and makes every member's forecasts for them."""
    grid = on_grid(meters, settings.slot_seconds)
    if grid.slot_seconds != settings.slot_seconds:
        raise InputError(f"the readings are in slots of {grid.slot_seconds} s, not {settings.slot_seconds} s")
    if strangers := [name for name in settings.members if name not in grid.members]:
        raise InputError(f"there are settings for the member {strangers[0]!r}, who is not in the meter data")
    if reserved := {Terms().grid, Terms().retailer, Terms().sponsor}.intersection(grid.members):
        raise InputError(f"{min(reserved)!r} names an account of the market, and cannot name a member")
    slots = choose_slots(grid, settings.start, settings.days)
    run = slice(slots.start, slots.stop)
    if np.isnan(grid.net_wh[:, run]).all():
        raise InputError("no member has a net reading in the chosen days")
    first = grid.start + slots.start * grid.slot_seconds
    starts = range(first, first + len(slots) * grid.slot_seconds, grid.slot_seconds)
    utc_offsets = grid.utc_offsets[run].tolist()
    period = Period(starts, utc_offsets, settings.prices().bands(starts, utc_offsets))

    own = [settings.of_member(name) for name in grid.members]
    requests = [Request(one.forecast, _past(grid, row)) for row, one in enumerate(own)]
    earlier = slice(max(slots.start - PAST_DAYS * DAY // grid.slot_seconds, 0), slots.start)
    members = []
    for row, forecast in enumerate(_forecasts(requests, slots, settings, progress)):
        channels = grid.net_wh[row, run], grid.consumption_wh[row, run], grid.generation_wh[row, run]
        member = Member(grid.members[row], grid.communities[row], own[row], *channels, forecast)
        members.append(member._replace(earlier_wh=grid.net_wh[row, earlier].tolist()))
    return Scenario(period, tuple(members), grid.notes)


def on_grid(meters: MeterData, slot_seconds: int) -> SlotGrid:
    """The readings in slots, whichever form they come in. A grid stays as it is."""
    if isinstance(meters, SlotGrid):
        return meters
    if isinstance(meters, Meters):
        return meters.on_grid(slot_seconds)
    if is_frame(meters):
        return read_meters(meters).on_grid(slot_seconds)
    raise InputError(f"give the result of read_meters or a DataFrame, not a {type(meters).__name__}")


def _forecasts(
    requests: Sequence[Request], slots: range, settings: Settings, progress: Progress | None
) -> list[Forecast]:
    if not settings.meter_delay_seconds:
        return forecast_all(requests, slots, progress)
    forecasts = []
    for model, past in requests:
        forecasts.append(late_forecast(model, past, slots, settings))
        if progress:
            progress(len(forecasts), len(requests))
    return forecasts


def _past(grid: SlotGrid, row: int) -> Past:
    channels = grid.net_wh[row], grid.consumption_wh[row], grid.generation_wh[row]
    weather = {column: values[row] for column, values in grid.weather.items()}
    return Past(grid.start, grid.slot_seconds, grid.utc_offsets, *channels, weather)


def choose_slots(grid: SlotGrid, start: date | None, days: int | None) -> range:
    """The grid's slots from `start` for `days`. The data must reach into the first day and the last."""
    count = len(grid.utc_offsets)
    first_day, last_day = (
        _local(grid.start + slot * grid.slot_seconds, int(grid.utc_offsets[slot])).date()
        for slot in (0, count - 1)
    )
    covered = f"the readings run from {first_day} to {last_day}"
    if start is not None and not first_day <= start <= last_day:
        raise InputError(f"the run cannot start on {start}: {covered}")
    if days is not None and days > (last_day - (start or first_day)).days + 1:
        raise InputError(f"there are not {days} days from {start or first_day}: {covered}")
    if start is None and days is not None:
        cut_short = grid.slot_at(last_day + timedelta(1)) > count
        start = max(last_day - timedelta(days - 1 + cut_short), first_day)
    first = 0 if start is None else max(grid.slot_at(start), 0)
    stop = count if start is None or days is None else min(grid.slot_at(start + timedelta(days)), count)
    return range(first, stop)


def _local(unix_time: int, utc_offset: int) -> datetime:
    return datetime.fromtimestamp(unix_time, UTC).astimezone(timezone(timedelta(seconds=utc_offset)))

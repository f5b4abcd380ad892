"""What a household expects of the coming day, from the same hours of past days.

Besides its own load it expects a *duty*: its share of the community's net load, before its own batteries act.
A battery that cancels its duty does its part to bring the community's net load to zero. The duty of a past
slot is the share times the pool's net load, less what the household's batteries took. If all shares add up to
one, the duties add up to the community's load without batteries. If they do not, the batteries still settle
where the pool's net load is zero, only faster or slower, so a rough share is enough.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from peerwatt.agents.briefing import PAST_DAYS, Briefing, columns
from peerwatt.agents.forecasts.model import LEAD
from peerwatt.agents.situation import Outlook
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY

HOMES_PER_BATTERY = 3.0
"""Unless it is told its share of the storage, a battery takes on the load of this many average members."""
FIRST_DUTY = 1.7
"""Until pools show otherwise, the duty is taken to be this multiple of the household's own load."""
PERSISTENCE = 0.3
"""The part of the latest surprise in the duty that is expected to last into the slot."""
DOUBT_NOW, DOUBT_LATER = 2.0, 1.8
"""How far the duty may be from its case, in standard deviations of the part that the own load leaves open."""
DOUBT_ESTIMATED = 3.6
"""`DOUBT_NOW` where the totals are estimates, which swing less than true ones do."""

_NEARBY_SECONDS = 3600


@dataclass(frozen=True)
class Prospects:
    """Equally likely cases for some slots. The tables have a row a slot and a column a case."""

    load_wh: Floats
    duty_wh: Floats
    doubt_wh: Floats
    """For each slot, how far the duty may be from that of its case."""
    export_prices: Floats
    import_prices: Floats

    def plus(self, flow_wh: Floats) -> "Prospects":
        """The same prospects, with another battery's flows added to the load."""
        return replace(self, load_wh=self.load_wh + flow_wh, duty_wh=self.duty_wh + flow_wh)


def load_cases(outlook: Outlook) -> Floats:
    """Equally likely loads for the slot: the forecast's quantiles, or else its one value."""
    if outlook.quantiles_wh is None or math.isnan(sum(outlook.quantiles_wh)):
        return np.array([outlook.net_wh], float)
    return np.array(outlook.quantiles_wh, float)


def pool_band(outlook: Outlook, briefing: Briefing) -> tuple[float, float]:
    """What the pool paid for an export at this time of day, and what it charged for an import, on average.

    The prices are those of the slot's own band. With no pools to go by, they are the retailer's.
    """
    floor, ceiling = outlook.band
    starts = (outlook.start - days * DAY for days in range(1, PAST_DAYS + 1))
    pools = [totals for start in starts if (totals := briefing.pools.get(start))]
    if not pools:
        return floor, ceiling
    sold = sum(min(imported / max(exported, 1), 1) for imported, exported, _ in pools) / len(pools)
    bought = sum(min(exported / max(imported, 1), 1) for imported, exported, _ in pools) / len(pools)
    half = (ceiling - floor) / 2
    return floor + half * sold, ceiling - half * bought


def expect(
    outlook: Outlook, briefing: Briefing, slot_seconds: int, share: float | None
) -> tuple[Prospects, Prospects]:
    """The prospects for the slot itself, and those for the 24 hours after it."""
    day_slots = max(round(DAY / slot_seconds), LEAD)
    newest = outlook.start - LEAD * slot_seconds
    week = range(newest - (PAST_DAYS * day_slots - 1) * slot_seconds, newest + 1, slot_seconds)
    own_wh, metered_wh = _by_time_of_day(columns(briefing.own, week, 2))
    load_wh, cases_wh = _filled(own_wh, outlook.net_wh), load_cases(outlook)[None]
    band, bands = np.array([outlook.band], float).T, _bands(outlook, briefing, slot_seconds, day_slots)
    if not briefing.pooled:
        # A week of sun must not make it sure enough to export what it could store. One case has no surplus.
        load_wh = _from_next_slot(load_wh)
        load_wh = np.concatenate([load_wh, _mean(np.maximum(load_wh, 0))], axis=1)
        return Prospects(cases_wh, cases_wh, np.ones(1), *band), Prospects(
            load_wh, load_wh, np.ones(day_slots), *bands
        )

    imported_wh, exported_wh, members = _by_time_of_day(columns(briefing.pools, week, 3))
    if share is None:
        share = HOMES_PER_BATTERY / np.fmax.reduce(members, axis=None, initial=HOMES_PER_BATTERY)
    known_wh = share * (imported_wh - exported_wh) - _or_zero(metered_wh - own_wh)
    # A day without a pool gets a guess from its own load, corrected by the days that have one.
    guess_wh = load_wh * FIRST_DUTY
    known = ~np.isnan(known_wh)
    error_wh = _or_zero(known_wh - guess_wh).sum(axis=1, keepdims=True) / (
        known.sum(axis=1, keepdims=True) + 1
    )
    duty_wh = np.where(known, known_wh, guess_wh + error_wh)

    # In the slot itself, the duty follows the forecast load as closely as it has around this time of day.
    reach = max(_NEARBY_SECONDS // slot_seconds, 1)
    nearby = np.arange(-reach, reach + 1) % len(load_wh)
    load_swing, duty_swing = (wh - _mean(wh) for wh in (load_wh[nearby], duty_wh[nearby]))
    slope = min(max(((load_swing * duty_swing).sum() + 1) / ((load_swing**2).sum() + 1), 0), 2)
    rest_wh = _mean(duty_wh - slope * load_wh)[:, 0]
    surprise_wh = known_wh[-LEAD, -1] - slope * own_wh[-LEAD, -1] - rest_wh[-LEAD]
    doubt = DOUBT_NOW + briefing.estimated * (DOUBT_ESTIMATED - DOUBT_NOW)
    now = Prospects(
        cases_wh,
        slope * cases_wh + rest_wh[0] + PERSISTENCE * (0 if math.isnan(surprise_wh) else surprise_wh),
        doubt * _deviation((duty_swing - slope * load_swing).ravel("K")[None]) + 1,
        *band,
    )
    load_wh, duty_wh = _from_next_slot(load_wh), _from_next_slot(duty_wh)
    return now, Prospects(load_wh, duty_wh, DOUBT_LATER * _deviation(duty_wh - load_wh) + 1, *bands)


def _by_time_of_day(week: Floats) -> Floats:
    """Each series of the days up to slot t-2 as a table.

    It has a row for each time of day, beginning with that of slot t, and a column for each day.
    """
    days = week.reshape(len(week), PAST_DAYS, -1)
    return np.concatenate([days[..., LEAD - 1 :], days[..., : LEAD - 1]], axis=2).swapaxes(1, 2)


def _from_next_slot(table: Floats) -> Floats:
    return np.concatenate([table[1:], table[:1]])


def _bands(outlook: Outlook, briefing: Briefing, slot_seconds: int, slots: int) -> Floats:
    """The export prices and the import prices of the slots after this one."""
    first, stop = outlook.start + slot_seconds, outlook.start + (slots + 1) * slot_seconds
    prices = columns(briefing.bands, range(first, stop, slot_seconds), 2)
    if np.isnan(prices).any():
        earlier = columns(briefing.bands, range(first - DAY, stop - DAY, slot_seconds), 2)
        for stand_in in earlier, np.array([outlook.band], float).T:
            prices = np.where(np.isnan(prices), stand_in, prices)
    return prices


# On small tables, NumPy's own `mean`, `std` and `nan_to_num` spend most of their time on their arguments.
def _mean(table: Floats) -> Floats:
    mean: Floats = table.sum(axis=1, keepdims=True) / table.shape[1]
    return mean


def _deviation(table: Floats) -> Floats:
    return np.sqrt(_mean((table - _mean(table)) ** 2)[:, 0])


def _or_zero(table: Floats) -> Floats:
    return np.where(np.isnan(table), 0, table)


def _filled(table: Floats, otherwise: float) -> Floats:
    """The table with each gap filled from the known values of its row, or with `otherwise` if it has none."""
    unknown = np.isnan(table)
    if not unknown.any():
        return table
    counts = np.maximum((~unknown).sum(axis=1, keepdims=True), 1)
    known_first = np.take_along_axis(table, np.argsort(unknown, axis=1, kind="stable"), axis=1)
    stand_ins = np.take_along_axis(known_first, np.arange(table.shape[1]) % counts, axis=1)
    filled: Floats = np.nan_to_num(np.where(unknown, stand_ins, table), nan=otherwise)
    return filled

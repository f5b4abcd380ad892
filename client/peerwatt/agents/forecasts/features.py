"""What the fitted models see of a slot: the calendar, the household's habits, its latest readings, the sun.

Everything is computed in whole Wh or slot by slot, so a slot's row is the same to the last bit whichever
span it is computed in.
"""

from dataclasses import dataclass

import numpy as np

from peerwatt.agents.forecasts.model import LEAD, Past, at
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY

HABIT_DAYS = 28
RECENT_DAYS = 14
LOOKBACK_DAYS = HABIT_DAYS + 2
"""How far before a slot its row reaches."""

_CLEARNESS = 0.7
"""The share of a clear day's generation that is assumed until the sun is up."""


@dataclass(frozen=True)
class Features:
    """A row of `inputs` for each slot, NaN where unknown, and two estimates of the slot's generation."""

    inputs: Floats
    expected_generation_wh: Floats
    clear_generation_wh: Floats

    def rows(self, which: np.ndarray) -> "Features":
        return Features(
            self.inputs[which], self.expected_generation_wh[which], self.clear_generation_wh[which]
        )


def describe(past: Past, slots: range, lead: int) -> Features:
    """The rows of consecutive `slots`, taking the reading `lead` slots back as the latest."""
    day = past.day_slots
    hour = max(day // 24, 1)
    span = np.arange(slots.start - LOOKBACK_DAYS * day, slots.stop)
    net = np.rint(at(past.net_wh, span))
    generation = np.rint(at(past.generation_wh, span))
    # A meter that shows only the net load hides some generation, but its exports still follow the sun.
    generation = np.where(np.isnan(generation + net), np.maximum(-net, 0), generation)

    # Habits are wanted for the slots asked for and for the latest readings before them.
    frame = _Frame(len(slots), before=lead + day, day=day, hour=hour, lead=lead)
    sun, expected, clear = _sun_columns(generation, frame)
    load, usual, latest = _load_columns(net + generation, frame)
    columns = [
        *_calendar_columns(past, slots),
        *sun,
        *load,
        frame.back(net, lead),
        usual - expected,
        latest - expected,
        (usual + latest) / 2 - expected,
    ]
    for name in sorted(past.weather):
        columns += _weather_columns(at(past.weather[name], span), frame)
    return Features(np.stack(columns, axis=1), np.rint(expected), clear)


@dataclass(frozen=True)
class _Frame:
    """Look-ups in series that all end with the last slot asked for."""

    asked: int
    before: int
    day: int
    hour: int
    lead: int

    def back(self, series: Floats, slots: int) -> Floats:
        """For each slot asked for, the value this many slots earlier."""
        return series[len(series) - self.asked - slots : len(series) - slots]

    def total(self, series: Floats, hours: int) -> Floats:
        """For each slot asked for, the sum over the latest known hours of a series with no gaps."""
        running = np.cumsum(series)
        return self.back(running, self.lead) - self.back(running, self.lead + hours * self.hour)

    def days(self, series: Floats, count: int, shift: int = 0) -> Floats:
        """The same time on earlier days, a row a day, for the slots asked for and `before` more."""
        ends = len(series) + shift - self.day * np.arange(1, count + 1)
        return np.stack([at(series, np.arange(end - self.asked - self.before, end)) for end in ends])

    def filled(self, series: Floats, usual: Floats) -> Floats:
        """The end of the series, with the usual value in each gap."""
        tail = series[-len(usual) :]
        return np.nan_to_num(np.where(np.isnan(tail), usual, tail))

    def hourly(self, series: Floats) -> Floats:
        """The mean over the hour around each slot. Short slots are too noisy to show a habit one by one."""
        padded = np.pad(series, (self.hour // 2, self.hour), constant_values=np.nan)
        return np.rint(_mean(np.stack([padded[i : i + len(series)] for i in range(self.hour)])))


def _calendar_columns(past: Past, slots: range) -> list[Floats]:
    asked = np.arange(slots.start, slots.stop)
    # The clock of the latest known slot, because a live agent has no later one.
    local = past.start + asked * past.slot_seconds + past.utc_offsets.take(asked - LEAD, mode="clip")
    days, seconds = np.divmod(local, DAY)
    angle = 2 * np.pi * seconds / DAY
    weekday = (days + 3.0) % 7  # The Unix epoch fell on a Thursday.
    waves = [wave(turns * angle) for turns in (1, 2) for wave in (np.sin, np.cos)]
    return [angle, *waves, weekday, weekday // 5]


def _sun_columns(generation: Floats, frame: _Frame) -> tuple[list[Floats], Floats, Floats]:
    """Clouds last, but the sun moves: the latest share of a clear day's yield is carried to the slot."""
    days = frame.days(generation, RECENT_DAYS)
    clear, usual = np.nan_to_num(np.fmax.reduce(days)), np.nan_to_num(median_of_known(days))
    known = frame.filled(generation, usual)
    clear_now, usual_now = frame.back(clear, 0), frame.back(usual, 0)
    # A quarter of a percent of a clear day's yield: below that a reading says little about the sky.
    dim = 1 + frame.total(clear, 24) / 400

    def clearness(actual: Floats, possible: Floats, doubt: Floats) -> Floats:
        return np.clip((actual + _CLEARNESS * doubt) / (possible + doubt), 0, 1.2)

    latest, previous = (
        clearness(frame.back(known, back), frame.back(clear, back), dim / frame.hour)
        for back in (frame.lead, frame.lead + frame.hour)
    )
    hours_3, hours_24 = (clearness(frame.total(known, n), frame.total(clear, n), dim) for n in (3, 24))
    expected = 0.35 * usual_now + 0.65 * latest * clear_now
    columns = [clear_now, usual_now, expected, frame.back(known, frame.lead), frame.back(known, frame.day)]
    columns += [latest, hours_3, hours_24, latest * clear_now, hours_3 * clear_now]
    columns.append(np.abs(latest - previous) * clear_now)
    return columns, expected, clear_now


def _load_columns(consumption: Floats, frame: _Frame) -> tuple[list[Floats], Floats, Floats]:
    smooth = frame.hourly(consumption)
    days = frame.days(smooth, HABIT_DAYS)
    usual = median_of_known(days[:RECENT_DAYS])
    known = frame.filled(consumption, usual)
    latest = frame.back(known, frame.lead)
    usual_now = frame.back(usual, 0)
    usual_now = np.where(np.isnan(usual_now), latest, usual_now)
    habits = [days[0], days[6], _mean(days), _mean(days[:5]), np.fmin.reduce(days[:7]), _mean(days[6::7])]
    habits += [_mean(frame.days(smooth, 7, shift)) for shift in (-frame.hour, frame.hour)]
    columns = [frame.back(habit, 0) for habit in habits]
    columns = [np.where(np.isnan(column), usual_now, column) for column in columns]
    columns += [usual_now, latest, frame.back(known, frame.lead + 1), latest - frame.back(usual, frame.lead)]
    columns += [frame.total(known, hours) for hours in (2, 6, 24)]
    columns.append(np.min([frame.back(known, frame.lead + back) for back in range(4)], axis=0))
    return columns, usual_now, latest


def _weather_columns(series: Floats, frame: _Frame) -> list[Floats]:
    """The latest value, its trend, and the value to expect if today stays as unusual as it is."""
    usual = median_of_known(frame.days(series, 7))
    latest = frame.back(series, frame.lead)
    unusual = latest - frame.back(usual, frame.lead)
    trend = latest - frame.back(series, frame.lead + frame.hour)
    return [latest, trend, unusual, frame.back(usual, 0) + unusual]


def _mean(rows: Floats) -> Floats:
    """Of each column's known values. NumPy's own versions are slow, and warn about an empty column."""
    count = np.sum(~np.isnan(rows), axis=0)
    mean: Floats = np.nansum(rows, axis=0) / np.where(count > 0, count, np.nan)
    return mean


def median_of_known(rows: Floats) -> Floats:
    """Of each column; NaN for one with no known value."""
    count = np.sum(~np.isnan(rows), axis=0)
    middle = np.stack([np.maximum(count - 1, 0) // 2, count // 2])
    median: Floats = np.take_along_axis(np.sort(rows, axis=0), middle, axis=0).mean(axis=0)
    return median


@dataclass(frozen=True)
class Scaling:
    """Each column's mean in training, and one over its deviation: 0 for a column that never varied."""

    mean: Floats
    factor: Floats

    @classmethod
    def of(cls, inputs: Floats) -> "Scaling":
        count = np.maximum(np.sum(~np.isnan(inputs), axis=0), 1)
        mean = np.nansum(inputs, axis=0) / count
        deviation = np.sqrt(np.nansum((inputs - mean) ** 2, axis=0) / count)
        return cls(mean, 1 / np.where(deviation > 1e-6, deviation, np.inf))

    def __call__(self, inputs: Floats) -> Floats:
        """An unknown value becomes the mean, and a wild one is pulled in."""
        scaled: Floats = np.arcsinh(np.nan_to_num((inputs - self.mean) * self.factor))
        return scaled

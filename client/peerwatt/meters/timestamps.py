"""The times of a meter file's readings, in two steps.

`TimeReader` turns a table's time columns into times on the file's own clock. `place` then moves one track's
times to UTC, which needs the order of its rows wherever the clocks change, and leaves one reading for each.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.clock import DAY, Times, find_zone, offsets_at, spell_time, to_instants, wall_offsets
from peerwatt.files.columns import Column, requiring
from peerwatt.files.stamps import (
    NO_OFFSET,
    Stamps,
    exclusive_end,
    offset_named,
    parse_clock,
    parse_clock_range,
    parse_stamp,
    read_stamps,
    split_ranges,
    split_zone,
)
from peerwatt.files.table import Table
from peerwatt.files.text import quote, words
from peerwatt.meters.hints import Hints
from peerwatt.meters.notes import Notes, count
from peerwatt.meters.totals import adds_up
from peerwatt.meters.tracks import Track, same
from peerwatt.meters.vocabulary import Meaning, Publisher

_NUMBERED = re.compile(r"(?:h|he|hr|hour|hora|heure|uur|stunde|p|period|interval|q|hh)? ?([0-9]{1,4})")
_DURATION = re.compile(r"(?:pt)?([0-9]{1,5})(?:[.,]0+)? ?(?:([smh])[a-z]*)?")
_DURATION_WORDS = {
    "(1 ?)?(quarter ?(of an )?hour(ly)?|viertelstunde|kwartier)": 900,
    "(1 ?)?half ?(an )?hour(ly)?": 1800,
    "hour(ly)?|stunde|stundlich|uur|heure|horaire|hora": 3600,
    "(1 ?)?day|daily|tag|dag|jour|p1d": DAY,
}
_HOUR = 3600
_FEWEST_ACROSS = 12
_ORDERS = {"dd mm yy": "dmy", "mm dd yy": "mdy"}

_TimeColumn = tuple[Column, str, str]
"""A column, the edge that its name gives it, and the kind of its cells."""


@dataclass(frozen=True)
class RowTimes:
    """The times of a table's readings. With one row a day, each array has a column for each reading."""

    wall: Times
    offsets: Times
    seconds: Times
    edge: str


class Across(NamedTuple):
    """The columns that hold one day's readings, and the time or number that heads each."""

    indexes: list[int]
    labels: list[int]
    kind: str
    """clock, range or number."""


def find_across(header: Sequence[str]) -> Across | None:
    """The columns of a table with one row a day, or None for any other table."""
    if len(header) > _FEWEST_ACROSS:
        for kind, parser in (("clock", _clock_label), ("range", _range_start), ("number", _period_number)):
            labels = {at: label for at, name in enumerate(header) if (label := parser(name)) is not None}
            if len(labels) >= _FEWEST_ACROSS:
                return Across(list(labels), list(labels.values()), kind)
    return None


class TimeReader:
    """Reads a table's time columns. Their names say start or end, and their cells say date or time of day."""

    def __init__(
        self, table: Table, meanings: Sequence[Meaning], publisher: Publisher, hints: Hints, notes: Notes
    ) -> None:
        self._table, self._publisher, self._hints, self._notes = table, publisher, hints, notes
        ranked = sorted(zip(table.columns, meanings, strict=True), key=lambda pair: pair[1].rank)
        self._durations = [column for column, meaning in ranked if meaning.role == "duration"]
        self._zones = [column for column, meaning in ranked if meaning.role == "zone"]
        timed = [(column, meaning) for column, meaning in ranked if meaning.role == "time"]
        if any(meaning.given and _kind_of(column) == "stamp" for column, meaning in timed):
            timed = [(column, meaning) for column, meaning in timed if meaning.given or meaning.edge]
        self._columns = _with_ranges([(column, meaning.edge, _kind_of(column)) for column, meaning in timed])
        if not any(kind in ("stamp", "date") for _, _, kind in self._columns):
            unnamed = [(one, "", _kind_of(one, counts=False)) for one, meaning in ranked if not meaning.role]
            dated = [entry for entry in _with_ranges(unnamed) if entry[2] in ("stamp", "date")]
            dated = [entry for entry in dated[:2] if entry is dated[0] or entry[1] == "end"]
            # With nothing that looks like a date, the best-named column is read, and its fault is reported.
            self._columns += dated or [(column, edge, "stamp") for column, edge, _ in self._columns[:1]]
        if not self._columns:
            raise table.error(f"no time column among {table.list_columns()}: give --column NAME=timestamp")

    def down(self) -> RowTimes:
        """The times in a table with one reading of a register to a row."""
        edges = {edge for _, edge, kind in self._columns if kind not in ("", "date")} or {self._columns[0][1]}
        if self._find(["stamp"], ["end"]) and self._find(["date"], ["start"]):
            edges.add("start")  # Every start is a midnight.
        edge = next(edge for edge in ("start", "", "end") if edge in edges)
        timing = self._side(edge)
        if edge != "end" and "end" in edges and not timing.seconds.any():
            return self._with_ends(timing, self._side("end"))
        if self._durations:
            column = self._durations[0]
            return replace(timing, seconds=column.array(lambda text: _duration_seconds(text, column.name)))
        return timing

    def across(self, across: Across) -> RowTimes:
        """The times in a table with one row a day."""
        days = self._stamps(self._find(("date", "stamp"), ("", "start", "end")) or self._columns[0][0])
        labels = np.array(across.labels)
        if across.kind == "number":
            self._check_even(labels, across)
            return self._by_number(days.wall[:, None], labels[None, :])
        if labels[-1] == 0:
            labels[-1] = DAY
        step = self._check_even(labels, across)
        edge = "start" if across.kind == "range" or labels[0] == 0 else "end" if labels[-1] == DAY else ""
        edge = edge or self._hints.stamp or ""
        if not edge:
            raise self._table.error("the times in the header may start or end intervals: give --stamp")
        wall = days.wall[:, None] + labels - (step if edge == "end" else 0)
        return RowTimes(wall, same(wall, NO_OFFSET), same(wall, step), "start")

    def _check_even(self, labels: Times, across: Across) -> int:
        steps = np.diff(labels)
        uneven = (steps != steps[0]) | (steps <= 0)
        if uneven.any():
            name = self._table.columns[across.indexes[int(uneven.argmax()) + 1]].name
            raise self._table.error(f"the times in the header do not rise evenly at {quote(name)}")
        return int(steps[0])

    def _find(self, kinds: Sequence[str], edges: Sequence[str]) -> Column | None:
        for edge in edges:
            found = [column for column, own, kind in self._columns if own == edge and kind in kinds]
            if found:  # A time that is fixed to UTC beats the same time on a wall clock.
                return next(filter(_is_absolute, found), found[0])
        return None

    def _side(self, edge: str) -> RowTimes:
        """The times in the columns of one edge, with the date from another column if they have none."""
        part = None if self._find(["stamp"], [edge]) else self._find(("clock", "range", "number"), [edge])
        dates = self._find(["stamp"], [edge]) or self._find(("date", "stamp"), (edge, "", "start", "end"))
        stamps = self._stamps(dates or self._columns[0][0])
        timing = RowTimes(
            stamps.wall, stamps.offsets, same(stamps.wall, 0), "end" if stamps.ends_days else ""
        )
        if part is not None:
            timing = self._add_times(stamps.wall - stamps.wall % DAY, part.complete())
        if (local := timing.offsets == NO_OFFSET).any():
            timing = replace(timing, offsets=np.where(local, self._offsets(dates, part), timing.offsets))
        if timing.seconds.any():
            return timing
        return replace(timing, edge=edge or self._hints.stamp or timing.edge or self._publisher.stamp)

    def _offsets(self, *columns: Column | None) -> int | Times:
        """The UTC offsets that a heading or a column of zones gives to times with none of their own."""
        for column in filter(None, columns):
            if (offset := offset_named(column.name)) is not None:
                return offset
        for column in self._zones:
            return column.array(lambda text: _zone_offset(text, self._hints.timezone))
        return NO_OFFSET

    def _stamps(self, column: Column) -> Stamps:
        named = next((order for name, order in _ORDERS.items() if name in words(column.name)), None)
        stamps = read_stamps(column, self._table.spelling, named or self._publisher.date_order)
        if stamps.order and not self._hints.date_order:
            self._notes.add(column.path, f"dates were read in the order {stamps.order}")
        return stamps

    def _add_times(self, days: Times, column: Column) -> RowTimes:
        kind = _kind_of(column)
        if kind == "number":
            numbers = column.array(requiring(_period_number, "the number of an hour or period"))
            return self._by_number(days, numbers)
        if kind == "range":
            ranges = np.array(list(column.parse(requiring(parse_clock_range, "a range such as 07:00-07:30"))))
            lengths = _mend_lengths(exclusive_end(ranges[:, 1]) - ranges[:, 0], column)
            wall = days + ranges[column.codes, 0]
            return RowTimes(wall, same(wall, NO_OFFSET), lengths[column.codes], "start")
        seconds, offsets = column.array(requiring(_clock_with_zone, "a time such as 07:30")).T
        edge = "end" if (seconds == DAY).any() else ""
        return RowTimes(days + seconds, offsets, same(days, 0), edge)

    def _by_number(self, days: Times, numbers: Times) -> RowTimes:
        """Times from the numbers of a day's hours or periods, of which a change of clock leaves 23 or 25."""
        first, last = int(numbers.min()), int(numbers.max())
        fitting = (step for step in (3600, 1800, 900, 600, 300, 60) if abs(last * step - DAY) <= _HOUR)
        step = self._hints.interval_seconds or next(fitting, _HOUR if self._publisher.stamp else 0)
        if not step or last * step > DAY + _HOUR:
            raise self._table.error(f"periods are numbered up to {last}, which is not a day: give --interval")
        from_one = first > 0 and self._hints.stamp != "start"
        wall = days + (numbers - from_one) * step
        offsets = np.full(wall.shape, NO_OFFSET)
        if self._hints.timezone:
            zone, midnights = find_zone(self._hints.timezone), np.broadcast_to(days, wall.shape)
            at_midnight = wall_offsets(zone, midnights)[0]
            length = DAY + at_midnight - wall_offsets(zone, midnights + DAY)[0]
            for day in np.unique(midnights[length != DAY]).tolist():
                rows = midnights == day
                # Numbers that end at 24 on such a day follow the wall clock. Any others count from midnight.
                if wall.ndim > 1 or wall[rows].max() + step != day + DAY:
                    offsets[rows] = at_midnight[rows]
        return RowTimes(wall, offsets, same(wall, step), "start")

    def _with_ends(self, starts: RowTimes, ends: RowTimes) -> RowTimes:
        fixed = (starts.offsets != NO_OFFSET) & (ends.offsets != NO_OFFSET)
        lengths = exclusive_end(ends.wall - starts.wall - np.where(fixed, ends.offsets - starts.offsets, 0))
        wall = starts.wall
        if self._hints.timezone and (lengths <= 0).any():
            # As the clocks go back at 02:00, some files write the next interval as 02:00 to 01:15.
            zone = find_zone(self._hints.timezone)
            repeated, just_after = (np.greater(*wall_offsets(zone, times)) for times in (wall, wall - 1))
            wall = wall - _HOUR * ((lengths <= 0) & ~fixed & just_after & ~repeated)
        column = replace(self._table.columns[0], name="", codes=np.arange(len(lengths), dtype=np.int32))
        return RowTimes(wall, starts.offsets, _mend_lengths(lengths, column), "start")


def place(track: Track, zone: tzinfo | None, notes: Notes) -> Track:
    """The track with Unix times that rise strictly."""
    steps = np.diff(track.readings.times)
    if (steps < 0).sum() > (steps > 0).sum():
        notes.add(track.path, "the newest readings come first")
        track = track.holding(track.readings.take(slice(None, None, -1)))
    track = _without_dated_totals(track, notes)
    wall = track.readings.times
    instants = wall - track.readings.offsets
    skipped = np.zeros(len(wall), np.bool_)
    own = find_zone(track.zone) if track.zone else None
    if (local := track.readings.offsets == NO_OFFSET).any():
        if own and zone and (offsets_at(own, wall) != offsets_at(zone, wall)).any():
            notes.warn(track.path, f"this format keeps the time of {own}, but --timezone says {zone}")
        if (zone := zone or own) is None:
            example = f", as in --timezone {track.likely_zone}"
            example = example if track.likely_zone else " with the meter's zone, a name such as Europe/London"
            raise track.error(f"the time has no UTC offset: give --timezone{example}", local.argmax())
        instants[local], skipped[local] = _resolve(zone, wall[local], track.edge)
        notes.add(track.path, f"times with no UTC offset were read on the clock of {zone}")
    offsets = offsets_at(own, instants) if own and not local.any() else wall - instants
    track = track.holding(track.readings._replace(times=instants, offsets=offsets))
    if skipped.any():
        track = _without_skipped(track, skipped, zone, notes)
    return _without_duplicates(_without_spanning(track, notes), notes)


def _resolve(zone: tzinfo, wall: Times, edge: str) -> tuple[Times, NDArray[np.bool_]]:
    if edge == "end":
        # If the repeated hour is 02:00 to 03:00, some files end its first pass at 02:00 and others at 03:00.
        repeated, just_after = (np.greater(*wall_offsets(zone, times)) for times in (wall, wall - 1))
        if (just_after & ~repeated).sum() > (repeated & ~just_after).sum():
            instants, skipped = to_instants(zone, wall - 1)
            return instants + 1, skipped
    return to_instants(zone, wall)


def _without_skipped(track: Track, skipped: NDArray[np.bool_], zone: tzinfo | None, notes: Notes) -> Track:
    """A time that the clock skipped stands for the next hour, unless that hour has readings of its own."""
    readings = track.readings
    spare = skipped & np.isin(readings.times, readings.times[~skipped])
    if (filled := spare & (np.nan_to_num(readings.values) != 0)).any() and track.meaning.role != "weather":
        row = filled.argmax()
        stamp = spell_time(readings.times[row], readings.offsets[row])
        raise track.error(
            f"{stamp[:16]} does not exist in {zone}, where the clocks went forward. "
            f"If the meter keeps standard time all year, give --timezone {stamp[19:]}",
            row,
        )
    if spare.any():
        notes.add(track.path, "empty readings in the hour that the clocks skipped were left out")
    if (skipped & ~spare).any():
        notes.add(track.path, "times in the hour that the clocks skipped were read as the hour after it")
    return track.holding(readings.take(~spare))


def _without_dated_totals(track: Track, notes: Notes) -> Track:
    """Leaves out each reading that is out of step with the rest, and equals the sum of its day or of all."""
    wall, values = track.readings.times, track.readings.values
    back = np.diff(wall) <= 0
    odd = np.append(back, False) | np.append(False, back) | (wall % DAY >= DAY - 60)
    if track.plain or track.meaning.role == "weather" or track.readings.seconds.all() or not odd.any():
        return track
    values, days = np.nan_to_num(values), wall // DAY - wall.min() // DAY
    sums, counts = np.bincount(days, values)[days], np.bincount(days, values != 0)[days]
    totals = odd & (adds_up(values, sums - values) | adds_up(values, values.sum() - values)) & (counts > 4)
    if totals.any():
        notes.add(
            track.path, f"left out {count(int(totals.sum()), 'reading')} equal to the sum of the others"
        )
    return track.holding(track.readings.take(~totals))


def _without_spanning(track: Track, notes: Notes) -> Track:
    """Leaves out each reading that spans several others and sums them up, as a total for the month does."""
    readings = track.readings
    times, seconds, values = readings.times, readings.seconds, readings.values
    if track.plain or track.meaning.role == "weather" or not seconds.all() or not np.ptp(seconds):
        return track
    order = np.lexsort((-seconds, times))
    times, seconds, values = times[order], seconds[order], np.nan_to_num(values[order])
    inside = np.searchsorted(times, times + seconds) - np.arange(len(times)) - 1
    spans = (inside > 1) & (np.append(seconds[1:], 0) < seconds)
    running = np.cumsum(np.where(spans, 0, values))
    summed = adds_up(values, running[np.arange(len(times)) + inside] - running)
    totals = spans & (summed | (seconds >= DAY - _HOUR))
    if not totals.any():
        return track
    notes.add(track.path, f"left out {count(int(totals.sum()), 'reading')} that spanned shorter ones")
    if len(odd := order[totals & ~summed & (values != 0)]):
        notes.warn(
            track.path,
            f"the total on line {readings.lines[odd[0]]} is not the sum of the readings that it spans",
        )
    return track.holding(readings.take(np.sort(order[~totals])))


def _without_duplicates(track: Track, notes: Notes) -> Track:
    readings = track.readings
    if track.meaning.total == "yes":  # A sensor may change twice in a second, and then the last state holds.
        readings = readings.take(np.append(np.diff(readings.times) != 0, True))
    if (np.diff(readings.times) > 0).all():
        return track.holding(readings)
    worse = readings.lines if readings.quality is None else -readings.quality
    readings = readings.take(np.lexsort((readings.lines, worse, np.isnan(readings.values), readings.times)))
    again = np.flatnonzero(np.diff(readings.times) == 0) + 1
    differs = (readings.values[again] != readings.values[again - 1]) & ~np.isnan(readings.values[again])
    differs |= readings.seconds[again] != readings.seconds[again - 1]
    for row in again[differs].tolist():
        stamp = spell_time(readings.times[row], readings.offsets[row])
        cause = f"{track.member!r} has two different readings of {track.name!r} for {stamp}"
        where = f", here and on line {readings.lines[row - 1]}" if readings.lines[row - 1] else ""
        notes.fault(track.holding(readings).error(f"{cause}{where}{track.advice}", row))
    if differs.any():
        track = track.holding(readings).spoiling(np.isin(readings.times, readings.times[again[differs]]))
        readings = track.readings
    if len(again) and not differs.any():
        first = spell_time(readings.times[again[0]], readings.offsets[again[0]])
        notes.add(track.member, f"{count(len(again), 'duplicate reading')} left out, the first at {first}")
    return track.holding(readings.take(np.delete(np.arange(len(readings.times)), again)))


def _mend_lengths(lengths: Times, column: Column) -> Times:
    """Lengths from differences of wall-clock times, which midnight and a change of the clock throw out."""
    lengths = np.where(lengths <= -DAY // 2, lengths + DAY, lengths)
    known = np.unique(lengths[lengths > 0])
    lengths = np.where((lengths <= 0) & np.isin(lengths + _HOUR, known), lengths + _HOUR, lengths)
    jumped = (lengths > _HOUR) & (lengths <= 2 * _HOUR) & np.isin(lengths - _HOUR, known)
    if jumped.sum() * 2 < len(lengths):
        lengths = np.where(jumped, lengths - _HOUR, lengths)
    if (lengths <= 0).any():
        raise column.error("the interval does not end after it starts", int((lengths <= 0).argmax()))
    return lengths


def _with_ranges(entries: Sequence[_TimeColumn]) -> list[_TimeColumn]:
    """Parts each column of ranges into starts and ends, unless other columns time the rows more closely."""
    most = max((len(column.texts) for column, _, kind in entries if kind == "stamp"), default=0)
    parted = []
    for column, edge, kind in entries:
        ends = split_ranges(column) if kind != "range" and len(column.texts) >= most else None
        if ends and _kind_of(ends[0]) != "date":  # A range of days is more likely a billing period.
            parted += [(one, own, _kind_of(one)) for one, own in zip(ends, ("start", "end"), strict=True)]
        else:
            parted.append((column, edge, kind))
    return parted


def _kind_of(column: Column, *, counts: bool = True) -> str:
    """What a column's first cells hold: stamp, date, clock, range or number. Empty if none of these."""
    texts = [text for text in column.texts[:40].tolist() if text]
    stamps = [stamp for text in texts if (stamp := parse_stamp(text, counts=counts))]
    if stamps:
        return "stamp" if any(stamp.second for stamp in stamps) else "date"
    if any(map(_clock_label, texts)) or not any(map(parse_clock_range, texts)):
        if any(_clock_with_zone(text) for text in texts if not text.isdigit() or len(text) == 4):
            return "clock"
        return "number" if len(texts) > 1 and any(_period_number(text) is not None for text in texts) else ""
    return "range"


def _is_absolute(column: Column) -> bool:
    stamp = parse_stamp(column.texts[0])
    return offset_named(column.name) is not None or (stamp is not None and stamp.offset != NO_OFFSET)


def _clock_with_zone(text: str) -> tuple[int, int] | None:
    return split_zone(" ".join(text.lower().split()))


def _clock_label(text: str) -> int | None:
    return parse_clock(text[:30])


def _range_start(text: str) -> int | None:
    return ends[0] if (ends := parse_clock_range(text)) else None


def _period_number(text: str) -> int | None:
    return int(match[1]) if (match := _NUMBERED.fullmatch(words(text[:30].removesuffix(".0")))) else None


def _zone_offset(text: str, timezone: str | None) -> int:
    """The offset in a cell such as "+01:00" or "CEST". A zone's name must be the one that the user gave."""
    if timezone and text.lower() == timezone.lower():
        return NO_OFFSET
    if time := _clock_with_zone(f"00:00 {text}"):
        return time[1]
    raise InputError(
        f"{quote(text)} is not an offset: give it as --timezone, or ignore the column with --column"
    )


def _duration_seconds(text: str, heading: str) -> int:
    """Seconds, or zero for an empty cell. A bare number counts minutes unless it is plainly seconds."""
    if match := _DURATION.fullmatch(text.lower()):
        number = int(match[1])
        named = re.search(r"\b(?:(s)(?:ec\w*)?|(m)in\w*|(h)(?:ours?)?)$", words(heading))
        unit = match[2] or (named[0][0] if named else "s" if number % 300 == 0 else "m")
        return number * {"s": 1, "m": 60, "h": 3600}[unit]
    named_lengths = (
        length for word, length in _DURATION_WORDS.items() if re.fullmatch(word, words(text[:30]))
    )
    seconds = next(named_lengths, parse_clock(text)) if text else 0
    if seconds is None:
        raise InputError(f"{quote(text)} is not a length such as 15 min")
    return seconds

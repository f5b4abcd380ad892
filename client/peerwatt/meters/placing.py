"""Puts a track's readings in order in UTC, over changes of the clock, with duplicates left out."""

from datetime import tzinfo

import numpy as np
from numpy.typing import NDArray

from peerwatt.files.clock import Times, spell_time, to_instants, wall_offsets
from peerwatt.files.stamps import NO_OFFSET
from peerwatt.meters.notes import Notes, count
from peerwatt.meters.tracks import Track


def place(track: Track, zone: tzinfo | None, notes: Notes) -> Track:
    """The track with Unix times that rise strictly."""
    steps = np.diff(track.readings.times)
    if (steps < 0).sum() > (steps > 0).sum():
        notes.add(track.path, "the newest readings come first")
        track = track.holding(track.readings.take(slice(None, None, -1)))
    wall = track.readings.times
    instants = wall - track.readings.offsets
    skipped = np.zeros(len(wall), np.bool_)
    if (local := track.readings.offsets == NO_OFFSET).any():
        if zone is None:
            cause = f"the time has no UTC offset: give --timezone, as in --timezone {track.likely_zone}"
            raise track.error(cause, local.argmax())
        instants[local], skipped[local] = _resolve(zone, wall[local], track.edge)
        notes.add(track.path, f"times with no UTC offset were read on the clock of {zone}")
    track = track.holding(track.readings._replace(times=instants, offsets=wall - instants))
    if skipped.any():
        track = _without_skipped(track, skipped, zone, notes)
    return _without_duplicates(track, notes)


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


def _without_duplicates(track: Track, notes: Notes) -> Track:
    readings = track.readings
    if track.meaning.total == "yes":  # A sensor may change twice in a second, and then the last state holds.
        readings = readings.take(np.append(np.diff(readings.times) != 0, True))
    if (np.diff(readings.times) > 0).all():
        return track.holding(readings)
    readings = readings.take(np.lexsort((readings.lines, np.isnan(readings.values), readings.times)))
    again = np.flatnonzero(np.diff(readings.times) == 0) + 1
    differs = (readings.values[again] != readings.values[again - 1]) & ~np.isnan(readings.values[again])
    differs |= readings.seconds[again] != readings.seconds[again - 1]
    if differs.any():
        row = again[differs.argmax()]
        stamp = spell_time(readings.times[row], readings.offsets[row])
        advice = (
            ""
            if track.plain
            else ". If a column tells them apart, give --column NAME=member or NAME=register"
        )
        raise track.holding(readings).error(
            f"{track.member!r} has two different readings of {track.name!r} for {stamp}, "
            f"here and on line {readings.lines[row - 1]}{advice}",
            row,
        )
    if len(again):
        first = spell_time(readings.times[again[0]], readings.offsets[again[0]])
        notes.add(track.member, f"{count(len(again), 'duplicate reading')} left out, the first at {first}")
    return track.holding(readings.take(np.delete(np.arange(len(readings.times)), again)))

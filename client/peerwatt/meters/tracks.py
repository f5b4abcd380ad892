"""What every layout is read into: one register's readings, first as written and then as intervals."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY, Times
from peerwatt.meters.notes import Notes
from peerwatt.meters.vocabulary import Meaning

ALLOCATED = {"import": "allocated import", "export": "allocated export"}
"""The channels of tracks that hold the grid operator's allocation, and so are no readings."""


class Readings(NamedTuple):
    """Values with their times. Each array has an entry for each reading."""

    times: Times
    offsets: Times
    """From UTC, or `NO_OFFSET`."""
    seconds: Times
    """Zero where the length is not known."""
    values: Floats
    lines: NDArray[np.int32]
    """Zero in a document that is not read by lines."""
    quality: NDArray[np.int8] | None = None
    """None if the file states none."""

    def take(self, rows: NDArray[Any] | slice) -> "Readings":
        return Readings._make(None if array is None else array[rows] for array in self)


@dataclass(frozen=True)
class Track:
    """One register of one member in one file.

    As read, the times are on the file's clock and the values are in its unit. Once placed, the times are
    Unix times in order. Once measured, they are the starts of intervals, and energy is in Wh.
    """

    path: Path
    member: str
    name: str
    meaning: Meaning
    readings: Readings
    edge: str = "start"
    """Which end of its interval a time marks. Empty if the file does not say."""
    community: str = ""
    plain: bool = False
    """Whether the file is in the plain form, or in another whose meaning is fixed."""
    usual_seconds: int = 0
    """The interval of the file's other readings, for a register that has only one."""
    likely_zone: str = ""
    zone: str = ""
    """The zone of a format that has only one. It holds if the user gives none."""
    table: int = 0
    """Which of its file's tables holds it."""
    blank: str = "missing"
    """Whether an empty cell is zero, missing, or absent with its interval. Empty if the pattern must tell."""
    blank_beside: tuple[str, ...] = ()
    """The channels whose columns in its table are empty throughout."""
    advice: str = ""
    """What may help if two readings have one time."""
    spoilt: tuple[int, ...] = ()
    """The lines of faulty readings, when salvaging. They stay as NaN until they have shown the interval."""
    issued: int | None = None
    """The Unix time at which its document says that it was created."""

    def holding(self, readings: Readings) -> "Track":
        return replace(self, readings=readings)

    def as_channel(self, channel: str) -> "Track":
        return replace(self, meaning=replace(self.meaning, channel=channel))

    def error(self, cause: str, row: int | np.integer = 0) -> InputError:
        return InputError(cause, self.path, int(self.readings.lines[row]) or None)

    def spoiling(self, faulty: NDArray[np.bool_]) -> "Track":
        readings = self.readings._replace(values=np.where(faulty, np.nan, self.readings.values))
        return replace(self, readings=readings, spoilt=(*self.spoilt, *readings.lines[faulty].tolist()))

    def without_faults(self, faulty: NDArray[np.bool_], cause: str, notes: Notes) -> "Track":
        """Raises an error at the first faulty reading or, when salvaging, leaves them all out."""
        for row in np.flatnonzero(faulty).tolist():
            notes.fault(self.error(cause, row))
        return self.holding(self.readings.take(~faulty)) if faulty.any() else self


def at_night(wall: Times) -> NDArray[np.bool_]:
    """Which wall-clock times fall from 23:00 to 03:00, when no solar panel gives anything."""
    return (wall + 3600) % DAY < 4 * 3600


def same(like: NDArray[Any], value: int) -> Times:
    return np.broadcast_to(np.int64(value), like.shape)


def most_common(values: Times) -> int:
    """The least of the values that occur most often."""
    different, counts = np.unique(values, return_counts=True)
    return int(different[counts.argmax()])

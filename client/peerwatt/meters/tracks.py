"""What every layout is read into: one register's readings, first as written and then as intervals."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.clock import Times
from peerwatt.meters.vocabulary import Meaning

Floats = NDArray[np.float64]


class Readings(NamedTuple):
    """Values with their times. Each array has an entry for each reading."""

    times: Times
    offsets: Times
    """From UTC, or `NO_OFFSET`."""
    seconds: Times
    """Zero where the length is not known."""
    values: Floats
    lines: NDArray[np.int32]

    def take(self, rows: NDArray[Any] | slice) -> "Readings":
        return Readings._make(array[rows] for array in self)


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
    """Whether the file is in the plain form, whose meaning is fixed."""
    usual_seconds: int = 0
    """The interval of the file's other readings, for a register that has only one."""
    likely_zone: str = "Europe/London"

    def holding(self, readings: Readings) -> "Track":
        return replace(self, readings=readings)

    def as_channel(self, channel: str) -> "Track":
        return replace(self, meaning=replace(self.meaning, channel=channel))

    def error(self, cause: str, row: int | np.integer = 0) -> InputError:
        return InputError(cause, self.path, int(self.readings.lines[row]))


def most_common(values: Times) -> int:
    """The least of the values that occur most often."""
    different, counts = np.unique(values, return_counts=True)
    return int(different[counts.argmax()])

"""Each member's readings at their own intervals."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

CHANNELS = ("import", "export", "consumption", "generation")


class Quality(IntEnum):
    """What a file says of a reading. Higher is better."""

    PROVISIONAL = 0
    """An estimate that the grid operator means to replace."""
    UNSTATED = 1
    SUBSTITUTE = 2
    """Not measured, but good enough to bill."""
    MEASURED = 3


@dataclass(frozen=True)
class MeterSeries:
    """One member's intervals, in order and without overlap. Every array has an entry for each interval."""

    member: str
    community: str
    starts: NDArray[np.int64]
    """Unix times."""
    seconds: NDArray[np.int64]
    utc_offsets: NDArray[np.int64]
    """The seconds by which the data's own clock is ahead of UTC."""
    wh: Mapping[str, NDArray[np.float64]]
    """The energy of each of the `CHANNELS` that the member's files have; NaN where a reading is missing."""
    weather: Mapping[str, NDArray[np.float64]]
    quality: Mapping[str, NDArray[np.int8]] = field(default_factory=dict)
    """Each reading's `Quality`, by channel. A channel that is absent is `UNSTATED` throughout."""
    allocated_wh: Mapping[str, NDArray[np.float64]] = field(default_factory=dict)
    """The part of the "import" or "export" that the grid operator shared; NaN where it gives none."""
    allocation_quality: Mapping[str, NDArray[np.int8]] = field(default_factory=dict)
    """As `quality`, for `allocated_wh`. A neighbour's estimate can leave it lower than the reading's."""
    is_usage: bool = False
    """Whether a column that is named only as use or consumption was read as import."""
    issued: int | None = None
    """The Unix time at which the newest of the documents says that it was created."""

    @property
    def interval_seconds(self) -> int:
        """The most common length of an interval."""
        lengths, counts = np.unique(self.seconds, return_counts=True)
        return int(lengths[counts.argmax()])

    @property
    def missing_intervals(self) -> int:
        """How many intervals would fill the gaps, each as long as the one before its gap."""
        gaps = np.diff(self.starts) - self.seconds[:-1]
        return int(np.ceil(gaps / self.seconds[:-1]).sum())

    @property
    def net_channels(self) -> tuple[str, str]:
        """The two channels whose difference is the net load: what crossed the meter, if that is known."""
        metered, gross = CHANNELS[:2], CHANNELS[2:]
        has_metered, has_gross = (sum(channel in self.wh for channel in pair) for pair in (metered, gross))
        return metered if has_metered >= has_gross else gross

    def quality_of(self, channel: str) -> NDArray[np.int8]:
        """The `Quality` of each of a channel's readings, whether or not the files state any."""
        return self.quality.get(channel, np.full(len(self.starts), Quality.UNSTATED, np.int8))

    def total_wh(self, channel: str) -> float | None:
        """The sum of a channel's readings, or None if the files lack the channel."""
        return float(np.nansum(self.wh[channel])) if channel in self.wh else None

    def total_allocated_wh(self, channel: str) -> float | None:
        return float(np.nansum(self.allocated_wh[channel])) if channel in self.allocated_wh else None

    def grades(self, channel: str) -> dict[str, int]:
        """How many of a channel's readings have each quality, from the best down."""
        grades = self.quality_of(channel)[~np.isnan(self.wh[channel])]
        return {grade.name.lower(): int((grades == grade).sum()) for grade in reversed(Quality)}

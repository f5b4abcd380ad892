"""Sharing the values of one set of intervals among another."""

import numpy as np

from peerwatt.files.clock import Times
from peerwatt.meters.tracks import Floats

_MWH_PER_WH = 1000


class Cut:
    """Where `edges` cut some readings. A piece between two edges gets the rise of a running sum over it."""

    def __init__(self, starts: Times, seconds: Times, edges: Times) -> None:
        self.reading_at = np.maximum(np.searchsorted(starts, edges, "right") - 1, 0)
        self._seconds = seconds
        self._share = np.clip((edges - starts[self.reading_at]) / seconds[self.reading_at], 0, 1)

    @property
    def splits(self) -> bool:
        """Whether any edge falls inside a reading."""
        return bool(((self._share > 0) & (self._share < 1)).any())

    def covered(self, values: Floats) -> Floats:
        """The seconds of each piece that have a value."""
        return np.diff(np.rint(self._running(np.where(np.isnan(values), 0.0, self._seconds))))

    def sum(self, values: Floats) -> Floats:
        return np.diff(self._running(np.nan_to_num(values)))

    def whole_wh(self, wh: Floats) -> Floats:
        """Sums in whole Wh. Rounding the running sum, and not each piece, keeps the total."""
        running_mwh = self._running(np.rint(np.nan_to_num(wh) * _MWH_PER_WH))
        return np.diff(np.floor(running_mwh / _MWH_PER_WH + 0.5))

    def mean(self, values: Floats) -> Floats:
        """The mean over the seconds that have a value, or NaN where none has."""
        covered = self.covered(values)
        return np.round(self.sum(values * self._seconds) / np.where(covered > 0, covered, np.nan), 6)

    def _running(self, values: Floats) -> Floats:
        before = np.concatenate(([0.0], np.cumsum(values)))
        return before[self.reading_at] + values[self.reading_at] * self._share

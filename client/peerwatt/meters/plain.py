"""Writes readings in the plain form."""

from collections.abc import Iterator, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from peerwatt.files.arrays import Floats
from peerwatt.files.clock import spell_time
from peerwatt.files.output import write_csv
from peerwatt.meters.series import CHANNELS, MeterSeries


def write_plain(path: Path, series: Sequence[MeterSeries]) -> None:
    """Writes each member's intervals in turn, with a column for every channel that any member has."""
    channels = [channel for channel in CHANNELS if any(channel in one.wh for one in series)]
    weather = sorted({name for one in series for name in one.weather})
    communities = any(one.community for one in series)
    # The stamps show the length of each interval only if intervals are alike and follow each other.
    lengths = not all(
        len(one.starts) > 1 and not one.missing_intervals and np.ptp(one.seconds) == 0 for one in series
    )
    header = ["timestamp", "member", *["community"] * communities, *["interval_seconds"] * lengths]
    header += [f"{channel}_kwh" for channel in channels] + weather
    stamp = cache(spell_time)

    def rows() -> Iterator[Sequence[object]]:
        for one in series:
            size, blank = len(one.starts), np.full(len(one.starts), np.nan)
            yield from zip(
                map(stamp, one.starts.tolist(), one.utc_offsets.tolist()),
                [one.member] * size,
                *[[one.community] * size] * communities,
                *[one.seconds.tolist()] * lengths,
                *(_spell(one.wh.get(channel, blank) / 1000) for channel in channels),
                *(_spell(one.weather.get(name, blank)) for name in weather),
                strict=True,
            )

    write_csv(path, header, rows())


def _spell(values: Floats) -> list[str]:
    different, codes = np.unique(values, return_inverse=True)
    texts = ["" if np.isnan(value) else np.format_float_positional(value, 9, trim="0") for value in different]
    return [texts[code] for code in codes.tolist()]

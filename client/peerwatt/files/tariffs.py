"""Tariffs: the retailer's export and import price in each slot."""

import csv
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from peerwatt.market.orders import Band
from peerwatt.market.units import parse_price


@dataclass(frozen=True)
class Tariff:
    """Prices by the time of day."""

    _from_seconds: tuple[int, ...]
    _bands: tuple[Band, ...]

    @classmethod
    def flat(cls, band: Band) -> "Tariff":
        """The same prices at all times."""
        return cls((0,), (band,))

    def bands(self, starts: Sequence[int], utc_offsets: Sequence[int]) -> list[Band]:
        """The band at each Unix time in `starts`, where the local clock is `utc_offsets` ahead of UTC."""
        times = ((start + offset) % 86_400 for start, offset in zip(starts, utc_offsets, strict=True))
        return [self._bands[bisect_right(self._from_seconds, time) - 1] for time in times]


def read_tariff(path: Path, timezone: str | None = None) -> Tariff:
    """Reads the columns from, export_price and import_price."""
    rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    times = tuple(int(row["from"][:-3]) * 3600 + int(row["from"][-2:]) * 60 for row in rows)
    return Tariff(
        times, tuple(Band(parse_price(r["export_price"]), parse_price(r["import_price"])) for r in rows)
    )

"""Reads meter files."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np

from peerwatt.errors import InputError
from peerwatt.meters.grid import SlotGrid
from peerwatt.meters.hints import Hints
from peerwatt.meters.series import CHANNELS, Series
from peerwatt.meters.slotting import to_grid

__all__ = ["Hints", "Meters", "read_meters"]


@dataclass(frozen=True)
class Meters:
    """Every member's readings, in order of first appearance, and notes on what the reader assumed."""

    series: tuple[Series, ...]
    notes: tuple[str, ...] = ()

    def on_grid(self, slot_seconds: int | None = None, *, origin: int | None = None) -> SlotGrid:
        """The readings in slots of `slot_seconds`, by default the longest of the members' own intervals.

        Longer slots sum readings. Shorter slots share them evenly, in whole Wh, and totals are kept. Slots
        are counted from midnight on the data's own clock, or from the Unix time `origin`.
        """
        return to_grid(self.series, self.notes, slot_seconds, origin)


def read_meters(paths: Sequence[Path], hints: Hints = Hints()) -> Meters:  # noqa: B008
    """Reads files in the plain form."""
    members: dict[str, list[dict[str, str]]] = {}
    for path in paths:
        try:
            text = path.read_text("utf-8-sig")
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}", path) from error
        for row in csv.DictReader((text[: text.rfind("\n") + 1] if hints.growing else text).splitlines()):
            members.setdefault(row["member"], []).append(row)
    return Meters(tuple(_series(member, rows) for member, rows in members.items()))


def _series(member: str, rows: list[dict[str, str]]) -> Series:
    times = [datetime.fromisoformat(row["timestamp"]) for row in rows]
    starts = np.array([time.timestamp() for time in times], np.int64)
    offsets = np.array([offset.total_seconds() if (offset := t.utcoffset()) else 0 for t in times], np.int64)
    names = [name for name in rows[0] if name not in ("timestamp", "member", "community")]
    values = {name: np.array([float(row[name] or "nan") for row in rows]) for name in names}
    wh = {name: values.pop(f"{name}_kwh") * 1000 for name in CHANNELS if f"{name}_kwh" in values}
    seconds = np.full(len(rows), np.diff(starts).min(initial=3600))
    return Series(member, rows[0].get("community", ""), starts, seconds, offsets, wh, values)

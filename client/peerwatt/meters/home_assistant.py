"""The download of Home Assistant's energy dashboard: a row for each sensor, and a column for each period."""

from collections.abc import Iterator, Sequence

import numpy as np

from peerwatt.files.clock import DAY
from peerwatt.files.columns import Column
from peerwatt.files.numbers import Numbers
from peerwatt.files.sheets import Rows, Sheet, trim
from peerwatt.files.stamps import is_dated, read_stamps
from peerwatt.files.text import words
from peerwatt.meters.fields import Delivery
from peerwatt.meters.tracks import Readings, Track, same

_LABELS = ["entity id", "type", "unit"]
_CHANNELS = {"grid consumption": "import", "grid return": "export", "solar production": "generation"}


def find_header(rows: Rows) -> tuple[int, list[str]] | None:
    for line, row in rows:
        if len(row) > 3 and [words(cell[:20]) for cell in row[:3]] == _LABELS and is_dated(row[3]):
            return line, row
    return None


def read_energy(delivery: Delivery, sheet: Sheet, top: int, header: list[str]) -> Iterator[Track]:
    """The grid's and the panels' sensors. Those of one type are separate meters or tariffs, and add up."""
    stamps = read_stamps(_across(delivery, top, "time", header[3:]), delivery.source.spelling)
    if len(stamps.wall) > 1 and np.abs(np.diff(stamps.wall)).min() > DAY + 3600:
        raise delivery.error("is Home Assistant's energy by month: download a shorter period", top)
    sensors = []
    for line, row in sheet.rows():
        cells = trim(row)
        if line > top and len(cells) > 2 and (channel := _CHANNELS.get(words(cells[1][:40]))):
            if len(cells) > len(header) or (sheet.separator and len(row) < len(header)):
                raise delivery.error(f"the row has {len(row)} cells and the header has {len(header)}", line)
            texts = cells[3:] + [""] * (len(header) - len(cells))
            sensors.append((channel, cells[2], _across(delivery, line, cells[0], texts)))
    if not sensors:
        raise delivery.error("is Home Assistant's energy download, with no row for the grid or the panels")
    numbers = Numbers([column for _, _, column in sensors], sheet.separator, delivery.source.spelling)
    delivery.note("Home Assistant's energy download, of which the rows for the grid and the panels were read")
    for channel, unit, column in sensors:
        values = delivery.floats(numbers, column)
        readings = Readings(stamps.wall, stamps.offsets, same(values, 0), values, column.lines)
        yield delivery.track(delivery.member, column.name, channel, readings, unit, part=True)


def _across(delivery: Delivery, line: int, name: str, cells: Sequence[str]) -> Column:
    return Column.of(delivery.source.path, name, cells, [line] * len(cells))

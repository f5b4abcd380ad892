"""Reading a year of meter data and a month of an EDA report, and refusing files past the limits."""

import json
import math
import tempfile
import time
import zipfile
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from peerwatt.errors import InputError
from peerwatt.files.archives import MAX_ENTRIES, MAX_UNPACKED_BYTES
from peerwatt.files.edifact import MAX_EDIFACT_BYTES
from peerwatt.files.xml_tree import MAX_XML_BYTES
from peerwatt.meters.reader import MAX_METER_FILE_BYTES, read_meters
from scripts.benchmarks.figure import Figure, run_peerwatt
from tests.support.eda import VIENNA, Point, point_id, write_eda

MEMBERS = 100
_YEAR_START = int(datetime(2023, 1, 1, tzinfo=UTC).timestamp())


def write_year(path: Path, minutes: int) -> int:
    """Writes seeded readings in the plain form, and returns the consumption of all members in Wh."""
    random, zone = np.random.default_rng(0), ZoneInfo("Europe/Berlin")
    total_wh = 0
    with path.open("w") as file:
        file.write("timestamp,member,consumption_kwh,generation_kwh\n")
        for start in range(_YEAR_START, _YEAR_START + 365 * 86_400, minutes * 60):
            stamp = datetime.fromtimestamp(start, zone).isoformat()
            used, made = random.integers(0, 50 * minutes, (2, MEMBERS)).tolist()
            total_wh += sum(used)
            file.writelines(
                f"{stamp},home{member:03d},{used[member] / 1000:.3f},{made[member] / 1000:.3f}\n"
                for member in range(MEMBERS)
            )
    return total_wh


def _reading(path: Path, minutes: int, at_most: tuple[float | None, float | None]) -> list[Figure]:
    total_wh = write_year(path, minutes)
    cost = run_peerwatt("meters", path, "--json")
    read_kwh = sum(member["consumption_kwh"] for member in json.loads(cost.output)["members"])
    if not math.isclose(read_kwh, total_wh / 1000):
        raise AssertionError(f"wrote {total_wh / 1000} kWh and read {read_kwh}")
    name = f"meters: {MEMBERS} members, a year at {minutes} minutes"
    return [
        Figure(f"{name}, time", cost.seconds, "s", at_most=at_most[0]),
        Figure(f"{name}, memory", cost.megabytes, "MB", at_most=at_most[1]),
    ]


def write_report(path: Path, points: int) -> tuple[float, float]:
    """Writes a seeded October, in which one point in five produces. Returns the Wh used and allocated."""
    random = np.random.default_rng(0)
    wh = random.integers(0, 1500, (points, 31 * 96 + 4)).astype(float)
    shared = (wh * random.random(wh.shape)).round(3)
    used = np.arange(points) % 5 > 0
    columns = [
        Point(point_id(at), "import" if used[at] else "export", wh[at], shared[at]) for at in range(points)
    ]
    write_eda(path, datetime(2025, 10, 1, tzinfo=VIENNA), columns)
    return wh[used].sum(), shared[used].sum()


def _report(path: Path, points: int, at_most: tuple[float | None, float | None]) -> list[Figure]:
    # A process's peak memory counts that of its parent, so another one writes the file.
    with ProcessPoolExecutor(1) as writer:
        totals = writer.submit(write_report, path, points).result()
    cost = run_peerwatt("meters", path, "--json")
    for key, wh in zip(("import_kwh", "allocated_import_kwh"), totals, strict=True):
        read_kwh = sum(member[key] or 0 for member in json.loads(cost.output)["members"])
        if not math.isclose(read_kwh, wh / 1000):
            raise AssertionError(f"wrote {wh / 1000} as {key} and read {read_kwh}")
    name = f"meters: an EDA workbook, a month of {points:,} points"
    return [
        Figure(f"{name}, time", cost.seconds, "s", at_most=at_most[0]),
        Figure(f"{name}, memory", cost.megabytes, "MB", at_most=at_most[1]),
    ]


def _repeating(opening: str, piece: str, size: int) -> Callable[[Path], object]:
    return lambda path: path.write_text(opening + piece * (size // len(piece)))


def _refusal(name: str, path: Path, write: Callable[[Path], object], cause: str) -> Figure:
    write(path)
    began = time.perf_counter()
    try:
        read_meters([path])
    except InputError as error:
        if cause not in str(error):
            raise
        return Figure(f"meters: refusing {name}", time.perf_counter() - began, "s", at_most=1)
    raise AssertionError(f"{name} was not refused")


def _write_oversized(path: Path) -> None:
    with path.open("wb") as file:
        file.truncate(MAX_METER_FILE_BYTES + 1)


def _write_entities(path: Path) -> None:
    entities = "".join(f'<!ENTITY e{level + 1} "{f"&e{level};" * 10}">' for level in range(9))
    path.write_text(f'<!DOCTYPE feed [<!ENTITY e0 "x">{entities}]><feed>&e9;</feed>')


def _write_bomb(path: Path) -> None:
    with (
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("a.csv", "w") as file,
    ):
        for _ in range(MAX_UNPACKED_BYTES // 10**6 + 1):
            file.write(b"0" * 10**6)


def _write_crowded(path: Path) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for number in range(100 * MAX_ENTRIES):
            archive.writestr(f"{number}.csv", "")


def measure() -> list[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "meters"
        return [
            *_reading(path, 15, (10, 1000)),
            *_reading(path, 60, (None, None)),
            *_report(path, 100, (10, None)),
            *_report(path, 1000, (120, 1500)),
            _refusal("large XML", path, _repeating("<ConsumptionRecord>", " ", MAX_XML_BYTES), "size limit"),
            _refusal("deep XML", path, _repeating("<ConsumptionRecord>", "<a>", 20 * 10**6), "nesting"),
            _refusal("large EDIFACT", path, _repeating("UNB+1'", " ", MAX_EDIFACT_BYTES), "size limit"),
            _refusal("nested EDIFACT", path, _repeating("UNB+1'", "UNH+1'", 20 * 10**6), "nested"),
            _refusal("deep JSON", path, _repeating("", "[", 20 * 10**6), "nesting"),
            _refusal("a file past the size limit", path, _write_oversized, "size limit"),
            _refusal("XML with entities", path, _write_entities, "entities"),
            _refusal("a zip that unpacks past the limit", path, _write_bomb, "unpacks to more"),
            _refusal("a zip of 100,000 files", path, _write_crowded, "files in a zip"),
        ]

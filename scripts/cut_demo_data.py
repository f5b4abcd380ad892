"""Cuts the demo's meter file from the SimBench benchmark profiles.

    python -m venv /tmp/simbench && /tmp/simbench/bin/pip install --no-deps simbench==1.6.3 tzdata
    /tmp/simbench/bin/python scripts/cut_demo_data.py

Only the package's tables are read, so none of its dependencies is needed.
"""

import csv
import sys
from collections import defaultdict
from collections.abc import Iterator
from datetime import date, datetime
from importlib.util import find_spec
from pathlib import Path
from zoneinfo import ZoneInfo

TARGET = Path(__file__).resolve().parents[1] / "client" / "peerwatt" / "data" / "demo.csv"
TABLES = Path("networks", "1-complete_data-mixed-all-0-sw")
GRID = "LV1.101"
"""The grid 1-LV-rural1--0-sw: ten farms and three homes, with four solar roofs between them."""
FIRST_DAY, LAST_DAY = date(2016, 4, 24), date(2016, 5, 28)
"""Five weeks with no clock change, ending on a clear day, which is the one that the demo trades."""
ZONE = ZoneInfo("Europe/Berlin")
KWH_PER_MW_ROW = 1000 / 4
"""A profile has a row for each quarter of an hour."""


def rows(table: Path) -> Iterator[dict[str, str]]:
    with table.open(encoding="utf-8", newline="") as file:
        yield from csv.DictReader(file, delimiter=";")


def hourly_kwh(folder: Path, table: str, power: str, suffix: str) -> dict[tuple[datetime, str], float]:
    """The energy of the grid's units in `table` by hour and node: rated power times profile."""
    units = [unit for unit in rows(folder / f"{table}.csv") if unit["subnet"] == GRID]
    kwh: dict[tuple[datetime, str], float] = defaultdict(float)
    for row in rows(folder / f"{table}Profile.csv"):
        hour = datetime.strptime(row["time"], "%d.%m.%Y %H:%M").replace(minute=0, tzinfo=ZONE)
        if FIRST_DAY <= hour.date() <= LAST_DAY:
            for unit in units:
                megawatts = float(unit[power]) * float(row[unit["profile"] + suffix])
                kwh[hour, unit["node"]] += megawatts * KWH_PER_MW_ROW
    return kwh


def member_names(folder: Path) -> dict[str, str]:
    """A name for each node with a load, from its kind of profile and its bus number."""
    kinds = {"H": "home", "L": "farm"}
    return {
        load["node"]: f"{kinds[load['profile'][0]]}-{int(load['node'].split()[-1]):02d}"
        for load in rows(folder / "Load.csv")
        if load["subnet"] == GRID
    }


def main() -> None:
    package = find_spec("simbench")
    if package is None or package.origin is None:
        sys.exit(f"The simbench package is not installed.\n\n{__doc__}")
    folder = Path(package.origin).parent / TABLES
    names = member_names(folder)
    consumption = hourly_kwh(folder, "Load", "pLoad", "_pload")
    generation = hourly_kwh(folder, "RES", "pRES", "")
    lines = sorted(
        f"{hour.isoformat()},{names[node]},{kwh:.3f},{generation.get((hour, node), 0):.3f}\n"
        for (hour, node), kwh in consumption.items()
    )
    header = "timestamp,member,consumption_kwh,generation_kwh\n"
    TARGET.write_text(header + "".join(lines), encoding="utf-8", newline="")
    print(f"{TARGET}: {len(names)} members, {len(lines)} rows")


if __name__ == "__main__":
    main()

"""How long `simulate` takes over a year of hours, and how that grows with members and with time."""

import json
import tempfile
from datetime import UTC, datetime
from pathlib import Path

from peerwatt.simulation.synthetic import START, Profiles
from scripts.benchmarks.figure import Cost, Figure, run_peerwatt

MEMBERS = 100
DAYS = 365


def measure() -> list[Figure]:
    whole = _simulate(MEMBERS, DAYS)
    half_members, half_time = _simulate(MEMBERS // 2, DAYS), _simulate(MEMBERS, DAYS // 2)
    name = f"simulate, {MEMBERS} members for a year of hours"
    # Linear growth gives a ratio of 2, or a little less with start-up; quadratic growth gives 4.
    return [
        Figure(f"{name}: time", whole.seconds, "s", at_most=30),
        Figure(f"{name}: memory", whole.megabytes, "MB", at_most=1000),
        Figure(
            "simulate: time for twice the members", whole.seconds / half_members.seconds, "x", at_most=2.4
        ),
        Figure("simulate: time for twice the days", whole.seconds / half_time.seconds, "x", at_most=2.4),
    ]


def _simulate(members: int, days: int) -> Cost:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "meters.csv"
        _write_meters(path, members, 24 * days)
        cost = run_peerwatt("simulate", path, "--forecast", "weighted", "--strategy", "limit", "--json")
    outcome = json.loads(cost.output)
    if outcome["slots"] != 24 * days or len(outcome["members"]) != members or not outcome["traded_kwh"]:
        raise RuntimeError("the run did not cover the whole file")
    return cost


def _write_meters(path: Path, members: int, hours: int) -> None:
    """Synthetic homes in the plain form. Every second one has solar."""
    profiles = Profiles(hours, 3600, seed=0)
    sky = profiles.sky(0.3, 1)
    stamps = [datetime.fromtimestamp(START + 3600 * hour, UTC).isoformat() for hour in range(hours)]
    with path.open("w", encoding="utf-8") as file:
        file.write("timestamp,member,consumption_kwh,generation_kwh\n")
        for member in range(members):
            used, made = profiles.home() / 1000, profiles.solar(sky, member % 2 * 2500) / 1000
            rows = zip(stamps, used.tolist(), made.tolist(), strict=True)
            file.writelines(f"{stamp},home-{member},{kwh:.3f},{solar:.3f}\n" for stamp, kwh, solar in rows)

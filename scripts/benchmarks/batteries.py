"""Batteries that look ahead: the share of the optimum's saving that they keep, and what that costs.

    python -m scripts.benchmarks.batteries METERS [--all | --late]

The meter file is that of the topic `savings`, given as the argument or in PEERWATT_AUSGRID. Every second home
gets a battery. The targets apply to the fortnight from 2013-03-24. `--all` adds what takes several minutes:
two more fortnights, 15-minute slots, and a run for each member in which it alone places no order.
`--late` runs 240 days with the community's totals 35 days late instead.
"""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from scripts.benchmarks.figure import Figure, run_peerwatt
from scripts.benchmarks.savings import OTHERS, REFERENCE, VARIABLE

OWNERS = "cust005", "cust050", "cust158", "cust292"
TIME_OF_USE = """from,export_price,import_price
07:00,0.05,0.25
15:00,0.05,0.40
21:00,0.05,0.25
22:00,0.05,0.15
"""
MOST_BILL = {"flat": 197.06, "time of use": 226.39}
LEAST_KEPT_LATE = {"flat": 84, "time of use": 78}

ONE_DECISION = """
import resource, sys, time
import numpy as np
from peerwatt.agents.briefing import Briefing, OwnSlot, PoolTotals
from peerwatt.agents.forecasts import Past, make_forecaster
from peerwatt.agents.household import Household
from peerwatt.agents.settings import MemberSettings
from peerwatt.agents.situation import outlooks
from peerwatt.market.orders import Band
from peerwatt.simulation.synthetic import START, Profiles

slots, band = 60 * 96, Band(100_000, 200_000)
draw = Profiles(slots, 900, seed=0)
used, made, others = draw.home(), draw.solar(draw.sky(0.3, 1), 4000), draw.home()
past = Past(START, 900, np.zeros(slots, np.int64), used - made, used, made)
forecaster = make_forecaster("auto")
forecaster.predict(past, range(slots, slots + 1))
stay = {"arrival": "18:00", "departure": "07:00", "departure_kwh": 40, "trip_kwh": 10}
vehicle, battery = {"capacity_kwh": 60, "charge_kw": 7, **stay}, {"capacity_kwh": 10, "charge_kw": 5}
settings = MemberSettings.from_table({"strategy": "lookahead", "battery": battery, "vehicle": vehicle})

began = time.perf_counter()
rows = list(zip(range(START, START + 900 * slots, 900), past.net_wh.tolist(), others.tolist()))
own = {start: OwnSlot(wh, wh) for start, wh, _ in rows}
pools = {start: PoolTotals.of([round(wh), round(other)]) for start, wh, other in rows}
forecast = forecaster.predict(past, range(slots + 1, slots + 2))
(outlook,) = outlooks(forecast, [START + 900 * (slots + 1)], [0], [band])
household = Household("home", settings, 900, 0)
household.begin(outlook, Briefing(True, {}, own, pools))
assert household.order() and household.setpoints()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(time.perf_counter() - began, peak / 1e6)
"""


def measure() -> list[Figure]:
    """The figures that have targets. Those on real homes need the meter file."""
    figures = [*decision(), *demo_gas()]
    if not os.environ.get(VARIABLE):
        print(f"Batteries on real homes are not measured: {VARIABLE} is not set.", file=sys.stderr)
        return figures
    meters = Path(os.environ[VARIABLE])
    return figures + [figure for tariff in MOST_BILL for figure in fortnight(meters, tariff, REFERENCE)]


def decision() -> Iterator[Figure]:
    """One forecast, order and pair of setpoints, for a battery and a vehicle in 15-minute slots."""
    seconds, megabytes = map(float, subprocess.check_output([sys.executable, "-c", ONE_DECISION]).split())
    yield Figure("one decision, with the forecast already fitted", seconds, "s", at_most=1)
    yield Figure("one decision: peak memory, the fit included", megabytes, "MB", at_most=200)


def demo_gas() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        result = json.loads(run_peerwatt("demo", "--out", folder, "--json").output)
    yield Figure("the demo: gas a member a slot", result["gas"]["per_member_slot"], "gas", at_most=130_000)


def fortnight(meters: Path, tariff: str, start: str, slot: str = "60m") -> Iterator[Figure]:
    seconds, result = _simulate(meters, tariff, start, slot)
    alone, optimum, tariff_only = (
        float(result["baselines"][key]) for key in ("alone", "optimum", "tariff_only")
    )
    bill, least = float(result["bill"]), min(float(member["saving"]) for member in result["members"])

    def target(bound: float) -> float | None:
        return bound if (start, slot) == (REFERENCE, "60m") else None

    name = f"{start}, {slot}, {tariff}"
    yield Figure(f"{name}: run time", seconds, "s", at_most=target(60))
    yield Figure(f"{name}: bill", 100 * bill, "cents", at_most=target(100 * MOST_BILL[tariff]))
    for words, paid, bound in (
        ("optimum's saving kept", bill, target(82)),
        ("by a sharing key", float(result["baselines"]["sharing_key"]), None),
        ("by the tariff alone", tariff_only, None),
    ):
        yield Figure(f"{name}: {words}", 100 * (alone - paid) / (alone - optimum), "%", at_least=bound)
    yield Figure(f"{name}: smallest saving", least, "currency", at_least=target(0))


def late_totals(meters: Path, tariff: str, owners: tuple[str, ...] = OWNERS) -> Iterator[Figure]:
    """240 days in which the totals are as old as a monthly close leaves them."""
    with simulation(meters, tariff, owners) as command:
        flags = "--start", "2012-08-01", "--days", 240, "--totals-delay", "35d"
        result = json.loads(run_peerwatt(*command, *flags).output)
    name = f"240 days, {tariff}, {len(owners)} batteries"
    bills = {**result["baselines"], "peerwatt": result["bill"]}
    for key in ("alone", "sharing_key", "peerwatt", "optimum"):
        yield Figure(f"{name}: bill, {key}", float(bills[key]), "currency")
    kept, least = 100 * result["optimum_kept"], min(float(member["saving"]) for member in result["members"])
    yield Figure(f"{name}: optimum's saving kept", kept, "%", at_least=LEAST_KEPT_LATE[tariff])
    yield Figure(f"{name}: smallest saving", least, "currency", at_least=0)


def abstentions(meters: Path, tariff: str) -> Iterator[Figure]:
    """What each member gains if it alone places no order. Its battery still plans against the pool."""
    for row, member in enumerate(_simulate(meters, tariff, REFERENCE)[1]["members"]):
        quiet = _simulate(meters, tariff, REFERENCE, quiet=member["member"])[1]["members"][row]
        gain = float(quiet["saving"]) - float(member["saving"])
        yield Figure(f"{tariff}: gain of {member['member']} by not bidding", gain, "currency")


def _simulate(
    meters: Path, tariff: str, start: str, slot: str = "60m", quiet: str | None = None
) -> tuple[float, dict[str, Any]]:
    with simulation(meters, tariff, quiet=quiet) as command:
        cost = run_peerwatt(*command, "--start", start, "--days", 14, "--slot", slot)
    return cost.seconds, json.loads(cost.output)


@contextmanager
def simulation(
    meters: Path, tariff: str, owners: tuple[str, ...] = OWNERS, quiet: str | None = None
) -> Iterator[tuple[object, ...]]:
    """The arguments that simulate these batteries, all but the period."""
    lines = [f"members.{owner}.battery = {{ capacity_kwh = 5, charge_kw = 2.5 }}" for owner in owners]
    lines += [f'members.{quiet}.{side} = "none"' for side in ("buy", "sell") if quiet]
    with tempfile.TemporaryDirectory() as folder:
        config, prices = Path(folder, "batteries.toml"), Path(folder, "tariff.csv")
        config.write_text("\n".join(lines), encoding="utf-8")
        prices.write_text(TIME_OF_USE, encoding="utf-8")
        yield (
            *(
                "simulate",
                meters,
                "--config",
                config,
                "--settlement",
                "pool",
                "--strategy",
                "lookahead",
                "--json",
            ),
            *(() if tariff == "flat" else ("--tariff", prices)),
        )


def _late(meters: Path) -> Iterator[Figure]:
    for tariff in LEAST_KEPT_LATE:
        yield from late_totals(meters, tariff)
    yield from late_totals(meters, "flat", owners=())


def _everything(meters: Path, everything: bool) -> Iterator[Figure]:
    runs = [(REFERENCE, "60m"), *((start, "60m") for start in OTHERS), (REFERENCE, "15m")]
    for start, slot in runs if everything else runs[:1]:
        for tariff in MOST_BILL:
            yield from fortnight(meters, tariff, start, slot)
    for tariff in MOST_BILL if everything else ():
        yield from abstentions(meters, tariff)


if __name__ == "__main__":
    if len(sys.argv) < 2 or sys.argv[2:] not in ([], ["--all"], ["--late"]):
        sys.exit(__doc__)
    missed, path = False, Path(sys.argv[1])
    for one in _late(path) if "--late" in sys.argv else _everything(path, "--all" in sys.argv):
        print(f"{one.name}: {one.value:.2f} {one.unit}{' (missed)' * one.missed}", flush=True)
        missed |= one.missed
    sys.exit(missed)

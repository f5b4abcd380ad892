"""How long `lookahead` takes for a fortnight of quarter-hours, with eight homes and four batteries.

    python -m scripts.benchmarks.planning METERS [--against PYTHON]

The meter file is that of the topic `savings`, given as the argument or in PEERWATT_AUSGRID. `--against` names
the interpreter of another installation. That runs the same command, which must print the same result.
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

from scripts.benchmarks.batteries import simulation
from scripts.benchmarks.figure import Figure
from scripts.benchmarks.savings import REFERENCE, VARIABLE

LEAST_SPEED_UP = 3


class _Run(NamedTuple):
    seconds: float
    cpu_seconds: float
    output: bytes


def measure(meters: Path | None = None, against: str | None = None) -> list[Figure]:
    if not (meters := meters or (Path(os.environ[VARIABLE]) if os.environ.get(VARIABLE) else None)):
        print(f"Planning is not measured: {VARIABLE} is not set.", file=sys.stderr)
        return []
    ours = _run(sys.executable, meters)
    figures = [Figure("run time", ours.seconds, "s"), Figure("CPU time", ours.cpu_seconds, "s")]
    if against:
        theirs = _run(against, meters)
        figures += [
            Figure("the other's run time", theirs.seconds, "s"),
            Figure("the other's CPU time", theirs.cpu_seconds, "s"),
            Figure("speed-up", theirs.seconds / ours.seconds, "times", at_least=LEAST_SPEED_UP),
            Figure("speed-up in CPU time", theirs.cpu_seconds / ours.cpu_seconds, "times"),
            Figure("results that differ", ours.output != theirs.output, "", at_most=0),
        ]
    return figures


def _run(python: str, meters: Path) -> _Run:
    """The whole command, with its forecasts fitted afresh."""

    def cpu_seconds() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    with simulation(meters, "flat") as command:
        arguments = map(str, (*command, "--start", REFERENCE, "--days", 14, "--slot", "15m"))
        began, used = time.perf_counter(), cpu_seconds()
        output = subprocess.check_output(
            [python, "-m", "peerwatt", *arguments], env=os.environ | {"PEERWATT_FORECAST_CACHE": "off"}
        )
        return _Run(time.perf_counter() - began, cpu_seconds() - used, output)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("meters", type=Path)
    parser.add_argument("--against", metavar="PYTHON")
    measured = measure(**vars(parser.parse_args()))
    for one in measured:
        print(f"{one.name}: {one.value:.2f} {one.unit}{' (missed)' * one.missed}")
    sys.exit(any(one.missed for one in measured))

"""How long the command takes to start, and the demo to finish."""

import statistics
import tempfile

from scripts.benchmarks.figure import Figure, run_peerwatt


def measure() -> list[Figure]:
    start_up = statistics.median(run_peerwatt("--help").seconds for _ in range(9))
    with tempfile.TemporaryDirectory() as folder:
        demo = run_peerwatt("demo", "--out", folder)
    return [
        Figure("peerwatt --help, median of 9", start_up, "s", at_most=0.3),
        Figure("peerwatt demo", demo.seconds, "s", at_most=60),
    ]

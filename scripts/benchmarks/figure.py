"""One measured figure beside its target, and how commands are measured."""

import os
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from typing import NamedTuple


@dataclass(frozen=True)
class Figure:
    """A measurement. It has at most one bound; with none it is only reported."""

    name: str
    value: float
    unit: str
    at_most: float | None = None
    at_least: float | None = None

    @property
    def missed(self) -> bool:
        too_high = self.at_most is not None and self.value > self.at_most
        return too_high or (self.at_least is not None and self.value < self.at_least)


class Cost(NamedTuple):
    """Wall time and peak resident memory of one process, and what it printed."""

    seconds: float
    megabytes: float
    output: str


def run_peerwatt(*arguments: object) -> Cost:
    """Runs the command in a process of its own, start-up included."""
    command = [sys.executable, "-m", "peerwatt", *map(str, arguments)]
    with tempfile.TemporaryFile("w+") as output:
        began = time.perf_counter()
        process = subprocess.Popen(command, stdout=output)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        output.seek(0)
        bytes_per_unit = 1 if sys.platform == "darwin" else 1024
        return Cost(seconds, usage.ru_maxrss * bytes_per_unit / 1e6, output.read())

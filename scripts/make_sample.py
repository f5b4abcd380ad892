"""Writes the invented download in examples/pilot. Run it as `python -m scripts.make_sample`."""

from peerwatt.files.clock import Month
from tests.support.eda import VIENNA, write_eda
from tests.support.monthly import invented_points
from tests.support.shared import ROOT

MONTH = "2026-06"

if __name__ == "__main__":
    points, _ = invented_points(MONTH, consumers=5, producers=2)
    write_eda(ROOT / "examples" / "pilot" / f"{MONTH}.xlsx", Month.parse(MONTH, VIENNA).start, points)

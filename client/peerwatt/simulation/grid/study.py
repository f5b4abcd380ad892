"""The grid in every slot of a run, with the market and without it: as files, JSON and parts of the report."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from peerwatt.files.arrays import Floats
from peerwatt.files.clock import spell_time
from peerwatt.files.output import write_csv
from peerwatt.market.units import format_decimal
from peerwatt.report.blocks import Block, Chart, Section, Series, TableBlock
from peerwatt.simulation.grid.limits import PowerLimits
from peerwatt.simulation.grid.network import Flow, PowerGrid
from peerwatt.simulation.scenario import Period, Progress

LIMIT_COLUMNS = ("member", "import_limit_kw", "export_limit_kw")

_CASES = {"with_market": "With the market", "without_market": "Without the market"}
_MEASURES = {"transformer_percent": 2, "line_percent": 2, "lowest_pu": 4, "highest_pu": 4}
"""Each with its decimal places."""
_MOST_POINTS = 2000


@dataclass(frozen=True)
class GridStudy:
    """A power flow for each slot in each of `_CASES`. A missing reading counts as no load."""

    starts: range
    flows: Mapping[str, list[Flow]]
    limits: Mapping[str, PowerLimits] | None
    other_units: int
    """The network's loads and generators that are not members', and so keep the power that the file gives."""

    @classmethod
    def of(
        cls,
        grid: PowerGrid,
        limits: Mapping[str, PowerLimits] | None,
        period: Period,
        names: Sequence[str],
        metered_wh: Floats,
        alone_wh: Floats,
        progress: Progress | None,
    ) -> "GridStudy":
        """The flows of the meters with the market and without it. Each table has a row for each name."""
        rows = [names.index(name) for name in grid.members]
        watts = (np.nan_to_num(wh[rows].T) * 3600 / period.slot_seconds for wh in (metered_wh, alone_wh))
        flows: dict[str, list[Flow]] = {case: [] for case in _CASES}
        for done, (traded, alone) in enumerate(zip(*watts, strict=True), 1):
            flows["with_market"].append(flow := grid.flow(traded))
            flows["without_market"].append(flow if np.array_equal(traded, alone) else grid.flow(alone))
            if progress:
                progress(done, len(period))
        return cls(period.starts, flows, limits, grid.other_units)

    def as_json(self) -> dict[str, Any]:
        """The value of `grid` in `--json`."""
        limits = self.limits and [
            dict(zip(LIMIT_COLUMNS, (name, *(watts / 1000 for watts in both)), strict=True))
            for name, both in self.limits.items()
        ]
        return {**{case: self._extremes(case) for case in _CASES}, "limits": limits}

    def sentences(self) -> Iterator[str]:
        """What the summary says of the grid."""
        for case, label in _CASES.items():
            worst = self._extremes(case)
            parts = [
                f"{name} up to {worst[key]:.0f}%"
                for name, key in (("transformer", "transformer_percent"), ("lines", "line_percent"))
                if worst[key] is not None
            ]
            if worst["lowest_pu"] is not None:
                parts.append(f"voltage {worst['lowest_pu']:.3f} to {worst['highest_pu']:.3f} per unit")
            if worst["unsolved_slots"]:
                parts.append(f"no power flow in {worst['unsolved_slots']} slots")
            count = f"Slots with a violation: {worst['violations']} of {len(self.starts)}."
            yield f"The grid {label.lower()}: {', '.join(parts)}. {count}"
        if self.other_units:
            yield f"Loads and generators at buses with no member: {self.other_units}. They keep their power."

    def write(self, folder: Path) -> list[str]:
        """Writes grid.csv, and limits.csv if there are limits. Returns the files' names."""
        header = [f"{key}_{case}" for case in _CASES for key in (*_MEASURES, "violation")]
        rows = (
            [spell_time(start, 0), *_cells(traded), *_cells(alone)]
            for start, traded, alone in zip(self.starts, *(self.flows[case] for case in _CASES), strict=True)
        )
        write_csv(folder / "grid.csv", ["slot_start", *header], rows)
        if self.limits is None:
            return ["grid.csv"]
        write_csv(folder / "limits.csv", LIMIT_COLUMNS, self._limit_rows())
        return ["grid.csv", "limits.csv"]

    def blocks(self) -> Iterator[Block]:
        """The report's section on the grid."""
        yield Section("The grid", " ".join(self.sentences()))
        full = Series("Rated load", [(self.starts[0], 100), (self.starts[-1], 100)], "dashed")
        for title, key in (("Transformer loading", "transformer_percent"), ("Line loading", "line_percent")):
            if self._extremes("without_market")[key] is not None:
                series = [self._series(label, case, key) for case, label in _CASES.items()]
                yield Chart(title, "line", [*series, full], y_label="% of rating, most loaded", time=True)
        series = [
            self._series(f"{word}, {label.lower()}", case, key)
            for case, label in _CASES.items()
            for word, key in (("Highest", "highest_pu"), ("Lowest", "lowest_pu"))
        ]
        yield Chart("Voltage", "line", series, y_label="per unit", time=True)
        if self.limits is not None:
            note = "The grid is safe even if every member imports, or exports, this much at once."
            yield TableBlock("Limits", ("Member", "Import, kW", "Export, kW"), self._limit_rows(), note)

    def _limit_rows(self) -> list[list[str]]:
        return [
            [name, *(format_decimal(watts, 3) for watts in both)]
            for name, both in (self.limits or {}).items()
        ]

    def _extremes(self, case: str) -> dict[str, Any]:
        flows = self.flows[case]
        return {
            **{key: _worst(flows, key) for key in _MEASURES},
            "violations": sum(flow.strain > 1 for flow in flows),
            "unsolved_slots": sum(math.isinf(flow.strain) for flow in flows),
        }

    def _series(self, name: str, case: str, key: str) -> Series:
        """In a long run, each point is the worst of several slots."""
        flows, width = self.flows[case], -(-len(self.starts) // _MOST_POINTS)
        points = [
            (self.starts[at], _worst(flows[at : at + width], key)) for at in range(0, len(flows), width)
        ]
        return Series(name, points, "steps")


def _worst(flows: list[Flow], key: str) -> float | None:
    values = [value for flow in flows if not math.isnan(value := getattr(flow, key))]
    return round(min(values) if key == "lowest_pu" else max(values), _MEASURES[key]) if values else None


def _cells(flow: Flow) -> list[object]:
    return [*(_worst([flow], key) for key in _MEASURES), int(flow.strain > 1)]

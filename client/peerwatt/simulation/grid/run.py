"""A scenario played on a network, with the power flows of each slot."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from peerwatt.files.arrays import Floats
from peerwatt.simulation.grid.limits import derive_limits, with_limits
from peerwatt.simulation.grid.network import Flow, PowerGrid
from peerwatt.simulation.grid.study import GridStudy
from peerwatt.simulation.outcome import Outcome
from peerwatt.simulation.scenario import Progress, Scenario


def study_grid(
    path: Path,
    scenario: Scenario,
    play: Callable[[Scenario], Outcome],
    limited: bool = False,
    progress: Progress | None = None,
) -> tuple[Outcome, GridStudy]:
    """Plays the scenario on the network in `path`, within limits derived from it if `limited`."""
    grid = PowerGrid(path, {member.name: member.settings.bus for member in scenario.members})
    period = scenario.period
    limits = derive_limits(grid, scenario.members, period.slot_seconds) if limited else None
    outcome = play(scenario if limits is None else with_limits(scenario, limits))
    row_of = {bill.member: row for row, bill in enumerate(outcome.members)}
    rows = [row_of[name] for name in grid.members]

    def watts(tables: list[Floats]) -> Floats:
        return np.nan_to_num(np.vstack(tables)[rows].T) * 3600 / period.slot_seconds

    with_market = watts([one.trace.metered_wh for one in outcome.communities])
    without_market = watts([one.alone_wh for one in outcome.communities])
    flows: dict[str, list[Flow]] = {"with_market": [], "without_market": []}
    for done, (traded, alone) in enumerate(zip(with_market, without_market, strict=True), 1):
        flows["with_market"].append(flow := grid.flow(traded))
        flows["without_market"].append(flow if np.array_equal(traded, alone) else grid.flow(alone))
        if progress:
            progress(done, len(period))
    return outcome, GridStudy(period.starts, flows, limits, grid.other_units)

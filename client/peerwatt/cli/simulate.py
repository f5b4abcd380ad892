"""`peerwatt simulate` and `peerwatt run`: one market over meter data, in memory or through the contracts."""

from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt.cli.meter_options import Hints, MeterFiles, with_meter_options
from peerwatt.cli.options import Config, Json, MechanismName
from peerwatt.cli.output import print_json, progress, say
from peerwatt.cli.run_options import Out, RunFlags, with_run_options

if TYPE_CHECKING:
    from peerwatt.simulation.scenario import Scenario
    from peerwatt.simulation.settings import Settings


@with_meter_options
@with_run_options
def simulate(
    files: MeterFiles,
    flags: RunFlags,
    hints: Hints,
    mechanism: MechanismName = "midpoint",
    out: Out = None,
    config: Config = None,
    json: Json = False,
) -> None:
    """Run a market over meter data in memory, and bill its members."""
    from peerwatt.cli.outcome import print_outcome, write_outcome
    from peerwatt.simulation.running import play

    settings = flags.settings(mechanism, config, hints.timezone)
    scenario = read_scenario(files, hints, settings)
    with progress("Trading") as advance:
        outcome = play(scenario, settings, progress=advance, keep_auctions=out is not None)
    if out:
        write_outcome(outcome, out)
    if json:
        print_json(outcome.as_json())
    else:
        print_outcome(outcome)
        if out:
            say(f"Wrote trades.csv, statements.csv and report.html to {out}")


def read_scenario(files: list[Path], hints: Hints, settings: "Settings") -> "Scenario":
    """Reads the meters and makes the forecasts, with a progress bar."""
    from peerwatt.meters.reading import read_meters
    from peerwatt.simulation.scenario import prepare

    grid = read_meters(files, hints).on_grid(settings.slot_seconds)
    with progress("Forecasting") as advance:
        return prepare(grid, settings, advance)

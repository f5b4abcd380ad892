"""`peerwatt simulate` and `peerwatt run`: one market over meter data, in memory or through the contracts."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from peerwatt.cli.commands import option
from peerwatt.cli.meter_options import MeterFiles, MeterFlags
from peerwatt.cli.options import Json, MechanismName
from peerwatt.cli.output import notify, progress
from peerwatt.cli.run_options import Out, RunFlags, check_folder
from peerwatt.meters.hints import Hints

if TYPE_CHECKING:
    from peerwatt.simulation.scenario import Scenario
    from peerwatt.simulation.settings import Settings


def simulate(
    files: MeterFiles,
    flags: RunFlags,
    reader: MeterFlags,
    mechanism: MechanismName = "midpoint",
    out: Out = None,
    json: Json = False,
) -> None:
    """Run a market over meter data in memory, and bill its members."""
    from peerwatt.cli.outcome import show_outcome
    from peerwatt.simulation.simulator import play

    hints = reader.hints()
    settings = flags.settings(mechanism, reader.config, hints.timezone)
    check_folder(out)
    scenario = read_scenario(files, hints, settings)
    with progress("Trading") as advance:
        outcome = play(
            scenario, settings, progress=advance, keep_auctions=out is not None, start_yardsticks=True
        )
    show_outcome(outcome, out, json)


def run(
    files: MeterFiles,
    flags: RunFlags,
    reader: MeterFlags,
    mechanism: MechanismName = "midpoint",
    rpc: Annotated[
        str | None, option("URL", "A development node. [default: a chain in this process]")
    ] = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Run the same market as `simulate` through the contracts."""
    from peerwatt.chain.record import write_record
    from peerwatt.cli.outcome import show_outcome
    from peerwatt.simulation.chain_run import node_for, play_on_chain
    from peerwatt.simulation.summary import describe_period

    hints = reader.hints()
    settings = flags.settings(mechanism, reader.config, hints.timezone)
    node = node_for(settings, rpc)
    check_folder(out)
    scenario = read_scenario(files, hints, settings)
    if settings.days is None:
        notify(f"Running {describe_period(scenario.period)}. --days makes a run shorter.")
    with progress("Trading on chain") as advance:
        outcome = play_on_chain(scenario, settings, node, advance, keep_auctions=out is not None)
    count = len(outcome.records)
    written = ["record.json"] if count == 1 else [f"record-{n + 1}.json" for n in range(count)]
    if out:
        for record, name in zip(outcome.records, written, strict=True):
            write_record(out / name, record)
    show_outcome(outcome, out, json, written)


def read_scenario(files: list[Path], hints: Hints, settings: "Settings") -> "Scenario":
    """Reads the meters and makes the forecasts, with a progress bar."""
    from peerwatt.meters.reader import read_meters
    from peerwatt.simulation.scenario import prepare

    grid = read_meters(files, hints).on_grid(settings.slot_seconds)
    with progress("Forecasting") as advance:
        return prepare(grid, settings, advance)

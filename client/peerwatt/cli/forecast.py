"""`peerwatt forecast`: how well each forecast would have done on meter data."""

from typing import Annotated

from peerwatt.cli.commands import option
from peerwatt.cli.meter_options import MeterFiles, MeterFlags
from peerwatt.cli.options import Json
from peerwatt.cli.output import print_json, progress, say
from peerwatt.cli.run_options import Out, RunFlags, check_folder


def forecast(
    files: MeterFiles,
    reader: MeterFlags,
    start: Annotated[
        str | None, option("DATE", "The first day. Earlier rows are history.", "--start", "--from")
    ] = None,
    days: Annotated[
        int | None, option("N", "The days to score; without --start, the last N. [default: all]")
    ] = None,
    slot: Annotated[str, option("LENGTH", "The length of a slot, from 5m to 60m.")] = "60m",
    models: Annotated[
        str | None,
        option("A,B", "Which to test, of {forecasts}. [default: all but perfect]", "--models", "--forecast"),
    ] = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Backtest the forecasts: their errors, and how well their quantiles cover the readings."""
    from peerwatt.cli.backtest import print_backtest, write_backtest_report
    from peerwatt.meters.reader import read_meters
    from peerwatt.simulation.backtest import MODELS, backtest

    hints = reader.hints()
    settings = RunFlags(start=start, days=days, slot=slot).settings("midpoint", None, hints.timezone)
    names = MODELS if models is None else models.replace(",", " ").split()
    check_folder(out)
    grid = read_meters(files, hints).on_grid(settings.slot_seconds)
    with progress("Forecasting") as advance:
        result = backtest(grid, settings, names, advance)
    if out:
        write_backtest_report(result, out / "report.html")
    if json:
        print_json(result.as_json())
        return
    print_backtest(result)
    if out:
        say(f"Wrote report.html to {out}")

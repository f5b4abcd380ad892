"""The `peerwatt` command. Modules here import the rest of the package late, so that it starts fast."""

import sys

import typer

from peerwatt.cli import audit, clear, compare, demo, forecast, meters, simulate, study
from peerwatt.errors import PeerwattError

app = typer.Typer(
    name="peerwatt",
    help="A peer-to-peer energy market: sealed orders, cleared in Python, proved and settled on chain.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    # A traceback with local variables could show a key or a salt.
    pretty_exceptions_enable=False,
)

app.command()(demo.demo)
app.command()(clear.clear)
app.command()(simulate.simulate)
app.command()(forecast.forecast)
app.command()(meters.meters)
app.command()(simulate.run)
app.command()(compare.compare)
app.command()(study.study)
app.command()(audit.audit)


@app.callback()
def _root() -> None:
    pass


def main() -> None:
    """Runs the command, turning a deliberate error into one message and its exit code."""
    try:
        app()
    except PeerwattError as error:
        print(f"peerwatt: {error}", file=sys.stderr)
        sys.exit(error.exit_code)

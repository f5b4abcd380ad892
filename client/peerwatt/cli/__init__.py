"""The `peerwatt` command. Modules here import the rest of the package late, so that it starts fast."""

import io
import sys
from typing import Annotated

import typer

from peerwatt.cli import (
    admin,
    agent,
    audit,
    backup,
    billing,
    clear,
    close,
    compare,
    demo,
    deploy,
    devnet,
    forecast,
    funds,
    init,
    keys,
    member,
    meter,
    meters,
    operator,
    order,
    simulate,
    statement,
    status,
    study,
    tariff,
    verify,
)
from peerwatt.cli.defaults import take_defaults
from peerwatt.cli.output import plain
from peerwatt.cli.spellings import Commands
from peerwatt.errors import PeerwattError

app = typer.Typer(
    name="peerwatt",
    cls=Commands,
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
app.command()(close.close)
app.command()(statement.statement)
app.command()(verify.verify)
app.command()(billing.invoice)
app.command()(billing.bank)
app.command()(init.init)
app.command()(init.join)
app.command()(deploy.deploy)
app.command()(status.status)
app.command()(backup.backup)
app.command()(funds.deposit)
app.command()(funds.withdraw)
app.command()(funds.recovery)
app.command()(funds.balance)
app.command()(order.order)
app.command()(agent.agent)
app.command()(operator.operator)
app.command()(meter.meter)
app.add_typer(devnet.app, name="devnet")
app.add_typer(keys.app, name="keys")
app.add_typer(member.app, name="member")
app.add_typer(tariff.app, name="tariff")
app.add_typer(admin.app, name="admin")


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"peerwatt {version('peerwatt')}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    take_defaults(context)


def main() -> None:
    """Runs the command, turning a deliberate error into one message and its exit code."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # A member's name may lie outside the terminal's code page.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app()
    except PeerwattError as error:
        print(f"peerwatt: {plain(error)}", file=sys.stderr)
        sys.exit(error.exit_code)

"""The `peerwatt` command. Modules here import the rest of the package late, so that it starts fast."""

import io
import sys
from typing import Annotated

import typer

from peerwatt.cli import (
    admin,
    agent,
    audit,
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
from peerwatt.cli.commands import App, switch
from peerwatt.cli.defaults import take_defaults
from peerwatt.cli.output import plain
from peerwatt.errors import PeerwattError

app = App(
    "peerwatt",
    "A peer-to-peer energy market: sealed orders, cleared in Python, proved and settled on chain.",
    add_completion=False,
    rich_markup_mode=None,
    # A traceback with local variables could show a key or a salt.
    pretty_exceptions_enable=False,
)

app.add("For treasurers", init.init, meters.meters, close.close, statement.statement, billing.invoice)
app.add("For treasurers", billing.bank, status.status, admin.backup, member.app, tariff.app, admin.app)
app.add("For households", init.join, verify.verify, funds.balance, funds.deposit, funds.withdraw)
app.add("For households", funds.recovery, order.order, agent.agent)
app.add("For researchers", demo.demo, clear.clear, simulate.simulate, simulate.run, compare.compare)
app.add("For researchers", forecast.forecast, study.study)
app.add("For auditors", audit.audit)
app.add("For those who run a node", deploy.deploy, operator.operator, meter.meter, devnet.app, keys.app)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"peerwatt {version('peerwatt')}")
        raise typer.Exit


@app.callback()
def _root(
    context: typer.Context,
    version: Annotated[
        bool, switch("--version", "Print the version.", callback=_print_version, is_eager=True)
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

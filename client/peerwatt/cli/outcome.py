"""Shows a run's outcome to people, and writes its files. Import it late: it loads the report's libraries."""

from collections.abc import Sequence
from pathlib import Path

from peerwatt.cli.output import print_json, print_table, say
from peerwatt.outputs.exports import write_allocations, write_statements, write_trades
from peerwatt.report.numbers import show_kwh, show_money
from peerwatt.simulation.gas import Gas
from peerwatt.simulation.outcome import Outcome
from peerwatt.simulation.report import write_report
from peerwatt.simulation.summary import (
    baseline_bills,
    describe_run,
    exchange_table,
    key_figures,
    remarks,
)


def show_outcome(outcome: Outcome, out: Path | None, json: bool, written: Sequence[str] = ()) -> None:
    """Fills the folder `out`, if one is given, and prints the outcome. `written` are there already."""
    names = [*written, *write_outcome(outcome, out)] if out else []
    if json:
        print_json(outcome.as_json())
        return
    print_outcome(outcome)
    if out:
        say(f"Wrote {', '.join(names[:-1])} and {names[-1]} to {out}")


def print_outcome(outcome: Outcome) -> None:
    """Prints each member's bill with and without the market, and the run's totals."""
    say(describe_run(outcome))
    say()
    columns = "member", "bought kWh", "sold kWh", "without market", "with market", "saving", "Shapley"
    shown = len(columns) - (not outcome.settings.shapley)
    for community in outcome.communities:
        names = [bill.member for bill in community.members]
        values = [
            (
                bill.bought_wh,
                bill.sold_wh,
                bill.bill_without_market,
                bill.bill,
                bill.saving,
                bill.shapley_saving or 0,
            )
            for bill in community.members
        ]
        totals = tuple(map(sum, zip(*values, strict=True)))
        rows = [
            (name, *map(show_kwh, row[:2]), *map(show_money, row[2:]))[:shown]
            for name, row in zip([*names, "all"], [*values, totals], strict=True)
        ]
        print_table(f"Bills in {community.name}" if community.name else "Bills", columns[:shown], rows)
    if outcome.settings.between_communities is not None:
        table = exchange_table(outcome)
        print_table(table.title, table.header, table.rows)
    bills = ", ".join(f"{name.lower()} {show_money(bill)}" for name, bill, _ in baseline_bills(outcome))
    say(f"{'Bills:':<16}{bills}")
    for figure in key_figures(outcome):
        say(f"{figure.label + ':':<16}{figure.value}" + (f" ({figure.note})" if figure.note else ""))
    for sentence in outcome.grid.sentences() if outcome.grid else ():
        say(sentence)
    for note in (*outcome.notes, *remarks(outcome)):
        say(f"Note: {note}")
    if outcome.gas:
        _print_gas(outcome.gas, outcome)


def _print_gas(gas: Gas, outcome: Outcome) -> None:
    say(f"{'Gas:':<16}{gas.per_order:,} an order from commit to settlement, over {gas.orders:,} orders")
    say(f"{'':<16}commit {gas.commit:,}, reveal {gas.reveal:,}, clear {gas.clear:,}, deliver {gas.deliver:,}")
    say(f"{'':<16}{outcome.gas_per_member_slot:,} a member a slot, all four included")


def write_outcome(outcome: Outcome, folder: Path) -> list[str]:
    """Writes the tables and the report, and returns the files' names."""
    write_trades(folder / "trades.csv", outcome.histories)
    write_statements(folder / "statements.csv", outcome.histories)
    write_allocations(
        folder / "allocation.csv", {one.name: one.trace.allocations() for one in outcome.communities}
    )
    grid_files = outcome.grid.write(folder) if outcome.grid else []
    write_report(outcome, folder / "report.html")
    return ["trades.csv", "statements.csv", "allocation.csv", *grid_files, "report.html"]

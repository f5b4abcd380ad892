"""`peerwatt study`: a published comparison, repeated."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from peerwatt.cli.commands import argument, option
from peerwatt.cli.options import Json
from peerwatt.cli.output import print_json, progress, say
from peerwatt.cli.run_options import Out, choice

if TYPE_CHECKING:
    from peerwatt.simulation.studies.study import Study

_NAMES = "sixteen-traders, lot-auctions, double-auctions, wrong-trading or storage."


def study(
    name: Annotated[str, argument("NAME", _NAMES)],
    seed: Annotated[int, option("N", "Fixes the synthetic data and every draw.", min=0)] = 0,
    out: Out = None,
    json: Json = False,
) -> None:
    """Repeat a published study, and set our figures beside the published ones."""
    from peerwatt.cli import rows
    from peerwatt.simulation.indices import rows_as_json
    from peerwatt.simulation.studies import run_study

    name = choice(name)
    with progress("Running the study"):
        result = run_study(name, seed)
    if out:
        _write(result, out)
    if json:
        findings = [finding._asdict() for finding in result.findings]
        results = rows_as_json(result.rows)
        print_json(
            {"study": name, "seed": seed, "data": result.data, "results": results, "findings": findings}
        )
        return
    say(result.data + "\n")
    rows.print_block(rows.table(result.title, result.rows, list(result.rows[0])), result.labels)
    for published, ours, agrees in result.findings:
        say(f"{'agrees ' if agrees else 'DIFFERS'}  Published: {published}.\n         Ours: {ours}.")
    if out:
        say(f"Wrote results.csv and report.html to {out}")


def _write(result: "Study", folder: Path) -> None:
    from peerwatt.cli import rows
    from peerwatt.report.blocks import Headline, TableBlock
    from peerwatt.report.page import write_page

    keys = list(result.rows[0])
    differences = [
        f"Published: {one.published}. Ours: {one.ours}." for one in result.findings if not one.agrees
    ]
    findings = [(published, ours, "yes" if agrees else "no") for published, ours, agrees in result.findings]
    rows.write_rows(folder / "results.csv", result.rows)
    write_page(
        folder / "report.html",
        "Study",
        Headline(result.title, result.data, notices=differences),
        [
            TableBlock("Findings", ("published", "ours", "agrees"), findings),
            rows.table("Results", result.rows, keys),
            *rows.bars(result.rows, keys[result.labels :], result.labels),
        ],
    )

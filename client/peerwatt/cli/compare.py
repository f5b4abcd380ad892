"""`peerwatt compare`: every mechanism on one book or one run."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from peerwatt.cli.clear import read_order_file
from peerwatt.cli.commands import argument, option, switch
from peerwatt.cli.meter_options import MeterFlags
from peerwatt.cli.options import Json
from peerwatt.cli.output import print_json, progress, say
from peerwatt.cli.run_options import Out, RunFlags, check_folder, choice
from peerwatt.errors import InputError

if TYPE_CHECKING:
    from peerwatt.market.book import Book
    from peerwatt.meters.reader import Meters
    from peerwatt.simulation.comparison import Comparison
    from peerwatt.simulation.settings import Settings

_BOOK_FLAGS = "--import-price", "--export-price", "--fee-bps", "--seed", "--currency"
_WRONG = "wrong_sale", "sold_too_much", "wrong_purchase", "bought_too_much", "best_choice"
_TABLES = {
    "Bills": ("traded_kwh", "saving", "subsidy", "saving_kept", "members_worse_off"),
    "Trade": ("volume_wh", "trades", "efficiency", "average_price", "fees"),
    "Welfare, before fees": ("welfare", "buyer_welfare", "seller_welfare", "budget_surplus"),
    "Satisfaction": ("ssi", "bsi", "mti", "competitiveness_wh"),
    "Prices over time": ("pvi", "bid_pvi", "ask_pvi", "stickiness", "mean_rounds"),
    "Against the meter, in Wh": tuple(f"{kind}_wh" for kind in _WRONG),
    "Against the meter, in slots": tuple(f"{kind}_slots" for kind in _WRONG),
    "The four properties": ("individually_rational", "budget", "share_of_optimum", "misreport_gain"),
}


def compare(
    files: Annotated[list[Path], argument("FILES...", "One order file, or meter files.")],
    flags: RunFlags,
    reader: MeterFlags,
    mechanisms: Annotated[
        str | None,
        option(
            "A,B",
            "Which to compare, of {mechanisms}. [default: all but sbba and continuous]",
            "--mechanisms",
            "--mechanism",
        ),
    ] = None,
    as_published: Annotated[bool, switch("--as-published", "On a book: do not clamp prices.")] = False,
    jobs: Annotated[int | None, option("N", "Processes. [default: one a core]", min=1)] = None,
    out: Out = None,
    json: Json = False,
) -> None:
    """Run several mechanisms on the same orders or meter data, and measure each."""
    from peerwatt.cli import rows
    from peerwatt.files.orders import holds_orders
    from peerwatt.meters.reader import read_meters
    from peerwatt.simulation import comparison
    from peerwatt.simulation.parallel import cores
    from peerwatt.simulation.summary import describe_members, describe_period

    hints = reader.hints()
    names = comparison.checked_names(None if mechanisms is None else list(map(choice, mechanisms.split(","))))
    check_folder(out)
    data: Book | Meters
    if len(files) == 1 and holds_orders(files[0]):
        data, settings, description = _book(files[0], flags)
    else:
        settings = flags.settings("midpoint", reader.config, hints.timezone)
        data, description = (
            read_meters(files, hints),
            f"{settings.settlement} settlement; {describe_members(settings)}.",
        )
    with progress("Comparing") as advance:
        result = comparison.compare(
            data, settings, names, as_published=as_published, jobs=jobs or cores(), progress=advance
        )
    if result.period:
        description = f"{describe_period(result.period)}; {description}"
    if out:
        rows.write_rows(out / "results.csv", result.rows)
        _write_report(out / "report.html", result, description)
    if json:
        print_json(result.as_json())
        return
    say("\n".join([*result.summary, "", description, ""]))
    for title, keys in _TABLES.items():
        if keys[0] in result.rows[0]:
            rows.print_block(rows.table(title, result.rows, ["mechanism", *keys]))
    for note in result.notes:
        say(f"Note: {note}")
    if out:
        say(f"Wrote results.csv and report.html to {out}")


def _book(path: Path, flags: RunFlags) -> tuple["Book", "Settings", str]:
    from peerwatt.market.units import format_price
    from peerwatt.simulation.books import seeded_book
    from peerwatt.simulation.settings import Settings

    for flag in flags.given():
        if flag not in _BOOK_FLAGS:
            raise InputError(f"holds orders, and {flag} is for meter data", path)
    settings = Settings(fee_bps=flags.fee_bps)
    orders, band = read_order_file(path, flags.export_price, flags.import_price)
    description = f"{len(orders):,} orders in a band of {' to '.join(map(format_price, band))}."
    return seeded_book(orders, band, flags.seed), settings, description


def _write_report(path: Path, result: "Comparison", description: str) -> None:
    from peerwatt.cli import rows
    from peerwatt.report.blocks import Block, Chart, ChartChoice, Headline, Note, Section, Series
    from peerwatt.report.page import write_page

    table = result.rows
    blocks: list[Block] = [Note("In short", "\n\n".join(result.summary))]
    for title, keys in _TABLES.items():
        if keys[0] in table[0]:
            blocks += [
                Section(title),
                rows.table("All figures", table, ["mechanism", *keys]),
                *rows.bars(table, keys),
            ]
    scatters = [
        Chart(
            str(row["mechanism"]),
            "scatter",
            [Series("Slots", points)],
            "Wh wanted less Wh offered",
            "per kWh",
        )
        for row, points in zip(table, result.competition, strict=True)
        if points
    ]
    if scatters:
        blocks += [Section("Competitiveness"), ChartChoice("Price against scarcity", "Mechanism", scatters)]
    headline = Headline(f"Mechanisms compared: {len(table)}", description, notices=result.notes)
    write_page(path, "Comparison", headline, blocks)

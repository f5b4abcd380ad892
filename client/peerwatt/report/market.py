"""The report of a market's history, for `audit`, `run` and `simulate`."""

from collections.abc import Iterator, Sequence
from datetime import UTC, datetime, tzinfo
from pathlib import Path

from peerwatt.market.history import History
from peerwatt.market.indices import average_rate, volume_wh
from peerwatt.market.units import format_decimal
from peerwatt.report.blocks import Block, Headline, KeyFigure, Note, Section
from peerwatt.report.curves import MAX_AUCTIONS, curves
from peerwatt.report.members import Bill, bill_table, flows, statement_table
from peerwatt.report.numbers import show_kwh, show_rate
from peerwatt.report.page import write_page
from peerwatt.report.timeline import timeline

__all__ = ["Bill", "Headline", "KeyFigure", "write_market_report"]

_LEAST_AUCTIONS = 20


def write_market_report(
    path: Path,
    histories: Sequence[History],
    headline: Headline,
    *,
    bills: Sequence[Bill] = (),
    timezone: tzinfo = UTC,
    title: str = "Market report",
) -> None:
    """Writes `headline`, then each community's prices, curves, flows, bills and statements, as one file."""
    most_curves = max(MAX_AUCTIONS // max(len(histories), 1), _LEAST_AUCTIONS)
    blocks: list[Block] = []
    for history in histories:
        own_bills = [bill for bill in bills if bill.community == history.community]
        blocks += _community(history, own_bills, timezone, most_curves)
    write_page(path, title, headline, blocks, timezone=timezone)


def _community(
    history: History, bills: Sequence[Bill], timezone: tzinfo, most_curves: int
) -> Iterator[Block]:
    yield Section(history.community or "The market", _summary(history, timezone))
    if history.auctions:
        yield from timeline(history)
        yield curves(history, timezone, most_curves)
        yield flows(history)
    else:
        yield Note("Trades", "No auction was settled in this period.")
    if bills:
        yield bill_table(bills)
    if history.statements:
        yield statement_table(history.statements)


def _summary(history: History, timezone: tzinfo) -> str:
    fee = f"a fee of {format_decimal(history.fee_bps, 2)}%" if history.fee_bps else "no fee"
    summary = f"Cleared by {history.mechanism}, with {fee}."
    if not history.auctions:
        return summary
    starts = [auction.start for auction in history.auctions]
    begins, ends = (
        datetime.fromtimestamp(time, timezone) for time in (min(starts), max(starts) + history.slot_seconds)
    )
    summary += f" From {begins:%Y-%m-%d %H:%M} to {ends:%Y-%m-%d %H:%M} ({timezone}):"
    trades = [trade for auction in history.auctions for trade in auction.trades]
    if (rate := average_rate(trades)) is None:
        return f"{summary} no trades."
    count = "1 trade" if len(trades) == 1 else f"{len(trades):,} trades"
    return (
        f"{summary} {show_kwh(volume_wh(trades))} kWh in {count}, at an average of {show_rate(rate)} per kWh."
    )

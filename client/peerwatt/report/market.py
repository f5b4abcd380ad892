"""The report of a market's history, for `audit`, `run` and `simulate`."""

from collections.abc import Iterator, Sequence
from datetime import datetime, tzinfo

from peerwatt.market.history import History
from peerwatt.market.indices import volume_wh
from peerwatt.market.units import format_decimal
from peerwatt.meters.notes import count
from peerwatt.report.blocks import Block, Note, Section
from peerwatt.report.curves import MAX_AUCTIONS, curves
from peerwatt.report.members import flows, statement_table
from peerwatt.report.numbers import show_kwh, show_rate
from peerwatt.report.timeline import timeline

_LEAST_AUCTIONS = 20


def market_blocks(
    histories: Sequence[History], timezone: tzinfo, *, statements: bool = True
) -> Iterator[Block]:
    """Each community's prices, curves, flows and statements."""
    most_curves = max(MAX_AUCTIONS // max(len(histories), 1), _LEAST_AUCTIONS)
    for history in histories:
        yield Section(history.community or "The market", _summary(history, timezone))
        if history.auctions:
            yield from timeline(history)
            yield curves(history, timezone, most_curves)
            yield flows(history)
        else:
            yield Note("Trades", "No auction was settled in this period.")
        if statements and history.statements:
            yield statement_table(history.statements)


def _summary(history: History, timezone: tzinfo) -> str:
    fee = f"a fee of {format_decimal(history.fee_bps, 2)}%" if history.fee_bps else "no fee"
    summary = f"Cleared by {history.mechanism}, with {fee}."
    if not history.auctions:
        return summary
    # An audit reads its auctions from disk, so they are passed over once and never held together.
    starts, trades, wh, doubled_cost = set(), 0, 0, 0
    for auction in history.auctions:
        starts.add(auction.start)
        trades += len(auction.trades)
        wh += volume_wh(auction.trades)
        doubled_cost += sum(trade.wh * (trade.buyer_rate + trade.seller_rate) for trade in auction.trades)
    begins, ends = (
        datetime.fromtimestamp(time, timezone) for time in (min(starts), max(starts) + history.slot_seconds)
    )
    summary += f" From {begins:%Y-%m-%d %H:%M} to {ends:%Y-%m-%d %H:%M} ({timezone}):"
    if not trades:
        return f"{summary} no trades."
    price = show_rate(doubled_cost // (2 * wh))
    return f"{summary} {show_kwh(wh)} kWh in {count(trades, 'trade')}, at an average of {price} per kWh."

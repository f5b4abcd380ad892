"""Results for a notebook: DataFrames in kWh and currency, and a small HTML table. pandas is optional."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import tzinfo
from html import escape
from typing import TYPE_CHECKING

from peerwatt.errors import InputError, missing_extra
from peerwatt.files.clock import find_zone
from peerwatt.market.allocation import Allocation
from peerwatt.market.checks import fee
from peerwatt.market.history import History
from peerwatt.market.orders import Band
from peerwatt.market.statements import FIGURES
from peerwatt.market.units import MONEY_DECIMALS, PRICE_DECIMALS, RATE_DECIMALS

if TYPE_CHECKING:
    from pandas import DataFrame

MONEY: int = 10**MONEY_DECIMALS
PRICE: int = 10**PRICE_DECIMALS
RATE: int = 10**RATE_DECIMALS
MAX_HTML_ROWS = 30

_TRADE_COLUMNS = "community slot_start round buyer seller kwh bid ask buyer_price seller_price fee"
_ENERGY_COLUMNS = "imported_kwh", "exported_kwh", "shared_kwh"
_SLOT_COLUMNS = ("community", "slot_start", *Band._fields, "traded_kwh", "price", *_ENERGY_COLUMNS)
_Slot = tuple[int, Band, Sequence[float]]
"""A slot's start, its band, and the Wh of `_ENERGY_COLUMNS`."""


def make_frame(columns: Sequence[str], rows: Iterable[Sequence[object]]) -> "DataFrame":
    """A frame of these rows. None becomes NaN in a column of numbers."""
    try:
        import pandas as pd
    except ImportError:
        raise missing_extra("to_frame", "pandas", "pandas") from None
    return pd.DataFrame(list(rows), columns=list(columns))


def choose_frame(
    tables: Mapping[str, Callable[[], "DataFrame"]], name: str, timezone: str | tzinfo
) -> "DataFrame":
    """The table with this name, its `slot_start` turned from Unix time into times in `timezone`."""
    if (table := tables.get(str(name).strip().lower())) is None:
        raise InputError(f"there is no table {name!r}; choose from {', '.join(tables)}")
    zone, frame = find_zone(timezone) if isinstance(timezone, str) else timezone, table()
    if "slot_start" in frame:
        starts = frame["slot_start"].astype("int64").astype("datetime64[s]")
        frame["slot_start"] = starts.dt.tz_localize("UTC").dt.tz_convert(zone)
    return frame


def trades_frame(histories: Iterable[History]) -> "DataFrame":
    """A row for each trade."""
    rows = []
    for history in histories:
        for auction in history.auctions:
            when = history.community, auction.start, auction.round
            for trade in auction.trades:
                bid, ask, wh, buyer_rate, seller_rate = trade
                prices = bid.price / PRICE, ask.price / PRICE, buyer_rate / RATE, seller_rate / RATE
                grid_fee = fee(trade, history.fee_bps) / MONEY
                rows.append((*when, bid.member, ask.member, wh / 1000, *prices, grid_fee))
    return make_frame(_TRADE_COLUMNS.split(), rows)


def statements_frame(history: History) -> "DataFrame":
    """A row for each account."""
    figures = (*FIGURES, "closing_balance")
    rows = (
        (one.member, *(getattr(one, name) / (1000 if name.endswith("_wh") else MONEY) for name in figures))
        for one in history.statements
    )
    return make_frame(["member", *(name.replace("_wh", "_kwh") for name in figures)], rows)


def slots_frame(history: History, allocations: Iterable[Allocation]) -> "DataFrame":
    """A row for each slot that has an auction or an allocation. Energy sums the known readings."""
    bands = {auction.start: auction.book.band for auction in history.auctions}
    energy_wh: defaultdict[int, list[int]] = defaultdict(lambda: [0, 0, 0])
    for one in allocations:
        bands[one.start], totals, metered_wh = one.band, energy_wh[one.start], one.metered_wh or 0
        totals[metered_wh < 0] += abs(metered_wh)
        totals[2] += max(one.shared_wh, 0)
    return energy_frame([(history, [(start, bands[start], energy_wh[start]) for start in sorted(bands)])])


def energy_frame(markets: Iterable[tuple[History, Iterable[_Slot]]]) -> "DataFrame":
    """A row for each of these slots of each market, with its prices and what was traded in it."""
    rows = []
    for history, slots in markets:
        traded = traded_by_slot(history)
        for start, band, energy_wh in slots:
            traded_wh, price = traded.get(start, (0, float("nan")))
            prices, energy_kwh = [side / PRICE for side in band], [wh / 1000 for wh in energy_wh]
            rows.append((history.community, start, *prices, traded_wh / 1000, price, *energy_kwh))
    return make_frame(_SLOT_COLUMNS, rows)


def traded_by_slot(history: History) -> dict[int, tuple[int, float]]:
    """For the start of each slot with a trade, the Wh traded and what buyers paid for a kWh."""
    totals: dict[int, tuple[int, int]] = {}
    for auction in history.auctions:
        for trade in auction.trades:
            wh, paid = totals.get(auction.start, (0, 0))
            totals[auction.start] = wh + trade.wh, paid + trade.wh * trade.buyer_rate
    return {start: (wh, paid / (wh * RATE)) for start, (wh, paid) in totals.items()}


def html_table(caption: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    """What a notebook shows for a result. Everything given is text, and is escaped."""

    def line(tag: str, cells: Iterable[object]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(str(cell))}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", row) for row in rows[:MAX_HTML_ROWS])
    more = f"<p>The first {MAX_HTML_ROWS} of {len(rows):,} rows.</p>" if len(rows) > MAX_HTML_ROWS else ""
    table = f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
    return f"<p>{escape(caption)}</p>{table}{more}"

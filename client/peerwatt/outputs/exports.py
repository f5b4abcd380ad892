"""A market's trades, statements and allocations as rows, for CSV and JSON alike.

Money and prices are exact decimals, except in the treasurer's table.
Rows are written one at a time, so they need not fit in memory.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Protocol

from peerwatt.files.output import write_csv
from peerwatt.market.allocation import Allocation
from peerwatt.market.book import Trade
from peerwatt.market.checks import fee
from peerwatt.market.history import History
from peerwatt.market.monthly import Amounts, Energy, currency_places, round_money
from peerwatt.market.statements import FIGURES
from peerwatt.market.units import MONEY_DECIMALS, format_decimal, format_money, format_price, format_rate

Row = dict[str, str | int | None]

TRADE_COLUMNS = (
    "community",
    "auction",
    "slot_start",
    "round",
    "buyer",
    "seller",
    "wh",
    "bid",
    "ask",
    "buyer_price",
    "seller_price",
    "fee",
    "transaction",
)
_BALANCE_COLUMNS = tuple(name for name in FIGURES if not name.endswith("_wh"))
_MONEY_COLUMNS = (*_BALANCE_COLUMNS, "closing_balance")
STATEMENT_COLUMNS = ("community", "member", "bought_wh", "sold_wh", *_MONEY_COLUMNS)
_SLOT_WH_COLUMNS = ("metered_wh", "traded_wh", "shared_wh", "retail_wh")
_SLOT_MONEY_COLUMNS = ("trade_cost", "charge", "fees", "retail_cost", "cost", "cost_alone")
ALLOCATION_COLUMNS = (
    "slot_start",
    "member",
    *_SLOT_WH_COLUMNS,
    *_SLOT_MONEY_COLUMNS,
    "export_price",
    "import_price",
    "reading",
    "counted_wh",
    "community",
)
_KWH_COLUMNS = tuple(f"{name}_kwh" for name in Energy._fields)
_COUNTED_READINGS = ("missing", "awaited", "cut")
# A month's `paid` and `received` include its delivery charges.
_ACCOUNT_COLUMNS = (
    *(name for name in _BALANCE_COLUMNS if name != "delivery_charges"),
    "rounding",
    "closing_balance",
)
_COST_COLUMNS = ("retail_cost", "market_cost", "unread_cost", "cost_rounding", "cost", "cost_alone", "saving")
TREASURER_COLUMNS = (
    *("month", "name", "role", "addresses", "currency", "status"),
    *_KWH_COLUMNS,
    *(f"{kind}_readings" for kind in _COUNTED_READINGS),
    *_ACCOUNT_COLUMNS,
    *_COST_COLUMNS,
    "page",
)


class _Statement(Protocol):
    """A `MonthlyStatement`, or the statement of a close."""

    @property
    def name(self) -> str: ...
    @property
    def role(self) -> str: ...
    @property
    def addresses(self) -> Sequence[str]: ...
    @property
    def amounts(self) -> Amounts: ...
    @property
    def energy(self) -> Energy: ...
    @property
    def readings(self) -> Counter[str]: ...


def brief_trade(trade: Trade) -> Row:
    """A trade as `clear`, `order` and the operator show it."""
    return {
        "buyer": trade.buyer,
        "seller": trade.seller,
        "wh": trade.wh,
        "buyer_price": format_rate(trade.buyer_rate),
        "seller_price": format_rate(trade.seller_rate),
    }


def trade_rows(histories: Iterable[History]) -> Iterator[Row]:
    """Every trade in matching order, keyed by `TRADE_COLUMNS`. Off chain, `transaction` is None."""
    for history in histories:
        for auction in history.auctions:
            start = datetime.fromtimestamp(auction.start, UTC).isoformat()
            for index, trade in enumerate(auction.trades):
                yield {
                    "community": history.community,
                    "auction": auction.number,
                    "slot_start": start,
                    "round": auction.round,
                    "buyer": trade.buyer,
                    "seller": trade.seller,
                    "wh": trade.wh,
                    "bid": format_price(trade.bid.price),
                    "ask": format_price(trade.ask.price),
                    "buyer_price": format_rate(trade.buyer_rate),
                    "seller_price": format_rate(trade.seller_rate),
                    "fee": format_money(fee(trade, history.fee_bps)),
                    "transaction": auction.transactions[index] if auction.transactions else None,
                }


def statement_rows(histories: Iterable[History]) -> Iterator[Row]:
    """Every member's statement, keyed by `STATEMENT_COLUMNS`."""
    for history in histories:
        for statement in history.statements:
            yield {
                "community": history.community,
                "member": statement.member,
                "bought_wh": statement.bought_wh,
                "sold_wh": statement.sold_wh,
                **{column: format_money(getattr(statement, column)) for column in _MONEY_COLUMNS},
            }


def _allocation_row(community: str, one: Allocation) -> list[object]:
    """The cells under `ALLOCATION_COLUMNS`. What needs a missing reading is None."""
    amounts = [getattr(one, column) for column in _SLOT_MONEY_COLUMNS]
    return [
        datetime.fromtimestamp(one.start, UTC).isoformat(),
        one.member,
        *[getattr(one, column) for column in _SLOT_WH_COLUMNS],
        *[None if amount is None else format_money(amount) for amount in amounts],
        *map(format_price, one.band),
        one.reading,
        one.counted_wh,
        community,
    ]


def monthly_row(
    statement: _Statement,
    *,
    month: str,
    currency: str,
    status: str,
    page: str,
    metered: bool,
    more: Mapping[str, int | None] | None = None,
) -> dict[str, object]:
    """A statement keyed by `TREASURER_COLUMNS`, rounded as money, and with its money unrounded under "exact".

    Energy and costs are None where there are no readings: for a service account, or if not `metered`.
    `more` has further amounts, or others in the place of the statement's own.
    """
    places, metered = currency_places(currency), metered and statement.role == "member"
    columns = _ACCOUNT_COLUMNS + _COST_COLUMNS * metered

    def spelled(amounts: Amounts, spell: Callable[[int], str]) -> dict[str, str | None]:
        money = {column: getattr(amounts, column) for column in columns} | dict(more or {})
        return {column: None if amount is None else spell(amount) for column, amount in money.items()}

    row: dict[str, object] = dict.fromkeys(TREASURER_COLUMNS)
    row |= {"month": month, "name": statement.name, "role": statement.role, "page": page}
    row |= {"addresses": " ".join(statement.addresses), "currency": currency, "status": status}
    if metered:
        row |= {key: _padded(wh, 3, 3) for key, wh in zip(_KWH_COLUMNS, statement.energy, strict=True)}
        readings = statement.readings
        row |= {f"{kind}_readings": readings[kind] for kind in _COUNTED_READINGS}
    row |= spelled(
        statement.amounts.rounded(places),
        lambda amount: _padded(round_money(amount, places), MONEY_DECIMALS, places),
    )
    return row | {"exact": spelled(statement.amounts, format_money)}


def write_trades(path: Path, histories: Iterable[History]) -> None:
    """Writes `trade_rows` as CSV."""
    write_csv(path, TRADE_COLUMNS, (list(row.values()) for row in trade_rows(histories)))


def write_statements(path: Path, histories: Iterable[History]) -> None:
    """Writes `statement_rows` as CSV."""
    write_csv(path, STATEMENT_COLUMNS, (list(row.values()) for row in statement_rows(histories)))


def write_allocations(path: Path, communities: Mapping[str, Iterable[Allocation]]) -> None:
    """Writes each community's allocations as CSV. Give them in order of slot, then of seat."""
    rows = (_allocation_row(name, one) for name, allocations in communities.items() for one in allocations)
    write_csv(path, ALLOCATION_COLUMNS, rows)


def write_treasurers_table(
    path: Path, rows: Iterable[Mapping[str, object]], more: Sequence[str] = ()
) -> None:
    """Writes rows from `monthly_row` as CSV, with `more` columns after the usual ones."""
    columns = (*TREASURER_COLUMNS, *more)
    write_csv(path, columns, ([row[column] for column in columns] for row in rows))


def _padded(value: int, decimals: int, places: int) -> str:
    """A value that has at most so many decimal places, with all of them written."""
    whole, _, fraction = format_decimal(value, decimals).partition(".")
    return f"{whole}.{fraction.ljust(places, '0')}" if places else whole

"""Order files: a row for each step, with the columns member, side, wh or kwh, price and perhaps whole."""

import re
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt.errors import InputError
from peerwatt.files.columns import Column, read_members
from peerwatt.files.frames import opened
from peerwatt.files.numbers import Numbers
from peerwatt.files.sheets import find_sheets
from peerwatt.files.table import Table, head, read_table, score_names
from peerwatt.files.text import MEGABYTE, Spelling, quote, read_source, words
from peerwatt.market.orders import MAX_STEPS, Band, Order, Side, Step
from peerwatt.market.units import MAX_WH, format_price

if TYPE_CHECKING:
    from pandas import DataFrame

MAX_ORDER_FILE_BYTES = 100 * MEGABYTE

_EXPECTED = "the columns member, side, wh (or kwh) and price"
_COLUMNS = {
    "member": r"(member|trader|participant)( ?(id|name))?",
    "side": r"side|buy (or )?sell",
    "energy": r"((energy|quantity|amount|volume|size) (in )?)?k?wh",
    "price": r"(limit ?)?price( (per|in|[a-z]{1,3}|cents?|pence|euros?|øre))*|limit",
    "whole": r"whole( only)?",
}
_SIDES = {"buy": Side.BUY, "bid": Side.BUY, "sell": Side.SELL, "ask": Side.SELL}
_YES = ("1", "1.0", "true", "yes", "y", "x", "whole", "wahr", "vrai", "waar", "verdadero")
_NO = ("", "0", "0.0", "false", "no", "n", "falsch", "faux", "onwaar", "falso")


def read_orders(path: "Path | str | DataFrame", *, band: Band | None = None) -> list[Order]:
    """Reads the orders of one auction.

    Parameters
    ----------
    path : Path, str or pandas.DataFrame
        A table with a row for each step, and the columns `member`, `side` (buy or sell), `wh` or `kwh`,
        `price` in currency per kWh, and perhaps `whole`. A member's rows are the steps of its order.
    band : Band, optional
        The retailer's prices, in millionths of the currency per kWh. A price outside them is an error.

    Returns
    -------
    list of Order
        One for each member, in order of first appearance.

    Examples
    --------
    >>> orders = read_orders("orders.csv")
    """
    with opened(path, MAX_ORDER_FILE_BYTES) as source:
        return _orders(read_table(source, score_names(_COLUMNS), _EXPECTED), band)


def _orders(table: Table, band: Band | None) -> list[Order]:
    columns = _find_columns(table)
    energy, price = columns["energy"], columns["price"]
    numbers = Numbers([energy, price], table.separator, table.spelling)
    names, codes = read_members(columns["member"])
    members = [names[code] for code in codes.tolist()]
    steps = map(
        Step,
        columns["side"].complete().values(_side),
        numbers.whole_wh(energy, "kwh" if words(energy.name).endswith("kwh") else "wh"),
        numbers.prices(price),
        columns["whole"].values(_whole) if "whole" in columns else [False] * len(members),
    )
    orders: dict[str, list[Step]] = {}
    for line, member, step in zip(table.lines.tolist(), members, steps, strict=True):
        earlier = orders.setdefault(member, [])
        if fault := _find_fault(step, earlier, band):
            raise InputError(f"{quote(member)}: {fault}", table.path, line)
        earlier.append(step)
    return [Order(member, tuple(own)) for member, own in orders.items()]


def holds_orders(path: Path) -> bool:
    """Whether the file has a side column. What cannot be opened is left for another reader to explain."""
    names_side = score_names({"side": _COLUMNS["side"]})
    try:
        sheets = find_sheets(read_source(path, MAX_ORDER_FILE_BYTES, Spelling()))
        return any(names_side(row, ()) for sheet in sheets for _, row in head(sheet))
    except InputError:
        return False


def _find_columns(table: Table) -> dict[str, Column]:
    sizes = [one.name for one in table.columns if re.fullmatch(_COLUMNS["energy"], words(one.name))]
    if len({words(name).endswith("kwh") for name in sizes}) > 1:
        raise table.error(
            f"both {quote(sizes[0])} and {quote(sizes[1])} give the energy, in mixed units: keep one"
        )
    columns = table.named(_COLUMNS)
    for key in ("member", "side", "energy", "price"):
        if key not in columns:
            name = "wh or kwh" if key == "energy" else key
            raise table.error(f"no {name} column among {table.list_columns()}: expected {_EXPECTED}")
    if not len(table.lines):
        raise table.error("there are no orders under the header")
    return columns


def _side(text: str) -> Side:
    if text.lower() not in _SIDES:
        raise InputError(f"{quote(text)} is neither buy nor sell")
    return _SIDES[text.lower()]


def _whole(text: str) -> bool:
    if text.lower() not in _YES + _NO:
        raise InputError(f"{quote(text)} is neither yes nor no")
    return text.lower() in _YES


def _find_fault(step: Step, earlier: list[Step], band: Band | None) -> str | None:
    """Why a step cannot join the earlier steps of its order."""
    if step.wh <= 0:
        return f"a step needs at least 1 Wh, not {step.wh}"
    if band and not band.export_price <= step.price <= band.import_price:
        limits = " to ".join(map(format_price, band))
        return f"the price {format_price(step.price)} is outside the band, {limits}"
    if len(earlier) == MAX_STEPS:
        return f"an order has at most {MAX_STEPS} steps"
    wh = step.wh
    for other in earlier:
        buy, sell = (step, other) if step.side is Side.BUY else (other, step)
        if other.side is step.side:
            wh += other.wh
        elif buy.price >= sell.price:
            return f"its buy at {format_price(buy.price)} is not below its sell at {format_price(sell.price)}"
    return f"it would {step.side} {wh:,} Wh, past the limit of {MAX_WH:,} Wh" if wh > MAX_WH else None

"""A tariff's prices: their columns, their unit, and the retailer's margins on a day-ahead list."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from fractions import Fraction

import numpy as np

from peerwatt.errors import InputError
from peerwatt.files.columns import Column
from peerwatt.files.frames import FRAME
from peerwatt.files.numbers import Numbers, is_missing, price_places, split_price
from peerwatt.files.table import Table
from peerwatt.files.text import quote, words
from peerwatt.market.orders import Band
from peerwatt.market.units import MAX_PRICE, PRICE_DECIMALS, format_price, parse_decimal

Amount = str | int | float | Decimal

# import_kwh is a meter file's column, not a price.
_PRICE = r"(?! k?wh$)( ?(price|rate|tariff))?( (per|in|[a-z]{1,3}|cents?|pence|euros?|øre))*"
PRICE_COLUMNS = {"export price": rf"(export|feed ?in){_PRICE}", "import price": rf"import{_PRICE}"}
PRICE_WORD = re.compile(
    r"price|preis|prijs|prix|pris|precio|prezzo|hinta|\bcena\b|\brates?\b|spot|day ?ahead|\bvat\b"
    r"|\b(eur|euro|gbp|[dns][eko]k|chf|c|ct|cents?|p|pence|ore|øre) (per )?[km]wh"
)
_SIDE_WORDS = {"export": r"\b(export|feed ?in|outgoing)\b", "import": r"\bimport\b"}
_AREA = re.compile(r"((price|delivery)? ?(area|region)|(price|bidding) ?zone)( ?(code|name))?|map ?code")
_NO_PRICE = re.compile(r"intraday|standing|area")
# Publishers whose headings leave the unit out, each known by a column's name, with the unit.
_USUAL_UNITS = {r"delivery (start|period).*|mtu.*|(hour|time)utc": "MWh", r"value (inc|exc) vat": "ct/kWh"}
# The highest price per kWh that is believed, by currency. Australia's exchange goes up to about 20.
_CEILINGS = {r"eur(os?)?|gbp|usd|aud|chf": 25, r"[dns][eko]k|pln|czk|ron": 500, r"irr|lbp": MAX_PRICE}
_OTHER_CEILING = 10_000
_MILLION = 10**PRICE_DECIMALS


@dataclass(frozen=True)
class Pricing:
    """What the user said about a tariff's prices. `read_tariff` describes each field."""

    import_margin: Amount | None = None
    export_margin: Amount | None = None
    import_price: Amount | None = None
    export_price: Amount | None = None
    vat: Amount | None = None
    price_unit: str | None = None
    price_column: str | None = None
    price_area: str | None = None


def read_bands(table: Table, others: Sequence[Column], pricing: Pricing) -> list[Band | None]:
    """Each row's prices, from the `others` columns that hold no time. None for a row that is left out."""
    columns = _find_columns(table, others, pricing)
    numbers = Numbers(list(columns.values()), table.separator, table.spelling)
    sources = {side: one for side in _SIDE_WORDS if (one := columns.get(side) or columns.get("list"))}
    places = {side: _places(table, one, pricing, own=side in columns) for side, one in sources.items()}
    if table.path == FRAME and len(set(places.values())) > 1:
        names = " and ".join(quote(column.name) for column in columns.values())
        raise table.error(f"{names} are in mixed units: give both prices in one unit")
    sides = {side: [_fixed(pricing, side)] * len(table.lines) for side in _SIDE_WORDS}
    wanted = _wanted_rows(table, others, pricing)
    for side, column in sources.items():
        if getattr(pricing, f"{side}_price") is None:
            listed = numbers.listed_prices(column, places[side])
            _check_size(table, column, listed, wanted)
            sides[side] = _retail(listed, side, pricing)
    rows = zip(sides["export"], sides["import"], wanted, strict=True)
    return [
        Band(low, high) if used and low is not None and high is not None else None for low, high, used in rows
    ]


def _find_columns(table: Table, others: Sequence[Column], pricing: Pricing) -> dict[str, Column]:
    """The columns of the export price and the import price, or of the list from which they are made."""
    columns = {key.split()[0]: column for key, column in table.named(PRICE_COLUMNS).items()}
    numeric = [one for one in others if one not in columns.values() and _holds_numbers(one)]
    priced = [one for one in numeric if PRICE_WORD.search(words(re.sub("[$€£]", " eur ", one.name)))]
    priced = [one for one in priced if not _NO_PRICE.search(words(one.name))]
    priced = [one for one in priced if not re.search(r"\bexc?l? vat", words(one.name))] or priced
    for side, pattern in _SIDE_WORDS.items():
        named = [one for one in priced if re.search(pattern, words(one.name))]
        priced = [one for one in priced if one not in named]
        if named and side not in columns:
            columns[side] = _choose(table, named, pricing)
    titled = any(PRICE_WORD.search(words(title)) for title in _titles(table))
    if pricing.price_column or ((titled or pricing.price_area) and not priced and not columns):
        priced = numeric
    if priced and any(side not in columns and _fixed(pricing, side) is None for side in _SIDE_WORDS):
        columns["list"] = _choose(table, priced, pricing)
    for side in _SIDE_WORDS:
        _check_side(table, columns, side, pricing)
    if not columns:
        raise table.error("--import-price and --export-price leave no price to take from the file")
    return columns


def _check_side(table: Table, columns: dict[str, Column], side: str, pricing: Pricing) -> None:
    """Refuses a side whose price is given twice, or not at all."""
    margin = getattr(pricing, f"{side}_margin")
    if _fixed(pricing, side) is not None:
        if side in columns:
            raise table.error(
                f"give the {side} price by {quote(columns[side].name)} or by --{side}-price, not both"
            )
        if margin is not None:
            raise InputError(f"give --{side}-margin or --{side}-price, not both")
    elif side not in columns and "list" not in columns:
        raise table.error(
            f"no {side}_price column among {table.list_columns()}: add one, give a fixed --{side}-price, "
            "or name a list of day-ahead prices with --price-column"
        )
    elif side not in columns and margin is None:
        raise table.error(
            f"{quote(columns['list'].name)} is one list of prices, and a tariff needs two. "
            "Give --import-margin, which the retailer adds, and --export-margin, which it takes off. "
            "Either may be 0, or be replaced by a fixed --import-price or --export-price"
        )


def _holds_numbers(column: Column) -> bool:
    return any(
        re.fullmatch(r"[^\w]{0,3}[0-9][0-9.,' ]*([eE][+-]?[0-9]+)?[^\d]{0,12}", text)
        for text in column.texts[:50].tolist()
    )


def _titles(table: Table) -> list[str]:
    return [cell[:200] for row in table.preamble for cell in row if cell]


def _unit_cells(table: Table) -> list[str]:
    """What each column of units or currencies says, if it says the same in every row."""
    columns = [one for one in table.columns if words(one.name) in ("unit", "currency")]
    return [one.texts[0] for one in columns if len(one.texts) == 1]


def _choose(table: Table, columns: Sequence[Column], pricing: Pricing) -> Column:
    """The one column that the user's --price-column or --price-area leaves."""
    for name in filter(None, (pricing.price_column, pricing.price_area)):
        whole = [one for one in columns if words(one.name) == words(name)]
        partly = [one for one in columns if f" {words(name)} " in f" {words(one.name)} "]
        if name == pricing.price_column and not partly:
            raise table.error(f"--price-column {quote(name)} is not among {table.list_columns()}")
        columns = whole or partly or columns
    if len(columns) > 1:
        names = ", ".join(quote(column.name) for column in columns[:30])
        raise table.error(f"several columns hold prices: give --price-column NAME, with one of {names}")
    return columns[0]


def _wanted_rows(table: Table, others: Sequence[Column], pricing: Pricing) -> list[bool]:
    """The rows of one price area and, where a day has several auctions, of the first."""
    wanted = np.ones(len(table.lines), np.bool_)
    area = f" {words(pricing.price_area or '')} "
    found = any(area in f" {words(column.name)} " for column in others)
    for column in others:
        texts = column.texts.tolist()
        if words(column.name) == "sequence":
            wanted &= column.array(lambda text: not re.search("[2-9]$", text))
        elif _AREA.fullmatch(words(column.name)) and pricing.price_area:
            chosen = column.array(lambda text: area in f" {words(text)} ")
            found |= bool(chosen.any())
            wanted &= chosen
        elif _AREA.fullmatch(words(column.name)) and len(set(texts)) > 1:
            names = ", ".join(map(quote, list(dict.fromkeys(texts))[:30]))
            raise table.error(f"has prices for several areas: give --price-area NAME, with one of {names}")
    if pricing.price_area and not found:
        raise table.error(f"--price-area {quote(pricing.price_area)} is not an area of this file")
    return list(wanted.tolist())


def _places(table: Table, column: Column, pricing: Pricing, *, own: bool) -> int:
    """By how many places the column's decimal point moves to give currency per kWh."""
    told = None if pricing.price_unit is None else price_places(pricing.price_unit)
    if pricing.price_unit is not None and told is None:
        raise InputError(f"--price-unit is one of kWh, ct/kWh and MWh, not {pricing.price_unit!r}")
    stated = price_places(column.name)
    if stated is not None and told not in (None, stated):
        raise table.error(f"{quote(column.name)} states its unit, and --price-unit gives another")
    found = [stated, told]
    if not own:
        names = [words(one.name) for one in table.columns]
        found += [price_places(title) for title in _titles(table) if "/" in title]
        found += [price_places(split_price(text)[1]) for text in column.texts[:1].tolist()]
        found += map(price_places, _unit_cells(table))
        for pattern, unit in _USUAL_UNITS.items():
            found += [price_places(unit) for name in names if re.fullmatch(pattern, name)]
    places = next((one for one in found if one is not None), 0 if own else None)
    if places is None:
        values = ", ".join(quote(text) for text in column.texts[:3].tolist() if not is_missing(text))
        raise table.error(
            f"{quote(column.name)} has no unit, and its prices begin {values}: "
            "give --price-unit UNIT, where UNIT is kWh, ct/kWh or MWh"
        )
    return places


def _check_size(table: Table, column: Column, listed: Sequence[int | None], wanted: Sequence[bool]) -> None:
    """Refuses a price that no market reaches, as when a spreadsheet has made 53,030,000 of 53.030000."""
    ceiling = _ceiling(table, column)
    for row, (price, used) in enumerate(zip(listed, wanted, strict=True)):
        if used and price is not None and abs(price) > ceiling * _MILLION:
            cause = (
                f"{quote(column.cell(row))} would be {format_price(price)} per kWh, "
                f"which is too high to be true (the limit is {ceiling:,}). "
                "Check the unit, and that no spreadsheet has moved the decimal mark"
            )
            raise column.error(cause, int(column.codes[row]))


def _ceiling(table: Table, column: Column) -> int:
    """By the currency of the heading, or else of a title or a column of units."""
    units = [title for title in _titles(table) if "/" in title] + _unit_cells(table)
    for text in (column.name, " ".join(units)):
        spaced = words(re.sub("(?<=[a-z])(?=[A-Z]{3})", " ", re.sub("[€£]", " eur ", text)))
        if found := [most for codes, most in _CEILINGS.items() if re.search(rf"\b({codes})\b", spaced)]:
            return max(found)
        if re.search(r"\b[A-Z]{3} ?/ ?[kM]Wh", text):
            break
    return _OTHER_CEILING


def _retail(listed: list[int | None], side: str, pricing: Pricing) -> list[int | None]:
    """What a member pays or is paid, given the listed prices."""
    flag, written = f"--{side}-margin", getattr(pricing, f"{side}_margin")
    margin = 0 if written is None else _parse_amount(flag, written)
    highest = max((abs(price) for price in listed if price is not None), default=0)
    if abs(margin) >= max(_MILLION, 5 * highest) and not split_price(str(written))[1]:
        raise InputError(
            f"{flag} {written} is far above every listed price: write its unit, "
            f"as in {written}ct, {written}/MWh or {written}/kWh"
        )
    factor = 1 + _parse_vat(pricing.vat) if side == "import" else Fraction(1)
    retail: dict[int | None, int] = {
        price: round((price + (margin if side == "import" else -margin)) * factor)
        for price in set(listed)
        if price is not None
    }
    if any(abs(price) > MAX_PRICE for price in retail.values()):
        raise InputError(f"an {side} price is beyond the limit of {format_price(MAX_PRICE)} per kWh")
    return [retail.get(price) for price in listed]


def _fixed(pricing: Pricing, side: str) -> int | None:
    written = getattr(pricing, f"{side}_price")
    return None if written is None else _parse_amount(f"--{side}-price", written)


def _parse_amount(flag: str, written: Amount) -> int:
    """Millionths of the currency per kWh, from "0.15", "15ct" or "150/MWh"."""
    number, unit = split_price(f"{written:.12f}" if isinstance(written, float) else str(written))
    try:
        price = parse_decimal(number, PRICE_DECIMALS - (price_places(unit) or 0))
    except InputError:
        raise InputError(f"{flag} takes a price such as 0.15, 15ct or 150/MWh, not {written!r}") from None
    if abs(price) > MAX_PRICE:
        raise InputError(f"{flag} is beyond the limit of {format_price(MAX_PRICE)} per kWh")
    return price


def _parse_vat(written: Amount | None) -> Fraction:
    text = "0" if written is None else str(written).strip().removesuffix("%").strip()
    # 0.21 is far more likely to be meant as 21% than as a fifth of one percent.
    if not re.fullmatch(r"[0-9]{1,2}(\.[0-9]{1,4})?", text) or 0 < Fraction(text) < 1:
        raise InputError(f"--vat takes a percentage such as 21, not {written!r}")
    return Fraction(text) / 100

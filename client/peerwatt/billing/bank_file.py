"""Reading a bank's statement: a table as banks write it, or camt.053.

A table needs only a date and an amount. References and accounts are looked for in all its other cells.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from peerwatt.billing.camt import read_camt
from peerwatt.billing.entries import MAX_ENTRIES, Entry
from peerwatt.community.parties import read_dates
from peerwatt.errors import InputError
from peerwatt.files.columns import Column
from peerwatt.files.numbers import Numbers, is_number
from peerwatt.files.sheets import Sheet, find_sheets
from peerwatt.files.stamps import is_dated
from peerwatt.files.table import Table, head, read_table
from peerwatt.files.text import MEGABYTE, Source, Spelling, read_source, words
from peerwatt.market.monthly import currency_places

MAX_BANK_BYTES = 50 * MEGABYTE

_MOST_CHARACTERS = 100_000
_UNIT = r"(?: in| en)?(?: (?P<unit>euros?|chf|gbp|usd|[dns][eo]k|dkk|pln|czk|eur))?"
_COLUMNS = {
    "booked": r"buchung(stag|sdatum)?|booking date|booked at|boek(ings)?datum"
    r"|date (de )?compta(ble|bilisation)",
    "date": r"dat(e|um)|(transaction|posting) date|(uitvoerings|verrichtings|transactie|abschluss)datum"
    r"|date ?op|date (d |de l |de )?(operation|execution|transaction)",
    "value_date": r"valuta ?datum|valuta|wertstellung|value date|date (de )?valeur",
    "amount": rf"(amount|betrag|umsatz|montant( de l operation)?|(transactie)?bedrag"
    rf"|credit debit amount){_UNIT}",
    "credit": rf"(credit( amount)?|gutschrift|haben|eingang|bij(schrijving)?|paid in|money in){_UNIT}",
    "debit": rf"(debit( amount)?|debet|belastung|lastschrift|soll|ausgang|af(schrijving)?"
    rf"|paid out|money out){_UNIT}",
    "currency": r"currency|ccy|wa?e?hrung|devise|monnaie|munt(eenheid)?|valuta rekening",
    "status": r"info|stat(us|ut|e)",
}
_EXPECTED = "a bank's statement, with columns such as Date and Amount"
_PENDING = re.compile(r"(umsatz )?vorgemerkt|pending|en attente|in (afwachting|behandeling)|geweigerd|refuse")
_OUT, _IN = (
    {"s", "soll", "af", "d", "db", "dbit", "debit", "debet"},
    {"h", "haben", "bij", "c", "cr", "crdt", "credit"},
)
_MONEY = re.compile(
    r"(?:([A-Z]{3}|[€£$]) ?)?([-+\u2212]? ?[0-9][0-9.,'\u2019 ]*?) ?([A-Z]{3}|[€£$])? ?([-+SH]?)"
)
_SIGNS = {"€": "EUR", "EURO": "EUR", "EUROS": "EUR", "£": "GBP", "$": ""}


def read_bank_file(path: Path, iban: str, currency: str, spelling: Spelling) -> list[Entry]:
    source, places = read_source(path, MAX_BANK_BYTES, spelling), currency_places(currency)
    if source.encoding and source.open().read(1_000).lstrip().startswith("<"):
        return read_camt(path, source.open().read(), iban, places)
    table = read_table(source, _score, _EXPECTED, [_headed(sheet) for sheet in find_sheets(source)])
    if len(table.lines) > MAX_ENTRIES:
        raise InputError(f"is past the limit of {MAX_ENTRIES:,} entries", path)
    return _entries(source, table, places)


def _score(row: Sequence[str], _: object) -> int:
    keys = {key for key in _COLUMNS for cell in row if re.fullmatch(_COLUMNS[key], words(cell[:200]))}
    has_amount = "amount" in keys or {"credit", "debit"} <= keys
    return len(keys) if has_amount and keys & {"booked", "date", "value_date"} else 0


def _headed(sheet: Sheet) -> Sheet:
    """The sheet with the names that its bank leaves out: that of a last column of signs, or all of them."""
    lines, rows = [line for line, _ in head(sheet)], [row for _, row in head(sheet)]
    at = next((at for at, row in enumerate(rows) if _score(row, ())), None)
    if at is None:
        line, names = 0, _missing_header(rows)
    else:
        has_signs = any(row[len(rows[at]) :] in (["S"], ["H"]) for row in rows[at:])
        line, names = lines[at], [*rows[at], "sign"] * has_signs
    return replace(sheet, batches=lambda: chain([([line], [names])], sheet.batches())) if names else sheet


def _missing_header(rows: Sequence[Sequence[str]]) -> list[str]:
    """Several Austrian banks write none. Their rows have a date, and later an amount and its currency."""
    for row in rows:
        dated = next((at for at, cell in enumerate(row[:3]) if is_dated(cell)), len(row))
        for at in range(dated + 2, len(row)):
            if row[at] == "EUR" and is_number(row[at - 1]):
                known = {dated: "date", at - 1: "amount", at: "currency"}
                return [known.get(one, f"column {one + 1}") for one in range(max(map(len, rows)))]
    return []


def _entries(source: Source, table: Table, places: int) -> list[Entry]:
    columns = _columns(table)
    money = [columns[key] for key in (["amount"] if "amount" in columns else ["credit", "debit"])]
    dates = next(columns[key] for key in ("booked", "date", "value_date") if key in columns)
    rows = range(len(table.lines))
    is_dated_row = np.array([any(map(str.isdigit, dates.cell(row))) for row in rows], np.bool_)
    has_amount = np.array([any(one.cell(row) not in ("", "-") for one in money) for row in rows], np.bool_)
    dated = dates.take(is_dated_row & has_amount, table.lines[is_dated_row & has_amount])
    days = dict(zip(dated.lines.tolist(), read_dates(dated, source.spelling, "dmy"), strict=True))
    amounts = _amounts(table, money, has_amount, places)
    others = [one for one in table.columns if one not in (*money, dates)]
    entries: list[Entry] = []
    for row, line in enumerate(table.lines.tolist()):
        text = " | ".join(filter(None, (one.cell(row) for one in others)))
        if has_amount[row] or dates.cell(row):
            is_pending = "status" in columns and _PENDING.fullmatch(words(columns["status"].cell(row)))
            cents, currency = amounts.get(line, (0, ""))
            currency = (columns["currency"].cell(row).upper() if "currency" in columns else "") or currency
            day = None if is_pending else days.get(line)
            entries.append(Entry(line, day, cents, text, _SIGNS.get(currency, currency)))
        elif entries:  # Swiss banks go on with an entry's details in the next rows.
            entries[-1] = replace(entries[-1], text=f"{entries[-1].text} | {text}"[:_MOST_CHARACTERS])
    return entries


def _columns(table: Table) -> dict[str, Column]:
    """The first column of each kind. Two of amounts are an error, since either could be the wrong one."""
    table.named({key: _COLUMNS[key] for key in ("amount", "credit", "debit")})
    return {
        key: column
        for key, pattern in _COLUMNS.items()
        for column in reversed(table.columns)
        if re.fullmatch(pattern, words(column.name[:200]))
    }


def _amounts(
    table: Table, money: list[Column], rows: NDArray[np.bool_], places: int
) -> dict[int, tuple[int, str]]:
    """Each line's signed amount, and its currency if the cell or the heading names it."""
    table, money = table.take(rows), [one.take(rows, table.lines[rows]) for one in money]
    spelled = [replace(one, texts=np.array([*one.parse(_number)], one.texts.dtype)) for one in money]
    numbers = Numbers(spelled, table.separator, table.spelling)
    cents = numbers.scaled(spelled[0], places)
    if len(money) == 2:
        cents = [
            credit - abs(debit)
            for credit, debit in zip(cents, numbers.scaled(spelled[1], places), strict=True)
        ]
    elif min(cents, default=0) >= 0:
        for column in table.columns:
            if set(marks := column.values(words)) <= _OUT | _IN:
                cents = [-abs(one) if mark in _OUT else one for one, mark in zip(cents, marks, strict=True)]
    unit = re.search(f"{_UNIT}$", words(money[0].name))
    usual = (unit["unit"] or "").upper() if unit else ""
    named = [
        (cell[1] or cell[3]) if cell else ""
        for cell in money[0].values(lambda text: _MONEY.fullmatch(text[:60]))
    ]
    return {
        line: (one, own or usual) for line, one, own in zip(table.lines.tolist(), cents, named, strict=True)
    }


def _number(text: str) -> str:
    """A cell without its currency, and with its sign in front."""
    text = re.sub(r"^\((.*)\)$", r"-\1", text[:60])
    if cell := _MONEY.fullmatch(text):
        return f"-{cell[2].lstrip('-')}" if cell[4] in ("-", "S") else cell[2]
    return "0" if text in ("", "-") else text

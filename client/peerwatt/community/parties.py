"""Whom an invoice is between: the community, from `[billing]`, and each household, from the register.

No message repeats an IBAN or a mandate.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import date, timedelta
from typing import Any

from peerwatt.community.folder import SETTINGS_FILE, CommunityFolder
from peerwatt.community.register import BILLING_COLUMNS, filled_cells, name_key, read_register_table
from peerwatt.errors import InputError, located
from peerwatt.files.clock import DAY
from peerwatt.files.columns import Column
from peerwatt.files.stamps import read_stamps
from peerwatt.files.text import Spelling, quote
from peerwatt.languages import language_code, require_billing_extra
from peerwatt.market.monthly import currency_places
from peerwatt.market.units import BASIS_POINTS, parse_decimal

_MOST_ADDRESS_CHARACTERS = 200
_BANK_KEYS = ("iban", "mandate", "mandate_date")


@dataclass(frozen=True)
class Issuer:
    """The community. A rate of VAT is in basis points, and the fee is in cents, before VAT."""

    iban: str = field(default="", repr=False)
    creditor_id: str = ""
    postal_address: tuple[str, ...] = ()
    bic: str = ""
    vat_id: str = ""
    vat_percent: int = 0
    monthly_fee: int = 0
    language: str = "en"


@dataclass(frozen=True, repr=False)
class Customer:
    """A household. Its rate of VAT, in basis points, is for what it sells."""

    iban: str = ""
    mandate: str = ""
    mandate_date: date | None = None
    postal_address: tuple[str, ...] = ()
    vat_percent: int = 0
    language: str = ""


def read_issuer(folder: CommunityFolder) -> Issuer:
    parsers: dict[str, Callable[[str], Any]] = {
        **{key: _PARSERS[key] for key in ("iban", "postal_address", "vat_percent", "language")},
        "creditor_id": _creditor_id,
        "bic": _bic,
        "vat_id": lambda text: ", ".join(_lines(text)),
        "monthly_fee": lambda text: _unsigned(text, currency_places(folder.currency)),
    }
    values = {}
    for key, value in folder.billing.items():
        text = "\n".join(map(str, value)) if isinstance(value, list) else str(value).strip()
        with located(folder.path / SETTINGS_FILE, f"{key} under [billing]"):
            if key not in parsers:
                raise InputError(f"is not one of {', '.join(sorted(parsers))}")
            if text:
                values[key] = parsers[key](text)
    return Issuer(**values)


def read_customers(folder: CommunityFolder, *keys: str) -> dict[str, Customer]:
    """Each household by its `name_key`, from all of the register's billing columns or only from `keys`.

    A blank cell takes its value from the household's earlier row, but for the bank's: to blank a mandate in
    the latest row ends it.
    """
    register, table = folder.read_register(), read_register_table(folder.register)[0]
    cells: dict[int, dict[str, Any]] = {line: {} for line in table.lines.tolist()}
    for key, column in table.named({key: BILLING_COLUMNS[key] for key in keys or BILLING_COLUMNS}).items():
        filled = filled_cells(column)[0]
        values = read_dates(filled, Spelling()) if key == "mandate_date" else filled.values(_PARSERS[key])
        for line, value in zip(filled.lines.tolist(), values, strict=True):
            cells[line][key] = value
    customers = {}
    for name in {name_key(row.name) for row in register.rows}:
        *earlier, last = register.named(name)
        own = {
            key: value for row in earlier for key, value in cells[row.line].items() if key not in _BANK_KEYS
        }
        own |= cells[last.line]
        if "mandate" in own and (missing := [key for key in _BANK_KEYS if key not in own]):
            raise InputError(f"a mandate needs its {missing[0]} in the same row", folder.register, last.line)
        customers[name] = Customer(**own)
    return customers


def read_languages(folder: CommunityFolder) -> tuple[str, dict[str, str]]:
    """The community's language, and that of each household, by its `name_key`, that has one of its own."""
    with located(folder.path / SETTINGS_FILE, "language under [billing]"):
        usual = language_code(str(folder.billing.get("language") or "en"))
    customers = read_customers(folder, "language") if folder.register.exists() else {}
    return usual, {name: one.language for name, one in customers.items() if one.language}


def read_dates(column: Column, spelling: Spelling, usual_order: str | None = None) -> list[date]:
    days = (read_stamps(column, spelling, usual_order).wall // DAY).tolist() if len(column.lines) else []
    return [date(1970, 1, 1) + timedelta(day) for day in days]


def check_digits(text: str) -> str:
    """The two digits that ISO 7064 (MOD 97-10) gives for letters and digits."""
    return f"{98 - int(''.join(str(int(character, 36)) for character in text) + '00') % 97:02}"


def _iban(text: str) -> str:
    require_billing_extra("schwifty")
    from schwifty import IBAN

    try:
        return str(IBAN(re.sub(r"^IBAN:?|[\s.-]", "", text[:100].upper())))
    except ValueError:
        raise InputError("is not a valid IBAN: a character is wrong, missing or too many") from None


def _bic(text: str) -> str:
    bic = "".join(text.split()).upper()
    if not re.fullmatch(r"[A-Z0-9]{4}[A-Z]{2}[A-Z0-9]{2}([A-Z0-9]{3})?", bic):
        raise InputError("is not a BIC of 8 or 11 characters")
    return bic


def _creditor_id(text: str) -> str:
    """Its check digits leave out the three characters after them, which the creditor may choose."""
    identifier = "".join(text.split()).upper()
    parts = re.fullmatch(r"([A-Z]{2})([0-9]{2})[A-Z0-9]{3}([A-Z0-9]{1,28})", identifier)
    if not parts or check_digits(parts[3] + parts[1]) != parts[2]:
        raise InputError("is not a valid SEPA creditor identifier: a character is wrong, missing or too many")
    return identifier


def _mandate(text: str) -> str:
    if not re.fullmatch(r"(?!/|.*//|.*/$|[0-9][.,][0-9]+[eE]\+)[A-Za-z0-9/?:().,'+ -]{1,35}", text):
        raise InputError(
            "a mandate's reference has up to 35 letters without accents, digits and - / . , + : ( )"
        )
    return text


def _lines(text: str) -> tuple[str, ...]:
    lines = tuple(
        line
        for part in re.split(r"[\r\n]" if "\n" in text else ", ", text)
        if (line := " ".join(part.split()))
    )
    if len(text) > _MOST_ADDRESS_CHARACTERS or not "".join(lines).isprintable():
        raise InputError(f"is not a text of up to {_MOST_ADDRESS_CHARACTERS} printable characters")
    return lines


def _unsigned(text: str, places: int) -> int:
    if re.fullmatch(r"[1-9][0-9]*[.,][0-9]{3}", text) and places < 3:
        raise InputError(f"{quote(text)} has more than {places} decimal places")
    if (number := parse_decimal(text.replace(",", "."), places)) < 0:
        raise InputError("cannot be negative")
    return number


def _percent(text: str) -> int:
    rate = _unsigned(text.removesuffix("%").strip(), 2)
    # A workbook holds 20% as 0.2.
    if rate >= BASIS_POINTS or (0 < rate < 100 and "%" not in text):
        raise InputError(f"{quote(text)} is not a rate in percent: for a fifth, write 20")
    return rate


_PARSERS: Mapping[str, Callable[[str], Any]] = {
    "iban": _iban,
    "mandate": _mandate,
    "postal_address": _lines,
    "vat_percent": _percent,
    "language": language_code,
}

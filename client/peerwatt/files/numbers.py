"""Numbers as people write them: either decimal mark, grouped digits, exponents and currency signs."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.columns import Column
from peerwatt.files.text import Spelling, quote, words
from peerwatt.market.units import PRICE_DECIMALS, format_decimal, parse_decimal, parse_price

_MISSING = frozenset(
    ("", "-", "--", "n/a", "#n/a", "na", "nan", "null", "none", "unknown", "unavailable", "n/e")
)
_SIGNS = str.maketrans("\u2212\u2013\u2019", "--'")
_CURRENCY = re.compile(r"^([+-]?)[$€£¥₹] ?| ?[$€£¥₹]$")
_NUMBER = re.compile(r"([+-]?) ?([0-9.,' ]{1,50})([eE][+-]?[0-9]{1,2})?")
_GROUPED = r"[1-9][0-9]{0,2}(?:[%s][0-9]{3})+"
_DIGITS = {
    mark: re.compile(rf"([0-9]*|{_GROUPED % groups})(?:[{mark}]([0-9]*))?")
    for mark, groups in ((".", ",' "), (",", ".' "))
}
# A mark must be the decimal one where it comes last in a number and could not be grouping its digits.
_SHOWS = {
    mark: re.compile(rf"^(?![^0-9.,\n]*+{_GROUPED % mark}[^0-9.,\n]*+$).*[{mark}][0-9][^.,\n]*+$", re.M)
    for mark in ".,"
}
_PLAIN = {mark: re.compile(rf"[0-9{mark}\neE+-]*") for mark in ".,"}
_HUNDREDS = re.compile(r"^-?[1-9][0-9]{2}$", re.M)
_CENTS = re.compile(
    r"\b(c|ct|cts|(euro?)?cents?|ceuro?|p|pence|gbx|ore|øre|rp|rappen|centim[eo]s?|centesimi|snt|senti?|senttia"
    r"|grosz[ey]?|(gr|hal)(?= kwh))\b"
)
_WHOLE_CURRENCY = re.compile(r"[(\[](?:[$€£]|EUR|GBP|USD|CHF|[DNS][EKO]K) ?/ ?[kM]Wh[)\]]", re.IGNORECASE)
_ENERGY_UNIT = re.compile(r"(.*[0-9.]) ?([km]?wh|k?w)", re.IGNORECASE)
_PRICE_UNIT = re.compile(
    r"(.*?[0-9.]) ?((?:[$€£¢]|cts?|cents?|pence|[cp]|[oøö]re|rp|kr|euro?|usd|gbp|aud|chf|[dns][eko]k)?"
    r"(?: ?(?:/|per) ?[km]?wh)?)",
    re.IGNORECASE,
)
_WH_PLACES = {"wh": 0, "kwh": 3, "mwh": 6}


def is_missing(text: str) -> bool:
    """Whether a cell says that it has no number."""
    return text.lower() in _MISSING


def is_number(text: str) -> bool:
    """Whether a cell holds a number, perhaps with a unit of energy or power."""
    return any(map(str.isdigit, text[:60])) and bool(_spellings(split_energy(text)[0]))


def split_energy(text: str) -> tuple[str, str]:
    """A cell such as "1.5 kWh" as its number and its unit in lower case. The unit may be empty."""
    match = _ENERGY_UNIT.fullmatch(text[:80])
    return (match[1], match[2].lower()) if match else (text, "")


def split_price(text: str) -> tuple[str, str]:
    """A text such as "12 ct/kWh" as its number and its unit. The unit may be empty."""
    match = _PRICE_UNIT.fullmatch(text.strip()[:80])
    return (match[1], match[2]) if match else (text, "")


def price_places(unit: str) -> int | None:
    """By how many places a price in this unit is larger than in currency per kWh. None if it names none."""
    if whole := _WHOLE_CURRENCY.search(unit[:200]):  # In "Zone C (EUR/MWh)", the C is not for cents.
        unit = whole[0]
    name = words(unit[:200].replace("¢", " ct ").replace("ö", "o"))
    per = 3 if "mwh" in name else -3 if re.search(r"\bwh\b", name) else 0 if "kwh" in name else None
    return (per or 0) + 2 if _CENTS.search(name) else per


class Numbers:
    """Reads the numeric columns of one file. Together they show whether 1,234 is about one or a thousand."""

    def __init__(self, columns: Sequence[Column], separator: str, spelling: Spelling) -> None:
        self._spelling = spelling
        self._separator = separator
        self._shown = {column: _marks_shown(column) for column in columns}
        self._all_shown = set[str]().union(*self._shown.values())

    def floats(self, column: Column) -> NDArray[np.float64]:
        """Each row's number, or NaN where the cell says that there is none."""
        marks = self._marks(column.complete())
        parts: list[NDArray[np.float64]] = []
        for batch in column.batches():
            plain = _plain_floats(batch, marks)
            parts.append(self._floats(column, batch, sum(map(len, parts))) if plain is None else plain)
        return np.concatenate(parts)[column.codes] if parts else np.empty(0)

    def floats_or_nan(self, column: Column) -> NDArray[np.float64]:
        """Each row's number, or NaN where it has none or an unclear one. For judging what a column holds."""
        spell, values = self._speller(column), np.full(len(column.texts), np.nan)
        for code, text in enumerate(column.texts.tolist()):
            with suppress(InputError):
                values[code] = float(spell(split_energy(text)[0]))
        return values[column.codes]

    def scaled(self, column: Column, decimals: int) -> list[int]:
        """Each row's number times 10**decimals, exactly."""
        spell = self._speller(column.complete())
        return column.values(lambda text: _scale(spell(text), decimals))

    def whole_wh(self, column: Column, unit: str) -> list[int]:
        """Each row's energy in Wh, exactly. A cell is in `unit` unless it states its own."""
        spell = self._speller(column.complete())

        def parse(text: str) -> int:
            number, own = split_energy(text)
            if own and own not in _WH_PLACES:
                raise InputError(f"{quote(text)} is power, not energy in Wh or kWh")
            return _scale(spell(number), _WH_PLACES[own or unit])

        return column.values(parse)

    def prices(self, column: Column) -> list[int]:
        """Each row's limit price. A heading or a cell may say that it is in cents, or for a MWh or a Wh."""
        spell, places = self._speller(column.complete()), price_places(column.name) or 0
        return column.values(lambda text: _price(text, spell, places, rounded=False))

    def listed_prices(self, column: Column, places: int) -> list[int | None]:
        """Each row's price in a tariff, or None where there is none.

        Lists in cents or per MWh may be finer than a millionth of the currency per kWh, and are rounded.
        """
        spell = self._speller(column.complete())
        return column.values(
            lambda text: None if is_missing(text) else _price(text, spell, places, rounded=places > 0)
        )

    def _floats(self, column: Column, texts: list[str], first_code: int) -> NDArray[np.float64]:
        spell = self._speller(column)
        values = np.full(len(texts), np.nan)
        for index, text in enumerate(texts):
            try:
                if text.lower() not in _MISSING:
                    values[index] = float(spell(text))
            except InputError as error:
                raise column.error(str(error), first_code + index) from error
        return values

    def _marks(self, column: Column) -> str:
        """The decimal mark under which to read 1,234 and 1.234 in this column. Empty if it is unclear."""
        if self._spelling.decimal:
            return "." if self._spelling.decimal == "point" else ","
        shown = self._shown[column] or self._all_shown
        if shown:
            return next(iter(shown)) if len(shown) == 1 else ""
        return {",": ".", "": ".", ";": ","}.get(self._separator, "")

    def _speller(self, column: Column) -> Callable[[str], str]:
        """A function that respells a cell with a decimal point and no grouping."""
        mark, own = self._marks(column), self._shown[column]
        told = self._spelling.decimal is not None
        # Beside 0.5, 1,234 may be a slip for 1.234. Beside 850, 1.234 may well be a thousand.
        may_group = told or (not own and bool(self._all_shown))
        may_divide = told or bool(own) or not _has_hundreds(column)

        def spell(text: str) -> str:
            if not (readings := _spellings(text)):
                raise InputError(f"{quote(text)} is not a number" if text else "the cell is empty")
            if told and mark not in readings:
                raise InputError(f"{quote(text)} is not a number with a decimal {self._spelling.decimal}")
            if len(set(readings.values())) == 1:
                return next(iter(readings.values()))
            if mark and (may_divide if mark in text else may_group):
                return readings[mark]
            small, large = sorted(readings.values(), key=len, reverse=True)
            remedy = self._spelling.remedy("--decimal point or --decimal comma", f"write {small}0 or {large}")
            raise InputError(f"{quote(text)} could be {small} or {large}: {remedy}")

        return spell


def _marks_shown(column: Column) -> set[str]:
    shown = set()
    for batch in column.batches():
        text = "\n".join(batch)
        shown |= {mark for mark in ".," if mark in text and _SHOWS[mark].search(text)}
    return shown


def _has_hundreds(column: Column) -> bool:
    return any(_HUNDREDS.search("\n".join(batch)) for batch in column.batches())


def _plain_floats(texts: list[str], mark: str) -> NDArray[np.float64] | None:
    """The quick way, for texts that hold only digits and a mark that they show to be the decimal one."""
    text = "\n".join(texts)
    if not mark or not _SHOWS[mark].search(text):
        return None
    if not _PLAIN[mark].fullmatch(text):
        text = "\n".join("" if cell.lower() in _MISSING else cell for cell in texts)
    if _PLAIN[mark].fullmatch(text):
        with suppress(ValueError):
            values = np.array([float(cell or "nan") for cell in text.replace(",", ".").split("\n")])
            if len(values) == len(texts) and not np.isinf(values).any():
                return values
    return None


def _spellings(text: str) -> dict[str, str]:
    """What the text means under each decimal mark that it allows."""
    readings = {}
    if number := _NUMBER.fullmatch(text.translate(_SIGNS)):
        for mark, pattern in _DIGITS.items():
            digits = pattern.fullmatch(number[2])
            if digits and (digits[1] or digits[2]):
                whole = re.sub(r"[^0-9]", "", digits[1])
                fraction = f".{digits[2]}" if digits[2] else ""
                readings[mark] = f"{number[1]}{whole}{fraction}{number[3] or ''}"
    return readings


def _price(text: str, spell: Callable[[str], str], places: int, *, rounded: bool) -> int:
    number, unit = split_price(_bare(text))
    own = price_places(unit)
    if own is not None:  # "12 ct" under a heading in MWh is still for a MWh.
        places = own + 3 if "wh" not in unit.lower() and places >= 3 else own
    decimals, number = PRICE_DECIMALS - places, spell(number)
    price = round(Decimal(number).scaleb(decimals)) if rounded else _scale(number, decimals)
    return parse_price(format_decimal(price, PRICE_DECIMALS))


def _bare(price: str) -> str:
    """A price without its currency sign, and with a minus in place of an accountant's brackets."""
    if price.startswith("(") and price.endswith(")"):
        return f"-{_bare(price[1:-1].strip('()'))}"
    return _CURRENCY.sub(r"\1", price)


def _scale(number: str, decimals: int) -> int:
    return parse_decimal(f"{Decimal(number):f}", decimals)

"""Numbers rounded for reading. The exact ones are in the CSV and JSON."""

from collections.abc import Iterable

from peerwatt.market.monthly import round_money
from peerwatt.market.units import MONEY_DECIMALS, RATE_DECIMALS


def show_money(amount: int, places: int = 2) -> str:
    """An amount as currency: "1,234.50"."""
    return _rounded(amount, MONEY_DECIMALS, places)


def show_amount(amount: int, currency: str, places: int = 2) -> str:
    """An amount with its currency, if that is known: "1,234.50 EUR"."""
    return f"{show_money(amount, places)} {currency}".rstrip()


def money_places(amounts: Iterable[int]) -> int:
    """The decimal places for a column: cents, unless the sums are so small that cents would hide them."""
    return 2 if any(abs(amount) >= 10**MONEY_DECIMALS for amount in amounts) else 4


def show_rate(rate: int) -> str:
    """A rate as currency per kWh: "0.1215"."""
    return _rounded(rate, RATE_DECIMALS, 4)


def show_kwh(wh: int, places: int = 3) -> str:
    """Wh as kWh, without the unit: "1,234.500"."""
    return _rounded(wh, 3, places)


def _rounded(value: int, decimals: int, places: int) -> str:
    scaled = round_money(value * 10 ** (MONEY_DECIMALS - decimals), places) // 10 ** (MONEY_DECIMALS - places)
    whole, fraction = divmod(abs(scaled), 10**places)
    sign = "-" if scaled < 0 else ""
    return f"{sign}{whole:,}.{fraction:0{places}d}" if places else f"{sign}{whole:,}"

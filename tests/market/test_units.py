import pytest
from hypothesis import given
from hypothesis import strategies as st

from peerwatt.errors import InputError
from peerwatt.market import units


@pytest.mark.parametrize(
    ("text", "price"),
    [
        ("0.12", 120_000),
        (" +.5 ", 500_000),
        ("-0.000001", -1),
        ("3.", 3_000_000),
        ("0.10000000", 100_000),
        ("-0", 0),
    ],
)
def test_a_price_is_read_exactly(text, price):
    assert units.parse_price(text) == price


@pytest.mark.parametrize("text", ["", ".", "-", "1e3", "nan", "0,12", "1_000", "1.2.3", "\u0661", "9" * 41])
def test_what_is_not_a_plain_decimal_is_refused(text):
    with pytest.raises(InputError, match="not a decimal number"):
        units.parse_price(text)


def test_nothing_is_rounded():
    with pytest.raises(InputError, match="more than 6 decimal places"):
        units.parse_price("0.1234567")


@pytest.mark.parametrize("sign", [1, -1])
def test_the_price_limit_is_inclusive(sign):
    assert units.parse_price(units.format_price(sign * units.MAX_PRICE)) == sign * units.MAX_PRICE
    with pytest.raises(InputError, match="beyond the limit"):
        units.parse_price(units.format_price(sign * (units.MAX_PRICE + 1)))


@given(st.integers(-units.MAX_MONEY, units.MAX_MONEY))
def test_money_survives_being_written_and_read(amount):
    assert units.parse_money(units.format_money(amount)) == amount


def test_the_units_fit_together():
    rate = units.parse_price("0.12") * units.RATE_PER_PRICE
    assert units.format_rate(rate) == "0.12"
    assert units.format_kwh(100_000) == "100"
    assert units.format_money(100_000 * rate) == "12"
    assert units.format_money(0) == "0"

import numpy as np
import pytest

from peerwatt.errors import InputError
from peerwatt.files.numbers import Numbers
from peerwatt.files.text import Spelling
from tests.support.columns import column


def floats(*cells, separator=",", decimal=None, beside=()):
    own = column(*cells)
    spelling = Spelling(decimal=decimal, has_flags=True)
    return Numbers([own, column(*beside)], separator, spelling).floats(own).tolist()


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ((".005", "1.234", "7"), [0.005, 1.234, 7]),
        (("0,5", "1,234"), [0.5, 1.234]),
        (("1,234.5", "1,234,567"), [1234.5, 1234567]),
        (("1.234,5", "1\xa0234,5", "1'234,5"), [1234.5] * 3),
        (("1E-05", "1,5e3", "+2", "\u22123"), [1e-5, 1500, 2, -3]),
    ],
)
def test_spellings(cells, expected):
    assert floats(*cells) == expected


def test_missing_values_are_nan():
    assert np.isnan(floats("0.5", "", "N/A", "unavailable", "-")).tolist() == [False, True, True, True, True]


def test_another_column_shows_the_mark():
    assert floats("1,234", "850", beside=["0.5"]) == [1234, 850]
    assert floats("1,234", beside=["0,5"]) == [1.234]


@pytest.mark.parametrize(
    ("cells", "separator"),
    [(("7", "1,234"), ","), (("7", "1.234"), ";"), (("850", "1.234"), ","), (("0.5", "1,234"), ";")],
)
def test_an_ambiguous_number_names_the_flag(cells, separator):
    with pytest.raises(InputError, match=r"line 3: x: .* could be 1.234 or 1234: give --decimal"):
        floats(*cells, separator=separator)


def test_the_flag_settles_it():
    assert floats("1,234", decimal="point") == [1234]
    assert floats("1,234", decimal="comma") == [1.234]


@pytest.mark.parametrize(
    "text", ["inf", "1e999", "1_000", "1.2.3", "12,34,5", "0x10", "1 2", "--1", "e", "."]
)
def test_what_is_not_a_number(text):
    with pytest.raises(InputError, match=r"line 3: x: .* is not a number"):
        floats("0.5", text)

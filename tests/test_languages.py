import re
import sys
from datetime import date

import pytest

from peerwatt.errors import InputError
from peerwatt.languages import Language, _words, codes, language_code

DAY = date(2026, 1, 5)


def blanks(text):
    forms = [text] if isinstance(text, str) else text.values()
    return {frozenset(re.findall(r"\{(.*?)\}", form)) for form in forms}


@pytest.mark.parametrize("code", codes())
def test_each_language_has_all_the_words_with_the_same_blanks(code):
    assert {key: blanks(text) for key, text in _words(code).items()} == {
        key: blanks(text) for key, text in _words("en").items()
    }


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("en", ("-1,080.644", "January 2026", "2026-01-05", "0 minutes")),
        ("de", ("-1.080,644", "Januar 2026", "05.01.2026", "0 Minuten")),
        ("de-AT", ("-1.080,644", "Jänner 2026", "05.01.2026", "0 Minuten")),
        ("fr", ("-1\u202f080,644", "janvier 2026", "5 janv. 2026", "0 minute")),
    ],
)
def test_numbers_dates_and_plurals(code, expected):
    t = Language(code)
    assert (t.number("-1,080.644"), t.month(DAY), t.day(DAY), t("minutes", count=0)) == expected


def test_a_language_is_known_by_its_code_or_its_name():
    assert [language_code(text) for text in (" DE ", "de_at", "Français", "german")] == [
        "de",
        "de-AT",
        "fr",
        "de",
    ]
    for text in ("../en", "xx", "de-Austria", ""):
        with pytest.raises(InputError, match="one of de, en, fr"):
            language_code(text)


def test_only_english_does_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "babel", None)
    assert Language().month(DAY) == "January 2026"
    with pytest.raises(InputError, match=r'pip install "\.\[billing\]"'):
        Language("de")

"""The languages of the pages that members get. Each is one file of words here, named by its code.

Babel knows how each language writes numbers and dates. Plain English does without it.
"""

import tomllib
from datetime import date
from functools import cache
from importlib.resources import files
from importlib.util import find_spec
from typing import Any

from markupsafe import Markup, escape

from peerwatt.errors import InputError, missing_extra


class Language:
    """English, or with a code such as "de" or "de-CH" that language. Missing words stay English."""

    def __init__(self, code: str = "en") -> None:
        self.code = language_code(code)
        self._words = _words("en") | _words(self.code.partition("-")[0])
        self._locale: Any = None
        self._marks: dict[int, str] = {}
        if self.code != "en":
            require_billing_extra("babel")
            from babel import Locale, UnknownLocaleError, numbers

            try:
                self._locale = Locale.parse(self.code, sep="-")
            except (UnknownLocaleError, ValueError):
                raise InputError(f"the numbers and dates of {self.code!r} are not known") from None
            group, point = numbers.get_group_symbol(self._locale), numbers.get_decimal_symbol(self._locale)
            self._marks = {ord(","): group, ord("."): point}

    def __call__(self, key: str, **values: object) -> str:
        """The words for `key`, filled in. A `count` chooses among their plural forms."""
        text = self._words[key]
        if isinstance(count := values.get("count"), int):
            form = self._locale.plural_form(count) if self._locale else "one" if count == 1 else "other"
            text = text if isinstance(text, str) else text.get(form, text["other"])
            values["count"] = self.number(f"{count:,}")
        has_markup = any(isinstance(value, Markup) for value in values.values())
        return (escape(text) if has_markup else str(text)).format(**values)

    def number(self, english: str) -> str:
        """A number such as "1,234.50", with this language's marks."""
        return english.translate(self._marks) if self._marks else english

    def month(self, day: date) -> str:
        return self._date(day, "yMMMM") if self._locale else f"{day:%B %Y}"

    def day(self, day: date) -> str:
        if not self._locale:
            return f"{day:%Y-%m-%d}"
        from babel.dates import format_date

        return format_date(day, "medium", self._locale)

    def weekday(self, day: date) -> str:
        """A day within a month that is known, as "Mon 15"."""
        return self._date(day, "Ed") if self._locale else f"{day:%a} {day.day}"

    def _date(self, day: date, skeleton: str) -> str:
        from babel.dates import format_skeleton

        return format_skeleton(skeleton, day, locale=self._locale)


def language_code(text: str) -> str:
    """The code for a code in any spelling, as "de-AT" for "de_at", or for a language's name."""
    name, _, region = text.strip().casefold().replace("_", "-").partition("-")
    for code in codes():
        is_named = name == code or name in _words(code)["names"].casefold().split(", ")
        if is_named and (not region or (len(region) == 2 and region.isascii() and region.isalpha())):
            return f"{code}-{region.upper()}".rstrip("-")
    raise InputError(f"the language must be one of {', '.join(codes())}, perhaps with a country, as in de-AT")


@cache
def codes() -> list[str]:
    return sorted(one.name[:-5] for one in files(__name__).iterdir() if one.name.endswith(".toml"))


def require_billing_extra(*modules: str) -> None:
    if missing := [module for module in modules if find_spec(module) is None]:
        raise missing_extra("this", missing[0], "billing")


@cache
def _words(code: str) -> dict[str, Any]:
    """A file's words by key. Its sections only sort them for the translator."""
    sections = tomllib.loads(files(__name__).joinpath(f"{code}.toml").read_text(encoding="utf-8"))
    return {key: text for section in sections.values() for key, text in section.items()}

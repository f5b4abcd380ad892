"""Putting a statement's data into its page, and telling whether a page still shows what its data gives.

Two pages agree if they have the same tags and the same figures, so a later release may change the words.
The tags are part of the data's version. The checksum shows careless changes; anyone could compute a new one.
"""

import re
import unicodedata
from hashlib import sha256
from html import unescape

from peerwatt.errors import InputError
from peerwatt.files.text import quote

_OPENING = '<script type="application/json" id="peerwatt-statement" data-checksum="'
_DATA = re.compile(re.escape(_OPENING) + r'([0-9a-f]{64})">([^<]*)</script>(?=\s*</body>)')
_EARLIER_STYLES: frozenset[str] = frozenset()
"""The `_hash` of each statement.css that a release has had. An unknown style could hide or add figures."""
_CHARSET = re.compile(r'<meta charset="(utf-16|windows-1252|cp1252|iso-8859-1)">', re.IGNORECASE)
_TAG = re.compile(r"(<[^<>]*>)")
_FREE = re.compile(r'(?<=aria-label=")([^"]*)|(?<=sha256-)[\w+/=]{44}')
"""What may differ within a tag: words for a screen reader, and the hash of the style."""
_VERBATIM = ("<td>", "<dd>", "<bdi>", "<h1>", "<code>")
_DATED = ("<time>", "<title>")
_FIGURE = re.compile(r"[-+\u2010-\u2015\u2212]?\d(?:[.,']?\d)*")


def with_data(page: str, data: str) -> str:
    """The page, with JSON at the end of its body."""
    data = data.replace("<", "\\u003c")
    body, end, rest = page.rpartition("</body>")
    return f'{body}{_OPENING}{_hash(data, page)}">{data}</script>{end}{rest}'


def without_data(text: str) -> tuple[str, str, bool]:
    """The page, its data, and whether both are as they were written, but for white space and encoding."""
    if text.count(_OPENING) != 1 or not (found := _DATA.search(text)):
        raise InputError("it is not a statement of a monthly market, or its data has been removed")
    page = _CHARSET.sub('<meta charset="utf-8">', text[: found.start()] + text[found.end() :], count=1)
    return page, found[2], _hash(found[2], page) == found[1]


def is_same(page: str, expected: str) -> bool:
    return page == expected or _plain(page) == _plain(expected)


def find_difference(page: str, expected: str) -> str | None:
    """The first place in which `page` differs from `expected` in more than its wording."""
    shown, due = (_TAG.split(_plain(one)) for one in (page, expected))
    if len(shown) != len(due) or any(
        tag != right and _fixed(tag) != _fixed(right)
        for tag, right in zip(shown[1::2], due[1::2], strict=True)
    ):
        return "it has other lines than its data and the chain give"
    if _hash(shown[style := due.index("<style>") + 1]) not in {_hash(due[style]), *_EARLIER_STYLES}:
        return "its style is not that of any release up to this one"
    shown[style] = due[style]
    for tag, text, right in zip(["", *due[1::2]], shown[::2], due[::2], strict=True):
        if text != right and ("<" in text or _figures(tag, text, right) != _figures(tag, right, right)):
            return (
                f"it shows {quote(unescape(text).strip())} in the place of {quote(unescape(right).strip())}"
            )
    return None


def _fixed(tag: str) -> str:
    return _FREE.sub(lambda free: " ".join(re.findall("[0-9]+", free[1] or "")), tag)


def _figures(tag: str, text: str, right: str) -> object:
    """What counts in a text. Babel's versions differ in their spaces, apostrophes and dots in dates."""
    text = "".join(unescape(text).split()).replace("\u2019", "'")
    if tag in _DATED:
        return re.sub("[.,]", "", text)
    if tag in _VERBATIM or not text.isprintable() or not any(map(str.isalpha, right)):
        return text
    return _FIGURE.findall(text), list(filter(str.isnumeric, text))


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).split())


def _hash(*texts: str) -> str:
    return sha256(_plain(" ".join(texts)).encode(errors="replace")).hexdigest()

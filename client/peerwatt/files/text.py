"""From a file's bytes to its text, and from a name as typed to the words in it."""

import codecs
import gzip
import io
import re
import unicodedata
import zlib
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import TextIO

from peerwatt.errors import InputError, file_must_be

MEGABYTE = 1_000_000

# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "is an old or password-protected Excel workbook: save it as .xlsx or CSV",
    _GZIP: "is compressed twice: unpack it first",
    b"7z\xbc\xaf": "is a 7-Zip archive: unpack it first",
    b"Rar!\x1a": "is a RAR archive: unpack it first",
    b"%PDF": "is a PDF, not a table",
}
_DOCUMENT = re.compile(
    r'\s*(?:(?P<XML><)|(?P<JSON>\{\s*["}]|\[\s*[\[{\]])|(?P<EDIFACT>UNA.{6}\s*UN[BH]|UN[BH]\+))', re.DOTALL
)
_DECLARED = re.compile(rb"\s*<\?xml[^>]{1,80}encoding=.(?!(?i:utf))([\w-]{1,20})")
# What another code page looks like through Windows-1252: rare signs, signs in a word, or runs of accents.
_NOT_WESTERN = re.compile(
    r"[^\x00-\x7f\xc0-\xff\xa0£§©«®°±²³´µ·ºª»€\u0152\u0153\u2013\u2014\u2018\u2019\u201c\u201d\u2022\u2026]"  # noqa: RUF001
    r"|(?<=[a-z])[£§©®±²³][a-z]|£[a-z]|[^\x00-\x7f\xa0]{3}|(?<=[a-z])[\xc0-\xde]|Ã[\xa0-\xbf]"
)
# Without its prefix or its hours a unit is still a unit, so "k Wh" and "kW h" must stay in one piece.
_SPACED_UNIT = re.compile(r"\b(?:(k|m|kilo|mega) ?)?w(?:atts?)?( ?h(?:ours?|rs?)?)?\b")


@dataclass(frozen=True)
class Spelling:
    """What the user said about how a file is written."""

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    has_flags: bool = False
    """Whether the command has flags for these, which a message can then name."""

    def remedy(self, flag: str, rewrite: str) -> str:
        """How to settle an ambiguity."""
        return f"give {flag}" if self.has_flags else rewrite


@dataclass(frozen=True)
class Source:
    """A file's bytes. `encoding` is None for a zip archive, which is what a workbook is."""

    path: Path
    data: bytes
    encoding: str | None
    spelling: Spelling

    def open(self) -> TextIO:
        """The text, without a byte-order mark and with its line ends as they are."""
        text = io.TextIOWrapper(io.BytesIO(self.data), self.encoding, newline="")
        if text.read(1) != "\ufeff":
            text.seek(0)
        return text

    @property
    def syntax(self) -> str:
        """XML, JSON or EDIFACT. Empty for a table."""
        return _syntax(self.open().read(4096)) if self.encoding else ""

    def document(self, max_bytes: int) -> str:
        """The whole text of a file that is not a table."""
        if len(self.data) > max_bytes:
            raise InputError(
                f"is past the size limit of {max_bytes // MEGABYTE} MB for {self.syntax}", self.path
            )
        return self.open().read()


def read_source(path: Path, max_bytes: int, spelling: Spelling, *, growing: bool = False) -> Source:
    """Reads a file and finds its encoding. A `growing` file's unfinished last line is left out."""
    data = _read_bytes(path, max_bytes)
    return decode(path, unpacked(path, data, max_bytes), spelling, growing=growing and data[:2] != _GZIP)


def unpacked(path: Path, data: bytes, max_bytes: int) -> bytes:
    """What a gzip file holds. Any other file stays as it is."""
    if not data.startswith(_GZIP):
        return data
    try:
        # The file's last field is its size. That refuses most at once, but it may be false.
        declared = int.from_bytes(data[-4:], "little")
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(
            MEGABYTE if declared > max_bytes else max_bytes + 1
        )
    except (OSError, EOFError, zlib.error) as error:
        raise InputError("is a gzip file that is damaged or cut short", path) from error
    if len(data) > max_bytes or (declared > max_bytes and len(data) == MEGABYTE):
        cause = f"unpacks to more than the limit of {max_bytes // MEGABYTE} MB, or is cut short"
        raise InputError(cause, path)
    return data


def decode(path: Path, data: bytes, spelling: Spelling, *, growing: bool = False) -> Source:
    """Finds the encoding of a file whose bytes are at hand."""
    if data.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return Source(path, data, None, spelling)
    for signature, cause in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise InputError(cause, path)
    wide = _wide_encoding(data)
    # A document shows by itself whether it is whole, and may have no line end at all.
    if growing and not _syntax(data[:4096].decode(wide or "utf-8", "ignore")):
        newline = "\n".encode(wide or "ascii")
        data = b"".join(data.rpartition(newline)[:2])
    if wide:
        _check_decodes(path, data, wide)
    elif (nul := data.find(b"\0")) >= 0:
        raise InputError("holds a zero byte: it is damaged or not text", path, data.count(b"\n", 0, nul) + 1)
    return Source(path, data, wide or _narrow_encoding(path, data, spelling), spelling)


@lru_cache(maxsize=4096)
def words(name: str) -> str:
    """A name in lower case, with no accents or punctuation: "Énergie_(kWh)" gives "energie kwh"."""
    letters = (c for c in unicodedata.normalize("NFKD", name.casefold()) if not unicodedata.combining(c))
    text = " ".join(re.findall(r"[^\W_]+", "".join(letters)))
    return _SPACED_UNIT.sub(lambda unit: f"{(unit[1] or '')[:1]}w{'h' if unit[2] else ''}", text)


def quote(text: str) -> str:
    """A cell for a message: in quotes, with control characters spelled out, and cut short if it is long."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def _syntax(opening: str) -> str:
    match = _DOCUMENT.match(opening.removeprefix("\ufeff"))
    return (match.lastgroup or "") if match else ""


def _read_bytes(path: Path, max_bytes: int) -> bytes:
    with file_must_be("read", path), path.open("rb") as file:
        size = path.stat().st_size
        # A pipe has no size, so it is read up to the limit.
        data = b"" if size > max_bytes else file.read(size or max_bytes + 1)
    if max(size, len(data)) > max_bytes:
        raise InputError(f"is past the size limit of {max_bytes // MEGABYTE} MB", path)
    return data


def _wide_encoding(data: bytes) -> str | None:
    for encoding in _WIDE:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    # With no mark, UTF-16 shows in the zero half of each ASCII character.
    even, odd = data[0:400:2], data[1:400:2]
    for encoding, high, low in (("utf-16-le", odd, even), ("utf-16-be", even, odd)):
        if high.count(0) * 2 > len(high) and low.count(0) * 10 < len(low):
            return encoding
    return None


def _narrow_encoding(path: Path, data: bytes, spelling: Spelling) -> str:
    if spelling.encoding:
        try:
            io.TextIOWrapper(io.BytesIO(), spelling.encoding)
        except (LookupError, ValueError) as error:
            raise InputError(f"--encoding {quote(spelling.encoding)} is not a known encoding") from error
    if data.isascii():
        return "utf-8"
    try:
        _check_decodes(path, data, "utf-8")
    except InputError:
        if data.startswith(codecs.BOM_UTF8):
            raise
    else:
        return "utf-8"
    if spelling.encoding:
        _check_decodes(path, data, spelling.encoding)
        return spelling.encoding
    if declared := _DECLARED.match(data):
        with suppress(LookupError, ValueError):
            _check_decodes(path, data, declared[1].decode())
            return declared[1].decode()
    text = data.decode("cp1252", "replace")
    if _syntax(text[:4096]) == "EDIFACT":
        return "latin-1"
    if odd := _NOT_WESTERN.search(text):
        remedy = spelling.remedy("--encoding, as in --encoding cp1250", "save it as UTF-8")
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(f"is not in UTF-8, and its code page cannot be told: {remedy}", path, line)
    return "cp1252"


def _check_decodes(path: Path, data: bytes, encoding: str) -> None:
    text = io.TextIOWrapper(io.BytesIO(data), encoding)
    try:
        while text.read(MEGABYTE):
            pass
    except UnicodeError as error:
        line = None
        with suppress(UnicodeError):
            line = data.decode(encoding, "replace").partition("\ufffd")[0].count("\n") + 1
        raise InputError(f"is not valid {encoding} text", path, line) from error

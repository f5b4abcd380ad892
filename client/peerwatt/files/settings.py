"""TOML settings, and a file that holds one secret."""

import tomllib
from decimal import Decimal
from pathlib import Path
from typing import Any

from peerwatt.errors import InputError, file_must_be
from peerwatt.files.nested_text import nesting_guard
from peerwatt.files.text import MEGABYTE, Spelling, read_source

MAX_SETTINGS_BYTES = 10 * MEGABYTE


def read_toml(path: Path) -> dict[str, Any]:
    """The file's settings. A number with a point is a `Decimal`, so that a price is never rounded."""
    source = read_source(path, MAX_SETTINGS_BYTES, Spelling())
    if source.encoding is None:
        raise InputError("is a zip archive, not TOML", path)
    try:
        with nesting_guard():
            return tomllib.loads(source.open().read(), parse_float=Decimal)
    except (ValueError, ArithmeticError) as error:
        raise InputError(f"is not valid TOML: {error}", path) from error


MAX_SECRET_BYTES = 16_384


def read_secret(path: Path, kind: str, most_bytes: int = MAX_SECRET_BYTES) -> str:
    """The file's first line. No error quotes it."""
    with file_must_be("read", path), path.open("rb") as source:
        data = source.read(most_bytes + 1)
    if len(data) > most_bytes:
        raise InputError(f"is over {most_bytes:,} bytes, too long for a {kind} file", path)
    try:
        text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeError:
        raise InputError("is not UTF-8 text", path) from None
    return text.partition("\n")[0].removesuffix("\r")

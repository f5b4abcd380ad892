"""TOML settings."""

import tomllib
from decimal import Decimal
from pathlib import Path
from typing import Any

from peerwatt.errors import InputError


def read_toml(path: Path) -> dict[str, Any]:
    """The file's settings. A number with a point is a `Decimal`, so that a price is never rounded."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"), parse_float=Decimal)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}", path) from error
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise InputError(f"is not valid TOML: {error}", path) from error

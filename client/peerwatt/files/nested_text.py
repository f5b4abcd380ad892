"""Parsing text from outside, which may be nested deeply enough to crash the interpreter."""

import json
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_MOST_FRAMES = 12 * 1024
"""What py-evm needs for the deepest call that the EVM allows. The C stack holds this many."""


@contextmanager
def nesting_guard() -> Iterator[None]:
    """Makes a recursive parser in the block raise `ValueError` for text that is nested too deeply."""
    # Importing the signing libraries raises the recursion limit beyond what the C stack holds.
    # The higher limit is not put back afterwards, because another thread may still be parsing.
    if sys.getrecursionlimit() > _MOST_FRAMES:
        sys.setrecursionlimit(_MOST_FRAMES)
    try:
        yield
    except RecursionError:
        raise ValueError("it is nested too deeply") from None


def parse_json(text: str | bytes) -> Any:
    """Like `json.loads`, but every fault in the text raises `ValueError`."""
    with nesting_guard():
        return json.loads(text)

"""Members' names in a table."""

import numpy as np
from numpy.typing import NDArray

from peerwatt.errors import InputError
from peerwatt.files.columns import Column
from peerwatt.files.text import quote


def read_members(column: Column) -> tuple[list[str], NDArray[np.int32]]:
    """The different names in a column, and each row's index among them."""
    spellings: dict[str, str] = {}

    def parse(text: str) -> str:
        if not text:
            raise InputError("the cell is empty")
        name = " ".join(text.split())
        known = spellings.setdefault(name.casefold(), name)
        if known != name:
            raise InputError(f"{quote(name)} and {quote(known)} differ only in letter case: spell them alike")
        return name

    return column.complete().labels(parse)

"""A table's column, without the table."""

from pathlib import Path

import numpy as np

from peerwatt.files.columns import ColumnBuilder


def column(*cells):
    """A column named x, with its cells on lines 2 and up."""
    builder = ColumnBuilder()
    builder.extend(cells)
    return builder.build(Path("a.csv"), "x", np.arange(2, len(cells) + 2, dtype=np.int32))

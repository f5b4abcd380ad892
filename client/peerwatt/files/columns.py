"""A table's column, kept as its different texts and a code for each row.

A year of readings repeats few stamps, names and values, so each is parsed once and memory stays small.
"""

import re
from array import array
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from peerwatt.errors import InputError
from peerwatt.files.sheets import clean
from peerwatt.files.text import quote

_BATCH_TEXTS = 150_000
_BARE = re.compile(r"[0-9A-Za-z.,:+-]*")

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Column:
    """Row `i` holds `texts[codes[i]]` and stands on line `lines[i]` of `path`. A text may be listed twice."""

    path: Path
    name: str
    texts: NDArray[Any]
    codes: NDArray[np.int32]
    lines: NDArray[np.int32]
    cut_short: NDArray[np.int32]
    """The lines whose rows end before this column."""

    @staticmethod
    def of(path: Path, name: str, cells: Collection[str], lines: ArrayLike) -> "Column":
        """A column whose cells are all at hand."""
        builder = ColumnBuilder()
        builder.extend(cells)
        return builder.build(path, name, np.asarray(lines, np.int32))

    @property
    def blank(self) -> NDArray[np.bool_]:
        """Which rows have an empty cell."""
        return np.asarray(self.texts == "")[self.codes]

    def batches(self) -> Iterator[list[str]]:
        """The texts, a part at a time."""
        for start in range(0, len(self.texts), _BATCH_TEXTS):
            yield self.texts[start : start + _BATCH_TEXTS].tolist()

    def cell(self, row: int) -> str:
        return str(self.texts[self.codes[row]])

    def parse(self, parser: Callable[[str], T]) -> Iterator[T]:
        """Each text through `parser`, whose `InputError` gains the file, the line and the column's name."""
        code = 0
        try:
            for batch in self.batches():
                for text in batch:
                    yield parser(text)
                    code += 1
        except InputError as error:
            raise self.error(str(error), code) from error

    def values(self, parser: Callable[[str], T]) -> list[T]:
        """Each row's cell through `parser`."""
        parsed = list(self.parse(parser))
        return [parsed[code] for code in self.codes.tolist()]

    def array(self, parser: Callable[[str], object], dtype: DTypeLike | None = None) -> NDArray[Any]:
        """As `values`, in an array."""
        return np.array(list(self.parse(parser)), dtype)[self.codes]

    def labels(self, parser: Callable[[str], T]) -> tuple[list[T], NDArray[np.int32]]:
        """The different results of `parser`, and each row's index among them."""
        index: defaultdict[T, int] = defaultdict(count().__next__)
        recoded = np.fromiter(map(index.__getitem__, self.parse(parser)), np.int32)
        return list(index), recoded[self.codes]

    def error(self, cause: str, code: int) -> InputError:
        """An error at the first row that holds the text with this code."""
        line = int(self.lines[(self.codes == code).argmax()])
        return InputError(f"{self.name}: {cause}" if self.name else cause, self.path, line)

    def complete(self) -> "Column":
        """This column, if every row reaches it. In a shorter row, the other cells may have moved."""
        short = self.cut_short[np.isin(self.cut_short, self.lines)] if len(self.cut_short) else self.cut_short
        if len(short):
            raise InputError(f"the row ends before the column {self.name!r}", self.path, int(short[0]))
        return self

    def take(self, rows: NDArray[np.bool_], lines: NDArray[np.int32]) -> "Column":
        """Only these rows, which stand on `lines`, and only their texts."""
        codes = self.codes[rows]
        used = np.zeros(len(self.texts), np.bool_)
        used[codes] = True
        recoded = np.cumsum(used, dtype=np.int32) - np.int32(1)
        return replace(self, texts=self.texts[used], codes=recoded[codes], lines=lines)


class ColumnBuilder:
    """Gathers cells into a `Column`."""

    def __init__(self) -> None:
        self._index: defaultdict[str, int] = defaultdict(count().__next__)
        self._texts: list[NDArray[Any]] = []
        self._codes = array("i")
        self._packed = 0
        self._repeats = True
        """False once it is clear that looking for repeated texts costs more than it saves."""

    def extend(self, cells: Collection[str]) -> None:
        if self._repeats:
            self._codes.fromlist(list(map(self._index.__getitem__, cells)))
            if len(self._index) > _BATCH_TEXTS:
                self._repeats = len(self._codes) > 2 * len(self._index)
                self._pack()
        else:
            self._codes.fromlist(list(range(self._packed, self._packed + len(cells))))
            self._store(cells)

    def build(
        self, path: Path, name: str, lines: NDArray[np.int32], cut_short: NDArray[np.int32] | None = None
    ) -> Column:
        self._pack()
        texts = np.concatenate(self._texts)
        self._texts.clear()
        short = lines[:0] if cut_short is None else cut_short
        return Column(path, name, texts, np.frombuffer(self._codes, np.int32), lines, short)

    def _pack(self) -> None:
        """Forgets the texts seen so far, so that a column in which none repeats does not fill memory."""
        self._store(self._index)
        self._index.clear()

    def _store(self, texts: Collection[str]) -> None:
        bare = _BARE.fullmatch("".join(texts))
        self._texts.append(np.array(list(texts if bare else map(clean, texts)), np.dtypes.StringDType()))
        self._packed += len(texts)


def requiring(parser: Callable[[str], T | None], expected: str) -> Callable[[str], T]:
    """A parser that refuses a text for which `parser` gives None, and says what was `expected`."""

    def parse(text: str) -> T:
        if (parsed := parser(text)) is None:
            raise InputError(f"{quote(text)} is not {expected}")
        return parsed

    return parse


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

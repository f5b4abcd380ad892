"""One household's excerpt from the books: all that it needs to check a close, and nothing of any other.

A statement carries its excerpt. Members keep their statements, so every version stays readable.
"""

import json
import zlib
from base64 import b64decode, b64encode
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field, ValidationError

from peerwatt.chain.closes import PostedClose
from peerwatt.closing.accounts import (
    Account,
    Close,
    Hash,
    Heading,
    Part,
    Span,
    digest_of,
    hash_lines,
    root_of,
)
from peerwatt.closing.books import Books
from peerwatt.closing.sheets import BINDS, SHARED, Lines, Sheet
from peerwatt.errors import InputError
from peerwatt.files.arrays import Ints
from peerwatt.files.stored import Document, first_fault

VERSION = 1
MAX_SLOTS = 400_000
"""In all of an excerpt's sheets together: five years of quarter-hours, before and after a correction."""


class Proven(Document):
    """An account, with what leads from it to its close's digest. `lines` are packed, by the span's label."""

    heading: Heading
    account: Account
    proof: Annotated[tuple[Hash, ...], Field(max_length=32)]
    lines: dict[str, str]

    @property
    def digest(self) -> bytes:
        return digest_of(self.heading, root_of(self.account.leaf, map(bytes.fromhex, self.proof)))


class Charged(NamedTuple):
    """A household's figures for one span in one close. `lines` and `table` are None if they were deleted."""

    heading: Heading
    span: Span
    part: Part
    lines: Lines | None
    table: Ints | None


class Excerpt(Document):
    """`closes` has the account in the close `nonce`, and in those that the corrections tie it to, in order.

    `tables` are packed, by their hash. `community`, `currency` and `zone` are labels that no digest holds.
    """

    version: Literal[1] = 1
    nonce: int
    status: Literal["proposed", "final", "failed_audit"]
    community: Annotated[str, Field(max_length=1_000)]
    currency: Annotated[str, Field(max_length=1_000)]
    zone: Annotated[str, Field(max_length=100)]
    language: Annotated[str, Field(max_length=100)]
    closes: Annotated[tuple[Proven, ...], Field(min_length=1, max_length=1_000)]
    tables: dict[str, str]

    @classmethod
    def parse(cls, text: str) -> "Excerpt":
        try:
            excerpt = cls.model_validate_json(text)
        except ValidationError as error:
            if error.errors()[0]["loc"] == ("version",):
                raise InputError(
                    f"its data is not in version {VERSION}: a later Peerwatt may read it"
                ) from None
            raise InputError(f"its data is damaged: {first_fault(error)}") from None
        nonces = [one.heading.nonce for one in excerpt.closes]
        if excerpt.nonce not in nonces or nonces != sorted(set(nonces)):
            raise InputError("its data does not hold each of its proposals once, in order")
        return excerpt

    def as_json(self) -> str:
        return json.dumps(self.model_dump(mode="json"), separators=(",", ":"))

    @property
    def own(self) -> Proven:
        return next(one for one in self.closes if one.heading.nonce == self.nonce)

    @cached_property
    def charges(self) -> list[Charged]:
        """Every part of every account, oldest close first."""
        found, slots = [], 0
        for one in self.closes:
            spans = {span.label: span for span in one.heading.spans}
            for part in one.account.parts:
                if (span := spans.pop(part.label, None)) is None:
                    raise InputError(f"it charges for {part.label} twice, or in a close without that month")
                if part.label not in one.lines:
                    found.append(Charged(one.heading, span, part, None, None))
                    continue
                count = span.end_slot - span.first_slot
                if count <= 0 or (slots := slots + count) > MAX_SLOTS:
                    raise InputError(f"its data has no slots, or more than the limit of {MAX_SLOTS:,}")
                lines = _lines(one.lines[part.label], count)
                found.append(
                    Charged(one.heading, span, part, lines, _table(self.tables.get(span.table, ""), count))
                )
        return found

    def before(self, charged: Charged) -> Charged | None:
        """What the household was last charged for the same span."""
        nonce, label = charged.heading.nonce, charged.part.label
        earlier = [one for one in self.charges if one.part.label == label and one.heading.nonce < nonce]
        return earlier[-1] if earlier else None


@dataclass(frozen=True)
class _Sheet:
    sheet: Sheet
    rows: dict[tuple[str, ...], int]
    table: str


class Excerpts:
    """Cuts the excerpts of one close from the books. `posted` are all of the chain's proposals."""

    def __init__(self, books: Books, close: Close, posted: Sequence[PostedClose]) -> None:
        self._books, self._close = books, close
        first = min(span.first_slot for span in close.heading.spans)
        near = books.applied(one for one in posted if one.proposal.end_slot > first)
        by_nonce = {one.heading.nonce: one for _, one in near} | {close.heading.nonce: close}
        self._closes = [
            (one, {key: index for index, account in enumerate(one.accounts) for key in account.keys})
            for _, one in sorted(by_nonce.items())
        ]
        self._sheets: dict[tuple[int, str], _Sheet | None] = {}
        if self._sheet(close, close.span) is None:
            raise InputError(
                f"no longer has the lines of {close.span.label}, which a statement needs", books.path
            )

    def of(self, account: Account, **labels: str) -> Excerpt:
        """`labels` are the excerpt's status, community, currency, zone and language."""
        tables: dict[str, str] = {}
        closes = list(self._proven(account, tables))
        return Excerpt.model_validate(
            {"nonce": self._close.heading.nonce, "closes": closes, "tables": tables, **labels}
        )

    def _proven(self, own: Account, tables: dict[str, str]) -> Iterator[Proven]:
        nonce, month = self._close.heading.nonce, self._close.span.label
        corrected = {part.label for part in own.corrections}
        chosen: list[tuple[Close, int, set[str]]] = []
        for close, places in self._closes:
            index = next((places[key] for key in reversed(own.keys) if key in places), None)
            if index is None:
                continue
            labels = {part.label for part in close.accounts[index].parts}
            if close.heading.nonce > nonce:
                chosen += [(close, index, {month})] if month in labels else []
            elif close.heading.nonce == nonce:
                chosen.append((close, index, labels))
            elif corrected:
                # Of the earlier charges for a month, only the last one's lines bear on the saving.
                for _, _, earlier in chosen:
                    earlier -= labels
                chosen.append((close, index, labels & corrected))
        for close, index, labels in chosen:
            account, packed = close.accounts[index], {}
            spans = {span.label: span for span in close.heading.spans}
            for part in account.parts:
                if part.label in labels and (found := self._sheet(close, spans[part.label])):
                    row = found.rows.get(account.keys)
                    lines = None if row is None else found.sheet.lines(row)
                    if lines is None or hash_lines(bytes.fromhex(account.salt), lines).hex() != part.lines:
                        cause = (
                            f"has other lines for {part.label} than were proposed: restore it from a backup"
                        )
                        raise InputError(cause, self._books.path)
                    packed[part.label] = _pack(lines.wh.astype(">i4").tobytes() + lines.states.tobytes())
                    tables[spans[part.label].table] = found.table
            proof = tuple(one.hex() for one in close.proof(index))
            yield Proven(heading=close.heading, account=account, proof=proof, lines=packed)

    def _sheet(self, close: Close, span: Span) -> _Sheet | None:
        if (key := (close.heading.nonce, span.label)) not in self._sheets:
            sheet, table = self._books.sheet(close, span), self._books.table(close, span)
            self._sheets[key] = None
            if sheet and table is not None:
                rows = {one.keys: row for row, one in enumerate(sheet.inputs.households)}
                self._sheets[key] = _Sheet(sheet, rows, _pack(table.astype(">i8").tobytes()))
        return self._sheets[key]


def _pack(data: bytes) -> str:
    return b64encode(zlib.compress(data, 3)).decode()


def _unpack(text: str, size: int) -> bytes:
    unpacker = zlib.decompressobj()
    try:
        data = unpacker.decompress(b64decode(text, validate=True), size + 1)
    except (ValueError, zlib.error):
        data = b""
    if len(data) != size or not unpacker.eof:
        raise InputError("its lines or totals are damaged")
    return data


def _lines(text: str, slots: int) -> Lines:
    cells = (SHARED + 1) * 2 * slots
    data = _unpack(text, 4 * cells + slots)
    wh = np.frombuffer(data, ">i4", cells).astype(np.int32).reshape(-1, 2, slots)
    return Lines(wh, np.frombuffer(data, np.int8, offset=4 * cells))


@lru_cache(maxsize=16)
def _table(text: str, slots: int) -> Ints:
    return np.frombuffer(_unpack(text, 8 * (BINDS + 1) * slots), ">i8").astype(np.int64).reshape(-1, slots)

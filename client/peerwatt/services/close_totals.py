"""A close's totals for each slot, in a form that a member can check against the digest on the chain."""

from typing import Annotated, Self

import numpy as np
from pydantic import BaseModel, Field

from peerwatt.closing.accounts import Close, Hash, Heading, digest_of, hash_table, root_of
from peerwatt.closing.books import Books
from peerwatt.closing.sheets import BINDS, EXPORTS, IMPORTS
from peerwatt.errors import InputError

MOST_SPANS = 4
"""A plan has no use for corrections to older months."""

_Cell = Annotated[int, Field(strict=True, ge=-(2**63), lt=2**63)]


class CloseTotals(BaseModel):
    """The prices and the community's totals that a close commits to. It holds no member's own figure."""

    heading: Heading
    root: Annotated[Hash, Field(description="The Merkle root of the close's accounts.")]
    tables: Annotated[
        dict[str, list[list[_Cell]]],
        Field(
            description="By the label of a span, seven rows with a column a slot: the export price, the "
            "import price, the Wh imported, exported, short and long, and whether an allocation binds."
        ),
    ]

    @classmethod
    def of(cls, books: Books, close: Close) -> Self:
        """With the tables of the close's latest spans, apart from any that were deleted."""
        tables = {span.label: books.table(close, span) for span in close.heading.spans[-MOST_SPANS:]}
        kept = {label: table.tolist() for label, table in tables.items() if table is not None}
        root = root_of(close.accounts[0].leaf, close.proof(0)) if close.accounts else bytes(32)
        return cls(heading=close.heading, root=root.hex(), tables=kept)

    def checked(self, digest: bytes) -> list[tuple[int, int, int]]:
        """Each slot with its Wh imported and exported, or `InputError` unless `digest` commits to them."""
        if digest_of(self.heading, bytes.fromhex(self.root)) != digest:
            raise InputError("the totals are not those of the close on the chain")
        slots: list[tuple[int, int, int]] = []
        for span in self.heading.spans:
            if (rows := self.tables.get(span.label)) is not None:
                is_whole = [len(row) for row in rows] == [len(span.slots)] * (BINDS + 1)
                if not is_whole or hash_table(np.array(rows, np.int64)).hex() != span.table:
                    raise InputError(f"the totals of {span.label} are not those that its close commits to")
                slots += zip(span.slots, rows[IMPORTS], rows[EXPORTS], strict=True)
        return slots

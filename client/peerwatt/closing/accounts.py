"""A close's accounts, and the digest that commits to them.

    leaf    = keccak(keccak(an account as canonical JSON))
    digest  = keccak(the leaves' Merkle root, keccak(the heading as canonical JSON))

An account holds its household's secret salt and the hash of its lines. The heading holds the hash of each
table of prices and totals. The tree hashes each pair in ascending order, like OpenZeppelin's.
"""

import json
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, reduce
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from peerwatt.chain.builds import keccak
from peerwatt.chain.market import Market
from peerwatt.chain.structs import Proposal
from peerwatt.closing.sheets import Figures, Household, Lines, Sheet
from peerwatt.files.arrays import Ints
from peerwatt.files.stored import Document
from peerwatt.market.closes import Entry
from peerwatt.market.terms import Terms

Hash = Annotated[str, Field(pattern="^[0-9a-f]{64}$")]
Label = Annotated[str, Field(pattern="^[0-9A-Za-z][0-9A-Za-z-]{0,39}$")]
Reason = Literal["membership", "readings", "allocation", "prices", "others"]
"""What changed in a month that is corrected. With `others`, only other households' figures did."""


class _Record(Document):
    def canonical(self) -> bytes:
        return json.dumps(self.model_dump(mode="json"), sort_keys=True, separators=(",", ":")).encode()


class Span(_Record):
    """One sheet of a close. `table` is the hash of its prices and totals."""

    label: Label
    first_slot: int
    end_slot: int
    table: Hash

    @property
    def slots(self) -> range:
        return range(self.first_slot, self.end_slot)


class Heading(_Record):
    """What all of a close's accounts share. The last span is its own, and any others are corrected."""

    chain_id: int
    market: str
    nonce: int
    places: Annotated[int, Field(ge=0, le=18)]
    """Amounts are rounded to so many decimal places."""
    spans: Annotated[tuple[Span, ...], Field(min_length=1)]


class Part(_Record):
    """A household's figures for one span. A correction has a `reason`, and the figures charged `before`."""

    label: Label
    lines: Hash
    now: Figures
    before: Figures = Figures()
    reasons: tuple[Reason, ...] = ()

    @property
    def change(self) -> Figures:
        return self.now.less(self.before)


class Claim(_Record):
    """An amount that a household owes the reserve for another cause than energy, such as a returned debit."""

    id: str
    address: str
    amount: int
    reason: str


class Trades(NamedTuple):
    """A household's auctions in a close's own span. They were paid at once, so are no part of its amount."""

    bought_wh: int = 0
    sold_wh: int = 0
    paid: int = 0
    received: int = 0


class Account(_Record):
    """One household in one close. `own` is None if it has only corrections or claims."""

    name: str
    keys: Annotated[tuple[str, ...], Field(min_length=1)]
    salt: Hash
    own: Part | None = None
    corrections: tuple[Part, ...] = ()
    claims: tuple[Claim, ...] = ()
    trades: Trades = Trades()

    @property
    def address(self) -> str:
        """The key that pays."""
        return self.keys[-1]

    @property
    def parts(self) -> tuple[Part, ...]:
        return (*self.corrections, *([self.own] if self.own else []))

    @property
    def correction(self) -> int:
        return sum(part.change.amount for part in self.corrections)

    @property
    def amount(self) -> int:
        """What the household pays. A negative amount is a credit."""
        return sum(part.change.amount for part in self.parts) + sum(claim.amount for claim in self.claims)

    @property
    def leaf(self) -> bytes:
        return keccak(keccak(self.canonical()))


class Close(_Record):
    """A close as the books keep it. The digest covers its heading and accounts."""

    heading: Heading
    accounts: tuple[Account, ...]
    accepted: tuple[tuple[str, str, str], ...] = ()
    """The span, kind and subject of each problem that was let pass."""
    sources: tuple[Hash, ...] = ()
    """For each earlier span, a hash of the files, rows and prices with which this close left it in line."""

    @property
    def span(self) -> Span:
        return self.heading.spans[-1]

    @property
    def claims(self) -> list[Claim]:
        return [claim for account in self.accounts for claim in account.claims]

    @cached_property
    def digest(self) -> bytes:
        return digest_of(self.heading, self._tree[-1][0])

    def proof(self, index: int) -> list[bytes]:
        """The hashes that lead from the leaf of `accounts[index]` to the root."""
        siblings = [(level, (index >> height) ^ 1) for height, level in enumerate(self._tree)]
        return [level[place] for level, place in siblings if place < len(level)]

    def proposal(self, grid: str, reserve: str, seated: Iterable[str]) -> Proposal:
        """`seated` are all past and present members, by seat. The reserve takes what rounding leaves."""
        amounts = Counter[str]()
        for account in self.accounts:
            amounts[account.address] += account.amount
        fees = sum(part.change.fee for account in self.accounts for part in account.parts)
        entries = [Entry(grid, -fees), Entry(reserve, fees - amounts.total())]
        entries += [Entry(member, amounts[member]) for member in seated]
        return Proposal(self.heading.nonce, self.span.first_slot, self.span.end_slot, self.digest, entries)

    def gives(self, proposal: Proposal, terms: Terms) -> bool:
        """Whether the proposal is this close's. A meter's key could put other amounts under its digest."""
        seated = [entry.account for entry in proposal.entries[2:]]
        return self.proposal(terms.grid, terms.reserve, seated).encode() == proposal.encode()

    @cached_property
    def _tree(self) -> list[list[bytes]]:
        levels = [[account.leaf for account in self.accounts] or [bytes(32)]]
        while len(level := levels[-1]) > 1:
            levels.append([reduce(_parent, level[at : at + 2]) for at in range(0, len(level), 2)])
        return levels


class Revision(NamedTuple):
    """An earlier span worked out again, with each household's old figures and reasons, by its row."""

    sheet: Sheet
    before: Sequence[Figures]
    reasons: Sequence[tuple[Reason, ...]]


def draw_up(
    market: Market,
    nonce: int,
    places: int,
    secret: bytes,
    sheet: Sheet,
    revisions: Sequence[Revision] = (),
    claims: Iterable[tuple[Household, Claim]] = (),
    trades: Callable[[Household], Trades] = lambda _: Trades(),
) -> Close:
    """The close of `sheet`. Salts derive from `secret`, so the same books always give the same digest."""
    fields: dict[Household, dict[str, object]] = {}
    corrections: dict[Household, list[Part]] = {}
    owed: dict[Household, list[Claim]] = {}

    def salt(household: Household) -> bytes:
        return keccak(secret + market.domain.separator + nonce.to_bytes(4) + household.keys[-1].encode())

    def part(source: Sheet, row: int, **correction: object) -> Part:
        lines = source.lines(row)
        given: Mapping[str, object] = {
            "label": source.label,
            "lines": hash_lines(salt(source.inputs.households[row]), lines).hex(),
            "now": lines.figures(source.rates, places),
        }
        return Part.model_validate({**given, **correction})

    for row, household in enumerate(sheet.inputs.households):
        fields[household] = {"own": part(sheet, row), "trades": trades(household)}
    for earlier, before, reasons in revisions:
        for row, household in enumerate(earlier.inputs.households):
            corrected = part(earlier, row, before=before[row], reasons=reasons[row])
            if any(corrected.change.money):
                corrections.setdefault(household, []).append(corrected)
    for household, claim in claims:
        owed.setdefault(household, []).append(claim)
    accounts = [
        Account.model_validate(
            {**one._asdict(), "salt": salt(one).hex(), **fields.get(one, {})}
            | {"corrections": corrections.get(one, ()), "claims": owed.get(one, ())}
        )
        for one in dict.fromkeys([*fields, *corrections, *owed])
    ]
    spans = tuple(
        Span(
            label=one.label,
            first_slot=one.slots.start,
            end_slot=one.slots.stop,
            table=hash_table(one.table).hex(),
        )
        for one in (*(revision.sheet for revision in revisions), sheet)
    )
    heading = Heading(
        chain_id=market.domain.chain_id, market=market.address, nonce=nonce, places=places, spans=spans
    )
    return Close(heading=heading, accounts=tuple(accounts))


def hash_lines(salt: bytes, lines: Lines) -> bytes:
    return keccak(salt + lines.wh.astype(">i4").tobytes() + lines.states.tobytes())


def hash_table(table: Ints) -> bytes:
    return keccak(table.astype(">i8").tobytes())


def root_of(leaf: bytes, proof: Iterable[bytes]) -> bytes:
    return reduce(_parent, proof, leaf)


def digest_of(heading: Heading, root: bytes) -> bytes:
    return keccak(root + keccak(heading.canonical()))


def _parent(one: bytes, other: bytes) -> bytes:
    return keccak(min(one, other) + max(one, other))

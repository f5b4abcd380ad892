"""The folder `books/`, which holds every close and every line. Only its owner can read the files.

`closes/` has each close's accounts, which hold no reading. Each month has a folder with every version of
its lines, so deleting that folder deletes the month's readings and nothing else. Files are named for their
close's digest, and are written before it is proposed. The chain alone says which of them count.
"""

import zipfile
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from pydantic import BaseModel

from peerwatt.chain.closes import PostedClose
from peerwatt.closing.accounts import Claim, Close, Span, hash_table
from peerwatt.closing.sheets import Household, Inputs, Sheet
from peerwatt.errors import InputError
from peerwatt.files.arrays import Ints
from peerwatt.files.output import exclusively, replacing
from peerwatt.files.stored import read_stored, write_stored
from peerwatt.market.orders import Band

_MAX_BYTES = 200_000_000
_SHEET_VERSION = 1
_ARRAYS = ("metered_wh", "traded_wh", "allocated", "states")


class _Claims(BaseModel):
    claims: list[tuple[int, Claim]] = []
    """Each with the nonce of the first proposal that could hold it."""


class Books:
    def __init__(self, path: Path) -> None:
        self.path = path

    def save(self, close: Close, sheets: Iterable[Sheet]) -> None:
        """The close comes last, so one that is there has all of its sheets."""
        for sheet in sheets:
            households = sheet.inputs.households
            with replacing(self._sheet_file(close, sheet.label), private=True) as file:
                np.savez_compressed(
                    file.buffer,
                    terms=[_SHEET_VERSION, sheet.fee_bps],
                    names=[one.name for one in households],
                    keys=[" ".join(one.keys) for one in households],
                    table=sheet.table,
                    results=sheet.results,
                    **{name: getattr(sheet.inputs, name) for name in _ARRAYS},
                )
        write_stored(self._close_file(close.digest), "close", close, private=True)

    def find(self, digest: bytes) -> Close | None:
        """The close with this digest, or None if these books lack it."""
        if not (path := self._close_file(digest)).exists():
            return None
        if (close := read_stored(path, "close", Close, limit=_MAX_BYTES)).digest != digest:
            raise InputError("is not what the chain commits to: restore it from a backup", path)
        return close

    def applied(self, posted: Iterable[PostedClose]) -> list[tuple[PostedClose, Close]]:
        """The applied closes that these books hold, in order."""
        found = ((one, self.find(one.proposal.digest)) for one in posted if one.status == "applied")
        return [(one, close) for one, close in found if close]

    def sheet(self, close: Close, span: Span) -> Sheet | None:
        """One of a close's sheets, or None if it was deleted."""
        if (
            arrays := self._load(close, span, "terms", "names", "keys", "table", "results", *_ARRAYS)
        ) is None:
            return None
        terms, names, keys, table, results, *given = arrays
        households = [
            Household(name, tuple(own.split()))
            for name, own in zip(names.tolist(), keys.tolist(), strict=True)
        ]
        inputs = Inputs(households, [Band(*prices) for prices in table[:2].T.tolist()], *given)
        return Sheet(span.label, span.first_slot, int(terms[1]), inputs, results)

    def table(self, close: Close, span: Span) -> Ints | None:
        """A sheet's prices and totals, without its lines."""
        arrays = self._load(close, span, "terms", "table")
        if arrays and hash_table(arrays[1]).hex() != span.table:
            raise self._damaged(close, span)
        return arrays[1] if arrays else None

    def latest_spans(self, posted: Iterable[PostedClose]) -> list[tuple[Close, Span]]:
        """Each applied span, oldest first, with the last close that worked it out.

        A close that these books lack may have corrected any span before it, so those are left out.
        """
        latest: dict[int, tuple[Close, Span]] = {}
        for close in (self.find(one.proposal.digest) for one in posted if one.status == "applied"):
            latest = (
                latest | {span.first_slot: (close, span) for span in close.heading.spans} if close else {}
            )
        return [latest[slot] for slot in sorted(latest)]

    def add_claim(self, claim: Claim, posted: Sequence[PostedClose]) -> None:
        """Has the next close charge the claim. One whose id is already known is left out."""
        path = self.path / "claims.json"
        with exclusively(path, wait_seconds=10):
            stored = self._claims()
            charged = (one for _, close in self.applied(posted) for one in close.claims)
            if claim.id not in {one.id for one in (*charged, *(one for _, one in stored.claims))}:
                stored.claims.append((len(posted) + 1, claim))
                write_stored(path, "claims", stored, private=True)

    def open_claims(self, posted: Sequence[PostedClose]) -> list[Claim]:
        """The claims that the proposal after `posted` must hold."""
        applied = [one for one in posted if one.status == "applied"]

        def is_charged(nonce: int, claim: Claim) -> bool:
            # A close whose books are gone is taken to have charged it, since twice is the worse mistake.
            closes = (self.find(one.proposal.digest) for one in applied if one.proposal.nonce >= nonce)
            return any(close is None or claim in close.claims for close in closes)

        known = [(nonce, claim) for nonce, claim in self._claims().claims if nonce <= len(posted) + 1]
        return [claim for nonce, claim in known if not is_charged(nonce, claim)]

    def _claims(self) -> _Claims:
        path = self.path / "claims.json"
        return read_stored(path, "claims", _Claims, limit=_MAX_BYTES) if path.exists() else _Claims()

    def _load(self, close: Close, span: Span, *names: str) -> list[np.ndarray] | None:
        path = self._sheet_file(close, span.label)
        try:
            with np.load(path, allow_pickle=False) as stored:
                arrays = [stored[name] for name in names]
        except FileNotFoundError:
            return None
        except (OSError, EOFError, ValueError, KeyError, zipfile.BadZipFile, zlib.error):
            raise self._damaged(close, span) from None
        if (version := int(arrays[0][0])) != _SHEET_VERSION:
            raise InputError(f"has format version {version}, and this Peerwatt reads {_SHEET_VERSION}", path)
        return arrays

    def _damaged(self, close: Close, span: Span) -> InputError:
        return InputError("is damaged: restore it from a backup", self._sheet_file(close, span.label))

    def _close_file(self, digest: bytes) -> Path:
        return self.path / "closes" / f"{digest.hex()[:16]}.json"

    def _sheet_file(self, close: Close, label: str) -> Path:
        return self.path / label / f"{close.digest.hex()[:16]}.npz"

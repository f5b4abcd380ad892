"""Noticing that a chain has gone back, as it does when an old backup of it is restored.

A restored chain is sound in itself, so only something newer can show the loss. A mark names the newest block
in which a change to the market was seen. One is kept in the user's state folder, where restoring a
community's folder does not reach it, and one in that folder, for when the chain alone is put back.
"""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from eth_account.signers.local import LocalAccount
from platformdirs import user_state_path
from pydantic import BaseModel

from peerwatt.chain.market import Market
from peerwatt.chain.node import Node, Receipt
from peerwatt.chain.sender import Journal, Patience, Sender
from peerwatt.errors import InputError, NodeError, PeerwattError
from peerwatt.files.clock import spell_time
from peerwatt.files.stored import Document, read_stored, write_stored

_LAG_PAUSES_SECONDS = (0.5, 1.5)
"""A node that is only a moment behind has lost nothing."""


class Sighting(Document):
    """A block that the chain once had. `source` says what shows that."""

    block: int
    hash: str
    source: str


class _Mark(BaseModel):
    seen: list[Sighting] = []
    accepted: list[Sighting] = []
    """Blocks whose loss the user has accepted."""
    events: int = 0
    """How many the market had emitted. Blocks that add none are no loss, so they do not move the mark."""


class Marks:
    """The marks of one market. `folder` is that of its deployment file."""

    def __init__(self, market: Market, confirmations: int = 1, folder: Path | None = None) -> None:
        self._market, self._node = market, market.node
        self._depth = 0 if market.node.is_local else confirmations - 1
        self._first_block, first_hash, *_ = market.first_block()
        name = f"mark-{market.address}-{first_hash[2:18]}.json".lower()
        self._paths = [user_state_path("peerwatt", appauthor=False) / "marks" / name]
        if folder and (folder / "state").is_dir():
            self._paths.append(folder / "state" / name)

    def look(self, others: Iterable[Sighting] = ()) -> str | None:
        """Says what the chain has lost, of the marks and `others`. If nothing, the user's mark moves on."""
        mark = self._read()
        seen = [one for one in dict.fromkeys([*mark.seen, *others]) if one not in mark.accepted]
        if lost := [one for one in seen if not self._holds(one)]:
            if not set(lost) <= set(mark.seen):
                self._write(mark.model_copy(update={"seen": seen}), self._paths)
            newest = max(lost, key=lambda one: one.block)
            lagging = "" if self._node.is_local else ", or the node is still catching up"
            return (
                f"The chain has gone back: it does not hold block {newest.block:,}, which {newest.source}. "
                f"An older copy was restored and what was done since is missing{lagging}. "
                "Put the newer copy back, or else run `peerwatt admin accept-rollback`"
            )
        block = max(self._node.block().number - self._depth, self._first_block)
        if self._events(block) > mark.events:
            self._write(self._at(block, mark.accepted), self._paths[:1])
        return None

    def check(self) -> None:
        """Refuses a chain that has gone back."""
        if loss := self.look():
            raise InputError(f"nothing was sent. {loss}")

    def accept(self) -> None:
        """Takes the chain as it now is."""
        mark = self._read()
        accepted = [*mark.accepted, *(one for one in mark.seen if not self._holds(one))]
        block = max(self._node.block().number - self._depth, self._first_block)
        self._write(self._at(block, accepted), self._paths)

    def note(self, block: int) -> None:
        """Marks the confirmed block of a transaction. That has succeeded, so no fault here may hide it."""
        with suppress(PeerwattError):
            mark = self._read()
            if all(map(self._holds, mark.seen)) and all(one.block < block for one in mark.seen):
                self._write(self._at(block, mark.accepted), self._paths)

    def _at(self, number: int, accepted: list[Sighting]) -> _Mark:
        block = self._node.block(number)
        seen = Sighting(block=number, hash=block.hash, source=f"it had on {spell_time(block.time, 0)}")
        return _Mark(seen=[seen], accepted=accepted, events=self._events(number))

    def _events(self, block: int) -> int:
        with suppress(PeerwattError):  # The node may have dropped that state.
            return int(self._market.contract.view("eventCount", block=block))
        return 0

    def _holds(self, sighting: Sighting) -> bool:
        def check(node: Node) -> None:
            if not node.has_block(sighting.block, sighting.hash):
                raise _Lacking

        for pause in (0, *(() if self._node.is_local else _LAG_PAUSES_SECONDS)):
            time.sleep(pause)
            with suppress(_Lacking):
                self._node.ask_any(check)
                return True
        return False

    def _read(self) -> _Mark:
        # `Path.is_file` raises for a folder that cannot be read.
        marks = [read_stored(path, "mark", _Mark) for path in filter(os.path.isfile, self._paths)]
        accepted = list(dict.fromkeys(one for mark in marks for one in mark.accepted))
        marks = [mark for mark in marks if not set(mark.seen) <= set(accepted)]
        seen = dict.fromkeys(one for mark in marks for one in mark.seen if one not in accepted)
        return _Mark(seen=list(seen), accepted=accepted, events=max((one.events for one in marks), default=0))

    def _write(self, mark: _Mark, paths: Iterable[Path]) -> None:
        # A service may not write to its user's home, nor a reader to the folder.
        for path in paths:
            with suppress(InputError):
                write_stored(path, "mark", mark, private=True)


class MarkingSender(Sender):
    """Cannot be made for a chain that has gone back, and marks each block that it adds to."""

    def __init__(self, node: Node, account: LocalAccount, patience: Patience, marks: Marks) -> None:
        marks.check()
        super().__init__(node, account, patience)
        self._marks = marks

    def send(
        self, to: str | None, data: bytes = b"", *, value: int = 0, journal: Journal | None = None
    ) -> Receipt:
        receipt = super().send(to, data, value=value, journal=journal)
        self._marks.note(receipt.block)
        return receipt


class _Lacking(NodeError):
    """A node does not have a block."""

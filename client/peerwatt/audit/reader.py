"""Reading a market's whole record from a node, as of one confirmed block."""

from bisect import bisect_left
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from peerwatt.audit.index import BlockMark, Index
from peerwatt.audit.replay import Progress
from peerwatt.chain.builds import event_topics
from peerwatt.chain.events import decode
from peerwatt.chain.logs import patiently, read_pages
from peerwatt.chain.market import Market
from peerwatt.chain.node import Node, RpcError
from peerwatt.chain.record import Labels, Record, Snapshot
from peerwatt.errors import InputError, NodeError
from peerwatt.files.streams import Stream

CONFIRMATIONS = 6

# These make a block only when given a transaction, so the last ones would never be confirmed.
_DEVELOPMENT_CHAINS = (1337, 31337, 131277322940537)
_DEVELOPMENT_CLIENTS = ("anvil", "hardhat")
_FRESH_BLOCKS = 16
"""How far the chain may move on from the pinned block before its state is read. geth keeps 128 states."""
_MOST_PINS = 12
_MOST_SETBACKS = 3


class _PatientNode(Node):
    """Repeats each request that fails, so that one lost answer among thousands costs only itself."""

    def __init__(self, node: Node) -> None:
        super().__init__({}, is_local=node.is_local)
        self._node = node

    def request(self, method: str, *parameters: object) -> Any:
        return patiently(lambda: self._node.request(method, *parameters))


class Reader:
    """One market on one node. `reused` says whether any log came from the index."""

    def __init__(self, node: Node, address: str, confirmations: int | None, folder: Path) -> None:
        if confirmations is not None and confirmations < 1:
            raise InputError(f"a block is its own first confirmation, so the least is 1, not {confirmations}")
        self._hasty_node, self.node = node, _PatientNode(node)
        try:
            self.market = market = Market(self.node, address)
        except UnicodeError:
            raise InputError(
                f"the contract at {address} names its mechanism in something that is not text"
            ) from None
        confirmations = 1 if node.is_local else confirmations
        self.confirmations = confirmations or (1 if self._is_for_development() else CONFIRMATIONS)
        self._first_block, first_hash, *_ = market.first_block()
        self.index = Index.of_market(folder, self.node.chain_id, market.address, first_hash)
        self.reused = self.index.end() is not None

    def read(self, labels: Labels, progress: Progress | None = None) -> Record:
        """The logs up to a confirmed block, which stay in the index, and the state at that block.

        A long read leaves its block behind, past what a node keeps the state of. So the block is pinned
        afresh until what is left to read is short.
        """
        for pins_left in reversed(range(_MOST_PINS)):
            pinned = self._pin()
            try:
                self._drop_orphans()
                self._catch_up(pinned, progress)
                if pins_left and self._pin().block - pinned.block > _FRESH_BLOCKS:
                    continue
                closing = self._closing(pinned)
            except NodeError:
                if self.node.has_block(*pinned):
                    raise
                continue
            if self.node.has_block(*pinned):
                logs = Stream(partial(self.index.logs, 0, pinned.block))
                return Record(self.node.chain_id, self.market.address, logs, closing, labels)
        raise NodeError("the chain kept reorganising while it was read: try more --confirmations")

    def forget(self) -> None:
        """Empties the index, so that the next read trusts nothing from the last."""
        self.index.cut(None)
        self.reused = False

    def is_behind(self, mark: BlockMark, closing: Snapshot) -> bool:
        """Whether the block is the closing one or one of its ancestors."""
        return mark.block <= closing.block and self.node.has_block(*mark)

    def _pin(self) -> BlockMark:
        head = self.node.block()
        number = head.number - self.confirmations + 1
        if number < self._first_block:
            raise NodeError(
                f"the market's first block does not have {self.confirmations} confirmations yet: "
                "wait, or lower --confirmations"
            )
        return BlockMark(number, (head if number == head.number else self.node.block(number)).hash)

    def _drop_orphans(self) -> None:
        """Forgets the pages that have left the chain. Each page vouches for those before it."""
        if (end := self.index.end()) and not self.node.has_block(*end):
            marks = self.index.marks()
            count = bisect_left(marks, True, key=lambda mark: not self.node.has_block(*mark))
            self.index.cut(marks[count - 1] if count else None)

    def _catch_up(self, pinned: BlockMark, progress: Progress | None) -> None:
        """Reads and saves the logs up to the pinned block, along with any other audit that uses the index."""
        setbacks = 0
        while (end := self.index.end()) is None or end.block < pinned.block:
            first = end.block + 1 if end else self._first_block
            for last_block, logs in read_pages(self._hasty_node, self.market.address, first, pinned.block):
                if progress:
                    progress(last_block - first + 1, pinned.block - first + 1)
                mark = BlockMark(last_block, self.node.block(last_block).hash)
                if not self.node.has_block(*pinned):
                    # The page may be of another chain than those before it.
                    raise NodeError(f"block {pinned.block} left the chain while it was read")
                if not self.index.append(end, logs, mark):
                    setbacks += (self.index.end() or BlockMark(-1, "")).block < first
                    break
                end = mark
            if setbacks > _MOST_SETBACKS:
                raise InputError(
                    "keeps losing the logs saved in it: try --index or --no-index", self.index.path
                )

    def _closing(self, pinned: BlockMark) -> Snapshot:
        members = []
        for log in self.index.logs_of(event_topics()["Admitted"], pinned.block):
            with suppress(ValueError):  # The replay will report it.
                members.append(decode(log).arguments["member"])
        accounts = dict.fromkeys((*members, *self.market.terms.service_accounts.values()))
        try:
            return Snapshot.read(self.market, accounts, pinned.block)
        except RpcError as error:
            raise NodeError(
                f"{error}. It may no longer hold the state of block {pinned.block}: "
                "lower --confirmations, or use an archive node"
            ) from error

    def _is_for_development(self) -> bool:
        if self.node.chain_id in _DEVELOPMENT_CHAINS:
            return True

        def client() -> str:
            try:
                return str(self._hasty_node.request("web3_clientVersion"))
            except RpcError:
                return ""

        return patiently(client).lower().startswith(_DEVELOPMENT_CLIENTS)

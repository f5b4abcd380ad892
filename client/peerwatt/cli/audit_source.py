"""From the flags of `audit` and `statement` to an audited history. Import it late: it loads the audit."""

import gc
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import platformdirs

from peerwatt.actions.rollbacks import find_rollback
from peerwatt.audit.audit import Examination, examine_node, examine_record, labels_of
from peerwatt.audit.findings import Finding
from peerwatt.audit.replay import Progress
from peerwatt.audit.selection import select
from peerwatt.chain.addresses import parse_address
from peerwatt.chain.connections import local_file
from peerwatt.chain.deployment import read_deployment
from peerwatt.chain.logs import patiently
from peerwatt.chain.market import Market
from peerwatt.chain.marks import Marks
from peerwatt.chain.node import Node
from peerwatt.chain.record import Labels, open_record
from peerwatt.cli.output import progress
from peerwatt.community.folder import find_folder
from peerwatt.community.register import MemberRegister
from peerwatt.errors import InputError

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


@dataclass
class AuditSource:
    """The flags, checked. In the market's own folder, `labels`, `register` and `books` come from there."""

    record_file: Path | None
    rpc: str | None
    market: str | None
    deployment: Path | None
    confirmations: int | None
    index: Path | None
    no_index: bool
    afresh: bool
    labels_file: Path | None

    def __post_init__(self) -> None:
        self._check()
        self._record = self._deployed = None
        if self.record_file:
            self._record = open_record(self.record_file)
            self.address, self.labels = self._record.market, self._record.labels
        else:
            if self.deployment and not self.market:
                self._deployed = read_deployment(self.deployment)
            self.address = self._deployed.market if self._deployed else parse_address(self.market or "")
            self.labels = labels_of(self.address, self.labels_file)
        self.register = MemberRegister(())
        self.books: Path | None = None
        self.in_folder = False
        folder = find_folder()
        if (
            folder
            and folder.deployment.exists()
            and read_deployment(folder.deployment).market == self.address
        ):
            self.register, self.books = (
                folder.read_register(),
                folder.books if folder.books.exists() else None,
            )
            self.in_folder = True
            names = {**self.labels.names, **folder.names()}
            self.labels = Labels(names, self.labels.clock, self.labels.community or folder.name)

    @property
    def households(self) -> dict[str, str]:
        """The name that each key in the register belongs to, spelled as in that name's latest row."""
        register = self.register
        return {row.address: register.named(row.name)[-1].name for row in register.rows if row.address}

    def accounts_of(self, member: str | None) -> Collection[str] | None:
        """The addresses that `--member` means: every key of a name in the register, or else one account."""
        keys = [row.address for row in self.register.named(member or "") if row.address]
        return keys or select(self.labels, member, None, None).accounts

    @contextmanager
    def examine(self) -> Iterator[Examination]:
        with ExitStack() as stack:
            with progress("Auditing") as advance, _rare_collections():
                loss = self._rollback()  # First, because an audit drops lost blocks from its index.
                examination = stack.enter_context(self._examine(advance))
            if loss:
                examination.findings.insert(0, Finding(None, "RolledBack", loss))
            yield examination

    def _rollback(self) -> str | None:
        deployed, urls = self._deployed, [self.rpc] if self.rpc else []
        if deployed:
            return patiently(lambda: find_rollback(deployed, deployed.connect(urls)))
        return Marks(Market(Node.connect(urls), self.address)).look() if local_file(urls) else None

    def _examine(self, advance: Progress) -> AbstractContextManager[Examination]:
        if self._record:
            return examine_record(replace(self._record, labels=self.labels), advance)
        deployed, cache = self._deployed, platformdirs.user_cache_path("peerwatt", appauthor=False)
        urls, confirmations = [self.rpc] if self.rpc else [], self.confirmations
        if deployed and confirmations is None:
            confirmations = deployed.confirmations
        return examine_node(
            patiently(lambda: deployed.connect(urls).node.pinned()) if deployed else urls[0],
            self.address,
            confirmations=confirmations,
            index=None if self.no_index else self.index or cache / "audit",
            labels=self.labels,
            secret=cache / "audit.key",
            afresh=self.afresh,
            progress=advance,
        )

    def _check(self) -> None:
        if self.index and self.no_index:
            raise InputError("give --index or --no-index, not both")
        if self.record_file is None:
            if not (self.rpc if self.market else self.deployment):
                raise InputError("give a RECORD, or both --rpc and --market, or run in a community's folder")
            return
        for_node = {"rpc": self.rpc, "market": self.market, "confirmations": self.confirmations}
        for flag, value in {**for_node, "index": self.index, "labels": self.labels_file}.items():
            if value is not None:
                raise InputError(f"--{flag} is for an audit against a node, and cannot go with a RECORD")


@contextmanager
def _rare_collections() -> Iterator[None]:
    """A replay makes many short-lived objects and no cycles, so the collector's usual pace only slows it."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)

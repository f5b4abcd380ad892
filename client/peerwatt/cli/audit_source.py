"""From the flags of `audit` and `statement` to an audited history. Import it late: it loads the audit."""

import gc
from collections.abc import Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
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
from peerwatt.cli.audit import HistoryFlags
from peerwatt.cli.output import progress
from peerwatt.community.folder import CommunityFolder, find_folder
from peerwatt.community.register import MemberRegister

_OBJECTS_BETWEEN_COLLECTIONS = 100_000


class AuditSource:
    """The flags, checked. In the market's own folder, `labels`, `register` and `books` come from there."""

    def __init__(self, flags: HistoryFlags) -> None:
        flags.check()
        self._flags, self._urls = flags, [flags.rpc] if flags.rpc else []
        self._record = self._deployed = None
        if flags.record:
            self._record = open_record(flags.record)
            self.address, self.labels = self._record.market, self._record.labels
        else:
            if flags.deployment and not flags.market:
                self._deployed = read_deployment(flags.deployment)
            self.address = self._deployed.market if self._deployed else parse_address(flags.market or "")
            self.labels = labels_of(self.address, flags.labels)
        self.folder = _folder_of(self.address)
        self.register = MemberRegister(())
        self.books: Path | None = None
        if folder := self.folder:
            self.register = folder.read_register()
            self.books = folder.books if folder.books.exists() else None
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
        deployed, urls = self._deployed, self._urls
        if deployed:
            return patiently(lambda: find_rollback(deployed, deployed.connect(urls)))
        return Marks(Market(Node.connect(urls), self.address)).look() if local_file(urls) else None

    def _examine(self, advance: Progress) -> AbstractContextManager[Examination]:
        if self._record:
            return examine_record(replace(self._record, labels=self.labels), advance)
        deployed, cache = self._deployed, platformdirs.user_cache_path("peerwatt", appauthor=False)
        flags, urls, confirmations = self._flags, self._urls, self._flags.confirmations
        if deployed and confirmations is None:
            confirmations = deployed.confirmations
        return examine_node(
            patiently(lambda: deployed.connect(urls).node.pinned()) if deployed else urls[0],
            self.address,
            confirmations=confirmations,
            index=None if flags.no_index else flags.index or cache / "audit",
            labels=self.labels,
            secret=cache / "audit.key",
            afresh=flags.afresh,
            progress=advance,
        )


def _folder_of(market: str) -> CommunityFolder | None:
    """The community's folder, if it is this market's."""
    folder = find_folder()
    is_own = folder and folder.deployment.exists() and read_deployment(folder.deployment).market == market
    return folder if is_own else None


@contextmanager
def _rare_collections() -> Iterator[None]:
    """A replay makes many short-lived objects and no cycles, so the collector's usual pace only slows it."""
    usual = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        yield
    finally:
        gc.set_threshold(*usual)

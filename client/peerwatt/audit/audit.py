"""The audit of a market, from a saved record or from a node.

`examine_record` and `examine_node` replay the history in constant memory, and leave its rows in an archive on
disk. `audit_record` and `audit_node` do the same, and then read the chosen rows into memory.
"""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import asdict, dataclass, field, replace
from datetime import datetime, tzinfo
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from peerwatt.audit.archive import Archive, open_archive
from peerwatt.audit.code import check_code
from peerwatt.audit.findings import Finding, Notice, Topic
from peerwatt.audit.index import BlockMark
from peerwatt.audit.labels import Names
from peerwatt.audit.reader import Reader
from peerwatt.audit.reconciliation import (
    closing_notices,
    count_missing_readings,
    find_mismatch,
    find_shortfall,
    trace_back,
)
from peerwatt.audit.replay import Progress, Replay, describe_place, find_opening
from peerwatt.audit.selection import Extract, Movement, Selection, select
from peerwatt.audit.sequence import Disorder, Strays, checked_order, checksum, in_order
from peerwatt.audit.state import Output
from peerwatt.chain.addresses import parse_address
from peerwatt.chain.logs import patiently
from peerwatt.chain.market import Market
from peerwatt.chain.node import LOCAL_CAVEAT, Log, Node
from peerwatt.chain.record import Labels, Record, open_record, read_record
from peerwatt.errors import InputError, NodeError, Refused
from peerwatt.files.streams import Stream
from peerwatt.market.allocation import Allocation
from peerwatt.market.history import History
from peerwatt.outputs.exports import statement_rows
from peerwatt.outputs.notebook import choose_frame, html_table, slots_frame, statements_frame, trades_frame

if TYPE_CHECKING:
    from pandas import DataFrame

_OFFLINE = (
    "A record can only be checked against itself. It cannot show that its events are on any chain, that none "
    "came later, that the contract is a known build, or that its tokens are there. Only a node can."
)
_NO_TERMS = "Without the market's terms, nothing else could be checked."
NO_BOOKS = "A close's amounts are taken as the appointed meter gave them. Only the books show their lines."


@dataclass(frozen=True)
class Audit:
    """The verdict on a market's whole history, and the part of that history that was asked for.

    Money is in 1e-18 of the currency and energy in Wh. The history, movements and allocations end at the
    first event that the contract could not have emitted, if there is one.

    Attributes
    ----------
    auctions, trades : int
        How many were checked, in the whole history.
    findings : sequence of Finding
        The checks that failed, each with its `auction`, `rule` and `detail`.
    notices : sequence of Notice
        What broke no rule, and a member would still want to know.
    unchecked : sequence of str
        What this audit cannot show.
    history : History
        The `auctions` and `statements` of the chosen member and period.
    movements : sequence of Movement
        Each change to a balance behind those statements.
    record : Record
        What was audited.
    allocations : sequence of Allocation
        The rows of allocation.csv for the chosen member and period.
    pools : int
        How many slots' pools were closed and checked, in the whole history.
    missing_readings : int
        How many readings did not come by their deadline, in the whole history.
    closes : int
        How many closes of a monthly market were applied and checked, in the whole history.

    Examples
    --------
    >>> audit = peerwatt.audit_record("day/record.json")
    >>> audit.ok, audit.missing_readings
    (True, 0)
    """

    auctions: int
    trades: int
    findings: Sequence[Finding]
    notices: Sequence[Notice] = field(repr=False)
    unchecked: Sequence[str] = field(repr=False)
    history: History = field(repr=False)
    movements: Sequence[Movement] = field(repr=False)
    record: Record = field(repr=False)
    allocations: Sequence[Allocation] = field(default=(), repr=False)
    pools: int = field(default=0, repr=False)
    missing_readings: int = field(default=0, repr=False)
    closes: int = field(default=0, repr=False)

    @property
    def ok(self) -> bool:
        """Whether every check passed."""
        return not self.findings

    def as_json(self) -> dict[str, object]:
        """What `peerwatt audit --json` prints."""
        return verdict_json(self) | {"notices": [asdict(notice) for notice in self.notices]}

    def to_frame(self, table: str = "members", timezone: str | tzinfo = "UTC") -> "DataFrame":
        """The "members", "trades" or "slots" in kWh and currency, with times in `timezone`. It needs pandas.

        A member's row is its statement. A slot's energy is the sum of the readings that are on the chain.
        """
        tables = {
            "members": lambda: statements_frame(self.history),
            "trades": lambda: trades_frame([self.history]),
            "slots": lambda: slots_frame(self.history, self.allocations),
        }
        return choose_frame(tables, table, timezone)

    def __repr__(self) -> str:
        return f"<Audit: {self._headline()}>"

    def _repr_html_(self) -> str:
        rows = [("-" if one.auction is None else one.auction, one.rule, one.detail) for one in self.findings]
        return html_table(self._headline(), ("Auction", "Rule", "Finding") if rows else (), rows)

    def _headline(self) -> str:
        verdict = "passed" if self.ok else f"failed {len(self.findings):,} of its checks"
        return f"{verdict} on {self.auctions:,} auctions, {self.trades:,} trades and {self.pools:,} pools"


def verdict_json(audit: Audit) -> dict[str, object]:
    """`Audit.as_json`, with the notices left as a stream."""
    return {
        "ok": audit.ok,
        "auctions": audit.auctions,
        "trades": audit.trades,
        "pools": audit.pools,
        "closes": audit.closes,
        "missing_readings": audit.missing_readings,
        "findings": [asdict(finding) for finding in audit.findings],
        "chain_id": audit.record.chain_id,
        "market": audit.record.market,
        "block": audit.record.closing.block,
        "block_hash": audit.record.closing.block_hash,
        "unchecked": list(audit.unchecked),
        "notices": Stream(lambda: map(asdict, audit.notices)),
        "statements": list(statement_rows([audit.history])),
    }


def audit_record(
    record: Path | str | Record,
    *,
    member: str | None = None,
    start: datetime | None = None,
    end: datetime | None = None,
    progress: Progress | None = None,
) -> Audit:
    """Checks a saved record against itself.

    The verdict always covers the whole history. The result holds the record in memory; the command
    `peerwatt audit` does not, and suits a long history better.

    Parameters
    ----------
    record : path
        A record.json of at most 1,000 MB, from `peerwatt run` or an earlier audit.
    member : str, optional
        An address, or a name from the record. Only its statement, movements and trades are returned.
    start, end : datetime, optional
        With a time zone. The period returned runs from `start` up to but not including `end`.
    progress : callable, optional
        Called now and then with the steps done and the steps in all.

    Returns
    -------
    Audit

    Examples
    --------
    >>> peerwatt.audit_record("day/record.json", member="home-08").ok
    True
    """
    record = record if isinstance(record, Record) else read_record(Path(record))
    selection = select(record.labels, member, start, end)
    with examine_record(record, progress) as examination:
        return replace(_in_memory(examination.audit(selection)), record=record)


def audit_node(
    rpc: str | Node,
    market: str,
    *,
    member: str | None = None,
    start: datetime | None = None,
    end: datetime | None = None,
    confirmations: int | None = None,
    index: Path | str | None = None,
    labels: Path | str | Record | None = None,
    progress: Progress | None = None,
) -> Audit:
    """Checks a deployed market: its events, its state at one block, its tokens and its code.

    Every call replays the whole history, and the result holds it in memory.

    Parameters
    ----------
    rpc : str
        The URL of a node of the market's chain.
    market : str
        The contract's address.
    member : str, optional
        An address, or a name from `labels`. Only its statement, movements and trades are returned.
    start, end : datetime, optional
        With a time zone. The period returned runs from `start` up to but not including `end`.
    confirmations : int, optional
        How deep a block must be, counting itself. By default 6, or 1 on a development chain.
    index : path, optional
        A folder in which to keep the logs, so that the next audit reads only new blocks.
    labels : path, optional
        A record of the same market, from which only names and a replay's clock are taken.
    progress : callable, optional
        Called now and then with the steps done and the steps in all.

    Returns
    -------
    Audit

    Raises
    ------
    NodeError
        If the node cannot serve the whole history. There is then no verdict.

    Examples
    --------
    >>> peerwatt.audit_node(node_url, market.address).findings
    []
    """
    market = parse_address(market)
    borrowed = labels_of(market, labels)
    selection = select(borrowed, member, start, end)
    folder = None if index is None else Path(index)
    with examine_node(
        rpc, market, confirmations=confirmations, index=folder, labels=borrowed, progress=progress
    ) as examination:
        audit = _in_memory(examination.audit(selection))
        return replace(audit, record=replace(audit.record, logs=list(audit.record.logs)))


def labels_of(market: str, source: Path | str | Record | None) -> Labels:
    """The labels of a record, which must be one of this market."""
    if source is None:
        return Labels()
    record = source if isinstance(source, Record) else open_record(Path(source))
    if record.market != market:
        raise InputError(f"the labels are from a record of the market at {record.market}, not {market}")
    return record.labels


@dataclass
class Examination:
    """A history that has been replayed and judged. Its rows can be read while its archive is open."""

    record: Record
    archive: Archive
    replay: Replay | None
    """None if the history does not begin with the market's terms."""
    event_count: int
    findings: list[Finding]
    unchecked: list[str]
    reconciled: bool = False
    """Whether the logs, put in order, lead to the contract's closing state."""
    consistent: bool = False
    """Whether they also came in order."""
    resumed_at: int | None = None
    """The block of the checkpoint from which the replay went on."""

    def extract(self, selection: Selection, names: Names) -> Extract:
        assert self.replay is not None
        return Extract(self.replay, self.archive, selection, names, self.record.closing.time)

    def audit(self, selection: Selection) -> Audit:
        """The verdict, with the selected rows as streams."""
        replay, labels = self.replay, self.record.labels
        record = replace(self.record, logs=Stream(self.record.logs.__iter__, self.event_count))
        if replay is None:
            nothing = History("an unknown mechanism", 0, 1, (), ())
            return Audit(0, 0, self.findings, (), self.unchecked, nothing, (), record)
        state, names = replay.state, Names(labels.names)
        if self.reconciled and selection.accounts and not state.ledger.seats.keys() & selection.accounts:
            raise InputError(f"{min(selection.accounts)} has never been a member of this market")
        extract, terms = self.extract(selection, names), state.terms
        notices = Stream(partial(self._notices, replay))
        return Audit(
            auctions=replay.auctions.settled_count,
            trades=replay.auctions.trade_count,
            findings=[replace(finding, detail=names.within(finding.detail)) for finding in self.findings],
            notices=notices.map(lambda notice: replace(notice, detail=names.within(notice.detail))),
            unchecked=self.unchecked,
            history=History(
                terms.mechanism,
                terms.fee_bps,
                state.calendar.slot_seconds,
                Stream(extract.auctions),
                list(extract.statements().values()),
                labels.community,
            ),
            movements=Stream(extract.movements),
            record=record,
            allocations=Stream(extract.allocations),
            pools=replay.pools.closed_count,
            closes=sum(close.status == "applied" for close in replay.closes.posted),
            missing_readings=count_missing_readings(replay, record.closing.time),
        )

    def _notices(self, replay: Replay) -> Iterator[Notice]:
        closing = list(closing_notices(replay, self.record.closing)) if self.reconciled else []
        for topic in Topic:
            yield from self.archive.read(topic.value)
            yield from (notice for notice in closing if notice.topic is topic)


@contextmanager
def examine_record(record: Record, progress: Progress | None = None) -> Iterator[Examination]:
    """Checks a record against itself, always from its first event."""
    with open_archive() as archive:
        examination = _examine(record, archive, progress, with_checksum=False)
        examination.unchecked.insert(0, _OFFLINE)
        yield examination


@contextmanager
def examine_node(
    rpc: str | Node,
    market: str,
    *,
    confirmations: int | None = None,
    index: Path | None = None,
    labels: Labels | None = None,
    secret: Path | None = None,
    afresh: bool = False,
    progress: Progress | None = None,
) -> Iterator[Examination]:
    """Checks the market against a node.

    With an `index` folder and a `secret` file, which is made if it is missing, the audit leaves a checkpoint
    in the folder. It also goes on from the latest one that the same secret sealed. To start `afresh` drops
    the folder's logs and checkpoints first.
    """
    labels = labels or Labels()
    node = patiently(lambda: Node.connect([rpc])) if isinstance(rpc, str) else rpc
    with ExitStack() as stack:
        folder = index or Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="peerwatt-audit-")))
        reader = Reader(node, market, confirmations, folder)
        path = reader.index.path.with_suffix(".checkpoints")
        archive = stack.enter_context(open_archive(index and path, secret, (path.name, labels.clock)))
        if afresh:
            reader.forget()
            archive.clear()
        record = reader.read(labels, progress)
        checkpoint = archive.resume(lambda mark: reader.is_behind(mark, record.closing))
        if checkpoint:
            last, resumed = checkpoint
            _run(resumed, reader.index.logs(last.block + 1, record.closing.block), record, archive, progress)
            # Any fault starts the audit again, so the logs are not searched for its cause.
            examination = _judge(record, archive, resumed, (), ())
            examination.resumed_at = last.block
        else:
            examination = _examine(record, archive, progress)
        if not _agrees(examination, reader) and (
            checkpoint or reader.reused or not _is_complete(examination)
        ):
            # The fault may lie in what an earlier audit was served, and not in the market.
            reader.forget()
            examination = _examine(reader.read(labels, progress), archive, progress)
        if (replay := examination.replay) and _agrees(examination, reader):
            closing = examination.record.closing
            archive.save(BlockMark(closing.block, closing.block_hash), replay)
            logs = Stream(partial(_as_replayed, examination.record.logs, replay.checksum, reader))
            examination.record = replace(examination.record, logs=logs)
        else:
            stack.callback(reader.forget)
        _check_chain(examination, reader)
        yield examination


def _examine(
    record: Record, archive: Archive, progress: Progress | None, *, with_checksum: bool = True
) -> Examination:
    def from_start(logs: Sequence[Log], strays: Sequence[Strays]) -> Examination:
        archive.clear()
        try:
            replay = Replay(record, find_opening(logs), with_checksum=with_checksum)
        except Refused as fault:
            findings = [Finding(None, fault.rule, fault.detail)]
            return Examination(record, archive, None, len(logs), findings, [_NO_TERMS])
        _run(replay, logs, record, archive, progress)
        return _judge(record, archive, replay, logs, strays)

    try:
        return from_start(Stream(partial(checked_order, record.logs)), ())
    except Disorder:
        with in_order(record.logs) as (logs, strays):
            return from_start(logs, strays)


def _run(
    replay: Replay, logs: Iterable[Log], record: Record, archive: Archive, progress: Progress | None
) -> None:
    def keep(output: Output) -> None:
        archive.keep(output)
        if progress:
            progress(replay.event_count, max(record.closing.event_count, replay.event_count))

    replay.run(logs, keep)


def _judge(
    record: Record, archive: Archive, replay: Replay, logs: Sequence[Log], strays: Sequence[Strays]
) -> Examination:
    closing, stop = record.closing, replay.stop
    fault = trace_back(stop, replay, closing) if stop else find_mismatch(replay, logs, closing)
    findings = [
        *replay.state.findings,
        *(_stray_finding(replay, some) for some in strays),
        fault,
        _not_recomputed(replay),
        None if fault else find_shortfall(replay, closing),
    ]
    return Examination(
        record,
        archive,
        replay,
        event_count=replay.event_count + sum(some.total for some in strays if some.rule == "ExtraEvent"),
        findings=[finding for finding in findings if finding],
        unchecked=list(_unchecked(replay, record.labels)),
        reconciled=not fault,
        consistent=not fault and not strays,
    )


def _stray_finding(replay: Replay, strays: Strays) -> Finding:
    others = f", like {strays.total - 1:,} more" if strays.total > 1 else ""
    detail = f"an event {strays.fault}{others} ({describe_place(strays.first)})"
    return Finding(replay.auction_of(strays.first), strays.rule, detail)


def _not_recomputed(replay: Replay) -> Finding | None:
    if replay.auctions.first_not_recomputed is None:
        return None
    (auction, cause), count = replay.auctions.first_not_recomputed, replay.auctions.not_recomputed
    others = f" and {count - 1:,} more" if count > 1 else ""
    detail = f"this result{others} kept within the orders' limits, but could not be recomputed: {cause}"
    return Finding(auction, "NotRecomputed", detail)


def _unchecked(replay: Replay, labels: Labels) -> Iterator[str]:
    if replay.stop:
        yield "The replay stopped at an impossible event. Nothing after it is checked, or in the statements."
    if replay.state.terms.monthly:
        yield NO_BOOKS
    elif replay.state.terms.metered:
        yield "Readings are taken as the appointed meter gave them."
    if labels.names or labels.clock:
        yield "Members' names and a replay's dates are labels from a record, and are not on the chain."


def _agrees(examination: Examination, reader: Reader) -> bool:
    replay = examination.replay
    return examination.consistent and replay is not None and _has_the_terms(replay, reader.market)


def _has_the_terms(replay: Replay, market: Market) -> bool:
    close_terms = market.close_terms if market.terms.monthly else None
    return (replay.contract_terms, replay.closes.terms) == (market.contract_terms, close_terms)


def _is_complete(examination: Examination) -> bool:
    return examination.event_count == examination.record.closing.event_count


def _check_chain(examination: Examination, reader: Reader) -> None:
    """Adds what only a node can show."""
    closing, market = examination.record.closing, reader.market
    opening = examination.replay.opening if examination.replay else None
    findings, unchecked = check_code(reader.node, market.address, opening.log if opening else None)
    # Other code may count its events in any way, but the known build counts them right.
    if not findings and not _is_complete(examination):
        raise NodeError(
            f"the node served {examination.event_count:,} of the market's {closing.event_count:,} events, "
            "twice over: use a node that keeps and serves every log"
        )
    if examination.replay and not _has_the_terms(examination.replay, market):
        findings.append(Finding(None, "StateMismatch", "the terms in Opened are not the contract's"))
    if (later := market.contract.view("eventCount") - closing.event_count) > 0:
        unchecked.append(
            f"{later:,} events came after block {closing.block}, the latest with "
            f"{reader.confirmations} confirmations when the audit read the chain."
        )
    if reader.node.is_local:
        unchecked.append(LOCAL_CAVEAT)
    token = market.contract_terms.token
    unchecked.append(f"The node is trusted to show the real chain, and the token {token} to be sound.")
    examination.findings[:0] = findings
    examination.unchecked += unchecked


def _as_replayed(logs: Iterable[Log], expected: int | None, reader: Reader) -> Iterator[Log]:
    """The index's logs, held to those that were replayed. They may have been damaged since a checkpoint."""
    found = 0
    for log in logs:
        found = checksum(log, found)
        yield log
    if found != expected:
        reader.forget()
        cause = "no longer held the logs that were audited, and has been emptied: run the audit again"
        raise InputError(cause, reader.index.path)


def _in_memory(audit: Audit) -> Audit:
    if not isinstance(audit.movements, Stream):
        return audit
    return replace(
        audit,
        notices=list(iter(audit.notices)),
        history=replace(audit.history, auctions=list(iter(audit.history.auctions))),
        movements=list(iter(audit.movements)),
        allocations=list(iter(audit.allocations)),
    )

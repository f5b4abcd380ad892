"""Members' statements for the live page. An audit makes them, in a process of its own.

Each audit goes on from the checkpoint of the one before, but the first must replay the whole history.
In its own process it cannot hold up a batch. Anyone may read them, so they come from the chain alone.
"""

import logging
import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, tzinfo
from multiprocessing.connection import Connection
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from peerwatt.chain.closes import stage
from peerwatt.chain.deployment import Deployment
from peerwatt.errors import PeerwattError
from peerwatt.services.operator.views import CloseView, summarise_closes

if TYPE_CHECKING:
    from peerwatt.audit.audit import Examination

log = logging.getLogger(__name__)

_FRESH_SECONDS = 60
_REST_PER_WORK = 4
"""However often the page is asked, audits run for at most a fifth of the time."""


class Audited(NamedTuple):
    """Every member's statement by address, as of `block`."""

    block: int
    ok: bool
    statements: Mapping[str, Mapping[str, str | int]]
    months: Mapping[str, list[dict[str, object]]] = {}
    closes: Mapping[str | None, list[CloseView]] = {}


def audit_statements(
    deployed: Deployment, rpc: Sequence[str], index: Path, zone: tzinfo = UTC, currency: str = ""
) -> Audited:
    """Every member's statement, as `peerwatt audit` gives it. `index` keeps the logs and the checkpoints."""
    from peerwatt.audit.audit import examine_node
    from peerwatt.audit.selection import Selection
    from peerwatt.outputs.exports import statement_rows

    market = deployed.connect(rpc)
    node, secret = market.node.pinned(), index.with_name(f"{index.name}.key")
    with examine_node(
        node, deployed.market, confirmations=deployed.confirmations, index=index, secret=secret
    ) as examination:
        audit, replay = examination.audit(Selection()), examination.replay
        months = _recent_months(examination, zone, currency) if replay and not market.terms.monthly else {}
    closing, closes = audit.record.closing, {}
    if replay and market.terms.monthly:
        standing = stage(market, market.latest_close(closing.block), closing.time)
        closes = summarise_closes(market, replay.closes.posted, standing)
    rows = {
        str(row["member"]): {
            key: cell for key, cell in row.items() if key != "community" and cell is not None
        }
        for row in statement_rows([audit.history])
    }
    return Audited(closing.block, audit.ok, rows, months, closes)


def _recent_months(
    examination: "Examination", zone: tzinfo, currency: str
) -> dict[str, list[dict[str, object]]]:
    """Each key's statements for last month and this one. Which keys are one household's is private."""
    from peerwatt.audit.months import Months
    from peerwatt.files.clock import Month
    from peerwatt.outputs.exports import monthly_row

    months, rows = Months(examination, {}), dict[str, list[dict[str, object]]]()
    present, members = Month.at(months.now, zone), [one for one in months.holders if one.role == "member"]
    for month in (Month.at(present.start - 1, zone), present):
        facts = {"month": str(month), "currency": currency, "status": months.status(month), "page": ""}
        for one in months.statements(month, members):
            if month == present or not one.is_empty:
                row = monthly_row(one, **facts, metered=months.terms.metered, more=None)
                row |= {"bought_wh": one.bought_wh, "sold_wh": one.sold_wh}
                rows.setdefault(one.addresses[0], []).append(row)
    return rows


class Auditor:
    """`audit` is sent to another process, so it must be a module's function, or a partial of one."""

    def __init__(self, audit: Callable[[], Audited]) -> None:
        self._audit = audit
        self._lock = threading.Lock()
        self._audited: Audited | None = None
        self._worker: threading.Thread | None = None
        self._next_at = 0.0

    def latest(self) -> tuple[Audited | None, bool]:
        """The latest audit if there is one, and whether a newer one is under way. It does not wait."""
        with self._lock:
            busy = self._worker is not None and self._worker.is_alive()
            if not busy and time.monotonic() >= self._next_at:
                self._worker = threading.Thread(target=self._refresh, daemon=True)
                self._worker.start()
                busy = True
            return self._audited, busy

    def _refresh(self) -> None:
        began, context = time.monotonic(), multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe(duplex=False)
        process = context.Process(target=_work, args=(self._audit, theirs), daemon=True)
        try:
            with ours:
                with theirs:
                    process.start()
                result = ours.recv()
            process.join()
        except (EOFError, OSError):
            result = "its process ended early"
        if isinstance(result, Audited):
            self._audited = result
        else:
            log.warning("the audit for members' statements failed: %s", result)
        ended = time.monotonic()
        self._next_at = ended + max(_FRESH_SECONDS, _REST_PER_WORK * (ended - began))


def _work(audit: Callable[[], Audited], pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The operator ends it.
    if os.name == "posix":
        os.nice(10)
    try:
        pipe.send(audit())
    except PeerwattError as error:
        pipe.send(str(error))

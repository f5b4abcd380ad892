"""The treasurer's list of readings that changed, or first came, after their slots were closed."""

import logging
from collections.abc import Iterable
from datetime import UTC, datetime, tzinfo
from pathlib import Path

from peerwatt.files.output import write_csv
from peerwatt.meters.notes import count
from peerwatt.services.deliveries import Deliveries
from peerwatt.services.meter.holds import Holds
from peerwatt.services.meter.readings import MemberReadings
from peerwatt.services.meter.store import MeterStore, Revision, Stage

log = logging.getLogger(__name__)

REVISION_SECONDS = 92 * 86_400
"""How long after a slot's deadline the files are still compared with what was posted."""
COLUMNS = ("slot_start", "member", "address", "posted_wh", "revised_wh", "difference_wh")

_ROUNDING_WH = 1
"""Two files with the same fractions of a Wh can round them differently."""


class Revisions:
    """Keeps the list in the store, and as a table at `path` if one is given. Times are on `zone`'s clock.

    The treasurer moves or deletes the table to say that it is dealt with. The next holds only what is new.
    """

    def __init__(
        self, store: MeterStore, slot_seconds: int, path: Path | None = None, zone: tzinfo = UTC
    ) -> None:
        self.path, self._store, self._slot_seconds, self._zone = path, store, slot_seconds, zone
        self._known = {(one.slot, one.address): one for one in store.revisions()}
        self._is_written = False
        self.count = 0
        """How many are in the table."""

    def compare(
        self, slots: Iterable[int], deliveries: Deliveries, readings: MemberReadings, holds: Holds
    ) -> None:
        """A revision stays listed when its file is cleared away, and goes when a newer file takes it back.

        A reading that would never be posted is no revision, since the treasurer would settle on it.
        """
        added, dropped = [], []
        for slot in slots:
            for address, posted_wh in deliveries.posted(slot).items():
                row, wh = readings.row(address, slot), holds.net_wh(address, slot, is_last_call=True)
                if row is None or wh is None:
                    continue
                known = self._known.get((slot, address))
                if posted_wh is not None and abs(wh - posted_wh) <= _ROUNDING_WH:
                    dropped += [(slot, address)] if known else []
                elif known is None or abs(wh - known.revised_wh) > _ROUNDING_WH:
                    added.append(Revision(slot, address, row.name, posted_wh, wh))
        if added or dropped:
            self._store.change_revisions(added, dropped)
            self._known = {(one.slot, one.address): one for one in self._store.revisions()}
            self._is_written = False
        if added:
            first, where = min(added), f"see {self.path}" if self.path else "--state DIR keeps a list of them"
            log.warning(
                "%s changed or came too late to be posted, the first for %s at %s: %s",
                *(count(len(added), "reading"), first.name, self._start(first.slot), where),
            )

    def write(self) -> None:
        """Brings the table up to date. None is made until there is a revision."""
        if self.path is None or (self._is_written and (not self.count or self.path.exists())):
            return
        if not self.path.exists():
            self._store.advance_revisions(Stage.DONE)
        listed = self._store.revisions(Stage.WRITTEN)
        if listed or self.path.exists():
            rows = (
                (self._start(slot), name, address, posted_wh, revised_wh, revised_wh - (posted_wh or 0))
                for slot, address, name, posted_wh, revised_wh in listed
            )
            write_csv(self.path, COLUMNS, rows)
            self._store.advance_revisions(Stage.WRITTEN)
        self.count, self._is_written = len(listed), True

    def _start(self, slot: int) -> str:
        return datetime.fromtimestamp(slot * self._slot_seconds, self._zone).isoformat()

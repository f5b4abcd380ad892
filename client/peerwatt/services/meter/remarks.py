"""What the meter finds in its files for `status`: held readings, disputes and numbers that match nobody."""

from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

from peerwatt.community.register import Membership
from peerwatt.files.clock import DAY, Clock
from peerwatt.meters.notes import count, name_some
from peerwatt.services.deliveries import Deliveries
from peerwatt.services.heartbeat import Hold, MeterReport
from peerwatt.services.meter.doubts import Doubt
from peerwatt.services.meter.holds import Holds
from peerwatt.services.meter.members import likely_owners
from peerwatt.services.meter.readings import MemberReadings

_DISAGREEMENTS = {
    Doubt.CONFLICT: "{0} and {1} disagree about {2}, and nothing shows which is newer.",
    Doubt.SAVED_LATER: "{0} and {1} disagree about {2}. The first counts, only because it was saved later.",
    Doubt.OVERRULED: "{0} and {1} disagree about {2}. The first counts, as the better or the later one.",
}


def remark(
    readings: MemberReadings,
    holds: Holds,
    deliveries: Deliveries,
    due: range,
    clock: Clock,
    name: Callable[[Path], str],
) -> MeterReport:
    """A report with only the remarks on the slots that are `due`. `name` gives what a file is called."""
    waiting = cache(lambda slot: set(deliveries.waiting(slot)))
    held: list[Hold] = []
    disagreements: dict[tuple[Doubt, tuple[Path, ...]], dict[str, int]] = {}
    for member, member_name in readings.register.names().items():
        found = readings.doubted(member, due)
        held += holds.listed(member, found, lambda one, slot: one in waiting(slot), name)
        for key, slots in found.items():
            if key[0] in _DISAGREEMENTS:
                disagreements.setdefault(key, {})[member_name] = len(slots)
    disputes: list[str] = []
    overruled: list[str] = []
    for (doubt, files), members in disagreements.items():
        about = f"{count(sum(members.values()), 'reading')} of {name_some(list(members))}"
        text = _DISAGREEMENTS[doubt].format(*map(name, files), about)
        (overruled if doubt is Doubt.OVERRULED else disputes).append(text)
    rows = [row for member in deliveries.members if (row := readings.row(member, due.stop))]
    unread, earliest = _unread(readings, rows), _earliest_slot(readings, clock, deliveries)
    return MeterReport(
        held=held, unread=unread, disputes=disputes, overruled=overruled, earliest_slot=earliest
    )


def _unread(readings: MemberReadings, rows: Sequence[Membership]) -> dict[str, str]:
    """The members who have no readings beside an unknown meter, or whose readings end as one's begin."""
    periods: dict[str, tuple[int, int]] = {}
    for run in readings.strange_runs:
        start, end = periods.get(run.label, (run.start, run.end))
        periods[run.label] = min(start, run.start), max(end, run.end)

    def is_unread(row: Membership) -> bool:
        if (own := readings.period(row)) is None:
            return True
        return any(
            own[0] < start and own[1] - DAY <= start and own[1] < end for start, end in periods.values()
        )

    unread = list(filter(is_unread, rows)) if periods else []
    guesses = {row.address: label for label, row in likely_owners(list(periods), unread).items()}
    return {row.address: guesses.get(row.address, "") for row in unread}


def _earliest_slot(readings: MemberReadings, clock: Clock, deliveries: Deliveries) -> int | None:
    starts = [period[0] for row in readings.register.rows if (period := readings.period(row))]
    slot = clock.slot_at(min(starts)) if starts else None
    return slot if slot is not None and slot < (deliveries.first_member_slot or 0) else None

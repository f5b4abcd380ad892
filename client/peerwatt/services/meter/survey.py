"""Every household's readings over the span of a monthly close, and the problems that should stop it."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import date, timedelta, tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.community.register import MemberRegister, Membership
from peerwatt.files.clock import DAY, Clock, Times, offsets_at
from peerwatt.meters.notes import count, name_some
from peerwatt.services.meter.doubts import Doubt, Finding
from peerwatt.services.meter.downloads import Downloads
from peerwatt.services.meter.members import likely_owners
from peerwatt.services.meter.readings import MemberReadings
from peerwatt.services.meter.store import Run

KINDS = ("unreadable", "unregistered", "missing", "conflict", "implausible", "zeros", "provisional")
"""The kinds of problem, in the order in which they are listed."""

_KIND_OF = {Doubt.EARLY: "provisional"}
"""Any other doubt with a text is the kind of its own name."""
_TEXTS = {
    "conflict": "The files {files} disagree about {name}'s readings for {days}, and nothing shows which "
    "is right. Take the outdated one out of the folder.",
    "implausible": "{name}'s readings for {days} in {files} are too high to believe, or far out of line "
    "with the meter's other files. Check their unit (Wh or kWh), and add a corrected file.",
    "zeros": "{name}'s meter shows nothing but zeros for {days} in {files}, though it shows use at other "
    "times. Ask whether the power was off, and otherwise download those days again.",
    "provisional": "{name}'s readings for {days} in {files} are not final yet. Download those days again "
    "once the grid operator has the final values.",
}
_MOST_FAULTS = 5


class Problem(NamedTuple):
    """`member` is a household's name, a meter's number or "". `text` says what is wrong and what to do."""

    kind: str
    member: str
    text: str


class Metered(NamedTuple):
    """A household's readings, with an entry for each slot. Imports and exports are not netted."""

    import_wh: NDArray[np.int64]
    export_wh: NDArray[np.int64]
    allocated_import_wh: NDArray[np.float64]
    """What the grid operator shared, unrounded. It is NaN where the files give none."""
    allocated_export_wh: NDArray[np.float64]
    read: NDArray[np.bool_]
    """Whether any of its meters has a reading. The energy is zero where none has."""
    awaited: NDArray[np.bool_]
    """Whether it was a member. No other slot is `read`."""
    complete: NDArray[np.bool_]
    """Whether each of its meters has a reading."""


class Survey(NamedTuple):
    households: dict[str, Metered]
    problems: list[Problem]


def survey(
    downloads: Downloads, register: MemberRegister, slots: range, slot_seconds: int, zone: tzinfo
) -> Survey:
    """What the files that `downloads` has scanned say of `slots`, whose days are those of `zone`.

    Slot `s` starts at the Unix time `s * slot_seconds`. Readings with a problem are given all the same.
    """
    clock = Clock(0, 0, slot_seconds)
    readings = MemberReadings(downloads.store, register, clock, slot_seconds, zone, monthly=True)
    span = _Span(slots, slot_seconds, zone, downloads.name)
    households = {}
    problems: list[Problem] = []
    for name in dict.fromkeys(register.named(row.name)[-1].name for row in register.rows):
        households[name], findings = _household(readings, register.named(name), span)
        problems += _doubted(name, findings, span)
    problems += _unmatched(readings, households, span)
    if faults := downloads.faults_between(span.start, span.end):
        more = f"; and {count(len(faults) - _MOST_FAULTS, 'more fault')}" * (len(faults) > _MOST_FAULTS)
        listed = "; ".join(fault.rstrip(".") for fault in faults[:_MOST_FAULTS])
        text = (
            f"Not everything could be read: {listed}{more}. Repair each file, or take it out of the folder."
        )
        problems.append(Problem("unreadable", "", text))
    return Survey(households, sorted(problems, key=lambda problem: KINDS.index(problem.kind)))


class _Span:
    """The slots of a survey, and the words for their days and files."""

    def __init__(self, slots: range, slot_seconds: int, zone: tzinfo, name: Callable[[Path], str]) -> None:
        self.slots, self.start, self.end = slots, slots.start * slot_seconds, slots.stop * slot_seconds
        self.seconds = slot_seconds
        self.starts: Times = np.arange(self.start, self.end, slot_seconds)
        self._days, self._name = (self.starts + offsets_at(zone, self.starts)) // DAY, name

    def between(self, start: int | None, end: int | None) -> NDArray[np.bool_]:
        """The slots that begin in a period, which may be open at either end."""
        first, last = self.start if start is None else start, self.end if end is None else end
        return (first <= self.starts) & (self.starts < last)

    def days(self, slots: NDArray[np.bool_]) -> str:
        """As "2026-06-03, 2026-06-10 to 2026-06-12"."""
        days = np.unique(self._days[slots])
        stretches = np.split(days, np.flatnonzero(np.diff(days) > 1) + 1)
        ends = (dict.fromkeys(one[[0, -1]].tolist()) for one in stretches)
        return name_some([" to ".join(str(date(1970, 1, 1) + timedelta(day)) for day in one) for one in ends])

    def files(self, paths: Iterable[Path]) -> str:
        names = list(map(self._name, dict.fromkeys(paths)))
        return " and ".join(names) if len(names) == 2 else name_some(names)


def _household(
    readings: MemberReadings, rows: Sequence[Membership], span: _Span
) -> tuple[Metered, list[Finding]]:
    """A household's readings, and the doubts about them."""
    wh, allocated = np.full((2, len(span.slots)), np.nan), np.full((2, len(span.slots)), np.nan)
    awaited, lacking, findings = np.zeros(len(span.slots), np.bool_), np.zeros(len(span.slots), np.bool_), []
    for row in rows:
        if not (own := span.between(row.start, row.end)).any():
            continue
        energy = readings.energy(row, span.slots)
        np.copyto(wh, energy.wh, where=own)
        np.copyto(allocated, energy.allocated_wh, where=own)
        awaited |= own
        lacking |= own & ~energy.complete
        findings += [one._replace(slots=one.slots & own) for one in energy.findings]
    drawn, given = np.nan_to_num(wh).astype(np.int64)
    read = np.logical_not(np.isnan(wh).all(axis=0))
    return Metered(drawn, given, allocated[0], allocated[1], read, awaited, read & ~lacking), findings


def _doubted(name: str, findings: Sequence[Finding], span: _Span) -> Iterator[Problem]:
    for kind, text in _TEXTS.items():
        if own := [one for one in findings if _KIND_OF.get(one.doubt, one.doubt) == kind and one.slots.any()]:
            days = span.days(np.any([one.slots for one in own], axis=0))
            files = span.files(path for one in own for path in one.files)
            yield Problem(kind, name, text.format(name=name, days=days, files=files))


def _unmatched(readings: MemberReadings, households: dict[str, Metered], span: _Span) -> Iterator[Problem]:
    """Members with no readings and meters with no member, which one mistyped number makes together."""
    strangers: dict[str, list[Run]] = {}
    for run in readings.strange_runs:
        if run.start < span.end and span.start < run.end:
            strangers.setdefault(run.label, []).append(run)
    gaps = {name: gap for name, one in households.items() if (gap := one.awaited & ~one.complete).any()}
    rows = {name: readings.register.named(name) for name in gaps}
    unread = [
        row
        for name, own in rows.items()
        for row in own
        if (slots := span.between(row.start, row.end)).any() and gaps[name][slots].all()
    ]
    owners = likely_owners(list(strangers), unread)
    for label, runs in strangers.items():
        slots = np.any([span.between(run.start - span.seconds + 1, run.end) for run in runs], axis=0)
        days, files = span.days(slots), span.files(run.path for run in runs)
        text = f"The meter {label} has readings for {days} in {files}, and is not in the register. "
        if label in owners:
            text += f"It may be that of {owners[label].name}, who lacks readings: check the number there."
        else:
            text += "Add its number to its member's row, or take the file out of the folder."
        yield Problem("unregistered", label, text)
    for name, lacking in gaps.items():
        own = [row for row in rows[name] if (span.between(row.start, row.end) & lacking).any()]
        meters = " + ".join(dict.fromkeys(meter for row in own for meter in row.meters))
        who = f"{name} (meter {meters})" if meters else name
        if (households[name].read & lacking).any():
            text = f"One of the meters or directions of {who} has no readings for {span.days(lacking)}. "
        else:
            text = f"No file has readings of {who} for {span.days(lacking)}. "
        if likely := [label for label, row in owners.items() if row in own]:
            text += (
                f"The files have the meter {likely[0]}, which is nobody's: check the number in the register."
            )
        else:
            text += "Add a download that covers those days, or correct the member's row in the register."
        yield Problem("missing", name, text)

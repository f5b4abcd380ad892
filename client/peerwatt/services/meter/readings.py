"""Members' readings by slot, from many files that overlap, and the doubts about them."""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from datetime import UTC, tzinfo
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.community.register import MemberRegister, Membership, meter_key, name_key
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY, Clock, Times
from peerwatt.market.units import MAX_WH
from peerwatt.meters.series import CHANNELS
from peerwatt.services.meter.doubts import Doubt, Finding, zero_days
from peerwatt.services.meter.overlaps import Overlaps
from peerwatt.services.meter.store import USAGE, MeterStore, Run

_PAGE_SLOTS = 1024
"""Slots are worked out this many at a time, when one of them is first asked for."""
_COPY = re.compile(r" ?\([0-9]+\)$")
"""What a browser adds to the name of a second download."""
_SHORTEST_NUMBER = 6
"""A shorter meter number in a file's name could be part of a date."""

_Source = tuple[str, str]
"""A meter or a member, as the files know it: "meter" or "name", and the register's key for it."""
Doubted = dict[tuple[Doubt, tuple[Path, ...]], list[int]]
"""Each doubt with its files, and the slots that it concerns."""


class Energy(NamedTuple):
    """A row's or a meter's readings. Each array has a column for each slot, and imports above exports."""

    wh: Floats
    """Whole Wh, and NaN where there is no reading. A direction that the meter lacks is NaN too."""
    allocated_wh: Floats
    complete: NDArray[np.bool_]
    """Whether every meter and direction that is needed has a reading."""
    findings: list[Finding]


class MemberReadings:
    """The store's files as they are now, matched to a register. Make a new one when either changes.

    `clock` gives the data's time of each of the chain's slots, which last `slot_seconds`. Days are those of
    `zone`. For a `monthly` close, allocations count and the files' times do not. The `earlier` readings
    of the same store and clock only save work.
    """

    def __init__(
        self,
        store: MeterStore,
        register: MemberRegister,
        clock: Clock,
        slot_seconds: int,
        zone: tzinfo = UTC,
        *,
        monthly: bool = False,
        earlier: "MemberReadings | None" = None,
    ) -> None:
        self.register, self._clock, self._slot_seconds = register, clock, slot_seconds
        self._zone, self._monthly = zone, monthly
        self._overlaps: Overlaps = Overlaps(store, monthly, earlier._overlaps if earlier else None)
        self._runs: defaultdict[_Source, list[tuple[int, Run]]] = defaultdict(list)
        self._pages: dict[tuple[int, str, int], tuple[list[float], list[Finding]]] = {}
        self.strange_runs: list[Run] = []
        """The readings of the `strangers`."""
        self.strangers: list[str] = []
        """The meters in the files that the register does not know."""
        sources: dict[object, _Source | None] = {}
        self._all_runs = store.runs()
        for rank, run in enumerate([*self._all_runs, *store.flows()]):
            if (key := run.label if run.named else run.path) not in sources:
                sources[key] = self._source_of(run)
                self.strangers += [] if sources[key] or not run.end else [run.label]
            if source := sources[key]:
                self._runs[source].append((rank, run))
            elif run.end:
                self.strange_runs.append(run)

    def row(self, address: str, slot: int) -> Membership | None:
        """The register's row by which this key gets the slot's reading."""
        start = slot * self._slot_seconds
        return next((row for row in self.register.with_key(address) if row.covers(start)), None)

    def is_awaited(self, address: str, slot: int) -> bool:
        return self.register.is_awaited(address, slot * self._slot_seconds)

    def has_files(self, row: Membership) -> bool:
        """Whether any file has ever held this row's name, or each of its meters."""
        by_meter = [("meter", meter_key(meter)) in self._runs for meter in row.meters]
        return ("name", name_key(row.name)) in self._runs or (bool(by_meter) and all(by_meter))

    def period(self, row: Membership) -> tuple[int, int] | None:
        """The Unix times at which this row's readings begin, and at which one of its meters' end."""
        name, meters = ("name", name_key(row.name)), [("meter", meter_key(meter)) for meter in row.meters]
        parts = [
            [run for source in (name, meter) for _, run in self._runs.get(source, ()) if run.end]
            for meter in meters or [name]
        ]
        if not all(parts):
            return None
        return min(run.start for runs in parts for run in runs), min(
            max(run.end for run in runs) for runs in parts
        )

    def is_unmetered(self, address: str, slot: int) -> bool:
        """Whether the key should get readings, and the register has no way to find any for it."""
        if (row := self.row(address, slot)) is None:
            return self.register.holder(address) is None
        return not (row.meters or self.has_files(row))

    def net_wh(self, address: str, slot: int) -> int | None:
        """Imports less exports, or None until the files cover the whole slot."""
        if (row := self.row(address, slot)) is None:
            return None
        wh = self._page(row, slot)[0][slot % _PAGE_SLOTS]
        return None if math.isnan(wh) or abs(wh) > MAX_WH else round(wh)

    def findings(self, address: str, slot: int) -> list[Finding]:
        """The doubts about this key's reading."""
        row = self.row(address, slot)
        return [one for one in self._page(row, slot)[1] if one.slots[slot % _PAGE_SLOTS]] if row else []

    def doubted(self, address: str, slots: range) -> Doubted:
        """The doubts about this key's readings in `slots`."""
        found: Doubted = defaultdict(list)
        for row in self.register.with_key(address):
            for first in range(slots.start - slots.start % _PAGE_SLOTS, slots.stop, _PAGE_SLOTS):
                for doubt, doubted, files in self._page(row, first)[1]:
                    own = (slot for slot in (first + np.flatnonzero(doubted)).tolist() if slot in slots)
                    found[doubt, files] += [slot for slot in own if row.covers(slot * self._slot_seconds)]
        return {key: own for key, own in found.items() if own}

    def energy(self, row: Membership, slots: range) -> Energy:
        """Several meters add up. Readings under the member's name stand for all of its meters together."""
        clock = self._clock
        edges = clock.start + (np.arange(slots.start, slots.stop + 1) - clock.first_slot) * clock.slot_seconds
        name, meters = ("name", name_key(row.name)), [("meter", meter_key(meter)) for meter in row.meters]
        if len(meters) < 2:
            return self._of_meter([name, *meters], edges)
        parts = [self._of_meter([meter], edges) for meter in meters]
        added = Energy(
            _sum([part.wh for part in parts]),
            _sum([part.allocated_wh for part in parts]),
            np.all([part.complete for part in parts], axis=0),
            [finding for part in parts for finding in part.findings],
        )
        return _or_else(added, self._of_meter([name], edges)) if name in self._runs else added

    def changed_since(self, earlier: "MemberReadings | None", slots: range) -> range:
        """Those of `slots` in which a reading may differ from that of `earlier`."""
        if earlier is None or earlier.register is not self.register:
            return slots
        if not (runs := set(self._all_runs) ^ set(earlier._all_runs)):
            return range(0)
        first = self._clock.slot_at(min(run.start for run in runs))
        last = self._clock.slot_at(max(run.end for run in runs))
        return range(max(first, slots.start), min(last + 1, slots.stop))

    def _source_of(self, run: Run) -> _Source | None:
        """A file that names no meter is known by its own name, a meter number in that name, or its folder.

        If these point to different members, it is nobody's: Ann/June.csv must not go to a member called June.
        """
        register, labels = self.register, [run.label]
        if not run.named:
            words = {*re.findall(r"[^\W_]+", run.path.stem), *re.findall(r"[^\s_]+", run.path.stem)}
            numbers = [w for w in words if len(w) >= _SHORTEST_NUMBER and register.metered_by(w)]
            labels += [
                _COPY.sub("", run.label),
                *(numbers if len(numbers) == 1 else ()),
                run.path.parent.name,
            ]
        known = [
            (label, rows) for label in labels if (rows := register.metered_by(label) or register.named(label))
        ]
        if not known or not set.intersection(*({name_key(row.name) for row in rows} for _, rows in known)):
            return None
        label = known[0][0]
        return ("meter", meter_key(label)) if register.metered_by(label) else ("name", name_key(label))

    def _page(self, row: Membership, slot: int) -> tuple[list[float], list[Finding]]:
        first = slot - slot % _PAGE_SLOTS
        if (key := (row.line, row.address, first)) not in self._pages:
            margin = 2 * DAY // self._clock.slot_seconds + 1  # The days at a page's ends are judged whole.
            energy = self.energy(row, range(first - margin, first + _PAGE_SLOTS + margin))
            drawn, given = np.nan_to_num(energy.wh)
            self._pages[key] = (
                np.where(energy.complete, drawn - given, np.nan)[margin:-margin].tolist(),
                [one._replace(slots=one.slots[margin:-margin]) for one in energy.findings],
            )
        return self._pages[key]

    def _of_meter(self, sources: Sequence[_Source], edges: Times) -> Energy:
        runs = [run for _, run in sorted(one for source in sources for one in self._runs.get(source, ()))]
        runs = _settled(_until(runs, int(edges[-1])) if self._monthly else runs)
        present, metered, gross = {run.channel for run in runs}, CHANNELS[:2], CHANNELS[2:]
        has_metered, has_gross = (len(present & set(pair)) for pair in (metered, gross))
        energy = self._of_pair(runs, metered if has_metered >= has_gross else gross, edges)
        if has_metered == has_gross > 0 and not energy.complete.all():
            return _or_else(energy, self._of_pair(runs, gross, edges))
        return energy

    def _of_pair(self, runs: Sequence[Run], pair: Sequence[str], edges: Times) -> Energy:
        """A channel that has ever shown energy is needed in every slot, since it may come in its own file."""
        own = [[run for run in runs if run.channel == channel] for channel in pair]
        drawn, given = (self._overlaps.cut(one, edges) for one in own)
        wh = np.array([drawn.wh, given.wh])
        read, needed = ~np.isnan(wh), [any(run.flows for run in one) for one in own]
        complete = read.any(axis=0) & read[needed].all(axis=0)
        findings = [*drawn.findings, *given.findings]
        idle = (drawn.wh == 0) & ~(given.wh > 0)
        if (zeros := zero_days(idle, drawn.measured, own[0], edges, self._zone)).any():
            findings.append(Finding(Doubt.ZEROS, zeros, drawn.files(zeros)))
        if pair == CHANNELS[2:]:
            net = _sum([drawn.wh, -given.wh])
            wh = np.maximum([net, -net], 0)
        return Energy(wh, np.array([drawn.allocated_wh, given.allocated_wh]), complete, findings)


def _sum(parts: Sequence[Floats]) -> Floats:
    """NaN only where every part is."""
    return np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))


def _or_else(first: Energy, second: Energy) -> Energy:
    """`first`, except in the slots for which `second` has more."""
    taken = ~first.complete & (second.complete | np.isnan(first.wh).all(axis=0))
    return Energy(
        np.where(taken, second.wh, first.wh),
        np.where(taken, second.allocated_wh, first.allocated_wh),
        first.complete | second.complete,
        [one._replace(slots=one.slots & ~taken) for one in first.findings]
        + [one._replace(slots=one.slots & taken) for one in second.findings],
    )


def _until(runs: list[Run], end: int) -> list[Run]:
    """Leaves out a channel that first appears after `end`, beside the others, as when a home gets panels."""
    known = {run.channel for run in runs if run.end and run.start < end}
    if not (new := {run.channel for run in runs if run.end} - known):
        return runs
    channels = Counter(run.path for run in runs if run.end)
    new -= {run.channel for run in runs if run.end and channels[run.path] == 1}
    return [run for run in runs if run.channel not in new]


def _settled(runs: list[Run]) -> list[Run]:
    """Gives a meter's usage and consumption the channel that they would get if its files were one."""
    present = {run.channel for run in runs}
    channels = {USAGE: "consumption" if "generation" in present and "import" not in present else "import"}
    if "export" in present and present.isdisjoint(("generation", "import")):
        channels["consumption"] = "import"
    return [run._replace(channel=channels[run.channel]) if run.channel in channels else run for run in runs]

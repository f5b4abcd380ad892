"""Each input's samples as amounts per slot, without the samples that cannot be right."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from peerwatt.agents.settings import BatterySettings
from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY, Clock
from peerwatt.services.agent.devices.samples import MAX_POWER_W, kind_of
from peerwatt.services.agent.devices.settings import InputName
from peerwatt.services.agent.store import HomeStore

log = logging.getLogger(__name__)

MAX_HOLD_SECONDS = 900
"""A power counts until the next sample, if that comes within this long."""
MAX_SPREAD_SECONDS = 3600
"""The change in a total or a charge is spread evenly between two samples that are at most this far apart."""
IDLE_W = 25
"""A smaller power is a device's standby, or its noise."""
COARSEST_STEP_KWH = 1
TOLERANCE = 0.25
"""The share by which two measures of one flow may differ."""
INWARDS, OUTWARDS, NET_FALL = "grid inwards", "grid outwards", "net total fell"
"""In the store, these mark the slots in which the grid power ran each way, and a net total's last fall."""

_LATE_SECONDS = 60
"""A device that reports at just the longest interval may be this late."""
_COARSEST_STEP_PERCENT = 5
_MAX_NET_KW = 100
"""A total that may fall has only its speed to give a glitch away, so it gets a tighter bound."""
_WAKING_SECONDS = 900
"""The change that ends a rest is taken to have come about within this long."""
_WAKING_KW = 20
"""A total that wakes faster than this was not resting: its messages were lost."""
_SETTLING_SECONDS = 1800
"""A charge that has leapt is believed once it has stayed there this long."""

_Sample = tuple[float, float]


class Doubt(ValueError):
    """A sample does not fit those before it. Later ones may bear it out."""


class Disproved(Exception):
    """A silent input has not been resting."""


class Term(NamedTuple):
    """One of the series whose sum is an input. `signs` has the store's `key` and the sign of each of them."""

    name: InputName
    key: str
    signs: Mapping[str, int]

    @classmethod
    def whole(cls, name: InputName) -> "Term":
        return cls(name, name, {name: 1})


class Series:
    """`on_slot_end` is told an input's name, and the end of a slot that its samples have reached."""

    def __init__(
        self,
        store: HomeStore,
        clock: Clock,
        battery: BatterySettings | None,
        on_slot_end: Callable[[InputName, int], None],
    ) -> None:
        self._store, self._origin, self._slot_seconds = store, clock.start, clock.slot_seconds
        self._battery, self._on_slot_end = battery, on_slot_end
        self._doubted: dict[str, _Sample] = {}
        self._nets: set[InputName] = {"net_total"}
        """The totals that run backwards on export."""
        self._warned: dict[str, float] = {}

    def longest_gap(self, is_power: bool) -> int:
        return (MAX_HOLD_SECONDS if is_power else max(MAX_SPREAD_SECONDS, self._slot_seconds)) + _LATE_SECONDS

    def known_until(self, term: Term) -> _Sample | None:
        """The term's last value, with the time of that sample or the end of the rest that followed it."""
        last, held = self._store.latest(term.key), self._store.latest(f"held {term.key}")
        return last and (max(last[0], (held or last)[0]), last[1])

    def add(self, name: InputName, time: float, value: float, term: Term | None = None) -> None:
        """Takes a sample. Raises `ValueError` with the cause if it cannot be right."""
        kind, term = kind_of(name), term or Term.whole(name)
        if name == "import_total":
            self._notice_reversal(term, (time, value))
        last, known = self._store.latest(term.key), self.known_until(term)
        if last and time < last[0]:
            raise ValueError("it is older than the one before it")
        if last and known and kind == "power":
            if time - known[0] <= self.longest_gap(is_power=True):
                self._add_power(term, known, (time, value))
        elif last and known:
            self._add_change(term, last, known[0], (time, value))
        else:
            if kind == "charge":
                self._note_level(name, time, value)
            if name == "export_total":  # Until now the home had no such register, and it counted as flat.
                self._store.add_amount(name, self.start_of(time), 0, 0)
                self._book(term, self.start_of(time), time, 0, -math.inf)
        self._store.keep_latest(term.key, time, value)

    def hold(self, term: Term, since: float, until: float, value: float, at_once: bool) -> None:
        """Takes it that a silent term has stood at `value`. Unless `at_once`, it waits for a slot to end.

        Raises `Doubt` if the value cannot be believed yet, and `Disproved` if it never can.
        """
        known, is_power = self.known_until(term), kind_of(term.name) == "power"
        if known is None or since > known[0] + self.longest_gap(is_power):
            if until < since + _LATE_SECONDS:
                return  # A device that has just come back may be about to send a newer value.
            self.add(term.name, since, value, term)
            known = since, value
        if until <= known[0] or not (at_once or self.start_of(until) > known[0]):
            return
        if value != known[1]:
            self.add(term.name, until, value, term)
            return
        if not is_power:
            self._check_rest(term, until)
        self._store.keep_latest(f"held {term.key}", until, value)
        if is_power:
            self._add_power(term, known, (until, value))
        else:
            self._spread(term, known, (until, value), known[0])

    def amounts(self, name: str, starts: range) -> Floats:
        known = self._store.amounts(name, starts.start, starts.stop - 1)
        return np.array([known.get(start, math.nan) for start in starts], np.float64)

    def warn(self, time: float, message: str) -> None:
        """At most once a day."""
        if time >= self._warned.get(message, -math.inf) + DAY:
            self._warned[message] = time
            log.warning("%s", message)

    def _add_power(self, term: Term, known: _Sample, sample: _Sample) -> None:
        (began, before), (time, value) = known, sample
        if time < began:  # The sample came late, and its predecessor was held for too long.
            self._book(term, time, began, value - before, began)
        else:
            if term.name == "grid_power" and abs(before) > IDLE_W:
                for start, _, _ in self._pieces(began, time):
                    self._store.keep_amount(INWARDS if before > 0 else OUTWARDS, start, 1)
            self._book(term, began, time, before, began)

    def _add_change(self, term: Term, last: _Sample, covered: float, sample: _Sample) -> None:
        """Takes a total or a charge, which is known to have stood at `last` until `covered`."""
        (time, value), longest = sample, self.longest_gap(is_power=False)
        stirred = max(last[0], min(covered, time) - _WAKING_SECONDS), last[1]
        origin: _Sample | None = stirred
        if kind_of(term.name) == "total":
            origin = self._continued(term, stirred, sample)
            if value < origin[1]:
                self._store.keep_latest(NET_FALL, time, value)
            most_kwh = _WAKING_KW * max(time - covered, _WAKING_SECONDS) / 3600
            if origin == stirred and abs(value - last[1]) > most_kwh and covered > last[0] + longest:
                origin = None
        else:
            if term.name == "battery_charge" and self._battery and self._has_leapt(stirred, sample):
                origin = None
            self._note_level(term.name, time, value)
        if origin is None:
            if covered > last[0]:
                self._retract(term, last[0])
        elif time - max(covered, origin[0]) <= longest:
            self._spread(
                term, last if origin == stirred and time - last[0] <= longest else origin, sample, covered
            )

    def _spread(self, term: Term, earlier: _Sample, later: _Sample, covered: float) -> None:
        (began, before), (time, value) = earlier, later
        if kind_of(term.name) == "charge":
            for _, end, _ in self._pieces(began, time):
                if end <= time:
                    self._store.keep_level(
                        term.name, end, before + (value - before) * (end - began) / (time - began)
                    )
        self._book(term, began, time, value - before, covered)

    def _book(self, term: Term, began: float, ended: float, size: float, covered: float) -> None:
        """Books a power, or a change, in the slots of a span. Time up to `covered` was counted before."""
        for start, end, seconds in self._pieces(began, ended):
            if kind_of(term.name) == "power":
                amount = size * seconds / 3600
            else:
                amount = size * (seconds / (ended - began) if ended > began else 1)
            new_seconds = min(max(min(end, ended) - covered, 0), seconds)
            self._store.add_amount(term.key, start, amount, new_seconds)
            if end > max(ended, covered):
                continue
            if term.key != term.name:
                slot = range(start, start + 1)
                total = sum(sign * self.amounts(key, slot)[0] for key, sign in term.signs.items())
                if not math.isnan(total):
                    self._store.keep_amount(term.name, start, float(total))
            if end > ended - self._slot_seconds:
                self._on_slot_end(term.name, end)

    def _continued(self, term: Term, last: _Sample, sample: _Sample) -> _Sample:
        """The earlier sample from which a total has moved.

        A total that falls or leaps is a glitch, unless the next one rises from it: then the meter is new.
        """
        doubted, is_net = self._doubted.pop(term.key, None), term.name in self._nets
        if _can_follow(last, sample, is_net):
            return last
        if doubted and sample[1] != doubted[1] and _can_follow(doubted, sample, is_net):
            return doubted
        self._doubted[term.key] = sample
        raise Doubt("the total fell or leapt; it counts as a new meter's if the next one rises from it")

    def _notice_reversal(self, term: Term, sample: _Sample) -> None:
        """An import total that falls twice running, in a home with no export register, is a net total."""
        last, doubted = self._store.latest(term.key), self._doubted.get(term.key)
        if not (last and doubted and sample[1] < doubted[1] < last[1]) or term.name in self._nets:
            return
        is_gradual = _can_follow(last, doubted, True) and _can_follow(doubted, sample, True)
        if is_gradual and self._store.first_start("export_total") == math.inf:
            log.warning("import_total runs backwards, so it is read as a net total: name it net_total")
            self._nets.add(term.name)
            self.add(term.name, *doubted, term)

    def _has_leapt(self, last: _Sample, sample: _Sample) -> bool:
        """Whether the charge has settled where the battery's power cannot have taken it, as on recalibration.

        Raises `Doubt` until it has settled.
        """
        doubted = self._doubted.pop("battery_charge", None)
        stays = doubted and abs(sample[1] - doubted[1]) < abs(sample[1] - last[1])
        if doubted and stays and self._can_charge(doubted, sample):
            if sample[0] - doubted[0] >= _SETTLING_SECONDS:
                return True
        elif self._can_charge(last, sample):
            return False
        else:
            doubted = sample
        self._doubted["battery_charge"] = doubted
        raise Doubt("the charge has moved further than the battery's power can explain")

    def _can_charge(self, earlier: _Sample, later: _Sample) -> bool:
        """Goes by the measured power in the slots that have one, and else by the battery's rating."""
        battery, change = self._battery, later[1] - earlier[1]
        if battery is None or abs(change) <= _COARSEST_STEP_PERCENT or later[0] - earlier[0] > DAY:
            return True
        rated_w = 1000 * max(battery.charge_kw, battery.discharge_kw or 0)
        measured = self._store.amounts("battery_power", self.start_of(earlier[0]), int(later[0]))
        most_wh = sum(
            max(math.copysign(1, change) * measured[start], 0)
            if start in measured
            else rated_w * seconds / 3600
            for start, _, seconds in self._pieces(earlier[0], later[0])
        )
        most = most_wh / battery.efficiency / (10 * battery.capacity_kwh)
        return abs(change) <= _COARSEST_STEP_PERCENT + most * (1 + TOLERANCE)

    def _check_rest(self, term: Term, until: float) -> None:
        """Raises `Disproved` if the power shows that a silent total or charge must have moved."""
        last = self._store.latest(term.key)
        if last is None or term.key != term.name:
            return
        first = self.start_of(max(last[0], until - DAY)) + self._slot_seconds
        power = "battery_power" if term.name == "battery_charge" else "grid_power"
        flows_wh = self._store.amounts(power, first, int(until)).values()
        sign = {"import_total": 1, "export_total": -1}.get(term.name)
        moved_wh = sum(max(sign * wh, 0) for wh in flows_wh) if sign else abs(sum(flows_wh))
        step_wh = 1000.0 * COARSEST_STEP_KWH
        if term.name == "battery_charge" and self._battery:
            step_wh = 10 * self._battery.capacity_kwh * _COARSEST_STEP_PERCENT
        if moved_wh > step_wh:
            self._retract(term, last[0])
            self.warn(until, f"{term.name} is silent while {power} shows a flow, so it is not used")
            raise Disproved

    def _retract(self, term: Term, since: float) -> None:
        for key in {term.key, term.name}:
            self._store.retract(key, self.start_of(since))

    def _note_level(self, name: InputName, time: float, value: float) -> None:
        """Lets a sample stand for the nearest edge of a slot, until two samples enclose that edge."""
        edge = self.start_of(time + self._slot_seconds / 2)
        if time <= edge or self._store.level(name, edge) is None:
            self._store.keep_level(name, edge, value)

    def _pieces(self, began: float, ended: float) -> Iterator[tuple[int, int, float]]:
        """The start and end of each slot that the span touches, and the span's seconds in it."""
        start = self.start_of(began)
        while True:
            end = start + self._slot_seconds
            yield start, end, min(end, ended) - max(start, began)
            if (start := end) >= ended:
                return

    def start_of(self, time: float) -> int:
        return int(time) - (int(time) - self._origin) % self._slot_seconds


def _can_follow(earlier: _Sample, later: _Sample, is_net: bool) -> bool:
    hours, rise_kwh = (later[0] - earlier[0]) / 3600, later[1] - earlier[1]
    moved_kwh, most_kw = (abs(rise_kwh), _MAX_NET_KW) if is_net else (rise_kwh, MAX_POWER_W / 1000)
    return hours >= 0 and 0 <= moved_kwh <= COARSEST_STEP_KWH + hours * most_kw

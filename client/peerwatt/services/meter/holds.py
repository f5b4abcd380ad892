"""The readings that the meter holds back, since one that is posted is final."""

import hashlib
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

from peerwatt.meters.notes import name_some
from peerwatt.services.heartbeat import Hold
from peerwatt.services.meter.doubts import Doubt
from peerwatt.services.meter.readings import Doubted, MemberReadings

_FOR_GOOD = (Doubt.IMPLAUSIBLE, Doubt.EARLY)
_UNTIL_LAST_CALL = (Doubt.CONFLICT, Doubt.ZEROS, Doubt.PROVISIONAL)
"""These are the best that there is, and better than no reading."""
HELD = (*_FOR_GOOD, *_UNTIL_LAST_CALL)


class Holds:
    """Holds what is doubted, unless its kind is `accepted` or it is among the `released`.

    A release is for the readings as they were shown. It lapses if a file changes any of them.
    """

    def __init__(self, readings: MemberReadings, released: Sequence[Hold], accepted: Collection[str]) -> None:
        self._readings, self._kinds = readings, [doubt for doubt in HELD if doubt not in accepted]
        self._released: defaultdict[tuple[str, str], list[range]] = defaultdict(list)
        for hold in released:
            slots = range(hold.first_slot, hold.last_slot + 1)
            if hold.digest == self._digest(hold.member, slots):
                self._released[hold.member, hold.kind].append(slots)

    def net_wh(self, member: str, slot: int, is_last_call: bool = False) -> int | None:
        """The reading to post, or None if it is missing or held."""
        for doubt, _, _ in self._readings.findings(member, slot):
            if self._holds(member, doubt, slot) and (doubt in _FOR_GOOD or not is_last_call):
                return None
        return self._readings.net_wh(member, slot)

    def listed(
        self, member: str, found: Doubted, waits: Callable[[str, int], bool], name: Callable[[Path], str]
    ) -> Iterator[Hold]:
        """A member's held readings among those `found`, in the slots that still wait for one."""
        for kind in self._kinds:
            held = {
                files: own
                for (doubt, files), doubted in found.items()
                if doubt is kind
                and (own := [one for one in doubted if self._holds(member, kind, one) and waits(member, one)])
            }
            if own_slots := sorted({slot for own in held.values() for slot in own}):
                yield Hold(
                    member=member,
                    kind=kind.value,
                    first_slot=own_slots[0],
                    last_slot=own_slots[-1],
                    readings=len(own_slots),
                    files=name_some([name(path) for path in dict.fromkeys(sum(held, ()))]),
                    digest=self._digest(member, range(own_slots[0], own_slots[-1] + 1)),
                )

    def _holds(self, member: str, doubt: Doubt, slot: int) -> bool:
        return doubt in self._kinds and not any(
            slot in one for one in self._released.get((member, doubt), ())
        )

    def _digest(self, member: str, slots: range) -> str:
        readings = [self._readings.net_wh(member, slot) for slot in slots]
        return hashlib.sha256(repr(readings).encode()).hexdigest()[:16]

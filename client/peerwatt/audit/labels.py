"""Showing addresses and times under a record's labels, which nobody has verified."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from datetime import UTC, datetime

from peerwatt.chain.addresses import parse_address
from peerwatt.files.clock import Clock

LAST_TIME = int(datetime(9000, 1, 1, tzinfo=UTC).timestamp())
"""Far enough from the calendar's end that any slot after it still has a date."""

_FIRST_TIME = int(datetime(1000, 1, 1, tzinfo=UTC).timestamp())
_ADDRESS = re.compile(r"\b0x[0-9a-fA-F]{40}\b")


class Names:
    """A different name for every address. A label that could pass for another account gets its address."""

    def __init__(self, labels: Mapping[str, str]) -> None:
        uses = Counter(map(_appearance, labels.values()))
        self._labels = labels
        self._names = {
            address: f"{label} ({address})" if uses[seen] > 1 or _ADDRESS.search(seen) else label
            for address, label in labels.items()
            if (seen := _appearance(label)) and label != address
        }

    def __call__(self, address: str) -> str:
        return self._names.get(address, address)

    def within(self, text: str) -> str:
        """`text` with a name in the place of each address that has one."""
        return _ADDRESS.sub(lambda match: self(match[0]), text)

    def addresses_of(self, text: str) -> list[str]:
        """The accounts that someone who typed `text` could mean."""
        if _ADDRESS.fullmatch(text):
            return [parse_address(text)]
        return [address for address, label in self._labels.items() if text in (label, self(address))]


class Calendar:
    """The time to show for a time on the chain. A replay's chain does not run on its data's clock."""

    def __init__(self, chain_slot_seconds: int, clock: Clock | None) -> None:
        self._chain_slot_seconds = chain_slot_seconds
        self._clock = clock or Clock(0, 0, chain_slot_seconds)
        self.first_slot = self._clock.first_slot
        self.slot_seconds = min(self._clock.slot_seconds, 2**32)

    def time(self, chain_time: int) -> int:
        elapsed = chain_time - self._clock.first_slot * self._chain_slot_seconds
        time = self._clock.start + elapsed * self.slot_seconds // self._chain_slot_seconds
        return min(max(time, _FIRST_TIME), LAST_TIME)

    def start(self, slot: int) -> int:
        return self.time(slot * self._chain_slot_seconds)

    def slot_from(self, time: int) -> int:
        """The first slot that starts at or after a time as it is shown."""
        return self.first_slot - (self._clock.start - time) // self.slot_seconds

    def spell(self, slot: int) -> str:
        start = datetime.fromtimestamp(self.start(slot), UTC)
        return f"{start:%Y-%m-%d %H:%M:%S}".removesuffix(":00") + " UTC"


def _appearance(label: str) -> str:
    """A label without what a reader would not see, or a CSV file would add."""
    visible = "".join(c for c in unicodedata.normalize("NFKC", label) if c.isprintable())
    return " ".join(visible.lstrip("'").split())

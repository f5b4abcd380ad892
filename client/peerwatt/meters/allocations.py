"""The registers of an Austrian energy community, of which only G.01 is a reading.

| Code | A consumer's | A producer's |
|---|---|---|
| G.01 | Metered use | Metered generation |
| G.01T | The part with which it takes part | The same |
| G.02 | The share that it was offered | |
| G.03, G.03R | The share that it used, and the renewable part of that | |
| P.01, P.01T | What was left for its supplier | The surplus that was not shared, of G.01 or G.01T |
"""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from peerwatt.files.text import quote
from peerwatt.meters.notes import Notes, count
from peerwatt.meters.series import Quality
from peerwatt.meters.tracks import ALLOCATED, Readings, Track
from peerwatt.meters.vocabulary import sharing_code

USED_SHARE = "2.9.0 G.03"
STAND_IN = "1.9.0 G.01T"
"""It is of use only where a consumer's G.01 is not sent."""
NEEDED = ("import", "export", STAND_IN, "2.9.0 G.01T", USED_SHARE, "2.9.0 P.01", "2.9.0 P.01T")
"""The channels from which the readings and the allocation follow."""

_SIDES = {"1": ("import", "consumption"), "2": ("export", "generation")}
_ROUNDING_WH = 1.001


def with_allocation(tracks: list[Track], notes: Notes) -> list[Track]:
    """One table's measured tracks, with the allocation in place of the parts of its readings."""
    parts = [track for track in tracks if track.meaning.channel[:1].isdigit()]
    if not parts:
        return tracks
    kept = [track for track in tracks if not track.meaning.channel[:1].isdigit()]
    if _stand_alone(parts, kept):
        for part in parts:
            notes.add(part.path, f"{quote(part.name)} is the whole reading only outside an energy community")
        return kept + [part.as_channel(_SIDES[part.meaning.channel[0]][0]) for part in parts]
    codes: dict[str, Track] = {}
    for part in parts:
        if (other := codes.setdefault(part.meaning.channel, part)) is not part:
            raise part.error(f"both {quote(other.name)} and {quote(part.name)} are {part.meaning.channel}")
    wholes = {}
    for digit, names in _SIDES.items():
        if whole := next((one for name in names for one in kept if one.meaning.channel == name), None):
            wholes[digit] = whole
        elif whole := codes.get(f"{digit}.9.0 G.01T"):
            notes.warn(
                whole.member, "has no G.01, so its readings are only the part with which it takes part"
            )
            wholes[digit] = whole.as_channel(names[0])
            kept.append(wholes[digit])
    for part in parts:
        _account_for(part, wholes, notes)
    if USED_SHARE in codes:
        kept.append(codes[USED_SHARE].as_channel(ALLOCATED["import"]))
    return kept + list(_shared_export(wholes["2"], codes, notes) if "2" in wholes else ())


def _account_for(part: Track, wholes: dict[str, Track], notes: Notes) -> None:
    """Says what became of a part. A table that has it without its whole cannot be read."""
    code = part.meaning.channel
    if ("1" if code[6:10] in ("G.02", "G.03") else code[0]) not in wholes:
        cause = f"{quote(part.name)} is only a part of a reading, and the whole is not here"
        if not part.plain:
            raise part.error(cause)
        notes.warn(part.member, cause)
    elif not part.plain:
        notes.add(part.path, f"{quote(part.name)} is a part of a reading, and was not added to it")


def _stand_alone(parts: Sequence[Track], others: Sequence[Track]) -> bool:
    """Whether the only codes are P.01, which for a meter in no community is all that crossed it."""
    sides = {_SIDES[part.meaning.channel[0]][0] for part in parts}
    return all(re.search(r"(?i)P.?01\b", part.name) for part in parts) and not any(
        sharing_code(other.name) or other.meaning.channel in sides for other in others
    )


def _shared_export(whole: Track, codes: dict[str, Track], notes: Notes) -> Iterator[Track]:
    """The generation that took part, less the surplus that was not shared."""
    made = whole.readings
    offered, surplus, old_surplus = (
        _along(made, codes.get(f"2.9.0 {code}")) for code in ("G.01T", "P.01T", "P.01")
    )
    base = np.where(np.isnan(offered.values), made.values, offered.values)
    # P.01 knows nothing of participation factors, so it holds only where all of the generation takes part.
    is_old = np.isnan(surplus.values) & (np.abs(base - made.values) <= _ROUNDING_WH)
    shared = base - np.where(is_old, old_surplus.values, surplus.values)
    if wrong := int((shared < -_ROUNDING_WH).sum()):
        cause = f"the surplus is above the generation in {count(wrong, 'interval')}, which get no allocation"
        notes.warn(whole.member, cause)
    if (known := shared >= -_ROUNDING_WH).any():
        quality = None
        if made.quality is not None and surplus.quality is not None and old_surplus.quality is not None:
            quality = np.minimum(made.quality, np.where(is_old, old_surplus.quality, surplus.quality))
        readings = made._replace(values=shared.clip(0), quality=quality)
        yield whole.holding(readings if known.all() else readings.take(known)).as_channel(ALLOCATED["export"])


def _along(whole: Readings, part: Track | None) -> Readings:
    """A part's values and quality in the intervals of the whole. NaN where it has no such interval."""
    values, quality = np.full(len(whole.times), np.nan), np.full(len(whole.times), Quality.UNSTATED, np.int8)
    if part:
        own = part.readings
        at = np.searchsorted(own.times, whole.times).clip(max=len(own.times) - 1)
        found = (own.times[at] == whole.times) & (own.seconds[at] == whole.seconds)
        values[found] = own.values[at[found]]
        if own.quality is not None:
            quality[found] = own.quality[at[found]]
    return whole._replace(values=values, quality=quality)

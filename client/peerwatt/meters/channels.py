"""From a member's tracks to its series: which tracks make up each channel, and how they are joined.

In a download, empty cells are read as zero in these cases. Any other is a missing reading.

- Export or generation is empty all through the night.
- Export or generation is never written as 0, and is empty in several stretches that are a fifth of the rows.
- The file never writes a 0, and import is empty while the home exports.
- A file's export or generation is empty throughout, and the member's other files give it and never write a 0.
"""

import shlex
from collections.abc import Iterable, Iterator, Sequence
from datetime import tzinfo
from itertools import combinations, groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from peerwatt.files.arrays import Floats
from peerwatt.files.clock import DAY, Times, offsets_at, spell_time
from peerwatt.files.text import quote, words
from peerwatt.meters.notes import Notes, count, name_some
from peerwatt.meters.series import CHANNELS, MeterSeries, Quality
from peerwatt.meters.slots import Pieces
from peerwatt.meters.totals import adds_up
from peerwatt.meters.tracks import ALLOCATED, Track, at_night
from peerwatt.meters.vocabulary import POWER_UNITS, says

MAX_REGISTERS = 100
_STANDBY_WATTS = 50
"""An idle inverter draws a few watts, which it may log as negative generation."""
_SAME_WH = 0.51
"""Two files agree on a reading if they differ by no more than rounding."""
_MANY_BLANKS = 6
_OPPOSITE = {"import": "export", "export": "import", "consumption": "generation", "generation": "consumption"}
_SIGNS = {"net": 1, "surplus": -1}


def sort_channels(tracks: Sequence[Track], notes: Notes) -> list[Track]:
    """The tracks to use from one file, with none negative and none that counts another's energy again."""
    if len(tracks) > MAX_REGISTERS:
        raise tracks[-1].error(f"{tracks[-1].member!r} is past the limit of {MAX_REGISTERS} registers")
    channels = {track.meaning.channel for track in tracks}
    signed: list[Track] = []
    for track in sorted(tracks, key=lambda track: track.meaning.channel == "net"):
        if track.meaning.channel != "net" or _adds_to_gross(track, signed, notes):
            signed += _unsigned(track, channels, notes)
    kept = [track for track in signed if track.meaning.role == "weather"]
    for channel in dict.fromkeys(track.meaning.channel for track in signed if track.meaning.channel):
        kept += _without_rivals([track for track in signed if track.meaning.channel == channel], notes)
    return kept


class _Version(NamedTuple):
    """What one table gives for a channel, in the member's intervals in `span`."""

    track: Track
    span: slice
    wh: Floats
    quality: NDArray[np.int8] | None


def merge(member: str, tracks: Sequence[Track], zone: tzinfo | None, notes: Notes) -> MeterSeries:
    """Registers of a channel in one table are added.

    Where tables or files overlap, the better quality wins and then the later document. Equals must agree.
    """
    named = [track.meaning.channel for track in tracks]
    tracks = _at_the_meter(tracks, notes)
    energy = [track for track in tracks if track.meaning.channel]
    starts, seconds = _intervals(energy)
    offsets = offsets_at(zone, starts) if zone else _stated_offsets(energy, starts)
    versions: dict[str, list[_Version]] = {}
    for _, group in groupby(energy, lambda track: (track.path, track.table)):
        for channel, version in _versions(list(group), starts, seconds, offsets, notes):
            versions.setdefault(channel, []).append(version)
    wh, quality = {}, {}
    for channel, own in versions.items():
        wh[channel], best = _best_of(own, starts, notes)
        if any(version.quality is not None for version in own):
            quality[channel] = best
    _fill_blank_columns(wh, energy, starts, seconds, notes)
    weather: dict[str, Floats] = {}
    for track in tracks:
        if track.meaning.role == "weather":
            name, values = words(track.name).replace(" ", "_"), _values(track, starts, seconds)
            weather[name] = np.where(np.isnan(values), weather.get(name, np.nan), values)
    return MeterSeries(
        member,
        _community(tracks),
        starts,
        seconds,
        offsets,
        {channel: wh[channel] for channel in CHANNELS if channel in wh},
        weather,
        quality={channel: quality[channel] for channel in CHANNELS if channel in quality},
        allocated_wh={channel: wh[name] for channel, name in ALLOCATED.items() if name in wh},
        allocation_quality={channel: quality[name] for channel, name in ALLOCATED.items() if name in quality},
        is_usage=named != [track.meaning.channel for track in tracks],
        issued=max((track.issued for track in tracks if track.issued is not None), default=None),
    )


def _versions(
    tracks: Sequence[Track], starts: Times, seconds: Times, offsets: Times, notes: Notes
) -> Iterator[tuple[str, _Version]]:
    """Each channel of one table, over the intervals that the table spans."""
    begin = min(track.readings.times[0] for track in tracks)
    end = max(track.readings.times[-1] + track.readings.seconds[-1] for track in tracks)
    span = slice(*np.searchsorted(starts, [begin, end]).tolist())
    starts, seconds, offsets = starts[span], seconds[span], offsets[span]
    channels = (*CHANNELS, *ALLOCATED.values())
    registers = {name: [one for one in tracks if one.meaning.channel == name] for name in channels}
    added = {name: _add(parts, starts, seconds, notes) for name, parts in registers.items() if parts}
    for channel, wh in _with_blanks(added, tracks, starts, seconds, offsets, notes).items():
        yield channel, _Version(registers[channel][0], span, wh, _quality(registers[channel], starts))


def _quality(registers: Sequence[Track], starts: Times) -> NDArray[np.int8] | None:
    """For each interval, the worst quality among the registers that have a reading in it."""
    if all(track.readings.quality is None for track in registers):
        return None
    worst = np.full(len(starts), len(Quality), np.int8)
    for readings in (track.readings for track in registers):
        at = np.maximum(np.searchsorted(readings.times, starts, "right") - 1, 0)
        inside = (readings.times[at] <= starts) & (starts < (readings.times + readings.seconds)[at])
        own = np.int8(Quality.UNSTATED) if readings.quality is None else readings.quality[at]
        np.minimum(worst, own, out=worst, where=inside & ~np.isnan(readings.values[at]))
    worst[worst == len(Quality)] = Quality.UNSTATED
    return worst


def _best_of(versions: Sequence[_Version], starts: Times, notes: Notes) -> tuple[Floats, NDArray[np.int8]]:
    """A channel's readings and their quality, from all the tables that give it."""
    grades = [
        np.where(np.isnan(one.wh), -1, Quality.UNSTATED if one.quality is None else one.quality)
        for one in versions
    ]
    best, latest = np.full(len(starts), -1), np.zeros(len(starts), np.int64)
    for one, grade in zip(versions, grades, strict=True):
        best[one.span] = np.maximum(best[one.span], grade)
    for one, grade in zip(versions, grades, strict=True):
        latest[one.span] = np.maximum(latest[one.span], (grade == best[one.span]) * (one.track.issued or 0))
    wh, beaten = np.full(len(starts), np.nan), []
    for at, (one, grade) in enumerate(zip(versions, grades, strict=True)):
        wins = grade == best[one.span]
        if one.track.issued is not None:
            wins &= latest[one.span] == one.track.issued
        own, earlier = np.where(wins, one.wh, np.nan), (str(other.track.path) for other in versions[:at])
        wh[one.span] = _join(one.track, own, wh[one.span], earlier, starts[one.span], notes)
        beaten.append(~wins & (grade >= 0))
    for one, lost in zip(versions, beaten, strict=True):
        if lost.any() and (np.abs(one.wh - wh[one.span])[lost] > _SAME_WH).any():
            notes.add(one.track.path, "some readings gave way to better or later ones for the same time")
    return wh.clip(0).round(6), np.where(best < 0, Quality.UNSTATED, best).astype(np.int8)


def _at_the_meter(tracks: Sequence[Track], notes: Notes) -> list[Track]:
    """A member's tracks. With no generation beside it, a download's consumption is what was imported."""
    channels = {track.meaning.channel for track in tracks}
    channels |= {"generation" for one in tracks if one.blank == "zero" and "generation" in one.blank_beside}
    if channels & {"generation", "import"}:
        return list(tracks)
    settled = []
    for track in tracks:
        stated = track.plain or track.meaning.given
        if track.meaning.channel == "consumption" and ("export" in channels or not stated):
            notes.add(track.path, f"{quote(track.name)} was read as import from the grid")
            track = track.as_channel("import")
        settled.append(track)
    return settled


def _adds_to_gross(net: Track, others: Sequence[Track], notes: Notes) -> bool:
    """Whether a column for the grid says more than consumption less generation does, as with a battery."""
    times, seconds, values = net.readings.times, net.readings.seconds, np.nan_to_num(net.readings.values)
    gross = [[one for one in others if one.meaning.channel == name] for name in CHANNELS[2:]]
    if net.meaning.given or not all(gross):
        return True
    used, made = (
        np.nansum([_values(one, times, seconds) for one in _without_rivals(own, Notes())], axis=0)
        for own in gross
    )
    load = np.where(np.isnan(net.readings.values), 0, used - made)
    if any(np.abs(values - same).sum() <= 0.05 * np.abs(load).sum() for same in (load, -load, load.clip(0))):
        notes.add(net.path, f"{quote(net.name)} was not used: it follows from consumption and generation")
        return False
    if (values * load).sum() <= 0 or ((load < 0).any() and not (values < 0).any()):
        raise net.error(
            f"{quote(net.name)} is not consumption less generation, as if there were a battery, and its "
            f"sign is unclear. Give --column {shlex.quote(f'{net.name}=ROLE')}, where ROLE is net (import "
            "less export), surplus (export less import), import, export or ignore"
        )
    return True


def _unsigned(track: Track, channels: set[str], notes: Notes) -> Iterator[Track]:
    channel, readings = track.meaning.channel, track.readings
    values = readings.values
    negative = values < -1e-6
    alone = channel in ("import", "consumption") and not channels & {"export", "generation"}
    if not channel or (channel not in _SIGNS and not negative.any()):
        yield track
    elif channel in _SIGNS or (alone and not track.plain):
        sign = _SIGNS.get(channel, 1)
        positive, other = ("import", "export")[::sign]
        notes.add(
            track.path,
            f"{quote(track.name)} was read as {positive} where positive, and {other} where negative",
        )
        for name, own in (("import", sign * values), ("export", -sign * values)):
            yield track.holding(readings._replace(values=np.maximum(own, 0))).as_channel(name)
    elif channel == "generation" and not (values * 3600 < -_STANDBY_WATTS * readings.seconds).any():
        notes.add(track.path, f"small negative values of {quote(track.name)} were read as 0")
        yield track.holding(readings._replace(values=np.maximum(values, 0)))
    elif channel in ("export", "generation") and not track.plain and not (values > 0).any():
        notes.add(track.path, f"{quote(track.name)} is written with a minus sign, which was dropped")
        yield track.holding(readings._replace(values=np.abs(values)))
    else:
        flag = shlex.quote(f"{track.name}=net")
        cause = f"{track.name}: the reading is negative. If it is import less export, give --column {flag}"
        if len((track := track.without_faults(negative, cause, notes)).readings.times):
            yield track


def _without_rivals(tracks: list[Track], notes: Notes) -> list[Track]:
    """Tracks of one channel are added if they are its parts, or take turns. Otherwise the best is used."""
    if whole := _sum_of_others(tracks):
        notes.add(whole.path, f"{quote(whole.name)} was not used: it is the sum of the other registers")
        tracks = [track for track in tracks if track is not whole]
    if not any(_compete(one, other) for one, other in combinations(tracks, 2)):
        return tracks
    best = min(map(_preference, tracks))
    kept = [track for track in tracks if _preference(track) == best]
    for one, other in combinations(kept, 2):
        if _compete(one, other):
            raise other.error(
                f"both {quote(one.name)} and {quote(other.name)} give the {one.meaning.channel}: "
                "leave one out with --column NAME=ignore, or name both with --column to add them"
            )
    for track in tracks:
        if _preference(track) != best:
            notes.add(track.path, f"{quote(track.name)} was not used: other readings give its channel better")
    return kept


def _sum_of_others(tracks: Sequence[Track]) -> Track | None:
    """A register that counts all that the others of its channel count."""
    first = tracks[0].readings
    if len(tracks) < 2 or not all(_is_aligned(track, first.times, first.seconds) for track in tracks):
        return None
    values = np.nan_to_num([track.readings.values for track in tracks])
    for track, own, others in zip(tracks, values, values.sum(axis=0) - values, strict=True):
        named = says("summary", track.name) or says("no_part", track.name)
        likely = named or (len(tracks) > 2 and len(np.unique(own)) > 3 and values.any(axis=1).sum() > 2)
        if (
            likely
            and not track.meaning.given
            and adds_up(own.sum(), others.sum())
            and np.allclose(own, others, 0.02, 10)
        ):
            return track
    return None


def _preference(track: Track) -> tuple[bool, bool, bool]:
    """What the user named comes first, then energy before power, then intervals before whole days."""
    return (
        not track.meaning.given,
        track.meaning.unit in POWER_UNITS,
        bool(track.readings.seconds.min() > 3600),
    )


def _compete(one: Track, other: Track) -> bool:
    parts = one.meaning.part and other.meaning.part and one.name != other.name
    # The phases add up to the whole, and so do the tariffs.
    parts = parts and (one.meaning.given or says("phase", one.name) == says("phase", other.name))
    # A counter beside a column of usage is far more often the same energy than another part of it.
    alike = one.meaning.total == other.meaning.total or one.meaning.given
    if parts and alike and _preference(one) == _preference(other):
        return False
    own = one.readings.take(~np.isnan(one.readings.values))
    return not np.isnan(_values(other, own.times, own.seconds)).all()


def _intervals(tracks: Sequence[Track]) -> tuple[Times, Times]:
    """The pieces into which the tracks' intervals cut each other."""
    first = tracks[0].readings
    if all(_is_aligned(track, first.times, first.seconds) for track in tracks[1:]):
        return first.times, first.seconds
    starts = np.sort(np.concatenate([track.readings.times for track in tracks]))
    ends = np.sort(np.concatenate([track.readings.times + track.readings.seconds for track in tracks]))
    edges = np.union1d(starts, ends)
    inside = np.searchsorted(starts, edges[:-1], "right") > np.searchsorted(ends, edges[:-1], "right")
    return edges[:-1][inside], np.diff(edges)[inside]


def _is_aligned(track: Track, starts: Times, seconds: Times) -> bool:
    return np.array_equal(track.readings.times, starts) and np.array_equal(track.readings.seconds, seconds)


def _values(track: Track, starts: Times, seconds: Times) -> Floats:
    readings = track.readings
    if _is_aligned(track, starts, seconds):
        return readings.values
    cut = Pieces(readings.times, readings.seconds, np.column_stack((starts, starts + seconds)).ravel())
    if track.meaning.role == "weather":
        return cut.mean(readings.values)[::2]
    return np.where(cut.covered(readings.values) > 0, cut.sum(readings.values), np.nan)[::2]


def _add(registers: Sequence[Track], starts: Times, seconds: Times, notes: Notes) -> Floats:
    if len(registers) == 1:
        return _values(registers[0], starts, seconds)
    parts = np.array([_values(track, starts, seconds) for track in registers])
    present = (~np.isnan(parts)).sum(axis=0)
    if notes.faults:  # A part that could not be read would leave the sum too small.
        listed = np.sum([_listed(track, starts, seconds) for track in registers], axis=0)
        present = np.where(listed < listed.max(), 0, present)
    if len(names := list(dict.fromkeys(quote(track.name) for track in registers))) > 1:
        first = registers[0]
        notes.add(first.path, f"the {first.meaning.channel} is the sum of {name_some(names)}")
        if partial := int(((present > 0) & (present < present.max())).sum()):
            lacking = f"{count(partial, 'interval')} of {first.meaning.channel}"
            notes.add(first.member, f"in {lacking}, a register has no reading and adds nothing")
    return np.where(present > 0, np.nansum(parts, axis=0), np.nan)


def _listed(track: Track, starts: Times, seconds: Times) -> NDArray[np.bool_]:
    """The intervals for which a track has a cell, even an empty one."""
    cells = track.holding(track.readings._replace(values=np.zeros(len(track.readings.times))))
    return ~np.isnan(_values(cells, starts, seconds))


def _with_blanks(
    wh: dict[str, Floats],
    tracks: Sequence[Track],
    starts: Times,
    seconds: Times,
    offsets: Times,
    notes: Notes,
) -> dict[str, Floats]:
    """One table's channels, with a zero in each empty cell that stands for one."""
    meant = tracks[0].blank
    if meant in ("missing", "absent") or not any(np.isnan(values).any() for values in wh.values()):
        return wh
    cells = np.array([_listed(track, starts, seconds) for track in tracks])
    listed = cells.sum(axis=0) >= (len(cells) if notes.faults else 1)
    filled = dict(wh)
    for channel, values in wh.items():
        blank = np.isnan(values) & listed & (channel in CHANNELS)
        if meant != "zero":
            blank &= _means_zero(
                channel, {name: own[listed] for name, own in wh.items()}, (starts + offsets)[listed], listed
            )
        if blank.any():
            filled[channel] = np.where(blank, 0, values)
            why = "" if meant else ", as the file's pattern shows (--blank missing overrides this)"
            notes.add(tracks[0].path, f"empty cells of {channel} were read as 0{why}")
    return filled


def _fill_blank_columns(
    wh: dict[str, Floats], tracks: Sequence[Track], starts: Times, seconds: Times, notes: Notes
) -> None:
    """Puts zeros for a column that is empty throughout, where no other table has a reading.

    It takes --blank zero, or else other tables that give the export or generation and never write a 0.
    """
    zeros = {one.meaning.channel for one in tracks if (one.readings.values == 0).any()}
    for track, channel in ((one, channel) for one in tracks for channel in one.blank_beside):
        told = track.blank == "zero" and (channel in wh or _OPPOSITE[channel] in wh)
        shown = not track.blank and channel in wh.keys() & {"export", "generation"} - zeros
        if told or shown:
            values = wh.get(channel, np.full(len(starts), np.nan))
            wh[channel] = np.where(np.isnan(values) & ~np.isnan(_values(track, starts, seconds)), 0, values)
            why = "" if told else ", as the other files' pattern shows (--blank missing overrides this)"
            notes.add(track.path, f"the empty column of {channel} was read as 0{why}")


def _means_zero(
    channel: str, wh: dict[str, Floats], wall: Times, listed: NDArray[np.bool_]
) -> NDArray[np.bool_]:
    """Where an empty cell is the publisher's way to write zero. A row with no reading at all stays a gap."""
    values, found = wh[channel], np.zeros(len(listed), np.bool_)
    blank, others = np.isnan(values), [own for name, own in wh.items() if name != channel]
    alive = ~np.isnan(others).all(axis=0) if others else np.isin(wall // DAY, wall[~blank] // DAY)
    if channel == "import" and "export" in wh:
        # Import is zero only while the home exports, and then only in a file that never writes a zero.
        alive = wh["export"] > 0
        never_zero = not any((own == 0).any() for own in wh.values())
        patterned = never_zero and (_take_turns(wh) or np.isnan(wh["export"]).sum() >= _MANY_BLANKS)
    elif channel in ("export", "generation"):
        night = at_night(wall) & alive
        nightly = night.sum() > 2 and blank[night].all()
        runs = np.diff(blank.astype(np.int8), prepend=0).clip(0).sum()
        often = bool(others) and runs > 1 and blank.sum() >= max(len(blank) / 5, _MANY_BLANKS)
        in_turn = channel == "export" and _take_turns(wh)
        patterned = nightly or ((often or in_turn) and not (values == 0).any())
    else:
        patterned = False
    found[listed] = alive & patterned
    return found


def _take_turns(wh: dict[str, Floats]) -> bool:
    """Whether no interval has both an import and an export, and each has several to itself."""
    drawn, given = (~np.isnan(wh.get(channel, np.nan)) for channel in CHANNELS[:2])
    return not (drawn & given).any() and min(drawn.sum(), given.sum()) > 1


def _join(
    track: Track, own: Floats, wh: Floats, earlier: Iterable[str], starts: Times, notes: Notes
) -> Floats:
    """A channel's readings from one more table, added to those of the `earlier` files."""
    if (differs := np.abs(own - wh) > _SAME_WH).any():
        start = starts[differs.argmax()]
        row = max(int(np.searchsorted(track.readings.times, start, "right")) - 1, 0)
        when = spell_time(start, track.readings.offsets[row])
        others = name_some(
            ["an earlier table" if one == str(track.path) else one for one in dict.fromkeys(earlier)]
        )
        raise track.error(
            f"the {track.meaning.channel} of {track.member!r} at {when} differs from {others}", row
        )
    if again := int((~np.isnan(own) & ~np.isnan(wh)).sum()):
        notes.add(track.member, f"{count(again, 'duplicate reading')} in {track.path} left out")
    return np.where(np.isnan(wh), own, wh)


def _stated_offsets(tracks: Sequence[Track], starts: Times) -> Times:
    if len(tracks[0].readings.times) == len(starts):
        return tracks[0].readings.offsets
    times, rows = np.unique(np.concatenate([track.readings.times for track in tracks]), return_index=True)
    offsets = np.concatenate([track.readings.offsets for track in tracks])[rows]
    return offsets[np.searchsorted(times, starts, "right") - 1]


def _community(tracks: Sequence[Track]) -> str:
    named = [track for track in tracks if track.community]
    for track in named:
        if track.community != named[0].community:
            raise track.error(f"{track.member!r} is in {named[0].community!r} in {named[0].path}, not here")
    return named[0].community if named else ""

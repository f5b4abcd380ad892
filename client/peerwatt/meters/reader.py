"""Reads meter files of any layout.

Each file gives tracks: one register's readings as they are written. A track is placed in UTC and measured
as intervals of Wh, and then each member's tracks are merged into one series.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from peerwatt.errors import InputError
from peerwatt.files.archives import ZipArchive, is_archive, list_folder
from peerwatt.files.clock import find_zone, spell_time
from peerwatt.files.frames import FRAME, frame_source, is_frame, rows_for_lines
from peerwatt.files.sheets import find_sheets, with_plain_hours
from peerwatt.files.text import MEGABYTE, Source, Spelling, quote, read_source
from peerwatt.meters.allocations import with_allocation
from peerwatt.meters.blocks import find_tables
from peerwatt.meters.channels import merge, sort_channels
from peerwatt.meters.fields import Delivery, NoReadingsError
from peerwatt.meters.formats import read_document, read_known_table
from peerwatt.meters.hints import Hints
from peerwatt.meters.intervals import measure
from peerwatt.meters.layout import find_layout
from peerwatt.meters.nem12 import find_nem12, read_nem12
from peerwatt.meters.notes import Notes, count, name_some
from peerwatt.meters.plausibility import review, review_succession
from peerwatt.meters.registers import read_tabular
from peerwatt.meters.series import CHANNELS, MeterSeries
from peerwatt.meters.slots import SlotGrid, to_grid
from peerwatt.meters.timestamps import place
from peerwatt.meters.totals import find_totals
from peerwatt.meters.tracks import Track
from peerwatt.meters.vocabulary import Vocabulary, describe

if TYPE_CHECKING:
    from pandas import DataFrame

__all__ = ["Hints", "Meters", "default_member", "read_meters", "salvage_meters"]

MAX_METER_FILE_BYTES = 500 * MEGABYTE
_MOST_FAULTS = 20
_PERIOD = re.compile(
    r"(?<![0-9])20[0-9]{2}([-_](0[1-9]|1[0-2])([-_][0-3][0-9])?|[01][0-9][0-3][0-9])(?![0-9])"
)


@dataclass(frozen=True, repr=False)
class Meters:
    """Every member's readings, as `read_meters` returns them.

    Parameters
    ----------
    series : tuple of Series
        Each member's intervals and their energy in Wh, in order of first appearance.
    notes : tuple of str
        Warnings about readings that are hard to believe, and then what the reader assumed.

    Examples
    --------
    >>> read_meters("street.csv").on_grid(3600).members
    ('ana', 'bo')
    """

    series: tuple[MeterSeries, ...]
    notes: tuple[str, ...] = ()

    def __repr__(self) -> str:
        if not self.series:
            return "<Meters: no members>"
        first = min(self.series, key=lambda one: one.starts[0])
        last = max(self.series, key=lambda one: one.starts[-1] + one.seconds[-1])
        start = spell_time(first.starts[0], first.utc_offsets[0])
        end = spell_time(last.starts[-1] + last.seconds[-1], last.utc_offsets[-1])
        names = name_some([one.member[:30] for one in self.series])
        members, notes = count(len(self.series), "member"), count(len(self.notes), "note")
        return f"<Meters: {members} ({names}), {start} to {end}, {notes}>"

    def on_grid(self, slot_seconds: int | None = None, *, origin: int | None = None) -> SlotGrid:
        """The readings in equal slots. Longer slots sum readings, and shorter slots share them evenly.

        Parameters
        ----------
        slot_seconds : int, optional
            The length of a slot in seconds. By default it is the longest of the members' own intervals.
        origin : int, optional
            A Unix time at which a slot begins. By default slots count from midnight on the data's clock.

        Returns
        -------
        SlotGrid
            A row for each member and a column for each slot, in whole Wh. Each member's total is kept.
        """
        return to_grid(self.series, self.notes, slot_seconds, origin)


def read_meters(paths: "Path | str | Sequence[Path | str] | DataFrame", hints: Hints = Hints()) -> Meters:  # noqa: B008
    """Reads meter data as it was downloaded, or from a DataFrame.

    Parameters
    ----------
    paths : Path, str, a sequence of them, or pandas.DataFrame
        Tables and grid operators' files, or zip archives and folders of them. A file that names no member
        belongs to one named after the file. A DataFrame reads as its CSV would. It is either long, with
        `timestamp`, `member` and columns such as `consumption_kwh`, or wide, with times as its index and
        columns such as `ana_import_kwh` or ("ana", "import_kwh").
    hints : Hints, optional
        What the data does not say about itself, such as its time zone.

    Returns
    -------
    Meters
        Each member's energy in Wh, with notes on what was assumed.

    Raises
    ------
    InputError
        If the data could be read in more than one way. The message names the hint that settles it.

    Examples
    --------
    >>> meters = read_meters(["ana.csv", "bo.csv"], Hints(timezone="Europe/Dublin"))
    >>> meters = read_meters(frame, Hints(columns={"readings": "net_kwh"}))
    """
    reader = _Reader(hints, Notes())
    if is_frame(paths):
        with rows_for_lines():
            reader.add(frame_source(_long(paths), reader.spelling, zoned=bool(hints.timezone)), FRAME.name)
            reader.vocabulary.check_all_used()
            return reader.finish()
    given = [paths] if isinstance(paths, str | Path) else list(paths)
    if any(map(is_frame, given)):
        raise InputError("give one DataFrame, not a list: join them with pandas.concat")
    files = list(dict.fromkeys(map(Path, given)))
    if not files:
        raise InputError("no meter file was given")
    reader.add_files(files)
    reader.vocabulary.check_all_used()
    return reader.finish()


def salvage_meters(path: Path, hints: Hints, member: str) -> tuple[Meters, tuple[str, ...]]:
    """What can be read of one file, and the faults that were passed over.

    `member` is the name for readings that name none. A faulty row leaves its reading missing, and a faulty
    member, or file in an archive, is left out. A fault of the whole file still raises `InputError`.
    A `--column` that names nothing here is no fault, since it may be meant for another file.
    """
    reader = _Reader(hints, Notes(salvaging=True))
    reader.add_file(path, [path], member)
    meters, faults = reader.finish(), list(dict.fromkeys(reader.notes.faults))
    if not meters.series:
        raise InputError(faults[0])
    more = [f"{path}: and {len(faults) - _MOST_FAULTS:,} more faults"] * (len(faults) > _MOST_FAULTS)
    return meters, (*faults[:_MOST_FAULTS], *more)


def default_member(path: Path, files: Sequence[Path]) -> str:
    """The file's name, with as much of its path as tells it from the others."""
    twins = [other for other in files if other != path and _stem(other) == _stem(path)]
    folder = path.absolute().parent.name
    if any(other.absolute().parent.name == folder for other in twins):
        return str(path)
    return f"{folder}/{_stem(path)}" if twins else _stem(path)


def _stem(path: Path) -> str:
    return Path(path.name.removesuffix(".gz")).stem


def _without_periods(archive: Path, paths: Sequence[Path]) -> list[Path]:
    """The paths in an archive, with the month or date taken out of those that differ in nothing else."""
    bare = []
    for path in paths:
        parts = (
            _PERIOD.sub("", part).strip(" _-") for part in path.relative_to(archive).with_suffix("").parts
        )
        name = "/".join(part for part in parts if part.strip("."))
        bare.append(archive / f"{name}{path.suffix}" if name else archive)
    files = Counter(bare)
    return [own if files[own] > 1 else path for path, own in zip(paths, bare, strict=True)]


class _Reader:
    """Gathers each member's tracks from one file after another."""

    def __init__(self, hints: Hints, notes: Notes) -> None:
        self.hints, self.notes, self.vocabulary = hints, notes, Vocabulary(hints.columns)
        self.spelling = Spelling(hints.encoding, hints.decimal, hints.date_order, has_flags=True)
        self._zone = find_zone(hints.timezone) if hints.timezone else None
        self._members: dict[str, list[Track]] = {}
        self._named_after_files: set[str] = set()
        self._without_readings: list[NoReadingsError] = []

    def add_files(self, given: Sequence[Path]) -> None:
        """A folder reads as an archive does."""
        owners: dict[Path, Path] = {}
        for path in given:
            if not path.is_dir():
                owners[path] = path
                continue
            files, left_out = list_folder(path)
            owners |= zip(files, self._owners(path, files, left_out), strict=True)
        namesakes: dict[str, dict[Path, None]] = {}
        for owner in owners.values():
            namesakes.setdefault(_stem(owner), {})[owner] = None
        files = list(owners)
        for path, owner in owners.items():
            with self._passing_empty():
                self.add_file(path, files, default_member(owner, list(namesakes[_stem(owner)])))

    def add_file(self, path: Path, files: Sequence[Path], member: str) -> None:
        source = read_source(path, MAX_METER_FILE_BYTES, self.spelling, growing=self.hints.growing)
        if not is_archive(source):
            groups = self._tracks(source, member)
            del source  # Its bytes need not stay in memory while the tracks are measured.
            self._gather(path, groups)
            return
        archive = ZipArchive(source)
        # A utility gives the files in everyone's archive the same names.
        several = self.notes.salvaging or sum(one.suffix.lower() == ".zip" for one in files) > 1
        owners = self._owners(path, archive.paths, archive.left_out)
        distinct = list(dict.fromkeys(owners))
        for inner, owner in zip(archive.sources(), owners, strict=True):
            name = default_member(owner, [*distinct, *(one for one in files if one != path)])
            if several and len(distinct) == 1:
                name = member
            elif several and len(files) > 1:
                name = f"{member}/{name}"
            with self.notes.passing_faults(), self._passing_empty():
                self.add(inner, name)

    def _owners(self, holder: Path, files: Sequence[Path], left_out: Sequence[str]) -> list[Path]:
        """For each file in an archive or a folder, the path after which its member is named."""
        if left_out:
            self.notes.add(holder, f"left out {name_some(list(map(quote, left_out)))}: not tables")
        owners = _without_periods(holder, files)
        if len(set(owners)) < len(owners):
            self.notes.add(
                holder, "files whose names differ only in a month or date were read as one member's"
            )
        return owners

    @contextmanager
    def _passing_empty(self) -> Iterator[None]:
        """A grid operator sends sums and notices with its readings. They are refused only on their own."""
        try:
            yield
        except NoReadingsError as error:
            self._without_readings.append(error)
            self.notes.warn(error.path, f"{error.cause}: left out")

    def add(self, source: Source, member: str) -> None:
        self._gather(source.path, self._tracks(source, member))

    def _gather(self, path: Path, groups: Iterator[list[Track]]) -> None:
        names: dict[str, None] = {}
        faults = len(self.notes.faults)
        for tracks in groups:
            with self.notes.passing_faults():
                if measured := self._measure(tracks):
                    names[tracks[0].member] = None
                    self._members.setdefault(self.hints.member or tracks[0].member, []).extend(measured)
        if not names and len(self.notes.faults) > faults:
            raise InputError(self.notes.faults[-1])
        if not names:
            raise InputError("has no readings", path)
        if self.hints.member and len(names) > 1:
            raise InputError(
                f"--as-member is for files of one member, and this has {name_some(list(names))}", path
            )

    def finish(self) -> Meters:
        series = []
        for name in list(self._members):
            with self.notes.passing_faults(), self._passing_empty():
                tracks = self._members.pop(name)
                one = merge(name, tracks, self._zone, self.notes)
                if not one.wh and not self.notes.salvaging:  # Its readings may be in the next file salvaged.
                    raise NoReadingsError(f"has the allocation of {name!r}, and no readings", tracks[0].path)
                review(one, self.notes)
                series.append(one)
        if not series and self._without_readings:
            raise self._without_readings[0]
        review_succession([one for one in series if one.member in self._named_after_files], self.notes)
        return Meters(tuple(series), self.notes.lines())

    def _tracks(self, source: Source, member: str) -> Iterator[list[Track]]:
        hints, notes = self.hints, self.notes
        delivery = Delivery(source, hints, notes, member)
        self._named_after_files.add(member)
        if source.encoding == "cp1252" and not hints.encoding:
            delivery.note("is not UTF-8, and was read as Windows-1252 (--encoding overrides this)")
        if source.syntax:
            return self._without_ignored(read_document(delivery))
        if known := read_known_table(delivery, self.vocabulary):
            return self._without_ignored(known)
        sheets = find_sheets(source)
        if sheet := find_nem12(delivery, sheets):
            return self._without_ignored(read_nem12(delivery, sheet))
        tables = find_tables(source, list(map(with_plain_hours, sheets)), self.vocabulary, notes)
        layouts = (find_layout(table, self.vocabulary, hints, notes) for table in tables)
        return (tracks for number, one in enumerate(layouts) for tracks in read_tabular(one, number, member))

    def _without_ignored(self, groups: Iterator[list[Track]]) -> Iterator[list[Track]]:
        """A register of a known format has a fixed meaning, but the user may leave it out."""
        ignores = self.vocabulary.ignores
        return filter(None, ([track for track in own if not ignores(track.name)] for own in groups))

    def _measure(self, tracks: Sequence[Track]) -> list[Track]:
        """One member's tracks from one table, as intervals. A register with no value at all is not there."""
        hints, notes = self.hints, self.notes
        placed = [place(one, self._zone, notes) for one in tracks if not np.isnan(one.readings.values).all()]
        placed = [track for track in placed if not np.isnan(track.readings.values).all()]
        totals = find_totals(placed, hints, notes)
        measured = [measure(track, total, hints, notes) for track, total in zip(placed, totals, strict=True)]
        measured = with_allocation([track for track in measured if len(track.readings.times)], notes)
        measured = sort_channels(measured, notes)
        if not (found := {track.meaning.channel for track in measured} - {""}):
            notes.add(tracks[0].member, f"has no readings in {tracks[0].path}")
            return []
        found |= {track.meaning.channel for track in placed}
        blank = tuple(name for name in CHANNELS if name in {one.meaning.channel for one in tracks} - found)
        return [replace(track, blank_beside=blank) for track in measured] if blank else measured


def _long(frame: Any) -> "DataFrame":
    """A frame whose columns have two levels, a member and a channel, with a row for each member and time."""
    import pandas as pd

    if frame.ndim == 1 or frame.columns.nlevels != 2:
        return frame
    shares = [
        np.mean([bool(describe(str(name)).channel) for name in frame.columns.unique(at)]) for at in (0, 1)
    ]
    level = int(shares[0] > shares[1])
    members = {name: frame.xs(name, axis=1, level=level) for name in frame.columns.unique(level)}
    return pd.concat(members, names=["member"])

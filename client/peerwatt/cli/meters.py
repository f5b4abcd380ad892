"""`peerwatt meters`: how meter files were read."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from peerwatt.cli.commands import option
from peerwatt.cli.meter_options import MeterFiles, MeterFlags
from peerwatt.cli.options import Json
from peerwatt.cli.output import print_json, print_table, say
from peerwatt.errors import InputError

if TYPE_CHECKING:
    from peerwatt.meters.reader import Meters
    from peerwatt.meters.series import MeterSeries

Out = Annotated[Path | None, option("FILE", "Write the readings here in the plain form.")]


def meters(files: MeterFiles, reader: MeterFlags, out: Out = None, json: Json = False) -> None:
    """Show how meter files are read: totals, quality, allocation, gaps and what was assumed."""
    from peerwatt.meters.notes import WARNING
    from peerwatt.meters.plain import write_plain
    from peerwatt.meters.reader import read_meters

    hints = reader.hints()
    read = read_meters(files, hints)
    if out:
        if out.exists() and any(map(out.samefile, files)):
            raise InputError("is one of the files to read: give --out another name", out)
        if any(out.resolve().is_relative_to(folder.resolve()) for folder in files):
            raise InputError("is in a folder to read: give --out a place outside it", out)
        if any(one.allocated_wh or _provisional(one) for one in read.series):
            lost = f"{WARNING}{out}: the plain form keeps no allocation, and no mark on a provisional reading"
            read = replace(read, notes=(lost, *read.notes))
        write_plain(out, read.series)
    if json:
        print_json({"members": [_summary(series) for series in read.series], "notes": read.notes})
        return
    _print(read)
    if out:
        say(f"Wrote {out}")


def _summary(series: "MeterSeries") -> dict[str, object]:
    from peerwatt.files.clock import spell_time
    from peerwatt.meters.series import CHANNELS

    minutes = series.interval_seconds / 60
    totals = {channel: series.total_wh(channel) for channel in CHANNELS}
    totals |= {f"allocated_{channel}": series.total_allocated_wh(channel) for channel in CHANNELS[:2]}
    return {
        "member": series.member,
        "community": series.community or None,
        "intervals": len(series.starts),
        "interval_minutes": int(minutes) if minutes.is_integer() else minutes,
        "first_start": spell_time(series.starts[0], series.utc_offsets[0]),
        "last_start": spell_time(series.starts[-1], series.utc_offsets[-1]),
        "missing_intervals": series.missing_intervals,
        **{f"{channel}_kwh": None if wh is None else round(wh / 1000, 6) for channel, wh in totals.items()},
        "quality": {channel: series.grades(channel) for channel in series.wh},
    }


def _provisional(series: "MeterSeries") -> bool:
    return any(series.grades(channel)["provisional"] for channel in series.wh)


def _print(read: "Meters") -> None:
    from peerwatt.meters.notes import WARNING, spell_duration
    from peerwatt.meters.series import CHANNELS

    print_table(
        "Readings",
        ["Member", "First start", "Intervals", "Length", "Missing"],
        [
            [
                one.member,
                _summary(one)["first_start"],
                f"{len(one.starts):,}",
                spell_duration(one.interval_seconds),
                f"{one.missing_intervals:,}",
            ]
            for one in read.series
        ],
        text_columns=2,
    )
    channels = [channel for channel in CHANNELS if any(channel in one.wh for one in read.series)]
    print_table(
        "Energy, kWh",
        ["Member", *map(str.capitalize, channels)],
        [[one.member, *(_kwh(one.total_wh(channel)) for channel in channels)] for one in read.series],
    )
    if shared := [one for one in read.series if one.allocated_wh]:
        print_table(
            "The grid operator's allocation, kWh",
            ["Member", "Of the import", "Of the export"],
            [
                [one.member, *(_kwh(one.total_allocated_wh(channel)) for channel in CHANNELS[:2])]
                for one in shared
            ],
        )
    if graded := [(one, channel) for one in read.series for channel in one.quality]:
        rows = [
            [
                one.member,
                channel,
                ", ".join(f"{n:,} {name}" for name, n in one.grades(channel).items() if n),
            ]
            for one, channel in graded
        ]
        print_table("Quality", ["Member", "Channel", "Readings"], rows, text_columns=3)
    for note in read.notes:
        say(note if note.startswith(WARNING) else f"Note: {note}")


def _kwh(wh: float | None) -> str:
    return "-" if wh is None else f"{wh / 1000:,.3f}"

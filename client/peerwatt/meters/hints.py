"""What the user can tell the reader about a meter file that the file does not say."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from peerwatt.errors import InputError

_CHOICES = {
    "unit": ("wh", "kwh", "mwh", "w", "kw"),
    "stamp": ("start", "end"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "clock": ("utc", "local"),
    "readings": ("interval", "total"),
}


@dataclass(frozen=True)
class Hints:
    """Every field may be left out: the reader asks for one only when it cannot tell."""

    timezone: str | None = None
    """A zone such as "Europe/Dublin", or a fixed offset such as "+10:00"."""
    columns: Mapping[str, str] = field(default_factory=dict)
    """What a column or register holds, by its name in the file: `{"state": "import_kwh"}`."""
    unit: str | None = None
    """The unit of readings that name none: wh, kwh or mwh, or the mean power w or kw."""
    stamp: str | None = None
    """Whether a time stamp marks the "start" or the "end" of its interval."""
    date_order: str | None = None
    """dmy, mdy or ymd."""
    decimal: str | None = None
    """The decimal mark: "point" or "comma"."""
    encoding: str | None = None
    """The code page of a text file that is not Unicode."""
    clock: str | None = None
    """Whether Green Button stamps are "utc" or "local" time. "local" also takes NEM12 off market time."""
    readings: str | None = None
    """Whether each energy value is for one "interval" or is a running "total"."""
    member: str | None = None
    """The one member to whom all the files belong, whatever they call it."""
    interval_seconds: int | None = None
    """The length of an interval, where the stamps are too few or too uneven to show it."""
    growing: bool = False
    """Another program is appending to the file, so a last line with no newline is not finished."""

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value is None:
                continue
            if value.lower() not in choices:
                raise InputError(f"--{name.replace('_', '-')} is one of {', '.join(choices)}, not {value!r}")
            object.__setattr__(self, name, value.lower())
        if self.interval_seconds is not None and self.interval_seconds <= 0:
            raise InputError("--interval must be longer than zero")

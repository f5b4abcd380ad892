"""Options that several commands share."""

import re
from datetime import UTC, datetime, tzinfo
from pathlib import Path
from typing import Annotated

from peerwatt.cli.commands import option, switch
from peerwatt.cli.defaults import load_config
from peerwatt.errors import InputError


def parse_slot(text: str) -> int:
    """The seconds in a length of time such as "20s", "15m", "1h" or "2d"."""
    match = re.fullmatch(r"([0-9]{1,6}) *(s|m|min|h|d)", text.strip().lower())
    if not match or not int(match[1]):
        raise InputError(f"{text!r} is not a length of time such as 20s, 15m or 1h")
    return int(match[1]) * {"s": 1, "m": 60, "h": 3600, "d": 86_400}[match[2][0]]


def parse_wait(flag: str, text: str) -> int:
    """The seconds in a length of time that may be zero."""
    try:
        return 0 if re.fullmatch("0+ *[smhd]?", text.strip().lower()) else parse_slot(text)
    except InputError:
        raise InputError(f"{flag} takes a length of time such as 30m, 24h or 3d, not {text!r}") from None


def parse_settlement(text: str) -> str:
    """One of the two settlements in which a community shares."""
    if (settlement := text.strip().lower()) not in ("pool", "monthly"):
        raise InputError(f"a community's --settlement is pool or monthly, not {text!r}")
    return settlement


def parse_zone(name: str | None) -> tzinfo:
    """The zone that `--timezone` names, or UTC."""
    if name is None:
        return UTC
    from peerwatt.files.clock import find_zone

    return find_zone(name)


def parse_time(flag: str, text: str | None, zone: tzinfo) -> datetime | None:
    """A date or a time, read in `zone` unless it has an offset of its own."""
    if text is None:
        return None
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise InputError(
            f"{flag} takes a date or time such as 2024-03-24 or 2024-03-24T06:00, not {text!r}"
        ) from None
    if moment.tzinfo:
        return moment
    moment = moment.replace(tzinfo=zone)
    if moment.utcoffset() != moment.replace(fold=1).utcoffset() and moment.time() != datetime.min.time():
        raise InputError(
            f"{flag} {text} falls in a change of the clock: add its offset, as in {moment.isoformat()}"
        )
    return moment


Config = Annotated[
    Path | None,
    option(
        "FILE",
        "A TOML file of settings, named as the flags. Flags win.",
        "--config",
        is_eager=True,
        callback=load_config,
    ),
]
Json = Annotated[bool, switch("--json", "Print one JSON object and nothing else.")]
Seed = Annotated[int, option("N", "Fixes the salts, and so the draw that breaks ties.", min=0)]
FeeBps = Annotated[int, option("N", "The grid fee, in basis points of a seller's receipts.")]
MechanismName = Annotated[str, option("NAME", "The auction rule: {mechanisms}.", "--mechanism")]

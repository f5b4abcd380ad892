"""One number from a device, read from a message that may hold anything."""

import math
import re
from datetime import datetime
from typing import NamedTuple

from peerwatt.files.nested_text import parse_json
from peerwatt.services.agent.devices.settings import InputName, Sensor

MAX_PAYLOAD_BYTES = 16_384
MAX_POWER_W = 1_000_000

_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]{1,3})?")
_RANGES = {"power": (-MAX_POWER_W, MAX_POWER_W, "W"), "total": (0, 10**9, "kWh"), "charge": (0, 100, "%")}
_LAST_TIME = 10**10
_NO_VALUE = re.compile(rb'\s*(|unavailable|unknown|none|null|\{\s*"value"\s*:\s*null\s*\})\s*', re.IGNORECASE)
_ONLINE = (b"online", b"true", b"on", b"1")


class Sample(NamedTuple):
    """`time` is Unix time, or None if the message gave none."""

    value: float
    time: float | None = None


def kind_of(name: InputName) -> str:
    """An input is a "power" in W, a "total" in kWh or a "charge" in percent."""
    return name.partition("_")[2]


def has_no_value(payload: bytes) -> bool:
    """Whether this is how a device says that a sensor has failed, or is not there."""
    return len(payload) < 100 and bool(_NO_VALUE.fullmatch(payload))


def says_online(payload: bytes) -> bool:
    return payload.strip().lower() in _ONLINE


def read_sample(payload: bytes, name: InputName, source: Sensor) -> Sample:
    """Raises `ValueError` with the cause. The cause never quotes the payload, so it cannot flood a log."""
    least, most, unit = _RANGES[kind_of(name)]
    least = -most if name == "net_total" else least
    content, time = _content(payload), None
    if isinstance(content, dict) and source.key == "value":
        named = content.get("unit", unit)
        if source.scale == 1 and not (isinstance(named, str) and named.casefold() == unit.casefold()):
            raise ValueError(f"its unit is not {unit}: set this input's scale")
        time = _time(content["time"]) if "time" in content else None
    if isinstance(content, dict) or source.key != "value":
        content = _at(content, source.key)
    if not least <= (value := _number(content) * source.scale) <= most:
        raise ValueError(f"it is outside {least:,} to {most:,} {unit}")
    return Sample(value, time)


def _content(payload: bytes) -> object:
    try:
        text = payload.decode("utf-8-sig").strip()
        return text if _NUMBER.fullmatch(text) else parse_json(text)
    except ValueError:
        raise ValueError("it is neither a number with a decimal point nor JSON") from None


def _at(content: object, key: str) -> object:
    if isinstance(content, dict) and key in content:
        return content[key]  # A key may itself hold dots, as an OBIS code does.
    if key == "*":
        return sum(map(_number, content)) if isinstance(content, list) and content else content
    first, _, rest = key.partition(".")
    if isinstance(content, list):
        content = {str(index): item for index, item in enumerate(content)}
    if not isinstance(content, dict) or first not in content:
        raise ValueError(f"it has no key {first!r}")
    return _at(content[first], rest) if rest else content[first]


def _number(content: object) -> float:
    if isinstance(content, int | float | str) and _NUMBER.fullmatch(text := str(content).strip()):
        return float(text)
    raise ValueError("its value is not a number")


def _time(content: object) -> float:
    try:
        time = _number(content)
    except ValueError:
        try:
            moment = datetime.fromisoformat(content if isinstance(content, str) else "")
            time = moment.timestamp() if moment.tzinfo else math.nan
        except ValueError:
            time = math.nan
    if not 0 < time < _LAST_TIME:
        raise ValueError("its time is neither Unix seconds nor ISO 8601 with an offset")
    return time

"""Decoding the market's logs.

An audit decodes hundreds of thousands of them, so each event's ABI is turned once into plain word readers.
They are as strict as eth-abi: a value out of range or a stray byte is an error.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

from eth_abi import abi
from eth_abi.exceptions import DecodingError

from peerwatt.chain.addresses import checksummed
from peerwatt.chain.builds import Entry, event_topics, market_entries, types_of
from peerwatt.chain.node import Log
from peerwatt.chain.structs import (
    Charge,
    CloseTerms,
    ContractTerms,
    PostedTrade,
    Role,
    rejection_of,
    unpack_entry,
    unpack_line,
    unpack_step,
)
from peerwatt.market.orders import Band

_Reader = Callable[[str], Any]
_WORD = 64
_CACHED_WORDS = 256
"""Neighbouring logs repeat most of their words, such as the auction, a price or a zero."""
_NAMED: Mapping[str, Callable[..., Any]] = {
    "Entry": unpack_entry,
    "Line": unpack_line,
    "Step": unpack_step,
    "enum Rejection": rejection_of,
    "enum Role": Role,
    "struct Band": Band,
    "struct BandChange": lambda slot, band: (slot, band),
    "struct Charge": Charge,
    "struct CloseTerms": CloseTerms,
    "struct Trade": PostedTrade,
}


class Event(NamedTuple):
    """A decoded log. `arguments` has the names in `EventsLib.sol`, and Python's structs and enums."""

    name: str
    arguments: Mapping[str, Any]
    log: Log


def decode(log: Log) -> Event:
    """Raises `ValueError` if the log is not a well-formed event of the market."""
    layout = _layouts().get(log.topics[0] if log.topics else "")
    if layout is None:
        raise ValueError("not an event of the market")
    return Event(layout.name, layout.read(log), log)


class _Layout:
    """An event whose fields have fixed sizes, but for one array at the end."""

    def __init__(self, entry: Entry) -> None:
        self.name: str = entry["name"]
        self._topics = [(item["name"], _reader(item)[0]) for item in entry["inputs"] if item["indexed"]]
        fields = [item for item in entry["inputs"] if not item["indexed"]]
        self._array = None
        if fields and fields[-1]["type"].endswith("[]"):
            self._array = (fields[-1]["name"], *_reader(fields.pop()))
        self._names = [item["name"] for item in fields]
        self._read_fields, self._size = _sequence(fields)

    def read(self, log: Log) -> dict[str, Any]:
        data, size = log.data[2:], self._size
        if len(log.topics) != len(self._topics) + 1:
            raise ValueError(f"{self.name} has the wrong topics")
        arguments = {}
        for (name, read), topic in zip(self._topics, log.topics[1:], strict=True):
            if len(topic) != _WORD + 2:
                raise ValueError(f"{self.name} has the wrong topics")
            arguments[name] = read(topic[2:])
        if self._array:
            name, read, width = self._array
            offset, count = int(data[size : size + _WORD], 16), int(data[size + _WORD : size + 2 * _WORD], 16)
            size += 2 * _WORD
            if 2 * offset != size - _WORD or len(data) != size + count * width:
                raise ValueError(f"{self.name} has a malformed list")
            arguments[name] = tuple([read(data[at : at + width]) for at in range(size, len(data), width)])
        elif len(data) != size:
            raise ValueError(f"{self.name} has the wrong length")
        arguments.update(zip(self._names, self._read_fields(data), strict=True))
        return arguments


class _OpenedLayout:
    name = "Opened"

    def __init__(self, entry: Entry) -> None:
        self._types = types_of(entry["inputs"])

    def read(self, log: Log) -> dict[str, Any]:
        data = bytes.fromhex(log.data[2:])
        try:
            values = abi.decode(self._types, data)
        except (DecodingError, OverflowError) as error:
            raise ValueError("Opened has malformed terms") from error
        if len(log.topics) != 1 or abi.encode(self._types, values) != data:
            raise ValueError("Opened has malformed terms")
        return {"terms": ContractTerms.decode(values[0])}


@cache
def _layouts() -> Mapping[str, _Layout | _OpenedLayout]:
    return {
        event_topics()[entry["name"]]: (_OpenedLayout if entry["name"] == "Opened" else _Layout)(entry)
        for entry in market_entries("event")
    }


def _sequence(items: Sequence[Entry]) -> tuple[Callable[[str], list[Any]], int]:
    """A reader of consecutive fields, and their length in hexadecimal digits."""
    spans, size = [], 0
    for read, width in map(_reader, items):
        spans.append((read, size, size + width))
        size += width
    return lambda data: [read(data[start:end]) for read, start, end in spans], size


def _reader(item: Entry) -> tuple[_Reader, int]:
    """A reader of one field, or of one element of an array, and its length in hexadecimal digits."""
    kind, named = item["type"].removesuffix("[]"), item["internalType"].removesuffix("[]")
    if kind == "tuple":
        read_fields, size = _sequence(item["components"])
        make = _NAMED[named]
        return lambda data: make(*read_fields(data)), size
    if kind == "bytes32":
        return bytes.fromhex, _WORD
    if kind == "address":
        return _address, _WORD
    if kind == "bool":
        return _integer("uint1", bool), _WORD
    return _integer(kind, _NAMED.get(named, int)), _WORD


def _integer(kind: str, make: Callable[[int], Any]) -> _Reader:
    bits, signed = int(kind.lstrip("uint")), kind.startswith("int")
    low = -(2 ** (bits - 1)) if signed else 0
    high = low + 2**bits

    @lru_cache(maxsize=_CACHED_WORDS)
    def read(word: str) -> Any:
        value = int.from_bytes(bytes.fromhex(word), signed=signed)
        if not low <= value < high:
            raise ValueError(f"a value does not fit {kind}")
        return make(value)

    return read


@lru_cache(maxsize=16_384)
def _address(word: str) -> str:
    if not word.startswith("0" * 24):
        raise ValueError("a value is not an address")
    return checksummed(f"0x{word[24:]}")

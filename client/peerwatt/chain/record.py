"""A market's saved history: its raw logs, and what the contract said of itself at the last block."""

import json
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, TextIO, TypeVar

from peerwatt.chain.addresses import parse_address
from peerwatt.chain.market import Market
from peerwatt.chain.node import Log
from peerwatt.chain.structs import Status
from peerwatt.errors import InputError, file_must_be, located
from peerwatt.files.clock import Clock
from peerwatt.files.output import replacing
from peerwatt.files.streams import JsonScanner, Stream
from peerwatt.files.text import MEGABYTE, Spelling, quote, read_source
from peerwatt.market.units import format_money, parse_money

_T = TypeVar("_T")
_Opener = Callable[[], TextIO]

FORMAT = "peerwatt-record"
VERSION = 1
MAX_BYTES = 1_000 * MEGABYTE
"""The largest record that is read into memory."""
MAX_STREAMED_BYTES = 200_000 * MEGABYTE

_HEAD_KEYS = {"format", "version", "deployment", "labels", "closing"}
_QUANTITY = re.compile(r"0x[0-9a-f]{1,15}")
_HASH = re.compile(r"0x[0-9a-f]{64}")
_DATA = re.compile(r"0x[0-9a-f]*")
_KINDS = {dict: "an object", list: "a list", str: "text", int: "a whole number"}


@dataclass(frozen=True)
class Labels:
    """What makes a record readable. None of it is on the chain, so an audit cannot check it."""

    names: Mapping[str, str] = field(default_factory=dict)
    clock: Clock | None = None
    community: str = ""


@dataclass(frozen=True)
class Snapshot:
    """The contract's own state at one block. Money is in 1e-18 of the currency."""

    block: int
    block_hash: str
    time: int
    event_count: int
    latest_auction: int
    latest_status: Status
    admin: str
    held: int
    undistributed: int
    balances: Mapping[str, int]
    owed: Mapping[str, int]
    """The retailer's debts to members, or in a monthly market their debts to the reserve. None is zero."""

    @classmethod
    def read(cls, market: Market, accounts: Iterable[str], block: int | None = None) -> "Snapshot":
        """The state at `block`, or at the latest."""
        pinned = market.node.block(block)
        at = pinned.number
        latest = market.contract.view("latestAuction", block=at)
        states = {account: market.account(account, at) for account in accounts}
        return cls(
            block=at,
            block_hash=pinned.hash,
            time=pinned.time,
            event_count=market.contract.view("eventCount", block=at),
            latest_auction=latest,
            latest_status=market.auction(latest, at).status,
            admin=market.admin(at),
            held=market.token.view("balanceOf", market.address, block=at) * market.scale,
            undistributed=market.contract.view("undistributed", block=at),
            balances={account: state.balance for account, state in states.items()},
            owed={account: state.owed for account, state in states.items() if state.owed},
        )


@dataclass(frozen=True)
class Record:
    chain_id: int
    market: str
    logs: Sequence[Log] = field(repr=False)
    closing: Snapshot = field(repr=False)
    labels: Labels = Labels()


def write_record(path: Path, record: Record) -> None:
    """Writes one JSON object, with each log on a line of its own in the spelling of `eth_getLogs`."""
    closing = record.closing
    head = {
        "format": FORMAT,
        "version": VERSION,
        "deployment": {"chain_id": record.chain_id, "market": record.market},
        "labels": asdict(record.labels),
        "closing": asdict(closing)
        | {"held": format_money(closing.held), "undistributed": format_money(closing.undistributed)}
        | {"balances": _spelled(closing.balances), "owed": _spelled(closing.owed)}
        | {"latest_status": closing.latest_status.name.lower()},
    }
    with replacing(path) as file:
        file.write(json.dumps(head, indent=1).removesuffix("\n}") + ',\n "logs": [')
        for index, log in enumerate(record.logs):
            place = {
                "blockNumber": hex(log.block),
                "logIndex": hex(log.position),
                "transactionHash": log.transaction,
            }
            file.write(
                f"{',' if index else ''}\n{json.dumps(place | {'topics': log.topics, 'data': log.data})}"
            )
        file.write("\n]}\n")


def read_record(path: Path) -> Record:
    """The whole record, in memory. Only its form is checked: an audit says whether its logs make sense."""
    record = open_record(path, MAX_BYTES)
    return replace(record, logs=list(iter(record.logs)))


def open_record(path: Path, max_bytes: int = MAX_STREAMED_BYTES) -> Record:
    """A record whose logs stay in the file. A malformed log raises `InputError` when it is reached."""
    try:
        opener = _file_opener(path, max_bytes)
        head = opener and _read_head(opener, path)
    except (OSError, UnicodeError):
        opener = None
    if not opener:
        # A pipe can be read only once, and other encodings are told apart by looking at all of the text.
        source = read_source(path, MAX_BYTES, Spelling())
        if source.encoding is None:
            raise InputError("is a zip archive: unpack it first", path)
        opener, head = source.open, _read_head(source.open, path)
    with located(path):
        return _record(head, Stream(partial(_read_logs, opener, path)))


def _spelled(amounts: Mapping[str, int]) -> dict[str, str]:
    return {account: format_money(amount) for account, amount in amounts.items()}


def _file_opener(path: Path, max_bytes: int) -> _Opener | None:
    """None unless the path is an ordinary file that begins a JSON object in Unicode."""
    if not path.is_file():
        return None
    if path.stat().st_size > max_bytes:
        raise InputError(f"is past the size limit of {max_bytes // MEGABYTE} MB", path)
    with path.open("rb") as file:
        encoding = json.detect_encoding(file.read(4))
    with path.open(encoding=encoding) as text:
        if JsonScanner(text, path).peek() != "{":
            return None
    return partial(path.open, encoding=encoding, newline="\n")


def _read_head(opener: _Opener, path: Path) -> object:
    """All but the logs. As Peerwatt writes a record they come last, so they need not be read for this."""
    with opener() as text:
        scanner, head = JsonScanner(text, path), {}
        if scanner.peek() != "{":
            return scanner.value()
        for key in scanner.names():
            if key != "logs" or scanner.peek() != "[":
                head[key] = scanner.value()
            elif head.keys() >= _HEAD_KEYS:
                return head | {key: []}
            else:
                head[key] = list(deque(scanner.items(), maxlen=0))
        scanner.end()
        return head


def _read_logs(opener: _Opener, path: Path) -> Iterator[Log]:
    try:
        with file_must_be("read", path), opener() as text:
            scanner = JsonScanner(text, path)
            for key in scanner.names():
                if key != "logs":
                    scanner.value()
                    continue
                for number, raw in enumerate(scanner.items(), 1):
                    try:
                        log = _log(raw if isinstance(raw, dict) else {})
                    except InputError as error:
                        raise InputError(f"log {number}: {error}", path) from None
                    yield log
            scanner.end()
    except UnicodeError as error:
        raise InputError(f"is not valid text: {error}", path) from error


def _log(raw: Mapping[str, Any]) -> Log:
    topics, data = raw.get("topics"), _data(raw.get("data"))
    if not isinstance(topics, list):
        raise InputError("topics must be a list")
    return Log(
        _quantity(str(raw.get("blockNumber")), "blockNumber"),
        _quantity(str(raw.get("logIndex")), "logIndex"),
        _transaction(str(raw.get("transactionHash"))),
        tuple(map(_topic, map(str, topics))),
        data,
    )


def _data(value: Any) -> str:
    try:
        # Most of a record is data, and this is several times quicker than the pattern.
        if value[:2] == "0x" and bytes.fromhex(digits := value[2:]).hex() == digits:
            return str(value)
    except (KeyError, TypeError, ValueError):
        pass
    if len(data := _hexadecimal(value, _DATA, "data")) % 2:
        raise InputError("data has half a byte")
    return data


# Neighbouring logs repeat most of these. The caches check each once, and let the logs share one copy.
@lru_cache(maxsize=16_384)
def _quantity(text: str, name: str) -> int:
    return int(_hexadecimal(text, _QUANTITY, name), 16)


@lru_cache(maxsize=16_384)
def _topic(text: str) -> str:
    return _hexadecimal(text, _HASH, "a topic")


@lru_cache(maxsize=16)
def _transaction(text: str) -> str:
    return _hexadecimal(text, _HASH, "transactionHash")


def _hexadecimal(value: object, form: re.Pattern[str], name: str) -> str:
    if isinstance(value, str) and (form.fullmatch(value) or form.fullmatch(value := value.lower())):
        return value
    raise InputError(f"{name} must be 0x and {'64 ' * (form is _HASH)}hexadecimal digits")


class _Object:
    """A JSON object whose errors say where in the file they are."""

    def __init__(self, raw: dict[str, Any], place: str = "") -> None:
        self.raw, self._place = raw, place

    def get(self, key: str, kind: type) -> Any:
        if type(value := self.raw.get(key)) is not kind:
            cause = f"must be {_KINDS[kind]}" if key in self.raw else "is missing"
            raise InputError(f"{self._place}{key} {cause}")
        return value

    def object(self, key: str) -> "_Object":
        return _Object(self.get(key, dict), f"{self._place}{key}.")

    def number(self, key: str, least: int = 0) -> int:
        if not least <= (value := self.get(key, int)) < 2**64:
            raise InputError(f"{self._place}{key} is out of range")
        return int(value)

    def text(self, key: str, parse: Callable[[str], _T]) -> _T:
        text = self.get(key, str)
        try:
            return parse(text)
        except InputError as error:
            raise InputError(f"{self._place}{key}: {str(error)[:200]}") from None

    def by_address(self, parse: Callable[[str], _T]) -> dict[str, _T]:
        values = {parse_address(key): self.text(key, parse) for key in self.raw}
        if len(values) < len(self.raw):
            raise InputError(f"{self._place.rstrip('.')} lists an address twice")
        return values


def _record(document: object, logs: Sequence[Log]) -> Record:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError("is not a Peerwatt record, such as the record.json that `peerwatt run --out` writes")
    top = _Object(document)
    if (version := top.number("version")) != VERSION:
        raise InputError(f"is a record of version {version}, and this Peerwatt reads version {VERSION}")
    top.get("logs", list)
    deployment = top.object("deployment")
    return Record(
        deployment.number("chain_id"),
        deployment.text("market", parse_address),
        logs,
        _closing(top.object("closing")),
        _labels(top.object("labels")) if "labels" in document else Labels(),
    )


def _closing(raw: _Object) -> Snapshot:
    return Snapshot(
        block=raw.number("block"),
        block_hash=raw.text("block_hash", lambda text: _hexadecimal(text, _HASH, "it")),
        time=raw.number("time"),
        event_count=raw.number("event_count"),
        latest_auction=raw.number("latest_auction"),
        latest_status=raw.text("latest_status", _status),
        admin=raw.text("admin", parse_address),
        held=raw.text("held", _money),
        undistributed=raw.text("undistributed", _money),
        balances=raw.object("balances").by_address(_money),
        owed=raw.object("owed").by_address(_money),
    )


def _labels(labels: _Object) -> Labels:
    raw, clock = labels.raw, None
    if raw.get("clock") is not None:
        given = labels.object("clock")
        start = given.number("start", least=-(2**63))
        clock = Clock(given.number("first_slot"), start, given.number("slot_seconds", least=1))
    names = labels.object("names").by_address(_name) if "names" in raw else {}
    return Labels(names, clock, labels.text("community", _name) if "community" in raw else "")


def _status(text: str) -> Status:
    if text.upper() not in Status.__members__:
        raise InputError(f"{quote(text)} is not the status of an auction")
    return Status[text.upper()]


def _money(text: str) -> int:
    """An amount of any size that a token can report, which is more than `parse_money` takes."""
    match = re.fullmatch(r"([0-9]{1,78})(\.[0-9]{1,18})?", text)
    if not match:
        raise InputError(f"{quote(text)} is not an amount of money")
    return int(match[1]) * parse_money("1") + parse_money(f"0{match[2] or ''}")


def _name(text: str) -> str:
    """JSON can spell half of a surrogate pair, which no file or terminal can hold."""
    return text.encode(errors="replace").decode()

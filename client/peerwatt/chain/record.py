"""A market's saved history: its raw logs, and what the contract said of itself at the last block."""

import json
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Annotated, Any, TextIO, TypeVar

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, GetPydanticSchema

from peerwatt.chain.addresses import parse_address
from peerwatt.chain.market import Market
from peerwatt.chain.node import Log
from peerwatt.chain.structs import Status
from peerwatt.errors import InputError, file_must_be
from peerwatt.files.clock import Clock
from peerwatt.files.output import replacing
from peerwatt.files.stored import validated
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


def _by_address(raw: object) -> object:
    """Runs before the values are checked, so that no error shows a key that is not an address."""
    if not isinstance(raw, dict):
        return raw
    values = {parse_address(key): value for key, value in raw.items()}
    if len(values) < len(raw):
        raise InputError("lists an address twice")
    return values


_FROM_TEXT = GetPydanticSchema(lambda _, schema_of: schema_of(str))
_Number = Annotated[int, Field(strict=True, ge=0, lt=2**64)]
_Address = Annotated[str, AfterValidator(parse_address)]
_Name = Annotated[str, AfterValidator(_name)]
_Money = Annotated[int, _FROM_TEXT, AfterValidator(_money)]
_ByAddress = Annotated[Mapping[str, _T], BeforeValidator(_by_address)]


class _Clock(BaseModel):
    first_slot: _Number
    start: int = Field(strict=True, ge=-(2**63), lt=2**64)
    slot_seconds: int = Field(strict=True, ge=1, lt=2**64)


_ReadClock = Annotated[Clock, BeforeValidator(lambda raw: dict(_Clock.model_validate(raw)))]


@dataclass(frozen=True)
class Labels:
    """What makes a record readable. None of it is on the chain, so an audit cannot check it."""

    names: _ByAddress[_Name] = field(default_factory=dict)
    clock: _ReadClock | None = None
    community: _Name = ""


@dataclass(frozen=True)
class Snapshot:
    """The contract's own state at one block. Money is in 1e-18 of the currency."""

    block: _Number
    block_hash: Annotated[str, AfterValidator(lambda text: _hexadecimal(text, _HASH, "it"))]
    time: _Number
    event_count: _Number
    latest_auction: _Number
    latest_status: Annotated[Status, _FROM_TEXT, AfterValidator(_status)]
    admin: _Address
    held: _Money
    undistributed: _Money
    balances: _ByAddress[_Money]
    owed: _ByAddress[_Money]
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


class _Deployment(BaseModel):
    chain_id: _Number
    market: _Address


class _Head(BaseModel):
    version: _Number
    logs: list[object]
    deployment: _Deployment
    closing: Snapshot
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
    return _record(head, Stream(partial(_read_logs, opener, path)), path)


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


def _record(document: object, logs: Sequence[Log], path: Path) -> Record:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        cause = "is not a Peerwatt record, such as the record.json that `peerwatt run --out` writes"
        raise InputError(cause, path)
    if type(version := document.get("version")) is int and version != VERSION:
        raise InputError(f"is a record of version {version}, and this Peerwatt reads version {VERSION}", path)
    head = validated(_Head, document, path)
    return Record(head.deployment.chain_id, head.deployment.market, logs, head.closing, head.labels)

"""The JSON files that Peerwatt writes for itself. Each says what it is and which version of its format.

Settings and messages are checked against their models here too, so that all faults are worded alike.
"""

from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from peerwatt.errors import InputError, file_must_be
from peerwatt.files.nested_text import parse_json
from peerwatt.files.output import write_json

_Model = TypeVar("_Model", bound=BaseModel)

VERSION = 1
MAX_STORED_BYTES = 1_000_000
_MOST_FAULTS = 5
_FAULTS = {"missing": "is missing", "extra_forbidden": "is not a known key", "model_type": "must be a table"}


class Document(BaseModel):
    """It never changes, takes no unknown key or infinite number, and keeps its content out of errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)


def write_stored(path: Path, kind: str, content: BaseModel, *, private: bool = False) -> None:
    header = {"format": f"peerwatt-{kind}", "version": VERSION}
    write_json(path, header | content.model_dump(mode="json"), private=private)


def read_stored(path: Path, kind: str, model: type[_Model], *, limit: int = MAX_STORED_BYTES) -> _Model:
    content = read_json_object(path, f"a {kind} file", limit)
    if content.pop("format", None) != f"peerwatt-{kind}":
        raise InputError(f"is not a {kind} file", path)
    if (version := content.pop("version", None)) != VERSION:
        raise InputError(f"has format version {version!r}, and this Peerwatt reads version {VERSION}", path)
    return validated(model, content, path)


def read_json_object(path: Path, what: str, limit: int = MAX_STORED_BYTES) -> dict[str, Any]:
    """A small JSON object. No error quotes the file, which may hold a key."""
    with file_must_be("read", path), path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise InputError(f"is not {what}: it is over {limit:,} bytes", path)
    try:
        content = parse_json(data)
    except ValueError:
        content = None
    if not isinstance(content, dict):
        raise InputError(f"is not {what}: it is not a JSON object", path)
    return content


def validated(model: type[_Model], content: object, path: Path | None, table: str = "") -> _Model:
    """`content` as `model`, or an error that names each key at fault, under the name of its `table`."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        faults = []
        for fault in error.errors()[:_MOST_FAULTS]:
            key = ".".join(map(str, (table, *fault["loc"]) if table else fault["loc"]))
            cause = fault["msg"].removeprefix("Value error, ")
            if fault["type"] in _FAULTS:
                faults.append(f"{key!r} {_FAULTS[fault['type']]}")
            else:
                faults.append(f"{key}: {cause}" if key else cause)
        raise InputError("; ".join(faults), path) from None


def first_fault(error: ValidationError) -> str:
    """The place and cause of a document's first fault. It quotes no salt."""
    fault = error.errors()[0]
    place = ".".join(str(part)[:40] for part in fault["loc"])
    cause = fault["msg"].removeprefix("Value error, ")
    return f"{place}: {cause}" if place else cause

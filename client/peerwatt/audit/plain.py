"""A replay's objects as compressed JSON, and back. Reading imports nothing, and never gives a function.

An object is stored as the name of its class and its attributes, so new state needs no code here. A
`cached_property` is left out, and is worked out again. Anything but a JSON scalar is a list that begins with
its kind.
"""

import json
import sys
import zlib
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import fields, is_dataclass
from enum import Enum
from functools import cache, cached_property, partial
from typing import Any

_SCALARS = frozenset({type(None), bool, int, float, str})
_STANDARD = {kind.__name__: kind for kind in (int, tuple, list, set, dict, defaultdict, Counter)}
_FEW = 8
_STATE_PACKAGES = ("peerwatt.audit.", "peerwatt.market.")
_RECORD_PACKAGES = ("peerwatt.chain.", "peerwatt.files.clock")
"""These also hold senders and nodes, so only their enums, named tuples and dataclasses are stored."""


def dumps(value: object) -> bytes:
    """Raises `TypeError` for what is not data."""
    text = json.dumps(_Writer().write(value), separators=(",", ":"), check_circular=False)
    return zlib.compress(text.encode(), level=1)


def loads(content: bytes) -> Any:
    """Raises `ValueError` for what `dumps` cannot have written."""
    try:
        return _Reader().read(json.loads(zlib.decompress(content)))
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, zlib.error) as error:
        raise ValueError(f"it is not stored data ({error})") from error


class _Writer:
    def __init__(self) -> None:
        self._seen: dict[int, int] = {}
        """The place of each mutable object, so that what was shared is shared again."""

    def write(self, value: Any) -> Any:
        kind: type = type(value)
        if kind in _SCALARS:
            return value
        if kind is bytes:
            return ["bytes", value.hex()]
        if kind is range:
            return ["range", value.start, value.stop, value.step]
        if isinstance(value, Enum):
            return ["enum", _name_of(kind), self.write(value.value)]
        if isinstance(value, tuple):
            return ["fixed", _name_of(kind), self._items(value)]
        if id(value) in self._seen:
            return ["again", self._seen[id(value)]]
        self._seen[id(value)] = len(self._seen)
        name, attributes = _name_of(kind), _attributes(value)
        factory = value.default_factory if isinstance(value, defaultdict) else None
        items: Any = value.items() if isinstance(value, dict) else value
        return [
            "object",
            name,
            factory and _name_of(factory),
            self._items(items) if isinstance(value, dict | list | set) else None,
            {key: self.write(one) for key, one in attributes.items()},
        ]

    def _items(self, items: Collection[Any]) -> list[Any]:
        """Rows go column by column, which leaves nearly all of the work to the JSON library."""
        kinds = set(map(type, items))
        kind = next(iter(kinds)) if len(kinds) == 1 else object
        if issubclass(kind, str | Enum) and len(items) > _FEW:
            places = {item: place for place, item in enumerate(dict.fromkeys(items))}
            return ["repeats", list(map(self.write, places)), list(map(places.__getitem__, items))]
        if kinds <= _SCALARS:
            return ["scalars", list(items)]
        if issubclass(kind, tuple) and len(set(map(len, items))) == 1 and all(items):
            return ["columns", _name_of(kind), [self._items(column) for column in zip(*items, strict=True)]]
        return ["each", [self.write(item) for item in items]]


class _Reader:
    def __init__(self) -> None:
        self._seen: list[object] = []

    def read(self, stored: Any) -> Any:
        if type(stored) in _SCALARS:
            return stored
        match stored:
            case ["fixed", name, items]:
                return tuple.__new__(_class_named(name), self._items(items))
            case ["object", name, factory, items, dict(attributes)]:
                return self._object(_class_named(name), factory, items, attributes)
            case ["again", int(place)]:
                return self._seen[place]
            case ["enum", name, value]:
                return _enum_named(name)(self.read(value))
            case ["bytes", str(text)]:
                return bytes.fromhex(text)
            case ["range", int(start), int(stop), int(step)]:
                return range(start, stop, step)
        raise ValueError("it holds a value of no known kind")

    def _object(self, kind: Any, factory: str | None, items: Any, attributes: dict[str, Any]) -> Any:
        base: Any = next(one for one in (defaultdict, dict, list, set, object) if issubclass(kind, one))
        self._seen.append(value := base.__new__(kind))
        if factory:
            value.default_factory = _class_named(factory)
        if base is not object:
            fill = list.extend if base is list else base.update
            fill(value, self._items(items))
        for key, one in attributes.items():
            object.__setattr__(value, key, self.read(one))
        return value

    def _items(self, stored: Any) -> Iterable[Any]:
        match stored:
            case ["scalars", list(items)]:
                return items
            case ["columns", name, list(columns)]:
                rows = zip(*map(self._items, columns), strict=True)
                return rows if name == "tuple" else map(partial(tuple.__new__, _class_named(name)), rows)
            case ["repeats", list(values), list(places)]:
                return map([self.read(value) for value in values].__getitem__, places)
            case ["each", list(items)]:
                return [self.read(item) for item in items]
        raise ValueError("it holds a collection of no known kind")


def _attributes(value: Any) -> dict[str, Any]:
    kind = type(value)
    if kind.__name__ in _STANDARD:
        return {}
    if is_dataclass(value) and not hasattr(value, "__dict__"):
        return {field.name: getattr(value, field.name) for field in fields(value)}
    return {
        key: one for key, one in vars(value).items() if not isinstance(getattr(kind, key, 0), cached_property)
    }


def _is_stored(kind: object) -> bool:
    if not isinstance(kind, type) or "." in kind.__qualname__:
        return False
    is_record = is_dataclass(kind) or issubclass(kind, Enum | tuple)
    return kind.__module__.startswith(_STATE_PACKAGES + _RECORD_PACKAGES * is_record)


@cache
def _name_of(kind: Any) -> str:
    if kind in _STANDARD.values():
        return str(kind.__name__)
    if not _is_stored(kind):
        raise TypeError(f"a checkpoint holds only data, and cannot hold {kind!r}")
    return f"{kind.__module__}.{kind.__name__}"


@cache
def _class_named(name: str) -> type:
    if name in _STANDARD:
        return _STANDARD[name]
    module, _, last = name.rpartition(".")
    kind: type = vars(sys.modules[module])[last]
    if not _is_stored(kind):
        raise TypeError(f"{name} is not a kind of data")
    return kind


def _enum_named(name: str) -> type[Enum]:
    if not issubclass(kind := _class_named(name), Enum):
        raise TypeError(f"{name} is not an enum")
    return kind

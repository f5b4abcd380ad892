"""Everything that a program can be written against, a line each."""

import asyncio
import inspect
from dataclasses import fields, is_dataclass
from unittest.mock import MagicMock

import httpx
from typer.main import get_command

import peerwatt
from peerwatt.chain.builds import market_build, pooled_build, types_of
from peerwatt.cli import app
from peerwatt.services.operator.api import make_app


def surface():
    abis = *_abi("abi", market_build()), *_abi("pooled abi", pooled_build())
    return sorted({*_commands(get_command(app), "peerwatt"), *_python(), *abis, *_routes()})


def _commands(command, path):
    yield path
    for parameter in command.params:
        yield from (f"{path} {flag}" for flag in parameter.opts if flag.startswith("--"))
    for name, child in getattr(command, "commands", {}).items():
        yield from _commands(child, f"{path} {name}")


def _python():
    for name in peerwatt.__all__:
        value = getattr(peerwatt, name)
        yield f"python {name}"
        if inspect.isfunction(value):
            yield from (f"python {name}({parameter})" for parameter in inspect.signature(value).parameters)
        elif inspect.isclass(value):
            declared = [field.name for field in fields(value)] if is_dataclass(value) else []
            yield from (
                f"python {name}.{one}" for one in (*declared, *vars(value)) if not one.startswith("_")
            )


def _abi(label, build):
    for entry in build.abi:
        indexed = [" indexed" if item.get("indexed") else "" for item in entry["inputs"]]
        inputs = ",".join(map("".join, zip(types_of(entry["inputs"]), indexed, strict=True)))
        outputs = ",".join(types_of(entry.get("outputs", ())))
        yield f"{label} {entry['type']} {entry.get('name', '')}({inputs}) {outputs}".rstrip()


def _routes():
    """The operator's routes, and the JSON keys that they take and give."""
    served = make_app(MagicMock(), MagicMock(), "", lookout=MagicMock())
    client = httpx.AsyncClient(transport=httpx.ASGITransport(served), base_url="http://127.0.0.1")
    document = asyncio.run(client.get("/openapi.json")).json()
    for path, methods in document["paths"].items():
        yield from (f"route {method.upper()} {path}" for method in methods)
    for name, schema in document["components"]["schemas"].items():
        yield from (f"route key {name}.{key}" for key in schema.get("properties", ()))

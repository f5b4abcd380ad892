"""Everything that a program can be written against, a line each."""

import inspect
from dataclasses import fields, is_dataclass

from typer.main import get_command

import peerwatt
from peerwatt.chain.builds import market_build, types_of
from peerwatt.cli import app


def surface():
    return sorted({*_commands(get_command(app), "peerwatt"), *_python(), *_abi()})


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


def _abi():
    for entry in market_build().abi:
        indexed = [" indexed" if item.get("indexed") else "" for item in entry["inputs"]]
        inputs = ",".join(map("".join, zip(types_of(entry["inputs"]), indexed, strict=True)))
        outputs = ",".join(types_of(entry.get("outputs", ())))
        yield f"abi {entry['type']} {entry.get('name', '')}({inputs}) {outputs}".rstrip()

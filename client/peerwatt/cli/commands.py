"""How commands and their options are declared, and how `--help` shows them."""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import is_dataclass
from typing import Any

import typer
from typer.core import TyperCommand, TyperGroup


def option(metavar: str, description: str, *flags: str, **settings: Any) -> Any:
    """An option with a value. Without `flags`, it is named after its parameter."""
    return typer.Option(*flags, metavar=metavar, help=description, **settings)


def switch(flag: str, description: str, **settings: Any) -> Any:
    return typer.Option(flag, help=description, **settings)


def argument(metavar: str, description: str, **settings: Any) -> Any:
    return typer.Argument(metavar=metavar, help=description, **settings)


class App(typer.Typer):
    """A set of commands. Where a command's parameter is a dataclass, each of its fields is an option."""

    def __init__(self, name: str, description: str, **settings: Any) -> None:
        super().__init__(name=name, cls=_Group, help=description, no_args_is_help=True, **settings)

    def command(self, name: str | None = None, **settings: Any) -> Callable[[Any], Any]:
        register = super().command(name, cls=_Command, **settings)
        return lambda function: register(_flattened(function))

    def add(self, heading: str, *commands: "App | Callable[..., None]") -> None:
        """Adds commands, which `--help` lists under `heading`."""
        for command in commands:
            if isinstance(command, App):
                self.add_typer(command, rich_help_panel=heading)
            else:
                self.command(rich_help_panel=heading)(command)


def _flattened(function: Callable[..., None]) -> Callable[..., None]:
    def command(**values: Any) -> None:
        _call(function, values)

    options = {one.name: one.replace(kind=one.KEYWORD_ONLY) for one in _options(function)}
    ordered = sorted(options.values(), key=lambda one: one.name in ("config", "json"))
    command.__name__, command.__doc__ = function.__name__, function.__doc__
    command.__signature__ = inspect.Signature(ordered)  # type: ignore[attr-defined]
    command.__annotations__ = {one.name: one.annotation for one in ordered}
    return command


def _options(target: Any) -> Iterator[inspect.Parameter]:
    """The options of a command or a dataclass: its own, and then those of the dataclasses that it takes."""
    for one in sorted(inspect.signature(target).parameters.values(), key=_is_group):
        yield from _options(one.annotation) if _is_group(one) else [one]


def _call(target: Any, values: Mapping[str, Any]) -> Any:
    arguments = {
        name: _call(one.annotation, values) if _is_group(one) else values[name]
        for name, one in inspect.signature(target).parameters.items()
    }
    return target(**arguments)


def _is_group(parameter: inspect.Parameter) -> bool:
    return is_dataclass(parameter.annotation)


class _Group(TyperGroup):
    def format_commands(self, ctx: Any, formatter: Any) -> None:
        """Lists the commands under their headings, each with the whole of its first sentence."""
        sections: dict[str, list[tuple[str, str]]] = {}
        width = max(map(len, self.commands))
        for name, command in self.commands.items():
            sentence = re.split(r"(?<=\.)\s", command.help or "")[0]
            heading = getattr(command, "rich_help_panel", None) or "Commands"
            sections.setdefault(heading, []).append((name.ljust(width), sentence))
        _write(sections, formatter)


class _Command(TyperCommand):
    """Shows an argument by its metavar alone, to which Typer would add braces and a Python type."""

    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [one for one in self.params if one.param_type_name == "argument"]
        names = [(one.metavar or "", one.required) for one in arguments]
        return ["[OPTIONS]", *(name if required or "[" in name else f"[{name}]" for name, required in names)]

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": [], "Options": []}
        for one in self.get_params(ctx):
            flags, text = one.get_help_record(ctx) or ("", "")
            if one.param_type_name == "argument":
                sections["Arguments"].append((str(one.metavar), text))
            else:
                sections["Options"].append((flags, _with_names(text)))
        _write(sections, formatter)


def _write(sections: Mapping[str, list[tuple[str, str]]], formatter: Any) -> None:
    for heading, rows in sections.items():
        if rows:
            with formatter.section(heading):
                formatter.write_dl(rows)


def _with_names(text: str) -> str:
    """Fills in `{strategies}` and the like. Only now, since their modules are slow to import."""
    if "{" not in text:
        return text
    from peerwatt.agents.forecasts import FORECASTS
    from peerwatt.agents.strategies import strategy_names
    from peerwatt.market.mechanisms import mechanism_names

    names = {
        "mechanisms": mechanism_names(every=True),
        "strategies": strategy_names(),
        "forecasts": FORECASTS,
    }
    return text.format_map({kind: ", ".join(choices) for kind, choices in names.items()})

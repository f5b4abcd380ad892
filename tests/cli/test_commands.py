"""Groups of options, and what `--help` shows."""

import re
from dataclasses import dataclass
from typing import Annotated

import pytest
from typer.main import get_command

from peerwatt.cli import app
from peerwatt.cli.commands import App, option


def walk(command, *path):
    yield path, command
    for name, child in getattr(command, "commands", {}).items():
        yield from walk(child, *path, name)


COMMANDS = dict(walk(get_command(app)))


def help_of(path):
    command = COMMANDS[path]
    return command.get_help(command.context_class(command, info_name="peerwatt", terminal_width=80))


def test_the_commands_are_listed_by_who_uses_them(peerwatt):
    _, _, listing = peerwatt("--help").out.partition("\n\nFor ")
    sections = {
        section.partition(":")[0]: re.findall(r"^  (\w+) ", section, re.MULTILINE)
        for section in listing.split("\n\nFor ")
    }
    assert list(sections) == ["treasurers", "households", "researchers", "auditors", "those who run a node"]
    assert sorted(name for names in sections.values() for name in names) == sorted(COMMANDS[()].commands)
    for names, command in zip(
        sections.values(), ("close", "join", "compare", "audit", "devnet"), strict=True
    ):
        assert command in names


@pytest.mark.parametrize("path", [path for path in COMMANDS if path], ids=" ".join)
def test_a_command_is_listed_with_a_whole_sentence(path):
    listing, sentence = help_of(path[:-1]), COMMANDS[path].help.split(". ")[0].rstrip(".")
    assert f" {path[-1]} {sentence}." in " ".join(listing.split())
    assert f"{sentence}.." not in " ".join(listing.split())
    assert max(map(len, listing.splitlines())) <= 80


@pytest.mark.parametrize("path", COMMANDS, ids=" ".join)
def test_help_shows_no_python_type_and_names_every_value(path):
    assert not re.findall(r"<\w.*?>|[{}]|\b(?:str|int|Path)\b|list\[|\[\[|\.{4}", help_of(path))
    for one in COMMANDS[path].params:
        assert one.help and (one.metavar or one.is_flag), one.name


def test_groups_nest_and_share_an_option():
    @dataclass
    class Inner:
        size: Annotated[int, option("N", "The size.")] = 1

    @dataclass
    class Outer:
        inner: Inner
        name: Annotated[str, option("TEXT", "The name.")] = "a"

    got, trial = [], App("trial", "A trial.", add_completion=False)

    @trial.command()
    def take(outer: Outer, inner: Inner):
        got.extend((outer, inner))

    trial(["--size", "3"], standalone_mode=False)
    assert got == [Outer(Inner(3), "a"), Inner(3)]

"""Finds every check in the contracts, and writes one source tree in which each can be broken by number.

Mutant `n` is switched on when the chain id is `n`, so a single compilation serves them all.
"""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import solcx

from scripts.build_contracts import ROOT

Ast = Mapping[str, Any]

FIRST_NUMBER = 1_000_001
_SWITCH = "block.chainid == {n}"
_GUARDS = re.compile(r"_?(require[A-Z]\w*|validate|enter|finish|beginCommits|expireIfOverdue|book[A-Z]\w*)")
# OpenZeppelin's modifiers gain twins that take a mutant's number.
_MODIFIERS = {
    "onlyOwner": "if (block.chainid != n) _checkOwner(); _;",
    "nonReentrant": "if (block.chainid != n) _nonReentrantBefore(); _; _nonReentrantAfter();",
}


class Edit(NamedTuple):
    """Text to put around a node. `{n}` stands for the mutant's number."""

    node: Ast
    change: str
    before: str
    after: str


@dataclass(frozen=True)
class Mutant:
    """`name` has no line number in it, so that it outlives edits elsewhere in the file."""

    number: int
    name: str
    file: str
    line: int
    function: str
    statement: str


def instrument(sources: Mapping[str, str]) -> tuple[dict[str, str], list[Mutant]]:
    """The sources with every mutant in them, and the mutants."""
    request = {
        "language": "Solidity",
        "sources": {name: {"content": text} for name, text in sources.items()},
        "settings": {"outputSelection": {"*": {"": ["ast"]}}},
    }
    trees = solcx.compile_standard(request, solc_binary=ROOT / "scripts" / "solc.js")["sources"]
    changed: dict[str, str] = {}
    mutants: list[Mutant] = []
    for file, text in sorted(sources.items()):
        if file.startswith("contracts/"):
            text, found = _instrument_file(file, text, trees[file]["ast"], FIRST_NUMBER + len(mutants))
            mutants += found
        for name, body in _MODIFIERS.items():
            twin = f"modifier {name}Unless(uint256 n) {{ {body} }} "
            text = text.replace(f"modifier {name}()", f"{twin}modifier {name}()")
        changed[file] = text
    return changed, _named_apart(mutants)


def _instrument_file(file: str, text: str, tree: Ast, first: int) -> tuple[str, list[Mutant]]:
    if not text.isascii():
        raise ValueError(f"{file} is not ASCII, and the compiler counts places in bytes")
    mutants: list[Mutant] = []
    insertions = []
    for function in (node for node in _walk(tree) if node["nodeType"] == "FunctionDefinition"):
        place = function["name"] or function["kind"]
        for statement, (node, change, before, after) in _edits(function, text):
            number, (start, end) = first + len(mutants), _span(node)
            name = f"{file.rpartition('/')[2].removesuffix('.sol')}.{place}: `{_text(node, text)}` {change}"
            line = text.count("\n", 0, start) + 1
            mutants.append(Mutant(number, name, file, line, place, _text(statement, text)))
            if node["nodeType"] == "ExpressionStatement":
                end = text.index(";", end) + 1
            # Edits are found from the outside in, so an inner one opens later and closes sooner.
            insertions.append((start, 1, number, before.replace("{n}", str(number))))
            insertions.append((end, 0, -number, after.replace("{n}", str(number))))
    for at, *_, inserted in sorted(insertions, reverse=True):
        text = text[:at] + inserted + text[at:]
    return re.sub(r"\bpure\b", "view", text), mutants


def _edits(function: Ast, text: str) -> Iterator[tuple[Ast, Edit]]:
    """Each edit, with the statement or condition that it is part of."""
    for modifier in function["modifiers"]:
        if modifier["modifierName"]["name"] in _MODIFIERS:
            yield modifier, Edit(modifier, "removed", "", "Unless({n})")
    covered: set[int] = set()
    for node in _walk(function.get("body")):
        kind, callee = node["nodeType"], _callee(node)
        if callee == "require":
            check, edits = (
                node["expression"]["arguments"][0],
                [_force(node["expression"]["arguments"][0], True)],
            )
        elif kind == "IfStatement":
            check, edits = node["condition"], [_force(node["condition"], False)]
        elif kind == "Conditional":
            check, edits = node["condition"], [_force(node["condition"], value) for value in (False, True)]
        elif kind == "BinaryOperation" and node["operator"] in ("&&", "||") and node["id"] not in covered:
            check, edits = node, []
        else:
            if kind == "RevertStatement":
                yield node, Edit({**node, "nodeType": "ExpressionStatement"}, "removed", *_SKIPPED)
            elif _GUARDS.fullmatch(callee):
                yield node, Edit(node, "removed", *_SKIPPED)
            continue
        covered |= {part["id"] for part in _walk(check)}
        yield from ((node, edit) for edit in (*edits, *_parts(check, text)))


_SKIPPED = f"{{ if (!({_SWITCH})) ", " }"


def _parts(condition: Ast, text: str) -> Iterator[Edit]:
    """Takes out each operand of `&&` and `||`, and moves each inequality's boundary by one."""
    operator = condition.get("operator")
    if condition["nodeType"] == "TupleExpression":
        yield from _parts(condition["components"][0], text)
    elif operator == "!":
        yield from _parts(condition["subExpression"], text)
    elif operator in ("&&", "||"):
        for operand in (condition["leftExpression"], condition["rightExpression"]):
            if operand.get("operator") != operator:
                yield _force(operand, operator == "&&")
            yield from _parts(operand, text)
    elif operator in ("<", "<=", ">", ">="):
        left, right = (_text(condition[side], text) for side in ("leftExpression", "rightExpression"))
        edit = _force(condition, len(operator) == 1, f"{_SWITCH} && ({left}) == ({right})")
        yield edit._replace(change="off by one")


def _force(condition: Ast, value: bool, switch: str = _SWITCH) -> Edit:
    before = f"(({switch}) || (" if value else f"(!({switch}) && ("
    return Edit(condition, "always true" if value else "always false", before, "))")


def _callee(node: Ast) -> str:
    """The name of the function that a statement calls, if that is all that it does."""
    if node["nodeType"] != "ExpressionStatement" or node["expression"]["nodeType"] != "FunctionCall":
        return ""
    called = node["expression"]["expression"]
    return str(called.get("name") or called.get("memberName", ""))


def _walk(node: Any) -> Iterator[Ast]:
    """Every node, each before those inside it."""
    if isinstance(node, Mapping):
        if "nodeType" in node:
            yield node
        node = list(node.values())
    for child in node if isinstance(node, list) else ():
        yield from _walk(child)


def _span(node: Ast) -> tuple[int, int]:
    start, length, _ = map(int, node["src"].split(":"))
    return start, start + length


def _text(node: Ast, text: str) -> str:
    return " ".join(text[slice(*_span(node))].split())


def _named_apart(mutants: list[Mutant]) -> list[Mutant]:
    seen: Counter[str] = Counter()
    named = []
    for mutant in mutants:
        seen[mutant.name] += 1
        count = seen[mutant.name]
        named.append(replace(mutant, name=f"{mutant.name} ({count})") if count > 1 else mutant)
    return named

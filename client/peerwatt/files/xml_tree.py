"""An XML file from outside, as a tree of limited size and depth."""

import re
from collections.abc import Iterator
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, TreeBuilder, XMLParser
from xml.parsers.expat import ErrorString

from peerwatt.errors import InputError
from peerwatt.files.text import MEGABYTE, Source

MAX_XML_BYTES = 100 * MEGABYTE
MAX_XML_DEPTH = 100
MAX_XML_TAGS = 8_000_000

_CHUNK = MEGABYTE // 4


def read_xml(source: Source, unwanted: re.Pattern[str] | None = None) -> Element:
    """An element above the file's root. The standard parser is safe once entities are ruled out.

    An element whose opening tag matches `unwanted`, with its name as the first group, is left empty.
    """
    text = source.document(MAX_XML_BYTES)
    blank_lines, text = text.count("\n", 0, text.index("<")), text.lstrip()
    if "<!ENTITY" in text or "<!ATTLIST" in text:
        raise InputError("defines XML entities or attributes, which are refused", source.path)
    if text.count("<") > MAX_XML_TAGS:
        raise InputError(f"is past the limit of {MAX_XML_TAGS:,} tags for XML", source.path)
    if unwanted and "<!" not in text:  # In a comment, a tag is no tag.
        text = "".join(_without_contents(text, unwanted))
    builder = TreeBuilder()
    top, parser = builder.start("", {}), XMLParser(target=builder)
    try:
        for start in range(0, len(text), _CHUNK):
            parser.feed(text[start : start + _CHUNK])
            last, depth = top, 0
            while len(last):  # The elements that are still open are among the last children.
                last, depth = last[-1], depth + 1
                check_depth(depth, source.path)
        parser.close()
    except ParseError as error:
        line = blank_lines + error.position[0]
        raise InputError(f"is not valid XML: {ErrorString(error.code)}", source.path, line) from error
    parents, depth = [top], 1
    while parents := [child for parent in parents for child in parent if len(child)]:
        check_depth(depth := depth + 1, source.path)
    return top


def _without_contents(text: str, unwanted: re.Pattern[str]) -> Iterator[str]:
    done = 0
    while (tag := unwanted.search(text, done)) and (end := text.find(f"</{tag[1]}", tag.end())) >= 0:
        yield text[done : tag.end()] + "\n" * text.count("\n", tag.end(), end)
        done = end
    yield text[done:]


def check_depth(depth: int, path: Path) -> None:
    if depth > MAX_XML_DEPTH:
        raise InputError(f"is past the limit of {MAX_XML_DEPTH} levels of nesting for XML", path)


def namespace(element: Element) -> str:
    """What stands before the names of an element's kin. Looking for a full name is much quicker."""
    return element.tag.removesuffix(element.tag.rpartition("}")[2])


def text_at(element: Element, path: str) -> str:
    """All the text at a path such as "Product/ID", in any namespace. Empty if there is no such element."""
    found = element.find("/".join(f"{{*}}{name}" for name in path.split("/")))
    return "" if found is None else "".join(found.itertext()).strip()

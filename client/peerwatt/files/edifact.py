"""An EDIFACT file's segments.

pydifact reads a character at a time, and a month of readings repeats few segments. So the text is cut at the
segments' ends here, and pydifact parses each different one once.
"""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache

from pydifact.control.characters import Characters
from pydifact.exceptions import EDISyntaxError
from pydifact.parser import Parser
from pydifact.tokenizer import Tokenizer

from peerwatt.errors import InputError
from peerwatt.files.text import MEGABYTE, Source, quote

MAX_EDIFACT_BYTES = 250 * MEGABYTE
MAX_SEGMENT_CHARACTERS = 4_000

_USUAL_ADVICE = "UNA:+.? '"


class Segment:
    """`segment.at(1, 0)` is the first component of the second element after the tag."""

    __slots__ = ("_elements", "tag")

    def __init__(self, tag: str, elements: list[list[str]]) -> None:
        self.tag, self._elements = tag, elements

    def components(self, element: int) -> list[str]:
        return self._elements[element] if element < len(self._elements) else []

    def at(self, element: int, component: int = 0) -> str:
        try:
            return self._elements[element][component]
        except IndexError:
            return ""


def read_messages(source: Source) -> Iterator[list[Segment]]:
    """Each message, from its UNH to its UNT. A file may hold one interchange after another."""
    text = source.document(MAX_EDIFACT_BYTES).lstrip()
    advice = text[:9] if text.startswith("UNA") else _USUAL_ADVICE
    if len(set(advice[3:7] + advice[8])) < 5 or any(mark.isalnum() for mark in advice[3:]):
        raise InputError(f"{quote(advice)} does not give EDIFACT's separators", source.path)
    for unwanted in {advice, "\r", "\n", "\x1a"} - {advice[8]}:  # Some programs wrap lines anywhere.
        text = text.replace(unwanted, "")
    release, end, parse = re.escape(advice[6]), re.escape(advice[8]), _parser(advice)
    pattern = re.compile(rf"(?:[^{release}{end}]++|{release}.?)*+(?:{end}|\Z)", re.DOTALL)
    message: list[Segment] = []
    is_open = False
    for number, match in enumerate(pattern.finditer(text), 1):
        try:
            segment = parse(match[0])
        except InputError as error:
            raise InputError(f"segment {number:,}: {error}", source.path) from error
        if segment is None:
            continue
        if (segment.tag in ("UNB", "UNG", "UNH", "UNE", "UNZ")) == bool(message):
            where = "inside a message, and messages cannot be nested" if message else "outside any message"
            raise InputError(f"segment {number:,}: {segment.tag} stands {where}", source.path)
        if message or segment.tag == "UNH":
            message.append(segment)
            if segment.tag == "UNT":
                yield message
                message = []
        elif segment.tag in ("UNB", "UNZ"):
            is_open = segment.tag == "UNB"
    if message or is_open:
        raise InputError(f"is cut short: it has no closing {'UNT' if message else 'UNZ'}", source.path)


@lru_cache(maxsize=2)
def _parser(advice: str) -> Callable[[str], Segment | None]:
    characters, parser = Characters.from_str(advice), Parser()

    @lru_cache(maxsize=100_000)
    def parse(text: str) -> Segment | None:
        if len(text) > MAX_SEGMENT_CHARACTERS:
            raise InputError(f"it is past the limit of {MAX_SEGMENT_CHARACTERS:,} characters")
        if not (text := text.lstrip()):
            return None
        try:
            found = list(parser.convert_tokens_to_raw_segments(Tokenizer().get_tokens(text, characters)))
        except EDISyntaxError:
            found = []
        if not found or not re.fullmatch("[A-Z]{3}", str(found[0][0])):
            raise InputError(f"{quote(text)} is cut short, or is not EDIFACT")
        tag, *elements = found[0]
        return Segment(str(tag), [one if isinstance(one, list) else [one or ""] for one in elements])

    return parse

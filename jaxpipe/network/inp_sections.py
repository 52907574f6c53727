"""An .inp file split into sections of rows of tokens."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from jaxpipe.reading.faults import Faults, unknown
from jaxpipe.reading.numbers import InpNumberReader
from jaxpipe.reading.text import TextFile

_READ_SECTIONS = (
    "JUNCTIONS",
    "RESERVOIRS",
    "TANKS",
    "PIPES",
    "PUMPS",
    "VALVES",
    "DEMANDS",
    "EMITTERS",
    "LEAKAGE",
    "STATUS",
    "PATTERNS",
    "CURVES",
    "CONTROLS",
    "RULES",
    "ENERGY",
    "TIMES",
    "OPTIONS",
    "TAGS",
)
# Nothing in these affects a result, so their rows are never parsed.
_SKIPPED_SECTIONS = (
    "TITLE",
    "SOURCES",
    "QUALITY",
    "ROUGHNESS",
    "REACTIONS",
    "MIXING",
    "REPORT",
    "COORDINATES",
    "VERTICES",
    "LABELS",
    "BACKDROP",
    "END",
)
_ALL_SECTIONS = (*_READ_SECTIONS, *_SKIPPED_SECTIONS)
_SECTION_OF_SINGULAR = {name.removesuffix("S"): name for name in _ALL_SECTIONS}
_SECTION_OF_SINGULAR["VERTEX"] = "VERTICES"

_HEADER = re.compile(r"\s*\[\s*(?P<name>[^\]]*?)\s*(\]|$)")  # the closing bracket may be missing
_TOKEN = re.compile(r'"(?P<quoted>[^"]*)"|(?P<bare>[^ \t\f\v\xa0]+)')
_TOKEN_KEEPING_NO_BREAK_SPACES = re.compile(r'"(?P<quoted>[^"]*)"|(?P<bare>[^ \t\f\v]+)')


class Row(NamedTuple):
    """One line of a section, without its comment."""

    line: int  # counted from 1
    tokens: list[str]  # at least one

    @property
    def id(self) -> str:
        """The first token, which in most sections is the ID of what the row describes."""
        return self.tokens[0]

    def token(self, column: int) -> str:
        """The token in a column, counted from 0; empty if the row ends before it."""
        return self.tokens[column] if column < len(self.tokens) else ""


# Rows by the standard name of their section. A section that the file lacks has none.
Sections = defaultdict[str, list[Row]]


def split_sections(file: TextFile, faults: Faults) -> Sections:
    """Gather the rows of every section that can affect a result. Repeated sections accumulate."""
    sections: Sections = defaultdict(list)
    section = "TITLE"  # whatever stands above the first header is skipped
    header_line = 0
    for number, line in enumerate(file.lines, start=1):
        opened = section_name(line)
        if opened == "END":
            break
        if opened is not None:
            section = opened
            header_line = number
            continue
        if section in _SKIPPED_SECTIONS:
            continue

        tokens = [match["bare"] or match["quoted"] for match in tokenize(line, file)]
        if not tokens:
            continue
        # An unknown section is harmless while it is empty, so its first row is what reports it.
        if section not in _READ_SECTIONS and not sections[section]:
            faults.add(unknown("section", section, _ALL_SECTIONS), header_line)
        sections[section].append(Row(number, tokens))
    return sections


def section_name(line: str) -> str | None:
    """The section that a line opens, under its standard name if it has one; else None."""
    code, _, _comment = line.partition(";")
    header = _HEADER.match(code)
    if header is None:
        return None
    singular = header["name"].upper().removesuffix("S")
    return _SECTION_OF_SINGULAR.get(singular, header["name"])


def tokenize(line: str, file: TextFile) -> list[re.Match[str]]:
    """Find the tokens before a line's comment. Each match has the group `quoted` or `bare`."""
    code, _, _comment = line.partition(";")
    # In a multi-byte code page, the byte of a no-break space may be half of a letter.
    no_break_is_space = file.encoding.startswith("utf") or code.replace("\xa0", "").isascii()
    pattern = _TOKEN if no_break_is_space else _TOKEN_KEEPING_NO_BREAK_SPACES
    return list(pattern.finditer(code))


def keyword(token: str, stems: Iterable[str]) -> str | None:
    """The first stem that the token starts with, in any case, as EPANET matches keywords."""
    upper = token.upper()
    for stem in stems:
        if upper.startswith(stem):
            return stem
    return None


def number_reader(sections: Sections) -> InpNumberReader:
    """Make a reader of numbers that has learnt the file's decimal mark."""
    return InpNumberReader(_possible_numbers(sections))


def _possible_numbers(sections: Sections) -> Iterator[str]:
    """Yield the tokens that may be numbers: not a row's own ID, nor any that no instant needs."""
    for name, rows in sections.items():
        if name not in ("TAGS", "RULES", "ENERGY"):
            for row in rows:
                yield from row.tokens[1:]

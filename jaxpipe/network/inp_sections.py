"""An .inp file split into sections of rows of tokens."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from jaxpipe.reading.faults import Faults, unknown
from jaxpipe.reading.numbers import InpNumberReader
from jaxpipe.reading.text import TextFile

READ = (
    *(
        "JUNCTIONS",
        "RESERVOIRS",
        "TANKS",
        "PIPES",
        "PUMPS",
        "VALVES",
        "DEMANDS",
        "EMITTERS",
        "LEAKAGE",
    ),
    *("STATUS", "PATTERNS", "CURVES", "CONTROLS", "RULES", "TIMES", "OPTIONS", "TAGS"),
)
# Nothing in these affects a head, so their rows are never parsed.
SKIPPED = (
    *("TITLE", "SOURCES", "QUALITY", "ROUGHNESS", "ENERGY", "REACTIONS", "MIXING", "REPORT"),
    *("COORDINATES", "VERTICES", "LABELS", "BACKDROP", "END"),
)
_SECTIONS = {name.removesuffix("S"): name for name in (*READ, *SKIPPED)} | {"VERTEX": "VERTICES"}
_HEADER = re.compile(r"\s*\[\s*([^\]]*?)\s*(\]|$)")
_TOKEN = re.compile(r'"([^"]*)"|([^ \t\f\v\xa0]+)')
_LEGACY_TOKEN = re.compile(r'"([^"]*)"|([^ \t\f\v]+)')


class Row(NamedTuple):
    line: int
    tokens: list[str]


def tokenize(line: str, file: TextFile) -> list[re.Match[str]]:
    data = line.partition(";")[0]
    # In a multi-byte code page, the byte of a no-break space may be half of a letter.
    is_space = file.encoding.startswith("utf") or data.replace("\xa0", "").isascii()
    return list((_TOKEN if is_space else _LEGACY_TOKEN).finditer(data))


def section_name(line: str) -> str | None:
    """The section that this line opens, under its standard name if it has one."""
    header = _HEADER.match(line.partition(";")[0])
    return _SECTIONS.get(header[1].upper().removesuffix("S"), header[1]) if header else None


def number_reader(sections: dict[str, list[Row]]) -> InpNumberReader:
    rows = (row for name, rows in sections.items() if name not in ("TAGS", "RULES") for row in rows)
    return InpNumberReader(token for row in rows for token in row.tokens[1:])


def split_sections(file: TextFile, faults: Faults) -> dict[str, list[Row]]:
    """The rows of every section that can affect a result; repeated sections accumulate."""
    sections: dict[str, list[Row]] = defaultdict(list)
    section, opened = "TITLE", 0
    for number, line in enumerate(file.lines, 1):
        if (name := section_name(line)) is not None:
            if name == "END":
                break
            section, opened = name, number
        elif section not in SKIPPED and (matches := tokenize(line, file)):
            if section not in READ and not sections[section]:
                faults.add(unknown("section", section, (*READ, *SKIPPED)), opened)
            sections[section].append(Row(number, [match[2] or match[1] for match in matches]))
    return sections


def keyword(token: str, stems: Iterable[str]) -> str | None:
    """The first stem that the token starts with, which is how EPANET matches keywords."""
    upper = token.upper()
    return next((stem for stem in stems if upper.startswith(stem)), None)

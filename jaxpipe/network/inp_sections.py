"""An .inp file split into sections of rows of tokens."""

import re
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from jaxpipe.reading.faults import Faults, unknown

READ = (
    *("JUNCTIONS", "RESERVOIRS", "TANKS", "PIPES", "PUMPS", "VALVES", "DEMANDS", "EMITTERS", "LEAKAGE"),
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


def tokenize(line: str, legacy_encoding: bool) -> list[re.Match[str]]:
    # In a multi-byte code page the byte of a no-break space is half of some letter.
    pattern = _LEGACY_TOKEN if legacy_encoding and not _only_spaces_are_foreign(line) else _TOKEN
    return list(pattern.finditer(line.partition(";")[0]))


def _only_spaces_are_foreign(line: str) -> bool:
    return line.partition(";")[0].replace("\xa0", "").isascii()


def split_sections(lines: Iterable[str], legacy_encoding: bool, faults: Faults) -> dict[str, list[Row]]:
    """The rows of every section that can affect a result; repeated sections accumulate."""
    sections: dict[str, list[Row]] = defaultdict(list)
    section, strange = "TITLE", None
    for number, line in enumerate(lines, 1):
        if header := _HEADER.match(line.partition(";")[0]):
            known = _SECTIONS.get(header[1].upper().removesuffix("S"))
            if known == "END":
                break
            section, strange = known or "", None if known else (header[1], number)
        elif section not in SKIPPED and (matches := tokenize(line, legacy_encoding)):
            if strange:
                faults.add(unknown("section", strange[0], (*READ, *SKIPPED)), strange[1])
                strange = None
            sections[section].append(Row(number, [match[2] or match[1] for match in matches]))
    return sections


def keyword(token: str, stems: Iterable[str]) -> str | None:
    """The first stem that the token starts with, which is how EPANET matches keywords."""
    upper = token.upper()
    return next((stem for stem in stems if upper.startswith(stem)), None)

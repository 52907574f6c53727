"""Finds the line on which a TOML file states a key.

tomllib keeps no positions, so this looks for the shortest start of the file that holds the key.
"""

import re
import tomllib
from bisect import bisect_left
from contextlib import suppress
from typing import Any, NamedTuple

from jaxpipe.reading.faults import Key

_LONGEST_TRACED_FILE = 2000  # lines; tracing parses the file many times


class _Prefix(NamedTuple):
    """The first lines of a file, which end with a whole statement, and the data that they hold."""

    line_count: int
    data: dict[str, Any]


def line_of_key(lines: list[str], data: dict[str, Any], key: Key) -> int | None:
    """The line, counted from 1, that states as much of `key` as is in the file.

    `data` is what the `lines` parse to. Gives None if none of the key is there, or in a long file.
    """
    depth = _depth(data, key)
    if depth == 0 or len(lines) > _LONGEST_TRACED_FILE:
        return None

    def holds_key(line_count: int) -> bool:
        return _depth(_parse_prefix(lines, line_count).data, key) >= depth

    # The statement ends on the first line by which the key is held, and follows a whole one.
    last = bisect_left(range(len(lines) + 1), x=True, key=holds_key)
    first = _parse_prefix(lines, last - 1).line_count + 1

    statement = {}
    for number in range(first, last + 1):
        code, _, _comment = lines[number - 1].partition("#")
        statement[number] = code
    return _line_within(statement, key) or first


def _line_within(statement: dict[int, str], key: Key) -> int | None:
    """Narrow a statement, given by line number, to the key's entry in a list or else its name."""
    table_lines = [number for number, code in statement.items() if code.lstrip().startswith("{")]
    indices = [part for part in key if isinstance(part, int)]
    if indices and indices[-1] < len(table_lines):
        return table_lines[indices[-1]]

    name = re.escape(str(key[-1]))
    whole_name = re.compile(rf"(?<![\w.]){name}(?![\w.])")
    for number, code in statement.items():
        if whole_name.search(code):
            return number
    return None


def _parse_prefix(lines: list[str], most_lines: int) -> _Prefix:
    """Parse the longest run of whole statements within the first `most_lines` lines."""
    for line_count in range(most_lines, 0, -1):
        with suppress(tomllib.TOMLDecodeError):
            return _Prefix(line_count, tomllib.loads("\n".join(lines[:line_count])))
    return _Prefix(line_count=0, data={})


def _depth(data: Any, key: Key) -> int:
    """How many parts of the key lead somewhere in the data."""
    for depth, part in enumerate(key):
        if isinstance(data, str):
            return depth  # an index would pick a letter
        try:
            data = data[part]
        except (KeyError, IndexError, TypeError):
            return depth
    return len(key)

"""Reads [COORDINATES] and [VERTICES] from a network's file.

They cannot change a head, so a row that makes no sense is passed over without a message.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from jaxpipe.network.inp_sections import section_name, tokenize
from jaxpipe.network.model import Network
from jaxpipe.reading.numbers import readings

_FARTHEST = 1e15  # a larger number is some program's mark for "no position"


class Coordinates(NamedTuple):
    """The points that a file gives, each as the complex number x + iy."""

    positions: dict[str, complex]  # by node, for those that have one
    bends: dict[str, list[complex]]  # by link, from its start to its end
    bend_lines: dict[str, list[int]]  # the line of each of those in the file
    last_position_line: int


class _Row(NamedTuple):
    section: str
    element: str  # the ID of a node or a link
    point: complex
    line: int


def read_coordinates(network: Network) -> Coordinates:
    """The nodes' positions and the links' bends. A network that has no file has none."""
    positions = {}
    bends = defaultdict(list)
    bend_lines = defaultdict(list)
    last_position_line = 0
    for row in _readable_rows(network):
        if row.section == "COORDINATES" and row.element in network.node_index:
            positions[row.element] = row.point
            last_position_line = row.line
        elif row.section == "VERTICES" and row.element in network.link_index:
            bends[row.element].append(row.point)
            bend_lines[row.element].append(row.line)
    return Coordinates(positions, bends, bend_lines, last_position_line)


def _readable_rows(network: Network) -> Iterator[_Row]:
    """The rows of the two sections that start with an ID and two numbers."""
    if network.file is None:
        return
    section = "TITLE"
    for number, line in enumerate(network.file.lines, start=1):
        section = section_name(line) or section
        if section == "END":
            return
        if section not in ("COORDINATES", "VERTICES"):
            continue

        # A match has one group for a quoted token and another for a bare one.
        tokens = [match["bare"] or match["quoted"] for match in tokenize(line, network.file)]
        if len(tokens) < 3:
            continue
        element, x_token, y_token = tokens[:3]
        x = _coordinate(x_token)
        y = _coordinate(y_token)
        if x is not None and y is not None:
            yield _Row(section, element, complex(x, y), line=number)


def _coordinate(token: str) -> float | None:
    """Read a number, taking a comma as its decimal mark wherever it can be one."""
    with_point, with_comma = readings(token)
    has_decimal_comma = "," in token and with_comma is not None
    value = with_comma if has_decimal_comma or with_point is None else with_point
    if value is None or not abs(value) < _FARTHEST:
        return None
    return value

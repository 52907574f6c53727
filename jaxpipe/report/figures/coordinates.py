"""[COORDINATES] and [VERTICES]. They cannot change a head, so a row that makes no sense is passed over."""

from collections import defaultdict

from jaxpipe.network.inp_sections import section_name, tokenize
from jaxpipe.network.model import Network
from jaxpipe.reading.numbers import readings

_FARTHEST = 1e15  # beyond it is a program's mark for "no position"


def read_coordinates(network: Network) -> tuple[dict[str, complex], dict[str, list[complex]]]:
    """The file's place for each node that has one, and each link's bends, as x + iy."""
    places: dict[str, complex] = {}
    bends: dict[str, list[complex]] = defaultdict(list)
    if network.file is None:
        return places, bends
    section = "TITLE"
    for line in network.file.lines:
        section = section_name(line) or section
        if section == "END":
            break
        if section not in ("COORDINATES", "VERTICES"):
            continue
        tokens = [match[2] or match[1] for match in tokenize(line, network.file)]
        if (
            len(tokens) < 3
            or (x := _number(tokens[1])) is None
            or (y := _number(tokens[2])) is None
        ):
            continue
        if section == "COORDINATES" and tokens[0] in network.node_index:
            places[tokens[0]] = complex(x, y)
        elif section == "VERTICES" and tokens[0] in network.link_index:
            bends[tokens[0]].append(complex(x, y))
    return places, bends


def _number(token: str) -> float | None:
    point, comma = readings(token)
    value = comma if point is None or ("," in token and comma is not None) else point
    return value if value is not None and abs(value) < _FARTHEST else None

"""A network while its .inp file is being read."""

from collections import defaultdict
from collections.abc import Mapping
from typing import TypeVar

from jaxpipe.network.inp_options import Options
from jaxpipe.network.inp_sections import Row
from jaxpipe.network.model import (
    Control,
    Element,
    Energy,
    Junction,
    Pipe,
    Pump,
    Reservoir,
    Tank,
    Valve,
)
from jaxpipe.reading.faults import Faults, InputError, unknown
from jaxpipe.reading.numbers import NumberReader

_Found = TypeVar("_Found")

_STAND_IN = 1.0  # for a bad number; it is within the range of nearly every value


class Draft:
    """What the rows read so far have defined, and the means to read the cells of the next.

    The reader of each kind of row adds to it, or raises an InputError to give that row up.
    """

    def __init__(self, options: Options, read_number: NumberReader, faults: Faults) -> None:
        self.options = options
        self.units = options.units()
        self.read_number = read_number
        self.faults = faults
        # A fault in what only a run over time needs must not refuse the file at an instant.
        self.unread = Faults(faults.path)

        self.patterns: dict[str, list[float]] = defaultdict(list)
        # In the file's units, since only a curve's use tells what its points measure.
        self.curves: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self.nodes: dict[str, Junction | Reservoir | Tank] = {}
        self.links: dict[str, Pipe | Pump | Valve] = {}
        self.controls: list[Control] = []
        self.energy = Energy()
        self.junctions_with_demand_rows: set[str] = set()  # those that [DEMANDS] has named

    def number(self, row: Row, *, column: int, what: str, default: float | None = None) -> float:
        """The number in a column, in the file's units, or the default if the row ends before it.

        A bad or missing number is recorded as a fault and given a stand-in. So the row's element
        is still defined, and the rows that name it do not fail too.
        """
        if column < len(row.tokens):
            try:
                return self.read_number(row.tokens[column], f"the {what}")
            except InputError as error:
                self.faults.add_error(error, row.line)
                return _STAND_IN
        if default is not None:
            return default
        message = f"the row for '{row.id}' ends before its {what}. Add that column."
        self.faults.add(message, row.line)
        return _STAND_IN

    def add_node(self, node: Junction | Reservoir | Tank) -> None:
        """Define a node, whose ID no other node may have."""
        _require_new_id(node, self.nodes)
        self.nodes[node.id] = node

    def add_link(self, link: Pipe | Pump | Valve) -> None:
        """Define a link, whose ID no other link may have."""
        _require_new_id(link, self.links)
        self.links[link.id] = link

    def find_node(self, name: str) -> Junction | Reservoir | Tank:
        """The node of this ID, which must have been defined."""
        return self._find("node", name, self.nodes)

    def find_link(self, name: str) -> Pipe | Pump | Valve:
        """The link of this ID, which must have been defined."""
        return self._find("link", name, self.links)

    def find_curve(self, name: str) -> tuple[tuple[float, float], ...]:
        """The points of the curve of this ID, which must have been defined."""
        return tuple(self._find("curve", name, self.curves))

    def find_pattern(self, name: str) -> str:
        """The ID of this pattern, which must have been defined."""
        self._find("pattern", name, self.patterns)
        return name

    def _find(self, kind: str, name: str, known: Mapping[str, _Found]) -> _Found:
        if name not in known:
            can_hint = self.faults.can_afford_hints and self.unread.can_afford_hints
            raise InputError(unknown(kind, name, known, hint=can_hint))
        return known[name]


def _require_new_id(element: Element, defined: Mapping[str, Element]) -> None:
    if element.id in defined:
        line = defined[element.id].line
        raise InputError(f"the ID '{element.id}' is already used on line {line}. Rename one.")

"""Reads an EPANET .inp file as EPANET 2.3 does, and also the forms whose meaning is plain."""

import os
import re
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, cast, get_args

from jaxpipe.network.checks import MAX_LINKS, check_network
from jaxpipe.network.inp_options import network_options, read_options, read_times
from jaxpipe.network.inp_sections import Row, keyword, number_reader, split_sections
from jaxpipe.network.instant import operate
from jaxpipe.network.model import (
    Control,
    Junction,
    Network,
    Pipe,
    Pump,
    Reservoir,
    Tank,
    Valve,
    ValveKind,
)
from jaxpipe.network.units import SI_FLOWS_PER_CFS
from jaxpipe.reading.clock import DAY, parse_seconds
from jaxpipe.reading.faults import Faults, InputError, unknown
from jaxpipe.reading.text import TextFile, read_text

_PIPE_STATUSES = ("OPEN", "CLOSED", "CV")
_LEADING_INTEGER = re.compile(r"\d{1,18}", re.ASCII)
_MAX_EPANET_TOKENS = 40


def read_network(path: str | os.PathLike[str]) -> Network:
    """Read an .inp file into SI units. Raises an InputError that lists every fault found."""
    return parse_network(read_text(Path(path)))


def parse_network(file: TextFile) -> Network:
    return _Reader(file).read()


class _Reader:
    """One method per kind of row. Sections are taken in the order of their references."""

    def __init__(self, file: TextFile) -> None:
        self.file = file
        self.faults = Faults(file.path)
        self.sections = split_sections(file, self.faults)
        self.number = number_reader(self.sections)
        self.options = read_options(self.sections["OPTIONS"], self.number, self.faults)
        self.settings = network_options(self.options, self.faults)
        self.units = self.options.units
        self.patterns: dict[str, list[float]] = defaultdict(list)
        self.curves: dict[str, list[tuple[float, float]]] = defaultdict(list)
        self.nodes: dict[str, Junction | Reservoir | Tank] = {}
        self.links: dict[str, Pipe | Pump | Valve] = {}
        self.controls: list[Control] = []
        self.demands_replaced: set[str] = set()

    def read(self) -> Network:
        if (
            count := sum(len(self.sections[name]) for name in ("PIPES", "PUMPS", "VALVES"))
        ) > MAX_LINKS:
            self.faults.add(f"the network has {count:,} links, and the limit is {MAX_LINKS:,}.")
            self.faults.raise_any()
        readers: dict[str, Callable[[Row], None]] = {
            "PATTERNS": self.pattern,
            "CURVES": self.curve,
            "JUNCTIONS": self.junction,
            "RESERVOIRS": self.source,
            "TANKS": self.source,
            "PIPES": self.pipe,
            "PUMPS": self.pump,
            "VALVES": self.valve,
            "DEMANDS": self.demand,
            "EMITTERS": self.emitter,
            "LEAKAGE": self.leak,
            "STATUS": self.status,
            "CONTROLS": self.control,
            "TAGS": self.tag,
        }
        for section, reader in readers.items():
            for row in self.sections[section]:
                with self.faults.at(row.line):
                    reader(row)
        network = Network(
            _only(Junction, self.nodes),
            _only(Reservoir, self.nodes),
            _only(Pipe, self.links),
            tanks=_only(Tank, self.nodes),
            pumps=_only(Pump, self.links),
            valves=_only(Valve, self.links),
            controls=tuple(self.controls),
            patterns={name: tuple(factors) for name, factors in self.patterns.items()},
            **self.settings,
            **read_times(self.sections["TIMES"], self.faults),
        )
        object.__setattr__(network, "file", self.file)
        check_network(network, self.faults)
        self.faults.raise_any()
        foreign = [
            element for element in (*network.nodes, *network.links) if not element.id.isascii()
        ]
        if foreign and not self.file.encoding.startswith("utf"):
            message = f"read as Western European text. If the ID '{foreign[0].id}' looks wrong, save the file as UTF-8."
            self.faults.warn(message, foreign[0].line)
        if rules := self.sections["RULES"]:
            self.faults.warn(
                "[RULES] are not applied: as in EPANET, they act only as time passes.",
                rules[0].line,
            )
        return network

    def value(self, row: Row, column: int, what: str, default: float | None = None) -> float:
        """A bad number is recorded and stands in as 1, so that rows which name this one do not fail too."""
        with self.faults.at(row.line):
            if column < len(row.tokens):
                return self.number(row.tokens[column], f"the {what}")
            if default is not None:
                return default
            raise InputError(
                f"the row for '{row.tokens[0]}' ends before its {what}. Add that column."
            )
        return 1.0

    def define(self, elements: dict[str, Any], element: Any) -> None:
        if earlier := elements.get(element.id):
            raise InputError(
                f"the ID '{element.id}' is already used on line {earlier.line}. Rename one."
            )
        elements[element.id] = element

    def find(self, kind: str, name: str) -> Any:
        known: dict[str, Any] = {"node": self.nodes, "link": self.links, "curve": self.curves}[kind]  # type: ignore[assignment]
        if name not in known:
            raise InputError(
                unknown(kind, name, known)
                if len(self.faults.found) < 50
                else f"unknown {kind} '{name}'."
            )
        return known[name]

    def is_too_short(self, row: Row, columns: int) -> bool:
        if len(row.tokens) < columns:
            self.faults.warn(
                f"as in EPANET, this row of fewer than {columns} columns is skipped.", row.line
            )
        return len(row.tokens) < columns

    def pattern(self, row: Row) -> None:
        if len(row.tokens) > _MAX_EPANET_TOKENS:
            self.faults.warn(
                "all of this row's factors are used; EPANET drops those after the 39th.", row.line
            )
        self.patterns[row.tokens[0]] += [
            self.value(row, at, "factor") for at in range(1, len(row.tokens))
        ]

    def curve(self, row: Row) -> None:
        self.curves[row.tokens[0]].append(
            (self.value(row, 1, "x value"), self.value(row, 2, "y value"))
        )

    def demand_pattern(self, row: Row, column: int) -> str | None:
        default = self.options.values.get("pattern", "1")
        return _token(row, column) or (default if default in self.patterns else None)

    def junction(self, row: Row) -> None:
        elevation = self.value(row, 1, "elevation", 0) * self.units.length
        demand = self.value(row, 2, "demand", 0) * self.units.flow
        pattern = self.demand_pattern(row, 3)
        self.define(
            self.nodes, Junction(row.tokens[0], elevation, demand, pattern=pattern, line=row.line)
        )

    def source(self, row: Row) -> None:
        """The number of columns tells a reservoir from a tank, whatever the section."""
        name, length = row.tokens[0], self.units.length
        base = self.value(row, 1, "head or elevation") * length
        if len(row.tokens) <= 3:
            self.define(self.nodes, Reservoir(name, base, pattern=_token(row, 2), line=row.line))
            return
        columns = enumerate(("initial level", "minimum level", "maximum level", "diameter"), 2)
        level, lowest, highest, diameter = (
            self.value(row, at, what) * length for at, what in columns
        )
        if diameter == 0:
            self.define(self.nodes, Reservoir(name, base + level, line=row.line))
        else:
            overflows = bool(keyword(_token(row, 8) or "", ["YES"]))
            self.define(
                self.nodes,
                Tank(name, base, level, lowest, highest, overflows=overflows, line=row.line),
            )

    def pipe(self, row: Row) -> None:
        if self.is_too_short(row, 3):
            return
        metric = self.options.above(row.line, "flow unit") in SI_FLOWS_PER_CFS
        usual = {"D-W": 0.0005, "C-M": 0.01}.get(
            self.options.above(row.line, "head-loss formula"), 130
        )
        length = self.value(row, 3, "length", 100 if metric else 330)
        diameter = self.value(row, 4, "diameter", 254 if metric else 10)
        roughness = self.value(row, 5, "roughness", usual)
        if len(row.tokens) < 6:
            used = f"length {length:g}, diameter {diameter:g} and roughness {roughness:g}"
            self.faults.warn(
                f"pipe {row.tokens[0]} lacks columns. With EPANET's defaults it has {used}.",
                row.line,
            )
        status_is_seventh = len(row.tokens) == 7 and keyword(row.tokens[6], _PIPE_STATUSES)
        word = _token(row, 6 if status_is_seventh else 7) or "OPEN"
        if not (status := keyword(word, _PIPE_STATUSES)):
            self.faults.add(unknown("pipe status", word, _PIPE_STATUSES), row.line)
        name, start, end = row.tokens[:3]
        pipe = Pipe(
            name,
            start,
            end,
            length * self.units.length,
            diameter * self.units.diameter,
            roughness * self.units.roughness(self.settings["headloss"]),
            minor_loss=0.0 if status_is_seventh else self.value(row, 6, "minor loss", 0),
            closed=status == "CLOSED",
            check_valve=status == "CV",
            line=row.line,
        )
        self.define(self.links, pipe)

    def flow_curve(self, name: str) -> tuple[tuple[float, float], ...]:
        return tuple(
            (x * self.units.flow, y * self.units.length) for x, y in self.find("curve", name)
        )

    def pump(self, row: Row) -> None:
        if self.is_too_short(row, 3):
            return
        given: dict[str, Any] = {}
        for column in range(3, len(row.tokens) - 1, 2):
            word, value = row.tokens[column : column + 2]
            match keyword(word, ("HEAD", "POWER", "SPEE", "PATT")):
                case "HEAD":
                    given["curve"] = self.flow_curve(value)
                case "POWER":
                    given["power"] = self.value(row, column + 1, "power") * self.units.power
                case "SPEE":
                    given["speed"] = self.value(row, column + 1, "speed")
                case "PATT":
                    given["pattern"] = value
                case _:
                    raise InputError(
                        unknown("pump keyword", word, ("HEAD", "POWER", "SPEED", "PATTERN"))
                    )
        name, start, end = row.tokens[:3]
        self.define(self.links, Pump(name, start, end, line=row.line, **given))

    def setting_unit(self, kind: str) -> float:
        return (
            self.units.pressure
            if kind in ("PRV", "PSV", "PBV")
            else self.units.flow
            if kind == "FCV"
            else 1.0
        )

    def valve(self, row: Row) -> None:
        if self.is_too_short(row, 5):
            return
        name, start, end, _, word = row.tokens[:5]
        kind = cast(ValveKind, keyword(word, get_args(ValveKind)) or word)
        setting = (
            0.0 if kind == "GPV" else self.value(row, 5, "setting", 0) * self.setting_unit(kind)
        )
        curve: tuple[tuple[float, float], ...] = ()
        if kind == "GPV" and len(row.tokens) > 5:
            curve = self.flow_curve(row.tokens[5])
        elif kind == "PCV" and len(row.tokens) > 7:
            curve = tuple(self.find("curve", row.tokens[7]))
        diameter = self.value(row, 3, "diameter") * self.units.diameter
        minor_loss = self.value(row, 6, "minor loss", 0)
        valve = Valve(
            name,
            start,
            end,
            diameter,
            kind,
            setting,
            minor_loss=minor_loss,
            curve=curve,
            line=row.line,
        )
        self.define(self.links, valve)

    def demand(self, row: Row) -> None:
        node = self.find("node", row.tokens[0])
        demand, pattern = (
            self.value(row, 1, "demand") * self.units.flow,
            self.demand_pattern(row, 2),
        )
        if pattern is not None and pattern not in self.patterns:
            raise InputError(unknown("pattern", pattern, self.patterns))
        if node.id in self.demands_replaced:
            self.nodes[node.id] = replace(
                node, more_demands=(*node.more_demands, (demand, pattern))
            )
        elif isinstance(node, Junction):
            self.nodes[node.id] = replace(node, demand=demand, pattern=pattern)
            self.demands_replaced.add(node.id)

    def emitter(self, row: Row) -> None:
        node = self.find("node", row.tokens[0])
        pressure = 1.0 if self.units.metric else self.units.psi
        coefficient = self.value(row, 1, "emitter coefficient") * self.units.flow
        if isinstance(node, Junction):
            self.nodes[node.id] = replace(
                node, emitter=coefficient / pressure ** self.settings["emitter_exponent"]
            )

    def leak(self, row: Row) -> None:
        link = self.find("link", row.tokens[0])
        if isinstance(link, Pipe):
            square_metres = 1e-6 * link.length / self.units.length / 100
            area, growth = self.value(row, 1, "leak area"), self.value(row, 2, "leak expansion")
            self.links[link.id] = replace(
                link, leak_area=area * square_metres, leak_growth=growth * square_metres
            )

    def action(self, link: Pipe | Pump | Valve, word: str) -> Any:
        if isinstance(link, Pipe) and link.check_valve:
            raise InputError(
                f"pipe {link.id} has a check valve, so its status cannot be set. Remove this row."
            )
        if stem := keyword(word, ("OPEN", "CLOSED")):
            return stem.lower()
        if word[:1].isalpha():
            raise InputError(f"'{word}' is not a status. Write OPEN, CLOSED or a setting.")
        value = self.number(word, "the setting")
        if value < 0:
            raise InputError("the setting must not be negative.")
        if isinstance(link, Valve) and link.kind == "GPV":
            raise InputError(f"the GPV {link.id} takes no number. Write OPEN or CLOSED.")
        return value * self.setting_unit(link.kind) if isinstance(link, Valve) else value

    def status(self, row: Row) -> None:
        if len(row.tokens) < 2:
            raise InputError(
                f"the row for '{row.tokens[0]}' has no status. Add OPEN, CLOSED or a setting."
            )
        if len(row.tokens) == 2:
            links = [self.find("link", row.tokens[0])]
        else:
            links = [
                link
                for link in self.links.values()
                if _in_range(link.id, row.tokens[0], row.tokens[1])
            ]
            links = [link for link in links if not (isinstance(link, Pipe) and link.check_valve)]
        for link in links:
            action = self.action(link, row.tokens[-1])
            if isinstance(action, str) or not isinstance(link, Pipe):
                self.links[link.id] = operate(link, action)

    def control(self, row: Row) -> None:
        tokens = row.tokens
        if keyword(tokens[-1], ["DISABLED"]):
            return
        timed = keyword(tokens[4], ("TIME", "CLOCKTIME")) if len(tokens) >= 6 else None
        side = keyword(tokens[6], ("ABOVE", "BELOW")) if len(tokens) >= 8 else None
        if not timed and not side:
            forms = "'LINK id action IF NODE id ABOVE|BELOW value' or 'LINK id action AT TIME|CLOCKTIME time'"
            raise InputError(f"this is not a control. Write {forms}.")
        link = self.find("link", tokens[1])
        action = self.action(link, tokens[2])
        if timed == "TIME":
            self.controls.append(Control(link.id, action, "time", _whole_seconds(tokens[5:7])))
        elif timed:
            self.controls.append(
                Control(link.id, action, "clocktime", _whole_seconds(tokens[5:7]) % DAY)
            )
        else:
            node = self.find("node", tokens[5])
            unit = self.units.pressure if isinstance(node, Junction) else self.units.length
            level = self.value(row, 7, "level") * unit
            self.controls.append(
                Control(link.id, action, "above" if side == "ABOVE" else "below", level, node.id)
            )

    def tag(self, row: Row) -> None:
        """A stray row here cannot change a head, so it is passed over."""
        if len(row.tokens) >= 3:
            elements: dict[str, Any] = (
                self.nodes if keyword(row.tokens[0], ["NODE"]) else self.links
            )
            if element := elements.get(row.tokens[1]):
                elements[element.id] = replace(element, tag=row.tokens[2])


def _only(kind: type, elements: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(element for element in elements.values() if isinstance(element, kind))


def _token(row: Row, column: int) -> str | None:
    return row.tokens[column] if column < len(row.tokens) else None


def _whole_seconds(tokens: list[str]) -> int:
    return int(parse_seconds(" ".join(tokens)) + 1e-6)


def _in_range(name: str, first: str, last: str) -> bool:
    numbers = [
        int(match[0]) if (match := _LEADING_INTEGER.match(text)) else 0
        for text in (first, name, last)
    ]
    if numbers[0] > 0 and numbers[2] > 0:
        return numbers[0] <= numbers[1] <= numbers[2]
    return first <= name <= last

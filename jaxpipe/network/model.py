"""A water network in SI units: metres, cubic metres per second, seconds and watts."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Literal

from jaxpipe.network.units import CFS, FOOT, Units
from jaxpipe.reading.clock import HOUR
from jaxpipe.reading.faults import Fault
from jaxpipe.reading.text import TextFile

# Hazen-Williams, Darcy-Weisbach or Chezy-Manning.
HeadLoss = Literal["H-W", "D-W", "C-M"]
# Pressure-reducing, -sustaining and -breaker; flow control; throttle; general purpose; positional.
ValveKind = Literal["PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV"]
# What can be done to a link: open it, close it, or give a pump a speed or a valve a setting.
LinkAction = Literal["open", "closed"] | float
# Points (x, y), by rising x.
Curve = Sequence[tuple[float, float]]
# What a rule can ask of a node, of a link, and of the whole system.
NodeReading = Literal["demand", "head", "level", "pressure", "filltime", "draintime"]
LinkReading = Literal["flow", "setting", "status"]
SystemReading = Literal["demand", "time", "clocktime"]
Relation = Literal["=", "<>", "<", "<=", ">", ">="]

WATER_VISCOSITY = 1.1e-5 * FOOT**2  # m2/s, kinematic, as in EPANET


@dataclass(frozen=True)
class Element:
    """A node or a link. No two nodes have the same ID, and no two links."""

    id: str
    _: KW_ONLY
    tag: str | None = None  # a label by which a problem file can choose pipes
    line: int | None = field(default=None, compare=False, repr=False)  # in the .inp file


@dataclass(frozen=True)
class Junction(Element):
    """A node where pipes meet and water may be drawn. Its head is found by the solver."""

    elevation: float  # m
    demand: float = 0.0  # m3/s; negative for an inflow
    _: KW_ONLY
    pattern: str | None = None  # of factors on the demand
    more_demands: Sequence[tuple[float, str | None]] = ()  # (demand, pattern)
    emitter: float = 0.0  # m3/s of outflow at 1 m of pressure


class Joint(Junction):
    """Where the two sizes of a split pipe meet. No limit applies there, and no fire is drawn."""


@dataclass(frozen=True)
class Reservoir(Element):
    """A source whose head does not depend on what it supplies."""

    head: float  # m
    _: KW_ONLY
    pattern: str | None = None  # of factors on the head


@dataclass(frozen=True)
class Tank(Element):
    """A store of water, which at one instant is a source with the head `elevation + level`.

    A run over time needs its shape: a `volume_curve`, or else the `diameter` of a cylinder.
    """

    elevation: float  # m, of its floor
    level: float  # m above its floor, at the start
    min_level: float  # m; here it is empty, and supplies nothing
    max_level: float  # m; here it is full, and takes nothing in unless it overflows
    _: KW_ONLY
    overflows: bool = False
    diameter: float | None = None  # m
    volume_curve: Curve = ()  # (level, m3)


@dataclass(frozen=True)
class Link(Element):
    """A pipe, pump or valve between two nodes. Flow from `start` to `end` is positive."""

    start: str
    end: str
    _: KW_ONLY
    closed: bool = False


@dataclass(frozen=True)
class Pipe(Link):
    """A pipe that runs full. With a `check_valve`, it carries flow only from start to end."""

    length: float  # m
    diameter: float  # m
    roughness: float  # Hazen-Williams C, Manning's n, or metres for Darcy-Weisbach
    _: KW_ONLY
    minor_loss: float = 0.0  # in velocity heads
    check_valve: bool = False
    leak_area: float = 0.0  # m2 over the whole pipe
    leak_growth: float = 0.0  # m2 per metre of pressure


@dataclass(frozen=True)
class Pump(Link):
    """A pump that lifts water from start to end, along a curve or with a constant power."""

    _: KW_ONLY
    curve: Curve = ()  # (flow, lift)
    power: float = 0.0  # W; used where there is no curve
    speed: float = 1.0  # relative to that of the curve
    pattern: str | None = None  # of speeds
    # Each of these that is given replaces the network's, in `Energy`.
    efficiency_curve: Curve = ()  # (flow, percent)
    price: float = 0.0  # per kWh
    price_pattern: str | None = None


@dataclass(frozen=True)
class Valve(Link):
    """A control valve.

    Its `setting` is a pressure in metres of head (PRV, PSV, PBV), a flow (FCV), a loss coefficient
    (TCV) or a percentage open (PCV). With a setting of None, it is fixed open.
    """

    diameter: float  # m
    kind: ValveKind
    setting: float | None = 0.0
    _: KW_ONLY
    minor_loss: float = 0.0  # in velocity heads
    curve: Curve = ()  # GPV: (flow, loss). PCV: (percent open, percent of full flow)

    @property
    def held_node(self) -> str | None:
        """The node whose pressure the valve holds: downstream of a PRV, or upstream of a PSV."""
        if self.kind == "PRV":
            return self.end
        if self.kind == "PSV":
            return self.start
        return None


@dataclass(frozen=True)
class Control:
    """Opens or closes a link, or gives it a speed or setting, when a condition is met.

    The condition is a time since the start, a time of day, or a `node` above or below a level.
    """

    link: str
    action: LinkAction
    when: Literal["time", "clocktime", "above", "below"]
    threshold: float  # seconds, a tank's level or a junction's pressure
    node: str | None = None
    # EPANET rounds a time down, so in a run over time some controls act a second early.
    seconds_early: int = field(default=0, kw_only=True)


@dataclass(frozen=True, kw_only=True)
class Premise:
    """One comparison in a rule, such as that a tank's level is below 2 m."""

    subject: Literal["node", "link", "system"]
    id: str  # of the node or the link
    reading: NodeReading | LinkReading | SystemReading
    relation: Relation
    value: float | Literal["open", "closed", "active"]
    tolerance: float = 0.0  # in the value's unit


@dataclass(frozen=True)
class RuleAction:
    """What a rule does to one link."""

    link: str
    action: LinkAction | None  # None does nothing, but still outranks other rules' actions


@dataclass(frozen=True, kw_only=True)
class Rule:
    """Operates links as time passes. It holds if each of its `conditions` has a true premise."""

    id: str
    conditions: Sequence[Sequence[Premise]]
    if_true: Sequence[RuleAction]
    if_false: Sequence[RuleAction] = ()
    priority: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Energy:
    """What pumping costs, where a pump does not say otherwise."""

    efficiency: float = 75.0  # percent
    price: float = 0.0  # per kWh
    price_pattern: str | None = None  # of factors on the price
    demand_charge: float = 0.0  # per kW of the highest total power


@dataclass(frozen=True)
class PressureDemand:
    """Pressure-driven demand: none is met at the `minimum` pressure, and all from `required`."""

    minimum: float  # m
    required: float  # m
    exponent: float = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """The nodes and links of a water network, with the options that its hydraulics depend on.

    Nodes are numbered junctions, reservoirs, tanks. Links are numbered pipes, pumps, valves.
    """

    junctions: Sequence[Junction]
    reservoirs: Sequence[Reservoir]
    pipes: Sequence[Pipe]
    _: KW_ONLY
    tanks: Sequence[Tank] = ()
    pumps: Sequence[Pump] = ()
    valves: Sequence[Valve] = ()
    controls: Sequence[Control] = ()
    patterns: Mapping[str, Sequence[float]] = field(default_factory=dict)  # factors, by name
    headloss: HeadLoss = "H-W"
    viscosity: float = WATER_VISCOSITY  # m2/s
    demand_multiplier: float = 1.0
    pressure_demand: PressureDemand | None = None  # with None, demands are met at any pressure
    emitter_exponent: float = 0.5
    emitter_backflow: bool = True  # whether an emitter takes water in at a negative pressure
    pattern_step: int = HOUR  # s for which each factor of a pattern holds
    pattern_start: int = 0  # s into the patterns, at the start
    start_clocktime: int = 0  # s after midnight, at the start
    # The fields from here to `unread` matter only in a run over time.
    duration: int = 0  # s
    hydraulic_step: int = HOUR  # s; the longest between two solves
    report_step: int = HOUR  # s
    rule_step: int | None = None  # s between checks of the rules; by default a tenth of a step
    rules: Sequence[Rule] = ()
    energy: Energy = field(default_factory=Energy)
    unread: Sequence[Fault] = ()  # in the rows of its file that only such a run needs
    head_tolerance: float = 0.0005 * FOOT  # m, of a change of status
    flow_tolerance: float = 0.0001 * CFS  # m3/s, of a change of status
    units: Units = field(default_factory=Units)  # of its files and reports
    # The file that it was read from. A changed copy has none.
    file: TextFile | None = field(default=None, init=False)

    @cached_property
    def nodes(self) -> tuple[Junction | Reservoir | Tank, ...]:
        """All the nodes, in the order of their numbers."""
        return (*self.junctions, *self.reservoirs, *self.tanks)

    @cached_property
    def links(self) -> tuple[Pipe | Pump | Valve, ...]:
        """All the links, in the order of their numbers."""
        return (*self.pipes, *self.pumps, *self.valves)

    @cached_property
    def node_index(self) -> dict[str, int]:
        """Each node's number, by its ID. A junction's is also its place in `junctions`."""
        return {node.id: index for index, node in enumerate(self.nodes)}

    @cached_property
    def link_index(self) -> dict[str, int]:
        """Each link's number, by its ID. A pipe's is also its place in `pipes`."""
        return {link.id: index for index, link in enumerate(self.links)}

    @cached_property
    def joints(self) -> list[int]:
        """The numbers of the junctions that are joints of split pipes."""
        return [row for row, junction in enumerate(self.junctions) if isinstance(junction, Joint)]

    def __repr__(self) -> str:
        return f"<Network: {contents(self)}>"


def contents(network: Network) -> str:
    """Count a network's elements in words, such as "10 junctions, 1 reservoir, 14 pipes"."""
    counts = {
        "junction": len(network.junctions),
        "reservoir": len(network.reservoirs),
        "tank": len(network.tanks),
        "pipe": len(network.pipes),
        "pump": len(network.pumps),
        "valve": len(network.valves),
    }
    phrases = []
    for kind, count in counts.items():
        if count == 1:
            phrases.append(f"1 {kind}")
        elif count > 1:
            phrases.append(f"{count:,} {kind}s")
    return ", ".join(phrases)

"""A water network in SI units: metres, cubic metres per second, seconds and watts."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from typing import Literal

from jaxpipe.network.units import CFS, FOOT, Units
from jaxpipe.reading.clock import HOUR
from jaxpipe.reading.text import TextFile

HeadLoss = Literal["H-W", "D-W", "C-M"]
ValveKind = Literal["PRV", "PSV", "PBV", "FCV", "TCV", "GPV", "PCV"]
Curve = Sequence[tuple[float, float]]

WATER_VISCOSITY = 1.1e-5 * FOOT**2


@dataclass(frozen=True)
class Element:
    id: str
    _: KW_ONLY
    tag: str | None = None
    line: int | None = field(default=None, compare=False, repr=False)  # in the .inp file


@dataclass(frozen=True)
class Junction(Element):
    elevation: float
    demand: float = 0.0
    _: KW_ONLY
    pattern: str | None = None
    more_demands: Sequence[tuple[float, str | None]] = ()  # (demand, pattern)
    emitter: float = 0.0  # outflow at 1 m of pressure


@dataclass(frozen=True)
class Reservoir(Element):
    head: float
    _: KW_ONLY
    pattern: str | None = None


@dataclass(frozen=True)
class Tank(Element):
    elevation: float
    level: float
    min_level: float
    max_level: float
    _: KW_ONLY
    overflows: bool = False


@dataclass(frozen=True)
class Link(Element):
    start: str
    end: str
    _: KW_ONLY
    closed: bool = False


@dataclass(frozen=True)
class Pipe(Link):
    length: float
    diameter: float
    roughness: float  # Hazen-Williams C, Manning's n, or metres for Darcy-Weisbach
    _: KW_ONLY
    minor_loss: float = 0.0
    check_valve: bool = False
    leak_area: float = 0.0  # m2 over the whole pipe
    leak_growth: float = 0.0  # m2 per metre of pressure


@dataclass(frozen=True)
class Pump(Link):
    _: KW_ONLY
    curve: Curve = ()  # (flow, lift)
    power: float = 0.0  # used where there is no curve
    speed: float = 1.0
    pattern: str | None = None  # of speeds


@dataclass(frozen=True)
class Valve(Link):
    diameter: float
    kind: ValveKind
    setting: float | None = 0.0  # head, flow, loss coefficient or percent open; None is fixed open
    _: KW_ONLY
    minor_loss: float = 0.0
    curve: Curve = ()  # GPV: (flow, loss). PCV: (percent open, percent of full flow)

    @property
    def held_node(self) -> str | None:
        return {"PRV": self.end, "PSV": self.start}.get(self.kind)


@dataclass(frozen=True)
class Control:
    """Opens or closes a link, or gives it a speed or setting."""

    link: str
    action: Literal["open", "closed"] | float
    when: Literal["time", "clocktime", "above", "below"]
    threshold: float  # seconds, a tank's level or a junction's pressure
    node: str | None = None


@dataclass(frozen=True)
class PressureDemand:
    """Pressure-driven demand: none at `minimum`, all of it from `required`."""

    minimum: float
    required: float
    exponent: float = 0.5


@dataclass(frozen=True, eq=False, repr=False)
class Network:
    """Nodes are numbered junctions, reservoirs, tanks; links are numbered pipes, pumps, valves."""

    junctions: Sequence[Junction]
    reservoirs: Sequence[Reservoir]
    pipes: Sequence[Pipe]
    _: KW_ONLY
    tanks: Sequence[Tank] = ()
    pumps: Sequence[Pump] = ()
    valves: Sequence[Valve] = ()
    controls: Sequence[Control] = ()
    patterns: Mapping[str, Sequence[float]] = field(default_factory=dict)
    headloss: HeadLoss = "H-W"
    viscosity: float = WATER_VISCOSITY
    demand_multiplier: float = 1.0
    pressure_demand: PressureDemand | None = None
    emitter_exponent: float = 0.5
    emitter_backflow: bool = True
    pattern_step: int = HOUR
    pattern_start: int = 0
    start_clocktime: int = 0
    head_tolerance: float = 0.0005 * FOOT  # of a change of status
    flow_tolerance: float = 0.0001 * CFS
    units: Units = field(default_factory=Units)
    file: TextFile | None = field(
        default=None, init=False
    )  # what it was read from; a changed copy has none

    @cached_property
    def nodes(self) -> tuple[Junction | Reservoir | Tank, ...]:
        return (*self.junctions, *self.reservoirs, *self.tanks)

    @cached_property
    def links(self) -> tuple[Pipe | Pump | Valve, ...]:
        return (*self.pipes, *self.pumps, *self.valves)

    @cached_property
    def node_index(self) -> dict[str, int]:
        return {node.id: index for index, node in enumerate(self.nodes)}

    @cached_property
    def link_index(self) -> dict[str, int]:
        return {link.id: index for index, link in enumerate(self.links)}

    def __repr__(self) -> str:
        return f"<Network: {contents(self)}>"


def contents(network: Network) -> str:
    """Such as "10 junctions, 1 reservoir, 14 pipes"."""
    kinds = ("junction", "reservoir", "tank", "pipe", "pump", "valve")
    counts = {kind: len(getattr(network, f"{kind}s")) for kind in kinds}
    return ", ".join(
        f"{count:,} {kind}{'s' * (count > 1)}" for kind, count in counts.items() if count
    )

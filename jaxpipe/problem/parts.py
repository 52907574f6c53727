"""The parts of a design problem as a user states them, in SI units."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

from jaxpipe.network.model import Curve
from jaxpipe.problem.limits import Limits

# What may be done to a pipe, a pump, a tank or a valve.
Action = Literal["leave", "omit", "clean", "size", "duplicate", "schedule", "trigger", "set"]


@dataclass(frozen=True)
class Size:
    """One row of a catalogue: a pipe that can be bought."""

    diameter: float  # m; the nominal size, by which the pipe is bought and shown
    cost: float  # per metre
    roughness: float | None = None  # when new or cleaned; with None, a pipe keeps its own
    cleaning_cost: float | None = None  # per metre of an existing pipe of this diameter
    _: KW_ONLY
    internal_diameter: float | None = None  # m; with None, the bore is the diameter
    product: str | None = None  # a label such as "PE100 SDR11", for sizes of one diameter
    pressure_rating: float | None = None  # m; the highest pressure at either end

    @property
    def bore(self) -> float:
        """The diameter that the hydraulics use, in m."""
        return self.diameter if self.internal_diameter is None else self.internal_diameter


@dataclass(frozen=True)
class PumpModel:
    """A pump that can be bought."""

    name: str
    curve: Curve  # (m3/s, m): one point, or more with falling heads, read as EPANET reads them
    _: KW_ONLY
    cost: float
    efficiency: float | Curve | None = None  # percent, or (m3/s, percent); by default the network's


@dataclass(frozen=True)
class TankSize:
    """A cylindrical tank that can be built. Where a field is None, the tank keeps its own."""

    diameter: float  # m
    cost: float
    _: KW_ONLY
    elevation: float | None = None  # m, of its floor
    max_level: float | None = None  # m above its floor


@dataclass(frozen=True)
class Decision:
    """What may be done to some pipes, or else to some `pumps`, `tanks` or `valves`.

    Each is decided alone, unless `group` gives them one choice. `group="runs"` gives one choice to
    each run of pipes between branchings.

    - Pipes: `leave`, `omit`, `clean`, `size` from the catalogue, or lay a `duplicate` beside them.
    - Pumps: `leave`, `omit`, `size` as one of the `models`, or `duplicate` with one in parallel.
    - Their operation: `schedule` one of the `speeds` in each `step` of the day, or `trigger` them
      between two of the `levels` of a `tank`.
    - Tanks: `leave`, `omit`, or `size` as one of the `sizes`.
    - Valves: `leave`, or `set` to one of the `settings`.
    """

    pipes: Literal["all"] | Sequence[str] = ()
    actions: Sequence[Action] = ()
    catalog: Sequence[Size] = ()
    _: KW_ONLY
    diameters: Sequence[float] | None = None  # m; those that `size` and `duplicate` may use
    group: bool | Literal["runs"] = False
    pumps: Literal["all"] | Sequence[str] | None = None
    tanks: Literal["all"] | Sequence[str] | None = None
    valves: Literal["all"] | Sequence[str] | None = None
    models: Sequence[PumpModel] = ()
    step: int | None = None  # s; by default an hour
    speeds: Sequence[float] | None = None  # relative to that of the curve; by default 0 and 1
    tank: str | None = None
    levels: Sequence[float] = ()  # m above the tank's floor
    sizes: Sequence[TankSize] = ()
    settings: Sequence[float] = ()  # as `Valve` holds one

    @property
    def element(self) -> str:
        """What it is on: "pipe", "pump", "tank" or "valve"."""
        others = (one for one in ("pump", "tank", "valve") if getattr(self, f"{one}s") is not None)
        return next(others, "pipe")

    @property
    def operation(self) -> str | None:
        """The action schedule or trigger, if it decides how some pumps are run."""
        operations = (one for one in self.actions if one in ("schedule", "trigger"))
        return next(operations, None) if self.element == "pump" else None


@dataclass(frozen=True, kw_only=True)
class EnergyCost:
    """Makes the pumps' energy part of a design's cost: for `days`, or for `years` at a discount.

    A `price` or an `efficiency` replaces all of the network's own.
    """

    days: float | None = None
    years: float | None = None
    discount_rate: float | None = None  # a year, as a fraction
    price: float | Sequence[float] | None = None  # per kWh; or 24 prices, from midnight
    efficiency: float | None = None  # percent


@dataclass(frozen=True)
class FireFlow:
    """An extra demand at each of these junctions in turn.

    In a run over time it is drawn from `start` for `duration`, and by default throughout.
    """

    nodes: Literal["all"] | Sequence[str]
    flow: float  # m3/s
    _: KW_ONLY
    start: int = 0  # seconds since the start of the run
    duration: int | None = None  # seconds


@dataclass(frozen=True)
class Case:
    """A load case as a user states it.

    `demands` replace the network's and `extra_demands` add to them; neither is scaled. `fire_flow`
    makes of it one load case for each node, and `each_closed` one for each pipe and each duplicate.

    With a `duration` it is a run over time from time 0, and its limits hold at every solve.
    """

    name: str = ""
    _: KW_ONLY
    time: int = 0  # seconds since the start
    duration: int | Literal["file"] | None = None  # seconds, or the network's own
    demand_multiplier: float = 1.0  # on the network's own demands
    demands: Mapping[str, float] = field(default_factory=dict)  # m3/s, by junction
    extra_demands: Mapping[str, float] = field(default_factory=dict)  # m3/s, by junction
    closed: Sequence[str] = ()  # links that are out of service
    limits: Limits = field(default_factory=Limits)  # each that is set replaces the problem's
    fire_flow: FireFlow | None = None
    each_closed: Literal["all"] | Sequence[str] | None = None


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """Independent normal factors of mean 1, on each junction's demand and each pipe's roughness."""

    reliability: float  # the probability with which all limits must hold together
    demand_cv: float = 0.0  # the standard deviation of the factors on demand
    roughness_cv: float = 0.0  # the standard deviation of the factors on roughness

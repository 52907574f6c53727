"""The parts of a design problem, in SI units. Pressures are metres of head."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields, replace
from typing import Literal

# In the order that breaks ties between options of equal cost.
Action = Literal["leave", "omit", "clean", "size", "duplicate"]

NODE_LIMITS = ("min_pressure", "max_pressure", "min_head")
PIPE_LIMITS = ("max_velocity", "max_headloss_gradient")


@dataclass(frozen=True)
class Size:
    """One row of a price list. Costs are per metre. With no `roughness`, a pipe keeps its own."""

    diameter: float
    cost: float
    roughness: float | None = None
    cleaning_cost: float | None = None


@dataclass(frozen=True)
class Decision:
    """What may be done to some pipes. Each is decided alone, unless `group` gives them one choice."""

    pipes: Literal["all"] | Sequence[str]
    actions: Sequence[Action]
    catalog: Sequence[Size] = ()
    _: KW_ONLY
    diameters: Sequence[float] | None = None  # those that `size` and `duplicate` may use
    group: bool = False


@dataclass(frozen=True, kw_only=True)
class Limits:
    """An `_at` entry beats the plain value. The gradient is head loss per 1,000 of length."""

    min_pressure: float | None = None
    max_pressure: float | None = None
    min_head: float | None = None
    max_velocity: float | None = None
    max_headloss_gradient: float | None = None
    min_pressure_at: Mapping[str, float] | None = None
    max_pressure_at: Mapping[str, float] | None = None
    min_head_at: Mapping[str, float] | None = None
    max_velocity_at: Mapping[str, float] | None = None
    max_headloss_gradient_at: Mapping[str, float] | None = None

    def __or__(self, other: "Limits") -> "Limits":
        """These limits, with each one that `other` sets replaced as a whole."""
        given = {entry.name: getattr(other, entry.name) for entry in fields(other)}
        return replace(self, **{name: value for name, value in given.items() if value is not None})


@dataclass(frozen=True)
class FireFlow:
    """An extra demand at each of these junctions in turn."""

    nodes: Literal["all"] | Sequence[str]
    flow: float


@dataclass(frozen=True)
class Case:
    """A load case. `demands` replace the network's and `extra_demands` add to them; neither is scaled.

    `fire_flow` makes of it one case for each node, and `each_closed` one for each pipe and each duplicate.
    """

    name: str = ""
    _: KW_ONLY
    time: int = 0  # seconds since the start
    demand_multiplier: float = 1.0
    demands: Mapping[str, float] = field(default_factory=dict)
    extra_demands: Mapping[str, float] = field(default_factory=dict)
    closed: Sequence[str] = ()
    limits: Limits = field(default_factory=Limits)
    fire_flow: FireFlow | None = None
    each_closed: Literal["all"] | Sequence[str] | None = None


@dataclass(frozen=True, kw_only=True)
class Uncertainty:
    """Independent normal factors with mean 1, on each junction's demand and each pipe's roughness."""

    reliability: float  # the probability with which all limits must hold together
    demand_cv: float = 0.0
    roughness_cv: float = 0.0

"""The parts of a design problem, in SI units. Pressures are metres of head."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal

from jaxpipe.problem.limits import Limits

# In the order that breaks ties between options of equal cost.
Action = Literal["leave", "omit", "clean", "size", "duplicate"]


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

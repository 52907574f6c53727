"""A design as users are shown it."""

from copy import copy
from dataclasses import dataclass, field
from typing import NamedTuple

from jaxpipe.problem.decisions.equipment_designs import PumpChoice, TankChoice, ValveChoice
from jaxpipe.problem.decisions.segments import Segment, Segments
from jaxpipe.problem.decisions.variable import Option
from jaxpipe.problem.parts import Action


class _ActionAndDiameter(NamedTuple):
    action: Action
    diameter: float | None  # m, nominal, for `size` and `duplicate`


class Choice(_ActionAndDiameter):
    """What a design does to one pipe. It unpacks as (action, diameter), even with a `product`."""

    product: str | None = None  # where the catalogue names one
    # If it is laid in two sizes: those, from its first node. The rest is then of the longer.
    segments: tuple[Segment, ...] = ()

    @classmethod
    def of(cls, option: Option) -> "Choice":
        """The choice that an option makes for each of its variable's pipes."""
        if option.size is None:
            return cls(option.action, diameter=None)
        choice = cls(option.action, diameter=option.size.diameter)
        choice.product = option.size.product
        return choice

    def in_segments(self, segments: tuple[Segment, ...]) -> "Choice":
        """The same choice, laid in these segments."""
        choice = copy(self)
        choice.segments = segments
        return choice

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Choice) and (self.product, self.segments) != (
            other.product,
            other.segments,
        ):
            return False
        return isinstance(other, tuple) and tuple(self) == tuple(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(tuple(self))

    def __repr__(self) -> str:
        product = f", product={self.product!r}" if self.product else ""
        segments = f", segments={self.segments!r}" if self.segments else ""
        return f"Choice(action={self.action!r}, diameter={self.diameter!r}{product}{segments})"


@dataclass(frozen=True)
class Design:
    """One option for each decision, with its cost and its verdict as confirmed in float64."""

    # The option number of each decision.
    options: tuple[int, ...] = field(repr=False)
    cost: float
    feasible: bool
    # Metres over the tightest minimum pressure or head; None without such a limit, or a solution.
    margin: float | None
    # Metres, as in an Evaluation, summed over the load cases.
    violation: float = field(repr=False)
    # By the ID of each pipe that is decided.
    choices: dict[str, Choice] = field(repr=False, compare=False)
    # Under uncertainty, the share of samples in which every limit holds. It decides `feasible`.
    reliability: float | None = field(default=None, repr=False)
    # The 95% confidence interval of the reliability.
    reliability_interval: tuple[float, float] | None = field(default=None, repr=False)
    # The network resilience, which only `pareto` gives.
    resilience: float | None = field(default=None, repr=False)
    # Where energy counts, the two parts of `cost`. That of energy includes any demand charge.
    capital_cost: float | None = field(default=None, repr=False)
    energy_cost: float | None = field(default=None, repr=False)
    # By the ID of each that is decided.
    pumps: dict[str, PumpChoice] = field(default_factory=dict, repr=False, compare=False)
    tanks: dict[str, TankChoice] = field(default_factory=dict, repr=False, compare=False)
    valves: dict[str, ValveChoice] = field(default_factory=dict, repr=False, compare=False)

    @property
    def segments(self) -> Segments:
        """The segments of each pipe that is laid in two sizes, by its ID. Only `split` has any."""
        return {pipe: choice.segments for pipe, choice in self.choices.items() if choice.segments}

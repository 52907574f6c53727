"""A design as users are shown it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from jaxpipe.problem.parts import Action


class Choice(NamedTuple):
    action: Action
    diameter: float | None  # m, for `size` and `duplicate`


@dataclass(frozen=True)
class Design:
    """A design as confirmed in float64."""

    options: tuple[int, ...] = field(repr=False)
    cost: float
    feasible: bool
    margin: (
        float | None
    )  # m over the tightest minimum pressure or head; None if there is none, or no solution
    violation: float = field(repr=False)  # m, as in an Evaluation, summed over the cases
    choices: dict[str, Choice] = field(repr=False, compare=False)  # by pipe
    reliability: float | None = field(
        default=None, repr=False
    )  # under uncertainty; it then decides `feasible`
    reliability_interval: tuple[float, float] | None = field(default=None, repr=False)  # 95%
    resilience: float | None = field(default=None, repr=False)  # from `pareto`

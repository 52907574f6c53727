"""A design as users are shown it."""

from dataclasses import dataclass, field
from typing import NamedTuple

from jaxpipe.problem.parts import Action


class Choice(NamedTuple):
    """What a design does to one pipe."""

    action: Action
    diameter: float | None  # m, for `size` and `duplicate`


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

"""Each decision's options in the order of their capacity: its ladder. A place on it is a rung."""

import numpy as np

from jaxpipe.evaluation.confirm import COST_DECIMALS
from jaxpipe.evaluation.relaxed.diameter_axis import (
    Knots,
    knots_of,
    option_diameters,
    tabulate_knots,
)
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.problem.problem import Problem
from jaxpipe.search.common.offers import Offer, first_offer

_ROUNDING = 1e-6  # of a rung; an option this little above a rung is on it


class Ladders:
    """The ladders of a problem. Its methods take designs as rungs (n, variables).

    In the arrays (variables, rungs), a short ladder repeats its `top` rung. Unless
    `every_option` is set, an option that a cheaper one outdoes is left off its ladder. So is one
    that is not in the `offer`. Ladders of the same `width` share their compiled programs.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        every_option: bool = False,
        offer: Offer | None = None,
        width: int = 0,
    ) -> None:
        self._problem = problem
        offer = offer or first_offer(problem)
        knots = list(map(knots_of, problem.variables, option_diameters(problem), offer))
        self.knots = knots if every_option else _useful_knots(problem, knots)
        self.variables = len(self.knots)
        table = tabulate_knots(self.knots, least_width=width)
        self.top = table.counts[:, 0] - 1
        self.options = table.options.astype(np.int16)
        self.costs = table.costs
        self._log_diameters = np.log(table.diameters)
        self._columns = np.arange(self.variables)

    def designs(self, rungs: np.ndarray) -> np.ndarray:
        """The option numbers (n, variables) that these rungs stand for."""
        return self.options[self._columns, rungs]

    def decision_costs(self, rungs: np.ndarray) -> np.ndarray:
        """What each decision costs (n, variables)."""
        return self.costs[self._columns, rungs]

    def cost(self, rungs: np.ndarray) -> np.ndarray:
        """Each design's cost, to the micro-unit, so that the order of a sum breaks no tie."""
        return self.decision_costs(rungs).sum(axis=-1).round(COST_DECIMALS)

    def cost_between(self, fractional_rungs: np.ndarray) -> np.ndarray:
        """The cost of designs that lie between the rungs, on straight lines from rung to rung."""
        below = self.clip(fractional_rungs)
        low, high = (self.decision_costs(self.clip(below + up)) for up in (0, 1))
        return (low + (fractional_rungs - below) * (high - low)).sum(axis=-1)

    def log_diameters(self, rungs: np.ndarray) -> np.ndarray:
        """The logarithm of each decision's equivalent diameter in metres (n, variables)."""
        return self._log_diameters[self._columns, rungs]

    def fractional_rungs(self, log_diameters: np.ndarray) -> np.ndarray:
        """Where continuous designs (n, variables) lie between the rungs."""
        columns = []
        for column, knots, top in zip(log_diameters.T, self._log_diameters, self.top, strict=True):
            columns.append(np.interp(column, knots[: top + 1], range(top + 1)))
        return np.column_stack(columns)

    def places(self, designs: np.ndarray) -> np.ndarray:
        """Where option numbers (n, variables) lie, on the rungs or between them."""
        axes = zip(option_diameters(self._problem), designs.T, strict=True)
        diameters = np.column_stack([axis[options] for axis, options in axes])
        return self.fractional_rungs(np.log(diameters))

    def rungs(self, designs: np.ndarray) -> np.ndarray:
        """The rungs of option numbers. An option that is on no rung takes the next one up."""
        return self.clip(np.ceil(self.places(designs) - _ROUNDING))

    def clip(self, rungs: np.ndarray) -> np.ndarray:
        """Bring any numbers onto the ladders, as int16 rungs. Fractions are rounded down."""
        return np.clip(rungs, 0, self.top).astype(np.int16)

    def level_designs(self, most: int) -> np.ndarray:
        """Up to `most` designs, the largest first, each equally far up all the ladders."""
        heights = np.linspace(0, 1, min(most, self.top.max() + 1))[::-1]
        return self.clip(heights[:, None] * self.top + 0.5)

    def random_designs(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Designs that favour the higher rungs, since those are more often feasible."""
        heights = random.random((count, self.variables)) ** 0.5
        return self.clip(heights * (self.top + 1))


def _useful_knots(problem: Problem, all_knots: list[Knots]) -> list[Knots]:
    """Each decision's knots, without those that a cheaper one outdoes, where that is certain.

    Among rival products it is always done, or a ladder's costs would rise and fall at every rung.
    """
    limited = [kind for kind in LIMIT_KINDS.values() if problem.has_limit(kind.name)]
    # A dearer and narrower pipe may be what holds a pressure down.
    narrow_may_help = any(kind.favours_narrow_pipes for kind in limited)
    narrow_may_help |= bool(problem.limits.telescoping or problem.limits.max_sizes)
    # A duplicate may cover a burst, and has another velocity than one pipe of the same capacity.
    has_closures = any(case.state.out_of_service for case in problem.load_cases)
    action_matters = has_closures or any(kind.element == "pipe" for kind in limited)

    ladders = []
    for variable, knots in zip(problem.variables, all_knots, strict=True):
        actions = {option.action for option in variable.options} - {"omit"}
        is_one_ladder = not variable.has_rival_products
        keeps_all = (narrow_may_help and is_one_ladder) or (action_matters and len(actions) > 1)
        # For each knot, the lowest cost among it and the larger ones.
        cheapest_as_large = np.minimum.accumulate(knots.costs[::-1])[::-1]
        kept = keeps_all | (knots.costs <= cheapest_as_large)
        ladders.append(Knots(*(values[kept] for values in knots)))
    return ladders

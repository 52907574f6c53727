"""The cheapest feasible designs that an enumeration has met, confirmed in float64."""

import math

import numpy as np

from jaxpipe.evaluation.confirm import exact_costs, verdict
from jaxpipe.problem.problem import Problem
from jaxpipe.search.enumeration.space import Space


class Shortlist:
    """Up to `length` feasible designs, cheapest first, and the design with the least deficit.

    Ties go by the option numbers, so that the order in which designs are met does not matter.
    Candidates are confirmed `designs_per_tile` or more at a time.
    """

    def __init__(self, problem: Problem, space: Space, length: int, designs_per_tile: int) -> None:
        self.designs: np.ndarray = np.zeros((0, space.variable_count), space.dtype)
        self.costs: np.ndarray = np.zeros(0)  # whole costs, not the excess over the cheapest
        self.nearest: np.ndarray = np.zeros(space.variable_count, space.dtype)
        self.least_deficit = math.inf  # m, of the nearest design
        self._problem = problem
        self._length = length
        self._rounding = space.rounding
        self._confirmed_at_once = max(length, designs_per_tile)

    @property
    def is_empty(self) -> bool:
        """Whether no feasible design is known."""
        return len(self.designs) == 0

    @property
    def cost_bound(self) -> float:
        """The cost above which no design can enter. It is infinite until the list is full."""
        if len(self.costs) < self._length:
            return math.inf
        return float(self.costs[-1]) + self._rounding

    def set_designs(self, feasible: np.ndarray) -> None:
        """Make the list the cheapest of these distinct, confirmed designs (n, variables)."""
        designs, costs = self._sort_by_cost(feasible)
        self.designs = designs[: self._length]
        self.costs = costs[: self._length]

    def admit(self, candidates: np.ndarray) -> None:
        """Confirm candidates (n, variables), cheapest first, for as long as one could enter."""
        candidates, costs = self._sort_by_cost(candidates)
        for start in range(0, len(candidates), self._confirmed_at_once):
            if costs[start] > self.cost_bound:
                break
            cheapest = candidates[start : start + self._confirmed_at_once]
            feasible = cheapest[verdict(self._problem, cheapest).feasible]
            self.set_designs(np.unique(np.concatenate([self.designs, feasible]), axis=0))

    def offer_nearest(self, design: np.ndarray, deficit: float) -> None:
        """Take a design (variables,) as the nearest to feasible, if its deficit is the least."""
        if (deficit, design.tolist()) < (self.least_deficit, self.nearest.tolist()):
            self.nearest = np.array(design)
            self.least_deficit = deficit

    def _sort_by_cost(self, designs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The designs and their costs, by rising cost and then by their option numbers."""
        costs = exact_costs(self._problem, designs)
        tie_breakers = designs.T[::-1]  # `lexsort` sorts by its last key first
        order = np.lexsort((*tie_breakers, costs))
        return designs[order], costs[order]

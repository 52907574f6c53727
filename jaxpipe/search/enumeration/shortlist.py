"""The cheapest feasible designs that an enumeration has met, confirmed in float64."""

import math
from collections.abc import Iterator

import numpy as np

from jaxpipe.evaluation.confirm import exact_costs, verdict
from jaxpipe.evaluation.for_search.sieve import Sieve
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.reliability import are_reliable
from jaxpipe.problem.problem import Problem
from jaxpipe.search.enumeration.space import Space

_MEASURED_AT_ONCE = 16  # designs, on all the samples of an uncertainty


class Shortlist:
    """Up to `length` feasible designs, cheapest first, and the design with the least deficit.

    Ties go by the option numbers, so that the order in which designs are met does not matter.
    Candidates are confirmed `designs_per_tile` or more at a time. Under uncertainty they go
    through the `sieve` first.
    """

    def __init__(self, problem: Problem, space: Space, length: int, designs_per_tile: int) -> None:
        self.sieve = Sieve(problem) if problem.uncertainty else None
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
        """Make the list the cheapest of these confirmed designs (n, variables)."""
        costs = exact_costs(self._problem, feasible)
        if self._problem.energy:
            costs = verdict(self._problem, feasible).whole_costs(costs)
        self._keep_cheapest(feasible, costs)

    def admit(self, candidates: np.ndarray, least_costs: np.ndarray | None = None) -> None:
        """Confirm candidates (n, variables), cheapest first, for as long as one could enter.

        No candidate may cost less than its entry in `least_costs`, which is by default its capital.
        """
        capital = exact_costs(self._problem, candidates)
        bounds = capital if least_costs is None else least_costs

        def while_any_could_enter(order: np.ndarray, at_once: int) -> Iterator[np.ndarray]:
            for start in range(0, len(order), at_once):
                if bounds[order[start]] > self.cost_bound:
                    return
                yield order[start : start + at_once]

        for rows in while_any_could_enter(_by_cost(candidates, bounds), self._confirmed_at_once):
            if self.sieve is None:
                found = verdict(self._problem, candidates[rows])
                self._add(candidates[rows], found.whole_costs(capital[rows]), found.feasible)
                continue
            left = rows[self.sieve.survivors(candidates[rows])]
            for few in while_any_could_enter(left, _MEASURED_AT_ONCE):
                self._add(
                    candidates[few], capital[few], are_reliable(self._problem, candidates[few])
                )

    def _add(self, designs: np.ndarray, costs: np.ndarray, feasible: np.ndarray) -> None:
        self._keep_cheapest(
            np.concatenate([self.designs, designs[feasible]]),
            np.concatenate([self.costs, costs[feasible]]),
        )

    def offer_nearest(self, design: np.ndarray, deficit: float) -> None:
        """Take a design (variables,) as the nearest to feasible, if its deficit is the least."""
        if (deficit, design.tolist()) < (self.least_deficit, self.nearest.tolist()):
            self.nearest = np.array(design)
            self.least_deficit = deficit

    def _keep_cheapest(self, feasible: np.ndarray, costs: np.ndarray) -> None:
        """Make the list the cheapest of these, with one of any that are the same or equivalent."""
        order = _by_cost(feasible, costs)
        kept = order[prepare(self._problem).equivalents.distinct(feasible[order])][: self._length]
        self.designs = feasible[kept]
        self.costs = costs[kept]


def _by_cost(designs: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The order of some designs by rising cost, and then by their option numbers."""
    tie_breakers = designs.T[::-1]  # `lexsort` sorts by its last key first
    return np.lexsort((*tie_breakers, costs))

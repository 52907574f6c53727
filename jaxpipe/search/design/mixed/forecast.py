"""What a child will cost, before it is run. Most cost far too much, or pump too little to hold.

Its capital is known. What a change of schedule costs comes from a straight-line fit to the changes
that have been run so far.
"""

import numpy as np

from jaxpipe.evaluation.confirm import exact_costs
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.problem.decisions.equipment import ScheduleVariable, of_kind
from jaxpipe.problem.problem import Problem
from jaxpipe.search.common.pool import Pool

_MOST_VARIABLES = 400  # with more, a fit would take as long as the runs that it saves
_MEMORY = 0.95  # the weight that earlier rounds keep
_RIDGE = 1e-2
_LESSONS_PER_VARIABLE = 4  # before it is trusted
_MOST_VIOLATION = 10.0  # m; a run that fails by more may have ended early, and so cost less

_NEAR_COST = 0.4  # of what one step of one pump costs
_SELDOM_SAVING = 6  # the power of a uniform draw
_UNFORECAST_SHARE = 0.03  # of the children; these are tried whatever their forecast


class CostForecast:
    """Learns the cost of a speed more in each step of each schedule."""

    def __init__(self, problem: Problem, random: np.random.Generator) -> None:
        self._problem = problem
        self._random = random
        self._equivalents = prepare(problem).equivalents
        columns = list(of_kind(problem.variables, ScheduleVariable))
        if not problem.energy or len(columns) > _MOST_VARIABLES:
            columns = []
        self._is_scheduled = np.isin(np.arange(len(problem.variables)), columns)
        self._products = np.zeros((len(columns), len(columns)))
        self._effects = np.zeros(len(columns))
        self._lessons = 0
        self._cost_per_speed = np.zeros(len(columns))

    def learn(self, children: Pool, parents: Pool) -> None:
        changes, only_schedules = self._changes(children.rungs, parents.rungs)
        counts = only_schedules & (
            np.maximum(children.violation, parents.violation) < _MOST_VIOLATION
        )
        if not (counts.any() and self._effects.size):
            return
        changes = changes[counts]
        self._lessons += len(changes)
        # `einsum` keeps to one thread, and leaves the others to the solver.
        self._products = _MEMORY * self._products + np.einsum("ni,nj->ij", changes, changes)
        self._effects = _MEMORY * self._effects + (children.cost - parents.cost)[counts] @ changes
        ridge = _RIDGE * np.eye(len(self._effects))
        self._cost_per_speed = np.linalg.solve(self._products + ridge, self._effects)

    def misses(
        self, children: np.ndarray, parents: Pool, *, best_cost: float, is_descending: bool
    ) -> np.ndarray:
        """How far each child's cost should lie from those at which it might be of use.

        While a search `is_descending`, no child is too cheap to try.
        """
        random = self._random
        count = len(children)
        capital = exact_costs(self._problem, children)
        energy = parents.cost - exact_costs(self._problem, parents.rungs)
        # New equipment or pipes may save any share of the energy, though seldom a large one.
        saving = random.random(count) ** _SELDOM_SAVING
        misses = np.maximum(capital + (1 - saving) * energy - best_cost, 0)

        changes, only_schedules = self._changes(children, parents.rungs)
        if self._lessons > _LESSONS_PER_VARIABLE * len(self._effects):
            excess = parents.cost + changes @ self._cost_per_speed - best_cost
            distance = np.maximum(excess, 0) if is_descending else abs(excess)
            near = _NEAR_COST * abs(self._cost_per_speed).mean()
            misses = np.where(only_schedules, np.maximum(distance - near, 0), misses)
        return np.where(random.random(count) < _UNFORECAST_SHARE, 0, misses)

    def _changes(self, children: np.ndarray, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        changes = self._equivalents.keys(children) - self._equivalents.keys(parents)
        only_schedules = ~changes[:, ~self._is_scheduled].any(axis=1)
        return changes[:, self._is_scheduled].astype(float), only_schedules

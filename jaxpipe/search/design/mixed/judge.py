"""Judges a round's designs in the fast model, and in float64 those that would become the best."""

import numpy as np

from jaxpipe.evaluation.confirm import (
    COST_DECIMALS,
    confirming_model,
    exact_costs,
    verdict,
    warm_up,
)
from jaxpipe.evaluation.evaluate import compile_evaluation, evaluate_in_blocks
from jaxpipe.evaluation.for_search.nudged import hold_when_nudged
from jaxpipe.evaluation.kernels.scoring import has_no_verdict
from jaxpipe.evaluation.period.record import record_of
from jaxpipe.evaluation.prepared.preparation import prepare, with_most_solves
from jaxpipe.problem.problem import Problem
from jaxpipe.search.common.pool import Pool
from jaxpipe.search.design.base import LEAST_SLACK, UNCONFIRMED

_LONGER_RUNS = 1.3  # times the solves of the best design's
_SPARE_SOLVES = 12

_FAST_ERROR = 5e-4  # m; a design that seems to fail by less may hold
_EXACTLY_MET = 1e-7  # m of slack, as of a full tank that must refill, or behind a valve


class WholeLifeJudge:
    """Once `best_is_safe`, only another safe design may take its place."""

    def __init__(self, problem: Problem) -> None:
        self.model = prepare(problem).model()
        self.best_is_safe = False
        self._problem = problem

    def warm_up(self) -> None:
        warm_up(self._problem, meanwhile=lambda: compile_evaluation(self._problem))

    def __call__(self, designs: np.ndarray, *, best_cost: float) -> Pool:
        """The designs (n, variables) in their order. One that beats `best_cost` is sure to hold."""
        found = evaluate_in_blocks(self._problem, self.model, designs)
        violation = found.violation.sum(axis=1)
        if best_cost < np.inf:  # a run that was given up says nothing of its design
            violation[has_no_verdict(found.status).any(axis=1)] = np.inf
        judged = Pool(
            designs.astype(np.int16),
            cost=found.cost.round(COST_DECIMALS),
            violation=np.where(violation > _FAST_ERROR, violation, 0),
        )
        self._confirm_gains(judged, best_cost)
        return judged

    def _confirm_gains(self, judged: Pool, best_cost: float) -> None:
        """Correct the pool in place, by one tile of its cheapest designs in float64."""
        problem = self._problem
        hopeful = np.flatnonzero((judged.violation == 0) & (judged.cost < best_cost))
        if not hopeful.size:
            return
        at_once = confirming_model(problem).designs_per_tile
        rows = hopeful[np.argsort(judged.cost[hopeful], kind="stable")[:at_once]]
        designs = judged.rungs[rows]
        found = verdict(problem, designs)
        is_safe = self._are_safe(designs, slack=found.slack.min(axis=1))
        is_refused = found.feasible & ~is_safe & self.best_is_safe
        judged.cost[rows] = found.whole_costs(exact_costs(problem, designs))
        judged.violation[rows] = np.where(is_refused, UNCONFIRMED, found.violation)

        costs = np.where(judged.violation[rows] == 0, judged.cost[rows], np.inf)
        if costs.min() < best_cost:
            self.best_is_safe = bool(is_safe[costs.argmin()])
            self._give_up_on_runs_longer_than(designs[costs.argmin()])
        others = np.setdiff1d(hopeful, rows)
        judged.violation[others[judged.cost[others] <= costs.min()]] = UNCONFIRMED

    def _are_safe(self, designs: np.ndarray, *, slack: np.ndarray) -> np.ndarray:
        """Mark the designs (n,) that hold by enough to hold in EPANET's own run too."""
        if not self._problem.runs_over_time:
            return np.ones(len(designs), bool)
        has_room = (slack >= LEAST_SLACK) | (abs(slack) <= _EXACTLY_MET)
        return has_room & hold_when_nudged(self._problem, designs) if has_room.any() else has_room

    def _give_up_on_runs_longer_than(self, design: np.ndarray) -> None:
        """A tile waits for its longest run. One far longer than the best's is seldom any good."""
        problem = self._problem
        if problem.runs_over_time:
            cases = range(len(problem.load_cases))
            solves = [record_of(problem, design.tolist(), case).solves for case in cases]
            most = _LONGER_RUNS * np.array(solves) + _SPARE_SOLVES
            self.model = with_most_solves(self.model, most.astype(np.int32))

"""`continuous`: gradient descent on continuous diameters, then rounding to real options."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from jaxpipe.evaluation.evaluate_continuous import evaluate_continuous
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import require
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile, function_name
from jaxpipe.runtime.devices import float64_scope
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.common.descent import CostFunction
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.reference import Reference
from jaxpipe.search.continuous.relaxing import RELAXING_SHARE, Relaxing
from jaxpipe.search.continuous.rounding import Rounding
from jaxpipe.search.result import (
    KEEP,
    MAX_SEED,
    Result,
    best_or_nearest,
    conclude,
    confirm_or_as_built,
    require_decisions,
    require_only_pipes,
)

STARTS = 128

_MOST_WORK = 20_000_000  # starts times links times cases
_FEWEST_STARTS = 8
_SETTLED = 0.005  # m of violation that a relaxed design may keep


@dataclass(frozen=True)
class Relaxed:
    """The best continuous design.

    A penalty method leaves it within millimetres of its limits, on either side. Where a pipe may
    be left, cleaned or duplicated, its diameter is the equivalent one.
    """

    cost: float
    diameters: dict[str, float]  # m, by pipe
    violation: float  # m, in float64


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ContinuousResult(Result):
    """The rounded designs, and the `relaxed` one that is best before rounding."""

    method = "continuous"

    relaxed: Relaxed


def continuous(
    problem: Problem,
    *,
    starts: int | None = None,
    cost: CostFunction | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> ContinuousResult:
    """Minimise cost plus a growing penalty with exact gradients, from random designs; then round.

    By default there are 128 `starts`, or fewer on a large problem with many load cases.

    `cost` replaces the catalogue's curves in the first stage: a JAX function from one design's
    diameters (decisions,), in metres, to its total cost. Rounded designs have catalogue costs.
    """
    require_decisions(problem, without=("telescoping", "max_sizes"))
    require_only_pipes(problem)
    affordable = _MOST_WORK // problem.work
    if starts is None:
        starts = min(STARTS, max(_FEWEST_STARTS, affordable // 2))
    require("starts", starts, 1, max(STARTS, affordable), whole=True)
    require("seed", seed, 0, MAX_SEED, whole=True)
    random = np.random.default_rng(seed)
    settings = {"starts": int(starts), "seed": int(seed)}
    cost_name = function_name(cost) if cost else None
    saved = Checkpoint(checkpoint, "continuous", problem, settings | {"cost": cost_name})

    with Session(time_limit, progress, saved) as session, float64_scope():
        with session.preparing():
            ladders = Ladders(problem)
            reference = Reference.first(problem, ladders) if problem.runs_over_time else None
            relaxing = Relaxing(
                problem,
                ladders,
                session,
                count=starts,
                cost=cost,
                random=random,
                reference=reference,
            )
            relaxing.compile()
        relaxing.run()
        relaxed = _best_relaxed(problem, np.exp(relaxing.x), cost)

        # An unfinished descent will go on when resumed, so its roundings are not worth saving.
        rounding = Rounding(
            problem, ladders, session, random, resumable=relaxing.is_finished, reference=reference
        )
        for fraction in session.turns(rounding.steps(relaxing.x)):
            session.report(RELAXING_SHARE + (1 - RELAXING_SHARE) * fraction, rounding.best_cost)
        if not relaxing.is_finished and session.stopped == "finished":
            session.stopped = "time limit"
        designs = best_or_nearest(confirm_or_as_built(problem, rounding.to_confirm()), KEEP)
    return conclude(ContinuousResult, problem, session, designs, relaxed=relaxed, settings=settings)


def _best_relaxed(problem: Problem, diameters: np.ndarray, cost: CostFunction | None) -> Relaxed:
    """The cheapest of the starts (n, variables) that have settled, or else the nearest to it."""
    solved = evaluate_continuous(problem, diameters, precision="float64")
    costs = np.asarray(jax.vmap(cost)(jnp.asarray(diameters))) if cost else solved.cost
    violation = solved.violation.sum(axis=1)
    best = np.lexsort((costs, np.maximum(violation, _SETTLED)))[0]
    by_pipe = {
        pipe: float(diameter)
        for variable, diameter in zip(problem.variables, diameters[best], strict=True)
        for pipe in variable.ids
    }
    return Relaxed(cost=float(costs[best]), diameters=by_pipe, violation=float(violation[best]))

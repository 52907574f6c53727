"""`pareto`: the front of cost against Prasad and Park's network resilience."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxpipe.evaluation.day_check import warm_up_day_check
from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.reliability import affordable_verdicts
from jaxpipe.evaluation.resilience import exact_resilience
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError, require
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.devices import float64_scope
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.pareto.front import undominated
from jaxpipe.search.pareto.front_search import FrontSearch
from jaxpipe.search.pareto.over_time import FrontSearchOverTime
from jaxpipe.search.pareto.uncertain import FrontSearchUnderUncertainty
from jaxpipe.search.result import (
    MAX_SEED,
    Result,
    conclude,
    confirm_or_as_built,
    require_decisions,
    require_only_pipes,
)

MOST_POINTS = 500

_FEWEST_POINTS = 20
_CONFIRMING_WORK = 1 << 23  # points times cases times links


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ParetoResult(Result):
    """`designs` are the front: each costs more than the one before, and has more `resilience`."""

    method = "pareto"


def pareto(
    problem: Problem,
    *,
    evaluations: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> ParetoResult:
    """The feasible designs that no other found beats on both cost and resilience.

    With a time limit, it uses the time. Without one, it stops once the front hardly moves. It
    stops earlier if it has solved `evaluations` designs.
    """
    require_decisions(problem, uncertain=True, without=("max_sizes",))
    require_only_pipes(problem)
    require("seed", seed, 0, MAX_SEED, whole=True)
    if evaluations is not None:
        require("evaluations", evaluations, 1, MAX_SEED, whole=True)
    if not any(case.draws(problem.network).any() for case in problem.load_cases):
        raise InputError(
            "no junction has a demand, so there is no resilience to gain. Add the demands."
        )

    settings = {"seed": int(seed)}
    saved = Checkpoint(checkpoint, "pareto", problem, settings)
    if evaluations is not None:  # no part of the checkpoint: a resumed run may have more
        settings["evaluations"] = int(evaluations)

    with Session(time_limit, progress, saved) as session, float64_scope():
        with session.preparing():
            warm_up_day_check(problem, session.remaining)
            kind = _kind_of_search(problem)
            search = kind(problem, session, seed=int(seed), budget=evaluations or math.inf)
        if search.begin():
            while search.can_go_on() and (time_limit is not None or search.is_improving):
                search.round()
        designs = _confirmed_front(search)
    return conclude(ParetoResult, problem, session, designs, settings=settings)


def _kind_of_search(problem: Problem) -> type[FrontSearch]:
    if problem.runs_over_time:
        return FrontSearchOverTime
    return FrontSearchUnderUncertainty if problem.uncertainty else FrontSearch


def _confirmed_front(search: FrontSearch) -> list[Design]:
    """As many points as are affordable, in float64; or else the design nearest to feasible."""
    problem = search.problem
    affordable = int(np.clip(_CONFIRMING_WORK // problem.work, _FEWEST_POINTS, MOST_POINTS))
    if problem.uncertainty:
        affordable = min(affordable, affordable_verdicts(problem))
    rungs = search.front.thinned(affordable).rungs if search.front.size else search.nearest[None]
    confirmed = confirm_or_as_built(problem, search.ladders.designs(rungs))
    feasible = [design for design in confirmed if design.feasible]
    if not feasible:
        return confirmed[:1]

    options = np.array([design.options for design in feasible])
    costs = np.array([design.cost for design in feasible])
    resilience = np.asarray(exact_resilience(problem, options).resilience)
    front = [
        replace(feasible[row], resilience=float(resilience[row]))
        for row in undominated(costs, resilience)
    ]
    return front or feasible[:1]

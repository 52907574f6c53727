"""`pareto`: the front of cost against Prasad and Park's network resilience."""

import math
from dataclasses import dataclass, replace

import numpy as np

from jaxpipe.evaluation.confirm import confirm
from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.resilience import exact_resilience
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError, require
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.devices import float64_scope
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.pareto.front import Front, undominated
from jaxpipe.search.pareto.front_search import FrontSearch
from jaxpipe.search.result import MAX_SEED, Result, conclude, require_decisions

MOST_POINTS = 500

_FEWEST_POINTS = 20
_CONFIRMING_WORK = 1 << 23  # points times cases times links
_FEWEST_ROUNDS = 16
_WORTHWHILE = 5e-4  # of the hypervolume, gained in the later half of the rounds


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

    With a time limit, it uses the time. Without one, it stops once the front hardly moves. It stops
    earlier if it has solved `evaluations` designs.
    """
    require_decisions(problem)
    require("seed", seed, 0, MAX_SEED, whole=True)
    if evaluations is not None:
        require("evaluations", evaluations, 1, MAX_SEED, whole=True)
    if not any(case.state.demands.any() for case in problem.load_cases):
        raise InputError(
            "no junction has a demand, so there is no resilience to gain. Add the demands."
        )
    task = {"seed": int(seed)}
    with (
        Session(time_limit, progress, Checkpoint(checkpoint, "pareto", problem, task)) as session,
        float64_scope(),
    ):
        with session.preparing():
            search = FrontSearch(problem, int(seed), evaluations or math.inf, session)
        fronts: list[Front] = []
        # While the front still moves, a few more rounds are the best guess at what is left.
        search.fraction = lambda: max(
            session.evaluations / (evaluations or math.inf),
            len(fronts) / (len(fronts) + _FEWEST_ROUNDS) if time_limit is None else 0,
        )
        if search.begin():
            while search.can_go_on() and (time_limit is not None or not _has_settled(fronts)):
                search.round()
                fronts.append(search.front._replace(rungs=np.zeros(0)))
        designs = _confirmed(search)
    settings = task | ({} if evaluations is None else {"evaluations": int(evaluations)})
    return conclude(ParetoResult, problem, session, designs, settings=settings)


def _has_settled(fronts: list[Front]) -> bool:
    if len(fronts) < _FEWEST_ROUNDS or not fronts[-1].size:
        return len(fronts) >= _FEWEST_ROUNDS
    earlier, now = fronts[len(fronts) // 2], fronts[-1]
    corner = (
        now.cost[-1] + 0.1 * np.ptp(now.cost) + 1e-9,
        now.resilience[0] - 0.1 * np.ptp(now.resilience) - 1e-9,
    )
    return earlier.hypervolume(*corner) >= (1 - _WORTHWHILE) * now.hypervolume(*corner)


def _confirmed(search: FrontSearch) -> list[Design]:
    problem = search.problem
    affordable = _CONFIRMING_WORK // problem.work
    rungs = search.front.thinned(min(MOST_POINTS, max(affordable, _FEWEST_POINTS))).rungs
    designs = confirm(
        problem, search.ladders.designs(rungs if len(rungs) else search.nearest[None])
    )
    if not (feasible := [design for design in designs if design.feasible]):
        return designs[:1]
    resilience = np.asarray(
        exact_resilience(problem, np.array([design.options for design in feasible])).resilience
    )
    front = undominated(np.array([design.cost for design in feasible]), resilience)
    return [replace(feasible[at], resilience=float(resilience[at])) for at in front] or feasible[:1]

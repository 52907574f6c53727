"""`design`: the best method that we have, with nothing to tune."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxpipe.evaluation.confirm import confirm
from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.model import prepare
from jaxpipe.evaluation.reliability import sample_count
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import require
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.devices import float64_scope
from jaxpipe.runtime.session import Progress, ProgressCallback, Session
from jaxpipe.search.design.memetic import Memetic
from jaxpipe.search.enumeration.run import enumerate_within
from jaxpipe.search.enumeration.space import Space
from jaxpipe.search.result import KEEP, MAX_SEED, Result, conclude, one_design, require_decisions

Reason = Literal["proved", "no longer improving", "evaluations", "time limit", "interrupted"]

_PROOF_WORK = 1 << 30  # designs times links times cases, as is the next
_CONFIRMING_WORK, _FEWEST_CONFIRMED = 1 << 23, 3
_WORK_WITH_NON_PIPES = 8
_PROOF_SHARE = 0.75  # of a time limit's rest; if it is not done by then, the search goes on
_MOST_DECISIONS_PROVED = 64
_ENUMERATED = 400  # to find alternatives among
_IDLE_EPOCHS = 3  # at the least; and as many as it took to find the best design


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DesignResult(Result):
    """Any two of `designs` differ in at least `spacing` decisions."""

    method = "design"

    space: int
    proved: bool  # no design is cheaper; or, if the best is infeasible, none is feasible
    reason: Reason  # for stopping
    spacing: int
    history: tuple[tuple[int, float], ...] = field(
        repr=False
    )  # evaluations and cost, at each new best


def design(
    problem: Problem,
    *,
    start: Design | ArrayLike | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> DesignResult:
    """The cheapest design that can be found, and alternatives that really differ. It is no worse than `start`.

    With a time limit, it uses the time. Without one, it stops once it no longer improves. It stops
    earlier if it has proved the optimum, or solved `evaluations` designs.
    """
    require_decisions(problem, uncertain=True)
    require("seed", seed, 0, MAX_SEED, whole=True)
    if evaluations is not None:
        require("evaluations", evaluations, 1, MAX_SEED, whole=True)
    given = None if start is None else one_design(problem, start)
    task = {"seed": int(seed)} | ({} if given is None else {"start": given.tolist()})
    with (
        Session(time_limit, progress, Checkpoint(checkpoint, "design", problem, task)) as session,
        float64_scope(),
    ):
        with session.preparing():
            search = Memetic(problem, int(seed), evaluations or math.inf, session)
        search.fraction = lambda: _fraction(search, time_limit, evaluations)
        search.begin(given)
        proof = _search(search, given)
        affordable = max(
            _FEWEST_CONFIRMED, _CONFIRMING_WORK // _work(problem, problem.uncertainty is not None)
        )
        hall = search.ladders.designs(search.hall.rungs[:affordable])
        found = [*(proof or []), *hall, *([] if given is None else [given])]
        reason = _reason(search, proof is not None)
        confirmed = confirm(problem, found)
        if problem.uncertainty and not confirmed[0].feasible:
            confirmed = confirm(
                problem, [confirmed[0].options, search.ladders.designs(search.ladders.top)]
            )
    if confirmed[0].feasible and confirmed[0].cost < min(
        (cost for _, cost in search.history), default=math.inf
    ):
        search.history.append((session.evaluations, confirmed[0].cost))
    return conclude(
        DesignResult,
        problem,
        session,
        _alternatives(confirmed, search.spacing),
        settings=task | ({} if evaluations is None else {"evaluations": int(evaluations)}),
        space=problem.space,
        proved=proof is not None,
        reason=reason,
        spacing=search.spacing,
        history=tuple(search.history),
    )


def _search(search: Memetic, start: np.ndarray | None) -> list[tuple[int, ...]] | None:
    """Fill the hall. If the optimum is proved, returns the designs that the proof adds to it."""
    problem, session = search.problem, search.session
    if _is_cheapest_of_all(search):
        return []
    tried_proof = _is_provable(search, math.log(problem.space))
    if tried_proof:
        search.polish()
        if (proof := _prove(search, _ENUMERATED)) is not None:
            return proof
    if search.compile():
        if start is not None and not session.resumed:
            search.improve(search.ladders.rungs(start[None])[0])
        while search.can_go_on() and (session.time_limit is not None or _idleness(search) < 1):
            search.epoch()
            if _is_cheapest_of_all(search):
                return []
            if (
                not tried_proof
                and search.hall.score[0] == 0
                and _is_provable(search, _log_cheaper(search))
            ):
                tried_proof = True
                if (proof := _prove(search, 1)) is not None:
                    return proof
    search.polish()
    return None


def _reason(search: Memetic, proved: bool) -> Reason:
    if proved:
        return "proved"
    if search.session.stopped != "finished":
        return search.session.stopped
    return "no longer improving" if search.has_budget else "evaluations"


def _work(problem: Problem, sampled: bool = False) -> int:
    return problem.work * (sample_count(problem) if sampled else 1)


def _idleness(search: Memetic) -> float:
    return (search.epochs - search.last_gain - 1) / max(_IDLE_EPOCHS, search.last_gain + 1)


def _fraction(search: Memetic, time_limit: float | None, budget: int | None) -> float:
    by_budget = search.session.evaluations / budget if budget else 0.0
    epochs = search.last_gain + 1 + max(_IDLE_EPOCHS, search.last_gain + 1)
    return max(by_budget, search.epochs / epochs if time_limit is None else 0.0)


def _is_cheapest_of_all(search: Memetic) -> bool:
    lowest = sum(variable.options[0].cost for variable in search.problem.variables)
    return not search.problem.uncertainty and search.best_cost <= round(lowest, 6)


def _log_cheaper(search: Memetic) -> float:
    """About how many designs cost no more than the best."""
    if len(search.problem.variables) > _MOST_DECISIONS_PROVED:
        return math.inf
    space = Space(search.problem, np.int16, 2)
    return float(space.log_counts(search.hall.score[1] - space.cheapest)[1][-1])


def _is_provable(search: Memetic, log_designs: float) -> bool:
    problem = search.problem
    work = _work(problem) * (
        _WORK_WITH_NON_PIPES if prepare(problem).numbering.has_non_pipes else 1
    )
    return not problem.uncertainty and log_designs <= math.log(
        max(min(_PROOF_WORK / work, search.evaluations_left), 0.5)
    )


class _Abandoned(Exception):
    """The search was interrupted during a proof."""


def _prove(search: Memetic, top: int) -> list[tuple[int, ...]] | None:
    """The `top` cheapest designs, or the nearest; None if the time ran out first."""
    session, earlier = search.session, search.session.evaluations

    def relay(now: Progress) -> None:
        session.evaluations = earlier + now.evaluations
        session.report(
            now.fraction,
            min(search.best_cost, math.inf if now.best_cost is None else now.best_cost),
        )
        if session.must_stop() and session.stopped == "interrupted":
            raise _Abandoned

    if session.must_stop():
        return None
    share = None if session.time_limit is None else session.remaining * _PROOF_SHARE
    try:
        with session.preparing():
            result = enumerate_within(search.problem, top=top, time_limit=share, progress=relay)
    except _Abandoned:
        return None
    session.count_as_work(result.seconds)
    options = [found.options for found in result.designs]
    if result.proved:
        session.stopped = "finished" if session.stopped == "time limit" else session.stopped
        return options
    search.admit(search.ladders.rungs(np.array(options[:KEEP])))
    return None


def _alternatives(confirmed: Sequence[Design], spacing: int) -> list[Design]:
    """The best, then each that differs enough from the cheaper ones, and is not one of them with more spent."""
    kept = [confirmed[0]]
    for candidate in confirmed[1:]:
        changes = np.array(candidate.options) - np.array([design.options for design in kept])
        is_new = (np.count_nonzero(changes, axis=1) >= spacing).all() and (changes < 0).any(1).all()
        if candidate.feasible and is_new and len(kept) < KEEP:
            kept.append(candidate)
    return kept

"""`design`: the best method that we have, with nothing to tune."""

import math
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxpipe.evaluation.confirm import confirm
from jaxpipe.evaluation.day_check import warm_up_day_check
from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.reliability import sample_count
from jaxpipe.problem.decisions.segments import SplitDesign
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import require
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.devices import float64_scope
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.design.base import DesignSearch
from jaxpipe.search.design.exact import ExactMethods
from jaxpipe.search.design.hall import alternatives
from jaxpipe.search.design.memetic import Memetic
from jaxpipe.search.design.mixed.search import MixedSearch
from jaxpipe.search.design.narrowing import Narrowing, NarrowingOverTime, needs_narrowing
from jaxpipe.search.design.over_time import MemeticOverTime
from jaxpipe.search.design.proof import (
    Proof,
    can_cover_all,
    can_cover_cheaper,
    is_cheapest_of_all,
    prove,
)
from jaxpipe.search.result import (
    MAX_SEED,
    Result,
    conclude,
    confirm_or_as_built,
    one_design,
    require_decisions,
    require_no_uncertain_equipment,
    space_of,
    without_equivalents,
)

Reason = Literal["proved", "no longer improving", "evaluations", "time limit", "interrupted"]

_CONFIRMING_WORK = 1 << 23  # designs times scenarios times links
_FEWEST_CONFIRMED = 3
_ENUMERATED = 400  # of the cheapest designs, to find alternatives among


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class DesignResult(Result):
    """The best design and its alternatives. Any two differ in at least `spacing` decisions."""

    method = "design"

    space: int
    proved: bool  # no design is cheaper; or, if the best is infeasible, none is feasible
    lower_bound: float | None = None  # no feasible design costs less; None if none is certain
    reason: Reason  # for stopping
    spacing: int
    history: tuple[tuple[int, float], ...] = field(repr=False)  # (evaluations, cost) at gains


def design(
    problem: Problem,
    *,
    start: Design | SplitDesign | ArrayLike | None = None,
    evaluations: int | None = None,
    seed: int = 0,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> DesignResult:
    """The cheapest design that can be found, and alternatives that really differ.

    It is no worse than `start`. With a time limit, it uses the time. Without one, it stops once it
    no longer improves. It stops earlier if it has proved the optimum, or solved `evaluations`
    designs.
    """
    require_decisions(problem, uncertain=True)
    require_no_uncertain_equipment(problem)
    require("seed", seed, 0, MAX_SEED, whole=True)
    if evaluations is not None:
        require("evaluations", evaluations, 1, MAX_SEED, whole=True)
    given = None if start is None else one_design(problem, start)

    settings: dict[str, Any] = {"seed": int(seed)}
    if given is not None:
        settings["start"] = given.tolist()
    saved = Checkpoint(checkpoint, "design", problem, settings)
    if evaluations is not None:  # no part of the checkpoint: a resumed run may have more
        settings["evaluations"] = int(evaluations)

    with Session(time_limit, progress, saved) as session, float64_scope():
        with session.preparing():
            warm_up_day_check(problem, session.remaining)
            search = _kind_of_search(problem)(
                problem, session, seed=int(seed), budget=evaluations or math.inf
            )
        search.begin(given)
        exact = ExactMethods(search, seed=int(seed))
        proof = _search(search, exact, given)
        reason = "proved" if proof is not None else _reason_without_proof(search)
        others: list[Any] = [*(proof or []), *([] if given is None else [given])]
        confirmed = _confirm_finalists(search, others)
    return conclude(
        DesignResult,
        problem,
        session,
        alternatives(confirmed, spacing=search.hall.spacing),
        settings=settings,
        space=space_of(problem),
        proved=proof is not None,
        lower_bound=_lower_bound(exact, best=confirmed[0], is_proved=proof is not None),
        reason=reason,
        spacing=search.hall.spacing,
        history=_history(search, best=confirmed[0]),
    )


def _kind_of_search(problem: Problem) -> type[DesignSearch]:
    if problem.decides_equipment or problem.energy:
        return MixedSearch
    if needs_narrowing(problem):
        return NarrowingOverTime if problem.runs_over_time else Narrowing
    return MemeticOverTime if problem.runs_over_time else Memetic


def _search(search: DesignSearch, exact: ExactMethods, start: np.ndarray | None) -> Proof | None:
    """Fill the hall. Returns a proof of the optimum, which may be an empty list, or else None."""
    if is_cheapest_of_all(search):
        return []
    if proof := exact.size_trees():
        return proof
    is_small = can_cover_all(search)
    if is_small:
        search.polish()  # in case the time runs out during the proof
        proof = prove(search, top=_ENUMERATED)
        if proof is not None:
            return proof
    if exact.search_layouts():
        return None
    if search.compile():
        for design in (start, exact.best_design):
            if design is not None and not search.session.resumed:
                search.start_from(design)
        proof = _run_epochs(search, exact, may_prove=not is_small)
        if proof is not None:
            return proof
    search.polish()
    if exact.size_branches():
        search.polish()
    return [] if exact.has_proof else None


def _run_epochs(search: DesignSearch, exact: ExactMethods, *, may_prove: bool) -> Proof | None:
    """Run epochs until the search stops. A proof is tried once, when it first seems affordable."""
    has_time_limit = search.session.time_limit is not None
    while search.can_go_on() and (has_time_limit or search.is_improving):
        search.epoch()
        exact.size_branches()
        exact.raise_bound()
        if is_cheapest_of_all(search) or exact.has_proof:
            return []
        if may_prove and can_cover_cheaper(search):
            may_prove = False
            proof = prove(search, top=1)
            if proof is not None:
                return proof
    return None


def _lower_bound(exact: ExactMethods, *, best: Design, is_proved: bool) -> float | None:
    if is_proved:
        return best.cost if best.feasible else None
    bound = min(exact.lower_bound, best.cost if best.feasible else math.inf)
    return bound if math.isfinite(bound) else None


def _reason_without_proof(search: DesignSearch) -> Reason:
    if search.session.stopped != "finished":
        return search.session.stopped
    return "no longer improving" if search.has_budget else "evaluations"


def _confirm_finalists(search: DesignSearch, others: list[Any]) -> list[Design]:
    """Confirm as much of the hall as is affordable, with the `others`. The best comes first."""
    problem = search.problem
    samples = sample_count(problem) if problem.uncertainty else 1
    affordable = max(_FEWEST_CONFIRMED, _CONFIRMING_WORK // (problem.work * samples))
    confirmed = confirm_or_as_built(problem, [*search.finalists(affordable), *others])
    if problem.uncertainty and isinstance(search, Memetic) and not confirmed[0].feasible:
        # Fresh samples have overruled the search, so the largest design is the last resort.
        largest = search.ladders.designs(search.ladders.top)
        return confirm(problem, [confirmed[0].options, largest])
    return without_equivalents(problem, confirmed)


def _history(search: DesignSearch, *, best: Design) -> tuple[tuple[int, float], ...]:
    """The hall's gains, and then the best design if it is cheaper, as a proof's may be."""
    history = [(gain.evaluations, gain.cost) for gain in search.hall.history]
    if search.problem.runs_over_time:  # a hurried run may have misled the hall
        history = [(count, cost) for count, cost in history if best.feasible and cost >= best.cost]
    if best.feasible and all(best.cost < cost for _, cost in history):
        history.append((search.session.evaluations, best.cost))
    return tuple(history)

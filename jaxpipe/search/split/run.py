"""`split`: the cheapest design in which a pipe may be laid in two sizes."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxpipe.evaluation.confirm import confirm
from jaxpipe.evaluation.confirm_split import confirm_split
from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.on_host.coverage import why_no_equations
from jaxpipe.evaluation.on_host.equations import equations_of
from jaxpipe.problem.decisions.segments import SplitDesign, rejoined, separated
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import Faults, require
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.session import Interrupted, Progress, ProgressCallback, Session
from jaxpipe.search.design.run import design
from jaxpipe.search.result import (
    MAX_SEED,
    Result,
    Unsupported,
    as_one_step,
    conclude,
    one_design,
    require_decisions,
)
from jaxpipe.search.split.segments import in_segments
from jaxpipe.search.split.starts import SplitSearch

_DESIGN_SHARE = 0.6  # of the time
_STARTS = 4  # of the designs that `design` gives
_LONGEST_MIN_LENGTH = 1e6  # m

# Confirming compiles for the network with its joints. These seconds are kept back for that.
_TO_CONFIRM = 2.5
_TO_CONFIRM_A_LINK = 0.002
_TO_CONFIRM_A_RUN = 10.0


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SplitResult(Result):
    """One design, whose `choices` have `segments` where a pipe is laid in two sizes."""

    method = "split"

    start: Design = field(repr=False)  # the best with one size to a pipe; it is never cheaper
    lower_bound: float | None  # no design of split pipes costs less; None if none is certain


def split(
    problem: Problem,
    *,
    start: Design | SplitDesign | ArrayLike | None = None,
    min_length: float = 1.0,
    seed: int = 0,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> SplitResult:
    """The cheapest design that can be found if each sized pipe may be laid in two sizes.

    It begins with `design`, unless a feasible `start` is given, and is never dearer than that. No
    segment is shorter than `min_length` metres. It stops at the time limit, or when it is within
    0.01% of its bound. Without a time limit, it stops once it no longer improves.
    """
    _require_support(problem)
    require("seed", seed, 0, MAX_SEED, whole=True)
    require("min_length", min_length, 0, _LONGEST_MIN_LENGTH)
    given = None if start is None else one_design(problem, start)
    settings: dict[str, Any] = {"seed": int(seed), "min_length": float(min_length)}
    if given is not None:
        settings["start"] = given.tolist()
    saved = Checkpoint(checkpoint, "split", problem, settings)
    own_section = Checkpoint(saved, "segments", problem, {})

    relay = _Relay(progress, time_limit)
    with Session(_less_confirming(problem, time_limit), relay.report, own_section) as session:
        starts = _one_size_designs(problem, session, given, seed, relay.report, saved)
        found, bound = _search(
            problem, session, starts, min_length=float(min_length), seed=int(seed)
        )
        with session.preparing():
            best = _better_of(starts[0], confirm_split(problem, found)) if found else starts[0]
    bound = min(bound, best.cost if best.feasible else math.inf)
    return conclude(
        SplitResult,
        problem,
        session,
        [best],
        settings=settings,
        start=starts[0],
        lower_bound=bound if math.isfinite(bound) else None,
    )


def _require_support(problem: Problem) -> None:
    require_decisions(problem, without=["telescoping"])
    equations = equations_of(problem)
    causes = [why_no_equations(problem)]
    if equations:
        causes = [omission.name for omission in equations.omissions]
        causes += [f"valve {problem.network.links[link].id}, a PRV" for link in equations.prvs]
    if causes:
        instants = ", or check only instants" if problem.runs_over_time and not equations else ""
        raise Unsupported(
            f"split does not take {causes[0]}. Use design, with one size to a pipe{instants}."
        )
    if not (_with_a_choice(problem, "size") or _with_a_choice(problem, "duplicate")):
        raise Unsupported(
            "split needs a new pipe that may have two sizes or more, and is not in a group."
            " Use design, or give such a pipe the action size or duplicate."
        )


def _with_a_choice(problem: Problem, action: str) -> set[str]:
    """The IDs of the pipes, outside groups, for which this action has several sizes."""
    return {
        variable.ids[0]
        for variable in problem.variables
        if len(variable.ids) == 1 and sum(one.action == action for one in variable.options) > 1
    }


def _search(
    problem: Problem, session: Session, starts: Sequence[Design], *, min_length: float, seed: int
) -> tuple[SplitDesign | None, float]:
    """A design that seems to beat the starts, if there is one; and a lower bound, or -inf.

    The best start's duplicates are searched as pipes of their own. A bound would then hold only for
    designs with those duplicates.
    """
    if session.stopped == "interrupted":
        return None, -math.inf
    duplicable = _with_a_choice(problem, "duplicate")
    apart = separated(problem, starts[0].options, pipes=duplicable)
    equations = equations_of(apart.problem)
    if equations is None:
        return None, -math.inf
    search = SplitSearch(
        apart.problem,
        equations,
        session,
        starts=[replace(starts[0], options=apart.options)] if apart.names else starts,
        min_length=min_length,
        seed=seed,
    )
    search.run(with_bound=not duplicable)
    if search.best is None:
        return None, search.lower_bound
    found = in_segments(apart.problem, equations, search.best, min_length=min_length)
    return rejoined(problem, apart, found), search.lower_bound


def _less_confirming(problem: Problem, time_limit: float | None) -> float | None:
    """The time for the search. Confirming gets at most a quarter."""
    if time_limit is None or not time_limit > 0:
        return time_limit
    to_confirm = _TO_CONFIRM + _TO_CONFIRM_A_LINK * len(problem.network.links)
    to_confirm += _TO_CONFIRM_A_RUN * problem.runs_over_time
    return time_limit - min(to_confirm, time_limit / 4)


def _one_size_designs(
    problem: Problem,
    session: Session,
    given: np.ndarray | None,
    seed: int,
    progress: ProgressCallback,
    checkpoint: Checkpoint,
) -> Sequence[Design]:
    """The given design if it holds, and otherwise the best few that `design` finds."""
    with session.preparing():
        confirmed = confirm(problem, [] if given is None else [given])
        if confirmed and confirmed[0].feasible:
            return confirmed
        time_limit = None if session.time_limit is None else session.remaining * _DESIGN_SHARE
        try:
            with as_one_step(), session.handing_over_signals():
                result = design(
                    problem,
                    start=given,
                    seed=seed,
                    time_limit=time_limit,
                    progress=progress,
                    checkpoint=checkpoint,
                )
        except Interrupted as interruption:
            result = interruption.result
            session.stopped = "interrupted"
    session.count_as_work(result.seconds)
    session.evaluations = max(session.evaluations, result.evaluations)
    return result.designs[:_STARTS]


def _better_of(start: Design, found: Design) -> Design:
    if not found.feasible:
        Faults().warn(
            "the design of split pipes did not hold in float64, so each pipe has one size."
        )
        return start
    return found if found.cost < start.cost or not start.feasible else start


class _Relay:
    """Passes on the progress of both stages as that of the whole."""

    def __init__(self, progress: ProgressCallback | None, time_limit: float | None) -> None:
        self._progress = progress
        self._time_limit = time_limit
        self._began = time.monotonic()
        self._fraction = 0.0

    def report(self, now: Progress) -> None:
        if self._time_limit:
            self._fraction = min((time.monotonic() - self._began) / self._time_limit, 1.0)
        else:
            self._fraction = max(self._fraction, now.fraction * _DESIGN_SHARE)
        if self._progress:
            self._progress(replace(now, fraction=self._fraction))

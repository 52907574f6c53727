"""`enumerate`: solve every design, or every one that a bound on the cost does not exclude."""

import math
from dataclasses import dataclass

from jaxpipe.evaluation.confirm import confirm
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import require
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.devices import float64_scope
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.enumeration.driver import Enumerator
from jaxpipe.search.enumeration.duration import (
    estimate_log_seconds,
    may_be_long,
    scientific,
)
from jaxpipe.search.result import (
    Result,
    Unsupported,
    best_or_nearest,
    conclude,
    require_decisions,
    require_no_uncertain_equipment,
    space_of,
)

HOPELESS_SECONDS = 24 * 3600  # a longer search is refused, unless it has a time limit

_MAX_TOP = 100_000  # designs in a result
_SECONDS_IN = {"years": 365.25 * 86400, "days": 86400, "hours": 3600, "minutes": 60, "seconds": 1}


class Hopeless(Unsupported):
    """The problem has too many designs to cover in the time allowed."""


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Enumeration(Result):
    """The result of `enumerate`, which says whether its designs are proved to be the cheapest."""

    method = "enumerate"

    space: int  # the number of designs that the problem has
    proved: bool  # every design was solved or excluded by its cost

    @property
    def lower_bound(self) -> float | None:
        """A cost that no feasible design is below: the best one's, once that is proved."""
        return self.best.cost if self.proved and self.feasible else None


def enumerate(
    problem: Problem,
    *,
    top: int = 20,
    prune: bool = True,
    dominance: bool = False,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> Enumeration:
    """Find the `top` cheapest feasible designs, and prove that there are none cheaper.

    `prune` skips designs that are too dear to be among them, and drops a design at its first failed
    load case. That keeps the proof. `dominance` also skips a partial design that fails with all its
    other pipes at their largest, which gives up the proof.

    A search that would take more than a day is refused, unless it has a `time_limit` in seconds.
    """
    return enumerate_within(
        problem,
        longest=HOPELESS_SECONDS if time_limit is None else math.inf,
        top=top,
        prune=prune,
        dominance=dominance,
        time_limit=time_limit,
        progress=progress,
        checkpoint=checkpoint,
    )


def enumerate_within(
    problem: Problem,
    *,
    top: int,
    longest: float = math.inf,
    prune: bool = True,
    dominance: bool = False,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> Enumeration:
    """Run `enumerate`, but raise `Hopeless` if it would take more than `longest` seconds."""
    require_decisions(problem, uncertain=True)
    require_no_uncertain_equipment(problem)
    if dominance and problem.decides_equipment:
        raise Unsupported(
            "dominance takes larger to be better, which pumps, tanks and valves are not."
            " Use enumerate without it."
        )
    require("top", top, 1, _MAX_TOP, whole=True)
    settings = {"top": int(top), "prune": bool(prune), "dominance": bool(dominance)}
    saved = Checkpoint(checkpoint, "enumerate", problem, settings)

    with Session(time_limit, progress, saved) as session, float64_scope():
        with session.preparing():
            search = Enumerator(problem, session, top=int(top), prune=prune, dominance=dominance)
            if may_be_long(problem) and not session.resumed:
                log_seconds = estimate_log_seconds(search)
                if log_seconds > math.log(longest):
                    raise Hopeless(_refusal(problem, log_seconds))
            search.compile()
        search.run(shows_progress=bool(progress))

        shortlist = search.shortlist
        finalists = [shortlist.nearest] if shortlist.is_empty else shortlist.designs
        designs = best_or_nearest(confirm(problem, finalists), top)

    return conclude(
        Enumeration,
        problem,
        session,
        designs,
        settings=settings,
        space=space_of(problem),
        proved=session.stopped == "finished" and not dominance,
    )


def _refusal(problem: Problem, log_seconds: float) -> str:
    """The message for a hopeless search, with its time in the longest unit that fits in twice."""
    fitting = (unit for unit, seconds in _SECONDS_IN.items() if log_seconds > math.log(2 * seconds))
    unit = next(fitting, "seconds")
    designs = scientific(math.log(space_of(problem)))
    duration = scientific(log_seconds - math.log(_SECONDS_IN[unit]))
    return (
        f"there are {designs} designs, and covering them would take about {duration} {unit}."
        " Use design instead, shrink the space with groups or fewer diameters,"
        " or give a time limit."
    )

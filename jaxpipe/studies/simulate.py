"""`simulate`: the heads and flows of one design, or of a network as it stands."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxpipe.evaluation.confirm import confirm, warm_up
from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.reliability import estimate_reliability
from jaxpipe.evaluation.snapshots import snapshots
from jaxpipe.network.model import Network
from jaxpipe.problem.parts import Case
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.session import Session
from jaxpipe.search.result import Result, conclude, one_design


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation(Result):
    """The result of `simulate`, with the heads and flows in `cases`.

    `designs` holds the design that was given, and is empty if none was.
    """

    method = "simulate"

    # For a design under uncertainty: how often each junction's own limits hold, by its ID.
    node_reliability: dict[str, float] | None = None

    @property
    def converged(self) -> bool:
        """Whether the solver converged in every load case."""
        return all(case.converged for case in self.cases)


def as_it_stands(network: Network, time: int | None) -> Problem:
    """A network as a problem with no decisions or limits, at `time` in seconds since the start."""
    name = network.file.path.name if network.file else ""
    return Problem(network, cases=[Case(time=time or 0)], name=name)


def simulate(
    subject: Problem | Network, design: Design | ArrayLike | None = None, *, time: int | None = None
) -> Simulation:
    """Solve every load case in float64. Without a `design` the pipes are as in the network.

    `time`, in seconds since the start, replaces the time of every load case.
    """
    problem = _problem_at(subject, time)
    options = None if design is None else one_design(problem, design)
    if options is None and problem.decisions:
        problem = replace(problem, decisions=())

    session = Session(time_limit=None, progress=None)
    with session.preparing():
        warm_up(problem)
    session.evaluations = 1

    # A design is solved twice, as each of these solves for itself and keeps only its own part:
    # `confirm` the verdict, and `snapshots` the heads and flows.
    if options is None:
        designs = []
        node_reliability = None
        cases = tuple(snapshots(problem, ()))
    else:
        designs = confirm(problem, [options])
        node_reliability = _node_reliability(problem, options) if problem.uncertainty else None
        cases = tuple(snapshots(problem, options.tolist()))

    settings = {} if time is None else {"time": time}
    result = conclude(
        Simulation, problem, session, designs, settings=settings, node_reliability=node_reliability
    )
    # `Result.cases` is a cached property that solves on first use, after the clock has stopped.
    # Here that solve is the work that `seconds` must count, so it came first, and fills the cache.
    object.__setattr__(result, "cases", cases)
    return result


def _problem_at(subject: Problem | Network, time: int | None) -> Problem:
    """The subject as a problem, with every load case at `time` if that is given."""
    if isinstance(subject, Network):
        return as_it_stands(subject, time)
    if time is None:
        return subject
    cases = subject.cases or [Case()]
    return replace(subject, cases=[replace(case, time=time) for case in cases])


def _node_reliability(problem: Problem, options: np.ndarray) -> dict[str, float]:
    """For one design (variables,), the share of scenarios in which each junction's limits hold.

    This solves the scenarios of `confirm` again, since a `Design` keeps only the whole network's.
    """
    (reliability,) = estimate_reliability(problem, options[None])
    ids = [junction.id for junction in problem.network.junctions]
    return dict(zip(ids, reliability.nodes.tolist(), strict=True))

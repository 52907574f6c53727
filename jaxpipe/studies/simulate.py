"""`simulate`: the heads and flows of one design, or of a network as it stands."""

from dataclasses import dataclass, replace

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
    """The heads and flows are in `cases`. `designs` is empty unless a design was given."""

    method = "simulate"

    node_reliability: dict[str, float] | None = (
        None  # under uncertainty: how often a junction's own limits hold
    )

    @property
    def converged(self) -> bool:
        return all(case.converged for case in self.cases)


def as_it_stands(network: Network, time: int | None) -> Problem:
    """With no decisions and no limits."""
    return Problem(
        network, cases=[Case(time=time or 0)], name=network.file.path.name if network.file else ""
    )


def simulate(
    subject: Problem | Network, design: Design | ArrayLike | None = None, *, time: int | None = None
) -> Simulation:
    """Solve every load case in float64. Without a `design` the pipes are as in the network.

    `time`, in seconds since the start, replaces the time of every load case.
    """
    if isinstance(subject, Network):
        problem = as_it_stands(subject, time)
    elif time is not None:
        problem = replace(
            subject, cases=[replace(case, time=time) for case in subject.cases or [Case()]]
        )
    else:
        problem = subject
    options = None if design is None else one_design(problem, design)
    if options is None and problem.decisions:
        problem = replace(problem, decisions=())
    session = Session(None, None)
    with session.preparing():
        warm_up(problem)
    session.evaluations = 1
    confirmed, by_node = [], None
    if options is not None:
        confirmed = confirm(problem, [options])
    if options is not None and problem.uncertainty:
        shares = estimate_reliability(problem, options[None])[0].nodes.tolist()
        by_node = {
            junction.id: share
            for junction, share in zip(problem.network.junctions, shares, strict=True)
        }
    solved = tuple(snapshots(problem, () if options is None else options.tolist()))
    settings = {} if time is None else {"time": time}
    result = conclude(
        Simulation, problem, session, confirmed, settings=settings, node_reliability=by_node
    )
    vars(result)["cases"] = solved  # so that `seconds` counts the solves
    return result

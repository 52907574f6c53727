"""`simulate`: the heads and flows of one design, or of a network as it stands."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxpipe.evaluation.confirm import Design, confirm, warm_up
from jaxpipe.evaluation.evaluate import as_designs, check_range
from jaxpipe.network.model import Network
from jaxpipe.problem.parts import Case
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.session import Session
from jaxpipe.search.result import Result, conclude


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Simulation(Result):
    """The heads and flows are in `cases`. `designs` is empty unless a design was given."""

    method = "simulate"

    @property
    def converged(self) -> bool:
        return all(case.converged for case in self.cases)


def simulate(
    subject: Problem | Network, design: Design | ArrayLike | None = None, *, time: int | None = None
) -> Simulation:
    """Solve every load case in float64. Without a `design` the pipes are as in the network.

    `time`, in seconds since the start, replaces the time of every load case.
    """
    if isinstance(subject, Network):
        problem = Problem(subject, cases=[Case(time=time or 0)], name=subject.file.path.name if subject.file else "")
    elif time is not None:
        problem = replace(subject, cases=[replace(case, time=time) for case in subject.cases or [Case()]])
    else:
        problem = subject
    designs = np.zeros((0, 0), int)
    if design is not None:
        designs = as_designs(problem, design.options if isinstance(design, Design) else design)[None]
        if designs.ndim != 2:
            raise InputError("simulate takes one design. For many, use evaluate.")
        check_range(problem, designs)
    elif problem.decisions:
        problem = replace(problem, decisions=())
    session = Session(None, None)
    with session.preparing():
        warm_up(problem)
    session.evaluations = 1
    confirmed = confirm(problem, designs if len(designs) else [()])
    return conclude(
        Simulation, problem, session, confirmed[: len(designs)], settings={} if time is None else {"time": time}
    )

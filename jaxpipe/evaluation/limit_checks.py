"""Which limits bind or break in a design, where, and in which load case."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxpipe.evaluation.scoring import LIMIT_TOLERANCE
from jaxpipe.evaluation.snapshots import Snapshot
from jaxpipe.problem.limits import NODE_LIMITS, PIPE_LIMITS
from jaxpipe.problem.problem import Problem

MOST_CASES_CHECKED = 100


@dataclass(frozen=True)
class LimitCheck:
    """A limit at one place in one load case, in SI units."""

    limit: str  # such as "min_pressure"
    where: str  # a junction or a pipe
    case: str
    value: float
    bound: float

    @property
    def margin(self) -> float:
        return self.value - self.bound if self.limit.startswith("min") else self.bound - self.value

    @property
    def holds(self) -> bool:
        return self.margin >= -LIMIT_TOLERANCE


def tightest_limits(problem: Problem, snapshots: Sequence[Snapshot]) -> tuple[LimitCheck, ...]:
    """Every broken limit, and the tightest place of each limit in each case; by limit, worst first.

    Of very many cases, only the tightest are looked at.
    """
    checks = []
    tightest = np.argsort(
        [case.slack if case.converged else np.inf for case in snapshots], kind="stable"
    )
    for at in np.sort(tightest[:MOST_CASES_CHECKED]):
        case, snapshot = problem.load_cases[at], snapshots[at]
        for limit, bounds in case.limits.items():
            if snapshot.converged and np.isfinite(bounds).any():
                places = _values(problem, snapshot, limit)
                found = [
                    LimitCheck(limit, where, case.name, value, float(bounds[index]))
                    for where, index, value in places
                    if np.isfinite(bounds[index])
                ]
                checks += [check for check in found if not check.holds] or sorted(
                    found, key=lambda c: c.margin
                )[:1]
    order = (*NODE_LIMITS, *PIPE_LIMITS)
    return tuple(
        sorted(checks, key=lambda check: (check.holds, order.index(check.limit), check.margin))
    )


def _values(problem: Problem, snapshot: Snapshot, limit: str) -> list[tuple[str, int, float]]:
    """The limited quantity at each place: its name, the index of its bound, and its value."""
    network = problem.network
    if limit in NODE_LIMITS:
        states = (
            (junction.id, index, snapshot.nodes[junction.id])
            for index, junction in enumerate(network.junctions)
        )
        values = (
            (name, index, node.head if limit == "min_head" else node.pressure)
            for name, index, node in states
        )
        return [(name, index, value) for name, index, value in values if value is not None]
    found = []
    for name, link in snapshot.links.items():
        if (index := network.link_index[link.duplicate_of or name]) < len(
            network.pipes
        ) and not link.closed:
            pipe = network.pipes[index]
            start, end = snapshot.nodes[pipe.start].head, snapshot.nodes[pipe.end].head
            gradient = (
                0.0 if start is None or end is None else 1000 * abs(start - end) / pipe.length
            )
            found.append((name, index, link.velocity if limit == "max_velocity" else gradient))
    return found

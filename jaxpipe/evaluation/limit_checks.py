"""Which limits bind or break in a design, where, and in which load case."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.kernels.margins import holds
from jaxpipe.evaluation.snapshots import Snapshot
from jaxpipe.network.model import Network, Pipe
from jaxpipe.network.units import Quantity
from jaxpipe.problem.limits import LIMIT_KINDS, LimitKind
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
        if LIMIT_KINDS[self.limit].side == "min":
            return self.value - self.bound
        return self.bound - self.value

    @property
    def holds(self) -> bool:
        return holds(self.margin)


class _Place(NamedTuple):
    """A junction or an open pipe in a snapshot."""

    name: str
    row: int  # of its bounds; a duplicate has those of its pipe
    values: dict[Quantity, float]


def tightest_limits(problem: Problem, snapshots: Sequence[Snapshot]) -> tuple[LimitCheck, ...]:
    """Every broken limit, and the tightest place of each limit in each case; by limit, worst first.

    Of very many cases, only the tightest are looked at.
    """
    slack = [snapshot.slack if snapshot.converged else np.inf for snapshot in snapshots]
    tightest_cases = np.argsort(slack, kind="stable")[:MOST_CASES_CHECKED]
    checks = []
    for case in np.sort(tightest_cases):
        snapshot = snapshots[case]
        for name, bounds in problem.load_cases[case].limits.items():
            if snapshot.converged and np.isfinite(bounds).any():
                checks += _broken_or_tightest(problem.network, snapshot, LIMIT_KINDS[name], bounds)

    names = list(LIMIT_KINDS)
    checks.sort(key=lambda check: (check.holds, names.index(check.limit), check.margin))
    return tuple(checks)


def _broken_or_tightest(
    network: Network, snapshot: Snapshot, kind: LimitKind, bounds: np.ndarray
) -> list[LimitCheck]:
    places = _junctions if kind.element == "junction" else _open_pipes
    checks = [
        LimitCheck(
            limit=kind.name,
            where=place.name,
            case=snapshot.name,
            value=place.values[kind.quantity],
            bound=float(bounds[place.row]),
        )
        for place in places(network, snapshot)
        if np.isfinite(bounds[place.row])
    ]
    broken = [check for check in checks if not check.holds]
    return broken or sorted(checks, key=lambda check: check.margin)[:1]


def _junctions(network: Network, snapshot: Snapshot) -> Iterator[_Place]:
    """Those that are not cut off."""
    for row, junction in enumerate(network.junctions):
        node = snapshot.nodes[junction.id]
        if node.head is not None and node.pressure is not None:
            yield _Place(junction.id, row, {"head": node.head, "pressure": node.pressure})


def _open_pipes(network: Network, snapshot: Snapshot) -> Iterator[_Place]:
    for name, link in snapshot.links.items():
        row = network.link_index[link.duplicate_of or name]
        is_pipe = row < len(network.pipes)
        if is_pipe and not link.closed:
            gradient = _headloss_gradient(network.pipes[row], snapshot)
            yield _Place(name, row, {"velocity": link.velocity, "headloss_gradient": gradient})


def _headloss_gradient(pipe: Pipe, snapshot: Snapshot) -> float:
    start = snapshot.nodes[pipe.start].head
    end = snapshot.nodes[pipe.end].head
    if start is None or end is None:
        return 0.0
    return 1000 * abs(start - end) / pipe.length

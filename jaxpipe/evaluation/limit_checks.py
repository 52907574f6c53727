"""Which limits bind or break in a design, where, and in which load case."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.kernels.margins import holds
from jaxpipe.evaluation.period.extremes import readings
from jaxpipe.evaluation.period.record import Record
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.snapshots import Snapshot
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.network.model import Network, Pipe
from jaxpipe.network.units import Quantity
from jaxpipe.problem.decisions.equipment_designs import designed_cases
from jaxpipe.problem.limits import CHECK_KINDS, LIMIT_KINDS, LimitKind
from jaxpipe.problem.problem import Problem

MOST_CASES_CHECKED = 100


@dataclass(frozen=True)
class LimitCheck:
    """A limit at one place in one load case, in SI units."""

    limit: str  # such as "min_pressure"
    where: str  # the ID of a node or a link; empty for the whole design
    case: str
    value: float
    bound: float
    time: int | None = None  # s since the start; only a run over time has one

    @property
    def margin(self) -> float:
        if CHECK_KINDS[self.limit].side == "min":
            return self.value - self.bound
        return self.bound - self.value

    @property
    def holds(self) -> bool:
        return holds(self.margin)


class _Place(NamedTuple):
    """A place at which a limit may apply in a snapshot."""

    name: str
    row: int  # of its bounds; a duplicate has those of its pipe
    values: dict[Quantity, float]
    time: int | None = None


def tightest_limits(
    problem: Problem,
    design: Sequence[int],
    snapshots: Sequence[Snapshot],
    others: Sequence[LimitCheck] = (),
) -> tuple[LimitCheck, ...]:
    """Every broken limit, and the tightest place of each limit in each case; by limit, worst first.

    Of very many cases, only the tightest are looked at. The `others` are sorted in.
    """
    slack = [snapshot.slack if snapshot.converged else np.inf for snapshot in snapshots]
    tightest_cases = np.argsort(slack, kind="stable")[:MOST_CASES_CHECKED]
    checks = list(others)
    load_cases = designed_cases(problem, design)
    for case in np.sort(tightest_cases):
        snapshot = snapshots[case]
        for name, bounds in load_cases[case].limits.items():
            if snapshot.converged and np.isfinite(bounds).any():
                checks += broken_or_tightest(_checks(problem, snapshot, LIMIT_KINDS[name], bounds))
    checks += _within_round_off(problem, checks)

    names = list(CHECK_KINDS)
    checks.sort(key=lambda check: (check.holds, names.index(check.limit), check.margin))
    return tuple(checks)


def _within_round_off(problem: Problem, checks: list[LimitCheck]) -> list[LimitCheck]:
    """A broken check for each minimum that holds, but by less than EPANET may be out."""
    allowance = float(prepare(problem).extras.round_off or 0)
    return [
        replace(check, limit="round_off", value=check.margin, bound=allowance)
        for check in checks
        if check.limit in ("min_pressure", "min_head") and check.holds
        if not holds(check.margin - allowance)
    ]


def _checks(
    problem: Problem, snapshot: Snapshot, kind: LimitKind, bounds: np.ndarray
) -> list[LimitCheck]:
    """A check at each place that has this kind of limit; in a run, at that place's worst time."""
    network = problem.network
    if snapshot._record:
        places = _worst_in_run(prepare(problem).numbering, snapshot, snapshot._record, kind)
    elif kind.element == "junction":
        places = _junctions(network, snapshot)
    else:
        places = _open_pipes(network, snapshot)
    return [
        LimitCheck(
            limit=kind.name,
            where=place.name,
            case=snapshot.name,
            value=place.values[kind.quantity],
            bound=float(bounds[place.row]),
            time=place.time,
        )
        for place in places
        if np.isfinite(bounds[place.row])
    ]


def broken_or_tightest(checks: list[LimitCheck]) -> list[LimitCheck]:
    """Those of one kind's checks that are broken, or else the one of the least margin."""
    broken = [check for check in checks if not check.holds]
    return broken or sorted(checks, key=lambda check: check.margin)[:1]


def _worst_in_run(
    numbering: Numbering, snapshot: Snapshot, record: Record, kind: LimitKind
) -> Iterator[_Place]:
    """Each place with the worst value that it has for this kind of limit, at any solve."""
    assert record.notable
    values, rows = readings(numbering, record, kind)
    towards_breaking = -values if kind.side == "min" else values
    worst_solves = np.nan_to_num(towards_breaking, nan=-np.inf).argmax(axis=0)
    elements = kind.elements(numbering.network)
    names: Sequence[str | None] = [elements[row].id for row in rows]
    if kind.element == "pipe":
        names = _names_of_slots(numbering, snapshot)
    for place, (name, row, solve) in enumerate(zip(names, rows, worst_solves, strict=True)):
        value = float(values[solve, place])
        is_timeless = kind.quantity == "starts"
        time = None if is_timeless else int(record.notable.time[solve])
        if name and not np.isnan(value):
            yield _Place(name, row, {kind.quantity: value}, time=time)


def _names_of_slots(numbering: Numbering, snapshot: Snapshot) -> list[str | None]:
    """The ID of each of the solver's pipes; None for a duplicate that the design does not lay.

    Where the solver takes a pipe and its duplicate as one, it is the ID of the faster.
    """
    links = snapshot.links
    duplicates = {link.duplicate_of: name for name, link in links.items() if link.duplicate_of}
    has_own_slot = {slot.link for slot in numbering.pipes if slot.duplicate}
    names: list[str | None] = []
    for slot in numbering.pipes:
        pipe = numbering.network.pipes[slot.link].id
        duplicate = duplicates.get(pipe)
        is_merged = duplicate and slot.link not in has_own_slot
        is_faster = duplicate and links[duplicate].velocity > links[pipe].velocity
        names.append(duplicate if slot.duplicate or (is_merged and is_faster) else pipe)
    return names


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

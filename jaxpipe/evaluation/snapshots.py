"""One design's heads and flows in every load case, by the network's own IDs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpipe.evaluation.confirm import HeadsAndFlows, SolvedGroup, solve_exactly
from jaxpipe.evaluation.period.extremes import tightest_solve
from jaxpipe.evaluation.period.history import History, history_of
from jaxpipe.evaluation.period.record import Record, record_of, state_in
from jaxpipe.evaluation.prepared.pipe_tables import flow_share, friction
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.equipment import Kind, LinkStatus, kind_of
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.pipes import speed_per_flow
from jaxpipe.hydraulics.system import Status
from jaxpipe.network.model import Network, Pipe, Pump, Valve
from jaxpipe.problem.cases import LoadCase
from jaxpipe.problem.decisions.equipment_designs import designed_cases, unbuilt_pumps
from jaxpipe.problem.decisions.pipe_designs import build_pipes
from jaxpipe.problem.problem import Problem

_REGULATING = (Kind.PRV, Kind.PSV, Kind.PBV, Kind.FCV)  # the valves that can hold a setting


class NodeState(NamedTuple):
    """A node's head and pressure in metres. Both are None at a junction that is cut off."""

    head: float | None
    pressure: float | None


@dataclass(frozen=True)
class LinkState:
    """A pipe, a pump or a valve in one load case."""

    flow: float  # m3/s, from its start to its end
    velocity: float  # m/s; 0 in a pump
    closed: bool
    active: bool = False  # a valve that is holding its setting
    duplicate_of: str | None = None  # the ID of the pipe or pump beside which the design puts it


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One load case, solved in float64. If the iterations failed it has no nodes and no links.

    Of a run over time, the nodes and links are those of its tightest instant.
    """

    name: str
    status: Status
    slack: float = field(repr=False)  # m; the smallest margin of any limit
    cut_off: tuple[str, ...] = ()  # customers that have no source
    demand: float | None = field(default=None, repr=False)  # m3/s in all, if it has nodes
    # Only a run over time has these. `time` is that of the nodes and links, or of its failure.
    time: int | None = None  # s since the start
    period: History | None = field(default=None, repr=False)  # None if it did not reach its end
    _record: Record | None = field(default=None, repr=False)
    # These are made on demand: of a thousand cases, few are ever looked at.
    _nodes: Callable[[], dict[str, NodeState]] = field(default=dict, repr=False)
    _links: Callable[[], dict[str, LinkState]] = field(default=dict, repr=False)

    @property
    def converged(self) -> bool:
        """Whether the solve converged, with a source for every demand."""
        return self.status == Status.CONVERGED

    @cached_property
    def nodes(self) -> dict[str, NodeState]:
        """The junctions, reservoirs and tanks, by ID."""
        return self._nodes()

    @cached_property
    def links(self) -> dict[str, LinkState]:
        """The network's links and then the design's duplicates, by ID."""
        return self._links()


class _DesignLinks(NamedTuple):
    """What a design does to the links. The first two are by the ID of the network's own pipe."""

    changed: dict[str, Pipe]
    duplicates: dict[str, Pipe]
    parallel_pumps: dict[str, str]  # the pump beside which each new one stands, by the new one's ID
    unbuilt_pumps: set[str]  # the solver has them, for the sake of other designs

    @classmethod
    def of(cls, problem: Problem, design: Sequence[int]) -> "_DesignLinks":
        return cls(
            *build_pipes(problem, design),
            parallel_pumps={copy: name for name, copy in problem.parallel_pumps.items()},
            unbuilt_pumps=unbuilt_pumps(problem, design),
        )


class _Lane(NamedTuple):
    """One instant of one design, in the solver's order of rows."""

    head: np.ndarray  # (junctions,) m above the datum
    supplied: np.ndarray | None  # (junctions,)
    pipe_flow: np.ndarray
    equipment_flow: np.ndarray
    equipment_status: np.ndarray


_HAS_HEADS = (Status.CONVERGED, Status.CUT_OFF)


def snapshots(problem: Problem, design: Sequence[int]) -> Iterator[Snapshot]:
    """Solve one design, given as option numbers, and describe each load case in turn."""
    numbering = prepare(problem).numbering
    made = _DesignLinks.of(problem, design)
    cases = iter(designed_cases(problem, design))
    if problem.runs_over_time:
        for number, case in enumerate(cases):
            yield _snapshot_of_run(problem, case, made, record_of(problem, design, number))
        return
    for group in solve_exactly(problem, np.array([design], int).reshape(1, -1)):
        for place in range(len(group.margins.status)):
            yield _snapshot(numbering, next(cases), made, group, place)


def ruling_snapshot(problem: Problem, design: Sequence[int]) -> Snapshot:
    """The first load case, for the rules of practice; of a run, its highest total demand."""
    if not problem.runs_over_time:
        return next(snapshots(problem, design))
    made = _DesignLinks.of(problem, design)
    case = designed_cases(problem, design)[0]
    return _snapshot_of_run(problem, case, made, record_of(problem, design, 0), at_peak=True)


def _snapshot(
    numbering: Numbering, case: LoadCase, made: _DesignLinks, group: SolvedGroup, place: int
) -> Snapshot:
    """Describe the case that has this place in a group, which was solved for a single design."""

    def of_lane(array: Any) -> np.ndarray:
        # A view would keep the arrays of the whole tile alive.
        return array[..., place, 0].copy()

    status = Status(int(of_lane(group.margins.status)))
    snapshot = Snapshot(name=case.name, status=status, slack=float(of_lane(group.margins.slack)))
    if status not in _HAS_HEADS:
        return snapshot

    solved: HeadsAndFlows = jax.tree.map(of_lane, group.heads_and_flows)
    non_pipes = solved.solution.non_pipes
    switches = non_pipes.switches if non_pipes else None
    lane = _Lane(
        head=np.asarray(solved.solution.head),
        supplied=None if solved.supplied is None else np.asarray(solved.supplied),
        pipe_flow=np.concatenate(solved.flow),
        equipment_flow=np.asarray(non_pipes.flow if non_pipes else ()),
        equipment_status=np.asarray(switches.status if switches else ()),
    )
    return _with_states(snapshot, numbering, case, made, lane)


def _snapshot_of_run(
    problem: Problem, case: LoadCase, made: _DesignLinks, record: Record, *, at_peak: bool = False
) -> Snapshot:
    """Describe a load case, in a problem that runs over time."""
    numbering = prepare(problem).numbering
    status = Status(int(record.end.margins.status))
    snapshot = Snapshot(name=case.name, status=status, slack=float(record.end.margins.slack))
    if status not in _HAS_HEADS or not record.notable:
        return replace(snapshot, time=int(record.end.time) if case.period else None)

    peak = record.notable.demands.sum(axis=1).argmax()
    solve = record.notable.pick(peak if at_peak else tightest_solve(numbering, record, case))
    if case.period:
        has_ended = record.end.time >= case.period.duration
        history = history_of(numbering, record, without=made.unbuilt_pumps) if has_ended else None
        snapshot = replace(snapshot, time=int(solve.time), period=history, _record=record)
        cut_off_for_good = np.flatnonzero(case.state.other_customers & ~record.end.checked)
        state = state_in(problem, case.state, solve)
        case = replace(case, state=replace(state, needing_supply=tuple(cut_off_for_good)))
    lane = _Lane(
        head=solve.head,
        supplied=solve.supplied,
        pipe_flow=solve.flow,
        equipment_flow=solve.equipment_flow,
        equipment_status=solve.status,
    )
    return _with_states(snapshot, numbering, case, made, lane)


def _with_states(
    snapshot: Snapshot, numbering: Numbering, case: LoadCase, made: _DesignLinks, lane: _Lane
) -> Snapshot:
    """The snapshot with the nodes and the links of a solved instant."""
    network = numbering.network
    supplied = numbering.connected
    if lane.supplied is not None:
        supplied = supplied & lane.supplied
    heads = np.where(supplied, lane.head + numbering.datum, np.nan)
    # A well that is cut off only stops, unless the solve could not tell that beforehand.
    is_forced = (case.state.demands < 0) & (snapshot.status == Status.CUT_OFF)
    is_customer = case.state.customers
    needs_source = is_customer if (is_customer & ~supplied).any() else is_forced
    cut_off = np.flatnonzero(~supplied & needs_source)
    return replace(
        snapshot,
        demand=float(case.state.demands.sum()),
        cut_off=tuple(network.junctions[row].id for row in cut_off.tolist()),
        _nodes=partial(_node_states, network, case, heads),
        _links=partial(_link_states, numbering, case, made, lane),
    )


def _node_states(network: Network, case: LoadCase, heads: np.ndarray) -> dict[str, NodeState]:
    """Every node's state, from the junctions' heads, which are NaN where they are cut off."""
    nodes = {}
    for junction, head in zip(network.junctions, heads.tolist(), strict=True):
        if np.isnan(head):
            nodes[junction.id] = NodeState(head=None, pressure=None)
        else:
            nodes[junction.id] = NodeState(head=head, pressure=head - junction.elevation)

    sources = (*network.reservoirs, *network.tanks)
    depths = [0.0] * len(network.reservoirs) + case.state.levels.tolist()
    for source, head, depth in zip(sources, case.state.source_heads.tolist(), depths, strict=True):
        nodes[source.id] = NodeState(head=head, pressure=depth)
    return nodes


class _SolvedLink(NamedTuple):
    """What the solver found for a link or a duplicate."""

    flow: float  # m3/s
    status: int | None  # the LinkStatus of its gate, pump or valve; None for a plain pipe


class _SlotKey(NamedTuple):
    """Names one of the network's links, or its duplicate."""

    link: int
    duplicate: bool


_LEFT_OUT = _SolvedLink(flow=0.0, status=None)  # always closed, or with no path to a source


def _solved_links(numbering: Numbering, lane: _Lane) -> dict[_SlotKey, _SolvedLink]:
    """What was found in each of the solver's slots. A gated pipe has its gate's flow and status."""
    solved = {}
    for slot, flow in zip(numbering.pipes, lane.pipe_flow.tolist(), strict=True):
        solved[_SlotKey(slot.link, slot.duplicate)] = _SolvedLink(flow, status=None)

    for row, slot in enumerate(numbering.equipment):
        solved[_SlotKey(slot.link, slot.duplicate)] = _SolvedLink(
            flow=float(lane.equipment_flow[row]), status=int(lane.equipment_status[row])
        )
    return solved


def _link_states(
    numbering: Numbering, case: LoadCase, made: _DesignLinks, lane: _Lane
) -> dict[str, LinkState]:
    """The state of every link, and then of every duplicate that the design lays."""
    network = numbering.network
    solved = _solved_links(numbering, lane)
    links = {}
    duplicates = {}
    for index, link in enumerate(case.state.links):
        if link.id in made.unbuilt_pumps:
            continue
        built = made.changed.get(link.id, link)
        found = solved.get(_SlotKey(index, duplicate=False), _LEFT_OUT)

        duplicate = made.duplicates.get(link.id)
        if duplicate and isinstance(built, Pipe):
            found_beside = solved.get(_SlotKey(index, duplicate=True))
            if found_beside is None:
                # The solver took the two as one pipe.
                flow_beside = found.flow * _share_of_duplicate(network, built, duplicate)
                found_beside = _SolvedLink(flow_beside, status=None)
                found = found._replace(flow=found.flow - flow_beside)
            closed = _is_shut(found_beside) or link.id == case.state.closed_duplicate
            duplicates[duplicate.id] = _link_state(
                duplicate, found_beside, closed=closed, duplicate_of=link.id
            )

        if found.status is None:
            closed = link.closed or link.id in case.state.out_of_service
        else:
            closed = _is_shut(found)
        omitted = link.id in made.changed and built.closed and not network.links[index].closed
        beside = made.parallel_pumps.get(link.id)
        links[link.id] = _link_state(built, found, closed=closed or omitted, duplicate_of=beside)
    return links | duplicates


def _is_shut(found: _SolvedLink) -> bool:
    """Whether the solver left a gate, a pump or a valve in a status that passes no flow."""
    return found.status is not None and found.status <= LinkStatus.SHUT


def _share_of_duplicate(network: Network, pipe: Pipe, duplicate: Pipe) -> float:
    """The part of a merged pair's flow that goes through the duplicate."""
    own = friction(network, duplicate.length, duplicate.diameter, duplicate.roughness)
    other = friction(network, pipe.length, pipe.diameter, pipe.roughness)
    return flow_share(network, own.resistance, other.resistance)


def _link_state(
    link: Pipe | Pump | Valve, found: _SolvedLink, *, closed: bool, duplicate_of: str | None = None
) -> LinkState:
    # To the solver a closed link is only a very steep one, and leaks a little.
    flow = 0.0 if closed else found.flow
    velocity = 0.0 if isinstance(link, Pump) else abs(flow) * speed_per_flow(link.diameter)
    active = kind_of(link) in _REGULATING and found.status == LinkStatus.ACTIVE
    return LinkState(
        flow=flow, velocity=velocity, closed=closed, active=active, duplicate_of=duplicate_of
    )

"""One design's heads and flows in every load case, by the network's own IDs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpipe.evaluation.confirm import HeadsAndFlows, SolvedGroup, solve_exactly
from jaxpipe.evaluation.prepared.pipe_tables import flow_share, friction
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.equipment import Kind, LinkStatus, kind_of
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.pipes import speed_per_flow
from jaxpipe.hydraulics.system import Status
from jaxpipe.network.model import Network, Pipe, Pump, Tank, Valve
from jaxpipe.problem.cases import LoadCase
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
    duplicate_of: str | None = None  # the ID of the pipe beside which the design lays it


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One load case, solved in float64. If the iterations failed it has no nodes and no links."""

    name: str
    status: Status
    slack: float = field(repr=False)  # m; the smallest margin of any limit
    cut_off: tuple[str, ...] = ()  # junctions whose demand has no source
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


class _DesignPipes(NamedTuple):
    """What a design does to the network. Both are by the ID of the network's own pipe."""

    changed: dict[str, Pipe]
    duplicates: dict[str, Pipe]


def snapshots(problem: Problem, design: Sequence[int]) -> Iterator[Snapshot]:
    """Solve one design, given as option numbers, and describe each load case in turn."""
    numbering = prepare(problem).numbering
    pipes = _DesignPipes(*build_pipes(problem, design))
    cases = iter(problem.load_cases)
    for group in solve_exactly(problem, np.array([design], int).reshape(1, -1)):
        for place in range(len(group.margins.status)):
            yield _snapshot(numbering, next(cases), pipes, group, place)


def _snapshot(
    numbering: Numbering, case: LoadCase, pipes: _DesignPipes, group: SolvedGroup, place: int
) -> Snapshot:
    """Describe the case that has this place in a group, which was solved for a single design."""

    def of_lane(array: Any) -> np.ndarray:
        # A view would keep the arrays of the whole tile alive.
        return array[..., place, 0].copy()

    status = Status(int(of_lane(group.margins.status)))
    slack = float(of_lane(group.margins.slack))
    if status not in (Status.CONVERGED, Status.CUT_OFF):
        return Snapshot(name=case.name, status=status, slack=slack)

    network = numbering.network
    lane = jax.tree.map(of_lane, group.heads_and_flows)
    supplied = numbering.connected
    if lane.supplied is not None:
        supplied = supplied & lane.supplied
    heads = np.where(supplied, lane.solution.head + numbering.datum, np.nan)
    cut_off = np.flatnonzero(~supplied & (case.state.demands != 0))
    return Snapshot(
        name=case.name,
        status=status,
        slack=slack,
        cut_off=tuple(network.junctions[row].id for row in cut_off.tolist()),
        _nodes=partial(_node_states, network, case, heads),
        _links=partial(_link_states, numbering, case, pipes, lane),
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
    for source, head in zip(sources, case.state.source_heads.tolist(), strict=True):
        pressure = source.level if isinstance(source, Tank) else 0.0
        nodes[source.id] = NodeState(head=head, pressure=pressure)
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


def _solved_links(numbering: Numbering, lane: HeadsAndFlows) -> dict[_SlotKey, _SolvedLink]:
    """What was found in each of the solver's slots. A gated pipe has its gate's flow and status."""
    solved = {}
    pipe_flows = np.concatenate(lane.flow).tolist()
    for slot, flow in zip(numbering.pipes, pipe_flows, strict=True):
        solved[_SlotKey(slot.link, slot.duplicate)] = _SolvedLink(flow, status=None)

    non_pipes = lane.solution.non_pipes
    if non_pipes and non_pipes.switches:
        # The equipment comes first among the non-pipes, and the outflows follow.
        for row, slot in enumerate(numbering.equipment):
            solved[_SlotKey(slot.link, slot.duplicate)] = _SolvedLink(
                flow=float(non_pipes.flow[row]), status=int(non_pipes.switches.status[row])
            )
    return solved


def _link_states(
    numbering: Numbering, case: LoadCase, pipes: _DesignPipes, lane: HeadsAndFlows
) -> dict[str, LinkState]:
    """The state of every link, and then of every duplicate that the design lays."""
    network = numbering.network
    solved = _solved_links(numbering, lane)
    links = {}
    duplicates = {}
    for index, link in enumerate(case.state.links):
        built = pipes.changed.get(link.id, link)
        found = solved.get(_SlotKey(index, duplicate=False), _LEFT_OUT)

        duplicate = pipes.duplicates.get(link.id)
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
        omitted = link.id in pipes.changed and built.closed and not network.links[index].closed
        links[link.id] = _link_state(built, found, closed=closed or omitted)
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

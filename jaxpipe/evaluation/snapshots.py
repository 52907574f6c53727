"""One design's heads and flows in every load case, by the network's own IDs."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpipe.evaluation.confirm import solve_exactly
from jaxpipe.evaluation.model import prepare
from jaxpipe.evaluation.pipe_tables import flow_share, friction
from jaxpipe.hydraulics.equipment import Kind, LinkStatus, kind_of
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.pipes import speed_per_flow
from jaxpipe.hydraulics.system import Status
from jaxpipe.network.model import Network, Pipe, Pump, Tank, Valve
from jaxpipe.problem.cases import LoadCase
from jaxpipe.problem.designs import build_pipes
from jaxpipe.problem.problem import Problem


class NodeState(NamedTuple):
    """Metres. Both are None at a junction that is cut off."""

    head: float | None
    pressure: float | None


@dataclass(frozen=True)
class LinkState:
    flow: float  # m3/s, from its start to its end
    velocity: float  # m/s
    closed: bool
    active: bool = False  # a valve that is holding its setting
    duplicate_of: str | None = None


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One load case, solved in float64. Where the iterations failed there are no nodes and no links."""

    name: str
    status: Status
    slack: float = field(repr=False)  # m; the smallest margin of any limit
    cut_off: tuple[str, ...] = ()  # junctions whose demand has no source
    # Of a thousand cases, few are ever looked at.
    _nodes: Callable[[], dict[str, NodeState]] = field(default=dict, repr=False)
    _links: Callable[[], dict[str, LinkState]] = field(default=dict, repr=False)

    @property
    def converged(self) -> bool:
        return self.status == Status.CONVERGED

    @cached_property
    def nodes(self) -> dict[str, NodeState]:
        return self._nodes()

    @cached_property
    def links(self) -> dict[str, LinkState]:
        return self._links()


def snapshots(problem: Problem, design: Sequence[int]) -> Iterator[Snapshot]:
    numbering, cases = prepare(problem).numbering, iter(problem.load_cases)
    changed, duplicates = build_pipes(problem, design)
    for margins, solved in solve_exactly(problem, np.array([design], int).reshape(1, -1)):
        for column in range(len(margins.status)):
            case, status, slack = (
                next(cases),
                Status(int(margins.status[column, 0])),
                float(margins.slack[column, 0]),
            )
            if status not in (Status.CONVERGED, Status.CUT_OFF):
                yield Snapshot(case.name, status, slack)
                continue
            lane = jax.tree.map(lambda array, column=column: array[..., column, 0].copy(), solved)
            supplied = numbering.connected & (True if lane.supplied is None else lane.supplied)
            head = np.where(supplied, lane.solution.head + numbering.datum, np.nan)
            dry = (
                problem.network.junctions[int(at)].id
                for at in np.flatnonzero(~supplied & (case.state.demands != 0))
            )
            nodes = partial(_nodes, problem.network, case, head)
            yield Snapshot(
                case.name,
                status,
                slack,
                tuple(dry),
                nodes,
                partial(_links, numbering, case, lane, changed, duplicates),
            )


def _nodes(network: Network, case: LoadCase, junction_heads: np.ndarray) -> dict[str, NodeState]:
    nodes = {
        junction.id: NodeState(None, None)
        if np.isnan(head)
        else NodeState(head, head - junction.elevation)
        for junction, head in zip(network.junctions, junction_heads.tolist(), strict=True)
    }
    for source, head in zip(
        (*network.reservoirs, *network.tanks), case.state.source_heads.tolist(), strict=True
    ):
        nodes[source.id] = NodeState(head, source.level if isinstance(source, Tank) else 0.0)
    return nodes


def _links(
    numbering: Numbering,
    case: LoadCase,
    lane: Any,
    changed: dict[str, Pipe],
    duplicates: dict[str, Pipe],
) -> dict[str, LinkState]:
    network = numbering.network
    non_pipes = lane.solution.non_pipes
    solved_flows = [*lane.flow, *([non_pipes.flow] if non_pipes else [])]
    places = [(slot.link, slot.duplicate) for slot in (*numbering.pipes, *numbering.equipment)]
    flows = dict(zip(places, np.concatenate(solved_flows).tolist(), strict=False))
    statuses = dict(
        zip(
            places[len(numbering.pipes) :],
            non_pipes.switches.status if numbering.equipment else (),
            strict=True,
        )
    )

    def state(
        link: Pipe | Pump | Valve,
        place: tuple[int, bool],
        closed: bool,
        flow: float,
        of: str | None,
    ) -> LinkState:
        closed = (
            bool(statuses[place] <= LinkStatus.SHUT) or (closed and place[1])
            if place in statuses
            else closed
        )
        closed |= (
            link.id in changed and link.closed and not network.links[place[0]].closed
        )  # omitted
        flow = 0.0 if closed else flow
        regulating = kind_of(link) in (Kind.PRV, Kind.PSV, Kind.PBV, Kind.FCV)
        active = regulating and bool(statuses.get(place) == LinkStatus.ACTIVE)
        return LinkState(
            flow,
            0.0 if isinstance(link, Pump) else abs(flow) * speed_per_flow(link.diameter),
            closed,
            active,
            of,
        )

    links, added = {}, {}
    for index, link in enumerate(case.state.links):
        closed, flow = (
            link.closed or link.id in case.state.out_of_service,
            flows.get((index, False), 0.0),
        )
        built = changed.get(link.id, link)
        if (twin := duplicates.get(link.id)) and isinstance(built, Pipe):
            twin_flow = flows.get((index, True))
            if twin_flow is None:
                pair = (
                    friction(network, pipe.length, pipe.diameter, pipe.roughness).resistance
                    for pipe in (twin, built)
                )
                twin_flow = flow * flow_share(network, *pair)
                flow -= twin_flow
            added[twin.id] = state(
                twin, (index, True), link.id == case.state.closed_duplicate, twin_flow, link.id
            )
        links[link.id] = state(built, (index, False), closed, flow, None)
    return links | added

"""A problem as a graph, the costs of its options, and the demands and limits of each instant.

Nodes and links have the network's own numbers. A link's options are those of its variable, and a
link that is not decided has one.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array, csr_array

from jaxpipe.evaluation.kernels.margins import bounds_on_readings
from jaxpipe.evaluation.on_host.coverage import omissions, why_no_equations
from jaxpipe.evaluation.on_host.laws import Conduits, Laws
from jaxpipe.evaluation.prepared.pipe_tables import PipeOptions
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.numbering import closed_links
from jaxpipe.hydraulics.pipes import CLOSED_SLOPE
from jaxpipe.network.connectivity import supplied_nodes
from jaxpipe.network.instant import Instant
from jaxpipe.network.model import Network, Pipe, Pump, Valve
from jaxpipe.problem.periods import instants_of
from jaxpipe.problem.problem import Problem

UNDECIDED = -1  # in place of a link's variable

_MOST_HEAD = 1000.0  # m across a closed link, where the limits do not bound it
_FLOW_CHECKS = ("min_velocity", "max_velocity", "max_loss")


class FlowLimits(NamedTuple):
    """The size of flow (links, options) that the limits on velocity and head loss allow."""

    least: np.ndarray
    most: np.ndarray

    def allow(self, flow: np.ndarray, *, give: float = 0.0) -> np.ndarray:
        """Mark the options that may carry flows (links,), if each limit gives by this share."""
        size = abs(flow)[:, None]
        return (size >= self.least * (1 - give)) & (size <= self.most * (1 + give))


@dataclass(frozen=True, eq=False)
class Moment:
    """One instant: a load case, or a part of a run in which nothing is stored or operated."""

    case: int  # the number of its load case
    demand: np.ndarray  # (nodes,) m3/s; 0 at a source
    is_customer: np.ndarray  # (nodes,) it must not be cut off
    floor: np.ndarray  # (nodes,) the least head; at a source, its own
    ceiling: np.ndarray  # (nodes,) the most head; at a source, its own
    no_forward: np.ndarray  # (links,) a full or an empty tank bars flow from start to end
    no_reverse: np.ndarray  # (links,) so do check valves, pumps and PRVs, the other way
    held_head: np.ndarray  # (links,) the most head that a PRV lets through; else infinite
    laws: Laws  # the same object, in moments whose links are in the same state
    flow_limits: Callable[[], FlowLimits]


class Equations:
    """A problem that `why_no_equations` has passed. `equations_of` makes it once.

    `start`, `end`, `length` and `column` (links,) give each link's nodes, length and variable.
    `cost`, `rating` and `is_option` are (links, options). A cost is infinite past the last option.
    `ground` (nodes,) is the elevation from which a rating counts: infinite at a source.
    `omissions` are what it leaves out, and `is_plain_node` and `is_plain_link` mark the rest.
    """

    def __init__(self, problem: Problem) -> None:
        network = problem.network
        self.network = network
        self.option_counts = np.array(problem.option_counts)
        self.junctions = len(network.junctions)
        self.nodes = len(network.nodes)
        self.links = len(network.links)
        self.start = np.array([network.node_index[link.start] for link in network.links])
        self.end = np.array([network.node_index[link.end] for link in network.links])
        self.length = self._by_link([pipe.length for pipe in network.pipes], others=0.0)
        self.ground = self._by_node([one.elevation for one in network.junctions], others=np.inf)

        options = PipeOptions(problem)
        self._tabulate_options(problem, width=options.width)
        self._own, self._duplicate = _pipe_tables(options)
        # The solver keeps such a duplicate as a closed link in a design that does not lay it.
        numbering = prepare(problem).numbering
        separate = [slot.link for slot in numbering.pipes if slot.duplicate]
        self.has_separate_duplicate = np.isin(np.arange(self.links), separate)
        # It leaves out the links that nothing joins to a source, so here those are closed.
        is_connected = self._by_node(numbering.connected, others=True)
        self._is_detached = ~(is_connected[self.start] & is_connected[self.end])
        self._laws: dict[Hashable, Laws] = {}
        self._flow_limits: dict[Hashable, Callable[[], list[FlowLimits]]] = {}
        self.moments = list(self._moments(problem))

        self.omissions = list(omissions(problem))
        junctions = {name for one in self.omissions for name in one.junctions}
        links = {name for one in self.omissions for name in one.links}
        self.is_plain_node = np.array([node.id not in junctions for node in network.nodes])
        self.is_plain_link = np.array([link.id not in links for link in network.links])

    @property
    def is_option(self) -> np.ndarray:
        return self.cost < np.inf

    @cached_property
    def inflows(self) -> csr_array:
        """The matrix (nodes, links) that gives each node's net inflow from the links' flows."""
        nodes = np.concatenate([self.end, self.start])
        signs = np.repeat([1.0, -1.0], self.links)
        links = np.tile(np.arange(self.links), 2)
        return coo_array((signs, (nodes, links)), shape=(self.nodes, self.links)).tocsr()

    @cached_property
    def demands(self) -> np.ndarray:
        """The demands (moments, nodes)."""
        return np.array([moment.demand for moment in self.moments])

    @cached_property
    def is_customer(self) -> np.ndarray:
        """Mark the nodes (nodes,) that need a source at any moment."""
        return np.any([moment.is_customer for moment in self.moments], axis=0)

    @cached_property
    def prvs(self) -> list[int]:
        """The links that hold a head at any moment."""
        return np.flatnonzero(np.isfinite([one.held_head for one in self.moments]).any(0)).tolist()

    @cached_property
    def distinct_laws(self) -> list[Laws]:
        return list(dict.fromkeys(moment.laws for moment in self.moments))

    @cached_property
    def is_ever_open(self) -> np.ndarray:
        """Mark the options (links, options) under which a link is open at some moment."""
        return np.any([laws.is_open for laws in self.distinct_laws], axis=0)

    @cached_property
    def is_ever_barred(self) -> np.ndarray:
        """Mark the links (2, links) that some moment bars forwards, and those in reverse."""
        return np.any([(one.no_forward, one.no_reverse) for one in self.moments], axis=0)

    @cached_property
    def lowest_heads(self) -> np.ndarray:
        """A head (moments,) that no node is below in a feasible design; -inf if none is known.

        Without pumps, a junction that draws nothing is no lower than all its neighbours.
        """
        floors = np.array([moment.floor for moment in self.moments])
        is_lowest = (self.demands > 0) | (np.arange(self.nodes) >= self.junctions)
        lowest = np.where(is_lowest, floors, np.inf).min(axis=1)
        return np.where(bool(self.network.pumps), -np.inf, lowest)

    @cached_property
    def highest_heads(self) -> np.ndarray:
        """A head (moments,) that no node is above; infinite with pumps or inflows."""
        highest = np.array([moment.floor[self.junctions :].max() for moment in self.moments])
        return np.where((self.demands < 0).any(axis=1) | bool(self.network.pumps), np.inf, highest)

    def options_of(self, design: np.ndarray) -> np.ndarray:
        """The option of each link (links,) in a design (variables,)."""
        return np.where(self.column == UNDECIDED, 0, design[self.column])

    def designs_of(self, options: np.ndarray) -> np.ndarray:
        """The designs (..., variables) in which links have these options (..., links)."""
        decided = np.flatnonzero(self.column != UNDECIDED)
        designs = np.zeros((*options.shape[:-1], len(self.option_counts)), int)
        designs[..., self.column[decided]] = options[..., decided]
        return designs

    def supplied(self, is_open: np.ndarray) -> np.ndarray:
        """Mark the nodes (nodes,) that these links (links,) join to a source."""
        return supplied_nodes(self.network, compress(self.network.links, is_open))

    def leaks(self, may_close: np.ndarray) -> np.ndarray:
        """The most that each node (nodes,) gains or loses through these links (links,) if closed.

        As in EPANET, a closed link is only very steep.
        """
        across = (self.highest_heads - self.lowest_heads).max()
        closed = may_close.astype(float) + self.has_separate_duplicate
        return abs(self.inflows) @ closed * min(across, _MOST_HEAD) / CLOSED_SLOPE

    def _by_link(self, of_pipes: np.ndarray | list[float], *, others: float) -> np.ndarray:
        return np.pad(of_pipes, (0, self.links - len(of_pipes)), constant_values=others)

    def _by_node(self, of_junctions: np.ndarray | list[float], *, others: float) -> np.ndarray:
        return np.pad(of_junctions, (0, self.nodes - self.junctions), constant_values=others)

    def _tabulate_options(self, problem: Problem, *, width: int) -> None:
        self.column = np.full(self.links, UNDECIDED)
        self.cost = np.full((self.links, width), np.inf)
        self.cost[:, 0] = 0
        self.rating = np.full((self.links, width), np.inf)
        for column, variable in enumerate(problem.variables):
            options = variable.options
            for pipe in variable.pipes:
                link = self.network.link_index[pipe.id]
                self.column[link] = column
                self.cost[link, : len(options)] = [variable.cost_of(pipe, one) for one in options]
                self.rating[link, : len(options)] = [one.rating for one in options]

    def _moments(self, problem: Problem) -> Iterator[Moment]:
        bounds = bounds_on_readings(problem)
        round_off = float(prepare(problem).extras.round_off or 0)
        for number, case in enumerate(problem.load_cases):
            of_pipes = [bounds[name][:, number] for name in _FLOW_CHECKS]
            laws = self._laws_at(case.state)
            flow_limits = self._limits_on_flow(laws, of_pipes)
            no_forward, no_reverse = self._barred(case.state)
            held_head = _held_heads(self.network, case.state)
            for state in _states_of(problem, number):
                yield Moment(
                    case=number,
                    demand=self._by_node(state.demands, others=0),
                    is_customer=self._by_node(state.customers | (state.demands != 0), others=0),
                    floor=np.append(bounds["floor"][:, number] + round_off, state.source_heads),
                    ceiling=np.append(bounds["ceiling"][:, number], state.source_heads),
                    no_forward=no_forward,
                    no_reverse=no_reverse,
                    held_head=held_head,
                    laws=laws,
                    flow_limits=flow_limits,
                )

    def _laws_at(self, state: Instant) -> Laws:
        network = self.network
        equipment = state.links[len(network.pipes) :]
        is_closed = closed_links(network, [state])[:, 0] | self._is_detached
        key = (tuple(map(repr, equipment)), is_closed.tobytes(), state.closed_duplicate)
        if key not in self._laws:
            own = _with_equipment(network, self._own, equipment)
            duplicate = self._duplicate and _with_equipment(network, self._duplicate, equipment)
            is_out = self._by_link(np.zeros(len(network.pipes), bool), others=True)
            if state.closed_duplicate is not None:
                is_out[network.link_index[state.closed_duplicate]] = True
            self._laws[key] = Laws(
                formula=network.headloss,
                own=own.closed_in(is_closed),
                duplicate=duplicate and duplicate.closed_in(is_out | self._is_detached),
                pumps={row: one for row, one in enumerate(state.links) if isinstance(one, Pump)},
            )
        return self._laws[key]

    def _limits_on_flow(self, laws: Laws, bounds: list[np.ndarray]) -> Callable[[], FlowLimits]:
        """A function that gives them. Few moments are asked, and many have the same bounds."""
        slowest = self._by_link(np.maximum(bounds[0], 0), others=0)[:, None]
        fastest, steepest = (self._by_link(one, others=np.inf)[:, None] for one in bounds[1:])

        def of_each_state() -> list[FlowLimits]:
            found = []
            for state in laws.each_state():
                least = state.flow_at_velocity(np.where(slowest > 0, slowest, np.inf), in_both=True)
                most = np.minimum(state.flow_at_velocity(fastest), state.flow_at_loss(steepest))
                found.append(FlowLimits(least=np.where(slowest > 0, least, 0), most=most))
            return found

        key = tuple(one.tobytes() for one in bounds)
        shared = self._flow_limits.setdefault(key, cache(of_each_state))
        return lambda: FlowLimits(*map(laws.in_own_state, zip(*shared(), strict=True)))

    def _barred(self, state: Instant) -> tuple[np.ndarray, np.ndarray]:
        """Mark the links (links,) that cannot carry water forwards, and those not in reverse."""
        tanks = self.network.tanks
        no_tank = np.zeros(self.nodes - len(tanks), bool)
        tops = [np.inf if tank.overflows else tank.max_level for tank in tanks]
        is_full = np.append(no_tank, state.levels >= tops)
        is_empty = np.append(no_tank, state.levels <= [tank.min_level for tank in tanks])
        is_one_way = np.array([_is_one_way(link) for link in state.links])
        no_forward = is_empty[self.start] | is_full[self.end]
        return no_forward, is_one_way | is_full[self.start] | is_empty[self.end]


def equations_of(problem: Problem) -> Equations | None:
    """The problem's equations, which are made on first use; or None if it can have none."""
    if why_no_equations(problem):
        return None
    return prepare(problem).cached("equations", lambda: Equations(problem))


def _states_of(problem: Problem, number: int) -> list[Instant]:
    case = problem.load_cases[number]
    return instants_of(problem.network, case.state, case.period) if case.period else [case.state]


def _pipe_tables(options: PipeOptions) -> tuple[Conduits, Conduits | None]:
    """The network's pipes and their duplicates. A row is filled with its last option."""
    rows = [row + row[-1:] * (options.width - len(row)) for row in options.built]
    own = Conduits.of(options.network, [[built.pipe for built in row] for row in rows])
    if not any(built.duplicate for row in rows for built in row):
        return own, None
    duplicates = [[one.duplicate or replace(one.pipe, closed=True) for one in row] for row in rows]
    return own, Conduits.of(options.network, duplicates)


def _with_equipment(
    network: Network, of_pipes: Conduits, equipment: tuple[Pipe | Pump | Valve, ...]
) -> Conduits:
    """Add a row for each pump and valve: a pipe of no length, with a valve's minor loss."""
    if not equipment:
        return of_pipes
    stand_in = replace(network.pipes[0], length=0.0, minor_loss=0.0, closed=False)
    rows = []
    for link in equipment:
        pipe = stand_in
        if isinstance(link, Valve):
            throttle = link.setting if link.kind == "TCV" else None
            minor_loss = link.minor_loss if throttle is None else throttle
            pipe = replace(stand_in, diameter=link.diameter, minor_loss=minor_loss)
        rows.append([pipe] * of_pipes.speed.shape[1])
    return of_pipes.above(Conduits.of(network, rows))


def _is_regulating(link: Pipe | Pump | Valve) -> bool:
    return isinstance(link, Valve) and link.kind == "PRV" and link.setting is not None


def _is_one_way(link: Pipe | Pump | Valve) -> bool:
    if isinstance(link, Pipe):
        return link.check_valve
    return isinstance(link, Pump) or _is_regulating(link)


def _held_heads(network: Network, state: Instant) -> np.ndarray:
    heads = np.full(len(state.links), np.inf)
    for row in range(len(network.pipes), len(state.links)):
        link = state.links[row]
        if isinstance(link, Valve) and _is_regulating(link):
            ground = network.junctions[network.node_index[link.end]].elevation
            heads[row] = ground + (link.setting or 0)
    return heads

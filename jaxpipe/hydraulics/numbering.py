"""A network as the solver's numbered nodes and links, with their topology. All on the host.

The solver's links are not quite the network's. A pipe may have a duplicate beside it and a gate in
series with it, each outflow is a link, and what can never be supplied is left out.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpipe.hydraulics.equipment import PUMPS, Kind, held_node, kind_of
from jaxpipe.hydraulics.outflows import Outflow, find_outflows
from jaxpipe.hydraulics.topology import FIRM, LEAKING, NO_CHAIN, WEAK, Topology, find_topology
from jaxpipe.network.connectivity import supplied_nodes
from jaxpipe.network.instant import Instant, pressure_controls
from jaxpipe.network.model import Network, Pipe, Pump, Valve
from jaxpipe.network.over_time import operated_links, premises

_SELF_CLOSING = (Kind.CHECK, *PUMPS, Kind.PRV, Kind.PSV, Kind.FCV)
_FEW_CLOSED = 0.02  # of the pipes


class Slot(NamedTuple):
    """A place for a link: one of the network's own, or a duplicate that a design may lay."""

    link: int  # its index in the network's links; for a duplicate, that of the pipe beside it
    duplicate: bool = False
    weak: bool = False  # a design may close it, or make it all but closed


@dataclass(frozen=True, eq=False)
class Numbering:
    """Which row of the solver's arrays is which node or link.

    The links are `pipes`, then `equipment`, then `outflows`. The nodes are the junctions, then one
    between each gate and its pipe, then the sources.
    """

    network: Network
    states: Sequence[Instant]  # one for each load case
    pipes: list[Slot]  # the looped ones come first
    looped: int  # how many of the pipes are looped
    equipment: list[Slot]  # gates, then pumps and valves
    outflows: list[Outflow]
    nodes: int  # how many come before the sources
    ends: np.ndarray  # (links, 2) start and end node; an outflow ends at the first source
    closable: np.ndarray  # (pipes + equipment,) those that a design, a case or the solve may close
    connected: np.ndarray  # (junctions,) the rest have no link to a source, and are left out
    closed_by_case: np.ndarray  # (pipes, cases)
    topology: Topology
    datum: float  # m; the head from which the solver measures all others

    @property
    def has_non_pipes(self) -> bool:
        """Whether the network has any equipment or outflows."""
        return bool(self.equipment or self.outflows)

    def node(self, name: str) -> int:
        """Return the solver's number for the node with this ID."""
        return _node_number(self.network, self.nodes, name)

    @cached_property
    def equipment_place(self) -> dict[str, int]:
        """The place among the equipment of each pump, valve and gated pipe, by its ID."""
        return {
            self.network.links[slot.link].id: place
            for place, slot in enumerate(self.equipment)
            if not slot.duplicate
        }

    @property
    def pumps(self) -> list[Pump]:
        """The pumps that the solver has, which are those with a path to a source."""
        return [pump for pump in self.network.pumps if pump.id in self.equipment_place]

    def equipment_link(self, slot: Slot, state: Instant) -> Pipe | Pump | Valve:
        """Return the pump, valve or gated pipe of a slot, as a load case leaves it."""
        link = state.links[slot.link]
        is_closed = link.closed or link.id in state.out_of_service
        return replace(link, closed=is_closed and not slot.duplicate)


def gated_pipes(network: Network, *, over_time: bool, optional: Collection[str] = ()) -> set[int]:
    """Return the indices of the pipes that may open or close, or whose flow a run must know.

    The `optional` links, by ID, are among them.
    """
    names = _switched_links(network, over_time=over_time).union(optional)
    if over_time:
        names |= _links_read_by_rules(network)
        # A law that allows for closed pipes is slower in every pipe than a few gates are.
        closed = {pipe.id for pipe in network.pipes if pipe.closed}
        if len(closed) <= _FEW_CLOSED * len(network.pipes):
            names |= closed
    return {
        index for index, pipe in enumerate(network.pipes) if pipe.check_valve or pipe.id in names
    }


def _switched_links(network: Network, *, over_time: bool) -> set[str]:
    """Return the IDs of the links that a tank or a control may close once solving has begun."""
    if over_time:
        return operated_links(network) | _links_at(network, {tank.id for tank in network.tanks})
    at_a_limit = {
        tank.id
        for tank in network.tanks
        if tank.level <= tank.min_level or (tank.level >= tank.max_level and not tank.overflows)
    }
    return {control.link for control in pressure_controls(network)} | _links_at(network, at_a_limit)


def _links_read_by_rules(network: Network) -> set[str]:
    """Return the IDs of the links that a premise names, or whose flow is a source's DEMAND."""
    named = set()
    sources = set()
    for premise in premises(network):
        if premise.subject == "link":
            named.add(premise.id)
        elif premise.subject == "node" and premise.reading == "demand":
            sources.add(premise.id)
    return named | _links_at(network, sources - {junction.id for junction in network.junctions})


def _links_at(network: Network, nodes: set[str]) -> set[str]:
    return {link.id for link in network.links if link.start in nodes or link.end in nodes}


def closed_links(network: Network, states: Sequence[Instant]) -> np.ndarray:
    """Mark the network's links (links, cases) that each load case has closed or out of service."""
    # Cases at the same time share one tuple of links, which is gone through only once.
    distinct = {id(state.links): state.links for state in states}
    closed_in = {
        key: np.array([link.closed for link in links], bool) for key, links in distinct.items()
    }
    closed = np.stack([closed_in[id(state.links)] for state in states], axis=1)
    for case, state in enumerate(states):
        out_of_service = [network.link_index[name] for name in state.out_of_service]
        closed[out_of_service, case] = True
    return closed


class _Links(NamedTuple):
    """The solver's links, before the pipes are put in their final order."""

    pipes: list[Slot]
    gates: list[Slot]  # each is also among the pipes
    pumps_and_valves: list[Slot]
    outflows: list[Outflow]
    connected: np.ndarray  # (the network's nodes,) those that these links join to a source

    @property
    def equipment(self) -> list[Slot]:
        return [*self.gates, *self.pumps_and_valves]


def number_network(
    network: Network,
    states: Sequence[Instant],
    slots: Sequence[Slot],
    *,
    draws_over_time: np.ndarray | None = None,
    optional: Collection[str] = (),
    any_may_draw: bool = False,
    every_head: bool = False,
) -> Numbering:
    """Number a network for the solver, and find its topology.

    `states` has one Instant for each load case. `slots` holds every pipe, and any duplicates.
    If any case runs over time, `draws_over_time` (junctions,) marks all that ever have a demand.
    `optional` are the IDs of the links that a design may lock shut. A pipe among them gets a gate.
    With `any_may_draw`, a junction may be given a demand that it has in no load case.
    With `every_head`, pipes that are always closed are kept, for the junctions behind them.
    """
    junctions = len(network.junctions)
    closed = closed_links(network, states)
    over_time = draws_over_time is not None
    gated = gated_pipes(network, over_time=over_time, optional=optional)
    ever_has_demand = np.any([state.demands > 0 for state in states], axis=0) | any_may_draw
    if draws_over_time is not None:
        ever_has_demand |= draws_over_time
    if not (every_head or gated or network.pumps or network.valves):
        # With no status to decide, what leaks through a closed pipe cannot matter.
        slots = [slot for slot in slots if slot.duplicate or not closed[slot.link].all()]
    links = _choose_links(network, slots, gated, ever_has_demand)
    nodes = junctions + len(links.gates)
    ends = _link_ends(network, links, nodes)
    closed_by_case = _pipes_closed_by_case(network, states, links.pipes, closed, gated)
    switched = _switched_links(network, over_time=over_time).union(optional)
    closable = _closable(network, links, closed, closed_by_case, switched=switched)

    weakness = [WEAK if may_close else FIRM for may_close in closable]
    weakness += [LEAKING] * len(links.outflows)
    held_names = [held_node(network.links[slot.link]) for slot in links.equipment]
    topology = find_topology(
        root=nodes,
        ends=np.minimum(ends, nodes),  # every source is the root
        weakness=np.array(weakness, int),
        held_nodes=[_node_number(network, nodes, name) for name in held_names if name],
    )

    chain_of_pipe = topology.chain[: len(links.pipes)]
    pipe_order = _pipe_order(chain_of_pipe)
    order = np.concatenate([pipe_order, np.arange(len(links.pipes), len(ends))])
    return Numbering(
        network=network,
        states=states,
        pipes=[links.pipes[place] for place in pipe_order],
        looped=int((chain_of_pipe != NO_CHAIN).sum()),
        equipment=links.equipment,
        outflows=links.outflows,
        nodes=nodes,
        ends=ends[order],
        closable=np.array(closable, bool)[order[: len(closable)]],
        connected=links.connected[:junctions],
        closed_by_case=closed_by_case[pipe_order],
        topology=topology.renumbered(order),
        datum=datum_of(states),
    )


def datum_of(states: Sequence[Instant]) -> float:
    """Return the head, in metres, from which the solver measures all others in these load cases."""
    return float(states[0].source_heads.max())


def _node_number(network: Network, first_source: int, name: str) -> int:
    """Return the solver's number for a node. The gates' nodes push those of the sources up."""
    index = network.node_index[name]
    junctions = len(network.junctions)
    return index if index < junctions else first_source + index - junctions


def _choose_links(
    network: Network,
    slots: Sequence[Slot],
    gated: set[int],
    ever_has_demand: np.ndarray,
) -> _Links:
    """Choose the links to solve, leaving out all that no path joins to a source."""
    pumps_and_valves = [Slot(link) for link in range(len(network.pipes), len(network.links))]
    candidates = [network.links[slot.link] for slot in (*slots, *pumps_and_valves)]
    connected = supplied_nodes(network, candidates)

    def is_connected(slot: Slot) -> bool:
        return connected[network.node_index[network.links[slot.link].start]]

    pipes = [slot for slot in slots if is_connected(slot)]
    outflows = find_outflows(network, ever_has_demand)
    return _Links(
        pipes=pipes,
        gates=[slot for slot in pipes if slot.link in gated],
        pumps_and_valves=[slot for slot in pumps_and_valves if is_connected(slot)],
        outflows=[outflow for outflow in outflows if connected[outflow.node]],
        connected=connected,
    )


def _link_ends(network: Network, links: _Links, first_source: int) -> np.ndarray:
    """Return each link's start and end node (links, 2).

    A gated pipe ends at a node of its own, and its gate leads on from there.
    """
    first_gate_node = len(network.junctions)
    gate_node = {slot: node for node, slot in enumerate(links.gates, start=first_gate_node)}

    def ends_in_network(slot: Slot) -> tuple[int, int]:
        link = network.links[slot.link]
        start = _node_number(network, first_source, link.start)
        end = _node_number(network, first_source, link.end)
        return start, end

    pairs = []
    for slot in links.pipes:
        start, end = ends_in_network(slot)
        pairs.append((start, gate_node.get(slot, end)))
    for slot in links.equipment:
        start, end = ends_in_network(slot)
        pairs.append((gate_node.get(slot, start), end))
    pairs += [(outflow.node, first_source) for outflow in links.outflows]
    return np.array(pairs, int).reshape(-1, 2)


def _pipes_closed_by_case(
    network: Network,
    states: Sequence[Instant],
    pipes: list[Slot],
    closed: np.ndarray,
    gated: set[int],
) -> np.ndarray:
    """Mark the solver's pipes (pipes, cases) that each load case closes."""
    by_case = closed[[slot.link for slot in pipes]]
    # A duplicate does not close with the pipe beside it, and a gated pipe is closed by its gate.
    by_case[[slot.duplicate or slot.link in gated for slot in pipes]] = False
    row_of_duplicate = {
        network.links[slot.link].id: row for row, slot in enumerate(pipes) if slot.duplicate
    }
    for case, state in enumerate(states):
        if state.closed_duplicate in row_of_duplicate:
            by_case[row_of_duplicate[state.closed_duplicate], case] = True
    return by_case


def _closable(
    network: Network,
    links: _Links,
    closed: np.ndarray,
    closed_by_case: np.ndarray,
    *,
    switched: set[str],
) -> list[bool]:
    """Tell, for each pipe and then each piece of equipment, whether anything may close it."""
    is_weak = np.array([slot.weak for slot in links.pipes], bool)
    of_pipes = is_weak | closed_by_case.any(axis=1)

    def may_close(slot: Slot) -> bool:
        link = network.links[slot.link]
        is_ever_closed = bool(closed[slot.link].any())
        return link.id in switched or is_ever_closed or kind_of(link) in _SELF_CLOSING

    return of_pipes.tolist() + [may_close(slot) for slot in links.equipment]


def _pipe_order(chain: np.ndarray) -> np.ndarray:
    """Order the pipes, given the chain (pipes,) of each.

    The first pipe of each chain comes first, so that sums over chains can start from a plain slice.
    The other looped pipes follow chain by chain, and the branched pipes come last.
    """
    _, leaders = np.unique(chain, return_index=True)
    is_follower = ~np.isin(np.arange(len(chain)), leaders)
    is_branched = chain == NO_CHAIN
    return np.lexsort((chain, is_follower, is_branched))  # the last key counts most

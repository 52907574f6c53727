"""A network as the solver's numbered nodes and links, with their topology. All on the host."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxpipe.hydraulics.equipment import PUMPS, Kind, held_node, kind_of
from jaxpipe.hydraulics.outflows import Outflow, find_outflows
from jaxpipe.hydraulics.topology import FIRM, LEAKING, WEAK, Topology, find_topology
from jaxpipe.network.checks import supplied_nodes
from jaxpipe.network.instant import Instant, pressure_controls
from jaxpipe.network.model import Network, Pipe, Pump, Valve

_SELF_CLOSING = (Kind.CHECK, *PUMPS, Kind.PRV, Kind.PSV, Kind.FCV)


class Slot(NamedTuple):
    """A place for a link: one of the network's own, or the duplicate that a design may lay beside it."""

    link: int
    duplicate: bool = False
    weak: bool = False  # a design may close it, or make it all but closed


@dataclass(frozen=True, eq=False)
class Numbering:
    network: Network
    states: Sequence[Instant]  # one for each load case
    pipes: list[Slot]  # those that move come first
    looped: int
    equipment: list[Slot]  # gates, pumps and valves
    outflows: list[Outflow]
    nodes: int  # junctions, then a node for each gate; the sources follow
    ends: np.ndarray  # (links, 2); an outflow ends at the first source
    closable: np.ndarray  # (pipes + devices,)
    connected: np.ndarray  # (junctions,) the rest have no link to a source, and are left out
    closed_by_case: np.ndarray  # (pipes, cases)
    topology: Topology
    datum: float

    @property
    def has_non_pipes(self) -> bool:
        return bool(self.equipment or self.outflows)

    def node(self, name: str) -> int:
        return _node(self.network, self.nodes, name)

    def device_link(self, slot: Slot, state: Instant) -> Pipe | Pump | Valve:
        link = state.links[slot.link]
        return replace(link, closed=not slot.duplicate and _is_closed(state, slot.link))


def _node(network: Network, nodes: int, name: str) -> int:
    index, junctions = network.node_index[name], len(network.junctions)
    return index if index < junctions else index - junctions + nodes


def _is_closed(state: Instant, link: int) -> bool:
    return state.links[link].closed or state.links[link].id in state.out_of_service


def barred_directions(network: Network, link: Pipe | Pump | Valve) -> tuple[bool, bool]:
    """Whether a full or empty tank bars forward flow, and whether it bars reverse flow."""
    first_tank = len(network.nodes) - len(network.tanks)
    full, empty = [False, False], [False, False]
    for side, name in enumerate((link.start, link.end)):
        if (at := network.node_index[name] - first_tank) >= 0:
            tank = network.tanks[at]
            full[side], empty[side] = (
                tank.level >= tank.max_level and not tank.overflows,
                tank.level <= tank.min_level,
            )
    return empty[0] or full[1], empty[1] or full[0]


def gated_pipes(network: Network) -> set[int]:
    """The pipes that may open or close during a solve."""
    controlled = {control.link for control in pressure_controls(network)}
    return {
        index
        for index, pipe in enumerate(network.pipes)
        if pipe.check_valve or pipe.id in controlled or any(barred_directions(network, pipe))
    }


def closed_links(network: Network, states: Sequence[Instant]) -> np.ndarray:
    """(links, cases)"""
    by_time = {id(state.links): state.links for state in states}
    closed_by_time = {
        key: np.array([link.closed for link in links], bool) for key, links in by_time.items()
    }
    closed = np.stack([closed_by_time[id(state.links)] for state in states], axis=1)
    for case, state in enumerate(states):
        closed[[network.link_index[name] for name in state.out_of_service], case] = True
    return closed


def number_network(network: Network, states: Sequence[Instant], slots: Sequence[Slot]) -> Numbering:
    """`slots` holds every pipe of the network, and any duplicates."""
    links, junctions = network.links, len(network.junctions)
    closed, gated = closed_links(network, states), gated_pipes(network)
    machines = [Slot(link) for link in range(len(network.pipes), len(links))]
    if not gated and not machines:
        # With no status to decide, what leaks through a closed pipe cannot matter.
        slots = [slot for slot in slots if slot.duplicate or not closed[slot.link].all()]
    connected = supplied_nodes(network, [links[slot.link] for slot in (*slots, *machines)])
    pipes, machines = (
        [slot for slot in group if connected[network.node_index[links[slot.link].start]]]
        for group in (slots, machines)
    )
    gates = [slot for slot in pipes if slot.link in gated]
    equipment, nodes = [*gates, *machines], junctions + len(gates)
    driven = np.any([state.demands > 0 for state in states], axis=0)
    outflows = [outflow for outflow in find_outflows(network, driven) if connected[outflow.node]]

    inner = {slot: junctions + number for number, slot in enumerate(gates)}
    outer = {
        slot: [
            _node(network, nodes, name) for name in (links[slot.link].start, links[slot.link].end)
        ]
        for slot in (*pipes, *machines)
    }
    pairs = [(outer[slot][0], inner.get(slot, outer[slot][1])) for slot in pipes]
    pairs += [(inner.get(slot, outer[slot][0]), outer[slot][1]) for slot in equipment]
    ends = np.array(pairs + [(outflow.node, nodes) for outflow in outflows], int).reshape(-1, 2)

    by_case = closed[[slot.link for slot in pipes]]
    by_case[[slot.duplicate or slot.link in gated for slot in pipes]] = False
    duplicate_rows = {links[slot.link].id: row for row, slot in enumerate(pipes) if slot.duplicate}
    for case, state in enumerate(states):
        if state.closed_duplicate in duplicate_rows:
            by_case[duplicate_rows[state.closed_duplicate], case] = True
    controlled = {control.link for control in pressure_controls(network)}
    closable = [
        slot.weak or bool(sometimes) for slot, sometimes in zip(pipes, by_case.sum(1), strict=True)
    ]
    for slot in equipment:
        link = links[slot.link]
        switched = (
            link.id in controlled
            or closed[slot.link].any()
            or any(barred_directions(network, link))
        )
        closable.append(bool(switched) or kind_of(link) in _SELF_CLOSING)
    weakness = np.array(
        [WEAK if flag else FIRM for flag in closable] + [LEAKING] * len(outflows), int
    )
    held = [
        _node(network, nodes, name) for slot in equipment if (name := held_node(links[slot.link]))
    ]
    topology = find_topology(nodes, np.minimum(ends, nodes), weakness, held)

    # The first pipe of each chain, then the other moving pipes chain by chain, then the rest.
    chain = topology.chain[: len(pipes)]
    follows = ~np.isin(np.arange(len(pipes)), np.unique(chain, return_index=True)[1])
    order = np.concatenate(
        [np.lexsort((chain, follows, chain < 0)), np.arange(len(pipes), len(ends))]
    )
    return Numbering(
        network=network,
        states=states,
        pipes=[pipes[at] for at in order[: len(pipes)]],
        looped=int((chain >= 0).sum()),
        equipment=equipment,
        outflows=outflows,
        nodes=nodes,
        ends=ends[order],
        closable=np.array(closable, bool)[order[: len(closable)]],
        connected=connected[:junctions],
        closed_by_case=by_case[order[: len(pipes)]],
        topology=topology.renumbered(order),
        datum=float(states[0].source_heads.max()),
    )

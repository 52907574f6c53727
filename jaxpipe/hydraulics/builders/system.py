"""A numbered network turned into the solver's System, on the host.

The results hold NumPy arrays, with every real number in float64, ready to be sent to a device.
"""

from typing import Any

import numpy as np

from jaxpipe.hydraulics.builders.arrays import as_branches, as_column, as_indices, table_down_tree
from jaxpipe.hydraulics.builders.equipment import (
    build_equipment,
    find_holders,
)
from jaxpipe.hydraulics.chains import ChainMembers
from jaxpipe.hydraulics.heads import Tree
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.outflows import Outflows
from jaxpipe.hydraulics.pipes import start_scale
from jaxpipe.hydraulics.sparse.factorisation import build_inversion, build_linear_system
from jaxpipe.hydraulics.sparse.linear import Inversion
from jaxpipe.hydraulics.sparse.tables import Backend, pack
from jaxpipe.hydraulics.supply import Supply, build_supply
from jaxpipe.hydraulics.system import System
from jaxpipe.hydraulics.topology import NO_CHAIN


def build_system(numbering: Numbering, backend: Backend, dtype: type) -> System:
    """Make the tables of a network, for a backend that is to solve linear systems in `dtype`."""
    network = numbering.network
    looped = slice(numbering.looped)
    lengths = as_column([network.pipes[slot.link].length for slot in numbering.pipes[looped]])
    non_pipes = None
    if numbering.has_non_pipes:
        non_pipes = _chain_members(numbering, slice(len(numbering.pipes), None), backend)
    return System(
        linear=build_linear_system(numbering.topology, _holding_links(numbering), backend, dtype),
        tree=_build_tree(numbering, backend),
        looped_pipes=_chain_members(numbering, looped, backend),
        start_scale=as_column(start_scale(network.headloss, lengths)),
        non_pipes=non_pipes,
        equipment=build_equipment(numbering, backend) if numbering.equipment else None,
        outflows=_build_outflows(numbering) if numbering.outflows else None,
        supply=_build_supply(numbering, backend),
        backend=backend,
        formula=network.headloss,
        junctions=len(network.junctions),
        exact=True,
    )


def build_system_inversion(numbering: Numbering, backend: Backend) -> Inversion:
    """Make the further tables with which `respond` finds each pipe's leverage."""
    return build_inversion(numbering.topology, _holding_links(numbering), backend)


def _holding_links(numbering: Numbering) -> list[int]:
    """Return the numbers, among all links, of the PRVs and PSVs."""
    return [len(numbering.pipes) + place for place in find_holders(numbering)]


def _chain_members(numbering: Numbering, links: slice, backend: Backend) -> ChainMembers:
    """Describe how a range of the links lies in the chains."""
    topology = numbering.topology
    chain = topology.chain[links]
    direction = topology.direction[links]
    is_member = chain != NO_CHAIN
    members = np.flatnonzero(is_member)

    led_chains, first_places = np.unique(chain[members], return_index=True)
    leaders = members[first_places]
    followers = np.delete(members, first_places)
    leader = np.zeros(topology.chains, int)
    leader[led_chains] = leaders
    leader_sign = np.zeros(topology.chains, int)
    leader_sign[led_chains] = direction[leaders]
    leaders_come_first = np.array_equal(leaders, np.arange(topology.chains))

    return ChainMembers(
        chain=as_indices(np.where(is_member, chain, 0)),
        direction=as_column(direction * is_member),
        leader=None if leaders_come_first else as_indices(leader),
        leader_sign=as_column(leader_sign),
        followers=pack(
            backend, target=chain[followers], reads=followers, weight=direction[followers]
        ),
    )


def _build_tree(numbering: Numbering, backend: Backend) -> Tree:
    """Make the tables that go down the whole spanning tree, and up it."""
    branches = as_branches(numbering.topology.tree)
    # Sums go up from the deepest nodes, and stop short of the root.
    below_a_node = branches.parent < numbering.nodes
    height = branches.depth.max(initial=0) - branches.depth
    up = pack(
        backend,
        target=branches.parent[below_a_node],
        reads=branches.node[below_a_node],
        weight=1.0,
        stage=height[below_a_node],
    )

    links = len(numbering.pipes) + len(numbering.equipment)
    node_below = np.zeros(links, int)
    node_below[branches.link] = branches.node
    sign = np.zeros(links, int)
    sign[branches.link] = branches.sign
    network = numbering.network
    sources = len(network.reservoirs) + len(network.tanks)
    nodes = np.arange(numbering.nodes + sources)
    return Tree(
        down=table_down_tree(numbering, branches, backend, nodes=nodes, links=np.arange(links)),
        up=up,
        node=as_indices(node_below),
        sign=as_column(sign),
        source=_source_above(numbering, sources)[: len(network.junctions)],
        nodes=numbering.nodes,
        sources=sources,
    )


def _source_above(numbering: Numbering, sources: int) -> Any:
    """Return the source (nodes + sources,) from which the tree leads to each node, or `sources`."""
    source = [sources] * numbering.nodes + list(range(sources))
    for branch in numbering.topology.tree:
        start, end = numbering.ends[branch.link]
        source[branch.node] = source[start if branch.sign > 0 else end]
    return as_indices(source)


def _build_outflows(numbering: Numbering) -> Outflows:
    """Gather the outflows' laws into arrays."""
    outflows = numbering.outflows
    return Outflows(
        span=as_column([outflow.span for outflow in outflows]),
        exponent=1 / as_column([outflow.exponent for outflow in outflows]),
        one_way=as_column([outflow.one_way for outflow in outflows], bool),
        capped=as_column([outflow.scale is None for outflow in outflows], bool),
    )


def _build_supply(numbering: Numbering, backend: Backend) -> Supply | None:
    """Find the zones of the pipes and the equipment. An outflow supplies nothing."""
    links = len(numbering.pipes) + len(numbering.equipment)
    return build_supply(
        junctions=len(numbering.network.junctions),
        root=numbering.nodes,
        ends=np.minimum(numbering.ends[:links], numbering.nodes),  # every source is the root
        closable=numbering.closable,
        backend=backend,
    )

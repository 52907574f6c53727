"""Which nodes a set of links joins to a source, or lets water reach."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from jaxpipe.network.model import Link, Network


def links_by_node(network: Network) -> dict[str, list[Link]]:
    """The links that meet at each node, by its ID."""
    links_at: dict[str, list[Link]] = {node.id: [] for node in network.nodes}
    for link in network.links:
        links_at[link.start].append(link)
        links_at[link.end].append(link)
    return links_at


def zones_of(network: Network, open_links: Iterable[Link]) -> np.ndarray:
    """A number for each node (nodes,), which those that these links join have in common."""
    graph = _graph(_ends(network, open_links), nodes=len(network.nodes))
    return connected_components(graph, directed=False)[1]


def supplied_nodes(network: Network, open_links: Iterable[Link]) -> np.ndarray:
    """Whether these links join each node to a reservoir or tank, as booleans (nodes,)."""
    zone = zones_of(network, open_links)
    return np.isin(zone, zone[len(network.junctions) :])


def reached_from(
    network: Network,
    is_origin: np.ndarray,
    open_links: Sequence[Link],
    *,
    one_way: Collection[str],
    upstream: bool = False,
) -> np.ndarray:
    """Mark the nodes (nodes,) that water can reach from some; `upstream`, those it can come from.

    The links that are `one_way` pass it only from their start to their end.
    """
    two_way = [link for link in open_links if link.id not in one_way]
    steps = np.vstack([_ends(network, open_links), _ends(network, two_way)[:, ::-1]])
    root = len(network.nodes)
    origins = np.flatnonzero(is_origin)
    from_root = np.column_stack([np.full_like(origins, root), origins])
    graph = _graph(np.vstack([steps[:, ::-1] if upstream else steps, from_root]), nodes=root + 1)
    reached = breadth_first_order(graph.tocsr(), root, return_predecessors=False)
    return np.isin(np.arange(root), reached)


def _ends(network: Network, links: Iterable[Link]) -> np.ndarray:
    index = network.node_index
    pairs = [(index[link.start], index[link.end]) for link in links]
    return np.array(pairs, dtype=int).reshape(-1, 2)  # (links, 2), even with no links


def _graph(ends: np.ndarray, *, nodes: int) -> coo_array:
    return coo_array((np.ones(len(ends)), ends.T), shape=(nodes, nodes))

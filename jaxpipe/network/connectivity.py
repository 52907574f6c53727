"""Which nodes a set of links joins to a source."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxpipe.network.model import Link, Network


def supplied_nodes(network: Network, open_links: Iterable[Link]) -> np.ndarray:
    """Whether these links join each node to a reservoir or tank, as booleans (nodes,)."""
    index = network.node_index
    pairs = [(index[link.start], index[link.end]) for link in open_links]
    ends = np.array(pairs, dtype=int).reshape(-1, 2)  # (links, 2), even with no links

    node_count = len(network.nodes)
    graph = coo_array((np.ones(len(ends)), ends.T), shape=(node_count, node_count))
    _, component = connected_components(graph, directed=False)
    components_with_a_source = component[len(network.junctions) :]
    return np.isin(component, components_with_a_source)

"""Where to draw each node and link: as the file says or, where it does not, by the network's shape.

Every point is a complex number, x + iy.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from jaxpipe.network.inp_coordinates import read_coordinates
from jaxpipe.network.model import Network, Pipe
from jaxpipe.report.figures.schematic import lay_out, scattered_directions

_SHORTEST_DRAWN = 0.6  # times the drawn length of the median pipe
_LONGEST_DRAWN = 2.5  # times the drawn length of the median pipe
_BOW = 0.12  # of a link's length: the gap between links that share both ends
_STEP_ASIDE = 0.3  # of the usual link's length: how far a guessed node is from its neighbours' mean
_PULL_TO_CENTRE = 1e-9  # holds a part of the network that has no node with a position


@dataclass(frozen=True, eq=False)
class Drawing:
    """The points at which a network is drawn, in the order of its nodes and of its links."""

    nodes: np.ndarray  # (nodes,)
    paths: list[np.ndarray]  # for each link, from its start through its bends to its end
    guessed: int  # how many nodes are not where a file put them


def draw(network: Network) -> Drawing:
    """Place a network by its file's coordinates or, if too few are of use, as a schematic."""
    coordinates = read_coordinates(network)
    positions = coordinates.positions
    node_count = len(network.nodes)
    ends = _link_ends(network)

    under_half_are_placed = 2 * len(positions) < node_count
    all_at_one_point = len(set(positions.values())) < 2
    if under_half_are_placed or all_at_one_point:
        nodes = lay_out(_graph(network, ends))
        return Drawing(nodes, _paths(network, nodes, ends, bends={}), guessed=node_count)

    nodes = np.array([positions.get(node.id, np.nan) for node in network.nodes], dtype=complex)
    guessed = node_count - len(positions)
    if guessed:
        nodes = _fill_in(nodes, _graph(network, ends), ends)
    return Drawing(nodes, _paths(network, nodes, ends, coordinates.bends), guessed=guessed)


def _link_ends(network: Network) -> np.ndarray:
    """The indices (links, 2) of each link's start and end nodes."""
    index = network.node_index
    ends = [(index[link.start], index[link.end]) for link in network.links]
    return np.array(ends, dtype=int).reshape(-1, 2)


def _graph(network: Network, ends: np.ndarray) -> sparse.csr_array:
    """How long to draw the link between each pair of nodes: a symmetric matrix (nodes, nodes).

    Lengths are evened out, so that one long main does not squeeze the town into a corner.
    """
    median = np.median([pipe.length for pipe in network.pipes] or [1.0])
    ratios = [link.length / median if isinstance(link, Pipe) else 0.0 for link in network.links]
    lengths = np.clip(np.cbrt(ratios), _SHORTEST_DRAWN, _LONGEST_DRAWN)

    # Of links in parallel only the first counts, since the matrix would add their lengths.
    pairs, first_links = np.unique(np.sort(ends, axis=1), axis=0, return_index=True)
    rows, columns = pairs.T.astype(np.int32)
    node_count = len(network.nodes)
    upper_triangle = sparse.csr_array(
        (lengths[first_links], (rows, columns)), shape=(node_count, node_count)
    )
    return upper_triangle + upper_triangle.T


def _fill_in(nodes: np.ndarray, graph: sparse.csr_array, ends: np.ndarray) -> np.ndarray:
    """Put each of the nodes (nodes,) that is NaN among its neighbours.

    It goes a little aside from their mean, so that a dead end shows.
    """
    missing = np.flatnonzero(np.isnan(nodes))
    known = np.flatnonzero(~np.isnan(nodes))
    centre = nodes[known].mean()
    known_offsets = nodes[known] - centre

    # Neighbours may be missing too, so all the means are solved for together.
    neighbours = (graph > 0).astype(float)[missing]  # (missing, nodes)
    degrees = neighbours.sum(axis=1) + _PULL_TO_CENTRE
    laplacian = sparse.diags_array(degrees) - neighbours[:, missing]
    offsets = spsolve(laplacian.tocsc().astype(complex), neighbours[:, known] @ known_offsets)

    starts, finishes = ends.T
    lengths = abs(nodes[starts] - nodes[finishes])
    known_lengths = lengths[lengths > 0]  # NaN, at a missing node, fails this test
    usual_length = np.median(known_lengths) if known_lengths.size else abs(known_offsets).max()
    aside = _STEP_ASIDE * usual_length * scattered_directions(len(missing))

    filled = nodes.copy()
    filled[missing] = centre + offsets + aside
    return filled


def _paths(
    network: Network, nodes: np.ndarray, ends: np.ndarray, bends: dict[str, list[complex]]
) -> list[np.ndarray]:
    """The points of each link. A straight one that would hide an earlier one is bowed."""
    paths = []
    straight_links = Counter[tuple[int, int]]()  # how many so far, by pair of nodes
    for link, (start, end) in zip(network.links, ends.tolist(), strict=True):
        between = bends.get(link.id, [])
        if not between:
            low, high = sorted((start, end))
            earlier = straight_links[low, high]
            straight_links[low, high] += 1
            if earlier:
                between = [_bowed_middle(nodes[low], nodes[high], earlier)]
        paths.append(np.array([nodes[start], *between, nodes[end]]))
    return paths


def _bowed_middle(start: complex, end: complex, earlier: int) -> complex:
    """A bend for a link that comes after `earlier` others between the same two points."""
    gaps_aside = (earlier + 1) // 2 * (-1) ** earlier  # -1, 1, -2, 2 and so on
    return start + (end - start) * (0.5 + 1j * _BOW * gaps_aside)

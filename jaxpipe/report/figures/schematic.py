"""Lays out a network that has no coordinates, so that distances follow those along the pipes.

Keeping every pair of nodes at its distance would take too long. Each node keeps its distance only
to the nodes within two links of it, and to a few pivots: nodes spread over the whole network.

Every point is a complex number, x + iy. Distances are in drawn lengths of the median pipe.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))  # its multiples never point the same way twice

# The two budgets keep a layout under a second or so.
_PAIR_BUDGET = 100_000  # pivots times nodes
_FEWEST_PIVOTS = 12
_MOST_PIVOTS = 150
_STEP_BUDGET = 10_000_000  # steps times pairs
_FEWEST_STEPS = 20
_MOST_STEPS = 200

_NUDGE = 0.05  # parts nodes that start at the same point, which would otherwise stay together
_DAMPING = 0.8  # all nodes move at once, so a whole step would overshoot
_LEAST_DISTANCE = 1e-9  # guards a division where two nodes meet


class _Pivots(NamedTuple):
    """Nodes that lie far apart."""

    nodes: np.ndarray  # (pivots,) indices
    distances: np.ndarray  # (pivots, nodes) along the pipes


class _Pairs(NamedTuple):
    """Each pair asks that one node be at some distance from another. All are (pairs,)."""

    moved: np.ndarray  # the index of the node that the pair moves
    anchor: np.ndarray  # the index of the node that it is measured from
    distance: np.ndarray


def lay_out(graph: sparse.csr_array) -> np.ndarray:
    """The points (nodes,) of a graph, given as a symmetric matrix of its links' lengths."""
    node_count = graph.shape[0]
    if not graph.nnz:
        return np.arange(node_count).astype(complex)

    pivots = _choose_pivots(graph)
    nodes = _first_guess(pivots)
    nodes = _relax(nodes, _pairs_to_keep(graph, pivots))
    return _turned_level(nodes, graph)


def scattered_directions(count: int) -> np.ndarray:
    """Points (count,) on the unit circle, all different and the same on every call."""
    return np.exp(1j * _GOLDEN_ANGLE * np.arange(count))


def _choose_pivots(graph: sparse.csr_array) -> _Pivots:
    """Take as each pivot the node that is farthest from all the earlier ones."""
    node_count = graph.shape[0]
    affordable = int(np.clip(_PAIR_BUDGET // node_count, _FEWEST_PIVOTS, _MOST_PIVOTS))

    pivots = []
    rows = []
    to_nearest_pivot = np.full(node_count, np.inf)
    for _ in range(min(node_count, affordable)):
        pivot = int(to_nearest_pivot.argmax())
        to_pivot = dijkstra(graph, indices=pivot)
        to_nearest_pivot = np.minimum(to_nearest_pivot, to_pivot)
        pivots.append(pivot)
        rows.append(to_pivot)

    # Separate systems are kept a little farther apart than any nodes that are joined.
    distances = np.array(rows)
    is_reached = np.isfinite(distances)
    beyond_all = distances[is_reached].max() + 1
    return _Pivots(np.array(pivots), np.where(is_reached, distances, beyond_all))


def _first_guess(pivots: _Pivots) -> np.ndarray:
    """Points (nodes,) by classical multidimensional scaling of the distances to the pivots."""
    squares = pivots.distances**2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    # Eigenvalues come in rising order, so the last two axes are those of the widest spread.
    axes = np.linalg.eigh(centred @ centred.T).eigenvectors[:, -2:]
    y, x = axes.T @ centred
    nodes = x + 1j * y

    drawn_distances = abs(nodes[pivots.nodes, None] - nodes)
    nodes *= pivots.distances.mean() / drawn_distances.mean()
    return nodes + _NUDGE * scattered_directions(len(nodes))


def _pairs_to_keep(graph: sparse.csr_array, pivots: _Pivots) -> _Pairs:
    """Pair every node with each pivot, each neighbour, and each node two links away."""
    node_count = graph.shape[0]
    links = graph.tocoo()
    to_pivots = _Pairs(
        moved=np.tile(np.arange(node_count), len(pivots.nodes)),
        anchor=pivots.nodes.repeat(node_count),
        distance=pivots.distances.ravel(),
    )
    to_neighbours = _Pairs(moved=links.row, anchor=links.col, distance=links.data)
    groups = (to_pivots, to_neighbours, _two_links_apart(graph))
    moved = np.concatenate([group.moved for group in groups])
    anchor = np.concatenate([group.anchor for group in groups])
    distance = np.concatenate([group.distance for group in groups])

    # A pair that is in several groups keeps its first distance, and no node pairs with itself.
    pair_codes = moved.astype(np.int64) * node_count + anchor
    _, firsts = np.unique(pair_codes, return_index=True)
    kept = firsts[moved[firsts] != anchor[firsts]]
    return _Pairs(moved=moved[kept], anchor=anchor[kept], distance=distance[kept])


def _two_links_apart(graph: sparse.csr_array) -> _Pairs:
    """The nodes that a route of two links joins, at the mean length of such routes."""
    is_joined = (graph > 0).astype(float)
    route_counts = (is_joined @ is_joined).tocoo()
    total_lengths = graph @ is_joined + is_joined @ graph
    mean_lengths = total_lengths[route_counts.row, route_counts.col] / route_counts.data
    return _Pairs(moved=route_counts.row, anchor=route_counts.col, distance=mean_lengths)


def _relax(nodes: np.ndarray, pairs: _Pairs) -> np.ndarray:
    """Move each node towards where its pairs want it, the near ones counting most.

    This is stress majorisation.
    """
    pair_count = len(pairs.moved)
    weights = sparse.csr_array(
        (pairs.distance**-2.0, (pairs.moved, np.arange(pair_count))),
        shape=(len(nodes), pair_count),
    )
    total_weights = weights.sum(axis=1)
    steps = int(np.clip(_STEP_BUDGET // pair_count, _FEWEST_STEPS, _MOST_STEPS))
    for _ in range(steps):
        apart = nodes[pairs.moved] - nodes[pairs.anchor]
        stretch = pairs.distance / np.maximum(abs(apart), _LEAST_DISTANCE)
        wanted_moves = apart * (stretch - 1)
        nodes = nodes + _DAMPING * (weights @ wanted_moves) / total_weights
    return nodes


def _turned_level(nodes: np.ndarray, graph: sparse.csr_array) -> np.ndarray:
    """Turn the points so that streets on a grid run level and upright, with the long side level."""
    links = graph.tocoo()
    angles = np.angle(nodes[links.row] - nodes[links.col])
    # Four times an angle is the same for all four directions of a grid, so these can be averaged.
    fourfold_tilt = np.angle(np.exp(4j * angles).sum())
    level = nodes * np.exp(-0.25j * fourfold_tilt)

    is_upright = np.ptp(level.imag) > np.ptp(level.real)
    return level * 1j if is_upright else level

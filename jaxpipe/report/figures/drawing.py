"""Where to draw each node and link: as the file says, and by the network's shape where it does not."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra
from scipy.sparse.linalg import spsolve

from jaxpipe.network.model import Network, Pipe
from jaxpipe.report.figures.coordinates import read_coordinates

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))  # its multiples never point the same way twice
_FEWEST_PIVOTS, _MOST_PIVOTS = 12, 150
_FEWEST_STEPS, _MOST_STEPS = 20, 200
_PAIRS, _PAIR_STEPS = 100_000, 10_000_000  # these keep a layout under a second or so
_BOW = 0.12  # of a link's length, between links that share both ends


@dataclass(frozen=True, eq=False)
class Drawing:
    """Points are complex numbers, x + iy."""

    nodes: np.ndarray  # (nodes,)
    paths: list[np.ndarray]  # for each link, from its start through its bends to its end
    guessed: int  # how many nodes are not where a file put them


def draw(network: Network) -> Drawing:
    places, bends = read_coordinates(network)
    index = network.node_index
    ends = np.array([(index[link.start], index[link.end]) for link in network.links], int).reshape(
        -1, 2
    )
    if 2 * len(places) < len(index) or len(set(places.values())) < 2:
        places, bends = {}, {}
        nodes = _lay_out(_graph(network, ends))
    else:
        nodes = np.array([places.get(node.id, np.nan) for node in network.nodes], complex)
        if len(places) < len(index):
            nodes = _fill_in(nodes, _graph(network, ends), ends)
    paths, straight = [], Counter[tuple[int, int]]()
    for link, (start, end) in zip(network.links, ends.tolist(), strict=True):
        between = bends.get(link.id, [])
        if not between:
            low, high = sorted((start, end))
            if earlier := straight[low, high]:
                side = (earlier + 1) // 2 * (-1) ** earlier
                between = [nodes[low] + (nodes[high] - nodes[low]) * (0.5 + 1j * _BOW * side)]
            straight[low, high] += 1
        paths.append(np.array([nodes[start], *between, nodes[end]]))
    return Drawing(nodes, paths, len(index) - len(places))


def _graph(network: Network, ends: np.ndarray) -> sparse.csr_array:
    """Lengths are drawn in, so that one long main does not squeeze the town into a corner."""
    usual = np.median([pipe.length for pipe in network.pipes] or [1.0])
    ratios = [link.length / usual if isinstance(link, Pipe) else 0.0 for link in network.links]
    pairs, first = np.unique(np.sort(ends), axis=0, return_index=True)
    lengths = np.clip(np.cbrt(ratios), 0.6, 2.5)[first]
    graph = sparse.csr_array(
        (lengths, tuple(pairs.T.astype(np.int32))), shape=(len(network.nodes),) * 2
    )
    return graph + graph.T


def _fill_in(nodes: np.ndarray, graph: sparse.csr_array, ends: np.ndarray) -> np.ndarray:
    """Each node that is NaN goes among its neighbours, a little aside so that a dead end shows."""
    missing, known = np.flatnonzero(np.isnan(nodes)), np.flatnonzero(~np.isnan(nodes))
    centre, links = nodes[known].mean(), (graph > 0).astype(float)[missing]
    # The small term holds a part of the network that has no known node.
    laplacian = sparse.diags_array(links.sum(1) + 1e-9) - links[:, missing]
    among = centre + spsolve(
        laplacian.tocsc().astype(complex), links[:, known] @ (nodes[known] - centre)
    )
    spans = abs(nodes[ends[:, 0]] - nodes[ends[:, 1]])
    usual = np.median(spans[spans > 0]) if (spans > 0).any() else abs(nodes[known] - centre).max()
    filled = nodes.copy()
    filled[missing] = among + 0.3 * usual * np.exp(1j * _GOLDEN_ANGLE * np.arange(len(missing)))
    return filled


def _lay_out(graph: sparse.csr_array) -> np.ndarray:
    """Distances on the page follow those along the pipes, to each node's neighbours and to a few pivots."""
    count = graph.shape[0]
    if not graph.nnz:
        return np.arange(count).astype(complex)
    pivots, distances = _pivots(
        graph, min(count, int(np.clip(_PAIRS // count, _FEWEST_PIVOTS, _MOST_PIVOTS)))
    )
    squares = distances**2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    points = np.linalg.eigh(centred @ centred.T)[1][:, -2:].T @ centred
    nodes = points[1] + 1j * points[0]
    nodes *= distances.mean() / abs(nodes[pivots, None] - nodes).mean()
    nodes += 0.05 * np.exp(
        1j * _GOLDEN_ANGLE * np.arange(count)
    )  # twins would otherwise never part

    links = graph.tocoo()
    joined = (graph > 0).astype(float)
    # For nodes two links apart: the mean length of such routes.
    routes = (joined @ joined).tocoo()
    two_links = (graph @ joined + joined @ graph)[routes.row, routes.col] / routes.data
    moved = np.concatenate([np.tile(np.arange(count), len(pivots)), links.row, routes.row])
    other = np.concatenate([pivots.repeat(count), links.col, routes.col])
    wanted = np.concatenate([distances.ravel(), links.data, two_links])
    _, first = np.unique(moved.astype(np.int64) * count + other, return_index=True)
    kept = first[moved[first] != other[first]]
    nodes = _relax(nodes, moved[kept], other[kept], wanted[kept])

    # Turn it so that streets on a grid run level and upright, with the long side level.
    nodes *= np.exp(
        -0.25j * np.angle(np.exp(4j * np.angle(nodes[links.row] - nodes[links.col])).sum())
    )
    return nodes * 1j if np.ptp(nodes.imag) > np.ptp(nodes.real) else nodes


def _pivots(graph: sparse.csr_array, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes that lie far apart (count,), and their distances to every node (count, nodes)."""
    pivots, rows, nearest = [], [], np.full(graph.shape[0], np.inf)
    for _ in range(count):
        pivots.append(int(nearest.argmax()))
        rows.append(dijkstra(graph, indices=pivots[-1]))
        nearest = np.minimum(nearest, rows[-1])
    distances = np.array(rows)
    reached = np.isfinite(distances)
    return np.array(pivots), np.where(reached, distances, distances[reached].max() + 1)


def _relax(
    nodes: np.ndarray, moved: np.ndarray, other: np.ndarray, wanted: np.ndarray
) -> np.ndarray:
    """Stress majorisation: each node moves towards where its pairs want it, the near ones counting most."""
    weights = sparse.csr_array(
        (wanted**-2.0, (moved, np.arange(len(moved)))), shape=(len(nodes), len(moved))
    )
    total = weights.sum(1)
    for _ in range(int(np.clip(_PAIR_STEPS // len(moved), _FEWEST_STEPS, _MOST_STEPS))):
        apart = nodes[moved] - nodes[other]
        nodes = (
            nodes + 0.8 * (weights @ (apart * (wanted / np.maximum(abs(apart), 1e-9) - 1))) / total
        )
    return nodes

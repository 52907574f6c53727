"""Which decisions lie near each other, and the crossing of designs by region."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from jaxpipe.problem.problem import Problem

_MOST_CENTRES = 2048
_FAVOURITISM = 1.5  # 1 gives all parents the same chance


class Neighbourhoods:
    """How many links lie between decisions. A group is where its first pipe is."""

    def __init__(self, problem: Problem) -> None:
        network, index = problem.network, problem.network.node_index
        ends = np.array([(index[link.start], index[link.end]) for link in network.links], np.int32)
        graph = csr_array((np.ones(len(ends)), tuple(ends.T)), (len(network.nodes),) * 2)
        starts, ends = ends[
            [network.link_index[variable.pipes[0].id] for variable in problem.variables]
        ].T
        # On a vast network, a decision stands for those near it.
        centres = (
            np.linspace(0, len(starts) - 1, min(len(starts), _MOST_CENTRES)).round().astype(int)
        )

        def from_nodes(nodes: np.ndarray) -> np.ndarray:
            hops = np.minimum(
                dijkstra(graph, directed=False, indices=nodes, unweighted=True), len(network.nodes)
            )
            return (hops[:, starts] + hops[:, ends]).astype(np.float32)

        self.distance = (
            from_nodes(starts[centres]) + from_nodes(ends[centres])
        ) / 4  # (centres, variables)
        self._centre = self.distance.argmin(0)
        self._centre[centres] = range(len(centres))

    def around(self, variables: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """(n, variables) distances from these, blurred by a link."""
        distance = self.distance[self._centre[variables]]
        blurred = distance + random.random(distance.shape, np.float32)
        blurred[np.arange(len(variables)), variables] = 0
        return blurred

    def nearest(self, count: int) -> np.ndarray:
        """(variables, count) the decisions next to each, repeated if they are fewer."""
        found = []
        for variable, centre in enumerate(self._centre):
            distance = self.distance[centre]
            order = np.argsort(distance, kind="stable")[: count + 1]
            order = order[order != variable] if len(distance) > 1 else order
            found.append(np.resize(order[distance[order] <= max(1.0, distance[order[0]])], count))
        return np.array(found)

    def fields(self, count: int, random: np.random.Generator) -> np.ndarray:
        """(count, variables) smooth random fields of unit spread, each on a scale of its own."""
        scales = np.geomspace(0.01, 0.3, 8, dtype=np.float32) * self.distance.mean() + 1e-3
        draws = np.array_split(
            random.standard_normal((count, len(self.distance)), np.float32), len(scales)
        )
        weights = (np.maximum(1 - (self.distance / (2 * scale)) ** 2, 0) ** 2 for scale in scales)
        fields = np.vstack([rows @ weight for rows, weight in zip(draws, weights, strict=True)])
        fields -= fields.mean(1, keepdims=True)
        return random.permutation(fields / (fields.std(1, keepdims=True) + 1e-9))


def favoured(size: int, count: int, random: np.random.Generator) -> np.ndarray:
    """Places in a pool, the better ones more often."""
    return (random.random(count) ** _FAVOURITISM * size).astype(int)


def pick_columns(chances: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A column for each row."""
    running = np.cumsum(chances + 1e-9, axis=1)
    return (running >= random.random((len(running), 1)) * running[:, -1:]).argmax(1)


def closest(distance: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Marks so many in each row."""
    places = np.clip(counts.astype(int), 1, distance.shape[1])[:, None] - 1
    return distance <= np.take_along_axis(np.sort(distance, axis=1), places, 1)


def crossed(
    first: np.ndarray, second: np.ndarray, places: Neighbourhoods, random: np.random.Generator
) -> np.ndarray:
    """The first parents, each with a region of its second parent: from one of their differences to most of them."""
    differs = first != second
    distance = np.where(differs, places.around(pick_columns(differs, random), random), np.inf)
    counts = np.maximum(0.6 * differs.sum(1), 1.5) ** random.random(
        len(first)
    ) * 2 ** random.random(len(first))
    return np.where(closest(distance, counts), second, first)

"""Which decisions lie near each other, and the crossing of designs by district."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from jaxpipe.problem.problem import Problem

_MOST_CENTRES = 2048  # decisions that distances are kept from; any other uses its nearest centre
_FIELD_SCALES = np.geomspace(0.01, 0.3, 8, dtype=np.float32)  # of the mean distance
_DISTRICT_SHARE = 0.6  # of two parents' differences; a district holds up to twice as many


class Neighbourhoods:
    """The distances between decisions, counted in links."""

    def __init__(self, problem: Problem) -> None:
        network = problem.network
        index = network.node_index
        links = np.array([(index[link.start], index[link.end]) for link in network.links], np.int32)
        nodes = len(network.nodes)
        graph = csr_array((np.ones(len(links)), tuple(links.T)), shape=(nodes, nodes))
        places = [[index[node] for node in variable.nodes] for variable in problem.variables]
        starts, ends = np.array(places, np.int32).T

        def to_both_ends(from_nodes: np.ndarray) -> np.ndarray:
            hops = dijkstra(graph, directed=False, indices=from_nodes, unweighted=True)
            hops = np.minimum(hops, nodes)  # finite between parts that no link joins
            return (hops[:, starts] + hops[:, ends]).astype(np.float32)

        spread = np.linspace(0, len(starts) - 1, min(len(starts), _MOST_CENTRES))
        centres = spread.round().astype(int)
        # (centres, variables): the mean over the four pairs of ends.
        self._distance = (to_both_ends(starts[centres]) + to_both_ends(ends[centres])) / 4
        self._centre_of = self._distance.argmin(axis=0)
        self._centre_of[centres] = range(len(centres))

    def distances_from(self, variables: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """The distances (n, variables) from n decisions, with up to a link of noise for ties."""
        distance = self._distance[self._centre_of[variables]]
        blurred = distance + random.random(distance.shape, np.float32)
        blurred[np.arange(len(variables)), variables] = 0
        return blurred

    def nearest(self, count: int) -> np.ndarray:
        """The neighbours (variables, count) of each decision, repeated where it has fewer."""
        found = []
        for variable, centre in enumerate(self._centre_of):
            distance = self._distance[centre]
            others = np.argsort(distance, kind="stable")[: count + 1]
            if len(distance) > 1:
                others = others[others != variable]
            is_adjacent = distance[others] <= max(1.0, distance[others[0]])
            found.append(np.resize(others[is_adjacent], count))
        return np.array(found)

    def random_fields(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Values (count, variables) that vary smoothly over the network, with mean 0 and spread 1.

        Some rows vary from street to street, and others from district to district.
        """
        scales = _FIELD_SCALES * self._distance.mean() + 1e-3
        noise = random.standard_normal((count, len(self._distance)), np.float32)
        smoothed = []
        for rows, scale in zip(np.array_split(noise, len(scales)), scales, strict=True):
            weights = np.maximum(1 - (self._distance / (2 * scale)) ** 2, 0) ** 2
            smoothed.append(rows @ weights)
        fields = np.vstack(smoothed)
        fields -= fields.mean(axis=1, keepdims=True)
        return random.permutation(fields / (fields.std(axis=1, keepdims=True) + 1e-9))

    def crossed(
        self, first: np.ndarray, second: np.ndarray, random: np.random.Generator
    ) -> np.ndarray:
        """The first parents (n, variables), each with a district of its second parent.

        A district lies around one decision in which the parents differ. It takes in anything from
        that one difference to all of them.
        """
        differs = first != second
        centres = draw_columns(differs, random)
        distance = np.where(differs, self.distances_from(centres, random), np.inf)
        most = np.maximum(_DISTRICT_SHARE * differs.sum(axis=1), 1.5)
        counts = most ** random.random(len(first)) * 2 ** random.random(len(first))
        return np.where(closest(distance, counts), second, first)


def draw_columns(chances: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """A column for each row, in proportion to the chances (n, columns); any, if all are zero."""
    running = np.cumsum(chances + 1e-9, axis=1)
    drawn = random.random((len(running), 1)) * running[:, -1:]
    return (running >= drawn).argmax(axis=1)


def closest(distance: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Marks the `counts` (n,) smallest distances in each row (n, columns), and at least one."""
    last = np.clip(counts.astype(int), 1, distance.shape[1]) - 1
    furthest = np.take_along_axis(np.sort(distance, axis=1), last[:, None], axis=1)
    return distance <= furthest

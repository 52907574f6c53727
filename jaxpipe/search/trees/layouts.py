"""Where pipes may be omitted: annealing over the spanning trees, after Cembrowicz and Krauter."""

import heapq
from typing import Self

import numpy as np

from jaxpipe.evaluation.on_host.equations import UNDECIDED, Equations
from jaxpipe.search.trees.forest import Forest, may_be_open
from jaxpipe.search.trees.head_prices import Priced, TreePricer
from jaxpipe.search.trees.swaps import Swaps

_FIRST_TEMPERATURE = 0.1  # of the cost for each junction
_TREES_KEPT = 16
_MOST_REMEMBERED = 20_000  # trees


class Layouts:
    """Call `step` as the search cools. `best_trees` are the cheapest that it has met."""

    def __init__(self, equations: Equations, *, is_usable: np.ndarray, is_laid: np.ndarray) -> None:
        self._equations = equations
        self._pricer = TreePricer(equations)
        self._may_leave = _may_be_omitted(equations)
        self._is_usable = is_usable
        self._known: dict[bytes, Priced] = {}
        self._best: list[tuple[float, bytes]] = []
        self._move_to(is_laid, self._priced(is_laid, like=None))

    @classmethod
    def if_possible(cls, equations: Equations) -> Self | None:
        """A search from the tree of shortest paths; None if no tree can serve, or only one."""
        is_usable = np.all([laws.is_open.any(axis=1) for laws in equations.distinct_laws], axis=0)
        is_needed = may_be_open(equations) & ~_may_be_omitted(equations)
        if equations.omissions or (equations.demands < 0).any() or (is_needed & ~is_usable).any():
            return None
        is_laid, is_reached = _shortest_paths(equations, is_usable, is_needed=is_needed)
        is_usable &= is_reached[equations.start]
        has_all = is_reached[equations.is_customer].all() and is_laid[is_needed & is_usable].all()
        if not has_all or (is_laid == is_usable).all():
            return None
        return cls(equations, is_usable=is_usable, is_laid=is_laid)

    @property
    def spare_links(self) -> int:
        """How many links any one tree leaves out."""
        return len(self._spare)

    def best_trees(self) -> list[np.ndarray]:
        """Marks (links,) of the links of each, the cheapest first."""
        return [np.frombuffer(key, bool) for _, key in sorted(self._best, reverse=True)]

    def step(self, random: np.random.Generator, *, heat: float) -> None:
        """Try one swap that the prices do not rule out. `heat` falls from 1 to 0."""
        temperature = heat * _FIRST_TEMPERATURE * self._best_cost / self._equations.junctions
        for entering in random.permutation(self._spare).tolist():
            allowed_rise = temperature * random.exponential()
            loop = self._swaps.loop_of(entering)
            if len(hopeful := np.flatnonzero(loop.least_rise < allowed_rise)):
                break
        else:
            return
        choice = random.choice(hopeful)
        is_laid = self._is_laid.copy()
        is_laid[entering] = True
        is_laid[loop.leaving[choice]] = False
        tree = self._priced(is_laid, like=self._tree)
        loop.least_rise[choice] = tree.cost - self._tree.cost
        if loop.least_rise[choice] < allowed_rise:
            self._move_to(is_laid, tree)

    @property
    def _best_cost(self) -> float:
        return -max(self._best)[0]

    def _move_to(self, is_laid: np.ndarray, tree: Priced) -> None:
        self._is_laid = is_laid
        self._tree = tree
        self._spare = np.flatnonzero(self._is_usable & ~is_laid)
        self._swaps = Swaps(self._pricer, tree, may_leave=self._may_leave)

    def _priced(self, is_laid: np.ndarray, *, like: Priced | None) -> Priced:
        key = is_laid.tobytes()
        forest = Forest.peeled(self._equations, is_laid=is_laid)
        if key in self._known:
            return self._known[key]._replace(forest=forest)
        tree = self._pricer.price(forest, like=like)
        if len(self._known) >= _MOST_REMEMBERED:
            self._known.clear()
        self._known[key] = tree._replace(forest=Forest(self._equations, branches=[]))
        if all(cost != -tree.cost for cost, _ in self._best):  # dry links make no other design
            self._best = heapq.nlargest(_TREES_KEPT, [*self._best, (-tree.cost, key)])
        return tree


def _may_be_omitted(equations: Equations) -> np.ndarray:
    """Mark the links (links,) that a design may leave out, each by itself."""
    decided = equations.column[equations.column != UNDECIDED]
    is_alone = np.isin(equations.column, np.flatnonzero(np.bincount(decided) == 1))
    return is_alone & (equations.is_option & ~equations.is_ever_open).any(axis=1)


def _shortest_paths(
    equations: Equations, is_usable: np.ndarray, *, is_needed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mark a tree's links (links,) and nodes (nodes,). It takes a needed link whenever it can."""
    no_forward, no_reverse = equations.is_ever_barred
    ways_out: list[list[tuple[int, int, bool]]] = [[] for _ in range(equations.nodes)]
    for link in np.flatnonzero(is_usable).tolist():
        start, end = equations.start[link], equations.end[link]
        ways_out[start].append((link, end, no_forward[link]))
        ways_out[end].append((link, start, no_reverse[link]))

    is_laid = np.zeros(equations.links, bool)
    is_reached = np.arange(equations.nodes) >= equations.junctions
    waiting: list[tuple[bool, bool, float, int, int]] = []

    def go_on_from(node: int, distance: float) -> None:
        for link, other, is_barred in ways_out[node]:
            farther = distance + equations.length[link]
            heapq.heappush(waiting, (not is_needed[link], is_barred, farther, link, other))

    for source in np.flatnonzero(is_reached).tolist():
        go_on_from(source, 0.0)
    while waiting:
        *_, distance, link, node = heapq.heappop(waiting)
        if not is_reached[node]:
            is_reached[node] = is_laid[link] = True
            go_on_from(node, distance)
    return is_laid, is_reached

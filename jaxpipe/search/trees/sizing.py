"""Exact sizing as `design` uses it: of a whole tree, and of the branches of a looped design."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.on_host.equations import UNDECIDED, Equations
from jaxpipe.evaluation.snapshots import snapshots
from jaxpipe.problem.decisions.variable import NO_SIZE, size_numbers
from jaxpipe.problem.problem import Problem
from jaxpipe.search.trees.forest import Forest, may_be_open, sizable_forest
from jaxpipe.search.trees.loadings import Loading, Loadings
from jaxpipe.search.trees.program import Unfinished, solve_forest

_USUAL_LEAK = 0.05  # of the most; few closed pipes have much head across them, and some feed in
_ALTERNATIVES = 48  # designs that are drawn near the optimum
_NOISE = (0.01, 1.0)  # on the first and the last of those, as a share of each option's cost


class Sizing(NamedTuple):
    """The optimum under one loading. It is not confirmed, and may break what that leaves out."""

    designs: np.ndarray  # (n, variables): the optimum and some near it; none if nothing holds
    lower_bound: float  # on the cost of any feasible design; -inf if the loading gives none


class TreeSizer:
    """Sizes the branches among the laid links (links,), by default all that can be open.

    `must_stop` is asked now and then, and what it cuts short gives no answer.
    """

    def __init__(
        self,
        problem: Problem,
        equations: Equations,
        *,
        must_stop: Callable[[], bool],
        is_laid: np.ndarray | None = None,
    ) -> None:
        self._problem = problem
        self._equations = equations
        self._must_stop = must_stop
        self._is_laid = may_be_open(equations) if is_laid is None else is_laid
        self._forest = sizable_forest(equations, is_laid=self._is_laid)

    @property
    def covers_all(self) -> bool:
        """Whether every laid link hangs from a source, so that the network is all trees."""
        forest = self._forest
        is_all = len(forest.links) == self._is_laid.sum() > 0
        return is_all and bool((forest.roots >= self._equations.junctions).all())

    def whole_trees(self, random: np.random.Generator, *, with_bound: bool) -> Iterator[Sizing]:
        """Size a network of trees for one loading after another, until the caller is content.

        `with_bound`, the first gives a lower bound, if nothing but these links can be open.
        """
        equations = self._equations
        forest = self._forest
        source_heads = np.array([moment.floor for moment in equations.moments])
        loadings = self._loadings(np.where(np.isfinite(source_heads), source_heads, 0))
        cost_elsewhere = np.delete(equations.cost[:, 0], forest.links).sum()
        omitted = (~equations.moments[0].laws.is_open).argmax(axis=1)
        with suppress(Unfinished):
            for number, loading in enumerate(self._in_turn(loadings, with_bound=with_bound)):
                program = solve_forest(forest, loading, must_stop=self._must_stop)
                cost = program.least_cost.sum() + cost_elsewhere
                options = np.tile(omitted, (_ALTERNATIVES if cost < np.inf else 0, 1))
                if len(options):
                    options[:, forest.links] = program.options(_noise(forest, random))
                bound = float(cost) if with_bound and not number else -np.inf
                yield Sizing(equations.designs_of(options), lower_bound=bound)

    def with_best_branches(self, design: np.ndarray) -> np.ndarray:
        """Designs (n, variables) with this one's core, and cheaper branches; there may be none.

        The branches draw the same whatever their sizes, so the heads at their roots stay.
        """
        equations = self._equations
        forest = self._forest
        is_decided = equations.column[forest.links] != UNDECIDED
        if self._problem.runs_over_time or not is_decided.any():
            return np.zeros((0, len(design)), int)

        own = equations.options_of(design)
        root = forest.root_of[forest.nodes]
        own_cost = np.bincount(
            root, equations.cost[forest.links, own[forest.links]], equations.nodes
        )
        root_heads = self._heads_of(design)
        is_supplied = np.isfinite(root_heads).all(axis=0)
        is_kept = self._keeps_the_rules(design)
        found = []
        with suppress(Unfinished):
            for loading in self._in_turn(self._loadings(np.nan_to_num(root_heads))):
                loading = loading._replace(is_allowed=loading.is_allowed & is_kept)
                program = solve_forest(forest, loading, must_stop=self._must_stop)
                saves = is_supplied & (program.least_cost < own_cost * (1 - 1e-12))
                if not saves.any():
                    break  # the later loadings ask more
                (best,) = program.options(np.zeros((1, *is_kept.shape)))
                options = own.copy()
                options[forest.links[saves[root]]] = best[saves[root]]
                found.append(equations.designs_of(options))
        return np.array(found, int).reshape(-1, len(design))

    def _in_turn(self, loadings: Loadings, *, with_bound: bool = False) -> Iterator[Loading]:
        """The loadings that differ, the strictest last."""
        if with_bound and loadings.has_leaks:
            yield loadings.relaxed()
            yield loadings.nominal()
        yield loadings.nominal(leaking=_USUAL_LEAK)
        if loadings.has_leaks or len(self._equations.moments) > 1:
            yield loadings.safe()

    def _loadings(self, root_heads: np.ndarray) -> Loadings:
        telescoping = bool(self._problem.limits.telescoping)
        leaks = self._equations.leaks(~self._is_laid)
        return Loadings(self._forest, root_heads, leaks=leaks, telescoping=telescoping)

    def _heads_of(self, design: np.ndarray) -> np.ndarray:
        """A design's heads (cases, nodes), which are NaN where it has none."""
        nodes = self._equations.network.nodes
        heads = np.full((len(self._equations.moments), len(nodes)), np.nan)
        roots = self._forest.roots.tolist()
        for row, snapshot in zip(heads, snapshots(self._problem, design.tolist()), strict=True):
            if snapshot.converged:
                row[roots] = np.array([snapshot.nodes[nodes[one].id].head for one in roots], float)
        return heads

    def _keeps_the_rules(self, design: np.ndarray) -> np.ndarray:
        """Mark the options (branches, options) that keep the rules which tie branches to a core."""
        equations = self._equations
        forest = self._forest
        limits = self._problem.limits
        is_kept = equations.is_option[forest.links]
        if limits.telescoping:
            bore = equations.moments[0].laws.own.bore[forest.links]
            own = equations.options_of(design)[forest.links, None]
            is_fed_by_core = (forest.row_above < 0) & (forest.parents < equations.junctions)
            is_kept &= (bore <= np.take_along_axis(bore, own, axis=1)) | ~is_fed_by_core[:, None]
        if limits.max_sizes is not None:
            is_used = np.eye(is_kept.shape[1], dtype=bool)[equations.options_of(design)]
            is_kept &= buys_no_other_size(self._problem, equations, is_used)[forest.links]
        return is_kept


def buys_no_other_size(problem: Problem, equations: Equations, is_used: np.ndarray) -> np.ndarray:
    """Mark the options (links, options) that buy nothing, or a size that a used one buys."""
    of_variables = size_numbers(problem.variables)
    numbers = np.full(is_used.shape, NO_SIZE)
    for link in np.flatnonzero(equations.column != UNDECIDED):
        own = of_variables[equations.column[link]]
        numbers[link, : len(own)] = own
    return np.isin(numbers, [NO_SIZE, *numbers[is_used]])


def _noise(forest: Forest, random: np.random.Generator) -> np.ndarray:
    """Noise (designs, branches, options) on the options' costs. The first design has none."""
    costs = np.nan_to_num(forest.equations.cost[forest.links], posinf=0)
    shares = np.append(0, np.geomspace(*_NOISE, _ALTERNATIVES - 1))
    return shares[:, None, None] * costs * random.random((_ALTERNATIVES, *costs.shape))

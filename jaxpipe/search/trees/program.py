"""The dynamic program that finds the cheapest options for a forest under one loading.

From the leaves up, each node gets the least cost of all below it, as `Steps` of its head. From the
roots down, each branch then takes the option that this cost was made with.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from jaxpipe.evaluation.kernels.extras import SAME_BORE
from jaxpipe.evaluation.on_host.equations import UNDECIDED
from jaxpipe.search.trees.forest import Forest
from jaxpipe.search.trees.loadings import Loading
from jaxpipe.search.trees.pruning import Prices, Pruner
from jaxpipe.search.trees.steps import FREE, IMPOSSIBLE, Steps

_STEPS_WITHOUT_PRUNING = 500_000  # in all that is kept; up to here, pruning saves no time
_MOST_STEPS = 50_000_000  # at 16 bytes each
_FIRST_GAP = 1e-4  # of the bound, to the first cap on the cost
_GAP_GROWTH = 2.5
_STEPS_BETWEEN_CHECKS = 200_000
_SLACK = 1e-7  # m, on a range of heads that only saves work


class Unfinished(Exception):
    """The program outgrew its memory, or was told to stop."""


class _Outgrown(Unfinished):
    """The program has more steps than it was allowed."""


def solve_forest(
    forest: Forest, loading: Loading, *, must_stop: Callable[[], bool]
) -> "TreeProgram":
    """The solved program. A large one is pruned, under a cap that rises until it holds a design."""
    with suppress(_Outgrown):
        return TreeProgram(forest, loading, must_stop=must_stop, most_steps=_STEPS_WITHOUT_PRUNING)
    if not loading.is_allowed.any(axis=1).all():
        return TreeProgram(forest, loading, must_stop=must_stop)
    prices = Prices.of(forest, loading)
    dearest = np.where(loading.is_allowed, forest.equations.cost[forest.links], 0).max(axis=1).sum()
    cap = prices.bound + _FIRST_GAP * max(prices.bound, _FIRST_GAP * dearest)
    while True:
        program = TreeProgram(forest, loading, must_stop=must_stop, pruner=Pruner(prices, cap=cap))
        cost = program.least_cost.sum()
        if cost <= cap or cap > dearest:
            return program
        cap = min(cost * (1 + 1e-9), prices.bound + _GAP_GROWTH * (cap - prices.bound))


class TreeProgram:
    """Making it solves it. `least_cost` (nodes,) is that of the tree below each root."""

    def __init__(
        self,
        forest: Forest,
        loading: Loading,
        *,
        must_stop: Callable[[], bool],
        pruner: Pruner | None = None,
        most_steps: int = _MOST_STEPS,
    ) -> None:
        equations = forest.equations
        moment = equations.moments[0]
        self._forest = forest
        self._loading = loading
        self._cost = equations.cost[forest.links]
        self._rating = equations.rating[forest.links]
        self._column = equations.column[forest.links]
        self._is_open = moment.laws.is_open[forest.links]
        self._bore = moment.laws.own.bore[forest.links]
        self._held_head = moment.held_head[forest.links]
        self._lowest, self._highest = self._reachable_heads()

        # Behind a closed link no limit applies, so all there takes its cheapest option.
        own_least = np.zeros(equations.nodes)
        own_least[forest.nodes] = self._cost[:, 0]
        self._cost_if_dry = forest.sums_below(own_least) - self._cost[:, 0]

        # For each branch and each of its open options, the cost below its lower node.
        self._below: list[dict[int, Steps]] = []
        self.least_cost = np.zeros(equations.nodes)
        self._solve(must_stop, pruner=pruner, most_steps=most_steps)

    def options(self, noise: np.ndarray) -> np.ndarray:
        """The options (n, branches) of feasible designs, given noise (n, branches, options).

        The noise is added to each option's cost while it is chosen. With none, that is the optimum.
        """
        forest = self._forest
        count = len(noise)
        heads = np.tile(self._loading.root_head[:, None], count)
        is_dry = np.zeros(heads.shape, bool)
        chosen = np.zeros((len(forest.branches), count), int)
        for row in reversed(range(len(forest.branches))):
            _, node, parent, _ = forest.branches[row]
            costs = np.full((count, self._cost.shape[1]), np.inf)
            for option, steps in self._by_option(row).items():
                costs[:, option] = steps.at(heads[parent])
            if (follows := self._may_follow(row)) is not None:
                costs[~follows[chosen[forest.row_above[row]]]] = np.inf
            if_dry = chosen[forest.row_above[row]] if self._continues_group(row) else 0
            chosen[row] = np.where(is_dry[parent], if_dry, (costs + noise[:, row]).argmin(axis=1))
            lowered = heads[parent] - self._loading.loss[row, chosen[row]]
            heads[node] = np.minimum(lowered, self._held_head[row])
            is_dry[node] = is_dry[parent] | ~self._is_open[row, chosen[row]]
        return chosen.T

    def _reachable_heads(self) -> tuple[np.ndarray, np.ndarray]:
        """The range (nodes,) of each node's head. Steps outside it are not worth keeping."""
        loading = self._loading
        is_usable = loading.is_allowed & self._is_open
        least_loss = np.where(is_usable, loading.loss, np.inf).min(axis=1)
        most_loss = np.where(is_usable, loading.loss, -np.inf).max(axis=1)
        losses = np.where(is_usable.any(axis=1), [most_loss, least_loss], 0).T
        reachable = self._forest.down(
            np.tile(loading.root_head[:, None], 2),
            lambda above, row: np.minimum(above - losses[row], self._held_head[row]),
        )
        return reachable[:, 0] - _SLACK, reachable[:, 1] + _SLACK

    def _solve(
        self, must_stop: Callable[[], bool], *, pruner: Pruner | None, most_steps: int
    ) -> None:
        loading = self._loading
        rows_below: dict[int, list[int]] = defaultdict(list)
        kept = checked = 0
        for row, branch in enumerate(self._forest.branches):
            own_rows = rows_below.pop(branch.node, [])
            below = self._costs_below(row, own_rows)
            self._below.append(pruner.pruned(row, below, rows_below=own_rows) if pruner else below)
            rows_below[branch.parent].append(row)
            distinct = {id(steps): len(steps.heads) for steps in self._below[row].values()}
            kept += sum(distinct.values())
            if kept > most_steps:
                raise _Outgrown
            if kept > checked + _STEPS_BETWEEN_CHECKS:
                checked = kept
                if must_stop():
                    raise Unfinished
        for root, rows in rows_below.items():
            for row in rows:
                costs = [one.at(loading.root_head[root]) for one in self._by_option(row).values()]
                self.least_cost[root] += min(costs, default=np.inf)

    def _costs_below(self, row: int, rows_below: list[int]) -> dict[int, Steps]:
        """The cost below a branch, for each of its open options. As a rule all are one object."""
        loading = self._loading
        node = self._forest.branches[row].node
        options = np.flatnonzero(loading.is_allowed[row] & self._is_open[row]).tolist()
        lowest = max(loading.floor[node], self._lowest[node])
        highest = min(loading.ceiling[node], self._highest[node])
        cheapest = [self._cheapest(below, after=options) for below in rows_below]

        sums: dict[tuple[int, ...], Steps] = {}
        found = {}
        for option in options:
            parts = [of_branch[option] for of_branch in cheapest]
            key = tuple(map(id, parts))
            if key not in sums:
                total = FREE.within(lowest, highest)
                for part in parts:
                    total = total.plus(part.within(lowest, highest))
                sums[key] = total
            found[option] = sums[key]
        return found

    def _cheapest(self, row: int, *, after: list[int]) -> dict[int, Steps]:
        """The cost of a branch and all below it, `after` each of these options of the one above."""
        by_option = self._by_option(row)
        follows = self._may_follow(row)
        choices = {
            above: {own for own in by_option if follows is None or follows[above, own]}
            for above in after
        }
        # Under telescoping each set of choices holds the one before, and so builds on it.
        found = {}
        least = IMPOSSIBLE
        included: set[int] = set()
        for above in sorted(after, key=lambda option: len(choices[option])):
            if not included <= choices[above]:
                least, included = IMPOSSIBLE, set()
            for own in sorted(choices[above] - included):
                least = least.or_else(by_option[own])
            included = choices[above]
            found[above] = least
        return found

    def _by_option(self, row: int) -> dict[int, Steps]:
        """The cost of a branch and all below it, by its parent's head, for each allowed option."""
        loading = self._loading
        _, node, parent, _ = self._forest.branches[row]
        found = {}
        for option in np.flatnonzero(loading.is_allowed[row] & ~self._is_open[row]).tolist():
            found[option] = Steps.constant(self._cost[row, option] + self._cost_if_dry[row])
        for option, below in self._below[row].items():
            cost = self._cost[row, option]
            below = below.held_at(self._held_head[row])
            below = below.within(-np.inf, self._rated_head(row, option, node))
            above = below.behind(loss=loading.loss[row, option], cost=cost)
            highest = min(self._highest[parent], self._rated_head(row, option, parent))
            found[option] = above.within(self._lowest[parent], highest)
        return found

    def _rated_head(self, row: int, option: int, node: int) -> float:
        """The highest head that an option's rating allows at one of its ends."""
        if not self._loading.is_rated[node]:
            return np.inf
        return self._forest.equations.ground[node] + self._rating[row, option] + _SLACK

    def _may_follow(self, row: int) -> np.ndarray | None:
        """Mark the options (of the branch above, own) that go together; None if all do."""
        above = self._forest.row_above[row]
        follows = None
        if self._loading.must_narrow[row]:
            follows = self._bore[row] <= self._bore[above][:, None] * (1 + SAME_BORE)
        if self._continues_group(row):
            is_same = np.eye(self._cost.shape[1], dtype=bool)
            follows = is_same if follows is None else is_same & follows
        return follows

    def _continues_group(self, row: int) -> bool:
        above = self._forest.row_above[row]
        return bool(above >= 0 and self._column[row] == self._column[above] != UNDECIDED)

"""Keeps a large tree's steps few, by dropping those that cannot lead to a cheap enough design.

At the linear program's prices of head, a design costs that program's optimum plus an excess from
each link and each node, and none of those is negative. So under a cap on the cost, a subtree may
have only the excess that the others leave. The optimum is still exact if it is under the cap.
"""

from typing import NamedTuple

import numpy as np

from jaxpipe.search.trees.forest import Forest
from jaxpipe.search.trees.head_prices import price_heads
from jaxpipe.search.trees.loadings import Loading
from jaxpipe.search.trees.steps import IMPOSSIBLE, Steps

_MOST_LOSS = 1e4  # m; an option that loses more is left out of the linear program


class Prices(NamedTuple):
    """A Lagrangian relaxation of a forest's minimum heads. Rows are its branches."""

    bound: float  # on the cost of the whole forest
    link_price: np.ndarray  # (branches,) of a metre of loss
    excess: np.ndarray  # (branches, options)
    base: np.ndarray  # (branches,) what cost + price * head is, below a branch with no excess

    @classmethod
    def of(cls, forest: Forest, loading: Loading) -> "Prices":
        equations = forest.equations
        # No limit applies behind a pipe that is omitted, so only the way to a customer is priced.
        is_wet = forest.sums_below(equations.is_customer) > 0
        cost = np.where(loading.is_allowed | ~is_wet[:, None], equations.cost[forest.links], np.inf)
        loss = loading.loss * is_wet[:, None]
        floor = np.where(is_wet, loading.floor[forest.nodes], -np.inf)
        is_tried = (cost < np.inf) & (loss < _MOST_LOSS)
        solved = price_heads(
            forest, cost, loss, is_tried=is_tried, floor=floor, root_head=loading.root_head
        )
        node_price = np.zeros(equations.nodes)
        node_price[forest.nodes] = np.where(floor > -np.inf, solved.node_price[forest.nodes], 0)

        link_price = forest.sums_below(node_price)
        priced = cost + link_price[:, None] * loss
        least = priced.min(axis=1)
        own = np.zeros(equations.nodes)
        own[forest.nodes] = least + node_price[forest.nodes] * np.nan_to_num(floor, neginf=0)
        with_link = forest.sums_below(own)
        at_root = with_link - link_price * loading.root_head[forest.parents]
        bound = float(at_root[forest.row_above < 0].sum())
        return cls(bound, link_price, excess=priced - least[:, None], base=with_link - least)


class Pruner:
    """For one pass up a forest, in which no design may cost more than `cap`."""

    def __init__(self, prices: Prices, *, cap: float) -> None:
        self._prices = prices
        self._spare = cap - prices.bound  # less the least excess of each subtree so far
        self._least_excess = np.zeros(len(prices.base))

    def pruned(
        self, row: int, below: dict[int, Steps], *, rows_below: list[int]
    ) -> dict[int, Steps]:
        """What is worth keeping of a branch's options, and of the cost below it with each."""
        prices = self._prices
        self._spare += self._least_excess[rows_below].sum()
        kept = {}
        least = {}
        for steps in {id(steps): steps for steps in below.values()}.values():
            excess = steps.costs[1:] + prices.link_price[row] * steps.heads[1:] - prices.base[row]
            cheap = np.flatnonzero(excess <= self._spare) + 1
            least[id(steps)] = excess.min(initial=np.inf)
            kept[id(steps)] = steps.part(cheap[0], cheap[-1]) if len(cheap) else IMPOSSIBLE
        found = {
            option: kept[id(steps)]
            for option, steps in below.items()
            if least[id(steps)] + prices.excess[row, option] <= self._spare
        }
        is_priced = found and prices.link_price[row] > 0  # or else it may be omitted
        self._least_excess[row] = max(min(least.values()), 0) if is_priced else 0
        self._spare -= self._least_excess[row]
        return found

"""A tree's cost if its pipes could be split, and the price of head in it, by a linear program.

It ranks layouts far more quickly than the dynamic program sizes them, and its prices show which
changes of layout cannot pay.
"""

from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.on_host.equations import Equations
from jaxpipe.search.common.linear_programs import LinearProgram
from jaxpipe.search.trees.forest import Forest

_A_TRICKLE = 1e-9  # m3/s; what a customer without a demand is given, so that it counts
_MOST_LOSS = 1e4  # m
_PRICE_OF_A_METRE = 0.1  # short of a minimum, as a share of the dearest design
_OPTIONS_TRIED = 3  # in each link, where the prices of a tree like it are known


class Priced(NamedTuple):
    """A tree as the linear program sizes it."""

    forest: Forest
    cost: float
    node_price: np.ndarray  # (nodes,) what a metre more of minimum head would cost
    falls_short: bool  # of some minimum, at a high price


class TreePricer:
    """Prices spanning trees for each link's greatest flow, and each node's highest minimum."""

    def __init__(self, equations: Equations) -> None:
        moments = equations.moments
        self.equations = equations
        self._laws = moments[0].laws
        self._is_laid = equations.is_option & self._laws.is_open
        self._most_flow = np.min([moment.flow_limits().most for moment in moments], axis=0)
        self._no_forward, self._no_reverse = equations.is_ever_barred
        self._floor = np.max([moment.floor for moment in moments], axis=0)
        self.source_head = np.min([moment.floor for moment in moments], axis=0)
        demands = np.unique(np.maximum(equations.demands, 0), axis=0)
        self.demands = (demands + _A_TRICKLE * equations.is_customer).T  # (nodes, moments)

        self._extra_cost = equations.cost - equations.cost[:, :1]  # over what it costs unused
        self._penalty = _penalty(equations)

    def costs_and_losses(
        self, links: np.ndarray, flow: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of each option (..., links, options), at flows (..., links) from start to end.

        The loss is along the flow. A link without flow costs nothing, and breaking a limit much.
        """
        size = abs(flow)[..., None]
        loss = np.minimum(self._laws.pick(links).loss(size).head, _MOST_LOSS)
        too_fast = np.maximum(size / self._most_flow[links] - 1, 0)
        is_barred = np.where(flow > 0, self._no_forward[links], self._no_reverse[links])[..., None]
        breach = np.where(too_fast > 0, 1 + np.minimum(too_fast, 1e3), 0) + is_barred
        cost = np.where(self._is_laid[links], self._extra_cost[links], np.inf)
        cost = cost + self._penalty * breach
        is_dry = size < _A_TRICKLE / 2
        return np.where(is_dry, 0, cost), np.where(is_dry, 0, loss)

    def price(self, forest: Forest, *, like: Priced | None = None) -> Priced:
        """Solve a tree. With one that it is `like`, only the likeliest options are tried."""
        flow = forest.sums_below(self.demands).max(axis=1)
        cost, loss = self.costs_and_losses(forest.links, flow * forest.signs)
        is_tried = cost < np.inf
        if like:
            at_prices = cost + forest.sums_below(like.node_price)[:, None] * loss
            is_tried &= at_prices.argsort(axis=1).argsort(axis=1) < _OPTIONS_TRIED
        floor = np.where(flow > 0, self._floor[forest.nodes], -np.inf)
        priced = price_heads(
            forest, cost, loss, is_tried=is_tried, floor=floor, root_head=self.source_head
        )
        return self.price(forest) if like and priced.falls_short else priced


def price_heads(
    forest: Forest,
    cost: np.ndarray,
    loss: np.ndarray,
    *,
    is_tried: np.ndarray,
    floor: np.ndarray,
    root_head: np.ndarray,
) -> Priced:
    """Solve the program for options (branches, options), and floors (branches,) below them."""
    nodes = forest.equations.nodes
    row, option = np.nonzero(is_tried)
    program = LinearProgram()
    shares = program.columns(cost[row, option])
    program.add(program.rows(np.ones(len(floor)))[row], shares, 1)

    heads = np.zeros(nodes, int)
    heads[forest.roots] = program.columns(0, root_head[forest.roots], root_head[forest.roots])
    heads[forest.nodes] = program.columns(0, low=floor)
    head_rows = program.rows(np.zeros(len(floor)))
    program.add(head_rows, heads[forest.parents], 1)
    program.add(head_rows, heads[forest.nodes], -1)
    program.add(head_rows[row], shares, -loss[row, option])
    shortfalls = program.columns(np.full(len(floor), _penalty(forest.equations)))
    program.add(head_rows, shortfalls, 1)

    solution = program.solve()
    if solution is None:
        return Priced(forest, np.inf, np.zeros(nodes), falls_short=True)
    link_price = solution.prices[head_rows]
    node_price = np.bincount(forest.nodes, link_price, nodes)
    node_price -= np.bincount(forest.parents, link_price, nodes)
    falls_short = bool(solution.values[shortfalls].any())
    return Priced(forest, solution.objective, np.maximum(node_price, 0), falls_short)


def _penalty(equations: Equations) -> float:
    """The price of a metre short of a minimum."""
    dearest = np.where(equations.is_option, equations.cost, 0).max(axis=1).sum()
    return _PRICE_OF_A_METRE * float(dearest or 1)

"""The swaps of a spanning tree: one more link goes in, and another of its loop goes out.

A link's price of head is the sum of the nodes' prices below it, so a swap shifts it round the loop
just as it does the flow. At fixed node prices each link can then be sized alone. The change in
that cost is no more than the change in the linear program's.
"""

from typing import NamedTuple

import numpy as np

from jaxpipe.search.trees.head_prices import Priced, TreePricer


class Loop(NamedTuple):
    """The swaps that bring one link in."""

    leaving: np.ndarray  # (n,) links
    least_rise: np.ndarray  # (n,) of the cost


class Swaps:
    """The swaps of one priced tree. Only links that `may_leave` (links,) go out."""

    def __init__(self, pricer: TreePricer, tree: Priced, *, may_leave: np.ndarray) -> None:
        forest = tree.forest
        self._pricer = pricer
        self._forest = forest
        self._may_leave = may_leave
        self._row_of = {branch.node: row for row, branch in enumerate(forest.branches)}
        # The first column is the price of head, and the others are the flows.
        self._carried = forest.sums_below(np.column_stack([tree.node_price, pricer.demands]))
        self._loops: dict[int, Loop] = {}

    def loop_of(self, entering: int) -> Loop:
        """It is the same object each time, so that the caller can raise a rise that it learns."""
        if entering not in self._loops:
            self._loops[entering] = self._screened(entering)
        return self._loops[entering]

    def _screened(self, entering: int) -> Loop:
        forest = self._forest
        equations = forest.equations
        to_start, start_root = self._path_up(equations.start[entering])
        to_end, end_root = self._path_up(equations.end[entering])
        while to_start and to_end and to_start[-1] == to_end[-1]:
            del to_start[-1], to_end[-1]
        rows = np.array(to_start + to_end, int)

        # Round the loop: down to the entering link's start, along it, and up from its end.
        way = np.repeat([1, -1], [len(to_start), len(to_end)])
        links = np.append(forest.links[rows], entering)
        signs = np.append(way * forest.signs[rows], 1)
        carried = np.pad(way[:, None] * self._carried[rows], ((0, 1), (0, 0)))
        leaving = np.flatnonzero(self._may_leave[links[:-1]])
        shifts = carried[np.append(leaving, -1)]  # the last is no shift: the tree as it is
        shifted = carried - shifts[:, None]

        flows = shifted[..., 1:]
        flow = signs * np.sign(flows.sum(axis=2)) * abs(flows).max(axis=2)
        cost, loss = self._pricer.costs_and_losses(links, flow)
        total = (cost + abs(shifted[..., :1]) * loss).min(axis=2).sum(axis=1)
        source_head = self._pricer.source_head
        if start_root != end_root:
            total += shifts[:, 0] * (source_head[start_root] - source_head[end_root])
        return Loop(links[leaving], least_rise=total[:-1] - total[-1])

    def _path_up(self, node: int) -> tuple[list[int], int]:
        """The rows of the branches from a node up to its source, and that source."""
        rows = []
        while node in self._row_of:
            rows.append(self._row_of[node])
            node = self._forest.branches[rows[-1]].parent
        return rows, node

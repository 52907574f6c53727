"""The branches of a network: links in which the demands alone fix the flow."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.on_host.equations import UNDECIDED, Equations


class Branch(NamedTuple):
    """A link, with the node at its lower end and the one towards the source."""

    link: int
    node: int
    parent: int
    sign: int  # 1 if it starts at the parent, and -1 if it ends there


@dataclass(frozen=True, eq=False)
class Forest:
    """Trees, each of which hangs from a source or from a junction of the looped core."""

    equations: Equations
    branches: list[Branch]  # the dead ends first, so each comes after all that lie below it

    @classmethod
    def peeled(
        cls, equations: Equations, *, is_laid: np.ndarray, may_hang: np.ndarray | None = None
    ) -> "Forest":
        """Take the dead ends off the laid links (links,) one by one, as far as they `may_hang`."""
        start, end = equations.start.tolist(), equations.end.tolist()
        links_at: list[set[int]] = [set() for _ in range(equations.nodes)]
        for link in np.flatnonzero(is_laid).tolist():
            links_at[start[link]].add(link)
            links_at[end[link]].add(link)

        branches = []
        ends = deque(node for node in range(equations.junctions) if len(links_at[node]) == 1)
        while ends:
            node = ends.popleft()
            if len(links_at[node]) != 1:
                continue
            (link,) = links_at[node]
            if may_hang is None or (may_hang[link] and equations.is_plain_node[node]):
                sign = 1 if end[link] == node else -1
                parent = start[link] if sign == 1 else end[link]
                branches.append(Branch(link, node, parent, sign))
                links_at[node].clear()
                links_at[parent].remove(link)
                if parent < equations.junctions and len(links_at[parent]) == 1:
                    ends.append(parent)
        return cls(equations, branches)

    @cached_property
    def links(self) -> np.ndarray:
        return np.array([branch.link for branch in self.branches], int)

    @cached_property
    def nodes(self) -> np.ndarray:
        return np.array([branch.node for branch in self.branches], int)

    @cached_property
    def parents(self) -> np.ndarray:
        return np.array([branch.parent for branch in self.branches], int)

    @cached_property
    def signs(self) -> np.ndarray:
        return np.array([branch.sign for branch in self.branches], int)

    @cached_property
    def roots(self) -> np.ndarray:
        """The nodes from which the trees hang."""
        return np.setdiff1d(self.parents, self.nodes)

    @cached_property
    def root_of(self) -> np.ndarray:
        """The root of each node (nodes,). One outside the forest is its own."""
        return self.down(np.arange(self.equations.nodes), lambda root, _: root)

    @cached_property
    def row_above(self) -> np.ndarray:
        """For each branch (branches,), the row of the one that feeds it; -1 at a root."""
        row_of = np.full(self.equations.nodes, -1)
        row_of[self.nodes] = np.arange(len(self.nodes))
        return row_of[self.parents]

    def sums_below(self, values: np.ndarray) -> np.ndarray:
        """For each branch, the sum (branches, ...) of these values (nodes, ...) that it serves."""
        sums = np.array(values, float)
        for _, node, parent, _ in self.branches:
            sums[parent] += sums[node]
        return sums[self.nodes]

    def down(
        self, at_roots: np.ndarray, step: Callable[[np.ndarray, int], np.ndarray]
    ) -> np.ndarray:
        """Carry values (nodes, ...) from the roots down. `step` gets the parent's and the row."""
        values = np.array(at_roots)
        for row in reversed(range(len(self.branches))):
            _, node, parent, _ = self.branches[row]
            values[node] = step(values[parent], row)
        return values


def may_be_open(equations: Equations) -> np.ndarray:
    """Mark the links (links,) that some design has open at some moment."""
    return np.asarray(equations.is_ever_open.any(axis=1))


def sizable_forest(equations: Equations, *, is_laid: np.ndarray) -> Forest:
    """Those branches of the laid links (links,) that the dynamic program can size."""
    may_hang = equations.is_plain_link & _never_changes(equations)
    while True:
        forest = Forest.peeled(equations, is_laid=is_laid, may_hang=may_hang)
        unfit = forest.links[_may_shut(forest) | _is_tied_elsewhere(forest)]
        if not len(unfit):
            return forest
        may_hang[unfit] = False


def _never_changes(equations: Equations) -> np.ndarray:
    """Mark the links (links,) that have the same law and setting at every moment."""
    first, *others = equations.distinct_laws
    is_same = np.ones(equations.links, bool)
    for laws in others:
        is_same &= laws.is_same_as(first)
    held_heads = {id(moment.held_head): moment.held_head for moment in equations.moments}
    return is_same & (np.array(list(held_heads.values())) == equations.moments[0].held_head).all(0)


def _may_shut(forest: Forest) -> np.ndarray:
    """Mark the one-way branches (branches,) whose flow is not always their way."""
    moments = forest.equations.moments
    flow = forest.sums_below(forest.equations.demands.T).T * forest.signs
    no_forward = np.array([moment.no_forward[forest.links] for moment in moments])
    no_reverse = np.array([moment.no_reverse[forest.links] for moment in moments])
    return ((no_forward & (flow >= 0)) | (no_reverse & (flow <= 0))).any(axis=0)


def _is_tied_elsewhere(forest: Forest) -> np.ndarray:
    """Mark the branches (branches,) of each group that is not one piece of one tree."""
    equations = forest.equations
    column = equations.column[forest.links]
    is_top = (forest.row_above < 0) | (column[forest.row_above] != column)
    outside = np.delete(equations.column, forest.links)
    columns, tops = np.unique(column[is_top], return_counts=True)
    return (column != UNDECIDED) & (np.isin(column, outside) | np.isin(column, columns[tops > 1]))

"""The designs of a problem in bands of cost, listed lazily, so that memory does not grow with the space.

Decisions are split into a few parts, each tabulated by rising cost. A choice for all parts but the
last is a prefix, and the designs of a band that share a prefix are one run of rows in the last table.
Costs here are the excess over the cheapest design.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxpipe.problem.problem import Problem

PREFIXES_PER_BLOCK = 4096

_TABLE_BYTES = 1 << 22
_BINS = 1024
_BAND_GROWTH = 1.3


class Rows(NamedTuple):
    options: np.ndarray  # (n, variables); zero for the variables that these rows leave open
    costs: np.ndarray  # (n,)


class Space:
    def __init__(self, problem: Problem, dtype: type, most_rows: int) -> None:
        costs = [
            np.array([option.cost for option in variable.options]) for variable in problem.variables
        ]
        self.cheapest = sum(float(row.min()) for row in costs)
        self.excess = [row - row.min() for row in costs]
        self.dearest = sum(float(row.max()) for row in self.excess)
        self.rounding = 1e-6 + 1e-12 * (self.cheapest + self.dearest)
        self.dtype = dtype
        # From the last decision backwards, so that the last table is as full as it can be.
        self.parts: list[list[int]] = [[]]
        for column in reversed(range(len(costs))):
            rows = math.prod(len(costs[other]) for other in (column, *self.parts[0]))
            if rows > min(most_rows, _TABLE_BYTES / len(costs)) and self.parts[0]:
                self.parts.insert(0, [])
            self.parts[0].insert(0, column)
        self._tables = [self._tabulate(part) for part in self.parts]
        self.last = Rows(
            self._widen(self.parts[-1], self._tables[-1].options), self._tables[-1].costs
        )

    def _tabulate(self, part: list[int]) -> Rows:
        options: np.ndarray = np.zeros((1, 0), self.dtype)
        for column in part:
            count = len(self.excess[column])
            options = np.column_stack(
                [
                    options.repeat(count, 0),
                    np.tile(np.arange(count, dtype=self.dtype), len(options)),
                ]
            )
        costs = np.sum(
            [self.excess[column][options[:, at]] for at, column in enumerate(part)], axis=0
        )
        order = np.argsort(costs, kind="stable")
        return Rows(options[order], costs[order])

    def _widen(self, part: list[int], options: np.ndarray) -> np.ndarray:
        wide: np.ndarray = np.zeros((len(options), len(self.excess)), self.dtype)
        wide[:, part] = options
        return wide

    def extend(self, block: Rows, first: np.ndarray, depth: int, bound: float) -> Rows:
        """The next prefixes, one part longer than those of `block`, that cost at most `bound`. Moves `first` on."""
        table = self._tables[depth]
        size = max(
            1, min(PREFIXES_PER_BLOCK, 16 * _TABLE_BYTES // (len(self.excess) * len(self.parts)))
        )
        counts = next_counts(first, table.costs, bound + self.rounding - block.costs, size)
        parent = np.repeat(np.arange(len(counts)), counts)
        row = np.arange(len(parent)) - (np.cumsum(counts) - counts - first)[parent]
        first += counts
        options = block.options[parent] + self._widen(self.parts[depth], table.options[row])
        return Rows(options, block.costs[parent] + table.costs[row])

    def log_counts(self, top: float) -> tuple[np.ndarray, np.ndarray]:
        """Costs from 0 to `top`, and about how many designs cost at most each, as a natural logarithm."""
        step = max(top, self.rounding) / (_BINS - 1)
        counts = np.full(_BINS, -np.inf)
        counts[0] = 0
        for row in self.excess:
            earlier, counts = counts, np.full(_BINS, -np.inf)
            for shift in np.minimum(np.round(row / step), _BINS).astype(int):
                counts[shift:] = np.logaddexp(counts[shift:], earlier[: _BINS - shift])
        return step * np.arange(_BINS), np.logaddexp.accumulate(counts)

    def band_tops(self, first_count: int) -> list[float]:
        """Each band adds a fixed share to the designs seen, so little is solved beyond the final bound."""
        costs, log_counts = self.log_counts(self.dearest)
        steps = np.maximum(
            np.floor((log_counts - math.log(first_count)) / math.log(_BAND_GROWTH)), -1
        )
        return [*costs[np.diff(steps, prepend=-1) > 0].tolist(), math.inf]


def next_counts(
    first: np.ndarray, sorted_costs: np.ndarray, allowance: np.ndarray, total: int
) -> np.ndarray:
    """How many rows each prefix takes next, from its `first`, within its allowance and `total` in all."""
    left = np.maximum(np.searchsorted(sorted_costs, allowance, side="right") - first, 0)
    return np.diff(np.minimum(np.cumsum(left), total), prepend=0)

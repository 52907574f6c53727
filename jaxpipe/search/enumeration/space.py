"""All the designs of a problem, as a few tables, so that memory does not grow with the space.

The variables are split into a few parts. Each part has a table of every combination of its options,
by rising cost. A choice of one row from each of the first tables is a prefix. The designs that
share a prefix and lie in one band of cost are consecutive rows of the last table.

Costs here are the excess over the cheapest design, unless a name says otherwise. They leave
out energy, which is never negative, so each is a lower bound on the design's whole cost.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpipe.problem.problem import Problem

PREFIXES_PER_BLOCK = 4096  # at most, in one batch of designs

_TABLE_BYTES = 1 << 22  # at most, of one table, at a byte for each option number
_BLOCK_BYTES = 16 * _TABLE_BYTES  # at most, of a cursor's blocks of prefixes, at all depths
_ABSOLUTE_ROUNDING = 1e-6  # exact costs are rounded to this
_RELATIVE_ROUNDING = 1e-12  # of a sum of costs in float64
_BINS = 1024  # in the histogram that counts designs by cost
_BAND_GROWTH = 1.3  # each band multiplies the number of designs listed by about this


class Rows(NamedTuple):
    """Partial designs and their costs. Rows that set different variables are joined by adding."""

    options: np.ndarray  # (n, variables); zero for the variables that these rows leave open
    costs: np.ndarray  # (n,)


class CostDistribution(NamedTuple):
    """About how many designs cost at most each of a series of costs."""

    costs: np.ndarray  # (bins,) evenly spaced, from 0
    log_counts: np.ndarray  # (bins,) natural logarithms, since a count may be beyond a float


class Space:
    """The tables of a problem's designs, with option numbers of `dtype`.

    A table has at most `most_rows` rows, unless one variable alone has more options.
    """

    def __init__(self, problem: Problem, dtype: type, most_rows: int) -> None:
        option_costs = problem.least_costs
        self.dtype = dtype
        self.variable_count = len(option_costs)
        # The cheapest design's whole cost, over which all the others are measured.
        self.cheapest = sum(float(costs.min()) for costs in option_costs)
        self._excess = [costs - costs.min() for costs in option_costs]
        self.dearest = sum(float(excess.max()) for excess in self._excess)
        # By how much two sums of one design's costs may differ.
        self.rounding = _ABSOLUTE_ROUNDING + _RELATIVE_ROUNDING * (self.cheapest + self.dearest)

        self.parts = _split_variables(problem.option_counts, most_rows)
        self._tables = [self._tabulate(part) for part in self.parts]
        last = self._tables[-1]
        self.last_table = Rows(self._widen(self.parts[-1], last.options), last.costs)

    def _tabulate(self, part: list[int]) -> Rows:
        """Every combination of a part's options, by rising cost, in the part's columns alone."""
        options: np.ndarray = np.zeros((1, 0), self.dtype)
        for variable in part:
            count = len(self._excess[variable])
            new_column: np.ndarray = np.tile(np.arange(count, dtype=self.dtype), len(options))
            options = np.column_stack([options.repeat(count, axis=0), new_column])
        costs_by_variable = [
            self._excess[variable][column] for variable, column in zip(part, options.T, strict=True)
        ]
        costs = np.sum(costs_by_variable, axis=0)
        order = np.argsort(costs, kind="stable")
        return Rows(options[order], costs[order])

    def _widen(self, part: list[int], options: np.ndarray) -> np.ndarray:
        """Spread a part's columns over (n, variables), with zeros for the other variables."""
        wide: np.ndarray = np.zeros((len(options), self.variable_count), self.dtype)
        wide[:, part] = options
        return wide

    def empty_prefix(self) -> Rows:
        """The one prefix that leaves every variable open, from which all the others grow."""
        return Rows(np.zeros((1, self.variable_count), self.dtype), np.zeros(1))

    def extend(self, prefixes: Rows, next_row: np.ndarray, depth: int, bound: float) -> Rows:
        """The next block of prefixes that are one part longer than these and cost at most `bound`.

        `next_row` (prefixes,) is the first row of the table at `depth` that each prefix has not yet
        taken. It is moved on in place. The block is empty when no such rows are left.
        """
        table = self._tables[depth]
        fitting = _BLOCK_BYTES // (self.variable_count * len(self.parts))
        block_size = max(1, min(PREFIXES_PER_BLOCK, fitting))
        allowance = bound + self.rounding - prefixes.costs
        counts = rows_to_take(next_row, table.costs, allowance, block_size)

        parent = np.repeat(np.arange(len(counts)), counts)
        starts = np.cumsum(counts) - counts  # of each parent's rows in the new block
        row = np.arange(len(parent)) + (next_row - starts)[parent]
        next_row += counts
        options = prefixes.options[parent] + self._widen(self.parts[depth], table.options[row])
        return Rows(options, prefixes.costs[parent] + table.costs[row])

    def log_counts(self, top: float) -> CostDistribution:
        """Count the designs up to each cost from 0 to `top`, without listing them.

        The histogram of a sum of costs is the convolution of the histograms of its terms.
        """
        bin_width = max(top, self.rounding) / (_BINS - 1)
        histogram = np.full(_BINS, -np.inf)  # logarithms, so these are counts of zero
        histogram[0] = 0
        for excess in self._excess:
            earlier = histogram
            histogram = np.full(_BINS, -np.inf)
            shifts = np.minimum(np.round(excess / bin_width), _BINS).astype(int)
            for shift in shifts:
                histogram[shift:] = np.logaddexp(histogram[shift:], earlier[: _BINS - shift])
        return CostDistribution(
            costs=bin_width * np.arange(_BINS), log_counts=np.logaddexp.accumulate(histogram)
        )

    def log_count_up_to(self, top: float) -> float:
        """The natural logarithm of about how many designs cost at most `top`."""
        return float(self.log_counts(top).log_counts[-1])

    def band_tops(self, first_count: int) -> list[float]:
        """The highest cost of each band. The first holds about `first_count` designs.

        Each band adds a fixed share to the designs listed, so little is solved beyond the final
        bound. The last band has no upper end.
        """
        costs, log_counts = self.log_counts(self.dearest)
        growths = np.floor((log_counts - math.log(first_count)) / math.log(_BAND_GROWTH))
        last_full_band = np.maximum(growths, -1)  # -1 until the first band is full
        ends_a_band = np.diff(last_full_band, prepend=-1) > 0
        return [*costs[ends_a_band].tolist(), math.inf]


def _split_variables(option_counts: Sequence[int], most_rows: int) -> list[list[int]]:
    """Split the variables' numbers into consecutive parts whose tables are small enough."""
    row_limit = min(most_rows, _TABLE_BYTES / len(option_counts))
    parts: list[list[int]] = []
    part: list[int] = []
    rows = 1
    # From the last variable backwards, so that the last table is as full as it can be.
    for variable in reversed(range(len(option_counts))):
        if part and rows * option_counts[variable] > row_limit:
            parts.insert(0, part)
            part = []
            rows = 1
        part.insert(0, variable)
        rows *= option_counts[variable]
    return [part, *parts]


def rows_to_take(
    next_row: np.ndarray, sorted_costs: np.ndarray, allowance: np.ndarray, total: int
) -> np.ndarray:
    """How many rows of a table each prefix takes next (prefixes,), starting at its `next_row`.

    A prefix takes only rows that cost at most its `allowance`. The earlier prefixes are served
    first, until `total` rows are taken in all.
    """
    affordable = np.searchsorted(sorted_costs, allowance, side="right")
    wanted = np.maximum(affordable - next_row, 0)
    taken_so_far = np.minimum(np.cumsum(wanted), total)
    return np.diff(taken_so_far, prepend=0)

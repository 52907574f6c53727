"""How much work a bound gets beside a search: much while its gap closes, and little otherwise.

Work is counted in columns of linear programs and not by the clock, so that a seed repeats and all
hosts agree.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import numpy as np

from jaxpipe.evaluation.on_host.equations import Equations
from jaxpipe.search.bounds.arcs import can_be_bounded
from jaxpipe.search.bounds.branching import BranchAndBound
from jaxpipe.search.trees.forest import Forest

_COLUMNS_PER_OPTION = 8  # in a loop: four corners in each direction
_MOST_COLUMNS = 60_000  # in the first program
_COLUMNS_PER_SECOND = 1_500  # of the time that is left, in the first program
_COLUMNS_FOR_MORE_MOMENTS = 10_000
_MOST_MOMENTS = 4

_TRIAL = 100_000  # columns; about half a second
_MOST_IN_A_TURN = 1_000_000
_CLOSING = 0.8  # twice the work must leave at most this share of the gap
_SMALL_GAP = 0.05  # one that does not close still gets a little of each turn


class PacedBound:
    """A branch and bound that is given turns."""

    def __init__(self, search: BranchAndBound) -> None:
        self._search = search
        self._trail: list[tuple[int, float]] = []  # (work, bound) after each step

    @classmethod
    def if_possible(
        cls,
        equations: Equations,
        tightest_first: Sequence[int],
        *,
        seconds: float,
        may_blend: np.ndarray | None = None,
        min_length: float = 0.0,
    ) -> Self | None:
        """A bound under the first few of these moments; None if none is certain or affordable."""
        options = equations.is_option.sum(axis=1)
        branches = Forest.peeled(equations, is_laid=np.ones(equations.links, bool)).links
        columns = options[branches].sum() + np.delete(options, branches).sum() * _COLUMNS_PER_OPTION
        affordable = min(_MOST_COLUMNS, _COLUMNS_PER_SECOND * seconds)
        if columns > affordable or not can_be_bounded(equations):
            return None
        count = np.clip(_COLUMNS_FOR_MORE_MOMENTS // columns, 1, _MOST_MOMENTS)
        moments = tightest_first[:count]
        return cls(BranchAndBound(equations, moments, may_blend=may_blend, min_length=min_length))

    def lower_bound(self, best_cost: float) -> float:
        """No feasible design costs less, given that one costs `best_cost`, which may be inf."""
        return self._search.lower_bound(best_cost)

    def turn(
        self, best_cost: Callable[[], float], can_go_on: Callable[[], bool]
    ) -> Iterator[np.ndarray]:
        """Work for as long as that is worth it, and yield designs that the caller must judge."""
        search = self._search
        began = search.work
        while (
            not search.is_closed(best_cost())
            and search.work - began < self._work_deserved(best_cost())
            and can_go_on()
        ):
            if (design := search.step(best_cost())) is not None:
                yield design
            self._trail.append((search.work, search.lower_bound(np.inf)))

    def _work_deserved(self, best_cost: float) -> int:
        """How much work this turn may have in all."""
        search = self._search
        if search.work < _TRIAL:
            return _TRIAL
        gap = best_cost - search.lower_bound(best_cost)
        if not gap < np.inf:
            return 0
        halfway = bisect_left(self._trail, (search.work / 2,))
        _, earlier_bound = self._trail[halfway]
        if gap <= _CLOSING * (best_cost - earlier_bound):
            return _MOST_IN_A_TURN
        return _TRIAL // 4 if gap <= _SMALL_GAP * best_cost else 0

"""Designs with their costs and violations, and the choice among them of a few that differ."""

from typing import NamedTuple

import numpy as np

# To count as a gain, a violation must fall by a share this many times as large as a cost must.
_VIOLATION_SHARE_FACTOR = 100


class Score(NamedTuple):
    """How good a design is. Lower is better, and the violation comes first."""

    violation: float
    cost: float

    @property
    def feasible(self) -> bool:
        return self.violation == 0

    def improves_on(self, old: "Score", *, share: float) -> bool:
        """Whether this score is better than `old` by more than a share of it."""
        if old.feasible:
            return self.feasible and self.cost < old.cost * (1 - share)
        return self.violation < old.violation * (1 - _VIOLATION_SHARE_FACTOR * share)


class Pool(NamedTuple):
    """Judged designs. `score` and `spaced` take the best to be first, as `ranked` leaves them."""

    rungs: np.ndarray  # (n, variables)
    cost: np.ndarray  # (n,)
    violation: np.ndarray  # (n,) m; 0 if feasible

    @classmethod
    def empty(cls, variables: int) -> "Pool":
        return cls(np.zeros((0, variables), np.int16), cost=np.zeros(0), violation=np.zeros(0))

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def score(self) -> Score:
        """The score of the first design; infinite if the pool is empty."""
        if not self.size:
            return Score(violation=np.inf, cost=np.inf)
        return Score(violation=float(self.violation[0]), cost=float(self.cost[0]))

    def pick(self, rows: np.ndarray | list[int]) -> "Pool":
        return Pool(*(array[rows] for array in self))

    def first(self, count: int) -> "Pool":
        return Pool(*(array[:count] for array in self))

    def feasible_only(self) -> "Pool":
        return self.pick(self.violation == 0)

    def ranked(self) -> "Pool":
        """The feasible by cost, then the others by their violation. Ties keep their order."""
        return self.pick(np.lexsort((self.cost, self.violation)))

    def joined(self, other: "Pool") -> "Pool":
        """The designs of both, ranked."""
        return Pool(*map(np.concatenate, zip(self, other, strict=True))).ranked()

    def spaced(self, count: int, *, spacing: float, fill: bool = False) -> "Pool":
        """Up to `count` designs, best first, of which any two differ in `spacing` decisions.

        With `fill`, if too few lie so far apart, those that differ most make up the number.
        """
        return self.pick(spaced_rows(self.rungs, count, spacing=spacing, fill=fill))


def spaced_rows(
    designs: np.ndarray, count: int, *, spacing: float, fill: bool = False
) -> np.ndarray:
    """The row numbers, rising, of those designs (n, variables) that `Pool.spaced` keeps."""
    kept: list[int] = []
    to_nearest_kept = np.full(len(designs), np.iinfo(np.int32).max)
    while len(kept) < count and to_nearest_kept.any():
        is_apart = to_nearest_kept >= max(spacing, 1)
        if is_apart.any():
            row = is_apart.argmax()
        elif fill:
            row = to_nearest_kept.argmax()
        else:
            break
        kept.append(int(row))
        differences = np.count_nonzero(designs != designs[row], axis=1)
        to_nearest_kept = np.minimum(to_nearest_kept, differences)
    return np.sort(np.array(kept, int))

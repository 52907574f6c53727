"""Judged designs, and the choice among them of a few that really differ."""

from typing import NamedTuple

import numpy as np


class Pool(NamedTuple):
    """The best first: the feasible by cost, then the others by their violation."""

    rungs: np.ndarray  # (n, variables)
    cost: np.ndarray
    violation: np.ndarray

    @classmethod
    def empty(cls, variables: int) -> "Pool":
        return cls(np.zeros((0, variables), np.int16), np.zeros(0), np.zeros(0))

    @property
    def size(self) -> int:
        return len(self.cost)

    @property
    def score(self) -> tuple[float, float]:
        """Of the best; lower is better."""
        return (float(self.violation[0]), float(self.cost[0])) if self.size else (np.inf, np.inf)

    def pick(self, rows: np.ndarray | slice) -> "Pool":
        return Pool(*(array[rows] for array in self))

    def joined(self, *others: "Pool") -> "Pool":
        whole = Pool(*map(np.concatenate, zip(self, *others, strict=True)))
        return whole.pick(np.lexsort((whole.cost, whole.violation)))

    def spaced(self, count: int, spacing: float, fill: bool = False) -> "Pool":
        """The best that differ from all better ones in at least `spacing` decisions.

        With `fill`, the places that are left go to those that differ most.
        """
        return self.pick(spaced_rows(self.rungs, count, spacing, fill))


def spaced_rows(designs: np.ndarray, count: int, spacing: float, fill: bool = False) -> np.ndarray:
    nearest, kept = np.full(len(designs), np.iinfo(np.int32).max), list[int]()
    while len(kept) < count and nearest.any():
        if not (apart := nearest >= max(spacing, 1)).any() and not fill:
            break
        kept.append(int(apart.argmax() if apart.any() else nearest.argmax()))
        nearest = np.minimum(nearest, np.count_nonzero(designs != designs[kept[-1]], axis=1))
    return np.sort(np.array(kept, int))


def improves(new: tuple[float, float], old: tuple[float, float], share: float) -> bool:
    """Whether a score is better by more than this share."""
    return (
        new[0] < old[0] * (1 - 100 * share)
        if old[0]
        else new[0] == 0 and new[1] < old[1] * (1 - share)
    )

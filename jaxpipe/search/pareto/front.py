"""Fronts of cost against resilience, as array transforms."""

from typing import NamedTuple

import numpy as np

_POINTS_PER_DROP = 16  # thinning drops one point in so many, then works out the areas again
_FLAT_STRETCH_WEIGHT = 0.1  # so that a stretch along one axis still has some length


class Front(NamedTuple):
    """Designs of which each costs more than the one before, and has more resilience."""

    rungs: np.ndarray  # (n, variables)
    cost: np.ndarray
    resilience: np.ndarray

    @classmethod
    def empty(cls, variables: int) -> "Front":
        return cls(np.zeros((0, variables), np.int16), cost=np.zeros(0), resilience=np.zeros(0))

    @property
    def size(self) -> int:
        return len(self.cost)

    def pick(self, rows: np.ndarray) -> "Front":
        return Front(*(array[rows] for array in self))

    def joined(self, other: "Front") -> "Front":
        """The front of the designs of both. `other` may hold any designs, in any order."""
        whole = Front(*map(np.concatenate, zip(self, other, strict=True)))
        return whole.pick(undominated(whole.cost, whole.resilience))

    def lacks(self, cost: np.ndarray, resilience: np.ndarray) -> np.ndarray:
        """Which of these points would enter the front."""
        no_dearer = np.searchsorted(self.cost, cost, side="right")
        best_for_the_money = np.append(-np.inf, self.resilience)[no_dearer]
        return resilience > best_for_the_money

    def thinned(self, count: int) -> "Front":
        """At most `count` points, without those that add least to the hypervolume.

        It drops neither end, and never two neighbours at once.
        """
        kept = np.arange(self.size)
        while len(kept) > count:
            # The area that each inner point alone dominates.
            own = np.diff(self.cost[kept])[1:] * np.diff(self.resilience[kept])[:-1]
            padded = np.pad(own, 1, constant_values=np.inf)
            local_minima = np.flatnonzero((own <= padded[:-2]) & (own < padded[2:]))
            most = min(len(kept) - count, 1 + len(kept) // _POINTS_PER_DROP)
            dropped = local_minima[np.argsort(own[local_minima])[:most]]
            kept = np.delete(kept, 1 + dropped)
        return self.pick(kept)

    def hypervolume(self, cost: float, resilience: float) -> float:
        """The area that the front dominates, up to this corner."""
        widths = np.diff(np.minimum(self.cost, cost), append=cost)
        heights = np.maximum(self.resilience - resilience, 0)
        return float(widths @ heights)

    def positions(self) -> np.ndarray:
        """How far along the front each point lies, from 0 to 1.

        A stretch counts by the root of the area of the box that it spans.
        """
        if self.size < 2:
            return np.zeros(self.size)
        across = np.diff(self.cost) / np.ptp(self.cost)
        up = np.diff(self.resilience) / np.ptp(self.resilience)
        lengths = np.sqrt(across * up) + _FLAT_STRETCH_WEIGHT * (across + up)
        along = np.cumsum(np.append(0, lengths))
        return along / along[-1]

    def rows_at(self, positions: np.ndarray) -> np.ndarray:
        """The row numbers of the points nearest to these positions along the front."""
        return np.interp(positions, self.positions(), np.arange(self.size)).round().astype(int)


def undominated(cost: np.ndarray, resilience: np.ndarray) -> np.ndarray:
    """The rows of the points that no other matches on both counts, by rising cost."""
    order = np.lexsort((-resilience, cost))
    best_before = np.maximum.accumulate(np.append(-np.inf, resilience[order]))[:-1]
    return order[resilience[order] > best_before]

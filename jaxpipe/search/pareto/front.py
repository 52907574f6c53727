"""Fronts of cost against resilience, as array transforms."""

from typing import NamedTuple

import numpy as np


class Front(NamedTuple):
    """Cost and resilience both rise along it."""

    rungs: np.ndarray  # (n, variables)
    cost: np.ndarray
    resilience: np.ndarray

    @property
    def size(self) -> int:
        return len(self.cost)

    def pick(self, rows: np.ndarray) -> "Front":
        return Front(*(array[rows] for array in self))

    def joined(self, other: "Front") -> "Front":
        whole = Front(*map(np.concatenate, zip(self, other, strict=True)))
        return whole.pick(undominated(whole.cost, whole.resilience))

    def lacks(self, cost: np.ndarray, resilience: np.ndarray) -> np.ndarray:
        """Which of these points would enter it."""
        return (
            resilience
            > np.append(-np.inf, self.resilience)[np.searchsorted(self.cost, cost, side="right")]
        )

    def thinned(self, count: int) -> "Front":
        """Drop the points that add least to the hypervolume, and never two neighbours at once, nor an end."""
        kept = np.arange(self.size)
        while len(kept) > count:
            own = np.diff(self.cost[kept])[1:] * np.diff(self.resilience[kept])[:-1]
            around = np.pad(own, 1, constant_values=np.inf)
            least = np.flatnonzero((own <= around[:-2]) & (own < around[2:]))
            kept = np.delete(
                kept,
                1 + least[np.argsort(own[least])[: min(len(kept) - count, 1 + len(kept) // 16)]],
            )
        return self.pick(kept)

    def hypervolume(self, cost: float, resilience: float) -> float:
        """The area that it dominates, up to this corner."""
        widths = np.diff(np.minimum(self.cost, cost), append=cost)
        return float(widths @ np.maximum(self.resilience - resilience, 0))

    def positions(self) -> np.ndarray:
        """How far along it each point lies, from 0 to 1. A stretch counts by the root of the box that it spans."""
        if self.size < 2:
            return np.zeros(self.size)
        across, up = (np.diff(values) / np.ptp(values) for values in (self.cost, self.resilience))
        along = np.cumsum(np.append(0, np.sqrt(across * up) + 0.1 * (across + up)))
        return along / along[-1]


def undominated(cost: np.ndarray, resilience: np.ndarray) -> np.ndarray:
    """The places of the points that no other matches on both counts, by rising cost."""
    order = np.lexsort((-resilience, cost))
    return order[
        resilience[order] > np.maximum.accumulate(np.append(-np.inf, resilience[order]))[:-1]
    ]

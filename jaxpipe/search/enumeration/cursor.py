"""A place in the list of a space's designs, which a checkpoint can hold."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxpipe.search.enumeration.space import Rows, Space, next_counts

# Given prefixes and their first open variable, says which are worth going on with.
Promising = Callable[[np.ndarray, int], np.ndarray]


class Batch(NamedTuple):
    """For each prefix, `counts` rows of the last table from its `first`."""

    prefixes: np.ndarray
    first: np.ndarray
    counts: np.ndarray


class _Level(NamedTuple):
    """A block of prefixes, and the row of the next table that each has come to."""

    options: np.ndarray
    costs: np.ndarray
    first: np.ndarray


class Cursor:
    """Band by band, and depth first within a band. A band's costs are above `bottom`, up to `top`."""

    def __init__(
        self, space: Space, tops: Sequence[float], size: int, promising: Promising | None = None
    ) -> None:
        self.space, self.tops, self.size, self.promising = space, tops, size, promising
        self.bottom = self.top = -math.inf
        self.ended = False
        self._levels: list[_Level] = []

    def step(self, bound: float) -> Batch | None:
        """A little further, which may give up to `size` designs that cost at most `bound`. The bound may only fall."""
        if not self._levels:
            self.ended = bound <= self.top
            if not self.ended:
                self.bottom, self.top = self.top, next(top for top in self.tops if top > self.top)
                self._descend(
                    Rows(np.zeros((1, len(self.space.excess)), self.space.dtype), np.zeros(1))
                )
            return None
        bound, depth, (options, costs, first) = (
            min(bound, self.top),
            len(self._levels) - 1,
            self._levels[-1],
        )
        if depth < len(self.space.parts) - 1:
            if len((block := self.space.extend(Rows(options, costs), first, depth, bound)).costs):
                self._descend(block)
                return None
        elif (counts := next_counts(first, self.space.last.costs, bound - costs, self.size)).any():
            first += counts
            return Batch(options, first - counts, counts)
        self._levels.pop()
        return None

    def _descend(self, block: Rows) -> None:
        space, depth = self.space, len(self._levels)
        if self.promising:
            kept = self.promising(block.options, space.parts[depth][0])
            block = Rows(block.options[kept], block.costs[kept])
        first = np.zeros(len(block.costs), np.int64)
        if depth == len(space.parts) - 1:
            first += np.searchsorted(space.last.costs, self.bottom - block.costs, side="right")
        self._levels.append(_Level(*block, first))

    def save(self) -> dict[str, np.ndarray]:
        arrays = {"band": np.array([self.bottom, self.top]), "depth": np.array(len(self._levels))}
        for depth, level in enumerate(self._levels):
            arrays[f"{depth}/options"] = level.options
            arrays[f"{depth}/costs"] = level.costs
            arrays[f"{depth}/first"] = level.first
        return arrays | {"ended": np.array(self.ended)}

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        (self.bottom, self.top), self.ended = arrays["band"].tolist(), bool(arrays["ended"])
        self._levels = [
            _Level(
                options=arrays[f"{depth}/options"],
                costs=arrays[f"{depth}/costs"],
                first=arrays[f"{depth}/first"],
            )
            for depth in range(int(arrays["depth"]))
        ]

"""A place in the list of a space's designs, which a checkpoint can hold.

Costs here are the excess over the cheapest design, as in `space`.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpipe.search.enumeration.space import Rows, Space, rows_to_take

# Given prefixes (n, variables) and the first variable that they leave open, says which of them
# (n,) are worth going on with.
Promising = Callable[[np.ndarray, int], np.ndarray]


class Batch(NamedTuple):
    """Designs in compact form: each prefix, joined to some consecutive rows of the last table.

    The designs are numbered from 0, prefix by prefix.
    """

    prefixes: np.ndarray  # (prefixes, variables)
    first_row: np.ndarray  # (prefixes,)
    counts: np.ndarray  # (prefixes,) of rows

    @property
    def size(self) -> int:
        """The number of designs."""
        return int(self.counts.sum())

    def numbering(self) -> tuple[np.ndarray, np.ndarray]:
        """Each prefix's end and shift (prefixes,), which turn a design's number into the design.

        Design i belongs to the first prefix whose end is above i, and takes the row i + shift.
        """
        ends = np.cumsum(self.counts)
        return ends, self.first_row + self.counts - ends

    def designs(self, numbers: np.ndarray, last_table: Rows) -> np.ndarray:
        """The option numbers (n, variables) of the designs with these `numbers` (n,)."""
        ends, shifts = self.numbering()
        prefix = np.searchsorted(ends, numbers, side="right")
        return self.prefixes[prefix] + last_table.options[numbers + shifts[prefix]]


@dataclass
class _Level:
    """A block of prefixes of one length, and how far each has got through the next table."""

    prefixes: Rows
    next_row: np.ndarray  # (prefixes,)


class Cursor:
    """Lists designs band by band, and depth first within a band, in batches of up to `batch_size`.

    `band_tops` are the bands' highest costs, in rising order. The current band holds the costs
    above `bottom`, up to and including `top`. Prefixes that are not `promising` are skipped.
    """

    def __init__(
        self,
        space: Space,
        band_tops: Sequence[float],
        batch_size: int,
        promising: Promising | None = None,
    ) -> None:
        self.bottom = -math.inf
        self.top = -math.inf
        self.ended = False
        self._space = space
        self._band_tops = band_tops
        self._batch_size = batch_size
        self._promising = promising
        self._levels: list[_Level] = []  # a stack, with the longest prefixes last

    def step(self, bound: float) -> Batch | None:
        """Go a little further, which may give a batch of designs that cost at most `bound`.

        The bound may only fall from one call to the next.
        """
        if not self._levels:
            self._begin_band(bound)
            return None
        bound = min(bound, self.top)
        if len(self._levels) == len(self._space.parts):
            return self._next_batch(bound)
        self._lengthen_prefixes(bound)
        return None

    def _begin_band(self, bound: float) -> None:
        """Move to the next band, or end if all its designs would be dearer than `bound`."""
        self.ended = bound <= self.top
        if self.ended:
            return
        self.bottom = self.top
        self.top = next(top for top in self._band_tops if top > self.bottom)
        self._descend(self._space.empty_prefix())

    def _lengthen_prefixes(self, bound: float) -> None:
        """Go down to the next block of longer prefixes, or back up if this level has no more."""
        level = self._levels[-1]
        depth = len(self._levels) - 1
        longer = self._space.extend(level.prefixes, level.next_row, depth, bound)
        if len(longer.costs):
            self._descend(longer)
        else:
            self._levels.pop()

    def _next_batch(self, bound: float) -> Batch | None:
        """Complete the longest prefixes from the last table, or go back up if they are used up."""
        level = self._levels[-1]
        allowance = bound - level.prefixes.costs
        row_costs = self._space.last_table.costs
        counts = rows_to_take(level.next_row, row_costs, allowance, self._batch_size)
        if not counts.any():
            self._levels.pop()
            return None
        first_row = level.next_row.copy()
        level.next_row += counts
        return Batch(prefixes=level.prefixes.options, first_row=first_row, counts=counts)

    def _descend(self, prefixes: Rows) -> None:
        """Put a block of prefixes on the stack, without those that are not promising."""
        space = self._space
        depth = len(self._levels)
        if self._promising:
            first_open = space.parts[depth][0]
            kept = self._promising(prefixes.options, first_open)
            prefixes = Rows(prefixes.options[kept], prefixes.costs[kept])
        next_row = np.zeros(len(prefixes.costs), np.int64)
        if depth == len(space.parts) - 1:
            # Skip the designs that the earlier bands have listed.
            listed_up_to = self.bottom - prefixes.costs
            next_row += np.searchsorted(space.last_table.costs, listed_up_to, side="right")
        self._levels.append(_Level(prefixes, next_row))

    def save(self) -> dict[str, np.ndarray]:
        """The cursor's place, under keys that belong to the checkpoint format."""
        arrays = {"band": np.array([self.bottom, self.top]), "depth": np.array(len(self._levels))}
        for depth, level in enumerate(self._levels):
            arrays[f"{depth}/options"] = level.prefixes.options
            arrays[f"{depth}/costs"] = level.prefixes.costs
            arrays[f"{depth}/first"] = level.next_row
        arrays["ended"] = np.array(self.ended)
        return arrays

    def restore(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Go to the place that `save` recorded."""
        self.bottom, self.top = arrays["band"].tolist()
        self.ended = bool(arrays["ended"])
        self._levels = []
        for depth in range(int(arrays["depth"])):
            prefixes = Rows(options=arrays[f"{depth}/options"], costs=arrays[f"{depth}/costs"])
            self._levels.append(_Level(prefixes, next_row=arrays[f"{depth}/first"]))

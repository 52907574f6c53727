"""The hall of fame: the best design so far, and alternatives that really differ from it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.design import Design
from jaxpipe.search.common.pool import Pool
from jaxpipe.search.result import KEEP

_FEW_DECISIONS = 12  # with fewer, alternatives need differ in only two

# Alternatives differ in one of every so many decisions, or of every so many that the best design
# has above their cheapest option, whichever asks for less.
_DECISIONS_PER_DIFFERENCE = 20
_RAISED_PER_DIFFERENCE = 5


class Gain(NamedTuple):
    """A new best feasible design."""

    evaluations: int
    cost: float


class Hall:
    """The best designs that differ: `pool` holds them, the best first, and `history` each gain.

    A search may change its ladders, so here a design's "rungs" are its option numbers.
    """

    def __init__(self, variables: int) -> None:
        self.pool = Pool.empty(variables)
        self.history: list[Gain] = []

    @property
    def best(self) -> np.ndarray:
        """The option numbers (variables,) of the best design."""
        return self.pool.rungs[0]

    @property
    def spacing(self) -> int:
        """In how many decisions any two of its designs must differ."""
        variables = self.pool.rungs.shape[1]
        # Where most decisions rest on their cheapest option, good designs differ in few.
        raised = np.count_nonzero(self.pool.rungs[:1])
        by_size = min(variables / _DECISIONS_PER_DIFFERENCE, raised / _RAISED_PER_DIFFERENCE)
        fewest = 2 if variables < _FEW_DECISIONS else 3
        return min(variables, max(fewest, math.ceil(by_size)))

    def offer(self, judged: Pool, *, evaluations: int) -> None:
        """Keep the best that differ, of these and its own. A gain is dated by `evaluations`."""
        before = self.pool.score
        self.pool = self.pool.joined(judged)  # first, since the spacing depends on the best
        self.pool = self.pool.spaced(KEEP, spacing=self.spacing)
        after = self.pool.score
        if after.feasible and after < before:
            self.history.append(Gain(evaluations, after.cost))


def alternatives(confirmed: Sequence[Design], *, spacing: int) -> list[Design]:
    """The best of these ranked designs, and then each feasible one that is really another.

    It must differ from all that are kept in `spacing` decisions, and not be one of them with
    only more spent on it.
    """
    kept = [confirmed[0]]
    for candidate in confirmed[1:]:
        changes = np.array(candidate.options) - np.array([design.options for design in kept])
        is_apart = (np.count_nonzero(changes, axis=1) >= spacing).all()
        saves_somewhere = (changes < 0).any(axis=1).all()
        if candidate.feasible and is_apart and saves_somewhere and len(kept) < KEEP:
            kept.append(candidate)
    return kept

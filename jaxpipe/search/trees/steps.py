"""The least cost of all that lies below a node, as a step function of the node's head."""

from typing import NamedTuple

import numpy as np


class Steps(NamedTuple):
    """`costs[i]` holds from `heads[i]` to the next head. It is infinite where a limit breaks.

    The heads are exact, and lie on no grid. With only minimum heads the costs fall, and the steps
    are the front of head against cost. A maximum makes them rise again.
    """

    heads: np.ndarray  # rising from -inf
    costs: np.ndarray

    @classmethod
    def constant(cls, cost: float) -> "Steps":
        return cls(heads=np.array([-np.inf]), costs=np.array([cost]))

    def at(self, heads: np.ndarray | float) -> np.ndarray:
        return self.costs[self.heads.searchsorted(heads, side="right") - 1]

    def within(self, lowest: float, highest: float) -> "Steps":
        """The same from one head to another, and infinite outside."""
        if lowest >= highest:
            return IMPOSSIBLE
        if lowest == -np.inf and highest == np.inf:
            return self
        first = self.heads.searchsorted(lowest, side="right")
        last = self.heads.searchsorted(highest, side="left")
        heads = np.concatenate([(-np.inf, lowest), self.heads[first:last], (highest,)])
        costs = np.concatenate([(np.inf,), self.costs[first - 1 : last], (np.inf,)])
        return Steps(heads, costs)

    def part(self, first: int, last: int) -> "Steps":
        """The same from one step to another, both included, and infinite outside."""
        highest = self.heads[last + 1] if last + 1 < len(self.heads) else np.inf
        return self.within(self.heads[first], highest)

    def held_at(self, head: float) -> "Steps":
        """As seen from above a valve that lets no more than this head through."""
        count = self.heads.searchsorted(head, side="right")
        return Steps(self.heads[:count], self.costs[:count])

    def behind(self, *, loss: float, cost: float) -> "Steps":
        """As seen from the upper end of a link."""
        return Steps(self.heads + loss, self.costs + cost)

    def plus(self, other: "Steps") -> "Steps":
        """The cost of both, as of two branches from one node."""
        return self._combined(other, np.add)

    def or_else(self, other: "Steps") -> "Steps":
        """The cost of the cheaper, as of two options for one link."""
        return self._combined(other, np.minimum)

    def _combined(self, other: "Steps", operation: np.ufunc) -> "Steps":
        # Both are sorted already, and a stable sort merges such runs in one pass.
        heads = np.sort(np.concatenate([self.heads, other.heads]), kind="stable")
        costs = operation(self.at(heads), other.at(heads))
        is_step = np.ones(len(heads), bool)
        np.not_equal(costs[1:], costs[:-1], out=is_step[1:])
        return Steps(heads[is_step], costs[is_step])


IMPOSSIBLE = Steps.constant(np.inf)
FREE = Steps.constant(0.0)

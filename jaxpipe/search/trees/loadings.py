"""All the moments of a forest as one loading, which is what the dynamic program sizes it for.

A loading gives each branch its greatest flow of any moment, and each root its lowest head. Where
one moment has all of those on the way to a node, the node's head is exactly that moment's. That is
so for one case, for cases that scale the demands, and for a fire at each junction.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpipe.search.trees.forest import Forest

_TOLERANCE = 1e-9  # m, or a share of a flow limit; a limit that is met exactly holds
_SAME_FLOW = 1e-14  # m3/s
_STILL = 1e-5  # m3/s; a pipe that carries less may have no upstream end


class Loading(NamedTuple):
    """One set of losses and limits. Rows are the forest's branches."""

    root_head: np.ndarray  # (nodes,)
    floor: np.ndarray  # (nodes,)
    ceiling: np.ndarray  # (nodes,)
    is_rated: np.ndarray  # (nodes,) whether ratings apply to this loading's head there
    loss: np.ndarray  # (branches, options) from the parent down
    is_allowed: np.ndarray  # (branches, options)
    must_narrow: np.ndarray  # (branches,) it may be no wider than the branch above


class Loadings:
    """The loadings of a forest whose roots have these heads (moments, nodes).

    `leaks` (nodes,) are the most that each node gains or loses through closed links.
    """

    def __init__(
        self, forest: Forest, root_heads: np.ndarray, *, leaks: np.ndarray, telescoping: bool
    ) -> None:
        equations = forest.equations
        self._forest = forest
        self._telescoping = telescoping
        self._laws = equations.moments[0].laws.pick(forest.links)
        self._root_heads = root_heads.T
        self._floors = np.array([moment.floor for moment in equations.moments]).T
        self._ceilings = np.array([moment.ceiling for moment in equations.moments]).T
        self._flows = forest.sums_below(equations.demands.T)  # (branches, moments)
        self._leak_flows = forest.sums_below(leaks)
        self.has_leaks = bool(self._leak_flows.any())

    def relaxed(self) -> Loading:
        """One that every feasible design meets, whatever leaks through closed links."""
        loading = self._where_exact(extra_flow=-self._leak_flows)
        # Its heads are too high by an unknown amount.
        no_ceiling = np.full_like(loading.ceiling, np.inf)
        return loading._replace(ceiling=no_ceiling, is_rated=np.zeros_like(loading.is_rated))

    def nominal(self, *, leaking: float = 0.0) -> Loading:
        """One that every feasible design meets, if this share of the most is `leaking` away."""
        return self._where_exact(extra_flow=leaking * self._leak_flows)

    def safe(self) -> Loading:
        """One whose designs meet every minimum and every rating, at every moment."""
        loading = self._where_exact(extra_flow=self._leak_flows)
        rating = self._forest.equations.rating[self._forest.links]
        is_rated_for_all = rating >= self._pressures_at_ends(widest=True)[:, None]
        # With one moment, the program checks each rating against the head itself.
        is_allowed = loading.is_allowed & (is_rated_for_all | (self._flows.shape[1] == 1))
        return loading._replace(floor=self._floors.max(axis=1), is_allowed=is_allowed)

    def _where_exact(self, *, extra_flow: np.ndarray) -> Loading:
        """A loading in which each node has the limits of the moments that give it its head."""
        is_exact = self._is_exact
        flow = self._flows.max(axis=1) + extra_flow
        return Loading(
            root_head=self._root_heads.min(axis=1),
            floor=np.where(is_exact, self._floors, -np.inf).max(axis=1) - _TOLERANCE,
            ceiling=np.where(is_exact, self._ceilings, np.inf).min(axis=1) + _TOLERANCE,
            is_rated=np.asarray(is_exact.any(axis=1)),
            loss=self._loss(flow),
            is_allowed=self._is_allowed,
            must_narrow=self._must_narrow,
        )

    def _loss(self, flow: np.ndarray) -> np.ndarray:
        """The losses (..., branches, options) from each parent down, at flows that go that way."""
        signs = self._forest.signs[:, None]
        return signs * self._laws.loss(signs * flow[..., None]).head

    @cached_property
    def _is_exact(self) -> np.ndarray:
        """Mark the moments (nodes, moments) at which each node has the loading's head."""
        is_greatest = self._flows >= self._flows.max(axis=1, keepdims=True) - _SAME_FLOW
        is_lowest = self._root_heads == self._root_heads.min(axis=1, keepdims=True)
        return self._forest.down(is_lowest, lambda above, row: above & is_greatest[row])

    @cached_property
    def _meets_flow_limits(self) -> np.ndarray:
        """Mark the open options (branches, options) that are neither too fast nor too slow."""
        forest = self._forest
        meets = forest.equations.is_option[forest.links] & self._laws.is_open
        leak = self._leak_flows[:, None]
        for moment, flow in zip(forest.equations.moments, self._flows.T, strict=True):
            least, most = (bound[forest.links] for bound in moment.flow_limits())
            meets &= abs(flow)[:, None] + leak >= least * (1 - _TOLERANCE)
            meets &= abs(flow)[:, None] - leak <= most * (1 + _TOLERANCE)
        return meets

    @cached_property
    def _is_allowed(self) -> np.ndarray:
        """Mark the options (branches, options) that no moment rules out, whatever the others."""
        forest = self._forest
        equations = forest.equations
        is_dry = forest.sums_below(equations.is_customer) == 0
        may_close = equations.is_option[forest.links] & ~self._laws.is_open & is_dry[:, None]
        rating = equations.rating[forest.links]
        may_hold = rating + _TOLERANCE >= self._pressures_at_ends(widest=False)[:, None]
        return may_close | (self._meets_flow_limits & may_hold)

    def _pressures_at_ends(self, *, widest: bool) -> np.ndarray:
        """Each branch's highest pressure (branches,), if all lose the least or all the most."""
        forest = self._forest
        equations = forest.equations
        if np.isinf(equations.rating).all():
            return np.full(len(forest.links), -np.inf)
        meets = self._meets_flow_limits | ~self._meets_flow_limits.any(axis=1, keepdims=True)
        side = -1 if widest else 1
        extremes = [
            np.where(meets, side * self._loss(flow + side * self._leak_flows), -np.inf).max(axis=1)
            for flow in self._flows.T
        ]
        by_branch = side * np.transpose(extremes)
        held_head = equations.moments[0].held_head[forest.links]
        heads = forest.down(
            self._root_heads, lambda above, row: np.minimum(above - by_branch[row], held_head[row])
        )
        pressure = heads.max(axis=1) - equations.ground
        return np.maximum(pressure[forest.nodes], pressure[forest.parents])

    @cached_property
    def _must_narrow(self) -> np.ndarray:
        """Mark the branches (branches,) that telescoping is sure to hold to the one above."""
        forest = self._forest
        equations = forest.equations
        if not self._telescoping or self._laws.duplicate:
            return np.zeros(len(forest.links), bool)
        ruling = [row for row, moment in enumerate(equations.moments) if moment.case == 0]
        peak = max(ruling, key=lambda row: equations.demands[row].sum())
        flow = self._flows[:, peak]
        has_other_feed = equations.demands[:, forest.parents].min(axis=0) < 0
        has_other_feed |= np.isin(forest.parents, forest.parents[flow < 0])
        is_pipe = equations.length[forest.links] > 0
        is_fed_by_pipe = (forest.row_above >= 0) & is_pipe[forest.row_above]
        is_decided = equations.column[forest.links] >= 0
        return is_decided & (flow > _STILL) & is_fed_by_pipe & ~has_other_feed

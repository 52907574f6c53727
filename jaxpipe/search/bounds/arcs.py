"""The links and nodes of a few moments, side by side as one network.

An arc is a link at one moment. A bound that leaves moments out is still a bound.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import block_diag, eye_array
from scipy.sparse.linalg import spsolve

from jaxpipe.evaluation.on_host.equations import UNDECIDED, Equations, Moment

_HEAD_TOLERANCE = 1e-6  # m; more than the solver's, so that what it finds feasible is within
_FLOW_TOLERANCE = 1e-7  # as a share of a limit
_ROUNDING = 1e-12  # m3/s at each junction
_ANY_FLOW = 1e4  # m3/s; stands for no bound, as in a valve that loses nothing
_WORTH_A_SWEEP = 1e-3  # of a range of flows
_FORWARD, _REVERSE = 0, 1


def can_be_bounded(equations: Equations) -> bool:
    """Whether every law is one that rises with the flow, and every head has a known range."""
    has_range = np.isfinite(equations.highest_heads - equations.lowest_heads).all()
    return bool(has_range and not equations.prvs and not equations.omissions)


class Arcs:
    """For equations that `can_be_bounded`. Arrays go by moment, and then by link or by node.

    `shortest_share` (links,) is the least part of a pipe that one size may make up.

    `variable` (arcs,) numbers the problem's variables, and then one for each undecided link.
    `available` (2, arcs) is the most head that an arc can lose forwards and in reverse.
    `least` and `most` (2, arcs, options) bound the size of the flow forwards and in reverse.
    `may_shut` (arcs, options) marks where there may be no flow, at a loss within `shut_loss`.
    """

    def __init__(
        self, equations: Equations, moments: Sequence[int], *, shortest_share: np.ndarray
    ) -> None:
        self.equations = equations
        self.may_blend = np.tile(shortest_share < 1, len(moments))
        self.moments = [equations.moments[number] for number in moments]
        self.count = len(moments) * equations.links
        offsets = equations.nodes * np.arange(len(moments))[:, None]
        self.start = (offsets + equations.start).ravel()
        self.end = (offsets + equations.end).ravel()
        self.inflows = block_diag([equations.inflows] * len(moments), format="csr")
        self.demand = equations.demands[list(moments)].ravel()
        self.is_junction = np.tile(np.arange(equations.nodes) < equations.junctions, len(moments))

        is_undecided = equations.column == UNDECIDED
        own_numbers = len(equations.option_counts) + np.cumsum(is_undecided) - 1
        of_link = np.where(is_undecided, own_numbers, equations.column)
        self.variable = np.tile(of_link, len(moments))
        self.costs = np.zeros((of_link.max() + 1, equations.cost.shape[1]))
        np.add.at(self.costs, of_link, equations.cost)

        self.is_open = np.vstack([moment.laws.is_open for moment in self.moments])
        self.convex_from = np.vstack([moment.laws.convex_from for moment in self.moments])
        is_barred = np.hstack([(one.no_forward, one.no_reverse) for one in self.moments])
        self.may_shut = ~self.is_open | is_barred.any(axis=0, keepdims=True).T
        may_close = self.may_shut.any(axis=1).reshape(len(moments), -1)
        self.leak = np.concatenate([equations.leaks(row) for row in may_close]) + _ROUNDING

        self._bound_heads(moments, may_close)
        self._bound_flows(is_barred, shortest_share)

    def loss(self, size: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss and its slope at flows (..., arcs, options) that are not negative."""
        by_moment = np.split(size, len(self.moments), axis=-2)
        pairs = zip(self.moments, by_moment, strict=True)
        loss, slope = np.concatenate([one.laws.loss(flow) for one, flow in pairs], axis=-2)
        return loss, slope

    def flow_ranges(self, offered: np.ndarray) -> np.ndarray:
        """The range (2, arcs) of flows that some offered option (variables, options) can carry."""
        most = np.where(offered[self.variable] & self.is_open, self.most, 0).max(axis=2)
        return np.array([-most[_REVERSE], most[_FORWARD]])

    def tightened(self, ranges: np.ndarray) -> np.ndarray | None:
        """Ranges of flow (2, arcs) cut to what continuity allows; None if it allows none."""
        low, high = ranges
        nodes = len(self.demand)
        free = np.where(self.is_junction, self.leak, np.inf)
        for _ in range(self.equations.links):
            least_in = np.bincount(self.end, low, nodes) - np.bincount(self.start, high, nodes)
            most_in = np.bincount(self.end, high, nodes) - np.bincount(self.start, low, nodes)
            # How far the inflow can rise from its least, and fall from its most.
            rise = self.demand - least_in + free
            fall = most_in - self.demand + free
            new_high = np.minimum(high, low + np.minimum(rise[self.end], fall[self.start]))
            new_low = np.maximum(low, high - np.minimum(fall[self.end], rise[self.start]))
            if (new_low > new_high).any():
                return None
            has_shrunk = new_high - new_low < (high - low) * (1 - _WORTH_A_SWEEP) - _ROUNDING
            low, high = new_low, new_high
            if not has_shrunk.any():
                break
        return np.array([low, high])

    @cached_property
    def chain(self) -> np.ndarray:
        """A number for each arc (arcs,), shared by those whose flows always change together."""
        inflows = self.inflows[self.is_junction]
        any_flow = np.random.default_rng(0).normal(size=self.count)
        laplacian = inflows @ inflows.T + 1e-13 * eye_array(inflows.shape[0])
        circulation = any_flow - inflows.T @ spsolve(laplacian.tocsc(), inflows @ any_flow)
        return np.unique(abs(circulation).round(7), return_inverse=True)[1]

    def _bound_heads(self, moments: Sequence[int], may_close: np.ndarray) -> None:
        """A junction that may be cut off has no limits, unless it is a customer."""
        equations = self.equations
        has_limits = np.concatenate([equations.supplied(~row) for row in may_close])
        has_limits |= np.concatenate([moment.is_customer for moment in self.moments])
        floor = np.concatenate([moment.floor for moment in self.moments])
        ceiling = np.concatenate([moment.ceiling for moment in self.moments])
        lowest = np.repeat(equations.lowest_heads[list(moments)], equations.nodes)
        highest = np.repeat(equations.highest_heads[list(moments)], equations.nodes)
        give = _HEAD_TOLERANCE * self.is_junction
        self.floor = np.where(has_limits, np.maximum(floor, lowest), lowest) - give
        self.ceiling = np.where(has_limits, np.minimum(ceiling, highest), highest) + give

    def _bound_flows(self, is_barred: np.ndarray, shortest_share: np.ndarray) -> None:
        equations = self.equations
        network = equations.network
        forwards = self.ceiling[self.start] - self.floor[self.end]
        backwards = self.ceiling[self.end] - self.floor[self.start]
        self.available = available = np.array([forwards, backwards])
        by_moment = np.split(available, len(self.moments), axis=1)
        most = [
            [_most_flow(moment, head, shortest_share) for head in heads]
            for moment, heads in zip(self.moments, by_moment, strict=True)
        ]
        self.most = np.concatenate(most, axis=1)
        if equations.nodes - equations.junctions == 1:  # with more, one source may fill another
            drawn = (self.demand + self.leak).reshape(len(self.moments), -1).sum(axis=1)
            self.most = np.minimum(self.most, np.repeat(drawn, equations.links)[:, None])
        least = np.vstack([moment.flow_limits().least for moment in self.moments])
        self.least = np.array([least, least]) * (1 - _FLOW_TOLERANCE) * ~self.may_shut.any()

        # A one-way link changes its status only beyond EPANET's tolerances.
        self.most[is_barred] = np.minimum(self.most[is_barred], network.flow_tolerance)
        would_open = self.is_open & ~is_barred[..., None]
        held_back = np.where(would_open, network.head_tolerance, np.inf)
        held_back = np.minimum(held_back, available[..., None])
        self.shut_loss = np.array([-held_back[_REVERSE], held_back[_FORWARD]])


def _most_flow(moment: Moment, available: np.ndarray, shortest_share: np.ndarray) -> np.ndarray:
    """The most that each option (links, options) can carry, with so much head (links,) to lose."""
    laws = moment.laws
    head = np.maximum(available, 0)[:, None]
    most = laws.flow_at_loss(head)
    if (shortest_share < 1).any():
        # A short segment can carry more, but no more than the widest size could alone.
        widest = np.where(laws.is_open, most, 0).max(axis=1, keepdims=True)
        most = np.minimum(laws.flow_at_loss(head / shortest_share[:, None]), widest)
    most = np.minimum(most, moment.flow_limits().most * (1 + _FLOW_TOLERANCE))
    return np.minimum(most, _ANY_FLOW)

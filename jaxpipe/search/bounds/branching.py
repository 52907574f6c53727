"""Best-first branch and bound, on ranges of flow and on sets of options."""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.on_host.equations import Equations
from jaxpipe.search.bounds.arcs import Arcs
from jaxpipe.search.bounds.enclosure import Corners, corners_of
from jaxpipe.search.bounds.relaxation import Relaxed, relax

SAME_COST = 1e-9  # relative; sums of prices differ by less than this

_ROUNDING_OF_COSTS = 1e-5
_WHOLE = 1 - 1e-6  # a share that counts as all
_NEGLIGIBLE_LOSS = 1e-5  # m
_NEGLIGIBLE_RANGE = 1e-9  # m3/s
_FLOWS_FIRST = 0.3  # flows are cut while their error is worth more than this times the options'
_SIGHTINGS_IF_STUCK = 3
_LEAST_PRICE = 0.1  # of the mean price of head
_WORK_OF_ANY_PROGRAM = 1000  # columns that take as long as setting one up


def contradicts(bound: float, feasible_cost: float) -> bool:
    """Whether a bound lies above a feasible design's cost by more than rounding."""
    return bound > feasible_cost * (1 + SAME_COST) + _ROUNDING_OF_COSTS


class Region(NamedTuple):
    """The designs and flows that one part of the search covers."""

    bound: float
    serial: int  # breaks ties
    ranges: np.ndarray  # (2, arcs) of the flows
    offered: np.ndarray  # (variables, options)


class BranchAndBound:
    """Call `step` until `is_closed`, or for as long as there is time. `lower_bound` always holds.

    The caller must judge each design that a step gives, since the search may then forget it.

    With `may_blend` (links, options), the bound is on designs whose pipes may be made of several
    of those options, in segments of at least `min_length`.
    """

    def __init__(
        self,
        equations: Equations,
        moments: Sequence[int],
        *,
        may_blend: np.ndarray | None = None,
        min_length: float = 0.0,
    ) -> None:
        if may_blend is None:
            may_blend = np.zeros(equations.cost.shape, bool)
        blends = may_blend.any(axis=1)
        shortest_share = np.ones(equations.links)
        shortest_share[blends] = np.clip(min_length / equations.length[blends], 1e-300, 1)
        self._arcs = arcs = Arcs(equations, moments, shortest_share=shortest_share)
        self._may_blend = np.zeros(arcs.costs.shape, bool)
        self._may_blend[arcs.variable[: equations.links]] = may_blend
        self._decided = len(equations.option_counts)

        offered = arcs.costs < np.inf
        self._dearest = float(np.where(offered, arcs.costs, 0).max(axis=1).sum())
        self._serials = count()
        cheapest = float(arcs.costs.min(axis=1).sum())
        self._regions = [Region(cheapest, next(self._serials), arcs.flow_ranges(offered), offered)]
        self._unresolved = np.inf  # the least bound of the regions that cannot be cut further
        self._sightings: Counter[bytes] = Counter()  # of each design
        self.work = 0  # columns, in all the linear programs so far

    def lower_bound(self, best_cost: float) -> float:
        """No feasible design costs less, given that one costs `best_cost`, which may be inf."""
        lowest = min(self._regions[0].bound if self._regions else np.inf, self._unresolved)
        return best_cost if lowest >= self._cutoff(best_cost) else lowest

    def is_closed(self, best_cost: float) -> bool:
        """Whether no region is left that could be searched and might hold a cheaper design."""
        return not self._regions or self._regions[0].bound >= self._cutoff(best_cost)

    def step(self, best_cost: float) -> np.ndarray | None:
        """Bound the lowest region anew, and cut it in parts. It may give a design (variables,)."""
        arcs = self._arcs
        cutoff = self._cutoff(best_cost)
        region = heapq.heappop(self._regions)
        self.work += _WORK_OF_ANY_PROGRAM
        narrowed = self._narrowed(region)
        if narrowed is None:
            self._check_against(best_cost, region, bound=np.inf)
            return None
        region, corners = narrowed
        usual_cost = min(best_cost, self._dearest) or 1.0
        relaxed = relax(arcs, corners, usual_cost=usual_cost)
        self.work += int(corners.is_distinct.sum())
        if relaxed is None:  # nothing is learnt, so nothing may be pruned
            self._unresolved = min(self._unresolved, region.bound)
            return None
        if relaxed.bound >= cutoff:
            self._check_against(best_cost, region, bound=relaxed.bound)
            return None

        # A blend may hold a little of an option that would be too dear alone.
        is_too_dear = relaxed.bound + relaxed.extra_cost >= cutoff
        may_serve = (self._may_blend & ~is_too_dear).any(axis=1, keepdims=True)
        offered = region.offered & (~is_too_dear | (self._may_blend & may_serve))
        region = region._replace(bound=max(region.bound, relaxed.bound), offered=offered)
        design = self._design_of(offered, relaxed)
        is_stuck = False
        if design is not None and not self._may_blend.any():
            self._sightings[design.tobytes()] += 1
            is_stuck = self._sightings[design.tobytes()] >= _SIGHTINGS_IF_STUCK
        for part in self._parts(region, relaxed, is_stuck=is_stuck):
            heapq.heappush(self._regions, part._replace(serial=next(self._serials)))
        return design

    def _check_against(self, best_cost: float, region: Region, *, bound: float) -> None:
        """If all designs seem dearer than one that holds, the equations are wrong, so no proof."""
        if region.serial == 0 and contradicts(bound, best_cost):
            self._unresolved = region.bound

    def _cutoff(self, best_cost: float) -> float:
        """The bound from which a region holds nothing better."""
        return min(best_cost * (1 - SAME_COST), self._dearest * (1 + SAME_COST) + SAME_COST)

    def _narrowed(self, region: Region) -> tuple[Region, Corners] | None:
        """The region less what cannot carry its flows, and its corners. None if nothing is left."""
        arcs = self._arcs
        low, high = arcs.flow_ranges(region.offered)
        ranges = np.array([np.maximum(low, region.ranges[0]), np.minimum(high, region.ranges[1])])
        tightened = arcs.tightened(ranges) if np.less_equal(*ranges).all() else None
        if tightened is None or (arcs.floor > arcs.ceiling).any():
            return None
        corners = corners_of(arcs, tightened, region.offered)
        has_no_corner = np.ones((arcs.count, arcs.costs.shape[1]), bool)
        has_no_corner[corners.arc, corners.option] = False
        is_impossible = np.zeros_like(region.offered)
        np.logical_or.at(is_impossible, arcs.variable, has_no_corner)
        offered = region.offered & ~is_impossible
        if not offered.any(axis=1).all():
            return None
        is_kept = offered[arcs.variable[corners.arc], corners.option]
        corners = Corners(*(values[is_kept] for values in corners))
        return region._replace(ranges=tightened, offered=offered), corners

    def _design_of(self, offered: np.ndarray, relaxed: Relaxed) -> np.ndarray | None:
        """The relaxation's design, if it takes one whole option of each variable."""
        share = np.where(offered, relaxed.share, -1)
        is_whole = (share.max(axis=1) >= _WHOLE) | (offered.sum(axis=1) == 1)
        return share[: self._decided].argmax(axis=1) if is_whole.all() else None

    # Cutting a region

    def _parts(self, region: Region, relaxed: Relaxed, *, is_stuck: bool) -> Iterator[Region]:
        """Cut the flow or the variable that the relaxation gains most from.

        A design that keeps coming back may fail only in what the relaxation leaves out. No cut of a
        flow would then be rid of it.
        """
        is_single = region.offered.sum(axis=1) == 1
        if is_single.all() and not self._may_blend.any():
            return  # the one design that is left goes to the caller
        has_choice = ~is_single & (region.offered & ~self._may_blend).any(axis=1)
        flow_errors = self._flow_errors(region, relaxed)
        by_chain = np.bincount(self._arcs.chain, flow_errors)
        option_errors = np.where(has_choice, self._option_errors(relaxed), -1)
        if by_chain.max() > max(_FLOWS_FIRST * option_errors.max(), 0) and not is_stuck:
            in_chain = self._arcs.chain == by_chain.argmax()
            yield from _by_flow(region, relaxed, arc=int((flow_errors * in_chain).argmax()))
        elif has_choice.any():
            yield from self._by_option(region, relaxed, variable=int(option_errors.argmax()))
        else:
            self._unresolved = min(self._unresolved, region.bound)

    def _flow_errors(self, region: Region, relaxed: Relaxed) -> np.ndarray:
        """What each arc (arcs,) saves by a loss that its blend of options would not have."""
        arcs = self._arcs
        share = relaxed.share[arcs.variable] * arcs.is_open
        loss, _ = arcs.loss(abs(relaxed.flow)[:, None])
        true_loss = np.sign(relaxed.flow) * (share * loss).sum(axis=1)
        error = abs(true_loss - relaxed.loss)
        is_shut = arcs.may_shut.all(axis=1) & (abs(relaxed.flow) < _NEGLIGIBLE_RANGE)
        can_be_cut = np.diff(region.ranges, axis=0)[0] > _NEGLIGIBLE_RANGE
        counts = (share.sum(axis=1) >= _WHOLE) & ~is_shut & can_be_cut & (error > _NEGLIGIBLE_LOSS)
        # A narrow option that the blend gives only a little of the flow could lose far more.
        error = np.minimum(error, arcs.ceiling.max() - arcs.floor.min())
        # An error without a price may still be all that keeps the region feasible.
        price = relaxed.head_price + _LEAST_PRICE * (relaxed.head_price.mean() + 1)
        return np.where(counts, error * price, 0)

    def _option_errors(self, relaxed: Relaxed) -> np.ndarray:
        """How far the options (variables,) of each blend lie from its cost, on average."""
        costs = np.where(relaxed.share > 1 - _WHOLE, self._arcs.costs, 0)
        share = np.where(relaxed.share > 1 - _WHOLE, relaxed.share, 0)
        mean = (share * costs).sum(axis=1, keepdims=True)
        spread = (share * abs(costs - mean)).sum(axis=1) + SAME_COST * np.count_nonzero(share, 1)
        return np.where((share * self._may_blend).sum(axis=1) >= _WHOLE, 0, spread)

    def _by_option(self, region: Region, relaxed: Relaxed, *, variable: int) -> Iterator[Region]:
        """Part the options that may blend from the rest, or else the cheaper from the dearer."""
        offered = region.offered[variable]
        is_first = self._may_blend[variable]
        if not (offered & is_first).any():
            numbers = np.flatnonzero(offered)
            mean = relaxed.share[variable] @ np.arange(len(offered)) + (1 - _WHOLE)
            is_first = np.arange(len(offered)) <= np.clip(mean, numbers[0], numbers[-2])
        for side in (is_first, ~is_first):
            part = region.offered.copy()
            part[variable] &= side
            yield region._replace(offered=part)


def _by_flow(region: Region, relaxed: Relaxed, *, arc: int) -> Iterator[Region]:
    """Cut an arc's range halfway between its flow and its middle."""
    low, high = region.ranges[:, arc]
    cut = (relaxed.flow[arc] + (low + high) / 2) / 2
    for end in (0, 1):
        ranges = region.ranges.copy()
        ranges[end, arc] = cut
        yield region._replace(ranges=ranges)

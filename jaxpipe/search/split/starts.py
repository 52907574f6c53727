"""The search behind `split`: descents from designs of one size to a pipe, and from random flows."""

import math
from collections.abc import Iterator, Sequence
from zlib import crc32

import numpy as np

from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.on_host.equations import Equations
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import Faults
from jaxpipe.runtime.session import Session
from jaxpipe.search.bounds.pacing import PacedBound
from jaxpipe.search.split.blends import Blend, BlendJudge, laid_links
from jaxpipe.search.split.descent import Descent
from jaxpipe.search.split.program import Offer
from jaxpipe.search.trees.forest import Forest
from jaxpipe.search.trees.sizing import buys_no_other_size

CLOSED_GAP = 1e-4  # of the cost; the margins and the shortest segments account for about this

_WORTH_A_START = 1e-6  # of the cost
_IDLE_STARTS = 60  # without a gain, before a search without a time limit stops
_IDLE_WORK = 5000  # or as many as have this many links in all, if that is fewer
_FEWEST_IDLE_STARTS = 4
_STARTS_BETWEEN_BOUNDS = 8
_RANDOM_EVERY = 3  # starts; the others change a few pipes of the best
_MOST_CHANGED = 4


def sizes_to_blend(problem: Problem, equations: Equations) -> np.ndarray:
    """Mark the options (links, options) of which a pipe may have two: sizes, outside groups."""
    marks = np.zeros(equations.cost.shape, bool)
    for variable in problem.variables:
        is_size = [option.action == "size" for option in variable.options]
        if len(variable.pipes) == 1 and sum(is_size) > 1:
            marks[problem.network.link_index[variable.ids[0]], : len(is_size)] = is_size
    return marks


class SplitSearch:
    """Call `run`. `best` is then the cheapest blend that can be laid, if any beats the starts.

    `starts` are confirmed designs, the best first. All that they do besides sizing stays.
    """

    def __init__(
        self,
        problem: Problem,
        equations: Equations,
        session: Session,
        *,
        starts: Sequence[Design],
        min_length: float,
        seed: int,
    ) -> None:
        self._problem = problem
        self._equations = equations
        self._session = session
        self._starts = starts
        self._min_length = min_length
        self._random = np.random.default_rng([seed, session.evaluations])
        self._judge = BlendJudge(equations, usual_cost=starts[0].cost)
        self._may_blend = sizes_to_blend(problem, equations)
        self._least_share = min_length / np.where(equations.length > 0, equations.length, np.inf)
        self._bound: PacedBound | None = None
        self._record: Blend | None = None  # the best before its segments were seen to
        self.best: Blend | None = None

    @property
    def best_cost(self) -> float:
        if self.best:
            return self.best.cost
        return self._starts[0].cost if self._starts[0].feasible else math.inf

    @property
    def lower_bound(self) -> float:
        """No design of split pipes costs less. It is -inf if nothing is known."""
        return self._bound.lower_bound(self.best_cost) if self._bound else -math.inf

    def run(self, *, with_bound: bool) -> None:
        session = self._session
        equations = self._equations
        every_moment = range(len(equations.moments))
        first = self._judge(self._shares_of(self._starts[0]), every_moment)
        if first is None:
            Faults().warn("the search for split pipes could not solve its start, and did not run.")
            return
        descent = Descent(self._judge, session, start=first)
        # A resumed `design` may have found other duplicates, and so other links.
        if np.array_equal(session.state.get("links", ()), self._link_hashes):
            self._keep(self._judge(session.state["shares"], every_moment))

        earlier_evaluations = session.evaluations
        patience = np.clip(_IDLE_WORK // equations.links, _FEWEST_IDLE_STARTS, _IDLE_STARTS)
        idle = 0
        for number, shares in enumerate(self._shares_to_start_from()):
            cost = self.best_cost
            self._search_from(shares, descent)
            idle = 0 if self.best_cost < cost * (1 - _WORTH_A_START) else idle + 1
            session.evaluations = earlier_evaluations + self._judge.solves
            if with_bound and number % _STARTS_BETWEEN_BOUNDS == 0:
                self._raise_bound(descent.moments, is_first=number == 0)
            is_done = self._is_near_bound() or (session.time_limit is None and idle >= patience)
            if is_done or not self._can_go_on():
                return

    def _shares_to_start_from(self) -> Iterator[np.ndarray]:
        """The designs first. In a tree the flows are fixed, so there is no more to try."""
        yield self._shares_of(self._starts[0])
        while len(looped := self._looped_links()):
            for start in self._starts[1:]:
                yield self._shares_of(start)
                yield self._with_random_sizes(looped)
            self._starts = self._starts[:1]
            yield self._with_random_sizes(looped)
            for _ in range(_RANDOM_EVERY - 1):
                count = self._random.integers(_MOST_CHANGED) + 1
                yield self._with_random_sizes(self._random.choice(looped, count))

    def _search_from(self, shares: np.ndarray, descent: Descent) -> None:
        offer = self._offer(shares)
        blend = descent.optimum(shares, offer)
        to_beat = self._record.merit if self._record and self.best else self.best_cost
        if blend and blend.least_slack >= 0 and blend.merit < to_beat * (1 - _WORTH_A_START):
            self._record = blend
            self._keep(descent.buildable(blend, offer, least_share=self._least_share))

    def _keep(self, blend: Blend | None) -> None:
        if blend and blend.cost < self.best_cost:
            self.best = blend
            self._session.state = {"shares": blend.shares, "links": self._link_hashes}

    @property
    def _link_hashes(self) -> np.ndarray:
        ids = (link.id.encode(errors="replace") for link in self._problem.network.links)
        return np.array(list(map(crc32, ids)), np.uint32)

    def _shares_of(self, design: Design) -> np.ndarray:
        options = self._equations.options_of(np.array(design.options))
        return np.eye(self._equations.cost.shape[1])[options]

    @property
    def _good_shares(self) -> np.ndarray:
        return self._record.shares if self._record else self._shares_of(self._starts[0])

    def _offer(self, shares: np.ndarray) -> Offer:
        """A pipe that is sized may have any sizes, and any other link stays as it is."""
        equations = self._equations
        is_used = shares > 0
        may_blend = self._may_blend & (self._may_blend & is_used).any(axis=1, keepdims=True)
        if self._problem.limits.max_sizes is not None:
            may_blend &= buys_no_other_size(self._problem, equations, is_used)
        for moment in equations.moments if self._problem.has_limit("min_velocity") else ():
            # Behind a segment that is shut, the other would stand still.
            may_blend &= moment.laws.is_open & ~(moment.no_forward | moment.no_reverse)[:, None]
        return Offer(may_blend | is_used, least_share=np.zeros(shares.shape))

    def _looped_links(self) -> np.ndarray:
        """The pipes in the best design's loops that may have other sizes."""
        equations = self._equations
        shares = self._good_shares
        is_laid = laid_links(equations, shares)
        is_free = is_laid & (self._offer(shares).is_offered.sum(axis=1) > 1)
        return np.setdiff1d(
            np.flatnonzero(is_free), Forest.peeled(equations, is_laid=is_laid).links
        )

    def _with_random_sizes(self, links: np.ndarray) -> np.ndarray:
        """The best shares with any size in these links. Their true flows are the random ones."""
        shares = self._good_shares.copy()
        draws = self._offer(shares).is_offered[links] * self._random.random(shares[links].shape)
        shares[links] = draws == draws.max(axis=1, keepdims=True)
        return shares

    def _raise_bound(self, tightest_first: Sequence[int], *, is_first: bool) -> None:
        if is_first and self._can_go_on():
            self._bound = PacedBound.if_possible(
                self._equations,
                tightest_first,
                seconds=self._session.remaining,
                may_blend=self._may_blend,
                min_length=self._min_length,
            )
        if self._bound:
            designs = self._bound.turn(
                lambda: self.best_cost, lambda: not self._is_near_bound() and self._can_go_on()
            )
            for _ in designs:
                pass  # a bound on blends forgets none, so none need be judged

    def _is_near_bound(self) -> bool:
        return self.lower_bound >= self.best_cost * (1 - CLOSED_GAP)

    def _can_go_on(self) -> bool:
        self._session.report(0.0, self.best_cost)
        return not self._session.must_stop()

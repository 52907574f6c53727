"""The search behind `design` where no one set of ladders will do.

That is so with pressure ratings, with several products of one diameter, and under `max_sizes`. Each
epoch then works on the ladders of one offer, and the hall keeps the best of them all.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from jaxpipe.evaluation.confirm import exact_costs
from jaxpipe.evaluation.relaxed.diameter_axis import option_diameters
from jaxpipe.problem.decisions.variable import size_numbers
from jaxpipe.problem.problem import Problem
from jaxpipe.search.common import offers
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.offers import Offer
from jaxpipe.search.design.memetic import Memetic
from jaxpipe.search.design.over_time import MemeticOverTime
from jaxpipe.search.design.shortlists import Shortlists

# An epoch's ratings are for a good design's pressures times one of these, in turn. Below 1, the
# search has to lose some head to earn the cheaper class; above, it may lose less.
_PRESSURE_FACTORS = (1.05, 0.9, 1.2, 0.8, 1.0)
_PROBES = 3  # cheap designs whose pressures the first offer is rated for
_TRIALS_PER_EPOCH = 6  # of new shortlists, before a whole epoch with the best
_LEAST_CAPACITY = 0.85  # of a decision's equivalent diameter, in the options that the polish tries


def needs_narrowing(problem: Problem) -> bool:
    """Whether a problem's options are more than one ladder for each decision."""
    has_rivals = any(variable.has_rival_products for variable in problem.variables)
    return problem.has_ratings or has_rivals or _has_too_many_sizes(problem)


def _has_too_many_sizes(problem: Problem) -> bool:
    most = problem.limits.max_sizes
    return most is not None and max(map(max, size_numbers(problem.variables))) >= most


class Narrowing(Memetic):
    """A Memetic that chooses its ladders anew for each epoch."""

    _guide: np.ndarray | None = None  # a good design of any number of sizes, as option numbers
    _shortlists: Shortlists | None = None

    def epoch(self) -> None:
        offer = self._rated_offer()
        if _has_too_many_sizes(self.problem):
            offer = self._with_best_sizes(offer)
        if self.can_go_on():
            self._use(offer)
            if self._epochs and not self._elite.size and self.hall.pool.score.feasible:
                self.trial_from(self.hall.best[None])
            super().epoch()

    def _with_best_sizes(self, offer: Offer) -> Offer:
        """Try a few new shortlists, and narrow the offer to that of the best design."""
        if self._shortlists is None or self.problem.has_ratings:  # ratings change the offer
            self._use(offer)
            self._guide = self.sketch()
            self._shortlists = Shortlists(
                self.problem,
                offer,
                self._guide,
                earlier=self._shortlists,
                is_cautious=self._epochs % 2 == 0,
            )
        shortlists = self._shortlists
        for _ in range(_TRIALS_PER_EPOCH):
            trial = shortlists.next_to_try(self.hall.best) if self.can_go_on() else None
            if trial is not None:
                self._use(shortlists.narrowed(trial))
                self.trial_from(np.array([self._guide, self.hall.best]))
        return shortlists.narrowed(shortlists.of_design(self.hall.best))

    def _use(self, offer: Offer) -> None:
        # Where nothing holds so far, an option that seems outdone may be what a limit calls for.
        is_stuck = self._epochs % 2 == 1 and not self.hall.pool.score.feasible
        width = self.ladders.options.shape[1]
        self.use_ladders(Ladders(self.problem, every_option=is_stuck, offer=offer, width=width))

    def _rated_offer(self) -> Offer:
        if not (self.problem.has_ratings and self._epochs):
            return self._first_offer
        best = self.hall.best if self._guide is None else self._guide
        factor = _PRESSURE_FACTORS[self._epochs % len(_PRESSURE_FACTORS)]
        offer = offers.rated_for(
            self.problem, factor * offers.pressures_at(self.problem, best.tolist())
        )
        if self.hall.pool.score.feasible:
            for marks, option in zip(offer, best, strict=True):
                marks[option] = True
        return offer

    @cached_property
    def _first_offer(self) -> Offer:
        """Rated for cheap designs. Their pressures are not the widest's: behind a pump, higher."""
        problem = self.problem
        if not (problem.has_ratings and self._seeder):
            return offers.first_offer(problem)
        cheap = self.ladders.designs(self._fresh_designs(is_hasty=True)[:_PROBES])
        pressures = np.max(
            [offers.pressures_at(problem, design) for design in cheap.tolist()], axis=0
        )
        return offers.rated_for(problem, _PRESSURE_FACTORS[0] * pressures)

    def polish(self) -> None:
        """Lower the best design, and then try the cheaper options that are off the ladders."""
        before = self._polished
        super().polish()
        if self._polished != before:
            while self._take_cheaper_options():
                pass
            self._polished = self.hall.pool.score

    def _take_cheaper_options(self) -> bool:
        """Try them one by one, and those that hold together too. Returns whether that saved."""
        best, cost = self.hall.best, self.best_cost
        for designs in self._with_one_cheaper_option(best):
            if self.evaluations_left < 1 or self._is_overdue():
                break
            together = [best]
            for design in self.judge_options(designs).feasible_only().rungs:
                is_new = (design != best) & (together[-1] == best)
                together.append(np.where(is_new, design, together[-1]))
            self.judge_options(np.array(together[2:], best.dtype).reshape(-1, len(best)))
            if self.best_cost < cost:
                return True
        return False

    def _with_one_cheaper_option(self, best: np.ndarray) -> Iterator[np.ndarray]:
        """Batches of such designs, the largest saving first."""
        problem = self.problem
        pressures = offers.pressures_at(problem, best.tolist())
        rated = offers.rated_for(problem, min(_PRESSURE_FACTORS) * pressures)
        changes = []
        for column, diameters in enumerate(option_diameters(problem)):
            own = best[column]
            is_near = rated[column] & (diameters >= _LEAST_CAPACITY * diameters[own])
            changes += [(column, option) for option in np.flatnonzero(is_near[:own])]
        designs = np.tile(best, (len(changes), 1))
        for design, (column, option) in zip(designs, changes, strict=True):
            design[column] = option
        designs = designs[np.argsort(exact_costs(problem, designs), kind="stable")]
        for first in range(0, len(designs), self._judged_per_round):
            yield designs[first : first + self._judged_per_round]


class NarrowingOverTime(Narrowing, MemeticOverTime):
    """The same, where a load case is a run over time."""

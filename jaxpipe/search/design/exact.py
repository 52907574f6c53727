"""What `design` does on the host beside its search: exact trees, layouts, and a lower bound.

Every design that these find goes to the search's judge, like any other.
"""

import math
from functools import cached_property

import numpy as np

from jaxpipe.evaluation.confirm import confirm, verdict
from jaxpipe.evaluation.on_host.equations import equations_of
from jaxpipe.search.bounds.branching import SAME_COST, contradicts
from jaxpipe.search.bounds.pacing import PacedBound
from jaxpipe.search.design.base import DesignSearch
from jaxpipe.search.design.proof import Proof
from jaxpipe.search.trees.layouts import Layouts
from jaxpipe.search.trees.sizing import TreeSizer

_JUDGING_WORK = 1 << 22  # designs times links times cases, in one batch of a tree's designs
_WORK_AFTER_THE_LIMIT = 50_000  # links times cases, up to which branches are still sized then
_LEAST_BUDGET = 4  # evaluations, for a design's branches to be sized

_LAYOUT_SHARE = 0.5  # of the evaluations that are left, and of the time unless it takes all
_STEPS_PER_SPARE_LINK = 10
_STEPS_PER_SPARE_LINK_IF_TIMED = 60
# Time is kept to size this many trees, up to a share of all.
_TREES_TIMED = 6
_SIZING_SHARE = 0.2


class ExactMethods:
    """Each method does nothing on a problem that it cannot take.

    `best_design` is the best tree that was found, as option numbers, for the search to start from.
    """

    def __init__(self, search: DesignSearch, *, seed: int) -> None:
        self._search = search
        self._random = np.random.default_rng(seed)
        self._session = search.session
        self._equations = equations_of(search.problem)
        self._bound_of_trees = -math.inf
        self._bound: PacedBound | None = None
        self._has_tried_bound = False
        self._has_tree_that_holds = False
        self._with_sized_branches: bytes | None = None
        self.best_design: np.ndarray | None = None

    @property
    def lower_bound(self) -> float:
        """No feasible design costs less. It is -inf if nothing is known, and inf if none holds."""
        of_loops = self._bound.lower_bound(self._search.best_cost) if self._bound else -math.inf
        is_refuted = contradicts(self._bound_of_trees, self._search.best_cost)
        return of_loops if is_refuted else max(self._bound_of_trees, of_loops)

    @property
    def has_proof(self) -> bool:
        """Whether the bound has met the best cost, or shown that nothing holds.

        In that case the search first goes on for as long as it comes nearer.
        """
        search = self._search
        may_end = search.best_cost < math.inf or not search.is_improving
        return may_end and self.lower_bound >= search.best_cost * (1 - SAME_COST)

    def size_trees(self) -> Proof | None:
        """If the network is a tree, or one for each source, size it, and perhaps prove that."""
        search = self._search
        if not (self._sizer and self._sizer.covers_all and search.evaluations_left >= 1):
            return None
        optima = self._size(self._sizer, with_bound=True)
        # In a run the judge passes over a design that only just holds, since EPANET may differ by
        # its tolerance. In a tree it cannot, so the verdict alone decides.
        for design in confirm(search.problem, optima):
            if design.feasible and design.cost * (1 - SAME_COST) <= self.lower_bound:
                return [design.options]
        return None

    def size_branches(self) -> bool:
        """Give the best design the cheapest branches for its core. Returns whether that saved."""
        search = self._search
        cost = search.best_cost
        is_new = search.hall.best.tobytes() != self._with_sized_branches
        stopped = self._session.stopped
        is_quick = stopped == "time limit" and search.problem.work <= _WORK_AFTER_THE_LIMIT
        has_room = search.evaluations_left >= _LEAST_BUDGET and (stopped == "finished" or is_quick)
        if self._sizer and cost < math.inf and is_new and has_room:
            designs = self._sizer.with_best_branches(search.hall.best.astype(int))
            search.judge_options(designs)
            self._with_sized_branches = search.hall.best.tobytes()
        return search.best_cost < cost

    def search_layouts(self) -> bool:
        """Where pipes may be omitted, anneal over the trees, and size the best exactly.

        Under one loading a loop seldom pays, so if a tree holds, this may take all the time.
        It returns whether it did.
        """
        search, session = self._search, self._session
        if not self._equations or search.has_had_an_epoch or session.must_stop():
            return False
        layouts = Layouts.if_possible(self._equations)
        if layouts is None:
            return False
        began = session.elapsed
        self._size_layout(layouts.best_trees()[0])  # for a good design early
        session.must_stop()  # on several hosts, this moves the clock on
        to_size = min(_TREES_TIMED * (session.elapsed - began), _SIZING_SHARE * session.remaining)
        takes_all = self._has_tree_that_holds and len(self._equations.moments) == 1
        seconds = session.remaining * (1 if takes_all else _LAYOUT_SHARE)
        deadline = session.elapsed + seconds
        was_timed = self._anneal(layouts, seconds=seconds - to_size)

        for is_laid in layouts.best_trees():
            self._size_layout(is_laid)
            if session.must_stop() or session.elapsed >= deadline:
                break
        if was_timed and takes_all and session.stopped == "finished":
            session.stopped = "time limit"  # what is left is too little to compile a search in
        return was_timed and takes_all

    def raise_bound(self) -> None:
        """Give the branch and bound its turn.

        It has none under a budget of evaluations, which could not count its work. Nor has it with
        runs over time, where the judge may pass over a design that only just holds.
        """
        search = self._search
        is_barred = search.evaluations_left < math.inf or search.problem.runs_over_time
        if not self._equations or is_barred or not search.can_go_on():
            return
        if not self._has_tried_bound:
            self._has_tried_bound = True
            (slack,) = verdict(search.problem, search.hall.best[None]).slack
            self._bound = PacedBound.if_possible(
                self._equations,
                np.argsort(slack, kind="stable").tolist(),
                seconds=self._session.remaining,
            )
        if self._bound:
            for design in self._bound.turn(lambda: search.best_cost, can_go_on=search.can_go_on):
                search.judge_options(design[None])

    @cached_property
    def _sizer(self) -> TreeSizer | None:
        if not self._equations:
            return None
        return TreeSizer(self._search.problem, self._equations, must_stop=self._session.must_stop)

    def _anneal(self, layouts: Layouts, *, seconds: float) -> bool:
        """Cool until the steps or the seconds run out. Returns whether it was the seconds."""
        search, session = self._search, self._session
        is_timed = session.time_limit is not None
        steps_per_link = _STEPS_PER_SPARE_LINK_IF_TIMED if is_timed else _STEPS_PER_SPARE_LINK
        steps = min(steps_per_link * layouts.spare_links, _LAYOUT_SHARE * search.evaluations_left)
        began = session.elapsed
        for step in range(int(steps)):
            session.report(0.0, search.best_cost)
            spent = session.elapsed - began
            if spent >= seconds or session.must_stop():
                return True
            layouts.step(self._random, heat=1 - max(step / steps, spent / seconds))
            session.evaluations += 1
        return False

    def _size_layout(self, is_laid: np.ndarray) -> None:
        assert self._equations
        sizer = TreeSizer(
            self._search.problem,
            self._equations,
            must_stop=self._session.must_stop,
            is_laid=is_laid,
        )
        if sizer.covers_all:
            self._size(sizer, with_bound=False)

    def _size(self, sizer: TreeSizer, *, with_bound: bool) -> list[np.ndarray]:
        """Judge a tree's designs for each loading until an optimum holds, and return the optima."""
        optima = []
        search = self._search
        affordable = max(1, _JUDGING_WORK // search.problem.work)
        for sizing in sizer.whole_trees(self._random, with_bound=with_bound):
            self._bound_of_trees = max(self._bound_of_trees, sizing.lower_bound)
            judged = search.judge_options(sizing.designs[:affordable])
            if not judged.size:
                break  # the later loadings ask more
            optima.append(sizing.designs[0])
            self._has_tree_that_holds |= judged.score.feasible
            if self.best_design is None or (judged.rungs[0] == search.hall.best).all():
                self.best_design = judged.rungs[0].astype(int)
            if (judged.feasible_only().rungs == sizing.designs[0]).all(axis=1).any():
                break
        return optima

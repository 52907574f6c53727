"""The search behind `design` where a load case is a run over time.

A run takes hundreds of solves, so the descents and the local search work on a few held instants of
the best design. What they find may fail over the whole run. So each tile of runs that judges it is
filled up with designs on the way there from the best, some of which hold. Before anything else is
compiled, a few tiles of economic diameters take the savings that are easy.
"""

import math
from collections.abc import Iterator

import numpy as np

from jaxpipe.evaluation.confirm import exact_costs
from jaxpipe.evaluation.for_search.binding import HeldScenarios
from jaxpipe.evaluation.for_search.duty import duty_in
from jaxpipe.evaluation.for_search.judge import Judgement
from jaxpipe.evaluation.for_search.run_judge import RunJudge
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.problem.decisions.as_built import as_built_designs
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime import hosts
from jaxpipe.runtime.session import Session
from jaxpipe.search.common.economic import EconomicDesigns
from jaxpipe.search.common.polish import one_rung_lower
from jaxpipe.search.common.pool import Pool
from jaxpipe.search.common.rounds import GRACE
from jaxpipe.search.design.base import LEAST_SLACK, UNCONFIRMED
from jaxpipe.search.design.breeding import breed
from jaxpipe.search.design.memetic import Memetic

_WORTH_A_TILE = 0.01  # of the cost; economic diameters are tried until two tiles gain less
_IDLE_TILES = 2
_OPENING_SHARE = 0.25  # of the time that is left, at most
_TARGETS = 8  # of a round's results; the designs that fill its tile lie on the way to these
_ECONOMIC_SHARE = 0.25  # of those that fill it

# Of the time that the judge took to compile, the share that a judge of instants would take.
_COMPILING_SHARE = 0.4
_CHILDREN_PER_PLACE = 3  # in a tile; most are no cheaper than their parent

_MOST_EXACT_RUNS = 3  # for one tile; any other design that would be the best is left out
_MOST_KEPT_BACK = 0.5  # of the time that is left


class MemeticOverTime(Memetic):
    """A Memetic whose best design has always been run in float64, and gives the held instants."""

    _judge_kind = RunJudge
    _scenarios_kind = HeldScenarios
    _judge: RunJudge
    _scenarios: HeldScenarios

    def __init__(self, problem: Problem, session: Session, *, seed: int, budget: float) -> None:
        super().__init__(problem, session, seed=seed, budget=budget)
        self._judged_per_round = self._judge.designs_at_once
        self._tile_seconds = 0.0  # that the last whole tile took to judge
        self._best_slack = 0.0
        self._has_long_runs = False  # a best design has seemed to hold in a hurried run
        self._sure_to_hold: list[np.ndarray] = []  # the last best design that needed no hurry

    def _plain_designs(self) -> np.ndarray:
        """The pipes as they are built, and only if those fail, level designs. Some run for long."""
        for rungs in self.as_built():
            if not self._judge.check(self.ladders.designs(rungs)).violation:
                return rungs[None]
        return np.vstack([self.as_built(), super()._plain_designs()])

    def compile(self) -> bool:
        self._try_economic_diameters()
        self._float64_seconds *= _COMPILING_SHARE
        if super().compile():
            return True
        self._breed_by_whole_runs()
        return False

    def _breed_by_whole_runs(self) -> None:
        """Use what time is left, where that is too little to compile the local search."""
        session = self.session
        if session.stopped == "time limit":
            session.stopped = "finished"
        while self.can_go_on():
            count = self._tile_size
            children = breed(
                self._best_rungs[None],
                _CHILDREN_PER_PLACE * count,
                ladders=self.ladders,
                neighbourhoods=self._neighbourhoods,
                random=self._random,
            ).rungs
            cheaper = children[self.ladders.cost(children) < self.best_cost]
            chosen = self._random.permutation(np.unique(cheaper, axis=0))[: count // 2]
            economic = self._around_best().draw(count - len(chosen), self._random)
            self.judge(np.vstack([chosen, economic]))

    def can_go_on(self) -> bool:
        if self._next_tile_is_late() and self.session.stopped == "finished":
            self.session.stopped = "time limit"
        return super().can_go_on()

    def _is_overdue(self) -> bool:
        return super()._is_overdue() or self._next_tile_is_late()

    def _next_tile_is_late(self) -> bool:
        """Whether a tile of runs would end well past the time limit. One may take many seconds."""
        return self._tile_seconds > self.session.remaining + GRACE

    def _try_economic_diameters(self) -> None:
        """Judge tiles of them while they gain enough, and their share of the time lasts."""
        session = self.session
        time_to_keep = session.remaining * (1 - _OPENING_SHARE)
        idle_tiles = 0
        # The first tile saves most, so it runs even if compiling has taken all the time.
        goes_on = self.can_go_on() or session.stopped == "time limit"
        while goes_on:
            before = self.hall.pool.score
            self.judge(self._around_best().draw(self._tile_size, self._random))
            has_gained = self.hall.pool.score.improves_on(before, share=_WORTH_A_TILE)
            idle_tiles = 0 if has_gained else idle_tiles + 1
            is_worthwhile = idle_tiles < _IDLE_TILES and session.remaining >= time_to_keep
            goes_on = is_worthwhile and self.can_go_on()

    @property
    def _tile_size(self) -> int:
        """How many designs to judge at once. A small budget must last for several tiles."""
        return int(min(self._judged_per_round, max(self._budget / 8, 1)))

    def _around_best(self) -> EconomicDesigns:
        duty = duty_in(self.problem, self.hall.best.tolist(), self._scenarios.load_cases[:_TARGETS])
        return EconomicDesigns(self.ladders, self._neighbourhoods, self._best_rungs, duty)

    # Judging

    def _judge_in_order(self, designs: np.ndarray) -> Pool:
        began = self.session.elapsed
        judged = super()._judge_in_order(designs)
        if len(designs) >= self._tile_size:
            self._tile_seconds = self.session.elapsed - began
        self._scenarios.hold(self.hall.best.tolist())
        return judged

    def _judge_results(self, rungs: np.ndarray) -> Pool:
        """Judge the results, with as many designs between them and the best as their tile holds."""
        if self._is_overdue():
            return Pool.empty(self.ladders.variables)
        rungs = rungs[: max(self._tile_size // 4, 1)]
        around = self._around_best()
        spare = self._tile_size - len(rungs)
        on_the_way = int(spare * (1 - _ECONOMIC_SHARE)) if len(rungs) else 0
        parts = [rungs]
        if on_the_way:
            targets = self._random.choice(rungs[:_TARGETS], on_the_way)
            parts.append(around.towards(targets, self._random))
        if spare > on_the_way:
            parts.append(around.draw(spare - on_the_way, self._random))
        return self.judge(np.vstack(parts))

    def _assess(self, designs: np.ndarray) -> Judgement:
        """Judge in the fast model, and then in float64 what would become the best."""
        judgement = super()._assess(designs)
        if self.problem.uncertainty:
            return judgement  # the final verdict is on other samples in any case
        violation = judgement.violation
        cost = exact_costs(self.problem, designs)
        is_cheaper = cost < self.best_cost
        hopeful = [row for row in np.argsort(cost) if is_cheaper[row] and violation[row] == 0]
        violation[hopeful] = UNCONFIRMED
        for row in hopeful[:_MOST_EXACT_RUNS]:
            violation[row] = self._check_as_best(designs[row])
            if violation[row] == 0:
                violation[[other for other in hopeful if cost[other] > cost[row]]] = 0
                break
        return judgement

    def _check_as_best(self, design: np.ndarray) -> float:
        """A design's violation in float64. One that barely holds does not replace a safer one."""
        checked = self._judge.check(design)
        if checked.violation:
            return checked.violation
        if checked.was_hurried:
            self._keep_time_for_long_runs(checked.seconds_per_solve)
        elif checked.slack < LEAST_SLACK <= self._best_slack:
            return UNCONFIRMED
        else:
            self._sure_to_hold = [design]
        self._best_slack = checked.slack
        return 0.0

    def _keep_time_for_long_runs(self, seconds_per_solve: float) -> None:
        """Stop early enough to run the finalists in full, at up to a solve for every second."""
        session = self.session
        has_kept_time = self._has_long_runs
        self._has_long_runs = True
        if has_kept_time or session.time_limit is None:
            return
        seconds_run = sum(case.period.duration for case in self.problem.load_cases if case.period)
        needed = float(hosts.from_all([seconds_per_solve * seconds_run]).max())
        session.time_limit -= min(needed, _MOST_KEPT_BACK * session.remaining)

    def finalists(self, most: int) -> np.ndarray:
        """Where runs are long, only one tile: the best, some of the rest, and one sure to hold."""
        hall = super().finalists(most)
        if not self._has_long_runs:
            return hall
        fallback = self._sure_to_hold or as_built_designs(self.problem.variables)
        room = prepare(self.problem).model(exact=True).designs_per_tile - len(fallback)
        return np.vstack([hall[:: math.ceil(len(hall) / room)], fallback])

    # Polishing

    def _lower_designs(self, rungs: np.ndarray) -> Iterator[np.ndarray]:
        """Whole tiles of designs with one decision a rung lower, those that may hold first."""
        lower = np.vstack([rungs[None][:0], *one_rung_lower(rungs, self.ladders, len(rungs))])
        if self._has_local_search and self._tile_size < len(lower) < self.evaluations_left:
            size = self.designs_per_round
            batches = np.split(lower, range(size, len(lower), size))
            may_hold = np.concatenate([self._local.may_hold(batch) for batch in batches])
            self.session.evaluations += len(lower)
            lower = np.vstack([lower[may_hold], lower[~may_hold]])
        for first in range(0, len(lower), self._tile_size):
            if self.evaluations_left < 1 or self._is_overdue():
                return
            yield lower[first : first + self._tile_size]

"""The search behind `design`: breeding and local search, in epochs.

Each epoch begins with fresh designs from gradient descents. It breeds them among themselves, then
with the elite of the earlier epochs, and then polishes the best design.

The local search works under a few scenarios and in float32. Nothing that it returns enters a pool
before the judge has solved it under all scenarios. A scenario in which it fails then joins the few.
"""

import time
from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from jaxpipe.evaluation.confirm import exact_costs, warm_up
from jaxpipe.evaluation.for_search.binding import RecentScenarios
from jaxpipe.evaluation.for_search.judge import Judge, Judgement
from jaxpipe.evaluation.relaxed.relaxation import relax
from jaxpipe.problem.decisions.as_built import as_built_designs
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime import hosts
from jaxpipe.runtime.compilation import is_at_hand
from jaxpipe.runtime.session import Session
from jaxpipe.search.common import seeding
from jaxpipe.search.common.descent import LeastCost
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods
from jaxpipe.search.common.polish import one_rung_lower, polish
from jaxpipe.search.common.pool import Pool, Score
from jaxpipe.search.common.rounds import GRACE, RoundSize, TimeToCompile, filled, with_quick_steps
from jaxpipe.search.common.seeding import Seeder, Seeds
from jaxpipe.search.design.base import WORTH_AN_EPOCH, DesignSearch
from jaxpipe.search.design.breeding import breed, shaken
from jaxpipe.search.design.early import EarlyDescents
from jaxpipe.search.design.hall import Gain
from jaxpipe.search.design.local_driver import LocalDriver
from jaxpipe.search.design.starts import draw_starts

_WORTH_A_ROUND = WORTH_AN_EPOCH / 10  # the least gain that is a reason for more rounds

_POPULATION = 48
_NICHE = 0.25  # parents differ by this share of the usual distance between an epoch's first designs
_PATIENCE_ALONE = 4  # rounds without a gain, among an epoch's own designs
_PATIENCE_WITH_ELITE = 6
_PATIENCE_IN_A_TRIAL = 1
_PROMISING = 0.99  # of the best cost; a trial that begins under this goes on

_SHORT_LIMIT = 20.0  # seconds; in more there is time to compile the whole search
_COMPILING_PER_TRACING = 3
_LEVEL_DESIGNS = 16  # judged before anything else
_HASTY_STRIDE = 4  # the first epoch goes this many times as fast through the descent
_CHECKS_IN_A_DESCENT = 12  # times that its designs are judged, to find the cases that they break

# Rungs that are added to a continuous design before it is rounded down.
_TO_NEAREST = (0.5, 0.5)
_SLIGHTLY_UP = (0.4, 0.8)
_WELL_UP = (0.9, 2)

# The more decisions, the less of a poor descent a local search can mend. So its runs then begin
# mostly at the cheapest descents.
_DECISIONS_PER_FAVOURITISM = 150
_MOST_FAVOURITISM = 4

# A local search takes one step for every so many decisions, within this range.
_DECISIONS_PER_STEP = 5
_STEPS_RANGE = (50, 150)
_REPAIR_ROUNDS = 8
_REPAIR_STEPS = 25

_JUDGING_WORK = 1 << 22  # designs times scenarios times links, in one round
_FEWEST_JUDGED = 4


class Memetic(DesignSearch):
    """The search for a problem that decides only pipes, and counts only their cost."""

    _judge_kind = Judge
    _scenarios_kind = RecentScenarios

    def __init__(self, problem: Problem, session: Session, *, seed: int, budget: float) -> None:
        super().__init__(problem, session, seed=seed, budget=budget)
        self.ladders = Ladders(problem)
        self._elite = Pool.empty(self.ladders.variables)  # the parents that earlier epochs left
        self._other_elites: dict[bytes, Pool] = {}  # by the options of the ladders that had them

        self._judge = self._judge_kind(problem, seed)
        self._judged_per_round = max(_FEWEST_JUDGED, _JUDGING_WORK // self._judge.work)
        self._scenarios = self._scenarios_kind(problem, self._judge.scenarios)
        self._best_judgement: Judgement | None = None
        self._known_to_fail: set[int] = set()  # hashes of designs
        self._polished: Score | None = None  # of the best design, when the polish last ended

        self._float64_seconds = 0.0  # how long the judge took to compile
        self._is_compiled = False  # already, as far as is known
        self._early: EarlyDescents | None = None  # while it is not, and time is short
        self._seed = seed
        self._has_local_search = False
        self._seeder: Seeder | None = None
        self._seeder_scenarios: Hashable = None  # the version of those in the seeder's model
        if session.resumed:
            self._restore(session.state)

    @cached_property
    def _local(self) -> LocalDriver:
        """The local search. It is made on first use, since an early proof needs none."""
        return LocalDriver(
            self.problem,
            self.ladders,
            self._scenarios,
            most_designs=self._most_designs,
            random=self._random,
        )

    @cached_property
    def _neighbourhoods(self) -> Neighbourhoods:
        return Neighbourhoods(self.problem)

    @property
    def designs_per_round(self) -> int:
        return self._local.size.designs

    @property
    def _best_rungs(self) -> np.ndarray:
        """The best design (variables,) on the ladders, or else the next above it."""
        return self.ladders.rungs(self.hall.best[None])[0]

    def use_ladders(self, ladders: Ladders) -> None:
        """Go on with other ladders, and with the elite that those had, if any."""
        if np.array_equal(ladders.options, self.ladders.options):
            return
        self._other_elites[self.ladders.options.tobytes()] = self._elite
        self._elite = self._other_elites.pop(
            ladders.options.tobytes(), Pool.empty(ladders.variables)
        )
        self.ladders = ladders
        self._known_to_fail.clear()
        self.__dict__.pop("_local", None)  # it is made anew on its next use
        if self._seeder:
            self._seeder = self._make_seeder()

    # Before the first epoch

    def begin(self, start: np.ndarray | None) -> None:
        early: list[np.ndarray] = []
        began = time.monotonic()

        def descend_on_host() -> None:
            # The descents may outlast XLA, so its time is estimated from that of the tracing.
            self._float64_seconds = _COMPILING_PER_TRACING * (time.monotonic() - began)
            early.extend(self._early_designs())

        with self.session.preparing():
            if self._is_pressed_for_time:
                warm_up(self.problem, meanwhile=descend_on_host)
            else:
                self._judge.warm_up()
                self._float64_seconds = time.monotonic() - began
        given = [] if start is None else [start[None].astype(np.int16)]
        resumed = self.hall.pool.rungs[:1]
        first = self.ladders.designs(np.vstack([*early, self._plain_designs()]))
        designs = np.vstack([*given, resumed, first])
        self.judge_options(designs[: len(given) + 2 * self._judged_per_round])

    @property
    def _is_pressed_for_time(self) -> bool:
        """Whether the time limit is short, on a plain search that only the clock will end."""
        problem = self.problem
        is_plain = not (problem.runs_over_time or problem.uncertainty or self.session.resumed)
        is_short = 0 < self.session.remaining < _SHORT_LIMIT and self._budget == np.inf
        # Several hosts must judge the same designs, and only some may have the code at hand.
        return is_plain and is_short and not hosts.is_shared()

    def _early_designs(self) -> Iterator[np.ndarray]:
        """Rungs from the host, unless the devices can begin at once, and soon find better."""
        self._is_compiled = is_at_hand(lambda: self._compile_with(self._make_seeder()))
        if not self._is_compiled:
            self._early = EarlyDescents.of(self.problem, self.ladders, self._seed)
        if self._early:
            yield from self._early.designs(must_stop=lambda: self.session.remaining == 0)

    @property
    def _has_early_design(self) -> bool:
        return bool(self._early and self.hall.pool.score.feasible)

    def _plain_designs(self) -> np.ndarray:
        return self.ladders.level_designs(_LEVEL_DESIGNS)

    def as_built(self) -> np.ndarray:
        """The rungs (n, variables) of the designs that come nearest to the file's own pipes."""
        return self.ladders.rungs(as_built_designs(self.problem.variables))

    def compile(self) -> bool:
        """Compile what the time limit has room for. False if that is not even the local search."""
        if self._is_compiled and not self.session.must_stop():
            has_time = TimeToCompile(discrete=True, seeding=True)
        else:
            is_needed = not self._has_early_design
            has_time = self._time_to_compile(self._float64_seconds, is_needed=is_needed)
        if not (has_time.discrete and self.has_budget):
            self._go_on_early()
            return False
        with self.session.preparing():
            can_seed = self.can_afford(steps=seeding.STEPS, designs=self.designs_per_round)
            if has_time.seeding and can_seed:
                self._seeder = self._make_seeder()
                self._compile_with(self._seeder)
            else:
                self._local.compile(meanwhile=self._descend_on_host)
        self._has_local_search = True
        return True

    def _compile_with(self, seeder: Seeder) -> None:
        """Compile the descents and the local search side by side."""
        seeds = self._first_seeds(seeder, good=np.zeros((0, 0)))
        seeder.compile(seeds, meanwhile=self._local.compile)

    def _descend_on_host(self) -> None:
        """Find more designs for the first epoch to begin at."""
        if self._early:
            self._early.designs(must_stop=lambda: self.session.remaining == 0)

    def _go_on_early(self) -> None:
        """Spend what time is left on more descents on the host."""
        session = self.session
        while self._early and self._early.seconds < session.remaining:
            if session.stopped == "interrupted":
                return
            self.judge(self._early.designs(must_stop=lambda: session.remaining == 0))
            session.report(0, self.best_cost)

    # Epochs

    def start_from(self, design: np.ndarray) -> None:
        self.epoch_from(self.ladders.rungs(design[None])[0])

    def epoch_from(self, rungs: np.ndarray) -> None:
        """An epoch in which every run begins at one design (variables,)."""
        copies = np.tile(rungs, (self.designs_per_round, 1))
        self._evolve(self._round(copies), patience=_PATIENCE_ALONE)

    def trial_from(self, designs: np.ndarray) -> None:
        """A short epoch from around some designs (n, variables), which may be off the ladders."""
        fractional = filled(self.ladders.places(designs), self.designs_per_round)
        lift = self._random.uniform(*_SLIGHTLY_UP, (len(fractional), 1))
        to_beat = self.best_cost
        pool = self._round(self.ladders.clip(fractional + lift))
        is_promising = pool.score.cost < to_beat * _PROMISING < np.inf  # even if it fails so far
        self._evolve(pool, patience=_PATIENCE_IN_A_TRIAL if is_promising else 0)

    def sketch(self) -> np.ndarray:
        """The option numbers of a good design, from one hasty round that is not judged."""
        results = self._search_locally(self._fresh_designs(is_hasty=True), steps=_STEPS_RANGE[1])
        return self.ladders.designs(results.ranked().rungs[0]) if results.size else self.hall.best

    def epoch(self) -> None:
        """An epoch from fresh designs. The first is hasty, unless the host has a good design."""
        if self._best_judgement:
            self._scenarios.refresh(self._best_judgement)
        is_hasty = not (self._elite.size or self._has_early_design)
        rungs = self._fresh_designs(is_hasty=is_hasty)
        self._evolve(self._round(rungs), patience=0 if is_hasty else _PATIENCE_ALONE)
        if not self._epochs and not self.hall.pool.score.feasible:
            # Only now: a benchmark's file may hold a known design, which no search should be given.
            self._elite = self._elite.joined(self.judge(self.as_built()))
        self._epochs += 1
        self._save()

    def _fresh_designs(self, *, is_hasty: bool) -> np.ndarray:
        if self._seeder and self.can_afford(steps=seeding.STEPS, designs=self._seeder.count):
            return self._descend(self._seeder, stride=_HASTY_STRIDE if is_hasty else 1)
        count = self.designs_per_round
        if self._has_early_design and self._epochs:
            return shaken(self._best_rungs, count, ladders=self.ladders, random=self._random)
        if self._early and self._early.found.size and not self._epochs:
            return filled(self.ladders.rungs(self._early.found), count)
        rungs = self.ladders.random_designs(count, self._random)
        rungs[::2] = self._best_rungs
        return rungs

    def _evolve(self, pool: Pool, *, patience: int) -> None:
        """Breed an epoch's first designs alone and then with the elite, renew that, and polish.

        `patience` is that of breeding alone. If it is 0, that stage and the polish are left out.
        """
        niche = _NICHE * _mean_distance(pool.rungs[: 2 * _POPULATION])
        pool = self._breed_until_stalled(pool, niche=niche, patience=patience)
        if self._elite.size:
            pool = self._elite.joined(pool)
            pool = self._breed_until_stalled(pool, niche=niche, patience=_PATIENCE_WITH_ELITE)
        self._elite = _parents(self._elite.joined(pool), niche)
        if patience and self.can_go_on():
            self.polish()

    def _breed_until_stalled(self, pool: Pool, *, niche: float, patience: int) -> Pool:
        """Breed until `patience` rounds in a row bring no gain, and return the last parents."""
        record = pool.score
        idle_rounds = 0
        parents = _parents(pool, niche)
        while parents.size and idle_rounds < patience and self.can_go_on():
            children = breed(
                parents.rungs,
                self.designs_per_round,
                ladders=self.ladders,
                neighbourhoods=self._neighbourhoods,
                random=self._random,
            )
            pool = self._round(children.rungs, tries=children.tries, parents=parents, niche=niche)
            if pool.score.improves_on(record, share=_WORTH_A_ROUND):
                record = pool.score
                idle_rounds = 0
            else:
                idle_rounds += 1
            parents = _parents(pool, niche)
        return parents

    # Gradient descents

    def _make_seeder(self) -> Seeder:
        relaxation = relax(self.problem)
        model = with_quick_steps(self._scenarios.in_one_tile(relaxation.model), self.problem)
        self._seeder_scenarios = self._scenarios.version
        relaxation = replace(relaxation, model=model)
        size = RoundSize.for_model(model, most_designs=self._most_designs)
        return Seeder(LeastCost(), relaxation, self.ladders, size)

    def _first_seeds(self, seeder: Seeder, *, good: np.ndarray) -> Seeds:
        """Seeds before their first step, some of them at the `good` designs (n, variables)."""
        starts, x = draw_starts(
            good,
            seeder.count,
            ladders=self.ladders,
            neighbourhoods=self._neighbourhoods,
            random=self._random,
        )
        return seeder.begin(starts, x)

    def _descend(self, seeder: Seeder, *, stride: int) -> np.ndarray:
        """Fresh designs for a round, from gradient descents."""
        seeds = self._first_seeds(seeder, good=self._elite.feasible_only().rungs)
        steps = seeding.STEPS // stride
        solves = seeding.SOLVES_PER_STEP * self._local.model.lanes
        checks_made = 0
        for span in self._spans(steps, designs=seeder.count, solves=solves):
            if self._seeder_scenarios != self._scenarios.version:
                self._seeder_scenarios = self._scenarios.version
                seeder.model = self._scenarios.in_one_tile(seeder.model)
            seeds = seeder.advance(seeds, span, stride=stride)
            checks_due = span.end * _CHECKS_IN_A_DESCENT // steps
            if self._chooses_cases and checks_due > checks_made:
                checks_made = checks_due
                count = min(seeder.count, self._judged_per_round)
                self.judge(seeder.rounded(seeds, count, self._random, lift=_TO_NEAREST))
        # Rounded well up, they are likely to be feasible before the local search has had its time.
        count = min(self._judged_per_round, _POPULATION)
        self._judge_results(seeder.rounded(seeds, count, self._random, lift=_WELL_UP))
        return seeder.rounded(
            seeds,
            self.designs_per_round,
            self._random,
            lift=_SLIGHTLY_UP,
            favouritism=min(self.ladders.variables / _DECISIONS_PER_FAVOURITISM, _MOST_FAVOURITISM),
        )

    @property
    def _chooses_cases(self) -> bool:
        """Whether the search solves only some of the scenarios, and those are plain load cases.

        A design that fails in one is then infeasible, which is not so if it fails in a sample.
        """
        return self._scenarios.chooses and not self.problem.uncertainty

    # Local search

    def _round(
        self,
        rungs: np.ndarray,
        *,
        tries: np.ndarray | None = None,
        parents: Pool | None = None,
        niche: float = 0,
    ) -> Pool:
        """Search locally from each design, and return the results that were judged, ranked.

        With `parents`, only results that could replace one are judged, and the parents are
        returned among them. Without, the designs are fresh, and get twice as many steps.
        """
        steps = int(np.clip(self.ladders.variables // _DECISIONS_PER_STEP, *_STEPS_RANGE))
        self._scenarios.forget_a_sample(self._random)
        searched = set(self._scenarios.numbers)
        if parents is None:
            results = self._search_locally(rungs, steps=2 * steps)
            return self._with_repairs(self._judge_distinct(results), searched)
        results = self._search_locally(rungs, steps=steps, tries=tries)
        judged = self._judge_results(_newcomers(results, parents, niche)[: self._judged_per_round])
        return parents.joined(self._with_repairs(judged, searched))

    def _with_repairs(self, judged: Pool, searched: set[int]) -> Pool:
        """The `judged` designs, and the results of short searches that try to repair them.

        Those run only while all the designs fail, and judging them has brought up load cases that
        the search before, under the `searched` ones, did not solve.
        """
        if self.problem.uncertainty:
            return judged
        pool = judged
        for _ in range(_REPAIR_ROUNDS):
            all_fail = judged.size and not judged.score.feasible
            has_new_cases = not searched.issuperset(self._scenarios.numbers)
            if not (all_fail and has_new_cases and self.can_go_on()):
                break
            searched = set(self._scenarios.numbers)
            rungs = filled(judged.rungs, self.designs_per_round)
            judged = self._judge_distinct(self._search_locally(rungs, steps=_REPAIR_STEPS))
            pool = pool.joined(judged)
        return pool

    def _search_locally(
        self, rungs: np.ndarray, *, steps: int, tries: np.ndarray | None = None
    ) -> Pool:
        """Each run's best design, unranked and not yet judged, less those known to fail."""
        spans = self._spans(
            steps, designs=self.designs_per_round, solves=self._local.lanes_per_step
        )
        results = self._local.search(rungs, spans, tries)
        may_hold = [hash(row.tobytes()) not in self._known_to_fail for row in results.rungs]
        return results.pick(np.array(may_hold, bool))

    # Judging

    def _judge_distinct(self, results: Pool) -> Pool:
        """Judge the most promising of a local search's results, each design once."""
        distinct = results.ranked().spaced(4 * _POPULATION, spacing=1)
        return self._judge_results(distinct.rungs[: self._judged_per_round])

    def _judge_results(self, rungs: np.ndarray) -> Pool:
        """Judge what a descent or a local search has found, the most promising first."""
        return self.judge(rungs)

    def _assess(self, designs: np.ndarray) -> Judgement:
        return self._judge(designs)

    def judge(self, rungs: np.ndarray) -> Pool:
        """Judge and rank designs, as far as the budget goes, and offer them to the hall."""
        was_feasible = self.hall.pool.score.feasible
        judged = self._judge_in_order(self.ladders.designs(rungs))
        judged = judged._replace(rungs=rungs[: judged.size])
        if was_feasible:
            self._known_to_fail |= {
                hash(row.tobytes()) for row in judged.rungs[judged.violation > 0]
            }
        return judged.ranked()

    def judge_options(self, designs: np.ndarray) -> Pool:
        """As `judge`, for designs that are given, and returned, as option numbers."""
        return self._judge_in_order(designs.astype(np.int16)).ranked()

    def _judge_in_order(self, designs: np.ndarray) -> Pool:
        # The very first design is judged whatever the budget.
        allowed = max(self.evaluations_left, 0 if self.hall.pool.size else 1)
        designs = designs[: int(min(len(designs), allowed))]
        if not len(designs):
            return Pool.empty(self.ladders.variables)
        judgement = self._assess(designs)
        self.session.evaluations += len(designs)
        self._scenarios.learn(judgement)
        judged = Pool(designs, exact_costs(self.problem, designs), judgement.violation)

        self._offer(judged)
        is_best = (designs == self.hall.best).all(axis=1)
        if is_best.any():
            self._best_judgement = judgement.pick([int(is_best.argmax())])
        self._save()
        return judged

    # Polishing

    def polish(self) -> None:
        best = self.hall.pool.score
        if best.feasible and best != self._polished:
            savings = polish(
                self._best_rungs, self.ladders, candidates=self._lower_designs, judge=self.judge
            )
            for _ in savings:
                pass  # the judge has offered each saving to the hall
            self._polished = self.hall.pool.score

    def _lower_designs(self, rungs: np.ndarray) -> Iterator[np.ndarray]:
        """Batches of designs with one decision a rung lower, while budget and time allow."""
        # Under many load cases, a solve under the searched few rules most designs out cheaply.
        screens = self._has_local_search and self._chooses_cases
        size = self.designs_per_round if screens else self._judged_per_round
        for designs in one_rung_lower(rungs, self.ladders, batch_size=size):
            if screens and self.evaluations_left >= size:
                self.session.evaluations += len(designs)
                designs = designs[self._local.may_hold(designs)]
            for first in range(0, len(designs), self._judged_per_round):
                if self.evaluations_left < 1 or self._is_overdue():
                    return
                yield designs[first : first + self._judged_per_round]
            if self._is_overdue():
                return

    def _is_overdue(self) -> bool:
        """Whether even the polish must stop. It may go a little past the time limit."""
        session = self.session
        if not session.must_stop():
            return False
        deadline = (session.time_limit or 0) + GRACE
        return session.stopped == "interrupted" or session.elapsed > deadline

    # Checkpoints

    def _save(self) -> None:
        self.session.state = {
            "history": np.array(self.hall.history, float).reshape(-1, 2),
            "epochs": np.array([self._epochs, self._epoch_of_last_gain]),
            "hall/designs": self.hall.pool.rungs,
            "hall/violation": self.hall.pool.violation,
            "elite/designs": self.ladders.designs(self._elite.rungs),
            "elite/violation": self._elite.violation,
        }

    def _restore(self, state: dict[str, np.ndarray]) -> None:
        hall = state["hall/designs"].astype(np.int16)
        self.hall.pool = Pool(hall, exact_costs(self.problem, hall), state["hall/violation"])
        self.hall.history = [Gain(int(count), cost) for count, cost in state["history"].tolist()]
        rungs = self.ladders.rungs(state["elite/designs"])
        is_on_ladders = (self.ladders.designs(rungs) == state["elite/designs"]).all(axis=1)
        elite = Pool(rungs, self.ladders.cost(rungs), state["elite/violation"])
        self._elite = elite.pick(is_on_ladders)
        self._epochs, self._epoch_of_last_gain = state["epochs"].tolist()


def _mean_distance(designs: np.ndarray) -> float:
    """In how many decisions two of these designs differ, on average."""
    if not len(designs):
        return 0.0
    return float(np.mean([np.count_nonzero(designs != row, axis=1).mean() for row in designs]))


def _parents(pool: Pool, niche: float) -> Pool:
    """The best of a ranked pool that lie at least a niche apart."""
    return pool.spaced(_POPULATION, spacing=niche, fill=True)


def _newcomers(results: Pool, parents: Pool, niche: float) -> np.ndarray:
    """Those of a local search's results that would be new parents, if the judge agreed."""
    # The local search sums violations over places, so they cannot be ranked against the judge's.
    feasible_or_last = np.where(parents.violation > 0, np.inf, 0)
    hopeful = _parents(parents._replace(violation=feasible_or_last).joined(results), niche)
    known = {row.tobytes() for row in parents.rungs}
    return hopeful.rungs[np.array([row.tobytes() not in known for row in hopeful.rungs])]

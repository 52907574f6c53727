"""The search behind `design`, in epochs. Each breeds fresh designs among themselves, then with the best so far.

Chains search under a few scenarios and in float32. Nothing that they return enters a pool before the
judge has seen it under all scenarios, and one that it fails in is searched from then on.
"""

import math
import time
from collections.abc import Iterator
from functools import cached_property

import jax
import numpy as np

from jaxpipe.evaluation.forecast import Forecaster, make_forecaster
from jaxpipe.evaluation.judge import Judge, Verdicts
from jaxpipe.evaluation.margins import FLOAT32_BAND
from jaxpipe.evaluation.model import Cases
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import device_count
from jaxpipe.runtime.session import Session
from jaxpipe.search.common import seeding
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods
from jaxpipe.search.common.rounds import GRACE, Rounds, filled
from jaxpipe.search.design import local_search
from jaxpipe.search.design.breeding import breed
from jaxpipe.search.design.pool import Pool, improves, spaced_rows
from jaxpipe.search.result import KEEP

WORTHWHILE = 1e-5  # a smaller share of the cost is no reason to go on

_POPULATION = 48
_NICHE = 0.25  # of the usual distance between an epoch's first designs
_PATIENCE_ALONE, _PATIENCE_TOGETHER = 4, 6  # rounds without a gain
_HASTE = 4  # times as fast through the relaxation's schedule
_LOOKS = 12  # in a relaxation, for the cases that it breaks
_MENDINGS, _MENDING_STEPS = 8, 25
_FIRST_LEVELS = 16
_JUDGED_PER_ROUND = 1 << 22  # designs times scenarios times links
_FEWEST_JUDGED = 4


class Memetic(Rounds):
    """`hall` holds the best design and its alternatives from the first moment on."""

    def __init__(self, problem: Problem, seed: int, budget: float, session: Session) -> None:
        super().__init__(problem, seed, budget, session)
        self.ladders, self.judge = Ladders(problem), Judge(problem, seed)
        variables = len(problem.variables)
        self.hall, self.elite = Pool.empty(variables), Pool.empty(variables)
        self.history: list[tuple[int, float]] = []
        self.epochs = self.last_gain = 0
        self._seeder: seeding.Seeder | None = None
        self._has_chains, self._judge_seconds = False, 0.0
        self._polished: tuple[float, float] | None = None
        self._failed: set[int] = set()  # hashes
        self._best_verdict: Verdicts | None = None
        if session.resumed:
            self._restore(session.state)

    @cached_property
    def _forecaster(self) -> Forecaster:
        return make_forecaster(
            self.problem, self.ladders.options, self.ladders.top, self.judge.cases_per_tile()
        )

    @cached_property
    def _places(self) -> Neighbourhoods:
        return Neighbourhoods(self.problem)

    @property
    def _capacity(self) -> int:
        return self._forecaster.model.designs_per_tile * device_count()

    @property
    def best_cost(self) -> float:
        return self.hall.score[1] if self.hall.score[0] == 0 else np.inf

    @property
    def spacing(self) -> int:
        """Between alternatives. Where most decisions rest on their lowest rung, good designs differ in few."""
        variables, raised = len(self.ladders.top), np.count_nonzero(self.hall.rungs[:1])
        return min(
            variables, max(2 if variables < 12 else 3, math.ceil(min(variables / 20, raised / 5)))
        )

    def begin(self, start: np.ndarray | None) -> None:
        """Judge a few plain designs, so that there is something to show."""
        with self.session.preparing():
            began = time.monotonic()
            self.judge.warm_up()
            self._judge_seconds = time.monotonic() - began
        given = [] if start is None else [self.ladders.rungs(start[None])]
        levels = self.ladders.levels(_FIRST_LEVELS)[::-1]
        self.admit(
            np.vstack([*given, self.hall.rungs[:1], levels])[: len(given) + 2 * self._judgeable]
        )

    def compile(self) -> bool:
        """As much as the time limit has room for. False if that is not even the chains."""
        chains_fit, seeds_fit = self._has_room(self._judge_seconds)
        with self.session.preparing():
            if not (chains_fit and self.has_budget):
                return False
            blank = np.zeros((self.designs_per_round, len(self.ladders.top)))

            def compile_chains() -> None:
                local_search.advance.compile(
                    *self._arguments(), np.zeros(2, np.int32), *self._start(blank, blank)
                )

            if seeds_fit and self.evaluations_left > 2 * seeding.STEPS * self.designs_per_round:
                self._seeder = seeding.Seeder(
                    self.problem,
                    self.ladders,
                    self._places,
                    self.judge,
                    self._random,
                    self._most_lanes,
                )
                self._seeder.compile(compile_chains)
            else:
                compile_chains()
        self._has_chains = True
        return True

    def improve(self, rungs: np.ndarray) -> None:
        """An epoch that begins at one design."""
        self._evolve(
            self._round(np.tile(rungs, (self.designs_per_round, 1)), None, Pool.empty(len(rungs))),
            _PATIENCE_ALONE,
        )

    def epoch(self) -> None:
        """The first is hasty, so that there is a good design early."""
        if self._best_verdict:
            self.judge.begin_with(self._best_verdict)
        top, hasty = self.ladders.top, not self.elite.size
        if self._seeder and self.evaluations_left > 2 * seeding.STEPS * self._seeder.count:
            rungs = self._seeded(self._seeder, _HASTE if hasty else 1)
        else:
            rungs = self.ladders.clip(
                self._random.random((self.designs_per_round, len(top))) ** 0.5 * (top + 1)
            )
            rungs[::2] = self.hall.rungs[0]
        self._evolve(
            self._round(rungs, None, Pool.empty(len(top))), 0 if hasty else _PATIENCE_ALONE
        )
        self.epochs += 1
        self._save()

    def _seeded(self, seeder: seeding.Seeder, stride: int) -> np.ndarray:
        seeds, steps, looks = (
            seeder.start(self.elite.rungs[self.elite.violation == 0]),
            seeding.STEPS // stride,
            0,
        )
        for span in self._spans(steps, seeder.count, seeding.SOLVES * self._forecaster.model.lanes):
            seeds = seeder.advance(seeds, span, stride)
            if (
                self.judge.chooses
                and not self.problem.uncertainty
                and span[1] * _LOOKS // steps > looks
            ):
                looks = span[1] * _LOOKS // steps
                self.admit(seeder.rounded(seeds, min(seeder.count, self._judgeable), up=(0.5, 0.5)))
        # Rounded well up, they are likely to be feasible before the chains have had their time.
        self.admit(seeder.rounded(seeds, min(self._judgeable, _POPULATION), up=(0.9, 2)))
        return seeder.rounded(seeds, self.designs_per_round)

    def _evolve(self, pool: Pool, patience: int) -> None:
        sample = pool.rungs[: 2 * _POPULATION]
        niche = _NICHE * np.mean(
            [np.count_nonzero(sample != row, axis=1).mean() for row in sample] or [0]
        )
        pool = self._until_stalled(pool, niche, patience)
        if self.elite.size:
            pool = self._until_stalled(self.elite.joined(pool), niche, _PATIENCE_TOGETHER)
        self.elite = self.elite.joined(pool).spaced(_POPULATION, niche, fill=True)
        if patience and self.can_go_on():
            self.polish()

    def _until_stalled(self, pool: Pool, niche: float, patience: int) -> Pool:
        idle, record = 0, pool.score
        while (
            (pool := pool.spaced(_POPULATION, niche, fill=True)).size
            and idle < patience
            and self.can_go_on()
        ):
            pool = self._round(
                *breed(
                    pool.rungs, self.designs_per_round, self.ladders, self._places, self._random
                ),
                pool,
                niche,
            )
            idle, record = (
                (0, pool.score)
                if improves(pool.score, record, WORTHWHILE / 10)
                else (idle + 1, record)
            )
        return pool

    def _round(
        self, rungs: np.ndarray, tries: np.ndarray | None, pool: Pool, niche: float = 0
    ) -> Pool:
        """Run a chain from each design, and return the pool with those of their results that are worth judging."""
        steps = int(np.clip(len(self.ladders.top) // 5, 50, 150)) * (1 if pool.size else 2)
        self.judge.vary(self._random)
        searched, found = (
            set(self.judge.searched),
            self._run_chains(rungs, tries, steps, pool, niche),
        )
        pool = pool.joined(found)
        # If all of them fail in cases that the chains did not know, a few more steps may mend that.
        for _ in range(0 if self.problem.uncertainty else _MENDINGS):
            if not (
                found.size
                and found.score[0]
                and set(self.judge.searched) - searched
                and self.can_go_on()
            ):
                break
            searched, rungs = set(self.judge.searched), filled(found.rungs, self.designs_per_round)
            found = self._run_chains(rungs, None, _MENDING_STEPS, Pool.empty(rungs.shape[1]), 0)
            pool = pool.joined(found)
        return pool

    def _run_chains(
        self, rungs: np.ndarray, tries: np.ndarray | None, steps: int, pool: Pool, niche: float
    ) -> Pool:
        """Those of their results that could enter the pool, judged."""
        settings, state = self._start(rungs, np.zeros(rungs.shape) if tries is None else tries)
        for span in self._spans(
            steps, self.designs_per_round, int(self._arguments()[2]) * self._forecaster.model.lanes
        ):
            state = jax.block_until_ready(
                local_search.advance(*self._arguments(), span, settings, state)
            )
        rungs, violation = (
            self._by_lane(state.best).astype(np.int16),
            self._by_lane(state.violation),
        )
        found = Pool(rungs, self.ladders.cost(rungs), violation.astype(float))
        found = found.pick(
            np.array([hash(row.tobytes()) not in self._failed for row in rungs])
            & (violation < np.inf)
        )
        if pool.size:
            # A chain sums its violations over places, so they say only whether a design may be feasible.
            hopeful = pool._replace(violation=np.where(pool.violation > 0, np.inf, 0)).joined(found)
            known = {row.tobytes() for row in pool.rungs}
            rows = hopeful.rungs[spaced_rows(hopeful.rungs, _POPULATION, niche, fill=True)]
            rows = rows[np.array([row.tobytes() not in known for row in rows])]
        else:
            rows = found.joined().spaced(4 * _POPULATION, 1).rungs
        return self.admit(rows[: self._judgeable])

    def _arguments(self) -> tuple[Forecaster, Cases, np.int32]:
        return self._forecaster, *self.judge.searched_cases(self._forecaster.model)

    def _start(
        self, rungs: np.ndarray, tries: np.ndarray
    ) -> tuple[local_search.LaneSettings, local_search.LocalState]:
        settings = local_search.draw_settings(self._random, self.designs_per_round)
        return self._by_device((settings, local_search.start_state(rungs, tries)))

    @property
    def _judgeable(self) -> int:
        return max(
            _FEWEST_JUDGED,
            _JUDGED_PER_ROUND // (self.judge.count * len(self.problem.network.links)),
        )

    def admit(self, rungs: np.ndarray) -> Pool:
        """Judge these, as far as the budget goes, and offer them to the hall."""
        if not len(
            rungs := rungs[: int(min(len(rungs), max(self.evaluations_left, not self.hall.size)))]
        ):
            return Pool.empty(rungs.shape[1])
        verdicts = self.judge(self.ladders.designs(rungs))
        violation = verdicts.violation
        self.session.evaluations += len(rungs)
        judged, before = Pool(rungs, self.ladders.cost(rungs), violation), self.hall.score
        self._failed |= (
            {hash(row.tobytes()) for row in rungs[violation > 0]} if before[0] == 0 else set()
        )
        self.judge.attend_to(verdicts)
        self.hall = self.hall.joined(judged)
        self.hall = self.hall.spaced(KEEP, self.spacing)
        if (is_best := (rungs == self.hall.rungs[0]).all(1)).any():
            self._best_verdict = Verdicts(*(array[[is_best.argmax()]] for array in verdicts))
        if self.hall.score < before and self.hall.score[0] == 0:
            self.history.append((self.session.evaluations, self.hall.score[1]))
        if improves(self.hall.score, before, WORTHWHILE):
            self.last_gain = self.epochs
        self._save()
        return judged.joined()

    def polish(self) -> None:
        """Until no single decision of the best design can go down a rung."""
        while self._polished != (score := self.hall.score) and score[0] == 0:
            for neighbours in self._smaller(self.hall.rungs[0]):
                if self.evaluations_left < 1 or self._is_overdue():
                    return
                best, judged = self.hall.rungs[0], self.admit(neighbours)
                # Where several savings hold alone, many of them will hold together.
                runs = best + np.cumsum(
                    judged.rungs[judged.violation == 0] - best, axis=0, dtype=np.int16
                )
                self.admit(runs[1:])
                if self.hall.score != score:
                    break
            self._polished = score

    def _smaller(self, rungs: np.ndarray) -> Iterator[np.ndarray]:
        """Batches of the designs in which one decision is a rung lower and cheaper, the largest saving first."""
        rows = np.arange(len(rungs))
        savings = (
            self.ladders.costs[rows, rungs] - self.ladders.costs[rows, np.maximum(rungs - 1, 0)]
        )
        order = np.argsort(-savings, kind="stable")[: np.count_nonzero(savings > 0)]
        # A sample's failure would rule nothing out.
        screens = self._has_chains and self.judge.chooses and not self.problem.uncertainty
        size = self.designs_per_round if screens else self._judgeable
        for first in range(0, len(order), size):
            designs = rungs - (rows == order[first : first + size, None])
            designs = (
                self._not_ruled_out(designs)
                if screens and self.evaluations_left >= size
                else designs
            )
            yield from np.split(designs, range(self._judgeable, len(designs), self._judgeable))

    def _is_overdue(self) -> bool:
        limit = self.session.time_limit
        return self.session.must_stop() and (
            self.session.stopped == "interrupted" or self.session.elapsed > (limit or 0) + GRACE
        )

    def _not_ruled_out(self, rungs: np.ndarray) -> np.ndarray:
        """Those that hold in the searched load cases."""
        batch = filled(rungs, self.designs_per_round)
        settings, state = self._start(batch, np.zeros(batch.shape))
        settings = settings._replace(allowance=np.full_like(settings.allowance, FLOAT32_BAND))
        state = local_search.advance(
            *self._arguments(), np.array([0, 1], np.int32), settings, state
        )
        self.session.evaluations += len(rungs)
        return rungs[self._by_lane(state.violation)[: len(rungs)] == 0]

    def _save(self) -> None:
        state = {
            "history": np.array(self.history, float).reshape(-1, 2),
            "epochs": np.array([self.epochs, self.last_gain]),
        }
        for name, pool in (("hall", self.hall), ("elite", self.elite)):
            state |= {
                f"{name}/designs": self.ladders.designs(pool.rungs),
                f"{name}/violation": pool.violation,
            }
        self.session.state = state

    def _restore(self, state: dict[str, np.ndarray]) -> None:
        def pool(name: str) -> Pool:
            rungs = self.ladders.rungs(state[f"{name}/designs"])
            return Pool(rungs, self.ladders.cost(rungs), state[f"{name}/violation"])

        self.hall, self.elite = pool("hall"), pool("elite")
        self.history = [(int(evaluations), cost) for evaluations, cost in state["history"].tolist()]
        self.epochs, self.last_gain = state["epochs"].tolist()

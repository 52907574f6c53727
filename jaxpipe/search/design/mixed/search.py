"""Islands that breed in rounds, and share the tiles in which their children are judged.

An island breeds alone until it stalls, then with the elite of the earlier ones, and then makes way
for a fresh one. An epoch is as many such lives as there are islands.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.session import Session
from jaxpipe.search.common.pool import Pool
from jaxpipe.search.common.rounds import GRACE, RoundSize
from jaxpipe.search.design.base import DesignSearch
from jaxpipe.search.design.hall import Gain
from jaxpipe.search.design.mixed.breeding import Breeder
from jaxpipe.search.design.mixed.forecast import CostForecast
from jaxpipe.search.design.mixed.islands import Island
from jaxpipe.search.design.mixed.judge import WholeLifeJudge
from jaxpipe.search.result import KEEP

_CHILDREN_PER_VARIABLE = 1.5  # of one island, in a round
_FEWEST_CHILDREN = 64
_DRAWN_PER_CHILD = 6  # most have been seen before, start a pump too often, or cost too much
_WITH_GAINS_SHARE = 0.15
_PATIENCE = 25  # idle rounds
_ROUNDS_IN_DESCENT = 2  # after a gain
_ELITE = 24
_ELITE_MET_SHARE = 0.25  # by one island
_LEAST_ROUNDS = 30  # that a small budget must last for
_WORTH_NEW_FLOWS = 0.003  # of the cost; a lesser gain leaves the pipes' duty much as it was


class _Brood(NamedTuple):
    """An island's children in one round."""

    children: np.ndarray  # (n, variables)
    parents: Pool | None  # of each child; None if they are fresh


class MixedSearch(DesignSearch):
    """Its best design has always been confirmed in float64. Here "rungs" are option numbers."""

    def __init__(self, problem: Problem, session: Session, *, seed: int, budget: float) -> None:
        super().__init__(problem, session, seed=seed, budget=budget)
        self._variables = len(problem.variables)
        self._breeder = Breeder(problem, self._random)
        self._forecast = CostForecast(problem, self._random)
        self._elite = Pool.empty(self._variables)
        self._judge = WholeLifeJudge(problem)
        self._followed = self.hall.pool.score  # of the design whose flows guide the pipes
        self._polished = self.hall.pool.score
        self._round_seconds = 0.0

        wanted = max(_CHILDREN_PER_VARIABLE * self._variables, _FEWEST_CHILDREN)
        count = max(int(self.designs_per_round // wanted), 1)
        self._islands = [Island(self._variables) for _ in range(count)]
        self._brood_size = self.designs_per_round // count
        self._hash_factors = np.random.default_rng(0).integers(2**63, size=self._variables)
        if session.resumed:
            self._restore(session.state)

    @cached_property
    def designs_per_round(self) -> int:
        most = int(np.clip(self._budget / _LEAST_ROUNDS, 1, 1 << 30))
        return RoundSize.for_model(self._judge.model, most_designs=most).designs

    def begin(self, start: np.ndarray | None) -> None:
        with self.session.preparing():
            self._judge.warm_up()
        given = [] if start is None else [start]
        fresh = self._breeder.fresh(self.designs_per_round)
        designs = np.vstack([*given, self._breeder.as_built, fresh])
        judged = self.judge_options(designs[: max(self.designs_per_round, len(given) + 1)])
        self._islands[0].admit(judged.joined(self.hall.pool).joined(self._elite))

    def compile(self) -> bool:
        return True  # judging takes no program but those of `begin`

    def start_from(self, design: np.ndarray) -> None:
        if self.evaluations_left >= 1:
            self._islands[-1].admit(self._judge_in_order(design[None]))

    def can_go_on(self) -> bool:
        session = self.session
        if self._round_seconds > session.remaining + GRACE and session.stopped == "finished":
            session.stopped = "time limit"
        return super().can_go_on()

    # Epochs

    def epoch(self) -> None:
        lives = 0
        while lives < len(self._islands) and self.can_go_on():
            began = self.session.elapsed
            self._round()
            for place, island in enumerate(self._islands):
                if island.idle_rounds > _PATIENCE and self._has_ended(island):
                    self._islands[place] = Island(self._variables)
                    lives += 1
            self._round_seconds = self.session.elapsed - began
        self.polish()
        self._epochs += 1
        self._save()

    def _has_ended(self, island: Island) -> bool:
        """Let a stalled island meet the elite, or else join it."""
        if self._elite.size and not island.has_met_elite:
            island.has_met_elite = True
            island.idle_rounds = 0
            is_met = self._random.random(self._elite.size) < _ELITE_MET_SHARE
            island.admit(self._elite.pick(is_met))
            return False
        self._elite = self._elite.joined(island.best).spaced(_ELITE, spacing=self.hall.spacing)
        return True

    def _round(self) -> None:
        self._follow_the_best()
        broods = self._breed()
        judged = self._judge_in_order(np.vstack([brood.children for brood in broods]))
        first = 0
        for island, brood in zip(self._islands, broods, strict=True):
            children = judged.pick(np.arange(first, first + len(brood.children)))
            first += len(brood.children)
            if brood.parents:
                island.note_gains(children, brood.parents)
                self._forecast.learn(children, brood.parents)
            island.admit(children)

    def _follow_the_best(self) -> None:
        best = self.hall.pool.score
        if self._breeder.pipes and best.improves_on(self._followed, share=_WORTH_NEW_FLOWS):
            self._breeder.pipes.follow(self.hall.best)
            self._followed = best

    def _breed(self) -> list[_Brood]:
        """Each island's next children. One without parents gets fresh designs."""
        count = _DRAWN_PER_CHILD * self._brood_size
        settled = [island for island in self._islands if island.parents.size]
        bred = dict(zip(settled, self._children_of(settled, count), strict=True))
        broods = []
        for island in self._islands:
            brood = bred.get(island) or _Brood(self._breeder.fresh(count), parents=None)
            broods.append(self._worth_judging(island, brood))
        return broods

    def _children_of(self, islands: list[Island], count: int) -> Iterator[_Brood]:
        """So many children for each island. All are bred at once, which takes far less time."""
        if not islands:
            return
        random = self._random
        parents = [island.draw(count, random) for island in islands]
        mates = np.vstack([island.draw(count, random).rungs for island in islands])
        of_all = self._breeder.children(np.vstack([own.rungs for own in parents]), mates)
        for island, own, children in zip(
            islands, parents, np.split(of_all, len(islands)), strict=True
        ):
            rows = np.flatnonzero(random.random(count) < _WITH_GAINS_SHARE)
            with_gains = island.with_gains(own.rungs[rows], random)
            children[rows] = self._breeder.in_standard_form(with_gains)
            yield _Brood(children, own)

    def _worth_judging(self, island: Island, brood: _Brood) -> _Brood:
        """The most promising children that are new to the island."""
        children = brood.children
        hopeful = np.flatnonzero(self._breeder.within_starts(children))
        if brood.parents and island.best.score.feasible:
            misses = self._forecast.misses(
                children,
                brood.parents,
                best_cost=island.best.score.cost,
                is_descending=island.idle_rounds < _ROUNDS_IN_DESCENT,
            )
            hopeful = hopeful[np.argsort(misses[hopeful], kind="stable")]
        hashes = (children @ self._hash_factors).tolist()
        rows: list[int] = []
        for row in hopeful.tolist():
            if hashes[row] not in island.seen and len(rows) < self._brood_size:
                island.seen.add(hashes[row])
                rows.append(row)
        kept = np.array(rows, int)
        return _Brood(children[kept], brood.parents and brood.parents.pick(kept))

    # Judging

    def judge_options(self, designs: np.ndarray) -> Pool:
        # The very first design is judged whatever the budget.
        allowed = max(self.evaluations_left, 0 if self.hall.pool.size else 1)
        return self._judge_in_order(designs[: int(min(len(designs), allowed))]).ranked()

    def _judge_in_order(self, designs: np.ndarray) -> Pool:
        if not len(designs):
            return Pool.empty(self._variables)
        judged = self._judge(designs, best_cost=self.best_cost)
        self.session.evaluations += len(designs)
        self._offer(judged.ranked().first(KEEP))
        self._save()
        return judged

    def polish(self) -> None:
        pipes = self._breeder.pipes
        while pipes and self.hall.pool.score < self._polished and self.hall.pool.score.feasible:
            self._polished = self.hall.pool.score
            lower = self._breeder.in_standard_form(pipes.one_rung_lower(self.hall.best))
            for first in range(0, len(lower), self.designs_per_round):
                if not self.can_go_on():
                    return
                self.judge_options(lower[first : first + self.designs_per_round])

    # Checkpoints

    def _save(self) -> None:
        pools = {"hall": self.hall.pool, "elite": self._elite}
        self.session.state = {
            "history": np.array(self.hall.history, float).reshape(-1, 2),
            "epochs": np.array([self._epochs, self._epoch_of_last_gain]),
        }
        for name, pool in pools.items():
            self.session.state |= {
                f"{name}/designs": pool.rungs,
                f"{name}/cost": pool.cost,
                f"{name}/violation": pool.violation,
            }

    def _restore(self, state: dict[str, np.ndarray]) -> None:
        self.hall.pool, self._elite = (
            Pool(state[f"{name}/designs"], state[f"{name}/cost"], state[f"{name}/violation"])
            for name in ("hall", "elite")
        )
        self.hall.history = [Gain(int(count), cost) for count, cost in state["history"].tolist()]
        self._epochs, self._epoch_of_last_gain = state["epochs"].tolist()
        self._judge.best_is_safe = self.hall.pool.score.feasible

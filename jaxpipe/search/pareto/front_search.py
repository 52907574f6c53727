"""The search behind `pareto`: gradient descents seed the front, and annealing pushes it on."""

import time
from functools import partial

import jax
import numpy as np

from jaxpipe.evaluation.confirm import warm_up
from jaxpipe.evaluation.for_search.deciding import DecidingSamples
from jaxpipe.evaluation.kernels.margins import FLOAT32_BAND, holds
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.relaxed.relaxation import Relaxation, relax
from jaxpipe.evaluation.resilience import exact_resilience, make_resilience_model
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import to_device
from jaxpipe.runtime.session import Session
from jaxpipe.search.common import seeding
from jaxpipe.search.common.descent import Span
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods
from jaxpipe.search.common.rounds import Rounds, RoundSize, filled
from jaxpipe.search.common.seeding import Seeder, Seeds
from jaxpipe.search.pareto import annealing
from jaxpipe.search.pareto.annealing import Annealer, AnnealState, Moves, Targets
from jaxpipe.search.pareto.front import Front, undominated
from jaxpipe.search.pareto.starts import MostResilience, draw_children, draw_descents, draw_targets

_MOST_POINTS_KEPT = 2000
_LEVEL_DESIGNS = 32
_STEPS_PER_DECISION = 2  # of annealing
_STEPS_RANGE = (100, 1000)
_WORK_BETWEEN_SEEDINGS = 10  # times the work that one seeding takes
_ROUNDING_LIFT = (0.4, 0.7)  # rungs that are added to a continuous design before it is floored
_FROM_NEAREST_SHARE = 0.5  # of the runs, while no design is feasible

_FEWEST_ROUNDS = 16
_CORNER_MARGIN = 0.1  # of the front's extent, by which the hypervolume's corner lies beyond it


class FrontSearch(Rounds):
    """Call `begin`, and then `round` as often as wanted.

    The designs of `front` are feasible in float64, or clear of every limit in float32. `nearest`
    is the design with the most slack, for when the front stays empty.
    """

    _WORTHWHILE = 5e-4  # the share of the hypervolume that the later half of the rounds must gain

    def __init__(self, problem: Problem, session: Session, *, seed: int, budget: float) -> None:
        super().__init__(problem, session, seed=seed, budget=budget)
        # A dearer pipe of less capacity may still make a junction's pipes more uniform.
        self.ladders = Ladders(problem, every_option=True)
        self._neighbourhoods = Neighbourhoods(problem)
        self._samples = DecidingSamples(problem, seed) if problem.uncertainty else None
        self._annealer = self._make_annealer()
        model = self._annealer.model
        self._size = RoundSize.for_model(model, most_designs=self._most_designs)
        self._lanes_per_step = model.designs_per_tile * model.case_count
        self._seeder: Seeder | None = None
        self._next_seeding = 0  # the count of evaluations at which descents are next due

        self.front = Front.empty(self.ladders.variables)
        self.nearest = self.ladders.top.astype(np.int16)
        self._nearest_slack = -np.inf
        self._past_fronts: list[Front] = []  # after each round, without their designs
        if session.resumed:
            rungs = self.ladders.rungs(session.state["designs"])
            self.front = Front(rungs, self.ladders.cost(rungs), session.state["resilience"])

    def _make_annealer(self) -> Annealer:
        preparation = prepare(self.problem)
        model = preparation.on_rungs(preparation.model(), self.ladders.options)
        moves = Moves(
            top=self.ladders.top.astype(np.int32),
            neighbours=self._neighbourhoods.nearest(annealing.NEIGHBOURS).astype(np.int32),
        )
        return Annealer(
            model=model,
            resilience_model=make_resilience_model(self.problem, model, self.ladders.options),
            moves=to_device(moves, np.float32),
            steps=np.int32(np.clip(_STEPS_PER_DECISION * self.ladders.variables, *_STEPS_RANGE)),
        )

    @property
    def designs_per_round(self) -> int:
        return self._size.designs

    @property
    def best_cost(self) -> float:
        return float(self.front.cost.min(initial=np.inf))

    @property
    def _fraction_if_unlimited(self) -> float:
        # While the front still moves, a few more rounds are the best guess at what is left.
        rounds = len(self._past_fronts)
        return rounds / (rounds + _FEWEST_ROUNDS)

    @property
    def is_improving(self) -> bool:
        """Whether a search without a time limit should go on."""
        rounds = len(self._past_fronts)
        if rounds < _FEWEST_ROUNDS:
            return True
        front = self.front
        if not front.size:
            return False
        corner = {
            "cost": front.cost[-1] + _CORNER_MARGIN * np.ptp(front.cost) + 1e-9,
            "resilience": front.resilience[0] - _CORNER_MARGIN * np.ptp(front.resilience) - 1e-9,
        }
        half_way = self._past_fronts[rounds // 2]
        return half_way.hypervolume(**corner) < (1 - self._WORTHWHILE) * front.hypervolume(**corner)

    def begin(self) -> bool:
        """Judge a few plain designs, and compile what there is time for. False if nothing fits."""
        levels = self._first_designs()
        with self.session.preparing():
            began = time.monotonic()
            warm_up(self.problem, meanwhile=partial(self._admit_in_float64, levels))
            has_time = self._time_to_compile(time.monotonic() - began)
            self._save()
            if self._samples:
                self._samples.warm_up()
            if not (has_time.discrete and self.has_budget):
                return False
            compile_annealing = partial(self._compile_annealing, levels)
            if has_time.seeding and self._can_afford_seeding:
                objective = MostResilience(self._annealer.resilience_model)
                self._seeder = Seeder(objective, self._relaxation(), self.ladders, self._size)
                self._seeder.compile(self._first_seeds(self._seeder), meanwhile=compile_annealing)
            else:
                compile_annealing()
        return True

    def _relaxation(self) -> Relaxation:
        return relax(self.problem)

    def _first_designs(self) -> np.ndarray:
        affordable = int(np.clip(self.evaluations_left, 1, _LEVEL_DESIGNS))
        return self.ladders.level_designs(_LEVEL_DESIGNS)[:affordable]

    def _compile_annealing(self, rungs: np.ndarray) -> None:
        targets, state = self._start_runs(filled(rungs, self.designs_per_round))
        annealing.advance.compile(self._annealer, Span.of(first=0, count=0), targets, state)

    def round(self) -> None:
        """Anneal from fresh seeds if those are due, and otherwise from the front itself."""
        is_due = self.session.evaluations >= self._next_seeding
        if self._seeder and is_due and self._can_afford_seeding:
            rungs = self._descend(self._seeder)
        else:
            rungs = self._children()
        targets, state = self._start_runs(rungs)
        for span in self._spans(
            int(self._annealer.steps), designs=self.designs_per_round, solves=self._lanes_per_step
        ):
            state = jax.block_until_ready(annealing.advance(self._annealer, span, targets, state))
        self._admit(jax.tree.map(self._size.from_devices, state))
        self.front = self.front.thinned(_MOST_POINTS_KEPT)
        self._past_fronts.append(self.front._replace(rungs=np.zeros(0)))
        self._save()

    # Where the runs begin

    @property
    def _can_afford_seeding(self) -> bool:
        return self.can_afford(steps=seeding.STEPS, designs=self.designs_per_round)

    def _first_seeds(self, seeder: Seeder) -> Seeds:
        """Seeds before their first step. After the first seeding, they aim along the front."""
        has_seeded = self._next_seeding > 0
        starts, x = draw_descents(
            self.front if has_seeded and self.front.size > 1 else None,
            seeder.count,
            ladders=self.ladders,
            cost_floor=float(seeder.domain.cost_floor),
            random=self._random,
        )
        return seeder.begin(starts, x)

    def _descend(self, seeder: Seeder) -> np.ndarray:
        """Fresh designs for a round, from gradient descents."""
        seeds = self._first_seeds(seeder)
        solves = seeding.SOLVES_PER_STEP * self._lanes_per_step
        for span in self._spans(seeding.STEPS, designs=seeder.count, solves=solves):
            seeds = seeder.advance(seeds, span)
        work = seeding.SOLVES_PER_STEP * seeding.STEPS * seeder.count
        self._next_seeding = self.session.evaluations + _WORK_BETWEEN_SEEDINGS * work
        return seeder.rounded(seeds, seeder.count, self._random, lift=_ROUNDING_LIFT)

    def _children(self) -> np.ndarray:
        """Designs for a round: from the front, or while that is empty, `nearest` or random."""
        count = self.designs_per_round
        if self.front.size:
            return draw_children(
                self.front, count, neighbourhoods=self._neighbourhoods, random=self._random
            )
        at_random = self.ladders.random_designs(count, self._random)
        from_nearest = self._random.random((count, 1)) < _FROM_NEAREST_SHARE
        return np.where(from_nearest, self.nearest, at_random)

    def _start_runs(self, rungs: np.ndarray) -> tuple[Targets, AnnealState]:
        targets = draw_targets(self.front, rungs, ladders=self.ladders, random=self._random)
        return self._size.to_devices((targets, annealing.start_state(rungs)))

    # What the runs found

    def _admit(self, runs: AnnealState) -> None:
        """Offer each run's best design to the front. The arrays have the run as their first axis.

        A design that is too near a limit for float32 to decide is solved again in float64.
        """
        rungs = runs.best.astype(np.int16)
        found = Front(rungs, self.ladders.cost(rungs), runs.best_resilience)
        if runs.best_slack.max() > self._nearest_slack:
            self.nearest = rungs[runs.best_slack.argmax()]
            self._nearest_slack = runs.best_slack.max()

        seems_feasible = runs.best_objective > -np.inf
        is_clear = runs.best_slack > FLOAT32_BAND
        is_new = seems_feasible & self.front.lacks(found.cost, found.resilience)
        self._join(found.pick(is_new & is_clear))

        is_still_new = is_new & self.front.lacks(found.cost, found.resilience)
        doubtful = found.pick(is_still_new & ~is_clear)
        if doubtful.size:
            best = doubtful.rungs[undominated(doubtful.cost, doubtful.resilience)]
            affordable = int(np.clip(self.evaluations_left, 1, len(best)))
            self._admit_in_float64(best[:affordable])

    def _admit_in_float64(self, rungs: np.ndarray) -> None:
        """Solve designs (n, variables) in float64, and offer the feasible ones to the front."""
        solved = exact_resilience(self.problem, self.ladders.designs(rungs))
        self.session.evaluations += len(rungs)
        found = Front(rungs, self.ladders.cost(rungs), np.asarray(solved.resilience))
        is_feasible = holds(solved.slack) & (found.resilience > -np.inf)
        self._join(found.pick(is_feasible))

    def _join(self, found: Front) -> None:
        """Add designs that hold to the front. Under uncertainty, they are first judged."""
        if self._samples:
            new = np.flatnonzero(self.front.lacks(found.cost, found.resilience))
            best = new[undominated(found.cost[new], found.resilience[new])]
            others = self._random.permutation(np.setdiff1d(new, best))
            rows = np.append(self._random.permutation(best), others)[: self._samples.affordable]
            found = found.pick(rows[np.argsort(found.cost[rows], kind="stable")])
            found = found.pick(self._samples.are_reliable(self.ladders.designs(found.rungs)))
        self.front = self.front.joined(found)

    def _save(self) -> None:
        self.session.state = {
            "designs": self.ladders.designs(self.front.rungs),
            "resilience": self.front.resilience,
        }

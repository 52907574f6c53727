"""The search behind `pareto`: gradient solves seed the front, and rounds of annealing push it on."""

import time

import jax
import numpy as np

from jaxpipe.evaluation.confirm import warm_up
from jaxpipe.evaluation.margins import FLOAT32_BAND, holds
from jaxpipe.evaluation.model import prepare
from jaxpipe.evaluation.relaxed import relax
from jaxpipe.evaluation.resilience import exact_resilience, make_resilience_model
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import device_count, to_device
from jaxpipe.runtime.session import Session
from jaxpipe.search.common import descent
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods, crossed
from jaxpipe.search.common.randomness import log_uniform
from jaxpipe.search.common.rounds import Rounds, draw_allowances, filled
from jaxpipe.search.common.seeding import SOLVES, STEPS, Seeds, shared_part
from jaxpipe.search.pareto import annealing
from jaxpipe.search.pareto.front import Front, undominated
from jaxpipe.search.pareto.front_seeds import Aims, advance_seeds

_KEPT = 2000
_FIRST_LEVELS = 32
_SEEDED_EVERY = 10  # times the work that seeding takes
_CROSSED_SHARE = 0.3
_SHARP_SHARE = 0.15
_SLOPE_WINDOW = 0.02  # of the front, to each side


class FrontSearch(Rounds):
    """`front` is feasible in float64, or clear of every limit; `nearest` is for when it stays empty."""

    def __init__(self, problem: Problem, seed: int, budget: float, session: Session) -> None:
        super().__init__(problem, seed, budget, session)
        self.ladders, self._places = Ladders(problem, whole=True), Neighbourhoods(problem)
        preparation, top = prepare(problem), self.ladders.top
        self._model = preparation.on_rungs(preparation.model(), self.ladders.options)
        self._resilience_model = make_resilience_model(problem, self._model, self.ladders.options)
        self._solves = self._model.designs_per_tile * len(problem.load_cases)
        nearest = self._places.nearest(annealing.NEIGHBOURS)
        self._moves = to_device(
            annealing.Moves(top.astype(np.int32), nearest.astype(np.int32)), np.float32
        )
        self._steps = int(np.clip(2 * len(top), 100, 1000))
        self.front = Front(np.zeros((0, len(top)), np.int16), np.zeros(0), np.zeros(0))
        self.nearest, self._nearest_slack = top.astype(np.int16), -np.inf
        self._can_seed, self._next_seeding = False, 0.0
        if session.resumed:
            rungs = self.ladders.rungs(session.state["designs"])
            self.front = Front(rungs, self.ladders.cost(rungs), session.state["resilience"])

    @property
    def _capacity(self) -> int:
        return self._model.designs_per_tile * device_count()

    @property
    def best_cost(self) -> float:
        return float(self.front.cost.min(initial=np.inf))

    def begin(self) -> bool:
        """Judge a few plain designs, and compile what the time limit has room for. False if that is nothing."""
        levels = self.ladders.levels(_FIRST_LEVELS)[::-1][
            : int(min(max(self.evaluations_left, 1), _FIRST_LEVELS))
        ]
        with self.session.preparing():
            began = time.monotonic()
            warm_up(self.problem, meanwhile=lambda: self._admit_exactly(levels))
            walks_fit, seeds_fit = self._has_room(time.monotonic() - began)
            self._save()
            if not (walks_fit and self.has_budget):
                return False

            def compile_walks() -> None:
                rungs = filled(levels, self.designs_per_round)
                annealing.anneal.compile(
                    *self._walk_arguments(np.zeros(2, np.int32)), *self._start(rungs)
                )

            self._can_seed = (
                seeds_fit and self.evaluations_left > 2 * STEPS * self.designs_per_round
            )
            if self._can_seed:
                advance_seeds.compile(
                    *self._seed_arguments(),
                    np.zeros(2, np.int32),
                    self._aims(),
                    meanwhile=compile_walks,
                )
            else:
                compile_walks()
        return True

    def round(self) -> None:
        due = (
            self.session.evaluations >= self._next_seeding
            and self.evaluations_left > 2 * STEPS * self.designs_per_round
        )
        targets, state = self._start(self._seeds() if self._can_seed and due else self._children())
        for span in self._spans(self._steps, self.designs_per_round, self._solves):
            state = jax.block_until_ready(
                annealing.anneal(*self._walk_arguments(span), targets, state)
            )
        rungs, objective, resilience, slack = map(self._by_lane, state[2:])
        found = Front(rungs.astype(np.int16), self.ladders.cost(rungs), resilience)
        if slack.max() > self._nearest_slack:
            self.nearest, self._nearest_slack = found.rungs[slack.argmax()], slack.max()
        new = (objective > -np.inf) & self.front.lacks(found.cost, resilience)
        self.front = self.front.joined(found.pick(new & (slack > FLOAT32_BAND)))
        if (
            doubtful := new & (slack <= FLOAT32_BAND) & self.front.lacks(found.cost, resilience)
        ).any():
            rows = found.rungs[doubtful][undominated(found.cost[doubtful], resilience[doubtful])]
            self._admit_exactly(rows[: int(min(len(rows), max(self.evaluations_left, 1)))])
        self.front = self.front.thinned(_KEPT)
        self._save()

    def _save(self) -> None:
        self.session.state = {
            "designs": self.ladders.designs(self.front.rungs),
            "resilience": self.front.resilience,
        }

    def _admit_exactly(self, rungs: np.ndarray) -> None:
        resilience, slack, _ = map(
            np.asarray, exact_resilience(self.problem, self.ladders.designs(rungs))
        )
        self.session.evaluations += len(rungs)
        found = Front(rungs, self.ladders.cost(rungs), resilience)
        self.front = self.front.joined(found.pick((holds(slack)) & (resilience > -np.inf)))

    def _walk_arguments(self, span: np.ndarray) -> tuple[object, ...]:
        return self._model, self._resilience_model, self._moves, np.int32(self._steps), span

    def _seed_arguments(self) -> tuple[object, ...]:
        relaxation = relax(self.problem)
        return relaxation, self._resilience_model, shared_part(self.ladders, relaxation)

    def _aims(self) -> Aims:
        """At first the costs spread over all that there are; later along the front, and somewhat below it."""
        random, count, dtype = self._random, self.designs_per_round, self._model.dtype
        starts, state = jax.device_get(descent.init(self.ladders.knots, count, random, dtype))
        cheapest, dearest = (
            costs(self.ladders.costs, axis=1).sum() + starts.cost_floor
            for costs in (np.min, np.max)
        )
        x, costs = state.x, log_uniform(random, cheapest, dearest, count)
        if self._next_seeding and self.front.size > 1:
            points = self._along(random.random(count) ** 1.5)
            costs = (self.front.cost[points] + starts.cost_floor) * np.where(points == 0, 0.8, 1)
            x = np.where(
                random.random((count, 1)) < 0.5,
                self.ladders.log_diameters(self.front.rungs[points]),
                x,
            )
        step_size = log_uniform(random, 0.03, 0.3, (count, 1))
        numbers = (step_size, log_uniform(random, 1e-6, 1e-3, count), 0 * x, x, 0 * x, 0 * x)
        seeds = Seeds(starts.kind, *(array.astype(dtype) for array in numbers))
        return filled(Aims(seeds, np.log(costs).astype(dtype)), self._capacity)

    def _seeds(self) -> np.ndarray:
        aims, arguments = self._aims(), self._seed_arguments()
        for span in self._spans(STEPS, self.designs_per_round, SOLVES * self._solves):
            aims = jax.block_until_ready(advance_seeds(*arguments, span, aims))
        self._next_seeding = (
            self.session.evaluations + _SEEDED_EVERY * SOLVES * STEPS * self.designs_per_round
        )
        places = self.ladders.places(np.asarray(aims.seeds.x)[: self.designs_per_round])
        return self.ladders.clip(
            np.floor(places + self._random.uniform(0.4, 0.7, (self.designs_per_round, 1)))
        )

    def _along(self, positions: np.ndarray) -> np.ndarray:
        return (
            np.interp(positions, self.front.positions(), np.arange(self.front.size))
            .round()
            .astype(int)
        )

    def _children(self) -> np.ndarray:
        """Points of the front, some with a region from a point nearby. The ends have a share of their own."""
        random, count = self._random, self.designs_per_round
        if not self.front.size:
            plain = self.ladders.clip(
                random.random((count, len(self.nearest))) ** 0.5 * (self.ladders.top + 1)
            )
            return np.where(random.random((count, 1)) < 0.5, self.nearest, plain)
        positions = random.uniform(-0.05, 1.02, count)
        first = self.front.rungs[self._along(positions)]
        second = self.front.rungs[
            self._along(positions + random.normal(0, log_uniform(random, 0.005, 0.2, count)))
        ]
        return np.where(
            random.random((count, 1)) < _CROSSED_SHARE,
            crossed(first, second, self._places, random),
            first,
        )

    def _start(self, rungs: np.ndarray) -> tuple[annealing.Targets, annealing.AnnealState]:
        """Each lane prices cost at about the front's slope where it starts."""
        random, count, cost = self._random, len(rungs), self.ladders.cost(rungs)
        scale = np.maximum(cost, 1e-3 * self.ladders.costs.max(1).sum()) + 1e-9
        slope = 0.3 / scale
        if self.front.size > 2:
            along = self.front.positions()
            window = np.interp(cost, self.front.cost, along) + np.array(
                [[-_SLOPE_WINDOW], [_SLOPE_WINDOW]]
            )
            across, up = (
                np.ptp(np.interp(window, along, values), axis=0) for values in self.front[1:]
            )
            slope = (
                np.where(cost < self.front.cost[0] * 1.002, log_uniform(random, 1, 30, count), 1)
                * up
                / across
            )
        slope *= log_uniform(random, 0.7, 1.4, count)
        # Only a sharp kink at the cost that is aimed at finds the points in the front's hollows.
        kink = np.where(
            random.random(count) < _SHARP_SHARE,
            30,
            log_uniform(random, 1, 4, count) ** random.random(count),
        )
        move = scale / len(self.ladders.top)
        targets = annealing.Targets(
            random.integers(0, 2**32, count, np.uint32),
            cost + move * random.normal(0, log_uniform(random, 0.05, 2, count)),
            slope / kink,
            slope * kink,
            slope * scale * log_uniform(random, 0.003, 0.3, count),
            slope * move * log_uniform(random, 0.001, 0.1, count),
            draw_allowances(random, count),
        )
        return self._by_device((targets, annealing.start_state(rungs)))

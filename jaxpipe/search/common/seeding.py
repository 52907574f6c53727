"""Continuous designs for `design` to round. A fading tax on random districts sends each start's water its own way."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.judge import Judge
from jaxpipe.evaluation.model import MOST_BRED
from jaxpipe.evaluation.relaxed import Relaxation, relax
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import device_count
from jaxpipe.search.common import descent
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods, favoured
from jaxpipe.search.common.randomness import log_uniform
from jaxpipe.search.common.rounds import filled

STEPS = descent.SEARCH_STEPS
SOLVES = 3  # that a step takes as long as

_TAXES = (0.03, 1.0)
_FROM_THE_BEST = 0.5  # the share of starts, once there are good designs
_WEIGHTS_FROM_THE_BEST, _STEP_SIZES_FROM_THE_BEST = (1e-5, 1e-2), (0.02, 0.15)


class Seeds(NamedTuple):
    """All that differs between starts, each with the start as its first axis."""

    kind: Any
    step_size: Any
    weight: Any
    tax: Any
    x: Any
    mu: Any
    nu: Any

    def unpack(self, shared: descent.Starts, taken: Array) -> tuple[descent.Starts, descent.State]:
        starts = shared._replace(
            kind=self.kind, step_size=self.step_size, weight=self.weight, tax=self.tax
        )
        return starts, descent.State(
            self.x, descent.adam().init(self.x)._replace(count=taken, mu=self.mu, nu=self.nu)
        )

    def moved_to(self, state: descent.State) -> "Seeds":
        return self._replace(x=state.x, mu=state.adam.mu, nu=state.adam.nu)


def shared_part(ladders: Ladders, relaxation: Relaxation) -> descent.Starts:
    """What `Seeds` leave out."""
    starts, _ = descent.init(ladders.knots, 1, np.random.default_rng(0), relaxation.model.dtype)
    return starts._replace(kind=None, step_size=None, weight=None)  # type: ignore[arg-type]


@partial(Program, replicated=4)
def _advance(
    relaxation: Relaxation, shared: descent.Starts, span: Array, stride: Array, seeds: Seeds
) -> Seeds:
    starts, state = seeds.unpack(shared, span[0])

    def step(number: Array, state: descent.State) -> descent.State:
        return descent.step(None, relaxation, starts, number * stride, state)

    return seeds.moved_to(lax.fori_loop(span[0], span[1], step, state))


class Seeder:
    def __init__(
        self,
        problem: Problem,
        ladders: Ladders,
        places: Neighbourhoods,
        judge: Judge,
        random: np.random.Generator,
        most: int,
    ) -> None:
        self._ladders, self._places, self._judge, self._random = ladders, places, judge, random
        self._relaxation = relax(problem)
        self._attended: list[int] = []
        self._attend()
        self._capacity = min(self._relaxation.model.designs_per_tile, MOST_BRED) * device_count()
        self.count = min(self._capacity, most)
        self._shared = shared_part(ladders, self._relaxation)

    def _attend(self) -> None:
        if self._attended != sorted(self._judge.searched):
            self._attended = sorted(self._judge.searched)
            self._relaxation = replace(
                self._relaxation, model=self._judge.side_by_side(self._relaxation.model)
            )

    def compile(self, meanwhile: Callable[[], object]) -> None:
        span, stride = np.zeros(2, np.int32), np.int32(1)
        _advance.compile(
            self._relaxation,
            self._shared,
            span,
            stride,
            self.start(np.zeros((0, 0))),
            meanwhile=meanwhile,
        )

    def start(self, best: np.ndarray) -> Seeds:
        """From random diameters, and from some of the `best` designs (n, variables) if there are any."""
        random, dtype = self._random, self._relaxation.model.dtype
        starts, state = jax.device_get(descent.init(self._ladders.knots, self.count, random, dtype))
        spread = partial(log_uniform, random, shape=(self.count, 1))
        x, weight, step_size = state.x, starts.weight, starts.step_size
        if len(best):
            known = random.random((self.count, 1)) < _FROM_THE_BEST
            x = np.where(
                known, self._ladders.log_diameters(best[favoured(len(best), self.count, random)]), x
            )
            weight = np.where(known, spread(*_WEIGHTS_FROM_THE_BEST), weight[:, None])[:, 0]
            step_size = np.where(known, spread(*_STEP_SIZES_FROM_THE_BEST), step_size)
        tax = self._places.fields(self.count, random) * spread(*_TAXES)
        numbers = (array.astype(dtype) for array in (step_size, weight, tax, x, 0 * x, 0 * x))
        return filled(Seeds(starts.kind, *numbers), self._capacity)

    def advance(self, seeds: Seeds, span: np.ndarray, stride: int) -> Seeds:
        """Each step moves `stride` steps along the schedule."""
        self._attend()
        return jax.block_until_ready(
            _advance(self._relaxation, self._shared, span, np.int32(stride), seeds)
        )

    def rounded(self, seeds: Seeds, count: int, up: tuple[float, float] = (0.4, 0.8)) -> np.ndarray:
        """Rungs (count, variables). Each design adds some share of a rung, from the range `up`, and rounds down."""
        places = filled(self._ladders.places(np.asarray(seeds.x)), count)
        return self._ladders.clip(np.floor(places + self._random.uniform(*up, (count, 1))))

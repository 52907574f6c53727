"""Seeds for a discrete search: gradient descents on any objective, rounded to rungs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.relaxed.relaxation import Relaxation
from jaxpipe.runtime.compilation import Program
from jaxpipe.search.common import descent
from jaxpipe.search.common.descent import Domain, Objective, Span, Starts, State
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.rounds import RoundSize, filled

STEPS = descent.SEARCH_STEPS  # rounding makes it needless to settle on the limits
SOLVES_PER_STEP = 3  # a step of the descent takes as long as so many solves


class Seeds(NamedTuple):
    """All that differs between the descents. Each array has the start as its first axis."""

    starts: Starts
    state: State


@partial(Program, replicated=4, no_libraries=True)
def _advance(
    objective: Objective, domain: Domain, span: Span, stride: Array, seeds: Seeds
) -> Seeds:
    state = descent.advance(objective, domain, seeds.starts, seeds.state, span, stride)
    return seeds._replace(state=state)


class Seeder:
    """Runs one round of descents, shared among the devices.

    The `objective` is an argument of a compiled program, so it must be a tree of arrays, such as a
    NamedTuple.
    """

    def __init__(
        self, objective: Objective, relaxation: Relaxation, ladders: Ladders, size: RoundSize
    ) -> None:
        self.domain = descent.make_domain(relaxation, ladders)
        self.count = size.designs
        self.objective = objective
        self._ladders = ladders
        self._capacity = size.capacity

    @property
    def model(self) -> Model:
        """The model that the descents solve. Set it to give them other cases of the same shape."""
        return self.domain.relaxation.model

    @model.setter
    def model(self, model: Model) -> None:
        self.domain = self.domain._replace(relaxation=replace(self.domain.relaxation, model=model))

    def begin(self, starts: Starts, x: np.ndarray) -> Seeds:
        """The seeds for `count` starts at log diameters `x`, before their first step."""

        def in_precision(array: np.ndarray) -> np.ndarray:
            return array.astype(self.model.dtype) if array.dtype.kind == "f" else array

        seeds = jax.tree.map(in_precision, Seeds(starts, State.at_rest(x)))
        return filled(seeds, self._capacity)

    def compile(self, seeds: Seeds, *, meanwhile: Callable[[], object]) -> None:
        """Compile the descent, and call `meanwhile` while XLA works."""
        no_steps = Span.of(first=0, count=0)
        _advance.compile(
            self.objective, self.domain, no_steps, np.int32(1), seeds, meanwhile=meanwhile
        )

    def advance(self, seeds: Seeds, span: Span, *, stride: int = 1) -> Seeds:
        """Take the steps of a span. Each goes `stride` steps along the descent's schedules."""
        moved = _advance(self.objective, self.domain, span, np.int32(stride), seeds)
        return jax.block_until_ready(moved)

    def rounded(
        self,
        seeds: Seeds,
        count: int,
        random: np.random.Generator,
        *,
        lift: tuple[float, float],
        favouritism: float = 1,
    ) -> np.ndarray:
        """The seeds as rungs (count, variables), cut or repeated to `count` designs.

        Each design is raised by a number of rungs drawn from the range `lift`, and rounded down.
        The further `favouritism` is over 1, the more of the designs come from the cheapest seeds.
        """
        fractional = self._ladders.fractional_rungs(np.asarray(seeds.state.x))
        if favouritism > 1:
            distinct = fractional[: self.count]
            cheapest_first = distinct[np.argsort(self._ladders.cost_between(distinct))]
            places = (np.arange(count) / count) ** favouritism
            fractional = cheapest_first[(places * self.count).astype(int)]
        lifted = filled(fractional, count) + random.uniform(*lift, (count, 1))
        return self._ladders.clip(np.floor(lifted))

"""What `design` and `pareto` share: rounds of independent runs, within a time and a budget.

The search's state stays on the host. In each round the devices get one design for each run, take
some steps from it, and give back what they found.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.prepared.preparation import MOST_DESIGNS_PER_ROUND, power_of_two_below
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime import compiling_time, hosts
from jaxpipe.runtime.devices import device_count
from jaxpipe.runtime.session import Session
from jaxpipe.search.common.descent import Span

T = TypeVar("T")

GRACE = 1.0  # seconds past the time limit in which work may be finished

_WORK_PER_CALL = 1 << 22  # lanes times links, on one device
_WORK_PER_STEP = 100_000  # designs times links, on one core
_FEWEST_RUNS_ON_A_CORE = 32  # with fewer, each step costs more for each run
_EVALUATIONS_PER_RUN = 2000  # a small budget goes further in a few long runs than in many short
_FEWEST_RUNS = 2
_FLOAT32_ERROR = 5e-4  # m

# How long programs take to compile, as multiples of the time that the float64 solve took.
_DISCRETE_COMPILING = 1.5
_ALL_COMPILING = 3.0
_DISCRETE_COMPILING_AT_WORST = 3.5
_ALL_COMPILING_AT_WORST = 6.0
_WORTH_SEEDING = 2  # times as long as compiling takes at worst, if there are other good designs
_LEAST_COMPILING = 1.0  # seconds; a program that was cached says little of the next


class RoundSize(NamedTuple):
    """How many designs a round has, and how they are laid over the devices."""

    designs: int
    capacity: int  # the designs that fit in one tile on every device; copies fill what is spare

    @classmethod
    def for_model(cls, model: Model, *, most_designs: int) -> "RoundSize":
        capacity = min(model.designs_per_tile, MOST_DESIGNS_PER_ROUND) * device_count()
        return cls(designs=min(capacity, most_designs), capacity=capacity)

    def to_devices(self, arrays: T) -> T:
        """Split arrays (..., designs) into (devices, ..., designs in a tile)."""

        def split(array: np.ndarray) -> np.ndarray:
            return np.stack(np.split(array, device_count(), axis=-1))

        return jax.tree.map(split, filled(arrays, self.capacity, axis=-1))

    def from_devices(self, array: Any) -> np.ndarray:
        """Join an array (devices, ..., designs in a tile) into (designs, ...), less the filling."""
        return np.concatenate(np.asarray(array), axis=-1).T[: self.designs]


def with_quick_steps(model: Model, problem: Problem) -> Model:
    """The model with fewer designs in a CPU's tile, if the network is large.

    Such a network needs many steps more than it needs many runs.
    """
    if model.system.backend == "levels":
        return model
    affordable = power_of_two_below(_WORK_PER_STEP / len(problem.network.links))
    most = max(affordable, _FEWEST_RUNS_ON_A_CORE)
    return replace(model, designs_per_tile=min(model.designs_per_tile, most))


def without_device_axis(arrays: T) -> T:
    """Inside a program, this device's own part of what `to_devices` gave."""
    return jax.tree.map(lambda array: array[0], arrays)


def with_device_axis(arrays: T) -> T:
    """Inside a program, this device's results as `from_devices` takes them."""
    return jax.tree.map(lambda array: array[None], arrays)


class TimeToCompile(NamedTuple):
    """Which of a search's programs the time limit has room to compile."""

    discrete: bool  # the local search, or the annealing
    seeding: bool  # the gradient descents as well


class Rounds(ABC):
    """A search that works in rounds, until its session stops or its `budget` is spent."""

    def __init__(self, problem: Problem, session: Session, *, seed: int, budget: float) -> None:
        self.problem = problem
        self.session = session
        self._budget = budget
        self._most_designs = int(np.clip(budget / _EVALUATIONS_PER_RUN, _FEWEST_RUNS, 1 << 30))
        # A resumed search must not repeat the draws that it began with.
        self._random = np.random.default_rng([seed, session.evaluations])

    @property
    @abstractmethod
    def designs_per_round(self) -> int:
        """How many runs a round of the discrete search has."""

    @property
    @abstractmethod
    def best_cost(self) -> float:
        """The lowest cost of a feasible design so far; infinite until there is one."""

    @property
    @abstractmethod
    def _fraction_if_unlimited(self) -> float:
        """A guess at the share of the work that is done, if no time limit ends the search."""

    @property
    def evaluations_left(self) -> float:
        """How many more designs the budget allows."""
        return self._budget - self.session.evaluations

    def can_afford(self, *, steps: int, designs: int) -> bool:
        """Whether the budget allows these steps, and as much again for the work that follows."""
        return self.evaluations_left > 2 * steps * designs

    @property
    def has_budget(self) -> bool:
        """Whether the budget allows one step of every run, and judging what they find."""
        return self.evaluations_left >= 2 * self.designs_per_round

    def can_go_on(self) -> bool:
        """Report progress, and say whether there is time and budget for more."""
        fraction = self.session.evaluations / self._budget
        if self.session.time_limit is None:
            fraction = max(fraction, self._fraction_if_unlimited)
        self.session.report(fraction, self.best_cost)
        return not self.session.must_stop() and self.has_budget

    def _spans(self, steps: int, *, designs: int, solves: int) -> Iterator[Span]:
        """The steps in short spans, for as long as time and budget last.

        Each step counts as `designs` evaluations, and takes a device as long as `solves` lanes.
        """
        longest = max(1, _WORK_PER_CALL // (solves * len(self.problem.network.links)))
        taken = 0
        while taken < steps and self.can_go_on():
            affordable = self.evaluations_left / designs - 1  # one step's worth is for judging
            count = int(min(longest, steps - taken, affordable))
            yield Span.of(first=taken, count=count)
            taken += count
            self.session.evaluations += count * designs

    def _time_to_compile(self, float64_seconds: float, *, is_needed: bool = True) -> TimeToCompile:
        """Estimate what can be compiled in time, from how long the float64 solve took to compile.

        A search that `is_needed` for any good answer takes the risk of being a little late. Any
        other compiles its descents only if that leaves them most of the time. If nothing can be
        compiled, this records the time limit as the reason why the search stopped.
        """
        session = self.session
        slowest_host = float(hosts.from_all([float64_seconds]).max())
        unit = max(slowest_host, _LEAST_COMPILING)
        if is_needed:
            for_discrete = _DISCRETE_COMPILING * unit - GRACE
            for_all = _ALL_COMPILING * unit
        else:
            for_discrete = _DISCRETE_COMPILING_AT_WORST * unit
            for_all = _WORTH_SEEDING * _ALL_COMPILING_AT_WORST * unit
        discrete = not session.must_stop() and for_discrete <= session.remaining
        seeding = discrete and for_all < session.remaining
        if not discrete and session.stopped == "finished":
            session.stopped = "time limit"
        if not seeding:
            compiling_time.put_off(_ALL_COMPILING_AT_WORST * unit)
        return TimeToCompile(discrete=discrete, seeding=seeding)


def draw_allowances(random: np.random.Generator, count: int) -> np.ndarray:
    """For each run, the metres by which a limit may seem to be missed in float32.

    Three in four have none. But without any, a limit that is met exactly, as behind a valve, might
    never seem to hold.
    """
    return np.maximum(random.uniform(-3 * _FLOAT32_ERROR, _FLOAT32_ERROR, count), 0)


def filled(arrays: T, count: int, axis: int = 0) -> T:
    """The arrays cut or repeated to `count` designs, since a tile's shape is compiled in."""
    return jax.tree.map(lambda array: np.take(array, np.arange(count), axis, mode="wrap"), arrays)

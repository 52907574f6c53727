"""What `design` and `pareto` share: rounds of independent lanes, within a time limit and a budget of evaluations."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from jaxpipe.problem.problem import Problem
from jaxpipe.runtime import hosts
from jaxpipe.runtime.devices import device_count
from jaxpipe.runtime.session import Session

T = TypeVar("T")

GRACE = 1.0  # seconds past the time limit in which work may be finished

_WORK_PER_CALL = 1 << 22  # lanes times cases times links, on one device
_STEPS_IN_A_BUDGET, _FEWEST_LANES = (
    2000,
    2,
)  # a small budget goes further in a few long searches than in many short
_LEAST_COMPILING = 1.0  # seconds; a program that was cached says little of the next
_WALKS, _WALKS_AND_SEEDS = 1.5, 3.0  # times as long to compile as the float64 solve
_FLOAT32_ERROR = 5e-4  # m


class Rounds(ABC):
    def __init__(self, problem: Problem, seed: int, budget: float, session: Session) -> None:
        self.problem, self.session, self._budget = problem, session, budget
        self._most_lanes = int(np.clip(budget / _STEPS_IN_A_BUDGET, _FEWEST_LANES, 1 << 30))
        self.fraction: Callable[[], float] = lambda: 0.0  # of the work, for the progress
        self._random = np.random.default_rng([seed, session.evaluations])

    @property
    @abstractmethod
    def _capacity(self) -> int:
        """The lanes of a tile on every device."""

    @property
    def designs_per_round(self) -> int:
        """The designs in a round."""
        return min(self._capacity, self._most_lanes)

    @property
    @abstractmethod
    def best_cost(self) -> float:
        """Infinite until a design is feasible."""

    @property
    def evaluations_left(self) -> float:
        """Evaluations."""
        return self._budget - self.session.evaluations

    @property
    def has_budget(self) -> bool:
        """For a step in every lane, and for judging what they find."""
        return self.evaluations_left >= 2 * self.designs_per_round

    def can_go_on(self) -> bool:
        self.session.report(self.fraction(), self.best_cost)
        return not self.session.must_stop() and self.has_budget

    def _spans(self, steps: int, designs: int, solves: int) -> Iterator[np.ndarray]:
        """The steps in short runs, while time and budget last. A step of the `designs` is so many `solves` a device."""
        taken, size = 0, max(1, _WORK_PER_CALL // (solves * len(self.problem.network.links)))
        while taken < steps and self.can_go_on():
            count = int(min(size, steps - taken, self.evaluations_left / designs - 1))
            yield np.array([taken, taken + count], np.int32)
            taken += count
            self.session.evaluations += count * designs

    def _by_device(self, arrays: T) -> T:
        """(..., lanes) as (devices, ..., a tile's lanes)."""
        whole = filled(arrays, self._capacity, axis=-1)
        return jax.tree.map(lambda array: np.stack(np.split(array, device_count(), axis=-1)), whole)

    def _by_lane(self, array: Any) -> np.ndarray:
        """The reverse, with the lane as the first axis."""
        return np.concatenate(np.asarray(array), axis=-1).T[: self.designs_per_round]

    def _has_room(self, first_compilation: float) -> tuple[bool, bool]:
        """Whether there is time to compile the discrete search, and whether for the gradient solves as well.

        If there is not, the time limit has stopped the search.
        """
        session, unit = (
            self.session,
            max(float(hosts.from_all([first_compilation]).max()), _LEAST_COMPILING),
        )
        if session.must_stop():
            return False, False
        if _WALKS * unit > session.remaining + GRACE:
            session.stopped = "time limit"
            return False, False
        return True, _WALKS_AND_SEEDS * unit < session.remaining


def draw_allowances(random: np.random.Generator, lanes: int) -> np.ndarray:
    """Most lanes have none. But without any, a limit that is met exactly, as behind a valve, might never hold."""
    return np.maximum(random.uniform(-3 * _FLOAT32_ERROR, _FLOAT32_ERROR, lanes), 0)


def filled(arrays: T, count: int, axis: int = 0) -> T:
    """Copies of the lanes fill a tile, since its shape is compiled in. They end as their originals do."""
    return jax.tree.map(lambda array: np.take(array, np.arange(count), axis, mode="wrap"), arrays)

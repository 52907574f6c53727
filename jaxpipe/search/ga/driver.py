"""Many independent runs of the genetic algorithm, generation by generation on the device."""

from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.binding import BindingCases
from jaxpipe.evaluation.confirm import verdict, warm_up
from jaxpipe.evaluation.model import Model
from jaxpipe.evaluation.scoring import option_dtype
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import device_count, float64_scope
from jaxpipe.runtime.session import Session
from jaxpipe.search.ga.algorithm import (
    Rates,
    Shape,
    State,
    init,
    step,
)
from jaxpipe.search.ga.archive import SURE, Archive, empty_archive

MAX_POPULATION_BITS = 2**31

_LONGEST_CHUNK = 256  # generations
_BATCH_BITS, _MOST_TILES = 1 << 27, 16
_FULL = 0.9  # the share of a batch's lanes that should hold a design
_GENERATIONS_PER_CHECK = 16  # a power of two
_CONFIRMING_WORK = 1 << 24  # designs times cases times links
_CALLS = 4  # in a chunk on one device; the host prepares one while another runs


@dataclass(frozen=True)
class Evolution:
    """NumPy arrays, with runs on the first axis."""

    archive: Archive
    history: (
        np.ndarray
    )  # (runs, generations + 1, 2) best and mean total cost; NaN where a run did not get


def advance(
    shape: Shape, model: Model, rates: Rates, state: State, first: Array, count: Array
) -> tuple[State, Array]:
    """`count` generations from the one numbered `first`, and their history (longest chunk, runs, 2)."""

    def take_step(done: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, costs = step(shape, model, rates, carry[0], first + done)
        return state, lax.dynamic_update_index_in_dim(
            carry[1], costs.astype(carry[1].dtype), done, 0
        )

    def stored() -> Array:
        return jnp.unpackbits(state.strings, axis=-1, count=shape.bits).astype(bool)

    start = State(lax.cond(first == 0, partial(init, shape, rates), stored), state.archive)
    history = jnp.zeros((_LONGEST_CHUNK, len(state.strings), 2))
    end, history = lax.fori_loop(jnp.int32(0), count, take_step, (start, history))
    return State(jnp.packbits(end.strings, axis=-1), end.archive), history


def _advance_batch(
    shape: Shape, model: Model, rates: Rates, state: State, span: Array
) -> tuple[State, Array]:
    """A device's own batch, whose first generation and count are `span` (1, 2). The history has runs first."""
    state, history = advance(shape, model, rates, state, *span[0])
    return state, history.swapaxes(0, 1)


_advance = Program(_advance_batch, static=1, replicated=1)


def _batch_size(shape: Shape, model: Model, runs: int) -> int:
    """Few runs, so that there are batches for many devices, but enough to fill their tiles.

    It must not depend on the number of devices: other shapes compile to code that may round otherwise.
    """
    tile, population = model.designs_per_tile, shape.population
    most = max(1, min(_BATCH_BITS // shape.bits, _MOST_TILES * tile) // population)
    enough = (
        size
        for size in range(1, most)
        if size * population / (-(-size * population // tile) * tile) >= _FULL
    )
    return -(-runs // -(-runs // next(enough, most)))


class _Runs:
    """All the runs' states, on the host. `saved` holds them too, under the population's size."""

    def __init__(
        self, problem: Problem, shape: Shape, rates: Rates, keep: int, saved: dict[str, np.ndarray]
    ) -> None:
        self.problem, self.shape, self.rates, self._saved = problem, shape, rates, saved
        self._cases = BindingCases(
            problem,
            shape.population * len(rates.generations),
            saved.get(f"{shape.population}/cases"),
        )
        runs, model = len(rates.generations), self._cases.model
        size = int(self._kept("batch_size", np.array(_batch_size(shape, model, runs))))
        parts = np.array_split(np.argsort(rates.generations, kind="stable"), -(-runs // size))
        self.batches = np.array(
            [np.resize(part, size) for part in parts]
        )  # a short one repeats a run
        self.end = rates.generations[self.batches].max(1).astype(np.int64) + 1
        self.next = self._kept("next", np.zeros(len(parts), np.int64))
        blank = empty_archive(runs, keep, len(shape.option_counts), option_dtype(model))
        strings: Any = self._kept(
            "strings", np.zeros((runs, shape.population, -(-shape.bits // 8)), np.uint8)
        )
        self.state = State(strings, self._kept_archive("", blank))
        self._history = self._kept("history", np.zeros((runs, 0, 2)))
        if self._cases.chooses:
            self._kept("cases", self._cases.solved)
            self._trusted = self._kept_archive("trusted/", blank)

    def _kept_archive(self, prefix: str, blank: Archive) -> Archive:
        """The keys belong to the checkpoint format, whatever the fields are called."""

        def kept(key: str, rows: np.ndarray) -> np.ndarray:
            return self._kept(prefix + key, rows.copy())

        return Archive(
            cost=kept("cost", blank.cost),
            signature=kept("signature", blank.signature),
            step=kept("step", blank.step),
            designs=kept("designs", blank.designs),
            least_deficit=kept("least_deficit", blank.least_deficit),
            nearest=kept("nearest", blank.nearest),
        )

    def _kept(self, name: str, blank: np.ndarray) -> np.ndarray:
        return self._saved.setdefault(f"{self.shape.population}/{name}", blank)

    @property
    def history(self) -> np.ndarray:
        return self._history[:, : self.next.max()]

    def has_work(self) -> bool:
        return bool((self.next < self.end).any())

    def arguments(self, batches: np.ndarray, counts: np.ndarray) -> tuple[Any, ...]:
        """A device without a batch gets a copy of another's, and no generations."""
        batches, counts = (
            np.resize(batches, device_count()),
            np.pad(counts, (0, device_count() - len(counts))),
        )
        rates, state = jax.tree.map(
            lambda rows: rows[self.batches[batches].ravel()], (self.rates, self.state)
        )
        return (
            self.shape,
            self._cases.model,
            rates,
            state,
            np.column_stack([self.next[batches], counts]).astype(np.int32),
        )

    def advance(self, generations: int) -> int:
        """Take on the batches that are furthest behind. Returns how many designs that solved."""
        end = self._next_check()
        devices, waiting = device_count(), np.flatnonzero(self.next < end)
        waiting = waiting[(self.next / self.end)[waiting].argsort(kind="stable")][
            : max(2, _CALLS // devices) * devices
        ]
        calls = []
        for batches in np.split(waiting, range(devices, len(waiting), devices)):
            counts = np.minimum(generations, (end - self.next)[batches])
            calls.append((batches, counts, _advance(*self.arguments(batches, counts))))
        solved = 0
        for batches, counts, found in calls:
            by_device = jax.tree.map(
                lambda rows: np.asarray(rows).reshape(devices, -1, *rows.shape[1:]), found
            )
            for device, (batch, count) in enumerate(zip(batches, counts, strict=True)):
                left = self.rates.generations[np.unique(self.batches[batch])] + 1 - self.next[batch]
                solved += self.shape.population * int(np.clip(left, 0, count).sum())
                self._take_in(batch, count, *jax.tree.map(itemgetter(device), by_device))
        self._saved[f"{self.shape.population}/history"] = self.history
        if self._cases.chooses and (self.next >= end).all():
            self._cases.learn(self._check(self.state.archive))
            for trusted, rows in zip(self._trusted, self.state.archive, strict=True):
                trusted[:] = rows
        return solved

    def _next_check(self) -> np.ndarray:
        """Under many cases, all batches meet at fixed generations, so that chunks and devices change nothing."""
        if not self._cases.chooses:
            return self.end
        reached = int(self.next[self.next < self.end].min())
        if reached >= _GENERATIONS_PER_CHECK:
            return np.minimum(
                self.end, (reached // _GENERATIONS_PER_CHECK + 1) * _GENERATIONS_PER_CHECK
            )
        return np.minimum(self.end, 1 << reached.bit_length())

    def _check(self, archive: Archive) -> np.ndarray:
        """Solve each run's best under all cases. If it fails, the run's list goes back to the last that held."""
        runs, costs = np.arange(len(archive.cost)), archive.cost.reshape(len(archive.cost), -1)
        cheapest = archive.designs.reshape(*costs.shape, -1)[runs, costs.argmin(1)]
        has_one = costs.min(1) < np.inf
        designs = np.where(has_one[:, None], cheapest, archive.nearest)
        found = verdict(self.problem, designs)
        failed = ~found.feasible
        for name in ("cost", "signature", "step", "designs"):
            getattr(archive, name)[failed] = getattr(self._trusted, name)[failed]
        archive.nearest[failed], archive.least_deficit[failed] = (
            designs[failed],
            found.violation[failed],
        )
        return found.slack

    def outcome(self) -> Evolution:
        archive = Archive(*(rows.copy() for rows in self.state.archive))
        if self._cases.chooses:
            if self.has_work():
                self._check(archive)
            # What is left is confirmed under all cases, so only so much can be kept.
            work = len(archive.cost) * self.problem.work
            ranked = np.sort(archive.cost.reshape(len(archive.cost), -1), axis=1)[
                :, : max(1, _CONFIRMING_WORK // work)
            ]
            archive.cost[archive.cost > ranked[:, -1, None, None]] = np.inf
        return Evolution(archive, self.history)

    @property
    def best_cost(self) -> float:
        return float(
            (self._trusted if self._cases.chooses else self.state.archive).cost[:, SURE].min()
        )

    def _take_in(self, batch: int, count: int, state: State, costs: np.ndarray) -> None:
        runs, first = self.batches[batch], self.next[batch]
        for whole, part in zip(jax.tree.leaves(self.state), jax.tree.leaves(state), strict=True):
            whole[runs] = part
        if first + count > (room := self._history.shape[1]):
            more = min(2 * (first + count), self.end.max()) - room
            self._history = np.pad(
                self._history, ((0, 0), (0, more), (0, 0)), constant_values=np.nan
            )
        self._history[runs, first : first + count] = costs[:, :count]
        self.next[batch] += count


def evolve(
    problem: Problem,
    shape: Shape,
    rates: Rates,
    keep: int,
    session: Session,
    share: tuple[float, float] = (0, 1),
) -> Evolution:
    """Run to the end, or until the session stops. `share` is this call's part of the session's progress."""
    if shape.population * shape.bits > MAX_POPULATION_BITS:
        raise InputError(
            f"the population may be at most {MAX_POPULATION_BITS // shape.bits:,} on this problem."
        )
    with float64_scope():
        with session.preparing():
            runs = _Runs(problem, shape, rates, keep, session.state)
            if runs.has_work():
                _advance.compile(
                    *runs.arguments(*np.zeros((2, 1), int)), meanwhile=partial(warm_up, problem)
                )
            else:
                warm_up(problem)
        for size in session.chunks(runs.has_work, _LONGEST_CHUNK):
            session.evaluations += runs.advance(size)
            done = runs.next.sum() / runs.end.sum()
            session.report(share[0] + done * (share[1] - share[0]), runs.best_cost)
    return runs.outcome()


def has_begun(session: Session, population: int) -> bool:
    return f"{population}/next" in session.state

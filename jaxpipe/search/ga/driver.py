"""The genetic algorithm's work on the host: keep the runs' states, and send them to the devices.

The runs are split into batches of one size. A call gives each device one batch, which it takes
through a chunk of generations.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpipe.evaluation.confirm import warm_up
from jaxpipe.evaluation.for_search.binding import BindingCases
from jaxpipe.evaluation.for_search.deciding import DECIDING_SAMPLES
from jaxpipe.evaluation.kernels.option_lookup import option_dtype
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.devices import device_count, float64_scope
from jaxpipe.runtime.session import Session
from jaxpipe.search.ga.algorithm import RunInputs, Shape, State
from jaxpipe.search.ga.archive import SURE, Archive, empty_archive
from jaxpipe.search.ga.case_checks import CaseChecks, next_check
from jaxpipe.search.ga.kernel import LONGEST_CHUNK, advance_batches
from jaxpipe.search.ga.sample_checks import SampleChecks
from jaxpipe.search.ga.saved import SavedArrays

MAX_POPULATION_BITS = 2**31  # in all the strings of one run

_BATCH_BITS = 1 << 27  # at most, in all the strings of a batch of several runs
_MOST_TILES = 16  # in a batch of several runs
_FULL_ENOUGH = 0.9  # the share of a batch's lanes that should hold a design
_BATCHES_PER_CHUNK = 4  # shared among the devices
_FEWEST_CALLS = 2  # in a chunk, so that the host prepares one while another runs


@dataclass(frozen=True)
class Evolution:
    """What the runs have come to, as NumPy arrays with runs on the first axis."""

    archive: Archive
    # (runs, generations + 1, 2) the best and mean total cost; NaN in generations not reached
    history: np.ndarray


class _Call(NamedTuple):
    """Batches that were sent to the devices, and their results, which may not be ready yet."""

    batches: np.ndarray  # (busy devices,) the number of each one's batch
    counts: np.ndarray  # (busy devices,) of generations
    results: tuple[State, Array]  # as `advance_batches` gives them


def evolve(
    problem: Problem,
    shape: Shape,
    inputs: RunInputs,
    session: Session,
    *,
    keep: int,
    seed: int,
    progress_from: float = 0,
    progress_to: float = 1,
) -> Evolution:
    """Take every run to its last generation, or as far as the session allows.

    Each list of a run's archive holds `keep` designs. `seed` draws the samples of any uncertainty.
    The session's progress, as a fraction of all its work, goes from `progress_from` to
    `progress_to`.
    """
    if shape.population * shape.bits > MAX_POPULATION_BITS:
        largest = MAX_POPULATION_BITS // shape.bits
        raise InputError(f"the population may be at most {largest:,} on this problem.")
    if problem.uncertainty:
        shape = replace(shape, samples=DECIDING_SAMPLES)
    saved = SavedArrays(session.state, shape.population)
    with float64_scope():
        with session.preparing():
            runs = _Runs(problem, shape, inputs, saved, keep=keep, seed=seed)
            runs.compile()
        for generations in session.chunks(runs.has_work, LONGEST_CHUNK):
            session.evaluations += runs.advance(generations)
            fraction = progress_from + runs.fraction_done * (progress_to - progress_from)
            session.report(fraction, runs.best_cost)
    return runs.outcome()


def has_begun(session: Session, population: int) -> bool:
    """Whether the session, or the checkpoint that it resumes, holds runs of this population."""
    return SavedArrays(session.state, population).get("next") is not None


class _Runs:
    """The states of all the runs of one population size, as NumPy arrays that `saved` shares."""

    def __init__(
        self,
        problem: Problem,
        shape: Shape,
        inputs: RunInputs,
        saved: SavedArrays,
        *,
        keep: int,
        seed: int,
    ) -> None:
        self._problem = problem
        self._shape = shape
        self._inputs = inputs
        self._saved = saved
        runs = len(inputs.generations)
        variables = len(shape.option_counts)
        blank_archive = empty_archive(runs, keep, variables, option_dtype(prepare(problem).model()))
        self._checks = _checks_for(problem, shape.population * runs, saved, blank_archive, seed)

        # The runs in each batch (batches, batch size), and how many generations each batch needs
        # and has done (batches,). Generation 0 counts as one.
        batch_size = saved.resume("batch_size", np.array(_batch_size(shape, self._model, runs)))
        self._runs_in = _split_into_batches(inputs.generations, int(batch_size))
        self._needed = inputs.generations[self._runs_in].max(axis=1).astype(np.int64) + 1
        self._done = saved.resume("next", np.zeros(len(self._runs_in), np.int64))

        string_bytes = math.ceil(shape.bits / 8)
        blank_strings = np.zeros((runs, shape.population, string_bytes), np.uint8)
        self._state = State(
            strings=saved.resume("strings", blank_strings),
            archive=saved.resume_archive(blank_archive),
        )
        self._history_buffer = saved.resume("history", np.zeros((runs, 0, 2)))

    @property
    def _model(self) -> Model:
        return self._checks.model if self._checks else prepare(self._problem).model()

    def has_work(self) -> bool:
        """Whether any batch has generations left."""
        return bool((self._done < self._needed).any())

    @property
    def fraction_done(self) -> float:
        """The share of all the batches' generations that is done."""
        return self._done.sum() / self._needed.sum()

    @property
    def best_cost(self) -> float:
        """The least cost of a design that is surely feasible, or infinity if there is none."""
        archive = self._checks.trusted if self._checks else self._state.archive
        return float(archive.cost[:, SURE].min())

    @property
    def _history(self) -> np.ndarray:
        """The history (runs, generations, 2), as far as any run has come."""
        return self._history_buffer[:, : self._done.max()]

    def compile(self) -> None:
        """Compile the float64 confirmation, and the generations too unless none is left."""
        confirmation = self._checks.warm_up if self._checks else partial(warm_up, self._problem)
        if not self.has_work():
            confirmation()
            return
        arguments = self._arguments(batches=np.zeros(1, int), counts=np.zeros(1, int))
        advance_batches.compile(*arguments, meanwhile=confirmation)

    def advance(self, generations: int) -> int:
        """Take the batches that are furthest behind through up to so many generations.

        Returns how many designs that solved.
        """
        stops = self._next_stops()
        chosen = self._furthest_behind(stops)
        devices = device_count()
        # Every call is made before any is waited for, so that the devices are never idle.
        calls = []
        for start in range(0, len(chosen), devices):
            batches = chosen[start : start + devices]
            counts = np.minimum(generations, stops[batches] - self._done[batches])
            results = advance_batches(*self._arguments(batches, counts))
            calls.append(_Call(batches, counts, results))
        solved = sum(self._take_in(call) for call in calls)

        self._saved.put("history", self._history)
        if self._checks and (self._done >= stops).all():
            self._checks.check(self._state.archive)
        return solved

    def outcome(self) -> Evolution:
        """What the runs have found so far. Their own state is left as it is, to be resumed."""
        archive = jax.tree.map(np.copy, self._state.archive)
        if self._checks:
            if self.has_work():  # stopped early, so perhaps between two checks
                self._checks.roll_back_failures(archive)
            self._checks.trim(archive)
        return Evolution(archive=archive, history=self._history)

    def _next_stops(self) -> np.ndarray:
        """After how many generations each batch must stop (batches,): at its end, or a check."""
        if not self._checks:
            return self._needed
        unfinished = self._done < self._needed
        slowest = int(self._done[unfinished].min())
        return np.minimum(self._needed, next_check(slowest))

    def _furthest_behind(self, stops: np.ndarray) -> np.ndarray:
        """The batches for one chunk: of those short of their stops, the least advanced."""
        waiting = np.flatnonzero(self._done < stops)
        fraction_done = self._done[waiting] / self._needed[waiting]
        in_order = waiting[fraction_done.argsort(kind="stable")]
        devices = device_count()
        calls = max(_FEWEST_CALLS, _BATCHES_PER_CHUNK // devices)
        return in_order[: calls * devices]

    def _arguments(self, batches: np.ndarray, counts: np.ndarray) -> tuple[Any, ...]:
        """The arguments of `advance_batches`, to take these batches through `counts` generations.

        A device without a batch gets a copy of another's, and no generations.
        """
        devices = device_count()
        batches = np.resize(batches, devices)
        counts = np.pad(counts, (0, devices - len(counts)))
        spans = np.column_stack([self._done[batches], counts]).astype(np.int32)
        own_rows = itemgetter(self._runs_in[batches].ravel())
        inputs = jax.tree.map(own_rows, self._inputs)
        state = jax.tree.map(own_rows, self._state)
        return self._shape, self._model, inputs, state, spans

    def _take_in(self, call: _Call) -> int:
        """Wait for a call, and store its results. Returns how many designs it solved."""
        devices = device_count()

        def split_by_device(rows: Array) -> np.ndarray:
            return np.asarray(rows).reshape(devices, -1, *rows.shape[1:])

        by_device = jax.tree.map(split_by_device, call.results)
        solved = 0
        for device, (batch, count) in enumerate(zip(call.batches, call.counts, strict=True)):
            state, history = jax.tree.map(itemgetter(device), by_device)
            solved += self._designs_solved(batch, count)
            self._store_state(batch, state)
            self._store_history(batch, history[:, :count])
            self._done[batch] += count
        return solved

    def _designs_solved(self, batch: int, count: int) -> int:
        """The designs in a batch's next `count` generations, without repeated or ended runs."""
        runs = np.unique(self._runs_in[batch])
        generations_left = self._inputs.generations[runs] + 1 - self._done[batch]
        return self._shape.population * int(np.clip(generations_left, 0, count).sum())

    def _store_state(self, batch: int, state: State) -> None:
        """Write a batch's strings and archives into those of all the runs."""
        runs = self._runs_in[batch]
        for whole, part in zip(jax.tree.leaves(self._state), jax.tree.leaves(state), strict=True):
            whole[runs] = part

    def _store_history(self, batch: int, costs: np.ndarray) -> None:
        """Append costs (batch size, generations, 2) to the histories of a batch's runs."""
        start = self._done[batch]
        end = start + costs.shape[1]
        room = self._history_buffer.shape[1]
        if end > room:
            # It grows as needed, since a timed run may ask for billions of generations.
            more = min(2 * end, self._needed.max()) - room
            padding = ((0, 0), (0, more), (0, 0))
            self._history_buffer = np.pad(self._history_buffer, padding, constant_values=np.nan)
        self._history_buffer[self._runs_in[batch], start:end] = costs


def _checks_for(
    problem: Problem, designs: int, saved: SavedArrays, blank: Archive, seed: int
) -> CaseChecks | SampleChecks | None:
    """What checks the archives, if the runs skip some load cases or samples of so many designs."""
    if problem.uncertainty:
        return SampleChecks(problem, seed, saved, saved.resume_archive(blank, prefix="trusted/"))
    cases = BindingCases(problem, designs, saved.get("cases"))
    if not cases.chooses:
        return None
    saved.put("cases", cases.solved)
    return CaseChecks(problem, cases, saved.resume_archive(blank, prefix="trusted/"))


def _batch_size(shape: Shape, model: Model, runs: int) -> int:
    """The runs in a batch: few, so that many devices get one, but enough to fill their tiles.

    It must not depend on the number of devices, since another shape compiles to code that may round
    otherwise.
    """
    tile = model.designs_per_tile

    def fills_its_tiles(size: int) -> bool:
        designs = size * shape.population
        room = math.ceil(designs / tile) * tile
        return designs / room >= _FULL_ENOUGH

    most_designs = min(_BATCH_BITS // shape.bits, _MOST_TILES * tile)
    largest = max(1, most_designs // shape.population)
    smallest_full = next(filter(fills_its_tiles, range(1, largest)), largest)
    # Spread the runs evenly over as many batches as that size needs.
    batches = math.ceil(runs / smallest_full)
    return math.ceil(runs / batches)


def _split_into_batches(generations: np.ndarray, size: int) -> np.ndarray:
    """The numbers of the runs in each batch (batches, size), given each run's last generation.

    Runs of like length go together. A batch that is short of runs repeats one.
    """
    shortest_first = np.argsort(generations, kind="stable")
    batches = np.array_split(shortest_first, math.ceil(len(generations) / size))
    return np.array([np.resize(batch, size) for batch in batches])

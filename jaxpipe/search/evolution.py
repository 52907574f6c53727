"""Many independent runs of the genetic algorithm, generation by generation on the device."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.confirm import warm_up
from jaxpipe.evaluation.model import Model, on_host, prepare
from jaxpipe.evaluation.scoring import option_dtype, score
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.session import Session
from jaxpipe.search.archive import SURE, Archive, empty_archive, offer
from jaxpipe.search.coding import decode, substring_widths
from jaxpipe.search.operators import Operators
from jaxpipe.search.randomness import derive_key

MAX_POPULATION_BITS = 2**31

_LONGEST_CHUNK = 256  # generations
_INITIAL, _SELECTION, _CROSSOVER, _MUTATION = range(4)
_BATCH_BITS = 1 << 27


class Rates(NamedTuple):
    """What may differ between the runs of one batch without compiling again. Each is (runs,)."""

    key: Any  # (runs, 2) the data of a random key
    crossover: Any
    mutation: Any
    penalty: Any
    generations: Any


@dataclass(frozen=True)
class Shape:
    """What the compiled code depends on."""

    population: int
    option_counts: tuple[int, ...]
    operators: Operators

    @property
    def bits(self) -> int:
        return sum(substring_widths(self.option_counts))


class State(NamedTuple):
    strings: Array  # (runs, population, bits), not yet evaluated; packed into bytes between chunks
    archive: Archive


@dataclass(frozen=True)
class Evolution:
    """NumPy arrays, with runs on the first axis."""

    archive: Archive
    history: np.ndarray  # (runs, generations + 1, 2) best and mean total cost; NaN where a run did not get


def run_keys(seed: int, runs: int) -> np.ndarray:
    """A run's key depends on the seed and its own number, and not on how many runs there are."""
    return np.array([np.random.SeedSequence(seed, spawn_key=(run,)).generate_state(2) for run in range(runs)])


def init(shape: Shape, rates: Rates) -> Array:
    def of_run(key_data: Array) -> Array:
        return shape.operators.initialise(derive_key(key_data, jnp.int32(0), _INITIAL), shape.population, shape.bits)

    return jax.vmap(of_run)(rates.key).astype(bool)


def step(shape: Shape, model: Model, rates: Rates, state: State, generation: Array) -> tuple[State, Array]:
    """Evaluate a generation and breed the next. Also returns the best and mean total cost (runs, 2)."""
    operators, runs = shape.operators, len(state.strings)
    designs = decode(state.strings, shape.option_counts).astype(option_dtype(model))
    scores = score(model, designs.reshape(-1, designs.shape[-1]))
    scores = jax.tree.map(lambda array: array.reshape(runs, shape.population, *array.shape[1:]), scores)

    def of_run(rates: Rates, state: State, designs: Array, scores: Any) -> tuple[State, Array]:
        total = operators.penalise(scores.cost, scores.margins.deficit, rates.penalty)
        select_key, crossover_key, mutation_key = (
            derive_key(rates.key, generation, use) for use in (_SELECTION, _CROSSOVER, _MUTATION)
        )
        parents = state.strings[operators.select(select_key, operators.fitness(total))]
        children = operators.mutate(
            mutation_key, operators.crossover(crossover_key, parents, rates.crossover), rates.mutation
        )
        # A run that has had its generations only keeps the others company.
        over = generation > rates.generations
        margins = scores.margins._replace(
            slack=jnp.where(over, -jnp.inf, scores.margins.slack),
            deficit=jnp.where(over, jnp.inf, scores.margins.deficit),
        )
        archive = offer(state.archive, designs, scores._replace(margins=margins), generation)
        costs = jnp.stack([total.min(), total.mean(where=total < jnp.inf)])
        return State(children.astype(bool), archive), jnp.where(over, jnp.nan, costs)

    return jax.vmap(of_run)(rates, state, designs, scores)


def advance(shape: Shape, model: Model, rates: Rates, state: State, first: Array, count: Array) -> tuple[State, Array]:
    """`count` generations from the one numbered `first`, and their history (longest chunk, runs, 2)."""

    def take_step(done: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        state, costs = step(shape, model, rates, carry[0], first + done)
        return state, lax.dynamic_update_index_in_dim(carry[1], costs.astype(carry[1].dtype), done, 0)

    def stored() -> Array:
        return jnp.unpackbits(state.strings, axis=-1, count=shape.bits).astype(bool)

    start = State(lax.cond(first == 0, partial(init, shape, rates), stored), state.archive)
    history = jnp.zeros((_LONGEST_CHUNK, len(state.strings), 2))
    end, history = lax.fori_loop(jnp.int32(0), count, take_step, (start, history))
    return State(jnp.packbits(end.strings, axis=-1), end.archive), history


_advance = Program(advance, static=1)


class _Batch:
    """Runs that advance together."""

    def __init__(self, runs: np.ndarray, size: int, rates: Rates) -> None:
        self.runs = runs
        self.rates = jax.tree.map(lambda values: values[np.resize(runs, size)], rates)
        self.next, self.end = 0, int(self.rates.generations.max()) + 1
        self.state: Any = None


def evolve(
    problem: Problem, shape: Shape, rates: Rates, keep: int, session: Session, share: tuple[float, float] = (0, 1)
) -> Evolution:
    """Run to the end, or until the session stops. `share` is this call's part of the session's progress."""
    if shape.population * shape.bits > MAX_POPULATION_BITS:
        raise InputError(f"the population may be at most {MAX_POPULATION_BITS // shape.bits:,} on this problem.")
    with session.preparing():
        model = prepare(problem).model()
    runs = len(rates.generations)
    most = max(1, min(_BATCH_BITS // shape.bits, 16 * model.designs_per_tile) // shape.population)
    parts = np.array_split(np.argsort(rates.generations, kind="stable"), -(-runs // most))
    batches = [_Batch(part, len(parts[0]), rates) for part in parts]
    blank = empty_archive(len(parts[0]), keep, len(shape.option_counts), option_dtype(model))
    unborn = State(np.zeros((len(parts[0]), shape.population, -(-shape.bits // 8)), np.uint8), blank)  # type: ignore[arg-type]
    history, best = [], np.inf

    with on_host():
        with session.preparing():
            _advance.compile(
                shape, model, batches[0].rates, unborn, *np.array([0, 0], np.int32), meanwhile=partial(warm_up, problem)
            )
        for size in session.chunks(lambda: any(batch.next < batch.end for batch in batches), _LONGEST_CHUNK):
            batch = min(batches, key=lambda batch: batch.next / batch.end)
            count = min(size, batch.end - batch.next)
            state = batch.state or unborn
            batch.state, costs = _advance(shape, model, batch.rates, state, *np.array([batch.next, count], np.int32))
            history.append((batch.runs, batch.next, np.array(np.asarray(costs)[:count, : len(batch.runs)])))
            session.evaluations += shape.population * int(
                np.clip(rates.generations[batch.runs] + 1 - batch.next, 0, count).sum()
            )
            batch.next += count
            best = min(best, np.asarray(batch.state.archive.cost)[:, SURE].min())
            done = sum(batch.next for batch in batches) / sum(batch.end for batch in batches)
            session.report(share[0] + done * (share[1] - share[0]), best)

    archive = empty_archive(runs, keep, len(shape.option_counts), option_dtype(model))
    for batch in batches:
        for whole, part in zip(archive, batch.state.archive if batch.state else blank, strict=True):
            whole[batch.runs] = np.asarray(part)[: len(batch.runs)]
    table = np.full((runs, max(batch.next for batch in batches), 2), np.nan)
    for members, start, costs in history:
        table[members, start : start + len(costs)] = costs.swapaxes(0, 1)
    return Evolution(archive, table)

"""One generation of the paper's genetic algorithm, for many independent runs at once."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.evaluation.model import Model
from jaxpipe.evaluation.scoring import option_dtype, score
from jaxpipe.search.common.randomness import derive_key
from jaxpipe.search.ga.archive import Archive, offer
from jaxpipe.search.ga.coding import decode, substring_widths
from jaxpipe.search.ga.operators import Operators

_INITIAL, _SELECTION, _CROSSOVER, _MUTATION = range(4)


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


def run_keys(seed: int, runs: int) -> np.ndarray:
    """A run's key depends on the seed and its own number, and not on how many runs there are."""
    return np.array(
        [np.random.SeedSequence(seed, spawn_key=(run,)).generate_state(2) for run in range(runs)]
    )


def init(shape: Shape, rates: Rates) -> Array:
    def of_run(key_data: Array) -> Array:
        return shape.operators.initialise(
            derive_key(key_data, jnp.int32(0), _INITIAL), shape.population, shape.bits
        )

    return jax.vmap(of_run)(rates.key).astype(bool)


def step(
    shape: Shape, model: Model, rates: Rates, state: State, generation: Array
) -> tuple[State, Array]:
    """Evaluate a generation and breed the next. Also returns the best and mean total cost (runs, 2)."""
    operators, runs = shape.operators, len(state.strings)
    designs = decode(state.strings, shape.option_counts).astype(option_dtype(model))
    scores = score(model, designs.reshape(-1, designs.shape[-1]))
    scores = jax.tree.map(
        lambda array: array.reshape(runs, shape.population, *array.shape[1:]), scores
    )

    def of_run(rates: Rates, state: State, designs: Array, scores: Any) -> tuple[State, Array]:
        total = operators.penalise(scores.cost, scores.margins.deficit, rates.penalty)
        select_key, crossover_key, mutation_key = (
            derive_key(rates.key, generation, use) for use in (_SELECTION, _CROSSOVER, _MUTATION)
        )
        parents = state.strings[operators.select(select_key, operators.fitness(total))]
        children = operators.mutate(
            mutation_key,
            operators.crossover(crossover_key, parents, rates.crossover),
            rates.mutation,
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

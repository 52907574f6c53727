"""The operators of Simpson, Dandy and Murphy's genetic algorithm, for one run's population.

Each is traced by JAX and mapped over the runs. `strings` is a boolean array (population, bits).
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpipe.search.common.randomness import uniform

_SMALLEST_COST = 1e-30


def random_strings(key: Array, population: int, bits: int) -> Array:
    return uniform(key, (population, bits)) < 0.5


def penalised_cost(cost: Array, deficit: Array, penalty: Array) -> Array:
    """Cost (population,) plus K times the deficit (population, cases) of each load case."""
    total = deficit.sum(-1)
    return jnp.where(total < jnp.inf, cost + penalty * total, jnp.inf)


def inverse_cost(total_cost: Array) -> Array:
    """The paper's equation 1. A design whose solve failed costs infinity, and so has no fitness."""
    return 1 / jnp.maximum(total_cost, _SMALLEST_COST)


def roulette(key: Array, fitness: Array) -> Array:
    """The indices (population,) of the next generation's parents, drawn in proportion to fitness."""
    wheel = jnp.cumsum(jnp.where(fitness.max() > 0, fitness, 1))
    spins = uniform(key, fitness.shape) * wheel[-1]
    return jnp.searchsorted(wheel, spins, side="right", method="scan")


def one_point_crossover(key: Array, strings: Array, rate: Array) -> Array:
    """Each pair of neighbours swaps its tails with probability `rate`. An odd string out passes unchanged."""
    population, bits = strings.shape
    crosses, place = uniform(key, (2, (population + 1) // 2))
    cut = jnp.where(crosses < rate, 1 + (place * (bits - 1)).astype(jnp.int32), bits)
    member = jnp.arange(population, dtype=jnp.int32)
    mate = strings[jnp.minimum(member ^ 1, population - 1)]
    return jnp.where(jnp.arange(bits, dtype=jnp.int32) < cut[member // 2, None], strings, mate)


def flip_bits(key: Array, strings: Array, rate: Array) -> Array:
    return strings ^ (uniform(key, strings.shape) < rate)


@dataclass(frozen=True, kw_only=True)
class Operators:
    """The steps of a generation. Replace any of them with a function of the same signature."""

    initialise: Callable[[Array, int, int], Array] = random_strings
    penalise: Callable[[Array, Array, Array], Array] = penalised_cost
    fitness: Callable[[Array], Array] = inverse_cost
    select: Callable[[Array, Array], Array] = roulette
    crossover: Callable[[Array, Array, Array], Array] = one_point_crossover
    mutate: Callable[[Array, Array, Array], Array] = flip_bits

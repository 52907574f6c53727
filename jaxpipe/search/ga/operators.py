"""The operators of Simpson, Dandy and Murphy's genetic algorithm, for one run's population.

Each is traced by JAX and mapped over the runs. `strings` is a boolean array (population, bits).
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxpipe.search.common.randomness import uniform

_SMALLEST_COST = 1e-30  # so that a design that costs nothing has a finite fitness


def random_strings(key: Array, population: int, bits: int) -> Array:
    """The first generation, in which each bit is as likely to be 1 as 0."""
    return uniform(key, (population, bits)) < 0.5


def penalised_cost(cost: Array, deficit: Array, penalty: Array) -> Array:
    """The total cost (population,): `cost`, plus `penalty` for each metre of deficit in each case.

    `deficit` is (population, cases). It is infinite where a solve failed, and then so is the total,
    even under a penalty of zero.
    """
    metres = deficit.sum(axis=-1)
    return jnp.where(metres < jnp.inf, cost + penalty * metres, jnp.inf)


def inverse_cost(total_cost: Array) -> Array:
    """The fitness (population,) of the paper's equation 1, which is 0 where a solve failed."""
    return 1 / jnp.maximum(total_cost, _SMALLEST_COST)


def roulette(key: Array, fitness: Array) -> Array:
    """The indices (population,) of the parents, drawn in proportion to fitness (equation 2).

    If no string has any fitness, all are equally likely.
    """
    slot_widths = jnp.where(fitness.max() > 0, fitness, 1)
    slot_ends = jnp.cumsum(slot_widths)
    spins = uniform(key, fitness.shape) * slot_ends[-1]
    return jnp.searchsorted(slot_ends, spins, side="right", method="scan")


def one_point_crossover(key: Array, strings: Array, rate: Array) -> Array:
    """Let each pair of neighbours swap their tails at a random point, with probability `rate`.

    In a population of odd size, the last string passes unchanged.
    """
    population, bits = strings.shape
    pairs = (population + 1) // 2
    crossing_draw, point_draw = uniform(key, (2, pairs))
    crosses = crossing_draw < rate
    point = 1 + (point_draw * (bits - 1)).astype(jnp.int32)
    head_length = jnp.where(crosses, point, bits)  # (pairs,) a pair that does not cross has no tail

    member = jnp.arange(population, dtype=jnp.int32)
    mate = jnp.minimum(member ^ 1, population - 1)  # 0 with 1, 2 with 3, and so on
    mates_strings = strings[mate]
    in_head = jnp.arange(bits, dtype=jnp.int32) < head_length[member // 2, None]
    return jnp.where(in_head, strings, mates_strings)


def flip_bits(key: Array, strings: Array, rate: Array) -> Array:
    """Mutate the strings, by flipping each bit with probability `rate`."""
    return strings ^ (uniform(key, strings.shape) < rate)


@dataclass(frozen=True, kw_only=True)
class Operators:
    """The steps of a generation, which are the paper's unless you replace them.

    Each is a JAX function of one run's population. `strings` is boolean, (population, bits).
    """

    # (key, population, bits) -> strings
    initialise: Callable[[Array, int, int], Array] = random_strings
    # (cost, deficit by case, penalty) -> total cost
    penalise: Callable[[Array, Array, Array], Array] = penalised_cost
    # (total cost) -> fitness
    fitness: Callable[[Array], Array] = inverse_cost
    # (key, fitness) -> indices of the parents
    select: Callable[[Array, Array], Array] = roulette
    # (key, strings, rate) -> strings
    crossover: Callable[[Array, Array, Array], Array] = one_point_crossover
    # (key, strings, rate) -> strings
    mutate: Callable[[Array, Array, Array], Array] = flip_bits

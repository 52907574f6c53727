"""The paper's GA, with tournaments in place of its roulette wheel."""

import jax
import jax.numpy as jnp

import jaxpipe


def tournament(key: jax.Array, fitness: jax.Array) -> jax.Array:
    """Choose the parents (population,), each as the fitter of two strings drawn at random."""
    population = len(fitness)
    first, second = jax.random.randint(key, shape=(2, population), minval=0, maxval=population)
    return jnp.where(fitness[first] > fitness[second], first, second)


problem = jaxpipe.load_problem("gessler")
operators = jaxpipe.Operators(select=tournament)
result = jaxpipe.ga(problem, generations=200, operators=operators)

successes = sum(run.cost == result.best.cost for run in result.runs)
print(f"{successes} of {len(result.runs)} runs met {result.best.cost:,.0f}")

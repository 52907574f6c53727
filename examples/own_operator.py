"""The paper's GA, with tournaments in place of its roulette wheel."""

import jax
import jax.numpy as jnp

import jaxpipe


def tournament(key: jax.Array, fitness: jax.Array) -> jax.Array:
    """Each parent is the fitter of two strings drawn at random."""
    first, second = jax.random.randint(key, (2, len(fitness)), 0, len(fitness))
    return jnp.where(fitness[first] > fitness[second], first, second)


problem = jaxpipe.load_problem("gessler")
result = jaxpipe.ga(problem, generations=200, operators=jaxpipe.Operators(select=tournament))
hits = sum(run.cost == result.best.cost for run in result.runs)
print(f"{hits} of {len(result.runs)} runs met {result.best.cost:,.0f}")

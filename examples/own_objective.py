"""Your own objective through jax.grad: the cheapest continuous design with 5 m of pressure to spare."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpipe

RESERVE = 5.0  # m
STEPS = 300

problem = jaxpipe.load_problem("gessler")


def objective(diameters: jax.Array) -> tuple[jax.Array, jaxpipe.Evaluation]:
    result = jaxpipe.evaluate_continuous(problem, diameters)
    shortfall = jnp.maximum(RESERVE - result.pressure_margin, 0)
    return result.cost / 1e6 + (shortfall**2).sum(), result


gradient = jax.jit(jax.grad(objective, has_aux=True))

# Pipes 1, 4 and 5 exist, so theirs are equivalent diameters, which cannot fall below what is there.
smallest = np.array([0.356, 0.254, 0.254, 0.152, 0.152, 0.152, 0.152, 0.152])
diameters = np.full(8, 0.4)
optimiser = optax.adam(optax.cosine_decay_schedule(0.01, STEPS), b2=0.9)
state, update = optimiser.init(diameters), jax.jit(optimiser.update)
for _ in range(STEPS):
    slope, _ = gradient(diameters)
    step, state = update(slope, state)
    diameters = np.clip(diameters + np.asarray(step), smallest, 0.5)

_, result = gradient(diameters)
print(
    f"{result.cost:,.0f} buys a margin of {result.pressure_margin.min():.2f} m, with {(diameters * 1000).round()} mm"
)

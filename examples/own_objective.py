"""Your own objective, through `jax.grad`.

This finds the cheapest continuous design that has 5 m of pressure to spare.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpipe

RESERVE = 5.0  # m of pressure above each minimum
STEPS = 300

# Diameters are in metres. Pipes 1, 4 and 5 exist, so theirs are equivalent diameters, which cannot
# fall below what is there.
SMALLEST = np.array([0.356, 0.254, 0.254, 0.152, 0.152, 0.152, 0.152, 0.152])
LARGEST = 0.5
START = 0.4

problem = jaxpipe.load_problem("gessler")


def objective(diameters: jax.Array) -> tuple[jax.Array, jaxpipe.Evaluation]:
    """The cost in millions plus each case's squared shortfall, and the evaluation behind them."""
    result = jaxpipe.evaluate_continuous(problem, diameters)
    shortfall = jnp.maximum(RESERVE - result.pressure_margin, 0)
    return result.cost / 1e6 + (shortfall**2).sum(), result


gradient = jax.jit(jax.grad(objective, has_aux=True))

learning_rate = optax.cosine_decay_schedule(init_value=0.01, decay_steps=STEPS)
optimiser = optax.adam(learning_rate, b2=0.9)
update = jax.jit(optimiser.update)

diameters = np.full(len(problem.variables), START)
state = optimiser.init(diameters)
for _ in range(STEPS):
    slope, _ = gradient(diameters)
    step, state = update(slope, state)
    diameters = np.clip(diameters + np.asarray(step), SMALLEST, LARGEST)

_, result = gradient(diameters)
margin = result.pressure_margin.min()
millimetres = (diameters * 1000).round()
print(f"{result.cost:,.0f} buys a margin of {margin:.2f} m, with {millimetres} mm")

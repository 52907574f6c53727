"""The roughness of five pipe materials, fitted with optax to five hydrant tests."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxpipe

HYDRANTS = ["J2", "J9", "J53", "J58", "J30"]
HYDRANT_FLOW = 0.020  # m3/s
LOGGERS = ["J1", "J10", "J26", "J52", "J59"]
# In metres, with a row for each test. EPANET gave these, with the roughness that the file has.
READINGS = np.array(
    [
        [59.69, 48.95, 50.83, 45.87, 42.09],
        [60.84, 41.22, 49.44, 44.30, 39.91],
        [61.00, 47.72, 50.04, 28.26, 37.51],
        [60.94, 47.03, 49.62, 41.42, 33.48],
        [60.88, 45.41, 49.22, 43.72, 39.00],
    ]
)
FIRST_GUESS = 130.0
STEPS = 400

network = jaxpipe.read_network(Path(__file__).with_name("town.inp"))
materials, material_of_pipe = np.unique(
    [str(pipe.tag) for pipe in network.pipes], return_inverse=True
)
loggers = np.array([network.node_index[name] for name in LOGGERS])

# The five tests are one batch, which differs in its demands.
demands = np.tile([junction.demand for junction in network.junctions], (len(HYDRANTS), 1))
for test, hydrant in enumerate(HYDRANTS):
    demands[test, network.node_index[hydrant]] += HYDRANT_FLOW


def misfit(log_roughness: jax.Array) -> jax.Array:
    """The mean squared error in m2. In logarithms, no step can make a roughness negative."""
    roughness = jnp.exp(log_roughness)[material_of_pipe]
    state = jaxpipe.solve(network, roughness=roughness, demand=demands)
    return ((state.pressure[:, loggers] - READINGS) ** 2).mean()


optimiser = optax.adam(optax.cosine_decay_schedule(init_value=0.05, decay_steps=STEPS), b2=0.9)


@jax.jit
def improve(
    guess: jax.Array, memory: optax.OptState
) -> tuple[jax.Array, optax.OptState, jax.Array]:
    error, gradient = jax.value_and_grad(misfit)(guess)
    step, memory = optimiser.update(gradient, memory)
    return guess + step, memory, error


guess = jnp.log(np.full(len(materials), FIRST_GUESS))
memory = optimiser.init(guess)
for _ in range(STEPS):
    guess, memory, error = improve(guess, memory)

fitted = dict(zip(materials.tolist(), np.exp(guess).tolist(), strict=True))
for material, roughness in fitted.items():
    print(f"{material:16} C = {roughness:.1f}")
print(f"The readings are met within {1000 * error**0.5:.0f} mm, as a root mean square.")

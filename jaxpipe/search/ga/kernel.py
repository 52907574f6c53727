"""The genetic algorithm's work on the device: a batch of runs, through a chunk of generations."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.runtime.compilation import Program
from jaxpipe.search.ga.algorithm import RunInputs, Shape, State, init, step

LONGEST_CHUNK = 256  # generations


def advance(
    shape: Shape, model: Model, inputs: RunInputs, state: State, first: Array, count: Array
) -> tuple[State, Array]:
    """Take runs through `count` generations, beginning with the one numbered `first`.

    The strings come and go packed into bytes. Those given are ignored if `first` is 0. Returns the
    new state and the history (longest chunk, runs, 2), whose first `count` rows are filled.
    """

    def stored_strings() -> Array:
        return jnp.unpackbits(state.strings, axis=-1, count=shape.bits).astype(bool)

    def next_generation(done: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        current, history = carry
        following, costs = step(shape, model, inputs, current, first + done)
        row = costs.astype(history.dtype)
        return following, lax.dynamic_update_index_in_dim(history, row, done, axis=0)

    strings = lax.cond(first == 0, partial(init, shape, inputs), stored_strings)
    start = State(strings, state.archive)
    blank_history = jnp.zeros((LONGEST_CHUNK, len(strings), 2))
    end, history = lax.fori_loop(jnp.int32(0), count, next_generation, (start, blank_history))
    return State(jnp.packbits(end.strings, axis=-1), end.archive), history


def _advance_batch(
    shape: Shape, model: Model, inputs: RunInputs, state: State, span: Array
) -> tuple[State, Array]:
    """Advance one device's batch, whose first generation and count are the row of `span` (1, 2).

    The history is (runs, longest chunk, 2), since the devices' results are joined by runs.
    """
    first, count = span[0]
    state, history = advance(shape, model, inputs, state, first, count)
    return state, history.swapaxes(0, 1)


# Every device gets the model, and a batch of its own.
advance_batches = Program(_advance_batch, static=1, replicated=1)

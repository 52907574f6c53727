"""Continuous designs along the front: each start seeks the most resilience at a cost of its own."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.relaxed import Relaxation, relaxed_tile
from jaxpipe.evaluation.resilience import ResilienceModel, Sizes, over_resilience, uniformity
from jaxpipe.runtime.compilation import Program
from jaxpipe.search.common import descent
from jaxpipe.search.common.seeding import Seeds

_STIFFNESS = (
    5.0  # resilience per square of the distance from the cost that is aimed at, in logarithms
)


class Aims(NamedTuple):
    seeds: Seeds
    log_cost: Any  # (starts,)


@partial(Program, replicated=4)
def advance_seeds(
    relaxation: Relaxation,
    resilience_model: ResilienceModel,
    shared: descent.Starts,
    span: Array,
    aims: Aims,
) -> Aims:
    starts, state = aims.seeds.unpack(shared, span[0])

    def objective(number: Array, x: Array) -> Array:
        diameters = jnp.exp(x).T
        tile, _ = relaxed_tile(relaxation, diameters)
        # A pipe with its duplicate counts here as one pipe of the equivalent diameter.
        sizes = Sizes(
            jnp.where(
                resilience_model.decided,
                diameters[resilience_model.column],
                resilience_model.sizes.largest[:, :1],
            ),
            None,
            None,
        )
        even = uniformity(resilience_model, "levels", sizes)
        resilience, penalties = over_resilience(
            relaxation.model, resilience_model, tile, even, "levels", descent.penalty
        )
        missed = descent.log_cost(starts, number, x) - aims.log_cost
        penalty = descent.penalty_weight(starts, number) * penalties.sum(0)
        return (_STIFFNESS * missed**2 - jnp.clip(resilience, -10, 10) + penalty).sum()

    def step(number: Array, state: descent.State) -> descent.State:
        return descent.adam_step(
            starts, number, state, jax.grad(partial(objective, number))(state.x)
        )

    return aims._replace(seeds=aims.seeds.moved_to(lax.fori_loop(span[0], span[1], step, state)))

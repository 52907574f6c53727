"""Short annealing runs on the device, one to a lane, each for its own stretch of the front."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.model import Model
from jaxpipe.evaluation.resilience import ResilienceModel, resilience_of_tile
from jaxpipe.evaluation.scoring import design_cost
from jaxpipe.runtime.compilation import Program
from jaxpipe.search.common.randomness import lane_draw, step_seed

NEIGHBOURS = 6

# One decision alone; it takes a neighbour's size; it and a neighbour go the same way, or opposite ways;
# it and any other go opposite ways; it and two neighbours go the same way.
_MOVES = np.cumsum([0.3, 0.1, 0.15, 0.15, 0.2])


class Moves(NamedTuple):
    top: Any  # (variables,) rung
    neighbours: Any  # (variables, NEIGHBOURS)


class Targets(NamedTuple):
    """A lane's worth is resilience less a price on cost, which is steeper above `cost`. Each is (lanes,)."""

    seed: Any
    cost: Any
    price_below: Any
    price_above: Any
    price_of_deficit: Any
    temperature: Any  # at the first step; it falls to nothing
    allowance: Any  # m by which a limit may seem to be missed


class AnnealState(NamedTuple):
    """Each is (lanes,), but for the designs (variables, lanes)."""

    rungs: Any
    objective: Any
    best: Any  # the worthiest feasible design; until there is one, the latest
    best_objective: Any
    best_resilience: Any
    best_slack: Any


def start_state(rungs: np.ndarray) -> AnnealState:
    start, nothing = rungs.T.astype(np.int32), np.full(len(rungs), -np.inf)
    return AnnealState(start, nothing, start, nothing, nothing, nothing)


def _propose(moves: Moves, rungs: Array, draw: Callable[[int], Array]) -> Array:
    variables, lane = len(rungs), jnp.arange(rungs.shape[1])

    def below(count: int, use: int) -> Array:
        return ((1 - draw(use)) * count).astype(jnp.int32)

    move = sum((draw(0) >= np.float32(edge)).astype(jnp.int32) for edge in _MOVES)
    first, way = below(variables, 1), 2 * below(2, 2) - 1
    way = jnp.where(
        rungs[first, lane] == 0, 1, jnp.where(rungs[first, lane] == moves.top[first], -1, way)
    )
    near = moves.neighbours[first, below(NEIGHBOURS, 3)]
    second = jnp.where(move == 4, below(variables, 4), near)
    third = moves.neighbours[near, below(NEIGHBOURS, 5)]
    changes = (
        (
            first,
            jnp.where(
                move == 1, rungs[near, lane] - rungs[first, lane], way * (1 + (draw(6) < 0.1))
            ),
        ),
        (second, jnp.where(move < 2, 0, jnp.where((move == 3) | (move == 4), -way, way))),
        (third, jnp.where((move == 5) & (third != first), way, 0)),
    )
    row = jnp.arange(variables, dtype=jnp.int32)[:, None]
    moved = rungs + sum(
        jnp.where(row == variable, change.astype(jnp.int32), 0) for variable, change in changes
    )
    return jnp.clip(moved, 0, moves.top[:, None])


def step(
    model: Model,
    resilience_model: ResilienceModel,
    moves: Moves,
    targets: Targets,
    steps: Array,
    number: Array,
    state: AnnealState,
) -> AnnealState:
    seed = step_seed(targets.seed, number)

    def draw(use: int) -> Array:
        return lane_draw(seed + use + 1)

    rungs = jnp.where(number == 0, state.rungs, _propose(moves, state.rungs, draw))
    found, extra = (
        resilience_of_tile(model, resilience_model, rungs),
        design_cost(model, rungs) - targets.cost,
    )
    objective = found.resilience - extra * jnp.where(
        extra > 0, targets.price_above, targets.price_below
    )
    better = (found.slack >= -targets.allowance) & (objective > state.best_objective)
    penalised = objective - targets.price_of_deficit * found.deficit
    taken = penalised >= state.objective + targets.temperature * (
        1 - number / steps
    ) ** 2 * jnp.log(draw(7))
    kept = better | (taken & (state.best_objective == -jnp.inf))
    return AnnealState(
        jnp.where(taken, rungs, state.rungs),
        jnp.where(taken, penalised, state.objective),
        jnp.where(kept, rungs, state.best),
        jnp.where(better, objective, state.best_objective),
        jnp.where(kept, found.resilience, state.best_resilience),
        jnp.where(kept, found.slack, state.best_slack),
    )


@partial(Program, replicated=5)
def anneal(
    model: Model,
    resilience_model: ResilienceModel,
    moves: Moves,
    steps: Array,
    span: Array,
    targets: Targets,
    state: AnnealState,
) -> AnnealState:
    """Of `steps` in all, take those numbered in `span`. `goals` and `walk` have the device as their first axis."""
    targets, state = jax.tree.map(lambda array: array[0], (targets, state))
    state = lax.fori_loop(
        span[0], span[1], partial(step, model, resilience_model, moves, targets, steps), state
    )
    return jax.tree.map(lambda array: array[None], state)

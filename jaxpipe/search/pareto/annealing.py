"""Short annealing runs on the device, each for its own stretch of the front.

A run maximises its objective: resilience, less a price on cost. It may pass through infeasible
designs, at a price on their deficit, and keeps the best feasible one that it meets.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.kernels.option_lookup import design_cost
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.resilience import ResilienceModel, resilience_of_tile
from jaxpipe.runtime.compilation import Program
from jaxpipe.search.common.descent import Span
from jaxpipe.search.common.randomness import draw_from, step_seed
from jaxpipe.search.common.rounds import with_device_axis, without_device_axis

NEIGHBOURS = 6  # that are listed for each decision

# The kinds of move. Each begins with one random decision.
_ALONE = 0
_TO_NEIGHBOURS_RUNG = 1
_WITH_NEIGHBOUR = 2  # both go the same way
_AGAINST_NEIGHBOUR = 3  # they go opposite ways
_AGAINST_ANY = 4
_WITH_TWO_NEIGHBOURS = 5
_SHARES_OF_KINDS = (0.3, 0.1, 0.15, 0.15, 0.2)  # the last kind has the rest
_DOUBLE_STEP_SHARE = 0.1  # of the moves, in which the first decision goes two rungs


class Moves(NamedTuple):
    """Where each decision can move, and with which others."""

    top: Any  # (variables,) the highest rung
    neighbours: Any  # (variables, NEIGHBOURS)


class Annealer(NamedTuple):
    """What all the runs share."""

    model: Model  # its options are rungs
    resilience_model: ResilienceModel
    moves: Moves
    steps: Any  # () how many steps a whole run takes


class Targets(NamedTuple):
    """What each run aims at. Prices are in resilience, and each array is (runs,)."""

    seed: Any
    cost: Any
    price_below: Any  # of a unit of cost, below the target cost
    price_above: Any  # the same above it, which is steeper
    price_of_deficit: Any  # per metre
    temperature: Any  # at the first step; it falls to nothing
    allowance: Any  # m by which a limit may seem to be missed


class AnnealState(NamedTuple):
    """Where each run has come to. Designs are (variables, runs), and the rest (runs,)."""

    rungs: Any
    objective: Any  # of `rungs`, less the price of its deficit
    best: Any  # the best feasible design; until there is one, the latest
    best_objective: Any  # -inf until a design is feasible
    best_resilience: Any
    best_slack: Any


class _Draws(NamedTuple):
    """One step's random numbers from (0, 1]. Each is (runs,)."""

    kind: Array
    decision: Array
    direction: Array
    neighbour: Array
    other_decision: Array
    second_neighbour: Array
    double_step: Array
    acceptance: Array


def start_state(rungs: np.ndarray) -> AnnealState:
    """Runs from designs (runs, variables), which their first step solves."""
    start = rungs.T.astype(np.int32)
    unknown = np.full(len(rungs), -np.inf)
    return AnnealState(
        rungs=start,
        objective=unknown,
        best=start,
        best_objective=unknown,
        best_resilience=unknown,
        best_slack=unknown,
    )


@partial(Program, replicated=2)
def advance(annealer: Annealer, span: Span, targets: Targets, state: AnnealState) -> AnnealState:
    """Take the steps of a span. `targets` and `state` have the device as their first axis."""
    take_step = partial(step, annealer, without_device_axis(targets))
    state = lax.fori_loop(span.first, span.end, take_step, without_device_axis(state))
    return with_device_axis(state)


def step(annealer: Annealer, targets: Targets, number: Array, state: AnnealState) -> AnnealState:
    """Solve one proposal in each run, and accept it or not by Metropolis's rule."""
    seed = step_seed(targets.seed, number)
    draws = _Draws(*(draw_from(seed + use + 1) for use in range(len(_Draws._fields))))
    proposal = jnp.where(number == 0, state.rungs, _propose(annealer.moves, state.rungs, draws))

    solved = resilience_of_tile(annealer.model, annealer.resilience_model, proposal)
    over_target = design_cost(annealer.model, proposal) - targets.cost
    price = jnp.where(over_target > 0, targets.price_above, targets.price_below)
    objective = solved.resilience - over_target * price
    penalised = objective - targets.price_of_deficit * solved.deficit

    temperature = targets.temperature * (1 - number / annealer.steps) ** 2
    is_accepted = penalised >= state.objective + temperature * jnp.log(draws.acceptance)
    is_feasible = solved.slack >= -targets.allowance
    is_best = is_feasible & (objective > state.best_objective)
    is_kept = is_best | (is_accepted & (state.best_objective == -jnp.inf))
    return AnnealState(
        rungs=jnp.where(is_accepted, proposal, state.rungs),
        objective=jnp.where(is_accepted, penalised, state.objective),
        best=jnp.where(is_kept, proposal, state.best),
        best_objective=jnp.where(is_best, objective, state.best_objective),
        best_resilience=jnp.where(is_kept, solved.resilience, state.best_resilience),
        best_slack=jnp.where(is_kept, solved.slack, state.best_slack),
    )


def _propose(moves: Moves, rungs: Array, draws: _Draws) -> Array:
    """Designs (variables, runs), each with up to three of its decisions moved."""
    variables = len(rungs)
    runs = jnp.arange(rungs.shape[1])
    edges = np.cumsum(_SHARES_OF_KINDS).astype(np.float32)
    kind = sum((draws.kind >= edge).astype(jnp.int32) for edge in edges)

    first = _integer_below(variables, draws.decision)
    neighbour = moves.neighbours[first, _integer_below(NEIGHBOURS, draws.neighbour)]
    other = _integer_below(variables, draws.other_decision)
    second = jnp.where(kind == _AGAINST_ANY, other, neighbour)
    third = moves.neighbours[neighbour, _integer_below(NEIGHBOURS, draws.second_neighbour)]

    # At either end of its ladder, the first decision has only one way to go.
    direction = 2 * _integer_below(2, draws.direction) - 1
    direction = jnp.where(rungs[first, runs] == moves.top[first], -1, direction)
    direction = jnp.where(rungs[first, runs] == 0, 1, direction)

    own_step = direction * (1 + (draws.double_step < _DOUBLE_STEP_SHARE))
    to_neighbours_rung = rungs[neighbour, runs] - rungs[first, runs]
    first_change = jnp.where(kind == _TO_NEIGHBOURS_RUNG, to_neighbours_rung, own_step)

    goes_against = (kind == _AGAINST_NEIGHBOUR) | (kind == _AGAINST_ANY)
    second_change = jnp.where(goes_against, -direction, direction)
    second_change = jnp.where(kind < _WITH_NEIGHBOUR, 0, second_change)
    third_change = jnp.where((kind == _WITH_TWO_NEIGHBOURS) & (third != first), direction, 0)

    rows = jnp.arange(variables, dtype=jnp.int32)[:, None]
    for variable, change in ((first, first_change), (second, second_change), (third, third_change)):
        rungs += jnp.where(rows == variable, change.astype(jnp.int32), 0)
    return jnp.clip(rungs, 0, moves.top[:, None])


def _integer_below(count: int, draw: Array) -> Array:
    """From a draw in (0, 1], an integer from 0 to `count` - 1."""
    return ((1 - draw) * count).astype(jnp.int32)

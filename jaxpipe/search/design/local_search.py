"""Local search on the device: many independent runs, guided by forecasts and judged by solves.

A run leaves its best design by one move, which begins an excursion. While it is no cheaper than
its best, it takes the saving that harms the limits least. While it is cheaper but infeasible, it
takes the move that repairs most for its price. It undoes no move. The excursion ends at a better
design, or the run goes back to its best. `moves.py` chooses each move.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.for_search.forecast import Forecast, Forecaster, Weighting, forecast
from jaxpipe.runtime.compilation import Program
from jaxpipe.search.common.descent import Span
from jaxpipe.search.common.randomness import step_seed
from jaxpipe.search.common.rounds import with_device_axis, without_device_axis
from jaxpipe.search.design.local_state import LaneSettings, LocalState
from jaxpipe.search.design.moves import ChosenMove, choose_move


@partial(Program, replicated=2)
def advance(
    forecaster: Forecaster, span: Span, settings: LaneSettings, state: LocalState
) -> LocalState:
    """Take the steps of a span. `settings` and `state` have the device as their first axis."""
    take_step = partial(step, forecaster, without_device_axis(settings))
    state = lax.fori_loop(span.first, span.end, take_step, without_device_axis(state))
    return with_device_axis(state)


def step(
    forecaster: Forecaster, settings: LaneSettings, number: Array, state: LocalState
) -> LocalState:
    """Solve each run's design, end its excursion if that is due, and take one move."""
    weighting = Weighting(
        softness=settings.softness, repairing=state.is_repairing, allowance=settings.allowance
    )
    solved = forecast(forecaster, state.rungs, weighting)
    state = _end_excursions(state, solved, patience=settings.patience)
    move = choose_move(forecaster, settings, state, solved, seed=step_seed(settings.seed, number))
    return _after_move(state, move)


def _end_excursions(state: LocalState, solved: Forecast, *, patience: Array) -> LocalState:
    """A better design becomes the run's best. A run that is out of patience goes back to it."""
    is_cheaper_and_feasible = (solved.violation == 0) & (state.excess_cost < 0)
    is_better = (solved.violation < state.best_violation) | is_cheaper_and_feasible
    gives_up = ~is_better & (state.moves_made >= patience)
    has_ended = is_better | gives_up

    def if_better(now: Array, at_best: Array) -> Array:
        return jnp.where(is_better, now, at_best)

    best = if_better(state.rungs, state.best)
    return state._replace(
        best=best,
        best_violation=if_better(solved.violation, state.best_violation),
        best_effects=jax.tree.map(if_better, solved.effects, state.best_effects),
        rungs=jnp.where(gives_up, best, state.rungs),
        excess_cost=jnp.where(has_ended, 0, state.excess_cost),
        moves_made=jnp.where(has_ended, 0, state.moves_made),
    )


def _after_move(state: LocalState, move: ChosenMove) -> LocalState:
    """A run that has no move left goes back to its best at the next step."""
    variables = jnp.arange(len(state.rungs), dtype=jnp.int32)[:, None]
    is_moved = (variables == move.variable) & move.exists
    return state._replace(
        rungs=jnp.where(is_moved, state.rungs + move.change, state.rungs),
        tries=state.tries + (is_moved & state.is_at_best),
        excess_cost=state.excess_cost + jnp.where(move.exists, move.extra_cost, 0),
        moves_made=jnp.where(move.exists, state.moves_made + 1, jnp.inf),
    )

"""The choice of each run's next move in the local search: the one of the highest merit.

A move takes one decision one rung up or down. Its merit is log2(gain / price), with bonuses and
noise on the same scale, so that 1 more is twice as good. A run is in one of three phases:

| Phase | Gain | Price |
|---|---|---|
| Saving | Cost saved | Weighted violation added |
| Repairing | Violation removed | Cost added |
| Enlarging, to begin some excursions | Weighted violation removed | Cost added |
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.for_search.forecast import (
    Forecast,
    Forecaster,
    UpDown,
    extra_costs,
    highest_over_variables,
)
from jaxpipe.search.common.randomness import draw_from
from jaxpipe.search.design.local_state import LaneSettings, LocalState

_FINISHING_BONUS = 3.0  # for a repair that should end the excursion at a better design
_MOST_RELIEF = 3.0  # caps log2(harm of a saving at the best design / its harm after the excursion)
_HARMLESS = 1e-3  # weighted violation that counts as none
_LEAST_GAIN = 1e-20
_LEAST_PRICE = 1e-6
_MOST_MERIT = 100
_FORBIDDEN = -120  # a merit below all others, yet within a float32's exponent

# Read as an integer, a positive float32 is nearly its own log2, scaled and shifted by these.
_BITS_PER_DOUBLING = 2.0**23
_BITS_OF_ONE = 127 << 23


class ChosenMove(NamedTuple):
    """The move that each run takes. Each array is (runs,)."""

    exists: Array  # if not, the rest mean nothing
    variable: Array
    change: Array  # +1 or -1 rung
    extra_cost: Array


class _Phase(NamedTuple):
    """What each run is looking for at this step. Each array is (runs,)."""

    is_at_best: Array
    is_repairing: Array
    is_enlarging: Array
    violation: Array  # m, of the design that it moves from
    excess_cost: Array
    tabu_weight: Array
    seed: Array


class _Direction(NamedTuple):
    """Moving each decision one way. Each array is (variables, runs), or some of those rows."""

    extra_cost: Array  # NaN if there is no such rung
    effect: Array  # on the weighted violation, from the design that was just solved
    effect_at_best: Array


class _Decisions(NamedTuple):
    """All that the merit needs of the decisions, shaped as in a `_Direction`."""

    directions: UpDown[_Direction]
    rungs: Array
    best: Array
    tries: Array


def choose_move(
    forecaster: Forecaster,
    settings: LaneSettings,
    state: LocalState,
    solved: Forecast,
    *,
    seed: Array,
) -> ChosenMove:
    """Each run's move of the highest merit. `solved` is the forecast of this step."""
    phase = _phase(settings, state, solved, seed)
    costs = extra_costs(forecaster, state.rungs)
    directions = UpDown(*map(_Direction, costs, solved.effects, state.best_effects))
    decisions = _Decisions(directions, rungs=state.rungs, best=state.best, tries=state.tries)
    move_bits = (2 * len(state.rungs)).bit_length()

    def best_key(variable: Array, rows: _Decisions) -> Array:
        """The key of the better move: up, numbered 2 * variable, or down, numbered one more."""
        up = (2 * variable)[..., None]
        down = up + 1
        merit = partial(_merit, settings, phase, rows)
        return jnp.maximum(
            _key(merit(rows.directions.up, change=+1, move=up), up, move_bits),
            _key(merit(rows.directions.down, change=-1, move=down), down, move_bits),
        )

    key = highest_over_variables(forecaster, best_key, decisions)
    move = lax.bitcast_convert_type(key, jnp.int32) & ((1 << move_bits) - 1)
    variable = move >> 1
    is_down = move & 1
    runs = jnp.arange(len(move))
    return ChosenMove(
        exists=key > 2.0 ** (_FORBIDDEN + 1),
        variable=variable,
        change=1 - 2 * is_down,
        extra_cost=jnp.where(is_down, costs.down[variable, runs], costs.up[variable, runs]),
    )


def _phase(settings: LaneSettings, state: LocalState, solved: Forecast, seed: Array) -> _Phase:
    may_enlarge = state.is_at_best & ~state.is_repairing
    # The repair of a saving may use any decision, however often it has begun an excursion.
    repairs_a_saving = state.is_repairing & (state.best_violation == 0)
    return _Phase(
        is_at_best=state.is_at_best,
        is_repairing=state.is_repairing,
        is_enlarging=may_enlarge & (draw_from(seed) < settings.upward_share),
        violation=jnp.where(state.is_at_best, state.best_violation, solved.violation),
        excess_cost=state.excess_cost,
        tabu_weight=jnp.where(repairs_a_saving, 0, settings.tabu_weight),
        seed=seed,
    )


def _merit(
    settings: LaneSettings,
    phase: _Phase,
    decisions: _Decisions,
    direction: _Direction,
    *,
    change: int,
    move: Array,
) -> Array:
    """The merit of moving these decisions by `change` rungs. `move` numbers each for its noise."""
    harm = jnp.where(phase.is_at_best, direction.effect_at_best, direction.effect)
    gain, price = _gain_and_price(phase, harm, direction.extra_cost)

    would_finish = (-harm >= phase.violation) & (phase.excess_cost + direction.extra_cost < 0)
    relief = _log2(abs(direction.effect_at_best) + _HARMLESS) - _log2(price)
    bonus = jnp.where(
        phase.is_repairing,
        jnp.float32(_FINISHING_BONUS) * would_finish,
        settings.focus * jnp.minimum(relief, _MOST_RELIEF),
    )
    tabu = phase.tabu_weight * _log2(1 + decisions.tries)
    noise = settings.noise * _log2(draw_from(phase.seed + move.astype(jnp.uint32) + 1))
    merit = _log2(gain) - _log2(price) + bonus - (tabu + noise)

    undoes_nothing = (decisions.rungs - decisions.best) * change >= 0
    is_allowed = undoes_nothing & _suits_phase(phase, direction.extra_cost)
    return jnp.where(is_allowed, jnp.clip(merit, -_MOST_MERIT, _MOST_MERIT), _FORBIDDEN)


def _gain_and_price(phase: _Phase, harm: Array, extra_cost: Array) -> tuple[Array, Array]:
    """A move's gain and price in each run's phase, as this module's docstring lists them.

    `harm` is what the move adds to the weighted violation.
    """
    # A repair gains nothing by removing more than the violation that there is.
    removed = jnp.where(phase.is_enlarging, -harm, jnp.minimum(-harm, phase.violation))
    # A repair that saves money is priced at half its saving, since a price must be positive.
    spent = jnp.maximum(extra_cost, -extra_cost / 2) + _LEAST_PRICE

    is_buying = phase.is_repairing | phase.is_enlarging
    gain = jnp.where(is_buying, jnp.maximum(removed, _LEAST_GAIN), -extra_cost)
    price = jnp.where(is_buying, spent, jnp.maximum(harm, _HARMLESS))
    return gain, price


def _suits_phase(phase: _Phase, extra_cost: Array) -> Array:
    """Whether a move is allowed: any in a repair, a dearer one to enlarge, else a cheaper one."""
    goes_its_way = jnp.where(phase.is_enlarging, extra_cost > 0, extra_cost < 0)
    return jnp.where(phase.is_repairing, ~jnp.isnan(extra_cost), goes_its_way)


def _log2(x: Array) -> Array:
    """Within 0.09 of log2 for a positive float32, and much quicker."""
    bits = lax.bitcast_convert_type(x, jnp.int32)
    return (bits - _BITS_OF_ONE).astype(jnp.float32) / _BITS_PER_DOUBLING


def _key(merit: Array, move: Array, move_bits: int) -> Array:
    """About 2 ** merit, with the move's number as its last bits.

    So one maximum over the keys finds both the highest merit and its move.
    """
    bits = (merit * _BITS_PER_DOUBLING).astype(jnp.int32) + _BITS_OF_ONE
    return lax.bitcast_convert_type((bits >> move_bits << move_bits) | move, jnp.float32)

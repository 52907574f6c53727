"""Local search on the device, one chain to a lane, guided by forecasts and judged by solves.

A chain leaves its best design by one move, and then swings about that design's cost. While it is no
cheaper, it takes the saving that strains the limits least. While it is cheaper but infeasible, it takes
the move that mends most for its price. It undoes no move. The excursion ends at a better design, or
the chain goes back.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.forecast import Forecaster, Weighting, best_variable, extra_costs, forecast
from jaxpipe.evaluation.model import Cases
from jaxpipe.runtime.compilation import Program
from jaxpipe.search.common.randomness import lane_draw, log_uniform, step_seed
from jaxpipe.search.common.rounds import draw_allowances

_ONE, _OCTAVE = 127 << 23, 2.0**23  # a float32's bits are nearly its logarithm
_FINISHING = 3.0  # octaves of merit for a move that should end an excursion well
_MOST_RELIEF = 3.0  # octaves
_NO_STRAIN = 1e-3
_FORBIDDEN, _MOST_MERIT = -120, 100


class LaneSettings(NamedTuple):
    """No one setting suits every network, so each chain draws its own. Each is (lanes,)."""

    seed: Any
    softness: Any  # as in an Outlook
    allowance: Any
    noise: Any  # octaves of merit, on average
    patience: Any  # the longest excursion
    rising: Any  # the share of excursions that begin upwards
    focus: Any  # on savings that the excursion has relieved
    tabu_weight: Any  # of the decisions that earlier excursions began with


class LocalState(NamedTuple):
    """Each is (variables, lanes), or (lanes,) from `violation` on."""

    best: Any
    rungs: Any
    strain_up: Any  # at the best
    strain_down: Any
    tries: Any  # how many excursions began with each decision
    violation: Any  # of the best
    excess: Any  # cost over the best
    age: Any  # moves since the best


def draw_settings(random: np.random.Generator, lanes: int) -> LaneSettings:
    settings = {
        "softness": log_uniform(random, 0.05, 1.5, lanes),
        "allowance": draw_allowances(random, lanes),
        "noise": log_uniform(random, 0.1, 0.6, lanes),
        "patience": log_uniform(random, 2, 12, lanes),
        "rising": random.uniform(0, 0.3, lanes),
        "focus": random.uniform(0, 2, lanes),
        "tabu_weight": random.uniform(1, 4, lanes),
    }
    seeds = random.integers(0, 2**32, lanes, np.uint32)
    return LaneSettings(
        seeds, **{name: values.astype(np.float32) for name, values in settings.items()}
    )


def start_state(rungs: np.ndarray, tries: np.ndarray) -> LocalState:
    """From designs (lanes, variables). A chain is slow to change a decision that has many `tries`."""
    rows, lanes = np.zeros(rungs.shape[::-1], np.float32), np.zeros(len(rungs), np.float32)
    start = rungs.T.astype(np.int32)
    return LocalState(
        start, start, rows, rows, tries.T.astype(np.float32), lanes + np.inf, lanes, lanes
    )


def _log2(x: Array) -> Array:
    return (lax.bitcast_convert_type(x, jnp.int32) - _ONE).astype(jnp.float32) / _OCTAVE


def step(
    forecaster: Forecaster,
    cases: Cases,
    count: Array,
    settings: LaneSettings,
    number: Array,
    chains: LocalState,
) -> LocalState:
    weighting = Weighting(
        settings.softness, (chains.violation > 0) | (chains.excess < 0), settings.allowance
    )
    violation, weighted_violation = forecast(forecaster, cases, count, chains.rungs, weighting)
    better = (violation < chains.violation) | ((violation == 0) & (chains.excess < 0))
    back = ~better & (chains.age >= settings.patience)
    afresh = better | back
    best, least = (
        jnp.where(better, chains.rungs, chains.best),
        jnp.where(better, violation, chains.violation),
    )
    chains = LocalState(
        best,
        jnp.where(back, best, chains.rungs),
        jnp.where(better, weighted_violation[0], chains.strain_up),
        jnp.where(better, weighted_violation[1], chains.strain_down),
        chains.tries,
        least,
        jnp.where(afresh, 0, chains.excess),
        jnp.where(afresh, 0, chains.age),
    )
    seed = step_seed(settings.seed, number)
    return _move(
        forecaster, settings, chains, jnp.where(afresh, least, violation), weighted_violation, seed
    )


def _move(
    forecaster: Forecaster,
    settings: LaneSettings,
    chains: LocalState,
    violation: Array,
    weighted_violation: tuple[Array, Array],
    seed: Array,
) -> LocalState:
    """Take in each lane the move of the highest merit. Merit is in octaves."""
    variables, afresh = len(chains.rungs), chains.age == 0
    mending = (chains.violation > 0) | (chains.excess < 0)
    rising = afresh & ~mending & (lane_draw(seed) < settings.rising)
    buying, tabu_weight = (
        mending | rising,
        jnp.where(mending & (chains.violation == 0), 0, settings.tabu_weight),
    )
    extras, bits = extra_costs(forecaster, chains.rungs), (2 * variables).bit_length()

    def key(side: int, row: Callable[[Array], Array], variable: Array) -> Array:
        """The merit, as a float whose last bits say which move it is."""
        move, extra = (2 * variable + side)[..., None], row(extras[side])
        at_best = row((chains.strain_up, chains.strain_down)[side])
        added = jnp.where(afresh, at_best, row(weighted_violation[side]))
        gain = jnp.where(
            buying,
            jnp.maximum(jnp.where(rising, -added, jnp.minimum(-added, violation)), 1e-20),
            -extra,
        )
        price = jnp.where(
            buying, jnp.maximum(extra, -extra / 2) + 1e-6, jnp.maximum(added, _NO_STRAIN)
        )
        relief = jnp.minimum(_log2(abs(at_best) + _NO_STRAIN) - _log2(price), _MOST_RELIEF)
        finishes = (-added >= violation) & (chains.excess + extra < 0)
        merit = (
            _log2(gain)
            - _log2(price)
            + jnp.where(mending, jnp.float32(_FINISHING) * finishes, settings.focus * relief)
        )
        merit -= tabu_weight * _log2(1 + row(chains.tries)) + settings.noise * _log2(
            lane_draw(seed + move.astype(jnp.uint32) + 1)
        )
        onward = (row(chains.rungs) - row(chains.best)) * (1 - 2 * side) >= 0
        allowed = onward & jnp.where(
            mending, ~jnp.isnan(extra), jnp.where(rising, extra > 0, extra < 0)
        )
        merit = jnp.where(allowed, jnp.clip(merit, -_MOST_MERIT, _MOST_MERIT), _FORBIDDEN)
        return lax.bitcast_convert_type(
            (((merit * _OCTAVE).astype(jnp.int32) + _ONE) >> bits << bits) | move, jnp.float32
        )

    highest = best_variable(
        forecaster, lambda *row: jnp.maximum(key(0, *row), key(1, *row)), variables
    )
    move, found = (
        lax.bitcast_convert_type(highest, jnp.int32) & ((1 << bits) - 1),
        highest > 2.0 ** (_FORBIDDEN + 1),
    )
    variable, down, lane = move >> 1, move & 1, jnp.arange(len(move))
    chosen = (jnp.arange(variables, dtype=jnp.int32)[:, None] == variable) & found
    extra = jnp.where(down, extras[1][variable, lane], extras[0][variable, lane])
    return chains._replace(
        rungs=jnp.where(chosen, chains.rungs + 1 - 2 * down, chains.rungs),
        tries=chains.tries + (chosen & afresh),
        excess=chains.excess + jnp.where(found, extra, 0),
        age=jnp.where(found, chains.age + 1, jnp.inf),
    )


@partial(Program, replicated=4)
def advance(
    forecaster: Forecaster,
    cases: Cases,
    count: Array,
    span: Array,
    settings: LaneSettings,
    chains: LocalState,
) -> LocalState:
    """Take the steps numbered in `span`. `habits` and `chains` have one more axis in front: the device."""
    settings, chains = jax.tree.map(lambda array: array[0], (settings, chains))
    chains = lax.fori_loop(
        span[0], span[1], partial(step, forecaster, cases, count, settings), chains
    )
    return jax.tree.map(lambda array: array[None], chains)

"""Gradient descent on continuous diameters, from many starts in one batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.relaxed import Knots, Relaxation, over_relaxed
from jaxpipe.evaluation.scoring import Solved
from jaxpipe.runtime.devices import to_device
from jaxpipe.search.common.cost_curves import KINDS, CostCurves, curve_costs, fit_curves

CostFunction = Callable[[Array], Array]

SEARCH_STEPS, STEPS = 400, 600  # the rest settle on the limits

# At the end of the search and at the very end. A weak first penalty lets the flows find their best routes.
_STEP_SIZES, _WEIGHTS = (5e-3, 1e-4), (0.1, 100.0)
_FIRST_STEP_SIZES, _FIRST_WEIGHTS = (0.1, 0.3), (1e-7, 1e-4)
_TAX_FADES = (0.4, 0.6)  # between these shares of the search
_QUADRATIC_UP_TO = 5.0  # m of violation; beyond, the penalty grows in a straight line
_FLOOR_SHARE = 0.1
_LONGEST_GRADIENT = 10.0  # over the root of the number of decisions


class Starts(NamedTuple):
    """What each start keeps for the whole descent."""

    curves: CostCurves
    kind: Array  # (starts,)
    step_size: Array  # (starts, 1) the first
    weight: Array  # (starts,) the first
    lowest: Array  # (variables,) log(diameter)
    highest: Array
    cost_floor: (
        Array  # (); where pipes may cost nothing, the logarithm would draw every start to nothing
    )
    tax: Array | None = None  # (starts, variables) log of a factor on the costs, which fades


class State(NamedTuple):
    x: Array  # (starts, variables) log(diameter)
    adam: Any


def adam() -> Any:
    import optax  # a fifth of a second that the other methods need not wait for

    return optax.scale_by_adam(b2=0.99)


def init(
    ladders: list[Knots], count: int, random: np.random.Generator, dtype: type
) -> tuple[Starts, State]:
    lowest, highest = np.log([ladder.diameters[[0, -1]] for ladder in ladders]).T
    step_size, weight = (
        np.exp(random.uniform(math.log(low), math.log(high), count))
        for low, high in (_FIRST_STEP_SIZES, _FIRST_WEIGHTS)
    )
    x = random.uniform(lowest, highest, (count, len(ladders)))
    moments = jax.tree.map(
        lambda leaf: np.zeros(leaf.shape, leaf.dtype), jax.eval_shape(adam().init, x)
    )
    arrays: Any = (
        fit_curves(ladders),
        np.arange(count, dtype=np.int32) % KINDS,
        step_size[:, None],
        weight,
        lowest,
        highest,
        np.asarray(
            1e-9
            + _FLOOR_SHARE * sum(ladder.costs.max() for ladder in ladders if not ladder.costs.min())
        ),
    )
    return to_device((Starts(*arrays), State(x, moments)), dtype)  # type: ignore[arg-type]


def _scheduled(first: Array, later: tuple[float, float], number: Array) -> Array:
    """Geometric from `first` to the first of `later` during the search, and then on to the second."""
    searched = jnp.minimum(number / SEARCH_STEPS, 1).astype(first.dtype)
    settled = jnp.maximum((number - SEARCH_STEPS) / (STEPS - SEARCH_STEPS), 0).astype(first.dtype)
    return first * (later[0] / first) ** searched * (later[1] / later[0]) ** settled


def log_cost(starts: Starts, number: Array, x: Array) -> Array:
    costs = curve_costs(starts.curves, starts.kind, x)
    if starts.tax is not None:
        first, last = _TAX_FADES
        costs *= jnp.exp(
            starts.tax
            * jnp.clip((last - number / SEARCH_STEPS) / (last - first), 0, 1).astype(x.dtype)
        )
    return jnp.log(costs.sum(1) + starts.cost_floor)


def penalty_weight(starts: Starts, number: Array) -> Array:
    return _scheduled(starts.weight, _WEIGHTS, number)


def penalty(solved: Solved) -> Array:
    import optax

    blocks = solved.margins.blocks()
    nothing = jnp.zeros(solved.solution.status.shape, solved.solution.head.dtype)
    return sum(
        (
            2 * optax.huber_loss(jnp.maximum(-block, 0), delta=_QUADRATIC_UP_TO).sum(0)
            for block in blocks
        ),
        nothing,
    )


def step(
    cost: CostFunction | None, relaxation: Relaxation, starts: Starts, number: Array, state: State
) -> State:
    """One Adam step on log(cost) plus the penalty."""

    def objective(x: Array) -> Array:
        costs = (
            jnp.log(jax.vmap(cost)(jnp.exp(x)) + starts.cost_floor)
            if cost
            else log_cost(starts, number, x)
        )
        _, penalties = over_relaxed(relaxation, jnp.exp(x), penalty)
        return (costs + penalty_weight(starts, number) * penalties.sum(1)).sum()

    return adam_step(starts, number, state, jax.grad(objective)(state.x))


def adam_step(starts: Starts, number: Array, state: State, gradient: Array) -> State:
    gradient = jnp.clip(jnp.nan_to_num(gradient), -1e15, 1e15)
    length = jnp.linalg.norm(gradient, axis=1, keepdims=True)
    gradient /= jnp.maximum(length * math.sqrt(gradient.shape[1]) / _LONGEST_GRADIENT, 1)
    direction, moments = adam().update(gradient, state.adam)
    x = state.x - _scheduled(starts.step_size, _STEP_SIZES, number) * direction
    return State(jnp.clip(x, starts.lowest, starts.highest).astype(state.x.dtype), moments)


def advance(
    cost: CostFunction | None,
    relaxation: Relaxation,
    starts: Starts,
    state: State,
    first: Array,
    count: Array,
) -> State:
    return lax.fori_loop(first, first + count, partial(step, cost, relaxation, starts), state)

"""Gradient descent on continuous diameters, from many starts in one batch.

The unknowns `x` (starts, variables) are log diameters. The first `SEARCH_STEPS` find a good design
under a weak penalty, which lets the flows take their best routes. The rest settle on the limits.
Throughout, `number` is the number of a step, from 0 to `STEPS`.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.kernels.lanes import Outcome
from jaxpipe.evaluation.relaxed.relaxation import Relaxation, over_relaxed
from jaxpipe.runtime.devices import to_device
from jaxpipe.search.common.cost_curves import CURVE_KINDS, CostCurves, curve_costs, fit_curves
from jaxpipe.search.common.ladders import Ladders

CostFunction = Callable[[Array], Array]

SEARCH_STEPS = 400
STEPS = 600


class _Schedule(NamedTuple):
    """A setting that changes geometrically: during the search, and then while it settles."""

    first: tuple[float, float]  # each start draws its own from this span
    searched: float  # the value after SEARCH_STEPS
    settled: float  # the value after STEPS

    def draw_first(self, count: int, random: np.random.Generator) -> np.ndarray:
        low, high = self.first
        return np.exp(random.uniform(math.log(low), math.log(high), count))

    def at_step(self, number: Array, first: Array) -> Array:
        """The setting at a step, for starts that began with the values `first`."""
        searching = jnp.minimum(number / SEARCH_STEPS, 1).astype(first.dtype)
        settling = (number - SEARCH_STEPS) / (STEPS - SEARCH_STEPS)
        settling = jnp.maximum(settling, 0).astype(first.dtype)
        during_search = first * (self.searched / first) ** searching
        return during_search * (self.settled / self.searched) ** settling


_STEP_SIZE = _Schedule(first=(0.1, 0.3), searched=5e-3, settled=1e-4)
_PENALTY_WEIGHT = _Schedule(first=(1e-7, 1e-4), searched=0.1, settled=100.0)
_TAX_FADES = (0.4, 0.6)  # from full to nothing, between these shares of SEARCH_STEPS
_QUADRATIC_UP_TO = 5.0  # m of violation; beyond, the penalty grows in a straight line
_FLOOR_SHARE = 0.1  # of the dearest options of the decisions that may cost nothing
_LONGEST_GRADIENT = 10.0  # a gradient is cut to this length / sqrt(decisions)
_LARGEST_DERIVATIVE = 1e15  # its square must fit in float32


class Domain(NamedTuple):
    """The continuous problem, which all the starts share."""

    relaxation: Relaxation
    curves: CostCurves
    lowest: Any  # (variables,) of x
    highest: Any
    # () added to every cost. Where pipes may be free, log(cost) would otherwise have no minimum.
    cost_floor: Any


class Starts(NamedTuple):
    """What each start keeps for the whole descent."""

    curve_kind: Any  # (starts,)
    step_size: Any  # (starts, 1) at the first step
    penalty_weight: Any  # (starts,) at the first step
    tax: Any = None  # (starts, variables) log of a factor on the costs, which fades
    log_target: Any = None  # (starts,) log of a cost to aim at, for an objective that has one


class State(NamedTuple):
    """Where each start has come to. Each array is (starts, variables)."""

    x: Any
    mu: Any  # Adam's mean of the gradient
    nu: Any  # Adam's mean of its square

    @classmethod
    def at_rest(cls, x: np.ndarray) -> "State":
        """The state at `x` before the first step."""
        return cls(x, mu=np.zeros_like(x), nu=np.zeros_like(x))


class Span(NamedTuple):
    """The steps from `first` up to but not including `end`.

    Both are arrays, so that one compiled program serves every span.
    """

    first: Any
    end: Any

    @classmethod
    def of(cls, first: int, count: int) -> "Span":
        return cls(np.int32(first), np.int32(first + count))


class Objective(Protocol):
    """What a descent minimises: a loss (starts,) of x, which may change with the step's number."""

    def loss(self, domain: Domain, starts: Starts, number: Array, x: Array) -> Array: ...


class LeastCost(NamedTuple):
    """The objective of log(cost) plus the penalty. A user's `cost` replaces the cost curves."""

    cost: CostFunction | None = None

    def loss(self, domain: Domain, starts: Starts, number: Array, x: Array) -> Array:
        if self.cost:
            costs = jnp.log(jax.vmap(self.cost)(jnp.exp(x)) + domain.cost_floor)
        else:
            costs = log_cost(domain, starts, number, x)
        _, penalties = over_relaxed(domain.relaxation, jnp.exp(x), penalty)
        return costs + penalty_weight(starts, number) * penalties.sum(axis=1)


def make_domain(relaxation: Relaxation, ladders: Ladders) -> Domain:
    """Fit the cost curves and find the bounds of x, and put them on the device."""
    lowest, highest = _extremes(ladders)
    may_be_free = [ladder for ladder in ladders.knots if not ladder.costs.min()]
    cost_floor = 1e-9 + _FLOOR_SHARE * sum(ladder.costs.max() for ladder in may_be_free)
    dtype = relaxation.model.dtype
    return Domain(
        relaxation=relaxation,
        curves=to_device(fit_curves(ladders.knots, ladders.options.shape[1]), dtype),
        lowest=to_device(lowest, dtype),
        highest=to_device(highest, dtype),
        cost_floor=to_device(np.asarray(cost_floor), dtype),
    )


def random_starts(
    ladders: Ladders, count: int, random: np.random.Generator
) -> tuple[Starts, np.ndarray]:
    """Draw `count` starts, and their first x (count, variables), as NumPy arrays."""
    starts = Starts(
        curve_kind=np.arange(count, dtype=np.int32) % CURVE_KINDS,
        step_size=_STEP_SIZE.draw_first(count, random)[:, None],
        penalty_weight=_PENALTY_WEIGHT.draw_first(count, random),
    )
    lowest, highest = _extremes(ladders)
    return starts, random.uniform(lowest, highest, (count, ladders.variables))


def _extremes(ladders: Ladders) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest x of each decision."""
    return ladders.log_diameters(np.zeros_like(ladders.top)), ladders.log_diameters(ladders.top)


def log_cost(domain: Domain, starts: Starts, number: Array, x: Array) -> Array:
    """The logarithm of each start's cost on its own curves, with what is left of its tax."""
    costs = curve_costs(domain.curves, starts.curve_kind, x)
    if starts.tax is not None:
        fading, gone = _TAX_FADES
        share_left = jnp.clip((gone - number / SEARCH_STEPS) / (gone - fading), 0, 1)
        costs *= jnp.exp(starts.tax * share_left.astype(x.dtype))
    return jnp.log(costs.sum(axis=1) + domain.cost_floor)


def penalty_weight(starts: Starts, number: Array) -> Array:
    """Each start's weight (starts,) on its penalty, at a step."""
    return _PENALTY_WEIGHT.at_step(number, starts.penalty_weight)


def penalty(outcome: Outcome) -> Array:
    """The violations at all places, squared up to `_QUADRATIC_UP_TO`, and summed (lanes,)."""
    import optax  # a fifth of a second that the other methods need not wait for

    total = jnp.zeros(outcome.status.shape, outcome.dtype)
    for margins in outcome.margins.blocks():
        violations = jnp.maximum(-margins, 0)
        total += 2 * optax.huber_loss(violations, delta=_QUADRATIC_UP_TO).sum(axis=0)
    return total


def advance(
    objective: Objective,
    domain: Domain,
    starts: Starts,
    state: State,
    span: Span,
    stride: Array | int = 1,
) -> State:
    """Take the Adam steps of a span. Each goes `stride` steps along the schedules."""
    import optax

    adam = optax.scale_by_adam(b2=0.99)

    def step(taken: Array, state: State) -> State:
        number = taken * stride
        gradient = jax.grad(lambda x: objective.loss(domain, starts, number, x).sum())(state.x)
        moments = optax.ScaleByAdamState(count=taken, mu=state.mu, nu=state.nu)
        direction, moments = adam.update(_bounded(gradient), moments)
        x = state.x - _STEP_SIZE.at_step(number, starts.step_size) * direction
        x = jnp.clip(x, domain.lowest, domain.highest).astype(state.x.dtype)
        return State(x, mu=moments.mu, nu=moments.nu)

    return lax.fori_loop(span.first, span.end, step, state)


def _bounded(gradient: Array) -> Array:
    """Each start's gradient, finite and of bounded length, so that one step cannot spoil Adam."""
    gradient = jnp.clip(jnp.nan_to_num(gradient), -_LARGEST_DERIVATIVE, _LARGEST_DERIVATIVE)
    length = jnp.linalg.norm(gradient, axis=1, keepdims=True)
    too_long_by = length * math.sqrt(gradient.shape[1]) / _LONGEST_GRADIENT
    return gradient / jnp.maximum(too_long_by, 1)

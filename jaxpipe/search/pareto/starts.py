"""Where the runs of a round begin, and what each aims at."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.evaluation.relaxed.relaxation import relaxed_tile
from jaxpipe.evaluation.resilience import ResilienceModel, Sizes, over_resilience, uniformity
from jaxpipe.search.common import descent
from jaxpipe.search.common.descent import Domain, Starts
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.neighbourhoods import Neighbourhoods
from jaxpipe.search.common.randomness import draw_seeds, log_uniform
from jaxpipe.search.common.rounds import draw_allowances
from jaxpipe.search.pareto.annealing import Targets
from jaxpipe.search.pareto.front import Front

# Gradient descents
_STIFFNESS = 5.0  # resilience that a descent gives up per unit of log(cost / target cost) ** 2
_MOST_RESILIENCE = 10  # a cap, since far from feasibility the index has no bound
_STEP_SIZES = (0.03, 0.3)
_PENALTY_WEIGHTS = (1e-6, 1e-3)
_CHEAP_END_BIAS = 1.5  # 1 spreads the descents evenly along the front
_BELOW_THE_FRONT = 0.8  # a descent at the cheapest point aims at this share of its cost
_FROM_THE_FRONT_SHARE = 0.5

# The designs that annealing begins at
_POSITIONS = (-0.05, 1.02)  # along the front; a draw below 0 or above 1 takes the point at that end
_PARTNER_DISTANCES = (0.005, 0.2)  # along the front
_CROSSED_SHARE = 0.3

# The targets of annealing
_GUESSED_ELASTICITY = 0.3  # resilience per relative change of cost, until there is a front
_SLOPE_WINDOW = 0.02  # of the front, to each side
_CHEAP_END = 1.002  # times the cheapest point's cost
_CHEAP_END_STEEPENING = (1, 30)
_SLOPE_FACTORS = (0.7, 1.4)
# A run's price of cost is the slope / kink below its target cost, and the slope * kink above it.
_SHARP_SHARE = 0.15  # of the runs
_SHARP_KINK = 30
_GENTLE_KINKS = (1, 4)
_COST_SHIFTS = (0.05, 2)  # in costs of a decision
_DEFICIT_PRICES = (0.003, 0.3)  # in costs of the design, per metre
_TEMPERATURES = (0.001, 0.1)  # in costs of a decision


class MostResilience(NamedTuple):
    """The objective of a descent that seeks the most resilience at its own target cost."""

    resilience_model: ResilienceModel

    def loss(self, domain: Domain, starts: Starts, number: Array, x: Array) -> Array:
        diameters = jnp.exp(x).T
        tile, _ = relaxed_tile(domain.relaxation, diameters)
        resilience, penalties = over_resilience(
            domain.relaxation.model,
            self.resilience_model,
            tile,
            self._uniformity(diameters),
            "levels",  # its reductions are ordinary ones, which JAX differentiates quickly
            descent.penalty,
        )
        off_target = descent.log_cost(domain, starts, number, x) - starts.log_target
        penalty = descent.penalty_weight(starts, number) * penalties.sum(axis=0)
        resilience = jnp.clip(resilience, -_MOST_RESILIENCE, _MOST_RESILIENCE)
        return _STIFFNESS * off_target**2 - resilience + penalty

    def _uniformity(self, diameters: Array) -> Array:
        """How alike the pipes at each junction are, given diameters (variables, starts).

        A pipe with its duplicate counts here as one pipe of the equivalent diameter.
        """
        model = self.resilience_model
        as_built = model.sizes.largest[:, :1]
        largest = jnp.where(model.decided, model.to_pipes(diameters), as_built)
        return uniformity(model, "levels", Sizes(largest, total=None, count=None))


def draw_descents(
    front: Front | None,
    count: int,
    *,
    ladders: Ladders,
    cost_floor: float,
    random: np.random.Generator,
) -> tuple[Starts, np.ndarray]:
    """Starts of gradient descents, and their log diameters.

    They aim along the `front` and somewhat below it. Without one they aim at all possible costs.
    """
    starts, x = descent.random_starts(ladders, count, random)
    cheapest = ladders.costs.min(axis=1).sum() + cost_floor
    dearest = ladders.costs.max(axis=1).sum() + cost_floor
    target = log_uniform(random, (cheapest, dearest), count)
    if front is not None:
        rows = front.rows_at(random.random(count) ** _CHEAP_END_BIAS)
        target = (front.cost[rows] + cost_floor) * np.where(rows == 0, _BELOW_THE_FRONT, 1)
        from_front = random.random((count, 1)) < _FROM_THE_FRONT_SHARE
        x = np.where(from_front, ladders.log_diameters(front.rungs[rows]), x)
    starts = starts._replace(
        step_size=log_uniform(random, _STEP_SIZES, (count, 1)),
        penalty_weight=log_uniform(random, _PENALTY_WEIGHTS, count),
        log_target=np.log(target),
    )
    return starts, x


def draw_children(
    front: Front, count: int, *, neighbourhoods: Neighbourhoods, random: np.random.Generator
) -> np.ndarray:
    """Points of the front (count, variables), some with a district from a point nearby."""
    positions = random.uniform(*_POSITIONS, count)
    offsets = random.normal(0, log_uniform(random, _PARTNER_DISTANCES, count))
    first = front.rungs[front.rows_at(positions)]
    second = front.rungs[front.rows_at(positions + offsets)]
    is_crossed = random.random((count, 1)) < _CROSSED_SHARE
    return np.where(is_crossed, neighbourhoods.crossed(first, second, random), first)


def draw_targets(
    front: Front, rungs: np.ndarray, *, ladders: Ladders, random: np.random.Generator
) -> Targets:
    """Targets for runs from these designs. Each prices cost at about the front's slope there."""
    count = len(rungs)
    cost = ladders.cost(rungs)
    # A design that costs nothing still needs a scale.
    design_scale = np.maximum(cost, 1e-3 * ladders.costs.max(axis=1).sum()) + 1e-9
    decision_scale = design_scale / ladders.variables

    slope = _slope_at(front, cost, random) if front.size > 2 else _GUESSED_ELASTICITY / design_scale
    slope *= log_uniform(random, _SLOPE_FACTORS, count)
    # Only a sharp kink at the target cost finds the points in the front's hollows.
    is_sharp = random.random(count) < _SHARP_SHARE
    gentle_kink = log_uniform(random, _GENTLE_KINKS, count) ** random.random(count)
    kink = np.where(is_sharp, _SHARP_KINK, gentle_kink)
    return Targets(
        seed=draw_seeds(random, count),
        cost=cost + decision_scale * random.normal(0, log_uniform(random, _COST_SHIFTS, count)),
        price_below=slope / kink,
        price_above=slope * kink,
        price_of_deficit=slope * design_scale * log_uniform(random, _DEFICIT_PRICES, count),
        temperature=slope * decision_scale * log_uniform(random, _TEMPERATURES, count),
        allowance=draw_allowances(random, count),
    )


def _slope_at(front: Front, cost: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The front's resilience per unit of cost; steeper at its cheap end, to push that further."""
    positions = front.positions()
    middle = np.interp(cost, front.cost, positions)
    window = middle + np.array([[-_SLOPE_WINDOW], [_SLOPE_WINDOW]])
    across = np.ptp(np.interp(window, positions, front.cost), axis=0)
    up = np.ptp(np.interp(window, positions, front.resilience), axis=0)
    is_at_cheap_end = cost < front.cost[0] * _CHEAP_END
    steepening = log_uniform(random, _CHEAP_END_STEEPENING, len(cost))
    return np.where(is_at_cheap_end, steepening, 1) * up / across

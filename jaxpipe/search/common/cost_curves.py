"""Smooth stand-ins for a price list, on which a gradient descent works.

No one curve is best on every network, so each start takes one of three: through the prices, a
smooth fit to them, or the cost of a pipe laid partly in each of two sizes. Throughout, `x` is the
logarithm of a diameter.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.evaluation.relaxed.diameter_axis import Knots

CURVE_KINDS = 3

_RESISTANCE_EXPONENT = -4.871  # of the diameter, as in Hazen-Williams
_STEEPEST_EXPONENT = 50  # of a piece that is straight on log-log axes


class CostCurves(NamedTuple):
    """Between two knots, cost = constant + factor * (diameter / the lower knot's) ** exponent."""

    knots: Any  # (variables, pieces) the x at which each piece starts; infinite past the last
    terms: Any  # (kinds, variables, pieces, 3) constant, factor, exponent


def fit_curves(ladders: list[Knots], least_width: int = 0) -> CostCurves:
    """Every kind of curve for each decision, as NumPy arrays."""
    most_pieces = max(2, least_width, *(len(ladder.costs) for ladder in ladders)) - 1
    knots = np.full((len(ladders), most_pieces), np.inf)
    terms = np.zeros((CURVE_KINDS, len(ladders), most_pieces, 3))
    for variable, ladder in enumerate(ladders):
        x = np.log(ladder.diameters)
        pieces = len(x) - 1
        if not pieces:
            knots[variable, 0] = x[0]
            terms[:, variable, 0] = (ladder.costs[0], 0, 0)
            continue
        knots[variable, :pieces] = x[:pieces]
        terms[:, variable, :pieces] = (
            _log_log_pieces(x, ladder.costs),
            _log_log_pieces(x, _smoothed(x, ladder.costs)),
            _split_pipe_pieces(x, ladder.costs),
        )
    return CostCurves(knots, terms)


def curve_costs(curves: CostCurves, kind: Array, x: Array) -> Array:
    """The costs of log diameters (n, variables), each row on the curves of its `kind` (n,)."""
    piece = (x[..., None] >= curves.knots[:, 1:]).sum(axis=-1, dtype=jnp.int32)
    variable = jnp.arange(x.shape[1])
    terms = curves.terms[kind[:, None], variable, piece]
    constant, factor, exponent = jnp.moveaxis(terms, -1, 0)
    return constant + factor * jnp.exp(exponent * (x - curves.knots[variable, piece]))


def _power_pieces(x: np.ndarray, costs: np.ndarray, exponent: float) -> np.ndarray:
    """The terms (pieces, 3) that pass through the points with this exponent."""
    factor = np.diff(costs) / np.expm1(exponent * np.diff(x))
    return np.column_stack([costs[:-1] - factor, factor, np.full(len(factor), exponent)])


def _log_log_pieces(x: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The terms (pieces, 3) that are straight on log-log axes.

    A piece that starts from no cost, or is too steep, is straight on plain axes instead.
    """
    exponent = np.diff(np.log(np.maximum(costs, 1e-300))) / np.diff(x)
    power_laws = np.column_stack([np.zeros(len(exponent)), costs[:-1], exponent])
    is_sound = (costs[:-1] > 0) & (abs(exponent) < _STEEPEST_EXPONENT)
    return np.where(is_sound[:, None], power_laws, _power_pieces(x, costs, exponent=1))


def _smoothed(x: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The costs on a quadratic fit of log cost to log diameter, if there are enough to fit."""
    priced = costs > 0
    smooth = costs.copy()
    if priced.sum() > 3:
        fit = np.polynomial.Polynomial.fit(x[priced], np.log(costs[priced]), deg=2)
        smooth[priced] = np.exp(fit(x[priced]))
    return smooth


def _split_pipe_pieces(x: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The terms (pieces, 3) of the lower convex hull of cost against resistance."""
    capacity = -np.exp(_RESISTANCE_EXPONENT * (x - x[0]))

    def is_above_chord(middle: int, ends: list[int]) -> bool:
        return bool(costs[middle] >= np.interp(capacity[middle], capacity[ends], costs[ends]))

    hull: list[int] = []
    for point in range(len(x)):
        while len(hull) > 1 and is_above_chord(hull[-1], ends=[hull[-2], point]):
            hull.pop()
        hull.append(point)
    on_hull = np.interp(capacity, capacity[hull], costs[hull])
    return _power_pieces(x, on_hull, exponent=_RESISTANCE_EXPONENT)

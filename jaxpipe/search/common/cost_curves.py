"""Smooth stand-ins for a price list. No one curve is best on every network, so each start takes one of three."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.evaluation.relaxed import Knots

KINDS = 3

_RESISTANCE_EXPONENT = -4.871


class CostCurves(NamedTuple):
    """Between two knots, cost = constant + factor * (diameter / the lower knot's) ** exponent."""

    knots: Array  # (variables, pieces) log(diameter) at which each piece starts; infinite past the last
    terms: Array  # (kinds, variables, pieces, 3) constant, factor, exponent


def fit_curves(ladders: list[Knots]) -> CostCurves:
    pieces = max(1, max(len(ladder.costs) for ladder in ladders) - 1)
    knots, terms = (
        np.full((len(ladders), pieces), np.inf),
        np.zeros((KINDS, len(ladders), pieces, 3)),
    )
    for column, (_, diameters, costs) in enumerate(ladders):
        x = np.log(diameters)
        knots[column, : max(1, len(x) - 1)] = x[: max(1, len(x) - 1)]
        terms[:, column, 0, 0] = costs[0]
        if len(x) > 1:
            curves = _log_log(x, costs), _log_log(x, _smoothed(x, costs)), _split_pipe(x, costs)
            terms[:, column, : len(x) - 1] = curves
    return CostCurves(knots, terms)  # type: ignore[arg-type]


def _with_exponent(x: np.ndarray, costs: np.ndarray, exponent: float) -> np.ndarray:
    factor = np.diff(costs) / np.expm1(exponent * np.diff(x))
    return np.column_stack([costs[:-1] - factor, factor, np.full(len(factor), exponent)])


def _log_log(x: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """A piece that starts from no cost at all is straight instead."""
    exponent = np.diff(np.log(np.maximum(costs, 1e-300))) / np.diff(x)
    powers = np.column_stack([np.zeros(len(exponent)), costs[:-1], exponent])
    return np.where(
        ((costs[:-1] > 0) & (abs(exponent) < 50))[:, None], powers, _with_exponent(x, costs, 1)
    )


def _smoothed(x: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """A quadratic fit of log cost to log diameter."""
    priced, smooth = costs > 0, costs.copy()
    if priced.sum() > 3:
        smooth[priced] = np.exp(
            np.polynomial.Polynomial.fit(x[priced], np.log(costs[priced]), 2)(x[priced])
        )
    return smooth


def _split_pipe(x: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The lower convex hull of cost against resistance: the cost of a pipe laid partly in each of two sizes."""
    capacity = -np.exp(_RESISTANCE_EXPONENT * (x - x[0]))
    hull: list[int] = []
    for point in range(len(x)):
        while len(hull) > 1 and costs[hull[-1]] >= np.interp(
            capacity[hull[-1]], capacity[[hull[-2], point]], costs[[hull[-2], point]]
        ):
            hull.pop()
        hull.append(point)
    return _with_exponent(x, np.interp(capacity, capacity[hull], costs[hull]), _RESISTANCE_EXPONENT)


def curve_costs(curves: CostCurves, kind: Array, x: Array) -> Array:
    """The costs (n, variables) of log diameters (n, variables), each row on the curves of its `kind` (n,)."""
    piece = (x[..., None] >= curves.knots[:, 1:]).sum(-1)
    column = jnp.arange(x.shape[1])
    constant, factor, exponent = jnp.moveaxis(curves.terms[kind[:, None], column, piece], -1, 0)
    return constant + factor * jnp.exp(exponent * (x - curves.knots[column, piece]))

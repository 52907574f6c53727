"""Curves of straight segments that are held at their ends, such as a tank's volume by level."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.network.model import Curve


class BrokenLines(NamedTuple):
    """One curve to a row. A row with few segments is filled up with ones of no width."""

    first_value: Any  # (rows, 1)
    start: Any  # (segments, rows, 1) the x at which each begins
    width: Any  # (segments, rows, 1)
    slope: Any  # (segments, rows, 1)


def join_points(curves: Sequence[Curve]) -> BrokenLines:
    """Make the arrays on the host, from curves that each have a point or more."""
    segments = max((len(curve) - 1 for curve in curves), default=0)
    start, width, slope = np.zeros((3, segments, len(curves), 1))
    for row, curve in enumerate(curves):
        x, y = np.array(curve, float).T
        own = slice(len(curve) - 1)
        start[own, row, 0] = x[:-1]
        width[own, row, 0] = np.diff(x)
        slope[own, row, 0] = np.diff(y) / np.diff(x)
    first_value = np.array([curve[0][1] for curve in curves], float).reshape(-1, 1)
    return BrokenLines(first_value=first_value, start=start, width=width, slope=slope)


def value_on(lines: BrokenLines, x: Array) -> Array:
    """Read each row's curve at x (rows, lanes)."""
    along = jnp.clip(x - lines.start, 0, lines.width)
    return lines.first_value + (lines.slope * along).sum(axis=0)

"""Functions made of straight pieces, one function to a row: fitted on the host, read in a trace."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Piecewise(NamedTuple):
    """On each piece, value = offset + slope * x. Each array is (rows, points + 1).

    Piece k ends at point k. So piece 0 lies before the first point, and one lies after the last.
    """

    offset: Any
    slope: Any


def through_points(
    x: np.ndarray, y: np.ndarray, counts: np.ndarray, outer_slope: np.ndarray | None = None
) -> Piecewise:
    """Join the first `counts` (rows, 1) of each row's points (rows, points), given by rising x.

    Beyond both ends the slope is `outer_slope` (rows, 1). Without it, the end pieces run on.
    """
    run = np.diff(x)
    between_points = np.diff(y) / np.where(run > 0, run, 1)  # padding repeats a point
    slope = np.pad(between_points, ((0, 0), (1, 1)))
    piece = np.arange(slope.shape[1])
    if outer_slope is None:
        last_inner = np.maximum(counts - 1, 1)
        slope = np.take_along_axis(slope, np.clip(piece, 1, last_inner), axis=1)
    else:
        is_outer = (piece == 0) | (piece >= counts)
        slope = np.where(is_outer, outer_slope, slope)

    point_on_piece = np.maximum(piece - 1, 0)
    offset = y[:, point_on_piece] - slope * x[:, point_on_piece]
    return Piecewise(offset, slope)


def find_pieces(breaks: Array, x: Array) -> Array:
    """On which piece each x (rows, designs) lies, given the points' own x (rows, points)."""
    piece = sum((x >= of_point[:, None]).astype(jnp.int32) for of_point in breaks.T)
    assert isinstance(piece, Array)  # there is always a point
    return piece


def value_at(function: Piecewise, piece: Array, x: Array) -> Array:
    """The values (rows, designs) at x, which lies on the given pieces."""
    offset = jnp.take_along_axis(function.offset, piece, axis=1, mode="promise_in_bounds")
    slope = jnp.take_along_axis(function.slope, piece, axis=1, mode="promise_in_bounds")
    return offset + slope * x

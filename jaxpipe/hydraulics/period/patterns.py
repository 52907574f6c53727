"""Patterns: lists of values that each hold for one pattern step, and then repeat."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.hydraulics.sparse.tables import take


class Patterns(NamedTuple):
    """One pattern to a row. A remainder is slow, so it is taken once for each distinct length."""

    values: Any  # (patterns, longest)
    lengths: Any  # (distinct lengths, 1)
    length_row: Any  # (patterns,) which of those is each pattern's


def tabulate_patterns(patterns: Sequence[Sequence[float]], dtype: type = np.float64) -> Patterns:
    """Make the arrays on the host."""
    own_lengths = np.array([len(pattern) for pattern in patterns], np.int32)
    values: np.ndarray = np.zeros((len(patterns), own_lengths.max(initial=1)), dtype)
    for row, pattern in zip(values, patterns, strict=True):
        row[: len(pattern)] = pattern
    lengths, length_row = np.unique(own_lengths, return_inverse=True)
    return Patterns(values, lengths=lengths[:, None], length_row=length_row.astype(np.int32))


def values_in(patterns: Patterns, pattern_period: Array) -> Array:
    """Return each pattern's value (patterns, lanes) in these periods (lanes,), counted from 0."""
    # Without the barrier XLA would work the remainder out again for every pattern.
    by_length = lax.optimization_barrier(pattern_period % patterns.lengths)
    place = take(by_length, patterns.length_row)
    return jnp.take_along_axis(patterns.values, place, axis=1, mode="promise_in_bounds")

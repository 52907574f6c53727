"""Running inside a caller's own `jit`, `vmap` or `grad`, whatever the caller's precision."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


def traceable(function: Callable[..., T]) -> Callable[..., T]:
    """Make `function(prepared, *arrays)` fit for the caller's transformations.

    `prepared` is what all designs share, such as a Model. The other arrays, and the results, are
    (n, ...) with a row for each design. The function may use float64 whatever the caller's setting,
    and its results come back in the caller's precision. Under `vmap` the mapped axis joins the n
    designs; mapped as it stands, each design would fill a tile of its own.
    """

    @jax.custom_batching.custom_vmap
    def run(prepared: Any, *arrays: Any) -> T:
        callers_float = jax.dtypes.canonicalize_dtype(np.float64)

        def for_caller(result: Array) -> Array:
            return result.astype(callers_float) if result.dtype == np.float64 else result

        with jax.enable_x64(True):
            return jax.tree.map(for_caller, function(prepared, *arrays))

    @run.def_vmap
    def as_more_designs(
        axis_size: int, are_mapped: list[Any], prepared: Any, *arrays: Any
    ) -> tuple[T, Any]:
        _prepared_is_mapped, *arrays_are_mapped = are_mapped

        def with_mapped_axis(array: Array, is_mapped: bool) -> Array:
            return array if is_mapped else jnp.broadcast_to(array, (axis_size, *array.shape))

        stacked = jax.tree.map(with_mapped_axis, list(arrays), arrays_are_mapped)
        designs = jax.tree.leaves(stacked)[0].shape[1]

        def as_rows(array: Array) -> Array:
            return array.reshape(axis_size * designs, *array.shape[2:])

        results = run(prepared, *jax.tree.map(as_rows, stacked))
        results_are_mapped = jax.tree.map(lambda _: True, results)
        return with_leading_shape(results, (axis_size, designs)), results_are_mapped

    return run


def with_leading_shape(results: T, shape: tuple[int, ...]) -> T:
    """Reshape arrays (n, ...) so that the axes of `shape` take the place of n."""
    return jax.tree.map(lambda array: array.reshape(shape + array.shape[1:]), results)

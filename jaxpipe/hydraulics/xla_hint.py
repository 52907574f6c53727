"""The one experimental XLA hint that the CPU schedule leans on. Results are the same without it."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

T = TypeVar("T")

_is_inside = ContextVar("is_inside_kernel", default=False)


def as_one_kernel(loop: Callable[[], T]) -> T:
    """Have XLA compile a loop over rows as one CPU kernel, and not dispatch each step, which is far slower.

    Kernels that `loop` asks for become part of this one.
    """
    if set_xla_metadata is None or _is_inside.get():
        return loop()
    outside = _is_inside.set(True)
    try:
        traced, shapes = jax.make_jaxpr(loop, return_shape=True)()
    finally:
        _is_inside.reset(outside)

    def rows(never: Array, *inputs: Array) -> list[Array]:
        given = iter(inputs)
        constants = [
            next(given) if array.size else jnp.zeros(array.shape, array.dtype)
            for array in traced.consts
        ]
        first, *others = jax.core.eval_jaxpr(traced.jaxpr, constants)
        # XLA aborts the process if a kernel has an input that it does not use, and on a small network it
        # can simplify any use away. So each input feeds a choice that it cannot see through.
        corner = (0,) * first.ndim
        touched = sum(array[(0,) * array.ndim].astype(first.dtype) for array in inputs)
        kept = jnp.where(never, touched, first[corner]).astype(first.dtype)
        return [lax.dynamic_update_slice(first, kept.reshape((1,) * first.ndim), corner), *others]

    # The barrier keeps XLA from moving a constant input inside, which would leave it unused as well.
    inputs = lax.optimization_barrier(
        [jnp.asarray(False), *(array for array in traced.consts if array.size)]
    )
    results = jax.jit(rows)(*inputs)
    tagged = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), tagged)

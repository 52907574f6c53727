"""The two experimental XLA hints that the CPU backend leans on. Neither changes a result."""

from collections.abc import Callable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.layout import Layout, with_layout_constraint
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxprs_in_params

try:
    from jax.experimental.xla_metadata import set_xla_metadata
except ImportError:
    set_xla_metadata = None  # type: ignore[assignment]

T = TypeVar("T")

_NOT_IN_A_KERNEL = {"dot_general", "sort", "top_k"}  # XLA calls a library for these

_is_inside_kernel = ContextVar("is_inside_kernel", default=False)


def as_one_kernel(loop: Callable[[], T]) -> T:
    """Return `loop()`, and have XLA compile that loop over rows as one CPU kernel.

    Left alone, XLA dispatches each step of a loop separately, which takes far longer than the
    step's work on one row. The arrays that `loop` closes over become the kernel's inputs, and any
    kernels that it asks for become part of this one.
    """
    if set_xla_metadata is None or _is_inside_kernel.get():
        return loop()
    return _called_as_kernel(*_traced_for_kernel(loop))


def as_one_kernel_if_possible(work: Callable[[], T]) -> T:
    """As `as_one_kernel`, for any work that is never differentiated.

    JAX would split it then, and XLA abort. Work that one kernel cannot hold is left as it is.
    """
    if set_xla_metadata is None:
        return work()
    traced, result_shapes = _traced_for_kernel(work)
    return _called_as_kernel(traced, result_shapes) if _fits_a_kernel(traced.jaxpr) else work()


def _fits_a_kernel(jaxpr: Jaxpr) -> bool:
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        # XLA turns a scatter to one place into a plain update.
        is_scatter = name.startswith("scatter") and getattr(equation.invars[1].aval, "size", 0) > 1
        if is_scatter or name in _NOT_IN_A_KERNEL:
            return False
        if not all(map(_fits_a_kernel, jaxprs_in_params(equation.params))):
            return False
    return True


def _traced_for_kernel(work: Callable[[], Any]) -> tuple[ClosedJaxpr, Any]:
    """The work as a program, and the shapes of its results."""
    token = _is_inside_kernel.set(True)
    try:
        return jax.make_jaxpr(work, return_shape=True)()
    finally:
        _is_inside_kernel.reset(token)


def _called_as_kernel(traced: ClosedJaxpr, result_shapes: Any) -> Any:
    def kernel(never: Array, *inputs: Array) -> list[Array]:
        # An empty array has no element to use, so it is made here and is not an input.
        remaining = iter(inputs)
        closed_over = [
            next(remaining) if array.size else jnp.zeros(array.shape, array.dtype)
            for array in traced.consts
        ]
        first_result, *other_results = jax.core.eval_jaxpr(traced.jaxpr, closed_over)
        return [_seeming_to_use(inputs, first_result, never), *other_results]

    never = jnp.asarray(False)
    inputs = [array for array in traced.consts if array.size]
    # The barrier keeps XLA from copying a constant input into the kernel. That would leave the
    # input unused, and would show that `never` is false.
    hidden = lax.optimization_barrier([never, *inputs])
    results = jax.jit(kernel)(*hidden)
    hinted = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
    if len(hinted) > 1:
        # A caller that had no use for the first result would leave some inputs unused after all.
        hinted = lax.optimization_barrier(hinted)
    return jax.tree.unflatten(jax.tree.structure(result_shapes), hinted)


def transposed_by_copy(matrix: Array) -> Array:
    """Return `matrix.T`, and have XLA make it by a copy that changes the layout.

    Such a copy uses vectors. Left alone, XLA fuses a transpose with the arithmetic around it, and
    then does all of that one element at a time.
    """
    by_rows = with_layout_constraint(matrix, Layout(major_to_minor=(0, 1)))
    return with_layout_constraint(by_rows, Layout(major_to_minor=(1, 0))).T


def _seeming_to_use(inputs: Sequence[Array], result: Array, never: Array) -> Array:
    """Return `result` unchanged, in a way that XLA must take to depend on every input.

    XLA aborts the whole process if a hinted kernel has an input that it does not use, and on a
    small network it can simplify any real use away. So the result's first element is replaced by a
    sum over the inputs whenever `never` is true. XLA cannot see that it never is.
    """
    corner = (0,) * result.ndim
    of_every_input = sum(array[(0,) * array.ndim].astype(result.dtype) for array in inputs)
    element = jnp.where(never, of_every_input, result[corner]).astype(result.dtype)
    return lax.dynamic_update_slice(result, element.reshape((1,) * result.ndim), corner)

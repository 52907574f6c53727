"""Running inside a caller's own `jit`, `vmap` or `scan`, whatever the caller's precision.

To the caller's trace, a whole call is one JAX primitive. So none of its float64 is seen by a trace
that has none, and `vmap` can join the mapped axis to the rows. Mapped as it stands, each design
would fill a tile of its own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

T = TypeVar("T")

Named = Mapping[str, Any]  # arrays (n, ...) by name
# From what all rows share, arrays (n, ...), and some more in which it is linear; to the results
# that have these names.
LinearFunction = Callable[[Any, Any, Named, tuple[str, ...]], Named]


def call_traced(function: Callable[[Any, Any], T], shared: Any, rows: Any) -> T:
    """Give `function(shared, rows)` inside the caller's transformations, without derivatives.

    `shared` is what all designs share, such as a Model. The arrays of `rows`, and the results, are
    (n, ...). The function may use float64, which comes back in the caller's precision.
    """
    return _Call(_Plain(function), _ByIdentity(shared)).bind(rows, {})


def call_linear(
    function: LinearFunction,
    transpose: LinearFunction,
    shared: Any,
    rows: Any,
    linear: Named,
    wanted: Sequence[str],
) -> Named:
    """As `call_traced`, for a function that JAX may replace by its `transpose`."""
    return _Call(function, _ByIdentity(shared), tuple(wanted), transpose).bind(rows, linear)


def with_leading_shape(results: T, shape: tuple[int, ...]) -> T:
    """Reshape arrays (n, ...) so that the axes of `shape` take the place of n."""
    return jax.tree.map(lambda array: array.reshape(shape + array.shape[1:]), results)


def callers_float() -> np.dtype:
    """Float64 if the caller has switched it on, and otherwise float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


@dataclass(frozen=True)
class _Plain:
    """A function that is linear in nothing, with the arguments of one that is."""

    function: Callable[[Any, Any], Any]

    def __call__(self, shared: Any, rows: Any, linear: Named, wanted: tuple[str, ...]) -> Any:
        return self.function(shared, rows)


@dataclass(frozen=True, eq=False)
class _ByIdentity:
    """Lets a tree of arrays be a primitive's parameter, which must have a hash."""

    value: Any = field(repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value

    def __hash__(self) -> int:
        return id(self.value)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _run(function: LinearFunction, wanted: Any, real: np.dtype, shared: Any, operands: Any) -> Any:
    def for_caller(result: Array) -> Array:
        return result.astype(real) if result.dtype == np.float64 else result

    rows, linear = operands
    return jax.tree.map(for_caller, function(shared, rows, linear, wanted))


@dataclass(frozen=True)
class _Call:
    """The primitive's one parameter. Its operands are the leaves of `rows`, then of `linear`."""

    function: LinearFunction
    shared: _ByIdentity
    wanted: tuple[str, ...] = ()
    transpose: LinearFunction | None = None
    real: np.dtype = field(default_factory=callers_float)
    structure: Any = None  # of the operands

    def bind(self, rows: Any, linear: Named) -> Any:
        operands, structure = jax.tree.flatten((rows, dict(linear)))
        call = replace(self, structure=structure)
        results = _primitive.bind(*_varying_alike(operands), call=call)
        return jax.tree.unflatten(jax.tree.structure(call.shapes(operands)), results)

    def shapes(self, operands: Sequence[Any]) -> Any:
        plain = [jax.ShapeDtypeStruct(operand.shape, operand.dtype) for operand in operands]
        with jax.enable_x64(True):
            return _run.eval_shape(*self._arguments(plain))

    def run(self, *operands: Array) -> list[Array]:
        with jax.enable_x64(True):
            return jax.tree.leaves(_run(*self._arguments(operands)))

    def parted(self, operands: Sequence[Any]) -> tuple[Any, Named]:
        """The operands, or anything that goes with each, as `rows` and `linear`."""
        return jax.tree.unflatten(self.structure, operands)

    def _arguments(self, operands: Sequence[Any]) -> tuple[Any, ...]:
        return self.function, self.wanted, self.real, self.shared.value, self.parted(operands)


def _varying_alike(operands: Sequence[Array]) -> list[Array]:
    """Under `shard_map`, mark every operand as varying over the devices that any varies over."""
    varying = [jax.typeof(operand).manual_axis_type.varying for operand in operands]
    lacking = [tuple(frozenset().union(*varying) - own) for own in varying]
    return [
        lax.pcast(operand, axes, to="varying") if axes else operand
        for operand, axes in zip(operands, lacking, strict=True)
    ]


def _abstract_results(*operands: Any, call: _Call) -> list[Any]:
    # Under `shard_map` the results vary among the devices as the operands do.
    like = operands[0]
    results = jax.tree.leaves(call.shapes(operands))
    whole = like.sharding.update(spec=PartitionSpec())
    return [like.update(one.shape, one.dtype, weak_type=False, sharding=whole) for one in results]


def _lower(context: Any, *operands: Any, call: _Call) -> Any:
    def plain(values: Sequence[Any]) -> list[Any]:
        return [jax.core.ShapedArray(value.shape, value.dtype) for value in values]

    context = context.replace(avals_in=plain(context.avals_in), avals_out=plain(context.avals_out))
    # Some of JAX's own operations are traced only now.
    with jax.enable_x64(True):
        return mlir.lower_fun(call.run, multiple_results=True)(context, *operands)


def _as_more_rows(
    operands: Sequence[Array], axes: Sequence[int | None], *, call: _Call
) -> tuple[list[Array], list[int]]:
    """The rule for `vmap`."""
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    stacked = [batching.bdim_at_front(operand, axis, size) for operand, axis in pairs]
    count = stacked[0].shape[1]
    rows = [operand.reshape(size * count, *operand.shape[2:]) for operand in stacked]
    results = _primitive.bind(*rows, call=call)
    return with_leading_shape(results, (size, count)), [0] * len(results)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, ad.Zero) or tangent.dtype == jax.dtypes.float0


def _differentiate(
    operands: Sequence[Array], tangents: Sequence[Any], *, call: _Call
) -> tuple[list[Array], list[Any]]:
    """The rule for `jvp`. A linear function is its own derivative, and there is no other."""
    _, of_linear = call.parted(tangents)
    if not all(map(_is_zero, tangents[: len(tangents) - len(of_linear)])):
        raise NotImplementedError(
            "jaxpipe has first derivatives only. For curvature, use J.T @ J from jax.jacfwd."
        )
    results = _primitive.bind(*operands, call=call)
    moving = {name: tangent for name, tangent in of_linear.items() if not _is_zero(tangent)}
    if not moving:
        return results, [ad.Zero(jax.typeof(one).to_tangent_aval()) for one in results]
    rows, _ = call.parted(operands)
    return results, jax.tree.leaves(call.bind(rows, moving))


def _transpose(cotangents: Sequence[Any], *operands: Any, call: _Call) -> list[Any]:
    """The rule for reverse mode. A result that the caller does not use costs nothing."""
    assert call.transpose
    rows, linear = call.parted(operands)
    named = zip(sorted(call.wanted), cotangents, strict=True)
    weights = {name: weight for name, weight in named if not _is_zero(weight)}
    wanted = tuple(name for name, value in linear.items() if ad.is_undefined_primal(value))
    found: Named = {}
    if weights:
        transposed = replace(call, function=call.transpose, transpose=call.function, wanted=wanted)
        found = transposed.bind(rows, weights)
    return [None] * (len(operands) - len(linear)) + [found.get(name) for name in sorted(linear)]


_primitive = Primitive("jaxpipe")
_primitive.multiple_results = True
_primitive.def_impl(lambda *operands, call: call.run(*operands))
_primitive.def_abstract_eval(_abstract_results)
mlir.register_lowering(_primitive, _lower)
batching.primitive_batchers[_primitive] = _as_more_rows
ad.primitive_jvps[_primitive] = _differentiate
ad.primitive_transposes[_primitive] = _transpose

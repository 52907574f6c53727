"""The arguments of `solve`, checked and broadcast to rows."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpipe.evaluation.calling.arguments import as_array
from jaxpipe.evaluation.calling.tracing import callers_float
from jaxpipe.network.model import Network
from jaxpipe.reading.faults import InputError


class Keyword(NamedTuple):
    """One of the inputs that a caller may give for a whole batch."""

    element: str  # it has a value for each of these
    is_positive: bool = False
    changes_with_time: bool = False

    def elements(self, network: Network) -> Any:
        return getattr(network, f"{self.element}s")

    def is_right(self, values: Any) -> Any:
        """Which values may be given. NaN may not. It takes any kind of array."""
        return (values > (0 if self.is_positive else -np.inf)) & (values < np.inf)


KEYWORDS = {
    "diameter": Keyword("pipe", is_positive=True),
    "roughness": Keyword("pipe", is_positive=True),
    "demand": Keyword("junction", changes_with_time=True),
    "source_head": Keyword("reservoir", changes_with_time=True),
    "closed": Keyword("pipe"),
}


class Batch(NamedTuple):
    """A caller's arrays by name, each with the axes of one row at its end."""

    arrays: dict[str, Any]
    row_shapes: dict[str, tuple[int, ...]]
    shape: tuple[int, ...]  # to which the other axes broadcast

    @property
    def is_traced(self) -> bool:
        return any(isinstance(array, jax.core.Tracer) for array in self.arrays.values())

    def rows(self) -> dict[str, Any]:
        """The arrays as (n, ...). Under tracing, those of floats are in the caller's precision."""
        arrays = jnp if self.is_traced else np
        rows = {}
        for name, array in self.arrays.items():
            if self.is_traced and name not in ("designs", "closed"):
                array = jnp.asarray(array, callers_float())
            row_shape = self.row_shapes[name]
            whole = arrays.broadcast_to(array, self.shape + row_shape)
            rows[name] = whole.reshape(math.prod(self.shape), *row_shape)
        return rows


def batch_of(network: Network, designs: Any, given: Mapping[str, Any], *, times: int) -> Batch:
    """Check the shapes and types of keywords, beside checked designs (..., variables).

    `times` is the number of a run's report times, or 0 for instants.
    """
    arrays = {"designs": designs}
    row_shapes = {"designs": designs.shape[-1:]}
    for name, values in given.items():
        arrays[name] = _checked_array(name, values)
        row_shapes[name] = _row_shape(network, name, arrays[name].shape, times)

    leading = {name: array.shape[: -len(row_shapes[name])] for name, array in arrays.items()}
    try:
        shape = np.broadcast_shapes(*leading.values())
    except ValueError:
        found = [f"{name} has {axes}" for name, axes in leading.items() if axes]
        raise InputError(
            f"the batches do not match: {', and '.join(found)}."
            " Give each the same leading axes, or ones that broadcast."
        ) from None
    return Batch(arrays, row_shapes, shape)


def _checked_array(name: str, values: Any) -> Any:
    try:
        array = as_array(values)
    except ValueError:
        raise InputError(f"{name} must be an array, and its rows differ in length.") from None
    if name == "closed":
        if array.dtype != bool and array.size:
            raise InputError(
                f"closed must be true or false for each pipe, and this is {array.dtype}."
                " Give a boolean mask, and no list of IDs or numbers."
            )
        return array.astype(bool)
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (jnp.floating, jnp.integer)):
        raise InputError(f"{name} must be an array of real numbers, and this is {array.dtype}.")
    return array


def _row_shape(network: Network, name: str, shape: tuple[int, ...], times: int) -> tuple[int, ...]:
    """The shape of one row of a keyword. Raises an InputError unless the caller's ends so."""
    keyword = KEYWORDS[name]
    count = len(keyword.elements(network))
    if not (times and keyword.changes_with_time):
        if shape[-1:] != (count,):
            raise InputError(
                f"{name} must have the shape (..., {count}), with a value for each"
                f" {keyword.element}, not {shape}."
            )
        return (count,)
    if shape[-1:] != (count,) or shape[-2:-1] not in ((), (1,), (times,)):
        raise InputError(
            f"in a run, {name} must have the shape (..., {times}, {count}), with a value for each"
            f" report time and {keyword.element}, not {shape}."
            f" For values that stay the same, use (..., 1, {count})."
        )
    return (times, count)


def check_values(network: Network, batch: Batch, dtype: type) -> None:
    """Raise an InputError for the first value that is wrong, or would be as a `dtype`."""
    for name, keyword in KEYWORDS.items():
        array = batch.arrays.get(name)
        if array is None or array.dtype == bool:
            continue
        with np.errstate(over="ignore"):
            wrong = np.argwhere(~keyword.is_right(array.astype(dtype)))
        if len(wrong):
            place = tuple(wrong[0].tolist())
            element = keyword.elements(network)[place[-1]]
            rule = "a positive number" if keyword.is_positive else "a finite number"
            if keyword.is_right(array[place]):
                rule += f" that {np.dtype(dtype)} can hold"
            raise InputError(
                f"{name}{list(place)}, of {keyword.element} {element.id}, must be {rule},"
                f" not {array[place]}."
            )

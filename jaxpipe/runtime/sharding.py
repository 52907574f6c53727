"""One function on several devices, each with its own rows and no word between them."""

import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

_AXIS = "devices"

# By the identity of the original, and for as long as it lives.
_copies: dict[tuple[int, NamedSharding], jax.Array] = {}


@cache
def _shardings(devices: tuple[Any, ...]) -> tuple[NamedSharding, NamedSharding]:
    mesh = Mesh(np.array(devices), (_AXIS,))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec(_AXIS))


def jit_over(
    devices: tuple[Any, ...], function: Callable[..., Any], replicated: int, count: int
) -> Any:
    """Of its `count` arguments, each device gets the first `replicated` whole, and its own rows of the others."""
    whole, split = _shardings(devices)
    inputs = (whole,) * replicated + (split,) * (count - replicated)
    specs = tuple(sharding.spec for sharding in inputs)
    # The check would refuse every loop whose carry starts from constants.
    mapped = jax.shard_map(
        function, mesh=split.mesh, in_specs=specs, out_specs=split.spec, check_vma=False
    )
    return jax.jit(mapped, in_shardings=inputs, out_shardings=split)


def place(devices: tuple[Any, ...], arguments: Sequence[Any], replicated: int) -> tuple[Any, ...]:
    """Arguments as `jit_over` takes them."""
    whole, split = _shardings(devices)
    takes_numpy = (
        jax.process_count() == 1
    )  # the call itself then splits a NumPy array, and does so faster

    def replicate(leaf: Any) -> Any:
        if not isinstance(leaf, jax.Array):
            return leaf
        if (copy := _copies.get(key := (id(leaf), whole))) is None:
            # By way of the host, so that the copy does not keep the original alive.
            copy = _copies[key] = jax.device_put(np.array(leaf), whole)
            weakref.finalize(leaf, _copies.pop, key, None)
        return copy

    def divide(leaf: Any) -> Any:
        return leaf if takes_numpy and isinstance(leaf, np.ndarray) else jax.device_put(leaf, split)

    return (
        *jax.tree.map(replicate, arguments[:replicated]),
        *jax.tree.map(divide, arguments[replicated:]),
    )

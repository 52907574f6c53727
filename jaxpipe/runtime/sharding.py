"""Runs one function on several devices, each on its own rows, with no messages between them."""

import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpipe.runtime.devices import Devices

_AXIS = "devices"

# The copies of replicated arrays, by the original's `id`, for as long as the original lives.
_copies: dict[tuple[int, NamedSharding], jax.Array] = {}


class _Shardings(NamedTuple):
    """The two ways in which an array can lie on the devices."""

    whole: NamedSharding  # each device has all of it
    by_rows: NamedSharding  # each has an equal part of its leading axis


@cache
def shardings_of(devices: Devices) -> _Shardings:
    mesh = Mesh(np.array(devices), (_AXIS,))
    return _Shardings(
        whole=NamedSharding(mesh, PartitionSpec()),
        by_rows=NamedSharding(mesh, PartitionSpec(_AXIS)),
    )


def jit_over(
    devices: Devices, function: Callable[..., Any], replicated: int, argument_count: int
) -> Any:
    """Like `jax.jit`, but every device runs the function, and their results are joined by rows.

    Each device gets the first `replicated` arguments whole, and its own rows of the others.
    """
    shardings = shardings_of(devices)
    inputs = (shardings.whole,) * replicated + (shardings.by_rows,) * (argument_count - replicated)
    on_each_device = jax.shard_map(
        function,
        mesh=shardings.by_rows.mesh,
        in_specs=tuple(sharding.spec for sharding in inputs),
        out_specs=shardings.by_rows.spec,
        check_vma=False,  # the check would refuse every loop whose carry starts from constants
    )
    return jax.jit(on_each_device, in_shardings=inputs, out_shardings=shardings.by_rows)


def place(devices: Devices, arguments: Sequence[Any], replicated: int) -> tuple[Any, ...]:
    """Put the arguments of a function from `jit_over` on its devices, whole or by rows."""
    shardings = shardings_of(devices)
    call_splits_numpy = jax.process_count() == 1  # and it does so faster than `device_put`

    def copy_whole(leaf: Any) -> Any:
        return _copy_once(leaf, shardings.whole) if isinstance(leaf, jax.Array) else leaf

    def split_by_rows(leaf: Any) -> Any:
        if call_splits_numpy and isinstance(leaf, np.ndarray):
            return leaf
        return jax.device_put(leaf, shardings.by_rows)

    whole = jax.tree.map(copy_whole, arguments[:replicated])
    split = jax.tree.map(split_by_rows, arguments[replicated:])
    return (*whole, *split)


def _copy_once(array: jax.Array, sharding: NamedSharding) -> jax.Array:
    """A copy of `array` with this sharding. Later calls get the same copy."""
    key = (id(array), sharding)
    copy = _copies.get(key)
    if copy is None:
        # By way of the host, so that the copy does not keep the original alive.
        copy = jax.device_put(np.array(array), sharding)
        _copies[key] = copy
        weakref.finalize(array, _copies.pop, key, None)
    return copy

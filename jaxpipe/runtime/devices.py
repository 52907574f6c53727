"""Which CPU or GPU devices the work runs on, and how arrays get there."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxpipe.runtime import hosts

Device: TypeAlias = Any  # a `jax.Device`, which a type checker cannot see
Devices: TypeAlias = tuple[Device, ...]

_ASSUMED_MEMORY = 8 * 2**30  # bytes, for a device that does not say
_NO_TILED_EMITTER = "--xla_backend_extra_options=xla_cpu_disable_tiled_emitter"

_chosen: ContextVar[Devices] = ContextVar("devices", default=())  # by `use_devices`


@cache
def _start_xla() -> None:
    """Start JAX's back ends with one more flag, unless they have started already.

    XLA's tiled emitter makes plain arithmetic on a CPU several times slower, and takes longer to
    compile. Only the environment can turn it off, which XLA reads once and which is then put back.
    """
    flags = os.environ.get("XLA_FLAGS")
    if flags and ("xla_backend_extra_options" in flags or not flags.lstrip().startswith("-")):
        return  # the user has chosen such options, or has named a file of flags
    os.environ["XLA_FLAGS"] = f"{flags or ''} {_NO_TILED_EMITTER}".strip()
    try:
        jax.local_devices()
    finally:
        if flags is None:
            del os.environ["XLA_FLAGS"]
        else:
            os.environ["XLA_FLAGS"] = flags


@cache
def _devices_of(platform: str | None) -> Devices:
    return tuple(jax.local_devices(backend=platform))


def local_devices() -> Devices:
    """The devices of this process that share the work.

    They are those given to `use_devices`, or the one that `jax.default_device` names, whichever
    came last. Without either, they are all the devices of JAX's default kind.
    """
    _start_xla()
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if not isinstance(default, jax.Device):  # None, or a platform's name
        return _devices_of(default)
    chosen = _chosen.get()
    if chosen and chosen[0] == default:
        return chosen
    return (default,)


def current_device() -> Device:
    """The device that does any work that is not shared."""
    return local_devices()[0]


def device_count() -> int:
    """How many devices share the work, on all hosts: a `Program` splits its rows into so many."""
    if hosts.is_shared():
        return sum(hosts.device_counts())
    return len(local_devices())


def device_memory() -> int:
    """The bytes that JAX may use on the smallest device, or a modest guess where it does not say.

    It is rounded down to a power of two, so that like devices give the same figure, and so the
    same tiles.
    """
    least = min(_memory_limit(device) for device in local_devices())
    return 1 << (least.bit_length() - 1)


def _memory_limit(device: Device) -> int:
    statistics = device.memory_stats() or {}
    return int(statistics.get("bytes_limit", _ASSUMED_MEMORY))


@contextmanager
def use_devices(devices: Sequence[Device]) -> Iterator[None]:
    """Share the block's work among these devices. The first is JAX's default device meanwhile."""
    token = _chosen.set(tuple(devices))
    try:
        with jax.default_device(devices[0]):
            yield
    finally:
        _chosen.reset(token)


def find_device(platform: str) -> Device | None:
    """The first device of the platform "cpu" or "gpu", or None if there is none."""
    try:
        _start_xla()
        return jax.local_devices(backend=platform)[0]
    except RuntimeError:
        return None


@contextmanager
def float64_scope() -> Iterator[None]:
    """Allow float64 in the block, and make real arrays there even while the caller is traced."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


def to_device(arrays: Any, dtype: type) -> Any:
    """Put a tree of NumPy arrays on the current device, with its floats converted to `dtype`."""

    def convert(array: np.ndarray) -> np.ndarray:
        return array.astype(dtype) if array.dtype.kind == "f" else array

    with float64_scope():
        return jax.device_put(jax.tree.map(convert, arrays))

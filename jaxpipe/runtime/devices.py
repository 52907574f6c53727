"""Which devices the work runs on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np

from jaxpipe.runtime import hosts

_USUAL_MEMORY = 8 << 30

_chosen: ContextVar[tuple[Any, ...]] = ContextVar("devices", default=())


def local_devices() -> tuple[Any, ...]:
    """Those of this process that share the work: all of one kind, unless `jax.default_device` names a single one."""
    default = jax.config.jax_default_device  # type: ignore[attr-defined]
    if not isinstance(default, jax.Device):
        return tuple(jax.local_devices(backend=default))
    return chosen if (chosen := _chosen.get())[:1] == (default,) else (default,)


def current_device() -> Any:
    """Where work that is not shared runs."""
    return local_devices()[0]


def device_count() -> int:
    """Into how many parts a sharded `Program` splits its arguments: the devices of every host."""
    return sum(hosts.device_counts()) or len(local_devices())


def device_memory() -> int:
    """The bytes that JAX may use on the smallest device, or a modest guess where it does not say.

    Rounded down to a power of two, so that like devices give the same figure, and so the same tiles.
    """
    least = min(
        (device.memory_stats() or {}).get("bytes_limit", _USUAL_MEMORY)
        for device in local_devices()
    )
    return 1 << (int(least).bit_length() - 1)


@contextmanager
def use_devices(devices: Sequence[Any]) -> Iterator[None]:
    token = _chosen.set(tuple(devices))
    try:
        with jax.default_device(devices[0]):
            yield
    finally:
        _chosen.reset(token)


def find_device(platform: str) -> Any | None:
    """The first device of "cpu" or "gpu", or None if there is none."""
    try:
        return jax.local_devices(backend=platform)[0]
    except RuntimeError:
        return None


@contextmanager
def float64_scope() -> Iterator[None]:
    """Real arrays with float64 allowed, even while the caller is being traced."""
    with jax.enable_x64(True), jax.core.eval_context():
        yield


def to_device(arrays: Any, dtype: type) -> Any:
    def convert(array: np.ndarray) -> np.ndarray:
        return array.astype(dtype) if array.dtype.kind == "f" else array

    with float64_scope():
        return jax.device_put(jax.tree.map(convert, arrays))

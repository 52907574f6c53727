"""Which device the work runs on."""

from typing import Any

import jax


def current_device() -> Any:
    """JAX's default device, which `jax.default_device` changes."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def find_device(platform: str) -> Any | None:
    """The first device of "cpu" or "gpu", or None if there is none."""
    try:
        return jax.local_devices(backend=platform)[0]
    except RuntimeError:
        return None

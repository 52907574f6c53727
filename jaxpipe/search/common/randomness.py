"""Random numbers from a hash of a counter.

A draw for every bit from `jax.random` would take longer than the hydraulics, and each use of it adds
noticeably to compilation. The keys are ordinary JAX keys, so a user's operator can still use it.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


def derive_key(key_data: Array, step: Array, use: int) -> Array:
    """The key for one `use` in one `step` of the run whose own key has the data (2,)."""
    first, second = key_data
    words = _mix(
        _mix(_mix(step.astype(jnp.uint32) + first) ^ second)
        + jnp.array([2 * use, 2 * use + 1], jnp.uint32)
    )
    return jax.random.wrap_key_data(words ^ key_data, impl="threefry2x32")


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draws from [0, 1) in steps of 2^-24."""
    first, second = jax.random.key_data(key)[:2]
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return (_mix(_mix(counter + first) ^ second) >> 8).astype(jnp.int32).astype(
        jnp.float32
    ) * 2.0**-24


def step_seed(seeds: Array, step: Array) -> Array:
    """Of each lane, whose own seed is a uint32. Add a number to it for each use."""
    return _mix(seeds + step.astype(jnp.uint32) * jnp.uint32(0x9E3779B9))


def lane_draw(seeds: Array) -> Array:
    """Draws from (0, 1]."""
    return ((_mix(seeds) >> 8).astype(jnp.int32) + 1).astype(jnp.float32) * 2.0**-24


def log_uniform(random: np.random.Generator, low: float, high: float, shape: Any) -> np.ndarray:
    """On the host."""
    return low * (high / low) ** random.random(shape)


def _mix(x: Array) -> Array:
    """The finaliser of MurmurHash3, in which each bit of the input flips each bit of the output half the time."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)

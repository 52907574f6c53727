"""Random numbers on the device, from a hash of a counter.

A draw for every bit from `jax.random` would take longer than the hydraulics, and each use of it
adds noticeably to compilation. The keys are ordinary JAX keys, so a user's operator can still use
`jax.random`.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_GOLDEN_RATIO = 0x9E3779B9  # 2^32 / 1.618...; its multiples spread most evenly over a uint32
_DRAW_STEP = 2.0**-24  # a float32 holds 24 bits exactly


def derive_key(key_data: Array, step: Array, use: int) -> Array:
    """The key for one `use` in one `step` of a run. `key_data` (2,) is that of the run's key."""
    of_step = _hash(key_data, step.astype(jnp.uint32))
    words = _mix(of_step + jnp.array([2 * use, 2 * use + 1], jnp.uint32))
    return jax.random.wrap_key_data(words ^ key_data, impl="threefry2x32")


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Draws from [0, 1) in steps of 2^-24."""
    counter = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    bits = _hash(jax.random.key_data(key)[:2], counter)
    return _top_24_bits(bits).astype(jnp.float32) * _DRAW_STEP


def step_seed(seeds: Array, step: Array) -> Array:
    """Each run's uint32 seed for one step. For each draw in the step, add another number to it."""
    return _mix(seeds + step.astype(jnp.uint32) * jnp.uint32(_GOLDEN_RATIO))


def draw_from(seeds: Array) -> Array:
    """One draw from (0, 1] for each uint32 seed. Its logarithm is always finite."""
    return (_top_24_bits(_mix(seeds)) + 1).astype(jnp.float32) * _DRAW_STEP


def draw_seeds(random: np.random.Generator, count: int) -> np.ndarray:
    """On the host, a uint32 seed for each of `count` runs."""
    return random.integers(0, 2**32, count, np.uint32)


def log_uniform(
    random: np.random.Generator, span: tuple[float, float], shape: int | tuple[int, ...]
) -> np.ndarray:
    """On the host, draws between the two ends of `span`, uniform in their logarithm."""
    low, high = span
    return low * (high / low) ** random.random(shape)


def _hash(key_data: Array, counter: Array) -> Array:
    first, second = key_data
    return _mix(_mix(counter + first) ^ second)


def _top_24_bits(bits: Array) -> Array:
    return (bits >> 8).astype(jnp.int32)


def _mix(x: Array) -> Array:
    """MurmurHash3's finaliser: each bit of the input flips each bit of the output half the time."""
    x = (x ^ (x >> 16)) * jnp.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * jnp.uint32(0xC2B2AE35)
    return x ^ (x >> 16)

"""Powers and logarithms of positive, normal numbers, from a float's bits and short polynomials.

XLA's CPU back end vectorises neither `pow` nor a float64 `log`, and its float32 `exp(p * log(x))`
takes four times as long as `power` here. Relative errors are under 2e-6 in float32 and 1e-12 in float64.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

_LONGEST_CHAIN = 8  # of multiplications that each wait for the last
_MIDDLE = 1.5  # of a mantissa; a centred polynomial loses no digits


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def power(x: Array, exponent: float) -> Array:
    """x ** exponent, for an exponent between 0 and 1."""
    single = x.dtype == np.float32
    whole, mantissa = _split(_bits(x), x.dtype)
    one = 1 << np.finfo(x.dtype).nmant
    bias = np.finfo(x.dtype).maxexp - 1
    # exponent * whole in fixed point: its whole part is a float's exponent field, the rest a mantissa.
    scaled = whole * round(exponent * one) + bias * one
    scale = lax.bitcast_convert_type(scaled & -one, x.dtype)
    of_mantissa = _horner(
        _power_fit(exponent, (5 if exponent > 0.5 else 6) if single else 15), mantissa
    )
    return of_mantissa * _horner(_exp2_fit(5 if single else 10), _split(scaled, x.dtype)[1]) * scale


@power.defjvp
def _power_jvp(
    exponent: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    value = power(primals[0], exponent)
    return value, exponent * value / primals[0] * tangents[0]


@jax.custom_jvp
def log(x: Array) -> Array:
    """The error is absolute: under 1e-6 in float32."""
    whole, mantissa = _split(_bits(x), x.dtype)
    of_mantissa = _horner(_log_fit(7 if x.dtype == np.float32 else 17), mantissa)
    return whole.astype(jnp.int32).astype(x.dtype) * math.log(2) + of_mantissa


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log(primals[0]), tangents[0] / primals[0]


def rough_power(x: Array, exponent: float) -> Array:
    """x ** exponent within 10%, for an exponent between 0 and 1: a float's bits are nearly its logarithm."""
    one = _bits(jnp.float32(1))
    bits = ((_bits(x.astype(jnp.float32)) - one).astype(jnp.float32) * exponent).astype(
        jnp.int32
    ) + one
    return lax.bitcast_convert_type(bits, jnp.float32).astype(x.dtype)


def rough_root(x: Array) -> Array:
    """The square root within 7%, and exact at 1."""
    one = _bits(jnp.ones((), x.dtype))
    return lax.bitcast_convert_type(((_bits(x) - one) >> 1) + one, x.dtype)


def _bits(x: Array) -> Array:
    return lax.bitcast_convert_type(x, jnp.int32 if x.dtype == np.float32 else jnp.int64)


def _split(bits: Array, dtype: np.dtype) -> tuple[Array, Array]:
    """The power of two, and the mantissa less its middle."""
    places, bias = np.finfo(dtype).nmant, np.finfo(dtype).maxexp - 1
    mantissa = lax.bitcast_convert_type((bits & ((1 << places) - 1)) | (bias << places), dtype)
    return (bits >> places) - bias, mantissa - _MIDDLE


def _horner(coefficients: tuple[float, ...], x: Array) -> Array:
    if len(coefficients) > _LONGEST_CHAIN:
        return _horner(coefficients[::2], x * x) + x * _horner(coefficients[1::2], x * x)
    value = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        value = value * x + coefficient
    return value


def _fit(function: Callable[[np.ndarray], np.ndarray], degree: int) -> tuple[float, ...]:
    fit = Chebyshev.interpolate(lambda x: function(x + _MIDDLE), degree, domain=[-0.5, 0.5])
    return tuple(map(float, fit.convert(kind=Polynomial).coef))


@cache
def _power_fit(exponent: float, degree: int) -> tuple[float, ...]:
    return _fit(lambda mantissa: mantissa**exponent, degree)


@cache
def _exp2_fit(degree: int) -> tuple[float, ...]:
    return _fit(lambda mantissa: 2 ** (mantissa - 1), degree)


@cache
def _log_fit(degree: int) -> tuple[float, ...]:
    return _fit(np.log, degree)

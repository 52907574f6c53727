"""Powers and logarithms of positive, normal numbers, from a float's bits and short polynomials.

Every Newton step raises every pipe's flow to a power. XLA's CPU back end vectorises neither `pow`
nor a float64 `log`, and its float32 `exp(p * log(x))` takes four times as long as `power` here.

A float is already stored as `mantissa * 2 ** octave`, with the mantissa between 1 and 2. Shifts and
masks take the two apart, and over so short a range a polynomial fits any smooth function. All of
that vectorises. Relative errors are under 2e-6 in float32 and 1e-12 in float64.
"""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

_MOST_IN_SEQUENCE = 8  # multiplications that each wait for the last; more would idle the processor
_MIDDLE = 1.5  # of a mantissa's range; a polynomial that is centred there loses no digits


class _Degrees(NamedTuple):
    """The degrees of the polynomials that reach one float type's stated error."""

    high_power: int  # for an exponent over one half
    low_power: int
    exp2: int
    log: int


_FLOAT32_DEGREES = _Degrees(high_power=5, low_power=6, exp2=5, log=7)
_FLOAT64_DEGREES = _Degrees(high_power=15, low_power=15, exp2=10, log=17)


class _Parts(NamedTuple):
    """A float taken apart: it equals `(_MIDDLE + centred_mantissa) * 2 ** octave`."""

    octave: Array
    centred_mantissa: Array


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def power(x: Array, exponent: float) -> Array:
    """Return x ** exponent, for an exponent between 0 and 1.

    That is mantissa ** exponent, times 2 ** (octave * exponent). The whole part of that product
    gives an exact power of two, and its fraction needs a second polynomial.
    """
    degrees = _degrees(x)
    parts = _take_apart(_bits(x), x.dtype)

    # In fixed point, with a float's own number of places, the product's whole part lands in the
    # float's exponent field and its fraction in the mantissa's.
    one = 1 << np.finfo(x.dtype).nmant
    product = parts.octave * round(exponent * one) + _exponent_bias(x.dtype) * one
    of_whole_part = lax.bitcast_convert_type(product & -one, x.dtype)

    degree = degrees.high_power if exponent > 0.5 else degrees.low_power
    of_mantissa = _polynomial(_power_fit(exponent, degree), parts.centred_mantissa)
    fraction = _take_apart(product, x.dtype).centred_mantissa
    of_fraction = _polynomial(_exp2_fit(degrees.exp2), fraction)
    return of_mantissa * of_fraction * of_whole_part


@power.defjvp
def _power_jvp(
    exponent: float, primals: tuple[Array], tangents: tuple[Array]
) -> tuple[Array, Array]:
    """Give the derivative of a power, which JAX cannot follow through a float's bits."""
    (x,) = primals
    (tangent,) = tangents
    value = power(x, exponent)
    return value, exponent * value / x * tangent


def any_power(x: Array, exponent: float) -> Array:
    """Return x ** exponent, as a whole power and a `power` of at most one half."""
    whole = round(exponent)
    rest = round(exponent - whole, 12)
    if rest > 0:
        return x**whole * power(x, rest)
    return x**whole / power(x, -rest) if rest else x**whole


@jax.custom_jvp
def log(x: Array) -> Array:
    """Return the natural logarithm. Its error is absolute: under 1e-6 in float32."""
    parts = _take_apart(_bits(x), x.dtype)
    of_mantissa = _polynomial(_log_fit(_degrees(x).log), parts.centred_mantissa)
    octave = parts.octave.astype(jnp.int32).astype(x.dtype)
    return octave * math.log(2) + of_mantissa


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Give the derivative of a logarithm, which JAX cannot follow through a float's bits."""
    (x,) = primals
    (tangent,) = tangents
    return log(x), tangent / x


def rough_power(x: Array, exponent: float) -> Array:
    """Return x ** exponent within 10%, for an exponent between 0 and 1.

    Read as an integer, a float's bits less those of 1.0 are nearly a multiple of its logarithm.
    """
    one = _bits(jnp.float32(1))
    logarithm = _bits(x.astype(jnp.float32)) - one
    scaled = logarithm.astype(jnp.float32) * exponent
    bits = scaled.astype(jnp.int32) + one
    return lax.bitcast_convert_type(bits, jnp.float32).astype(x.dtype)


def rough_root(x: Array) -> Array:
    """Return the square root within 7%, and exactly at 1, by halving the logarithm in the bits."""
    one = _bits(jnp.ones((), x.dtype))
    logarithm = _bits(x) - one
    return lax.bitcast_convert_type((logarithm >> 1) + one, x.dtype)


def _degrees(x: Array) -> _Degrees:
    return _FLOAT32_DEGREES if x.dtype == np.float32 else _FLOAT64_DEGREES


def _bits(x: Array) -> Array:
    """Read a float's bits as an integer of the same size."""
    return lax.bitcast_convert_type(x, jnp.int32 if x.dtype == np.float32 else jnp.int64)


def _exponent_bias(dtype: np.dtype) -> int:
    """Return what a float's exponent field holds for an octave of zero."""
    return np.finfo(dtype).maxexp - 1


def _take_apart(bits: Array, dtype: np.dtype) -> _Parts:
    """Split the bits of a float of this type into its octave and its mantissa."""
    places = np.finfo(dtype).nmant
    bias = _exponent_bias(dtype)
    mantissa_field = bits & ((1 << places) - 1)
    mantissa = lax.bitcast_convert_type(mantissa_field | (bias << places), dtype)
    return _Parts(octave=(bits >> places) - bias, centred_mantissa=mantissa - _MIDDLE)


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    """Evaluate a polynomial, given from its constant term up, by Horner's rule."""
    if len(coefficients) > _MOST_IN_SEQUENCE:
        # The even and the odd terms do not wait for each other.
        even = _polynomial(coefficients[::2], x * x)
        odd = _polynomial(coefficients[1::2], x * x)
        return even + x * odd
    value = x * coefficients[-1] + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        value = value * x + coefficient
    return value


def _fit(function: Callable[[np.ndarray], np.ndarray], degree: int) -> tuple[float, ...]:
    """Fit a function of the mantissa by a polynomial in the centred mantissa."""
    fit = Chebyshev.interpolate(lambda x: function(x + _MIDDLE), degree, domain=[-0.5, 0.5])
    return tuple(map(float, fit.convert(kind=Polynomial).coef))


@cache
def _power_fit(exponent: float, degree: int) -> tuple[float, ...]:
    return _fit(lambda mantissa: mantissa**exponent, degree)


@cache
def _exp2_fit(degree: int) -> tuple[float, ...]:
    """Fit 2 ** fraction, where the fraction is read as the mantissa 1 + fraction."""
    return _fit(lambda mantissa: 2 ** (mantissa - 1), degree)


@cache
def _log_fit(degree: int) -> tuple[float, ...]:
    return _fit(np.log, degree)

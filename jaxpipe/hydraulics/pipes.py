"""Head loss in pipes, with EPANET's constants converted from feet and cubic feet per second.

The formulas are Hazen-Williams ("H-W"), Darcy-Weisbach ("D-W") and Chezy-Manning ("C-M"). A pipe's
secant is its loss divided by its flow, and its slope is the derivative of its loss in its flow.
Both are in s/m2.

Some expressions here end in a division where a product would be more natural. XLA takes a product
to be cheap, and works it out afresh for each use, along with the whole polynomial behind it. It
takes a division to be dear, and so works it out once and keeps the result.
"""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.hydraulics import fastmath
from jaxpipe.network.model import HeadLoss
from jaxpipe.network.units import CFS, FOOT

FLOW_EXPONENT = {"H-W": 1.852, "D-W": 2.0, "C-M": 2.0}
DIAMETER_EXPONENT = {"H-W": 4.871, "D-W": 5.0, "C-M": 5.333}
SLOPE_UNIT = FOOT / CFS  # s/m2 in EPANET's unit of slope
CLOSED_SLOPE = 1e8 * SLOPE_UNIT  # as in EPANET, a closed link is a very steep open one
FLOW_FLOOR = 1e-15  # m3/s; below this the loss is linear in flow

# EPANET's factors, for feet and cubic feet per second.
_HAZEN_WILLIAMS_FACTOR = 4.727
_CHEZY_MANNING_FACTOR = (4 / (1.49 * math.pi)) ** 2 * 4**1.333
_DARCY_WEISBACH_FACTOR = 8 / (32.2 * math.pi**2)
_MINOR_LOSS_FACTOR = 0.02517

# The power of the roughness in the resistance, or for D-W in the relative roughness.
_ROUGHNESS_EXPONENT = {"H-W": -1.852, "D-W": 1.0, "C-M": 2.0}
_SECANT_EXPONENT = 0.852  # of the flow, in a Hazen-Williams secant
_SECANT_DIVISOR_EXPONENT = 0.148  # 1 - _SECANT_EXPONENT, for the same secant as a division

_LAMINAR_LIMIT = 2000  # Reynolds number
_TURBULENT_LIMIT = 4000  # Reynolds number

# The ordinary pipe for which the first guess at a secant is right.
_TYPICAL_VELOCITY = 1.0  # m/s
_TYPICAL_DIAMETER = 0.25  # m
_TYPICAL_ROUGHNESS = {"H-W": 120.0, "D-W": 1e-4, "C-M": 0.011}
_TYPICAL_VISCOSITY = 1e-6  # m2/s
_TYPICAL_FRICTION = 0.02  # Darcy's factor
_START_POWER = 0.63  # at one velocity, a secant grows about as this power of the resistance


class Coefficients(NamedTuple):
    """What the loss law needs to know of some pipes.

    Each is (pipes, lanes) in a solve. A field that is None adds nothing to the compiled code.
    """

    resistance: Any  # loss / flow ** exponent; for D-W, at a friction factor of 1
    minor: Any = None  # minor loss / flow ** 2
    roughness: Any = None  # D-W: roughness / (3.7 diameter)
    reynolds: Any = None  # D-W: Reynolds number / flow
    closed: Any = None  # bool


class PipeLaw(NamedTuple):
    """The loss law of some pipes at their present flows. Each is (pipes, lanes), in s/m2."""

    secant: Any
    slope: Any  # None where it is just FLOW_EXPONENT times the secant


class Maths(NamedTuple):
    """The functions that the loss law is worked out with."""

    arrays: ModuleType
    power: Callable[[Any, float], Any]
    log: Callable[[Any], Any]


TRACED = Maths(jnp, power=fastmath.power, log=fastmath.log)
ON_HOST = Maths(np, power=np.power, log=np.log)


def speed_per_flow(diameter: Any) -> Any:
    """Return the velocity in m/s of 1 m3/s in a bore of this many metres, as EPANET converts it."""
    return FOOT**3 / CFS / (math.pi / 4 * diameter**2)


def minor_resistance(coefficient: Any, diameter: Any) -> Any:
    """Return loss / flow ** 2 for a minor loss coefficient, in a bore of this many metres."""
    return _MINOR_LOSS_FACTOR * FOOT**5 / CFS**2 * coefficient / diameter**4


def coefficients(
    formula: HeadLoss,
    viscosity: Any,
    length: Any,
    diameter: Any,
    roughness: Any,
    power: Callable[[Any, float], Any] = pow,
) -> Coefficients:
    """Work out the coefficients of friction from SI dimensions, as NumPy or JAX arrays."""
    of_diameter = power(diameter / FOOT, -DIAMETER_EXPONENT[formula])
    of_dimensions = length * of_diameter / CFS ** FLOW_EXPONENT[formula]
    if formula == "H-W":
        of_roughness = power(roughness, FLOW_EXPONENT[formula])
        return Coefficients(resistance=_HAZEN_WILLIAMS_FACTOR * of_dimensions / of_roughness)
    if formula == "C-M":
        return Coefficients(resistance=_CHEZY_MANNING_FACTOR * of_dimensions * roughness**2)
    return Coefficients(
        resistance=_DARCY_WEISBACH_FACTOR * of_dimensions,
        roughness=roughness / (3.7 * diameter),
        reynolds=speed_per_flow(diameter) * diameter / viscosity,
    )


def roughness_effect(formula: HeadLoss, factor: np.ndarray) -> np.ndarray:
    """Turn a factor on pipes' roughness coefficients into the factor that `roughened` takes."""
    return factor ** _ROUGHNESS_EXPONENT[formula]


def roughened(formula: HeadLoss, pipes: Coefficients, factor: Any) -> Coefficients:
    """Return the pipes with another roughness, given as a `factor` from `roughness_effect`."""
    if formula == "D-W":
        return pipes._replace(roughness=pipes.roughness * factor)
    return pipes._replace(resistance=pipes.resistance * factor)


def loss_law(
    formula: HeadLoss, pipes: Coefficients, flow: Any, exact: bool = True, maths: Maths = TRACED
) -> PipeLaw:
    """Return the pipes' secants and slopes at these flows (pipes, lanes).

    Unless `exact`, the Hazen-Williams power is taken in float32, whatever the type of the flows.
    """
    size = abs(flow) + FLOW_FLOOR
    base = size if exact else size.astype(jnp.float32)
    is_friction_alone = pipes.minor is None and pipes.closed is None

    slope = None
    if formula == "D-W":
        secant, slope = _darcy_weisbach(pipes, size, maths)
    elif formula == "C-M":
        secant = pipes.resistance * size
    elif is_friction_alone:
        secant = pipes.resistance * maths.power(base, _SECANT_EXPONENT)
    else:
        # Both results use this power. As a division, XLA works it out only once.
        secant = pipes.resistance * (base / maths.power(base, _SECANT_DIVISOR_EXPONENT))
    if is_friction_alone:
        return PipeLaw(secant, slope)

    if slope is None:
        slope = FLOW_EXPONENT[formula] * secant
    if pipes.minor is not None:
        secant = secant + pipes.minor * size
        slope = slope + 2 * pipes.minor * size
    return PipeLaw(_steep_if_closed(pipes, secant), _steep_if_closed(pipes, slope))


def _darcy_weisbach(pipes: Coefficients, size: Array, maths: Maths) -> tuple[Array, Array]:
    """Return the secant and the slope of friction, at flows of this size.

    The friction factor is 64 / Re in laminar flow, Swamee and Jain's in turbulent flow, and
    EPANET's cubic between the two. The secant is in step with the factor. The slope is in step with
    its `steepness`, which is the factor times the local exponent of the flow.
    """
    reynolds = pipes.reynolds * size

    # Swamee and Jain: friction = 0.25 / log10(roughness / (3.7 diameter) + 5.74 / Re ** 0.9) ** 2.
    # The power and the logarithm each end in a division, so that XLA works each out only once.
    of_reynolds = 5.74 / maths.power(maths.arrays.maximum(reynolds, _TURBULENT_LIMIT), 0.9)
    argument = pipes.roughness + of_reynolds
    per_logarithm = 1 / maths.log(argument)
    turbulent_friction = (math.log(10) / 2 * per_logarithm) ** 2
    local_exponent = 2 + 1.8 * of_reynolds * per_logarithm / argument
    turbulent_steepness = turbulent_friction * local_exponent

    # Below the turbulent limit those two keep their values at it, where the cubic is to meet them.
    ratio = maths.arrays.minimum(reynolds / _LAMINAR_LIMIT, _TURBULENT_LIMIT // _LAMINAR_LIMIT)
    c0 = 7 * turbulent_friction - turbulent_steepness
    c1 = 0.128 - 17 * turbulent_friction + 2.5 * turbulent_steepness
    c2 = -0.128 + 13 * turbulent_friction - 2 * turbulent_steepness
    c3 = 0.032 - 3 * turbulent_friction + 0.5 * turbulent_steepness

    is_turbulent = reynolds >= _TURBULENT_LIMIT
    cubic_friction = c0 + ratio * (c1 + ratio * (c2 + ratio * c3))
    friction = maths.arrays.where(is_turbulent, turbulent_friction, cubic_friction)
    cubic_steepness = 2 * c0 + ratio * (3 * c1 + ratio * (4 * c2 + ratio * 5 * c3))
    steepness = maths.arrays.where(is_turbulent, turbulent_steepness, cubic_steepness)

    is_laminar = reynolds <= _LAMINAR_LIMIT
    laminar = 64 / pipes.reynolds  # the friction factor times the flow, which is constant
    secant = pipes.resistance * maths.arrays.where(is_laminar, laminar, friction * size)
    slope = pipes.resistance * maths.arrays.where(is_laminar, laminar, steepness * size)
    return secant, slope


def _steep_if_closed(pipes: Coefficients, value: Array) -> Array:
    """Replace the secant or the slope of each closed pipe by that of a closed link."""
    if pipes.closed is None:
        return value
    return jnp.where(pipes.closed, CLOSED_SLOPE, value)


def start_scale(formula: HeadLoss, length: np.ndarray) -> np.ndarray:
    """Return the scale that makes `start_secant` right for an ordinary pipe of each length."""
    typical = coefficients(
        formula,
        viscosity=_TYPICAL_VISCOSITY,
        length=length,
        diameter=_TYPICAL_DIAMETER,
        roughness=_TYPICAL_ROUGHNESS[formula],
    )
    flow = _TYPICAL_VELOCITY / speed_per_flow(_TYPICAL_DIAMETER)
    secant = typical.resistance * flow ** (FLOW_EXPONENT[formula] - 1)
    if formula == "D-W":
        secant = secant * _TYPICAL_FRICTION
    return np.asarray(secant / typical.resistance**_START_POWER)


def start_scale_at(formula: HeadLoss, pipes: Coefficients, flow: np.ndarray) -> np.ndarray:
    """Return the scale that makes `start_secant` right for these pipes, if open, at these flows."""
    secant = loss_law(formula, pipes._replace(closed=None), flow, maths=ON_HOST).secant
    return np.asarray(secant / pipes.resistance**_START_POWER)


def start_secant(pipes: Coefficients, scale: Array) -> Array:
    """Estimate the secants (pipes, lanes) that the pipes would have if all ran at one velocity.

    A linear solve with these shares the flow out by each design's own pipe sizes, and so starts
    Newton close to the root. A rough power is enough for a guess.
    """
    return _steep_if_closed(pipes, scale * fastmath.rough_power(pipes.resistance, _START_POWER))

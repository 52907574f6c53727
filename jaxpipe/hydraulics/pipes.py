"""Head loss in pipes, with EPANET's constants converted from feet and cubic feet per second."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.hydraulics import fastmath
from jaxpipe.network.model import HeadLoss
from jaxpipe.network.units import CFS, FOOT

FLOW_EXPONENT = {"H-W": 1.852, "D-W": 2.0, "C-M": 2.0}
DIAMETER_EXPONENT = {"H-W": 4.871, "D-W": 5.0, "C-M": 5.333}
SLOPE_UNIT = FOOT / CFS
CLOSED_SLOPE = 1e8 * SLOPE_UNIT
FLOW_FLOOR = 1e-15  # m3/s; below this the loss is linear in flow

TYPICAL_FRICTION = 0.02
_START_VELOCITY = 1.0  # m/s
_START_POWER = 0.63
_LAMINAR_LIMIT, _TURBULENT_LIMIT = 2000, 4000


class Coefficients(NamedTuple):
    """Each is (pipes, lanes) in a solve. One that is None costs nothing."""

    resistance: Any  # loss / flow ** exponent; for D-W, at a friction factor of 1
    minor: Any = None  # minor loss / flow ** 2
    roughness: Any = None  # D-W: roughness / (3.7 diameter)
    reynolds: Any = None  # D-W: Reynolds number / flow
    closed: Any = None


def speed_per_flow(diameter: Any) -> Any:
    return FOOT**3 / CFS / (math.pi / 4 * diameter**2)


def minor_resistance(coefficient: Any, diameter: Any) -> Any:
    return 0.02517 * FOOT**5 / CFS**2 * coefficient / diameter**4


def coefficients(
    formula: HeadLoss, viscosity: float, length: Any, diameter: Any, roughness: Any
) -> Coefficients:
    """Friction coefficients from SI dimensions, as NumPy or JAX arrays."""
    per_diameter = (
        length * (diameter / FOOT) ** -DIAMETER_EXPONENT[formula] / CFS ** FLOW_EXPONENT[formula]
    )
    if formula == "H-W":
        return Coefficients(4.727 * per_diameter / roughness**1.852)
    if formula == "C-M":
        return Coefficients((4 / (1.49 * math.pi)) ** 2 * 4**1.333 * per_diameter * roughness**2)
    reynolds = speed_per_flow(diameter) * diameter / viscosity
    return Coefficients(
        8 / (32.2 * math.pi**2) * per_diameter, None, roughness / (3.7 * diameter), reynolds
    )


def roughened(formula: HeadLoss, pipes: Coefficients, factor: Any) -> Coefficients:
    """With the roughness coefficient multiplied; `factor` comes from `roughness_effect`."""
    if formula == "D-W":
        return pipes._replace(roughness=pipes.roughness * factor)
    return pipes._replace(resistance=pipes.resistance * factor)


def roughness_effect(formula: HeadLoss, factor: np.ndarray) -> np.ndarray:
    return factor ** {"H-W": -1.852, "D-W": 1.0, "C-M": 2.0}[formula]


def loss_law(
    formula: HeadLoss, pipes: Coefficients, flow: Array, exact: bool = True
) -> tuple[Array, Array | None]:
    """loss / flow, and d loss / d flow; the latter is None where it is FLOW_EXPONENT times the former."""
    size = abs(flow) + FLOW_FLOOR
    base = size if exact else size.astype(jnp.float32)
    slope, is_plain = None, pipes.minor is None and pipes.closed is None
    if formula == "D-W":
        secant, slope = _darcy_weisbach(pipes, size)
    elif formula == "C-M":
        secant = pipes.resistance * size
    elif is_plain:
        secant = pipes.resistance * fastmath.power(base, 0.852)
    else:
        secant = pipes.resistance * (
            base / fastmath.power(base, 0.148)
        )  # a division, so that XLA works it out once
    if is_plain:
        return secant, slope
    slope = FLOW_EXPONENT[formula] * secant if slope is None else slope
    if pipes.minor is not None:
        secant, slope = secant + pipes.minor * size, slope + 2 * pipes.minor * size
    return _unless_closed(pipes, secant), _unless_closed(pipes, slope)


def _darcy_weisbach(pipes: Coefficients, size: Array) -> tuple[Array, Array]:
    """Swamee and Jain's friction factor, 64 / Re when laminar, and EPANET's cubic between the two."""
    reynolds = pipes.reynolds * size
    # XLA keeps the result of a division, where it would work out a product again for each use.
    smooth = 5.74 / fastmath.power(jnp.maximum(reynolds, _TURBULENT_LIMIT), 0.9)
    argument = pipes.roughness + smooth
    per_logarithm = 1 / fastmath.log(argument)
    a = (math.log(10) / 2 * per_logarithm) ** 2
    b = a * (
        2 + 1.8 * smooth * per_logarithm / argument
    )  # the factor times the local exponent of flow
    r = jnp.minimum(reynolds / _LAMINAR_LIMIT, 2)
    c0, c1, c2, c3 = (
        7 * a - b,
        0.128 - 17 * a + 2.5 * b,
        -0.128 + 13 * a - 2 * b,
        0.032 - 3 * a + 0.5 * b,
    )
    turbulent = reynolds >= _TURBULENT_LIMIT
    friction = jnp.where(turbulent, a, c0 + r * (c1 + r * (c2 + r * c3)))
    steepness = jnp.where(turbulent, b, 2 * c0 + r * (3 * c1 + r * (4 * c2 + r * 5 * c3)))
    laminar, viscous = reynolds <= _LAMINAR_LIMIT, 64 / pipes.reynolds
    return (
        pipes.resistance * jnp.where(laminar, viscous, friction * size),
        pipes.resistance * jnp.where(laminar, viscous, steepness * size),
    )


def _unless_closed(pipes: Coefficients, value: Array) -> Array:
    return value if pipes.closed is None else jnp.where(pipes.closed, CLOSED_SLOPE, value)


def start_scale(formula: HeadLoss, length: np.ndarray) -> np.ndarray:
    """Makes `start_secant` right for an ordinary pipe of this length at an ordinary velocity."""
    diameter, roughness = 0.25, {"H-W": 120.0, "D-W": 1e-4, "C-M": 0.011}[formula]
    resistance = coefficients(formula, 1e-6, length, diameter, roughness).resistance
    secant = resistance * (_START_VELOCITY / speed_per_flow(diameter)) ** (
        FLOW_EXPONENT[formula] - 1
    )
    return np.asarray(
        secant * (TYPICAL_FRICTION if formula == "D-W" else 1) / resistance**_START_POWER
    )


def start_secant(pipes: Coefficients, scale: Array) -> Array:
    """loss / flow if all pipes ran at one velocity. A linear solve with it starts Newton close to the root."""
    return _unless_closed(pipes, scale * fastmath.rough_power(pipes.resistance, _START_POWER))

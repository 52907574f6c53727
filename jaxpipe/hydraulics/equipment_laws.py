"""The head loss in pumps, valves and gates, in each status, for every lane at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics import fastmath
from jaxpipe.hydraulics.equipment import Equipment, Kind, LinkStatus, Settings, is_kind
from jaxpipe.hydraulics.pipes import CLOSED_SLOPE, FLOW_FLOOR, SLOPE_UNIT

OPEN_SLOPE = 1e-6 * SLOPE_UNIT  # as in EPANET, a valve without a minor loss has a slight linear one

_LEAST_SLOPE = OPEN_SLOPE / 10  # a law that is quite flat would make the matrix singular
_MOST_SHRINKAGE = 4  # of the anchor of a pump of constant power, in one step


class _OnCurve(NamedTuple):
    """Where links lie on their curves. Each is (equipment, lanes)."""

    loss: Array  # m
    gradient: Array  # s/m2, at full speed


def next_anchor(equipment: Equipment, anchor: Array, flow: Array) -> Array:
    """Return the flows (equipment, lanes) at which to linearise next.

    That is the new `flow`, except for a pump of constant power. It has no law at zero flow or
    below, so it nears zero only by steps from its last `anchor`.
    """
    is_power_pump = is_kind(equipment, Kind.POWER_PUMP)
    lowest = jnp.maximum(anchor / _MOST_SHRINKAGE, FLOW_FLOOR)
    return jnp.where(is_power_pump, jnp.maximum(flow, lowest), flow)


def equipment_law(
    equipment: Equipment, settings: Settings, status: Array, flow: Array
) -> tuple[Array, Array]:
    """Return the loss and the slope (equipment, lanes) at these flows.

    The loss with which a PRV or a PSV holds its head is left out, since it is an unknown of the
    linear system.
    """
    size = jnp.maximum(abs(flow), FLOW_FLOOR)
    open_loss, open_slope = _power_law(equipment, settings, flow, size)
    on_curve = _on_curve(equipment, settings, flow, size)

    is_closed = status <= int(LinkStatus.SHUT)
    is_active = status == int(LinkStatus.ACTIVE)
    limits_flow = is_active & is_kind(equipment, Kind.FCV)
    # A PBV forces its loss only where it would lose less if it were open.
    is_set_breaker = is_active & is_kind(equipment, Kind.PBV) & (settings.target > 0)
    forces_loss = is_set_breaker & (abs(open_loss) <= settings.target)
    has_curve = is_kind(equipment, Kind.CURVE_PUMP, Kind.GPV)

    # The first of these cases that holds decides. An active FCV is a closed link about its setting.
    cases = jnp.broadcast_arrays(is_closed, limits_flow, forces_loss, has_curve)
    closed_loss = CLOSED_SLOPE * flow
    limiting_loss = CLOSED_SLOPE * (flow - settings.target)
    losses = [closed_loss, limiting_loss, settings.target, on_curve.loss]
    loss = jnp.select(cases, losses, default=open_loss)
    slopes = [CLOSED_SLOPE, CLOSED_SLOPE, _LEAST_SLOPE, settings.speed * on_curve.gradient]
    slope = jnp.select(cases, slopes, default=open_slope)
    return loss, slope


def _power_law(
    equipment: Equipment, settings: Settings, flow: Array, size: Array
) -> tuple[Array, Array]:
    """Return the loss `offset + resistance * flow ** exponent` of open links, and its slope."""
    secant = settings.resistance * jnp.exp((equipment.exponent - 1) * fastmath.log(size))
    is_linear = settings.resistance == 0
    linear_secant = jnp.where(is_kind(equipment, Kind.GATE, Kind.CHECK), 0, OPEN_SLOPE)
    secant = jnp.where(is_linear, linear_secant, secant)
    loss = settings.offset + secant * flow
    slope = jnp.where(is_linear, secant, equipment.exponent * secant)
    return loss, jnp.maximum(slope, _LEAST_SLOPE)


def _on_curve(equipment: Equipment, settings: Settings, flow: Array, size: Array) -> _OnCurve:
    """Read the curves of pumps and GPVs at these flows.

    By the affinity laws, a pump's flow goes with its speed, and its lift with the square of that.
    A GPV has the same curve in both directions.
    """
    curves = equipment.curves
    is_two_way = is_kind(equipment, Kind.GPV)
    flow_at_full_speed = jnp.where(is_two_way, size, flow) / settings.speed
    segment = (flow_at_full_speed > curves.breaks).sum(axis=0, keepdims=True)
    intercept = jnp.take_along_axis(curves.intercept, segment, axis=0)[0]
    gradient = jnp.take_along_axis(curves.gradient, segment, axis=0)[0]
    loss = settings.speed**2 * (intercept + gradient * flow_at_full_speed)
    direction = jnp.where(is_two_way & (flow < 0), -1, 1)
    return _OnCurve(loss=loss * direction, gradient=gradient)

"""The head loss in pumps, valves and gates, in each status, for every lane at once."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics import fastmath
from jaxpipe.hydraulics.equipment import Equipment, Kind, LinkStatus, Settings, has_kind, is_kind
from jaxpipe.hydraulics.pipes import CLOSED_SLOPE, FLOW_FLOOR, SLOPE_UNIT

OPEN_SLOPE = 1e-6 * SLOPE_UNIT  # as in EPANET, a valve without a minor loss has a slight linear one

_LEAST_SLOPE = OPEN_SLOPE / 10  # a law that is quite flat would make the matrix singular
_MOST_SHRINKAGE = 4  # of the anchor of a pump of constant power, in one step
_MOST_BREAKS_IN_TURN = 10  # of a curve; XLA vectorises so many selects, but not a gather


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
    is_active = status == int(LinkStatus.ACTIVE)

    # Each of these cases overrides those before it.
    loss = open_loss
    slope = open_slope
    if has_kind(equipment, Kind.CURVE_PUMP, Kind.GPV):
        on_curve = _on_curve(equipment, settings, flow, size)
        has_curve = is_kind(equipment, Kind.CURVE_PUMP, Kind.GPV)
        loss = jnp.where(has_curve, on_curve.loss, loss)
        slope = jnp.where(has_curve, settings.speed * on_curve.gradient, slope)
    if has_kind(equipment, Kind.PBV):
        # A PBV forces its loss only where it would lose less if it were open.
        is_set_breaker = is_active & is_kind(equipment, Kind.PBV) & (settings.target > 0)
        forces_loss = is_set_breaker & (abs(open_loss) <= settings.target)
        loss = jnp.where(forces_loss, settings.target, loss)
        slope = jnp.where(forces_loss, _LEAST_SLOPE, slope)
    if has_kind(equipment, Kind.FCV):
        # An active FCV is a closed link about its setting.
        limits_flow = is_active & is_kind(equipment, Kind.FCV)
        loss = jnp.where(limits_flow, CLOSED_SLOPE * (flow - settings.target), loss)
        slope = jnp.where(limits_flow, CLOSED_SLOPE, slope)
    is_closed = status <= int(LinkStatus.SHUT)
    return jnp.where(is_closed, CLOSED_SLOPE * flow, loss), jnp.where(
        is_closed, CLOSED_SLOPE, slope
    )


def _power_law(
    equipment: Equipment, settings: Settings, flow: Array, size: Array
) -> tuple[Array, Array]:
    """Return the loss `offset + resistance * flow ** exponent` of open links, and its slope."""
    per_resistance = size  # as for a minor loss
    if has_kind(equipment, Kind.LAW_PUMP):
        power = jnp.exp((equipment.exponent - 1) * fastmath.log(size))
        per_resistance = jnp.where(is_kind(equipment, Kind.LAW_PUMP), power, per_resistance)
    if has_kind(equipment, Kind.POWER_PUMP):
        per_resistance = jnp.where(is_kind(equipment, Kind.POWER_PUMP), size**-2, per_resistance)

    is_linear = settings.resistance == 0
    linear_secant = jnp.where(is_kind(equipment, Kind.GATE, Kind.CHECK), 0, OPEN_SLOPE)
    secant = jnp.where(is_linear, linear_secant, settings.resistance * per_resistance)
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
    if len(curves.breaks) > _MOST_BREAKS_IN_TURN:
        segment = (flow_at_full_speed > curves.breaks).sum(axis=0, keepdims=True)
        intercept = jnp.take_along_axis(curves.intercept, segment, axis=0)[0]
        gradient = jnp.take_along_axis(curves.gradient, segment, axis=0)[0]
    else:
        intercept = curves.intercept[0]
        gradient = curves.gradient[0]
        for earlier, its_start in enumerate(curves.breaks):
            is_past = flow_at_full_speed > its_start
            intercept = jnp.where(is_past, curves.intercept[earlier + 1], intercept)
            gradient = jnp.where(is_past, curves.gradient[earlier + 1], gradient)
    loss = settings.speed**2 * (intercept + gradient * flow_at_full_speed)
    direction = jnp.where(is_two_way & (flow < 0), -1, 1)
    return _OnCurve(loss=loss * direction, gradient=gradient)

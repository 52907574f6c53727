"""Pumps, valves and the gates on pipes: their data, and their head loss in each status.

A gate is a link of no loss in series with a pipe that may close during the solve: one with a check
valve, at a full or empty tank, or under a pressure control. Pipes themselves then never switch.
"""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.hydraulics import fastmath
from jaxpipe.hydraulics.pipes import (
    CLOSED_SLOPE,
    FLOW_FLOOR,
    SLOPE_UNIT,
    minor_resistance,
    speed_per_flow,
)
from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.tables import Table
from jaxpipe.network.model import Network, Pipe, Pump, Valve
from jaxpipe.network.pump_curves import fit_power_law, is_power_law
from jaxpipe.network.units import CFS, FOOT, HORSEPOWER

OPEN_SLOPE = 1e-6 * SLOPE_UNIT
_USUAL_LIFT = 60.0  # m; Newton starts a pump of constant power here
_LIFT_PER_WATT = 8.814 * FOOT * CFS / HORSEPOWER  # m times m3/s


class Kind(IntEnum):
    GATE, CHECK, LAW_PUMP, CURVE_PUMP, POWER_PUMP, PRV, PSV, PBV, FCV, TCV, GPV, PCV = range(12)


PUMPS = (Kind.LAW_PUMP, Kind.CURVE_PUMP, Kind.POWER_PUMP)


class LinkStatus(IntEnum):
    """Those up to SHUT pass no flow."""

    CLOSED = 0
    STARVED = 1  # a PSV that cannot both hold its head and feed what only it feeds
    SHUT = 2  # only while a pump cannot lift, or a tank is full or empty
    OPEN = 3
    ACTIVE = 4
    STUCK = 5  # open, because no loss in it would move the head that it is to hold


class Settings(NamedTuple):
    """What a load case or a control may change. Each is (devices, lanes) in a solve."""

    status: Any  # to start from
    regulates: Any  # whether a valve's setting applies
    target: Any  # the head, flow or loss that it holds; for a pump, the greatest lift
    offset: Any  # open, loss = offset + resistance * flow ** exponent, or follows the curve
    resistance: Any
    speed: Any


@pytree
class PressureControls:
    """Controls on a junction's pressure, in the order in which they act. Each is (controls, 1)."""

    node: Array
    head: Array
    side: Array  # +1 fires at or above `head`, -1 at or below
    device: Array
    settings: Settings


@pytree
class Equipment:
    """Arrays are (devices, 1) unless they say otherwise."""

    kind: Array
    exponent: Array
    start_flow: Array
    breaks: Array  # (segments - 1, devices, 1) flows at which a curve bends
    intercept: Array  # (segments, devices, 1) of loss against flow at full speed
    gradient: Array  # (segments, devices, 1)
    no_forward: Array  # a full or empty tank bars this direction
    no_reverse: Array
    start_node: Array  # (devices,) of the whole link
    end_node: Array  # (devices,)
    holders: Array  # (valves,) the PRVs and PSVs
    holder_number: Array  # (devices,) its place among them
    walk: Table  # to the heads that statuses depend on; of the moving pipes it reads only the next
    walked_pipes: Array
    controls: PressureControls | None
    head_tolerance: float = static()
    flow_tolerance: float = static()


def kind_of(link: Pipe | Pump | Valve) -> Kind:
    if isinstance(link, Pipe):
        return Kind.CHECK if link.check_valve else Kind.GATE
    if isinstance(link, Valve):
        return Kind[link.kind]
    return (
        Kind.POWER_PUMP
        if not link.curve
        else Kind.LAW_PUMP
        if is_power_law(link.curve)
        else Kind.CURVE_PUMP
    )


def held_node(link: Pipe | Pump | Valve) -> str | None:
    return link.held_node if isinstance(link, Valve) else None


def exponent_of(link: Pipe | Pump | Valve) -> float:
    if isinstance(link, Pump) and not link.curve:
        return -1.0
    law = fit_power_law(link.curve) if isinstance(link, Pump) and is_power_law(link.curve) else None
    return law.exponent if law else 2.0


def start_flow(link: Pipe | Pump | Valve) -> float:
    if not isinstance(link, Pump):
        return float(FOOT / speed_per_flow(link.diameter))
    if not link.curve:
        return _LIFT_PER_WATT * link.power / _USUAL_LIFT
    return (
        link.curve[len(link.curve) // 2][0]
        if is_power_law(link.curve)
        else (link.curve[0][0] + link.curve[-1][0]) / 2
    )


def curve_segments(links: Sequence[Pipe | Pump | Valve]) -> tuple[Any, Any, Any]:
    """The `breaks`, `intercept` and `gradient` of Devices."""
    signs = {Kind.CURVE_PUMP: -1, Kind.GPV: 1}
    curves = {
        at: np.array(link.curve)
        for at, link in enumerate(links)
        if kind_of(link) in signs and not isinstance(link, Pipe)
    }
    segments = max((len(curve) - 1 for curve in curves.values()), default=1)
    breaks = np.full((segments - 1, len(links), 1), np.inf)
    intercept, gradient = np.zeros((2, segments, len(links), 1))
    for at, curve in curves.items():
        flow, loss = curve[:, 0], curve[:, 1] * signs[kind_of(links[at])]
        slopes = np.diff(loss) / np.diff(flow)
        breaks[: len(slopes) - 1, at, 0] = flow[1:-1]
        intercept[: len(slopes), at, 0] = loss[:-1] - slopes * flow[:-1]
        gradient[: len(slopes), at, 0] = np.maximum(slopes, OPEN_SLOPE)
    return breaks, intercept, gradient


def settings_of(link: Pipe | Pump | Valve, network: Network, datum: float) -> Settings:
    status = LinkStatus.CLOSED if link.closed else LinkStatus.OPEN
    if isinstance(link, Pipe):
        return Settings(status, link.check_valve and not link.closed, 0.0, 0.0, 0.0, 1.0)
    if isinstance(link, Pump):
        return _pump_settings(link)
    resistance = minor_resistance(link.minor_loss, link.diameter)
    if link.setting is None or link.closed or link.kind == "GPV":
        return Settings(status, False, 0.0, 0.0, resistance, 1.0)
    target = link.setting
    if node := held_node(link):
        target += network.junctions[network.node_index[node]].elevation - datum
    elif link.kind == "TCV":
        resistance = minor_resistance(link.setting, link.diameter)
    elif link.kind == "PCV":
        resistance = _positional_resistance(link, link.setting, resistance)
    return Settings(LinkStatus.ACTIVE, True, target, 0.0, resistance, 1.0)


def _pump_settings(pump: Pump) -> Settings:
    status = LinkStatus.CLOSED if pump.closed or pump.speed <= 0 else LinkStatus.OPEN
    speed = pump.speed or 1.0
    if not pump.curve:
        return Settings(
            status, False, math.inf, 0.0, -_LIFT_PER_WATT * pump.power * speed**3, speed
        )
    if law := fit_power_law(pump.curve) if is_power_law(pump.curve) else None:
        shutoff = law.shutoff * speed**2
        return Settings(
            status, False, shutoff, -shutoff, law.resistance * speed ** (2 - law.exponent), speed
        )
    return Settings(status, False, pump.curve[0][1] * speed**2, 0.0, 0.0, speed)


def _positional_resistance(valve: Valve, percent_open: float, fully_open: float) -> float:
    sealed = CLOSED_SLOPE / CFS
    if percent_open <= 0 or percent_open >= 100:
        return sealed if percent_open <= 0 else fully_open
    points = [(0.0, 0.0), *(point for point in valve.curve if 0 < point[0] <= 100), (100.0, 100.0)]
    share = np.interp(percent_open, *np.transpose(points)) / 100
    return min(fully_open / float(np.clip(share, 1e-6, 1)) ** 2, sealed)


def is_kind(equipment: Equipment, *kinds: Kind) -> Array:
    return jax.tree.reduce(jnp.logical_or, [equipment.kind == int(kind) for kind in kinds])


def next_anchor(equipment: Equipment, anchor: Array, flow: Array) -> Array:
    """Where to linearise next. Constant power has no law below zero flow, so it nears zero by steps."""
    return jnp.where(
        is_kind(equipment, Kind.POWER_PUMP),
        jnp.maximum(flow, jnp.maximum(anchor / 4, FLOW_FLOOR)),
        flow,
    )


def device_law(
    equipment: Equipment, settings: Settings, status: Array, flow: Array
) -> tuple[Array, Array]:
    """Loss and slope (devices, lanes), apart from the loss with which a valve holds a head."""
    size = jnp.maximum(abs(flow), FLOW_FLOOR)
    secant = settings.resistance * jnp.exp((equipment.exponent - 1) * fastmath.log(size))
    # As in EPANET, a valve without a minor loss has a slight linear one.
    secant = jnp.where(
        settings.resistance == 0,
        jnp.where(is_kind(equipment, Kind.GATE, Kind.CHECK), 0, OPEN_SLOPE),
        secant,
    )
    loss = settings.offset + secant * flow
    slope = jnp.maximum(
        jnp.where(settings.resistance == 0, secant, equipment.exponent * secant), OPEN_SLOPE / 10
    )

    two_way = is_kind(equipment, Kind.GPV)
    along = jnp.where(two_way, size, flow) / settings.speed
    segment = (along > equipment.breaks).sum(0, keepdims=True)
    intercept, gradient = (
        jnp.take_along_axis(part, segment, 0)[0]
        for part in (equipment.intercept, equipment.gradient)
    )
    on_curve = (
        settings.speed**2 * (intercept + gradient * along) * jnp.where(two_way & (flow < 0), -1, 1)
    )

    closed = status <= int(LinkStatus.SHUT)
    active = status == int(LinkStatus.ACTIVE)
    limiting = active & is_kind(equipment, Kind.FCV)
    breaking = (
        active
        & is_kind(equipment, Kind.PBV)
        & (settings.target > 0)
        & (abs(loss) <= settings.target)
    )
    cases = [closed, limiting, breaking, is_kind(equipment, Kind.CURVE_PUMP, Kind.GPV)]
    cases = jnp.broadcast_arrays(*cases)
    return (
        jnp.select(
            cases,
            [
                CLOSED_SLOPE * flow,
                CLOSED_SLOPE * (flow - settings.target),
                settings.target,
                on_curve,
            ],
            loss,
        ),
        jnp.select(
            cases, [CLOSED_SLOPE, CLOSED_SLOPE, OPEN_SLOPE / 10, settings.speed * gradient], slope
        ),
    )

"""Emitters, leaks and pressure-driven demands, each a link from a junction to a fixed head.

As in EPANET, an outflow's limits are walls: below zero flow, or above a full demand, its loss rises
so steeply that the flow can go no further.
"""

from collections import defaultdict
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.hydraulics import fastmath
from jaxpipe.hydraulics.pipes import FLOW_FLOOR, SLOPE_UNIT
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.network.model import Network
from jaxpipe.network.units import CFS, FOOT

_WALL_SLOPE = 1e9 * SLOPE_UNIT
# EPANET has no link at all for a demand of zero. A wall would drain a junction behind closed links.
_ABSENT_SLOPE = 1e5 * _WALL_SLOPE
_LEAK_PER_AREA = 4.8149766 * CFS / FOOT**2.5  # m3/s through 1 m2 at 1 m of pressure
_FIXED_LEAK_EXPONENT = 0.5  # of the pressure, for an opening of fixed area
_GROWING_LEAK_EXPONENT = 1.5  # for an area that grows in step with the pressure
_START_PRESSURE = 30.0  # m; Newton starts an emitter or a leak here
_DEMAND_STEP = 0.4  # of the full demand; a longer step can jump from wall to wall for ever


class Outflow(NamedTuple):
    """One outflow, on the host. Its flow is `scale * ((head - floor) / span) ** exponent`."""

    node: int
    scale: float | None  # m3/s; None for a demand, whose scale is the load case's
    floor: float  # m; the head at which the flow is zero
    span: float  # m
    exponent: float
    one_way: bool  # water cannot flow back in
    is_leak: bool = False


@pytree
class Outflows:
    """All the outflows, as the solver reads them. Each is (outflows, 1)."""

    span: Array  # m
    exponent: Array  # of loss against flow, and so the reciprocal of an Outflow's
    one_way: Array
    capped: Array  # a demand stops at its scale


def find_outflows(network: Network, driven_demands: np.ndarray) -> list[Outflow]:
    """List a network's outflows, junction by junction.

    `driven_demands` (junctions,) marks those with a positive demand in some load case.
    """
    leaks = leak_shares(network)
    demand_model = network.pressure_demand
    outflows = []
    for node, junction in enumerate(network.junctions):
        emitter = Outflow(
            node=node,
            scale=junction.emitter,
            floor=junction.elevation,
            span=1.0,
            exponent=network.emitter_exponent,
            one_way=not network.emitter_backflow,
        )
        if junction.emitter > 0:
            outflows.append(emitter)
        for exponent in (_FIXED_LEAK_EXPONENT, _GROWING_LEAK_EXPONENT):
            if shares := leaks.get((node, exponent)):
                scale = sum(shares.values())
                leak = emitter._replace(scale=scale, exponent=exponent, one_way=True, is_leak=True)
                outflows.append(leak)
        if demand_model and driven_demands[node]:
            demand = Outflow(
                node=node,
                scale=None,
                floor=junction.elevation + demand_model.minimum,
                span=demand_model.required - demand_model.minimum,
                exponent=demand_model.exponent,
                one_way=True,
            )
            outflows.append(demand)
    return outflows


def leak_shares(network: Network) -> dict[tuple[int, float], dict[int, float]]:
    """Return, by junction and exponent, what each pipe adds to the scale of that leak.

    A pipe's leaks are shared equally among those of its ends that are junctions.
    """
    shares: dict[tuple[int, float], dict[int, float]] = defaultdict(dict)
    for number, pipe in enumerate(network.pipes):
        if not (pipe.leak_area or pipe.leak_growth):
            continue
        ends = [network.node_index[pipe.start], network.node_index[pipe.end]]
        leaking = [node for node in ends if node < len(network.junctions)]
        areas = {_FIXED_LEAK_EXPONENT: pipe.leak_area, _GROWING_LEAK_EXPONENT: pipe.leak_growth}
        for node, exponent in product(leaking, areas):
            if areas[exponent]:
                shares[node, exponent][number] = areas[exponent] * _LEAK_PER_AREA / len(leaking)
    return dict(shares)


def first_anchor(outflows: Outflows, scale: Array) -> Array:
    """Return the flows at which to linearise first: full demands, and an ordinary pressure."""
    per_scale = _START_PRESSURE ** (1 / outflows.exponent)
    return scale * jnp.where(outflows.capped, 1, per_scale)


def next_anchor(outflows: Outflows, scale: Array, anchor: Array, flow: Array) -> Array:
    """Return the flows (outflows, lanes) at which to linearise next.

    That is the new `flow`, except that a demand moves only a short step from its last `anchor`.
    """
    longest_step = jnp.where(outflows.capped & (scale > 0), _DEMAND_STEP * scale, jnp.inf)
    between_walls = jnp.clip(anchor, 0, scale)
    low = between_walls - longest_step
    high = between_walls + longest_step
    # Along a wall the law is linear, so a step that reaches one may go on as far as it likes.
    low = jnp.where(low < 0, -jnp.inf, low)
    high = jnp.where(high > scale, jnp.inf, high)
    return jnp.clip(flow, low, high)


def outflow_law(outflows: Outflows, scale: Array, flow: Array) -> tuple[Array, Array]:
    """Return the loss and the slope (outflows, lanes) at these flows."""
    size = jnp.maximum(abs(flow), FLOW_FLOOR)
    positive_scale = jnp.maximum(scale, FLOW_FLOOR)
    share_of_span = jnp.exp(outflows.exponent * fastmath.log(size / positive_scale))
    secant = outflows.span * share_of_span / size

    on_lower_wall = (outflows.one_way & (flow < 0)) | (scale <= 0)
    on_upper_wall = outflows.capped & (flow > scale)
    loss = jnp.where(on_upper_wall, outflows.span + _WALL_SLOPE * (flow - scale), secant * flow)
    wall_slope = jnp.where(scale <= 0, _ABSENT_SLOPE, _WALL_SLOPE)
    slope = jnp.where(on_lower_wall | on_upper_wall, wall_slope, outflows.exponent * secant)
    loss = jnp.where(on_lower_wall, wall_slope * flow, loss)
    return loss, slope

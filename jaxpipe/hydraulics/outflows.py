"""Emitters, leaks and pressure-driven demands, each a link from a junction to a fixed head."""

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
_LEAK_PER_AREA = 4.8149766 * CFS / FOOT**2.5  # m3/s through 1 m2 at 1 m of pressure
_START_PRESSURE = 30.0  # m
_DEMAND_STEP = 0.4  # of the full demand; a longer step can jump from wall to wall for ever


class Outflow(NamedTuple):
    """flow = scale * ((head - floor) / span) ** exponent"""

    node: int
    scale: float | None  # None for a demand, whose scale is the load case's
    floor: float
    span: float
    exponent: float
    one_way: bool


@pytree
class Outflows:
    """Each is (outflows, 1)."""

    span: Array
    exponent: Array  # of loss against flow
    one_way: Array
    capped: Array  # a demand stops at its scale


def find_outflows(network: Network, driven_demands: np.ndarray) -> list[Outflow]:
    """`driven_demands` (junctions,) marks those with a positive demand in some load case."""
    leaks = np.zeros((len(network.junctions), 2))
    for pipe in network.pipes:
        if pipe.leak_area or pipe.leak_growth:
            ends = [
                at
                for node in (pipe.start, pipe.end)
                if (at := network.node_index[node]) < len(leaks)
            ]
            leaks[ends] += (
                np.array([pipe.leak_area, pipe.leak_growth]) * _LEAK_PER_AREA / max(len(ends), 1)
            )
    outflows = []
    for node, junction in enumerate(network.junctions):
        laws = [(junction.emitter, network.emitter_exponent, not network.emitter_backflow)]
        laws += [(leaks[node, 0], 0.5, True), (leaks[node, 1], 1.5, True)]
        outflows += [
            Outflow(node, scale, junction.elevation, 1.0, exponent, one_way)
            for scale, exponent, one_way in laws
            if scale > 0
        ]
        if (model := network.pressure_demand) and driven_demands[node]:
            span = model.required - model.minimum
            outflows.append(
                Outflow(node, None, junction.elevation + model.minimum, span, model.exponent, True)
            )
    return outflows


def first_anchor(outflows: Outflows, scale: Array) -> Array:
    return scale * jnp.where(outflows.capped, 1, _START_PRESSURE ** (1 / outflows.exponent))


def next_anchor(outflows: Outflows, scale: Array, anchor: Array, flow: Array) -> Array:
    """Where to linearise next."""
    stride = jnp.where(outflows.capped & (scale > 0), _DEMAND_STEP * scale, jnp.inf)
    # Along a wall the law is linear, so any step on it is safe.
    inside = jnp.clip(anchor, 0, scale)
    low, high = inside - stride, inside + stride
    return jnp.clip(flow, jnp.where(low < 0, -jnp.inf, low), jnp.where(high > scale, jnp.inf, high))


def outflow_law(outflows: Outflows, scale: Array, flow: Array) -> tuple[Array, Array]:
    """Loss and slope (outflows, lanes). Past its limits an outflow meets a steep wall, as in EPANET."""
    size, unit = jnp.maximum(abs(flow), FLOW_FLOOR), jnp.maximum(scale, FLOW_FLOOR)
    secant = outflows.span * jnp.exp(outflows.exponent * fastmath.log(size / unit)) / size
    below = (outflows.one_way & (flow < 0)) | (scale <= 0)
    above = outflows.capped & (flow > scale)
    loss = jnp.where(above, outflows.span + _WALL_SLOPE * (flow - scale), secant * flow)
    slope = jnp.where(below | above, _WALL_SLOPE, outflows.exponent * secant)
    return jnp.where(below, _WALL_SLOPE * flow, loss), slope

"""Newton-Raphson on the loop equations, for all lanes of a tile at once.

A lane starts from its own linear solve and is frozen once it ends, so its answer does not depend
on the other lanes. The state is each link's flow, and not the loop flows: a small flow then keeps
its own precision, instead of being the difference of two large ones.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.hydraulics import walks
from jaxpipe.hydraulics.fittings import (
    Fittings,
    holding_valves,
    move_fittings,
    per_device,
    start_fittings,
    switch,
    with_held_heads,
)
from jaxpipe.hydraulics.linear import flow_through, solve_linear, sum_around
from jaxpipe.hydraulics.pipes import FLOW_EXPONENT, SLOPE_UNIT, Coefficients, loss_law, start_secant
from jaxpipe.hydraulics.status import SHUT
from jaxpipe.hydraulics.supply import supplied_junctions
from jaxpipe.hydraulics.system import Loads, Solution, Status, System
from jaxpipe.hydraulics.tables import take

MAX_ITERATIONS = 50
MAX_ITERATIONS_WITH_FITTINGS = 200
SLOPE_FLOOR = 1e-7 * SLOPE_UNIT  # keeps a loop without flow from being singular

_RUNNING = -1
_ROUNDING_ULPS = 32  # of the largest loss; without this a hopeless design would never converge


class _Chains(NamedTuple):
    """The pipes' part of each chain, linearised. Each is (chains, lanes)."""

    loss: Array
    slope: Array


class _State(NamedTuple):
    flow: Array  # (moving pipes, lanes)
    secant: Array  # (moving pipes, lanes) loss / flow
    slope: Array | None  # (moving pipes, lanes), kept only where statuses need heads
    chains: _Chains
    fittings: Fittings | None
    residual: Array  # (unknowns, lanes) m
    status: Array  # (lanes,)
    iterations: Array  # (lanes,)


def converge(system: System, pipes: Coefficients, loads: Loads) -> tuple[Solution, Fittings | None]:
    count, lanes = pipes.resistance.shape
    moving_count = len(system.moving_pipes.chain)
    moving = jax.tree.map(lambda rows: rows[:moving_count], pipes)
    fixed = jax.tree.map(lambda rows: rows[moving_count:], pipes)
    base_flow = jnp.broadcast_to(loads.base_flow, (len(loads.base_flow), lanes))
    fixed_flow = loads.base_flow[moving_count:count]
    fixed_loss = loss_law(system.formula, fixed, fixed_flow)[0] * fixed_flow

    flow, secant = base_flow[:moving_count], start_secant(moving, system.start_scale)
    chains = _Chains(*walks.pipe_sums(system.moving_pipes, flow, secant, None)[:2])
    fittings = start_fittings(system, loads, base_flow[count:]) if system.fittings else None
    residual = _residual(system, loads, chains, fittings)
    lane_zeros = jnp.zeros(lanes, jnp.int32)
    slope = secant if system.devices else None
    state = _State(flow, secant, slope, chains, fittings, residual, lane_zeros + _RUNNING, lane_zeros)
    state = lax.while_loop(
        lambda state: (state.status == _RUNNING).any(),
        lambda state: _iterate(system, moving, fixed_loss, loads, state),
        state,
    )

    losses = [state.secant * state.flow, fixed_loss, *([state.fittings.loss] if state.fittings else [])]
    loss = jnp.concatenate(losses)
    head = walks.heads(system.tree, system.tree.down, loads.source_head, loss)[: system.junctions]
    flows = [state.flow, base_flow[moving_count:count], *([state.fittings.flow] if state.fittings else [])]
    device_status = state.fittings.switches.status if state.fittings and state.fittings.switches else None
    status, supplied = state.status, None
    if system.supply:
        is_open = [jnp.ones((count, lanes), bool) if pipes.closed is None else ~pipes.closed]
        is_open += [] if device_status is None else [device_status > SHUT]
        supplied = supplied_junctions(system.supply, jnp.concatenate(is_open))
        status = jnp.where((loads.has_demand & ~supplied).any(0), int(Status.CUT_OFF), status)
    solution = Solution(head, jnp.concatenate(flows), loss[:count], device_status, supplied, status, state.iterations)
    return solution, state.fittings


def _residual(system: System, loads: Loads, chains: _Chains, fittings: Fittings | None) -> Array:
    if not (system.fittings and fittings):
        return sum_around(system.linear, chains.loss) - loads.rise
    loss = chains.loss + walks.signed_sums(system.fittings, fittings.loss)
    return with_held_heads(system, loads, fittings, sum_around(system.linear, loss) - loads.rise)


def chain_slopes(system: System, of_pipes: Array, fittings: Fittings | None) -> Array:
    if system.fittings and fittings:
        of_pipes = of_pipes + walks.plain_sums(system.fittings, fittings.slope)
    return jnp.maximum(of_pipes, SLOPE_FLOOR)


def _iterate(system: System, pipes: Coefficients, fixed_loss: Array, loads: Loads, state: _State) -> _State:
    running, fittings = state.status == _RUNNING, state.fittings
    iterations = state.iterations + running
    slopes = chain_slopes(system, state.chains.slope, fittings)
    step, singular = solve_linear(system.linear, slopes, -state.residual, holding_valves(system, fittings))
    step = jnp.where(running & ~singular.any(0), step, 0)
    chain_step = flow_through(system.linear, step)
    flow = state.flow + walks.per_link(system.moving_pipes, chain_step)

    settled = jnp.ones_like(running)
    if fittings:
        fittings, settled = _step_fittings(system, fixed_loss, loads, state, step, chain_step, singular)

    secant, slope = loss_law(system.formula, pipes, flow)
    loss, tangent, magnitude = walks.pipe_sums(system.moving_pipes, flow, secant, slope)
    exponent = FLOW_EXPONENT[system.formula] if slope is None else 1.0
    predicted = state.chains.loss + state.chains.slope * chain_step
    chains = _Chains(loss, exponent * tangent * _chord_factor(loss, predicted, magnitude))
    residual = _residual(system, loads, chains, fittings)

    largest = magnitude.max(0, initial=0)
    if fittings:
        largest = jnp.maximum(largest, abs(fittings.loss).max(0))
    imbalance = abs(residual).max(0, initial=0)
    balanced = imbalance <= loads.tolerance[0] + _ROUNDING_ULPS * float(np.finfo(flow.dtype).eps) * largest
    limit = MAX_ITERATIONS_WITH_FITTINGS if fittings else MAX_ITERATIONS
    status = jnp.where(iterations >= limit, int(Status.ITERATION_LIMIT), state.status)
    status = jnp.where(balanced & settled, int(Status.CONVERGED), status)
    status = jnp.where(jnp.isfinite(imbalance + largest), status, int(Status.NOT_FINITE))
    status = jnp.where(running, status, state.status)

    kept_slope = None
    if system.devices:
        kept_slope = exponent * (secant if slope is None else slope)
        if system.linear.chains:
            kept_slope *= take(_chord_factor(loss, predicted, magnitude), system.moving_pipes.chain)
    return _State(flow, secant, kept_slope, chains, fittings, residual, status, iterations)


def _chord_factor(loss: Array, predicted: Array, magnitude: Array) -> Array:
    """Turns the tangent into the chord to the loss that the last step predicted; 1 at a root.

    That prediction is nearer the truth than the flow is. With the tangent, a flow far too large only
    halves at each step, and one far too small overshoots; the slowest lane sets a tile's time.
    """
    ratio = 1 + (predicted - loss) * jnp.sign(loss) / jnp.maximum(magnitude, 1e-30)
    return 0.54 + 0.46 * jnp.sqrt(jnp.clip(ratio, 0, 1e4))


def _step_fittings(
    system: System, fixed_loss: Array, loads: Loads, state: _State, step: Array, chain_step: Array, singular: Array
) -> tuple[Fittings, Array]:
    """The fittings at their new flows and statuses, and the lanes in which they are at rest."""
    fittings, running = state.fittings, state.status == _RUNNING
    assert system.fittings and fittings
    change = walks.per_link(system.fittings, chain_step)
    flow, switches, settled = fittings.flow + change, fittings.switches, running
    if system.devices and switches and state.slope is not None:
        count = len(switches.status)
        throttling = per_device(system, step[system.linear.loops :])
        # The linearised losses balance in every loop, so these heads do not depend on the tree.
        pipe_loss = state.secant * state.flow + state.slope * walks.per_link(system.moving_pipes, chain_step)
        device_loss = (fittings.loss + fittings.slope * change)[:count] + throttling
        loss = jnp.concatenate([pipe_loss, fixed_loss, device_loss])
        head = walks.heads(system.tree, system.devices.walk, loads.source_head, loss)
        switches = switches._replace(throttle=switches.throttle + throttling)
        imbalance = abs(state.residual).max(0, initial=0)
        switches, settled = switch(system, loads, switches, flow[:count], head, singular, imbalance, state.iterations + 1)
    moved = move_fittings(system, loads, fittings, flow, switches)
    moved = jax.tree.map(lambda new, old: jnp.where(running, new, old), moved, fittings)
    return moved, settled & (moved.anchor == moved.flow).all(0)

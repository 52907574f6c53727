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

from jaxpipe.hydraulics import fastmath, walks
from jaxpipe.hydraulics.linear import flow_through, solve_linear, sum_around
from jaxpipe.hydraulics.non_pipes import (
    holding_valves,
    move_non_pipes,
    per_device,
    start_non_pipes,
    switch,
    with_held_heads,
)
from jaxpipe.hydraulics.pipes import FLOW_EXPONENT, Coefficients, loss_law, start_secant
from jaxpipe.hydraulics.system import RUNNING, Loads, NonPipes, Solution, Status, System
from jaxpipe.hydraulics.tables import fold_rows, take

MAX_ITERATIONS = 50
MAX_ITERATIONS_WITH_FITTINGS = 200

_TRUSTED_GROWTH = 3
_ROUNDING_ULPS = 32  # of the largest loss; without this a hopeless design would never converge


class _Chains(NamedTuple):
    """The pipes' part of each chain, linearised. Each is (chains, lanes)."""

    loss: Array
    slope: Array
    secants: Array | None  # their sum, kept only where statuses need heads


class _State(NamedTuple):
    flow: Array  # (moving pipes, lanes)
    secant: Array  # (moving pipes, lanes) loss / flow
    chains: _Chains
    non_pipes: NonPipes | None
    reach: Array | None  # (lanes,) m3/s; with fittings, the largest starting flow or step so far
    residual: Array  # (unknowns, lanes) m
    imbalance: Array  # (lanes,) m; the worst residual, less what rounding can explain
    status: Array  # (lanes,)
    iterations: Array  # (lanes,)


def converge(system: System, pipes: Coefficients, branched_loss: Array, loads: Loads) -> Solution:
    lanes = pipes.resistance.shape[1]

    def per_lane(rows: Array) -> Array:
        return jnp.broadcast_to(rows, (len(rows), lanes))

    flow, secant = per_lane(loads.looped_flow), start_secant(pipes, system.start_scale)
    loss, secants, _ = walks.pipe_sums(system.looped_pipes, flow, secant, None)
    chains = _Chains(loss, secants, secants if system.equipment else None)
    non_pipes = (
        start_non_pipes(system, loads, per_lane(loads.non_pipe_flow)) if system.non_pipes else None
    )
    residual = _residual(system, loads, chains, non_pipes)
    reach = (
        1e-3 + jnp.maximum(_largest(system, flow), _largest(system, non_pipes.anchor))
        if non_pipes
        else None
    )
    lane_zeros = jnp.zeros(lanes, jnp.int32)
    state = _State(
        flow,
        secant,
        chains,
        non_pipes,
        reach,
        residual,
        jnp.full(lanes, jnp.inf, flow.dtype),
        lane_zeros + RUNNING,
        lane_zeros,
    )
    stragglers = 0 if system.stragglers is None else system.stragglers
    state = lax.while_loop(
        lambda state: (state.status == RUNNING).sum(dtype=jnp.int32) > stragglers,
        lambda state: _iterate(system, pipes, branched_loss, loads, state),
        state,
    )

    non_pipes, loss = state.non_pipes, state.secant * state.flow
    losses = jnp.concatenate([loss, branched_loss, *([non_pipes.loss] if non_pipes else [])])
    head = walks.heads(system.tree, system.tree.down, loads.source_head, losses)[: system.junctions]
    return Solution(head, state.flow, loss, non_pipes, state.status, state.iterations)


def _residual(system: System, loads: Loads, chains: _Chains, non_pipes: NonPipes | None) -> Array:
    if not (system.non_pipes and non_pipes):
        return sum_around(system.linear, chains.loss) - loads.rise
    loss = walks.signed_sums(system.non_pipes, non_pipes.loss, onto=chains.loss)
    return with_held_heads(system, loads, non_pipes, sum_around(system.linear, loss) - loads.rise)


def chain_slopes(system: System, of_pipes: Array, non_pipes: NonPipes | None) -> Array:
    if system.non_pipes and non_pipes:
        of_pipes = walks.plain_sums(system.non_pipes, non_pipes.slope, onto=of_pipes)
    return of_pipes


def _iterate(
    system: System, pipes: Coefficients, branched_loss: Array, loads: Loads, state: _State
) -> _State:
    running, non_pipes = state.status == RUNNING, state.non_pipes
    iterations = state.iterations + running
    slopes = chain_slopes(system, state.chains.slope, non_pipes)
    step, singular, _ = solve_linear(
        system.linear, slopes, state.residual, holding_valves(system, non_pipes)
    )
    step = jnp.where(running & ~singular.any(0), -step, 0)
    chain_step = flow_through(system.linear, step)

    settled, reach = jnp.ones_like(running), state.reach
    if non_pipes and reach is not None:
        # Under a wrong status a step can be vast, and undoing it slow, so only a share of it is taken.
        length = _largest(system, step[: system.linear.loops])
        share = jnp.minimum(1, _TRUSTED_GROWTH * reach / length)
        reach = jnp.maximum(reach, share * length)
        non_pipes, settled = _step_non_pipes(
            system, branched_loss, loads, state, step, chain_step, share, singular
        )
        chain_step *= share
    flow = state.flow + walks.per_link(system.looped_pipes, chain_step)

    secant, slope = loss_law(system.formula, pipes, flow, system.exact)
    loss, tangent, magnitude = walks.pipe_sums(system.looped_pipes, flow, secant, slope)
    exponent = FLOW_EXPONENT[system.formula] if slope is None else 1.0
    predicted = state.chains.loss + state.chains.slope * chain_step
    chord = exponent * tangent * _chord_factor(loss, predicted, magnitude)
    secants = None
    if system.equipment:
        secants = tangent if slope is None else walks.plain_sums(system.looped_pipes, secant)
    chains = _Chains(loss, chord, secants)
    residual = _residual(system, loads, chains, non_pipes)

    rounding = _largest(system, magnitude) * float(
        np.finfo(flow.dtype if system.exact else np.float32).eps
    )
    if non_pipes:
        rounding = jnp.maximum(
            rounding, _largest(system, non_pipes.loss) * float(np.finfo(flow.dtype).eps)
        )
    imbalance = _largest(system, residual) - _ROUNDING_ULPS * rounding
    limit = MAX_ITERATIONS_WITH_FITTINGS if non_pipes else MAX_ITERATIONS
    status = jnp.where(iterations >= limit, int(Status.ITERATION_LIMIT), state.status)
    status = jnp.where((imbalance <= loads.tolerance[0]) & settled, int(Status.CONVERGED), status)
    status = jnp.where(jnp.isfinite(imbalance), status, int(Status.NOT_FINITE))
    status = jnp.where(running, status, state.status)

    return _State(flow, secant, chains, non_pipes, reach, residual, imbalance, status, iterations)


def _largest(system: System, rows: Array) -> Array:
    return jnp.maximum(
        fold_rows(system.backend, "max", lambda row: abs(take(rows, row)), len(rows)), 0
    )


def _chord_factor(loss: Array, predicted: Array, magnitude: Array) -> Array:
    """Turns the tangent into the chord to the loss that the last step predicted; 1 at a root.

    That prediction is nearer the truth than the flow is. With the tangent, a flow far too large only
    halves at each step, and one far too small overshoots; the slowest lane sets a tile's time.
    """
    ratio = 1 + jnp.where(loss < 0, loss - predicted, predicted - loss) / (magnitude + 1e-30)
    return 0.54 + 0.46 * fastmath.rough_root(
        jnp.where(ratio < 1e4, jnp.where(ratio > 0, ratio, 0), 1e4)
    )


def _linearised_losses(system: System, state: _State, chain_step: Array, pipes: Array) -> Array:
    """In these moving pipes after a step. A chain's change of loss is shared out by its pipes' secants."""
    assert state.chains.secants is not None
    chain, direction = (
        take(system.looped_pipes.chain, pipes),
        take(system.looped_pipes.direction, pipes),
    )
    change = (
        take(chain_step, chain)
        * take(state.chains.slope, chain)
        / (take(state.chains.secants, chain) + 1e-300)
    )
    return take(state.secant, pipes) * (take(state.flow, pipes) + direction * change)


def _step_non_pipes(
    system: System,
    branched_loss: Array,
    loads: Loads,
    state: _State,
    step: Array,
    chain_step: Array,
    share: Array,
    singular: Array,
) -> tuple[NonPipes, Array]:
    """The fittings at their new flows and statuses, and the lanes in which they are at rest."""
    non_pipes, running = state.non_pipes, state.status == RUNNING
    assert system.non_pipes and non_pipes
    change = walks.per_link(system.non_pipes, chain_step)
    flow, switches, settled = non_pipes.flow + change, non_pipes.switches, running
    if system.equipment and switches:
        count = len(switches.status)
        throttling = per_device(system, step[system.linear.loops :])
        # The linearised losses balance in every loop, so these heads do not depend on the tree.
        pipe_loss = _linearised_losses(system, state, chain_step, system.equipment.walked_pipes)
        device_loss = (non_pipes.loss + non_pipes.slope * change)[:count] + throttling
        loss = jnp.concatenate([pipe_loss, branched_loss, device_loss])
        head = walks.heads(system.tree, system.equipment.walk, loads.source_head, loss)
        switches = switches._replace(throttle=switches.throttle + share * throttling)
        switches, settled = switch(
            system,
            loads,
            switches,
            flow[:count],
            non_pipes.anchor[:count],
            head,
            singular,
            state.imbalance,
            state.iterations + 1,
        )
    moved = move_non_pipes(system, loads, non_pipes, non_pipes.flow + share * change, switches)
    moved = jax.tree.map(lambda new, old: jnp.where(running, new, old), moved, non_pipes)
    return moved, settled & (share == 1) & (moved.anchor == moved.flow).all(0)

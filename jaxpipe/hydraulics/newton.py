"""Newton-Raphson on the loop equations, for all lanes of a tile at once.

The flows meet the demands from the start, and a flow around a loop keeps them so. Each iteration
solves a linear system for the loop flows that would balance the losses around every loop.

A lane starts from its own linear solve and is frozen once it ends, so its answer does not depend on
the other lanes. The state is each link's flow, and not the loop flows: a small flow then keeps its
own precision, instead of being the difference of two large ones.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.hydraulics import fastmath
from jaxpipe.hydraulics.chains import (
    PipeSums,
    loss_sums,
    per_link,
    pipe_sums,
    plain_sums,
    signed_sums,
)
from jaxpipe.hydraulics.heads import heads_from_losses
from jaxpipe.hydraulics.non_pipes import (
    holding_valves,
    move_non_pipes,
    per_equipment,
    start_non_pipes,
    with_held_heads,
)
from jaxpipe.hydraulics.pipes import FLOW_EXPONENT, Coefficients, loss_law, start_secant
from jaxpipe.hydraulics.sparse.linear import flow_through, solve_linear, sum_around
from jaxpipe.hydraulics.sparse.tables import fold_rows, take
from jaxpipe.hydraulics.switching import Trial, switch
from jaxpipe.hydraulics.system import RUNNING, Loads, NonPipes, Solution, Status, Switches, System

MAX_ITERATIONS = 50
MAX_ITERATIONS_WITH_NON_PIPES = 200
LOOP_NAME = "newton"  # in compiled code and in profiles

_LEAST_REACH = 1e-3  # m3/s; lets a network that starts without flow take a step
_TRUSTED_GROWTH = 3  # a step may be this many times the reach
_ROUNDING_ULPS = 32  # of the largest loss; without this a hopeless design would never converge

# The chord over the tangent is about _CHORD_AT_ZERO + _CHORD_GROWTH * sqrt(ratio of the losses).
_CHORD_AT_ZERO = 0.54  # 1 / 1.852, since a chord to zero loss is the secant
_CHORD_GROWTH = 0.46  # makes the chord the tangent at a ratio of 1
_LARGEST_LOSS_RATIO = 1e4

# These keep a chain without flow, or without pipes, from dividing by zero.
_TINY_LOSS = 1e-30  # m
_TINY_SECANT = 1e-30  # s/m2


class Inputs(NamedTuple):
    """What stays the same through the iterations."""

    system: System
    pipes: Coefficients  # (looped pipes, lanes)
    branched_loss: Array  # (branched pipes, lanes)
    loads: Loads


class Chains(NamedTuple):
    """The pipes' part of each chain, linearised. Each is (chains, lanes)."""

    loss: Array
    slope: Array  # the one that the next step uses
    # That slope over the sum of the pipes' secants; kept only where statuses need heads.
    slope_per_secant: Array | None


class State(NamedTuple):
    """What one iteration hands to the next."""

    flow: Array  # (looped pipes, lanes)
    secant: Array  # (looped pipes, lanes) loss / flow
    chains: Chains
    non_pipes: NonPipes | None
    reach: Array | None  # (lanes,) m3/s; with non-pipes, the largest starting flow or step so far
    residual: Array  # (unknowns, lanes) m
    imbalance: Array  # (lanes,) m; the worst residual, less what rounding can explain
    status: Array  # (lanes,)
    iterations: Array  # (lanes,)
    # Only in a run over time: (pipes on the way, lanes) m. In the first iteration from an earlier
    # solution, what the linearised losses have beyond `secant * flow`.
    loss_offset: Array | None = None


class _Step(NamedTuple):
    """A full Newton step. It is zero in a lane that has ended, or that has a singular valve."""

    unknowns: Array  # (unknowns, lanes) the change in each loop's flow, then in each valve's loss
    chain_flow: Array  # (chains, lanes) the change in each chain's flow
    singular: Array  # (holders, lanes) the valves that cannot move the head that they are to hold


def converge(system: System, pipes: Coefficients, branched_loss: Array, loads: Loads) -> Solution:
    """Iterate until every lane has ended, or all but the system's number of stragglers.

    The lanes go in step, so the slowest sets the time of the whole tile. A caller with many tiles
    does better to leave the last few lanes of each, and to solve those again together.
    """
    inputs = Inputs(system=system, pipes=pipes, branched_loss=branched_loss, loads=loads)
    stragglers = 0 if system.stragglers is None else system.stragglers
    return solution_at(inputs, iterate_from(inputs, first_state(inputs), stragglers))


def iterate_from(inputs: Inputs, state: State, stragglers: Array | int = 0) -> State:
    """Iterate until no more than so many lanes are running."""

    def is_unfinished(state: State) -> Array:
        return (state.status == RUNNING).sum(dtype=jnp.int32) > stragglers

    with jax.named_scope(LOOP_NAME):
        return lax.while_loop(is_unfinished, partial(_iterate, inputs), state)


def solution_at(inputs: Inputs, state: State) -> Solution:
    """Work out the heads that go with the flows at which the iterations ended."""
    system = inputs.system
    looped_loss = state.secant * state.flow
    losses = [looped_loss, inputs.branched_loss]
    if state.non_pipes:
        losses.append(state.non_pipes.loss.astype(looped_loss.dtype))
    loss = jnp.concatenate(losses)
    head = heads_from_losses(system.tree.down, system.tree.nodes, inputs.loads.source_head, loss)
    return Solution(
        head=head[: system.junctions],
        flow=state.flow,
        loss=looped_loss,
        non_pipes=state.non_pipes,
        status=state.status,
        iterations=state.iterations,
    )


def first_state(inputs: Inputs) -> State:
    """Set up the first iteration to solve a linear network that resembles each lane's design.

    The starting flows use only the spanning tree, and may be far from right. So the pipes' laws are
    not taken at those flows. Each is replaced by a straight line through zero, with the secant that
    the pipe would have at an ordinary velocity. One step solves that network exactly, from any
    start, and lands close to the true root.
    """
    system = inputs.system
    loads = inputs.loads
    lanes = inputs.pipes.resistance.shape[1]

    def in_every_lane(rows: Array) -> Array:
        return jnp.broadcast_to(rows, (len(rows), lanes))

    flow = in_every_lane(loads.looped_flow)
    secant = start_secant(inputs.pipes, system.start_scale)
    sums = pipe_sums(system.looped_pipes, flow, secant, slope=secant)
    slope_per_secant = jnp.ones_like(sums.slope) if system.equipment else None
    chains = Chains(loss=sums.loss, slope=sums.slope, slope_per_secant=slope_per_secant)

    non_pipes = None
    if system.non_pipes:
        non_pipes = start_non_pipes(system, loads, in_every_lane(loads.non_pipe_flow))
    residual = _residual(inputs, chains, non_pipes)

    reach = None
    if non_pipes:
        largest_flow = jnp.maximum(_largest(system, flow), _largest(system, non_pipes.anchor))
        reach = _LEAST_REACH + largest_flow

    zeros = jnp.zeros(lanes, jnp.int32)
    return State(
        flow=flow,
        secant=secant,
        chains=chains,
        non_pipes=non_pipes,
        reach=reach,
        residual=residual,
        imbalance=jnp.full(lanes, jnp.inf, residual.dtype),
        status=zeros + RUNNING,
        iterations=zeros,
    )


def state_after(
    inputs: Inputs, solved: State, *, added_flow: Array, non_pipes: NonPipes | None, goes_on: Array
) -> State:
    """Set up the first iteration under new loads, from the state that solved the last ones.

    The change of the demands reaches the looped pipes through the tree, as `added_flow`. Each law
    stays linearised at the flow that it had, which is far nearer to the new root. Only the lanes
    that `goes_on` marks will iterate.
    """
    system = inputs.system
    slope_per_secant = solved.chains.slope_per_secant
    if slope_per_secant is None:
        secants = plain_sums(system.looped_pipes, solved.secant)
        slope_per_secant = solved.chains.slope / (secants + _TINY_SECANT)
    added_loss = slope_per_secant * loss_sums(system.looped_pipes, added_flow, solved.secant)
    chains = solved.chains._replace(loss=solved.chains.loss + added_loss)

    loss_offset = None
    if system.equipment:
        pipes = system.equipment.pipes_on_the_way
        multiple = take(slope_per_secant, take(system.looped_pipes.chain, pipes))
        loss_offset = (multiple - 1) * take(solved.secant, pipes) * take(added_flow, pipes)

    reach = solved.reach
    if non_pipes and reach is not None:
        reach = jnp.maximum(reach, _largest(system, non_pipes.anchor))
    return State(
        flow=solved.flow + added_flow,
        secant=solved.secant,
        chains=chains,
        non_pipes=non_pipes,
        reach=reach,
        residual=_residual(inputs, chains, non_pipes),
        imbalance=jnp.full_like(solved.imbalance, jnp.inf),
        status=jnp.where(goes_on, RUNNING, solved.status),
        iterations=jnp.zeros_like(solved.iterations),
        loss_offset=loss_offset,
    )


def _iterate(inputs: Inputs, state: State) -> State:
    """Take one step in the lanes that are running, linearise anew, and see which have ended."""
    system = inputs.system
    is_running = state.status == RUNNING
    iterations = state.iterations + is_running
    step = _newton_step(system, state, is_running)

    chain_step = step.chain_flow
    non_pipes = None
    reach = None
    is_settled = jnp.ones_like(is_running)
    if state.non_pipes:
        share, reach = _trusted_share(system, state, step)
        non_pipes, is_settled = _step_non_pipes(inputs, state, step, share, is_running)
        chain_step *= share.astype(chain_step.dtype)
    chain_step = chain_step.astype(state.flow.dtype)
    flow = state.flow + per_link(system.looped_pipes, chain_step)

    pipes = _linearise_pipes(inputs, state.chains, flow, chain_step)
    residual = _residual(inputs, pipes.chains, non_pipes)
    imbalance = _imbalance(system, residual, pipes.unsigned_loss, non_pipes)

    # Each of these verdicts overrides those before it.
    limit = MAX_ITERATIONS_WITH_NON_PIPES if non_pipes else MAX_ITERATIONS
    status = jnp.where(iterations >= limit, int(Status.ITERATION_LIMIT), state.status)
    has_converged = (imbalance <= inputs.loads.tolerance[0]) & is_settled
    status = jnp.where(has_converged, int(Status.CONVERGED), status)
    status = jnp.where(jnp.isfinite(imbalance), status, int(Status.NOT_FINITE))
    status = jnp.where(is_running, status, state.status)
    return State(
        flow=flow,
        secant=pipes.secant,
        chains=pipes.chains,
        non_pipes=non_pipes,
        reach=reach,
        residual=residual,
        imbalance=imbalance,
        status=status,
        iterations=iterations,
        loss_offset=state.loss_offset,
    )


def _newton_step(system: System, state: State, is_running: Array) -> _Step:
    """Solve for the step that would bring the linearised residual to zero."""
    slopes = chain_slopes(system, state.chains.slope, state.non_pipes)
    holding = holding_valves(system, state.non_pipes)
    solved = solve_linear(system.linear, slopes, state.residual, holding)
    may_move = is_running & ~solved.singular.any(axis=0)
    unknowns = jnp.where(may_move, -solved.solution, 0)
    chain_flow = flow_through(system.linear, unknowns)
    return _Step(unknowns=unknowns, chain_flow=chain_flow, singular=solved.singular)


def chain_slopes(system: System, of_pipes: Array, non_pipes: NonPipes | None) -> Array:
    """Return each chain's whole slope (chains, lanes): that of its pipes, plus its non-pipes'."""
    if system.non_pipes and non_pipes:
        of_non_pipes = non_pipes.slope.astype(system.linear.dtype)
        return plain_sums(system.non_pipes, of_non_pipes, onto=of_pipes)
    return of_pipes


class _LinearisedPipes(NamedTuple):
    """The looped pipes at their new flows."""

    secant: Array  # (looped pipes, lanes)
    chains: Chains
    unsigned_loss: Array  # (chains, lanes)


def _linearise_pipes(
    inputs: Inputs, before: Chains, flow: Array, chain_step: Array
) -> _LinearisedPipes:
    """Work out the pipes' laws at the flows to which `chain_step` has led, and sum the chains."""
    system = inputs.system
    law = loss_law(system.formula, inputs.pipes, flow, system.exact)
    if law.slope is None:
        # Every slope is the same multiple of its secant, so it is enough to multiply the sums.
        sums = pipe_sums(system.looped_pipes, flow, law.secant, slope=law.secant)
        multiple = FLOW_EXPONENT[system.formula]
    else:
        sums = pipe_sums(system.looped_pipes, flow, law.secant, slope=law.slope)
        multiple = 1.0

    predicted_loss = before.loss + before.slope * chain_step
    tangent = multiple * sums.slope
    chord_over_tangent = _chord_over_tangent(sums, predicted_loss)
    chord = tangent * chord_over_tangent

    slope_per_secant = None
    if system.equipment and law.slope is None:
        slope_per_secant = multiple * chord_over_tangent
    elif system.equipment:
        slope_per_secant = chord / (plain_sums(system.looped_pipes, law.secant) + _TINY_SECANT)
    chains = Chains(loss=sums.loss, slope=chord, slope_per_secant=slope_per_secant)
    return _LinearisedPipes(secant=law.secant, chains=chains, unsigned_loss=sums.unsigned_loss)


def _chord_over_tangent(sums: PipeSums, predicted_loss: Array) -> Array:
    """Return the factor (chains, lanes) that turns a chain's tangent into a better slope.

    With the tangent, a flow far too large only halves at each step, and one far too small
    overshoots; and the slowest lane sets a tile's time. But the losses that the last step predicted
    balance around every loop, so they are nearer the truth than the flows are. The better slope is
    that of the chord along the loss law, from the present loss to the predicted one. At a root the
    two are equal and the factor is 1, so the last steps are Newton's own.
    """
    growth = jnp.where(sums.loss < 0, sums.loss - predicted_loss, predicted_loss - sums.loss)
    ratio = 1 + growth / (sums.unsigned_loss + _TINY_LOSS)
    # Unlike a clip, these comparisons turn a NaN into a number too.
    is_moderate = ratio < _LARGEST_LOSS_RATIO
    not_negative = jnp.where(ratio > 0, ratio, 0)
    ratio = jnp.where(is_moderate, not_negative, _LARGEST_LOSS_RATIO)
    return _CHORD_AT_ZERO + _CHORD_GROWTH * fastmath.rough_root(ratio)


def _residual(inputs: Inputs, chains: Chains, non_pipes: NonPipes | None) -> Array:
    """Return the metres (unknowns, lanes) by which each loop, and each held head, is out."""
    system = inputs.system
    loss = chains.loss
    if system.non_pipes and non_pipes:
        loss = signed_sums(system.non_pipes, non_pipes.loss.astype(system.linear.dtype), onto=loss)
    residual = sum_around(system.linear, loss) - inputs.loads.rise
    if non_pipes:
        return with_held_heads(system, inputs.loads, non_pipes, residual)
    return residual


def _imbalance(
    system: System, residual: Array, unsigned_loss: Array, non_pipes: NonPipes | None
) -> Array:
    """Return each lane's worst residual, less what rounding in its largest loss can explain."""
    precision = float(np.finfo(residual.dtype).eps)
    precision_of_powers = precision if system.exact else float(np.finfo(np.float32).eps)
    rounding = _largest(system, unsigned_loss) * precision_of_powers
    if non_pipes:
        largest_loss = _largest(system, non_pipes.loss).astype(residual.dtype)
        rounding = jnp.maximum(rounding, largest_loss * precision)
    return _largest(system, residual) - _ROUNDING_ULPS * rounding


def _largest(system: System, rows: Array) -> Array:
    """Return each lane's largest absolute value among (rows, lanes), or zero if there are none."""
    largest = fold_rows(system.backend, "max", lambda row: abs(take(rows, row)), len(rows))
    return jnp.maximum(largest, 0)


# The rest runs only in a network with non-pipes.


def _trusted_share(system: System, state: State, step: _Step) -> tuple[Array, Array]:
    """Return the share (lanes,) of a step to take, and the reach after it.

    Under a wrong status a step can be vast, and undoing it slow. So none may be much longer than
    the flows and the steps seen so far.
    """
    assert state.reach is not None
    length = _largest(system, step.unknowns[: system.linear.loops])
    share = jnp.minimum(1, _TRUSTED_GROWTH * state.reach / length)
    return share, jnp.maximum(state.reach, share * length)


def _step_non_pipes(
    inputs: Inputs, state: State, step: _Step, share: Array, is_running: Array
) -> tuple[NonPipes, Array]:
    """Move the non-pipes by a share of a step. Return them, and the lanes where they are settled.

    They are settled if no status wants to change, the whole step was taken, and every law is
    linearised at its own flow.
    """
    system = inputs.system
    before = state.non_pipes
    assert system.non_pipes and before
    change = per_link(system.non_pipes, step.chain_flow)

    switches = None
    statuses_hold = is_running
    if system.equipment:
        switches, statuses_hold = _switch_equipment(inputs, state, step, change, share)
    moved = move_non_pipes(system, inputs.loads, before, before.flow + share * change, switches)
    moved = jax.tree.map(lambda new, old: jnp.where(is_running, new, old), moved, before)
    is_settled = statuses_hold & (share == 1) & (moved.anchor == moved.flow).all(axis=0)
    return moved, is_settled


def _switch_equipment(
    inputs: Inputs, state: State, step: _Step, change: Array, share: Array
) -> tuple[Switches, Array]:
    """Apply the rules of status to the flows and heads of a full step, and answer as `switch` does.

    `change` (non-pipes, lanes) is what that step adds to the non-pipes' flows.
    """
    system = inputs.system
    equipment = system.equipment
    before = state.non_pipes
    assert equipment and before and before.switches
    count = system.equipment_count
    flow = before.flow + change
    throttle_change = per_equipment(system, step.unknowns[system.linear.loops :])

    # The linearised losses balance in every loop, so these heads do not depend on the tree.
    pipe_loss = _predicted_pipe_losses(system, state, step, equipment.pipes_on_the_way)
    equipment_loss = (before.loss + before.slope * change)[:count] + throttle_change
    branched_loss = take(inputs.branched_loss, equipment.branches_on_the_way)
    loss = jnp.concatenate([pipe_loss, branched_loss, equipment_loss.astype(pipe_loss.dtype)])
    head = heads_from_losses(
        equipment.down_to_heads, equipment.nodes_on_the_way, inputs.loads.source_head, loss
    )

    throttle = before.switches.throttle + share * throttle_change
    trial = Trial(
        flow=flow[:count],
        anchor=before.anchor[:count],
        head=head,
        singular=step.singular,
        imbalance=state.imbalance,
        iteration=state.iterations + 1,
        is_resumed=state.loss_offset is not None,
    )
    return switch(system, inputs.loads, before.switches._replace(throttle=throttle), trial)


def _predicted_pipe_losses(system: System, state: State, step: _Step, pipes: Array) -> Array:
    """Return the losses (pipes, lanes) that a full step predicts in these looped pipes.

    A chain's change of loss is shared out among its pipes in step with their secants.
    """
    assert state.chains.slope_per_secant is not None
    chain = take(system.looped_pipes.chain, pipes)
    direction = take(system.looped_pipes.direction, pipes)
    change = take(step.chain_flow, chain).astype(state.flow.dtype)
    change_per_secant = change * take(state.chains.slope_per_secant, chain)
    loss = take(state.secant, pipes) * (take(state.flow, pipes) + direction * change_per_secant)
    if state.loss_offset is None:
        return loss
    return loss + jnp.where(state.iterations == 0, state.loss_offset, 0)

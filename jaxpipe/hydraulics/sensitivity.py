"""How a root moves when its pipes or loads change a little, and the transpose of that.

Each direction takes one linear solve with the matrix at the root, and never goes through the
iterations. Every link keeps the status that it has there.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics.chains import per_link, plain_sums, signed_sums
from jaxpipe.hydraulics.entry_checks import check_respond
from jaxpipe.hydraulics.heads import heads_from_losses, loss_cotangent, source_cotangent
from jaxpipe.hydraulics.newton import chain_slopes
from jaxpipe.hydraulics.non_pipes import holding_valves, per_equipment
from jaxpipe.hydraulics.pipes import FLOW_EXPONENT, Coefficients, loss_law
from jaxpipe.hydraulics.sparse.linear import (
    Elimination,
    Inversion,
    admittances,
    flow_through,
    solve_linear,
    spread_back,
    sum_around,
)
from jaxpipe.hydraulics.sparse.tables import take
from jaxpipe.hydraulics.system import Solution, System


class Causes(NamedTuple):
    """All that can move a root, as small changes or as derivatives in them. Each is (rows, lanes).

    A loss is what a link gains at the flow that it has. The other fields are those of `Loads`.
    """

    looped_loss: Array
    branched_loss: Array
    non_pipe_loss: Array | None
    looped_flow: Array
    non_pipe_flow: Array | None
    source_head: Array
    rise: Array


class Effects(NamedTuple):
    """The parts of a Solution that have derivatives, as changes or as weights (rows, lanes)."""

    head: Array
    flow: Array
    loss: Array
    non_pipe_flow: Array | None
    non_pipe_loss: Array | None


class Response(NamedTuple):
    """How a weighted sum of heads, flows and losses answers a metre more of loss in each pipe.

    A looped pipe's leverage says how the rest of the network takes such a change. It is 0 if the
    pipe's flow would stay as it is, and 1 if the head across the pipe would.
    """

    looped: Array  # (looped pipes, lanes)
    branched: Array  # (branched pipes, lanes)
    leverage: Array | None  # (looped pipes, lanes)


def slopes_at(system: System, pipes: Coefficients, root: Solution) -> Array:
    """Return the looped pipes' slopes (pipes, lanes) at a root."""
    law = loss_law(system.formula, pipes, root.flow, system.exact)
    return FLOW_EXPONENT[system.formula] * law.secant if law.slope is None else law.slope


def effects_of(system: System, slope: Array, root: Solution, causes: Causes) -> Effects:
    """Find how a root moves, given the looped pipes' `slope` there."""
    non_pipes = root.non_pipes

    # With the loop flows as they are, the new losses leave each loop out of balance.
    chain_loss = signed_sums(system.looped_pipes, causes.looped_loss + slope * causes.looped_flow)
    if system.non_pipes and non_pipes:
        assert causes.non_pipe_loss is not None and causes.non_pipe_flow is not None
        of_non_pipes = causes.non_pipe_loss + non_pipes.slope * causes.non_pipe_flow
        chain_loss = signed_sums(system.non_pipes, of_non_pipes, onto=chain_loss)
    residual = sum_around(system.linear, chain_loss) - causes.rise

    unknowns = -_solve_at_root(system, slope, root, residual, transposed=False).solution
    chain_flow = flow_through(system.linear, unknowns)
    flow = causes.looped_flow + per_link(system.looped_pipes, chain_flow.astype(slope.dtype))
    loss = causes.looped_loss + slope * flow
    losses = [loss, causes.branched_loss]

    non_pipe_flow = non_pipe_loss = None
    if system.non_pipes and non_pipes:
        assert causes.non_pipe_loss is not None and causes.non_pipe_flow is not None
        non_pipe_flow = causes.non_pipe_flow + per_link(system.non_pipes, chain_flow)
        non_pipe_loss = causes.non_pipe_loss + non_pipes.slope * non_pipe_flow
        if system.equipment:
            throttle = per_equipment(system, unknowns[system.linear.loops :])
            non_pipe_loss += _with_outflows(throttle, like=non_pipe_loss)
        losses.append(non_pipe_loss.astype(slope.dtype))

    tree = system.tree
    head = heads_from_losses(tree.down, tree.nodes, causes.source_head, jnp.concatenate(losses))
    return Effects(
        head=head[: system.junctions],
        flow=flow,
        loss=loss,
        non_pipe_flow=non_pipe_flow,
        non_pipe_loss=non_pipe_loss,
    )


def derivatives_in_causes(system: System, slope: Array, root: Solution, weights: Effects) -> Causes:
    """Find the derivatives of a weighted sum over a root. This is the transpose of `effects_of`."""
    return _adjoint(system, slope, root, weights)[0]


def respond(
    system: System,
    pipes: Coefficients,
    root: Solution,
    weights: Effects,
    inversion: Inversion | None = None,
) -> Response:
    """Find how a weighted sum over a solution answers more loss in each pipe, by an adjoint solve.

    Args:
        system: The network's tables.
        pipes: (looped pipes, lanes) the coefficients that were solved.
        root: What `solve` gave for them.
        weights: The weight of each head, flow and loss in the sum. Those of non-pipes may be None.
        inversion: The tables for the pipes' leverage, if that is wanted too.
    """
    check_respond(system, pipes, root, weights.head, weights.flow, weights.loss)
    slope = slopes_at(system, pipes, root)
    per_cause, factors = _adjoint(system, slope, root, weights)
    leverage = None
    if inversion is not None:
        of_chains = admittances(system.linear, inversion, factors)
        admittance = abs(per_link(system.looped_pipes, of_chains.astype(slope.dtype)))
        leverage = jnp.minimum(admittance * slope, 1)
    return Response(
        looped=per_cause.looped_loss, branched=per_cause.branched_loss, leverage=leverage
    )


def _adjoint(
    system: System, slope: Array, root: Solution, weights: Effects
) -> tuple[Causes, Array]:
    """Return the derivatives of a weighted sum, and the factors of the matrix at the root."""
    non_pipes = root.non_pipes

    # Each `per_...` is a derivative of the sum. First, in each link's loss if no flow changed.
    per_loss = loss_cotangent(system.tree, weights.head)
    part_starts = [len(root.flow), len(per_loss) - system.equipment_count]
    per_looped_loss, per_branched_loss, per_equipment_loss = jnp.split(per_loss, part_starts)
    per_looped_loss += weights.loss

    # Next, in each chain's flow, and so in each unknown of the linear system.
    per_chain_flow = signed_sums(system.looped_pipes, weights.flow + slope * per_looped_loss)
    if system.non_pipes and non_pipes:
        per_non_pipe_loss = _with_outflows(per_equipment_loss, like=non_pipes.flow)
        per_non_pipe_loss += _or_zero(weights.non_pipe_loss)
        own_weight = _or_zero(weights.non_pipe_flow)
        per_chain_flow += signed_sums(
            system.non_pipes, own_weight + non_pipes.slope * per_non_pipe_loss
        )
    per_unknown = sum_around(system.linear, per_chain_flow)
    if system.equipment and system.equipment.holders.size:
        per_throttle = take(per_non_pipe_loss, system.equipment.holders)
        per_unknown = per_unknown.at[system.linear.loops :].set(per_throttle)

    # More loss in a link unbalances its loops, and the unknowns move to balance them again.
    adjoint = _solve_at_root(system, slope, root, per_unknown, transposed=True)
    regained = spread_back(system.linear, adjoint.solution)
    real = slope.dtype  # the non-pipes and the linear system may be wider
    per_looped_loss -= per_link(system.looped_pipes, regained.astype(real))
    per_cause = Causes(
        looped_loss=per_looped_loss,
        branched_loss=per_branched_loss,
        non_pipe_loss=None,
        looped_flow=weights.flow + slope * per_looped_loss,
        non_pipe_flow=None,
        source_head=source_cotangent(system.tree, weights.head),
        rise=adjoint.solution.astype(real),
    )
    if system.non_pipes and non_pipes:
        per_non_pipe_loss -= per_link(system.non_pipes, regained)
        per_cause = per_cause._replace(
            non_pipe_loss=per_non_pipe_loss,
            non_pipe_flow=(own_weight + non_pipes.slope * per_non_pipe_loss).astype(real),
        )
    return per_cause, adjoint.factors


def _solve_at_root(
    system: System, slope: Array, root: Solution, rhs: Array, *, transposed: bool
) -> Elimination:
    slopes = chain_slopes(system, plain_sums(system.looped_pipes, slope), root.non_pipes)
    holding = holding_valves(system, root.non_pipes)
    return solve_linear(system.linear, slopes, rhs, holding, transposed=transposed)


def _with_outflows(of_equipment: Array, like: Array) -> Array:
    """Extend values of the equipment to all the non-pipes, with zeros, and in their type."""
    return jnp.pad(of_equipment.astype(like.dtype), ((0, len(like) - len(of_equipment)), (0, 0)))


def _or_zero(weight: Array | None) -> Array | float:
    return 0.0 if weight is None else weight

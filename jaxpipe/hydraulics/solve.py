"""The one solve, and its gradient.

The gradient is implicit. It takes one more linear solve at the root, with the transposed matrix,
and never goes back through the iterations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics.chains import per_link, plain_sums, signed_sums
from jaxpipe.hydraulics.entry_checks import check_respond, check_solve
from jaxpipe.hydraulics.heads import loss_cotangent
from jaxpipe.hydraulics.newton import chain_slopes, converge
from jaxpipe.hydraulics.non_pipes import holding_valves
from jaxpipe.hydraulics.pipes import FLOW_EXPONENT, Coefficients, loss_law
from jaxpipe.hydraulics.sparse.linear import (
    Inversion,
    admittances,
    solve_linear,
    spread_back,
    sum_around,
)
from jaxpipe.hydraulics.sparse.tables import take
from jaxpipe.hydraulics.system import Loads, Solution, Status, System


class Response(NamedTuple):
    """How a weighted sum of heads, flows and losses answers a metre more of loss in each pipe.

    A looped pipe's leverage says how the rest of the network takes such a change. It is 0 if the
    pipe's flow would stay as it is, and 1 if the head across the pipe would.
    """

    looped: Array  # (looped pipes, lanes)
    branched: Array  # (branched pipes, lanes)
    leverage: Array | None  # (looped pipes, lanes)


class _Saved(NamedTuple):
    """What a solve keeps for its gradient."""

    system: System
    pipes: Coefficients
    root: Solution


@jax.custom_vjp
def solve(system: System, pipes: Coefficients, branched_loss: Array, loads: Loads) -> Solution:
    """Find the flows and heads in every lane of a tile.

    The heads, flows and losses can be differentiated, in reverse mode, with respect to `pipes` and
    `branched_loss`. A lane that did not converge has a gradient of zero.

    Args:
        system: The network's tables.
        pipes: (looped pipes, lanes) the coefficients of each lane's design.
        branched_loss: (branched pipes, lanes) m. Their flows are known, and so their losses are.
        loads: Each lane's load case, or one for all.
    """
    check_solve(system, pipes, branched_loss, loads)
    return converge(system, pipes, branched_loss, loads)


def respond(
    system: System,
    pipes: Coefficients,
    root: Solution,
    weights: Solution,
    inversion: Inversion | None = None,
) -> Response:
    """Find how a weighted sum over a solution answers more loss in each pipe, by an adjoint solve.

    Args:
        system: The network's tables.
        pipes: (looped pipes, lanes) the coefficients that were solved.
        root: What `solve` gave for them.
        weights: The weight of each `head`, `flow` and `loss` in the sum. If it has `non_pipes`,
            their `flow` counts too. No other field is read.
        inversion: The tables for the pipes' leverage, if that is wanted too.
    """
    check_respond(system, pipes, root, weights)
    non_pipes = root.non_pipes
    law = loss_law(system.formula, pipes, root.flow, system.exact)
    slope = FLOW_EXPONENT[system.formula] * law.secant if law.slope is None else law.slope

    # Each `per_...` is a derivative of the sum. First, in each link's loss if no flow changed.
    per_loss = loss_cotangent(system.tree, weights.head)
    part_starts = [len(root.flow), len(per_loss) - system.equipment_count]
    per_looped_loss, per_branched_loss, per_equipment_loss = jnp.split(per_loss, part_starts)
    per_looped_loss += weights.loss

    # Next, in each chain's flow, and so in each unknown of the linear system.
    per_chain_flow = signed_sums(system.looped_pipes, weights.flow + slope * per_looped_loss)
    if system.non_pipes and non_pipes:
        outflows = len(non_pipes.flow) - system.equipment_count  # no head lies below one
        per_non_pipe_loss = jnp.pad(per_equipment_loss, ((0, outflows), (0, 0)))
        per_non_pipe_flow = non_pipes.slope * per_non_pipe_loss
        if weights.non_pipes:
            per_non_pipe_flow += weights.non_pipes.flow
        per_chain_flow += signed_sums(system.non_pipes, per_non_pipe_flow)
    per_unknown = sum_around(system.linear, per_chain_flow)
    holding = holding_valves(system, non_pipes)
    if system.equipment and holding is not None:
        per_throttle = take(per_equipment_loss, system.equipment.holders)
        per_unknown = per_unknown.at[system.linear.loops :].set(per_throttle)

    # More loss in a looped pipe unbalances its loops, and the unknowns move to balance them again.
    slopes = chain_slopes(system, plain_sums(system.looped_pipes, slope), non_pipes)
    adjoint = solve_linear(system.linear, slopes, per_unknown, holding, transposed=True)
    per_looped_loss -= per_link(system.looped_pipes, spread_back(system.linear, adjoint.solution))

    leverage = None
    if inversion is not None:
        of_chains = admittances(system.linear, inversion, adjoint.factors)
        admittance = abs(per_link(system.looped_pipes, of_chains))
        leverage = jnp.minimum(admittance * slope, 1)
    return Response(looped=per_looped_loss, branched=per_branched_loss, leverage=leverage)


def _forward(
    system: System, pipes: Coefficients, branched_loss: Array, loads: Loads
) -> tuple[Solution, _Saved]:
    """Do as `solve` does, and keep what `_backward` needs. JAX calls this under a gradient."""
    check_solve(system, pipes, branched_loss, loads)
    root = converge(system, pipes, branched_loss, loads)
    return root, _Saved(system=system, pipes=pipes, root=root)


def _backward(saved: _Saved, cotangent: Solution) -> tuple[None, Coefficients, Array, None]:
    """Return the gradient in each argument of `solve`. The system and the loads have none."""
    root = saved.root
    response = respond(saved.system, saved.pipes, root, weights=cotangent)

    # A coefficient acts only through the loss that it adds at the root's flow. `closed` is not a
    # number, and is kept out of the derivative.
    def loss_at_root(numbers: Coefficients) -> Array:
        pipes = numbers._replace(closed=saved.pipes.closed)
        return loss_law(saved.system.formula, pipes, root.flow).secant * root.flow

    _, pull_back = jax.vjp(loss_at_root, saved.pipes._replace(closed=None))
    (per_coefficient,) = pull_back(response.looped)
    has_converged = root.status == int(Status.CONVERGED)

    def zero_unless_converged(rows: Array) -> Array:
        return jnp.where(has_converged, rows, 0)

    per_coefficient = jax.tree.map(zero_unless_converged, per_coefficient)
    return None, per_coefficient, zero_unless_converged(response.branched), None


solve.defvjp(_forward, _backward)

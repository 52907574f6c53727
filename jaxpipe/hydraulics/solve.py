"""The one solve, with its implicit gradient: one more linear solve at the root, never through the iterations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics import walks
from jaxpipe.hydraulics.linear import Inversion, admittances, solve_linear, spread_back, sum_around
from jaxpipe.hydraulics.newton import chain_slopes, converge
from jaxpipe.hydraulics.non_pipes import holding_valves
from jaxpipe.hydraulics.pipes import FLOW_EXPONENT, Coefficients, loss_law
from jaxpipe.hydraulics.system import Loads, Solution, Status, System
from jaxpipe.hydraulics.tables import take

_Root = tuple[System, Coefficients, Solution]


class Response(NamedTuple):
    """How some sum over heads, flows and losses answers a metre more of loss in each pipe. Each is (pipes, lanes)."""

    looped: Array
    branched: Array
    leverage: (
        Array | None
    )  # of each moving pipe: 0 if its flow would stay, and 1 if the head across it would


@jax.custom_vjp
def solve(system: System, pipes: Coefficients, branched_loss: Array, loads: Loads) -> Solution:
    """Solve a tile, given the moving pipes and the losses (fixed pipes, lanes) in the others.

    Heads, flows and losses can be differentiated with respect to both, in reverse mode.
    """
    return converge(system, pipes, branched_loss, loads)


def respond(
    system: System,
    pipes: Coefficients,
    root: Solution,
    weights: Solution,
    inversion: Inversion | None = None,
) -> Response:
    """The adjoint solve. `weights` make the sum; the leverage needs an `inversion`."""
    flow, non_pipes = root.flow, root.non_pipes
    secant, slope = loss_law(system.formula, pipes, flow, system.exact)
    slope = FLOW_EXPONENT[system.formula] * secant if slope is None else slope

    of_tree = walks.loss_cotangent(system.tree, weights.head)
    first_device = len(of_tree) - (len(system.equipment.kind) if system.equipment else 0)
    of_loss, of_branched, of_equipment = jnp.split(of_tree, [len(flow), first_device])
    of_loss += weights.loss
    of_chains = walks.signed_sums(system.looped_pipes, weights.flow + slope * of_loss)
    if system.non_pipes and non_pipes:
        of_non_pipes = jnp.pad(of_equipment, ((0, len(non_pipes.flow) - len(of_equipment)), (0, 0)))
        of_chains += walks.signed_sums(system.non_pipes, non_pipes.slope * of_non_pipes)
    rhs = sum_around(system.linear, of_chains)
    holding = holding_valves(system, non_pipes)
    if system.equipment and holding is not None:
        rhs = rhs.at[system.linear.loops :].set(take(of_equipment, system.equipment.holders))
    slopes = chain_slopes(system, walks.plain_sums(system.looped_pipes, slope), non_pipes)
    multipliers, _, factors = solve_linear(system.linear, slopes, rhs, holding, transposed=True)
    of_loss -= walks.per_link(system.looped_pipes, spread_back(system.linear, multipliers))
    if inversion is None:
        return Response(of_loss, of_branched, None)
    admittance = walks.per_link(system.looped_pipes, admittances(system.linear, inversion, factors))
    return Response(of_loss, of_branched, jnp.minimum(abs(admittance) * slope, 1))


def _forward(
    system: System, pipes: Coefficients, branched_loss: Array, loads: Loads
) -> tuple[Solution, _Root]:
    solution = converge(system, pipes, branched_loss, loads)
    return solution, (system, pipes, solution)


def _backward(saved: _Root, cotangent: Solution) -> tuple[None, Coefficients, Array, None]:
    system, pipes, root = saved
    response = respond(system, pipes, root, cotangent)

    def losses(differentiable: Coefficients) -> Array:
        return (
            loss_law(system.formula, differentiable._replace(closed=pipes.closed), root.flow)[0]
            * root.flow
        )

    (of_pipes,) = jax.vjp(losses, pipes._replace(closed=None))[1](response.looped)
    solved = root.status == int(Status.CONVERGED)
    of_pipes, of_branched = jax.tree.map(
        lambda rows: jnp.where(solved, rows, 0), (of_pipes, response.branched)
    )
    return None, of_pipes, of_branched, None


solve.defvjp(_forward, _backward)

"""The one solve, with its implicit gradient: one more linear solve at the root, never through the iterations."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics import walks
from jaxpipe.hydraulics.fittings import Fittings, holding_valves
from jaxpipe.hydraulics.linear import solve_linear, spread_back, sum_around
from jaxpipe.hydraulics.newton import chain_slopes, converge
from jaxpipe.hydraulics.pipes import FLOW_EXPONENT, Coefficients, loss_law
from jaxpipe.hydraulics.system import Loads, Solution, Status, System
from jaxpipe.hydraulics.tables import take

_Root = tuple[System, Coefficients, Array, Fittings | None, Array]


@jax.custom_vjp
def solve(system: System, pipes: Coefficients, loads: Loads) -> Solution:
    """Solve a tile. Heads, flows and losses can be differentiated with respect to `pipes`, in reverse mode."""
    return converge(system, pipes, loads)[0]


def _forward(system: System, pipes: Coefficients, loads: Loads) -> tuple[Solution, _Root]:
    solution, fittings = converge(system, pipes, loads)
    return solution, (system, pipes, solution.flow[: len(pipes.resistance)], fittings, solution.status)


def _backward(root: _Root, cotangent: Solution) -> tuple[None, Coefficients, None]:
    system, pipes, flow, fittings, status = root
    count, moving = len(flow), len(system.moving_pipes.chain)
    secant, slope = loss_law(system.formula, pipes, flow)
    slope = (FLOW_EXPONENT[system.formula] * secant if slope is None else slope)[:moving]

    of_tree = walks.loss_cotangent(system.tree, cotangent.head)
    of_loss = cotangent.loss + of_tree[:count]
    of_chains = walks.signed_sums(system.moving_pipes, cotangent.flow[:moving] + slope * of_loss[:moving])
    if system.fittings and fittings:
        of_fittings = jnp.pad(of_tree[count:], ((0, len(cotangent.flow) - len(of_tree)), (0, 0)))
        of_chains += walks.signed_sums(system.fittings, cotangent.flow[count:] + fittings.slope * of_fittings)
    rhs = sum_around(system.linear, of_chains)
    holding = holding_valves(system, fittings)
    if system.devices and holding is not None:
        rhs = rhs.at[system.linear.loops :].set(take(of_tree[count:], system.devices.holders))
    slopes = chain_slopes(system, walks.plain_sums(system.moving_pipes, slope), fittings)
    multipliers, _ = solve_linear(system.linear, slopes, rhs, holding, transposed=True)
    of_loss = of_loss.at[:moving].add(-walks.per_link(system.moving_pipes, spread_back(system.linear, multipliers)))

    def losses(pipes: Coefficients) -> Array:
        return loss_law(system.formula, pipes._replace(closed=closed), flow)[0] * flow

    closed = pipes.closed
    (of_pipes,) = jax.vjp(losses, pipes._replace(closed=None))[1](of_loss)
    return None, jax.tree.map(lambda rows: jnp.where(status == int(Status.CONVERGED), rows, 0), of_pipes), None


solve.defvjp(_forward, _backward)

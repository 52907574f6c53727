"""The one solve, and its derivatives as JAX needs them. `sensitivity` works those out."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, linear_call, zero_from_primal

from jaxpipe.hydraulics.entry_checks import check_solve
from jaxpipe.hydraulics.newton import converge
from jaxpipe.hydraulics.pipes import Coefficients, loss_law
from jaxpipe.hydraulics.sensitivity import (
    Causes,
    Effects,
    derivatives_in_causes,
    effects_of,
    slopes_at,
)
from jaxpipe.hydraulics.system import Loads, Solution, Status, System


class _Arguments(NamedTuple):
    """Those arguments of `solve` that have derivatives."""

    pipes: Coefficients
    branched_loss: Array
    loads: Loads


class _AtRoot(NamedTuple):
    """All that the derivatives depend on."""

    system: System
    arguments: _Arguments
    root: Solution


# Changes in some arrays of `_Arguments`, or derivatives in them, by their places among its leaves.
_ByLeaf = dict[int, Array]


@jax.custom_jvp
def solve(
    system: System,
    pipes: Coefficients,
    branched_loss: Array,
    loads: Loads,
    root: Solution | None = None,
) -> Solution:
    """Find the flows and heads in every lane of a tile.

    The heads, flows and losses have first derivatives, forward and reverse: in `pipes`, in
    `branched_loss`, and in the loads' flows, heads and demands. They are zero in a lane that did
    not converge.

    Args:
        system: The network's tables.
        pipes: (looped pipes, lanes) the coefficients of each lane's design.
        branched_loss: (branched pipes, lanes) m. Their flows are known, and so their losses are.
        loads: Each lane's load case, or one for all.
        root: The solution, if it is known and only its derivatives are wanted.
    """
    check_solve(system, pipes, branched_loss, loads)
    return converge(system, pipes, branched_loss, loads) if root is None else root


@partial(solve.defjvp, symbolic_zeros=True)
def _solve_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Solution, Solution]:
    """Give the root and its change. For reverse mode, JAX swaps `_forward` for `_backward`."""
    root = solve(*primals)
    system, pipes, branched_loss, loads, _ = primals
    changes = {
        place: change
        for place, change in enumerate(jax.tree.leaves(tangents[1:4]))
        if not isinstance(change, SymbolicZero)
    }
    unmoved = zero_from_primal(root, symbolic_zeros=True)
    if not changes:
        return root, unmoved

    at_root = _AtRoot(system, _Arguments(pipes, branched_loss, loads), root)
    effects = linear_call(_forward, partial(_backward, tuple(changes)), at_root, changes)
    non_pipes = unmoved.non_pipes and unmoved.non_pipes._replace(
        flow=effects.non_pipe_flow, loss=effects.non_pipe_loss
    )
    return root, unmoved._replace(
        head=effects.head, flow=effects.flow, loss=effects.loss, non_pipes=non_pipes
    )


def _forward(at_root: _AtRoot, changes: _ByLeaf) -> Effects:
    """Return how the root moves with these changes of the arguments."""
    system, arguments, root = at_root
    values = _leaves_at(arguments, tuple(changes))
    _, causes = jax.jvp(partial(_causes, at_root), (values,), (changes,))
    effects = effects_of(system, slopes_at(system, arguments.pipes, root), root, causes)
    return _zero_unless_converged(root, effects)


def _backward(places: tuple[int, ...], at_root: _AtRoot, weights: Effects) -> _ByLeaf:
    """Return the derivatives of a weighted sum over the root, in some leaves of the arguments."""
    system, arguments, root = at_root
    slope = slopes_at(system, arguments.pipes, root)
    per_cause = derivatives_in_causes(system, slope, root, weights)
    _, pull_back = jax.vjp(partial(_causes, at_root), _leaves_at(arguments, places))
    (per_value,) = pull_back(per_cause)
    return _zero_unless_converged(root, per_value)


def _leaves_at(arguments: _Arguments, places: tuple[int, ...]) -> _ByLeaf:
    leaves = jax.tree.leaves(arguments)
    return {place: leaves[place] for place in places}


def _causes(at_root: _AtRoot, values: _ByLeaf) -> Causes:
    """The causes as functions of some leaves of the arguments. Only their derivatives count."""
    system, arguments, root = at_root
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [values.get(place, leaf) for place, leaf in enumerate(leaves)]
    pipes, branched_loss, loads = jax.tree.unflatten(structure, leaves)

    # A coefficient acts only through the loss that it adds at the root's flow.
    causes = Causes(
        looped_loss=loss_law(system.formula, pipes, root.flow).secant * root.flow,
        branched_loss=branched_loss,
        non_pipe_loss=_outflow_losses(at_root, loads.outflow_scale) if root.non_pipes else None,
        looped_flow=loads.looped_flow,
        non_pipe_flow=loads.non_pipe_flow if root.non_pipes else None,
        source_head=loads.source_head,
        rise=loads.rise,
    )
    return jax.tree.map(lambda rows: jnp.broadcast_to(rows, (len(rows), len(root.status))), causes)


def _outflow_losses(at_root: _AtRoot, scale: Array | None) -> Array:
    """The non-pipes' losses at their flows, up to a constant, as the outflows' `scale` changes.

    An outflow's loss depends only on its flow over its scale. That holds on its walls too.
    """
    non_pipes = at_root.root.non_pipes
    own_scale = at_root.arguments.loads.outflow_scale
    assert non_pipes
    if scale is None or own_scale is None:
        return jnp.zeros_like(non_pipes.flow)
    count = at_root.system.equipment_count
    has_scale = own_scale > 0
    share = jnp.where(has_scale, non_pipes.flow[count:] / jnp.where(has_scale, own_scale, 1), 0)
    return jnp.pad(-non_pipes.slope[count:] * share * scale, ((count, 0), (0, 0)))


def _zero_unless_converged(root: Solution, arrays: Any) -> Any:
    has_converged = root.status == int(Status.CONVERGED)
    return jax.tree.map(lambda rows: jnp.where(has_converged, rows, 0), arrays)

"""The shapes and types that the solver takes, checked where it is entered.

The solver reads rows by number and broadcasts freely, so a wrong shape would often give wrong heads
and no error. These checks run only while JAX traces, and add nothing to the compiled code. A
failure is an AssertionError: a mistake in the calling code, never in a user's input.
"""

from typing import Any

import jax
from jax import Array

from jaxpipe.hydraulics.pipes import Coefficients
from jaxpipe.hydraulics.system import Loads, Solution, System


def check_solve(system: System, pipes: Coefficients, branched_loss: Array, loads: Loads) -> None:
    """Check the arguments of `solve` against the system."""
    lanes = _check_pipes(system, pipes)
    own_or_shared = {lanes, 1}
    real = system.start_scale.dtype
    looped = len(system.looped_pipes.chain)
    equipment = system.equipment_count
    branched = len(system.tree.node) - looped - equipment
    outflows = len(system.outflows.span) if system.outflows else 0

    _check("branched_loss", branched_loss, (branched, lanes), real)
    _check("loads.looped_flow", loads.looped_flow, (looped, own_or_shared), real)
    _check("loads.non_pipe_flow", loads.non_pipe_flow, (equipment + outflows, own_or_shared), real)
    _check("loads.source_head", loads.source_head, (None, own_or_shared), real)
    _check("loads.rise", loads.rise, (system.linear.unknowns, own_or_shared), real)
    _check("loads.tolerance", loads.tolerance, (1, own_or_shared), real)
    _check("loads.settings", loads.settings, (equipment, own_or_shared))
    _check("loads.locked", loads.locked, (equipment, own_or_shared), bool)
    _check("loads.barred", loads.barred, (equipment, own_or_shared), bool)
    _check("loads.outflow_scale", loads.outflow_scale, (outflows, own_or_shared), real)


def check_respond(
    system: System, pipes: Coefficients, root: Solution, head: Array, flow: Array, loss: Array
) -> None:
    """Check the arguments of `respond` against the system. The last three are its weights."""
    lanes = _check_pipes(system, pipes)
    real = system.start_scale.dtype
    looped = len(system.looped_pipes.chain)

    _check("root.flow", root.flow, (looped, lanes), real)
    _check("weights.head", head, (system.junctions, lanes), real)
    _check("weights.flow", flow, (looped, lanes), real)
    _check("weights.loss", loss, (looped, lanes), real)


def _check_pipes(system: System, pipes: Coefficients) -> int:
    """Check the looped pipes' coefficients, and return the number of lanes that they have."""
    real = system.start_scale.dtype
    looped = len(system.looped_pipes.chain)
    _check("pipes.resistance", pipes.resistance, (looped, None), real)
    lanes = pipes.resistance.shape[1]
    _check("pipes.minor", pipes.minor, (looped, lanes), real)
    _check("pipes.roughness", pipes.roughness, (looped, lanes), real)
    _check("pipes.reynolds", pipes.reynolds, (looped, lanes), real)
    _check("pipes.closed", pipes.closed, (looped, lanes), bool)
    return lanes


def _check(name: str, arrays: Any, shape: tuple[Any, ...], dtype: Any = None) -> None:
    """Check an array, or each of a tuple of them. A part that the network lacks is None.

    In `shape`, None allows any size, and a set allows any of its sizes.
    """
    # Importing chex takes 0.18 s. A command whose programs are cached traces nothing, and so never
    # comes here or pays for that.
    import chex

    for array in jax.tree.leaves(arrays):
        chex.assert_shape(array, shape, custom_message=name)
        if dtype is not None:
            chex.assert_type(array, dtype, custom_message=name)

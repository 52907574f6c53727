"""The sparse linear system of a Newton step, solved in every lane from tables.

The unknowns are one flow for each loop, and then one loss for each valve that may hold a head. The
loops' block is symmetric and positive definite. The valves border it and are eliminated last, so no
rows are ever swapped, and every lane can follow the one plan that `factorisation` made.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.sparse.tables import Table, accumulate, multiply, substitute, take

_SLOPE_FLOOR = 1e-6  # s/m2; keeps a loop without flow from being singular
_SINGULAR_PIVOT = 1e-11  # head moved per metre of a valve's loss; less counts as none
_HOLDING_DIAGONAL = _SINGULAR_PIVOT / 100  # not zero, so that a singular pivot can be inverted
_NOT_HOLDING_DIAGONAL = 1e30  # so large that the valve's loss stays as it is


@pytree
class LinearSystem:
    """The tables that assemble and solve the linear system.

    They work on one array (entries, lanes). Its rows are the right-hand side, then the diagonal,
    and then the other entries of the matrix and its factors.
    """

    around: Table  # chains -> equations: the loss around each loop and along each valve's path
    through: Table  # loop flows -> chains
    back: Table | None  # the transpose of `around`, where it differs from `through`
    assembly: Table  # chain slopes -> entries
    elimination: Table  # factorisation, then forward and back substitution
    transposition: Array  # (entries,) the row that each takes in the transposed system
    loops: int = static()
    unknowns: int = static()
    chains: int = static()

    @property
    def dtype(self) -> Any:
        """The type of float in which it is solved."""
        return self.assembly.weight.dtype


@pytree
class Inversion:
    """The tables of Takahashi's recurrence, which finds part of the inverse of the loops' block.

    It gives only the entries that lie where the factors have one, and `admittances` needs no more.
    """

    entries: Table  # factors -> entries of the inverse
    into_chains: Table  # entries of the inverse -> chains


class Elimination(NamedTuple):
    """The result of one linear solve."""

    solution: Array  # (unknowns, lanes)
    singular: Array  # (valves, lanes) those that cannot move the head that they are to hold
    factors: Array  # (entries, lanes) the work array, with each pivot as its reciprocal


def solve_linear(
    system: LinearSystem, slope: Array, rhs: Array, holding: Array | None, transposed: bool = False
) -> Elimination:
    """Assemble the matrix, factorise it and solve, in every lane.

    Args:
        system: The tables.
        slope: (chains, lanes) the slope of each chain's loss against its flow, in s/m2.
        rhs: (unknowns, lanes) the right-hand side.
        holding: (valves, lanes) which PRVs and PSVs are active; None if there are none.
        transposed: Whether to solve with the transpose of the matrix, as a gradient does.
    """
    unknowns = system.unknowns
    sources = slope if holding is None else _with_valve_rows(slope, holding)

    # The work array is made inside the kernel, which would have to copy one that it was given.
    def blank() -> Array:
        entries = len(system.transposition)
        # This marks the rows of the right-hand side too, but they are then overwritten.
        has_floor = jnp.arange(entries)[:, None] < unknowns + system.loops
        floor = has_floor.astype(rhs.dtype) * _SLOPE_FLOOR
        work = jnp.broadcast_to(floor, (entries, rhs.shape[1]))
        return lax.dynamic_update_slice(work, rhs, start_indices=(0, 0))

    def assembled() -> Array:
        work = accumulate(system.assembly, blank, lambda weight, row: weight * take(sources, row))
        is_symmetric = holding is None
        if transposed and not is_symmetric:
            return take(work, system.transposition)
        return work

    def eliminate(work: Array, weight: Array, left: Array, right: Array, pivot: Array) -> Array:
        return weight * take(work, left) * take(work, pivot) * take(work, right)

    work = substitute(system.elimination, assembled, eliminate)
    per_pivot = work[unknowns : 2 * unknowns]
    return Elimination(
        solution=work[:unknowns] * per_pivot,
        singular=abs(per_pivot[system.loops :]) > 1 / _SINGULAR_PIVOT,
        factors=work,
    )


def _with_valve_rows(slope: Array, holding: Array) -> Array:
    """Append what the assembly reads past the slopes: a row of ones, then each valve's diagonal."""
    diagonal = jnp.where(holding, _HOLDING_DIAGONAL, _NOT_HOLDING_DIAGONAL).astype(slope.dtype)
    return jnp.concatenate([slope, jnp.ones_like(diagonal[:1]), diagonal])


def admittances(system: LinearSystem, inversion: Inversion, factors: Array) -> Array:
    """Return the flow (chains, lanes) that a metre of head, put in a chain, drives through it.

    The valves that hold a head are taken not to respond.
    """

    def reciprocal_pivots() -> Array:
        unknown = jnp.arange(len(factors))[:, None] - system.unknowns
        is_loop_pivot = (unknown >= 0) & (unknown < system.loops)
        return jnp.where(is_loop_pivot, factors, 0)

    def term(inverse: Array, weight: Array, factor: Array, pivot: Array, known: Array) -> Array:
        return weight * take(factors, factor) * take(factors, pivot) * take(inverse, known)

    inverse = substitute(inversion.entries, reciprocal_pivots, term)
    return multiply(inversion.into_chains, inverse, system.chains)


def sum_around(system: LinearSystem, chain_values: Array) -> Array:
    """Sum values (chains, lanes) around each loop and along each path, to (unknowns, lanes)."""
    return multiply(system.around, chain_values, system.unknowns)


def flow_through(system: LinearSystem, unknowns: Array) -> Array:
    """Return the flow (chains, lanes) that the loop flows among (unknowns, lanes) add up to."""
    return multiply(system.through, unknowns, system.chains)


def spread_back(system: LinearSystem, equations: Array) -> Array:
    """Apply the transpose of `sum_around`, from (unknowns, lanes) to (chains, lanes)."""
    return multiply(system.back or system.through, equations, system.chains)

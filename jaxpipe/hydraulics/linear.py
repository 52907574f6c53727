"""The sparse linear system of a Newton step: factorised symbolically once, then run from tables.

The unknowns are one flow per loop, then one loss per valve that holds a head. The loops' block is
symmetric and positive definite. The valves border it and are eliminated last, so nothing pivots.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain as concatenated
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.tables import Backend, Table, accumulate, multiply, pack, substitute, take
from jaxpipe.hydraulics.topology import Topology
from jaxpipe.reading.faults import InputError

MAX_ELIMINATION_TERMS = 40_000_000

_SLOPE_FLOOR = 1e-6  # s/m2; keeps a loop without flow from being singular
_NOT_HOLDING = 1e30  # on the diagonal, this pins a valve's loss
_SINGULAR_PIVOT = 1e-11  # head moved per metre of a valve's loss
_DIAGONAL_ULPS = 4  # added to the diagonal, so that rounding never makes a pivot negative


@pytree
class LinearSystem:
    """The work array holds the right-hand side, then the diagonal, then the other entries."""

    around: Table  # chains -> equations: the loss around each loop and along each valve's path
    through: Table  # loop flows -> chains
    back: Table | None  # the transpose of `around`, where it differs from `through`
    assembly: Table  # chain slopes -> entries
    elimination: Table  # factorisation, then forward and back substitution
    transposition: Array  # (entries,) the row that each takes in the transposed system
    loops: int = static()
    unknowns: int = static()
    chains: int = static()


@pytree
class Inversion:
    """Takahashi's recurrence: the entries of the loops' inverse that lie where the factors have one."""

    entries: Table
    into_chains: Table


def _members(topology: Topology) -> dict[int, list[tuple[int, int]]]:
    """For each chain, the equations that it is in, with its sign."""
    members = defaultdict(list)
    for row, equation in enumerate([*topology.loops, *topology.paths]):
        for chain, sign in equation.items():
            members[chain].append((row, sign))
    _check_size(sum(len(rows) ** 2 for rows in members.values()) // 2)
    return members


def _matrix(topology: Topology, valves: Sequence[int]) -> tuple["_Slots", np.ndarray]:
    """Where the entries live, and the row, column, source and sign of each term that is added to one."""
    members, loops, chains = _members(topology), len(topology.loops), topology.chains
    terms = [
        (row, column, chain, sign * other_sign)
        for chain, its_rows in members.items()
        for row, sign in its_rows
        for column, other_sign in its_rows
        if column < loops and column <= row
    ]
    # Past the slopes, the assembly reads a row of ones and then each valve's own diagonal.
    for number, link in enumerate(valves):
        column, direction = loops + number, topology.direction[link]
        terms += [
            (row, column, chains, sign * direction)
            for row, sign in members.get(topology.chain[link], ())
        ]
        terms.append((column, column, chains + 1 + number, 1))
    table, unknowns = np.array(terms, np.int64).reshape(-1, 4).T, loops + len(topology.paths)
    return _Slots(loops, unknowns, *_order(table[0], table[1], loops, unknowns)), table


def build_linear_system(
    topology: Topology, valves: Sequence[int], backend: Backend, dtype: type
) -> LinearSystem:
    """`valves` are the links that hold the heads at the ends of the topology's paths."""
    slots, (rows, columns, source, signs) = _matrix(topology, valves)
    inflation = 1 + _DIAGONAL_ULPS * float(np.finfo(dtype).eps) * (
        (rows == columns) & (rows < slots.loops)
    )
    incidence = [
        (row, chain, sign) for chain, rows in _members(topology).items() for row, sign in rows
    ]
    equation, chain, sign = np.array(incidence, int).reshape(-1, 3).T
    of_loop = equation < slots.loops
    return LinearSystem(
        around=pack(backend, equation, chain, sign),
        through=pack(backend, chain[of_loop], equation[of_loop], sign[of_loop]),
        back=pack(backend, chain, equation, sign) if len(valves) else None,
        assembly=pack(backend, slots(rows, columns), source, signs * inflation),
        elimination=_elimination_table(slots, backend),
        transposition=slots.transposition(),
        loops=slots.loops,
        unknowns=slots.unknowns,
        chains=topology.chains,
    )


def build_inversion(topology: Topology, valves: Sequence[int], backend: Backend) -> Inversion:
    slots, terms = _matrix(topology, valves)
    triples = [np.empty((3, 0), np.int64)]
    for pivot, nodes in slots.later.items():
        nodes = nodes[nodes < slots.loops]
        row, inner = np.repeat(np.append(nodes, pivot), len(nodes)), np.tile(nodes, len(nodes) + 1)
        triples.append(np.stack([row, inner, np.full(len(row), pivot)]))
    i, j, k = np.concatenate(triples, axis=1)
    level = slots.level if backend == "levels" else _depth_first(slots.later)
    stage = 2 * (level.max(initial=0) - level[k]) + (i == k)
    rows, columns, chain, sign = terms[:, (terms[:2] < slots.loops).all(0)]
    return Inversion(
        pack(
            backend,
            slots(i, k),
            np.stack([slots(j, k), slots(k, k), slots(j, i)], axis=1),
            -1.0,
            stage,
        ),
        pack(backend, chain, slots(rows, columns), sign * np.where(rows == columns, 1, 2)),
    )


def _check_size(terms: int) -> None:
    if terms > MAX_ELIMINATION_TERMS:
        limit = f"a Newton step would take over {MAX_ELIMINATION_TERMS:,} operations"
        raise InputError(f"the network is too densely looped: {limit}. Skeletonise it first.")


def _order(
    row: np.ndarray, column: np.ndarray, loops: int, unknowns: int
) -> tuple[dict[int, np.ndarray], np.ndarray]:
    """Minimum-degree order, ties to the lowest level: each pivot's later neighbours, and its level."""
    neighbours: list[set[int]] = [set() for _ in range(unknowns)]
    for a, b in zip(row.tolist(), column.tolist(), strict=True):
        if a != b:
            neighbours[a].add(b)
            neighbours[b].add(a)
    level = [0] * unknowns

    def rank(node: int) -> tuple[bool, int, int, int]:
        return node >= loops, len(neighbours[node]), level[node], node

    queue = sorted(map(rank, range(unknowns)))
    later: dict[int, np.ndarray] = {}
    terms = 0
    while queue:
        pivot = (entry := heapq.heappop(queue))[-1]
        if pivot in later or entry != rank(pivot):
            continue
        clique = neighbours[pivot]
        later[pivot] = np.array(sorted(clique), np.int64)
        _check_size(terms := terms + len(clique) ** 2 // 2)
        for node in clique:
            neighbours[node] |= clique
            neighbours[node] -= {node, pivot}
            level[node] = max(level[node], level[pivot] + 1)
            heapq.heappush(queue, rank(node))
    return later, np.array(level, int)


class _Slots:
    """Where each entry of the filled matrix lives. In the loops' block (i, j) and (j, i) share a row."""

    def __init__(
        self, loops: int, unknowns: int, later: dict[int, np.ndarray], level: np.ndarray
    ) -> None:
        self.loops, self.unknowns, self.later, self.level = loops, unknowns, later, level
        self.pivot = np.repeat(
            np.array(list(later), np.int64), [len(nodes) for nodes in later.values()]
        )
        self.neighbour = np.fromiter(concatenated.from_iterable(later.values()), np.int64)
        self.keys = np.union1d(
            self._key(self.pivot, self.neighbour), self._key(self.neighbour, self.pivot)
        )

    def _key(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        mirrored = (row < column) & (column < self.loops)
        return np.where(mirrored, column * self.unknowns + row, row * self.unknowns + column)

    def __call__(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        off_diagonal = self.unknowns + np.searchsorted(self.keys, self._key(row, column))
        return (self.unknowns + np.where(row == column, row, off_diagonal)).astype(np.int32)

    def transposition(self) -> Array:
        row, column = np.divmod(self.keys, max(self.unknowns, 1))
        return np.concatenate([np.arange(2 * self.unknowns, dtype=np.int32), self(column, row)])  # type: ignore[return-value]


def _depth_first(later: dict[int, np.ndarray]) -> np.ndarray:
    """Each pivot's place in an order that finishes one subtree before the next, and so stays in cache."""
    position = {pivot: place for place, pivot in enumerate(later)}
    children = defaultdict(list)
    for pivot, nodes in later.items():
        children[min(nodes.tolist(), key=position.__getitem__, default=-1)].append(pivot)
    backwards, pending = [], children[-1]
    while pending:
        backwards.append(pending.pop())
        pending += children[backwards[-1]]
    return np.argsort(backwards[::-1])


def _elimination_table(slots: _Slots, backend: Backend) -> Table:
    """Every term is target -= a * b / pivot. Pivots are kept as reciprocals, since division would set the pace."""
    triples = [np.empty((3, 0), np.int64)]
    for pivot, nodes in slots.later.items():
        row, column = np.repeat(nodes, len(nodes)), np.tile(nodes, len(nodes))
        stored = (row >= column) | (column >= slots.loops)
        triples.append(np.stack([row[stored], column[stored], np.full(stored.sum(), pivot)]))
    i, j, k = np.concatenate(triples, axis=1)
    p, n, level = (
        slots.pivot,
        slots.neighbour,
        slots.level if backend == "levels" else _depth_first(slots.later),
    )
    factor = (slots(i, j), slots(i, k), slots(k, j), slots(k, k), np.minimum(level[i], level[j]))
    forward = (n, slots(n, p), p, slots(p, p), level[n])
    backward = (p, slots(p, n), n, slots(n, n), 2 * level.max(initial=0) + 1 - level[p])
    # A pivot that nothing updates needs a term all the same, in order to be inverted.
    first = np.flatnonzero(slots.level == 0)
    idle = (*[slots(first, first)] * 4, level[first])
    target, *reads, stage = map(np.concatenate, zip(idle, factor, forward, backward, strict=True))
    weight = np.where(np.arange(len(target)) < len(first), 0.0, -1.0)
    return pack(
        backend,
        target,
        np.stack(reads, axis=1),
        weight,
        stage,
        range(slots.unknowns, 2 * slots.unknowns),
    )


class Elimination(NamedTuple):
    solution: Array  # (unknowns, lanes)
    singular: Array  # (valves, lanes) those that cannot move the head that they are to hold
    factors: Array  # the work array


def solve_linear(
    system: LinearSystem, slope: Array, rhs: Array, holding: Array | None, transposed: bool = False
) -> Elimination:
    """Solve for chain slopes (chains, lanes), with `holding` (valves, lanes) marking the active valves."""
    if holding is not None:
        diagonal = jnp.where(holding, _SINGULAR_PIVOT / 100, _NOT_HOLDING).astype(slope.dtype)
        slope = jnp.concatenate([slope, jnp.ones_like(diagonal[:1]), diagonal])
    unknowns = system.unknowns

    def blank() -> Array:
        is_diagonal = jnp.arange(len(system.transposition))[:, None] < unknowns + system.loops
        entries = jnp.broadcast_to(
            is_diagonal.astype(rhs.dtype) * _SLOPE_FLOOR, (len(is_diagonal), rhs.shape[1])
        )
        return lax.dynamic_update_slice(entries, rhs, (0, 0))

    def assembled() -> Array:
        work = accumulate(system.assembly, blank, lambda weight, row: weight * take(slope, row))
        return take(work, system.transposition) if transposed and holding is not None else work

    def eliminated(work: Array, weight: Array, left: Array, right: Array, pivot: Array) -> Array:
        return weight * take(work, left) * take(work, pivot) * take(work, right)

    work = substitute(system.elimination, assembled, eliminated)
    per_pivot = work[unknowns : 2 * unknowns]
    return Elimination(
        work[:unknowns] * per_pivot, abs(per_pivot[system.loops :]) > 1 / _SINGULAR_PIVOT, work
    )


def admittances(system: LinearSystem, inversion: Inversion, factors: Array) -> Array:
    """The flow (chains, lanes) that a metre of head drives through each chain, if no valve answers."""

    def start() -> Array:
        row = jnp.arange(len(factors))[:, None] - system.unknowns
        return jnp.where((row >= 0) & (row < system.loops), factors, 0)

    inverse = substitute(
        inversion.entries,
        start,
        lambda z, weight, a, d, b: weight * take(factors, a) * take(factors, d) * take(z, b),
    )
    return multiply(inversion.into_chains, inverse, system.chains)


def sum_around(system: LinearSystem, chain_values: Array) -> Array:
    return multiply(system.around, chain_values, system.unknowns)


def flow_through(system: LinearSystem, unknowns: Array) -> Array:
    return multiply(system.through, unknowns, system.chains)


def spread_back(system: LinearSystem, equations: Array) -> Array:
    return multiply(system.back or system.through, equations, system.chains)

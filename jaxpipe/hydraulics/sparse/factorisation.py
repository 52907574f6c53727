"""Planning the linear solve, once, on the host: the order of the pivots and the tables to run.

Which entries of the matrix are not zero depends only on the topology. So Gaussian elimination is
gone through here without numbers, and each multiplication that it would make is written down as a
term of a table. `linear` runs those tables.
"""

import heapq
from collections import defaultdict
from collections.abc import Sequence
from itertools import chain as concatenated
from typing import Any, NamedTuple

import numpy as np

from jaxpipe.hydraulics.sparse.linear import Inversion, LinearSystem
from jaxpipe.hydraulics.sparse.tables import Backend, Table, pack
from jaxpipe.hydraulics.topology import Topology
from jaxpipe.reading.faults import InputError

MAX_ELIMINATION_TERMS = 40_000_000

_DIAGONAL_ULPS = 4  # added to the diagonal, so that rounding never makes a pivot negative
_NO_PARENT = -1

_Incidence = dict[int, list[tuple[int, int]]]  # chain -> (equation, sign) for each that it is in


class _MatrixTerms(NamedTuple):
    """What the matrix is made of: `matrix[row, column] += sign * sources[source]`.

    Each is (terms,). The sources are the chains' slopes, a one, and then each valve's diagonal.
    Of the loops' symmetric block only the lower triangle is listed.
    """

    row: np.ndarray
    column: np.ndarray
    source: np.ndarray
    sign: np.ndarray


class _Ordering(NamedTuple):
    """The order in which the unknowns are eliminated."""

    later_neighbours: dict[int, np.ndarray]  # pivot, in order -> the unknowns that it updates
    level: np.ndarray  # (unknowns,) one more than that of any pivot that updates it


class _Updates(NamedTuple):
    """Terms `work[target] -= work[left] * work[right] / work[pivot]`. Each is (terms,)."""

    target: np.ndarray
    left: np.ndarray
    right: np.ndarray
    pivot: np.ndarray
    stage: np.ndarray


class _WorkArray:
    """Which row of the work array holds each entry of the matrix, or of its factors.

    The right-hand side of unknown k is in row k. The diagonal follows, and then the other entries.
    In the loops' symmetric block, (i, j) and (j, i) share a row.
    """

    def __init__(self, loops: int, unknowns: int, ordering: _Ordering) -> None:
        self.loops = loops
        self.unknowns = unknowns
        # Every pair of a pivot and one of its later neighbours.
        later = ordering.later_neighbours
        counts = [len(neighbours) for neighbours in later.values()]
        self.pivot = np.repeat(np.array(list(later), np.int64), counts)
        self.neighbour = np.fromiter(concatenated.from_iterable(later.values()), np.int64)

        right_of_pivots = self._key(self.pivot, self.neighbour)
        below_pivots = self._key(self.neighbour, self.pivot)
        self._keys = np.union1d(right_of_pivots, below_pivots)

    def _key(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Number entries so that two have the same number only if they share a row."""
        is_mirrored = (row < column) & (column < self.loops)
        return np.where(is_mirrored, column * self.unknowns + row, row * self.unknowns + column)

    def entry(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Return the rows of the work array that hold these entries of the matrix."""
        off_diagonal = self.unknowns + np.searchsorted(self._keys, self._key(row, column))
        return (self.unknowns + np.where(row == column, row, off_diagonal)).astype(np.int32)

    def diagonal(self, unknown: np.ndarray) -> np.ndarray:
        """Return the rows of the work array that hold these unknowns' diagonal entries."""
        return (self.unknowns + unknown).astype(np.int32)

    def transposition(self) -> Any:
        """Return the order of rows (entries,) that turns the matrix into its transpose."""
        row, column = np.divmod(self._keys, max(self.unknowns, 1))
        unmoved = np.arange(2 * self.unknowns, dtype=np.int32)
        return np.concatenate([unmoved, self.entry(column, row)])


def build_linear_system(
    topology: Topology, valves: Sequence[int], backend: Backend, dtype: type
) -> LinearSystem:
    """Make the tables of the linear solve, for arithmetic in `dtype`.

    `valves` are the links that hold the heads at the ends of the topology's paths.
    """
    loops = len(topology.loops)
    unknowns = len(topology.equations)
    incidence = _incidence(topology)
    terms = _matrix_terms(topology, incidence, valves)
    ordering = _minimum_degree_ordering(terms, loops, unknowns)
    work = _WorkArray(loops, unknowns, ordering)

    on_loop_diagonal = (terms.row == terms.column) & (terms.row < loops)
    inflation = 1 + _DIAGONAL_ULPS * float(np.finfo(dtype).eps) * on_loop_diagonal
    assembly = pack(
        backend,
        target=work.entry(terms.row, terms.column),
        reads=terms.source,
        weight=terms.sign * inflation,
    )

    triples = [
        (equation, chain, sign)
        for chain, equations in incidence.items()
        for equation, sign in equations
    ]
    equation, chain, sign = np.array(triples, int).reshape(-1, 3).T
    of_loop = equation < loops
    return LinearSystem(
        around=pack(backend, target=equation, reads=chain, weight=sign),
        through=pack(backend, target=chain[of_loop], reads=equation[of_loop], weight=sign[of_loop]),
        back=pack(backend, target=chain, reads=equation, weight=sign) if len(valves) else None,
        assembly=assembly,
        elimination=_elimination_table(work, ordering, backend),
        transposition=work.transposition(),
        loops=loops,
        unknowns=unknowns,
        chains=topology.chains,
    )


def build_inversion(topology: Topology, valves: Sequence[int], backend: Backend) -> Inversion:
    """Make the tables that turn the factors of `build_linear_system` into chains' admittances."""
    loops = len(topology.loops)
    unknowns = len(topology.equations)
    terms = _matrix_terms(topology, _incidence(topology), valves)
    ordering = _minimum_degree_ordering(terms, loops, unknowns)
    work = _WorkArray(loops, unknowns, ordering)

    # A chain's admittance sums the inverse over every pair of its loops. Only one triangle is
    # listed, so an entry off the diagonal counts twice.
    of_loops = (terms.row < loops) & (terms.column < loops)
    row = terms.row[of_loops]
    column = terms.column[of_loops]
    into_chains = pack(
        backend,
        target=terms.source[of_loops],
        reads=work.entry(row, column),
        weight=terms.sign[of_loops] * np.where(row == column, 1, 2),
    )
    return Inversion(entries=_takahashi_table(work, ordering, backend), into_chains=into_chains)


def _check_size(terms: int) -> None:
    """Refuse a network whose tables would have too many terms, before they fill the memory."""
    if terms > MAX_ELIMINATION_TERMS:
        limit = f"a Newton step would take over {MAX_ELIMINATION_TERMS:,} operations"
        raise InputError(f"the network is too densely looped: {limit}. Skeletonise it first.")


def _incidence(topology: Topology) -> _Incidence:
    """List, for each chain, the equations that it is in and its sign in each."""
    incidence = defaultdict(list)
    for number, equation in enumerate(topology.equations):
        for chain, sign in equation.items():
            incidence[chain].append((number, sign))
    _check_size(sum(len(equations) ** 2 for equations in incidence.values()) // 2)
    return incidence


def _matrix_terms(topology: Topology, incidence: _Incidence, valves: Sequence[int]) -> _MatrixTerms:
    """List the terms that make up the matrix."""
    loops = len(topology.loops)
    # A loop's flow changes the loss in each of its chains, and so in every equation through those.
    terms = [
        (row, column, chain, row_sign * column_sign)
        for chain, equations in incidence.items()
        for row, row_sign in equations
        for column, column_sign in equations
        if column < loops and column <= row
    ]

    # A valve's loss enters every equation through the valve, metre for metre.
    source_of_one = topology.chains
    for number, link in enumerate(valves):
        column = loops + number
        for row, sign in incidence.get(topology.chain[link], ()):
            terms.append((row, column, source_of_one, sign * topology.direction[link]))
        source_of_diagonal = source_of_one + 1 + number
        terms.append((column, column, source_of_diagonal, 1))
    return _MatrixTerms(*np.array(terms, np.int64).reshape(-1, 4).T)


def _minimum_degree_ordering(terms: _MatrixTerms, loops: int, unknowns: int) -> _Ordering:
    """Order the pivots so that elimination fills in few entries.

    The next pivot is always the unknown with the fewest neighbours left. Valves come last, and ties
    go to the lowest level, which leaves a GPU fewer levels to run.
    """
    neighbours: list[set[int]] = [set() for _ in range(unknowns)]
    for row, column in zip(terms.row.tolist(), terms.column.tolist(), strict=True):
        if row != column:
            neighbours[row].add(column)
            neighbours[column].add(row)
    level = [0] * unknowns

    def priority(unknown: int) -> tuple[bool, int, int]:
        is_valve = unknown >= loops
        return is_valve, len(neighbours[unknown]), level[unknown]

    queue = sorted((priority(unknown), unknown) for unknown in range(unknowns))
    later_neighbours: dict[int, np.ndarray] = {}
    updates = 0
    while queue:
        queued_priority, pivot = heapq.heappop(queue)
        # An unknown is queued again whenever its priority changes, so this entry may be stale.
        if pivot in later_neighbours or queued_priority != priority(pivot):
            continue
        clique = neighbours[pivot]
        later_neighbours[pivot] = np.array(sorted(clique), np.int64)
        updates += len(clique) ** 2 // 2
        _check_size(updates)
        # Eliminating a pivot joins all its neighbours to each other.
        for unknown in clique:
            neighbours[unknown] |= clique
            neighbours[unknown] -= {unknown, pivot}
            level[unknown] = max(level[unknown], level[pivot] + 1)
            heapq.heappush(queue, (priority(unknown), unknown))
    return _Ordering(later_neighbours, np.array(level, int))


def _pivot_stages(ordering: _Ordering, backend: Backend) -> np.ndarray:
    """Give each pivot (unknowns,) a stage that is later than those of the pivots that update it.

    A GPU wants few stages. A CPU wants to finish one subtree of pivots before it starts the next,
    so that the rows in use stay in its cache.
    """
    if backend == "levels":
        return ordering.level

    # A pivot's parent is the first of its later neighbours to be eliminated.
    position = {pivot: place for place, pivot in enumerate(ordering.later_neighbours)}
    children = defaultdict(list)
    for pivot, neighbours in ordering.later_neighbours.items():
        parent = min(neighbours.tolist(), key=position.__getitem__, default=_NO_PARENT)
        children[parent].append(pivot)

    parents_first = []
    pending = children[_NO_PARENT]
    while pending:
        pivot = pending.pop()
        parents_first.append(pivot)
        pending += children[pivot]
    return np.argsort(parents_first[::-1])


def _elimination_table(work: _WorkArray, ordering: _Ordering, backend: Backend) -> Table:
    """Make the one table that factorises the matrix and substitutes forward and back.

    Each pivot is replaced by its reciprocal once it is complete, so that its many uses are
    multiplications. Divisions would set the pace of the whole solve.
    """
    stage = _pivot_stages(ordering, backend)

    # A pivot that nothing updates needs a term all the same, of no weight, in order to be inverted.
    untouched = np.flatnonzero(ordering.level == 0)
    itself = work.diagonal(untouched)
    idle = _Updates(target=itself, left=itself, right=itself, pivot=itself, stage=stage[untouched])

    forward = _Updates(
        target=work.neighbour,
        left=work.entry(work.neighbour, work.pivot),
        right=work.pivot,
        pivot=work.diagonal(work.pivot),
        stage=stage[work.neighbour],
    )
    # Back substitution starts once all else is done, and takes the pivots in reverse.
    last_stage = 2 * stage.max(initial=0) + 1
    backward = _Updates(
        target=work.pivot,
        left=work.entry(work.pivot, work.neighbour),
        right=work.neighbour,
        pivot=work.diagonal(work.neighbour),
        stage=last_stage - stage[work.pivot],
    )

    parts = (idle, _factor_updates(work, ordering, stage), forward, backward)
    updates = _Updates(*map(np.concatenate, zip(*parts, strict=True)))
    is_idle = np.arange(len(updates.target)) < len(untouched)
    return pack(
        backend,
        target=updates.target,
        reads=np.stack([updates.left, updates.right, updates.pivot], axis=1),
        weight=np.where(is_idle, 0.0, -1.0),
        stage=updates.stage,
        inverted=range(work.unknowns, 2 * work.unknowns),
    )


def _factor_updates(work: _WorkArray, ordering: _Ordering, stage: np.ndarray) -> _Updates:
    """List the updates by which each pivot changes the entries among its later neighbours."""
    triples = [np.empty((3, 0), np.int64)]
    for unknown, neighbours in ordering.later_neighbours.items():
        rows = np.repeat(neighbours, len(neighbours))
        columns = np.tile(neighbours, len(neighbours))
        is_stored = (rows >= columns) | (columns >= work.loops)
        pivots = np.full(is_stored.sum(), unknown)
        triples.append(np.stack([rows[is_stored], columns[is_stored], pivots]))
    row, column, pivot = np.concatenate(triples, axis=1)
    return _Updates(
        target=work.entry(row, column),
        left=work.entry(row, pivot),
        right=work.entry(pivot, column),
        pivot=work.diagonal(pivot),
        # An entry's updates all wait until it is needed, so that it is loaded and stored once.
        stage=np.minimum(stage[row], stage[column]),
    )


def _takahashi_table(work: _WorkArray, ordering: _Ordering, backend: Backend) -> Table:
    """Make the table of Takahashi's recurrence for the loops' block, last pivot first.

    Its terms are `inverse[row, pivot] -= factors[via, pivot] / factors[pivot, pivot] *
    inverse[via, row]`. Here `via` is any later neighbour of the pivot, and `row` is any such
    neighbour or the pivot itself.
    """
    triples = [np.empty((3, 0), np.int64)]
    for unknown, neighbours in ordering.later_neighbours.items():
        loops = neighbours[neighbours < work.loops]
        rows = np.repeat(np.append(loops, unknown), len(loops))
        vias = np.tile(loops, len(loops) + 1)
        triples.append(np.stack([rows, vias, np.full(len(rows), unknown)]))
    row, via, pivot = np.concatenate(triples, axis=1)

    stage = _pivot_stages(ordering, backend)
    reversed_stage = stage.max(initial=0) - stage[pivot]
    reads = [work.entry(via, pivot), work.diagonal(pivot), work.entry(via, row)]
    return pack(
        backend,
        target=work.entry(row, pivot),
        reads=np.stack(reads, axis=1),
        weight=-1.0,
        # A diagonal entry reads the rest of its column, and so comes one stage after it.
        stage=2 * reversed_stage + (row == pivot),
    )

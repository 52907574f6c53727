"""Sparse work as tables of row operations, and the two backends that run them.

Arrays are (rows, lanes), a lane being one design under one load case, so an operation on a row is a
vector operation. Each operation adds a few terms to one target row.

- The backend "rows" is for CPUs. It runs one operation at a time, all inside a single kernel.
- The backend "levels" is for GPUs. It runs independent operations together, as about one kernel.
  No two operations of a level share a target, so no sum depends on timing. Each level has a shape
  of its own, unless there are so many that they must share one and run in a loop.

A caller writes a term once, with `take`, and it serves both backends.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import linear_call
from numpy.typing import ArrayLike

from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.sparse import packing
from jaxpipe.hydraulics.sparse.packing import Backend as Backend
from jaxpipe.hydraulics.xla_hint import as_one_kernel, transposed_by_copy

T = TypeVar("T")

_MOST_UNROLLED = 64  # stages; each adds to the time to compile
_MOST_TERMS_ONE_BY_ONE = max(packing.FAN_INS["levels"])  # so few fuse better than a reduction
_ROWS_PER_FOLD = 4  # in each turn of `fold_rows`, which loads and stores its result once a turn
_REDUCTION_OF_TWO = {"min": jnp.minimum, "max": jnp.maximum, "sum": jnp.add}
_REDUCTION_OF_NONE = {"min": np.inf, "max": -np.inf, "sum": 0.0}


@pytree
class Table:
    """Row operations, step by step. One step of a table is a Table without the leading axis.

    The trailing axis `width` is there under "levels" only. Padding has no weight, or no valid
    target.
    """

    index: Array  # (steps, 1 + fan-in * rows read by a term, width): the target, then what is read
    weight: Array  # (steps, fan-in, width)
    inverts: Array | None  # (steps, width) whether the operation leaves the reciprocal of its sum
    # The rest is only for levels that have shapes of their own.
    later: tuple["Table", ...] = ()  # those after this one
    carried: Array | None = None  # (1, rows) that the level before wrote, and this one does not
    # (rows + 1,) If there is one stage, each row's operation among all, or else their number.
    operation: Array | None = None


def pack(
    backend: Backend,
    target: ArrayLike,
    reads: ArrayLike,
    weight: ArrayLike,
    stage: ArrayLike = 0,
    inverted: range | None = None,
) -> Table:
    """Make a table, on the host, of terms that each add to one row.

    Args:
        backend: The backend that is to run the table.
        target: (terms,) the row that each term adds to.
        reads: (terms,) or (terms, rows read by a term), the row numbers that each term is given.
        weight: (terms,), or one number for all.
        stage: (terms,), or one number for all. A term may read the target of an earlier stage.
        inverted: Target rows that `substitute` replaces by their reciprocal after their last term.
    """
    runs = packing.find_runs(target, reads, weight, stage)
    if backend == "levels" and 0 < len(np.unique(runs.stage)) <= _MOST_UNROLLED:
        levels = packing.levels_of_own_shapes(runs, inverted)
        first, *later = map(_as_table, levels)
        operation = None if np.ptp(runs.stage) else packing.operation_of_rows(levels)
        return replace(first, later=tuple(later), operation=operation)
    return _as_table(packing.steps_of_one_shape(runs, backend, inverted))


def _as_table(steps: packing.Steps) -> Table:
    return Table(
        index=steps.rows, weight=steps.weight, inverts=steps.inverts, carried=steps.carried
    )


# Reading and writing rows


def take(array: Array, index: Array | slice) -> Array:
    """Return one row of an array for a scalar index, or the rows for many indices or a slice.

    No index is ever negative, and saying so spares XLA a test at each read.
    """
    if isinstance(index, slice):
        return array[index]
    if index.ndim == 0:
        return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
    if not index.size:
        return jnp.zeros((0, *array.shape[1:]), array.dtype)
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def take_distinct(array: Array, rows: Array) -> Array:
    """As `take`, for rows that all differ. The transpose then adds nothing twice."""
    if not rows.size:
        return take(array, rows)
    return array.at[rows].get(
        mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False
    )


def _put(array: Array, index: Array, rows: Array) -> Array:
    """Replace one row, or a level's rows. A level's padding aims past the end, and is dropped."""
    if index.ndim == 0:
        return lax.dynamic_update_index_in_dim(
            array, rows, index, axis=0, allow_negative_indices=False
        )
    return array.at[index].set(rows, mode="drop", unique_indices=True, wrap_negative_indices=False)


def transposed(backend: Backend, matrix: Array) -> Array:
    """Turn (rows, lanes) into (lanes, rows), or back."""
    if backend == "levels" or min(matrix.shape) < 2:
        return matrix.T
    if matrix.dtype.kind != "f":
        return transposed_by_copy(matrix)

    def swap(_: None, matrix: Array) -> Array:
        return transposed_by_copy(matrix)

    return linear_call(swap, swap, None, matrix)


# Running a table


def accumulate(table: Table, start: Callable[[], T], term: Callable[..., T]) -> T:
    """Add `term(weight, *reads)` to each term's target row of `start()`.

    `start` and `term` may both give several arrays, which are then summed in one pass. No term
    reads a target, so the table has one stage.

    `start` is a function so that its array is made inside the kernel. A kernel may not write to
    its inputs, so it would first copy the whole of an array that it was given to update.
    """

    def operate(sums: T, step: Table) -> T:
        def add(array: Array, rows: Array) -> Array:
            return _put(array, _target(step), take(array, _target(step)) + rows)

        return jax.tree.map(add, sums, _sum_of_terms(step, term))

    def loop() -> T:
        sums, _ = lax.scan(lambda sums, step: (operate(sums, step), None), start(), table)
        return sums

    def gather(array: Array, *of_levels: Array) -> Array:
        """Each row fetches its own sum, which spares a GPU the kernels of the scatters."""
        assert table.operation is not None
        sums = jnp.concatenate([*of_levels, jnp.zeros_like(of_levels[0][:1])])
        return array + take(sums, take(table.operation, jnp.arange(len(array), dtype=jnp.int32)))

    if steps := _unrolled_steps(table):
        return jax.tree.map(gather, start(), *(_sum_of_terms(step, term) for step in steps))
    return _run_loop(table, loop) if len(table.index) else start()


def multiply(table: Table, source: Array, rows: int) -> Array:
    """Return the table, as a sparse matrix of so many rows, times `source` (columns, lanes)."""
    zeros = partial(jnp.zeros, (rows, source.shape[1]), source.dtype)
    return accumulate(table, zeros, lambda weight, row: weight * take(source, row))


class _PendingWrite(NamedTuple):
    """A work array, and the result of the last step, which is not yet written to it."""

    work: Array
    target: Array
    rows: Array


def substitute(table: Table, start: Callable[[], Array], term: Callable[..., Array]) -> Array:
    """Add `term(work, weight, *reads)` to each term's target row of `work`, at first `start()`.

    Unlike in `accumulate`, a term reads the very array that is being written, and so sees the
    results of earlier stages, as in a forward or back substitution. As there, `start` is a function
    because a kernel would have to copy an array that it was given.
    """

    def new_rows(work: Array, step: Table) -> Array:
        rows = take(work, _target(step)) + _sum_of_terms(step, partial(term, work))
        if step.inverts is None:
            return rows
        return jnp.where(step.inverts[..., None], 1 / rows, rows)

    # A GPU's kernel cannot both gather from an array and scatter into it. So two copies take turns,
    # and each level also brings the copy that it writes up to date.
    def operate_across(copies: tuple[Array, Array], step: Table) -> tuple[Array, Array]:
        newer, older = copies
        assert step.carried is not None
        rows = jnp.concatenate([new_rows(newer, step), take(newer, step.carried)])
        return _put(older, jnp.concatenate([_target(step), step.carried]), rows), newer

    # In a loop each result is written one turn late. If a turn read the array and then wrote to
    # it, XLA would first copy every row that it read, lest the write should change one.
    def operate_late(number: Array, pending: _PendingWrite) -> _PendingWrite:
        work = _put(pending.work, pending.target, pending.rows)
        step = jax.tree.map(partial(take, index=number), table)
        return _PendingWrite(work, _target(step), new_rows(work, step))

    def loop() -> Array:
        work = start()
        first_target = table.index[0, 0]
        # One turn more writes the last result, and its own is dropped. A write after the loop
        # would make XLA copy the whole array.
        turns = jnp.int32(len(table.index) + 1)
        changes_nothing = _PendingWrite(work, first_target, take(work, first_target))
        return lax.fori_loop(jnp.int32(0), turns, operate_late, changes_nothing).work

    if steps := _unrolled_steps(table):
        work = start()
        return reduce(operate_across, steps, (work, work))[0]
    return _run_loop(table, loop) if len(table.index) else start()


def _target(step: Table) -> Array:
    """Return the row that a step writes, or under "levels" its rows (width,)."""
    return step.index[0]


def _sum_of_terms(step: Table, term: Callable[..., T]) -> T:
    """Sum `term(weight, *reads)` over the terms of each of a step's operations."""
    # A level's weights need an axis for the lanes.
    weights = step.weight if step.weight.ndim == 1 else step.weight[..., None]
    fan_in = len(weights)
    reads_per_term = (len(step.index) - 1) // fan_in

    if fan_in > _MOST_TERMS_ONE_BY_ONE:
        reads = step.index[1:].reshape(fan_in, reads_per_term, -1).swapaxes(0, 1)
        return jax.tree.map(lambda terms: terms.sum(axis=0), term(weights, *reads))

    def one_term(number: int) -> T:
        weight = weights[number]
        first_read = 1 + number * reads_per_term
        reads = [step.index[first_read + offset] for offset in range(reads_per_term)]
        return term(weight, *reads)

    terms = [one_term(number) for number in range(fan_in)]
    return reduce(partial(jax.tree.map, jnp.add), terms)


def _is_by_rows(table: Table) -> bool:
    """Tell whether a table was packed for the backend "rows", and so has no axis of width."""
    return table.index.ndim == 2


def _unrolled_steps(table: Table) -> list[Table]:
    """Return the steps of a table whose levels need no loop, and an empty list for any other."""
    if table.carried is None:
        return []
    levels = (replace(table, later=(), operation=None), *table.later)
    return [jax.tree.map(lambda array: array[0], level) for level in levels]


def _run_loop(table: Table, loop: Callable[[], T]) -> T:
    """Run a loop over a table's steps: as one kernel, if it goes through several rows."""
    if _is_by_rows(table) and len(table.index) > 1:
        return as_one_kernel(loop)
    return loop()


# Passes over every row, which need no table


def map_rows(backend: Backend, row: Callable[[Array], Array], count: int) -> Array:
    """Stack `row(index)` for every index below `count`. `row` must take one index or many."""
    indices = jnp.arange(count, dtype=jnp.int32)
    if backend == "levels" or count < 2:
        return row(indices)
    one_row = jax.eval_shape(row, jnp.int32(0))

    def fill(index: Array, rows: Array) -> Array:
        return _put(rows, index, row(index))

    def loop() -> Array:
        blank = jnp.zeros((count, *one_row.shape), one_row.dtype)
        return lax.fori_loop(jnp.int32(0), jnp.int32(count), fill, blank)

    return as_one_kernel(loop)


def fold_rows(
    backend: Backend, how: Literal["min", "max", "sum"], row: Callable[[Array], Array], count: int
) -> Array:
    """Reduce `row(index)` over the indices below `count`. `row` must take one index or many.

    On a CPU this is a loop over rows, because XLA's own reduction is several times slower.
    """
    if backend == "levels" or not count:
        rows = row(jnp.arange(count, dtype=jnp.int32))
        return getattr(rows, how)(axis=0, initial=_REDUCTION_OF_NONE[how])
    combine = _REDUCTION_OF_TWO[how]

    # The rows that would not fill a turn come first, and there is always one to start from.
    turns = (count - 1) // _ROWS_PER_FOLD
    leading = count - turns * _ROWS_PER_FOLD

    def fold(turn: Array, so_far: Array) -> Array:
        first = turn * _ROWS_PER_FOLD + leading
        rows = [row(first + offset) for offset in range(_ROWS_PER_FOLD)]
        return reduce(combine, rows, so_far)

    def loop() -> Array:
        start = reduce(combine, [row(jnp.int32(index)) for index in range(leading)])
        if not turns:
            return start
        return lax.fori_loop(jnp.int32(0), jnp.int32(turns), fold, start)

    return as_one_kernel(loop) if turns > 1 else loop()


def lowest(backend: Backend, rows: Array) -> Array:
    """Return each lane's least value among (rows, lanes). Under "levels" it has a gradient."""
    if backend == "levels":
        return _lowest(rows)
    return fold_rows(backend, "min", partial(take, rows), len(rows))


@jax.custom_jvp
def _lowest(rows: Array) -> Array:
    return rows.min(axis=0)


@_lowest.defjvp
def _lowest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """Give the derivative of a minimum as that of the row in which it lies.

    XLA may work the rows out twice and round the two copies differently, and then none equals the
    minimum. The barrier prevents that. An argmin would too, but in float64 it does not lower inside
    a caller's jit that has no float64.
    """
    (rows,) = lax.optimization_barrier(primals)
    (tangent,) = tangents
    least = rows.min(axis=0)
    number = jnp.arange(len(rows), dtype=jnp.int32)[:, None]
    lowest_row = jnp.where(rows == least, number, len(rows)).min(axis=0)
    return least, jnp.where(number == lowest_row, tangent, 0).sum(axis=0)

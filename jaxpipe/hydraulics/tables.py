"""Sparse work as tables of row operations, and the two schedules that run them.

Arrays are (rows, lanes), a lane being one design under one load case, so each operation is a vector
operation. An operation adds a few terms to one target row. The schedule "rows" runs one operation at a
time inside a single CPU kernel. "levels" runs independent operations together, as one gather and one
scatter, for GPUs. No two operations of a level share a target, so no sum depends on timing. Each
level has a shape of its own, unless there are so many that they must share one, and run in a loop.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import ArrayLike

from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.xla_hint import as_one_kernel

Backend = Literal["rows", "levels"]
T = TypeVar("T")

# What a step costs beyond its terms, in terms: a row's load and store, or a GPU's kernel launches.
_STEP_COST = {"rows": 1.5, "levels": 64}
_ROWS_PER_FOLD = 4
_MOST_UNROLLED = 64  # stages; each adds to the time to compile
_FAN_INS = {"rows": (1, 2, 3, 4), "levels": (1, 2, 4, 8)}


@pytree
class Table:
    """The trailing axis `width` is there under "levels" only. Padding has no weight, or no valid target."""

    index: Array  # (steps, 1 + fan-in * rows read by a term, width): the target, then what is read
    weight: Array  # (steps, fan-in, width)
    inverts: (
        Array | None
    )  # (steps, width) in a sweep, the operation leaves the reciprocal of its sum
    later: tuple["Table", ...] = ()  # if the levels have shapes of their own, those after this one


def pack(
    backend: Backend,
    target: ArrayLike,
    reads: ArrayLike,
    weight: ArrayLike,
    stage: ArrayLike = 0,
    inverted: range | None = None,
) -> Table:
    """Terms as a table. A term may read the target of a term of an earlier `stage`.

    A target among the `inverted` rows is replaced by its reciprocal after its last term.
    """
    target = np.asarray(target, np.int64)
    reads = np.asarray(reads, np.int32)
    reads = reads[:, None] if reads.ndim == 1 else reads
    stage = np.broadcast_to(stage, target.shape)
    order = np.lexsort((target, stage))
    target, reads, stage = target[order], reads[order], stage[order]
    weight = np.broadcast_to(weight, target.shape)[order]

    first = np.flatnonzero(np.diff(target, prepend=-1) | np.diff(stage, prepend=-1))
    counts = np.diff(first, append=len(target))
    if backend == "levels" and 0 < len(np.unique(stage)) <= _MOST_UNROLLED:
        levels = [
            _level(first[runs], counts[runs], target, reads, weight, inverted)
            for number in np.unique(stage)
            for runs in _of_like_length(np.flatnonzero(stage[first] == number), counts)
        ]
        return replace(levels[0], later=tuple(levels[1:]))
    layouts = (_lay_out(backend, fan_in, counts, stage[first]) for fan_in in _FAN_INS[backend])
    _, fan_in, width, run, rank, place = min(layouts, key=lambda numbering: numbering[0])

    within = rank[:, None] * fan_in + np.arange(fan_in)
    real = within < counts[run, None]
    terms = first[run, None] + np.where(real, within, 0)
    steps = -(-(place.max(initial=-1) + 1) // width)

    def spread(values: np.ndarray, padding: np.ndarray | float, dtype: type) -> Any:
        slots = np.empty((steps * width, *values.shape[1:]), dtype)
        slots[:] = padding
        slots[place] = values
        return (
            slots
            if backend == "rows"
            else np.moveaxis(slots.reshape(steps, width, *values.shape[1:]), 1, -1)
        )

    index = np.column_stack(
        [target[first[run]], reads[terms].reshape(len(run), fan_in * reads.shape[1])]
    )
    nowhere = np.zeros((steps * width, index.shape[1]), np.int32)
    nowhere[:, 0] = (1 << 30) + np.arange(steps * width) % width
    inverts = None
    if inverted is not None:
        is_last = (rank + 1) * fan_in >= counts[run]
        inverts = spread(
            is_last & (inverted.start <= index[:, 0]) & (index[:, 0] < inverted.stop), False, bool
        )
    return Table(
        spread(index, nowhere, np.int32), spread(weight[terms] * real, 0, np.float64), inverts
    )


def _of_like_length(runs: np.ndarray, counts: np.ndarray) -> list[np.ndarray]:
    """A level is padded to its longest run of terms. Split it wherever that saves more than a step costs."""
    runs = runs[np.argsort(counts[runs], kind="stable")]
    saved = np.arange(1, len(runs) + 1) * (counts[runs[-1]] - counts[runs])
    if saved.max() <= _STEP_COST["levels"]:
        return [np.sort(runs)]
    return [
        level
        for part in np.split(runs, [saved.argmax() + 1])
        for level in _of_like_length(part, counts)
    ]


def _level(
    first: np.ndarray,
    counts: np.ndarray,
    target: np.ndarray,
    reads: np.ndarray,
    weight: Any,
    inverted: range | None,
) -> Table:
    """One step that takes whole runs of terms."""
    within = np.arange(counts.max())[:, None]
    terms, targets = first + np.where(within < counts, within, 0), target[first]
    index = np.vstack([targets, *reads[terms].swapaxes(1, 2)]).astype(np.int32)
    inverts = (
        (inverted.start <= targets) & (targets < inverted.stop) if inverted else np.zeros(1, bool)
    )
    weights = (weight[terms] * (within < counts)).astype(np.float64)
    return Table(index[None], weights[None], inverts[None] if inverts.any() else None)  # type: ignore[arg-type]


def _unrolled(table: Table) -> list[Table]:
    """The steps of a table whose levels need no loop; none for any other."""
    if table.index.ndim == 2 or len(table.index) != 1:
        return []
    return [
        jax.tree.map(lambda array: array[0], level)
        for level in (replace(table, later=()), *table.later)
    ]


def _lay_out(
    backend: Backend, fan_in: int, counts: np.ndarray, stage: np.ndarray
) -> tuple[float, int, int, np.ndarray, np.ndarray, np.ndarray]:
    """Cut each run of terms with one target into operations: cost, fan-in, width, and run, rank and place of each."""
    operations = -(-counts // fan_in)
    run = np.repeat(np.arange(len(counts)), operations)
    rank = np.arange(len(run)) - np.repeat(np.cumsum(operations) - operations, operations)
    if backend == "rows" or not len(run):
        return len(run) * (_STEP_COST[backend] + fan_in), fan_in, 1, run, rank, np.arange(len(run))
    level = stage[run].astype(np.int64) * (rank.max() + 1) + rank
    order = np.argsort(level, kind="stable")
    sizes = np.unique(level, return_counts=True)[1]
    widths = np.minimum(2 ** np.arange(16), sizes.max())
    cost, width = min(
        ((-(-sizes // w)).sum() * (_STEP_COST[backend] + w * fan_in), int(w)) for w in widths
    )
    padding = -sizes % width
    place = np.arange(len(run)) + np.repeat(np.cumsum(padding) - padding, sizes)
    return cost, fan_in, width, run[order], rank[order], place


def take(array: Array, index: Array | slice) -> Array:
    """One row, or a level's rows."""
    if isinstance(index, slice):
        return array[index]
    if index.ndim == 0:
        return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
    if not index.size:
        return jnp.zeros((0, *array.shape[1:]), array.dtype)
    return array.at[index].get(mode="clip", wrap_negative_indices=False)


def _put(array: Array, index: Array, rows: Array) -> Array:
    if index.ndim == 0:
        return lax.dynamic_update_index_in_dim(array, rows, index, 0, allow_negative_indices=False)
    return array.at[index].set(rows, mode="drop", unique_indices=True, wrap_negative_indices=False)


def _total(step: Table, term: Callable[..., T]) -> T:
    weights = step.weight if step.weight.ndim == 1 else step.weight[..., None]
    arity = (len(step.index) - 1) // len(weights)
    if len(weights) > max(_FAN_INS["levels"]):  # a few terms fuse better one by one
        reads = step.index[1:].reshape(len(weights), arity, -1).swapaxes(0, 1)
        return jax.tree.map(lambda terms: terms.sum(0), term(weights, *reads))
    terms = [
        term(weights[k], *(step.index[1 + k * arity + j] for j in range(arity)))
        for k in range(len(weights))
    ]
    return reduce(lambda a, b: jax.tree.map(jnp.add, a, b), terms)


def accumulate(table: Table, start: Callable[[], T], term: Callable[..., T]) -> T:
    """Add `term(weight, *reads)` to each target's row of `start()`, which may be several arrays."""

    def operate(sums: T, step: Table) -> tuple[T, None]:
        def add(array: Array, rows: Array) -> Array:
            return _put(array, step.index[0], take(array, step.index[0]) + rows)

        return jax.tree.map(add, sums, _total(step, term)), None

    if steps := _unrolled(table):
        return reduce(lambda sums, step: operate(sums, step)[0], steps, start())
    return (
        _run(table, lambda: lax.scan(operate, start(), table)[0]) if len(table.index) else start()
    )


def multiply(table: Table, source: Array, rows: int) -> Array:
    """The table as a sparse matrix, times `source`."""
    zeros = partial(jnp.zeros, (rows, source.shape[1]), source.dtype)
    return accumulate(table, zeros, lambda weight, row: weight * take(source, row))


def substitute(table: Table, start: Callable[[], Array], term: Callable[..., Array]) -> Array:
    """As `accumulate`, for a `term(work, weight, *reads)` that reads the rows written before it.

    `start` runs inside the kernel, which would have to copy an array that it was given.
    """

    def new_rows(work: Array, step: Table) -> Array:
        rows = take(work, step.index[0]) + _total(step, partial(term, work))
        return rows if step.inverts is None else jnp.where(step.inverts[..., None], 1 / rows, rows)

    # Each result is written one step late. Written at once, XLA first copies every row that it read.
    def operate(number: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        work, step = _put(*carry), jax.tree.map(partial(take, index=number), table)
        return work, step.index[0], new_rows(work, step)

    def run() -> Array:
        work, first = start(), table.index[0, 0]
        # One step more writes the last result, and its own is dropped. A write after the loop would copy it all.
        steps = jnp.int32(len(table.index) + 1)
        return lax.fori_loop(jnp.int32(0), steps, operate, (work, first, take(work, first)))[0]

    if steps := _unrolled(table):
        return reduce(
            lambda work, step: _put(work, step.index[0], new_rows(work, step)), steps, start()
        )
    return _run(table, run) if len(table.index) else start()


def map_rows(backend: Backend, row: Callable[[Array], Array], count: int) -> Array:
    """Stack `row(index)`, which takes one index or many, for every index below `count`."""
    indices = jnp.arange(count, dtype=jnp.int32)
    if backend == "levels" or count < 2:
        return row(indices)
    one = jax.eval_shape(row, jnp.int32(0))

    def fill(index: Array, rows: Array) -> Array:
        return _put(rows, index, row(index))

    return as_one_kernel(
        lambda: lax.fori_loop(
            jnp.int32(0), jnp.int32(count), fill, jnp.zeros((count, *one.shape), one.dtype)
        )
    )


def fold_rows(
    backend: Backend, how: Literal["min", "max", "sum"], row: Callable[[Array], Array], count: int
) -> Array:
    """Reduce `row(index)` over the indices below `count`. XLA's own CPU reduction is several times slower."""
    nothing = {"min": np.inf, "max": -np.inf, "sum": 0.0}[how]
    if backend == "levels" or not count:
        return getattr(row(jnp.arange(count, dtype=jnp.int32)), how)(0, initial=nothing)
    combine = {"min": jnp.minimum, "max": jnp.maximum, "sum": jnp.add}[how]
    steps, spare = divmod(count - 1, _ROWS_PER_FOLD)

    def fold(step: Array, so_far: Array) -> Array:
        first = step * _ROWS_PER_FOLD + (spare + 1)
        return reduce(combine, [row(first + k) for k in range(_ROWS_PER_FOLD)], so_far)

    def run() -> Array:
        start = reduce(combine, [row(jnp.int32(k)) for k in range(spare + 1)])
        return lax.fori_loop(jnp.int32(0), jnp.int32(steps), fold, start) if steps else start

    return as_one_kernel(run) if steps > 1 else run()


def lowest(backend: Backend, rows: Array) -> Array:
    """Under "levels" it can be differentiated."""
    return (
        _lowest(rows)
        if backend == "levels"
        else fold_rows(backend, "min", partial(take, rows), len(rows))
    )


@jax.custom_jvp
def _lowest(rows: Array) -> Array:
    return rows.min(0)


@_lowest.defjvp
def _lowest_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """JAX's own rule looks for the rows that equal the minimum. Where XLA has rounded two copies apart, none does."""
    (rows,), (tangent,) = primals, tangents
    place = lax.argmin(
        rows, 0, jnp.int32
    )  # an int64 would not lower in a caller's jit without float64
    return rows.min(0), jnp.where(
        jnp.arange(len(rows), dtype=jnp.int32)[:, None] == place, tangent, 0
    ).sum(0)


def _run(table: Table, scan: Callable[[], T]) -> T:
    return as_one_kernel(scan) if table.index.ndim == 2 and len(table.index) > 1 else scan()

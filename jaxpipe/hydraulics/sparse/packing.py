"""Packing the terms of a sparse sum into the rectangular arrays of a table. All on the host.

A term adds a weight times something that it reads to one target row. The terms of one stage that
share a target are a run. An operation adds up to `fan_in` terms of a run. A step is what the device
does at once: one operation under the backend "rows", and `width` of them under "levels".

Compiled code needs rectangles, so short operations and short steps are padded. The functions here
choose the shapes that waste least.
"""

from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

Backend = Literal["rows", "levels"]

FAN_INS = {"rows": (1, 2, 3, 4), "levels": (1, 2, 4, 8)}  # those that are tried

# What a step costs beyond its terms, in terms: a row's load and store, or a GPU's kernel launches.
_STEP_COST = {"rows": 1.5, "levels": 64}
_WIDTHS = 2 ** np.arange(16)  # those that are tried
_PAST_EVERY_ROW = 1 << 30  # the target of a padding operation, whose write is dropped


class Runs(NamedTuple):
    """Terms, sorted by stage and then by target, and the runs into which they fall."""

    reads: np.ndarray  # (terms, rows read by a term)
    weight: np.ndarray  # (terms,)
    first_term: np.ndarray  # (runs,)
    length: np.ndarray  # (runs,) in terms
    target: np.ndarray  # (runs,)
    stage: np.ndarray  # (runs,)


class Steps(NamedTuple):
    """The NumPy arrays of a `tables.Table`, which gives their shapes."""

    rows: Any  # the table's `index`
    weight: Any
    inverts: Any
    carried: Any = None


class _Plan(NamedTuple):
    """One way to cut runs into operations and to place those in steps of one shape."""

    cost: float  # in terms
    fan_in: int
    width: int
    run: np.ndarray  # (operations,) the run that each is cut from
    rank: np.ndarray  # (operations,) how many of that run's operations come before it
    place: np.ndarray  # (operations,) step * width + its position in the step


def find_runs(target: ArrayLike, reads: ArrayLike, weight: ArrayLike, stage: ArrayLike) -> Runs:
    """Sort terms, given as for `tables.pack`, into runs."""
    target = np.asarray(target, np.int64)
    reads = np.asarray(reads, np.int32)
    if reads.ndim == 1:
        reads = reads[:, None]
    weight = np.broadcast_to(weight, target.shape)
    stage = np.broadcast_to(stage, target.shape)

    order = np.lexsort((target, stage))
    target = target[order]
    stage = stage[order]
    first_term = np.flatnonzero(np.diff(target, prepend=-1) | np.diff(stage, prepend=-1))
    return Runs(
        reads=reads[order],
        weight=weight[order],
        first_term=first_term,
        length=np.diff(first_term, append=len(target)),
        target=target[first_term],
        stage=stage[first_term],
    )


def levels_of_own_shapes(runs: Runs, inverted: range | None) -> list[Steps]:
    """Pack each stage into one step, or a few, each just large enough for its runs."""
    levels = []
    written = np.zeros(0, np.int32)
    for stage in np.unique(runs.stage):
        in_stage = np.flatnonzero(runs.stage == stage)
        for group in _groups_of_like_length(in_stage, runs.length):
            carried = np.setdiff1d(written, runs.target[group]).astype(np.int32)
            levels.append(_level(runs, group, inverted)._replace(carried=carried[None]))
            written = runs.target[group]
    return levels


def operation_of_rows(levels: list[Steps]) -> Any:
    """Number the operations of one stage's levels, and give the number that writes each row.

    A row that none writes has their count. So has one more row, which stands for all later ones.
    """
    target = np.concatenate([level.rows[0, 0] for level in levels])
    operation = np.full(target.max() + 2, len(target), np.int32)
    operation[target] = np.arange(len(target))
    return operation


def _groups_of_like_length(chosen: np.ndarray, length: np.ndarray) -> list[np.ndarray]:
    """Split the chosen runs into groups, wherever that saves more padding than a step costs.

    A level is padded to its longest run, so a few long runs make all the short ones dear.
    """
    by_length = chosen[np.argsort(length[chosen], kind="stable")]
    longest = length[by_length[-1]]
    # The terms of padding that are saved if the runs up to each one get a level of their own.
    saved = np.arange(1, len(by_length) + 1) * (longest - length[by_length])
    if saved.max() <= _STEP_COST["levels"]:
        return [np.sort(by_length)]
    shorter, longer = np.split(by_length, [saved.argmax() + 1])
    return _groups_of_like_length(shorter, length) + _groups_of_like_length(longer, length)


def _level(runs: Runs, chosen: np.ndarray, inverted: range | None) -> Steps:
    """Pack the chosen runs into one step, in which each whole run is one operation."""
    length = runs.length[chosen]
    target = runs.target[chosen]
    within_run = np.arange(length.max())[:, None]
    is_real = within_run < length
    # Padding repeats a run's first term, with no weight.
    terms = runs.first_term[chosen] + np.where(is_real, within_run, 0)  # (fan-in, width)

    rows = np.vstack([target, *runs.reads[terms].swapaxes(1, 2)]).astype(np.int32)
    weight = (runs.weight[terms] * is_real).astype(np.float64)
    inverts = _is_among(target, inverted or range(0))
    return Steps(rows[None], weight[None], inverts[None] if inverts.any() else None)


def steps_of_one_shape(runs: Runs, backend: Backend, inverted: range | None) -> Steps:
    """Pack all the runs into steps of one shape, which a loop can go through."""
    plans = (_plan(runs, backend, fan_in) for fan_in in FAN_INS[backend])
    plan = min(plans, key=lambda plan: plan.cost)
    length = runs.length[plan.run]
    target = runs.target[plan.run]

    within_run = plan.rank[:, None] * plan.fan_in + np.arange(plan.fan_in)
    is_real = within_run < length[:, None]
    # Padding repeats a run's first term, with no weight.
    terms = runs.first_term[plan.run, None] + np.where(is_real, within_run, 0)
    reads = runs.reads[terms].reshape(len(terms), plan.fan_in * runs.reads.shape[1])

    steps = _divide_rounding_up(plan.place.max(initial=-1) + 1, plan.width)
    places = steps * plan.width

    def in_steps(values: np.ndarray, padding: ArrayLike, dtype: type) -> np.ndarray:
        """Put each operation's values in its place, and padding in the places left over."""
        each = values.shape[1:]
        placed = np.empty((places, *each), dtype)
        placed[:] = padding
        placed[plan.place] = values
        if backend == "rows":
            return placed
        return np.moveaxis(placed.reshape(steps, plan.width, *each), 1, -1)

    # A step promises XLA that its targets differ, so even those of its padding must.
    idle_rows = np.zeros((places, 1 + reads.shape[1]), np.int32)
    idle_rows[:, 0] = _PAST_EVERY_ROW + np.arange(places) % plan.width

    inverts = None
    if inverted is not None:
        ends_run = (plan.rank + 1) * plan.fan_in >= length
        inverts = in_steps(ends_run & _is_among(target, inverted), padding=False, dtype=bool)
    return Steps(
        rows=in_steps(np.column_stack([target, reads]), padding=idle_rows, dtype=np.int32),
        weight=in_steps(runs.weight[terms] * is_real, padding=0, dtype=np.float64),
        inverts=inverts,
    )


def _plan(runs: Runs, backend: Backend, fan_in: int) -> _Plan:
    """Cut each run into operations of `fan_in` terms, and place them in the cheapest steps."""
    operations_per_run = _divide_rounding_up(runs.length, fan_in)
    run = np.repeat(np.arange(len(runs.length)), operations_per_run)
    number = np.arange(len(run))
    rank = number - np.repeat(_sum_before(operations_per_run), operations_per_run)
    if backend == "rows" or not len(run):
        cost = len(run) * (_STEP_COST[backend] + fan_in)
        return _Plan(cost=cost, fan_in=fan_in, width=1, run=run, rank=rank, place=number)

    # Operations of one stage and one rank have different targets, so they can run together.
    level = runs.stage[run].astype(np.int64) * (rank.max() + 1) + rank
    order = np.argsort(level, kind="stable")
    _, level_sizes = np.unique(level, return_counts=True)

    def cost_at(width: int) -> float:
        steps = _divide_rounding_up(level_sizes, width).sum()
        return steps * (_STEP_COST[backend] + width * fan_in)

    width = min(np.minimum(_WIDTHS, level_sizes.max()).tolist(), key=cost_at)
    padding = -level_sizes % width  # so that each level starts a new step
    return _Plan(
        cost=cost_at(width),
        fan_in=fan_in,
        width=width,
        run=run[order],
        rank=rank[order],
        place=number + np.repeat(_sum_before(padding), level_sizes),
    )


def _is_among(rows: np.ndarray, span: range) -> np.ndarray:
    return (span.start <= rows) & (rows < span.stop)


def _divide_rounding_up(count: Any, size: int) -> Any:
    return -(-count // size)


def _sum_before(values: np.ndarray) -> np.ndarray:
    """Return, for each value, the sum of those that come before it."""
    return np.cumsum(values) - values

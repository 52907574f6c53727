"""`evaluate`: any number of designs, called directly or inside the caller's own JAX transformations."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpipe.evaluation.margins import holds
from jaxpipe.evaluation.model import Model, prepare
from jaxpipe.evaluation.scoring import Scores, option_dtype, score, score_packed
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.system import RUNNING, Status
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import device_count, float64_scope

T = TypeVar("T")
Precision = Literal["float32", "float64"]

_BLOCK_BYTES, _BYTES_IN_ALL_BLOCKS = (
    1 << 21,
    1 << 23,
)  # a call for a few designs pays for whole blocks
_BLOCKS_IN_FLIGHT = 2
_STRAGGLERS = (
    0.125  # of a tile; one more iteration for all costs about as much as solving these again
)
_TILES_TO_LEAVE_STRAGGLERS = 64  # the second pass costs at least one tile


@pytree
class Evaluation:
    """NumPy arrays from a direct call, and JAX arrays under tracing. Heads are in metres."""

    cost: Any  # (n,)
    pressure_margin: (
        Any  # (n, cases) the smallest surplus over a minimum pressure or head; -inf if unsolved
    )
    converged: Any  # (n, cases)
    feasible: Any  # (n,) converged, and every limit holds
    violation: Any  # (n, cases) the worst violation of each kind of limit, summed; 0 where all hold
    slack: Any  # (n, cases) the smallest margin of any limit; -inf if unsolved
    status: Any  # (n, cases) a Status

    def __repr__(self) -> str:
        shape = np.shape(self.slack)
        count = (
            f", {self.feasible.sum():,} feasible" if isinstance(self.feasible, np.ndarray) else ""
        )
        return f"<Evaluation of {math.prod(shape[:-1]):,} designs in {math.prod(shape[-1:]):,} load cases{count}>"


def evaluate(
    problem: Problem, designs: ArrayLike, *, precision: Precision = "float32"
) -> Evaluation:
    """Cost and margins of designs given as option numbers (n, decisions), under every load case.

    In float32, margins are within 1 mm near feasibility and within 5 mm + 0.3% of a large deficit.
    An option number out of range raises an InputError; under tracing it makes the design infeasible.
    """
    model = model_for(problem, precision)
    array = as_designs(problem, designs)
    flat = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
    if isinstance(array, jax.core.Tracer):
        result = traceable(_evaluate)(model, flat)
    else:
        result = evaluate_in_blocks(problem, model, flat)
    return with_leading_shape(result, array.shape[:-1])


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(
            f"expected a Problem, not {type(problem).__name__}. Use jaxpipe.load_problem to read one."
        )


def model_for(problem: Problem, precision: Precision) -> Model:
    require_problem(problem)
    if precision not in ("float32", "float64"):
        raise InputError(f"precision must be 'float32' or 'float64', not {precision!r}.")
    return prepare(problem).model(exact=precision == "float64")


def as_rows(problem: Problem, values: ArrayLike, what: str) -> Any:
    """An array whose last axis is the problem's decisions."""
    is_traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))
    array = jnp.asarray(values) if is_traced else np.asarray(values)
    if array.ndim == 0 or array.shape[-1] != len(problem.variables):
        raise InputError(
            f"{what} must have the shape (n, {len(problem.variables)}), not {array.shape}."
        )
    return array


def as_designs(problem: Problem, designs: ArrayLike) -> Any:
    array = as_rows(problem, designs, "designs")
    if array.dtype.kind not in "iu" and array.size:
        cause = (
            "hold NaN"
            if isinstance(array, np.ndarray) and (array != array).any()
            else f"are {array.dtype}"
        )
        raise InputError(
            f"designs must be integer option numbers, and these {cause}. For diameters, use evaluate_continuous."
        )
    return array


def check_range(problem: Problem, designs: np.ndarray) -> None:
    outside = (designs < 0) | (designs >= np.array(problem.option_counts))
    if outside.any():
        design, column = np.argwhere(outside)[0]
        variable = problem.variables[column]
        raise InputError(
            f"design {design}, decision {column} (pipe {variable.pipes[0].id}): the option number"
            f" {designs[design, column]} is out of range. Use 0 to {len(variable.options) - 1}."
        )


def summarise(scores: Scores) -> Evaluation:
    margins = scores.margins
    converged = margins.status == int(Status.CONVERGED)
    status = margins.status.astype(jnp.int8)
    feasible = holds(scores.slack)
    return Evaluation(
        scores.cost, margins.pressure, converged, feasible, margins.deficit, margins.slack, status
    )


def with_leading_shape(result: T, shape: tuple[int, ...]) -> T:
    return jax.tree.map(lambda array: array.reshape(shape + array.shape[1:]), result)


@jax.jit
def _evaluate(model: Model, designs: Array) -> Evaluation:
    return summarise(score(model, designs))


@partial(Program, replicated=2, fewer_copies=True)
def _evaluate_block(model: Model, stragglers: Array, words: Array, counts: Array) -> Evaluation:
    model = replace(model, system=replace(model.system, stragglers=stragglers))
    return summarise(score_packed(model, words, counts[0]))


def traceable(function: Callable[..., T]) -> Callable[..., T]:
    """Make a function of prepared arrays, and of arrays (n, ...), fit for the caller's transformations.

    It may use float64 whatever the caller's setting, and returns the caller's precision. A mapped axis
    joins the n designs; mapped as it stands, each design would fill a tile of its own.
    """

    @jax.custom_batching.custom_vmap
    def run(prepared: Any, *arrays: Any) -> T:
        widest = jax.dtypes.canonicalize_dtype(np.float64)
        with jax.enable_x64(True):
            result: T = jax.tree.map(
                lambda out: out.astype(widest) if out.dtype == np.float64 else out,
                function(prepared, *arrays),
            )
        return result

    @run.def_vmap
    def as_more_designs(size: int, mapped: list[Any], prepared: Any, *arrays: Any) -> tuple[T, Any]:
        def joined(array: Array, is_mapped: bool) -> Array:
            array = array if is_mapped else jnp.broadcast_to(array, (size, *array.shape))
            return array.reshape(size * array.shape[1], *array.shape[2:])

        count = jax.tree.leaves(arrays)[0].shape[1 if jax.tree.leaves(mapped[1:])[0] else 0]
        result = run(prepared, *jax.tree.map(joined, list(arrays), mapped[1:]))
        return with_leading_shape(result, (size, count)), jax.tree.map(lambda _: True, result)

    return run


def evaluate_in_blocks(problem: Problem, model: Model, designs: np.ndarray) -> Evaluation:
    """A tile does not wait for its slowest few lanes. Their designs are solved again, together, to the same answer."""
    fits = designs.dtype == option_dtype(model) or not designs.size
    if not (fits or 0 <= designs.min() <= designs.max() < model.costs.shape[1] - 1):
        check_range(problem, designs)
    is_long = len(designs) >= _TILES_TO_LEAVE_STRAGGLERS * model.designs_per_tile * device_count()
    columns = _solve_blocks(
        model, designs, int(_STRAGGLERS * model.lanes / model.case_count) if is_long else 0
    )
    result = Evaluation(*columns)
    if len(again := np.unique(np.flatnonzero(result.status == RUNNING) // model.case_count)):
        for column, rows in zip(columns, _solve_blocks(model, designs[again], 0), strict=True):
            column[again] = rows
    if (result.status[:, 0] == Status.INVALID_DESIGN).any():
        check_range(problem, designs)
    return result


def _solve_blocks(model: Model, designs: np.ndarray, stragglers: int) -> list[np.ndarray]:
    """Each device takes a block. Blocks have one size, so nothing compiles twice; their empty tiles are skipped."""
    dtype, devices, tile = option_dtype(model), device_count(), model.designs_per_tile
    total, variables = designs.shape
    block_bytes = min(_BLOCK_BYTES, _BYTES_IN_ALL_BLOCKS // devices)
    size = tile * max(1, block_bytes // (tile * (variables + 16 * model.case_count + 64)))
    pending: deque[tuple[list[slice], Evaluation]] = deque()
    columns: list[np.ndarray] = []

    def collect() -> None:
        parts, found = pending.popleft()
        arrays = [np.asarray(array) for array in jax.tree.leaves(found)]
        columns[:] = columns or [
            np.empty((total, *array.shape[1:]), array.dtype) for array in arrays
        ]
        for column, array in zip(columns, arrays, strict=True):
            for device, part in enumerate(parts):
                column[part] = array[device * size :][: part.stop - part.start]

    with float64_scope():
        for start in range(0, max(total, 1), size * devices):
            share = min(size, tile * math.ceil((total - start) / (tile * devices)))
            parts = [
                slice(min(start + k * share, total), min(start + (k + 1) * share, total))
                for k in range(devices)
            ]
            counts = np.array([part.stop - part.start for part in parts], np.int32)
            blocks = np.zeros((devices, size, variables // 4 * 4 + 4), dtype)
            for block, part, count in zip(blocks, parts, counts, strict=True):
                block[:count, :variables] = designs[part]
            words = blocks.reshape(devices * size, -1).view(np.int32)
            pending.append((parts, _evaluate_block(model, np.int32(stragglers), words, counts)))
            if len(pending) > _BLOCKS_IN_FLIGHT:
                collect()
        while pending:
            collect()
    return columns

"""`evaluate`: any number of designs, called directly or inside the caller's JAX transformations."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpipe.evaluation.calling.arguments import (
    Precision,
    as_designs,
    check_range,
    model_for,
)
from jaxpipe.evaluation.calling.blocks import solve_designs, unpack
from jaxpipe.evaluation.calling.tracing import call_traced, with_leading_shape
from jaxpipe.evaluation.kernels.margins import holds
from jaxpipe.evaluation.kernels.option_lookup import option_dtype
from jaxpipe.evaluation.kernels.scoring import Scores, score, score_tile
from jaxpipe.evaluation.kernels.tiling import over_tiles
from jaxpipe.evaluation.on_host.starts import started_as_built
from jaxpipe.evaluation.prepared.model import FEWEST_LANES, Model
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.system import RUNNING, Status
from jaxpipe.hydraulics.xla_hint import as_one_kernel_if_possible
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import device_count

# Of a tile's lanes. One more iteration for all costs about as much as solving these again.
_STRAGGLER_SHARE = 0.125
_TILES_TO_LEAVE_STRAGGLERS = 16  # for each device, since the second pass costs at least one tile


@pytree
class Evaluation:
    """The cost and margins of n designs, with heads in metres.

    The fields are NumPy arrays from a direct call, and JAX arrays under tracing.
    """

    cost: Any  # (n,)
    pressure_margin: Any  # (n, cases) the least over a minimum pressure or head; -inf if unsolved
    converged: Any  # (n, cases)
    feasible: Any  # (n,) converged, and every limit holds
    violation: Any  # (n, cases) the worst violation of each kind of limit, summed; 0 where all hold
    slack: Any  # (n, cases) the smallest margin of any limit; -inf if unsolved
    status: Any  # (n, cases) a Status

    def __repr__(self) -> str:
        shape = np.shape(self.slack)
        designs = math.prod(shape[:-1])
        cases = math.prod(shape[-1:])
        text = f"Evaluation of {designs:,} designs in {cases:,} load cases"
        if isinstance(self.feasible, np.ndarray):
            text += f", {self.feasible.sum():,} feasible"
        return f"<{text}>"


def evaluate(
    problem: Problem, designs: ArrayLike, *, precision: Precision = "float32"
) -> Evaluation:
    """Cost and margins of designs given as option numbers (n, decisions), under every load case.

    In float32, margins are within 1 mm near feasibility and within 5 mm + 0.3% of a large deficit.
    A run over time that takes far more steps than it should has no verdict, unless in float64.
    An option number out of range raises an InputError; under tracing it makes the design
    infeasible.
    """
    model = _started(problem, model_for(problem, precision))
    array = as_designs(problem, designs)
    leading_shape = array.shape[:-1]
    rows = array.reshape(math.prod(leading_shape), array.shape[-1])
    if isinstance(array, jax.core.Tracer):
        result = call_traced(_evaluate, model, rows)
    else:
        result = evaluate_in_blocks(problem, model, rows)
    return result if len(leading_shape) == 1 else with_leading_shape(result, leading_shape)


def _started(problem: Problem, model: Model) -> Model:
    preparation = prepare(problem)
    make = partial(started_as_built, problem, preparation, model)
    return preparation.cached(("started", model), make)


def evaluate_in_blocks(problem: Problem, model: Model, designs: np.ndarray) -> Evaluation:
    """Evaluate designs (n, variables) from the host, on all the devices.

    In a long call a tile does not wait for its stragglers, the few slowest lanes. Their designs are
    solved again, together, to the same answer.
    """
    if _could_wrap_around(model, designs):
        check_range(problem, designs)

    stragglers = _stragglers_per_tile(model, len(designs))
    result = _solve_blocks(model, designs, stragglers=stragglers)
    if not np.count_nonzero(result.status):  # several times as quick as `any`
        return result
    unfinished = np.unique(np.flatnonzero(result.status == RUNNING) // model.case_count)
    if len(unfinished):
        again = _solve_blocks(model, designs[unfinished], stragglers=0)
        for array, rows in zip(jax.tree.leaves(result), jax.tree.leaves(again), strict=True):
            array[unfinished] = rows

    # The device notices a number out of range at no cost, so the host looks only if there is one.
    if (result.status[:, 0] == Status.INVALID_DESIGN).any():
        check_range(problem, designs)
    return result


def compile_evaluation(problem: Problem) -> None:
    """Compile the fast model's direct call ahead. A call with no designs solves nothing."""
    evaluate(problem, np.zeros((0, len(problem.variables)), int))


def _could_wrap_around(model: Model, designs: np.ndarray) -> bool:
    """Whether narrowing to the model's type of integer might hide a number that is out of range."""
    if designs.dtype == option_dtype(model) or not designs.size:
        return False
    return bool(designs.min() < 0 or designs.max() >= model.most_options)


def _stragglers_per_tile(model: Model, design_count: int) -> int:
    """How many lanes a tile may leave unfinished in each solve; none, if the call is short."""
    per_tile = _designs_per_tile(model)
    if design_count < _TILES_TO_LEAVE_STRAGGLERS * per_tile * device_count():
        return 0
    return int(_STRAGGLER_SHARE * per_tile * model.cases_per_tile / model.case_count)


def _designs_per_tile(model: Model) -> int:
    """In a direct call. A short call pays for a whole tile, so it is as narrow as is still fast."""
    if model.system.backend == "levels":
        return model.designs_per_tile
    return min(model.designs_per_tile, max(1, FEWEST_LANES // model.cases_per_tile))


def _solve_blocks(model: Model, designs: np.ndarray, *, stragglers: int) -> Evaluation:
    """One pass over the designs. The lanes that are left unfinished have the status RUNNING."""

    def solve(words: np.ndarray, counts: Sequence[int]) -> Evaluation:
        # Each array that is sent costs as much as several designs of a small network.
        orders = np.array([(count, stragglers) for count in counts], np.int32)
        return _evaluate_block(model, words, orders)

    return solve_designs(solve, model, designs)


@partial(Program, replicated=1, fewer_copies=True, no_libraries=True)
def _evaluate_block(model: Model, words: Array, orders: Array) -> Evaluation:
    """A device sees its own block, and (1, 2) how many designs that has and may leave in a tile."""
    count, stragglers = orders[0]
    system = replace(model.system, stragglers=stragglers)
    model = replace(model, system=system, designs_per_tile=_designs_per_tile(model))

    def evaluate_tile(tile: Array) -> Evaluation:
        return as_evaluation(score_tile(model, unpack(model, tile)))

    evaluate_tiles = partial(over_tiles, model, evaluate_tile, words, count)
    if model.system.backend == "levels":
        return evaluate_tiles()
    # Narrow tiles, and short calls, would spend much of their time between kernels.
    return as_one_kernel_if_possible(evaluate_tiles)


def _evaluate(model: Model, designs: Array) -> Evaluation:
    """The program of a call under tracing."""
    return as_evaluation(score(model, designs))


def as_evaluation(scores: Scores) -> Evaluation:
    """Scores under the names, and in the types, that users are given."""
    margins = scores.margins
    converged = margins.status == int(Status.CONVERGED)
    status = margins.status.astype(jnp.int8)
    return Evaluation(
        cost=scores.cost,
        pressure_margin=margins.pressure,
        converged=converged,
        feasible=holds(scores.slack),
        violation=margins.deficit,
        slack=margins.slack,
        status=status,
    )

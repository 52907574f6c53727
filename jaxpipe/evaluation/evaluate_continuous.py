"""`evaluate_continuous`: designs of any diameters, with exact gradients."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpipe.evaluation.calling.arguments import Precision, as_rows
from jaxpipe.evaluation.calling.derivatives import Differentiable
from jaxpipe.evaluation.calling.tracing import Named, with_leading_shape
from jaxpipe.evaluation.evaluate import Evaluation, as_evaluation
from jaxpipe.evaluation.kernels.scoring import Scores, invalidate, worst_margins
from jaxpipe.evaluation.kernels.solving import outcome_of
from jaxpipe.evaluation.kernels.tiling import join_tiles, whole_tiles
from jaxpipe.evaluation.relaxed.relaxation import Relaxation, over_relaxed, relax
from jaxpipe.evaluation.relaxed.run_gradient import outcome_with_gradient
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import float64_scope


def evaluate_continuous(
    problem: Problem, diameters: ArrayLike, *, precision: Precision = "float32"
) -> Evaluation:
    """As `evaluate`, for diameters (n, decisions) in metres, with first derivatives.

    A decision that may leave, clean or duplicate a pipe takes an equivalent diameter. Costs run
    straight between the options.

    In a run over time, a margin's gradient is that at its worst instant, with the tanks' levels and
    the pumps' switching held. The limits on tanks and pumps have none.
    """
    array = as_rows(problem, diameters, "diameters")
    if not problem.variables:
        raise InputError("the problem has no decisions, and so no diameters.")
    if problem.decides_equipment or problem.energy:
        raise InputError(
            "evaluate_continuous takes no decisions on pumps, tanks or valves, and no [energy]."
            " Use evaluate."
        )
    relaxation = relax(problem, precision)
    rows = array.reshape(-1, array.shape[-1])
    if isinstance(array, jax.core.Tracer):
        result = Evaluation(**_evaluate_traced(relaxation, {"diameters": rows.astype(float)}))
    else:
        _check_diameters(problem, rows)
        result = _evaluate_from_host(relaxation, rows.astype(float))
    return with_leading_shape(result, array.shape[:-1])


def _is_diameter(values: Any) -> Any:
    """Which values are positive and finite. NaN is neither."""
    return (values > 0) & (values < np.inf)


def _check_diameters(problem: Problem, diameters: np.ndarray) -> None:
    """Raise an InputError for the first of the values (n, decisions) that is no diameter."""
    wrong = np.argwhere(~_is_diameter(diameters))
    if wrong.size:
        design, column = wrong[0]
        raise InputError(
            f"design {design}, pipe {problem.variables[column].pipes[0].id}:"
            f" the diameter must be a positive number, not {diameters[design, column]}."
        )


def _evaluate_diameters(
    relaxation: Relaxation, diameters: Array, *, for_gradient: bool = False
) -> Evaluation:
    """Evaluate diameters (n, variables). An invalid design is solved with ones, and then marked."""
    valid = _is_diameter(diameters).all(axis=1)
    solvable = jnp.where(valid[:, None], diameters, 1)
    # By "levels" the worst margin is an ordinary reduction, which JAX can differentiate quickly.
    summarise = partial(worst_margins, "levels")
    solver = outcome_with_gradient if for_gradient else outcome_of
    cost, margins = over_relaxed(relaxation, solvable, summarise, solver)
    return as_evaluation(invalidate(Scores(cost, margins), valid))


_evaluate_tile = Program(_evaluate_diameters)


def _evaluate_from_host(relaxation: Relaxation, diameters: np.ndarray) -> Evaluation:
    """Evaluate diameters (n, variables) tile by tile, to NumPy arrays."""
    tiles = whole_tiles(diameters, relaxation.model.designs_per_tile)
    with float64_scope():
        results = [_evaluate_tile(relaxation, tile) for tile in tiles]
    return join_tiles(results, len(diameters))


def _solve_tile(relaxation: Relaxation, inputs: Named) -> tuple[Named, None]:
    return vars(_evaluate_diameters(relaxation, inputs["diameters"])), None


def _retrace_tile(relaxation: Relaxation, inputs: Named, saved: None) -> Named:
    """Solve again. To save the roots of every load case would take too much memory."""
    return vars(_evaluate_diameters(relaxation, inputs["diameters"], for_gradient=True))


_evaluate_traced = Differentiable(_solve_tile, _retrace_tile)

"""The problem with continuous diameters, for gradients, and `evaluate_continuous`.

Each decision's options become knots on its axis of diameters (see `diameter_axis`). Between two
knots, a pipe's values follow a power of the diameter, and the cost follows a straight line.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpipe.evaluation.diameter_axis import diameters_on_axis
from jaxpipe.evaluation.evaluate import Evaluation, Precision, as_evaluation, as_rows, model_for
from jaxpipe.evaluation.model import Model, prepare
from jaxpipe.evaluation.option_lookup import Tile
from jaxpipe.evaluation.piecewise import Piecewise, find_pieces, through_points, value_at
from jaxpipe.evaluation.pipe_tables import PipeValues, Split
from jaxpipe.evaluation.scoring import Scores, Solved, invalidate, over_cases, worst_margins
from jaxpipe.evaluation.tiling import join_tiles, over_tiles, whole_tiles
from jaxpipe.evaluation.tracing import traceable, with_leading_shape
from jaxpipe.hydraulics import fastmath
from jaxpipe.hydraulics.pipes import DIAMETER_EXPONENT, Coefficients
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.tables import take
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import current_device, float64_scope, to_device

T = TypeVar("T")

_KNOT_DECIMALS = 9  # of log(diameter); options that agree so far share a knot
_SMALLEST_VALUE = 1e-30  # stands for zero, which has no logarithm


class Knots(NamedTuple):
    """One decision's options by rising diameter. Of several with one diameter, the cheapest stands.

    Each array is (knots,).
    """

    options: np.ndarray  # their numbers
    diameters: np.ndarray  # m
    costs: np.ndarray


def option_diameters(problem: Problem) -> list[np.ndarray]:
    """For each decision, where its options (options,) lie on its axis of diameters."""

    def find() -> list[np.ndarray]:
        return [diameters_on_axis(problem.network, variable) for variable in problem.variables]

    return prepare(problem).cached("axes", find)


def find_knots(problem: Problem) -> list[Knots]:
    """The knots of each decision."""

    def find() -> list[Knots]:
        return list(map(_knots_of, problem.variables, option_diameters(problem)))

    return prepare(problem).cached("knots", find)


def _knots_of(variable: Variable, diameters: np.ndarray) -> Knots:
    # Options go by rising cost, so the first with each diameter is the cheapest.
    _, options = np.unique(np.log(diameters).round(_KNOT_DECIMALS), return_index=True)
    costs = np.array([variable.options[option].cost for option in options])
    return Knots(options=options, diameters=diameters[options], costs=costs)


@pytree
class Relaxation:
    """A model with its pipes and costs as functions of the diameters.

    Each function has a piece between every two knots, and one beyond each end.
    """

    model: Model
    breaks: Array  # (variables, knots) log(diameter); infinite past a variable's last knot
    pipes: Split[PipeValues]  # each value is a Piecewise: log(value) against log(diameter)
    costs: Piecewise  # of each variable, against the diameter


def relax(problem: Problem, precision: Precision = "float32") -> Relaxation:
    """The problem's Relaxation on the current device, which is made on first use."""
    model = model_for(problem, precision)
    key = ("relaxed", precision, current_device())
    return prepare(problem).cached(key, partial(_make_relaxation, problem, model))


class _KnotTable(NamedTuple):
    """The knots of all decisions, as arrays (variables, knots) filled up with each one's last."""

    options: np.ndarray
    diameters: np.ndarray
    costs: np.ndarray
    counts: np.ndarray  # (variables, 1) how many knots are real


def _tabulate_knots(all_knots: list[Knots]) -> _KnotTable:
    counts = np.array([[len(knots.options)] for knots in all_knots])
    width = counts.max()

    def table(rows: list[np.ndarray]) -> np.ndarray:
        return np.array([np.pad(row, (0, width - len(row)), mode="edge") for row in rows])

    return _KnotTable(
        options=table([knots.options for knots in all_knots]),
        diameters=table([knots.diameters for knots in all_knots]),
        costs=table([knots.costs for knots in all_knots]),
        counts=counts,
    )


def _make_relaxation(problem: Problem, model: Model) -> Relaxation:
    knots = _tabulate_knots(find_knots(problem))
    is_real = np.arange(knots.options.shape[1]) < knots.counts
    breaks = np.where(is_real, np.log(knots.diameters), np.inf)
    pipes = prepare(problem).split(_interpolate_pipes(problem, knots))
    costs = through_points(knots.diameters, knots.costs, knots.counts)
    return Relaxation(
        model=model,
        breaks=to_device(breaks, model.dtype),
        pipes=to_device(pipes, model.dtype),
        costs=to_device(costs, model.dtype),
    )


def _interpolate_pipes(problem: Problem, knots: _KnotTable) -> PipeValues:
    """Each value of each of the solver's pipes, as a Piecewise in logarithms."""
    preparation = prepare(problem)
    column = preparation.column
    log_diameters = np.log(knots.diameters)[column]
    decided_ids = {name for variable in problem.variables for name in variable.ids}
    pipe_ids = [problem.network.pipes[link].id for link in preparation.links]
    is_decided = np.array([[name in decided_ids] for name in pipe_ids])

    def interpolate(table: np.ndarray | None, exponent: float) -> Piecewise | None:
        """Beyond the knots, a decided pipe's value goes as the diameter to this exponent."""
        if table is None:
            return None
        at_knots = np.take_along_axis(table, knots.options[column], axis=1)
        log_values = np.log(np.maximum(at_knots, _SMALLEST_VALUE))
        outer_slope = exponent * is_decided
        return through_points(log_diameters, log_values, knots.counts[column], outer_slope)

    tables = preparation.options.tabulate(preparation.numbering.pipes, thin_for_closed=True)
    laws = tables.coefficients
    resistance_exponent = -DIAMETER_EXPONENT[problem.network.headloss]
    coefficients = Coefficients(
        resistance=interpolate(laws.resistance, exponent=resistance_exponent),
        minor=interpolate(laws.minor, exponent=-4),
        roughness=interpolate(laws.roughness, exponent=-1),
        reynolds=interpolate(laws.reynolds, exponent=-1),
    )
    return PipeValues(coefficients, speed=interpolate(tables.speed, exponent=-2))


def relaxed_tile(relaxation: Relaxation, diameters: Array) -> tuple[Tile, Array]:
    """The pipes, and the cost (designs,), of diameters (variables, designs) in metres."""
    log_diameters = fastmath.log(diameters)
    piece = find_pieces(relaxation.breaks, log_diameters)

    def at_diameters(functions: PipeValues, column: Array) -> PipeValues:
        def value(function: Piecewise) -> Array:
            return jnp.exp(value_at(function, take(piece, column), take(log_diameters, column)))

        return jax.tree.map(value, functions, is_leaf=lambda node: isinstance(node, Piecewise))

    column = relaxation.model.column
    pipes = Split(
        looped=at_diameters(relaxation.pipes.looped, column.looped),
        branched=at_diameters(relaxation.pipes.branched, column.branched),
    )
    cost = value_at(relaxation.costs, piece, diameters).sum(axis=0)
    return Tile(pipes, options=None), cost


def over_relaxed(
    relaxation: Relaxation, diameters: Array, summarise: Callable[[Solved], T]
) -> tuple[Array, T]:
    """Solve positive diameters (n, variables) under every case, inside a traced program.

    Returns the costs (n,), and what `summarise` makes of each lane as arrays (n, cases, ...).
    """

    def of_tile(rows: Array) -> tuple[Array, T]:
        tile, cost = relaxed_tile(relaxation, rows.T)
        return cost, over_cases(relaxation.model, tile, summarise)

    return over_tiles(relaxation.model, of_tile, diameters.astype(relaxation.breaks.dtype))


def evaluate_continuous(
    problem: Problem, diameters: ArrayLike, *, precision: Precision = "float32"
) -> Evaluation:
    """As `evaluate`, for diameters (n, decisions) in metres. It works under `jax.grad`.

    A decision that may leave, clean or duplicate a pipe takes an equivalent diameter. Costs run
    straight between the options.
    """
    array = as_rows(problem, diameters, "diameters")
    if not problem.variables:
        raise InputError("the problem has no decisions, and so no diameters.")
    relaxation = relax(problem, precision)
    rows = array.reshape(-1, array.shape[-1])
    if isinstance(array, jax.core.Tracer):
        result = _evaluate_differentiably(relaxation, rows.astype(float))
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


def _evaluate_diameters(relaxation: Relaxation, diameters: Array) -> Evaluation:
    """Evaluate diameters (n, variables). An invalid design is solved with ones, and then marked."""
    valid = _is_diameter(diameters).all(axis=1)
    solvable = jnp.where(valid[:, None], diameters, 1)
    # By "levels" the worst margin is an ordinary reduction, which JAX can differentiate quickly.
    cost, margins = over_relaxed(relaxation, solvable, partial(worst_margins, "levels"))
    return as_evaluation(invalidate(Scores(cost, margins), valid))


_evaluate_tile = Program(_evaluate_diameters)
_evaluate_traced = jax.jit(_evaluate_diameters)


def _evaluate_from_host(relaxation: Relaxation, diameters: np.ndarray) -> Evaluation:
    """Evaluate diameters (n, variables) tile by tile, to NumPy arrays."""
    tiles = whole_tiles(diameters, relaxation.model.designs_per_tile)
    with float64_scope():
        results = [_evaluate_tile(relaxation, tile) for tile in tiles]
    return join_tiles(results, len(diameters))


@jax.custom_vjp
def _evaluate_differentiably(relaxation: Relaxation, diameters: Array) -> Evaluation:
    """Evaluate diameters (n, variables) inside the caller's transformations.

    The backward pass solves again, so that it too is a whole function that `traceable` can wrap.
    """
    return traceable(_evaluate_traced)(relaxation, diameters)


_Inputs = tuple[Relaxation, Array]


def _forward(relaxation: Relaxation, diameters: Array) -> tuple[Evaluation, _Inputs]:
    return _evaluate_differentiably(relaxation, diameters), (relaxation, diameters)


def _backward(inputs: _Inputs, cotangent: Evaluation) -> tuple[None, Array]:
    relaxation, diameters = inputs
    gradient = traceable(_pull_back)(relaxation, diameters, _real_fields(cotangent))
    return None, gradient


_evaluate_differentiably.defvjp(_forward, _backward)


def _real_fields(result: Evaluation) -> tuple[Array, ...]:
    """The fields of an Evaluation that have gradients."""
    return result.cost, result.pressure_margin, result.violation, result.slack


@jax.jit
def _pull_back(relaxation: Relaxation, diameters: Array, cotangents: tuple[Array, ...]) -> Array:
    """The gradient (n, variables) in the diameters, given the cotangents of the real fields."""

    def real_fields(diameters: Array) -> tuple[Array, ...]:
        return _real_fields(_evaluate_diameters(relaxation, diameters))

    values, pull_back = jax.vjp(real_fields, diameters)
    # The caller's precision may not be the model's.
    cotangents = jax.tree.map(lambda given, value: given.astype(value.dtype), cotangents, values)
    (gradient,) = pull_back(cotangents)
    return gradient

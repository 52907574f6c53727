"""Continuous diameters: each decision's options become knots on one axis, with the pipes interpolated between.

The axis is the diameter itself where a decision only sizes or omits. Elsewhere it is the equivalent
diameter: that of one pipe, as rough as the old one, with the capacity that the option gives.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxpipe.evaluation.evaluate import (
    Evaluation,
    Precision,
    as_rows,
    model_for,
    summarise,
    traceable,
    with_leading_shape,
)
from jaxpipe.evaluation.model import Model, prepare
from jaxpipe.evaluation.pipe_tables import THIN, PipeValues, Split, friction
from jaxpipe.evaluation.scoring import (
    Scores,
    Solved,
    Tile,
    invalidate,
    over_cases,
    over_tiles,
    worst_margins,
)
from jaxpipe.evaluation.tiling import join_tiles, whole_tiles
from jaxpipe.hydraulics import fastmath
from jaxpipe.hydraulics.pipes import DIAMETER_EXPONENT, FLOW_EXPONENT, Coefficients, speed_per_flow
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.tables import take
from jaxpipe.network.model import Network, Pipe
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.faults import InputError
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import current_device, float64_scope, to_device

T = TypeVar("T")


class Knots(NamedTuple):
    """One decision's options by rising diameter. Of several with one diameter, the cheapest stands."""

    options: np.ndarray
    diameters: np.ndarray
    costs: np.ndarray


class Line(NamedTuple):
    """A function in pieces: value = offset + slope * x. Each is (rows, pieces)."""

    offset: Any
    slope: Any


@pytree
class Relaxation:
    """There is a piece between each two knots, and one beyond each end."""

    model: Model
    breaks: Array  # (variables, pieces - 1) log(diameter); infinite past a variable's last knot
    pipes: Split[PipeValues]  # Lines of log(value) against log(diameter)
    costs: Line  # against diameter


def option_diameters(problem: Problem) -> list[np.ndarray]:
    """Where each decision's options lie on its axis."""
    return prepare(problem).cached(
        "axes", lambda: [_axis(problem.network, variable) for variable in problem.variables]
    )


def find_knots(problem: Problem) -> list[Knots]:
    def of_variable(variable: Variable, diameters: np.ndarray) -> Knots:
        kept = np.unique(np.log(diameters).round(9), return_index=True)[1]
        return Knots(
            kept, diameters[kept], np.array([variable.options[option].cost for option in kept])
        )

    return prepare(problem).cached(
        "knots", lambda: list(map(of_variable, problem.variables, option_diameters(problem)))
    )


def _axis(network: Network, variable: Variable) -> np.ndarray:
    old = variable.pipes[0]
    if all(option.action in ("size", "omit") for option in variable.options):
        diameters = np.array(
            [option.size.diameter if option.size else 0.0 for option in variable.options]
        )
    else:
        power = FLOW_EXPONENT[network.headloss] / DIAMETER_EXPONENT[network.headloss]
        built = [variable.build(old, option) for option in variable.options]
        capacities = [
            sum(_capacity(network, pipe) for pipe in pair if pipe and not pipe.closed)
            for pair in built
        ]
        diameters = old.diameter * (np.array(capacities) / _capacity(network, old)) ** power
    smallest = diameters[diameters > 0].min() if diameters.any() else old.diameter
    return np.where(diameters > 0, diameters, THIN * smallest)


def _capacity(network: Network, pipe: Pipe) -> float:
    """Flow at a given loss, up to a factor; under Darcy-Weisbach, with the friction at 1 m/s."""
    law = friction(network, pipe.length, pipe.diameter, pipe.roughness)
    factor = 1.0
    if network.headloss == "D-W":
        factor = (
            np.log10(law.roughness + 5.74 / (law.reynolds / speed_per_flow(pipe.diameter)) ** 0.9)
            ** -2
        )
    return float((factor * law.resistance) ** (-1 / FLOW_EXPONENT[network.headloss]))


def relax(problem: Problem, precision: Precision = "float32") -> Relaxation:
    model = model_for(problem, precision)
    return prepare(problem).cached(
        ("relaxed", precision, current_device()), lambda: _relax(problem, model)
    )


def _relax(problem: Problem, model: Model) -> Relaxation:
    preparation, knots = prepare(problem), find_knots(problem)
    width = max(len(knot.options) for knot in knots)
    counts = np.array([[len(knot.options)] for knot in knots])
    options, diameters, costs = (
        np.array([np.pad(row, (0, width - len(row)), "edge") for row in rows])
        for rows in zip(*knots, strict=True)
    )
    x, column = np.log(diameters), preparation.options.column[preparation.links]
    decided = {pipe.id for variable in problem.variables for pipe in variable.pipes}
    free = np.array([[problem.network.pipes[link].id in decided] for link in preparation.links])

    def of_pipes(table: np.ndarray, exponent: float) -> Line:
        """Beyond the knots a value follows its own power of the diameter."""
        y = np.log(np.maximum(np.take_along_axis(table, options[column], 1), 1e-30))
        return _through(x[column], y, counts[column], exponent * free)

    tables = preparation.options.tabulate(preparation.numbering.pipes, thin_for_closed=True)
    exponents = Coefficients(-DIAMETER_EXPONENT[problem.network.headloss], -4, -1, -1)
    lines = (
        None if table is None else of_pipes(table, power)
        for table, power in zip(tables.coefficients, exponents, strict=True)
    )
    pipes = preparation.split(PipeValues(Coefficients(*lines), of_pipes(tables.speed, -2)))
    breaks = np.where(np.arange(width) < counts, x, np.inf)
    return Relaxation(
        model, *to_device((breaks, pipes, _through(diameters, costs, counts, None)), model.dtype)
    )


def _through(x: np.ndarray, y: np.ndarray, counts: np.ndarray, outside: np.ndarray | None) -> Line:
    """Straight pieces through the first `counts` points of each row; by default the end pieces run on."""
    run = np.diff(x)
    slope = np.pad(np.diff(y) / np.where(run > 0, run, 1), ((0, 0), (1, 1)))
    piece = np.arange(slope.shape[1])
    inner = np.take_along_axis(slope, np.clip(piece, 1, np.maximum(counts - 1, 1)), 1)
    slope = inner if outside is None else np.where((piece == 0) | (piece >= counts), outside, slope)
    point = np.maximum(piece - 1, 0)
    return Line(y[:, point] - slope * x[:, point], slope)


def _at(line: Line, piece: Array, x: Array) -> Array:
    offset, slope = (
        jnp.take_along_axis(table, piece, 1, mode="promise_in_bounds") for table in line
    )
    return offset + slope * x


def relaxed_tile(relaxation: Relaxation, diameters: Array) -> tuple[Tile, Array]:
    """The pipes and the cost (designs,) of diameters (variables, designs)."""
    x = fastmath.log(diameters)
    piece = sum((x >= row[:, None]).astype(jnp.int32) for row in relaxation.breaks.T)
    assert isinstance(piece, Array)

    def part(lines: PipeValues, column: Array) -> PipeValues:
        def value(line: Line) -> Array:
            return jnp.exp(_at(line, take(piece, column), take(x, column)))

        return jax.tree.map(value, lines, is_leaf=lambda node: isinstance(node, Line))

    pipes = Split(*map(part, relaxation.pipes, relaxation.model.column))
    return Tile(pipes, None), _at(relaxation.costs, piece, diameters).sum(0)


def over_relaxed(
    relaxation: Relaxation, diameters: Array, summarise: Callable[[Solved], T]
) -> tuple[Array, T]:
    """Cost (n,) and summaries (n, cases) of positive diameters (n, variables)."""

    def of_tile(rows: Array) -> tuple[Array, T]:
        tile, cost = relaxed_tile(relaxation, rows.T)
        return cost, over_cases(relaxation.model, tile, summarise)

    return over_tiles(relaxation.model, of_tile, diameters.astype(relaxation.breaks.dtype))


def _score(relaxation: Relaxation, diameters: Array) -> Evaluation:
    valid = ((diameters > 0) & (diameters < jnp.inf)).all(1)
    # Level by level the worst margin is an ordinary reduction, which JAX can differentiate quickly.
    scores = Scores(
        *over_relaxed(
            relaxation, jnp.where(valid[:, None], diameters, 1), partial(worst_margins, "levels")
        )
    )
    return summarise(invalidate(scores, valid))


_score_now, _score_traced = Program(_score), jax.jit(_score)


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
    relaxation, flat = relax(problem, precision), array.reshape(-1, array.shape[-1])
    if isinstance(array, jax.core.Tracer):
        return with_leading_shape(_differentiable(relaxation, flat.astype(float)), array.shape[:-1])
    if (wrong := np.argwhere(~((flat > 0) & (flat < np.inf)))).size:
        design, column = wrong[0]
        place = f"design {design}, pipe {problem.variables[column].pipes[0].id}"
        raise InputError(
            f"{place}: the diameter must be a positive number, not {flat[design, column]}."
        )
    tiles = whole_tiles(flat.astype(float), relaxation.model.designs_per_tile)
    with float64_scope():
        parts = [_score_now(relaxation, tile) for tile in tiles]
    return with_leading_shape(join_tiles(parts, len(flat)), array.shape[:-1])


def _numbers(result: Evaluation) -> tuple[Array, ...]:
    return result.cost, result.pressure_margin, result.violation, result.slack


@jax.jit
def _pull_back(relaxation: Relaxation, diameters: Array, cotangents: tuple[Array, ...]) -> Array:
    values, pull_back = jax.vjp(
        lambda diameters: _numbers(_score(relaxation, diameters)), diameters
    )
    gradient: Array = pull_back(
        tuple(given.astype(value.dtype) for given, value in zip(cotangents, values, strict=True))
    )[0]
    return gradient


@jax.custom_vjp
def _differentiable(relaxation: Relaxation, diameters: Array) -> Evaluation:
    """The backward pass solves again, so that it too is a whole function that `traceable` can wrap."""
    return traceable(_score_traced)(relaxation, diameters)


_differentiable.defvjp(
    lambda *inputs: (_differentiable(*inputs), inputs),
    lambda inputs, cotangent: (None, traceable(_pull_back)(*inputs, _numbers(cotangent))),
)

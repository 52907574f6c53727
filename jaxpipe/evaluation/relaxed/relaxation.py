"""The problem with continuous diameters, on which gradients are taken.

Each decision's options become knots on its axis of diameters (see `diameter_axis`). Between two
knots, a pipe's values follow a power of the diameter, and the cost follows a straight line.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.evaluation.calling.arguments import Precision, model_for
from jaxpipe.evaluation.kernels.lanes import Outcome
from jaxpipe.evaluation.kernels.option_lookup import Tile
from jaxpipe.evaluation.kernels.solving import outcome_of, over_cases
from jaxpipe.evaluation.kernels.tiling import over_tiles
from jaxpipe.evaluation.prepared.model import Cases, Model
from jaxpipe.evaluation.prepared.pipe_tables import PipeValues, Split
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.relaxed.diameter_axis import (
    KnotTable,
    find_knots,
    tabulate_knots,
)
from jaxpipe.evaluation.relaxed.piecewise import Piecewise, find_pieces, through_points, value_at
from jaxpipe.hydraulics import fastmath
from jaxpipe.hydraulics.pipes import DIAMETER_EXPONENT, Coefficients
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.sparse.gathers import Gather, build_gather
from jaxpipe.hydraulics.sparse.tables import take
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import current_device, to_device

T = TypeVar("T")

_SMALLEST_VALUE = 1e-30  # stands for zero, which has no logarithm


@pytree
class Relaxation:
    """A model with its pipes and costs as functions of the diameters.

    Each function has a piece between every two knots, and one beyond each end.
    """

    model: Model
    breaks: Array  # (variables, knots) log(diameter); infinite past a variable's last knot
    pipes: Split[PipeValues]  # each value is a Piecewise: log(value) against log(diameter)
    to_pipes: Split[Gather]  # from the variables
    costs: Piecewise  # of each variable, against the diameter


def relax(problem: Problem, precision: Precision = "float32") -> Relaxation:
    """The problem's Relaxation on the current device, which is made on first use."""
    model = model_for(problem, precision)
    key = ("relaxed", precision, current_device())
    return prepare(problem).cached(key, partial(_make_relaxation, problem, model))


def _make_relaxation(problem: Problem, model: Model) -> Relaxation:
    knots = tabulate_knots(find_knots(problem))
    is_real = np.arange(knots.options.shape[1]) < knots.counts
    breaks = np.where(is_real, np.log(knots.diameters), np.inf)
    pipes = prepare(problem).split(_interpolate_pipes(problem, knots))
    costs = through_points(knots.diameters, knots.costs, knots.counts)
    to_pipes = jax.tree.map(
        partial(build_gather, model.system.backend, count=len(breaks)),
        prepare(problem).split(prepare(problem).column),
    )
    return Relaxation(
        to_pipes=to_device(to_pipes, model.dtype),
        model=model,
        breaks=to_device(breaks, model.dtype),
        pipes=to_device(pipes, model.dtype),
        costs=to_device(costs, model.dtype),
    )


def _interpolate_pipes(problem: Problem, knots: KnotTable) -> PipeValues:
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

    def at_diameters(functions: PipeValues, to_pipes: Gather) -> PipeValues:
        of_pipes = to_pipes(log_diameters)

        def value(function: Piecewise) -> Array:
            return jnp.exp(value_at(function, take(piece, to_pipes.rows), of_pipes))

        return jax.tree.map(value, functions, is_leaf=lambda node: isinstance(node, Piecewise))

    pipes = Split(*map(at_diameters, relaxation.pipes, relaxation.to_pipes))
    cost = value_at(relaxation.costs, piece, diameters).sum(axis=0)
    return Tile(pipes, options=None, chosen={}), cost


def over_relaxed(
    relaxation: Relaxation,
    diameters: Array,
    summarise: Callable[[Outcome], T],
    solver: Callable[[Model, Tile, Cases], Outcome] = outcome_of,
) -> tuple[Array, T]:
    """Solve positive diameters (n, variables) under every case, inside a traced program.

    Returns the costs (n,), and what `summarise` makes of each lane as arrays (n, cases, ...).
    """

    def of_tile(rows: Array) -> tuple[Array, T]:
        tile, cost = relaxed_tile(relaxation, rows.T)
        return cost, over_cases(relaxation.model, tile, summarise, solver)

    return over_tiles(relaxation.model, of_tile, diameters.astype(relaxation.breaks.dtype))

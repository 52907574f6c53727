"""Designs to costs and margins, tile by tile. Everything here is traced, with float64 allowed."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.model import Bounds, Cases, Model
from jaxpipe.evaluation.pipe_tables import PipeValues
from jaxpipe.hydraulics.solve import solve
from jaxpipe.hydraulics.system import Solution, Status
from jaxpipe.hydraulics.tables import take

T = TypeVar("T")

METRES_PER_RATIO = 10.0  # a velocity or gradient 10% over its limit counts as a metre of head
DOUBT = 0.01  # m; within this of a limit, only float64 decides
ROUNDING = 1e-9  # m; a limit that is met exactly holds

_CUT_OFF_DEFICIT = 1e3  # m, at least
_SMALLEST_TILE = 128


class Margins(NamedTuple):
    """Each is (designs, cases). Where a solve failed, the first two are -inf."""

    pressure: Array  # m over the minimum pressure or head, at the worst junction
    slack: Array  # m; the smallest margin of any limit
    deficit: Array  # m; the worst violation of each kind of limit, summed
    status: Array
    iterations: Array


class Scores(NamedTuple):
    cost: Array  # (designs,) float64
    margins: Margins

    @property
    def slack(self) -> Array:
        return self.margins.slack.min(-1)

    @property
    def deficit(self) -> Array:
        return self.margins.deficit.sum(-1)


def look_up(table: Array, options: Array) -> Array:
    """table[row, options[row, lane]]"""
    return jnp.take_along_axis(table, options, axis=1, mode="promise_in_bounds", wrap_negative_indices=False)


def pipe_values(model: Model, options: Array) -> PipeValues:
    """From option numbers (variables, designs) that are in range."""
    if not len(options):
        options = jnp.zeros((1, options.shape[1]), options.dtype)
    chosen = take(options, model.column).astype(jnp.int32)
    values: PipeValues = jax.tree.map(lambda table: look_up(table, chosen), model.pipes)
    return values


def design_cost(model: Model, options: Array) -> Array:
    return look_up(model.costs, options.astype(jnp.int32)).sum(0)


def solve_cases(model: Model, pipes: PipeValues, cases: Cases) -> tuple[Solution, list[Array | None]]:
    """One group of cases. Returns lanes case by case, with the margins (rows, lanes) of the four Bounds."""
    if model.cases_per_tile > 1:
        designs = pipes.speed.shape[1]
        cases = jax.tree.map(lambda array: jnp.repeat(array, designs, axis=1), cases)
        pipes = jax.tree.map(lambda array: jnp.tile(array, (1, model.cases_per_tile)), pipes)
    coefficients = pipes.coefficients
    if cases.closed is not None:
        closed = cases.closed if coefficients.closed is None else cases.closed | coefficients.closed
        coefficients = coefficients._replace(closed=jnp.broadcast_to(closed, pipes.speed.shape))
    solution = solve(model.system, coefficients, cases.loads)
    return solution, _limit_margins(cases.bounds, solution, pipes.speed, coefficients.closed)


def _limit_margins(bounds: Bounds, solution: Solution, speed: Array, closed: Array | None) -> list[Array | None]:
    def at_junctions(margin: Array) -> Array:
        return margin if solution.supplied is None else jnp.where(solution.supplied, margin, jnp.inf)

    def in_pipes(ratio: Array) -> Array:
        return METRES_PER_RATIO * (1 - (ratio if closed is None else jnp.where(closed, 0, ratio)))

    return [
        None if bounds.floor is None else at_junctions(solution.head - bounds.floor),
        None if bounds.ceiling is None else at_junctions(bounds.ceiling - solution.head),
        None if bounds.per_velocity is None else in_pipes(abs(solution.flow[: len(speed)]) * speed * bounds.per_velocity),
        None if bounds.per_loss is None else in_pipes(abs(solution.loss) * bounds.per_loss),
    ]


def worst_margins(solution: Solution, margins: list[Array | None]) -> Margins:
    """Each is (lanes,) here."""
    unlimited = jnp.full(solution.status.shape, jnp.inf, solution.head.dtype)
    worst = [unlimited if margin is None else margin.min(0) for margin in margins]
    slack = reduce(jnp.minimum, worst)
    deficit = reduce(jnp.add, [jnp.maximum(-margin, 0) for margin in worst])
    status = jnp.where(deficit < jnp.inf, solution.status, jnp.maximum(solution.status, int(Status.NOT_FINITE)))
    solved, failed = status == int(Status.CONVERGED), unlimited
    if solution.supplied is not None:
        # Heads sink in step with the demand that is cut off, which tells a search how far off it is.
        sunk = lax.stop_gradient(_CUT_OFF_DEFICIT + jnp.maximum(-solution.head.min(0), 0))
        failed = jnp.where((status == int(Status.CUT_OFF)) & (sunk < jnp.inf), sunk, failed)
    return Margins(
        jnp.where(solved, worst[0], -jnp.inf),
        jnp.where(solved, slack, -jnp.inf),
        jnp.where(solved, deficit, failed),
        status,
        solution.iterations,
    )


def over_cases(model: Model, pipes: PipeValues, summarise: Callable[[Solution, list[Array | None]], T]) -> T:
    """Solve every case of one tile's designs. `summarise` gives (lanes,) arrays, returned as (designs, cases)."""
    designs = pipes.speed.shape[1]
    by_group = lax.map(lambda cases: summarise(*solve_cases(model, pipes, cases)), model.cases)
    result: T = jax.tree.map(lambda array: array.reshape(-1, designs)[: model.case_count].T, by_group)
    return result


def over_tiles(model: Model, function: Callable[[Array], T], designs: Array, count: Array | None = None) -> T:
    """Map a function of (variables, tile's designs) over designs (n, variables), or over the first `count`."""
    total = max(len(designs), 1)
    tiles = -(-total // model.designs_per_tile)
    step = max(1, 32 // model.cases_per_tile)
    width = -(-total // (tiles * step)) * step
    width = min(model.designs_per_tile, max(width, _SMALLEST_TILE // model.cases_per_tile))
    padded = jnp.pad(designs, ((0, tiles * width - len(designs)), (0, 0)), "edge" if len(designs) else "constant")
    tiled = padded.reshape(tiles, width, designs.shape[1])
    if count is None:
        results = lax.map(lambda tile: function(tile.T), tiled)
    else:

        def fill(tile: Array, results: T) -> T:
            new: T = jax.tree.map(lambda all_, one: all_.at[tile].set(one), results, function(tiled[tile].T))
            return new

        shapes = jax.eval_shape(function, tiled[0].T)
        blank = jax.tree.map(lambda shape: jnp.zeros((tiles, *shape.shape), shape.dtype), shapes)
        results = lax.fori_loop(0, (count + width - 1) // width, fill, blank)
    result: T = jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[: len(designs)], results)
    return result


def invalidate(scores: Scores, valid: Array) -> Scores:
    failed = Margins(-jnp.inf, -jnp.inf, jnp.inf, int(Status.INVALID_DESIGN), 0)  # type: ignore[arg-type]
    margins = jax.tree.map(lambda value, failure: jnp.where(valid[:, None], value, failure), scores.margins, failed)
    return Scores(jnp.where(valid, scores.cost, jnp.inf), margins)


@jax.jit
def score_tile(model: Model, options: Array) -> Scores:
    last = model.option_counts - 1
    clipped = jnp.clip(options, 0, last)
    scores = Scores(design_cost(model, clipped), over_cases(model, pipe_values(model, clipped), worst_margins))
    return invalidate(scores, (clipped == options).all(0))


def score(model: Model, designs: Array, count: Array | None = None) -> Scores:
    """Score designs (n, variables), or only the first `count` of them."""
    return over_tiles(model, lambda options: score_tile(model, options), designs, count)

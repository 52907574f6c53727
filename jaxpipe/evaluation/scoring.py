"""Designs to costs and margins, tile by tile. Everything here is traced, with float64 allowed."""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.margins import LocalMargins, local_margins
from jaxpipe.evaluation.model import MANY_CASES, Cases, Model
from jaxpipe.evaluation.pipe_tables import PipeValues, Split
from jaxpipe.hydraulics.pipes import Coefficients, loss_law, roughened
from jaxpipe.hydraulics.solve import solve
from jaxpipe.hydraulics.status import SHUT
from jaxpipe.hydraulics.supply import supplied_junctions
from jaxpipe.hydraulics.system import Solution, Status
from jaxpipe.hydraulics.tables import Backend, fold_rows, lowest, map_rows, take

T = TypeVar("T")


_CUT_OFF_DEFICIT = 1e3  # m, at least
_MOST_SELECTED = 32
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


class Tile(NamedTuple):
    """The pipes of a tile's designs."""

    pipes: Split[PipeValues]  # (pipes, designs)
    options: Array | None  # (variables, designs), where the designs are discrete


class Solved(NamedTuple):
    """A tile under one group of cases. Lanes go case by case."""

    solution: Solution
    pipes: Split[PipeValues]  # (pipes, lanes) as the cases leave them
    flow: Split[Array]  # (pipes, lanes)
    loss: Split[Array]
    supplied: Array | None  # (junctions, lanes); None where no closure can cut a junction off
    margins: LocalMargins


def look_up(model: Model, table: Array, options: Array, column: Array) -> Array:
    """table[row, options[column[row], lane]]. An option number out of range stands for another."""
    last = model.costs.shape[1] - 2
    return map_rows(
        model.system.backend,
        lambda row: _entry(table, row, take(options, take(column, row)), last),
        len(table),
    )


def _entry(table: Array, row: Array, option: Array, last: int) -> Array:
    if not len(table):
        return jnp.zeros(option.shape, table.dtype)
    if option.dtype.itemsize > 4:
        option = jnp.where(option == option.astype(jnp.int32), option, -1)
    option = lax.bitcast_convert_type(
        option.astype(jnp.int32), jnp.uint32
    )  # a negative number turns huge
    if row.ndim == 0 and last < _MOST_SELECTED:
        # A tree of selects on the option's bits vectorises, and a gather does not.
        option, values = jnp.minimum(option, last), list(take(table, row)[: last + 1])
        for bit in range(last.bit_length()):
            odd = option & (1 << bit) != 0
            values = [
                jnp.where(odd, values[min(k + 1, len(values) - 1)], values[k])
                for k in range(0, len(values), 2)
            ]
        return jnp.broadcast_to(values[0], option.shape)
    flat = jnp.minimum(option, last).astype(jnp.int32) + table.shape[1] * row[..., None]
    return table.ravel().at[flat].get(mode="promise_in_bounds", wrap_negative_indices=False)


def discrete_tile(model: Model, options: Array) -> Tile:
    """From option numbers (variables, designs)."""
    options = options if len(options) else jnp.zeros((1, options.shape[1]), options.dtype)
    parts = (
        jax.tree.map(partial(look_up, model, options=options, column=column), tables)
        for tables, column in zip(model.pipes, model.column, strict=True)
    )
    return Tile(Split(*parts), options)


def design_cost(model: Model, options: Array) -> Array:
    """Infinite where an option number (variables, designs) is out of range."""
    past = model.costs.shape[1] - 1
    return fold_rows(
        model.system.backend,
        "sum",
        lambda row: _entry(model.costs, row, take(options, row), past),
        len(options),
    )


def solve_cases(model: Model, tile: Tile, cases: Cases) -> Solved:
    formula, pipes, looped = model.system.formula, tile.pipes, len(model.column.looped)
    if model.cases_per_tile > 1:
        designs = pipes.looped.speed.shape[1]
        cases = jax.tree.map(lambda array: jnp.repeat(array, designs, axis=1), cases)
        pipes = jax.tree.map(lambda array: jnp.tile(array, (1, model.cases_per_tile)), pipes)
    loads, closed = (
        cases.loads,
        Split(None, None) if cases.closed is None else jnp.split(cases.closed, [looped]),
    )
    coefficients = Split(
        *(_also_closed(part.coefficients, rows) for part, rows in zip(pipes, closed, strict=True))
    )
    if cases.roughness is not None:
        coefficients = Split(
            *map(partial(roughened, formula), coefficients, jnp.split(cases.roughness, [looped]))
        )

    if tile.options is not None and model.cases_per_tile == 1 and cases.roughness is None:
        # At a fixed flow there are fewer options than designs to work the law out for.
        per_option = loss_law(
            formula, _also_closed(model.pipes.branched.coefficients, closed[1]), loads.branched_flow
        )[0]
        branched_loss = look_up(
            model, per_option * loads.branched_flow, tile.options, model.column.branched
        )
    else:
        branched_loss = (
            loss_law(formula, coefficients.branched, loads.branched_flow)[0] * loads.branched_flow
        )
    solution = solve(model.system, coefficients.looped, branched_loss, loads)

    supplied = None
    if model.system.supply:
        is_open = [
            jnp.ones(part.resistance.shape, bool) if part.closed is None else ~part.closed
            for part in coefficients
        ]
        if solution.non_pipes and solution.non_pipes.switches:
            is_open.append(solution.non_pipes.switches.status > SHUT)
        supplied = supplied_junctions(model.system.supply, jnp.concatenate(is_open))
        cut_off = (loads.has_demand & ~supplied).any(0) & (solution.status == int(Status.CONVERGED))
        solution = solution._replace(
            status=jnp.where(cut_off, int(Status.CUT_OFF), solution.status)
        )

    flow = Split(solution.flow, jnp.broadcast_to(loads.branched_flow, branched_loss.shape))
    loss = Split(solution.loss, branched_loss)
    margins = local_margins(
        cases.limits,
        head=solution.head,
        velocity=Split(flow.looped * pipes.looped.speed, flow.branched * pipes.branched.speed),
        loss=loss,
        supplied=supplied,
        closed=Split(coefficients.looped.closed, coefficients.branched.closed),
    )
    pipes = Split(
        *(part._replace(coefficients=law) for part, law in zip(pipes, coefficients, strict=True))
    )
    return Solved(solution, pipes, flow, loss, supplied, margins)


def _also_closed(pipes: Coefficients, closed: Array | None) -> Coefficients:
    if closed is None:
        return pipes
    either = closed if pipes.closed is None else closed | pipes.closed
    return pipes._replace(closed=jnp.broadcast_to(either, pipes.resistance.shape))


def worst_margins(backend: Backend, solved: Solved) -> Margins:
    """Each is (lanes,) here."""
    solution = solved.solution
    unlimited = jnp.full(solution.status.shape, jnp.inf, solution.head.dtype)
    worst = {
        name: reduce(jnp.minimum, [lowest(backend, block) for block in blocks])
        for name, blocks in solved.margins.by_check().items()
    }
    worst.setdefault("floor", unlimited)
    slack = reduce(jnp.minimum, worst.values())
    deficit = reduce(jnp.add, [jnp.maximum(-margin, 0) for margin in worst.values()])
    status = jnp.where(
        deficit < jnp.inf, solution.status, jnp.maximum(solution.status, int(Status.NOT_FINITE))
    )
    converged, failed = status == int(Status.CONVERGED), unlimited
    if solved.supplied is not None:
        # Heads sink in step with the demand that is cut off, which tells a search how far off it is.
        sunk = lax.stop_gradient(_CUT_OFF_DEFICIT + jnp.maximum(-solution.head.min(0), 0))
        failed = jnp.where((status == int(Status.CUT_OFF)) & (sunk < jnp.inf), sunk, failed)
    return Margins(
        jnp.where(converged, worst["floor"], -jnp.inf),
        jnp.where(converged, slack, -jnp.inf),
        jnp.where(converged, deficit, failed),
        status,
        solution.iterations,
    )


def or_zeros(wanted: Array, function: Callable[[Any], T], argument: Any) -> T:
    """`function(argument)`, or zeros of its shapes without the work."""
    skipped = jax.tree.map(
        lambda shape: jnp.zeros(shape.shape, shape.dtype), jax.eval_shape(function, argument)
    )
    return lax.cond(wanted, function, lambda _: skipped, argument)


def over_cases(model: Model, tile: Tile, summarise: Callable[[Solved], T]) -> T:
    """Solve one tile's designs case by case. `summarise` gives (lanes, ...), returned as (designs, cases, ...).

    A case that the model skips has zeros.
    """
    designs = tile.pipes.looped.speed.shape[1]

    def of_group(cases: Cases) -> T:
        return summarise(solve_cases(model, tile, cases))

    def if_wanted(group: tuple[Array, Cases]) -> T:
        if model.groups is None:
            return of_group(group[1])
        return or_zeros(group[0] < model.groups, of_group, group[1])

    def by_design(array: Array) -> Array:
        return array.reshape(-1, designs, *array.shape[2:])[: model.case_count].swapaxes(0, 1)

    # Under many cases a gradient solves each again, since keeping them all would take gigabytes.
    solve_group = jax.checkpoint(if_wanted) if model.case_count >= MANY_CASES else if_wanted
    return jax.tree.map(
        by_design, lax.map(solve_group, (jnp.arange(len(model.cases.loads.rise)), model.cases))
    )


def over_tiles(
    model: Model, function: Callable[[Array], T], designs: Array, count: Array | None = None
) -> T:
    """Map a function over tiles of the rows of `designs`, or of only the first `count` of them."""
    total = max(len(designs), 1)
    tiles = -(-total // model.designs_per_tile)
    step = max(1, 32 // model.cases_per_tile)
    width = -(-total // (tiles * step)) * step
    width = min(model.designs_per_tile, max(width, _SMALLEST_TILE // model.cases_per_tile))
    padded = jnp.pad(
        designs, ((0, tiles * width - len(designs)), (0, 0)), "edge" if len(designs) else "constant"
    )
    tiled = padded.reshape(tiles, width, designs.shape[1])
    if count is None:
        results = lax.map(function, tiled)
    else:

        def fill(tile: Array, results: T) -> T:
            return jax.tree.map(
                lambda all_, one: lax.dynamic_update_index_in_dim(
                    all_, one, tile, 0, allow_negative_indices=False
                ),
                results,
                function(take(tiled, tile)),
            )

        shapes = jax.eval_shape(function, tiled[0])
        blank = jax.tree.map(lambda shape: jnp.zeros((tiles, *shape.shape), shape.dtype), shapes)
        results = lax.fori_loop(0, (count + width - 1) // width, fill, blank)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:])[: len(designs)], results)


def invalidate(scores: Scores, valid: Array) -> Scores:
    failed = Margins(-jnp.inf, -jnp.inf, jnp.inf, int(Status.INVALID_DESIGN), 0)  # type: ignore[arg-type]
    margins = jax.tree.map(
        lambda value, failure: jnp.where(valid[:, None], value, failure), scores.margins, failed
    )
    return Scores(jnp.where(valid, scores.cost, jnp.inf), margins)


@jax.jit
def score_tile(model: Model, options: Array) -> Scores:
    cost = design_cost(model, options)
    margins = over_cases(
        model, discrete_tile(model, options), partial(worst_margins, model.system.backend)
    )
    if model.groups is not None:
        solved = jnp.arange(model.case_count) < model.groups * model.cases_per_tile
        margins = margins._replace(slack=jnp.where(solved, margins.slack, jnp.inf))
    return invalidate(Scores(cost, margins), cost < jnp.inf)


def score(model: Model, designs: Array) -> Scores:
    """Score designs (n, variables)."""
    return over_tiles(model, lambda tile: score_tile(model, tile.T), designs)


def score_packed(model: Model, words: Array, count: Array) -> Scores:
    """Score the first `count` designs, given as int8 or int16 rows viewed as int32.

    XLA's CPU back end transposes one element at a time, so this way is up to four times as fast.
    """
    dtype = option_dtype(model)

    def score_words(tile: Array) -> Scores:
        rows = map_rows(model.system.backend, lambda column: tile[:, column].T, tile.shape[1])
        shifts = jnp.arange(0, 32, np.iinfo(dtype).bits, dtype=jnp.int32)[:, None]
        return score_tile(
            model,
            (rows[:, None] >> shifts).astype(dtype).reshape(-1, len(tile))[: len(model.costs)],
        )

    return over_tiles(model, score_words, words, count)


def option_dtype(model: Model) -> Any:
    return np.int8 if model.costs.shape[1] <= np.iinfo(np.int8).max else np.int16

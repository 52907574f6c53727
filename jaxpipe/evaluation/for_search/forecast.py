"""What every one-rung move would do to a design's limits, from one adjoint solve.

The limits are weighted into one sum, the weighted violation, in which the tightest count most. The
adjoint solve gives its exact price for a metre of loss in each pipe. The loss that a finite move
adds comes from the pipe's own law against the rest of the network, linearised: a pipe in a tree
keeps its flow, and a narrow one among wide ones keeps the head across it.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.for_search.telescoping import added_excess, find_neighbours
from jaxpipe.evaluation.kernels.lanes import Solved, repeat_for_cases, repeat_for_designs
from jaxpipe.evaluation.kernels.margins import CHECKS, Check, Reading
from jaxpipe.evaluation.kernels.option_lookup import discrete_tile, look_up
from jaxpipe.evaluation.kernels.scoring import worst_margins
from jaxpipe.evaluation.kernels.solving import solve_cases
from jaxpipe.evaluation.prepared.model import Cases, InflowLimit, Model
from jaxpipe.evaluation.prepared.pipe_tables import Split
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.builders.system import build_system_inversion
from jaxpipe.hydraulics.period.run import tank_inflows
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.sensitivity import Effects, respond
from jaxpipe.hydraulics.sparse.linear import Inversion
from jaxpipe.hydraulics.sparse.tables import Table, fold_rows, multiply, pack, take
from jaxpipe.hydraulics.system import Status
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import to_device

T = TypeVar("T")

# While repairing, the limits that hold keep this share of their weight, so that a design which
# turns out to be repaired has a forecast too.
_HOLDING_WEIGHT = 1e-6
_CUT_OFF_WEIGHT = 1e6  # of a metre of deficit where a demand is cut off
_CLOSED_RESISTANCE = 1e6  # times that of the pipe's narrowest size
_GROWTH_RANGE = (1e-12, 1e12)  # keeps the factors of a move finite in float32
_UNSOLVED = 1e20  # m of violation


class UpDown(NamedTuple, Generic[T]):
    """Something about moving one rung up, and the same about moving one rung down."""

    up: T
    down: T


class Move(NamedTuple):
    """The factors by which a move changes each pipe: (pipes, rungs), or (pipes, designs)."""

    resistance: Array
    speed: Any  # of velocity over flow; None where no velocity is limited
    bore: Any  # not a factor, but the new bore; None without telescoping


@pytree
class Forecaster:
    """A model whose options are rungs, and the tables for forecasts on it."""

    model: Model  # a search gives it the cases to solve, and `groups_solved`
    inversion: Inversion
    moves: UpDown[Split[Move]]
    extra_costs: UpDown[Array]  # (variables, rungs); NaN for a move off the ladder
    into_variables: Table  # sums each variable's pipes


class Weighting(NamedTuple):
    """How the limits are weighted for each design. Each array is (designs,)."""

    softness: Array  # m; a limit with this much to spare weighs a quarter of one with none
    repairing: Array  # if so, the weighted violation is the plain sum of the violations
    allowance: Array  # m by which a limit may be missed, since float32 may be wrong by that


class Forecast(NamedTuple):
    """How far some designs break their limits, and what each move from them would change."""

    violation: Array  # (designs,) m, summed over places and cases
    effects: UpDown[Array]  # (variables, designs) what each move adds to the weighted violation


def make_forecaster(
    problem: Problem, *, options: np.ndarray, top: np.ndarray, cases_per_tile: int = 1
) -> Forecaster:
    """`options` (variables, rungs) are the ladders, each padded with its `top` rung's option."""
    preparation = prepare(problem)
    whole = preparation.model()
    without_cases = replace(
        whole,
        cases=None,  # type: ignore[arg-type]
        case_count=0,
        cases_per_tile=cases_per_tile,
        designs_per_tile=whole.lanes // cases_per_tile,
    )
    model = preparation.on_rungs(without_cases, options)
    # No one move mends a count of sizes. The ladders see to that, and the judge checks it.
    by_option = {name: one for name, one in model.extras.by_option.items() if name != "max_sizes"}
    model = replace(model, extras=model.extras._replace(by_option=by_option))
    backend = model.system.backend

    pipes = preparation.pipes_on_rungs(options)
    resistance = pipes.coefficients.resistance
    if pipes.coefficients.closed is not None:
        closed = _CLOSED_RESISTANCE * resistance
        resistance = np.where(pipes.coefficients.closed, closed, resistance)
    speed = pipes.speed if preparation.limits_on("velocity") else None
    costs = np.take_along_axis(preparation.costs, options, axis=1)

    def move(rungs: int) -> Split[Move]:
        factors = jax.tree.map(partial(_growth, rungs=rungs), Move(resistance, speed, bore=None))
        if bores := by_option.get("telescoping"):
            factors = factors._replace(bore=_shifted(np.asarray(bores.table), rungs))
        return preparation.split(factors)

    moves = UpDown(up=move(+1), down=move(-1))
    extra = UpDown(up=_extra_cost(costs, top, rungs=+1), down=_extra_cost(costs, top, rungs=-1))
    decided = np.flatnonzero(preparation.options.has_choice[preparation.links])
    inversion = partial(build_system_inversion, preparation.numbering, backend)
    return Forecaster(
        model=model,
        inversion=to_device(preparation.cached(("inversion", backend), inversion), model.dtype),
        moves=to_device(moves, model.dtype),
        extra_costs=to_device(extra, np.float32),
        into_variables=to_device(
            pack(backend, preparation.column[decided], decided, weight=1.0), np.float32
        ),
    )


def _shifted(table: np.ndarray, rungs: int) -> np.ndarray:
    """Each entry of a table (rows, rungs) replaced by the one so many rungs on, or the last."""
    count = table.shape[1]
    return table[:, np.clip(np.arange(count) + rungs, 0, count - 1)]


def _growth(table: np.ndarray, rungs: int) -> np.ndarray:
    """The factor by which each entry of a table (rows, rungs) grows on moving so many rungs."""
    return np.clip(_shifted(table, rungs) / table, *_GROWTH_RANGE)


def _extra_cost(costs: np.ndarray, top: np.ndarray, rungs: int) -> np.ndarray:
    """What moving so many rungs adds to the costs (variables, rungs); NaN if off the ladder."""
    reached = np.arange(costs.shape[1]) + rungs
    on_ladder = (reached >= 0) & (reached <= top[:, None])
    return np.where(on_ladder, _shifted(costs, rungs) - costs, np.nan)


def extra_costs(forecaster: Forecaster, rungs: Array) -> UpDown[Array]:
    """What each move from designs (variables, designs) costs; NaN where there is no such rung."""
    column = jnp.arange(len(rungs), dtype=jnp.int32)
    at_rungs = partial(look_up, forecaster.model, options=rungs, column=column)
    return jax.tree.map(at_rungs, forecaster.extra_costs)


def highest_over_variables(
    forecaster: Forecaster, score: Callable[[Array, T], Array], arrays: T
) -> Array:
    """Each design's highest `score(variable, its rows)`, where `arrays` are (variables, designs).

    On a CPU this takes one variable at a time, so that no score is ever stored.
    """

    def of_variable(variable: Array) -> Array:
        return score(variable, jax.tree.map(lambda array: take(array, variable), arrays))

    variables = len(forecaster.extra_costs.up)
    return fold_rows(forecaster.model.system.backend, "max", of_variable, variables)


def forecast(forecaster: Forecaster, rungs: Array, weighting: Weighting) -> Forecast:
    """Solve designs (variables, designs) under the model's cases, and forecast every move."""
    by_pipe = _sum_over_cases(forecaster, rungs, weighting)
    is_repaired = weighting.repairing & (by_pipe.violation == 0)
    scale = jnp.where(is_repaired, jnp.float32(1 / _HOLDING_WEIGHT), 1)

    def by_variable(effects: Array) -> Array:
        return scale * multiply(forecaster.into_variables, effects, len(rungs))

    return Forecast(by_pipe.violation, effects=jax.tree.map(by_variable, by_pipe.effects))


def _sum_over_cases(forecaster: Forecaster, rungs: Array, weighting: Weighting) -> Forecast:
    """As `forecast`, but the effects are (pipes, designs)."""
    model = forecaster.model
    tile = discrete_tile(model, rungs)

    def summed_over_cases(rows: Array) -> Array:
        return rows.reshape(*rows.shape[:-1], model.cases_per_tile, -1).sum(axis=-2)

    moves = UpDown(*(_moves_from(model, tables, rungs) for tables in forecaster.moves))
    moves_by_lane = repeat_for_cases(moves, model.cases_per_tile)
    weighting_by_lane = repeat_for_cases(weighting, model.cases_per_tile)

    def of_group(group: Array) -> Forecast:
        cases = jax.tree.map(lambda rows: take(rows, group), model.cases)
        solved = solve_cases(model, tile, cases)
        cases = repeat_for_designs(cases, tile.design_count)
        by_lane = Forecast(
            violation=_violation(model, solved, weighting_by_lane),
            effects=_move_effects(forecaster, solved, cases, moves_by_lane, weighting_by_lane),
        )
        return jax.tree.map(summed_over_cases, by_lane)

    def add_group(group: Array, sums: Forecast) -> Forecast:
        return jax.tree.map(jnp.add, sums, of_group(group))

    if model.case_count <= model.cases_per_tile:
        return of_group(jnp.int32(0))
    designs = rungs.shape[1]
    pipes = len(model.column.looped) + len(model.column.branched)
    no_effect = jnp.zeros((pipes, designs), jnp.float32)
    nothing = Forecast(jnp.zeros(designs, jnp.float32), UpDown(no_effect, no_effect))
    return lax.fori_loop(0, model.groups_solved, add_group, nothing)


def _moves_from(model: Model, tables: Split[Move], rungs: Array) -> Split[Move]:
    """Look up each pipe's factors for a move one way, from designs (variables, designs)."""

    def at_rungs(move: Move, column: Array) -> Move:
        return jax.tree.map(partial(look_up, model, options=rungs, column=column), move)

    return Split(*map(at_rungs, tables, model.column))


def _violation(model: Model, solved: Solved, weighting: Weighting) -> Array:
    """The violations beyond the allowance, summed over all places (lanes,)."""
    backend = model.system.backend
    status = solved.solution.status
    is_cut_off = status == int(Status.CUT_OFF)

    def beyond_allowance(margins: Array, row: Array) -> Array:
        return jnp.maximum(-take(margins, row) - weighting.allowance, 0)

    total = jnp.zeros(status.shape, solved.solution.head.dtype)
    for block in solved.margins.blocks():
        total += fold_rows(backend, "sum", partial(beyond_allowance, block), len(block))
    if solved.supplied is not None:
        # Cut off is worse than any supplied design, and less bad the less demand it is.
        deficit = worst_margins(backend, solved.outcome).deficit
        total = jnp.where(is_cut_off, _CUT_OFF_WEIGHT * deficit, total)
    is_solved = (status == int(Status.CONVERGED)) | is_cut_off
    return jnp.where(is_solved & (total < _UNSOLVED), total, _UNSOLVED).astype(jnp.float32)


def _weight(margin: Array, weighting: Weighting) -> Array:
    """What a metre less of each margin adds to the weighted violation."""
    nearness = weighting.softness / (jnp.maximum(margin, 0) + weighting.softness)
    weight = nearness * nearness / weighting.softness
    is_broken = margin < -weighting.allowance
    return jnp.where(weighting.repairing, is_broken + _HOLDING_WEIGHT * weight, weight)


def _move_effects(
    forecaster: Forecaster,
    solved: Solved,
    cases: Cases,
    moves: UpDown[Split[Move]],
    weighting: Weighting,
) -> UpDown[Array]:
    """For each way to move, what it adds to the weighted violation (pipes, lanes)."""
    looped_margins = _pipe_margins(solved, "looped")
    branched_margins = _pipe_margins(solved, "branched")
    solution = solved.solution
    weights = Effects(
        head=_head_derivative(forecaster.model, solved, weighting),
        flow=_pipe_derivative(looped_margins, "velocity", solution.flow, weighting),
        loss=_pipe_derivative(looped_margins, "loss", solution.loss, weighting),
        non_pipe_flow=_non_pipe_derivative(forecaster.model, solved, cases.inflow_limit, weighting),
        non_pipe_loss=None,
    )
    response = respond(
        forecaster.model.system,
        solved.pipes.looped.coefficients,
        solution,
        weights,
        forecaster.inversion,
    )
    looped = _PipeState(
        margins=looped_margins,
        loss=solved.loss.looped,
        price=response.looped,
        leverage=response.leverage,
    )
    own_price = _pipe_derivative(branched_margins, "loss", solved.loss.branched, weighting)
    branched = _PipeState(
        margins=branched_margins,
        loss=solved.loss.branched,
        price=response.branched + own_price,
        leverage=None,
    )

    neighbours = None
    if solved.links and (meetings := forecaster.model.extras.telescoping):
        neighbours = find_neighbours(meetings, cases.extras, solved.links)

    def effect(move: Split[Move]) -> Array:
        in_loops = _move_effect(looped, move.looped, weighting)
        in_branches = _move_effect(branched, move.branched, weighting)
        effects = jnp.concatenate([in_loops, in_branches])
        if neighbours is None:
            return effects
        added = added_excess(neighbours, jnp.concatenate([move.looped.bore, move.branched.bore]))
        weight = jnp.where(weighting.repairing, 1, 1 / weighting.softness)
        return effects + (weight * added).astype(effects.dtype)

    return UpDown(up=effect(moves.up), down=effect(moves.down))


class _PipeState(NamedTuple):
    """The looped pipes, or the branched ones, before a move. Each array is (pipes, lanes)."""

    margins: list[tuple[Check, Array]]
    loss: Array
    price: Array  # what a metre more of loss adds to the weighted violation
    leverage: Array | None  # as in a Response; None where the flow cannot change


def _pipe_margins(solved: Solved, part: Literal["looped", "branched"]) -> list[tuple[Check, Array]]:
    """Each check on pipes, with its margins (pipes, lanes) in one part of the network."""
    found = []
    for name, parts in solved.margins.in_pipes.items():
        check = CHECKS[name]
        margin = getattr(parts, part)
        # An infinite margin means no limit. As a pipe at rest, it adds nothing, and no NaN either.
        found.append((check, jnp.where(margin == jnp.inf, check.margin_at_rest, margin)))
    return found


def _head_derivative(model: Model, solved: Solved, weighting: Weighting) -> Array:
    """The derivative of the weighted violation in each junction's head."""
    solution = solved.solution
    derivative = jnp.zeros_like(solution.head)
    for name, margin in solved.margins.at_junctions.items():
        derivative -= CHECKS[name].sign * _weight(margin, weighting)
    if (of_ratings := solved.margins.elsewhere.get("pressure_rating")) is not None:
        weight = _weight(of_ratings, weighting).astype(derivative.dtype)
        derivative = derivative.at[model.extras.rated_junctions].add(weight)
    if solved.supplied is not None:
        is_cut_off = ~solved.supplied & (solution.status == int(Status.CUT_OFF))
        derivative -= jnp.where(is_cut_off, _CUT_OFF_WEIGHT, 0)
    return derivative


def _non_pipe_derivative(
    model: Model, solved: Solved, limit: InflowLimit | None, weighting: Weighting
) -> Array | None:
    """The derivative of the weighted violation in each non-pipe's `flow`, through the tanks."""
    non_pipes = solved.solution.non_pipes
    timeline = model.timeline
    if not (non_pipes and limit and timeline):
        return None
    per_inflow = -_weight(solved.margins.elsewhere["inflow"], weighting) * limit.metres_per_flow
    inflows_at = jax.linear_transpose(
        lambda flow: tank_inflows(timeline, non_pipes._replace(flow=flow)), non_pipes.flow
    )
    (per_flow,) = inflows_at(per_inflow)
    return per_flow


def _pipe_derivative(
    margins: list[tuple[Check, Array]], reading: Reading, value: Array, weighting: Weighting
) -> Array:
    """The derivative of the weighted violation in each pipe's `value`, through one reading.

    The reading must be proportional to the value, as a velocity is to the flow.
    """
    derivative = jnp.zeros_like(value)
    for check, margin in margins:
        if check.reads == reading:
            per_doubling = _weight(margin, weighting) * (check.margin_at_rest - margin)
            derivative += per_doubling / jnp.where(value == 0, 1, value)
    return derivative


def _move_effect(pipes: _PipeState, move: Move, weighting: Weighting) -> Array:
    """What moving each pipe alone would add to the weighted violation."""
    flow_growth = _flow_growth(pipes.leverage, move.resistance)
    loss_growth = move.resistance * flow_growth * flow_growth
    # The linearised network already allows for the loss that follows from the change of flow.
    effect = pipes.price * pipes.loss * (loss_growth + 1 - 2 * flow_growth)
    for check, margin in pipes.margins:
        growth = loss_growth
        if check.reads == "velocity":
            # The price knows of the pipe's new flow, but not of its new bore.
            per_doubling = _weight(margin, weighting) * (check.margin_at_rest - margin)
            effect += per_doubling * flow_growth * (move.speed - 1)
            growth = flow_growth * move.speed
        effect += _overshoot(check, margin, growth, weighting)
    return effect.astype(jnp.float32)


def _flow_growth(leverage: Array | None, resistance_growth: Array) -> Array:
    """The new flow over the old, where a quadratic law meets the linearised rest of the network."""
    if leverage is None:
        return jnp.ones((), resistance_growth.dtype)
    rest = 1 - leverage
    return (1 + rest) / (rest + jnp.sqrt(rest * rest + leverage * (1 + rest) * resistance_growth))


def _overshoot(check: Check, margin: Array, growth: Array, weighting: Weighting) -> Array:
    """What a linear forecast misses of a pipe's own limit, as its reading grows by a factor.

    That is by how much the move breaks a limit that held, or more than mends one that was broken.
    """
    margin_after = check.margin_at_rest - (check.margin_at_rest - margin) * growth
    missed = jnp.where(margin < 0, margin_after * weighting.repairing, -margin_after)
    return jnp.maximum(missed, 0) * jnp.where(weighting.repairing, 1, 1 / weighting.softness)

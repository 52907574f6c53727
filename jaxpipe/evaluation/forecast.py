"""What every one-rung move would do to a design's limits, from one adjoint solve.

The limits are weighted into one sum, the strain. Its price for a metre of loss in each pipe is exact.
The loss that a finite move adds comes from the pipe's own law against the rest of the network,
linearised: a pipe in a tree keeps its flow, and a narrow one among wide ones keeps its head.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.margins import CHECKS, Check, Reading
from jaxpipe.evaluation.model import Cases, Model, prepare
from jaxpipe.evaluation.pipe_tables import Split
from jaxpipe.evaluation.scoring import Solved, discrete_tile, look_up, solve_cases, worst_margins
from jaxpipe.hydraulics.build import build_system_inversion
from jaxpipe.hydraulics.linear import Inversion
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.solve import respond
from jaxpipe.hydraulics.system import Status
from jaxpipe.hydraulics.tables import Table, fold_rows, multiply, pack, take
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import to_device

_WHILE_REPAIRING = (
    1e-6  # the weight of the limits that hold, so that a repaired design has a forecast too
)
_CLOSED = 1e6  # times the resistance of a pipe's narrowest size
_CUT_OFF_WEIGHT = 1e6  # of a metre of deficit where a demand is cut off
_UNSOLVED = 1e20  # m of violation


class Move(NamedTuple):
    """What one rung up, or down, multiplies a pipe's values by. Each is (pipes, rungs)."""

    resistance: Array
    speed: Any  # None where no velocity is limited


@pytree
class Forecaster:
    model: Model  # its options are rungs, and it has no cases
    inversion: Inversion
    moves: tuple[Split[Move], Split[Move]]  # up, down
    extra_costs: tuple[Array, Array]  # (variables, rungs) of each move; NaN off the ladder
    into_variables: Table


class Weighting(NamedTuple):
    """Each is (lanes,)."""

    softness: Array  # m; a limit with this much to spare weighs half as much as one with none
    repairing: Array  # if so, the strain is the sum of the violations
    allowance: Array  # m by which a limit may be missed, since float32 may be wrong by that


class Forecast(NamedTuple):
    violation: Array  # (lanes,) m, summed over places and cases
    weighted_violation: tuple[
        Array, Array
    ]  # (variables, lanes) what a move up, and a move down, would add


def make_forecaster(
    problem: Problem, options: np.ndarray, top: np.ndarray, cases_per_tile: int = 1
) -> Forecaster:
    """`options` (variables, rungs) are the ladders, each padded with its `top` rung's option."""
    preparation = prepare(problem)
    whole = preparation.model()
    shape: Any = {
        "cases": None,
        "cases_per_tile": cases_per_tile,
        "designs_per_tile": whole.lanes // cases_per_tile,
    }
    model = preparation.on_rungs(replace(whole, case_count=0, **shape), options)
    column, rung = preparation.options.column[preparation.links], np.arange(options.shape[1])
    pipes, costs = (
        preparation.pipes_on_rungs(options),
        np.take_along_axis(preparation.costs, options, 1),
    )

    resistance, closed = pipes.coefficients.resistance, pipes.coefficients.closed
    resistance = (
        resistance if closed is None else np.where(closed, _CLOSED * resistance, resistance)
    )
    values = Move(resistance, pipes.speed if preparation.limits_on("velocity") else None)
    moves, extra_costs = [], []
    for way in (1, -1):
        onto = np.clip(rung + way, 0, rung[-1])
        ratios = jax.tree.map(
            lambda rows, onto=onto: np.clip(rows[:, onto] / rows, 1e-12, 1e12), values
        )
        moves.append(preparation.split(ratios))
        extra_costs.append(
            np.where(
                (rung + way >= 0) & (rung + way <= top[:, None]), costs[:, onto] - costs, np.nan
            )
        )
    decided = np.flatnonzero(np.ptp(resistance, axis=1) > 0)
    backend = model.system.backend
    return Forecaster(
        model,
        *to_device(
            (build_system_inversion(preparation.numbering, backend), tuple(moves)), model.dtype
        ),
        *to_device((tuple(extra_costs), pack(backend, column[decided], decided, 1.0)), np.float32),
    )


def extra_costs(forecaster: Forecaster, rungs: Array) -> list[Array]:
    """(variables, lanes) for a move up and a move down."""
    column = jnp.arange(len(rungs), dtype=jnp.int32)
    return [look_up(forecaster.model, table, rungs, column) for table in forecaster.extra_costs]


def best_variable(
    forecaster: Forecaster, key: Callable[[Callable[[Array], Array], Array], Array], count: int
) -> Array:
    """The largest, in each lane, of `key(row of, number)` over the variables; `row of` takes an array's row."""
    return fold_rows(
        forecaster.model.system.backend,
        "max",
        lambda row: key(partial(take, index=row), row),
        count,
    )


def forecast(
    forecaster: Forecaster, cases: Cases, count: Array, rungs: Array, weighting: Weighting
) -> Forecast:
    """Solve designs (variables, lanes) under the first `count` groups of `cases`."""
    model = forecaster.model
    tile = discrete_tile(model, rungs)

    def at_rungs(move: Move, column: Array) -> Move:
        return jax.tree.map(partial(look_up, model, options=rungs, column=column), move)

    moves = [Split(*map(at_rungs, tables, model.column)) for tables in forecaster.moves]

    def side_by_side(rows: Array) -> Array:
        return jnp.tile(rows, model.cases_per_tile)

    def over_cases(rows: Array) -> Array:
        return rows.reshape(*rows.shape[:-1], model.cases_per_tile, -1).sum(-2)

    wide_moves, wide_weighting = jax.tree.map(side_by_side, (moves, weighting))

    def of_group(number: Array) -> tuple[Array, list[Array]]:
        solved = solve_cases(model, tile, jax.tree.map(lambda rows: take(rows, number), cases))
        found = (
            _violation(model, solved, wide_weighting),
            _move_effects(forecaster, solved, wide_moves, wide_weighting),
        )
        return jax.tree.map(over_cases, found)

    def add_group(number: Array, sums: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        return jax.tree.map(jnp.add, sums, of_group(number))

    if len(cases.loads.rise) == 1:
        violation, strains = of_group(jnp.int32(0))
    else:
        nothing = jnp.zeros((sum(map(len, model.column)), rungs.shape[1]), jnp.float32)
        violation, strains = lax.fori_loop(
            0, count, add_group, (jnp.zeros(rungs.shape[1], jnp.float32), [nothing] * 2)
        )
    scale = jnp.where(weighting.repairing & (violation == 0), jnp.float32(1 / _WHILE_REPAIRING), 1)
    up, down = (
        scale * multiply(forecaster.into_variables, weighted_violation, len(rungs))
        for weighted_violation in strains
    )
    return Forecast(violation, (up, down))


def _violation(model: Model, solved: Solved, weighting: Weighting) -> Array:
    backend, status = model.system.backend, solved.solution.status
    total = jnp.zeros(status.shape, solved.solution.head.dtype)

    def beyond(block: Array, row: Array) -> Array:
        return jnp.maximum(-take(block, row) - weighting.allowance, 0)

    for block in solved.margins.blocks():
        total += fold_rows(backend, "sum", partial(beyond, block), len(block))
    if solved.supplied is not None:
        # Cut off is worse than any supplied design's violation, and less bad the less demand it is.
        total = jnp.where(
            status == int(Status.CUT_OFF),
            _CUT_OFF_WEIGHT * worst_margins(backend, solved).deficit,
            total,
        )
    known = (status == int(Status.CONVERGED)) | (status == int(Status.CUT_OFF))
    return jnp.where(known & (total < _UNSOLVED), total, _UNSOLVED).astype(jnp.float32)


def _weight(margin: Array, weighting: Weighting) -> Array:
    nearness = weighting.softness / (jnp.maximum(margin, 0) + weighting.softness)
    weight = nearness * nearness / weighting.softness
    return jnp.where(
        weighting.repairing, (margin < -weighting.allowance) + _WHILE_REPAIRING * weight, weight
    )


def _move_effects(
    forecaster: Forecaster, solved: Solved, moves: list[Split[Move]], weighting: Weighting
) -> list[Array]:
    """For each way to move, what it adds to the weighted violation (pipes, lanes)."""
    looped_margins = _pipe_margins(solved, "looped")
    branched_margins = _pipe_margins(solved, "branched")
    solution = solved.solution
    weights = solution._replace(
        head=_head_derivative(solved, weighting),
        flow=_pipe_derivative(looped_margins, "velocity", solution.flow, weighting),
        loss=_pipe_derivative(looped_margins, "loss", solution.loss, weighting),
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

    def effect(move: Split[Move]) -> Array:
        in_loops = _move_effect(looped, move.looped, weighting)
        in_branches = _move_effect(branched, move.branched, weighting)
        return jnp.concatenate([in_loops, in_branches])

    return [effect(move) for move in moves]


class _PipeState(NamedTuple):
    """The looped pipes, or the branched ones, before a move. Each array is (pipes, lanes)."""

    margins: list[tuple[Check, Array]]
    loss: Array
    price: Array  # what a metre more of loss adds to the weighted violation
    leverage: Array | None  # as in a Response; None where the flow cannot change


def _pipe_margins(solved: Solved, part: Literal["looped", "branched"]) -> list[tuple[Check, Array]]:
    in_pipes = solved.margins.in_pipes
    return [(CHECKS[name], getattr(margins, part)) for name, margins in in_pipes.items()]


def _head_derivative(solved: Solved, weighting: Weighting) -> Array:
    """The derivative of the weighted violation in each junction's head."""
    solution = solved.solution
    derivative = jnp.zeros_like(solution.head)
    for name, margin in solved.margins.at_junctions.items():
        derivative -= CHECKS[name].sign * _weight(margin, weighting)
    if solved.supplied is not None:
        is_cut_off = ~solved.supplied & (solution.status == int(Status.CUT_OFF))
        derivative -= jnp.where(is_cut_off, _CUT_OFF_WEIGHT, 0)
    return derivative


def _pipe_derivative(
    margins: list[tuple[Check, Array]], reading: Reading, value: Array, weighting: Weighting
) -> Array:
    """The derivative of the weighted violation in a `value` that the reading is in step with."""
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

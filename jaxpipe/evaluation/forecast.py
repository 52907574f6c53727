"""What every one-rung move would do to a design's limits, from one adjoint solve.

The limits are weighted into one sum, the strain. Its price for a metre of loss in each pipe is exact.
The loss that a finite move adds comes from the pipe's own law against the rest of the network,
linearised: a pipe in a tree keeps its flow, and a narrow one among wide ones keeps its head.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.model import Cases, Model, Split, prepare
from jaxpipe.evaluation.scoring import (
    METRES_PER_RATIO,
    Solved,
    discrete_tile,
    look_up,
    solve_cases,
    worst_margins,
)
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
    values = Move(resistance, None if preparation.bounds.per_velocity is None else pipes.speed)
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
            _strains(forecaster, solved, wide_moves, wide_weighting),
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

    for block in (block for blocks in solved.margins for block in blocks):
        total += fold_rows(backend, "sum", partial(beyond, block), len(block))
    if solved.supplied is not None:
        # Cut off is worse than any supplied design's violation, and less bad the less demand it is.
        total = jnp.where(
            status == int(Status.CUT_OFF), 1e6 * worst_margins(backend, solved).deficit, total
        )
    known = (status == int(Status.CONVERGED)) | (status == int(Status.CUT_OFF))
    return jnp.where(known & (total < _UNSOLVED), total, _UNSOLVED).astype(jnp.float32)


def _weight(margin: Array, weighting: Weighting) -> Array:
    nearness = weighting.softness / (jnp.maximum(margin, 0) + weighting.softness)
    weight = nearness * nearness / weighting.softness
    return jnp.where(
        weighting.repairing, (margin < -weighting.allowance) + _WHILE_REPAIRING * weight, weight
    )


def _strains(
    forecaster: Forecaster, solved: Solved, moves: list[Split[Move]], weighting: Weighting
) -> list[Array]:
    """For each way to move, (pipes, lanes)."""
    solution, (floor, ceiling, speed_margins, loss_margins) = solved.solution, solved.margins
    speeds, losses = (_by_part(solved, blocks) for blocks in (speed_margins, loss_margins))

    def pull(margin: Array | None, value: Array) -> Array:
        """d strain / d value, where the margin is a multiple of 1 - value / limit."""
        if margin is None:
            return jnp.zeros_like(value)
        return (
            _weight(margin, weighting)
            * (METRES_PER_RATIO - margin)
            / jnp.where(value == 0, 1, value)
        )

    of_heads = sum(
        sign * _weight(block, weighting)
        for sign, blocks in ((-1, floor), (1, ceiling))
        for block in blocks
    )
    if solved.supplied is not None:
        of_heads -= jnp.where(solved.supplied | (solution.status != int(Status.CUT_OFF)), 0, 1e6)
    weights = solution._replace(
        head=of_heads + jnp.zeros_like(solution.head),
        flow=pull(speeds.looped, solution.flow),
        loss=pull(losses.looped, solution.loss),
    )
    response = respond(
        forecaster.model.system,
        solved.pipes.looped.coefficients,
        solution,
        weights,
        forecaster.inversion,
    )
    prices = Split(response.looped, response.branched + pull(losses.branched, solved.loss.branched))

    def of_part(part: int, move: Move) -> Array:
        if part == 0 and (own := response.leverage) is not None:
            rest = 1 - own
            flow = (1 + rest) / (rest + jnp.sqrt(rest * rest + own * (1 + rest) * move.resistance))
        else:
            flow = jnp.ones((), move.resistance.dtype)
        loss = move.resistance * flow * flow
        weighted_violation = prices[part] * solved.loss[part] * (loss + 1 - 2 * flow)
        if (margin := speeds[part]) is not None:
            weighted_violation += (
                _weight(margin, weighting) * (METRES_PER_RATIO - margin) * flow * (move.speed - 1)
            )
            weighted_violation += _overshoot(margin, flow * move.speed, weighting)
        if (margin := losses[part]) is not None:
            weighted_violation += _overshoot(margin, loss, weighting)
        return weighted_violation.astype(jnp.float32)

    return [jnp.concatenate([of_part(part, move[part]) for part in range(2)]) for move in moves]


def _by_part(solved: Solved, blocks: list[Array]) -> Split[Array | None]:
    """A part without pipes has no block of margins."""
    given = iter(blocks)
    return Split(*(next(given) if blocks and len(flow) else None for flow in solved.flow))


def _overshoot(margin: Array, growth: Array, weighting: Weighting) -> Array:
    """What a linear forecast misses of a pipe's own limit: that the move breaks it, or more than mends it."""
    after = METRES_PER_RATIO - (METRES_PER_RATIO - margin) * growth
    return jnp.maximum(jnp.where(margin < 0, after * weighting.repairing, -after), 0) * jnp.where(
        weighting.repairing, 1, 1 / weighting.softness
    )

"""Solves a tile of designs under load cases, down to the margin at every place.

Everything here is traced, with float64 allowed.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.kernels.equipment_lookup import equipped
from jaxpipe.evaluation.kernels.lanes import (
    Lanes,
    Outcome,
    Solved,
    also_closed,
    find_supplied,
    head_loss,
    mark_cut_off,
    open_equipment,
    split_rows,
    spread,
    with_margins,
)
from jaxpipe.evaluation.kernels.option_lookup import Tile, look_up
from jaxpipe.evaluation.kernels.over_time import outcome_of_runs
from jaxpipe.evaluation.prepared.model import MANY_CASES, Cases, Model
from jaxpipe.hydraulics.period.run import tank_inflows
from jaxpipe.hydraulics.solve import solve

T = TypeVar("T")


def solve_cases(model: Model, tile: Tile, cases: Cases) -> Solved:
    """Solve a tile's designs under one group of instants (rows, cases in a tile)."""
    lanes = spread(model, tile, cases)
    branched_loss = None
    is_same_in_all = cases.roughness is None and cases.extras.well_demands is None
    if tile.options is not None and model.cases_per_tile == 1 and is_same_in_all:
        # At a fixed flow there are fewer options than designs to work the law out for.
        closed = split_rows(model, cases.closed).branched
        option_laws = also_closed(model.pipes.branched.coefficients, closed)
        option_losses = head_loss(model, option_laws, cases.loads.branched_flow)
        branched_loss = look_up(model, option_losses, tile.options, model.column.branched)
    return solve_lanes(equipped(model, tile), lanes, branched_loss)


def solve_lanes(model: Model, lanes: Lanes, branched_loss: Array | None = None) -> Solved:
    """Solve the instant in each lane, and check its limits."""
    loads = lanes.cases.loads
    if branched_loss is None:
        branched_loss = head_loss(model, lanes.laws.branched, loads.branched_flow)
    solution = solve(model.system, lanes.laws.looped, branched_loss, loads)
    supplied = find_supplied(model, lanes, open_equipment(solution))
    solved = with_margins(
        model,
        lanes,
        mark_cut_off(solution, loads.has_demand, supplied),
        loads=loads,
        branched_loss=branched_loss,
        supplied=supplied,
    )
    if model.timeline and (limit := lanes.cases.inflow_limit):
        margin = limit.margin(tank_inflows(model.timeline, solution.non_pipes))
        solved.margins.elsewhere["inflow"] = margin
    return solved


def outcome_of(model: Model, tile: Tile, cases: Cases) -> Outcome:
    """Solve a tile's designs under one group of cases, whether instants or runs over time."""
    if cases.run is None:
        return solve_cases(model, tile, cases).outcome
    return outcome_of_runs(equipped(model, tile), spread(model, tile, cases))


def over_cases(
    model: Model,
    tile: Tile,
    summarise: Callable[[Outcome], T],
    solver: Callable[[Model, Tile, Cases], Outcome] = outcome_of,
) -> T:
    """Solve a tile's designs under all the model's cases, one group after another.

    `summarise` reduces each outcome to arrays (lanes, ...), which are returned as
    (designs, cases, ...). A case beyond `model.groups_solved` is not solved, and has zeros.
    """

    def solve_group(cases: Cases) -> T:
        return summarise(solver(model, tile, cases))

    def solve_if_wanted(numbered_group: tuple[Array, Cases]) -> T:
        number, cases = numbered_group
        if model.groups_solved is None:
            return solve_group(cases)
        return or_zeros(number < model.groups_solved, solve_group, cases)

    def by_design(array: Array) -> Array:
        by_case = array.reshape(-1, tile.design_count, *array.shape[2:])
        return by_case[: model.case_count].swapaxes(0, 1)

    # Under many cases a gradient solves each again, since keeping them all would take gigabytes.
    are_many = model.case_count >= MANY_CASES
    step = jax.checkpoint(solve_if_wanted) if are_many else solve_if_wanted
    group_numbers = jnp.arange(len(model.cases.loads.rise))
    by_group = lax.map(step, (group_numbers, model.cases))
    return jax.tree.map(by_design, by_group)


def or_zeros(wanted: Array, function: Callable[[Any], T], argument: Any) -> T:
    """`function(argument)` if it is `wanted`, or else zeros of its shapes without the work."""
    shapes = jax.eval_shape(function, argument)
    zeros = jax.tree.map(lambda result: jnp.zeros(result.shape, result.dtype), shapes)
    return lax.cond(wanted, function, lambda _: zeros, argument)

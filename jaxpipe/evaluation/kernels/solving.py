"""Solves a tile of designs under load cases, down to the margin at every place.

Everything here is traced, with float64 allowed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.kernels.margins import LocalMargins, local_margins
from jaxpipe.evaluation.kernels.option_lookup import (
    Tile,
    look_up,
)
from jaxpipe.evaluation.prepared.model import MANY_CASES, Cases, Model
from jaxpipe.evaluation.prepared.pipe_tables import PipeValues, Split
from jaxpipe.hydraulics.pipes import Coefficients, loss_law, roughened
from jaxpipe.hydraulics.solve import solve
from jaxpipe.hydraulics.status import SHUT
from jaxpipe.hydraulics.supply import supplied_junctions
from jaxpipe.hydraulics.system import Solution, Status

T = TypeVar("T")


class Solved(NamedTuple):
    """A tile solved under one group of cases. The lanes hold all its designs, case by case."""

    solution: Solution
    pipes: Split[PipeValues]  # (pipes, lanes) as the cases leave them
    flow: Split[Array]  # (pipes, lanes) m3/s
    loss: Split[Array]  # (pipes, lanes) m
    supplied: Array | None  # (junctions, lanes); None where no closure can cut a junction off
    margins: LocalMargins


def solve_cases(model: Model, tile: Tile, cases: Cases) -> Solved:
    """Solve a tile's designs under one group of cases (rows, cases in a tile), and check limits."""
    _assert_shapes(model, tile, cases)
    pipes = tile.pipes
    if model.cases_per_tile > 1:
        cases = repeat_for_designs(cases, tile.design_count)
        pipes = repeat_for_cases(pipes, model.cases_per_tile)
    loads = cases.loads

    closed = _split_rows(model, cases.closed)
    laws = _laws_in_cases(model, pipes, closed, cases.roughness)
    if tile.options is not None and model.cases_per_tile == 1 and cases.roughness is None:
        # At a fixed flow there are fewer options than designs to work the law out for.
        option_laws = _also_closed(model.pipes.branched.coefficients, closed.branched)
        option_losses = _head_loss(model, option_laws, loads.branched_flow)
        branched_loss = look_up(model, option_losses, tile.options, model.column.branched)
    else:
        branched_loss = _head_loss(model, laws.branched, loads.branched_flow)
    solution = solve(model.system, laws.looped, branched_loss, loads)

    supplied = None
    if model.system.supply:
        supplied = supplied_junctions(model.system.supply, _open_links(laws, solution))
        solution = _mark_cut_off(solution, loads.has_demand, supplied)

    branched_flow = jnp.broadcast_to(loads.branched_flow, branched_loss.shape)
    flow = Split(looped=solution.flow, branched=branched_flow)
    loss = Split(looped=solution.loss, branched=branched_loss)
    margins = local_margins(
        cases.limits,
        head=solution.head,
        velocity=Split(flow.looped * pipes.looped.speed, flow.branched * pipes.branched.speed),
        loss=loss,
        supplied=supplied,
        closed=Split(laws.looped.closed, laws.branched.closed),
    )
    pipes = Split(
        looped=pipes.looped._replace(coefficients=laws.looped),
        branched=pipes.branched._replace(coefficients=laws.branched),
    )
    return Solved(
        solution=solution, pipes=pipes, flow=flow, loss=loss, supplied=supplied, margins=margins
    )


def _assert_shapes(model: Model, tile: Tile, cases: Cases) -> None:
    """State what `solve_cases` takes. This runs while tracing, and adds nothing to the program."""
    # Importing chex takes 0.18 s, which a command whose programs are cached need not pay.
    import chex

    designs = tile.design_count
    for pipes, column in zip(tile.pipes, model.column, strict=True):
        chex.assert_shape(jax.tree.leaves(pipes), (len(column), designs))
        chex.assert_type([pipes.coefficients.resistance, pipes.speed], model.dtype)
    if tile.options is not None:
        chex.assert_shape(tile.options, (None, designs))
    chex.assert_shape(jax.tree.leaves(cases), (None, model.cases_per_tile))
    chex.assert_type([cases.loads.looped_flow, cases.loads.branched_flow], model.dtype)


def repeat_for_designs(by_case: T, designs: int) -> T:
    """Spread arrays (rows, cases in a tile) over the lanes: each case, once for every design."""
    return jax.tree.map(lambda array: jnp.repeat(array, designs, axis=1), by_case)


def repeat_for_cases(by_design: T, cases: int) -> T:
    """Spread arrays (..., designs) over the lanes: all the designs, once for every case."""
    return jax.tree.map(lambda array: jnp.tile(array, cases), by_design)


def _split_rows(model: Model, rows: Array | None) -> Split[Array | None]:
    """Divide an array (pipes, lanes), if there is one, into looped and branched pipes."""
    if rows is None:
        return Split(looped=None, branched=None)
    looped, branched = jnp.split(rows, [len(model.column.looped)])
    return Split(looped, branched)


def _laws_in_cases(
    model: Model, pipes: Split[PipeValues], closed: Split[Array | None], roughness: Array | None
) -> Split[Coefficients]:
    """The pipes' head-loss laws (pipes, lanes), as the cases close and roughen them."""
    looped = _also_closed(pipes.looped.coefficients, closed.looped)
    branched = _also_closed(pipes.branched.coefficients, closed.branched)
    if roughness is not None:
        factors = _split_rows(model, roughness)
        looped = roughened(model.system.formula, looped, factors.looped)
        branched = roughened(model.system.formula, branched, factors.branched)
    return Split(looped, branched)


def _also_closed(laws: Coefficients, closed: Array | None) -> Coefficients:
    """The laws with the pipes that a case closes, besides those that a design omits."""
    if closed is None:
        return laws
    if laws.closed is not None:
        closed = closed | laws.closed
    return laws._replace(closed=jnp.broadcast_to(closed, laws.resistance.shape))


def _head_loss(model: Model, laws: Coefficients, flow: Array) -> Array:
    """The loss in metres, in pipes whose flow is known."""
    loss_per_flow, _slope = loss_law(model.system.formula, laws, flow)
    return loss_per_flow * flow


def _open_links(laws: Split[Coefficients], solution: Solution) -> Array:
    """Which links are open (pipes + equipment, lanes) once the solve has ended."""
    is_open = [
        jnp.ones(part.resistance.shape, bool) if part.closed is None else ~part.closed
        for part in laws
    ]
    if solution.non_pipes and solution.non_pipes.switches:
        is_open.append(solution.non_pipes.switches.status > SHUT)
    return jnp.concatenate(is_open)


def _mark_cut_off(solution: Solution, has_demand: Array, supplied: Array) -> Solution:
    """Give the status CUT_OFF to the converged lanes in which a demand has no source."""
    lacks_supply = (has_demand & ~supplied).any(axis=0)
    cut_off = lacks_supply & (solution.status == int(Status.CONVERGED))
    return solution._replace(status=jnp.where(cut_off, int(Status.CUT_OFF), solution.status))


def over_cases(model: Model, tile: Tile, summarise: Callable[[Solved], T]) -> T:
    """Solve a tile's designs under all the model's cases, one group after another.

    `summarise` reduces each solve to arrays (lanes, ...), which are returned as
    (designs, cases, ...). A case beyond `model.groups_solved` is not solved, and has zeros.
    """

    def solve_group(cases: Cases) -> T:
        return summarise(solve_cases(model, tile, cases))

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

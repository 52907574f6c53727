"""A tile's designs and load cases spread over lanes, and the margins of a solve in those.

Everything here is traced, with float64 allowed.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.evaluation.kernels import extras
from jaxpipe.evaluation.kernels.equipment_lookup import options_by_lane, with_chosen_equipment
from jaxpipe.evaluation.kernels.margins import LocalMargins, local_margins
from jaxpipe.evaluation.kernels.option_lookup import Tile
from jaxpipe.evaluation.prepared.model import Cases, Model
from jaxpipe.evaluation.prepared.pipe_tables import PipeValues, Split
from jaxpipe.hydraulics.heads import flows_through_tree
from jaxpipe.hydraulics.pipes import Coefficients, loss_law, roughened
from jaxpipe.hydraulics.sparse.tables import take
from jaxpipe.hydraulics.status import SHUT
from jaxpipe.hydraulics.supply import supplied_junctions
from jaxpipe.hydraulics.system import Loads, Solution, Status

T = TypeVar("T")


class Lanes(NamedTuple):
    """A tile's designs under one group of cases. The lanes hold all its designs, case by case."""

    pipes: Split[PipeValues]  # (pipes, lanes) as the cases leave them
    cases: Cases  # (rows, lanes), or (rows, 1) where the group is one case
    chosen: dict[str, Array]  # (rows, lanes) as in a Tile
    absent: Array | None = None  # (equipment, lanes) what the designs do not build

    @property
    def laws(self) -> Split[Coefficients]:
        """The pipes' head-loss laws."""
        return Split(self.pipes.looped.coefficients, self.pipes.branched.coefficients)


class Outcome(NamedTuple):
    """How each lane's load case ended: an instant, or a whole run with its worst at each place."""

    margins: LocalMargins
    status: Array  # (lanes,)
    iterations: Array  # (lanes,)
    dtype: Any  # of the margins
    lowest_head: Array | None  # (lanes,) None where no closure can cut a junction off
    stuck_hours: Array | None = None  # (lanes,) of a run, summed over the tanks
    round_off: Array | None = None  # () m that the margins over the floors leave out
    energy_cost: Array | None = None  # (lanes,) what a run adds to its design's cost


class Solved(NamedTuple):
    """One instant, solved in every lane."""

    solution: Solution
    pipes: Split[PipeValues]  # (pipes, lanes) as the cases leave them
    flow: Split[Array]  # (pipes, lanes) m3/s
    loss: Split[Array]  # (pipes, lanes) m
    supplied: Array | None  # (junctions, lanes); None where no closure can cut a junction off
    margins: LocalMargins
    links: extras.Links | None  # where telescoping is checked
    round_off: Array | None

    @property
    def outcome(self) -> Outcome:
        """What it takes to score the instant."""
        solution = self.solution
        return Outcome(
            margins=self.margins,
            status=solution.status,
            iterations=solution.iterations,
            dtype=solution.head.dtype,
            lowest_head=None if self.supplied is None else solution.head.min(axis=0),
            round_off=self.round_off,
        )


def spread(model: Model, tile: Tile, cases: Cases) -> Lanes:
    """Give a lane to each design of a tile in each of a group's cases (rows, cases in a tile)."""
    _assert_shapes(model, tile, cases)
    pipes, chosen = tile.pipes, tile.chosen
    if model.cases_per_tile > 1:
        cases = repeat_for_designs(cases, tile.design_count)
        pipes, chosen = repeat_for_cases((pipes, chosen), model.cases_per_tile)
    laws = _laws_in_cases(model, pipes, split_rows(model, cases.closed), cases.roughness)
    pipes = Split(
        looped=pipes.looped._replace(coefficients=laws.looped),
        branched=pipes.branched._replace(coefficients=laws.branched),
    )
    absent = None
    if model.equipment:
        cases, absent = with_chosen_equipment(model.equipment, cases, options_by_lane(model, tile))
    lanes = Lanes(pipes, cases, chosen, absent)
    return _without_stranded_wells(model, _with_chosen_leaks(model, lanes))


def _with_chosen_leaks(model: Model, lanes: Lanes) -> Lanes:
    """The lanes without the leaks of the pipes that their designs omit."""
    shares = lanes.chosen.get("leaking_outflows")
    loads = lanes.cases.loads
    if shares is None or loads.outflow_scale is None:
        return lanes
    rows = model.extras.leaking_outflows
    lane_count = shares.shape[1]
    scale = jnp.broadcast_to(loads.outflow_scale, (len(loads.outflow_scale), lane_count))
    scale = scale.at[rows].set(shares.reshape(-1, len(rows), lane_count).sum(axis=0))
    return lanes._replace(cases=lanes.cases._replace(loads=loads._replace(outflow_scale=scale)))


def _without_stranded_wells(model: Model, lanes: Lanes) -> Lanes:
    """The lanes with each well stopped that their designs cut off."""
    cases = lanes.cases
    if cases.extras.well_demands is None or not model.system.supply:
        return lanes
    loads = cases.loads
    shape = (model.system.equipment_count, lanes.pipes.looped.speed.shape[1])
    may_be_open = jnp.ones(shape, bool)
    if loads.settings and loads.locked is not None:
        is_operated = bool(
            cases.run or (model.system.equipment and model.system.equipment.controls)
        )
        may_be_open &= ~loads.locked & ((loads.settings.status > SHUT) | is_operated)
    supplied = find_supplied(model, lanes, may_be_open)
    assert supplied is not None
    goes_on = supplied | ~cases.extras.is_well

    lost = flows_through_tree(model.system.tree, jnp.where(goes_on, 0, cases.extras.well_demands))
    looped = len(loads.looped_flow)
    pipes = looped + len(loads.branched_flow)
    outflows = len(loads.non_pipe_flow) - model.system.equipment_count
    loads = loads._replace(
        looped_flow=loads.looped_flow - lost[:looped],
        branched_flow=loads.branched_flow - lost[looped:pipes],
        non_pipe_flow=loads.non_pipe_flow - jnp.pad(lost[pipes:], ((0, outflows), (0, 0))),
        has_demand=loads.has_demand & goes_on,
    )
    if run := cases.run:
        scale = goes_on * (
            jnp.ones((), model.dtype) if run.demand_scale is None else run.demand_scale
        )
        steady = None if run.steady_demands is None else run.steady_demands * goes_on
        run = run._replace(demand_scale=scale, steady_demands=steady)
    return lanes._replace(cases=cases._replace(loads=loads, run=run))


def with_margins(
    model: Model,
    lanes: Lanes,
    solution: Solution,
    *,
    loads: Loads,
    branched_loss: Array,
    supplied: Array | None,
) -> Solved:
    """Check the limits in a solution: in the open pipes, and at the `supplied` junctions."""
    pipes = lanes.pipes
    flow = Split(solution.flow, branched=jnp.broadcast_to(loads.branched_flow, branched_loss.shape))
    closed = closed_pipes(model, lanes, solution)
    loss = Split(solution.loss, branched=branched_loss)
    margins = local_margins(
        lanes.cases.limits,
        head=solution.head,
        velocity=Split(flow.looped * pipes.looped.speed, flow.branched * pipes.branched.speed),
        loss=loss,
        supplied=supplied,
        closed=closed,
    )

    links = None
    elsewhere = margins.elsewhere
    chosen = lanes.chosen
    if "telescoping" in chosen:
        bore = jnp.where(every_pipe(closed, like=loss), 0, chosen["telescoping"])
        links = extras.Links.of(model, solution, flow=jnp.concatenate(flow), bore=bore)
        elsewhere["telescoping"] = extras.telescoping_margin(model, lanes.cases.extras, links)
    if "max_sizes" in chosen:
        elsewhere["max_sizes"] = extras.sizes_margin(model, lanes.cases.extras, chosen["max_sizes"])
    if "rated_junctions" in chosen:
        elsewhere["pressure_rating"] = extras.rating_margin(
            model.extras, chosen["rated_junctions"], solution.head, supplied
        )
    if model.extras.sustaining_valves is not None:
        elsewhere["valve_setting"] = extras.valve_margin(model, loads, solution)
    return Solved(
        solution=solution,
        pipes=pipes,
        flow=flow,
        loss=loss,
        supplied=supplied,
        margins=margins,
        links=links,
        round_off=model.extras.round_off,
    )


def closed_pipes(model: Model, lanes: Lanes, solution: Solution) -> Split[Array | None]:
    """The pipes (pipes, lanes) that are closed; by their gates too, if a limit needs to know."""
    closed = Split(lanes.laws.looped.closed, lanes.laws.branched.closed)
    if model.extras.gate_of_pipe is None:
        return closed
    is_shut = jnp.pad(~open_equipment(solution), ((0, 1), (0, 0)))
    like = Split(lanes.pipes.looped.speed, lanes.pipes.branched.speed)
    return split_rows(model, every_pipe(closed, like) | take(is_shut, model.extras.gate_of_pipe))


def every_pipe(marks: Split[Array | None], like: Split[Array]) -> Array:
    """Marks on the looped and the branched pipes as one array, with none where a part has None."""
    pairs = zip(marks, like, strict=True)
    return jnp.concatenate(
        [jnp.zeros(rows.shape, bool) if part is None else part for part, rows in pairs]
    )


def _assert_shapes(model: Model, tile: Tile, cases: Cases) -> None:
    """State what `spread` takes. This runs while tracing, and adds nothing to the program."""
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


def split_rows(model: Model, rows: Array | None) -> Split[Array | None]:
    """Divide an array (pipes, lanes), if there is one, into looped and branched pipes."""
    if rows is None:
        return Split(looped=None, branched=None)
    looped, branched = jnp.split(rows, [len(model.column.looped)])
    return Split(looped, branched)


def _laws_in_cases(
    model: Model, pipes: Split[PipeValues], closed: Split[Array | None], roughness: Array | None
) -> Split[Coefficients]:
    """The pipes' head-loss laws (pipes, lanes), as the cases close and roughen them."""
    looped = also_closed(pipes.looped.coefficients, closed.looped)
    branched = also_closed(pipes.branched.coefficients, closed.branched)
    if roughness is not None:
        factors = split_rows(model, roughness)
        looped = roughened(model.system.formula, looped, factors.looped)
        branched = roughened(model.system.formula, branched, factors.branched)
    return Split(looped, branched)


def also_closed(laws: Coefficients, closed: Array | None) -> Coefficients:
    """The laws with the pipes that a case closes, besides those that a design omits."""
    if closed is None:
        return laws
    if laws.closed is not None:
        closed = closed | laws.closed
    return laws._replace(closed=jnp.broadcast_to(closed, laws.resistance.shape))


def head_loss(model: Model, laws: Coefficients, flow: Array) -> Array:
    """The loss in metres, in pipes whose flow is known."""
    loss_per_flow, _slope = loss_law(model.system.formula, laws, flow)
    return loss_per_flow * flow


def open_equipment(solution: Solution) -> Array:
    """Which of the equipment (equipment, lanes) is open once a solve has ended."""
    if solution.non_pipes and solution.non_pipes.switches:
        return solution.non_pipes.switches.status > SHUT
    return jnp.zeros((0, len(solution.status)), bool)


def find_supplied(model: Model, lanes: Lanes, equipment_is_open: Array) -> Array | None:
    """Which junctions (junctions, lanes) have a source; None where none can be cut off."""
    if not model.system.supply:
        return None
    pipe_is_open = [
        jnp.ones(part.resistance.shape, bool) if part.closed is None else ~part.closed
        for part in lanes.laws
    ]
    is_open = jnp.concatenate([*pipe_is_open, equipment_is_open])
    return supplied_junctions(model.system.supply, is_open)


def mark_cut_off(solution: Solution, has_demand: Array, supplied: Array | None) -> Solution:
    """Give the status CUT_OFF to the converged lanes in which a demand has no source."""
    if supplied is None:
        return solution
    lacks_supply = (has_demand & ~supplied).any(axis=0)
    cut_off = lacks_supply & (solution.status == int(Status.CONVERGED))
    return solution._replace(status=jnp.where(cut_off, int(Status.CUT_OFF), solution.status))

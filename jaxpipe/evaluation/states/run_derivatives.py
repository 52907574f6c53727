"""The derivatives of a run over time, through its tanks' levels and the times of its events.

The run is made again, and every root is kept on a tape. Then the same steps are gone through with
the roots known, in a form that JAX can differentiate. Only the derivatives of that pass mean
anything. The order of the events, and every link's status, stay as they were.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import linear_call

from jaxpipe.evaluation.calling.derivatives import Differentiable
from jaxpipe.evaluation.calling.tracing import Named
from jaxpipe.evaluation.kernels.lanes import head_loss
from jaxpipe.evaluation.prepared.model import Cases
from jaxpipe.evaluation.states.inputs import (
    given_in,
    moving_only_in,
    with_demands,
    with_raised_sources,
)
from jaxpipe.evaluation.states.readings import Root, over_groups, readings_of
from jaxpipe.evaluation.states.runs import Runs, Step, run_through, solve_tile
from jaxpipe.evaluation.states.tables import Tables
from jaxpipe.hydraulics.period.loads import demands_at
from jaxpipe.hydraulics.period.run import tank_inflows, tank_that_ends_step
from jaxpipe.hydraulics.period.tanks import TRUE_FLOW, level_of
from jaxpipe.hydraulics.solve import solve
from jaxpipe.hydraulics.system import RUNNING, Loads, Solution, Status

_NEVER = np.iinfo(np.int32).max  # the time on the tape after a lane has ended


class _Taped(NamedTuple):
    """One solve. On the tape, each array has an axis of solves before these."""

    time: Array  # (lanes,) s
    seconds: Array  # (lanes,) of the step that follows
    volume: Array  # (tanks, lanes)
    ends_step: Array  # (tanks, lanes) marks the one, if any, whose level ends that step
    root: Root


class _Shift(NamedTuple):
    """What the inputs have moved so far. The values are zeros, and the derivatives count."""

    time: Array  # (lanes,) s
    volume: Array  # (tanks, lanes) m3


def _retrace_tile(tables: Tables, inputs: Named, saved: None) -> Named:
    given = given_in(tables, inputs)
    held = given._replace(values=lax.stop_gradient(given.values))

    def retrace_group(cases: Cases, case_demands: Array, saved: None) -> tuple[Named, None]:
        status, tape = _record(Runs.of(tables, held, cases, case_demands))
        moving = moving_only_in(status == int(Status.CONVERGED), given)
        return _replay(Runs.of(tables, moving, cases, case_demands), status, tape), None

    return over_groups(tables, retrace_group)[0]


def _record(runs: Runs) -> tuple[Array, _Taped]:
    """Each lane's Status, and the tape. Solves beyond its length are dropped."""
    setup = runs.setup

    def taped(step: Step) -> _Taped:
        moment = step.run.moment
        seconds = step.next_time - moment.time
        root = Root.of(step.solution)
        return _Taped(
            time=jnp.where(step.run.status == RUNNING, moment.time, _NEVER),
            seconds=seconds,
            volume=moment.volume,
            ends_step=tank_that_ends_step(setup, step.run, step.solution, seconds),
            root=root._replace(flow=root.flow.astype(jnp.float32)),  # most of the tape
        )

    def keep(tape: _Taped, step: Step) -> _Taped:
        return jax.tree.map(
            lambda rows, row: rows.at[step.number].set(row, mode="drop"), tape, taped(step)
        )

    return run_through(runs, keep, _blank_tape(runs))


def _blank_tape(runs: Runs) -> _Taped:
    system = runs.given.model.system
    loads = runs.lanes.cases.loads
    tanks = len(runs.setup.timeline.tanks.floor)
    solves = runs.tables.longest_tape
    lanes = len(runs.given.is_valid)

    def blank(rows: int, dtype: type) -> Array:
        return jnp.zeros((solves, rows, lanes), dtype)

    of_non_pipes = blank(len(loads.non_pipe_flow), jnp.float64) if system.non_pipes else None
    return _Taped(
        time=jnp.full((solves, lanes), _NEVER, jnp.int32),
        seconds=jnp.zeros((solves, lanes), jnp.int32),
        volume=blank(tanks, jnp.float64),
        ends_step=blank(tanks, bool),
        root=Root(
            flow=blank(len(loads.looped_flow), jnp.float32),
            non_pipe_flow=of_non_pipes,
            non_pipe_slope=of_non_pipes,
            link_status=blank(system.equipment_count, jnp.int32) if system.equipment else None,
        ),
    )


def _replay(runs: Runs, status: Array, tape: _Taped) -> Named:
    """The results (lanes, times, elements), for their derivatives."""
    tables = runs.tables
    timeline = runs.setup.timeline
    report_times = timeline.steps.report * jnp.arange(tables.times, dtype=jnp.int32)
    # For each report (times, lanes), the number of its solve; or else that of the lane's last, + 1.
    first_solve = (tape.time < report_times[:, None, None]).sum(axis=1, dtype=jnp.int32)
    over_time = {
        name: values.transpose(1, 2, 0)
        for name, values in runs.given.values.items()
        if values.ndim == 3
    }

    shifted = jnp.zeros_like(tape.volume)
    if len(timeline.tanks.floor) and runs.given.model.system.equipment:
        report = jnp.minimum(tape.time // timeline.steps.report, tables.times - 1)
        by_solve = {name: _held(rows, report, first_solve) for name, rows in over_time.items()}
        shifted = _shifted_volumes(runs, status, tape, by_solve)

    @jax.checkpoint
    def at_report(report: tuple[_Taped, Array, Named]) -> Named:
        taped, shift, values = report
        level = level_of(timeline.tanks, taped.volume + shift)
        solution, loads, demands = _solved(runs, status, taped, level, values)
        readings = readings_of(tables, runs.lanes, solution, loads=loads, demands=demands)
        return readings | {"level": level.astype(tables.real)}

    reported, shift = jax.tree.map(partial(_at_solves, first_solve), (tape, shifted))
    readings = lax.map(at_report, (reported, shift, over_time))
    readings = {name: rows.transpose(2, 0, 1) for name, rows in readings.items()}

    # Only in float64 can a run be longer than the tape. Its derivatives must not pass for right.
    is_cut_short = (tape.time[-1] < runs.setup.case.duration[0]) & (status == int(Status.CONVERGED))
    spoiler = jnp.where(is_cut_short, jnp.nan, 1).astype(tables.real)[:, None, None]
    return {name: spoiler * rows for name, rows in readings.items()}


def _solved(
    runs: Runs, status: Array, taped: _Taped, level: Array, values: Named
) -> tuple[Solution, Loads, Array]:
    """One solve of the tape, its loads and its demands, as functions of these levels and values."""
    tables = runs.tables
    setup = runs.setup
    is_real = taped.time < _NEVER
    if "demand" in values:
        demands = values["demand"]
    else:
        later = demands_at(setup.system, setup.timeline, setup.case, taped.time * is_real)
        demands = jnp.where(taped.time == 0, runs.first_demands, later)

    # The heads' own values do not enter the derivatives.
    loads = lax.stop_gradient(setup.first_loads)
    loads = with_raised_sources(tables, loads, reservoirs=values.get("source_head"), tanks=level)
    loads = with_demands(tables, loads, demands)
    root = taped.root.as_solution(tables, jnp.where(is_real, status, RUNNING))
    branched_loss = head_loss(runs.given.model, runs.lanes.laws.branched, loads.branched_flow)
    return solve(setup.system, setup.pipes, branched_loss, loads, root), loads, demands


def _shifted_volumes(runs: Runs, status: Array, tape: _Taped, by_solve: Named) -> Array:
    """The shift (solves, tanks, lanes) of each tank's volume at each solve."""
    timeline = runs.setup.timeline
    tanks = timeline.tanks

    def step(before: _Shift, taped: _Taped, next_volume: Array, values: Named) -> _Shift:
        level = level_of(tanks, taped.volume + before.volume)
        solution, _, _ = _solved(runs, status, taped, level, values)
        moving_inflow = TRUE_FLOW * tank_inflows(timeline, solution.non_pipes)
        inflow = lax.stop_gradient(moving_inflow)
        inflow = jnp.where(jnp.isfinite(inflow), inflow, 0)
        volume = before.volume + (moving_inflow - inflow) * taped.seconds

        # A tank that has more water reaches a higher level sooner. The longest step keeps its
        # length, and any other ends at a fixed time.
        sooner = jnp.where(taped.ends_step, volume / jnp.where(taped.ends_step, inflow, 1), 0)
        is_longest = taped.seconds == timeline.steps.longest
        is_fixed = ~is_longest | ((taped.time + taped.seconds) % timeline.steps.report == 0)
        longer = jnp.where(is_fixed, -before.time, 0)
        longer = jnp.where(taped.ends_step.any(axis=0), -sooner.sum(axis=0), longer)

        is_within = (next_volume > 0) & (next_volume < tanks.capacity)
        volume = jnp.where(is_within, volume + inflow * longer, 0)
        return _Shift(time=before.time + longer, volume=volume)

    @jax.checkpoint
    def step_if_any(before: _Shift, solve: tuple[_Taped, Array, Named]) -> tuple[_Shift, Array]:
        is_needed = (solve[0].time < _NEVER).any()
        return lax.cond(is_needed, step, lambda same, *_: same, before, *solve), before.volume

    none = _Shift(time=jnp.zeros(len(status)), volume=jnp.zeros_like(tape.volume[0]))
    next_volumes = jnp.roll(tape.volume, -1, axis=0)
    return lax.scan(step_if_any, none, (tape, next_volumes, by_solve))[1]


def _at_solves(first_solve: Array, on_tape: Array) -> Array:
    """Pick each lane's solves (times, lanes) from (solves, ..., lanes).

    After a lane's end its number repeats. Those are made to differ, so that the transpose adds
    nothing twice.
    """
    times, lanes = first_solve.shape
    repeats = jnp.diff(first_solve, axis=0, prepend=-1) == 0
    past_the_end = len(on_tape) + jnp.arange(times, dtype=jnp.int32)[:, None]
    number = jnp.where(repeats, past_the_end, first_solve)
    lane = jnp.arange(lanes, dtype=jnp.int32)
    picked = on_tape.at[number, ..., lane].get(mode="fill", fill_value=0, unique_indices=True)
    return jnp.moveaxis(picked, 1, -1)


def _held(by_report: Array, report: Array, first_solve: Array) -> Array:
    """Give each solve (solves, rows, lanes) the values (times, rows, lanes) of its last report."""

    def repeated(numbers: tuple[Array, Array], values: Array) -> Array:
        return jnp.take_along_axis(values, numbers[0][:, None], axis=0, mode="clip")

    def summed(numbers: tuple[Array, Array], weights: Array) -> Array:
        # From each solve to the end, so that the sum for each report is a difference of two.
        to_the_end = jnp.pad(lax.cumsum(weights, reverse=True), ((0, 1), (0, 0), (0, 0)))
        from_report = jnp.take_along_axis(to_the_end, numbers[1][:, None], axis=0, mode="clip")
        return -jnp.diff(from_report, axis=0, append=0)

    return linear_call(repeated, summed, (report, first_solve), by_report)


OVER_TIME = Differentiable(solve_tile, _retrace_tile)

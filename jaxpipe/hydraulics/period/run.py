"""One solve after another, with a clock in each lane.

A step holds the flows of its first instant, and ends at the next event: the next change of a
pattern, a report time, a tank that fills or empties, a control or a rule that acts. The answer
depends on where the steps fall, so a finer or a smoother scheme would not agree with EPANET.

Call `begin`, and then `solve_now` and `advance` in turn for as long as a lane is running.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics import newton
from jaxpipe.hydraulics.entry_checks import check_solve
from jaxpipe.hydraulics.equipment import Kind, is_kind
from jaxpipe.hydraulics.non_pipes import resume_non_pipes
from jaxpipe.hydraulics.period.controls import apply_controls, seconds_to_controls
from jaxpipe.hydraulics.period.energy import Usage, add_step
from jaxpipe.hydraulics.period.loads import (
    Moment,
    RunCase,
    Timeline,
    demands_at,
    fixed_part,
    loads_at,
)
from jaxpipe.hydraulics.period.modes import NO_MODE, Operation, operate, pick
from jaxpipe.hydraulics.period.patterns import values_in
from jaxpipe.hydraulics.period.rules import LastSolve, follow_rules
from jaxpipe.hydraulics.period.schedules import follow_schedules, seconds_to_a_change
from jaxpipe.hydraulics.period.tanks import TRUE_FLOW, fill, seconds_to_a_limit
from jaxpipe.hydraulics.pipes import Coefficients
from jaxpipe.hydraulics.sparse.tables import multiply, take
from jaxpipe.hydraulics.status import (
    ACTIVE,
    NO_CONTROL,
    SHUT,
    STALLED,
    STARVED,
    STUCK,
    barred_by_tank,
)
from jaxpipe.hydraulics.system import RUNNING, Loads, NonPipes, Solution, Status, Switches, System

_HURRIED_SHARE = 0.5  # of a hurried run's solves go on events; the rest are for its regular steps


class Setup(NamedTuple):
    """What stays the same through a run."""

    system: System
    timeline: Timeline
    pipes: Coefficients  # (looped pipes, lanes)
    first_loads: Loads
    case: RunCase


class Run(NamedTuple):
    """Where each lane has come to. In one that has ended, only the last four fields are kept."""

    loads: Loads
    demands: Array  # (junctions, lanes)
    iteration: newton.State
    moment: Moment
    usage: Usage
    solves: Array  # (lanes,) so far
    status: Array  # (lanes,) RUNNING, or the Status with which it ended


def begin(setup: Setup) -> Run:
    """Return a run that is about to solve time 0."""
    system = setup.system
    timeline = setup.timeline
    lanes = setup.pipes.resistance.shape[1]

    def in_every_lane(rows: Array) -> Array:
        return jnp.broadcast_to(rows, (len(rows), lanes))

    loads = jax.tree.map(in_every_lane, setup.first_loads)
    iteration = newton.first_state(_inputs(setup, loads))
    if system.equipment:
        no_offset = jnp.zeros_like(take(iteration.flow, system.equipment.pipes_on_the_way))
        iteration = iteration._replace(loss_offset=no_offset)
    zeros = jnp.zeros(lanes, jnp.int32)
    demands = demands_at(system, timeline, setup.case, zeros)
    return Run(
        loads=loads._replace(
            tolerance=setup.first_loads.tolerance,
            locked=setup.first_loads.locked,
            has_demand=demands != 0,
        ),
        demands=demands,
        iteration=iteration,
        moment=Moment(
            time=zeros,
            volume=in_every_lane(timeline.tanks.first_volume),
            mode=in_every_lane(setup.case.first_mode),
        ),
        usage=Usage.none(len(timeline.pumps.place) if timeline.pumps else 0, lanes),
        solves=zeros,
        status=zeros + RUNNING,
    )


def _inputs(setup: Setup, loads: Loads, branched_loss: Array | None = None) -> newton.Inputs:
    """The solver's inputs. Setting up its first iteration needs no `branched_loss`."""
    loss = jnp.zeros(0) if branched_loss is None else branched_loss
    return newton.Inputs(setup.system, pipes=setup.pipes, branched_loss=loss, loads=loads)


def solve_now(setup: Setup, run: Run, branched_loss: Array) -> tuple[Run, Solution]:
    """Solve each running lane's present moment."""
    check_solve(setup.system, setup.pipes, branched_loss, run.loads)
    inputs = _inputs(setup, run.loads, branched_loss)
    iteration = newton.iterate_from(inputs, run.iteration)

    moment = run.moment
    control_mode = setup.timeline.pressure_control_mode
    if control_mode is not None:
        assert iteration.non_pipes and iteration.non_pipes.switches
        control = iteration.non_pipes.switches.control
        mode = jnp.where(control == NO_CONTROL, moment.mode, pick(control_mode, control))
        moment = moment._replace(mode=mode)
    solves = run.solves + (run.status == RUNNING)
    solved = run._replace(iteration=iteration, moment=moment, solves=solves)
    return solved, newton.solution_at(inputs, iteration)


def source_inflows(timeline: Timeline, non_pipes: NonPipes | None) -> Array:
    """Return what flows into each source (sources, lanes) through open equipment, in m3/s."""
    sources = len(timeline.reservoir_head) + len(timeline.tanks.floor)
    if not (non_pipes and non_pipes.switches):
        return jnp.zeros((sources, 1))
    is_open = non_pipes.switches.status > SHUT
    return multiply(timeline.inflow, jnp.where(is_open, non_pipes.flow[: len(is_open)], 0), sources)


def tank_inflows(timeline: Timeline, non_pipes: NonPipes | None) -> Array:
    """Return the tanks' part of `source_inflows`, in a way that JAX can differentiate."""
    if not (non_pipes and non_pipes.switches):
        return jnp.zeros((len(timeline.tanks.floor), 1))
    is_open = non_pipes.switches.status > SHUT
    tank = jnp.arange(len(timeline.tanks.floor), dtype=jnp.int32)[:, None]
    ends = timeline.tanks.ends
    sign = (ends.end == tank).astype(non_pipes.flow.dtype) - (ends.start == tank)
    flow = jnp.where(is_open, non_pipes.flow[: len(is_open)], 0)
    return jnp.matmul(sign, flow, precision="highest")


def advance(setup: Setup, run: Run, solution: Solution) -> Run:
    """End the lanes that are done, and take the others to their next moment."""
    system = setup.system
    timeline = setup.timeline
    status = _status_after(setup.case, run, solution)
    goes_on = status == RUNNING
    moment, operation = _next_moment(setup, run, solution, goes_on)

    usage = run.usage
    if timeline.pumps and timeline.modes and solution.non_pipes:
        usage = add_step(
            timeline.pumps,
            usage,
            solution.non_pipes,
            speed=pick(timeline.modes.settings.speed, run.moment.mode),
            time=run.moment.time,
            seconds=moment.time - run.moment.time,
            pattern_period=timeline.steps.pattern_period(run.moment.time),
        )

    demands = demands_at(system, timeline, setup.case, moment.time)
    loads = loads_at(system, timeline, setup.first_loads, moment, demands)
    non_pipes = solution.non_pipes
    if non_pipes:
        non_pipes = resume_non_pipes(
            system,
            loads,
            non_pipes,
            added_flow=loads.non_pipe_flow.astype(jnp.float64) - run.loads.non_pipe_flow,
            switches=_next_switches(system, run, loads, non_pipes, operation),
            earlier_scale=run.loads.outflow_scale,
        )
    iteration = newton.state_after(
        _inputs(setup, loads),
        run.iteration,
        added_flow=loads.looped_flow - run.loads.looped_flow,
        non_pipes=non_pipes,
        goes_on=goes_on,
    )
    return Run(
        loads=loads,
        demands=demands,
        iteration=iteration,
        moment=moment,
        usage=usage,
        solves=run.solves,
        status=status,
    )


def ended(run: Run, lanes: Array, status: Status) -> Run:
    """Return the run with those of these lanes that are running ended, in this status."""
    ends = lanes & (run.status == RUNNING)
    iteration = run.iteration._replace(status=jnp.where(ends, int(status), run.iteration.status))
    return run._replace(iteration=iteration, status=jnp.where(ends, int(status), run.status))


def _status_after(case: RunCase, run: Run, solution: Solution) -> Array:
    """Return each lane's status after a solve. Each of these verdicts overrides those before it."""
    status = jnp.where(run.solves >= case.most_solves[0], int(Status.STEP_LIMIT), run.status)
    was_hurried = run.solves > case.unhurried_solves[0]
    at_the_end = jnp.where(was_hurried, int(Status.STEP_LIMIT), int(Status.CONVERGED))
    status = jnp.where(run.moment.time >= case.duration[0], at_the_end.astype(status.dtype), status)
    status = jnp.where(solution.status == int(Status.CONVERGED), status, solution.status)
    return jnp.where(run.status == RUNNING, status, run.status)


def _next_moment(
    setup: Setup, run: Run, solution: Solution, goes_on: Array
) -> tuple[Moment, Operation]:
    """Take a step in the lanes that go on: move the tanks, and then operate the links."""
    timeline = setup.timeline
    modes = timeline.modes
    time, volume, mode = run.moment
    switches = solution.non_pipes.switches if solution.non_pipes else None
    operation = Operation(mode=mode, status=switches.status if switches else mode)
    source_inflow = source_inflows(timeline, solution.non_pipes)
    inflow = TRUE_FLOW * source_inflow[len(timeline.reservoir_head) :]
    until = time + jnp.where(goes_on, _step_length(setup, run, operation, inflow), 0)

    if timeline.rules and modes:
        last = LastSolve(
            solution=solution,
            loads=run.loads,
            fixed_demands=fixed_part(timeline, run.demands),
            total_demand=jnp.maximum(run.demands, 0).sum(axis=0),
            source_inflow=source_inflow,
            operation=operation,
        )
        until, volume, operation, _ = follow_rules(
            timeline.rules, modes, timeline.tanks, last, time=time, volume=volume, until=until
        )
    else:
        volume = fill(timeline.tanks, volume, inflow, until - time)

    locked = run.loads.locked
    if timeline.speed_modes and modes and locked is not None:
        by_pattern = values_in(timeline.speed_modes, timeline.steps.pattern_period(until))
        operation = operate(modes, operation, by_pattern, acts=(by_pattern != NO_MODE) & ~locked)
    if timeline.schedules and modes and locked is not None:
        operation = follow_schedules(
            timeline.schedules, modes, operation, time=until, locked=locked
        )
    if timeline.controls and modes and locked is not None:
        operation = apply_controls(
            timeline.controls,
            modes,
            operation,
            time=until,
            volume=volume,
            inflow=inflow,
            locked=locked,
        )
    return Moment(time=until, volume=volume, mode=operation.mode), operation


def _step_length(setup: Setup, run: Run, operation: Operation, inflow: Array) -> Array:
    """Return the whole seconds (lanes,) to each lane's next event, but for those of rules.

    As in EPANET, the end of the run is no event, and nor is the start of the patterns allowed for.
    """
    timeline = setup.timeline
    steps = timeline.steps
    moment = run.moment
    time = moment.time
    to_pattern = (steps.pattern_period(time) + 1) * steps.pattern - time
    to_report = steps.report - time % steps.report
    regular = jnp.minimum(steps.longest, jnp.minimum(to_pattern, to_report))
    locked = run.loads.locked
    if timeline.schedules and locked is not None:  # even a hurried run keeps to them
        regular = jnp.minimum(regular, seconds_to_a_change(timeline.schedules, time, locked=locked))

    events = [seconds_to_a_limit(timeline.tanks, moment.volume, inflow)]
    if timeline.controls:
        events.append(_seconds_to_controls(timeline, run, operation, inflow))
    if setup.case.fire_times is not None:
        to_fire = setup.case.fire_times - time
        events.append(jnp.where(to_fire > 0, to_fire, jnp.inf))
    to_event = jnp.concatenate(events).min(axis=0, initial=jnp.inf)

    case = setup.case
    solves_to_spare = jnp.maximum(case.most_solves[0] - run.solves, 1) * _HURRIED_SHARE
    hurried = jnp.maximum(to_event, (case.duration[0] - time) / solves_to_spare)
    to_event = jnp.where(run.solves >= case.unhurried_solves[0], hurried, to_event)
    return jnp.minimum(regular, to_event).astype(jnp.int32)


def _seconds_to_controls(timeline: Timeline, run: Run, now: Operation, inflow: Array) -> Array:
    """Return the seconds (controls, lanes) until each would change a link that is in service."""
    controls = timeline.controls
    assert controls and timeline.modes and run.loads.locked is not None
    seconds = seconds_to_controls(
        controls, timeline.modes, now, time=run.moment.time, volume=run.moment.volume, inflow=inflow
    )
    return jnp.where(take(run.loads.locked, controls.link), jnp.inf, seconds)


def tank_that_ends_step(setup: Setup, run: Run, solution: Solution, seconds: Array) -> Array:
    """Mark the tank (tanks, lanes), if any, whose level ends the step of so many seconds."""
    timeline = setup.timeline
    volume = run.moment.volume
    inflow = (
        TRUE_FLOW * source_inflows(timeline, solution.non_pipes)[len(timeline.reservoir_head) :]
    )
    is_cause = seconds_to_a_limit(timeline.tanks, volume, inflow) == seconds
    tank = jnp.arange(len(volume), dtype=jnp.int32)[:, None]
    if controls := timeline.controls:
        assert solution.non_pipes and solution.non_pipes.switches
        now = Operation(mode=run.moment.mode, status=solution.non_pipes.switches.status)
        fires = (_seconds_to_controls(timeline, run, now, inflow) == seconds) & ~controls.is_timed
        is_cause |= ((controls.tank == tank)[..., None] & fires).any(axis=1)
    return tank == jnp.where(is_cause, tank, len(volume)).min(axis=0, initial=len(volume))


def _next_switches(
    system: System, run: Run, loads: Loads, solved: NonPipes, operation: Operation
) -> Switches | None:
    """Return the switches from which the next solve starts, given its `loads`.

    The iterations would find by themselves which links a tank now shuts or frees. Doing it here
    saves two of them.
    """
    if not (system.equipment and solved.switches):
        return None
    assert loads.settings and loads.barred and run.loads.barred
    flow = solved.flow[: system.equipment_count]
    was_barred = barred_by_tank(system.equipment, run.loads.barred, flow)
    is_barred = barred_by_tank(system.equipment, loads.barred, flow)

    status = operation.status
    is_freed = (status == SHUT) & was_barred & ~is_barred
    tries_again = is_freed | (status >= STUCK) | (status == STARVED)
    status = jnp.where(tries_again, loads.settings.status, status)
    has_stalled = (status == SHUT) & is_kind(system.equipment, Kind.POWER_PUMP) & ~is_barred
    status = jnp.where(has_stalled, STALLED, status)
    status = jnp.where(is_barred & (solved.switches.status > SHUT) & (status > SHUT), SHUT, status)
    return Switches(
        status=status,
        control=jnp.where(operation.mode == run.moment.mode, solved.switches.control, NO_CONTROL),
        throttle=jnp.where(status == ACTIVE, solved.switches.throttle, 0),
    )

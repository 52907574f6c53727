"""What a run over time is made from, and the solver's Loads at each lane's own moment of it."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.hydraulics.heads import flows_through_tree
from jaxpipe.hydraulics.period.controls import Controls
from jaxpipe.hydraulics.period.energy import Pumps
from jaxpipe.hydraulics.period.modes import Modes, settings_in
from jaxpipe.hydraulics.period.patterns import Patterns, values_in
from jaxpipe.hydraulics.period.rules import Rules
from jaxpipe.hydraulics.period.schedules import Schedules
from jaxpipe.hydraulics.period.tanks import Tanks, barred_at, level_of
from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.sparse.tables import Table, accumulate, multiply, take
from jaxpipe.hydraulics.system import Loads, System


class Steps(NamedTuple):
    """The network's time steps. Each is () in seconds."""

    longest: Array
    report: Array
    pattern: Array
    pattern_start: Array

    def pattern_period(self, time: Array) -> Array:
        """Which period of the patterns each time lies in."""
        return (time + self.pattern_start) // self.pattern


@pytree
class Timeline:
    """All that changes with time in a network. A part that the network lacks is None.

    Where designs differ in them, its tanks, pumps and controls have a column for each lane.
    """

    steps: Steps
    factors: Patterns  # of the demands and the reservoirs
    demands: Table  # factors -> the junctions' demands
    reservoir_head: Array  # (reservoirs, 1) m, before its factor
    reservoir_factor: Array  # (reservoirs,) its row of `factors`
    datum: Array  # () m
    rise: Table  # the sources' heads -> what they supply to each loop and path
    fixed_rise: Array  # (unknowns, 1) what the outflows supply to those
    inflow: Table  # the equipment's flows -> the sources' inflows, where all their pipes have gates
    outflow_junction: Array  # (outflows,)
    tanks: Tanks
    modes: Modes | None
    pressure_control_mode: Array | None  # (pressure controls,)
    speed_modes: Patterns | None  # a row for each piece of equipment; NO_MODE if it has no pattern
    controls: Controls | None
    rules: Rules | None
    pumps: Pumps | None
    is_pressure_driven: bool = static()
    schedules: Schedules | None = None
    # (lanes, report times, junctions or reservoirs) in place of the network's own whole demands and
    # heads. Each holds until the next report time.
    given_demands: Array | None = None
    given_heads: Array | None = None


class RunCase(NamedTuple):
    """What a load case adds to its first Loads, to run over time. Each array is (rows, lanes).

    An instant among such cases is a run of no duration.
    """

    duration: Array  # (1, lanes) s
    # (1, lanes) After so many solves a run is hurried: no event may cut a step too short for it to
    # end within `most_solves`. That leaves an estimate, and the status STEP_LIMIT.
    unhurried_solves: Array
    most_solves: Array  # (1, lanes)
    first_mode: Array  # (equipment, lanes)
    demand_scale: Array | None  # (junctions, lanes) on the network's own demands
    steady_demands: Array | None  # (junctions, lanes)
    fire: Array | None  # (junctions, lanes) m3/s
    fire_times: Array | None  # (2, lanes) s; its start and its end


class Moment(NamedTuple):
    """All that a lane's Loads depend on, apart from its load case."""

    time: Array  # (lanes,) s since the start
    volume: Array  # (tanks, lanes)
    mode: Array  # (equipment, lanes)


def demands_at(system: System, timeline: Timeline, case: RunCase, time: Array) -> Array:
    """Return the whole demands (junctions, lanes) at each lane's time."""
    if timeline.given_demands is not None:
        return _as_last_given(timeline, timeline.given_demands, time)
    factors = values_in(timeline.factors, timeline.steps.pattern_period(time))
    real = system.start_scale.dtype  # the timeline is in float64, whatever the pipes are in
    table = replace(timeline.demands, weight=timeline.demands.weight.astype(real))
    demands = multiply(table, factors.astype(real), system.junctions)
    if case.demand_scale is not None:
        demands *= case.demand_scale
    if case.steady_demands is not None:
        demands += case.steady_demands
    if case.fire is not None and case.fire_times is not None:
        start, end = case.fire_times
        demands += jnp.where((time >= start) & (time < end), case.fire, 0)
    return demands


def _as_last_given(timeline: Timeline, by_report: Array, time: Array) -> Array:
    """Return the values (rows, lanes) of each lane's last report time."""
    report = (time // timeline.steps.report)[:, None, None]
    return jnp.take_along_axis(by_report, report, axis=1, mode="clip")[:, 0].T


def fixed_part(timeline: Timeline, demands: Array) -> Array:
    """Return the demands that are met at any pressure. The solver takes the rest as outflows."""
    return jnp.minimum(demands, 0) if timeline.is_pressure_driven else demands


def loads_at(
    system: System, timeline: Timeline, first: Loads, moment: Moment, demands: Array
) -> Loads:
    """Return the loads at a moment with these demands, in a run that began with `first`."""
    looped = len(first.looped_flow)
    pipes = looped + len(first.branched_flow)
    flow = flows_through_tree(system.tree, fixed_part(timeline, demands))
    non_pipe_flow = jnp.pad(flow[pipes:], ((0, len(timeline.outflow_junction)), (0, 0)))

    factors = values_in(timeline.factors, timeline.steps.pattern_period(moment.time))
    reservoirs = timeline.reservoir_head * take(factors, timeline.reservoir_factor) - timeline.datum
    if timeline.given_heads is not None:
        reservoirs = _as_last_given(timeline, timeline.given_heads, moment.time) - timeline.datum
    tanks = timeline.tanks.floor + level_of(timeline.tanks, moment.volume)
    source_head = jnp.concatenate([reservoirs, tanks])

    def fixed_rise() -> Array:
        return jnp.broadcast_to(timeline.fixed_rise, (len(first.rise), len(moment.time)))

    outflow_scale = first.outflow_scale
    if system.outflows and outflow_scale is not None:
        full_demand = jnp.maximum(take(demands, timeline.outflow_junction), 0)
        outflow_scale = jnp.where(system.outflows.capped, full_demand, outflow_scale)
    loads = Loads(
        looped_flow=flow[:looped],
        branched_flow=flow[looped:pipes],
        non_pipe_flow=non_pipe_flow,
        source_head=source_head,
        rise=accumulate(timeline.rise, fixed_rise, lambda sign, row: sign * take(source_head, row)),
        tolerance=first.tolerance,
        has_demand=demands != 0,
        settings=settings_in(timeline.modes, moment.mode) if timeline.modes else None,
        locked=first.locked,
        barred=barred_at(timeline.tanks, moment.volume) if timeline.modes else None,
        outflow_scale=outflow_scale,
    )
    return jax.tree.map(lambda now, at_first: now.astype(at_first.dtype), loads, first)

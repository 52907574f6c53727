"""From a tile's option numbers to the pumps, tanks and valves of each lane. All traced.

The solver broadcasts what its lanes share, so it takes arrays (rows, lanes) in their place.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxpipe.evaluation.kernels.option_lookup import Tile
from jaxpipe.evaluation.prepared.equipment_tables import (
    EquipmentTables,
    ScheduleTables,
    TankTables,
)
from jaxpipe.evaluation.prepared.model import Cases, Model
from jaxpipe.hydraulics.period.loads import Timeline
from jaxpipe.hydraulics.period.modes import NO_MODE, settings_in
from jaxpipe.hydraulics.period.schedules import Schedules, scheduled_modes
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.reading.clock import DAY


def options_by_lane(model: Model, tile: Tile) -> Array:
    """The option numbers (variables, lanes): all the designs, once for every case in a tile."""
    assert tile.options is not None
    return jnp.tile(tile.options, model.cases_per_tile)


def equipped(model: Model, tile: Tile) -> Model:
    """The model with each lane's own pumps, tanks and operation. It serves only this tile."""
    tables = model.equipment
    if tables is None:
        return model
    options = options_by_lane(model, tile)
    system = model.system
    if tables.laws and system.equipment:
        system = replace(system, equipment=system.equipment.with_laws(tables.laws.chosen(options)))
    timeline = model.timeline and _timeline_of(tables, model.timeline, options)
    return replace(model, system=system, timeline=timeline)


def _timeline_of(tables: EquipmentTables, timeline: Timeline, options: Array) -> Timeline:
    if tables.efficiencies and timeline.pumps:
        efficiency, has_curve = tables.efficiencies.chosen(options)
        pumps = replace(timeline.pumps, efficiency=efficiency, has_curve=has_curve)
        timeline = replace(timeline, pumps=pumps)
    if tables.tanks and tables.tanks.shapes:
        tanks = replace(tables.tanks.shapes.chosen(options), ends=timeline.tanks.ends)
        timeline = replace(timeline, tanks=tanks)
    if tables.control_volumes and timeline.controls:
        controls = replace(timeline.controls, volume=tables.control_volumes.chosen(options))
        timeline = replace(timeline, controls=controls)
    if tables.schedules:
        timeline = replace(timeline, schedules=_schedules_of(tables.schedules, options))
    return timeline


def _schedules_of(tables: ScheduleTables, options: Array) -> Schedules:
    steps = len(tables.step)
    mode = tables.modes.chosen(options).reshape(steps, -1, options.shape[1])
    return Schedules.of(mode, row=tables.row, step=jnp.int32(DAY // steps))


def with_chosen_equipment(
    tables: EquipmentTables, cases: Cases, options: Array
) -> tuple[Cases, Array | None]:
    """The load cases as each lane's design begins them, and the equipment that it does not build.

    The arrays of `cases` are (rows, lanes) or (rows, 1).
    """
    own = cases.equipment
    loads = cases.loads
    assert own and loads.locked is not None
    lanes = options.shape[1]
    mode = jnp.broadcast_to(own.mode, (len(own.mode), lanes))
    decided = []
    if tables.first_modes:
        decided.append(tables.first_modes.chosen(options))
    if tables.schedules:
        time = jnp.broadcast_to(own.time[0], lanes)
        decided.append(scheduled_modes(_schedules_of(tables.schedules, options), time))
    for by_design in decided:
        mode = jnp.where((by_design == NO_MODE) | own.is_settled, mode, by_design)

    absent = None
    if tables.absences:
        absent = tables.absences.absent(options)
        mode = jnp.where(absent, tables.closed_mode, mode)
        loads = loads._replace(locked=loads.locked | absent)
    settings = jax.tree.map(
        lambda new, old: new.astype(old.dtype), settings_in(tables.modes, mode), loads.settings
    )
    cases = cases._replace(
        loads=loads._replace(settings=settings),
        run=cases.run and cases.run._replace(first_mode=mode),
    )
    return (_with_chosen_tanks(tables.tanks, cases, options) if tables.tanks else cases), absent


def _with_chosen_tanks(tables: TankTables, cases: Cases, options: Array) -> Cases:
    tanks = tables.states.chosen(options)
    loads = cases.loads
    reservoirs = len(loads.source_head) - len(tanks.raised)
    and_no_tank = ((0, 1), (0, 0))
    loads = loads._replace(
        source_head=loads.source_head + jnp.pad(tanks.raised, ((reservoirs, 0), (0, 0))),
        rise=loads.rise + jnp.matmul(tables.rise, tanks.raised, precision="highest"),
        barred=tables.ends.barred(
            is_full=jnp.pad(tanks.is_full, and_no_tank),
            is_empty=jnp.pad(tanks.is_empty, and_no_tank),
        ),
    )
    limits = dict(cases.run_limits)
    for name, bounds in limits.items():
        if (kind := LIMIT_KINDS[name]).element == "tank":
            no_limit = -jnp.inf if kind.side == "min" else jnp.inf
            limits[name] = jnp.where(tanks.is_omitted, no_limit, bounds)
    return cases._replace(loads=loads, run_limits=limits)

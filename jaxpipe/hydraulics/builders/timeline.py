"""All that changes with time in a numbered network, turned into the solver's arrays on the host."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpipe.hydraulics.builders.arrays import as_column, as_indices
from jaxpipe.hydraulics.builders.equipment import acting_pressure_controls, tank_ends
from jaxpipe.hydraulics.builders.loads import rise_per_source, supplied_rise
from jaxpipe.hydraulics.builders.modes import ModeTable
from jaxpipe.hydraulics.builders.rules import build_rules
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.period.broken_lines import BrokenLines, join_points
from jaxpipe.hydraulics.period.controls import Controls
from jaxpipe.hydraulics.period.energy import Pumps
from jaxpipe.hydraulics.period.loads import Steps, Timeline
from jaxpipe.hydraulics.period.modes import NO_MODE
from jaxpipe.hydraulics.period.patterns import Patterns, tabulate_patterns
from jaxpipe.hydraulics.period.tanks import Tanks
from jaxpipe.hydraulics.sparse.tables import Backend, Table, pack
from jaxpipe.network.instant import pressure_controls
from jaxpipe.network.model import Control, Network, Pump, Tank
from jaxpipe.network.over_time import longest_step, prices_of
from jaxpipe.network.units import CFS, FOOT, HORSEPOWER, KILOWATT
from jaxpipe.reading.clock import DAY

_KILOWATTS_PER_LIFT = HORSEPOWER / KILOWATT / (8.814 * FOOT * CFS)  # for 1 m3/s of water over 1 m
_BEYOND_A_CYLINDER = 1.0  # m past each end, to which its level is taken to follow its volume
_LATEST = 2**30  # s; a later time is beyond any run, and would not fit its clock


def build_timeline(numbering: Numbering, modes: ModeTable, backend: Backend) -> Timeline:
    """Make the tables of a run over time, for a backend."""
    network = numbering.network
    pattern_rows = _pattern_rows(network)
    factors = [network.patterns[name] if name else [1.0] for name in pattern_rows]
    sources = len(network.reservoirs) + len(network.tanks)
    fixed_rise = supplied_rise(numbering, np.zeros((sources, 1)))
    signs = rise_per_source(numbering)
    unknown, source = np.nonzero(signs)
    control_modes = [
        modes.after(one.link, one.action) for one in acting_pressure_controls(numbering)
    ]
    datum: Any = np.array(numbering.datum)
    return Timeline(
        steps=Steps(
            longest=_seconds(longest_step(network)),
            report=_seconds(network.report_step),
            pattern=_seconds(network.pattern_step),
            pattern_start=_seconds(network.pattern_start),
        ),
        factors=tabulate_patterns(factors),
        demands=_demand_table(network, pattern_rows, backend),
        reservoir_head=as_column([reservoir.head for reservoir in network.reservoirs]),
        reservoir_factor=as_indices([pattern_rows[one.pattern] for one in network.reservoirs]),
        datum=datum,
        rise=pack(backend, target=unknown, reads=source, weight=signs[unknown, source]),
        fixed_rise=fixed_rise,
        inflow=_inflow_table(numbering, backend),
        outflow_junction=as_indices([outflow.node for outflow in numbering.outflows]),
        tanks=build_tanks(numbering, network.tanks),
        modes=modes.arrays() if numbering.equipment else None,
        pressure_control_mode=as_indices(control_modes) if control_modes else None,
        speed_modes=_speed_modes(numbering, modes),
        controls=_build_controls(numbering, modes),
        rules=build_rules(numbering, modes, backend),
        pumps=_build_pumps(numbering) if numbering.pumps else None,
        is_pressure_driven=network.pressure_demand is not None,
    )


def _seconds(time: int) -> Any:
    return np.array(min(time, _LATEST), np.int32)


def _pattern_rows(network: Network) -> dict[str | None, int]:
    """Number the patterns of the demands and the reservoirs. None stands for a factor of 1."""
    names = [None, *(reservoir.pattern for reservoir in network.reservoirs)]
    for junction in network.junctions:
        names += [junction.pattern, *(pattern for _, pattern in junction.more_demands)]
    return {name: row for row, name in enumerate(dict.fromkeys(names))}


def _demand_table(network: Network, pattern_rows: dict[str | None, int], backend: Backend) -> Table:
    terms = [
        (node, pattern_rows[pattern], demand * network.demand_multiplier)
        for node, junction in enumerate(network.junctions)
        for demand, pattern in ((junction.demand, junction.pattern), *junction.more_demands)
        if demand
    ]
    node, row, demand = np.reshape(terms, (-1, 3)).T
    return pack(backend, target=node, reads=row, weight=demand)


def _inflow_table(numbering: Numbering, backend: Backend) -> Table:
    """Make the table that sums, for each source, the flows of the equipment at it."""
    network = numbering.network
    terms = []
    for place, slot in enumerate(numbering.equipment):
        link = network.links[slot.link]
        for name, sign in ((link.start, -1.0), (link.end, 1.0)):
            source = network.node_index[name] - len(network.junctions)
            if source >= 0:
                terms.append((source, place, sign))
    sources, places, signs = np.reshape(terms, (-1, 3)).T
    return pack(backend, target=sources, reads=places, weight=signs)


def _shape(tank: Tank) -> tuple[np.ndarray, np.ndarray]:
    """Return some of a tank's levels, and its volumes there above its minimum level."""
    if tank.volume_curve:
        levels, volumes = np.array(tank.volume_curve, float).T
        return levels, volumes - np.interp(tank.min_level, levels, volumes)
    assert tank.diameter is not None
    levels = np.array([tank.min_level - _BEYOND_A_CYLINDER, tank.max_level + _BEYOND_A_CYLINDER])
    return levels, math.pi / 4 * tank.diameter**2 * (levels - tank.min_level)


def volume_at(tank: Tank, level: float) -> float:
    """Return a tank's volume in m3 above its minimum level."""
    if level == tank.min_level:
        return 0.0  # with no rounding, since it decides whether the tank is empty
    return float(np.interp(level, *_shape(tank)))


def build_tanks(numbering: Numbering, tanks: Sequence[Tank]) -> Tanks:
    """Make the shapes of these tanks, with a row for each."""
    by_volume = [list(zip(*reversed(_shape(tank)), strict=True)) for tank in tanks]
    return Tanks(
        floor=as_column([tank.elevation for tank in tanks]) - numbering.datum,
        min_level=as_column([tank.min_level for tank in tanks]),
        max_level=as_column([tank.max_level for tank in tanks]),
        capacity=as_column([volume_at(tank, tank.max_level) for tank in tanks]),
        overflows=as_column([tank.overflows for tank in tanks], bool),
        first_volume=as_column([volume_at(tank, tank.level) for tank in tanks]),
        level=join_points(by_volume),
        ends=tank_ends(numbering),
    )


def _speed_modes(numbering: Numbering, modes: ModeTable) -> Patterns | None:
    """Turn the pumps' patterns of speeds into patterns of modes, or return None if none has one."""
    patterns = numbering.network.patterns
    rows = [[NO_MODE] for _ in numbering.equipment]
    for pump in numbering.pumps:
        if pump.pattern:
            own_modes = [modes.after(pump.id, speed) for speed in patterns[pump.pattern]]
            rows[numbering.equipment_place[pump.id]] = own_modes
    has_any = any(pump.pattern for pump in numbering.pumps)
    return tabulate_patterns(rows, np.int32) if has_any else None


def level_and_time_controls(numbering: Numbering) -> list[Control]:
    """Return the controls that act between solves, in the order of the timeline's."""
    on_pressure = set(pressure_controls(numbering.network))
    return [
        control
        for control in numbering.network.controls
        if control not in on_pressure and control.link in numbering.equipment_place
    ]


def _build_controls(numbering: Numbering, modes: ModeTable) -> Controls | None:
    """Make the arrays of the controls on times and levels, or return None if there are none."""
    network = numbering.network
    controls = level_and_time_controls(numbering)
    if not controls:
        return None

    tank_number = {tank.id: number for number, tank in enumerate(network.tanks)}
    tanks = [tank_number.get(str(control.node), len(tank_number)) for control in controls]
    volumes = [
        volume_at(network.tanks[tank], control.threshold) if control.node in tank_number else 0.0
        for control, tank in zip(controls, tanks, strict=True)
    ]
    return Controls(
        link=as_indices([numbering.equipment_place[control.link] for control in controls]),
        mode=as_indices([modes.after(control.link, control.action) for control in controls]),
        is_timed=as_column([control.when in ("time", "clocktime") for control in controls], bool),
        is_daily=as_column([control.when == "clocktime" for control in controls], bool),
        time=as_column([_first_time(network, control) for control in controls], np.int32),
        tank=as_indices(tanks),
        volume=as_column(volumes),
        side=as_column([1 if control.when == "above" else -1 for control in controls]),
    )


def _first_time(network: Network, control: Control) -> int:
    """Return the seconds from the start to when a timed control first fires."""
    time = int(min(control.threshold, _LATEST)) - control.seconds_early
    if control.when == "clocktime":
        return (time - network.start_clocktime) % DAY
    return time if control.when == "time" else 0


def _build_pumps(numbering: Numbering) -> Pumps:
    network = numbering.network
    pumps = numbering.pumps
    efficiency, has_curve = build_efficiencies(network, pumps)
    kilowatts: Any = np.array(_KILOWATTS_PER_LIFT * network.units.specific_gravity)
    return Pumps(
        place=as_indices([numbering.equipment_place[pump.id] for pump in pumps]),
        efficiency=efficiency,
        has_curve=has_curve,
        price=tabulate_patterns([prices_of(network, pump) for pump in pumps]),
        kilowatts=kilowatts,
    )


def build_efficiencies(network: Network, pumps: Sequence[Pump]) -> tuple[BrokenLines, Any]:
    """Return these pumps' efficiencies, and marks (pumps, 1) on those that have a curve."""
    at_any_flow = [(0.0, network.energy.efficiency)]
    lines = join_points([pump.efficiency_curve or at_any_flow for pump in pumps])
    return lines, as_column([bool(pump.efficiency_curve) for pump in pumps], bool)

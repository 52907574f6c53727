"""A network's pumps, valves and gates turned into the solver's arrays. All on the host."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxpipe.hydraulics.builders.arrays import as_branches, as_column, as_indices, table_down_tree
from jaxpipe.hydraulics.equipment import (
    Barred,
    Curves,
    Equipment,
    Kind,
    Laws,
    LinkStatus,
    PressureControls,
    Settings,
    TankEnds,
    held_node,
    kind_of,
)
from jaxpipe.hydraulics.equipment_laws import OPEN_SLOPE
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.pipes import CLOSED_SLOPE, minor_resistance, speed_per_flow
from jaxpipe.hydraulics.sparse.tables import Backend
from jaxpipe.hydraulics.topology import Branch
from jaxpipe.network.instant import Instant, operate, pressure_controls
from jaxpipe.network.model import Control, Pipe, Pump, Valve
from jaxpipe.network.pump_curves import PowerLaw, fit_power_law, is_power_law
from jaxpipe.network.units import CFS, FOOT, HORSEPOWER

_Link = Pipe | Pump | Valve

_START_VELOCITY = FOOT  # m/s; as in EPANET, Newton starts a valve or a gate here
_START_LIFT = 60.0  # m; Newton starts a pump of constant power here
LIFT_PER_WATT = 8.814 * FOOT * CFS / HORSEPOWER  # m times m3/s
_SEALED_RESISTANCE = CLOSED_SLOPE / CFS  # of a PCV that is not open at all
_LEAST_FLOW_SHARE = 1e-6  # of a PCV's full flow, so that its resistance stays finite


def find_holders(numbering: Numbering) -> list[int]:
    """Return the places among the equipment of the PRVs and PSVs."""
    links = numbering.network.links
    return [place for place, slot in enumerate(numbering.equipment) if held_node(links[slot.link])]


def build_equipment(numbering: Numbering, backend: Backend) -> Equipment:
    """Make the arrays of all that never changes about the equipment."""
    network = numbering.network
    links = [network.links[slot.link] for slot in numbering.equipment]
    start_nodes = [numbering.node(link.start) for link in links]
    end_nodes = [numbering.node(link.end) for link in links]
    controls = _build_controls(numbering)

    holders = find_holders(numbering)
    holder_number = np.full(len(links), len(holders))
    holder_number[holders] = range(len(holders))

    # Statuses need heads at every iteration, but only these few, so most of the tree is skipped.
    watched_nodes = np.ravel(controls.node).tolist() if controls else []
    branches = as_branches(_branches_down_to(numbering, {*start_nodes, *end_nodes, *watched_nodes}))
    sources = numbering.nodes + np.arange(len(network.reservoirs) + len(network.tanks))
    nodes = np.union1d(branches.node, sources)
    pipes = np.sort(branches.link[branches.link < len(numbering.pipes)])
    read_links = np.concatenate([pipes, len(numbering.pipes) + np.arange(len(links))])
    if controls:
        controls = replace(
            controls, node=as_column(np.searchsorted(nodes, watched_nodes), np.int32)
        )
    laws = build_laws(numbering, links)
    return Equipment(
        kind=laws.kind,
        exponent=laws.exponent,
        start_flow=laws.start_flow,
        curves=laws.curves,
        start_node=as_indices(np.searchsorted(nodes, start_nodes)),
        end_node=as_indices(np.searchsorted(nodes, end_nodes)),
        holders=as_indices(holders),
        holder_number=as_indices(holder_number),
        down_to_heads=table_down_tree(numbering, branches, backend, nodes=nodes, links=read_links),
        pipes_on_the_way=as_indices(pipes[pipes < numbering.looped]),
        branches_on_the_way=as_indices(pipes[pipes >= numbering.looped] - numbering.looped),
        controls=controls,
        nodes_on_the_way=len(branches.node),
        kinds=tuple(sorted({kind_of(link) for link in links})),
        head_tolerance=network.head_tolerance,
        flow_tolerance=network.flow_tolerance,
    )


def build_laws(numbering: Numbering, links: Sequence[_Link]) -> Laws:
    """Make the laws of these links, with a row for each."""
    running = [operate(link, "open") if isinstance(link, Pump) else link for link in links]
    return Laws(
        kind=as_column([kind_of(link) for link in links], np.int32),
        exponent=as_column([_flow_exponent(link) for link in links]),
        start_flow=as_column([_start_flow(link) for link in links]),
        curves=_build_curves(links),
        at_full_speed=settings_column(numbering, running),
    )


def _branches_down_to(numbering: Numbering, nodes: set[int]) -> list[Branch]:
    """Return the branches of the tree that lead from the sources to these nodes."""
    on_the_way = set(nodes)
    for branch in reversed(numbering.topology.tree):
        if branch.node in on_the_way:
            on_the_way.add(branch.parent)
    return [branch for branch in numbering.topology.tree if branch.node in on_the_way]


def _power_law(pump: Pump) -> PowerLaw | None:
    """Return the law that EPANET fits to a pump's curve, or None if it fits none."""
    return fit_power_law(pump.curve) if is_power_law(pump.curve) else None


def _flow_exponent(link: _Link) -> float:
    """Return the power of the flow in an open link's loss."""
    if isinstance(link, Pump):
        if not link.curve:
            return -1.0  # at constant power, lift times flow is constant
        if law := _power_law(link):
            return law.exponent
    return 2.0  # a minor loss


def _start_flow(link: _Link) -> float:
    """Return an ordinary flow for a link, in m3/s: for a pump, about its design flow."""
    if not isinstance(link, Pump):
        return float(_START_VELOCITY / speed_per_flow(link.diameter))
    if not link.curve:
        return LIFT_PER_WATT * link.power / _START_LIFT
    flows = [flow for flow, _ in link.curve]
    if is_power_law(link.curve):
        return flows[len(flows) // 2]
    return (flows[0] + flows[-1]) / 2


def _build_curves(links: Sequence[_Link]) -> Curves:
    """Cut the curves of pumps and GPVs into straight segments of loss against flow."""
    points_of = {
        place: np.array(link.curve)
        for place, link in enumerate(links)
        if not isinstance(link, Pipe) and kind_of(link) in (Kind.CURVE_PUMP, Kind.GPV)
    }
    most_segments = max((len(points) - 1 for points in points_of.values()), default=1)
    breaks: Any = np.full((most_segments - 1, len(links), 1), np.inf)
    intercept: Any = np.zeros((most_segments, len(links), 1))
    gradient: Any = np.zeros((most_segments, len(links), 1))
    for place, points in points_of.items():
        flow, head = points.T
        loss = -head if isinstance(links[place], Pump) else head
        slopes = np.diff(loss) / np.diff(flow)
        segments = len(slopes)
        breaks[: segments - 1, place, 0] = flow[1:-1]
        intercept[:segments, place, 0] = loss[:-1] - slopes * flow[:-1]
        gradient[:segments, place, 0] = np.maximum(slopes, OPEN_SLOPE)
    return Curves(breaks=breaks, intercept=intercept, gradient=gradient)


def acting_pressure_controls(numbering: Numbering) -> list[Control]:
    """Return the pressure controls whose link and junction the solver has, in its order."""
    return [
        control
        for control in pressure_controls(numbering.network)
        if control.link in numbering.equipment_place
        and numbering.connected[numbering.node(str(control.node))]
    ]


def _build_controls(numbering: Numbering) -> PressureControls | None:
    """Make the arrays of the pressure controls that can act, or return None if none can."""
    network = numbering.network
    place_of = numbering.equipment_place
    controls = acting_pressure_controls(numbering)
    if not controls:
        return None

    nodes = [numbering.node(str(control.node)) for control in controls]
    elevation = as_column([network.junctions[node].elevation for node in nodes])
    pressure = as_column([control.threshold for control in controls])
    operated = [
        operate(network.links[network.link_index[control.link]], control.action)
        for control in controls
    ]
    return PressureControls(
        node=as_column(nodes, np.int32),
        head=elevation + pressure - numbering.datum,
        side=as_column([1 if control.when == "above" else -1 for control in controls]),
        link=as_column([place_of[control.link] for control in controls], np.int32),
        settings=settings_column(numbering, operated),
    )


def settings_by_case(numbering: Numbering) -> Settings:
    """Return the equipment's settings (equipment, cases) in each load case."""

    def key(state: Instant) -> tuple[int, frozenset[str]]:
        """Identify what decides the settings. Thousands of cases may differ only in demands."""
        return id(state.links), state.out_of_service

    def column(state: Instant) -> Settings:
        links = [numbering.equipment_link(slot, state) for slot in numbering.equipment]
        return settings_column(numbering, links)

    distinct = {key(state): state for state in numbering.states}
    column_of = {its_key: column(state) for its_key, state in distinct.items()}
    columns = [column_of[key(state)] for state in numbering.states]
    return Settings(*(np.hstack(field) for field in zip(*columns, strict=True)))


def locked_by_case(numbering: Numbering) -> Any:
    """Mark the equipment (equipment, cases) that each load case has out of service."""
    names = [numbering.network.links[slot.link].id for slot in numbering.equipment]
    states = numbering.states
    return np.array([[name in state.out_of_service for state in states] for name in names])


def tank_ends(numbering: Numbering) -> TankEnds:
    """Find the tanks at the ends of the equipment."""
    network = numbering.network
    number_of = {tank.id: number for number, tank in enumerate(network.tanks)}
    links = [network.links[slot.link] for slot in numbering.equipment]
    return TankEnds(
        start=as_indices([number_of.get(link.start, len(number_of)) for link in links]),
        end=as_indices([number_of.get(link.end, len(number_of)) for link in links]),
    )


def barred_by_case(numbering: Numbering) -> Barred:
    """Mark the directions (equipment, cases) that each load case's full and empty tanks bar."""
    tanks = numbering.network.tanks
    levels = np.stack([state.levels for state in numbering.states], axis=1)
    tops = as_column([np.inf if tank.overflows else tank.max_level for tank in tanks])
    bottoms = as_column([tank.min_level for tank in tanks])
    and_no_tank = ((0, 1), (0, 0))
    return tank_ends(numbering).barred(
        is_full=np.pad(levels >= tops, and_no_tank), is_empty=np.pad(levels <= bottoms, and_no_tank)
    )


def settings_column(numbering: Numbering, links: Sequence[_Link]) -> Settings:
    """Return the settings of these links, with each field as an array (links, 1)."""
    settings = [_settings_of(numbering, link) for link in links]
    return Settings(
        status=as_column([one.status for one in settings], np.int32),
        regulates=as_column([one.regulates for one in settings], bool),
        target=as_column([one.target for one in settings]),
        offset=as_column([one.offset for one in settings]),
        resistance=as_column([one.resistance for one in settings]),
        speed=as_column([one.speed for one in settings]),
    )


def _settings_of(numbering: Numbering, link: _Link) -> Settings:
    """Return the settings of one pump or valve, or of a pipe's gate, as plain numbers."""
    lossless = Settings(
        status=LinkStatus.CLOSED if link.closed else LinkStatus.OPEN,
        regulates=False,
        target=0.0,
        offset=0.0,
        resistance=0.0,
        speed=1.0,
    )
    if isinstance(link, Pipe):
        return lossless._replace(regulates=link.check_valve and not link.closed)
    if isinstance(link, Pump):
        return _pump_settings(link, lossless)
    return _valve_settings(numbering, link, lossless)


def _pump_settings(pump: Pump, lossless: Settings) -> Settings:
    """Add a pump's law, scaled to its speed by the affinity laws, to the settings of a gate."""
    speed = pump.speed or 1.0  # a stopped pump is closed, and its law must not divide by zero
    status = LinkStatus.CLOSED if pump.speed <= 0 else lossless.status
    settings = lossless._replace(status=status, speed=speed)
    if not pump.curve:
        return settings._replace(target=np.inf, resistance=-LIFT_PER_WATT * pump.power * speed**3)
    if law := _power_law(pump):
        shutoff = law.shutoff * speed**2
        resistance = law.resistance * speed ** (2 - law.exponent)
        return settings._replace(target=shutoff, offset=-shutoff, resistance=resistance)
    _, greatest_lift = pump.curve[0]
    return settings._replace(target=greatest_lift * speed**2)


def _valve_settings(numbering: Numbering, valve: Valve, lossless: Settings) -> Settings:
    """Add a valve's loss, and its setting if that applies, to the settings of a gate."""
    resistance = minor_resistance(valve.minor_loss, valve.diameter)
    if valve.setting is None or valve.closed or valve.kind == "GPV":
        return lossless._replace(resistance=resistance)

    target = valve.setting
    if node := held_node(valve):
        junction = numbering.network.junctions[numbering.node(node)]
        target += junction.elevation - numbering.datum  # from a pressure to a head
    elif valve.kind == "TCV":
        resistance = minor_resistance(valve.setting, valve.diameter)
    elif valve.kind == "PCV":
        resistance = _positional_resistance(valve, valve.setting, fully_open=resistance)
    return lossless._replace(
        status=LinkStatus.ACTIVE, regulates=True, target=target, resistance=resistance
    )


def _positional_resistance(valve: Valve, percent_open: float, fully_open: float) -> float:
    """Return a PCV's resistance, from its curve of percent of full flow against percent open."""
    if percent_open <= 0:
        return _SEALED_RESISTANCE
    if percent_open >= 100:
        return fully_open
    own_points = [(opening, flow) for opening, flow in valve.curve if 0 < opening <= 100]
    openings, flows = np.transpose([(0.0, 0.0), *own_points, (100.0, 100.0)])
    percent_flow = np.interp(percent_open, openings, flows)
    share = float(np.clip(percent_flow / 100, _LEAST_FLOW_SHARE, 1))
    return min(fully_open / share**2, _SEALED_RESISTANCE)

"""A layout turned into the solver's tables and loads, as float64 NumPy arrays."""

from typing import Any

import numpy as np

from jaxpipe.hydraulics import equipment as equipment_data
from jaxpipe.hydraulics.equipment import Controls, Devices, Settings, held_node, settings_of
from jaxpipe.hydraulics.linear import Inversion, build_inversion, build_linear_system
from jaxpipe.hydraulics.numbering import Layout, barred_directions
from jaxpipe.hydraulics.outflows import Outflows
from jaxpipe.hydraulics.pipes import start_scale
from jaxpipe.hydraulics.supply import build_supply
from jaxpipe.hydraulics.system import Loads, Members, System, Tree
from jaxpipe.hydraulics.tables import Schedule, Table, pack
from jaxpipe.hydraulics.topology import Branch
from jaxpipe.network.instant import operate, pressure_controls


def build_system(layout: Layout, schedule: Schedule, dtype: type) -> System:
    network, pipes = layout.network, len(layout.pipes)
    holders = _holders(layout)
    lengths = _column([network.pipes[slot.link].length for slot in layout.pipes[: layout.moving]])
    real_ends = np.minimum(layout.ends[: len(layout.closable)], layout.nodes)
    return System(
        linear=build_linear_system(layout.topology, [pipes + at for at in holders], schedule, dtype),
        tree=_tree(layout, schedule),
        moving_pipes=_members(layout, slice(layout.moving), schedule),
        start_scale=start_scale(network.headloss, lengths),  # type: ignore[arg-type]
        fittings=_members(layout, slice(pipes, None), schedule) if layout.has_fittings else None,
        devices=_devices(layout, holders, schedule) if layout.devices else None,
        outflows=_outflows(layout) if layout.outflows else None,
        supply=build_supply(len(network.junctions), layout.nodes, real_ends, layout.closable, schedule),
        schedule=schedule,
        exact=True,
        formula=network.headloss,
        junctions=len(network.junctions),
    )


def build_system_inversion(layout: Layout, schedule: Schedule) -> Inversion:
    return build_inversion(layout.topology, [len(layout.pipes) + at for at in _holders(layout)], schedule)


def _holders(layout: Layout) -> list[int]:
    return [at for at, slot in enumerate(layout.devices) if held_node(layout.network.links[slot.link])]


def _column(values: Any, dtype: type = np.float64) -> Any:
    return np.array(values, dtype).reshape(-1, 1)


def _indices(values: Any) -> Any:
    return np.array(values, np.int32)


def _members(layout: Layout, links: slice, schedule: Schedule) -> Members:
    chain, direction = layout.topology.chain[links], layout.topology.direction[links]
    member = np.flatnonzero(chain >= 0)
    leader, sign = np.zeros((2, layout.topology.chains), int)
    led, places = np.unique(chain[member], return_index=True)
    leader[led], sign[led] = member[places], direction[member[places]]
    rest = np.delete(member, places)
    followers = pack(schedule, chain[rest], rest, direction[rest])
    leaders = None if np.array_equal(leader, np.arange(len(leader))) and sign.all() else _indices(leader)
    return Members(_indices(np.maximum(chain, 0)), _column(direction * (chain >= 0)), leaders, _column(sign), followers)


def _walk(layout: Layout, branches: list[Branch], schedule: Schedule, moving: np.ndarray) -> Table:
    """It reads the losses of these `moving` pipes, then of all fixed pipes and devices."""
    node, _, link, sign, depth = np.array(branches, int).reshape(-1, 5).T
    parent = layout.ends[link, (sign < 0).astype(int)]  # a source, where the topology has only its root
    row = np.where(link < layout.moving, np.searchsorted(moving, link), link - layout.moving + len(moving))
    return pack(schedule, node, np.stack([parent, row], axis=1), sign, depth)


def _tree(layout: Layout, schedule: Schedule) -> Tree:
    node, parent, link, sign, depth = np.array(layout.topology.tree, int).reshape(-1, 5).T
    inner = parent < layout.nodes
    up = pack(schedule, parent[inner], node[inner], 1.0, depth.max(initial=0) - depth[inner])
    below, pointing = np.zeros((2, len(layout.closable)), int)
    below[link], pointing[link] = node, sign
    down = _walk(layout, layout.topology.tree, schedule, np.arange(layout.moving))
    return Tree(down, up, _indices(below), _column(pointing), layout.nodes)


def _stack(settings: list[Settings]) -> Settings:
    status, regulates, *numbers = zip(*settings, strict=True)
    return Settings(_column(status, np.int32), _column(regulates, bool), *map(_column, numbers))


def _devices(layout: Layout, holders: list[int], schedule: Schedule) -> Devices:
    network = layout.network
    links = [network.links[slot.link] for slot in layout.devices]
    starts, ends = ([layout.node(getattr(link, side)) for link in links] for side in ("start", "end"))
    controls = _controls(layout)
    needed = {*starts, *ends, *(np.ravel(controls.node).tolist() if controls else ())}
    for branch in reversed(layout.topology.tree):
        if branch.node in needed:
            needed.add(branch.parent)
    branches = [branch for branch in layout.topology.tree if branch.node in needed]
    walked_pipes = _indices(sorted(branch.link for branch in branches if branch.link < layout.moving))
    holder_number = np.full(len(links), len(holders))
    holder_number[holders] = range(len(holders))
    no_forward, no_reverse = zip(*(barred_directions(network, link) for link in links), strict=True)
    breaks, intercept, gradient = equipment_data.curve_segments(links)
    return Devices(
        kind=_column([equipment_data.kind_of(link) for link in links], np.int32),
        exponent=_column([equipment_data.exponent_of(link) for link in links]),
        start_flow=_column([equipment_data.start_flow(link) for link in links]),
        breaks=breaks,
        intercept=intercept,
        gradient=gradient,
        no_forward=_column(no_forward, bool),
        no_reverse=_column(no_reverse, bool),
        start_node=_indices(starts),
        end_node=_indices(ends),
        holders=_indices(holders),
        holder_number=_indices(holder_number),
        walk=_walk(layout, branches, schedule, walked_pipes),
        walked_pipes=walked_pipes,
        controls=controls,
        head_tolerance=network.head_tolerance,
        flow_tolerance=network.flow_tolerance,
    )


def _controls(layout: Layout) -> Controls | None:
    network = layout.network
    device = {network.links[slot.link].id: at for at, slot in enumerate(layout.devices) if not slot.duplicate}
    rows = []
    for control in pressure_controls(network):
        node = layout.node(str(control.node))
        if control.link in device and layout.connected[node]:
            link = operate(network.links[network.link_index[control.link]], control.action)
            head = network.junctions[node].elevation + control.threshold - layout.datum
            side = 1 if control.when == "above" else -1
            rows.append((node, head, side, device[control.link], settings_of(link, network, layout.datum)))
    if not rows:
        return None
    nodes, heads, sides, devices, settings = zip(*rows, strict=True)
    return Controls(
        _column(nodes, np.int32), _column(heads), _column(sides), _column(devices, np.int32), _stack(list(settings))
    )


def _outflows(layout: Layout) -> Outflows:
    _, scale, _, span, exponent, one_way = zip(*layout.outflows, strict=True)
    capped = [value is None for value in scale]
    return Outflows(_column(span), 1 / _column(exponent), _column(one_way, bool), _column(capped, bool))


def build_loads(layout: Layout, tolerance: float) -> Loads:
    """Every load case, one to a column."""
    network, states, topology = layout.network, layout.states, layout.topology
    demands = np.stack([state.demands for state in states], axis=1)
    source_head = np.stack([state.source_heads for state in states], axis=1) - layout.datum

    carried = np.zeros((layout.nodes + 1, len(states)))
    carried[: len(demands)] = np.minimum(demands, 0) if network.pressure_demand else demands
    base_flow = np.zeros((len(layout.ends), len(states)))
    for branch in reversed(topology.tree):
        base_flow[branch.link] = branch.sign * carried[branch.node]
        carried[branch.parent] += carried[branch.node]

    fixed_head = np.concatenate([np.zeros((layout.nodes, len(states))), source_head])
    drive = fixed_head[layout.ends[:, 0]] - fixed_head[layout.ends[:, 1]]
    drive[len(layout.closable) :] = layout.datum - _column([outflow.floor for outflow in layout.outflows])
    of_chain = np.zeros((topology.chains + 1, len(states)))  # the last row takes the links of no chain
    np.add.at(of_chain, topology.chain, topology.direction[:, None] * drive)
    equations = [*topology.loops, *topology.paths]
    rise = np.array([list(path.values()) @ of_chain[list(path)] for path in equations]).reshape(-1, len(states))

    settings = locked = outflow_scale = None
    if layout.devices:
        columns = {
            key: _stack(
                [settings_of(layout.device_link(slot, state), network, layout.datum) for slot in layout.devices]
            )
            for key, state in {(id(state.links), state.out_of_service): state for state in states}.items()
        }
        settings = Settings(
            *map(np.hstack, zip(*(columns[id(s.links), s.out_of_service] for s in states), strict=True))
        )
        names = [network.links[slot.link].id for slot in layout.devices]
        locked = np.array([[name in state.out_of_service for state in states] for name in names])
    if layout.outflows:
        scales = [np.maximum(demands[node], 0) if scale is None else scale for node, scale, *_ in layout.outflows]
        outflow_scale = np.stack([np.broadcast_to(scale, len(states)) for scale in scales])
    flows = np.split(base_flow, [layout.moving, len(layout.pipes)])
    arrays: Any = (*flows, source_head, rise, np.full((1, len(states)), tolerance), demands != 0)
    return Loads(*arrays, settings, locked, outflow_scale)  # type: ignore[call-arg]

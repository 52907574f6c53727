"""A layout turned into the solver's tables and loads, as float64 NumPy arrays."""

from typing import Any

import numpy as np

from jaxpipe.hydraulics import equipment as equipment_data
from jaxpipe.hydraulics.equipment import (
    Equipment,
    PressureControls,
    Settings,
    held_node,
    settings_of,
)
from jaxpipe.hydraulics.linear import Inversion, build_inversion, build_linear_system
from jaxpipe.hydraulics.numbering import Numbering, barred_directions
from jaxpipe.hydraulics.outflows import Outflows
from jaxpipe.hydraulics.pipes import start_scale
from jaxpipe.hydraulics.supply import build_supply
from jaxpipe.hydraulics.system import Loads, Members, System, Tree
from jaxpipe.hydraulics.tables import Backend, Table, pack
from jaxpipe.hydraulics.topology import Branch
from jaxpipe.network.instant import operate, pressure_controls


def build_system(numbering: Numbering, backend: Backend, dtype: type) -> System:
    network, pipes = numbering.network, len(numbering.pipes)
    holders = _holders(numbering)
    lengths = _column(
        [network.pipes[slot.link].length for slot in numbering.pipes[: numbering.looped]]
    )
    real_ends = np.minimum(numbering.ends[: len(numbering.closable)], numbering.nodes)
    return System(
        linear=build_linear_system(
            numbering.topology, [pipes + at for at in holders], backend, dtype
        ),
        tree=_tree(numbering, backend),
        looped_pipes=_members(numbering, slice(numbering.looped), backend),
        start_scale=start_scale(network.headloss, lengths),  # type: ignore[arg-type]
        non_pipes=_members(numbering, slice(pipes, None), backend)
        if numbering.has_non_pipes
        else None,
        equipment=_devices(numbering, holders, backend) if numbering.equipment else None,
        outflows=_outflows(numbering) if numbering.outflows else None,
        supply=build_supply(
            len(network.junctions), numbering.nodes, real_ends, numbering.closable, backend
        ),
        backend=backend,
        exact=True,
        formula=network.headloss,
        junctions=len(network.junctions),
    )


def build_system_inversion(numbering: Numbering, backend: Backend) -> Inversion:
    return build_inversion(
        numbering.topology, [len(numbering.pipes) + at for at in _holders(numbering)], backend
    )


def _holders(numbering: Numbering) -> list[int]:
    return [
        at
        for at, slot in enumerate(numbering.equipment)
        if held_node(numbering.network.links[slot.link])
    ]


def _column(values: Any, dtype: type = np.float64) -> Any:
    return np.array(values, dtype).reshape(-1, 1)


def _indices(values: Any) -> Any:
    return np.array(values, np.int32)


def _members(numbering: Numbering, links: slice, backend: Backend) -> Members:
    chain, direction = numbering.topology.chain[links], numbering.topology.direction[links]
    member = np.flatnonzero(chain >= 0)
    leader, sign = np.zeros((2, numbering.topology.chains), int)
    led, places = np.unique(chain[member], return_index=True)
    leader[led], sign[led] = member[places], direction[member[places]]
    rest = np.delete(member, places)
    followers = pack(backend, chain[rest], rest, direction[rest])
    leaders = (
        None if np.array_equal(leader, np.arange(len(leader))) and sign.all() else _indices(leader)
    )
    return Members(
        _indices(np.maximum(chain, 0)),
        _column(direction * (chain >= 0)),
        leaders,
        _column(sign),
        followers,
    )


def _walk(
    numbering: Numbering, branches: list[Branch], backend: Backend, looped: np.ndarray
) -> Table:
    """It reads the losses of these `moving` pipes, then of all fixed pipes and devices."""
    node, _, link, sign, depth = np.array(branches, int).reshape(-1, 5).T
    parent = numbering.ends[
        link, (sign < 0).astype(int)
    ]  # a source, where the topology has only its root
    row = np.where(
        link < numbering.looped,
        np.searchsorted(looped, link),
        link - numbering.looped + len(looped),
    )
    return pack(backend, node, np.stack([parent, row], axis=1), sign, depth)


def _tree(numbering: Numbering, backend: Backend) -> Tree:
    node, parent, link, sign, depth = np.array(numbering.topology.tree, int).reshape(-1, 5).T
    inner = parent < numbering.nodes
    up = pack(backend, parent[inner], node[inner], 1.0, depth.max(initial=0) - depth[inner])
    below, pointing = np.zeros((2, len(numbering.closable)), int)
    below[link], pointing[link] = node, sign
    down = _walk(numbering, numbering.topology.tree, backend, np.arange(numbering.looped))
    return Tree(down, up, _indices(below), _column(pointing), numbering.nodes)


def _stack(settings: list[Settings]) -> Settings:
    status, regulates, *numbers = zip(*settings, strict=True)
    return Settings(_column(status, np.int32), _column(regulates, bool), *map(_column, numbers))


def _devices(numbering: Numbering, holders: list[int], backend: Backend) -> Equipment:
    network = numbering.network
    links = [network.links[slot.link] for slot in numbering.equipment]
    starts, ends = (
        [numbering.node(getattr(link, side)) for link in links] for side in ("start", "end")
    )
    controls = _controls(numbering)
    needed = {*starts, *ends, *(np.ravel(controls.node).tolist() if controls else ())}
    for branch in reversed(numbering.topology.tree):
        if branch.node in needed:
            needed.add(branch.parent)
    branches = [branch for branch in numbering.topology.tree if branch.node in needed]
    walked_pipes = _indices(
        sorted(branch.link for branch in branches if branch.link < numbering.looped)
    )
    holder_number = np.full(len(links), len(holders))
    holder_number[holders] = range(len(holders))
    no_forward, no_reverse = zip(*(barred_directions(network, link) for link in links), strict=True)
    breaks, intercept, gradient = equipment_data.curve_segments(links)
    return Equipment(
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
        walk=_walk(numbering, branches, backend, walked_pipes),
        walked_pipes=walked_pipes,
        controls=controls,
        head_tolerance=network.head_tolerance,
        flow_tolerance=network.flow_tolerance,
    )


def _controls(numbering: Numbering) -> PressureControls | None:
    network = numbering.network
    device = {
        network.links[slot.link].id: at
        for at, slot in enumerate(numbering.equipment)
        if not slot.duplicate
    }
    rows = []
    for control in pressure_controls(network):
        node = numbering.node(str(control.node))
        if control.link in device and numbering.connected[node]:
            link = operate(network.links[network.link_index[control.link]], control.action)
            head = network.junctions[node].elevation + control.threshold - numbering.datum
            side = 1 if control.when == "above" else -1
            rows.append(
                (
                    node,
                    head,
                    side,
                    device[control.link],
                    settings_of(link, network, numbering.datum),
                )
            )
    if not rows:
        return None
    nodes, heads, sides, equipment, settings = zip(*rows, strict=True)
    return PressureControls(
        _column(nodes, np.int32),
        _column(heads),
        _column(sides),
        _column(equipment, np.int32),
        _stack(list(settings)),
    )


def _outflows(numbering: Numbering) -> Outflows:
    _, scale, _, span, exponent, one_way = zip(*numbering.outflows, strict=True)
    capped = [value is None for value in scale]
    return Outflows(
        _column(span), 1 / _column(exponent), _column(one_way, bool), _column(capped, bool)
    )


def build_loads(numbering: Numbering, tolerance: float) -> Loads:
    """Every load case, one to a column."""
    network, states, topology = numbering.network, numbering.states, numbering.topology
    demands = np.stack([state.demands for state in states], axis=1)
    source_head = np.stack([state.source_heads for state in states], axis=1) - numbering.datum

    carried = np.zeros((numbering.nodes + 1, len(states)))
    carried[: len(demands)] = np.minimum(demands, 0) if network.pressure_demand else demands
    base_flow = np.zeros((len(numbering.ends), len(states)))
    for branch in reversed(topology.tree):
        base_flow[branch.link] = branch.sign * carried[branch.node]
        carried[branch.parent] += carried[branch.node]

    fixed_head = np.concatenate([np.zeros((numbering.nodes, len(states))), source_head])
    drive = fixed_head[numbering.ends[:, 0]] - fixed_head[numbering.ends[:, 1]]
    drive[len(numbering.closable) :] = numbering.datum - _column(
        [outflow.floor for outflow in numbering.outflows]
    )
    of_chain = np.zeros(
        (topology.chains + 1, len(states))
    )  # the last row takes the links of no chain
    np.add.at(of_chain, topology.chain, topology.direction[:, None] * drive)
    equations = [*topology.loops, *topology.paths]
    rise = np.array([list(path.values()) @ of_chain[list(path)] for path in equations]).reshape(
        -1, len(states)
    )

    settings = locked = outflow_scale = None
    if numbering.equipment:
        columns = {
            key: _stack(
                [
                    settings_of(numbering.device_link(slot, state), network, numbering.datum)
                    for slot in numbering.equipment
                ]
            )
            for key, state in {
                (id(state.links), state.out_of_service): state for state in states
            }.items()
        }
        settings = Settings(
            *map(
                np.hstack,
                zip(*(columns[id(s.links), s.out_of_service] for s in states), strict=True),
            )
        )
        names = [network.links[slot.link].id for slot in numbering.equipment]
        locked = np.array([[name in state.out_of_service for state in states] for name in names])
    if numbering.outflows:
        scales = [
            np.maximum(demands[node], 0) if scale is None else scale
            for node, scale, *_ in numbering.outflows
        ]
        outflow_scale = np.stack([np.broadcast_to(scale, len(states)) for scale in scales])
    flows = np.split(base_flow, [numbering.looped, len(numbering.pipes)])
    arrays: Any = (*flows, source_head, rise, np.full((1, len(states)), tolerance), demands != 0)
    return Loads(*arrays, settings, locked, outflow_scale)  # type: ignore[call-arg]

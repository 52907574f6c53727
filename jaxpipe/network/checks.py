"""What makes a network unusable, whether it was read from a file or built in Python."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import get_args

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from jaxpipe.network import model
from jaxpipe.network.model import Element, Junction, Link, Network, Pump, Reservoir, Tank, Valve
from jaxpipe.network.pump_curves import fit_power_law, is_power_law
from jaxpipe.reading.faults import Faults, unknown

MAX_LINKS = 200_000
LARGEST_VALUE = 1e12

_POSITIVE = {"length", "diameter", "roughness"}
_NOT_NEGATIVE = {
    "minor_loss",
    "emitter",
    "leak_area",
    "leak_growth",
    "power",
    "speed",
    "level",
    "min_level",
}
_SIGNED = {"elevation", "demand", "head", "max_level", "setting"}


def check_network(network: Network, faults: Faults) -> None:
    if len(network.links) > MAX_LINKS:
        faults.add(f"the network has {len(network.links):,} links, and the limit is {MAX_LINKS:,}.")
        return
    if not network.junctions:
        remedy = (
            "Add one: limits and demands belong to junctions."
            if network.links
            else "Is this an EPANET .inp file?"
        )
        faults.add(f"the network has no junction. {remedy}")
    elif not network.reservoirs and not network.tanks:
        faults.add("the network has no reservoir or tank. Add one to supply it.")
    if network.headloss not in get_args(model.HeadLoss):
        faults.add(unknown("head-loss formula", network.headloss, get_args(model.HeadLoss)))
    for kind, elements in (("node", network.nodes), ("link", network.links)):
        seen: set[str] = set()
        for element in elements:
            if element.id in seen:
                faults.add(f"the {kind} ID '{element.id}' is used twice. Rename one.", element.line)
            seen.add(element.id)
            for cause in _causes(element, network, hint=len(faults.found) < 50):
                faults.add(f"{type(element).__name__.lower()} {element.id}: {cause}", element.line)
    holders: dict[str, Valve] = {}
    for valve in network.valves:
        node = valve.held_node
        if (
            node
            and valve.setting is not None
            and not valve.closed
            and holders.setdefault(node, valve) is not valve
        ):
            message = (
                f"the valves {holders[node].id} and {valve.id} both set the head of node {node}."
            )
            faults.add(f"{message} Put a pipe between them.", valve.line)
    for control in network.controls:
        if control.link not in network.link_index:
            faults.add(f"a control names the {unknown('link', control.link, network.link_index)}")
        if control.when in ("above", "below") and control.node not in network.node_index:
            faults.add(
                f"a control names the {unknown('node', str(control.node), network.node_index)}"
            )


def supplied_nodes(network: Network, open_links: Iterable[Link]) -> np.ndarray:
    """Which nodes (nodes,) these links join to a reservoir or tank."""
    count, index = len(network.nodes), network.node_index
    ends = np.array([(index[link.start], index[link.end]) for link in open_links], int).reshape(
        -1, 2
    )
    _, part = connected_components(
        coo_array((np.ones(len(ends)), ends.T), (count, count)), directed=False
    )
    return np.isin(part, part[len(network.junctions) :])


def _causes(element: Element, network: Network, hint: bool) -> Iterator[str]:
    for name, value in vars(element).items():
        if value is None or not (name in _POSITIVE or name in _NOT_NEGATIVE or name in _SIGNED):
            continue
        label = name.replace("_", " ")
        if not (math.isfinite(value) and abs(value) < LARGEST_VALUE):
            yield f"the {label} must be a finite number of ordinary size, not {value}."
        elif name in _POSITIVE and value <= 1 / LARGEST_VALUE:
            yield f"the {label} must be greater than zero."
        elif name in _NOT_NEGATIVE and value < 0:
            yield f"the {label} must not be negative."
    for pattern in _patterns(element):
        if pattern is not None and not len(network.patterns.get(pattern, ())):
            yield unknown(
                "pattern", pattern, [name for name, row in network.patterns.items() if len(row)]
            )
    if isinstance(element, Link):
        for node in (element.start, element.end):
            if node not in network.node_index:
                # Searching for the nearest name is too slow to repeat for thousands of faults.
                yield (
                    unknown("node", node, network.node_index) if hint else f"unknown node '{node}'."
                )
        if element.start == element.end:
            yield f"both ends are node {element.start}. Join two different nodes."
    if isinstance(element, Tank) and not element.min_level <= element.level <= element.max_level:
        yield "the initial level must lie between the minimum and the maximum."
    if isinstance(element, Pump):
        yield from _pump_causes(element)
    if isinstance(element, Valve):
        yield from _valve_causes(element, network)


def _patterns(element: Element) -> Sequence[str | None]:
    if isinstance(element, Junction):
        return [element.pattern, *(pattern for _, pattern in element.more_demands)]
    return [element.pattern] if isinstance(element, Reservoir | Pump) else []


def _pump_causes(pump: Pump) -> Iterator[str]:
    if not pump.curve:
        if not pump.power:
            yield "it has neither a HEAD curve nor a POWER. Give it one."
    elif (
        fit_power_law(pump.curve) is None
        if is_power_law(pump.curve)
        else any(
            after[0] <= before[0] or after[1] >= before[1] for before, after in pairwise(pump.curve)
        )
    ):
        yield "its curve must have rising flows and falling heads."


def _valve_causes(valve: Valve, network: Network) -> Iterator[str]:
    if valve.kind not in get_args(model.ValveKind):
        yield unknown("valve type", valve.kind, get_args(model.ValveKind))
    if valve.kind == "GPV" and len(valve.curve) < 2:
        yield "a GPV needs a head-loss curve of at least two points."
    if any(after[0] <= before[0] for before, after in pairwise(valve.curve)):
        yield "the x values of its curve must rise."
    if valve.kind in ("FCV", "TCV") and valve.setting is not None and valve.setting < 0:
        yield "the setting must not be negative."
    held = valve.held_node
    if held is not None and network.node_index.get(held, 0) >= len(network.junctions):
        yield f"a {valve.kind} cannot set the head of the reservoir or tank {held}. Put a pipe between them."

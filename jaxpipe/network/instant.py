"""A network's demands, fixed heads and link settings at one instant."""

from dataclasses import dataclass, replace
from typing import Literal, TypeVar

import numpy as np

from jaxpipe.network.model import Control, Junction, Network, Pipe, Pump, Tank, Valve
from jaxpipe.reading.clock import DAY

AnyLink = TypeVar("AnyLink", bound=Pipe | Pump | Valve)


@dataclass(frozen=True, eq=False)
class Instant:
    demands: np.ndarray  # (junctions,) m3/s
    source_heads: np.ndarray  # (reservoirs + tanks,) m
    links: tuple[Pipe | Pump | Valve, ...]  # as patterns and controls leave them
    out_of_service: frozenset[str] = frozenset()  # links that stay closed whatever a control says
    closed_duplicate: str | None = (
        None  # the pipe whose duplicate, if a design lays one, is out of service
    )


def instant(network: Network, time: int = 0) -> Instant:
    """The state `time` seconds after the start, with tanks at their initial level."""
    period = (time + network.pattern_start) // network.pattern_step

    def factor(pattern: str | None) -> float:
        return (
            1.0
            if pattern is None
            else network.patterns[pattern][period % len(network.patterns[pattern])]
        )

    demands = [
        sum(
            base * factor(pattern)
            for base, pattern in ((node.demand, node.pattern), *node.more_demands)
        )
        for node in network.junctions
    ]
    heads = [reservoir.head * factor(reservoir.pattern) for reservoir in network.reservoirs]
    heads += [tank.elevation + tank.level for tank in network.tanks]

    # EPANET's order: what fired earlier, then speed patterns, then what fires now.
    fired = [
        (when, control)
        for control in network.controls
        if (when := _last_firing(network, control, time)) >= 0
    ]
    fired.sort(key=lambda firing: firing[0])
    actions = [(control.link, control.action) for when, control in fired if when < time]
    actions += [
        (pump.id, factor(pump.pattern)) for pump in network.pumps if pump.pattern is not None
    ]
    actions += [(control.link, control.action) for when, control in fired if when == time]
    links = list(network.links)
    for name, action in actions:
        links[network.link_index[name]] = operate(links[network.link_index[name]], action)
    return Instant(np.array(demands) * network.demand_multiplier, np.array(heads), tuple(links))


def operate(link: AnyLink, action: Literal["open", "closed"] | float) -> AnyLink:
    """The link after it is opened, closed, or given a speed or setting."""
    if isinstance(link, Valve):
        return replace(
            link, closed=action == "closed", setting=None if isinstance(action, str) else action
        )
    if isinstance(link, Pump) and action != "closed":
        speed = 1.0 if action == "open" else action
        return replace(link, closed=speed <= 0, speed=speed)
    return replace(link, closed=action in ("closed", 0))


def pressure_controls(network: Network) -> list[Control]:
    """The controls that depend on the solution, and so act during the solve."""
    return [
        control
        for control in network.controls
        if control.node is not None
        and isinstance(network.nodes[network.node_index[control.node]], Junction)
    ]


def _last_firing(network: Network, control: Control, time: int) -> float:
    """When the control last fired, up to `time`; negative if it has not."""
    if control.when == "time":
        return control.threshold if control.threshold <= time else -1
    if control.when == "clocktime":
        return time - (time + network.start_clocktime - control.threshold) % DAY
    node = network.nodes[network.node_index[str(control.node)]]
    if isinstance(node, Junction):
        return -1
    if isinstance(node, Tank):
        holds = (
            node.level >= control.threshold
            if control.when == "above"
            else node.level <= control.threshold
        )
        return time if holds else -1
    return time  # EPANET compares volumes, and a reservoir's are all zero

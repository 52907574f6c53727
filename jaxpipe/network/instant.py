"""A network's demands, fixed heads and link settings at one instant."""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from jaxpipe.network.model import Control, Junction, LinkAction, Network, Pipe, Pump, Tank, Valve
from jaxpipe.reading.clock import DAY

AnyLink = TypeVar("AnyLink", bound=Pipe | Pump | Valve)

_NEVER = -1  # as the time at which a control fired: before the start


@dataclass(frozen=True, eq=False)
class Instant:
    """What a network must supply at one time, and the state of its sources and links."""

    demands: np.ndarray  # (junctions,) m3/s
    source_heads: np.ndarray  # (reservoirs + tanks,) m
    levels: np.ndarray  # (tanks,) m
    links: tuple[Pipe | Pump | Valve, ...]  # as patterns and controls leave them
    out_of_service: frozenset[str] = frozenset()  # links that stay closed whatever a control says
    # The pipe whose duplicate, if a design lays one, is out of service.
    closed_duplicate: str | None = None
    # The junctions, by number, that need a source even without a demand: those with an emitter or a
    # limit of their own.
    needing_supply: tuple[int, ...] = ()
    time: int = 0  # s since the start

    @property
    def other_customers(self) -> np.ndarray:
        """Mark the junctions (junctions,) of `needing_supply`."""
        marks = np.zeros(len(self.demands), bool)
        marks[list(self.needing_supply)] = True
        return marks

    @property
    def customers(self) -> np.ndarray:
        """Mark the junctions (junctions,) that must not be cut off. A well is not one."""
        return (self.demands > 0) | self.other_customers


class _Firing(NamedTuple):
    """The last time that a control acted."""

    time: float  # s since the start
    control: Control


def instant(network: Network, time: int = 0) -> Instant:
    """The state `time` seconds after the start, with tanks at their initial level."""
    demands = []
    for junction in network.junctions:
        categories = ((junction.demand, junction.pattern), *junction.more_demands)
        demands.append(sum(base * _factor(network, pattern, time) for base, pattern in categories))

    heads = []
    for reservoir in network.reservoirs:
        heads.append(reservoir.head * _factor(network, reservoir.pattern, time))
    for tank in network.tanks:
        heads.append(tank.elevation + tank.level)

    return Instant(
        demands=np.array(demands) * network.demand_multiplier,
        source_heads=np.array(heads),
        levels=np.array([tank.level for tank in network.tanks], float),
        links=_operated_links(network, time),
        time=time,
    )


def operate(link: AnyLink, action: LinkAction) -> AnyLink:
    """The link after it is opened, closed, or given a speed or setting."""
    if isinstance(link, Valve):
        # A valve that is told to open or close no longer regulates.
        setting = None if isinstance(action, str) else action
        return replace(link, closed=action == "closed", setting=setting)
    if isinstance(link, Pump) and action != "closed":
        speed = 1.0 if action == "open" else action
        return replace(link, closed=speed <= 0, speed=speed)
    return replace(link, closed=action in ("closed", 0))


def pressure_controls(network: Network) -> list[Control]:
    """The controls on a junction's pressure. They depend on the solution, so act in the solve."""

    def is_junction(node: str | None) -> bool:
        return node is not None and isinstance(network.nodes[network.node_index[node]], Junction)

    return [control for control in network.controls if is_junction(control.node)]


def operated_by_then(network: Network, time: int) -> set[str]:
    """The IDs of the links on which a control has acted by this time, as `instant` has it."""
    return {firing.control.link for firing in _firings(network, time)}


def _factor(network: Network, pattern: str | None, time: int) -> float:
    """A pattern's factor at this time. Patterns repeat, and with none the factor is 1."""
    if pattern is None:
        return 1.0
    factors = network.patterns[pattern]
    period = (time + network.pattern_start) // network.pattern_step
    return factors[period % len(factors)]


def _operated_links(network: Network, time: int) -> tuple[Pipe | Pump | Valve, ...]:
    """The links as the controls and the pumps' speed patterns leave them at this time."""
    links = list(network.links)

    def act(link: str, action: LinkAction) -> None:
        index = network.link_index[link]
        links[index] = operate(links[index], action)

    # EPANET's order: what fired earlier, then speed patterns, then what fires at this time.
    firings = _firings(network, time)
    for firing in firings:
        if firing.time < time:
            act(firing.control.link, firing.control.action)
    for pump in network.pumps:
        if pump.pattern is not None:
            act(pump.id, _factor(network, pump.pattern, time))
    for firing in firings:
        if firing.time == time:
            act(firing.control.link, firing.control.action)
    return tuple(links)


def _firings(network: Network, time: int) -> list[_Firing]:
    """The last firing of each control that has fired by this time, earliest first."""
    firings = []
    for control in network.controls:
        fired_at = _last_firing_time(network, control, time)
        if fired_at >= 0:
            firings.append(_Firing(fired_at, control))
    return sorted(firings, key=lambda firing: firing.time)


def _last_firing_time(network: Network, control: Control, time: int) -> float:
    """When the control last fired, in seconds and up to `time`; negative if it has not."""
    if control.when == "time":
        return control.threshold if control.threshold <= time else _NEVER
    if control.when == "clocktime":
        seconds_ago = (time + network.start_clocktime - control.threshold) % DAY
        return time - seconds_ago

    node = network.nodes[network.node_index[str(control.node)]]
    if isinstance(node, Junction):
        return _NEVER  # it is one of the `pressure_controls`
    if not isinstance(node, Tank):
        return time  # EPANET compares volumes, and a reservoir's are all zero
    if control.when == "above":
        return time if node.level >= control.threshold else _NEVER
    return time if node.level <= control.threshold else _NEVER

"""Which junctions some design can supply, when links are closed or out of service."""

from typing import NamedTuple

import numpy as np

from jaxpipe.network.connectivity import reached_from, supplied_nodes, zones_of
from jaxpipe.network.instant import Instant, pressure_controls
from jaxpipe.network.model import Link, Network, Pipe, Pump, Valve
from jaxpipe.network.over_time import operated_links

_NO_ZONE = -1

# The identity of a state's links, and what it takes out of service.
_Topology = tuple[int, frozenset[str], str | None]


class _Zones(NamedTuple):
    """The zones that one-way links and empty tanks make. Each is (junctions,), or None for none."""

    unfed: np.ndarray | None  # no source's water can flow into these
    undrained: np.ndarray | None  # no water can flow from these to a source


class Supply:
    """Finds the junctions that can be supplied at best, whatever their pressure.

    That is with a duplicate beside each of the `duplicable` pipes, and with every link open that a
    pressure control acts on.
    """

    def __init__(self, network: Network, duplicable: set[str]) -> None:
        self._network = network
        self._duplicable = duplicable
        self._switchable = {control.link for control in pressure_controls(network)}
        self._remembered: dict[_Topology, np.ndarray] = {}
        self._remembered_zones: dict[tuple[_Topology, bool], _Zones] = {}
        operated = operated_links(network)
        self._one_way = {link.id for link in network.links if _is_one_way(link, operated)}
        self._emits = np.array([junction.emitter > 0 for junction in network.junctions])

    def reachable(self, state: Instant) -> np.ndarray:
        """Whether each junction can be joined to a source, as booleans (junctions,).

        The answer is remembered by the identity of `state.links`, which the caller must keep alive.
        """
        topology = _topology_of(state)
        if topology not in self._remembered:
            joined = supplied_nodes(self._network, self._usable(state))
            self._remembered[topology] = joined[: len(self._network.junctions)]
        return self._remembered[topology]

    def unserved(self, state: Instant, *, is_run: bool) -> np.ndarray:
        """Mark the customers (junctions,) that are cut off, or to which water cannot flow.

        It cannot flow backwards through a check valve, a pump, a PRV or a PSV, or out of an empty
        tank. Behind those, wells serve a zone if they give all that it draws. But if they give more
        and that has no way out, the zone shuts itself off.
        """
        customers = state.customers
        unserved = customers & ~self.reachable(state)
        draws = (state.demands > 0) | (self._emits & customers)
        unfed, undrained = self._zones(state, is_run=is_run)
        if unfed is not None:
            unserved |= draws & (_zone_sums(unfed, state.demands) >= 0)
        if undrained is not None:
            unserved |= draws & (_zone_sums(undrained, state.demands) < 0)
        return unserved

    def _zones(self, state: Instant, *, is_run: bool) -> _Zones:
        key = (_topology_of(state), is_run)
        if key not in self._remembered_zones:
            self._remembered_zones[key] = self._find_zones(state, is_run=is_run)
        return self._remembered_zones[key]

    def _find_zones(self, state: Instant, *, is_run: bool) -> _Zones:
        network = self._network
        has_water = [is_run or tank.level > tank.min_level for tank in network.tanks]
        if not self._one_way and all(has_water):
            return _Zones(unfed=None, undrained=None)

        links = self._usable(state)
        is_source = np.arange(len(network.nodes)) >= len(network.junctions)
        can_give = np.concatenate([is_source[: len(is_source) - len(has_water)], has_water]) > 0
        is_fed = reached_from(network, can_give, links, one_way=self._one_way)
        unfed = self._zones_beyond(is_fed, links)
        if is_run:
            return _Zones(unfed, undrained=None)
        drains = reached_from(network, is_source, links, one_way=self._one_way, upstream=True)
        return _Zones(unfed, undrained=self._zones_beyond(drains, links))

    def _zones_beyond(self, is_reached: np.ndarray, links: list[Link]) -> np.ndarray | None:
        """The zone (junctions,) of each junction that is not reached, or None if all are."""
        network = self._network
        junctions = len(network.junctions)
        if is_reached[:junctions].all():
            return None
        beyond = {network.nodes[node].id for node in np.flatnonzero(~is_reached).tolist()}
        inner = [link for link in links if link.start in beyond and link.end in beyond]
        return np.where(is_reached, _NO_ZONE, zones_of(network, inner))[:junctions]

    def idle_wells(self, state: Instant) -> np.ndarray:
        """Mark the wells (junctions,) whose water has no way to a source or a customer."""
        is_well = state.demands < 0
        if not is_well.any():
            return is_well
        has_outlet = self.reachable(state)
        if self._one_way:
            network = self._network
            takes_water = np.ones(len(network.nodes), bool)
            takes_water[: len(is_well)] = (state.demands > 0) | self._emits
            links = self._usable(state)
            drains = reached_from(network, takes_water, links, one_way=self._one_way, upstream=True)
            has_outlet = has_outlet & drains[: len(is_well)]
        return is_well & ~has_outlet

    def _usable(self, state: Instant) -> list[Link]:
        """The links that are open at best. A duplicate that the state closes is not counted on."""
        duplicated = self._duplicable - {state.closed_duplicate}
        usable: list[Link] = []
        for link in state.links:
            can_open = not link.closed or link.id in self._switchable
            if link.id in duplicated or (can_open and link.id not in state.out_of_service):
                usable.append(link)
        return usable


def _topology_of(state: Instant) -> _Topology:
    # Many load cases differ only in their demands, and so share one tuple of links.
    return id(state.links), state.out_of_service, state.closed_duplicate


def _zone_sums(zone: np.ndarray, demands: np.ndarray) -> np.ndarray:
    """At each junction, the net demand of its zone; NaN if it is in none."""
    is_in_one = zone != _NO_ZONE
    sums = np.full(len(zone), np.nan)
    sums[is_in_one] = np.bincount(zone[is_in_one], weights=demands[is_in_one])[zone[is_in_one]]
    return sums


def _is_one_way(link: Pipe | Pump | Valve, operated: set[str]) -> bool:
    if isinstance(link, Valve):  # one that is fixed open, or may be, passes water both ways
        return bool(link.held_node) and link.setting is not None and link.id not in operated
    return isinstance(link, Pump) or link.check_valve

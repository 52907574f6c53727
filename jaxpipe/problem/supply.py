"""Which junctions some design can supply, when links are closed or out of service."""

import numpy as np

from jaxpipe.network.connectivity import reached_from, supplied_nodes, zones_of
from jaxpipe.network.instant import Instant, pressure_controls
from jaxpipe.network.model import Link, Network, Pipe, Pump, Valve
from jaxpipe.network.over_time import operated_links


class Supply:
    """Finds the junctions that can be supplied at best, whatever their pressure.

    That is with a duplicate beside each of the `duplicable` pipes, and with every link open that a
    pressure control acts on.
    """

    def __init__(self, network: Network, duplicable: set[str]) -> None:
        self._network = network
        self._duplicable = duplicable
        self._switchable = {control.link for control in pressure_controls(network)}
        self._remembered: dict[tuple[int, frozenset[str], str | None], np.ndarray] = {}
        operated = operated_links(network)
        self._one_way = {link.id for link in network.links if _is_one_way(link, operated)}
        self._emits = np.array([junction.emitter > 0 for junction in network.junctions])

    def reachable(self, state: Instant) -> np.ndarray:
        """Whether each junction can be joined to a source, as booleans (junctions,).

        The answer is remembered by the identity of `state.links`, which the caller must keep alive.
        """
        # Many load cases differ only in their demands, and so share one tuple of links.
        topology = (id(state.links), state.out_of_service, state.closed_duplicate)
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
        unserved = ~self.reachable(state) & state.customers
        network = self._network
        has_water = [is_run or tank.level > tank.min_level for tank in network.tanks]
        if not self._one_way and all(has_water):
            return unserved

        links = self._usable(state)
        junctions = len(network.junctions)
        is_source = np.arange(len(network.nodes)) >= junctions
        can_give = np.concatenate([is_source[: len(is_source) - len(has_water)], has_water]) > 0
        is_fed = reached_from(network, can_give, links, one_way=self._one_way)
        draws = (state.demands > 0) | (self._emits & state.customers)
        unserved |= draws & (self._zone_sums(state.demands, links, outside=is_fed) >= 0)
        if (state.demands < 0).any() and not is_run:
            drains = reached_from(network, is_source, links, one_way=self._one_way, upstream=True)
            unserved |= draws & (self._zone_sums(state.demands, links, outside=drains) < 0)
        return unserved

    def _zone_sums(
        self, values: np.ndarray, links: list[Link], *, outside: np.ndarray
    ) -> np.ndarray:
        """At each junction, the sum over the zone that it forms with others not marked `outside`.

        It is NaN at those that are.
        """
        index = self._network.node_index
        inner = [link for link in links if not outside[[index[link.start], index[link.end]]].any()]
        zone = zones_of(self._network, inner)[: len(values)]
        return np.where(outside[: len(values)], np.nan, np.bincount(zone, weights=values)[zone])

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


def _is_one_way(link: Pipe | Pump | Valve, operated: set[str]) -> bool:
    if isinstance(link, Valve):  # one that is fixed open, or may be, passes water both ways
        return bool(link.held_node) and link.setting is not None and link.id not in operated
    return isinstance(link, Pump) or link.check_valve

"""Which junctions some design can join to a source, when links are closed or out of service."""

import numpy as np

from jaxpipe.network.connectivity import supplied_nodes
from jaxpipe.network.instant import Instant, pressure_controls
from jaxpipe.network.model import Link, Network


class Supply:
    """Finds the junctions that can be supplied at best.

    That is with a duplicate beside each of the `duplicable` pipes, and with every link open that a
    pressure control acts on. Only connection counts, and not pressure or the direction of flow.
    """

    def __init__(self, network: Network, duplicable: set[str]) -> None:
        self._network = network
        self._duplicable = duplicable
        self._switchable = {control.link for control in pressure_controls(network)}
        self._remembered: dict[tuple[int, frozenset[str]], np.ndarray] = {}

    def reachable(self, state: Instant) -> np.ndarray:
        """Whether each junction can be joined to a source, as booleans (junctions,).

        The answer is remembered by the identity of `state.links`, which the caller must keep alive.
        """
        # Many load cases differ only in their demands, and so share one tuple of links.
        topology = (id(state.links), state.out_of_service)
        if topology not in self._remembered:
            self._remembered[topology] = self._reachable_with(state, self._duplicable)
        return self._remembered[topology]

    def cut_off(self, state: Instant) -> np.ndarray:
        """The numbers of the junctions that have a demand and cannot be joined to a source.

        If the state closes a duplicate, that one is not counted on.
        """
        if state.closed_duplicate:
            reachable = self._reachable_with(state, self._duplicable - {state.closed_duplicate})
        else:
            reachable = self.reachable(state)
        return np.flatnonzero(~reachable & (state.demands != 0))

    def _reachable_with(self, state: Instant, duplicated: set[str]) -> np.ndarray:
        """Whether each junction (junctions,) has a source when these pipes have duplicates."""
        out_of_service = state.out_of_service
        usable: list[Link] = []
        for link in state.links:
            can_open = not link.closed or link.id in self._switchable
            if link.id in duplicated or (can_open and link.id not in out_of_service):
                usable.append(link)
        return supplied_nodes(self._network, usable)[: len(self._network.junctions)]

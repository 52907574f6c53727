"""The table of all the modes that a network's equipment can be put in, on the host."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from jaxpipe.hydraulics.builders.arrays import as_column
from jaxpipe.hydraulics.builders.equipment import settings_column
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.period.modes import NO_SETTING, Modes
from jaxpipe.network.instant import Instant, operate
from jaxpipe.network.model import LinkAction, Pipe, Pump, Valve
from jaxpipe.network.over_time import link_actions

_Link = Pipe | Pump | Valve


class ModeTable:
    """Numbers each mode that a load case starts a link in, or that an action leads to.

    `links[mode]` is the link as it stands in that mode.
    """

    def __init__(self, numbering: Numbering) -> None:
        self._numbering = numbering
        self._numbers: dict[tuple[int, bool, float], int] = {}
        self._of_state: dict[tuple[int, frozenset[str]], list[int]] = {}
        self.links: list[_Link] = []
        for state in numbering.states:
            self.of_state(state)
        for name, action in link_actions(numbering.network):
            if name in numbering.equipment_place:
                self.after(name, action)

    def of_state(self, state: Instant) -> list[int]:
        """The mode of each piece of equipment in one of the numbering's load cases."""
        key = (id(state.links), state.out_of_service)  # many cases differ only in their demands
        if key not in self._of_state:
            numbering = self._numbering
            links = [numbering.equipment_link(slot, state) for slot in numbering.equipment]
            self._of_state[key] = [self.of_link(place, link) for place, link in enumerate(links)]
        return self._of_state[key]

    def after(self, name: str, action: LinkAction) -> int:
        """The mode that an action gives the link with this ID."""
        network = self._numbering.network
        link = operate(network.links[network.link_index[name]], action)
        return self.of_link(self._numbering.equipment_place[name], link)

    def closed(self) -> Any:
        """The mode (equipment, 1) in which each piece of equipment is closed."""
        links = [self._numbering.network.links[slot.link] for slot in self._numbering.equipment]
        modes = [self.of_link(place, operate(link, "closed")) for place, link in enumerate(links)]
        return as_column(modes, np.int32)

    def arrays(self) -> Modes:
        """The table as the solver reads it."""
        settings = settings_column(self._numbering, self.links)
        setting: Any = np.array([_setting(link) for link in self.links], float)
        return Modes(settings=jax.tree.map(np.ravel, settings), setting=setting)

    def of_link(self, place: int, link: _Link) -> int:
        """The mode of a link as it stands, at its place among the equipment. It is added if new."""
        if isinstance(link, Pump) and link.speed <= 0:
            link = replace(link, closed=True)
        key = (place, link.closed, _setting(link))
        if key not in self._numbers:
            self._numbers[key] = len(self.links)
            self.links.append(link)
        return self._numbers[key]


def _setting(link: _Link) -> float:
    """What EPANET keeps as a link's setting."""
    if isinstance(link, Pump):
        return 0.0 if link.closed else link.speed
    if isinstance(link, Pipe) or link.closed or link.setting is None or link.kind == "GPV":
        return NO_SETTING
    return link.setting

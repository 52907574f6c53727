"""The limits that a design must meet, in SI units. Pressures are metres of head.

Each kind of limit is defined once, by its row in `Limits`. Problem files, checks of input, results
and reports all follow from `LIMIT_KINDS`. `evaluation/kernels/margins.py` checks it in a solve.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxpipe.network.model import Junction, Network, Pipe
from jaxpipe.network.units import Quantity, Units

Element = Literal["junction", "pipe"]
Side = Literal["min", "max"]


class LimitKind(NamedTuple):
    """One kind of limit, such as the minimum pressure."""

    name: str  # its key in a problem file, and its field in `Limits`
    element: Element  # what it applies to
    side: Side
    quantity: Quantity  # what it limits, which gives its unit
    title: str  # in a report

    @property
    def name_at(self) -> str:
        """The key of its values for single elements."""
        return f"{self.name}_at"

    @property
    def favours_narrow_pipes(self) -> bool:
        """Whether narrowing a pipe is the usual way to meet it."""
        return (self.element, self.side) in (("junction", "max"), ("pipe", "min"))

    def unit(self, units: Units) -> tuple[float, str]:
        """The SI value and the name of the unit in which files and reports state it."""
        return units.of_quantity(self.quantity)

    def elements(self, network: Network) -> tuple[Junction | Pipe, ...]:
        """The junctions or the pipes, in the order of its arrays."""
        return tuple(network.junctions if self.element == "junction" else network.pipes)


def _limit(element: Element, side: Side, quantity: Quantity, title: str) -> Any:
    row = {"element": element, "side": side, "quantity": quantity, "title": title}
    return field(default=None, metadata=row)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """An `_at` entry beats the plain value. The gradient is head loss per 1,000 of length."""

    min_pressure: float | None = _limit("junction", "min", "pressure", "Minimum pressure")
    max_pressure: float | None = _limit("junction", "max", "pressure", "Maximum pressure")
    min_head: float | None = _limit("junction", "min", "head", "Minimum head")
    max_velocity: float | None = _limit("pipe", "max", "velocity", "Maximum velocity")
    max_headloss_gradient: float | None = _limit(
        "pipe", "max", "headloss_gradient", "Maximum head loss"
    )

    min_pressure_at: Mapping[str, float] | None = None
    max_pressure_at: Mapping[str, float] | None = None
    min_head_at: Mapping[str, float] | None = None
    max_velocity_at: Mapping[str, float] | None = None
    max_headloss_gradient_at: Mapping[str, float] | None = None

    def __or__(self, other: "Limits") -> "Limits":
        """These limits, with each one that `other` sets replaced as a whole."""
        given = {entry.name: getattr(other, entry.name) for entry in fields(other)}
        return replace(self, **{name: value for name, value in given.items() if value is not None})


LIMIT_KINDS: dict[str, LimitKind] = {
    row.name: LimitKind(row.name, **row.metadata) for row in fields(Limits) if row.metadata
}


def bounds_by_element(network: Network, limits: Limits) -> dict[str, np.ndarray]:
    """For each kind of limit, its bound at every junction or pipe; infinite where there is none."""
    arrays = {}
    for name, kind in LIMIT_KINDS.items():
        everywhere = getattr(limits, name)
        if everywhere is None:
            everywhere = -np.inf if kind.side == "min" else np.inf
        bounds = np.full(len(kind.elements(network)), float(everywhere))

        index = network.node_index if kind.element == "junction" else network.link_index
        for element, bound in (getattr(limits, kind.name_at) or {}).items():
            bounds[index[element]] = bound
        arrays[name] = bounds
    return arrays

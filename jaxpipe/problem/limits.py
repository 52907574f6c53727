"""The limits that a design must meet, in SI units. Pressures are metres of head.

Each kind of limit is defined once, by its row in `Limits`. Problem files, checks of input, results
and reports all follow from `LIMIT_KINDS`. `evaluation/kernels/margins.py` checks it in a solve.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxpipe.network.model import Junction, Network, Pipe, Pump, Tank
from jaxpipe.network.units import Quantity, Units

Element = Literal["junction", "pipe", "tank", "pump"]
Side = Literal["min", "max"]

DRY_DEPTH = 0.01  # m; unless a limit says otherwise, a tank must stay this far above its minimum


class LimitKind(NamedTuple):
    """One kind of limit, such as the minimum pressure."""

    name: str  # its key in a problem file, and its field in `Limits`
    element: Element | Literal["valve", "design"]  # what it applies to
    side: Side
    quantity: Quantity  # what it limits, which gives its unit
    title: str  # in a report
    has_values: bool = True  # if not, a user only says where it applies, and it has no `_at` form
    is_share: bool = False  # a user gives the share of a demand, and the bound is its pressure

    @property
    def needs_time(self) -> bool:
        """Whether it applies only in a run over time."""
        return self.element in ("tank", "pump")

    @property
    def name_at(self) -> str:
        """The key of its values for single elements."""
        return f"{self.name}_at"

    @property
    def favours_narrow_pipes(self) -> bool:
        """Whether narrowing a pipe is the usual way to meet it."""
        return (self.element, self.side) in (("junction", "max"), ("pipe", "min"))

    def unit(self, units: Units) -> tuple[float, str]:
        """The SI value and the name of the unit in which results and reports state its bound."""
        return units.of_quantity(self.quantity)

    def stated_unit(self, units: Units) -> float:
        """The SI value of the unit in which a problem file gives it. A share has none."""
        return 1.0 if self.is_share else self.unit(units)[0]

    def elements(self, network: Network) -> Sequence[Junction | Pipe | Tank | Pump]:
        """What it applies to, in the order of its arrays."""
        return getattr(network, f"{self.element}s")


def _limit(element: Element, side: Side, quantity: Quantity, title: str, **flags: bool) -> Any:
    row = {"element": element, "side": side, "quantity": quantity, "title": title}
    return field(default=None, metadata=row | flags)


@dataclass(frozen=True, kw_only=True)
class Limits:
    """An `_at` entry beats the plain value. The gradient is head loss per 1,000 of length.

    The limits on tanks and pumps apply only in a run over time. With `refill`, each tank, or each
    that is listed, must end at or above its initial level.

    `min_delivery` is the share of each pressure-driven demand that must be met: by default, all.
    `telescoping` and `max_sizes` are rules for the whole design, and so belong to no case.
    """

    min_pressure: float | None = _limit("junction", "min", "pressure", "Minimum pressure")
    max_pressure: float | None = _limit("junction", "max", "pressure", "Maximum pressure")
    min_head: float | None = _limit("junction", "min", "head", "Minimum head")
    min_delivery: float | None = _limit(
        "junction", "min", "pressure", "Pressure to meet demand", is_share=True
    )
    max_velocity: float | None = _limit("pipe", "max", "velocity", "Maximum velocity")
    min_velocity: float | None = _limit("pipe", "min", "velocity", "Minimum velocity")
    max_headloss_gradient: float | None = _limit(
        "pipe", "max", "headloss_gradient", "Maximum head loss"
    )
    min_level: float | None = _limit("tank", "min", "level", "Minimum level")
    max_level: float | None = _limit("tank", "max", "level", "Maximum level")
    refill: bool | Sequence[str] | None = _limit(
        "tank", "min", "level", "Final level", has_values=False
    )
    max_starts: int | None = _limit("pump", "max", "starts", "Most starts")

    min_pressure_at: Mapping[str, float] | None = None
    max_pressure_at: Mapping[str, float] | None = None
    min_head_at: Mapping[str, float] | None = None
    max_velocity_at: Mapping[str, float] | None = None
    max_headloss_gradient_at: Mapping[str, float] | None = None
    min_level_at: Mapping[str, float] | None = None
    max_level_at: Mapping[str, float] | None = None
    max_starts_at: Mapping[str, int] | None = None
    min_velocity_at: Mapping[str, float] | None = None
    min_delivery_at: Mapping[str, float] | None = None

    telescoping: bool | None = None
    max_sizes: int | None = None

    def __or__(self, other: "Limits") -> "Limits":
        """These limits, with each one that `other` sets replaced as a whole."""
        given = {entry.name: getattr(other, entry.name) for entry in fields(other)}
        return replace(self, **{name: value for name, value in given.items() if value is not None})


LIMIT_KINDS: dict[str, LimitKind] = {
    row.name: LimitKind(row.name, **row.metadata) for row in fields(Limits) if row.metadata
}
RULES_OF_PRACTICE = ("telescoping", "max_sizes")
# With these, all that a result may list among its limits. They have no arrays of bounds, since a
# design's own choices set those. `evaluation/kernels/extras.py` checks them.
CHECK_KINDS = LIMIT_KINDS | {
    kind.name: kind
    for kind in (
        LimitKind("pressure_rating", "pipe", "max", "pressure", "Pressure rating"),
        LimitKind("valve_setting", "valve", "min", "pressure", "Sustained pressure"),
        LimitKind("round_off", "junction", "min", "head", "Margin for EPANET's round-off"),
        LimitKind("telescoping", "pipe", "max", "diameter", "No wider than its feeder"),
        LimitKind("max_sizes", "design", "max", "sizes", "Most sizes"),
    )
}


def stated_over_time(limits: Limits) -> list[str]:
    """The keys of those of these limits that apply only in a run over time."""
    names = [entry.name for entry in fields(limits)]
    over_time = [name for name in names if CHECK_KINDS[name.removesuffix("_at")].needs_time]
    values = {name: getattr(limits, name) for name in over_time}
    return [name for name, value in values.items() if value is not None and value is not False]


def at_an_instant(limits: Limits) -> Limits:
    """These limits without those that apply only in a run over time."""
    return replace(limits, **dict.fromkeys(stated_over_time(limits)))


def bounds_by_element(
    network: Network, limits: Limits, *, over_time: bool
) -> dict[str, np.ndarray]:
    """For each kind of limit, its bound at each of its elements; infinite where there is none."""
    arrays = {}
    for name, kind in LIMIT_KINDS.items():
        no_limit = -np.inf if kind.side == "min" else np.inf
        bounds = np.full(len(kind.elements(network)), no_limit)
        if over_time or not kind.needs_time:
            _set_bounds(bounds, kind, network, limits)
            if kind.element == "junction":
                bounds[network.joints] = no_limit
        arrays[name] = _pressures_to_deliver(bounds, network) if kind.is_share else bounds
    return arrays


def _pressures_to_deliver(shares: np.ndarray, network: Network) -> np.ndarray:
    """The pressures at which these shares of the demands are met; infinite where any will do."""
    model = network.pressure_demand
    if model is None:
        return np.full_like(shares, -np.inf)
    of_span = np.maximum(shares, 0) ** (1 / model.exponent)
    return np.where(shares > 0, model.minimum + (model.required - model.minimum) * of_span, -np.inf)


def junctions_with_own_limits(limits: Limits) -> set[str]:
    """The IDs of the junctions that these limits name."""
    at_junctions = [kind for kind in LIMIT_KINDS.values() if kind.element == "junction"]
    return {name for kind in at_junctions for name in getattr(limits, kind.name_at) or ()}


def _set_bounds(bounds: np.ndarray, kind: LimitKind, network: Network, limits: Limits) -> None:
    """Write one kind of limit into its array of bounds, wherever it applies."""
    stated = getattr(limits, kind.name)
    if kind.name == "refill":
        for row, tank in enumerate(network.tanks):
            if stated is True or tank.id in (stated or ()):
                bounds[row] = tank.level
        return

    if stated is not None:
        bounds[:] = stated
    elif kind.name == "min_level":
        bounds[:] = [tank.min_level + DRY_DEPTH for tank in network.tanks]
    if by_id := getattr(limits, kind.name_at):
        row_of = {element.id: row for row, element in enumerate(kind.elements(network))}
        for element, bound in by_id.items():
            bounds[row_of[element]] = bound
    if kind.name == "min_velocity":
        bounds[bounds == 0] = -np.inf

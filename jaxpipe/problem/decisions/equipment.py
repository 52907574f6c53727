"""The variables of pumps, tanks and valves, and how a decision is resolved into them.

Their `options` say what is done and what it costs. Each kind has a further tuple, with an entry for
each option, that says to what.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import ClassVar, NamedTuple, TypeVar

from jaxpipe.network.instant import operate
from jaxpipe.network.model import Element, Link, Network, Pipe, Pump, Tank, Valve
from jaxpipe.problem.decisions.variable import Option, Variable
from jaxpipe.problem.parts import Action, Decision, PumpModel, Size, TankSize
from jaxpipe.reading.clock import DAY, HOUR

_Bought = TypeVar("_Bought", PumpModel, TankSize)
_AnyVariable = TypeVar("_AnyVariable", bound=Variable)

DEFAULT_STEP = HOUR
DEFAULT_SPEEDS = (0.0, 1.0)

_IN_ORDER: tuple[Action, ...] = ("leave", "omit", "size", "duplicate")  # this breaks ties of cost


@dataclass(frozen=True, kw_only=True, repr=False)
class EquipmentVariable(Variable):
    """A variable that decides no pipe."""

    elements: tuple[Element, ...]
    pipes: tuple[Pipe, ...] = field(default=(), init=False)
    catalog: tuple[Size, ...] = field(default=(), init=False)

    @property
    def ids(self) -> tuple[str, ...]:
        return tuple(element.id for element in self.elements)

    @property
    def nodes(self) -> tuple[str, str]:
        first = self.elements[0]
        return (first.start, first.end) if isinstance(first, Link) else (first.id, first.id)


@dataclass(frozen=True, kw_only=True, repr=False)
class PumpVariable(EquipmentVariable):
    """Which model some pumps are, or gain in parallel."""

    element: ClassVar[str] = "pump"
    models: tuple[PumpModel | None, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class ScheduleVariable(EquipmentVariable):
    """The speed of some pumps in one step of the day."""

    element: ClassVar[str] = "pump"
    speeds: tuple[float, ...]
    start: int  # s since the start of the run
    step: int  # s


class Trigger(NamedTuple):
    """A pump starts when its tank falls to `on`, and stops when it rises to `off`. Both in m."""

    on: float
    off: float


@dataclass(frozen=True, kw_only=True, repr=False)
class TriggerVariable(EquipmentVariable):
    """The levels of a tank at which some pumps start and stop."""

    element: ClassVar[str] = "pump"
    tank: str
    triggers: tuple[Trigger, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class TankVariable(EquipmentVariable):
    """The size of some tanks."""

    element: ClassVar[str] = "tank"
    sizes: tuple[TankSize | None, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class ValveVariable(EquipmentVariable):
    """The setting of some valves."""

    element: ClassVar[str] = "valve"
    settings: tuple[float | None, ...]


def of_kind(variables: Sequence[Variable], kind: type[_AnyVariable]) -> dict[int, _AnyVariable]:
    """The variables of one kind, by their columns in a design."""
    return {column: one for column, one in enumerate(variables) if isinstance(one, kind)}


def column_by_id(variables: Sequence[Variable], kind: type[Variable]) -> dict[str, int]:
    """For each element that a variable of this kind decides, that variable's column."""
    return {name: column for column, one in of_kind(variables, kind).items() for name in one.ids}


def schedule_columns(variables: Sequence[Variable]) -> dict[str, list[int]]:
    """For each pump on a schedule, the columns of its steps in the order of time."""
    columns: dict[str, list[int]] = {}
    for column, variable in of_kind(variables, ScheduleVariable).items():
        for name in variable.ids:
            columns.setdefault(name, []).append(column)
    return columns


def as_model(pump: Pump, model: PumpModel) -> Pump:
    """A pump with a model's curve and efficiency. Its place and its operation stay."""
    efficiency = model.efficiency
    if isinstance(efficiency, int | float):
        middle_flow, _ = model.curve[len(model.curve) // 2]
        efficiency = [(middle_flow, efficiency)]  # EPANET holds a curve level beyond its ends
    return replace(
        pump,
        curve=tuple((flow, head) for flow, head in model.curve),
        power=0.0,
        efficiency_curve=tuple((flow, percent) for flow, percent in efficiency or ()),
    )


def as_size(tank: Tank, size: TankSize | None) -> Tank:
    """A tank as a cylinder of this size, or as it is. Its initial and minimum levels stay."""
    if size is None:
        return tank
    return replace(
        tank,
        diameter=size.diameter,
        volume_curve=(),
        elevation=tank.elevation if size.elevation is None else size.elevation,
        max_level=tank.max_level if size.max_level is None else size.max_level,
    )


def as_set(valve: Valve, setting: float | None) -> Valve:
    """A valve that regulates to this setting, or as it is."""
    return valve if setting is None else operate(valve, setting)


def elements_of(decision: Decision, network: Network) -> list[Element]:
    """The pumps, tanks or valves that a checked decision names."""
    named = getattr(decision, f"{decision.element}s")
    by_id = {element.id: element for element in getattr(network, f"{decision.element}s")}
    return list(by_id.values()) if named == "all" else [by_id[name] for name in named]


def equipment_variables(decision: Decision, network: Network, longest_run: int) -> list[Variable]:
    """The variables of a checked decision, where the longest load case lasts so many seconds."""
    elements = elements_of(decision, network)
    groups = [tuple(elements)] if decision.group else [(element,) for element in elements]
    if "schedule" in decision.actions:
        return [one for group in groups for one in _schedule(decision, group, longest_run)]
    return [_variable(decision, group) for group in groups]


def _schedule(decision: Decision, pumps: tuple[Element, ...], longest_run: int) -> list[Variable]:
    """A variable for each step of the day that a run reaches."""
    step = round(decision.step or DEFAULT_STEP)
    speeds = tuple(sorted(map(float, decision.speeds or DEFAULT_SPEEDS)))
    options = _free_options("schedule", len(speeds))
    steps = math.ceil(min(longest_run, DAY) / step)
    return [
        ScheduleVariable(
            elements=pumps, options=options, speeds=speeds, start=number * step, step=step
        )
        for number in range(steps)
    ]


def _variable(decision: Decision, elements: tuple[Element, ...]) -> Variable:
    if "trigger" in decision.actions:
        levels = sorted(map(float, decision.levels))
        triggers = tuple(Trigger(*pair) for pair in combinations(levels, 2))
        options = _free_options("trigger", len(triggers))
        return TriggerVariable(
            elements=elements, options=options, tank=str(decision.tank), triggers=triggers
        )
    if decision.element == "valve":
        settings: tuple[float | None, ...] = tuple(sorted(map(float, decision.settings)))
        options = _free_options("set", len(settings))
        if "leave" in decision.actions:
            settings = (None, *settings)
            options = _free_options("leave", 1) + options
        return ValveVariable(elements=elements, options=options, settings=settings)
    if decision.element == "tank":
        options, sizes = _priced_options(decision.actions, decision.sizes, count=len(elements))
        return TankVariable(elements=elements, options=options, sizes=sizes)
    options, models = _priced_options(decision.actions, decision.models, count=len(elements))
    return PumpVariable(elements=elements, options=options, models=models)


def _free_options(action: Action, count: int) -> tuple[Option, ...]:
    return (Option(action, size=None, cost=0.0),) * count


def _priced_options(
    actions: Sequence[Action], on_offer: Sequence[_Bought], *, count: int
) -> tuple[tuple[Option, ...], tuple[_Bought | None, ...]]:
    """The options for `count` elements by rising cost, and what each buys."""
    pairs: list[tuple[Option, _Bought | None]] = []
    for action in (action for action in _IN_ORDER if action in actions):
        if action in ("leave", "omit"):
            pairs.append((Option(action, size=None, cost=0.0), None))
        else:
            pairs += [(Option(action, None, float(count * one.cost)), one) for one in on_offer]
    pairs.sort(key=lambda pair: pair[0].cost)
    return tuple(option for option, _ in pairs), tuple(bought for _, bought in pairs)

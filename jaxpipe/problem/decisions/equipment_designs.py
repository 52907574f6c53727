"""What a design does to its pumps, tanks and valves: by ID, and as the network that results."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxpipe.network.instant import operate, operated_by_then
from jaxpipe.network.model import Control, LinkAction, Network, Valve
from jaxpipe.problem.cases import LoadCase
from jaxpipe.problem.decisions.candidates import (
    trigger_controls,
    with_parallel_pumps,
    without_operation,
)
from jaxpipe.problem.decisions.equipment import (
    PumpVariable,
    ScheduleVariable,
    TankVariable,
    Trigger,
    TriggerVariable,
    ValveVariable,
    as_model,
    as_set,
    as_size,
)
from jaxpipe.problem.energy import with_tariff
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.problem.parts import Action, PumpModel, TankSize
from jaxpipe.problem.problem import Problem
from jaxpipe.reading.clock import DAY


@dataclass(frozen=True, kw_only=True)
class PumpChoice:
    """What a design does to one pump, and how it runs it."""

    action: Action = "leave"
    model: PumpModel | None = None  # that it becomes, or that runs beside it
    duplicate: str | None = None  # the ID of the pump beside it
    schedule: tuple[float, ...] = ()  # its speed in each step from the start of the run
    step: int | None = None  # s
    tank: str | None = None  # whose levels are its `trigger`
    trigger: Trigger | None = None

    def speed_at(self, time: int) -> float:
        """Its scheduled speed, so many seconds after the start. The schedule repeats daily."""
        assert self.step
        return self.schedule[time % DAY // self.step % len(self.schedule)]


@dataclass(frozen=True, kw_only=True)
class TankChoice:
    """What a design does to one tank."""

    action: Action
    size: TankSize | None = None


@dataclass(frozen=True, kw_only=True)
class ValveChoice:
    """What a design does to one valve."""

    action: Action
    setting: float | None = None  # as `Valve` holds it


class EquipmentChoices(NamedTuple):
    """A design's choices, by the ID of each element that is decided."""

    pumps: dict[str, PumpChoice]
    tanks: dict[str, TankChoice]
    valves: dict[str, ValveChoice]


def equipment_choices(problem: Problem, design: Sequence[int]) -> EquipmentChoices:
    """Spell out a design, which is one option number for each variable."""
    chosen = EquipmentChoices(pumps={}, tanks={}, valves={})
    for variable, number in zip(problem.variables, design, strict=True):
        action = variable.options[number].action
        for name in () if variable.pipes else variable.ids:
            pump = chosen.pumps.get(name, PumpChoice())
            match variable:
                case TankVariable():
                    chosen.tanks[name] = TankChoice(action=action, size=variable.sizes[number])
                case ValveVariable():
                    setting = variable.settings[number]
                    chosen.valves[name] = ValveChoice(action=action, setting=setting)
                case PumpVariable():
                    beside = problem.parallel_pumps[name] if action == "duplicate" else None
                    model = variable.models[number]
                    chosen.pumps[name] = replace(pump, action=action, model=model, duplicate=beside)
                case ScheduleVariable():
                    speeds = (*pump.schedule, variable.speeds[number])
                    chosen.pumps[name] = replace(pump, schedule=speeds, step=variable.step)
                case TriggerVariable():
                    trigger = variable.triggers[number]
                    chosen.pumps[name] = replace(pump, tank=variable.tank, trigger=trigger)
    return chosen


def taken_away(problem: Problem, design: Sequence[int]) -> set[str]:
    """The IDs of the links that go with the pumps and tanks that a design omits."""
    return {
        link
        for column, links in problem.removals.items()
        if problem.variables[column].options[design[column]].action == "omit"
        for link in links
    }


def unbuilt_pumps(problem: Problem, design: Sequence[int]) -> set[str]:
    """The IDs of the parallel pumps that only other designs have."""
    if not problem.parallel_pumps:
        return set()
    built = {pump.duplicate for pump in equipment_choices(problem, design).pumps.values()}
    return set(problem.parallel_pumps.values()) - built


class BuiltEquipment(NamedTuple):
    """A network with a design's pumps, tanks, valves and tariff. Its pipes are the file's."""

    network: Network
    operated_anew: set[str]  # the links that have lost their own controls and rule actions
    copies: dict[str, str]  # the ID of each new pump, by that of the pump beside it


def build_equipment(problem: Problem, design: Sequence[int]) -> BuiltEquipment:
    """Carry out all of a design but its pipes."""
    network = with_tariff(problem.network, problem.energy)
    if not problem.decides_equipment:
        return BuiltEquipment(network, operated_anew=set(), copies={})
    chosen = equipment_choices(problem, design)
    gone = taken_away(problem, design)
    operated = {name for name, pump in chosen.pumps.items() if pump.schedule or pump.trigger}
    network = without_operation(network, operated | gone)

    controls = list(network.controls)
    pumps = []
    for pump in network.pumps:
        choice = chosen.pumps.get(pump.id, PumpChoice())
        if pump.id in gone:
            pump = operate(pump, "closed")
        elif choice.schedule:
            pump = operate(pump, _as_action(choice.schedule[0]))
            controls += _schedule_controls(pump.id, choice, network.start_clocktime)
        elif choice.tank and choice.trigger:
            controls += trigger_controls(pump.id, choice.tank, choice.trigger)
        pumps.append(pump)
    copies = {name: pump.duplicate for name, pump in chosen.pumps.items() if pump.duplicate}
    network = with_parallel_pumps(replace(network, pumps=pumps, controls=controls), copies)

    models = {one.duplicate or name: one.model for name, one in chosen.pumps.items() if one.model}
    sizes = {name: tank.size for name, tank in chosen.tanks.items()}
    settings = {name: valve.setting for name, valve in chosen.valves.items()}
    valves = [as_set(valve, settings.get(valve.id)) for valve in network.valves]
    network = replace(
        network,
        pumps=[as_model(one, models[one.id]) if one.id in models else one for one in network.pumps],
        tanks=[as_size(tank, sizes.get(tank.id)) for tank in network.tanks],
        valves=[operate(valve, "closed") if valve.id in gone else valve for valve in valves],
    )
    return BuiltEquipment(network, operated_anew=operated | gone, copies=copies)


def _as_action(speed: float) -> LinkAction:
    if speed == 0:
        return "closed"
    return "open" if speed == 1 else speed


def _schedule_controls(pump: str, choice: PumpChoice, start_clocktime: int) -> list[Control]:
    """A control on the clock for each change of speed. Unlike a pattern, it suits any step."""
    assert choice.step
    return [
        Control(
            pump,
            _as_action(choice.speed_at(time)),
            when="clocktime",
            threshold=(time + start_clocktime) % DAY,
        )
        for time in range(0, DAY, choice.step)
        if choice.speed_at(time) != choice.speed_at(time - choice.step)
    ]


def designed_cases(problem: Problem, design: Sequence[int]) -> Sequence[LoadCase]:
    """The load cases with a design's tanks and valves. An omitted tank has no limits."""
    if not problem.decides_equipment:
        return problem.load_cases
    network = problem.solved_network
    chosen = equipment_choices(problem, design)
    built = build_equipment(problem, design).network
    raised = [
        new.elevation - old.elevation for new, old in zip(built.tanks, network.tanks, strict=True)
    ]
    head_change = np.array([0.0] * len(network.reservoirs) + raised)
    omitted = {name for name, tank in chosen.tanks.items() if tank.action == "omit"}
    is_omitted = np.array([tank.id in omitted for tank in network.tanks], bool)
    valves: dict[str, Valve] = {one.id: one for one in built.valves if one.id in chosen.valves}

    def designed(case: LoadCase) -> LoadCase:
        state = case.state
        controlled = operated_by_then(network, state.time)
        links = [one if one.id in controlled else valves.get(one.id, one) for one in state.links]
        limits = dict(case.limits)
        for name, kind in LIMIT_KINDS.items():
            if kind.element == "tank":
                no_limit = -np.inf if kind.side == "min" else np.inf
                limits[name] = np.where(is_omitted, no_limit, limits[name])
        state = replace(state, links=tuple(links), source_heads=state.source_heads + head_change)
        return replace(case, state=state, limits=limits)

    return [designed(case) for case in problem.load_cases]

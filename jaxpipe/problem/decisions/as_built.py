"""The designs that come nearest to the network as its file has it."""

import math
from collections.abc import Sequence

import numpy as np

from jaxpipe.network.model import Pump, Tank, Valve
from jaxpipe.network.pump_curves import highest_flow, shutoff_head
from jaxpipe.problem.decisions.equipment import (
    PumpVariable,
    ScheduleVariable,
    TankVariable,
    TriggerVariable,
    ValveVariable,
)
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.parts import PumpModel

_SAME_DIAMETER = 1e-9  # relative; a change of units must not make a pipe the next size up


def as_built_designs(variables: Sequence[Variable]) -> np.ndarray:
    """One or two designs (n, variables): with the nearest sizes, and with none that is narrower."""
    nearest = [_as_built(variable, may_narrow=True) for variable in variables]
    no_narrower = [_as_built(variable, may_narrow=False) for variable in variables]
    return np.array([nearest] if nearest == no_narrower else [nearest, no_narrower], int)


def _as_built(variable: Variable, *, may_narrow: bool) -> int:
    """The option that leaves the elements, or else makes them as they are, or else does least."""
    actions = [option.action for option in variable.options]
    if "leave" in actions:
        return actions.index("leave")

    if not variable.pipes:
        return _nearest_equipment(variable)

    own = max(pipe.diameter for pipe in variable.pipes)
    growths = {
        number: math.log(option.size.bore / own)
        for number, option in enumerate(variable.options)
        if option.action == "size" and option.size
    }
    if not growths:
        return next((number for number, action in enumerate(actions) if action != "omit"), 0)

    def distance(number: int) -> tuple[bool, float]:
        is_barred = not may_narrow and growths[number] < -_SAME_DIAMETER
        return is_barred, abs(growths[number])

    return min(growths, key=distance)


def _nearest_equipment(variable: Variable) -> int:
    """The option most like the file's first pump, tank or valve. A pump runs as much as it may."""
    distances = [math.inf] * len(variable.options)
    match variable:
        case PumpVariable(elements=(Pump() as pump, *_)) if pump.curve:
            distances = [_unlikeness(pump, model) for model in variable.models]
        case TankVariable(elements=(Tank() as tank, *_)):
            own = tank.diameter or 0
            distances = [abs(size.diameter - own) if size else math.inf for size in variable.sizes]
        case ValveVariable(elements=(Valve() as valve, *_)):
            distances = [abs((one or 0) - (valve.setting or 0)) for one in variable.settings]
        case ScheduleVariable():
            distances = [abs(speed - 1) for speed in variable.speeds]
        case TriggerVariable():
            distances = [-(trigger.on + trigger.off) for trigger in variable.triggers]
    omits = [option.action == "omit" for option in variable.options]
    return int(np.lexsort((distances, omits))[0])


def _unlikeness(pump: Pump, model: PumpModel | None) -> float:
    """How far the ends of a model's curve lie from those of a pump's."""
    if model is None:
        return math.inf
    ends = (shutoff_head, highest_flow)
    return sum(abs(math.log(end(model.curve) / end(pump.curve))) for end in ends)

"""What can be wrong with a decision on pumps, tanks or valves. Keys are relative to it."""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from numbers import Real
from typing import Any

from jaxpipe.network.checks import is_falling
from jaxpipe.network.model import Network, Tank, Valve
from jaxpipe.network.units import from_si
from jaxpipe.problem.decisions.equipment import elements_of
from jaxpipe.problem.decisions.pipe_checks import MAX_OPTIONS
from jaxpipe.problem.parts import Decision, PumpModel, TankSize
from jaxpipe.reading.clock import DAY, MINUTE
from jaxpipe.reading.faults import Fault, InputError, Key, listed, unknown

_ACTIONS = {
    "pump": ("schedule", "trigger", "size", "duplicate", "leave", "omit"),
    "tank": ("size", "leave", "omit"),
    "valve": ("set", "leave"),
}
# For each key, the element and the actions that use it.
_USERS = {
    "catalog": ("pipe", ()),
    "diameters": ("pipe", ()),
    "models": ("pump", ("size", "duplicate")),
    "step": ("pump", ("schedule",)),
    "speeds": ("pump", ("schedule",)),
    "tank": ("pump", ("trigger",)),
    "levels": ("pump", ("trigger",)),
    "sizes": ("tank", ("size",)),
    "settings": ("valve", ("set",)),
}
_EXAMPLES = {  # of the keys that have no default
    "models": 'models = [{ name = "A", curve = [[35, 60]], efficiency = 75, cost = 20000 }]',
    "tank": 'tank = "T1"',
    "levels": "levels = [1, 2, 3, 4]",
    "sizes": "sizes = [{ diameter = 10, cost = 90000 }]",
    "settings": "settings = [30, 35]",
}
_MOST_ON_OFFER = MAX_OPTIONS // 2 - 1  # a model may give two options
_MOST_LEVELS = math.isqrt(2 * MAX_OPTIONS)  # each pair of them is an option
_LARGEST_NUMBER = 1e15
_TANK_DIAMETERS = (1e-3, 1e5)  # m
_HIGHEST_SPEED = 10

Decided = set[tuple[str, str]]  # what is decided, such as "operation", and the element's ID


def check_keys(decision: Decision) -> None:
    """Raise an InputError unless a decision is on one kind of element, with only its own keys."""
    named = [key for key in ("pumps", "tanks", "valves") if getattr(decision, key) is not None]
    named = ["pipes", *named] if len(decision.pipes) else named
    if len(named) > 1:
        message = f"a decision has {' and '.join(named)}. Give each a decision of its own."
        raise InputError(Fault(message, key=(named[1],)))

    faults = []
    for key, (element, actions) in _USERS.items():
        has_action = not actions or any(action in decision.actions for action in actions)
        is_known = all(action in _ACTIONS.get(element, ()) for action in decision.actions)
        if _is_given(decision, key) and element != decision.element:
            message = f"{key} is for a decision on {element}s, and this is on {decision.element}s."
            faults.append(Fault(f"{message} Remove it.", key=(key,)))
        elif _is_given(decision, key) and is_known and not has_action:
            message = f"{key} is used only by the action {' or '.join(actions)}."
            faults.append(Fault(f"{message} Add that, or remove {key}.", key=(key,)))
    if faults:
        raise InputError(*faults)


def check_equipment_decision(network: Network, decision: Decision, decided: Decided) -> None:
    """Raise an InputError that lists what is wrong. `decided` gains this decision's elements."""
    faults = list(_action_faults(decision))
    # Without sound actions, it is not known what of a pump this decides.
    faults += _element_faults(network, decision, set() if faults else decided)
    faults = faults or list(_offer_faults(network, decision))
    if faults:
        raise InputError(*faults)


def check_trigger_levels(
    decision: Decision, network: Network, decisions: Sequence[Decision]
) -> None:
    """Raise an InputError for a level outside its tank, at the tallest that any decision allows."""
    (tank,) = (tank for tank in network.tanks if tank.id == decision.tank)
    tops = []
    for other in decisions:
        if other.element == "tank" and tank in elements_of(other, network):
            tops = [
                tank.max_level if one.max_level is None else one.max_level for one in other.sizes
            ]
            tops += [tank.max_level] * ("leave" in other.actions)
    top = max(tops, default=tank.max_level)
    if outside := [level for level in decision.levels if not tank.min_level <= level <= top]:
        levels = listed([_length(level, network) for level in outside])
        message = (
            f"the level {levels} lies outside tank {tank.id}. Give levels above its floor, from"
            f" {_length(tank.min_level, network)} to {_length(top, network)}."
        )
        raise InputError(Fault(message, key=("levels",)))


def is_between(value: Any, lowest: float, highest: float = _LARGEST_NUMBER) -> bool:
    """Whether a value is a number in this range. NaN is in none."""
    return isinstance(value, Real) and lowest <= float(value) <= highest


def _is_given(decision: Decision, key: str) -> bool:
    value = getattr(decision, key)
    is_empty_by_default = key in ("catalog", "models", "levels", "sizes", "settings")
    return bool(len(value)) if is_empty_by_default else value is not None


def _length(metres: float, network: Network) -> str:
    return f"{from_si(metres, network.units.length):g} {network.units.length_name}"


def _element_faults(network: Network, decision: Decision, decided: Decided) -> Iterator[Fault]:
    element = decision.element
    key = f"{element}s"
    named = getattr(decision, key)
    if isinstance(named, str) and named != "all":
        yield Fault(f'{key} must be "all" or a list of IDs, such as ["{named}"].', key=(key,))
        return
    known = [one.id for one in getattr(network, key)]
    names = known if isinstance(named, str) else named
    if not known:
        yield Fault(f"the network has no {element}. Draw one in its file first.", key=(key,))
        return
    if not names:
        yield Fault(f"this decision has no {key}. List at least one.", key=(key,))

    subject = "operation" if decision.operation else element
    repeated = []
    for name in names:
        if name not in known:
            yield Fault(unknown(element, str(name), known), key=(key, name))
        elif (subject, name) in decided:
            repeated.append(name)
        decided.add((subject, name))
    if repeated:
        remedy = "List each once."
        if element == "pump":
            remedy = "A pump may have one decision on its model, and one on its operation."
        yield Fault(f"these {key} are decided twice: {listed(repeated)}. {remedy}", key=(key,))
    if decision.group not in (True, False):
        yield Fault(f"for {key}, group must be true or false.", key=("group",))


def _action_faults(decision: Decision) -> Iterator[Fault]:
    allowed = _ACTIONS[decision.element]
    actions = decision.actions
    if not actions or isinstance(actions, str):
        yield Fault(f"actions must list at least one of {', '.join(allowed)}.", key=("actions",))
        return
    if strange := [action for action in actions if action not in allowed]:
        kind = f"{decision.element} action"
        yield from (Fault(unknown(kind, one, allowed), key=("actions", one)) for one in strange)
        return

    if decision.operation and len(set(actions)) > 1:
        cause = f"{decision.operation} must be its decision's only action."
        yield Fault(f"{cause} Give the others a decision of their own.", key=("actions",))
        return
    for key, example in _EXAMPLES.items():
        element, users = _USERS[key]
        needing = [action for action in users if action in actions and element == decision.element]
        if needing and not _is_given(decision, key):
            message = f"the action {needing[0]} needs {key}. Add {example}, with your own values."
            yield Fault(message, key=("actions",))


def _offer_faults(network: Network, decision: Decision) -> Iterator[Fault]:
    """Yield the faults in the values that a decision offers."""
    for key in ("models", "sizes", "settings", "speeds", "levels"):
        most = _MOST_LEVELS if key == "levels" else _MOST_ON_OFFER
        if _is_given(decision, key) and len(getattr(decision, key)) > most:
            yield Fault(f"a decision may have at most {most} {key}.", key=(key,))
            return

    elements = elements_of(decision, network)
    for index, model in enumerate(decision.models):
        for cause in _model_causes(model, earlier=decision.models[:index]):
            yield Fault(f"pump model '{model.name}': {cause}", key=("models", index))
    tanks = [element for element in elements if isinstance(element, Tank)]
    for index, size in enumerate(decision.sizes):
        for cause in _size_causes(size, tanks, network, earlier=decision.sizes[:index]):
            yield Fault(f"tank size {index + 1}: {cause}", key=("sizes", index))
    if "set" in decision.actions:
        yield from _valve_faults([one for one in elements if isinstance(one, Valve)])
        yield from _list_faults(decision.settings, key=("settings",))
    if "schedule" in decision.actions:
        yield from _schedule_faults(decision)
    if "trigger" in decision.actions:
        yield from _trigger_faults(network, decision)


def _list_faults(values: Sequence[float], *, key: Key) -> Iterator[Fault]:
    (name,) = key
    if not all(is_between(value, 0) for value in values):
        yield Fault(f"{name} must be numbers from zero up.", key=key)
    elif len(set(values)) < len(values):
        yield Fault(f"{name} has a value twice. List each once.", key=key)


def _model_causes(model: PumpModel, *, earlier: Sequence[PumpModel]) -> Iterator[str]:
    if not model.name.strip():
        yield "it needs a name."
    elif model.name in (other.name for other in earlier):
        yield "another model has this name. Rename one."
    if not is_between(model.cost, 0):
        yield "its cost must be a number from zero up."
    if not _are_points(model.curve):
        yield "its curve must be points of [flow, head] from zero up, such as [[35, 60]]."
    elif not is_falling(model.curve):
        yield "its curve does not fall. Give points with rising flows and falling heads."

    efficiency = model.efficiency
    if isinstance(efficiency, int | float):
        if not 1 < efficiency <= 100:
            yield "its efficiency is in percent, above 1 and up to 100. Write 75 for 0.75."
    elif efficiency is not None and not _is_efficiency_curve(efficiency):
        yield "its efficiency must be a percentage, or points of [flow, percent] by rising flow."


def _are_points(curve: Any) -> bool:
    are_pairs = len(curve) and all(hasattr(one, "__len__") and len(one) == 2 for one in curve)
    return bool(are_pairs) and all(is_between(value, 0) for point in curve for value in point)


def _is_efficiency_curve(curve: Any) -> bool:
    if not _are_points(curve):
        return False
    flows_rise = all(flow < next_flow for (flow, _), (next_flow, _) in pairwise(curve))
    return flows_rise and bool(1 < max(percent for _, percent in curve) <= 100)


def _size_causes(
    size: TankSize, tanks: Sequence[Tank], network: Network, *, earlier: Sequence[TankSize]
) -> Iterator[str]:
    if not is_between(size.diameter, *_TANK_DIAMETERS):
        yield f"its diameter must be a positive number, in {network.units.length_name}."
    if not is_between(size.cost, 0):
        yield "its cost must be a number from zero up."
    if size.elevation is not None and not is_between(size.elevation, -_LARGEST_NUMBER):
        yield "its elevation must be a finite number."
    shape = (size.diameter, size.elevation, size.max_level)
    if shape in ((other.diameter, other.elevation, other.max_level) for other in earlier):
        yield "an earlier size is the same. Keep one."
    if size.max_level is None:
        return
    for tank in tanks:
        if not (is_between(size.max_level, tank.level) and size.max_level > tank.min_level):
            yield (
                f"tank {tank.id} starts at a level of {_length(tank.level, network)}, which a"
                f" max_level of {_length(size.max_level, network)} leaves no room for."
                " Raise max_level, or lower the initial level in the network file."
            )
            return


def _valve_faults(valves: Sequence[Valve]) -> Iterator[Fault]:
    if general := [valve.id for valve in valves if valve.kind == "GPV"]:
        message = f"a GPV has a curve and no setting. List the valves without {listed(general)}."
        yield Fault(message, key=("valves",))
    elif len({setting_quantity(valve) for valve in valves}) > 1:
        kinds = listed(sorted({valve.kind for valve in valves}))
        message = f"the settings of {kinds} are in different units. Give each kind a decision."
        yield Fault(message, key=("valves",))


def setting_quantity(valve: Valve) -> str:
    """What a valve's setting is: "pressure", "flow", or else a plain number of its own kind."""
    if valve.kind in ("PRV", "PSV", "PBV"):
        return "pressure"
    return "flow" if valve.kind == "FCV" else valve.kind


def _schedule_faults(decision: Decision) -> Iterator[Fault]:
    step = decision.step
    if step is not None and not (is_between(step, MINUTE) and DAY % step == step % MINUTE == 0):
        message = 'step must be whole minutes that divide a day, such as "1:00" or "0:30".'
        yield Fault(message, key=("step",))
    speeds = decision.speeds
    if speeds is None:
        return
    if len(speeds) and all(is_between(speed, 0, _HIGHEST_SPEED) for speed in speeds):
        yield from _list_faults(speeds, key=("speeds",))
    else:
        message = "speeds are shares of the curve's own speed, with 0 for off, such as [0, 0.8, 1]."
        yield Fault(message, key=("speeds",))


def _trigger_faults(network: Network, decision: Decision) -> Iterator[Fault]:
    tanks = [tank.id for tank in network.tanks]
    if decision.tank not in tanks:
        yield Fault(unknown("tank", str(decision.tank), tanks), key=("tank",))
    if len(decision.levels) < 2:
        yield Fault("a trigger needs two levels or more: on, and then off.", key=("levels",))
    elif len(set(decision.levels)) < len(decision.levels):
        yield Fault("levels has a value twice. List each once.", key=("levels",))

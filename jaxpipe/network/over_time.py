"""What a run over time needs of a network: its steps, its tanks' shapes, and what it operates."""

import math
from collections.abc import Iterator
from itertools import pairwise

from jaxpipe.network.model import Curve, LinkAction, Network, Premise, Pump, Tank
from jaxpipe.reading.faults import Faults, unknown

_CHECKS_PER_STEP = 10  # of the rules, unless the file sets their step
_LARGEST_DIAMETER = 1e6  # m, of a tank


def longest_step(network: Network) -> int:
    """The most seconds between two solves."""
    return min(network.hydraulic_step, network.pattern_step, network.report_step)


def rule_step(network: Network) -> int:
    """The seconds between two checks of the rules."""
    longest = longest_step(network)
    stated = network.rule_step or longest // _CHECKS_PER_STEP
    return max(1, min(stated, longest))


def regular_solves(network: Network, duration: int) -> int:
    """About how many solves a run takes if no tank, control or rule cuts a step short."""
    return 1 + math.ceil(duration / longest_step(network))


def changes_with_time(network: Network) -> bool:
    """Whether the network at a later time may differ from the network at its start."""
    patterns = {reservoir.pattern for reservoir in network.reservoirs}
    patterns |= {pump.pattern for pump in network.pumps}
    for junction in network.junctions:
        categories = ((junction.demand, junction.pattern), *junction.more_demands)
        patterns |= {pattern for demand, pattern in categories if demand}
    a_pattern_varies = any(len(set(network.patterns[name])) > 1 for name in patterns if name)
    acts_later = any(
        control.when == "clocktime" or (control.when == "time" and control.threshold > 0)
        for control in network.controls
    )
    return bool(network.tanks or network.rules or a_pattern_varies or acts_later)


def link_actions(network: Network) -> Iterator[tuple[str, LinkAction]]:
    """Yield everything that a control, a rule or a speed pattern may do, with its link's ID."""
    for control in network.controls:
        yield control.link, control.action
    for rule in network.rules:
        for step in (*rule.if_true, *rule.if_false):
            if step.action is not None:
                yield step.link, step.action
    for pump in network.pumps:
        for speed in network.patterns[pump.pattern] if pump.pattern else ():
            yield pump.id, speed


def operated_links(network: Network) -> set[str]:
    """The IDs of the links that may be opened or closed as time passes."""
    return {link for link, _ in link_actions(network)}


def premises(network: Network) -> list[Premise]:
    """The premises of all the rules, in the file's order."""
    conditions = [condition for rule in network.rules for condition in rule.conditions]
    return [premise for condition in conditions for premise in condition]


def prices_of(network: Network, pump: Pump) -> list[float]:
    """A pump's price per kWh in each period of its pattern."""
    price = pump.price or network.energy.price
    pattern = pump.price_pattern or network.energy.price_pattern
    return [price * factor for factor in (network.patterns[pattern] if pattern else [1.0])]


def check_over_time(network: Network, faults: Faults) -> None:
    """Add to `faults` all that keeps a network, which is usable at an instant, from being run."""
    faults.found += network.unread
    in_file = Faults(network.file.path if network.file else None)
    for tank in network.tanks:
        for cause in _tank_causes(tank):
            in_file.add(f"tank {tank.id}: {cause}", tank.line)
    for pump in network.pumps:
        for cause in _pump_causes(pump, network):
            in_file.add(f"pump {pump.id}: {cause}", pump.line)
    if longest_step(network) < 1:
        in_file.add("the hydraulic, pattern and report steps must each be at least a second.")
    faults.found += in_file.found


def _tank_causes(tank: Tank) -> Iterator[str]:
    if not tank.volume_curve:
        if tank.diameter is None:
            yield "a run over time needs its size. Give it a diameter or a volume curve."
        elif not 1 / _LARGEST_DIAMETER < tank.diameter < _LARGEST_DIAMETER:
            yield "the diameter must be a positive number of ordinary size."
        return

    levels = [level for level, _ in tank.volume_curve]
    by_volume = [(volume, level) for level, volume in tank.volume_curve]
    if len(levels) < 2 or not (_rises(tank.volume_curve) and _rises(by_volume)):
        yield "its volume curve needs at least two points, with rising levels and volumes."
    elif tank.min_level < levels[0] or tank.max_level > levels[-1]:
        yield "its volume curve must reach from its minimum level to its maximum. Extend the curve."


def _pump_causes(pump: Pump, network: Network) -> Iterator[str]:
    if not _rises(pump.efficiency_curve):
        yield "the flows of its efficiency curve must rise."
    pattern = pump.price_pattern or network.energy.price_pattern
    if pattern is not None and len(network.patterns.get(pattern, ())) == 0:
        usable = [name for name, factors in network.patterns.items() if len(factors)]
        yield unknown("price pattern", pattern, usable)


def _rises(curve: Curve) -> bool:
    """Whether a curve's points are finite, and each lies to the right of the last."""
    are_finite = all(math.isfinite(value) for point in curve for value in point)
    return are_finite and all(x < next_x for (x, _), (next_x, _) in pairwise(curve))

"""What makes a network unusable, whether it was read from a file or built in Python.

A "cause" is what is wrong with one element, in words that follow its name.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import pairwise
from statistics import median
from typing import get_args

from jaxpipe.network.model import (
    Curve,
    Element,
    HeadLoss,
    Junction,
    Link,
    Network,
    Pump,
    Reservoir,
    Tank,
    Valve,
    ValveKind,
)
from jaxpipe.network.pump_curves import fit_power_law, is_power_law
from jaxpipe.reading.faults import Faults, unknown

MAX_LINKS = 200_000

_LARGEST_VALUE = 1e12  # in SI units
_SMALLEST_POSITIVE_VALUE = 1 / _LARGEST_VALUE

_SHORTEST_USUAL_PIPE = 1.0  # m, of the median pipe
_SHORTEST_MAIN = 10.0  # m, of the longest

_POSITIVE_FIELDS = {"length", "diameter", "roughness"}
_NOT_NEGATIVE_FIELDS = {
    "minor_loss",
    "emitter",
    "leak_area",
    "leak_growth",
    "power",
    "speed",
    "level",
    "min_level",
}
_SIGNED_FIELDS = {"elevation", "demand", "head", "max_level", "setting"}
_NUMBER_FIELDS = _POSITIVE_FIELDS | _NOT_NEGATIVE_FIELDS | _SIGNED_FIELDS


def check_network(network: Network, faults: Faults) -> None:
    """Add to `faults` all that is wrong with the network itself, whatever its load."""
    if len(network.links) > MAX_LINKS:
        faults.add(too_many_links(len(network.links)))
        return
    _check_has_junction_and_source(network, faults)
    if network.headloss not in get_args(HeadLoss):
        faults.add(unknown("head-loss formula", network.headloss, get_args(HeadLoss)))
    _check_elements(network, "node", network.nodes, faults)
    _check_elements(network, "link", network.links, faults)
    _check_held_nodes(network, faults)
    _check_controls(network, faults)
    _warn_of_tiny_lengths(network)


def _warn_of_tiny_lengths(network: Network) -> None:
    """A GIS may export lengths in degrees or kilometres, and every pipe is then nearly free."""
    lengths = [pipe.length for pipe in network.pipes]
    if lengths and 0 < median(lengths) < _SHORTEST_USUAL_PIPE and max(lengths) < _SHORTEST_MAIN:
        units = network.units
        Faults(network.file.path if network.file else None).warn(
            f"the pipes are {sum(lengths) / units.length:.3g} {units.length_name} long in all, so"
            f" their lengths do not look like {'metres' if units.metric else 'feet'}."
            " If they are in degrees or kilometres, convert them."
        )


def too_many_links(count: int) -> str:
    """The message for a network with more than MAX_LINKS links."""
    return f"the network has {count:,} links, and the limit is {MAX_LINKS:,}."


def _check_has_junction_and_source(network: Network, faults: Faults) -> None:
    if not network.junctions:
        if network.links:
            remedy = "Add one: limits and demands belong to junctions."
        else:
            remedy = "Is this an EPANET .inp file?"
        faults.add(f"the network has no junction. {remedy}")
    elif not network.reservoirs and not network.tanks:
        faults.add("the network has no reservoir or tank. Add one to supply it.")


def _check_elements(
    network: Network, kind: str, elements: Sequence[Element], faults: Faults
) -> None:
    """Check each of the nodes or links, as `kind` says, and that no two have the same ID."""
    seen: set[str] = set()
    for element in elements:
        if element.id in seen:
            faults.add(f"the {kind} ID '{element.id}' is used twice. Rename one.", element.line)
        seen.add(element.id)
        for cause in _element_causes(element, network, hint=faults.can_afford_hints):
            class_name = type(element).__name__.lower()
            faults.add(f"{class_name} {element.id}: {cause}", element.line)


def _check_held_nodes(network: Network, faults: Faults) -> None:
    """Check that no two regulating valves hold the pressure of the same node."""
    holders: dict[str, Valve] = {}
    for valve in network.valves:
        node = valve.held_node
        regulates = valve.setting is not None and not valve.closed
        if not (node and regulates):
            continue
        first = holders.setdefault(node, valve)
        if first is not valve:
            cause = f"the valves {first.id} and {valve.id} both set the head of node {node}."
            faults.add(f"{cause} Put a pipe between them.", valve.line)


def _check_controls(network: Network, faults: Faults) -> None:
    """Check that the link and the node of each control exist."""
    for control in network.controls:
        if control.link not in network.link_index:
            cause = unknown("link", control.link, network.link_index)
            faults.add(f"a control names the {cause}")
        if control.when in ("above", "below") and control.node not in network.node_index:
            cause = unknown("node", str(control.node), network.node_index)
            faults.add(f"a control names the {cause}")


def _element_causes(element: Element, network: Network, *, hint: bool) -> Iterator[str]:
    """Yield what is wrong with one element. `hint` asks for a suggestion for an unknown node."""
    yield from _number_causes(element)

    for pattern in _patterns_named_by(element):
        if pattern is not None and len(network.patterns.get(pattern, ())) == 0:
            usable = [name for name, factors in network.patterns.items() if len(factors)]
            yield unknown("pattern", pattern, usable)

    if isinstance(element, Link):
        for node in (element.start, element.end):
            if node not in network.node_index:
                yield unknown("node", node, network.node_index, hint=hint)
        if element.start == element.end:
            yield f"both ends are node {element.start}. Join two different nodes."

    if isinstance(element, Tank) and not element.min_level <= element.level <= element.max_level:
        yield "the initial level must lie between the minimum and the maximum."
    if isinstance(element, Pump):
        yield from _pump_causes(element)
    if isinstance(element, Valve):
        yield from _valve_causes(element, network)


def _number_causes(element: Element) -> Iterator[str]:
    """Yield a cause for each of an element's numbers that is outside its range."""
    for name, value in vars(element).items():
        if name not in _NUMBER_FIELDS or value is None:
            continue
        if name == "diameter" and isinstance(element, Tank):
            continue  # only a run over time needs it, and checks it
        if not (math.isfinite(value) and abs(value) < _LARGEST_VALUE):
            rule = f"must be a finite number of ordinary size, not {value}"
        elif name in _POSITIVE_FIELDS and value <= _SMALLEST_POSITIVE_VALUE:
            rule = "must be greater than zero"
        elif name in _NOT_NEGATIVE_FIELDS and value < 0:
            rule = "must not be negative"
        else:
            continue
        yield f"the {name.replace('_', ' ')} {rule}."


def _patterns_named_by(element: Element) -> list[str | None]:
    """The element's patterns, with None for each that it could have and does not."""
    if isinstance(element, Junction):
        others = [pattern for _, pattern in element.more_demands]
        return [element.pattern, *others]
    if isinstance(element, Reservoir | Pump):
        return [element.pattern]
    return []


def _pump_causes(pump: Pump) -> Iterator[str]:
    if not pump.curve and not pump.power:
        yield "it has neither a HEAD curve nor a POWER. Give it one."
    if not all(abs(value) < _LARGEST_VALUE for point in pump.curve for value in point):
        yield "its curve must have finite numbers of ordinary size."
    elif pump.curve and not is_falling(pump.curve):
        yield "its curve must have rising flows and falling heads."


def is_falling(curve: Curve) -> bool:
    """Whether a pump's curve gives less lift at every greater flow."""
    if is_power_law(curve):
        return fit_power_law(curve) is not None
    for (flow, lift), (next_flow, next_lift) in pairwise(curve):
        if next_flow <= flow or next_lift >= lift:
            return False
    return True


def _valve_causes(valve: Valve, network: Network) -> Iterator[str]:
    if valve.kind not in get_args(ValveKind):
        yield unknown("valve type", valve.kind, get_args(ValveKind))
    if valve.kind == "GPV" and len(valve.curve) < 2:
        yield "a GPV needs a head-loss curve of at least two points."
    x_values = [x for x, _ in valve.curve]
    if any(next_x <= x for x, next_x in pairwise(x_values)):
        yield "the x values of its curve must rise."
    if valve.kind in ("FCV", "TCV") and valve.setting is not None and valve.setting < 0:
        yield "the setting must not be negative."

    # An unknown node has a cause of its own, so here it stands in as the first junction.
    held = valve.held_node
    if held is not None and network.node_index.get(held, 0) >= len(network.junctions):
        yield (
            f"a {valve.kind} cannot set the head of the reservoir or tank {held}."
            " Put a pipe between them."
        )

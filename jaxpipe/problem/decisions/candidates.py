"""The one network that holds every design: its parallel pumps, and what `omit` takes away.

A design changes numbers and never the topology. So the solver has every pump that any design may
add, and keeps closed whatever a design does not build.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

from jaxpipe.network.connectivity import links_by_node
from jaxpipe.network.inp_edits import unused_id
from jaxpipe.network.model import Control, Link, Network, Pipe, Rule, RuleAction
from jaxpipe.problem.decisions.equipment import (
    EquipmentVariable,
    PumpVariable,
    Trigger,
    TriggerVariable,
    ValveVariable,
    as_set,
    of_kind,
    schedule_columns,
)
from jaxpipe.problem.decisions.variable import Variable
from jaxpipe.problem.limits import Limits


def parallel_pump_ids(network: Network, variables: Sequence[Variable]) -> dict[str, str]:
    """For each pump that some design duplicates, the ID of the pump beside it."""
    taken = set(network.link_index)
    ids = {}
    for variable in of_kind(variables, PumpVariable).values():
        if any(option.action == "duplicate" for option in variable.options):
            for name in variable.ids:
                ids[name] = unused_id(name, "_dup", taken)
                taken.add(ids[name])
    return ids


def with_candidates(network: Network, variables: Sequence[Variable]) -> Network:
    """The network with every parallel pump, and without the operation that decisions replace.

    Triggers and settings are those of one option, and the solver is given each design's own.
    """
    if not of_kind(variables, EquipmentVariable):
        return network
    triggered = {
        name: variable
        for variable in of_kind(variables, TriggerVariable).values()
        for name in variable.ids
    }
    network = without_operation(network, {*schedule_columns(variables), *triggered})
    controls = list(network.controls)
    for name, variable in triggered.items():
        controls += trigger_controls(name, variable.tank, variable.triggers[0])
    settings = {
        name: variable.settings[-1]
        for variable in of_kind(variables, ValveVariable).values()
        for name in variable.ids
    }
    valves = tuple(as_set(valve, settings.get(valve.id)) for valve in network.valves)
    network = replace(network, controls=tuple(controls), valves=valves)
    return with_parallel_pumps(network, parallel_pump_ids(network, variables))


def trigger_controls(pump: str, tank: str, trigger: Trigger) -> list[Control]:
    """The two controls that start and stop a pump."""
    return [
        Control(pump, "open", when="below", threshold=trigger.on, node=tank),
        Control(pump, "closed", when="above", threshold=trigger.off, node=tank),
    ]


def without_operation(network: Network, links: Collection[str]) -> Network:
    """The network with no control or rule acting on these links. Pumps among them just run."""

    def others(actions: Sequence[RuleAction]) -> tuple[RuleAction, ...]:
        return tuple(action for action in actions if action.link not in links)

    rules = [
        replace(rule, if_true=others(rule.if_true), if_false=others(rule.if_false))
        for rule in network.rules
    ]
    return replace(
        network,
        pumps=tuple(
            replace(pump, closed=False, speed=1.0, pattern=None) if pump.id in links else pump
            for pump in network.pumps
        ),
        controls=tuple(control for control in network.controls if control.link not in links),
        rules=tuple(rule for rule in rules if rule.if_true or rule.if_false),
    )


def with_parallel_pumps(network: Network, ids: Mapping[str, str]) -> Network:
    """The network with a copy of each of these pumps, under a new ID and the same operation."""

    def and_copies(actions: Sequence[RuleAction]) -> tuple[RuleAction, ...]:
        return (*actions, *(replace(one, link=ids[one.link]) for one in actions if one.link in ids))

    def for_both(rule: Rule) -> Rule:
        return replace(rule, if_true=and_copies(rule.if_true), if_false=and_copies(rule.if_false))

    pumps = [replace(pump, id=ids[pump.id], line=None) for pump in network.pumps if pump.id in ids]
    controls = [replace(one, link=ids[one.link]) for one in network.controls if one.link in ids]
    return replace(
        network,
        pumps=(*network.pumps, *pumps),
        controls=(*network.controls, *controls),
        rules=tuple(map(for_both, network.rules)),
    )


def for_parallel_pumps(limits: Limits, ids: Mapping[str, str]) -> Limits:
    """The limits, with each parallel pump allowed the starts of the one beside it."""
    own = limits.max_starts_at or {}
    copied = {copy: own[name] for name, copy in ids.items() if name in own}
    return replace(limits, max_starts_at={**own, **copied}) if copied else limits


def links_taken_away(
    network: Network, variable: Variable, *, customers: Collection[str], parallel: Mapping[str, str]
) -> frozenset[str]:
    """The IDs of the links that go when a variable's pumps or tanks are omitted.

    Those are the pumps with any that are `parallel` to them, or the links at the tanks. Then go the
    pipes that are left leading to no source and to none of the `customers`.
    """
    names = set(variable.ids)
    if variable.element == "pump":
        names |= {parallel[name] for name in names & parallel.keys()}
        gone: list[Link] = [pump for pump in network.pumps if pump.id in names]
    else:
        gone = [link for link in network.links if {link.start, link.end} & names]

    links_at = links_by_node(network)
    idle = {junction.id for junction in network.junctions} - set(customers)
    taken = {link.id for link in gone}
    while gone:
        last = gone.pop()
        for node in idle & {last.start, last.end}:
            match [other for other in links_at[node] if other.id not in taken]:
                case [Pipe() as dead_end]:
                    taken.add(dead_end.id)
                    gone.append(dead_end)
    return frozenset(taken)

"""What the equations on the host leave out of a problem."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxpipe.hydraulics.numbering import closed_links
from jaxpipe.network.instant import pressure_controls
from jaxpipe.network.over_time import operated_links
from jaxpipe.problem.decisions.pipes import duplicable_pipes
from jaxpipe.problem.problem import Problem

_KNOWN_VALVES = ("TCV", "PRV")
_MOST_WORK = 2_000_000  # instants times links


class Omission(NamedTuple):
    """Something that the equations do not describe, and where. The rest of them still holds."""

    name: str  # as a message can put it after "does not take"
    junctions: tuple[str, ...] = ()
    links: tuple[str, ...] = ()


def why_no_equations(problem: Problem) -> str | None:
    """Name what keeps a problem from being a set of instants with a cost for each option."""
    network = problem.network
    if not (network.junctions and network.pipes):
        return "a network without junctions or without pipes"
    if problem.uncertainty:
        return "[uncertainty]"
    if problem.decides_equipment:
        return "decisions on pumps, tanks or valves"
    if problem.energy:
        return "[energy]"
    if network.pressure_demand:
        return "pressure-driven demand"
    if problem.runs_over_time and (network.tanks or operated_links(network)):
        return "a run over time with tanks, controls, rules or pump patterns"
    has_timed_fire = any(case.period and case.period.fire for case in problem.load_cases)
    if has_timed_fire and network.pattern_start % network.pattern_step:
        return "a fire in a run whose patterns start between two of their steps"
    if problem.work > _MOST_WORK:
        return "so many load cases on a network of this size"
    return None


def omissions(problem: Problem) -> Iterator[Omission]:
    """The parts of a network whose flows or losses follow other laws than `Laws` has."""
    network = problem.network
    for junction in network.junctions:
        if junction.emitter:
            yield Omission(f"the emitter at junction {junction.id}", junctions=(junction.id,))
    for pipe in network.pipes:
        if pipe.leak_area or pipe.leak_growth:
            yield Omission(f"the leak in pipe {pipe.id}", junctions=(pipe.start, pipe.end))
    for valve in network.valves:
        if valve.kind not in _KNOWN_VALVES:
            yield Omission(f"valve {valve.id}, a {valve.kind}", links=(valve.id,))
    for control in pressure_controls(network):
        yield Omission(
            f"the control on the pressure at junction {control.node}",
            junctions=(str(control.node),),
            links=(control.link,),
        )

    if _may_cut_off(problem):
        # An inflow that a design cuts off stops, and so is no fixed demand.
        inflows = [case.wells(network) | (case.state.demands < 0) for case in problem.load_cases]
        for junction in compress(network.junctions, np.any(inflows, axis=0)):
            name = f"the inflow at junction {junction.id}, which a design may cut off"
            yield Omission(name, junctions=(junction.id,))


def _may_cut_off(problem: Problem) -> bool:
    """Whether a design may omit a pipe, or the duplicate of one that is ever closed."""
    network = problem.network
    options = (option for variable in problem.variables for option in variable.options)
    duplicable = [network.link_index[name] for name in duplicable_pipes(problem.variables)]
    is_closed = closed_links(network, [case.state for case in problem.load_cases])
    return any(option.action == "omit" for option in options) or bool(is_closed[duplicable].any())

"""Customary limits, with the exceptions that let one design of a network meet them all.

That design is the pipes as they are built, at the sizes on offer; or, if the file's diameters are
only placeholders, every pipe at the largest size.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.period.exact import only_a_few_runs
from jaxpipe.evaluation.period.record import record_of
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.snapshots import snapshots
from jaxpipe.hydraulics.system import Status
from jaxpipe.network.model import Element, Network
from jaxpipe.problem.decisions.as_built import as_built_designs
from jaxpipe.problem.limits import DRY_DEPTH, Limits
from jaxpipe.problem.parts import Case, Decision, Size
from jaxpipe.problem.problem import Problem

# Customary limits, in each unit of pressure and of length.
_MIN_PRESSURE = {"m": 20, "ft": 70, "psi": 30, "kPa": 200, "bar": 2}
_MAX_PRESSURE = {"m": 80, "ft": 260, "psi": 115, "kPa": 800, "bar": 8}
_PRESSURE_STEP = {"m": 10, "ft": 20, "psi": 5, "kPa": 100, "bar": 1}  # to which a maximum is raised
_MAX_VELOCITY = {"m": 2, "ft": 7}

_LEAST_MARGIN = 0.1  # m; a junction with less over the customary pressure gets a limit of its own
_OWN_LIMIT_MARGIN = 1.0  # m; that limit is so far under its pressure, to give a search some freedom
_HEADROOM = 1.1  # a maximum is at least so many times what the design has
_VELOCITY_MARGIN = 1.01  # a pipe that comes this near to the customary maximum gets its own
_MOST_EXCEPTED = 0.05  # of the junctions; for more, the maximum pressure is raised everywhere
_LEVEL_MARGIN = 0.1  # m, under the lowest level of a tank that runs dry
_FAR_BETTER = 0.5  # the largest sizes are taken only if they need at most this share of concessions


class _Extremes(NamedTuple):
    """The worst that a design meets, by ID and in SI units. Only a run has the tanks'."""

    lowest_pressure: dict[str, float]
    highest_pressure: dict[str, float]
    highest_velocity: dict[str, float]
    lowest_level: dict[str, float]
    final_level: dict[str, float]


def customary_velocity(network: Network) -> float:
    """The customary maximum, in m/s."""
    return _MAX_VELOCITY[network.units.length_name] * network.units.length


def limits_at_start(network: Network, sizes: list[Size], *, with_maxima: bool) -> Limits | None:
    """Limits that a design meets at time 0, or None if the network does not solve."""
    problem = Problem(network, [Decision(pipes="all", actions=["size"], catalog=sizes)])
    as_built = as_built_designs(problem.variables)[-1]
    largest = np.full(len(network.pipes), len(sizes) - 1)
    solved = [found for one in (as_built, largest) if (found := _at_start(problem, one))]
    if not solved:
        return None
    chosen = min(solved, key=lambda extremes: _concession(network, extremes))
    limits = _minimum_pressures(network, chosen)
    return limits | _maxima(network, chosen, solved) if with_maxima else limits


def limits_over_time(network: Network, sizes: list[Size], duration: int) -> Limits | None:
    """Limits that a design meets throughout a run, or None if no run supplies every demand."""
    decision = Decision(pipes="all", actions=["leave", "size"], catalog=sizes)
    problem = Problem(network, [decision], cases=[Case(duration=duration)])
    only_sizing = Problem(network, [Decision(pipes="all", actions=["size"], catalog=sizes)])
    # Option 0 leaves a pipe, and the sizes follow.
    as_built = list(as_built_designs(only_sizing.variables) + 1)
    largest = np.full(len(network.pipes), len(sizes))

    def concession(design: np.ndarray) -> float:
        extremes = _over_time(problem, design, may_hurry=True)
        own = _concession(network, extremes) + _LEAST_MARGIN if extremes else math.inf
        return own / _FAR_BETTER if design is largest else own

    for design in sorted([*as_built, largest], key=concession):
        if chosen := _over_time(problem, design, may_hurry=False):
            left = np.zeros(len(network.pipes), int)
            as_it_is = _over_time(problem, left, may_hurry=True) or chosen
            limits = _minimum_pressures(network, chosen) | _maxima(network, chosen, [chosen])
            return limits | _tank_limits(network, chosen, as_it_is)
    return None


def _at_start(problem: Problem, design: np.ndarray) -> _Extremes | None:
    (case,) = snapshots(problem, design.tolist())
    if not case.converged:
        return None
    network = problem.network
    found = {junction.id: case.nodes[junction.id].pressure for junction in network.junctions}
    pressures = {name: pressure for name, pressure in found.items() if pressure is not None}
    return _Extremes(
        lowest_pressure=pressures,
        highest_pressure=pressures,
        highest_velocity={pipe.id: case.links[pipe.id].velocity for pipe in network.pipes},
        lowest_level={},
        final_level={},
    )


def _over_time(problem: Problem, design: np.ndarray, *, may_hurry: bool) -> _Extremes | None:
    with only_a_few_runs(problem):
        record = record_of(problem, design.tolist(), case=0, may_hurry=may_hurry)
    solves = record.notable
    usable = (Status.CONVERGED, Status.STEP_LIMIT) if may_hurry else (Status.CONVERGED,)
    if record.end.margins.status not in usable or solves is None:
        return None
    network = problem.network
    numbering = prepare(problem).numbering
    rows = np.flatnonzero(numbering.connected & record.end.checked).tolist()
    junctions = [network.junctions[row] for row in rows]
    pressures = solves.head[:, rows] + numbering.datum - [one.elevation for one in junctions]
    pipes = [network.pipes[slot.link] for slot in numbering.pipes]

    def by_id(elements: Sequence[Element], values: np.ndarray) -> dict[str, float]:
        return {one.id: value for one, value in zip(elements, values.tolist(), strict=True)}

    return _Extremes(
        lowest_pressure=by_id(junctions, pressures.min(axis=0)),
        highest_pressure=by_id(junctions, pressures.max(axis=0)),
        highest_velocity=by_id(pipes, solves.velocity.max(axis=0)),
        lowest_level=by_id(network.tanks, solves.level[1:].min(axis=0, initial=np.inf)),
        final_level=by_id(network.tanks, solves.level[-1]),
    )


def _concession(network: Network, extremes: _Extremes) -> float:
    """The metres by which a design needs the customary minimum lowered, summed over junctions."""
    limits = _minimum_pressures(network, extremes)
    assert limits.min_pressure is not None
    return sum(limits.min_pressure - own for own in (limits.min_pressure_at or {}).values())


def _minimum_pressures(network: Network, extremes: _Extremes) -> Limits:
    customary = _MIN_PRESSURE[network.units.pressure_name] * network.units.pressure
    own_limits = {
        name: pressure - _OWN_LIMIT_MARGIN
        for name, pressure in extremes.lowest_pressure.items()
        if pressure < customary + _LEAST_MARGIN
    }
    return Limits(
        min_pressure=customary,
        min_pressure_at=own_limits,
        min_delivery_at=_shortfalls(network, extremes) or None,
    )


def _shortfalls(network: Network, extremes: _Extremes) -> dict[str, float]:
    """The share that is asked of each pressure-driven demand that is not met in full."""
    model = network.pressure_demand
    if model is None:
        return {}
    shares = {}
    for junction in network.junctions:
        pressure = extremes.lowest_pressure.get(junction.id, math.inf)
        if (junction.demand or junction.more_demands) and pressure < model.required + _LEAST_MARGIN:
            over_minimum = max(pressure - _OWN_LIMIT_MARGIN - model.minimum, 0)
            shares[junction.id] = (
                over_minimum / (model.required - model.minimum)
            ) ** model.exponent
    return shares


def _maxima(network: Network, chosen: _Extremes, allowed: list[_Extremes]) -> Limits:
    """The maximum velocity for the chosen design, and a pressure that `allowed` all keep under."""
    units = network.units
    needed = {
        name: _HEADROOM * max(extremes.highest_pressure.get(name, 0) for extremes in allowed)
        for name in chosen.highest_pressure
    }
    nearly_all = np.quantile([0, *needed.values()], 1 - _MOST_EXCEPTED) / units.pressure
    step = _PRESSURE_STEP[units.pressure_name]
    pressure = max(_MAX_PRESSURE[units.pressure_name], step * math.ceil(nearly_all / step))
    pressure *= units.pressure
    velocity = customary_velocity(network)
    return Limits(
        max_pressure=pressure,
        max_pressure_at={name: own for name, own in needed.items() if own > pressure},
        max_velocity=velocity,
        max_velocity_at={
            name: _HEADROOM * own
            for name, own in chosen.highest_velocity.items()
            if own > velocity / _VELOCITY_MARGIN
        },
    )


def _tank_limits(network: Network, chosen: _Extremes, as_it_is: _Extremes) -> Limits:
    """Refilling for the tanks that refill today, and a lower minimum for those that run dry."""
    refilling = [
        tank.id
        for tank in network.tanks
        if min(chosen.final_level[tank.id], as_it_is.final_level[tank.id]) >= tank.level
    ]
    refill = True if len(refilling) == len(network.tanks) else refilling
    running_dry = {
        tank.id: min(chosen.lowest_level[tank.id], tank.min_level) - _LEVEL_MARGIN
        for tank in network.tanks
        if chosen.lowest_level[tank.id] < tank.min_level + 2 * DRY_DEPTH
    }
    return Limits(refill=refill if refilling else None, min_level_at=running_dry)

"""A result as JSON, in the network file's units.

The keys that every method has are made here, and each method's own in `method_json.py`.
"""

import json
import math

from jaxpipe.evaluation.day_check import DayCheck
from jaxpipe.evaluation.design import Choice, Design
from jaxpipe.evaluation.limit_checks import LimitCheck
from jaxpipe.network.units import Units, from_si
from jaxpipe.problem.decisions.segments import Segment
from jaxpipe.problem.limits import CHECK_KINDS
from jaxpipe.problem.problem import Problem
from jaxpipe.report.equipment_json import equipment_json
from jaxpipe.report.file_values import (
    Json,
    in_unit,
    period_json,
    rounded_cost,
    rounded_seconds,
    settings_in_file_units,
)
from jaxpipe.report.method_json import method_json
from jaxpipe.search.result import Result
from jaxpipe.version import __version__

FORMAT = 1  # the version of the JSON's keys and their meanings


def to_json(result: Result) -> str:
    """The result as the commands print it under --json."""
    form = _common_keys(result) | method_json(result)
    return json.dumps(form, allow_nan=False)


def _common_keys(result: Result) -> Json:
    """What any result says of its run, its designs and its limits."""
    problem = result.problem
    units = problem.network.units
    form: Json = {
        "format": FORMAT,
        "method": result.method,
        "version": __version__,
        "problem": problem.name,
        "inputs_hash": problem.digest,
        "settings": settings_in_file_units(result.settings, units),
        "device": result.device,
        "stopped": result.stopped,
        "evaluations": result.evaluations,
        "seconds": rounded_seconds(result.seconds),
        "units": _unit_names(problem),
    }
    if result.resumed:
        form["resumed"] = True
    if result.designs:
        form["designs"] = [_design(problem, design) for design in result.designs]
        form["limits"] = [_limit(check, units) for check in result.limits]
        if len(problem.load_cases) > 1:
            form["governing_cases"] = list(result.governing_cases)
    if result.designs and problem.runs_over_time:
        runs = {case.name: case.period for case in result.cases if case.period}
        form["periods"] = {name: period_json(history, units) for name, history in runs.items()}
    if result.day_check:
        form["day_check"] = _day_check(result.day_check, units)
    if result.stopped != "interrupted" and result.cautions:
        form["cautions"] = list(result.cautions)
    if problem.uncovered:
        form["uncovered_pipes"] = list(problem.uncovered)
    return form


def _unit_names(problem: Problem) -> Json:
    units = problem.network.units
    return {
        "diameter": units.diameter_name,
        "pressure": units.pressure_name,
        "flow": units.flow_name,
        "currency": problem.currency,
        "head": units.length_name,
        "velocity": f"{units.length_name}/s",
    }


def _design(problem: Problem, design: Design) -> Json:
    """One design. What only some problems or methods know of it has a key only there."""
    units = problem.network.units
    form: Json = {
        "cost": rounded_cost(design.cost),
        "feasible": design.feasible,
        "margin": in_unit(design.margin, units.pressure),
    }
    if problem.energy:
        form["capital_cost"] = rounded_cost(design.capital_cost)
        form["energy_cost"] = rounded_cost(design.energy_cost)
    if design.reliability is not None:
        form["reliability"] = design.reliability
    if design.reliability_interval is not None:
        form["reliability_interval"] = design.reliability_interval
    if design.resilience is not None:
        form["resilience"] = design.resilience
    form["choices"] = {pipe: _choice(choice, units) for pipe, choice in design.choices.items()}
    return form | equipment_json(problem, design)


def _choice(choice: Choice, units: Units) -> Json:
    """One pipe's action and size, and its segments if it has two."""
    form = {"action": choice.action} | _size(choice, units)
    if choice.segments:
        form["segments"] = [
            _size(segment, units) | {"length": float(f"{segment.length / units.length:.10g}")}
            for segment in choice.segments
        ]
    return form


def _size(size: Choice | Segment, units: Units) -> Json:
    """A diameter and its product. A whole diameter is written as 356, not 356.0."""
    form: Json = {}
    if size.diameter is not None:
        diameter = from_si(size.diameter, units.diameter)
        form["diameter"] = int(diameter) if diameter.is_integer() else diameter
    if size.product:
        form["product"] = size.product
    return form


def _day_check(check: DayCheck, units: Units) -> Json:
    form: Json = {"holds": check.holds, "message": check.words, "dry_tanks": list(check.dry_tanks)}
    if lowest := check.lowest:
        pressure = lowest.pressure / units.pressure if math.isfinite(lowest.pressure) else None
        form |= {"lowest_pressure": pressure, "where": lowest.junction, "time": lowest.time}
    return form


def _limit(check: LimitCheck, units: Units) -> Json:
    unit, _ = CHECK_KINDS[check.limit].unit(units)
    at_time = {} if check.time is None else {"time": check.time}
    return {
        "limit": check.limit,
        "where": check.where,
        "case": check.case,
        **at_time,
        "holds": check.holds,
        "value": check.value / unit,
        "bound": from_si(check.bound, unit),
        "margin": check.margin / unit,
    }

"""A result as JSON, in the network file's units."""

import json
import math
from collections.abc import Iterable
from dataclasses import asdict
from functools import singledispatch
from typing import Any

from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.limit_checks import LimitCheck
from jaxpipe.evaluation.snapshots import LinkState, Snapshot
from jaxpipe.network.units import Units, from_si
from jaxpipe.problem.limits import LIMIT_KINDS
from jaxpipe.search.continuous.run import ContinuousResult
from jaxpipe.search.design.run import DesignResult
from jaxpipe.search.enumeration.run import Enumeration, scientific
from jaxpipe.search.ga.run import GAResult
from jaxpipe.search.ga.sweep import SettingResult, SweepResult
from jaxpipe.search.result import Result
from jaxpipe.studies.compare import Comparison
from jaxpipe.studies.simulate import Simulation
from jaxpipe.version import __version__

FORMAT = 1

Json = dict[str, Any]


def to_json(result: Result) -> str:
    """The result as the commands print it under --json."""
    problem, units = result.problem, result.problem.network.units
    names = {
        "diameter": units.diameter_name,
        "pressure": units.pressure_name,
        "flow": units.flow_name,
    }
    names |= {
        "currency": problem.currency,
        "head": units.length_name,
        "velocity": f"{units.length_name}/s",
    }
    form = {
        "format": FORMAT,
        "method": result.method,
        "version": __version__,
        "problem": problem.name,
        "inputs_hash": problem.digest,
        "settings": settings_in_file_units(result.settings, units),
        "device": result.device,
        "stopped": result.stopped,
        "evaluations": result.evaluations,
        "seconds": round(result.seconds, 4),
        "units": names,
    }
    if result.resumed:
        form["resumed"] = True
    if result.designs:
        form["designs"] = [_design(design, units) for design in result.designs]
        form["limits"] = [_limit(check, units) for check in result.limits]
        if len(problem.load_cases) > 1:
            form["governing_cases"] = list(result.governing_cases)
    if problem.uncovered:
        form["uncovered_pipes"] = list(problem.uncovered)
    return json.dumps(form | method_json(result), allow_nan=False)


def settings_in_file_units(settings: Json, units: Units) -> Json:
    """A penalty is per metre of head in Python, and per foot in a file that measures heads in feet."""
    return {
        name: from_si(value, 1 / units.length) if name == "penalty" else value
        for name, value in settings.items()
    }


def _money(cost: float | None) -> float | None:
    return round(cost, 2) if cost is not None and math.isfinite(cost) else None


def _amounts(costs: Iterable[float]) -> list[float | None]:
    return [_money(float(cost)) for cost in costs]


def _per(value: float | None, unit: float) -> float | None:
    return None if value is None else value / unit


def _design(design: Design, units: Units) -> Json:
    choices = {
        pipe: {"action": action}
        | ({} if diameter is None else {"diameter": _tidy(from_si(diameter, units.diameter))})
        for pipe, (action, diameter) in design.choices.items()
    }
    form = {
        "cost": _money(design.cost),
        "feasible": design.feasible,
        "margin": _per(design.margin, units.pressure),
    }
    optional = ("reliability", "reliability_interval", "resilience")
    return (
        form
        | {name: value for name in optional if (value := getattr(design, name)) is not None}
        | {"choices": choices}
    )


def _tidy(value: float) -> float:
    return int(value) if value.is_integer() else value


def _limit(check: LimitCheck, units: Units) -> Json:
    unit, _ = LIMIT_KINDS[check.limit].unit(units)
    place = {"limit": check.limit, "where": check.where, "case": check.case, "holds": check.holds}
    return place | {
        "value": check.value / unit,
        "bound": from_si(check.bound, unit),
        "margin": check.margin / unit,
    }


@singledispatch
def method_json(result: Result) -> Json:
    return {}


@method_json.register
def _ga_runs(result: GAResult) -> Json:
    runs = [
        {"cost": _money(run.cost), "generation": run.generation}
        | {"best_costs": _amounts(run.best_costs), "mean_costs": _amounts(run.mean_costs)}
        for run in result.runs
    ]
    return {"runs": runs}


def _proof(result: Enumeration | DesignResult) -> Json:
    # Python refuses to print or parse a whole number of over 4,300 digits.
    space = result.space if math.log10(result.space) < 4000 else scientific(math.log(result.space))
    return {"space": space, "proved": result.proved}


@method_json.register
def _enumeration_proof(result: Enumeration) -> Json:
    return _proof(result)


@method_json.register
def _design_proof_and_history(result: DesignResult) -> Json:
    history = [{"evaluations": count, "cost": _money(cost)} for count, cost in result.history]
    return _proof(result) | {"reason": result.reason, "history": history}


@method_json.register
def _relaxed_design(result: ContinuousResult) -> Json:
    relaxed, units = result.relaxed, result.problem.network.units
    diameters = {pipe: diameter / units.diameter for pipe, diameter in relaxed.diameters.items()}
    violation = relaxed.violation / units.length if math.isfinite(relaxed.violation) else None
    return {
        "relaxed": {"cost": _money(relaxed.cost), "diameters": diameters, "violation": violation}
    }


@method_json.register
def _sweep_settings(result: SweepResult) -> Json:
    return {
        "settings": [sweep_row(row, result.problem.network.units) for row in result.table],
        "seed": result.settings["seed"],
    }


def sweep_row(row: SettingResult, units: Units) -> Json:
    low, high = row.interval or (None, None)
    form = settings_in_file_units(asdict(row.setting), units)
    form |= {
        "runs": len(row.runs),
        "success": row.success,
        "success_low": low,
        "success_high": high,
    }
    form |= {f"cost_{name}": _money(cost) for name, cost in row.costs.items()}
    return form | {"evaluations_to_best": row.evaluations_to_best}


@method_json.register
def _compared_methods(result: Comparison) -> Json:
    methods = []
    for entry in result.entries:
        form: Json = {"method": entry.method, "cost": _money(entry.cost), "gap": result.gap(entry)}
        if own := entry.result:
            methods.append(
                form
                | {
                    "evaluations": own.evaluations,
                    "seconds": round(own.seconds, 4),
                    "stopped": own.stopped,
                }
            )
        else:
            methods.append(form | {"evaluations": 0, "seconds": 0.0, "skipped": entry.skipped})
    return {"methods": methods}


@method_json.register
def _heads_and_flows(result: Simulation) -> Json:
    form: Json = {"cases": [_case(case, result.problem.network.units) for case in result.cases]}
    return form | ({"node_reliability": result.node_reliability} if result.node_reliability else {})


def _case(case: Snapshot, units: Units) -> Json:
    nodes = {
        name: {
            "head": _per(node.head, units.length),
            "pressure": _per(node.pressure, units.pressure),
        }
        for name, node in case.nodes.items()
    }
    links = {name: _link(link, units) for name, link in case.links.items()}
    cut_off = {"cut_off": case.cut_off} if case.cut_off else {}
    return {
        "name": case.name,
        "converged": case.converged,
        "nodes": nodes,
        "links": links,
    } | cut_off


def _link(link: LinkState, units: Units) -> Json:
    form: Json = {"flow": link.flow / units.flow, "velocity": link.velocity / units.length}
    form["status"] = "closed" if link.closed else "open"
    return form | {
        key: value for key in ("active", "duplicate_of") if (value := getattr(link, key))
    }

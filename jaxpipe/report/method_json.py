"""The keys that each method adds to the JSON of its result."""

import math
from functools import singledispatch

from jaxpipe.evaluation.snapshots import LinkState, NodeState, Snapshot
from jaxpipe.network.units import Units
from jaxpipe.report.file_values import (
    Json,
    in_unit,
    period_json,
    rounded_cost,
    rounded_seconds,
    sweep_row,
)
from jaxpipe.search.continuous.run import ContinuousResult
from jaxpipe.search.design.run import DesignResult
from jaxpipe.search.enumeration.duration import scientific
from jaxpipe.search.enumeration.run import Enumeration
from jaxpipe.search.ga.harvest import Run
from jaxpipe.search.ga.run import GAResult
from jaxpipe.search.ga.sweep import SweepResult
from jaxpipe.search.result import Result
from jaxpipe.search.split.run import SplitResult
from jaxpipe.studies.compare import Comparison, Entry
from jaxpipe.studies.simulate import Simulation

_MOST_DIGITS = 4000  # Python refuses to print or parse a whole number of over 4,300 digits


@singledispatch
def method_json(result: Result) -> Json:
    """The keys that only this kind of result has, in the file's units; by default there are none.

    A method adds its own with `@method_json.register`, on a function whose argument is annotated
    with the class of its result. A key replaces the common one of the same name.
    """
    return {}


@method_json.register
def _ga_runs(result: GAResult) -> Json:
    """Each run's best cost, and its costs by generation."""
    return {"runs": [_run(run) for run in result.runs]}


def _run(run: Run) -> Json:
    return {
        "cost": rounded_cost(run.cost),
        "generation": run.generation,
        "best_costs": [rounded_cost(float(cost)) for cost in run.best_costs],
        "mean_costs": [rounded_cost(float(cost)) for cost in run.mean_costs],
    }


@method_json.register
def _enumeration_proof(result: Enumeration) -> Json:
    """How many designs there are, and whether the answer is proved."""
    return {
        "space": _size_of_space(result.space),
        "proved": result.proved,
        "lower_bound": _lower_bound(result),
    }


@method_json.register
def _design_proof_and_history(result: DesignResult) -> Json:
    """Whether the answer is proved, why the search stopped, and each new best cost on the way."""
    history = [
        {"evaluations": evaluations, "cost": rounded_cost(cost)}
        for evaluations, cost in result.history
    ]
    return {
        "space": _size_of_space(result.space),
        "proved": result.proved,
        "lower_bound": _lower_bound(result),
        "reason": result.reason,
        "history": history,
    }


@method_json.register
def _split_start_and_bound(result: SplitResult) -> Json:
    """The cost with one size to a pipe, if that holds, and the bound on split designs."""
    start_cost = rounded_cost(result.start.cost) if result.start.feasible else None
    return {"start_cost": start_cost, "lower_bound": _lower_bound(result)}


def _lower_bound(result: DesignResult | Enumeration | SplitResult) -> float | None:
    """Rounded down, so that it stays a bound, unless it is the best design's own cost."""
    bound = result.lower_bound
    if bound is None or bound == result.best.cost:
        return rounded_cost(bound)
    return math.floor(bound * 100) / 100


def _size_of_space(design_count: int) -> int | str:
    """The number of designs: exact if Python can print it, and otherwise in scientific notation."""
    if math.log10(design_count) < _MOST_DIGITS:
        return design_count
    return scientific(math.log(design_count))


@method_json.register
def _relaxed_design(result: ContinuousResult) -> Json:
    """The continuous design, as it was before it was rounded to the catalogue."""
    relaxed = result.relaxed
    units = result.problem.network.units
    diameters = {pipe: diameter / units.diameter for pipe, diameter in relaxed.diameters.items()}
    violation = relaxed.violation / units.length if math.isfinite(relaxed.violation) else None
    form = {"cost": rounded_cost(relaxed.cost), "diameters": diameters, "violation": violation}
    return {"relaxed": form}


@method_json.register
def _sweep_settings(result: SweepResult) -> Json:
    """A row for each setting. The rows take the key `settings`, so the seed needs its own."""
    units = result.problem.network.units
    return {
        "settings": [sweep_row(row, units) for row in result.table],
        "seed": result.settings["seed"],
    }


@method_json.register
def _compared_methods(result: Comparison) -> Json:
    """Each method's cost and effort, or why it was skipped."""
    return {"methods": [_method(entry, result.gap(entry)) for entry in result.entries]}


def _method(entry: Entry, gap: float | None) -> Json:
    form: Json = {"method": entry.method, "cost": rounded_cost(entry.cost), "gap": gap}
    if entry.result is None:
        return form | {"evaluations": 0, "seconds": 0.0, "skipped": entry.skipped}
    return form | {
        "evaluations": entry.result.evaluations,
        "seconds": rounded_seconds(entry.result.seconds),
        "stopped": entry.result.stopped,
    }


@method_json.register
def _heads_and_flows(result: Simulation) -> Json:
    """Every node and link in every load case and, under uncertainty, the junctions' reliability."""
    units = result.problem.network.units
    form: Json = {"cases": [_case(case, units) for case in result.cases]}
    if result.node_reliability:
        form["node_reliability"] = result.node_reliability
    return form


def _case(case: Snapshot, units: Units) -> Json:
    form: Json = {
        "name": case.name,
        "converged": case.converged,
        "nodes": {name: _node(node, units) for name, node in case.nodes.items()},
        "links": {name: _link(link, units) for name, link in case.links.items()},
    }
    if case.cut_off:
        form["cut_off"] = case.cut_off
    if case.time is not None:
        form["time"] = case.time
    if case.period:
        form["period"] = period_json(case.period, units)
    return form


def _node(node: NodeState, units: Units) -> Json:
    return {
        "head": in_unit(node.head, units.length),
        "pressure": in_unit(node.pressure, units.pressure),
    }


def _link(link: LinkState, units: Units) -> Json:
    form: Json = {
        "flow": link.flow / units.flow,
        "velocity": link.velocity / units.length,
        "status": "closed" if link.closed else "open",
    }
    if link.active:
        form["active"] = link.active
    if link.duplicate_of:
        form["duplicate_of"] = link.duplicate_of
    return form

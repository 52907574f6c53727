"""What one Newton step costs on the GPU's backend, "levels", as read from its program.

This is part of benchmark.py and gpu_check.py. It times nothing, and needs no GPU.
"""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxpr_as_fun, jaxprs_in_params

from jaxpipe.evaluation.kernels.option_lookup import option_dtype
from jaxpipe.evaluation.kernels.scoring import score_tile
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.newton import LOOP_NAME
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import float64_scope

# XLA's operations that run other computations, and all those that launch no kernel of their own.
_CALLING = {"while", "call", "conditional"}
_LAUNCHING_NOTHING = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", *_CALLING}

# In a compiled program's text: a computation, and the parts of one of its lines.
_COMPUTATION = re.compile(
    r"^(?P<entry>ENTRY )?(?P<name>%\S+) [^\n]*\{\n(?P<body>.*?)^\}", re.MULTILINE | re.DOTALL
)
_OPERATION = re.compile(r" = .*? (?P<name>[a-z][a-z-]*)\(")
_TRIP_COUNT = re.compile(r'"known_trip_count":\{"n":"(?P<turns>\d+)"')
_CALLED = re.compile(r"(?:body|condition|to_apply|_computation)=(%[\w.-]+)")
_BRANCHES = re.compile(r"branch_computations=\{([^}]*)\}")


class StepCost(NamedTuple):
    """What one Newton step of a tile costs."""

    kernels: int  # launched, each as often as its loop runs
    bytes_per_lane: int  # moved


def newton_step_cost(problem: Problem) -> StepCost:
    """Count a Newton step's bytes, and the kernels that this device's compiler makes of it."""
    model = prepare(problem).model(backend="levels")
    with float64_scope():
        step = _newton_step(model, len(problem.variables))
        shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in step.in_avals]
        compiled = jax.jit(jaxpr_as_fun(step)).lower(*shapes).compile()
    return StepCost(
        kernels=count_kernels(compiled.as_text() or ""),
        bytes_per_lane=round(_bytes_moved(step) / model.lanes),
    )


def count_kernels(compiled: str, lines: str | None = None, *, unrolled: bool = True) -> int:
    """How many kernels a compiled program launches, or some `lines` of it do, given its text.

    If `unrolled`, a kernel in a loop counts once for each turn, where the turns are known. All the
    branches of a condition count.
    """
    computations = list(_COMPUTATION.finditer(compiled))
    bodies = {computation["name"]: computation["body"] for computation in computations}

    def in_body(body: str) -> int:
        return sum(in_line(line) for line in body.splitlines())

    def in_line(line: str) -> int:
        operation = _OPERATION.search(line)
        if operation is None:
            return 0
        if operation["name"] not in _CALLING:
            return 0 if operation["name"] in _LAUNCHING_NOTHING else 1
        trip_count = _TRIP_COUNT.search(line)
        turns = int(trip_count["turns"]) if trip_count and unrolled else 1
        branches = [name for names in _BRANCHES.findall(line) for name in names.split(", ")]
        return turns * sum(in_body(bodies[name]) for name in _CALLED.findall(line) + branches)

    entry = next(computation for computation in computations if computation["entry"])
    return in_body(entry["body"] if lines is None else lines)


def kernels_per_newton_step(compiled: str) -> int:
    """The kernels in the body of a program's Newton loop, or 0 if it has none."""
    loops = re.findall(rf'^.* while\(.*{LOOP_NAME}\)*/while".*$', compiled, re.MULTILINE)
    without_tests = [re.sub(r"condition=\S+", "", loop) for loop in loops]
    return max((count_kernels(compiled, loop) for loop in without_tests), default=0)


def _newton_step(model: Model, variables: int) -> ClosedJaxpr:
    """The body of the Newton loop, which is the largest `while` loop in the scoring of a tile."""
    options = jax.ShapeDtypeStruct((variables, model.designs_per_tile), option_dtype(model))
    scoring = jax.make_jaxpr(score_tile)(model, options)
    loop_bodies = [
        equation.params["body_jaxpr"]
        for equation, _ in _equations(scoring.jaxpr)
        if equation.primitive.name == "while"
    ]
    return max(loop_bodies, key=lambda body: len(list(_equations(body.jaxpr))))


def _equations(jaxpr: Jaxpr, times: int = 1) -> Iterator[tuple[JaxprEqn, int]]:
    """Every equation at any depth, and how many times the scans around it make it run."""
    for equation in jaxpr.eqns:
        yield equation, times
        scan_length = equation.params.get("length", 1)
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner, times * scan_length)


def _bytes_moved(step: ClosedJaxpr) -> int:
    """The bytes of a step's inputs and results, and of all it gathers or scatters, padding too."""
    total = sum(_bytes_of(value) for value in (*step.in_avals, *step.out_avals))
    for equation, times in _equations(step.jaxpr):
        if equation.primitive.name == "gather":
            (gathered,) = equation.outvars
            total += times * _bytes_of(gathered.aval)
        elif equation.primitive.name.startswith("scatter"):
            _target, _indices, updates = equation.invars
            total += times * _bytes_of(updates.aval)
    return total


def _bytes_of(value: Any) -> int:
    """The size in bytes of an abstract array."""
    return value.size * np.dtype(value.dtype).itemsize

"""What one Newton step costs on the level schedule, read from its program. Part of the benchmark; it times nothing."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import jaxpr_as_fun, jaxprs_in_params

from jaxpipe.evaluation.model import prepare
from jaxpipe.evaluation.scoring import option_dtype, score_tile
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import float64_scope

_LAUNCH_NOTHING = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "while",
    "call",
}
_COMPUTATION = re.compile(r"^(ENTRY )?(%\S+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_OPERATION = re.compile(r" = .*? ([a-z][a-z-]*)\(")


class StepCost(NamedTuple):
    kernels: int
    bytes_per_lane: int


def newton_step_cost(problem: Problem) -> StepCost:
    """The kernels are those that the current device's compiler makes, each as often as its loop runs."""
    model = prepare(problem).model(backend="levels")
    options = jax.ShapeDtypeStruct(
        (len(problem.variables), model.designs_per_tile), option_dtype(model)
    )
    with float64_scope():
        loops = [
            equation.params["body_jaxpr"]
            for equation, _ in _equations(jax.make_jaxpr(score_tile)(model, options).jaxpr)
            if equation.primitive.name == "while"
        ]
        step = max(loops, key=lambda body: len(list(_equations(body.jaxpr))))
        shapes = [jax.ShapeDtypeStruct(value.shape, value.dtype) for value in step.in_avals]
        text = jax.jit(jaxpr_as_fun(step)).lower(*shapes).compile().as_text()
    return StepCost(count_kernels(text or ""), round(_bytes_moved(step) / model.lanes))


def count_kernels(compiled: str) -> int:
    found = _COMPUTATION.findall(compiled)
    bodies = {name: body for _, name, body in found}

    def count(body: str) -> int:
        total = 0
        for line in body.splitlines():
            if not (operation := _OPERATION.search(line)):
                continue
            total += operation[1] not in _LAUNCH_NOTHING
            if operation[1] in ("while", "call"):
                turns = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
                inner = re.findall(r"(?:body|condition|to_apply)=(%[\w.-]+)", line)
                total += int(turns[1] if turns else 1) * sum(count(bodies[name]) for name in inner)
        return total

    return count(next(body for entry, _, body in found if entry))


def _equations(jaxpr: Any, times: int = 1) -> Iterator[tuple[Any, int]]:
    for equation in jaxpr.eqns:
        yield equation, times
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner, times * equation.params.get("length", 1))


def _bytes_moved(step: Any) -> int:
    """Every row gathered or scattered, padding included, and the step's inputs and results once."""
    moved = [(value, 1) for value in (*step.in_avals, *step.out_avals)]
    for equation, times in _equations(step.jaxpr):
        if equation.primitive.name == "gather":
            moved.append((equation.outvars[0].aval, times))
        elif equation.primitive.name.startswith("scatter"):
            moved.append((equation.invars[2].aval, times))
    return sum(value.size * np.dtype(value.dtype).itemsize * times for value, times in moved)

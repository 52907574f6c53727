"""`solve`: the heads and flows of any batch, called directly or under JAX's transformations."""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, Literal

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxpipe.evaluation.calling.arguments import Precision, as_designs, check_range, is_exact
from jaxpipe.evaluation.calling.tracing import Named
from jaxpipe.evaluation.design import Design
from jaxpipe.evaluation.states.arguments import Batch, batch_of, check_values
from jaxpipe.evaluation.states.direct import solve_rows, tile_solver
from jaxpipe.evaluation.states.state import State, state_of
from jaxpipe.evaluation.states.tables import report_count, tables_for
from jaxpipe.hydraulics.system import RUNNING, Status
from jaxpipe.network.inp_reader import as_network
from jaxpipe.network.model import Network
from jaxpipe.problem.decisions.segments import SplitDesign
from jaxpipe.problem.problem import Duration, Problem, as_it_stands
from jaxpipe.reading.faults import InputError

_PROBLEMS_KEPT = 32  # of those that are made here; to prepare one again takes up to seconds


def solve(
    subject: Network | Problem,
    designs: Design | Sequence[Design] | ArrayLike | None = None,
    *,
    diameter: ArrayLike | None = None,
    roughness: ArrayLike | None = None,
    demand: ArrayLike | None = None,
    source_head: ArrayLike | None = None,
    closed: ArrayLike | None = None,
    time: int | None = None,
    duration: int | Literal["file"] | None = None,
    precision: Precision = "float32",
) -> State:
    """Heads, pressures, delivered demands and flows, for a batch of any of the inputs.

    Each keyword is in SI, has its elements on the last axis, and broadcasts with the others. The
    results have first derivatives, forward and reverse, in all that are floats. A wrong value
    raises an InputError; under tracing it spoils only its own row, which is not `converged`.

    Args:
        subject: A network or a WNTR model. Or a problem, which adds an axis of its load cases.
        designs: (..., decisions) option numbers, or Designs. Without them the network is as it is.
        diameter: (..., pipes) m.
        roughness: (..., pipes) as a `Pipe` holds it.
        demand: (..., junctions) m3/s, the whole demand. In a run, (..., times, junctions).
        source_head: (..., reservoirs) m. In a run, (..., times, reservoirs).
        closed: (..., pipes) true for those that are out of service, besides any that are closed.
        time: The instant at which to solve a network, in seconds since its start.
        duration: Seconds, or "file", for which to run a network over time.
        precision: As for `evaluate`.
    """
    keywords = {
        "diameter": diameter,
        "roughness": roughness,
        "demand": demand,
        "source_head": source_head,
        "closed": closed,
    }
    given = {name: values for name, values in keywords.items() if values is not None}
    exact = is_exact(precision)
    problem = _problem_of(subject, has_designs=designs is not None, time=time, duration=duration)
    if problem.variables and diameter is not None:
        raise InputError("the designs set the diameters. Give either designs or diameter.")
    batch = batch_of(
        problem.network, _options(problem, designs), given, times=report_count(problem)
    )

    rows = batch.rows()
    if batch.is_traced:
        tables = tables_for(problem, given, exact=exact)
        readings = tile_solver(tables)(tables, rows)
    else:
        readings = _solve_directly(problem, batch, rows, exact=exact)

    state = state_of(problem, readings, given_demands=rows.get("demand"))
    cases = (len(problem.load_cases),) if isinstance(subject, Problem) else ()
    return jax.tree.map(lambda array: array.reshape(batch.shape + cases + array.shape[2:]), state)


def _problem_of(
    subject: Any, *, has_designs: bool, time: int | None, duration: Duration
) -> Problem:
    if isinstance(subject, Problem):
        if time is not None or duration is not None:
            raise InputError(
                "a problem's load cases have their own time or duration. Change its cases, or give"
                " its network."
            )
        return subject if has_designs or not subject.decisions else _without_decisions(subject)
    network = as_network(subject, expected="a Network or a Problem")
    if has_designs:
        raise InputError("a network has no decisions, and so no designs. Give diameter by name.")
    return _as_it_stands(network, _plain("time", time), _plain("duration", duration))


def _plain(name: str, value: Any) -> Any:
    """A setting as Python's own type, which has a hash."""
    if np.ndim(value) or isinstance(value, jax.core.Tracer):
        raise InputError(f"{name} must be one number for the whole batch, and cannot be traced.")
    return np.asarray(value).item()


_as_it_stands = lru_cache(_PROBLEMS_KEPT)(as_it_stands)


@lru_cache(_PROBLEMS_KEPT)
def _without_decisions(problem: Problem) -> Problem:
    return replace(problem, decisions=())


def _options(problem: Problem, designs: Any) -> Any:
    """Checked option numbers (..., variables). Without variables, one column sets the batch."""
    options = np.zeros(0, int) if designs is None else as_designs(problem, _numbers_of(designs))
    if not (problem.variables and options.size):
        return np.zeros((*options.shape[:-1], max(len(problem.variables), 1)), np.int32)
    return options


def _numbers_of(designs: Any) -> Any:
    """The option numbers of a Design, or of a list of them. Anything else is left as it is."""
    if isinstance(designs, list | tuple):
        return [_numbers_of(design) for design in designs]
    if not isinstance(designs, Design | SplitDesign):
        return designs
    if designs.segments:
        raise InputError(
            "this design has pipes in two sizes. Save it, and solve the network of design.inp."
        )
    return np.array(designs.options, int)


def _solve_directly(problem: Problem, batch: Batch, rows: Named, *, exact: bool) -> Named:
    if problem.variables:
        check_range(problem, rows["designs"])
    tables = tables_for(problem, rows, exact=exact, checks_rounding=True)
    results = solve_rows(tables, rows)

    # The device notices a wrong value at little cost, so the host looks only if there is one.
    if (results["status"] == Status.INVALID_DESIGN).any():
        check_values(problem.network, batch, tables.real)
    doubtful = np.flatnonzero((results["status"] == RUNNING).any(axis=1))
    if len(doubtful):
        in_float64 = tables_for(problem, rows, exact=exact)
        again = solve_rows(in_float64, {name: array[doubtful] for name, array in rows.items()})
        for name, array in results.items():
            array[doubtful] = again[name]
    return results

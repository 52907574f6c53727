"""A tile's heads and flows at instants. All traced."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpipe.evaluation.calling.derivatives import Differentiable
from jaxpipe.evaluation.calling.tracing import Named
from jaxpipe.evaluation.kernels.lanes import head_loss, mark_cut_off, open_equipment
from jaxpipe.evaluation.prepared.model import Cases
from jaxpipe.evaluation.states.inputs import (
    fixed_demands,
    given_in,
    lanes_of,
    moving_only_in,
)
from jaxpipe.evaluation.states.readings import (
    Root,
    over_groups,
    readings_of,
    supplied_through,
)
from jaxpipe.evaluation.states.tables import Tables
from jaxpipe.hydraulics.pipes import FLOW_FLOOR
from jaxpipe.hydraulics.solve import solve
from jaxpipe.hydraulics.sparse.tables import fold_rows, take
from jaxpipe.hydraulics.system import RUNNING, Loads, Solution, Status

# Float32's rounding may move a pipe's loss by the sum of these two.
_ALLOWED_ROUNDING = 3e-4  # m
_ALLOWED_SHARE = 1e-4


class _Saved(NamedTuple):
    """What the derivatives take from the solve. Each array has the lanes first."""

    root: Root
    status: Array


def _solve_tile(tables: Tables, inputs: Named, saved: Any = None) -> tuple[Named, Any]:
    """Solve inputs (designs, ...) under every load case; or, with `saved` roots, only seem to."""
    all_given = given_in(tables, inputs)
    model = all_given.model

    def solve_group(cases: Cases, case_demands: Array, saved: _Saved | None) -> tuple[Named, Any]:
        given = all_given
        root = None
        if saved:
            given = moving_only_in(saved.status == int(Status.CONVERGED), given)
            root = tables.transposed(saved.root).as_solution(tables, saved.status)
        lanes, demands = lanes_of(tables, given, cases, case_demands)
        loads = lanes.cases.loads
        branched_loss = head_loss(model, lanes.laws.branched, loads.branched_flow)
        solution = solve(model.system, lanes.laws.looped, branched_loss, loads, root)

        status = solution.status
        if not saved:
            supplied = supplied_through(tables, lanes, open_equipment(solution))
            status = mark_cut_off(solution, fixed_demands(tables, demands) != 0, supplied).status
            if "diameter" in inputs and model.dtype == np.float32:
                status = jnp.where(_needs_float64(tables, solution, loads), RUNNING, status)
            status = jnp.where(given.is_valid, status, int(Status.INVALID_DESIGN))

        readings = readings_of(tables, lanes, solution, loads=loads, demands=demands)
        results = tables.transposed(readings) | {"status": status}
        if saved:
            return results, None
        return results, _Saved(tables.transposed(Root.of(solution)), status)

    return over_groups(tables, solve_group, saved)


def _needs_float64(tables: Tables, solution: Solution, loads: Loads) -> Array:
    """Mark the lanes that failed, or in which a large starting flow left too much rounding.

    That happens in a pipe so narrow that hardly any of that flow stays in it.
    """

    def excess(pipe: Array) -> Array:
        flow = abs(take(solution.flow, pipe)) + FLOW_FLOOR
        share = np.finfo(np.float32).eps * abs(take(loads.looped_flow, pipe)) / flow
        return abs(take(solution.loss, pipe)) * (share - _ALLOWED_SHARE)

    worst = fold_rows(tables.model.system.backend, "max", excess, len(solution.flow))
    is_finite = jnp.isfinite(solution.head).all(axis=0)
    return (solution.status != int(Status.CONVERGED)) | ~is_finite | (worst > _ALLOWED_ROUNDING)


def _retrace_tile(tables: Tables, inputs: Named, saved: Any) -> Named:
    return _solve_tile(tables, inputs, saved)[0]


AT_INSTANTS = Differentiable(_solve_tile, _retrace_tile)

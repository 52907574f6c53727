"""A solution as the network's own heads, demands and flows, with a row for each design. Traced."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.kernels.lanes import Lanes, every_pipe, find_supplied, open_equipment
from jaxpipe.evaluation.prepared.pipe_tables import Split
from jaxpipe.evaluation.states.inputs import fixed_demands
from jaxpipe.evaluation.states.tables import Tables
from jaxpipe.hydraulics.system import Loads, NonPipes, Solution, Switches


class Root(NamedTuple):
    """As much of a Solution as its derivatives depend on. Each array is (rows, lanes)."""

    flow: Array
    non_pipe_flow: Array | None
    non_pipe_slope: Array | None
    link_status: Array | None

    @classmethod
    def of(cls, solution: Solution) -> "Root":
        non_pipes = solution.non_pipes
        return cls(
            flow=solution.flow,
            non_pipe_flow=non_pipes.flow if non_pipes else None,
            non_pipe_slope=non_pipes.slope if non_pipes else None,
            link_status=non_pipes.switches.status if non_pipes and non_pipes.switches else None,
        )

    def as_solution(self, tables: Tables, status: Array) -> Solution:
        """A Solution to take derivatives at. Its heads and losses are zeros."""
        dtype = tables.model.dtype
        flow = self.flow.astype(dtype)
        switches = None
        if self.link_status is not None:
            unused = jnp.zeros_like(self.link_status)
            switches = Switches(self.link_status, control=unused, throttle=unused.astype(dtype))
        non_pipes = None
        if self.non_pipe_flow is not None and self.non_pipe_slope is not None:
            own_flow = self.non_pipe_flow.astype(dtype)
            non_pipes = NonPipes(
                flow=own_flow,
                anchor=own_flow,
                loss=jnp.zeros_like(own_flow),
                slope=self.non_pipe_slope.astype(dtype),
                switches=switches,
            )
        return Solution(
            head=jnp.zeros((tables.model.system.junctions, len(status)), dtype),
            flow=flow,
            loss=jnp.zeros_like(flow),
            non_pipes=non_pipes,
            status=status,
            iterations=jnp.zeros_like(status),
        )


def supplied_through(tables: Tables, lanes: Lanes, equipment: Array) -> Array | None:
    """Mark the junctions that have a source while this equipment is open; None if all must."""
    supplied = find_supplied(tables.model, lanes, equipment)
    if supplied is None or tables.connected is None:
        return tables.connected if supplied is None else supplied
    return supplied & tables.connected


def readings_of(
    tables: Tables,
    lanes: Lanes,
    solution: Solution,
    *,
    loads: Loads,
    demands: Array,
) -> dict[str, Array]:
    """The heads above the datum, the flows and any delivered demands, as (elements, lanes)."""
    head = solution.head
    if tables.connected is not None:
        head = jnp.where(tables.connected, head, jnp.nan)
    readings = {"head": head, "flow": _flows(tables, lanes, solution, loads)}
    if tables.finds_demands:
        readings["demand"] = jnp.broadcast_to(fixed_demands(tables, demands), head.shape)
    if tables.to_outflows and solution.non_pipes and loads.outflow_scale is not None:
        # The walls of an outflow give a little.
        outflows = solution.non_pipes.flow[tables.model.system.equipment_count :]
        delivered = jnp.clip(outflows, 0, loads.outflow_scale)
        readings["demand"] += tables.to_outflows.transposed(delivered)
    return {name: rows.astype(tables.real) for name, rows in readings.items()}


def _flows(tables: Tables, lanes: Lanes, solution: Solution, loads: Loads) -> Array:
    """The flows (links, lanes). To the solver a closed link is only very steep, and leaks."""
    like = Split(lanes.pipes.looped.speed, lanes.pipes.branched.speed)
    branched = jnp.broadcast_to(loads.branched_flow, like.branched.shape)
    flow = jnp.concatenate([solution.flow, branched])
    closed = every_pipe(Split(lanes.laws.looped.closed, lanes.laws.branched.closed), like)
    is_shut = ~open_equipment(solution)
    if solution.non_pipes and len(is_shut):
        flow = jnp.concatenate([flow, solution.non_pipes.flow[: len(is_shut)]])
        closed = jnp.concatenate([closed | tables.gate_to_pipe.marks(is_shut), is_shut])
    return tables.to_links(jnp.where(closed, 0, flow))


def over_groups(tables: Tables, function: Callable[..., Any], saved: Any = None) -> tuple[Any, Any]:
    """Apply `function(cases, demands, saved)` to each group of load cases.

    It gives results and what it would save, both as arrays (lanes, ...). The results are returned
    as (designs, cases, ...), and what is saved in the form that this takes it in.
    """
    model = tables.model
    groups = len(tables.demands)

    def by_design(array: Array) -> Array:
        designs = array.shape[1] // model.cases_per_tile
        cases = groups * model.cases_per_tile
        return array.reshape(cases, designs, *array.shape[2:]).swapaxes(0, 1)

    def by_group(array: Array) -> Array:
        lanes = len(array) * model.cases_per_tile
        return array.swapaxes(0, 1).reshape(groups, lanes, *array.shape[2:])

    each = (model.cases, tables.demands, jax.tree.map(by_group, saved))
    if groups == 1:
        found = function(*jax.tree.map(lambda array: array[0], each))
        found = jax.tree.map(lambda array: array[None], found)
    else:
        found = lax.map(lambda group: function(*group), each)
    results, saved = jax.tree.map(by_design, found)
    return jax.tree.map(lambda array: array[:, : model.case_count], results), saved

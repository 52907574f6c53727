"""A caller's values, put in the place of a network's own pipes and loads. All traced."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxpipe.evaluation.calling.tracing import Named
from jaxpipe.evaluation.kernels.equipment_lookup import equipped
from jaxpipe.evaluation.kernels.lanes import (
    Lanes,
    also_closed,
    repeat_for_cases,
    repeat_for_designs,
    split_rows,
    spread,
)
from jaxpipe.evaluation.kernels.option_lookup import Tile, design_cost, discrete_tile, look_up
from jaxpipe.evaluation.prepared.model import Cases, Model
from jaxpipe.evaluation.prepared.pipe_tables import Split
from jaxpipe.evaluation.states.arguments import KEYWORDS, Keyword
from jaxpipe.evaluation.states.tables import Dimensions, Tables
from jaxpipe.hydraulics import fastmath
from jaxpipe.hydraulics.heads import differentiable_flows
from jaxpipe.hydraulics.pipes import Coefficients, coefficients, minor_resistance
from jaxpipe.hydraulics.sparse.tables import fold_rows, take
from jaxpipe.hydraulics.status import CLOSED
from jaxpipe.hydraulics.system import Loads


class Given(NamedTuple):
    """A tile's inputs. A lane with a wrong value is solved all the same, and is not valid."""

    model: Model  # with each lane's own equipment
    tile: Tile
    # By keyword, (elements, lanes); or (lanes, times, elements) for one that changes with time.
    values: dict[str, Array]
    is_valid: Array  # (lanes,)


def given_in(tables: Tables, inputs: Named) -> Given:
    """Take a tile's inputs (designs, ...), and give each design a lane in each case of a group."""
    model = tables.model
    options = inputs["designs"].T
    tile = discrete_tile(model, options)
    # Where all lanes have the same pipes, XLA would move that broadcast through each term of the
    # loss law in turn, and log an error when it tired of that.
    tile = tile._replace(pipes=lax.optimization_barrier(tile.pipes))
    checks = [jnp.ones(tile.design_count, bool)]
    if len(model.costs):
        checks.append(design_cost(model, options) < jnp.inf)

    values = {}
    for name in sorted(KEYWORDS.keys() & inputs.keys()):
        array = inputs[name]
        is_real = array.dtype != bool
        if array.ndim == 2:
            array = tables.transposed(array)
            array = array.astype(model.dtype) if is_real else array
            values[name] = repeat_for_cases(array, model.cases_per_tile)
            if is_real:
                checks.append(_all_right(model, KEYWORDS[name], array))
        else:
            values[name] = jnp.tile(array.astype(model.dtype), (model.cases_per_tile, 1, 1))
            checks.append(KEYWORDS[name].is_right(array).all(axis=(1, 2)))
    is_valid = repeat_for_cases(reduce(jnp.logical_and, checks), model.cases_per_tile)
    return Given(equipped(model, tile), tile, values, is_valid)


def _all_right(model: Model, keyword: Keyword, values: Array) -> Array:
    """Mark the designs (designs,) in which none of the values (elements, designs) is wrong."""
    values = lax.stop_gradient(values)

    def is_wrong(row: Array) -> Array:
        return jnp.where(keyword.is_right(take(values, row)), 0, jnp.ones((), values.dtype))

    return fold_rows(model.system.backend, "max", is_wrong, len(values)) <= 0


def moving_only_in(lanes: Array, given: Given) -> Given:
    """The same values, with derivatives only in these lanes (lanes,). Zero times NaN is NaN."""

    def masked(array: Array) -> Array:
        marks = lanes if array.ndim == 2 else lanes[:, None, None]
        return jnp.where(marks, array, lax.stop_gradient(array))

    return given._replace(values=jax.tree.map(masked, given.values))


def lanes_of(
    tables: Tables, given: Given, cases: Cases, case_demands: Array
) -> tuple[Lanes, Array]:
    """A group of load cases under the caller's values, and its whole demands (junctions, lanes).

    Of a run over time, the loads and the demands are those of time 0.
    """
    model = given.model
    lanes = _with_dimensions(tables, given, spread(model, given.tile, cases))
    if "closed" in given.values:
        lanes = _with_closed(tables, lanes, given.values["closed"])

    loads = lanes.cases.loads
    if "demand" in given.values:
        demands = _at_the_start(given.values["demand"])
        loads = with_demands(tables, loads, demands)
    else:
        if model.cases_per_tile > 1:
            case_demands = repeat_for_designs(case_demands, given.tile.design_count)
        demands = jnp.where(loads.has_demand, case_demands, 0)  # a design may stop a well
    if "source_head" in given.values:
        reservoirs = _at_the_start(given.values["source_head"]) - tables.datum
        change = reservoirs - loads.source_head[: len(reservoirs)]
        loads = with_raised_sources(tables, loads, reservoirs=change)
    return lanes._replace(cases=lanes.cases._replace(loads=loads)), demands


def _at_the_start(values: Array) -> Array:
    return values if values.ndim == 2 else values[:, 0].T


def fixed_demands(tables: Tables, demands: Array) -> Array:
    """The demands that are met at any pressure. The solver takes the rest as outflows."""
    return demands if tables.to_outflows is None else jnp.where(demands > 0, 0, demands)


def with_demands(tables: Tables, loads: Loads, demands: Array) -> Loads:
    """The loads with these whole demands (junctions, lanes)."""
    system = tables.model.system
    fixed = fixed_demands(tables, demands)
    flow = differentiable_flows(system.tree, fixed)
    looped = len(loads.looped_flow)
    pipes = looped + len(loads.branched_flow)
    outflows = len(loads.non_pipe_flow) - system.equipment_count
    scale = loads.outflow_scale
    if tables.to_outflows and scale is not None:
        scale = tables.to_outflows.onto(scale, demands - fixed)
    return loads._replace(
        looped_flow=flow[:looped],
        branched_flow=flow[looped:pipes],
        non_pipe_flow=jnp.pad(flow[pipes:], ((0, outflows), (0, 0))),
        outflow_scale=scale,
    )


def with_raised_sources(
    tables: Tables, loads: Loads, *, reservoirs: Array | None = None, tanks: Array | None = None
) -> Loads:
    """The loads with the reservoirs' or the tanks' heads higher by so much (sources, lanes)."""
    sources = len(loads.source_head)
    changes = []
    if reservoirs is not None:
        changes.append(jnp.pad(reservoirs, ((0, sources - len(reservoirs)), (0, 0))))
    if tanks is not None:
        changes.append(jnp.pad(tanks, ((sources - len(tanks), 0), (0, 0))))
    change = reduce(jnp.add, changes)
    return loads._replace(
        source_head=loads.source_head + change,
        rise=loads.rise + jnp.matmul(tables.rise, change, precision="highest"),
    )


def _with_dimensions(tables: Tables, given: Given, lanes: Lanes) -> Lanes:
    """The lanes with their pipes' laws worked out anew, from any diameters and roughnesses."""
    changed = given.values.keys() & set(Dimensions._fields)
    if not changed:
        return lanes
    own = jax.tree.map(lambda table: _of_each_lane(given, table), tables.dimensions)
    pipes = own._replace(
        **{name: tables.to_pipes.onto(getattr(own, name), given.values[name]) for name in changed}
    )
    first_branched = len(given.model.column.looped)
    looped = jax.tree.map(lambda rows: rows[:first_branched], pipes)
    branched = jax.tree.map(lambda rows: rows[first_branched:], pipes)
    return _with_laws(
        lanes,
        looped=_laws_of(tables, looped, changed, before=lanes.laws.looped),
        branched=_laws_of(tables, branched, changed, before=lanes.laws.branched),
    )


def _laws_of(
    tables: Tables, pipes: Dimensions, changed: set[str], before: Coefficients
) -> Coefficients:
    """The laws of pipes with these dimensions, which differ from `before` in those `changed`."""
    formula = tables.model.system.formula
    laws = coefficients(
        formula,
        viscosity=tables.viscosity,
        length=pipes.length,
        diameter=pipes.diameter,
        roughness=pipes.roughness,
        power=fastmath.any_power,
    )
    if "diameter" not in changed:
        field = "roughness" if formula == "D-W" else "resistance"
        return before._replace(**{field: getattr(laws, field)})
    minor = None if before.minor is None else minor_resistance(pipes.minor_loss, pipes.diameter)
    return laws._replace(minor=minor, closed=before.closed)


def _of_each_lane(given: Given, table: Array) -> Array:
    """Each lane's entries in a table (pipes, options). A single column serves all as it is."""
    if table.shape[1] == 1:
        return table
    model = given.model
    assert given.tile.options is not None
    by_design = look_up(model, table, given.tile.options, jnp.concatenate(model.column))
    return repeat_for_cases(by_design, model.cases_per_tile)


def _with_closed(tables: Tables, lanes: Lanes, closed: Array) -> Lanes:
    """The lanes with these of the network's pipes (pipes, lanes) out of service."""
    marks = split_rows(tables.model, tables.to_ungated.marks(closed))
    lanes = _with_laws(lanes, *map(also_closed, lanes.laws, marks))
    cases = lanes.cases
    loads = cases.loads
    if not loads.settings or loads.locked is None:
        return lanes

    # As in a load case, a pipe that has a gate is closed by it, so that rules see its status.
    gates = tables.to_gates.marks(closed)
    settings = loads.settings._replace(
        status=jnp.where(gates, CLOSED, loads.settings.status),
        regulates=loads.settings.regulates & ~gates,
    )
    cases = cases._replace(loads=loads._replace(settings=settings, locked=loads.locked | gates))
    if cases.run and tables.closed_mode is not None:
        first_mode = jnp.where(gates, tables.closed_mode, cases.run.first_mode)
        cases = cases._replace(run=cases.run._replace(first_mode=first_mode))
    return lanes._replace(cases=cases)


def _with_laws(lanes: Lanes, looped: Any, branched: Any) -> Lanes:
    pipes = Split(
        looped=lanes.pipes.looped._replace(coefficients=looped),
        branched=lanes.pipes.branched._replace(coefficients=branched),
    )
    return lanes._replace(pipes=pipes)

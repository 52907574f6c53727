"""What the device needs to take a caller's values and to give every head and flow. On the host."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from jaxpipe.evaluation.on_host.starts import started_as_built
from jaxpipe.evaluation.prepared.model import Model, in_groups
from jaxpipe.evaluation.prepared.precision import exact_tolerance, has_float32_topology
from jaxpipe.evaluation.prepared.preparation import (
    Freedom,
    Preparation,
    power_of_two_below,
    prepare,
)
from jaxpipe.evaluation.states.row_maps import RowMap
from jaxpipe.hydraulics.builders.arrays import as_column
from jaxpipe.hydraulics.builders.loads import rise_per_source
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.pytree import pytree, static
from jaxpipe.hydraulics.sparse.tables import transposed
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import current_device, to_device

T = TypeVar("T")

# Tighter than for margins, since the flows in pipes of little loss are wanted too.
_FAST_TOLERANCE = 2e-5  # m
_TOLERANCE_PER_LENGTH = 5e-7  # of the median pipe
_MOST_TILE_BYTES = 1 << 27  # of the results of one tile
_MOST_DESIGNS_PER_TILE = 4096  # a direct call copies a whole tile's results, however few it needs


class Dimensions(NamedTuple):
    """What the laws of the solver's pipes are made from. Each is (pipes, options) or (pipes, 1)."""

    length: Any
    diameter: Any
    roughness: Any
    minor_loss: Any


@pytree
class Tables:
    """A model, and the ways between its rows and the network's elements."""

    model: Model
    demands: Array  # (groups, junctions, cases in a tile) of the load cases
    dimensions: Dimensions
    viscosity: Array  # () m2/s
    datum: Array  # () m
    connected: Array | None  # (junctions, 1) those that the solver has; None if it has all
    rise: Array  # (unknowns, sources) what a metre at each source supplies to each loop and path
    closed_mode: Array | None  # (equipment, 1) in a run over time
    # From the network's pipes: to the solver's, to those without a gate, and to the gates.
    to_pipes: RowMap
    to_ungated: RowMap
    to_gates: RowMap
    gate_to_pipe: RowMap  # from the equipment to the solver's pipes
    to_links: RowMap  # from the solver's pipes and equipment; a duplicate goes with its own link
    to_outflows: RowMap | None  # from the junctions, if their demands are pressure-driven
    real: type = static()  # of the results
    times: int = static()  # of a run's reports; 0 if every load case is an instant
    longest_tape: int = static()  # the most solves in a run that has derivatives

    def transposed(self, arrays: T) -> T:
        """Turn a tree of arrays (rows, lanes) into (lanes, rows), or back, in a trace."""
        return jax.tree.map(partial(transposed, self.model.system.backend), arrays)

    @property
    def finds_demands(self) -> bool:
        """Whether what is delivered can differ from the demands that the host knows."""
        may_stop_wells = self.model.cases.extras.well_demands is not None
        return bool(self.times or self.to_outflows or may_stop_wells)

    @property
    def links(self) -> int:
        """How many the problem's network has."""
        return len(self.to_links.forward[0].row)

    @property
    def result_bytes(self) -> int:
        """Of one design."""
        values = (1 + self.finds_demands) * self.model.system.junctions + self.links
        return values * max(self.times, 1) * self.model.case_count * np.dtype(self.real).itemsize


def tables_for(
    problem: Problem, given: Collection[str], *, exact: bool, checks_rounding: bool = False
) -> Tables:
    """The tables of a problem whose caller gives the keywords with these names.

    Whether float32 suits a network depends on its diameters. So with the caller's own, the fast
    model is float32 only if it `checks_rounding`, and solves again what it has doubts of.
    """
    freedom = Freedom(
        every_head=True,
        dimensions=bool({"diameter", "roughness"} & set(given)) and bool(problem.variables),
        closures="closed" in given,
        demands="demand" in given and problem.network.pressure_demand is not None,
    )
    preparation = prepare(problem, freedom)
    in_float32 = preparation.suits_float32
    if "diameter" in given:
        may_be = not problem.runs_over_time and has_float32_topology(preparation.numbering)
        in_float32 = checks_rounding and may_be
    # Behind closed pumps and valves, the rounding of a float32 flow would move a head by metres.
    # No limit applies there, but a caller can read it.
    in_float32 &= not preparation.numbering.has_non_pipes
    dtype = np.float32 if in_float32 and not exact else np.float64
    key = ("states", exact, dtype, current_device())
    return preparation.cached(key, partial(_make_tables, problem, preparation, exact, dtype))


def report_count(problem: Problem) -> int:
    """How many report times the longest run has, or 0 if every load case is an instant."""
    durations = [case.period.duration for case in problem.load_cases if case.period]
    return max(durations) // problem.network.report_step + 1 if durations else 0


def _make_tables(problem: Problem, preparation: Preparation, exact: bool, dtype: type) -> Tables:
    numbering = preparation.numbering
    network = numbering.network
    model = started_as_built(problem, preparation, _model(preparation, exact, dtype))
    demands = np.stack([state.demands for state in numbering.states], axis=1)
    on_device = partial(to_device, dtype=dtype)
    fast_runs = preparation.runs
    tables = Tables(
        model=model,
        demands=on_device(in_groups(demands, model.cases_per_tile)),
        dimensions=on_device(_dimensions(preparation)),
        viscosity=on_device(np.array(network.viscosity, float)),
        datum=on_device(np.array(numbering.datum)),
        connected=None if numbering.connected.all() else on_device(numbering.connected[:, None]),
        rise=on_device(rise_per_source(numbering)),
        closed_mode=on_device(preparation.closed_modes),
        **on_device(_row_maps(problem, numbering)),
        real=np.float64 if exact else np.float32,
        times=report_count(problem),
        longest_tape=int(fast_runs.most_solves.max()) if fast_runs else 0,
    )
    affordable = power_of_two_below(_MOST_TILE_BYTES / tables.result_bytes)
    designs = min(model.designs_per_tile, affordable, _MOST_DESIGNS_PER_TILE)
    return replace(tables, model=replace(model, designs_per_tile=designs))


def _model(preparation: Preparation, exact: bool, dtype: type) -> Model:
    """The problem's model, with the tolerance and the tiles that suit whole solutions."""
    model = preparation.model(exact, dtype=dtype)
    cases = model.cases
    if not exact:
        tolerance = np.full(cases.loads.tolerance.shape, _fast_tolerance(preparation.numbering))
        cases = cases._replace(loads=cases.loads._replace(tolerance=to_device(tolerance, dtype)))
    if cases.run:
        # A hurried run is only an estimate, so it may as well end at once.
        cases = cases._replace(run=cases.run._replace(most_solves=cases.run.unhurried_solves))
        lanes = preparation.model().lanes  # the exact model's are for one design
        model = replace(model, designs_per_tile=lanes // model.cases_per_tile)
    return replace(model, cases=cases)


def _fast_tolerance(numbering: Numbering) -> float:
    length = np.median([pipe.length for pipe in numbering.network.pipes] or [np.inf])
    return max(min(_FAST_TOLERANCE, _TOLERANCE_PER_LENGTH * length), exact_tolerance(numbering))


def _dimensions(preparation: Preparation) -> Dimensions:
    slots = preparation.numbering.pipes
    pipes = preparation.numbering.network.pipes
    own = preparation.options.own_dimensions(slots)
    return Dimensions(
        length=as_column([pipes[slot.link].length for slot in slots]),
        diameter=own.diameter,
        roughness=own.roughness,
        minor_loss=own.minor_loss,
    )


def _row_maps(problem: Problem, numbering: Numbering) -> dict[str, RowMap | None]:
    """The fields of Tables that are maps."""
    network = numbering.network
    pipe_count = len(numbering.pipes)
    row_of_slot = {slot: row for row, slot in enumerate(numbering.pipes)}
    own_row = {slot.link: row for slot, row in row_of_slot.items() if not slot.duplicate}
    rows = [own_row.get(link) for link in range(len(network.pipes))]
    gates = [numbering.equipment_place.get(pipe.id) for pipe in network.pipes]
    ungated = [row if gate is None else None for row, gate in zip(rows, gates, strict=True)]

    # The solver's network may have more pumps than the problem's, and a gate's flow is its pipe's.
    beside = {copy: name for name, copy in problem.parallel_pumps.items()}
    links: list[int | None] = [slot.link for slot in numbering.pipes]
    for slot in numbering.equipment:
        name = network.links[slot.link].id
        is_gate = slot in row_of_slot
        links.append(None if is_gate else problem.network.link_index[beside.get(name, name)])

    to_outflows = None
    if network.pressure_demand:
        outflows = numbering.outflows
        row_at = {one.node: row for row, one in enumerate(outflows) if one.scale is None}
        to_outflows = RowMap.of([*map(row_at.get, range(len(network.junctions)))], len(outflows))
    return {
        "to_pipes": RowMap.of(rows, pipe_count),
        "to_ungated": RowMap.of(ungated, pipe_count),
        "to_gates": RowMap.of(gates, len(numbering.equipment)),
        "gate_to_pipe": RowMap.of([*map(row_of_slot.get, numbering.equipment)], pipe_count),
        "to_links": RowMap.of(links, len(problem.network.links)),
        "to_outflows": to_outflows,
    }

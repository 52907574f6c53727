"""Prasad and Park's network resilience, in the worst load case.

    resilience = sum(U q (H - H*)) / (P - sum(q H*))

The sums are over the junctions that draw water. Each has a demand q and a head H, and needs the
head H*. Its uniformity U is the mean diameter of its pipes over the largest. P is the power that
the sources, wells and pumps supply. Power is flow times head throughout, in m4/s.

A run over time has the resilience of its first solve at the highest total demand. At night, when
pumps fill the tanks, the index is low in any design and says little.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.confirm import Verdict
from jaxpipe.evaluation.for_search.held import Held
from jaxpipe.evaluation.kernels.lanes import (
    Lanes,
    Outcome,
    Solved,
    repeat_for_cases,
    repeat_for_designs,
    spread,
)
from jaxpipe.evaluation.kernels.margins import bounds_on_readings
from jaxpipe.evaluation.kernels.option_lookup import Tile, discrete_tile, look_up
from jaxpipe.evaluation.kernels.over_time import Step, run_to_end
from jaxpipe.evaluation.kernels.scoring import Margins, as_far_as_run, worst_margins
from jaxpipe.evaluation.kernels.solving import solve_cases
from jaxpipe.evaluation.kernels.tiling import join_tiles, whole_tiles
from jaxpipe.evaluation.prepared.model import Cases, Model, in_groups
from jaxpipe.evaluation.prepared.pipe_tables import BuiltPipe, PipeOptions
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.numbering import Numbering
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.sparse.gathers import Gather, build_gather
from jaxpipe.hydraulics.sparse.tables import (
    Backend,
    fold_rows,
    lowest,
    map_rows,
    take,
    take_distinct,
)
from jaxpipe.network.model import Network, Pump
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import float64_scope, to_device

T = TypeVar("T")

_RUN_LANES = 32  # at least, in a tile of runs over time


class Sizes(NamedTuple):
    """The diameters of each of the network's pipes together with its duplicate.

    Each array is (pipes + 1, options) in a table and (pipes + 1, designs) in a solve. The last row
    stands for no pipe. Where every option is exactly one pipe, `total` and `count` are None.
    """

    largest: Any  # m
    total: Any  # m
    count: Any  # how many of the two are laid


class SourceLinks(NamedTuple):
    """The links that end at a reservoir or a tank, as rows among the solver's links of a kind."""

    looped: Any
    branched: Any
    non_pipes: Any


class PowerTerms(NamedTuple):
    """The terms of the resilience that depend on the load case alone.

    Each array is (groups, rows, cases in a tile) in a ResilienceModel, as in a Model's cases.
    """

    demand: Any  # q, with a row for each junction
    well_flow: Any  # with a row for each junction; None if the problem has no wells
    needed_head: Any  # H* over the datum, with a row for each junction
    source_head: Any  # for each of the SourceLinks: a source's head at its start, less at its end
    needed_power: Any  # sum(q H*), in one row
    datum: Any  # in one row


@pytree
class ResilienceModel:
    """What the device needs, besides a Model, to work out the resilience."""

    sizes: Sizes  # (pipes + 1, options)
    to_pipes: Gather  # to (pipes + 1,) from the variable that decides each
    decided: Array  # (pipes + 1, 1) whether a pipe has more than one option
    pipes_at: Array  # (junctions, most pipes at one) rows of `sizes`, filled up with the last
    to_junctions: Gather  # the transpose of `pipes_at` again, for gradients
    degree: Array  # (junctions, 1) how many of the network's pipes meet at each
    at_sources: SourceLinks
    source_ends: (
        Array  # (2, SourceLinks) the source at each one's start and end; past the last if none
    )
    pumps: Array  # rows among the non-pipes
    power: PowerTerms


class Resilience(NamedTuple):
    """The resilience of some designs, and how near they come to their limits.

    Each array is (designs,).
    """

    resilience: Any  # -inf if unsolved
    slack: Any  # m, in the tightest case
    deficit: Any  # m, summed over the cases


def make_resilience_model(
    problem: Problem, model: Model, options: np.ndarray | None = None, held: Held | None = None
) -> ResilienceModel:
    """Prepare the resilience to go with a model of all the problem's load cases, or of `held` ones.

    For a model on rungs, `options` (variables, rungs) holds the option number of each rung. Any
    samples that follow the model's own cases count as having no demand, and so no resilience.
    """
    preparation = prepare(problem)
    numbering = preparation.numbering
    # Each array by pipe has one more row, for no pipe.
    column = np.append(preparation.options.column, 0).astype(np.int32)
    decided = np.append(preparation.options.has_choice, False)

    diameters = _diameter_table(preparation.options)
    if options is not None:
        diameters = np.take_along_axis(diameters, options[column, :, None], axis=1)

    no_pipe = len(problem.network.pipes)
    pipes_at = _pipes_at_junctions(problem.network, filler=no_pipe)
    degree = (pipes_at != no_pipe).sum(axis=1, keepdims=True)

    source_links = _links_at_sources(numbering)
    power = _power_terms(problem, numbering.ends[source_links], held)
    samples = ((0, 0), (0, model.case_count - power.demand.shape[1]))
    power = jax.tree.map(
        lambda array: in_groups(np.pad(array, samples), model.cases_per_tile), power
    )

    source_ends = numbering.ends[source_links].T - numbering.nodes
    no_source = len(problem.network.reservoirs) + len(problem.network.tanks)
    source_ends = np.where(source_ends < 0, no_source, source_ends).astype(np.int32)

    backend = model.system.backend
    on_device = partial(to_device, dtype=model.dtype)
    return ResilienceModel(
        sizes=on_device(_sizes(diameters)),
        decided=on_device(decided[:, None]),
        pipes_at=on_device(pipes_at),
        to_pipes=on_device(build_gather(backend, column, count=max(len(problem.variables), 1))),
        to_junctions=on_device(build_gather(backend, pipes_at.T.ravel(), count=len(column))),
        degree=on_device(degree.astype(float)),
        at_sources=on_device(_rows_by_kind(numbering, source_links)),
        source_ends=on_device(source_ends),
        pumps=on_device(_pump_rows(numbering)),
        power=on_device(power),
    )


def _diameter_table(pipes: PipeOptions) -> np.ndarray:
    """The diameters (pipes + 1, options, 2) of each pipe and its duplicate; 0 if it is not laid."""

    def of_pair(built: BuiltPipe) -> list[float]:
        return [pipe.diameter if pipe and not pipe.closed else 0 for pipe in built]

    table = np.zeros((len(pipes.built) + 1, pipes.width, len(BuiltPipe._fields)))
    for row, options in zip(table[:-1], pipes.built, strict=True):
        pairs = [of_pair(built) for built in options]
        row[:] = pairs[-1]
        row[: len(pairs)] = pairs
    return table


def _sizes(diameters: np.ndarray) -> Sizes:
    """Reduce a table of diameters over each pipe and its duplicate."""
    largest = diameters.max(axis=2)
    count = (diameters > 0).sum(axis=2)
    if (count[:-1] == 1).all():
        return Sizes(largest, total=None, count=None)
    return Sizes(largest, total=diameters.sum(axis=2), count=count.astype(float))


def _pipes_at_junctions(network: Network, filler: int) -> np.ndarray:
    """The numbers of the pipes that meet at each junction (junctions, most pipes at one)."""
    at_nodes: list[list[int]] = [[] for _ in network.nodes]
    for number, pipe in enumerate(network.pipes):
        for node in (pipe.start, pipe.end):
            at_nodes[network.node_index[node]].append(number)

    at_junctions = at_nodes[: len(network.junctions)]
    most = max(len(pipes) for pipes in at_junctions)
    table = np.full((len(at_junctions), most), filler, np.int32)
    for row, pipes in zip(table, at_junctions, strict=True):
        row[: len(pipes)] = pipes
    return table


def _links_at_sources(numbering: Numbering) -> np.ndarray:
    """The solver's numbers of the pipes and equipment that end at a reservoir or a tank."""
    links = len(numbering.pipes) + len(numbering.equipment)
    is_source = numbering.ends[:links] >= numbering.nodes
    return np.flatnonzero(is_source.any(axis=1))


def _rows_by_kind(numbering: Numbering, links: np.ndarray) -> SourceLinks:
    """Turn the solver's link numbers into rows of its three arrays of flows."""
    first_branched = numbering.looped
    first_non_pipe = len(numbering.pipes)

    def rows_between(first: int, end: int) -> np.ndarray:
        return (links[(links >= first) & (links < end)] - first).astype(np.int32)

    return SourceLinks(
        looped=rows_between(0, first_branched),
        branched=rows_between(first_branched, first_non_pipe),
        non_pipes=rows_between(first_non_pipe, len(numbering.ends)),
    )


def _pump_rows(numbering: Numbering) -> np.ndarray:
    """Where the pumps lie among the non-pipes."""
    links = numbering.network.links
    is_pump = [isinstance(links[slot.link], Pump) for slot in numbering.equipment]
    return np.flatnonzero(is_pump).astype(np.int32)


def _power_terms(problem: Problem, source_link_ends: np.ndarray, held: Held | None) -> PowerTerms:
    """The terms as arrays (rows, cases), given the end nodes (links, 2) of the links at sources."""
    numbering = prepare(problem).numbering
    states = held.states if held else [case.state for case in problem.load_cases]
    demand = np.stack([state.demands for state in states], axis=1)
    floor = bounds_on_readings(problem)["floor"]
    if held:
        demand = demand * held.is_peak  # an instant without demand is never the worst
        floor = floor[:, held.load_case]

    has_wells = any(case.wells(problem.network).any() for case in problem.load_cases)
    has_wells |= any((case.state.demands < 0).any() for case in problem.load_cases)
    demand, well_flow = np.maximum(demand, 0), np.maximum(-demand, 0)

    # A junction without a minimum pressure or head needs only its elevation.
    elevation = np.array([junction.elevation for junction in problem.network.junctions])
    needed_head = np.where(np.isfinite(floor), floor, elevation[:, None])

    # The sources are numbered last. The other nodes supply nothing, so they count as 0.
    source_heads = np.stack([state.source_heads for state in states], axis=1)
    head_at_node = np.pad(source_heads, ((numbering.nodes, 0), (0, 0)))
    starts, ends = source_link_ends.T
    return PowerTerms(
        demand=demand,
        well_flow=well_flow if has_wells else None,
        needed_head=needed_head - numbering.datum,
        source_head=head_at_node[starts] - head_at_node[ends],
        needed_power=(demand * needed_head).sum(axis=0, keepdims=True),
        datum=np.full((1, len(states)), numbering.datum),
    )


def uniformity(resilience_model: ResilienceModel, backend: Backend, sizes: Sizes) -> Array:
    """Each junction's uniformity U (junctions, designs), from sizes (pipes + 1, designs).

    It is 1 at a junction that has no pipe.
    """

    def of_junction(junction: Array) -> Array:
        pipes = take(resilience_model.pipes_at, junction)

        def over_pipes(combine: Callable[[Array, Array], Array], values: Array) -> Array:
            of_pipes: Any
            if backend == "levels":
                of_pipes = resilience_model.to_junctions(values).reshape(*pipes.T.shape, -1)
            else:
                of_pipes = [take(values, pipes[..., place]) for place in range(pipes.shape[-1])]
            zeros = 0 * values[0]
            return reduce(combine, of_pipes, zeros)

        if sizes.count is None:
            count = take(resilience_model.degree, junction)
        else:
            count = over_pipes(jnp.add, sizes.count)
        total_if_uniform = count * over_pipes(jnp.maximum, sizes.largest)
        total = over_pipes(jnp.add, sizes.largest if sizes.total is None else sizes.total)
        has_pipes = total_if_uniform > 0
        # Guard the divisor too: a division by zero would put NaN in the gradient.
        return jnp.where(has_pipes, total / jnp.where(has_pipes, total_if_uniform, 1), 1)

    return map_rows(backend, of_junction, len(resilience_model.degree))


def over_resilience(
    model: Model,
    resilience_model: ResilienceModel,
    tile: Tile,
    uniformities: Array,
    backend: Backend,
    summarise: Callable[[Outcome], T],
) -> tuple[Array, T]:
    """Solve a tile under every load case, given its `uniformities` (junctions, designs).

    Returns the resilience (designs,) in the worst case, and what `summarise` makes of each lane as
    arrays (cases, designs).
    """
    designs = tile.design_count
    uniformities = repeat_for_cases(uniformities, model.cases_per_tile)

    def of_group(group: tuple[Cases, PowerTerms]) -> tuple[Array, T]:
        cases, power = group
        if model.cases_per_tile > 1:
            power = repeat_for_designs(power, designs)
        if cases.run:
            lanes = spread(model, tile, cases)
            at_peak, outcome = _over_run(model, resilience_model, lanes, power, uniformities)
            return at_peak, summarise(outcome)
        solved = solve_cases(model, tile, cases)
        resilience = _resilience_of_lanes(resilience_model, backend, solved, power, uniformities)
        return resilience, summarise(solved.outcome)

    def by_case(array: Array) -> Array:
        return array.reshape(-1, designs)[: model.case_count]

    by_group = lax.map(of_group, (model.cases, resilience_model.power))
    resilience, summaries = jax.tree.map(by_case, by_group)
    return lowest("levels", resilience), summaries


def _over_run(
    model: Model,
    resilience_model: ResilienceModel,
    lanes: Lanes,
    first_power: PowerTerms,
    uniformities: Array,
) -> tuple[Array, Outcome]:
    """Run the lanes over time. Returns each one's resilience at its peak, and how they fared."""
    assert model.timeline
    datum = model.timeline.datum

    def keep_peak(peak: tuple[Array, Array], step: Step) -> tuple[Array, Array]:
        demand = jnp.maximum(step.run.demands, 0)
        has_wells = first_power.well_flow is not None
        source_heads = jnp.pad(step.run.loads.source_head + datum, ((0, 1), (0, 0)))
        at_start, at_end = source_heads[resilience_model.source_ends]
        power = first_power._replace(
            demand=demand,
            well_flow=demand - step.run.demands if has_wells else None,
            source_head=at_start - at_end,
            needed_power=(demand * (first_power.needed_head + datum)).sum(axis=0, keepdims=True),
        )
        backend = model.system.backend
        resilience = _resilience_of_lanes(
            resilience_model, backend, step.solved, power, uniformities
        )
        total = demand.sum(axis=0)
        highest_total, at_peak = peak
        is_higher = step.counts & (total > highest_total)
        return jnp.where(is_higher, total, highest_total), jnp.where(is_higher, resilience, at_peak)

    none = jnp.full(uniformities.shape[1], -jnp.inf)
    outcome, (_, at_peak) = run_to_end(model, lanes, keep_peak, (none, none))
    return at_peak, outcome


def _resilience_of_lanes(
    resilience_model: ResilienceModel,
    backend: Backend,
    solved: Solved,
    power: PowerTerms,
    uniformities: Array,
) -> Array:
    """The resilience (lanes,). A case without demand has none, and so is infinite: never worst."""
    head = solved.solution.head

    def surplus_at(junction: Array | slice) -> Array:
        weighted_demand = take(uniformities, junction) * take(power.demand, junction)
        spare_head = take(head, junction) - take(power.needed_head, junction)
        return weighted_demand * spare_head

    available = _supplied_power(resilience_model, solved, power) - power.needed_power[0]
    has_demand = (power.demand != 0).any(axis=0)
    if backend == "levels":
        surplus = surplus_at(slice(None)).sum(axis=0)  # with no gather to transpose
    else:
        surplus = fold_rows(backend, "sum", surplus_at, len(head))
    resilience = surplus / jnp.where(has_demand, available, 1)
    return jnp.where(has_demand, resilience, jnp.inf)


def _supplied_power(resilience_model: ResilienceModel, solved: Solved, power: PowerTerms) -> Array:
    """P (lanes,): outflow times head over the sources and wells, and times lift over the pumps."""
    rows = resilience_model.at_sources
    non_pipes = solved.solution.non_pipes
    flows = [*map(take_distinct, solved.flow, (rows.looped, rows.branched))]
    if non_pipes:
        flows.append(take_distinct(non_pipes.flow, rows.non_pipes))
    supplied = (jnp.concatenate(flows) * power.source_head).sum(axis=0)
    if non_pipes:
        # A pump's lift is a negative loss.
        supplied -= take_distinct(non_pipes.flow * non_pipes.loss, resilience_model.pumps).sum(
            axis=0
        )
    if power.well_flow is not None:
        is_flowing = True if solved.supplied is None else solved.supplied
        of_wells = power.well_flow * (solved.solution.head + power.datum)
        supplied += jnp.where(is_flowing, of_wells, 0).sum(axis=0)
    return supplied


def _solve_tile(
    model: Model, resilience_model: ResilienceModel, options: Array
) -> tuple[Array, Margins]:
    """The resilience (designs,) and margins (cases, designs) of options (variables, designs)."""
    backend = model.system.backend
    look_up_sizes = partial(look_up, model, options=options, column=resilience_model.to_pipes.rows)
    sizes = jax.tree.map(look_up_sizes, resilience_model.sizes)
    uniformities = uniformity(resilience_model, backend, sizes)
    tile = discrete_tile(model, options)
    summarise = partial(worst_margins, backend)
    resilience, margins = over_resilience(
        model, resilience_model, tile, uniformities, backend, summarise
    )
    if model.cases.run:
        slack, deficit = as_far_as_run(margins.status, margins.slack, margins.deficit, jnp)
        margins = margins._replace(slack=slack, deficit=deficit)
    is_solved = (margins.slack.min(axis=0) > -jnp.inf) & jnp.isfinite(resilience)
    return jnp.where(is_solved, resilience, -jnp.inf), margins


def resilience_of_tile(
    model: Model, resilience_model: ResilienceModel, options: Array
) -> Resilience:
    """Score one tile of option numbers (variables, designs), inside a search's own program."""
    resilience, margins = _solve_tile(model, resilience_model, options)
    return Resilience(
        resilience=resilience,
        slack=margins.slack.min(axis=0),
        deficit=margins.deficit.sum(axis=0),
    )


_solve_tile_exactly = Program(_solve_tile)


def exact_resilience(problem: Problem, designs: np.ndarray) -> Resilience:
    """Score designs (n, variables) in float64, as NumPy arrays.

    The slack and the deficit are a `Verdict`'s, from the same model and margins as in
    `confirm.verdict`. So the deficit is exactly 0 for a feasible design. But a run of very many
    steps is hurried, and what it gives is then an estimate.
    """
    preparation = prepare(problem)
    model = preparation.model(exact=True)
    resilience_model = preparation.cached(
        ("resilience model", id(model)), partial(make_resilience_model, problem, model)
    )
    if problem.runs_over_time:
        model = replace(preparation.hurried(model), designs_per_tile=max(model.lanes, _RUN_LANES))
    results = []
    for tile in whole_tiles(designs, model.designs_per_tile):
        options = np.ascontiguousarray(tile.T, np.int32)
        with float64_scope():
            resilience, margins = _solve_tile_exactly(model, resilience_model, options)
        found = Verdict.of_groups([margins])
        slack = found.slack.min(axis=1)
        results.append(Resilience(resilience=resilience, slack=slack, deficit=found.violation))
    return join_tiles(results, len(designs))

"""Prasad and Park's network resilience: sum(U q (H - H*)) / (P - sum(q H*)), in the worst load case."""

from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxpipe.evaluation.confirm import Verdict
from jaxpipe.evaluation.margins import bounds_on_readings
from jaxpipe.evaluation.model import Cases, Model, prepare
from jaxpipe.evaluation.scoring import (
    Margins,
    Solved,
    Tile,
    discrete_tile,
    look_up,
    solve_cases,
    worst_margins,
)
from jaxpipe.evaluation.tiling import join_tiles, whole_tiles
from jaxpipe.hydraulics.pytree import pytree
from jaxpipe.hydraulics.tables import Backend, fold_rows, lowest, map_rows, take
from jaxpipe.network.model import Pump
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import float64_scope, to_device

T = TypeVar("T")


class Sizes(NamedTuple):
    """Of each of the network's pipes with its duplicate. Where every option is one pipe, the last two are None."""

    largest: Any
    total: Any
    count: Any


class Power(NamedTuple):
    """What each load case adds. In a Gauge each is (groups, rows, cases in a tile)."""

    demand: Any  # (junctions, lanes)
    needed: Any  # (junctions, lanes) H*
    drive: (
        Any  # (links at sources, lanes) the head of the source at the start, less that at the end
    )
    needed_power: Any  # (1, lanes) sum(q H*)


@pytree
class ResilienceModel:
    sizes: Sizes  # (pipes + 1, options); the last row is no pipe
    column: Array  # (pipes + 1,) the variable that decides each
    decided: Array  # (pipes + 1, 1)
    pipes_at: Array  # (junctions, most pipes at one)
    degree: Array  # (junctions, 1)
    at_sources: tuple[
        Array, Array, Array
    ]  # rows among the moving pipes, the fixed pipes and the fittings
    pumps: Array  # rows among the fittings
    power: Power


class Resilience(NamedTuple):
    """Each is (designs,)."""

    resilience: Any  # -inf if unsolved
    slack: Any
    deficit: Any


def make_resilience_model(
    problem: Problem, model: Model, options: np.ndarray | None = None
) -> ResilienceModel:
    """`options` (variables, rungs) numbers the options anew, as the model's are."""
    preparation, network = prepare(problem), problem.network
    numbering, column = preparation.numbering, np.append(preparation.options.column, 0)
    diameters = np.zeros((len(network.pipes) + 1, preparation.options.width, 2))
    for row, built in zip(diameters, preparation.options.built, strict=False):
        row[:] = [pipe.diameter if pipe and not pipe.closed else 0 for pipe in built[-1]]
        row[: len(built)] = [
            [pipe.diameter if pipe and not pipe.closed else 0 for pipe in pair] for pair in built
        ]
    if options is not None:
        diameters = np.take_along_axis(diameters, options[column, :, None], 1)
    sizes = Sizes(diameters.max(2), diameters.sum(2), (diameters > 0).sum(2).astype(float))
    sizes = sizes._replace(total=None, count=None) if (sizes.count[:-1] == 1).all() else sizes

    pipes_at: list[list[int]] = [[] for _ in network.nodes]
    for number, pipe in enumerate(network.pipes):
        for node in (pipe.start, pipe.end):
            pipes_at[network.node_index[node]].append(number)
    degree = np.array([len(pipes) for pipes in pipes_at[: len(network.junctions)]])
    padded = [
        (pipes + [len(network.pipes)] * degree.max())[: degree.max()]
        for pipes in pipes_at[: len(degree)]
    ]

    ends = numbering.ends[: len(numbering.closable)]
    touching = np.flatnonzero((ends >= numbering.nodes).any(1))
    edges = np.array([0, numbering.looped, len(numbering.pipes), len(ends)])
    at_sources = tuple(
        (touching[(touching >= a) & (touching < b)] - a).astype(np.int32)
        for a, b in pairwise(edges)
    )
    pumps = [
        at
        for at, slot in enumerate(numbering.equipment)
        if isinstance(network.links[slot.link], Pump)
    ]
    arrays = (
        sizes,
        column.astype(np.int32),
        np.array([[len(built) > 1] for built in preparation.options.built] + [[False]]),
        np.array(padded, np.int32).reshape(len(degree), -1),
        degree[:, None].astype(float),
        at_sources,
        np.array(pumps, np.int32),
        jax.tree.map(model.in_groups, _power(problem, ends[touching])),
    )
    return ResilienceModel(*to_device(arrays, model.dtype))


def _power(problem: Problem, ends: np.ndarray) -> Power:
    numbering, cases = prepare(problem).numbering, problem.load_cases
    elevation = np.array([junction.elevation for junction in problem.network.junctions])
    needed = bounds_on_readings(problem)["floor"]
    needed = np.where(np.isfinite(needed), needed, elevation[:, None])
    demand = np.stack([case.state.demands for case in cases], axis=1)
    head = np.pad(
        np.stack([case.state.source_heads for case in cases], axis=1),
        ((numbering.nodes, 0), (0, 0)),
    )
    return Power(
        demand,
        needed - numbering.datum,
        head[ends[:, 0]] - head[ends[:, 1]],
        (demand * needed).sum(0)[None],
    )


def uniformity(resilience_model: ResilienceModel, backend: Backend, sizes: Sizes) -> Array:
    """U (junctions, designs), from sizes (pipes + 1, designs)."""

    def of_junction(junction: Array) -> Array:
        pipes = take(resilience_model.pipes_at, junction)

        def over_pipes(combine: Callable[[Array, Array], Array], values: Array) -> Array:
            return reduce(
                combine,
                [take(values, pipes[..., k]) for k in range(pipes.shape[-1])],
                0 * values[0],
            )

        count = (
            take(resilience_model.degree, junction)
            if sizes.count is None
            else over_pipes(jnp.add, sizes.count)
        )
        most = count * over_pipes(jnp.maximum, sizes.largest)
        total = over_pipes(jnp.add, sizes.largest if sizes.total is None else sizes.total)
        return jnp.where(most > 0, total / jnp.where(most > 0, most, 1), 1)

    return map_rows(backend, of_junction, len(resilience_model.degree))


def over_resilience(
    model: Model,
    resilience_model: ResilienceModel,
    tile: Tile,
    even: Array,
    backend: Backend,
    summarise: Callable[[Solved], T],
) -> tuple[Array, T]:
    """The resilience (designs,), and `summarise`'s values (cases, designs). `even` is the uniformity."""
    designs, per_tile = even.shape[1], model.cases_per_tile
    even = jnp.tile(even, (1, per_tile))

    def of_group(group: tuple[Cases, Power]) -> tuple[Array, T]:
        solved = solve_cases(model, tile, group[0])
        power = (
            jax.tree.map(lambda rows: jnp.repeat(rows, designs, axis=1), group[1])
            if per_tile > 1
            else group[1]
        )
        head, non_pipes = solved.solution.head, solved.solution.non_pipes

        def surplus(row: Array) -> Array:
            return (
                take(even, row)
                * take(power.demand, row)
                * (take(head, row) - take(power.needed, row))
            )

        flows = [*solved.flow, non_pipes.flow] if non_pipes else solved.flow
        supplied = (
            jnp.concatenate(list(map(take, flows, resilience_model.at_sources))) * power.drive
        ).sum(0)
        if non_pipes:
            supplied -= take(non_pipes.flow * non_pipes.loss, resilience_model.pumps).sum(0)
        # A case without demand has no resilience, and so is not the worst.
        available, has_demand = supplied - power.needed_power[0], (power.demand != 0).any(0)
        ratio = fold_rows(backend, "sum", surplus, len(head)) / jnp.where(has_demand, available, 1)
        return jnp.where(has_demand, ratio, jnp.inf), summarise(solved)

    by_group = lax.map(of_group, (model.cases, resilience_model.power))
    resilience, summaries = jax.tree.map(
        lambda array: array.reshape(-1, designs)[: model.case_count], by_group
    )
    return lowest("levels", resilience), summaries


def _solve_tile(
    model: Model, resilience_model: ResilienceModel, options: Array
) -> tuple[Array, Margins]:
    """The resilience (designs,) and margins (cases, designs) of options (variables, designs)."""
    backend = model.system.backend
    look_up_sizes = partial(look_up, model, options=options, column=resilience_model.column)
    sizes = jax.tree.map(look_up_sizes, resilience_model.sizes)
    even = uniformity(resilience_model, backend, sizes)
    tile = discrete_tile(model, options)
    summarise = partial(worst_margins, backend)
    resilience, margins = over_resilience(model, resilience_model, tile, even, backend, summarise)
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
    `confirm.verdict`. So the deficit is exactly 0 for a feasible design.
    """
    preparation = prepare(problem)
    model = preparation.model(exact=True)
    resilience_model = preparation.cached(
        ("resilience model", id(model)), partial(make_resilience_model, problem, model)
    )
    results = []
    for tile in whole_tiles(designs, model.designs_per_tile):
        options = np.ascontiguousarray(tile.T, np.int32)
        with float64_scope():
            resilience, margins = _solve_tile_exactly(model, resilience_model, options)
        found = Verdict.of_groups([margins])
        slack = found.slack.min(axis=1)
        results.append(Resilience(resilience=resilience, slack=slack, deficit=found.violation))
    return join_tiles(results, len(designs))

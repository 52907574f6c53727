"""Designs solved in float64: the verdict on everything that a user is shown."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpipe.evaluation.design import Choice, Design
from jaxpipe.evaluation.kernels.margins import holds
from jaxpipe.evaluation.kernels.option_lookup import discrete_tile, option_dtype
from jaxpipe.evaluation.kernels.scoring import Margins, worst_margins
from jaxpipe.evaluation.kernels.solving import solve_cases
from jaxpipe.evaluation.kernels.tiling import join_tiles, whole_tiles
from jaxpipe.evaluation.period.exact import warm_up_runs
from jaxpipe.evaluation.period.record import margins_of_runs
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.prepared.pipe_tables import Split
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.reliability import Reliability, estimate_reliability
from jaxpipe.hydraulics.system import Solution
from jaxpipe.problem.decisions.equipment_designs import equipment_choices, taken_away
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import float64_scope

COST_DECIMALS = 6  # every cost that is compared is rounded to these, so equal costs compare equal

_MOST_LANES = 1024  # in a tile; no fewer than the exact model of a run has


class HeadsAndFlows(NamedTuple):
    """The parts of a `Solved` that the host needs to describe a network's state."""

    solution: Solution
    flow: Split[Array]  # m3/s, with a row for each pipe
    supplied: Array | None  # a row for each junction; None where no closure can cut one off


class SolvedGroup(NamedTuple):
    """One tile of designs, solved in float64 under one group of load cases."""

    margins: Margins
    heads_and_flows: HeadsAndFlows


@Program
def _solve_group(model: Model, options: Array, group: Array) -> SolvedGroup:
    """Solve option numbers (variables, designs) under one group, to arrays (..., lanes)."""
    tile = discrete_tile(model, options)
    cases = jax.tree.map(lambda groups: groups[group], model.cases)
    solved = solve_cases(model, tile, cases)
    return SolvedGroup(
        margins=worst_margins(model.system.backend, solved.outcome),
        heads_and_flows=HeadsAndFlows(solved.solution, solved.flow, solved.supplied),
    )


def confirming_model(problem: Problem) -> Model:
    """The exact model, with a tile for a few designs. A GPU's own takes hundreds of MB."""
    model = prepare(problem).model(exact=True)
    designs = max(1, _MOST_LANES // model.cases_per_tile)
    return model if model.designs_per_tile <= designs else replace(model, designs_per_tile=designs)


def solve_exactly(problem: Problem, designs: np.ndarray) -> Iterator[SolvedGroup]:
    """Solve designs (n, variables), at most a tile of them, under each group of instants in turn.

    The results are NumPy arrays (..., the group's cases, n).
    """
    model = confirming_model(problem)
    (tile,) = whole_tiles(designs, model.designs_per_tile)
    options = np.ascontiguousarray(tile.T, option_dtype(model))

    def without_padding(array: Array, cases_left: int) -> np.ndarray:
        shape = (*array.shape[:-1], model.cases_per_tile, model.designs_per_tile)
        return np.asarray(array).reshape(shape)[..., :cases_left, : len(designs)]

    for group, first_case in enumerate(range(0, model.case_count, model.cases_per_tile)):
        with float64_scope():
            solved = _solve_group(model, options, np.int32(group))
        cases_left = model.case_count - first_case
        yield jax.tree.map(partial(without_padding, cases_left=cases_left), solved)


def warm_up(problem: Problem, meanwhile: Callable[[], object] = lambda: None) -> None:
    """Compile the confirmation ahead, so that a time limit or Ctrl-C need not wait for it.

    `meanwhile` is called while XLA compiles.
    """
    model = confirming_model(problem)
    if problem.runs_over_time:
        warm_up_runs(model, meanwhile)
        return
    options = np.zeros((len(problem.variables), model.designs_per_tile), option_dtype(model))
    first_group = np.int32(0)
    with float64_scope():
        _solve_group.compile(model, options, first_group, meanwhile=meanwhile)


class Verdict(NamedTuple):
    """Designs as float64 judges them. Each array is (designs, cases), as in `Margins`."""

    pressure: np.ndarray
    slack: np.ndarray
    deficit: np.ndarray
    energy_cost: np.ndarray

    @classmethod
    def of_groups(cls, groups: Sequence[Margins]) -> "Verdict":
        """Join one tile's margins (cases, designs), such as `solve_exactly` gives by group."""
        energy_costs = [
            np.zeros(group.slack.shape) if group.energy_cost is None else group.energy_cost
            for group in groups
        ]
        return cls(
            pressure=np.concatenate([group.pressure for group in groups]).T,
            slack=np.concatenate([group.slack for group in groups]).T,
            deficit=np.concatenate([group.deficit for group in groups]).T,
            energy_cost=np.concatenate(energy_costs).T,
        )

    @property
    def feasible(self) -> np.ndarray:
        """For each design (designs,), whether every solve converged and every limit holds."""
        return holds(self.slack).all(axis=1)

    @property
    def violation(self) -> np.ndarray:
        """Each design's deficits (designs,) summed over the cases; exactly 0 if it is feasible."""
        return np.where(self.feasible, 0.0, self.deficit.sum(axis=1))

    def whole_costs(self, capital_costs: np.ndarray) -> np.ndarray:
        """Each design's cost (designs,): this capital, and any energy that counts."""
        return np.asarray((capital_costs + self.energy_cost.sum(axis=1)).round(COST_DECIMALS))


def verdict(problem: Problem, designs: np.ndarray) -> Verdict:
    """Solve designs (n, variables) under every load case in float64. There may be none."""
    nothing = np.zeros((0, len(problem.load_cases)))
    tiles = [Verdict(pressure=nothing, slack=nothing, deficit=nothing, energy_cost=nothing)]
    tile_size = confirming_model(problem).designs_per_tile
    for start in range(0, len(designs), tile_size):
        tile = designs[start : start + tile_size]
        if problem.runs_over_time:
            cases = range(len(problem.load_cases))
            groups = [margins_of_runs(problem, tile, case) for case in cases]
        else:
            groups = [group.margins for group in solve_exactly(problem, tile)]
        tiles.append(Verdict.of_groups(groups))
    return join_tiles(tiles, len(designs))


def exact_costs(problem: Problem, designs: np.ndarray) -> np.ndarray:
    """The capital costs (n,) of designs (n, variables).

    They are rounded to a millionth, so that the order of a sum does not break a tie.
    """
    variables = np.arange(designs.shape[1])
    preparation = prepare(problem)
    costs = preparation.costs[variables, designs].sum(axis=1)
    if preparation.equipment and (absences := preparation.equipment.tables.absences):
        costs -= absences.saving(designs.T)
    return np.asarray(costs.round(COST_DECIMALS))


def confirm(problem: Problem, designs: Iterable[Any]) -> list[Design]:
    """Judge the distinct designs among these, each a sequence of option numbers, in float64.

    The feasible come first, by cost, and then the others by how near they come.
    """
    distinct = sorted({tuple(map(int, design)) for design in designs})
    if not distinct:
        return []
    array = np.array(distinct, int).reshape(len(distinct), len(problem.variables))
    capital = exact_costs(problem, array)
    cheapest_first = np.argsort(capital, kind="stable")  # since the first one's runs are recorded
    found = verdict(problem, array[cheapest_first])
    found = Verdict(*(values[np.argsort(cheapest_first)] for values in found))
    costs = found.whole_costs(capital)
    energy_costs = found.energy_cost.sum(axis=1).tolist() if problem.energy else [None] * len(array)
    feasible = found.feasible
    violations = found.violation
    # The margin is infinite where there is no such limit, and where a solve failed.
    margins = found.pressure.min(axis=1)

    confirmed = [
        Design(
            options=options,
            cost=float(costs[row]),
            feasible=bool(feasible[row]),
            margin=float(margins[row]) if np.isfinite(margins[row]) else None,
            violation=float(violations[row]),
            choices=choices_of(problem, options),
            capital_cost=float(capital[row]) if problem.energy else None,
            energy_cost=energy_costs[row],
            **(equipment_choices(problem, options)._asdict() if problem.decides_equipment else {}),
        )
        for row, options in enumerate(distinct)
    ]
    if problem.uncertainty:
        required = problem.uncertainty.reliability
        estimates = estimate_reliability(problem, array)
        confirmed = [
            _judged_by_reliability(design, estimate, required)
            for design, estimate in zip(confirmed, estimates, strict=True)
        ]
    return sorted(confirmed, key=lambda design: (design.violation, design.cost))


def _judged_by_reliability(design: Design, estimate: Reliability, required: float) -> Design:
    """The design with the samples' verdict in place of that of the load cases as stated."""
    return replace(
        design,
        feasible=estimate.system >= required,
        violation=estimate.shortfall,
        reliability=estimate.system,
        reliability_interval=estimate.interval,
    )


def choices_of(problem: Problem, design: tuple[int, ...]) -> dict[str, Choice]:
    """What the design does to each pipe that is decided, by the pipe's ID."""
    choices: dict[str, Choice] = {}
    for variable, number in zip(problem.variables, design, strict=True):
        if variable.pipes:
            choices |= dict.fromkeys(variable.ids, Choice.of(variable.options[number]))
    for pipe in taken_away(problem, design) & set(choices):
        choices[pipe] = Choice("omit", diameter=None)
    return choices

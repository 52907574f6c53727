"""Designs solved in float64: the verdict on everything that a user is shown."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxpipe.evaluation.design import Choice, Design
from jaxpipe.evaluation.margins import holds
from jaxpipe.evaluation.model import Model, prepare
from jaxpipe.evaluation.reliability import estimate_reliability
from jaxpipe.evaluation.scoring import (
    Margins,
    Solved,
    discrete_tile,
    option_dtype,
    solve_cases,
    worst_margins,
)
from jaxpipe.evaluation.tiling import join_tiles, whole_tiles
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.compilation import Program
from jaxpipe.runtime.devices import float64_scope


def _solve_group(model: Model, options: Array, group: Array) -> tuple[Margins, Solved]:
    solved = solve_cases(
        model, discrete_tile(model, options), jax.tree.map(lambda rows: rows[group], model.cases)
    )
    unused: dict[str, Any] = {"pipes": None, "loss": None, "margins": None}
    return worst_margins(model.system.backend, solved), solved._replace(**unused)


_solve_exactly = Program(_solve_group)


def solve_exactly(problem: Problem, designs: np.ndarray) -> Iterator[tuple[Margins, Solved]]:
    """For one tile of designs (n, variables), each group of cases, as NumPy arrays of (..., cases, n)."""
    model = prepare(problem).model(exact=True)
    (tile,) = whole_tiles(designs, model.designs_per_tile)
    options = np.ascontiguousarray(tile.T, option_dtype(model))

    def by_case(array: Array, cases: int) -> np.ndarray:
        shape = (*array.shape[:-1], model.cases_per_tile, model.designs_per_tile)
        return np.asarray(array).reshape(shape)[..., :cases, : len(designs)]

    for group, first in enumerate(range(0, model.case_count, model.cases_per_tile)):
        with float64_scope():
            result = _solve_exactly(model, options, np.int32(group))
        yield jax.tree.map(
            lambda array, cases=model.case_count - first: by_case(array, cases), result
        )


def warm_up(problem: Problem, meanwhile: Callable[[], object] = lambda: None) -> None:
    """Compile the confirmation now, so that a time limit or Ctrl-C need not wait for it."""
    model = prepare(problem).model(exact=True)
    options = np.zeros((len(problem.variables), model.designs_per_tile), option_dtype(model))
    with float64_scope():
        _solve_exactly.compile(model, options, np.int32(0), meanwhile=meanwhile)


class Verdict(NamedTuple):
    """Designs as float64 judges them. Each array is (designs, cases), as in `Margins`."""

    pressure: np.ndarray
    slack: np.ndarray
    deficit: np.ndarray

    @classmethod
    def of_groups(cls, groups: Sequence[Margins]) -> "Verdict":
        """From the margins that `solve_exactly` gives for one tile."""
        return cls(
            pressure=np.concatenate([group.pressure for group in groups]).T,
            slack=np.concatenate([group.slack for group in groups]).T,
            deficit=np.concatenate([group.deficit for group in groups]).T,
        )

    @property
    def feasible(self) -> np.ndarray:
        """(designs,) whether every solve converged and every limit holds."""
        return holds(self.slack).all(axis=1)

    @property
    def violation(self) -> np.ndarray:
        """(designs,) the deficits summed over the cases; exactly 0 for a feasible design."""
        return np.where(self.feasible, 0.0, self.deficit.sum(axis=1))


def verdict(problem: Problem, designs: np.ndarray) -> Verdict:
    """Solve designs (n, variables) under every load case in float64. There may be none."""
    nothing = np.zeros((0, len(problem.load_cases)))
    tiles = [Verdict(pressure=nothing, slack=nothing, deficit=nothing)]
    tile_size = prepare(problem).model(exact=True).designs_per_tile
    for start in range(0, len(designs), tile_size):
        groups = solve_exactly(problem, designs[start : start + tile_size])
        tiles.append(Verdict.of_groups([margins for margins, _ in groups]))
    return join_tiles(tiles, len(designs))


def exact_costs(problem: Problem, designs: np.ndarray) -> np.ndarray:
    """To the micro-unit, so that the order of a sum does not break a tie."""
    return np.asarray(prepare(problem).costs[np.arange(designs.shape[1]), designs].sum(1).round(6))


def confirm(problem: Problem, designs: Iterable[Any]) -> list[Design]:
    """The distinct designs among these: the feasible by cost, then the others by how near they come."""
    rows = sorted({tuple(map(int, design)) for design in designs})
    if not rows:
        return []
    array = np.array(rows, int).reshape(len(rows), len(problem.variables))
    found = verdict(problem, array)
    # The margin is infinite where there is no such limit, and where a solve failed.
    margins = found.pressure.min(axis=1)
    columns = (exact_costs(problem, array), found.feasible, margins, found.violation)
    confirmed = [
        Design(
            options=options,
            cost=float(cost),
            feasible=bool(feasible),
            margin=float(margin) if np.isfinite(margin) else None,
            violation=float(violation),
            choices=_choices(problem, options),
        )
        for options, cost, feasible, margin, violation in zip(rows, *columns, strict=True)
    ]
    if problem.uncertainty:
        confirmed = [
            replace(
                design,
                feasible=found.system >= problem.uncertainty.reliability,
                violation=found.shortfall,
                reliability=found.system,
                reliability_interval=found.interval,
            )
            for design, found in zip(confirmed, estimate_reliability(problem, array), strict=True)
        ]
    return sorted(confirmed, key=lambda design: (design.violation, design.cost))


def _choices(problem: Problem, design: tuple[int, ...]) -> dict[str, Choice]:
    choices: dict[str, Choice] = {}
    for variable, number in zip(problem.variables, design, strict=True):
        action, size, _ = variable.options[number]
        choices |= dict.fromkeys(
            (pipe.id for pipe in variable.pipes), Choice(action, size.diameter if size else None)
        )
    return choices

"""`greedy`: Monbaliu's method. From the cheapest design, enlarge the pipe with the steepest head loss."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from jaxpipe.evaluation.confirm import Verdict, confirm, solve_exactly, warm_up
from jaxpipe.evaluation.margins import holds
from jaxpipe.evaluation.model import prepare
from jaxpipe.evaluation.relaxed import option_diameters
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.result import Result, conclude, require_decisions


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GreedyResult(Result):
    method = "greedy"


def greedy_steps(problem: Problem) -> Iterator[tuple[np.ndarray, float]]:
    """Each design on the way and its deficit, until one is feasible or no pipe can grow."""
    network, datum = problem.network, prepare(problem).numbering.datum
    pipes = [
        (column, pipe)
        for column, variable in enumerate(problem.variables)
        for pipe in variable.pipes
    ]
    columns = np.array([column for column, _ in pipes])
    starts, ends = np.array(
        [(network.node_index[pipe.start], network.node_index[pipe.end]) for _, pipe in pipes]
    ).T
    lengths = np.array([[pipe.length] for _, pipe in pipes])
    sources = np.stack([case.state.source_heads for case in problem.load_cases], axis=1) - datum
    larger = np.full((len(problem.variables), max(problem.option_counts)), -1)
    for row, diameters in zip(larger, option_diameters(problem), strict=True):
        row[: len(diameters)] = [
            next(iter(np.flatnonzero(diameters > size * (1 + 1e-9))), -1) for size in diameters
        ]

    design = np.zeros(len(problem.variables), int)
    while True:
        groups = list(solve_exactly(problem, design[None]))
        found = Verdict.of_groups([margins for margins, _ in groups])
        failing = ~holds(found.slack[0])
        yield design.copy(), float(found.violation[0])
        following = larger[np.arange(len(design)), design]
        if not failing.any() or (following < 0).all():
            return
        heads = np.concatenate(
            [
                np.concatenate([solved.solution.head[..., 0] for _, solved in groups], axis=1),
                sources,
            ]
        )
        gradient = np.nan_to_num(abs(heads[starts] - heads[ends]) / lengths)[:, failing].max(1)
        column = columns[np.where(following[columns] >= 0, gradient, -1).argmax()]
        design[column] = following[column]


def greedy(
    problem: Problem,
    *,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> GreedyResult:
    """It saves nothing; with a `checkpoint`, SIGTERM stops it as it does the other methods."""
    require_decisions(problem)
    with Session(time_limit, progress, Checkpoint(checkpoint, "greedy", problem, {})) as session:
        with session.preparing():
            warm_up(problem)
        nearest, least = np.zeros(len(problem.variables), int), np.inf
        for design, deficit in session.turns(greedy_steps(problem)):
            if deficit < least:
                nearest, least = design, deficit
            session.evaluations += 1
            session.report(session.evaluations / sum(problem.option_counts), np.inf)
        designs = confirm(problem, [nearest])
    return conclude(GreedyResult, problem, session, designs)

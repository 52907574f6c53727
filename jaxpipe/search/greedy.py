"""`greedy`: Monbaliu's method.

From the cheapest design, enlarge the pipe with the steepest head loss, until the limits hold.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.confirm import Verdict, confirm, solve_exactly, verdict, warm_up
from jaxpipe.evaluation.kernels.margins import holds
from jaxpipe.evaluation.period.record import Record, record_of
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.relaxed.diameter_axis import option_diameters
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.checkpoint import Checkpoint, CheckpointFile
from jaxpipe.runtime.session import ProgressCallback, Session
from jaxpipe.search.common.offers import first_offer
from jaxpipe.search.result import Result, conclude, require_decisions, require_only_pipes

_NO_OPTION = -1  # in place of an option number
_SAME_DIAMETER = 1e-9  # the relative difference up to which two diameters count as equal


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class GreedyResult(Result):
    """The result of `greedy`, which holds one design."""

    method = "greedy"


class GreedyStep(NamedTuple):
    """A design on the greedy method's way."""

    design: np.ndarray  # (variables,) option numbers
    deficit: float  # m, summed over the load cases; 0 if the design is feasible


def greedy(
    problem: Problem,
    *,
    time_limit: float | None = None,
    progress: ProgressCallback | None = None,
    checkpoint: CheckpointFile = None,
) -> GreedyResult:
    """Enlarge one pipe at a time, and return the first feasible design, or else the nearest.

    It saves nothing. With a `checkpoint`, SIGTERM stops it as it does the other methods.
    """
    require_decisions(problem, without=("telescoping", "max_sizes"))
    require_only_pipes(problem, counts_energy=True)
    saved = Checkpoint(checkpoint, "greedy", problem, {})
    most_steps = sum(problem.option_counts)
    with Session(time_limit, progress, saved) as session:
        with session.preparing():
            warm_up(problem)
        nearest = GreedyStep(design=np.zeros(len(problem.variables), int), deficit=np.inf)
        for step in session.turns(greedy_steps(problem)):
            if step.deficit < nearest.deficit:
                nearest = step
            session.evaluations += 1
            session.report(session.evaluations / most_steps, best_cost=np.inf)
        designs = confirm(problem, [nearest.design])
    return conclude(GreedyResult, problem, session, designs)


def greedy_steps(problem: Problem) -> Iterator[GreedyStep]:
    """Yield each design on the way, from the cheapest, until one is feasible or none can grow."""
    pipes = _DecidedPipes(problem)
    next_larger = _next_larger_options(problem)
    design = np.array([offered.argmax() for offered in first_offer(problem)])
    while True:
        found, gradients = pipes.solve(design)
        yield GreedyStep(design=design.copy(), deficit=float(found.violation[0]))

        failing_cases = ~holds(found.slack[0])
        larger = next_larger[np.arange(len(design)), design]
        can_grow = larger != _NO_OPTION
        if not failing_cases.any() or not can_grow.any():
            return
        steepness = gradients[:, failing_cases].max(axis=1)
        # No gradient is negative, so a pipe that cannot grow is never the steepest.
        steepest = np.where(can_grow[pipes.variable], steepness, -1).argmax()
        variable = pipes.variable[steepest]
        design[variable] = larger[variable]


class _DecidedPipes:
    """The pipes under decision, as arrays (pipes,). `variable` numbers the decision of each."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        pipes = [pipe for variable in problem.variables for pipe in variable.pipes]
        pipe_counts = [len(variable.pipes) for variable in problem.variables]
        self.variable = np.repeat(np.arange(len(pipe_counts)), pipe_counts)

        node_index = problem.network.node_index
        self._start = np.array([node_index[pipe.start] for pipe in pipes])
        self._end = np.array([node_index[pipe.end] for pipe in pipes])
        self._length = np.array([pipe.length for pipe in pipes])

        # (sources, cases), measured from the solver's datum as the junctions' heads are.
        source_heads = np.stack([case.state.source_heads for case in problem.load_cases], axis=1)
        self._source_heads = source_heads - prepare(problem).numbering.datum

    def solve(self, design: np.ndarray) -> tuple[Verdict, np.ndarray]:
        """One design's verdict, and the head lost per metre (pipes, cases); in a run, the most."""
        if self._problem.runs_over_time:
            cases = range(len(self._problem.load_cases))
            records = [record_of(self._problem, design.tolist(), case) for case in cases]
            gradients = np.column_stack([self._steepest_in(record) for record in records])
            return verdict(self._problem, design[None]), gradients
        groups = list(solve_exactly(self._problem, design[None]))
        heads = [group.heads_and_flows.solution.head[..., 0] for group in groups]
        gradients = self._gradients(np.concatenate(heads, axis=1), self._source_heads)
        return Verdict.of_groups([group.margins for group in groups]), gradients

    def _steepest_in(self, record: Record) -> np.ndarray:
        if record.notable is None:
            return np.zeros(len(self._length))
        return self._gradients(record.notable.head.T, record.notable.source_head.T).max(axis=1)

    def _gradients(self, junction_heads: np.ndarray, source_heads: np.ndarray) -> np.ndarray:
        """The head lost per metre (pipes, solves), from heads (nodes, solves)."""
        heads = np.concatenate([junction_heads, source_heads])
        loss = abs(heads[self._start] - heads[self._end])
        return np.nan_to_num(loss / self._length[:, None])


def _next_larger_options(problem: Problem) -> np.ndarray:
    """For each option (variables, options), the cheapest of greater capacity, or `_NO_OPTION`."""
    next_larger = np.full((len(problem.variables), max(problem.option_counts)), _NO_OPTION)
    offer = first_offer(problem)
    for variable, diameters in enumerate(option_diameters(problem)):
        for option, diameter in enumerate(diameters):
            larger = np.flatnonzero(offer[variable] & (diameters > diameter * (1 + _SAME_DIAMETER)))
            if len(larger):
                next_larger[variable, option] = larger[0]
    return next_larger

"""What a search is told of its candidates in a problem that runs over time.

A whole tile of runs takes the fast model about as long as a few take in float64. So the fast model
judges them all, and float64 only those that would become the best. A run of very many steps is
hurried in both, and counts here as holding if it seems to. Only `confirm` runs it in full.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxpipe.evaluation.confirm import warm_up
from jaxpipe.evaluation.evaluate import compile_evaluation, evaluate_in_blocks
from jaxpipe.evaluation.for_search.judge import Judge, Judgement, judgement_of
from jaxpipe.evaluation.kernels.scoring import as_far_as_run
from jaxpipe.evaluation.period.record import Record, record_of
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.system import Status
from jaxpipe.runtime.devices import device_count

_FEW_DESIGNS = 3  # so few are run sooner one by one, than in a tile


class Checked(NamedTuple):
    """One design in float64."""

    violation: float  # m; 0 if it holds, or seems to
    slack: float  # m
    was_hurried: bool
    seconds_per_solve: float


class RunJudge(Judge):
    """Solves designs under all the scenarios in the fast model."""

    @property
    def designs_at_once(self) -> int:
        """How many designs take no longer to judge than one does."""
        model = self._sampled_model or prepare(self._problem).model()
        return model.designs_per_tile * device_count()

    def warm_up(self) -> None:
        if self._sampled_model:
            super().warm_up()
        else:
            warm_up(self._problem, meanwhile=lambda: compile_evaluation(self._problem))

    def __call__(self, designs: np.ndarray) -> Judgement:
        if self._sampled_model:
            return super().__call__(designs)
        if len(designs) <= _FEW_DESIGNS:
            margins = [self._in_float64(design)[0] for design in designs]
            return judgement_of(*map(np.vstack, zip(*margins, strict=True)))
        found = evaluate_in_blocks(self._problem, prepare(self._problem).model(), designs)
        return judgement_of(*as_far_as_run(found.status, found.slack, found.violation, np))

    def check(self, design: np.ndarray) -> Checked:
        """Run one design (variables,) in float64, and keep its records."""
        (slack, deficit), records = self._in_float64(design)
        longest = max(records, key=lambda record: record.solves)
        return Checked(
            violation=float(judgement_of(slack, deficit).violation[0]),
            slack=float(slack.min()),
            was_hurried=any(record.end.margins.status == Status.STEP_LIMIT for record in records),
            seconds_per_solve=longest.seconds / max(longest.solves, 1),
        )

    def _in_float64(self, design: np.ndarray) -> tuple[tuple[np.ndarray, np.ndarray], list[Record]]:
        """One design's slack and deficit (1, cases), and its record in each load case."""
        cases = range(len(self._problem.load_cases))
        records = [
            record_of(self._problem, design.tolist(), case, may_hurry=True) for case in cases
        ]
        margins = jax.tree.map(
            lambda *values: np.array([values]), *(one.end.margins for one in records)
        )
        return as_far_as_run(margins.status, margins.slack, margins.deficit, np), records

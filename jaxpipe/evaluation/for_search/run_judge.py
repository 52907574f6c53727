"""The verdict on a search's candidates in a problem that runs over time.

A whole tile of runs takes the fast model about as long as a few take in float64. So the fast model
judges them all, and float64 only those that would become the best.
"""

import numpy as np

from jaxpipe.evaluation.confirm import verdict, warm_up
from jaxpipe.evaluation.evaluate import compile_evaluation, evaluate_in_blocks
from jaxpipe.evaluation.for_search.judge import Judge, Judgement, judgement_of
from jaxpipe.evaluation.kernels.scoring import UNFINISHED_DEFICIT
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.hydraulics.system import Status
from jaxpipe.runtime.devices import device_count


class RunJudge(Judge):
    """Solves designs under all the scenarios in the fast model. `exactly` has the last word."""

    # Of the designs last judged: those that broke no limit, but took too many steps to finish.
    unfinished = np.zeros(0, bool)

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
            self.unfinished = np.zeros(len(designs), bool)
            return super().__call__(designs)
        found = evaluate_in_blocks(self._problem, prepare(self._problem).model(), designs)
        was_stopped = found.status == Status.STEP_LIMIT
        met_so_far = found.violation - was_stopped * UNFINISHED_DEFICIT
        self.unfinished = was_stopped.any(axis=1) & (met_so_far <= 0).all(axis=1)
        return judgement_of(found.slack, found.violation)

    def exactly(self, design: np.ndarray) -> tuple[float, float]:
        """One design's violation and slack in float64, however many steps its runs take."""
        found = verdict(self._problem, design[None])
        violation = judgement_of(found.slack, found.deficit).violation
        return float(violation[0]), float(found.slack.min())

"""Under uncertainty, drops a design as soon as a few of the verdict's samples rule it out.

The samples are in random order. So a design that fails in no more of them than it may is very
unlikely to fail in most of the first few.
"""

import numpy as np

from jaxpipe.evaluation.evaluate import evaluate_in_blocks
from jaxpipe.evaluation.kernels.margins import FLOAT32_BAND
from jaxpipe.evaluation.kernels.scoring import has_no_verdict
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.reliability import first_samples, sample_count
from jaxpipe.problem.problem import Problem

_CHANCE = 1e-11  # that one stage drops a design which is reliable enough
_SAMPLES_PER_STAGE = 64
_MOST_STAGES = 48
_MOST_WORK = 4_000_000  # samples times cases times links, in memory at once


class Sieve:
    """A design must pass in one of the `first_count` samples of `first_model`, and then go on."""

    def __init__(self, problem: Problem) -> None:
        from scipy.stats import hypergeom  # slow to import

        assert problem.uncertainty
        self._problem = problem
        total = sample_count(problem)
        may_fail = int((1 - problem.uncertainty.reliability) * total) + 1
        cases = len(problem.load_cases)

        # The fewest samples that a reliable design is too unlikely to fail all of.
        failed_so_far = np.arange(total)
        all_fail = np.cumprod(np.maximum(may_fail - failed_so_far, 0) / (total - failed_so_far))
        self.first_count = min(int((all_fail > _CHANCE).sum()) + 1, total)

        affordable = min(total, _MOST_WORK // problem.work) // _SAMPLES_PER_STAGE
        ends = _SAMPLES_PER_STAGE * np.arange(1, min(affordable, _MOST_STAGES) + 1)
        self._most_failures = [
            int((hypergeom.sf(np.arange(end), total, may_fail, end) > _CHANCE).sum())
            for end in ends
        ]

        preparation = prepare(problem)
        model = preparation.model()
        scenarios = first_samples(problem, max(self.first_count, int(ends.max(initial=0))))
        first = scenarios.pick(np.arange(self.first_count * cases))
        self.first_model = preparation.with_scenarios(model, first, model.cases_per_tile)
        stages = [np.arange((end - _SAMPLES_PER_STAGE) * cases, end * cases) for end in ends]
        self._stages = [preparation.with_scenarios(model, scenarios.pick(one)) for one in stages]

    def survivors(self, designs: np.ndarray) -> np.ndarray:
        """The rows of the designs (n, variables) that only the whole verdict can decide."""
        rows = np.arange(len(designs))
        failures = np.zeros(len(designs), int)
        for model, most in zip(self._stages, self._most_failures, strict=True):
            found = evaluate_in_blocks(self._problem, model, designs[rows])
            surely_fails = (found.slack < -FLOAT32_BAND) & ~has_no_verdict(found.status)
            shape = (len(rows), _SAMPLES_PER_STAGE, len(self._problem.load_cases))
            failures[rows] += surely_fails.reshape(shape).any(axis=2).sum(axis=1)
            rows = rows[failures[rows] <= most]
            if not len(rows):
                break
        return rows

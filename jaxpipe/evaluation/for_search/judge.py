"""The verdict on a search's candidates under every scenario.

A scenario is a load case, or under uncertainty one load case of one sample.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.confirm import verdict, warm_up
from jaxpipe.evaluation.evaluate import evaluate_in_blocks
from jaxpipe.evaluation.kernels.margins import holds
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.reliability import sample_count, search_samples, warm_up_reliability
from jaxpipe.problem.problem import Problem

MOST_GOVERNING = 128  # scenarios that are listed for a design

_SAMPLE_RATIO = 5  # the final verdict has this many times a search's samples, if that leaves enough
_ENOUGH_SAMPLES = 500
_ENOUGH_FAILURES = 10  # expected among the samples, in a design that is just reliable enough
_FEWEST_SAMPLES = 20
_MOST_SAMPLE_WORK = 4_000_000  # scenarios times links
_STANDARD_ERRORS = 2.0  # by which a search aims high, so that fresh samples agree
_UNSOLVED = 1e9  # m of deficit in a scenario whose solve failed


class Judgement(NamedTuple):
    """How some designs fare under all the scenarios."""

    violation: np.ndarray  # (designs,) m; 0 if feasible
    governing: np.ndarray  # (designs, few) the scenario that decides, and then the next tightest
    broken: np.ndarray  # (designs,) how many of those the design fails in

    def pick(self, rows: list[int]) -> "Judgement":
        return Judgement(*(array[rows] for array in self))


class Judge:
    """Solves designs under all `scenarios`: load cases in float64, samples in the fast model."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem = problem
        preparation = prepare(problem)
        self.scenarios = preparation.every_case
        self._samples = 1
        self.failures_allowed = 0
        self._sampled_model: Model | None = None
        if problem.uncertainty:
            reliability = problem.uncertainty.reliability
            self._samples = _samples_to_search(problem, reliability)
            self.failures_allowed = _failures_allowed(problem, reliability, self._samples)
            self.scenarios = search_samples(problem, seed, self._samples)
            self._sampled_model = preparation.with_scenarios(preparation.model(), self.scenarios)

    @property
    def work(self) -> int:
        """Scenarios times links: a measure of what it takes to judge one design."""
        return self._samples * self._problem.work

    def warm_up(self) -> None:
        """Compile what confirms the final designs."""
        if self._sampled_model:
            warm_up(self._problem, meanwhile=lambda: warm_up_reliability(self._problem))
        else:
            warm_up(self._problem)

    def __call__(self, designs: np.ndarray) -> Judgement:
        """Judge at least one design (n, variables)."""
        if self._sampled_model:
            return self._judge_samples(self._sampled_model, designs)
        found = verdict(self._problem, designs)
        return judgement_of(found.slack, found.deficit)

    def slack_by_sample(self, designs: np.ndarray) -> np.ndarray:
        """Under uncertainty, the slack (designs, samples) of each sample's tightest load case."""
        assert self._sampled_model
        slack = evaluate_in_blocks(self._problem, self._sampled_model, designs).slack
        return slack.reshape(len(designs), self._samples, len(self._problem.load_cases)).min(axis=2)

    def _judge_samples(self, model: Model, designs: np.ndarray) -> Judgement:
        """Judge each design by its tightest sample, once those that may fail are set aside."""
        found = evaluate_in_blocks(self._problem, model, designs)
        cases = len(self._problem.load_cases)
        slack = found.slack.reshape(len(designs), self._samples, cases)
        deficit = found.violation.reshape(slack.shape)

        tightest_first = np.argsort(slack.min(axis=2), axis=1)
        samples = tightest_first[:, self.failures_allowed :][:, :MOST_GOVERNING]
        rows = np.arange(len(designs))
        tightest_case = np.argsort(slack[rows[:, None], samples], axis=2)[..., 0]
        deciding = samples[:, 0]
        violation = _violation(slack[rows, deciding], deficit[rows, deciding])
        return Judgement(
            violation=violation,
            governing=samples * cases + tightest_case,
            broken=(violation > 0).astype(int),
        )


def judgement_of(slack: np.ndarray, deficit: np.ndarray) -> Judgement:
    """Judge designs by their slack and deficit (designs, cases) in the load cases as stated."""
    return Judgement(
        violation=_violation(slack, deficit),
        governing=np.argsort(slack, axis=1)[:, :MOST_GOVERNING],
        broken=np.count_nonzero(~holds(slack), axis=1),
    )


def _violation(slack: np.ndarray, deficit: np.ndarray) -> np.ndarray:
    """Each design's violation, from arrays (designs, cases); finite, so that all can be ranked."""
    total = np.minimum(deficit, _UNSOLVED).sum(axis=1)
    return np.where(holds(slack).all(axis=1), 0, total).astype(float)


def _samples_to_search(problem: Problem, reliability: float) -> int:
    """How many samples a search judges its candidates on."""
    final = sample_count(problem)
    enough = max(_ENOUGH_SAMPLES, round(_ENOUGH_FAILURES / (1 - reliability)))
    wanted = max(final // _SAMPLE_RATIO, min(final, enough))
    affordable = _MOST_SAMPLE_WORK // problem.work
    return max(_FEWEST_SAMPLES, min(wanted, affordable))


def _failures_allowed(problem: Problem, reliability: float, samples: int) -> int:
    """How many of a search's samples may fail, if the final verdict is likely to agree."""
    variance = reliability * (1 - reliability) * (1 / samples + 1 / sample_count(problem))
    aim = reliability + _STANDARD_ERRORS * math.sqrt(variance)
    return max(samples - math.ceil(aim * samples), 0)

"""A search's verdict on its candidates under every scenario, and the few scenarios that it searches on."""

import math
from typing import NamedTuple

import numpy as np

from jaxpipe.evaluation.confirm import verdict, warm_up
from jaxpipe.evaluation.evaluate import evaluate_in_blocks
from jaxpipe.evaluation.margins import holds
from jaxpipe.evaluation.model import Cases, Model, prepare
from jaxpipe.evaluation.reliability import sample_count, search_samples, warm_up_reliability
from jaxpipe.problem.problem import Problem

_ALWAYS_SEARCHED = 4  # so few cases need no choosing
_MOST_SEARCHED, _MOST_SAMPLES_SEARCHED = 128, 6
_STEP_WORK = 1 << 18  # designs times searched scenarios times links, in one step of a search
_FEWEST_DESIGNS = 4  # in a tile
_SEARCH_SAMPLES = 5  # the verdict has this many times as many, where it can afford them
_MOST_SAMPLE_VALUES = 4_000_000  # scenarios times links
_STANDARD_ERRORS = 2.0  # by which a search aims high, so that fresh samples agree
_UNSOLVED = 1e9  # m


class Verdicts(NamedTuple):
    violation: np.ndarray  # (designs,) m; 0 if feasible
    governing: (
        np.ndarray
    )  # (designs, few) scenarios, from the one that decides on to ever slacker ones
    broken: np.ndarray  # (designs,) how many of those the design fails in


class Judge:
    """A scenario is a load case, or under uncertainty one load case of one sample.

    `searched` holds the scenarios that have decided most lately, the latest first.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._preparation = problem, prepare(problem)
        self._scenarios, self._samples, self._passes = self._preparation.every_case, 1, 1
        self._sampled: Model | None = None
        cases = len(problem.load_cases)
        if problem.uncertainty:
            fresh, asked = sample_count(problem), problem.uncertainty.reliability
            wanted = max(fresh // _SEARCH_SAMPLES, min(fresh, max(500, round(10 / (1 - asked)))))
            self._samples = max(20, min(wanted, _MOST_SAMPLE_VALUES // problem.work))
            aim = asked + _STANDARD_ERRORS * math.sqrt(
                asked * (1 - asked) * (1 / self._samples + 1 / fresh)
            )
            self._passes = min(math.ceil(aim * self._samples), self._samples)
            self._scenarios = search_samples(problem, seed, self._samples)
            self._sampled = self._preparation.under(self._preparation.model(), self._scenarios)
        self.count = len(self._scenarios.case)
        self.chooses = self.count > _ALWAYS_SEARCHED
        self.slots = min(self.count, _MOST_SAMPLES_SEARCHED * cases, _MOST_SEARCHED)
        self.searched: list[int] = list(range(min(cases, _ALWAYS_SEARCHED)))
        self._cases: tuple[list[int], Cases] | None = None

    def warm_up(self) -> None:
        if self._sampled:
            warm_up(self._problem, lambda: warm_up_reliability(self._problem))
        else:
            warm_up(self._problem)

    def __call__(self, designs: np.ndarray) -> Verdicts:
        """Of at least one design (n, variables). Load cases are judged in float64."""
        if self._sampled:
            found = evaluate_in_blocks(self._problem, self._sampled, designs)
            slack, deficit = found.slack, found.violation
        else:
            exact = verdict(self._problem, designs)
            slack, deficit = exact.slack, exact.deficit
        slack, deficit = (
            array.reshape(len(designs), self._samples, -1) for array in (slack, deficit)
        )
        design = np.arange(len(designs))[:, None]
        # The samples that may fail are set aside, and the tightest of the rest decides.
        samples = np.argsort(slack.min(2), axis=1)[:, self._samples - self._passes :][
            :, :_MOST_SEARCHED
        ]
        cases = np.argsort(slack[design, samples], axis=2)
        governing = (
            samples * slack.shape[2] + cases[..., 0]
            if self._sampled
            else cases[:, 0, :_MOST_SEARCHED]
        )
        deciding = design[:, 0], samples[:, 0]
        violation = np.where(
            holds(slack[deciding].min(1)),
            0,
            np.minimum(deficit[deciding], _UNSOLVED).sum(1),
        )
        broken = violation > 0 if self._sampled else (~holds(slack[:, 0])).sum(1)
        return Verdicts(violation.astype(float), governing, broken.astype(int))

    def attend_to(self, verdicts: Verdicts, least: int = 0) -> None:
        """Search where these designs fail, and in at least so many scenarios of each; the worst of each first."""
        wanted = (
            np.arange(verdicts.governing.shape[1]) < np.maximum(verdicts.broken, least)[:, None]
        )
        latest = list(dict.fromkeys(verdicts.governing.T[wanted.T].tolist()))[: 1 + self.slots // 2]
        if self.chooses:
            self.searched = list(dict.fromkeys([*latest, *self.searched]))[: self.slots]

    def begin_with(self, best: Verdicts) -> None:
        """Forget the scenarios that may no longer bind, but for those that govern this design."""
        if self.chooses:
            self.searched = self.searched[: len(self.searched) // 2]
            self.attend_to(best, max(_ALWAYS_SEARCHED, self.slots // 8))

    def cases_per_tile(self) -> int:
        """Under many scenarios a search has fewer designs in a tile, so that its steps stay quick."""
        lanes, links = self._preparation.model().lanes, len(self._problem.network.links)
        wanted = min(
            lanes * self.slots * links / _STEP_WORK, self.slots / 2, lanes / _FEWEST_DESIGNS
        )
        return 2 ** int(math.log2(max(wanted, 1))) if self.chooses else 1

    def vary(self, random: np.random.Generator) -> None:
        """Forget a sample. Each bars some designs that are reliable enough, since any sample may fail."""
        if self._sampled and len(self.searched) > 1:
            del self.searched[random.integers(len(self.searched))]

    def searched_cases(self, model: Model) -> tuple[Cases, np.int32]:
        """All the slots in groups as the model has them, and how many groups are in use."""
        if self._cases is None or self._cases[0] != sorted(self.searched):
            scenarios = self._scenarios.pick(np.resize(sorted(self.searched), self.slots))
            self._cases = (
                sorted(self.searched),
                self._preparation.under(model, scenarios, model.cases_per_tile).cases,
            )
        return self._cases[1], np.int32(math.ceil(len(self.searched) / model.cases_per_tile))

    def side_by_side(self, model: Model) -> Model:
        """The model with the searched scenarios, all in one tile."""
        count = min(model.lanes, 1 << (self.slots - 1).bit_length())
        return self._preparation.under(
            model, self._scenarios.pick(np.resize(self.searched, count)), count
        )

"""Of many scenarios, the few that a search solves: those that its candidates have broken.

There are two rules for choosing them. `BindingCases` only grows, so that a resumed search repeats
exactly. `RecentScenarios` forgets, so that a search stays quick under thousands of scenarios.
Under either, the model keeps its shapes, and so nothing compiles again.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np

from jaxpipe.evaluation.for_search.held import (
    Held,
    held_model,
    hold_instants,
    instants_per_tile,
    room_for_instants,
)
from jaxpipe.evaluation.for_search.judge import MOST_GOVERNING, Judgement
from jaxpipe.evaluation.kernels.margins import holds
from jaxpipe.evaluation.prepared.model import MANY_CASES, Model, Scenarios
from jaxpipe.evaluation.prepared.preparation import power_of_two_below, prepare
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import to_device

_FINER_GROUPS = 8  # times as many groups of cases as the whole model has
_ADDED_PER_DESIGN = 2  # the most cases that one design adds at a time

_ALWAYS_SEARCHED = 4  # so few scenarios need no choosing
_MOST_SAMPLES_SEARCHED = 6  # under uncertainty, for each load case
_STEP_WORK = 1 << 18  # designs times searched scenarios times links, in one step of a search
_FEWEST_DESIGNS = 4  # in a tile


def _restricted(
    problem: Problem,
    model: Model,
    scenarios: Scenarios,
    *,
    cases_per_tile: int,
    solved: int | None = None,
) -> Model:
    """The model with room for these scenarios. It solves all, or the first `solved` of them."""
    model = prepare(problem).with_scenarios(model, scenarios, cases_per_tile)
    if solved is None:
        return model
    groups = np.asarray(math.ceil(solved / cases_per_tile), np.int32)
    return replace(model, groups_solved=to_device(groups, np.int32))


class BindingCases:
    """The load cases that a candidate has ever broken. Where the cases are few, it is all of them.

    `designs` is how many the search solves at once. `solved` (cases,) marks the chosen cases, and
    is what a checkpoint must keep. `model` solves only those.
    """

    def __init__(self, problem: Problem, designs: int, solved: np.ndarray | None = None) -> None:
        self._problem = problem
        self._designs = designs
        count = len(problem.load_cases)
        self.chooses = count >= MANY_CASES and not problem.energy  # each case counts just once
        if solved is None:
            solved = np.arange(count) < (1 if self.chooses else count)
        self.solved = solved
        self.model = self._model()

    def learn(self, slack: np.ndarray) -> None:
        """Add the worst of the other cases that designs break, given their slack in all cases."""
        slack = np.where(self.solved, np.inf, slack)
        worst = np.argsort(slack, axis=1, kind="stable")[:, :_ADDED_PER_DESIGN]
        broken = worst[~holds(np.take_along_axis(slack, worst, axis=1))]
        if broken.size:
            self.solved[broken] = True
            self.model = self._model()

    def _model(self) -> Model:
        whole = prepare(self._problem).model()
        if not self.chooses:
            return whole
        # Smaller groups waste less on cases that do not bind, if the designs can fill their tiles.
        cases_to_fill = 2 ** math.ceil(math.log2(max(whole.lanes / self._designs, 1)))
        finest = whole.cases_per_tile // _FINER_GROUPS
        solved_first = np.argsort(~self.solved, kind="stable")
        return _restricted(
            self._problem,
            whole,
            Scenarios(solved_first),
            cases_per_tile=min(whole.cases_per_tile, max(finest, cases_to_fill)),
            solved=int(self.solved.sum()),
        )


class RecentScenarios:
    """Those of a judge's scenarios that designs have failed in most recently.

    `numbers` lists them, the latest first. `chooses` is false if the scenarios are so few that
    all are always searched.
    """

    def __init__(self, problem: Problem, scenarios: Scenarios) -> None:
        self._problem = problem
        self._scenarios = scenarios
        count = len(scenarios.case)
        cases = len(problem.load_cases)
        self.chooses = count > _ALWAYS_SEARCHED
        self.numbers = list(range(min(cases, _ALWAYS_SEARCHED)))
        self._room = min(count, _MOST_SAMPLES_SEARCHED * cases, MOST_GOVERNING)

    @property
    def version(self) -> Hashable:
        """Something that changes whenever the models that this gives would."""
        return frozenset(self.numbers)

    def learn(self, judgement: Judgement, *, at_least: int = 0) -> None:
        """Add the scenarios that these designs fail in, and `at_least` of the tightest for each."""
        if not self.chooses:
            return
        ranks = np.arange(judgement.governing.shape[1])
        wanted = ranks < np.maximum(judgement.broken, at_least)[:, None]
        # Every design's worst comes before any design's second worst.
        by_rank = judgement.governing.T[wanted.T].tolist()
        latest = list(dict.fromkeys(by_rank))[: 1 + self._room // 2]
        self.numbers = list(dict.fromkeys([*latest, *self.numbers]))[: self._room]

    def refresh(self, best: Judgement) -> None:
        """Forget the older half, which may no longer bind, and add those that govern a design."""
        if self.chooses:
            self.numbers = self.numbers[: len(self.numbers) // 2]
            self.learn(best, at_least=max(_ALWAYS_SEARCHED, self._room // 8))

    def forget_a_sample(self, random: np.random.Generator) -> None:
        """Under uncertainty, drop one scenario at random.

        Each sample bars some designs that are reliable enough, so none should stay for good.
        """
        if self._problem.uncertainty and len(self.numbers) > 1:
            del self.numbers[random.integers(len(self.numbers))]

    def cases_per_tile(self) -> int:
        """How many scenarios a tile should hold: a power of two.

        With more of them it holds fewer designs, so that a search's steps stay quick.
        """
        if not self.chooses:
            return 1
        lanes = prepare(self._problem).model().lanes
        for_quick_steps = lanes * self._room * len(self._problem.network.links) / _STEP_WORK
        wanted = min(for_quick_steps, self._room / 2, lanes / _FEWEST_DESIGNS)
        return power_of_two_below(wanted)

    def in_groups(self, model: Model) -> Model:
        """The model under these scenarios, which it solves group by group."""
        return _restricted(
            self._problem,
            model,
            self._scenarios.pick(np.resize(sorted(self.numbers), self._room)),
            cases_per_tile=model.cases_per_tile,
            solved=len(self.numbers),
        )

    def in_one_tile(self, model: Model) -> Model:
        """The model under these scenarios, or as many of the latest as one tile holds."""
        power_of_two = 1 << (self._room - 1).bit_length()
        count = min(model.lanes, power_of_two)
        scenarios = self._scenarios.pick(np.resize(self.numbers, count))
        return _restricted(self._problem, model, scenarios, cases_per_tile=count)


class HeldScenarios(RecentScenarios):
    """As RecentScenarios, but each run over time gives way to some held instants of one design.

    Call `hold` before asking for a model.
    """

    def __init__(self, problem: Problem, scenarios: Scenarios) -> None:
        super().__init__(problem, scenarios)
        self._design: tuple[int, ...] = ()
        self._held: dict[Hashable, Held] = {}  # only that of the latest version

    @property
    def version(self) -> Hashable:
        return frozenset(self.numbers), self._design

    @property
    def load_cases(self) -> list[int]:
        """The load cases of the chosen scenarios, the latest first."""
        return list(dict.fromkeys(self._scenarios.case[self.numbers].tolist()))

    def hold(self, design: Sequence[int]) -> None:
        """Take the instants from this design, given as option numbers."""
        self._design = tuple(map(int, design))

    def cases_per_tile(self) -> int:
        return instants_per_tile(self._problem)

    def in_groups(self, model: Model) -> Model:
        return held_model(model, self._instants(), per_tile=model.cases_per_tile)

    def in_one_tile(self, model: Model) -> Model:
        return held_model(model, self._instants(), per_tile=room_for_instants(self._problem))

    def _instants(self) -> Held:
        if self.version not in self._held:
            self._held = {self.version: hold_instants(self._problem, self._design, self.load_cases)}
        return self._held[self.version]

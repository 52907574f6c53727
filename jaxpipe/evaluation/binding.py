"""Of many load cases, the few that a search solves: those that one of its candidates has broken."""

import math
from dataclasses import replace

import numpy as np

from jaxpipe.evaluation.margins import holds
from jaxpipe.evaluation.model import MANY_CASES, Model, Scenarios, prepare
from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.devices import to_device

_FINER_GROUPS = 8
_ADDED_PER_DESIGN = 2


class BindingCases:
    """The set only grows, and the model keeps its shapes. Where the cases are few, it is all of them.

    A search solves so many `designs` at once. `solved` (cases,) marks them, and is what a checkpoint must keep.
    """

    def __init__(self, problem: Problem, designs: int, solved: np.ndarray | None = None) -> None:
        self._preparation, self._designs, count = prepare(problem), designs, len(problem.load_cases)
        self.chooses = count >= MANY_CASES
        self.solved = (
            np.arange(count) < (1 if self.chooses else count) if solved is None else solved
        )
        self.model = self._model()

    def _model(self) -> Model:
        whole = self._preparation.model()
        if not self.chooses:
            return whole
        # Smaller groups waste less on cases that do not bind, if there are designs enough to fill their tiles.
        fill = 2 ** math.ceil(math.log2(max(whole.lanes / self._designs, 1)))
        per_tile = min(whole.cases_per_tile, max(whole.cases_per_tile // _FINER_GROUPS, fill))
        order = np.argsort(~self.solved, kind="stable")
        groups = np.asarray(math.ceil(self.solved.sum() / per_tile), np.int32)
        return replace(
            self._preparation.under(whole, Scenarios(order), per_tile),
            groups=to_device(groups, np.int32),
        )

    def learn(self, slack: np.ndarray) -> None:
        """Add the worst of the other cases that designs break, given their slack (designs, cases) in all."""
        slack = np.where(self.solved, np.inf, slack)
        worst = np.argsort(slack, axis=1, kind="stable")[:, :_ADDED_PER_DESIGN]
        if (broken := worst[~holds(np.take_along_axis(slack, worst, 1))]).size:
            self.solved[broken] = True
            self.model = self._model()

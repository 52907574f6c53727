"""What `design` asks of a search, and the count of epochs by which any knows when to stop."""

from abc import abstractmethod

import numpy as np

from jaxpipe.problem.problem import Problem
from jaxpipe.runtime.session import Session
from jaxpipe.search.common.pool import Pool
from jaxpipe.search.common.rounds import Rounds
from jaxpipe.search.design.hall import Hall

WORTH_AN_EPOCH = 1e-5  # the least gain, as a share of the cost, that is a reason for more epochs
UNCONFIRMED = 1e-6  # m of violation, for a design that may not be the best until it is confirmed
LEAST_SLACK = 5e-4  # m, in a run; EPANET's own differs by a tenth of that, as a rule

_IDLE_EPOCHS = 3  # without a gain before stopping; or as many as the best design took, if more


class DesignSearch(Rounds):
    """Call `begin`, `compile`, and then `epoch` as often as wanted. `hall` always has the best."""

    def __init__(self, problem: Problem, session: Session, *, seed: int, budget: float) -> None:
        super().__init__(problem, session, seed=seed, budget=budget)
        self.hall = Hall(len(problem.variables))
        self._epochs = 0
        self._epoch_of_last_gain = 0

    @abstractmethod
    def begin(self, start: np.ndarray | None) -> None:
        """Judge the user's `start` and a few plain designs, so that there is something to show."""

    @abstractmethod
    def compile(self) -> bool:
        """Compile what the time limit has room for. False if that is too little for an epoch."""

    @abstractmethod
    def start_from(self, design: np.ndarray) -> None:
        """Search around a design of the user's, given as option numbers (variables,)."""

    @abstractmethod
    def epoch(self) -> None:
        """Search from fresh designs until that gains no more."""

    @abstractmethod
    def polish(self) -> None:
        """Lower the best design until no single decision can go down a rung."""

    @abstractmethod
    def judge_options(self, designs: np.ndarray) -> Pool:
        """Judge and rank option numbers (n, variables), and offer them to the hall."""

    def finalists(self, most: int) -> np.ndarray:
        """Up to so many of the hall's designs to confirm, as option numbers (n, variables)."""
        return self.hall.pool.rungs[:most]

    @property
    def best_cost(self) -> float:
        best = self.hall.pool.score
        return best.cost if best.feasible else np.inf

    @property
    def has_had_an_epoch(self) -> bool:
        return self._epochs > 0

    @property
    def is_improving(self) -> bool:
        """Whether a search without a time limit should go on."""
        return self._epochs < self._epochs_planned

    @property
    def _epochs_planned(self) -> int:
        """How many epochs the search will take in all, if it gains nothing more."""
        useful = self._epoch_of_last_gain + 1
        return useful + max(_IDLE_EPOCHS, useful)

    @property
    def _fraction_if_unlimited(self) -> float:
        return self._epochs / self._epochs_planned

    def _offer(self, judged: Pool) -> None:
        """Offer designs to the hall, and note the epoch if that is a gain."""
        before = self.hall.pool.score
        self.hall.offer(judged, evaluations=self.session.evaluations)
        if self.hall.pool.score.improves_on(before, share=WORTH_AN_EPOCH):
            self._epoch_of_last_gain = self._epochs

"""What each run of the local search is set to, and where it has come to."""

from typing import Any, NamedTuple

import numpy as np

from jaxpipe.evaluation.for_search.forecast import UpDown
from jaxpipe.search.common.randomness import draw_seeds, log_uniform
from jaxpipe.search.common.rounds import draw_allowances


class LaneSettings(NamedTuple):
    """The settings (runs,) of each run. None suits every network, so each run draws its own."""

    softness: Any  # m, as in a Weighting
    allowance: Any  # m, as in a Weighting
    noise: Any  # the scale of a random term in each move's merit
    patience: Any  # the most moves in an excursion
    upward_share: Any  # the share of excursions that begin by enlarging a pipe
    focus: Any  # the weight on savings that the excursion has made less harmful
    tabu_weight: Any  # against the decisions that earlier excursions began with
    seed: Any


class LocalState(NamedTuple):
    """Each run's best design, and its excursion from there."""

    best: Any  # (variables, runs) rungs
    best_violation: Any  # (runs,) m
    best_effects: UpDown[Any]  # (variables, runs) the forecast at the best
    tries: Any  # (variables, runs) how many excursions began with each decision
    rungs: Any  # (variables, runs) the design to solve next
    excess_cost: Any  # (runs,) its cost over the best's
    moves_made: Any  # (runs,) since the best

    @property
    def is_at_best(self) -> Any:
        return self.moves_made == 0

    @property
    def is_repairing(self) -> Any:
        """Whether a run seeks feasibility: its best is infeasible, or it has found a saving."""
        return (self.best_violation > 0) | (self.excess_cost < 0)


def draw_settings(random: np.random.Generator, runs: int) -> LaneSettings:
    """Draw the settings of `runs` runs. The ranges are wide, so that some suit the network."""
    return LaneSettings(
        softness=log_uniform(random, (0.05, 1.5), runs).astype(np.float32),
        allowance=draw_allowances(random, runs).astype(np.float32),
        noise=log_uniform(random, (0.1, 0.6), runs).astype(np.float32),
        patience=log_uniform(random, (2, 12), runs).astype(np.float32),
        upward_share=random.uniform(0, 0.3, runs).astype(np.float32),
        focus=random.uniform(0, 2, runs).astype(np.float32),
        tabu_weight=random.uniform(1, 4, runs).astype(np.float32),
        seed=draw_seeds(random, runs),
    )


def start_state(rungs: np.ndarray, tries: np.ndarray | None = None) -> LocalState:
    """Runs from designs (runs, variables). A run is slow to change a decision with many `tries`."""
    start = rungs.T.astype(np.int32)
    by_decision = np.zeros(start.shape, np.float32)
    by_run = np.zeros(len(rungs), np.float32)
    return LocalState(
        best=start,
        best_violation=np.full_like(by_run, np.inf),  # so that the first solve is an improvement
        best_effects=UpDown(up=by_decision, down=by_decision),
        tries=by_decision if tries is None else tries.T.astype(np.float32),
        rungs=start,
        excess_cost=by_run,
        moves_made=by_run,
    )

"""Under uncertainty, the few samples that a search solves in the place of all of a judge's.

With a design's samples ranked by its slack, one of them decides whether it is reliable enough. That
sample stands for the required reliability near that design, unless it is far out for another.
"""

import numpy as np

from jaxpipe.evaluation.for_search.judge import Judge
from jaxpipe.evaluation.prepared.model import Scenarios
from jaxpipe.problem.problem import Problem

DECIDING_SAMPLES = 6

_JUDGING_WORK = 1 << 25  # designs times scenarios times links, at one time
_FEWEST_JUDGED = 4
_UNSOLVED = -1e9  # m of slack, so that differences stay finite


class DecidingSamples:
    """Judges designs, and keeps the samples that decide the cheapest that pass and that fail.

    `numbers` are those samples, and `failed` (few, variables) are the latest designs that failed.
    A checkpoint needs only these two.
    """

    def __init__(self, problem: Problem, seed: int) -> None:
        self._judge = Judge(problem, seed)
        self._cases = len(problem.load_cases)
        self._verdicts: dict[bytes, bool] = {}
        self.numbers = np.arange(DECIDING_SAMPLES)
        self.failed = np.zeros((0, len(problem.variables)), np.int16)
        self.affordable = max(_FEWEST_JUDGED, _JUDGING_WORK // self._judge.work)

    @property
    def scenarios(self) -> Scenarios:
        """Every load case of each sample in turn."""
        numbers = self.numbers[:, None] * self._cases + np.arange(self._cases)
        return self._judge.scenarios.pick(numbers.ravel())

    def warm_up(self) -> None:
        """Compile what judges designs, and what confirms them."""
        self._judge.warm_up()
        self._judge.slack_by_sample(self.failed[:0])

    def are_reliable(self, designs: np.ndarray) -> np.ndarray:
        """Judge designs (n, variables), given cheapest first, and note the first that fail."""
        designs = designs.astype(np.int16)
        keys = [design.tobytes() for design in designs]
        new = {key: row for row, key in enumerate(keys) if key not in self._verdicts}
        if new:
            violation = self._judge(designs[list(new.values())]).violation
            self._verdicts.update(zip(new, (violation == 0).tolist(), strict=True))
        passes = np.array([self._verdicts[key] for key in keys], bool)
        latest = _distinct(designs[~passes])[: DECIDING_SAMPLES // 2]
        self.failed = _distinct(np.vstack([latest, self.failed]))[:DECIDING_SAMPLES]
        return passes

    def refresh(self, best: np.ndarray) -> None:
        """Choose the samples anew, for the `best` designs (n, variables) and those that failed."""
        best = _distinct(best)
        room_for_best = max(DECIDING_SAMPLES // 3, DECIDING_SAMPLES - len(self.failed))
        designs = np.vstack([best[:room_for_best], self.failed])[:DECIDING_SAMPLES]
        if not len(designs):
            return
        slack = np.nan_to_num(self._judge.slack_by_sample(designs), neginf=_UNSOLVED, posinf=0)
        deciding = np.sort(slack, axis=1)[:, self._judge.failures_allowed]
        excess = slack.astype(float) - deciding[:, None]
        too_harsh = np.maximum(-excess, 0).max(axis=0)
        self.numbers = np.resize((abs(excess) + too_harsh).argmin(axis=1), DECIDING_SAMPLES)


def _distinct(designs: np.ndarray) -> np.ndarray:
    """The first copy of each design, in their order."""
    _, firsts = np.unique(designs, axis=0, return_index=True)
    return designs[np.sort(firsts)]

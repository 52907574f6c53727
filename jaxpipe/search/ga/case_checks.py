"""Checks of the runs' best designs under all load cases, for problems that have many.

There the runs solve only the cases that are known to bind, so an archive may hold designs that fail
in others. At fixed generations each run's best is solved under all cases. The cases that it breaks
join those that the runs solve, and that run's lists go back to the last that passed.
"""

import numpy as np

from jaxpipe.evaluation.confirm import verdict, warm_up
from jaxpipe.evaluation.for_search.binding import BindingCases
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.problem.problem import Problem
from jaxpipe.search.ga.archive import Archive

_GENERATIONS_PER_CHECK = 16  # a power of two
_CONFIRMING_WORK = 1 << 24  # designs times cases times links, to confirm the archives at the end


def next_check(generations_done: int) -> int:
    """After how many generations the next check comes: 1, 2, 4, 8, 16, and then every 16.

    All the batches meet there, so that chunks and devices change nothing.
    """
    if generations_done < _GENERATIONS_PER_CHECK:
        return 1 << generations_done.bit_length()
    return (generations_done // _GENERATIONS_PER_CHECK + 1) * _GENERATIONS_PER_CHECK


class CaseChecks:
    """Checks all the runs' archives, and remembers them as `trusted` after each check.

    The archives are NumPy arrays with runs on the first axis, and are changed in place.
    """

    def __init__(self, problem: Problem, cases: BindingCases, trusted: Archive) -> None:
        self.trusted = trusted
        self._problem = problem
        self._cases = cases

    @property
    def model(self) -> Model:
        """What the runs are to solve now."""
        return self._cases.model

    def warm_up(self) -> None:
        """Compile what confirms designs."""
        warm_up(self._problem)

    def check(self, archive: Archive) -> None:
        """Roll back the runs whose best design fails, and add the cases that it breaks."""
        slack = self.roll_back_failures(archive)
        self._cases.learn(slack)
        for trusted_rows, rows in zip(self.trusted, archive, strict=True):
            trusted_rows[:] = rows

    def roll_back_failures(self, archive: Archive) -> np.ndarray:
        """Solve each run's best design under all cases, and return its slack (runs, cases).

        Where it fails, the run's lists go back to the trusted ones, and it becomes the nearest.
        """
        best = _best_designs(archive)
        found = verdict(self._problem, best)
        failed = ~found.feasible
        archive.cost[failed] = self.trusted.cost[failed]
        archive.signature[failed] = self.trusted.signature[failed]
        archive.generation[failed] = self.trusted.generation[failed]
        archive.designs[failed] = self.trusted.designs[failed]
        archive.nearest[failed] = best[failed]
        archive.least_deficit[failed] = found.violation[failed]
        return found.slack

    def trim(self, archive: Archive) -> None:
        """Leave each run only as many of its cheapest designs as can be confirmed in all cases."""
        runs = len(archive.cost)
        affordable = max(1, _CONFIRMING_WORK // (runs * self._problem.work))
        keep_cheapest(archive, count=affordable)


def keep_cheapest(archive: Archive, count: int) -> None:
    """Leave each run only so many of its cheapest designs, and any that cost no more."""
    kept_costs = np.sort(archive.cost.reshape(len(archive.cost), -1), axis=1)[:, :count]
    dearest_kept = kept_costs[:, -1]
    archive.cost[archive.cost > dearest_kept[:, None, None]] = np.inf


def _best_designs(archive: Archive) -> np.ndarray:
    """Each run's cheapest design in either list (runs, variables), or else its nearest."""
    runs = len(archive.cost)
    costs = archive.cost.reshape(runs, -1)
    designs = archive.designs.reshape(*costs.shape, -1)
    cheapest = designs[np.arange(runs), costs.argmin(axis=1)]
    has_listed = costs.min(axis=1) < np.inf
    return np.where(has_listed[:, None], cheapest, archive.nearest)

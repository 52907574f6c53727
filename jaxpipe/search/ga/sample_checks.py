"""Checks of the runs' archives under uncertainty.

There the runs solve only a few deciding samples, so an archive may hold designs that are not
reliable enough. At the same generations as in `case_checks`, its new designs are judged on all the
search's samples. Those that fail leave it, and the deciding samples are chosen anew.
"""

import numpy as np

from jaxpipe.evaluation.for_search.deciding import DecidingSamples
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.reliability import affordable_verdicts
from jaxpipe.problem.problem import Problem
from jaxpipe.search.ga.archive import SURE, Archive
from jaxpipe.search.ga.case_checks import keep_cheapest
from jaxpipe.search.ga.saved import SavedArrays


class SampleChecks:
    """As `CaseChecks`. The designs of `trusted` have all been judged, and are in its sure list."""

    def __init__(self, problem: Problem, seed: int, saved: SavedArrays, trusted: Archive) -> None:
        self.trusted = trusted
        self._problem = problem
        self._saved = saved
        self._samples = DecidingSamples(problem, seed)
        self._samples.numbers = saved.resume("samples", self._samples.numbers)
        self._samples.failed = saved.resume("unreliable", self._samples.failed)
        self.model = self._model()

    def warm_up(self) -> None:
        """Compile what judges and confirms designs."""
        self._samples.warm_up()

    def check(self, archive: Archive) -> None:
        """Leave only reliable designs in the archive, and choose the samples that decide them."""
        self.roll_back_failures(archive)
        for trusted_rows, rows in zip(self.trusted, archive, strict=True):
            trusted_rows[:] = rows

        costs = archive.cost[:, SURE, 0]
        best = np.where(costs[:, None] < np.inf, archive.designs[:, SURE, 0], archive.nearest)
        self._samples.refresh(best[np.lexsort((archive.least_deficit, costs))])
        self._saved.put("samples", self._samples.numbers)
        self._saved.put("unreliable", self._samples.failed)
        self.model = self._model()

    def roll_back_failures(self, archive: Archive) -> None:
        """Leave each run its cheapest designs among the trusted and the new ones that pass."""
        trusted = self.trusted
        runs, _, size = archive.cost.shape
        is_same = archive.signature[..., None] == trusted.signature[:, SURE, None, None]
        is_trusted = (is_same & (trusted.cost[:, SURE, None, None] < np.inf)).any(axis=-1)
        archive.cost[is_trusted] = np.inf
        keep_cheapest(archive, count=max(1, self._samples.affordable // runs))

        places = np.flatnonzero(archive.cost < np.inf)
        places = places[np.argsort(archive.cost.flat[places], kind="stable")]
        designs = archive.designs.reshape(archive.cost.size, -1)[places]
        archive.cost.flat[places[~self._samples.are_reliable(designs)]] = np.inf

        def with_trusted(field: str) -> np.ndarray:
            both = np.concatenate([getattr(trusted, field), getattr(archive, field)], axis=1)
            return both.reshape(runs, -1, *both.shape[3:])

        cheapest = np.argsort(with_trusted("cost"), axis=1, kind="stable")[:, :size]
        for field in ("cost", "signature", "generation", "designs"):
            kept = with_trusted(field)[np.arange(runs)[:, None], cheapest]
            getattr(archive, field)[:, SURE] = kept
        archive.cost[:, SURE + 1 :] = np.inf

    def trim(self, archive: Archive) -> None:
        """Leave each run only as many of its cheapest designs as the verdict can afford."""
        keep_cheapest(
            archive, count=max(1, affordable_verdicts(self._problem) // len(archive.cost))
        )

    def _model(self) -> Model:
        preparation = prepare(self._problem)
        whole = preparation.model()
        return preparation.with_scenarios(whole, self._samples.scenarios, whole.cases_per_tile)

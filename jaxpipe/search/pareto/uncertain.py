"""The search behind `pareto` under uncertainty.

The resilience is that of the mean values. The descents and the annealing solve a few deciding
samples beside those, and `FrontSearch` lets only reliable designs join the front.
"""

from dataclasses import replace

import numpy as np

from jaxpipe.evaluation.prepared.model import Model, Scenarios
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.relaxed.relaxation import Relaxation, relax
from jaxpipe.evaluation.resilience import make_resilience_model
from jaxpipe.search.pareto.annealing import Annealer
from jaxpipe.search.pareto.front_search import FrontSearch

_PLACES_ON_THE_FRONT = np.array([0, 0.1, 0.02, 0.3, 0.05, 0.6])  # limits bind at its cheap end


class FrontSearchUnderUncertainty(FrontSearch):
    """A FrontSearch whose runs keep to the samples that decide the front's designs."""

    _WORTHWHILE = 2e-3  # a round takes so much longer

    def _make_annealer(self) -> Annealer:
        annealer = super()._make_annealer()
        model = self._with_samples(annealer.model)
        resilience_model = make_resilience_model(self.problem, model, self.ladders.options)
        return annealer._replace(model=model, resilience_model=resilience_model)

    def _relaxation(self) -> Relaxation:
        relaxation = relax(self.problem)
        return replace(relaxation, model=self._with_samples(relaxation.model))

    def _with_samples(self, model: Model) -> Model:
        """The model under its own load cases, and then under those of the deciding samples."""
        assert self._samples
        cases = len(self.problem.load_cases)
        sampled = self._samples.scenarios

        def after_the_means(factors: np.ndarray | None) -> np.ndarray | None:
            if factors is None:
                return None
            return np.concatenate([np.ones_like(factors[..., :cases]), factors], axis=-1)

        scenarios = Scenarios(
            case=np.concatenate([np.arange(cases), sampled.case]),
            demands=after_the_means(sampled.demands),
            roughness=after_the_means(sampled.roughness),
        )
        return prepare(self.problem).with_scenarios(model, scenarios, model.cases_per_tile)

    def round(self) -> None:
        assert self._samples
        front = self.front
        rungs = (
            front.rungs[front.rows_at(_PLACES_ON_THE_FRONT)] if front.size else self.nearest[None]
        )
        self._samples.refresh(self.ladders.designs(rungs))
        self._annealer = self._annealer._replace(model=self._with_samples(self._annealer.model))
        if self._seeder:
            self._seeder.model = self._relaxation().model
        super().round()

"""The search behind `pareto` where a load case is a run over time.

The descents and the annealing work on a few held instants of the front's cheapest design. Their
resilience and their verdict only guide, so nothing joins the front before it has been run whole.
"""

from dataclasses import replace

import numpy as np

from jaxpipe.evaluation.for_search.held import held_model, instants_per_tile
from jaxpipe.evaluation.relaxed.relaxation import Relaxation, relax
from jaxpipe.evaluation.resilience import make_resilience_model
from jaxpipe.search.common.reference import Reference
from jaxpipe.search.pareto.annealing import Annealer, AnnealState
from jaxpipe.search.pareto.front_search import FrontSearch
from jaxpipe.search.pareto.starts import MostResilience

_MOST_STEPS = 200  # of annealing; farther from the held design, its instants say little
_NEAR_THE_CHEAPEST = 32  # designs that are run in each round, beside the annealing's


class FrontSearchOverTime(FrontSearch):
    """A FrontSearch whose front has been run over time in float64."""

    _WORTHWHILE = 5e-3  # a round takes so much longer

    def _make_annealer(self) -> Annealer:
        self._reference = Reference.first(self.problem, self.ladders)
        annealer = super()._make_annealer()
        return self._with_held_instants(
            annealer._replace(steps=np.minimum(annealer.steps, _MOST_STEPS))
        )

    def _with_held_instants(self, annealer: Annealer) -> Annealer:
        self._held = self._reference.held()
        model = held_model(annealer.model, self._held, per_tile=instants_per_tile(self.problem))
        resilience_model = make_resilience_model(
            self.problem, model, self.ladders.options, self._held
        )
        return annealer._replace(model=model, resilience_model=resilience_model)

    def _relaxation(self) -> Relaxation:
        relaxation = relax(self.problem)
        model = held_model(relaxation.model, self._held, per_tile=instants_per_tile(self.problem))
        return replace(relaxation, model=model)

    def _first_designs(self) -> np.ndarray:
        self.nearest = self._reference.rungs
        count = int(np.clip(self.evaluations_left - 1, 0, _NEAR_THE_CHEAPEST - 1))
        around = self._reference.around(self._neighbourhoods).draw(_NEAR_THE_CHEAPEST, self._random)
        return np.vstack([self._reference.rungs, around[:count]])

    def round(self) -> None:
        if self.front.size and (self.front.rungs[0] != self._reference.rungs).any():
            self._reference = Reference(self.problem, self.ladders, self.front.rungs[0])
            self._annealer = self._with_held_instants(self._annealer)
            if self._seeder:
                self._seeder.model = self._relaxation().model
                self._seeder.objective = MostResilience(self._annealer.resilience_model)
        super().round()

    def _admit(self, runs: AnnealState) -> None:
        """Run each annealing's best design, and some on the way to the cheapest of those."""
        rungs = runs.best.astype(np.int16)
        cheapest = rungs[np.argsort(self.ladders.cost(rungs))[: _NEAR_THE_CHEAPEST // 8]]
        around = self._reference.around(self._neighbourhoods)
        half = _NEAR_THE_CHEAPEST // 2
        on_the_way = around.towards(self._random.choice(cheapest, half), self._random)
        candidates = np.vstack([rungs, on_the_way, around.draw(half, self._random)])
        affordable = int(np.clip(self.evaluations_left, 1, len(candidates)))
        self._admit_in_float64(candidates[:affordable])

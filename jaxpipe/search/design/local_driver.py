"""The host's side of the local search: it sends designs to the devices, and takes back the best."""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import replace

import jax
import numpy as np

from jaxpipe.evaluation.for_search.binding import RecentScenarios
from jaxpipe.evaluation.for_search.forecast import Forecaster, make_forecaster
from jaxpipe.evaluation.kernels.margins import FLOAT32_BAND
from jaxpipe.evaluation.prepared.model import Model
from jaxpipe.problem.problem import Problem
from jaxpipe.search.common.descent import Span
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.pool import Pool
from jaxpipe.search.common.rounds import RoundSize, filled, with_quick_steps
from jaxpipe.search.design import local_search
from jaxpipe.search.design.local_state import LaneSettings, LocalState, draw_settings, start_state


class LocalDriver:
    """Runs a round of local searches, under whichever `scenarios` are chosen at the time."""

    def __init__(
        self,
        problem: Problem,
        ladders: Ladders,
        scenarios: RecentScenarios,
        *,
        most_designs: int,
        random: np.random.Generator,
    ) -> None:
        self._ladders = ladders
        self._scenarios = scenarios
        self._random = random
        forecaster = make_forecaster(
            problem,
            options=ladders.options,
            top=ladders.top,
            cases_per_tile=scenarios.cases_per_tile(),
        )
        self._forecaster = replace(forecaster, model=with_quick_steps(forecaster.model, problem))
        self._modelled: Hashable = None  # the version of the scenarios that the forecaster has
        self.size = RoundSize.for_model(self.model, most_designs=most_designs)

    @property
    def model(self) -> Model:
        return self._forecaster.model

    @property
    def lanes_per_step(self) -> int:
        """How many lanes one device solves in a step."""
        model = self._current_forecaster().model
        groups = 1 if model.groups_solved is None else int(model.groups_solved)
        return groups * model.lanes

    def compile(self, meanwhile: Callable[[], object] = lambda: None) -> None:
        settings, state = self._start(np.zeros((self.size.designs, self._ladders.variables)))
        no_steps = Span.of(first=0, count=0)
        forecaster = self._current_forecaster()
        local_search.advance.compile(forecaster, no_steps, settings, state, meanwhile=meanwhile)

    def search(self, rungs: np.ndarray, spans: Iterable[Span], tries: np.ndarray | None) -> Pool:
        """Run from each design, and return each run's best, unranked, with the violation it saw."""
        settings, state = self._start(rungs, tries)
        forecaster = self._current_forecaster()
        for span in spans:
            state = jax.block_until_ready(local_search.advance(forecaster, span, settings, state))
        best = self.size.from_devices(state.best).astype(np.int16)
        violation = self.size.from_devices(state.best_violation).astype(float)
        was_solved = violation < np.inf
        return Pool(best, self._ladders.cost(best), violation).pick(was_solved)

    def may_hold(self, rungs: np.ndarray) -> np.ndarray:
        """Mark the designs that hold in the chosen scenarios, or are too near a limit to tell.

        There may be at most as many designs (n, variables) as a round has.
        """
        settings, state = self._start(filled(rungs, self.size.designs))
        settings = settings._replace(allowance=np.full_like(settings.allowance, FLOAT32_BAND))
        one_step = Span.of(first=0, count=1)  # the first step solves the designs as they are
        state = local_search.advance(self._current_forecaster(), one_step, settings, state)
        return self.size.from_devices(state.best_violation)[: len(rungs)] == 0

    def _start(
        self, rungs: np.ndarray, tries: np.ndarray | None = None
    ) -> tuple[LaneSettings, LocalState]:
        settings = draw_settings(self._random, self.size.designs)
        return self.size.to_devices((settings, start_state(rungs, tries)))

    def _current_forecaster(self) -> Forecaster:
        """The forecaster, with its model brought up to date with the chosen scenarios."""
        if self._modelled != self._scenarios.version:
            self._modelled = self._scenarios.version
            model = self._scenarios.in_groups(self.model)
            self._forecaster = replace(self._forecaster, model=model)
        return self._forecaster

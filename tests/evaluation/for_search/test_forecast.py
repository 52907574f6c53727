from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxpipe
from jaxpipe.evaluation.for_search.binding import RecentScenarios
from jaxpipe.evaluation.for_search.forecast import Weighting, forecast, make_forecaster
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.runtime.devices import float64_scope
from jaxpipe.search.common.ladders import Ladders
from tests.support import networks, referee
from tests.support.cases import sizes

pytestmark = pytest.mark.runs_briefly


@pytest.mark.parametrize("features", [(), ("LAW", "TCV")])
def test_each_moves_forecast_is_near_what_epanet_finds(write, features):
    path = write("n.inp", networks.grid(1, features=features))
    decisions = [jaxpipe.Decision("all", ["size"], sizes(80, 100, 125))]
    problem = jaxpipe.Problem(jaxpipe.read_network(path), decisions, jaxpipe.Limits(min_head=80))
    ladders = Ladders(problem)
    pipes = [pipe.id for pipe in problem.network.pipes]
    with float64_scope():
        forecaster = make_forecaster(problem, options=ladders.options, top=ladders.top)
        scenarios = RecentScenarios(problem, prepare(problem).every_case)
        forecaster = replace(forecaster, model=scenarios.in_groups(forecaster.model))
        weighting = Weighting(
            softness=np.ones(1, np.float32),
            repairing=np.ones(1, bool),
            allowance=np.zeros(1, np.float32),
        )
        middle_rungs = np.ones((len(pipes), 1), np.int32)
        found = jax.jit(forecast)(forecaster, middle_rungs, weighting)

    def violation(**changed):
        choices = {pipe: ("size", changed.get(pipe, 0.1)) for pipe in pipes}
        return sum(80 - head for head in referee.answer(path, choices).head.values())

    assert float(found.violation[0]) == pytest.approx(violation(), rel=1e-4)
    for effects, diameter in zip(found.effects, (0.125, 0.08), strict=True):
        true = np.array([violation(**{pipe: diameter}) for pipe in pipes]) - violation()
        # Without the pipes' leverage, the forecasts up and down would be out by a third or more.
        assert np.median(abs(np.ravel(effects) / true - 1)) < 0.08

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpipe
from jaxpipe.evaluation.for_search.binding import RecentScenarios
from jaxpipe.evaluation.for_search.forecast import Weighting, forecast, make_forecaster
from jaxpipe.evaluation.kernels.margins import CHECKS
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.runtime.devices import float64_scope
from jaxpipe.search.common.ladders import Ladders
from tests.support import networks, referee
from tests.support.cases import SMALL, sizes

pytestmark = pytest.mark.runs_briefly


def forecast_at_middle_size(path, limits):
    """For the design with 100 mm everywhere, while repairing. Also returns the pipes' IDs."""
    decisions = [jaxpipe.Decision("all", ["size"], sizes(80, 100, 125))]
    problem = jaxpipe.Problem(jaxpipe.read_network(path), decisions, limits)
    ladders = Ladders(problem)
    weighting = Weighting(
        softness=np.ones(1, np.float32),
        repairing=np.ones(1, bool),
        allowance=np.zeros(1, np.float32),
    )
    middle_rungs = np.ones((ladders.variables, 1), np.int32)
    with float64_scope():
        forecaster = make_forecaster(problem, options=ladders.options, top=ladders.top)
        scenarios = RecentScenarios(problem, prepare(problem).every_case)
        forecaster = replace(forecaster, model=scenarios.in_groups(forecaster.model))
        # A new function each time, so that a changed check is traced again.
        found = jax.jit(partial(forecast))(forecaster, middle_rungs, weighting)
    return found, [pipe.id for pipe in problem.network.pipes]


def test_a_check_may_give_an_infinite_margin_where_there_is_no_limit(write, monkeypatch):
    path = write("n.inp", SMALL)
    limits = jaxpipe.Limits(max_velocity_at={"P2": 0.5})
    with_finite_margins, _ = forecast_at_middle_size(path, limits)
    check = CHECKS["max_velocity"]

    def margin(reading, per_bound, is_open):
        return jnp.where(per_bound > 0, check.margin(reading, per_bound, is_open), jnp.inf)

    monkeypatch.setitem(CHECKS, "max_velocity", check._replace(margin=margin))
    found, _ = forecast_at_middle_size(path, limits)
    assert np.any(with_finite_margins.effects)
    np.testing.assert_allclose(found.effects, with_finite_margins.effects, atol=1e-4)


@pytest.mark.parametrize("features", [(), ("LAW", "TCV")])
def test_each_moves_forecast_is_near_what_epanet_finds(write, features):
    path = write("n.inp", networks.grid(1, features=features))
    found, pipes = forecast_at_middle_size(path, jaxpipe.Limits(min_head=80))

    def violation(**changed):
        choices = {pipe: ("size", changed.get(pipe, 0.1)) for pipe in pipes}
        return sum(80 - head for head in referee.answer(path, choices).head.values())

    assert float(found.violation[0]) == pytest.approx(violation(), rel=1e-4)
    for effects, diameter in zip(found.effects, (0.125, 0.08), strict=True):
        true = np.array([violation(**{pipe: diameter}) for pipe in pipes]) - violation()
        # Without the pipes' leverage, the forecasts up and down would be out by a third or more.
        assert np.median(abs(np.ravel(effects) / true - 1)) < 0.08

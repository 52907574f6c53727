"""`evaluate_continuous`, and its gradients against finite differences."""

import jax
import numpy as np
import pytest

from jaxpipe import (
    Case,
    Decision,
    InputError,
    Limits,
    Problem,
    evaluate,
    evaluate_continuous,
    read_network,
)
from jaxpipe.evaluation.relaxed.diameter_axis import option_diameters
from tests.support import networks
from tests.support.cases import AWKWARD, sizes

pytestmark = pytest.mark.runs_briefly

TIGHT = Limits(min_pressure=70, max_velocity=0.1, max_headloss_gradient=0.1)


def check_against_finite_differences(network, cases):
    decisions = [Decision("all", ["size"], sizes(100, 200, 300))]
    problem = Problem(network, decisions, TIGHT, cases)

    def objective(diameters):
        result = evaluate_continuous(problem, diameters, precision="float64")
        return result.violation.sum(-1) + result.pressure_margin.sum(-1) / 2 + result.cost * 1e-5

    diameters = np.random.default_rng(0).uniform(0.11, 0.29, len(problem.variables))
    steps = 1e-6 * np.eye(len(diameters))
    expected = (objective(diameters + steps) - objective(diameters - steps)) / 2e-6
    with jax.enable_x64(True):
        gradient = np.asarray(jax.grad(objective)(diameters))
        _, along_itself = jax.jvp(objective, (diameters,), (diameters,))
    assert along_itself == pytest.approx(gradient @ diameters, rel=1e-6)
    assert abs(expected).max() > 1
    np.testing.assert_allclose(gradient, expected, rtol=1e-3, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize(
    ("formula", "features"), [("D-W", ()), ("H-W", ("PRV", "PSV", "LAW", "EMITTER", "FCV"))]
)
def test_gradients_match_finite_differences(write, formula, features):
    text = networks.grid(8, formula=formula, minor_losses=True, features=features)
    network = read_network(write("n.inp", text))
    check_against_finite_differences(network, [Case(), Case(demand_multiplier=0.3)])


def test_gradients_are_right_where_a_loop_has_no_flow():
    network = read_network(AWKWARD / "dead-end-loop-and-closed-branch-without-flow.inp")
    check_against_finite_differences(network, [Case(), Case(demand_multiplier=0)])


def test_at_an_options_diameter_the_answer_is_that_options(gessler):
    designs = np.random.default_rng(0).integers(0, 8, (50, 8))
    diameters = np.array(option_diameters(gessler))[np.arange(8), designs]
    discrete = evaluate(gessler, designs)
    relaxed = evaluate_continuous(gessler, diameters)
    np.testing.assert_allclose(
        relaxed.pressure_margin, discrete.pressure_margin, rtol=1e-4, atol=1e-3
    )
    np.testing.assert_allclose(relaxed.cost, discrete.cost, rtol=1e-5)
    # The equivalent diameter in the paper's Table 6.
    assert option_diameters(gessler)[1][6] == pytest.approx(0.455, abs=0.001)


def test_no_diameters_at_all_give_empty_results(gessler):
    result = evaluate_continuous(gessler, np.zeros((0, 8)))
    assert result.cost.shape == (0,)
    assert result.slack.shape == (0, 3)


def test_float32_gradients_map_over_designs_and_a_bad_design_has_none(gessler):
    def margin(diameters):
        return evaluate_continuous(gessler, diameters).pressure_margin.min(-1)

    design = np.array([0.37, 0.45, 0.27, 0.3, 0.21, 0.22, 0.16, 0.22])
    gradients = jax.jit(jax.vmap(jax.grad(margin)))(np.array([design, -design]))
    expected = (margin(design + 1e-3 * np.eye(8)) - margin(design - 1e-3 * np.eye(8))) / 2e-3
    np.testing.assert_allclose(gradients[0], expected, rtol=0.01, atol=0.1)
    assert not gradients[1].any()
    with pytest.raises(InputError, match="pipe 1: the diameter must be a positive number"):
        margin(-design)

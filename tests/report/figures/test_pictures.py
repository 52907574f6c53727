"""Each method's own picture, as `plot_method` gives it."""

import pytest

import jaxpipe
from jaxpipe import InputError
from tests.support import referee
from tests.support.cases import OPTIMUM_COST, PROBLEMS
from tests.support.pages import trace_named


def test_a_bare_network_is_drawn_by_epanets_pressures(bare_network):
    pressures = sorted(referee.answer(PROBLEMS / "gessler.inp").pressure.values())
    (profile,) = jaxpipe.plot_method(bare_network).data
    assert profile.y == pytest.approx(pressures, abs=1e-3)


def test_a_result_with_no_solved_case_has_nothing_to_plot(unsolved):
    with pytest.raises(InputError, match="nothing to plot"):
        jaxpipe.plot_method(unsolved)


def test_a_ga_is_drawn_by_its_best_run(ga_result):
    line = trace_named(jaxpipe.plot_method(ga_result), "Best of the generation")
    assert (line.x[0], line.y[0]) == (100, 3e6)
    assert (line.x[-1], line.y[-1]) == (500_000, 2e6)


def test_a_sweep_is_drawn_by_its_successes(sweep_result):
    (bars,) = jaxpipe.plot_method(sweep_result).data
    assert list(bars.y) == ["1. mutation 0.02"]
    assert list(bars.x) == [0.8]
    assert list(bars.error_x.arrayminus) == pytest.approx([0.3])
    assert list(bars.error_x.array) == pytest.approx([0.1])


def test_a_comparison_is_drawn_by_its_costs(comparison):
    (bars,) = jaxpipe.plot_method(comparison).data
    assert list(bars.x) == pytest.approx([OPTIMUM_COST])


def test_a_design_is_drawn_by_its_history(design_result):
    (steps,) = jaxpipe.plot_method(design_result).data
    assert tuple(steps.y[:2]) == (1.8e6, OPTIMUM_COST)


def test_a_front_is_drawn_by_its_resilience(front):
    (points,) = jaxpipe.plot_method(front).data
    assert tuple(points.y) == (0.25, 0.5)

import pytest

import jaxpipe
from tests.support import networks, referee
from tests.support.cases import OPTIMUM_COST, sizes


def test_the_comparison_on_the_papers_problem(gessler):
    result = jaxpipe.compare(gessler)
    entries = {entry.method: entry for entry in result.entries}
    for method in ("ga", "enumerate", "continuous", "design"):
        assert entries[method].cost == pytest.approx(OPTIMUM_COST, abs=0.01)
    greedy = entries["greedy"]
    assert result.gap(greedy) == pytest.approx(greedy.cost / OPTIMUM_COST - 1)
    assert result.evaluations == sum(entry.result.evaluations for entry in result.entries)


def test_a_misspelt_method_is_named(gessler):
    with pytest.raises(jaxpipe.InputError, match=r"method 'gready'\. Did you mean 'greedy'"):
        jaxpipe.compare(gessler, "ga,gready")


def test_every_method_that_fits_works_with_pumps_and_valves(write):
    least_pressure = 45
    path = write("n.inp", networks.grid(1, features=["CV", "PRV", "LAW", "FULL"]))
    decisions = [jaxpipe.Decision("all", ["size"], sizes(50, 65, 80, 100, 125, 150, 200, 300))]
    limits = jaxpipe.Limits(min_pressure=least_pressure)
    problem = jaxpipe.Problem(jaxpipe.read_network(path), decisions, limits)
    result = jaxpipe.compare(problem, "ga,enumerate,continuous,greedy")
    entries = {entry.method: entry for entry in result.entries}

    skipped = entries.pop("enumerate")
    assert skipped.cost is None
    assert "would take about" in skipped.skipped
    for method, entry in entries.items():
        best = entry.result.best
        lowest = min(referee.answer(path, best.choices).pressure.values())
        assert best.margin == pytest.approx(lowest - least_pressure, abs=1e-3), method
        assert best.feasible and lowest >= least_pressure, method

"""`compare`: the methods side by side, and how they share its time, progress and checkpoint."""

import signal

import pytest

import jaxpipe
from jaxpipe import Interrupted
from tests.support import networks, referee
from tests.support.cases import OPTIMUM_COST, sizes

METHODS = ["enumerate", "continuous"]


def terminate_after(fraction):
    """A progress callback that sends this process SIGTERM once so much of the work is done."""

    def progress(now):
        if now.fraction > fraction:
            signal.raise_signal(signal.SIGTERM)

    return progress


def test_a_comparison_resumes_each_method(gessler, tmp_path):
    whole = jaxpipe.compare(gessler, METHODS)
    file = tmp_path / "run"
    for fraction in (0.1, 0.55, 0.85):  # in the enumeration, the descent and the rounding
        with pytest.raises(Interrupted):
            jaxpipe.compare(gessler, METHODS, checkpoint=file, progress=terminate_after(fraction))
        assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL

    resumed = jaxpipe.compare(gessler, METHODS, checkpoint=file)
    assert resumed.resumed
    assert resumed.stopped == "finished"
    found = {entry.method: entry.result for entry in resumed.entries}
    expected = {entry.method: entry.result for entry in whole.entries}
    assert list(found) == METHODS
    for method in METHODS:
        assert found[method].designs == expected[method].designs
    assert found["continuous"].relaxed == expected["continuous"].relaxed


def test_with_no_time_the_first_method_runs_and_the_others_say_why_they_did_not(gessler):
    comparison = jaxpipe.compare(gessler, METHODS, time_limit=0)
    first, second = comparison.entries
    assert comparison.stopped == "time limit"
    assert first.result is not None
    assert second.result is None
    assert second.skipped == "not started: time limit"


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
    result = jaxpipe.compare(problem, "enumerate,continuous,greedy")
    entries = {entry.method: entry for entry in result.entries}

    skipped = entries.pop("enumerate")
    assert skipped.cost is None
    assert "would take about" in skipped.skipped
    results = {method: entry.result for method, entry in entries.items()}
    results["ga"] = jaxpipe.ga(problem, runs=2, generations=50)  # its defaults take long
    for method, found in results.items():
        best = found.best
        lowest = min(referee.answer(path, best.choices).pressure.values())
        assert best.margin == pytest.approx(lowest - least_pressure, abs=1e-3), method
        assert best.feasible and lowest >= least_pressure, method

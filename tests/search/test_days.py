"""Every method on a day, against all the designs run through EPANET."""

import pytest

import jaxpipe
from tests.support import days


@pytest.fixture(scope="module")
def problem():
    return days.town_problem()


def assert_holds_in_epanet(result):
    assert result.feasible
    for design in result.designs:
        assert days.margins_in_epanet()[tuple(design.options)] >= 0


@pytest.mark.runs_briefly  # there are only 243 designs
def test_enumeration_and_the_ga_find_the_cheapest_design_that_holds_all_day(problem):
    for result in (jaxpipe.enumerate(problem), jaxpipe.ga(problem, runs=1, generations=10)):
        assert_holds_in_epanet(result)
        assert result.best.cost == pytest.approx(days.cheapest_in_epanet()), result.method


def test_continuous_finds_it(problem):
    result = jaxpipe.continuous(problem, starts=8)
    assert_holds_in_epanet(result)
    assert result.best.cost == pytest.approx(days.cheapest_in_epanet())


def test_design_finds_it_by_search_alone(problem, monkeypatch):
    monkeypatch.setattr("jaxpipe.search.design.run.can_cover_all", lambda search: False)
    monkeypatch.setattr("jaxpipe.search.design.run.can_cover_cheaper", lambda search: False)
    result = jaxpipe.design(problem, evaluations=20_000)
    assert_holds_in_epanet(result)
    assert result.best.cost == pytest.approx(days.cheapest_in_epanet())


def test_the_front_holds_all_day(problem):
    result = jaxpipe.pareto(problem, evaluations=20_000)
    assert_holds_in_epanet(result)
    assert len(result.designs) > 3
    assert result.best.cost < 1.1 * days.cheapest_in_epanet()


def test_greedy_holds_all_day(problem):
    assert_holds_in_epanet(jaxpipe.compare(problem, methods=["greedy"]))

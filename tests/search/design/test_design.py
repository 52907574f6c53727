"""`design`, against published optima and EPANET."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest

import jaxpipe
from jaxpipe import Case, Decision, Limits, Problem, Uncertainty
from tests.support import networks, referee
from tests.support.cases import OPTIMUM, OPTIMUM_COST, SMALL, sizes

TOO_FEW_TO_PROVE = 150_000  # evaluations, on Gessler's problem
HANOI_LOWEST_COST = 6_081_128


def differences(first, second):
    """In how many decisions two designs differ."""
    return sum(a != b for a, b in zip(first.options, second.options, strict=True))


def test_a_small_space_is_proved_and_its_alternatives_really_differ(gessler):
    result = jaxpipe.design(gessler)
    assert result.best.cost == pytest.approx(OPTIMUM_COST, abs=0.01)
    assert result.proved
    assert result.reason == "proved"
    assert len(result.designs) > 5
    assert all(design.feasible for design in result.designs)
    assert all(differences(*pair) >= 2 for pair in combinations(result.designs, 2))


def test_the_search_finds_the_papers_optimum_within_its_budget_and_repeats(gessler):
    first = jaxpipe.design(gessler, evaluations=TOO_FEW_TO_PROVE, seed=5)
    again = jaxpipe.design(gessler, evaluations=TOO_FEW_TO_PROVE, seed=5)
    assert first.best.cost == pytest.approx(OPTIMUM_COST, abs=0.01)
    assert not first.proved
    assert first.reason == "evaluations"
    assert first.evaluations <= TOO_FEW_TO_PROVE
    assert first.designs == again.designs
    assert first.history == again.history
    costs = [cost for _, cost in first.history]
    assert costs == sorted(costs, reverse=True)
    evaluations_to_feasible, _ = first.history[0]
    assert evaluations_to_feasible <= 20


@pytest.mark.parametrize("limit", [{"evaluations": 1}, {"evaluations": 30}, {"time_limit": 0}])
def test_the_least_work_gives_a_feasible_design_no_worse_than_the_start(gessler, limit):
    assert jaxpipe.design(gessler, **limit).feasible
    result = jaxpipe.design(gessler, start=OPTIMUM, **limit)
    assert result.best.options == OPTIMUM
    assert result.evaluations <= limit.get("evaluations", np.inf)


def test_a_checkpoint_resumes_with_nothing_worse(gessler, tmp_path):
    saved = jaxpipe.design(gessler, evaluations=TOO_FEW_TO_PROVE, checkpoint=tmp_path / "state")
    resumed = jaxpipe.design(gessler, time_limit=0, checkpoint=tmp_path / "state")
    assert resumed.resumed
    assert resumed.designs == saved.designs
    with pytest.raises(jaxpipe.InputError, match="seed"):
        jaxpipe.design(gessler, seed=1, checkpoint=tmp_path / "state")


def test_when_nothing_is_feasible_the_nearest_design_and_its_broken_limits_are_given(gessler):
    out_of_reach = Limits(min_head_at={"12": 400})
    cases = [replace(case, limits=case.limits | out_of_reach) for case in gessler.cases]
    result = jaxpipe.design(replace(gessler, cases=cases), evaluations=20_000)
    worst = result.limits[0]
    assert not result.feasible
    assert len(result.designs) == 1
    assert (worst.limit, worst.where) == ("min_head", "12")
    assert not worst.holds
    assert worst.margin < -25
    largest = jaxpipe.simulate(result.problem, np.array(gessler.option_counts) - 1).best
    assert result.best.violation <= largest.violation


def test_where_the_cheapest_design_of_all_holds_that_is_the_proof(gessler):
    light_demand = replace(gessler, cases=[Case(demand_multiplier=0.1)] * 3)
    result = jaxpipe.design(light_demand, evaluations=100)
    assert result.proved
    assert result.best.options == (0,) * 8


def test_it_proves_hanois_lowest_published_cost(on_devices):
    with on_devices(2):
        result = jaxpipe.design(jaxpipe.load_problem("hanoi"), time_limit=600)
    assert round(result.best.cost) == round(result.lower_bound) == HANOI_LOWEST_COST
    assert result.reason == "proved"
    assert result.stopped == "finished"


def test_without_a_bound_it_stops_by_itself_at_hanois_lowest_published_cost(on_devices):
    with on_devices(2):
        result = jaxpipe.design(jaxpipe.load_problem("hanoi"), evaluations=10**9)
    assert round(result.best.cost) == HANOI_LOWEST_COST
    assert result.lower_bound is None
    assert result.reason == "no longer improving"
    assert result.stopped == "finished"


def test_a_small_budget_comes_near_hanois_lowest_published_cost(on_devices):
    with on_devices(2):
        result = jaxpipe.design(jaxpipe.load_problem("hanoi"), evaluations=10_000)
    assert result.feasible
    assert result.best.cost < 1.03 * HANOI_LOWEST_COST
    assert result.evaluations <= 10_000


def test_under_uncertainty_the_design_holds_as_often_as_asked_in_epanet(write):
    path = write("n.inp", SMALL)
    decisions = [Decision("all", ["size"], sizes(*range(60, 200, 10)))]
    uncertainty = Uncertainty(reliability=0.8, demand_cv=0.2)
    network = jaxpipe.read_network(path)
    problem = Problem(network, decisions, Limits(min_pressure=30), uncertainty=uncertainty)
    best = jaxpipe.design(problem, evaluations=150_000).best

    def holds_in_epanet(demands):
        by_junction = dict(zip(("J1", "J2", "J3"), demands, strict=True))
        answer = referee.answer(path, best.choices, demands=by_junction)
        return min(answer.pressure.values()) >= 30

    samples = np.random.default_rng(7).normal(1, 0.2, (1000, 3)) * [5, 8.5, 6]
    share = np.mean([holds_in_epanet(demands) for demands in samples])
    assert best.feasible
    assert 0.8 <= best.reliability < 0.9
    assert share == pytest.approx(best.reliability, abs=0.04)
    assert jaxpipe.simulate(problem, best).best.reliability == best.reliability
    with pytest.raises(jaxpipe.InputError, match=r"\[uncertainty\]. Use design"):
        jaxpipe.continuous(problem)


def test_alternatives_stay_near_the_best_cost_where_most_pipes_take_the_smallest_size(write):
    network = jaxpipe.read_network(write("n.inp", networks.grid(1, rows=20, columns=20, keep=0)))
    decisions = [Decision("all", ["size"], sizes(100, 125, 150, 200, 300))]
    problem = Problem(network, decisions, Limits(min_pressure=25))
    result = jaxpipe.design(problem, evaluations=20_000)
    assert 0 < np.count_nonzero(result.best.options) < len(network.pipes) / 10
    assert len(result.designs) > 2
    assert result.designs[2].cost < 1.01 * result.best.cost
    assert all(differences(*pair) >= 3 for pair in combinations(result.designs, 2))

"""`enumerate`, `ga` and `pareto` under uncertainty, against brute force and EPANET."""

from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
import pytest

import jaxpipe
from jaxpipe import Case, Decision, Limits, Problem, Uncertainty
from jaxpipe.evaluation.confirm import confirm
from tests.support import referee
from tests.support.cases import SMALL, sizes

RELIABILITY = 0.9
DEMANDS = {"J1": 5, "J2": 8.5, "J3": 6}


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    path = tmp_path_factory.mktemp("uncertain") / "n.inp"
    path.write_text(SMALL)
    return Problem(
        jaxpipe.read_network(path),
        [Decision("all", ["size"], sizes(80, 100, 120, 140, 160))],
        Limits(min_pressure=30),
        [Case(), Case(demand_multiplier=1.1)],
        uncertainty=Uncertainty(reliability=RELIABILITY, demand_cv=0.25, roughness_cv=0.05),
    )


@pytest.fixture(scope="module")
def reliable(problem):
    """Every design that is reliable enough, cheapest first."""
    every = np.array(list(product(range(5), repeat=4)))
    # Far short of the limit at the mean values, a design fails in most samples.
    hopeful = every[jaxpipe.evaluate(problem, every).slack.min(axis=1) > -3]
    return [design for design in confirm(problem, hopeful) if design.feasible]


def share_in_epanet(problem, design, samples=400):
    random = np.random.default_rng(7)
    passes = 0
    for _ in range(samples):
        with referee.opened(problem.network.file.path) as epanet:
            for pipe, choice in design.choices.items():
                epanet.set_pipe(pipe, choice.diameter * 1000, 120 * random.normal(1, 0.05))
            demands = {
                name: 1.1 * usual * random.normal(1, 0.25) for name, usual in DEMANDS.items()
            }
            epanet.load(demands=demands)
            passes += min(epanet.solve().pressure.values()) >= 30
    return passes / samples


def test_enumerate_lists_the_cheapest_reliable_designs(problem, reliable):
    result = jaxpipe.enumerate(problem, top=5)
    assert result.proved
    assert list(result.designs) == reliable[:5]
    assert share_in_epanet(problem, result.best) == pytest.approx(result.best.reliability, abs=0.04)
    at_the_mean = jaxpipe.evaluate(problem, list(product(range(5), repeat=4)))
    assert at_the_mean.cost[at_the_mean.feasible].min() < 0.97 * result.best.cost


def test_enumerate_proves_that_none_is_reliable_enough(problem):
    result = jaxpipe.enumerate(replace(problem, limits=Limits(min_pressure=41)))
    assert result.proved
    assert not result.feasible
    assert 0 < result.best.reliability < RELIABILITY


def test_the_ga_finds_a_cheap_reliable_design_and_resumes_exactly(problem, reliable, tmp_path):
    run = partial(jaxpipe.ga, problem, population=64, runs=2, generations=9, keep=3)
    whole = run()
    assert set(whole.designs) <= set(reliable)
    assert whole.best.cost <= 1.02 * reliable[0].cost
    assert {run.cost for run in whole.runs} <= {design.cost for design in reliable}

    while (part := run(time_limit=0, checkpoint=tmp_path / "state")).stopped != "finished":
        assert part.evaluations < whole.evaluations
    assert part.designs == whole.designs
    assert part.runs == whole.runs


def test_the_front_has_only_reliable_designs_down_to_the_cheapest(problem, reliable):
    front = jaxpipe.pareto(problem, evaluations=100_000).designs
    assert len(front) > 5
    assert {design.options for design in front} <= {design.options for design in reliable}
    assert front[0].cost <= 1.02 * reliable[0].cost
    assert all(design.reliability >= RELIABILITY for design in front)


def test_a_front_takes_a_run_among_its_cases(problem, reliable):
    # Nothing in this network changes with time, so the run asks what its instant did.
    with_a_run = replace(problem, cases=[Case(), Case(demand_multiplier=1.1, duration=3600)])
    front = jaxpipe.pareto(with_a_run, evaluations=2000).designs
    assert front
    assert {design.options for design in front} <= {design.options for design in reliable}

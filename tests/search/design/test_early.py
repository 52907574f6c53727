"""The descents on the host, which stand in for the search until that is compiled."""

import numpy as np
import pytest

import jaxpipe
from jaxpipe import Case, Decision, Limits, Problem
from jaxpipe.runtime.compilation import Program, is_at_hand
from jaxpipe.runtime.devices import float64_scope
from jaxpipe.runtime.session import Session
from jaxpipe.search.common import rounds
from jaxpipe.search.common.ladders import Ladders
from jaxpipe.search.common.seeding import Seeder
from jaxpipe.search.design.early import EarlyDescents
from jaxpipe.search.design.memetic import Memetic
from tests.support import networks
from tests.support.cases import sizes
from tests.support.samples import in_epanet

pytestmark = pytest.mark.runs_briefly


def cheapest_that_epanet_accepts(problem):
    """The cost of the best of one round of descents, on a problem that sizes every pipe."""
    ladders = Ladders(problem)
    rungs = EarlyDescents.of(problem, ladders, seed=0).designs(must_stop=lambda: False)
    network = problem.network
    floor = [junction.elevation + problem.limits.min_pressure for junction in network.junctions]
    for row in sorted(rungs, key=ladders.cost):
        options = zip(problem.variables, ladders.designs(row), strict=True)
        diameter = [variable.options[option].size.diameter for variable, option in options]
        if (in_epanet(network, diameter=diameter).head >= floor).all():
            return ladders.cost(row)
    return np.inf


@pytest.mark.parametrize(("name", "published"), [("hanoi", 6_081_128), ("balerma", 1_920_500)])
def test_they_come_within_two_percent_of_the_lowest_published_cost(name, published):
    assert cheapest_that_epanet_accepts(jaxpipe.load_problem(name)) < 1.02 * published


def test_they_leave_a_network_with_a_pump_to_the_devices():
    network = jaxpipe.read_network(networks.grid(1, features=("LAW",)))
    decisions = [Decision("all", ["size"], sizes(100, 200))]
    problem = Problem(network, decisions, Limits(min_pressure=20), [Case()])
    assert EarlyDescents.of(problem, Ladders(problem), seed=0) is None


def test_design_gives_their_answer_when_it_has_no_time_to_compile(monkeypatch):
    monkeypatch.setattr("jaxpipe.search.design.memetic.is_at_hand", lambda _: False)
    monkeypatch.setattr(rounds, "_DISCRETE_COMPILING_AT_WORST", 1000)
    result = jaxpipe.design(jaxpipe.load_problem("hanoi"), time_limit=6)
    assert result.best.feasible
    assert result.best.cost < 1.02 * 6_081_128
    assert result.evaluations < 10_000  # a round on a device has more


def test_with_time_for_the_local_search_alone_it_goes_on_from_their_designs(monkeypatch):
    monkeypatch.setattr("jaxpipe.search.design.memetic.is_at_hand", lambda _: False)
    monkeypatch.setattr("jaxpipe.search.design.memetic._SHORT_LIMIT", np.inf)
    monkeypatch.setattr(rounds, "_ALL_COMPILING_AT_WORST", 1000)
    monkeypatch.delattr(Seeder, "advance")
    with Session(300, None, None) as session, float64_scope():
        search = Memetic(jaxpipe.load_problem("hanoi"), session, seed=0, budget=np.inf)
        search.begin(None)
        assert search.compile()
        search.epoch()
        search.epoch()
    assert search.best_cost == pytest.approx(6_081_128, abs=1)
    assert session.evaluations > 10_000


def test_asking_whether_a_program_is_at_hand_compiles_nothing():
    program = Program(lambda values: values + 1)

    def compile_program():
        program.compile(np.zeros(3))

    assert not is_at_hand(compile_program)
    assert not is_at_hand(compile_program)
    compile_program()
    assert is_at_hand(compile_program)

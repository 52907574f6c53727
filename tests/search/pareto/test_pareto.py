"""`pareto` and its fronts, against brute force and EPANET."""

import csv
from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpipe
from jaxpipe.search.pareto.front import Front, undominated
from tests.support import referee
from tests.support.cases import SMALL, sizes

MILLIMETRES = (80, 100, 150, 200, 250)
POINTS = st.lists(st.tuples(st.integers(0, 12), st.integers(0, 12)), min_size=1, max_size=40)

# The network SMALL, with its junctions in order.
MIN_PRESSURE = 30
RESERVOIR_HEAD = 60
ELEVATIONS = np.array([10, 12, 11])
DEMANDS = np.array([5, 8.5, 6])
PIPES_AT_JUNCTIONS = ([0, 1, 3], [1, 2], [2, 3])


def by_brute_force(points):
    """The distinct points (cost, resilience) that no other beats, by rising cost."""

    def is_beaten(point):
        cost, resilience = point
        others = set(points) - {point}
        return any(
            other_cost <= cost and other_resilience >= resilience
            for other_cost, other_resilience in others
        )

    return sorted({point for point in points if not is_beaten(point)})


def front_of(points):
    array = np.array(points, float)
    cost, resilience = array.T
    return Front(array, cost, resilience).pick(undominated(cost, resilience))


@given(POINTS)
def test_the_front_and_its_hypervolume_are_brute_forces(points):
    front = front_of(points)
    assert list(zip(front.cost, front.resilience, strict=True)) == by_brute_force(points)

    def is_dominated(x, y):
        return any(x >= cost and y < resilience for cost, resilience in points)

    unit_squares = product(range(10), range(2, 13))
    area = sum(is_dominated(x, y) for x, y in unit_squares)
    assert front.hypervolume(cost=10, resilience=2) == area


@given(POINTS, st.integers(2, 6))
def test_thinning_keeps_both_ends(points, count):
    front = front_of(points)
    thin = front.thinned(count)
    assert thin.size == min(count, front.size)
    assert thin.cost[0] == front.cost[0]
    assert thin.cost[-1] == front.cost[-1]


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    path = tmp_path_factory.mktemp("net") / "n.inp"
    path.write_text(SMALL)
    decisions = [jaxpipe.Decision("all", ["size"], sizes(*MILLIMETRES))]
    limits = jaxpipe.Limits(min_pressure=MIN_PRESSURE)
    return jaxpipe.Problem(jaxpipe.read_network(path), decisions, limits)


def network_resilience(diameters, pressures):
    """Prasad and Park's index for a design of SMALL."""
    at_junctions = [np.take(diameters, pipes) for pipes in PIPES_AT_JUNCTIONS]
    uniformities = np.array([meeting.mean() / meeting.max() for meeting in at_junctions])
    surplus_power = (uniformities * DEMANDS) @ (pressures - MIN_PRESSURE)
    available_power = DEMANDS @ (RESERVOIR_HEAD - (ELEVATIONS + MIN_PRESSURE))
    return surplus_power / available_power


def feasible_points_in_epanet(network):
    """The cost and the resilience of every feasible design of SMALL."""
    points = []
    for diameters in product(MILLIMETRES, repeat=len(network.pipes)):
        sized = list(zip(network.pipes, diameters, strict=True))
        choices = {pipe.id: ("size", size / 1000) for pipe, size in sized}
        answer = referee.answer(network.file.path, choices)
        pressures = np.array(list(answer.pressure.values()))
        if pressures.min() >= MIN_PRESSURE:
            cost = sum(pipe.length * size**1.5 / 50 for pipe, size in sized)
            points.append((cost, network_resilience(diameters, pressures)))
    return points


def test_it_finds_the_front_that_epanet_gives_by_trying_every_design(small, tmp_path):
    expected = by_brute_force(feasible_points_in_epanet(small.network))
    result = jaxpipe.pareto(small)
    found = [(design.cost, design.resilience) for design in result.designs]
    assert np.array(found) == pytest.approx(np.array(expected), abs=1e-5)

    jaxpipe.save(result, tmp_path)
    rows = list(csv.DictReader((tmp_path / "front.csv").read_text().splitlines()))
    assert [float(row["resilience"]) for row in rows] == [resilience for _, resilience in found]
    third = jaxpipe.read_design(small, tmp_path / "result.json", rank=3)
    assert tuple(third) == result.designs[2].options
    with pytest.raises(jaxpipe.InputError, match=f"Use 1 to {len(found)}"):
        jaxpipe.read_design(small, tmp_path / "result.json", rank=len(found) + 1)
    assert "The price of resilience" in (tmp_path / "report.html").read_text()


def test_a_budget_is_kept_and_a_checkpoint_resumes_with_nothing_worse(small, tmp_path):
    saved = jaxpipe.pareto(small, evaluations=30_000, checkpoint=tmp_path / "state")
    assert saved.evaluations <= 30_000
    assert saved.designs == jaxpipe.pareto(small, evaluations=30_000).designs

    resumed = jaxpipe.pareto(small, time_limit=0, checkpoint=tmp_path / "state")
    assert resumed.resumed
    assert resumed.designs == saved.designs

"""`design` on random networks that it was not developed on, beside their exact optima."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

import jaxpipe
from jaxpipe import Decision, Junction, Limits, Network, Pipe, Problem, Reservoir
from tests.support.cases import sizes

JUNCTIONS = 40
SOURCE_HEAD = 70.0
LEAST_PRESSURE = 20.0
ROUGHNESS = 130.0
CATALOG = sizes(50, 65, 80, 100, 125, 150, 200, 250, 300)


def random_tree(seed):
    """Pipe k feeds junction k. Also returns which pipes lie on the way to each junction.

    The shape is the same for every seed, so that the solver is compiled once.
    """
    shape = np.random.default_rng(0)
    random = np.random.default_rng(seed)
    on_the_way = np.eye(JUNCTIONS)
    junctions = []
    pipes = []
    for number in range(JUNCTIONS):
        upstream = "R"
        if number:
            parent = shape.integers(max(0, number - 5), number)
            upstream = f"J{parent}"
            on_the_way[number] += on_the_way[parent]
        demand = random.uniform(0.0005, 0.003)
        junctions.append(Junction(f"J{number}", elevation=random.uniform(0, 20), demand=demand))
        length = random.uniform(100, 800)
        pipes.append(Pipe(f"P{number}", upstream, f"J{number}", length, 0.1, ROUGHNESS))
    return Network(junctions, [Reservoir("R", SOURCE_HEAD)], pipes), on_the_way


def least_cost(network, on_the_way):
    """In a tree the flows are known, so the choice of sizes is an integer linear program."""
    flow = np.array([junction.demand for junction in network.junctions]) @ on_the_way
    length = np.array([pipe.length for pipe in network.pipes])
    diameter = np.array([size.diameter for size in CATALOG])
    loss = np.outer(10.667 * length * (flow / ROUGHNESS) ** 1.852, diameter**-4.871)
    cost = np.outer(length, [size.cost for size in CATALOG])

    elevation = np.array([junction.elevation for junction in network.junctions])
    loss_to_junction = (on_the_way[:, :, None] * loss).reshape(JUNCTIONS, -1)
    sizes_of_pipe = np.kron(np.eye(JUNCTIONS), np.ones(len(CATALOG)))
    constraints = [
        LinearConstraint(loss_to_junction, ub=SOURCE_HEAD - elevation - LEAST_PRESSURE),
        LinearConstraint(sizes_of_pipe, lb=1, ub=1),
    ]
    return milp(cost.ravel(), constraints=constraints, integrality=1, bounds=Bounds(0, 1)).fun


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_it_comes_near_the_exact_optimum_of_a_random_tree(seed):
    network, on_the_way = random_tree(seed)
    decisions = [Decision("all", ["size"], CATALOG)]
    problem = Problem(network, decisions, Limits(min_pressure=LEAST_PRESSURE))
    result = jaxpipe.design(problem, evaluations=100_000, seed=seed)
    assert result.feasible
    assert result.best.cost == pytest.approx(least_cost(network, on_the_way), rel=0.005)

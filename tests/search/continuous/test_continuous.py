import jax.numpy as jnp
import numpy as np
import pytest

import jaxpipe
from tests.support import referee
from tests.support.cases import shared


def test_with_table_5s_costs_the_relaxed_optimum_is_found(gessler):
    lengths = np.array([variable.pipes[0].length for variable in gessler.variables])

    def cost(diameters):
        per_metre = [
            420.1 * jnp.log(diameters[:1]) + 447.9,
            278.3 * jnp.log(diameters[1:3]) + 385,
            611 * diameters[3:] - 52.9,
        ]
        return lengths @ jnp.concatenate(per_metre)

    relaxed = jaxpipe.continuous(gessler, cost=cost).relaxed
    millimetres = [1000 * diameter for diameter in relaxed.diameters.values()]
    assert relaxed.cost == pytest.approx(1_747_730, rel=1e-3)
    assert millimetres == pytest.approx([356, 444.1, 254, 295.9, 204.4, 221.9, 152, 219.9], abs=1.5)
    assert relaxed.violation < 0.01


@pytest.mark.parametrize(("name", "published"), [("hanoi", 6_081_128), ("modena", 2_539_438)])
def test_it_comes_within_3_percent_of_the_lowest_published_cost(name, published):
    problem = jaxpipe.load_problem(shared("benchmarks", name) if name == "modena" else name)
    best = jaxpipe.continuous(problem).best
    assert best.feasible
    assert best.cost < 1.03 * published

    network = problem.network
    unit = network.units.roughness(network.headloss)
    roughness = problem.decisions[0].catalog[0].roughness / unit
    lowest = min(referee.answer(network.file.path, best.choices, roughness).pressure.values())
    assert lowest - problem.limits.min_pressure == pytest.approx(best.margin, abs=1e-4)

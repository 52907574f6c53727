"""The published benchmark problems, against EPANET and against the bundled copies."""

import numpy as np
import pytest

import jaxpipe
from tests.support import referee
from tests.support.cases import shared, worst_head_error


def good_and_poor_designs(good, option_counts):
    """The good design, the cheapest, and then designs near the good one and random ones in turn."""
    random = np.random.default_rng(0)
    counts = np.array(option_counts)
    steps = random.choice([-1, 0, 1], (500, len(counts)), p=[0.05, 0.9, 0.05])
    near = np.clip(good + steps, 0, counts - 1)
    anywhere = random.integers(0, counts, near.shape)
    return np.vstack([good, np.zeros_like(good), *zip(near, anywhere, strict=True)])


# Searches on Hanoi and Modena share their optimised code.
BRIEFLY = [
    pytest.param(name, marks=pytest.mark.runs_briefly)
    for name in ("two-loop", "new-york", "fossolo", "balerma", "kang-lansey")
]


@pytest.mark.parametrize("name", ["hanoi", "modena", *BRIEFLY])
def test_good_and_poor_designs_agree_with_epanet(name):
    folder = shared("benchmarks", name)
    problem = jaxpipe.load_problem(folder)
    reference = folder / "reference_design.csv"
    if reference.exists():
        good = jaxpipe.read_design(problem, reference)
    else:
        good = np.full(len(problem.variables), 3)
    designs = good_and_poor_designs(good, problem.option_counts)

    units = problem.network.units
    roughness_unit = units.roughness(problem.network.headloss)
    roughness = problem.decisions[0].catalog[0].roughness / roughness_unit
    for design in designs[:6]:
        result = jaxpipe.simulate(problem, design)
        choices = result.best.choices
        answer = referee.answer(folder / "network.inp", choices, roughness, units.diameter)
        lowest = min(answer.head.values()) * units.length
        assert worst_head_error(result.cases[0], answer, units.length) < max(1e-3, -1e-9 * lowest)

    fast = jaxpipe.evaluate(problem, designs, precision="float32")
    exact = jaxpipe.evaluate(problem, designs, precision="float64")
    assert fast.converged.all()
    distance = abs(exact.pressure_margin)
    allowed = np.where(distance < 10, 1e-3, 5e-3 + 3e-3 * distance)
    assert (abs(fast.pressure_margin - exact.pressure_margin) <= allowed).all()
    if reference.exists():
        assert exact.feasible[0]


def sizes_and_costs(variable):
    return [(option.size, option.cost) for option in variable.options]


@pytest.mark.parametrize("name", ["new-york", "hanoi", "fossolo", "balerma", "kang-lansey"])
def test_a_bundled_problem_is_the_published_one(name):
    bundled = jaxpipe.load_problem(name)
    published = jaxpipe.load_problem(shared("benchmarks", name))
    for ours, theirs in zip(bundled.variables, published.variables, strict=True):
        assert sizes_and_costs(ours) == sizes_and_costs(theirs)

    (our_case,) = bundled.load_cases
    (their_case,) = published.load_cases
    np.testing.assert_allclose(our_case.state.demands, their_case.state.demands)
    for limit in ("min_pressure", "max_pressure", "min_head"):
        np.testing.assert_array_equal(our_case.limits[limit], their_case.limits[limit])

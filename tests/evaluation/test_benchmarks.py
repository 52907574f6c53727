import numpy as np
import pytest

import jaxpipe
from tests.support import referee
from tests.support.cases import shared, worst_head_error


@pytest.mark.parametrize(
    "name", ["two-loop", "new-york", "hanoi", "fossolo", "modena", "balerma", "kang-lansey"]
)
def test_good_and_poor_designs_agree_with_epanet(name):
    folder = shared("benchmarks", name)
    problem, random = jaxpipe.load_problem(folder), np.random.default_rng(0)
    units, counts = problem.network.units, np.array(problem.option_counts)
    has_reference = (folder / "reference_design.csv").exists()
    good = (
        jaxpipe.read_design(problem, folder / "reference_design.csv")
        if has_reference
        else np.full(len(counts), 3)
    )
    near = np.clip(
        good + random.choice([-1, 0, 1], (500, len(counts)), p=[0.05, 0.9, 0.05]), 0, counts - 1
    )
    designs = np.vstack(
        [good, 0 * good, *zip(near, random.integers(0, counts, near.shape), strict=True)]
    )
    roughness = problem.decisions[0].catalog[0].roughness / units.roughness(
        problem.network.headloss
    )
    for design in designs[:6]:
        result = jaxpipe.simulate(problem, design)
        answer = referee.answer(
            folder / "network.inp", result.best.choices, roughness, units.diameter
        )
        lowest = min(answer.head.values()) * units.length
        assert worst_head_error(result.cases[0], answer, units.length) < max(1e-3, -1e-9 * lowest)

    fast, exact = (
        jaxpipe.evaluate(problem, designs, precision=precision)
        for precision in ("float32", "float64")
    )
    assert fast.converged.all()
    allowed = np.where(
        abs(exact.pressure_margin) < 10, 1e-3, 5e-3 + 3e-3 * abs(exact.pressure_margin)
    )
    assert (abs(fast.pressure_margin - exact.pressure_margin) <= allowed).all()
    assert exact.feasible[0] or not has_reference


@pytest.mark.parametrize("name", ["new-york", "hanoi", "fossolo", "balerma", "kang-lansey"])
def test_a_bundled_problem_is_the_published_one(name):
    bundled, published = (
        jaxpipe.load_problem(name),
        jaxpipe.load_problem(shared("benchmarks", name)),
    )
    for ours, theirs in zip(bundled.variables, published.variables, strict=True):
        assert [option[1:] for option in ours.options] == [option[1:] for option in theirs.options]
    (ours,), (theirs,) = bundled.load_cases, published.load_cases
    np.testing.assert_allclose(ours.state.demands, theirs.state.demands)
    for limit in ("min_pressure", "max_pressure", "min_head"):
        np.testing.assert_array_equal(ours.limits[limit], theirs.limits[limit])

import jax.numpy as jnp
import numpy as np
import pytest

import jaxpipe
from jaxpipe.search.common.cost_curves import curve_costs, fit_curves
from jaxpipe.search.common.ladders import find_ladders
from jaxpipe.search.greedy import greedy_steps
from tests.support import networks, referee
from tests.support.cases import OPTIMUM_COST, SMALL, shared, sizes


def test_with_table_5s_costs_the_relaxed_optimum_is_found(gessler):
    lengths = np.array([variable.pipes[0].length for variable in gessler.variables])

    def cost(d):
        return lengths @ jnp.concatenate(
            [420.1 * jnp.log(d[:1]) + 447.9, 278.3 * jnp.log(d[1:3]) + 385, 611 * d[3:] - 52.9]
        )

    relaxed = jaxpipe.continuous(gessler, cost=cost).relaxed
    assert relaxed.cost == pytest.approx(1_747_730, rel=1e-3)
    assert np.array(list(relaxed.diameters.values())) * 1000 == pytest.approx(
        [356, 444.1, 254, 295.9, 204.4, 221.9, 152, 219.9], abs=1.5
    )
    assert relaxed.violation < 0.01


@pytest.mark.parametrize(
    ("name", "published"), [("hanoi", 6_081_128), ("modena", 2_539_438), ("balerma", 1_920_500)]
)
def test_it_comes_within_3_percent_of_the_lowest_published_cost(name, published):
    problem = jaxpipe.load_problem(shared("benchmarks", name) if name == "modena" else name)
    best, units = jaxpipe.continuous(problem).best, problem.network.units
    assert best.feasible and best.cost < 1.03 * published
    roughness = problem.decisions[0].catalog[0].roughness / units.roughness(
        problem.network.headloss
    )
    answer = referee.answer(problem.network.file.path, best.choices, roughness)
    assert min(answer.pressure.values()) - problem.limits.min_pressure == pytest.approx(
        best.margin, abs=1e-4
    )


def test_the_cost_curves_pass_through_the_prices_or_under_them(gessler):
    ladders = find_ladders(gessler)[3:4]
    x, prices = np.log(ladders[0].diameters)[:, None], ladders[0].costs
    curves = jnp.asarray(fit_curves(ladders).knots), jnp.asarray(fit_curves(ladders).terms)
    through, smoothed, hull = (
        curve_costs(type(fit_curves(ladders))(*curves), np.full(len(x), kind), x)[:, 0]
        for kind in range(3)
    )
    np.testing.assert_allclose(through, prices, rtol=1e-5)
    np.testing.assert_allclose(smoothed, prices, rtol=0.15)
    assert (hull <= prices * (1 + 1e-5)).all()


def test_greedy_enlarges_the_pipe_with_the_steepest_loss_until_the_limits_hold(write):
    path = write("n.inp", SMALL)
    network, catalog = jaxpipe.read_network(path), sizes(80, 100, 150, 200)
    problem = jaxpipe.Problem(
        network, [jaxpipe.Decision("all", ["size"], catalog)], jaxpipe.Limits(min_pressure=44)
    )
    design, expected = [0] * 4, []
    while True:
        expected.append(list(design))
        answer = referee.answer(
            path, {f"P{at + 1}": ("size", catalog[size].diameter) for at, size in enumerate(design)}
        )
        if min(answer.pressure.values()) >= 44:
            break
        head = answer.head | {"R1": 60}
        design[
            np.argmax(
                [
                    abs(head[p.start] - head[p.end]) / p.length * (size < 3)
                    for p, size in zip(network.pipes, design, strict=True)
                ]
            )
        ] += 1
    assert [step.tolist() for step, _ in greedy_steps(problem)] == expected
    assert len(expected) > 4


def test_the_comparison_on_the_papers_problem(gessler):
    result = jaxpipe.compare(gessler)
    costs = {entry.method: entry.cost for entry in result.entries}
    assert [costs[name] for name in ("ga", "enumerate", "continuous", "design")] == pytest.approx(
        [OPTIMUM_COST] * 4, abs=0.01
    )
    assert result.gap(result.entries[3]) == pytest.approx(costs["greedy"] / OPTIMUM_COST - 1)
    assert result.evaluations == sum(entry.result.evaluations for entry in result.entries)
    with pytest.raises(
        jaxpipe.InputError, match=r"unknown method 'gready'\. Did you mean 'greedy'"
    ):
        jaxpipe.compare(gessler, "ga,gready")


def test_every_method_that_fits_works_with_pumps_and_valves(write):
    path = write("n.inp", networks.grid(1, features=["CV", "PRV", "LAW", "FULL"]))
    decisions = [jaxpipe.Decision("all", ["size"], sizes(50, 65, 80, 100, 125, 150, 200, 300))]
    problem = jaxpipe.Problem(
        jaxpipe.read_network(path), decisions, jaxpipe.Limits(min_pressure=48)
    )
    result = jaxpipe.compare(problem, "ga,enumerate,continuous,greedy")
    for entry in result.entries:
        if entry.method == "enumerate":
            assert entry.cost is None and "would take about" in entry.skipped
        elif entry.cost or entry.method != "greedy":  # with valves, ever larger pipes need not help
            assert (
                entry.cost
                and min(referee.answer(path, entry.result.best.choices).pressure.values()) >= 48
            )

"""`solve` over time, and its derivatives, against EPANET's runs."""

import jax
import numpy as np
import pytest

import jaxpipe
from jaxpipe import Case, Status, read_network, solve
from tests.support import day_referee, pumped, referee
from tests.support.cases import SMALL, TIME
from tests.support.day_referee import DAY, HOUR
from tests.support.days import TOWN
from tests.support.samples import own_values

pytestmark = [
    pytest.mark.runs_briefly,
    pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning"),
]


def at_reports(run, by_id, elements):
    """EPANET's values (times, elements) at the report times."""
    solves = [run.times.index(time) for time in run.report_times]
    return np.transpose([by_id[element.id] for element in elements])[solves]


def assert_same_day(network, pressure, level, run):
    np.testing.assert_allclose(
        pressure, at_reports(run, run.pressure, network.junctions), atol=2e-3
    )
    np.testing.assert_allclose(level, at_reports(run, run.level, network.tanks), atol=2e-3)


def day_with(network, diameter, factor=1.0, **case):
    sizes = zip(network.pipes, diameter, strict=True)
    choices = {pipe.id: ("size", size) for pipe, size in sizes}
    return day_referee.run(network.file.path, DAY, choices, multiplier=factor, **case)


def test_a_batch_of_days_has_epanets_levels_and_pressures():
    network = read_network(TOWN)
    own = own_values(network)["diameter"]
    usual = day_referee.run(TOWN, DAY)
    demand = at_reports(usual, usual.demand, network.junctions) / 1000
    diameter = own * np.random.default_rng(0).uniform(0.9, 1.3, (4, len(own)))
    factor = np.array([1, 0.7, 1.1, 1])
    closed = np.zeros(diameter.shape, bool)
    closed[2, network.link_index["P4"]] = True
    closed[3] = True

    demands = factor[:, None, None] * demand
    state = solve(network, duration=DAY, diameter=diameter, demand=demands, closed=closed)
    assert state.times.tolist() == usual.report_times
    assert state.status.tolist() == [Status.CONVERGED] * 3 + [Status.CUT_OFF]
    assert np.isnan(state.level[3]).all()
    for day in range(3):
        run = day_with(network, diameter[day], factor[day], closed=["P4"] * (day == 2))
        assert_same_day(network, state.pressure[day], state.level[day], run)
        np.testing.assert_allclose(state.demand[day], demands[day], rtol=1e-6)
        velocity = abs(state.flow[day, :, : len(own)]) / (np.pi / 4 * diameter[day] ** 2)
        np.testing.assert_allclose(
            velocity, at_reports(run, run.velocity, network.pipes), atol=1e-3
        )


def test_designs_of_every_kind_run_as_their_files_do(tmp_path):
    town = pumped.load_town(tmp_path)
    designs = pumped.random_designs(town, 30)
    state = solve(town, designs)
    assert state.flow.shape == (30, 1, 25, len(town.network.links))

    customers = town.network.junctions[1:5]
    compared = 0
    for design, pressure, level in zip(designs, state.pressure, state.level, strict=True):
        run = pumped.in_epanet(town, design, tmp_path)
        if min(run.level["hill"]) > 0.31 and min(run.level["spare"]) > 0.21:
            expected = at_reports(run, run.pressure, customers)
            np.testing.assert_allclose(pressure[0, :, 1:5], expected, atol=5e-3)
            np.testing.assert_allclose(level[0, :, 0], run.reported_levels("hill"), atol=3e-3)
            compared += 1
    assert compared >= 3


def test_a_shorter_case_has_nan_after_its_end_and_a_given_head_holds_to_the_next_report(write):
    path = write("n.inp", SMALL.replace("[OPTIONS]", "[PATTERNS]\n 1 1 0.5 2\n[OPTIONS]"))
    cases = [Case(duration=2 * HOUR), Case(duration=HOUR), Case(time=2 * HOUR)]
    problem = jaxpipe.Problem(read_network(path), cases=cases)
    raised = np.array([[0], [5], [-3]])
    state = solve(problem, source_head=60 + raised)

    usual = [list(referee.answer(path, time=time).head.values()) for time in state.times.tolist()]
    none = [np.nan] * 3
    expected = [usual + raised, [*(usual + raised)[:2], none], [usual[2], none, none]]
    np.testing.assert_allclose(state.head, expected, atol=1e-3)
    np.testing.assert_allclose(state.demand[2, 0], [0.010, 0.017, 0.012], rtol=1e-6)
    assert state.level.shape == (3, 3, 0)


@pytest.mark.parametrize(
    ("path", "differentiate"),
    [(TOWN, jax.jacrev), (TIME / "one-tank-overflows-and-one-shuts.inp", jax.jacfwd)],
)
def test_derivatives_follow_the_tanks_and_the_times_of_events(path, differentiate):
    network = read_network(path)
    own = own_values(network)["diameter"]
    usual = day_referee.run(path, DAY)
    demand = at_reports(usual, usual.demand, network.junctions) / 1000
    assert len(usual.times) > len(usual.report_times)  # some steps end at a level

    def levels_and_pressures(factors):
        state = solve(network, duration=DAY, diameter=own * factors[0], demand=demand * factors[1])
        return state.level, state.pressure[:, -1:]

    def in_epanet(factors):
        run = day_with(network, own * factors[0], factors[1])
        pressure = at_reports(run, run.pressure, network.junctions[-1:])
        return np.hstack([at_reports(run, run.level, network.tanks), pressure])

    found = np.hstack(jax.jit(differentiate(levels_and_pressures))(np.ones(2)))
    # EPANET's steps are whole seconds, so a smaller difference would be noise.
    for column, step in enumerate(2e-3 * np.eye(2)):
        expected = (in_epanet(1 + step) - in_epanet(1 - step)) / 4e-3
        assert abs(expected[:, 0]).max() > 0.5
        np.testing.assert_allclose(found[..., column], expected, atol=0.02 * abs(expected).max())

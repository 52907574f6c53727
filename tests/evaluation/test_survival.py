"""Fires, bursts, reliability and resilience, against EPANET and closed forms."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

import jaxpipe
from jaxpipe import (
    Case,
    Decision,
    FireFlow,
    Junction,
    Limits,
    Network,
    Pipe,
    Problem,
    Reservoir,
    Uncertainty,
)
from jaxpipe.evaluation.confirm import verdict
from jaxpipe.evaluation.kernels.margins import holds
from jaxpipe.evaluation.kernels.scoring import score
from jaxpipe.evaluation.prepared.model import Scenarios
from jaxpipe.evaluation.prepared.preparation import prepare
from jaxpipe.evaluation.reliability import sample_count
from jaxpipe.evaluation.resilience import exact_resilience
from jaxpipe.runtime.devices import float64_scope
from tests.support import networks, referee
from tests.support.cases import SMALL, sizes, worst_head_error

pytestmark = pytest.mark.runs_briefly


def test_every_fire_and_burst_is_as_in_epanet(write):
    path = write("n.inp", SMALL.replace("700 100 120", "700 100 120 0 CV"))
    decisions = [Decision(["P1", "P4"], ["leave", "duplicate"], sizes(150, roughness=140))]
    cases = [Case(fire_flow=FireFlow("all", 0.009)), Case(each_closed="all")]
    problem = Problem(jaxpipe.read_network(path), decisions, Limits(min_pressure=20), cases)
    result = jaxpipe.simulate(problem, [1, 1])
    loads = {f"fire at {node}": {"extra_demands": {node: 9}} for node in ("J1", "J2", "J3")}
    loads |= {f"pipe {pipe} closed": {"closed": [pipe]} for pipe in ("P1", "P2", "P3", "P4")}
    loads |= {f"duplicate of {pipe} closed": {"closed": [f"{pipe}_dup"]} for pipe in ("P1", "P4")}
    assert {case.name for case in result.cases} == set(loads)
    lowest = {}
    for case in result.cases:
        answer = referee.answer(path, result.best.choices, 140, **loads[case.name])
        assert worst_head_error(case, answer) < 1e-3, case.name
        closed = {name for name, link in case.links.items() if link.closed}
        assert closed == answer.closed, case.name
        lowest[case.name] = min(answer.pressure.values())
    assert result.governing_cases[0] == min(lowest, key=lowest.get)
    assert not jaxpipe.simulate(problem, [0, 1]).feasible


def two_branches(uncertainty):
    """Each junction has a pipe of its own, which loses 9.545 m at C = 130 and 20 L/s."""
    junctions = [Junction("A", elevation=0, demand=0.02), Junction("B", elevation=-1, demand=0.02)]
    pipes = [Pipe(node, "R", node, 1000, 0.15, 130) for node in "AB"]
    decisions = [Decision("all", ["size"], sizes(150))]
    network = Network(junctions, [Reservoir("R", head=31)], pipes)
    return Problem(network, decisions, Limits(min_pressure=20), uncertainty=uncertainty)


@pytest.mark.parametrize("what", ["demand_cv", "roughness_cv"])
def test_reliability_is_the_closed_forms(what):
    loss = 10.667 * 1000 * (0.02 / 130) ** 1.852 / 0.15**4.871
    allowed_losses = np.array([11, 12])
    # The factor on the demand, or the divisor of the roughness, that uses up each allowance.
    growth = (allowed_losses / loss) ** (1 / 1.852)
    allowed_change = growth - 1 if what == "demand_cv" else 1 - 1 / growth
    expected = norm.cdf(allowed_change / 0.1)

    problem = two_branches(Uncertainty(reliability=0.9, **{what: 0.1}))
    result = jaxpipe.simulate(problem, [0, 0])
    error = np.sqrt(0.25 / sample_count(problem))
    assert list(result.node_reliability.values()) == pytest.approx(expected, abs=3 * error)
    assert result.best.reliability == pytest.approx(expected.prod(), abs=3 * error)
    assert np.ptp(result.best.reliability_interval) == pytest.approx(4 * error, rel=0.15)
    assert not result.feasible
    assert result.best.margin > 0

    less_demanding = two_branches(Uncertainty(reliability=0.5, **{what: 0.1}))
    assert jaxpipe.simulate(less_demanding, [0, 0]).feasible


@pytest.mark.parametrize("formula", networks.ROUGHNESS)
def test_a_samples_factors_act_as_in_epanet(write, formula):
    roughness = networks.ROUGHNESS[formula]
    text = SMALL.replace(" 120\n", f" {roughness}\n")
    path = write("n.inp", text.replace("Units LPS", f"Units LPS\n Headloss {formula}"))
    decisions = [Decision(["P2"], ["duplicate"], sizes(100))]
    uncertainty = Uncertainty(reliability=0.9, demand_cv=0.1, roughness_cv=0.1)
    network = jaxpipe.read_network(path)
    problem = Problem(network, decisions, Limits(min_pressure=0), uncertainty=uncertainty)

    demand_factors = np.array([1.3, 0.8, 1.1])
    pipe_factors = [0.7, 1.2, 0.9, 1.4]
    duplicate_factors = [1, 0.6, 1, 1]
    sample = Scenarios(
        case=np.array([0]),
        demands=demand_factors[:, None],
        roughness=np.array([pipe_factors, duplicate_factors])[..., None],
    )
    preparation = prepare(problem)
    model = preparation.with_scenarios(preparation.model(), sample)
    with float64_scope():
        found = score(model, np.zeros((1, 1), int)).margins.pressure
    with referee.opened(path) as epanet:
        epanet.duplicate("P2", 100, roughness * 0.6)
        for number, factor in enumerate(pipe_factors, start=1):
            epanet.set_pipe(f"P{number}", roughness=roughness * factor)
        demands = demand_factors * [5, 8.5, 6]
        epanet.load(demands=dict(zip(("J1", "J2", "J3"), demands, strict=True)))
        assert float(found[0, 0]) == pytest.approx(min(epanet.solve().pressure.values()), abs=1e-3)


def test_resilience_counts_pumps_tanks_duplicates_and_the_worst_case(write):
    path = write("n.inp", networks.grid(3, features=("LAW", "FULL")))
    network = jaxpipe.read_network(path)
    decisions = [
        Decision(["P4"], ["leave", "duplicate"], sizes(250)),
        Decision(["P6"], ["omit", "size"], sizes(250)),
        Decision(["P9"], ["size"], sizes(80, 250)),
    ]
    cases = [Case(), Case(demand_multiplier=1.6, limits=Limits(min_head_at={"J5": 45}))]
    problem = Problem(network, decisions, Limits(min_pressure=20), cases)
    design = jaxpipe.simulate(problem, [1, 0, 1]).best

    designed = {"P4": [network.pipes[3].diameter, 0.25], "P6": [], "P9": [0.25]}
    at_nodes = {junction.id: [] for junction in network.junctions}
    for pipe in network.pipes:
        for node in at_nodes.keys() & {pipe.start, pipe.end}:
            at_nodes[node] += designed.get(pipe.id, [pipe.diameter])
    sources = {source.id: source.head for source in network.reservoirs}
    sources |= {tank.id: tank.elevation + tank.level for tank in network.tanks}

    def resilience(multiplier, heads_needed):
        answer = referee.answer(path, design.choices, 120, multiplier=multiplier)
        head = answer.head | sources
        power = 0
        surplus = 0
        for link in network.links:
            drive = sources.get(link.start, 0) - sources.get(link.end, 0)
            lift = head[link.end] - head[link.start] if link in network.pumps else 0
            power += answer.flow[link.id] / 1000 * (drive + lift)
        for junction in network.junctions:
            demand = junction.demand * multiplier
            diameters = at_nodes[junction.id]
            needed = max(junction.elevation + 20, heads_needed.get(junction.id, 0))
            surplus += np.mean(diameters) / max(diameters) * demand * (head[junction.id] - needed)
            power -= demand * needed
        return surplus / power

    expected = min(resilience(1, {}), resilience(1.6, {"J5": 45}))
    (found,) = exact_resilience(problem, np.array([design.options])).resilience
    assert found == pytest.approx(expected, abs=1e-4)


def test_resilience_comes_with_the_verdict_that_confirms_a_design(write):
    network = jaxpipe.read_network(write("n.inp", SMALL))
    decisions = [Decision("all", ["omit", "size"], sizes(100, 150, 200, 250))]
    cases = [Case(), Case(demand_multiplier=1.5)]
    problem = Problem(network, decisions, Limits(min_pressure=35, max_velocity=1.5), cases)
    designs = np.array(list(itertools.product(range(5), repeat=4)))
    assert len(designs) > prepare(problem).model(exact=True).designs_per_tile

    found = exact_resilience(problem, designs)
    confirmed = verdict(problem, designs)
    assert 0 < confirmed.feasible.sum() < len(designs)
    np.testing.assert_array_equal(holds(found.slack), confirmed.feasible)
    np.testing.assert_array_equal(found.deficit == 0, confirmed.feasible)
    np.testing.assert_allclose(found.slack, confirmed.slack.min(axis=1), rtol=0, atol=1e-9)
    np.testing.assert_allclose(found.deficit, confirmed.violation, rtol=1e-9)

"""A margin that EPANET's own round-off could take away does not count as feasible."""

import pytest

import jaxpipe
from jaxpipe import Decision, Limits, Problem
from tests.support import referee

pytestmark = pytest.mark.runs_briefly


def comb(dead_ends):
    """A long main to one small demand, with dead ends that carry nothing."""
    junctions = ["END 0 0.5", *(f"D{number} 0 0" for number in range(dead_ends))]
    pipes = ["MAIN R END 3000 40 120", *(f"P{n} END D{n} 1 150 120" for n in range(dead_ends))]
    sections = ["[RESERVOIRS]", "R 80", "[JUNCTIONS]", *junctions, "[PIPES]", *pipes]
    return "\n".join([*sections, "[OPTIONS]", "Units LPS", ""])


@pytest.mark.parametrize(
    ("dead_ends", "margin", "feasible"), [(0, 1e-4, True), (5, 1e-4, False), (5, 0.011, True)]
)
def test_dead_ends_beside_a_small_demand_call_for_a_margin(write, dead_ends, margin, feasible):
    exact = referee.answer(write("plain.inp", comb(0))).pressure["END"]
    path = write("comb.inp", comb(dead_ends))
    limits = Limits(min_pressure=exact - margin)
    problem = Problem(jaxpipe.read_network(path), [Decision(["MAIN"], ["leave"])], limits)

    result = jaxpipe.simulate(problem, [0])
    assert result.best.margin == pytest.approx(margin, abs=1e-6)
    assert result.feasible == feasible
    assert [check.limit for check in result.limits if not check.holds] == ["round_off"] * (
        not feasible
    )
    assert not feasible or referee.answer(path).pressure["END"] >= limits.min_pressure

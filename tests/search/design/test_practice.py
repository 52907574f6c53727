"""Searches under the rules of practice, ratings and rival products, judged by EPANET."""

from dataclasses import replace

import pytest

import jaxpipe
from jaxpipe import Case, Decision, InputError, Limits, Problem, Size
from jaxpipe.problem.decisions.design_file import design_inp
from jaxpipe.search.greedy import greedy
from tests.support import referee
from tests.support.cases import SMALL

pytestmark = pytest.mark.filterwarnings("ignore::jaxpipe.InputWarning")

# A main runs downhill, so its lower end needs the heavier class. J2 to J4 is a run.
HILL = """\
[JUNCTIONS]
 J1 70 3
 J2 58 2
 J3 44 4
 J4 30 3
 J5 22 9
 J6 66 7
[RESERVOIRS]
 R 100
[PIPES]
 P1 R J1 900 200 140
 P2 J1 J2 300 150 140
 P3 J2 J3 700 150 140
 P4 J3 J4 200 150 140
 P5 J4 J5 800 100 140
 P6 J1 J6 600 100 140
 P7 J6 J4 1500 100 140
[OPTIONS]
 Units LPS
"""
CLASSES = [
    Size(
        diameter / 1000,
        cost=factor * diameter**1.5 / 50,
        internal_diameter=share * diameter / 1000,
        product=name,
        pressure_rating=rating,
    )
    for diameter in (63, 110, 160, 200)
    for name, factor, share, rating in (("light", 1, 0.92, 50), ("heavy", 1.4, 0.84, 100))
]


@pytest.fixture
def hill(write):
    network = jaxpipe.read_network(write("hill.inp", HILL))
    return Problem(network, [Decision("all", ["size"], CLASSES)], Limits(min_pressure=20))


def in_epanet(write, result):
    path = write("design.inp", design_inp(result.problem, result.best.options))
    return referee.answer(path), jaxpipe.read_network(path).pipes


def too_wide(answer, pipes):
    """The pipes that are wider than all that feed them, by EPANET's flows."""
    ends = {
        pipe: (pipe.start, pipe.end)[:: 1 if answer.flow[pipe.id] > 0 else -1] for pipe in pipes
    }
    return [
        pipe.id
        for pipe, (upstream, _) in ends.items()
        if pipe.diameter > max([one.diameter for one in pipes if ends[one][1] == upstream] or [9])
    ]


def assert_holds(write, result):
    answer, pipes = in_epanet(write, result)
    assert result.feasible
    assert min(answer.pressure.values()) > 20 - 1e-3
    for pipe in pipes:
        highest = max(answer.pressure.get(end, 0) for end in (pipe.start, pipe.end))
        assert highest < 50 + 1e-3 or result.best.choices[pipe.id].product == "heavy"


def test_the_search_finds_the_optimum_under_every_rule_without_a_proof(hill, write, monkeypatch):
    problem = replace(hill, limits=Limits(min_pressure=20, telescoping=True, max_sizes=3))
    optimum = jaxpipe.enumerate(problem, top=1).best
    monkeypatch.setattr("jaxpipe.search.design.proof._PROOF_WORK", 0)
    result = jaxpipe.design(problem, evaluations=10**9)  # under a budget there is no bound
    assert not result.proved
    assert result.best.cost == optimum.cost
    assert_holds(write, result)
    assert too_wide(*in_epanet(write, result)) == []
    assert len(set(result.best.choices.values())) <= 3


@pytest.mark.runs_briefly
@pytest.mark.parametrize("method", [jaxpipe.continuous, greedy])
def test_methods_on_one_axis_take_rival_products_and_ratings(hill, write, method):
    assert_holds(write, method(hill, **({"starts": 4} if method is jaxpipe.continuous else {})))


@pytest.mark.parametrize(
    ("method", "rule"),
    [
        *((method, "telescoping") for method in (jaxpipe.continuous, greedy)),
        *((method, "max_sizes") for method in (jaxpipe.continuous, greedy, jaxpipe.pareto)),
    ],
)
def test_a_method_that_cannot_keep_a_rule_refuses_it_by_name(hill, method, rule):
    with pytest.raises(InputError, match=f"does not search under {rule}"):
        method(replace(hill, limits=Limits(**{rule: 1})))


def test_a_run_of_pipes_between_branchings_is_one_decision(hill):
    problem = replace(hill, decisions=[Decision("all", ["size"], CLASSES, group="runs")])
    runs = [("P1",), ("P2", "P3", "P4"), ("P5",), ("P6", "P7")]
    assert [variable.ids for variable in problem.variables] == runs


def test_a_rule_for_the_whole_design_is_refused_in_a_case(hill):
    with pytest.raises(InputError, match=r"Move it to \[limits\]"):
        replace(hill, cases=[Case(limits=Limits(max_sizes=2))])


# At night the tank fills through P2, which is wider than P1. At the peak, P2 feeds J from the tank.
TANK = """\
[JUNCTIONS]
 J 0 10 {pattern}
[RESERVOIRS]
 R 50
[TANKS]
 T 40 5 0 10 30
[PIPES]
 P1 R J 1000 100 130
 P2 J T 100 200 130
[PATTERNS]
 high 0.1 3 0.1
 low 0.1 0.2 0.1
[OPTIONS]
 Units LPS
"""


@pytest.mark.runs_briefly
@pytest.mark.parametrize(("pattern", "holds"), [("high", True), ("low", False)])
def test_over_time_telescoping_goes_by_the_flows_at_the_peak(write, pattern, holds):
    path = write("tank.inp", TANK.format(pattern=pattern))
    assert (referee.answer(path, time=3600).flow["P2"] < 0) == holds
    problem = Problem(
        jaxpipe.read_network(path),
        [Decision(["P2"], ["size"], [Size(0.2, 1)])],
        Limits(telescoping=True),
        [Case(duration=7200)],
    )
    result = jaxpipe.simulate(problem, [0])
    assert result.feasible == holds
    broken = [(check.where, check.time) for check in result.limits if not check.holds]
    assert broken == ([] if holds else [("P2", 3600)])


@pytest.mark.runs_briefly
def test_over_time_an_emitter_needs_a_source_and_a_well_does_not(write):
    spurs = "[JUNCTIONS]\n W 5 -2\n S 5 0\n[PIPES]\n PW W J1 90 80 120\n PS J2 S 90 80 120\n"
    path = write("spurs.inp", SMALL.replace("[END]", f"{spurs}[EMITTERS]\n S 0.1\n"))
    decision = Decision(["PW", "PS"], ["leave", "omit"])
    problem = Problem(jaxpipe.read_network(path), [decision], cases=[Case(duration=3600)])
    assert jaxpipe.simulate(problem, [0, 1]).cases[0].cut_off == ("S",)

    without_well = jaxpipe.simulate(problem, [1, 0])
    assert without_well.feasible
    assert "cuts off the inflow at W" in without_well.cautions[0]
    answer, _ = in_epanet(write, without_well)
    assert without_well.cases[0].nodes["J3"].head == pytest.approx(answer.head["J3"], abs=1e-3)

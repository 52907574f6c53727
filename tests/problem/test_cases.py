"""Cases are expanded into load cases, and each fault in one is named with its line."""

from dataclasses import replace

import pytest

import jaxpipe
from jaxpipe import Case, Decision, FireFlow, InputError, InputWarning, Problem, Uncertainty
from tests.support.cases import SMALL, SMALL_PROBLEM, sizes


@pytest.fixture
def load(write):
    """Loads the small problem with more text at the end of its file."""
    write("net.inp", SMALL)
    return lambda more: jaxpipe.load_problem(write("p.toml", SMALL_PROBLEM + more))


def names(problem):
    return [case.name for case in problem.load_cases]


def test_a_fire_at_each_node_is_added_unscaled_and_keeps_its_cases_limits(load):
    problem = load(
        """[[cases]]
        name = "summer"
        demand_multiplier = 2
        fire_flow = { nodes = "all", flow = 30 }
        limits.min_pressure = 14
        """
    )
    assert names(problem) == ["summer: fire at J1", "summer: fire at J2", "summer: fire at J3"]
    assert problem.load_cases[1].state.demands == pytest.approx([0.010, 0.047, 0.012])
    assert problem.load_cases[2].limits["min_pressure"].tolist() == [14] * 3


def test_a_pipe_whose_loss_cuts_customers_off_is_skipped_and_named(load):
    problem = load('[[cases]]\neach_closed = "all"\n')
    assert names(problem) == ["pipe P2 closed", "pipe P3 closed", "pipe P4 closed"]
    assert problem.uncovered == ("P1",)


def test_a_pipe_that_may_be_duplicated_is_covered_and_its_duplicate_is_closed_too(load):
    decisions = [Decision(["P1"], ["leave", "duplicate"], sizes(100))]
    problem = replace(load(""), decisions=decisions, cases=[Case(each_closed=["P1", "P2", "P2"])])
    assert names(problem) == ["pipe P1 closed", "duplicate of P1 closed", "pipe P2 closed"]
    assert not problem.uncovered


def test_both_keys_in_one_case_give_every_pair(load):
    problem = load(
        '[[cases]]\nfire_flow = { nodes = ["J3", "J2"], flow = 1 }\neach_closed = ["P2", "P4"]\n'
    )
    assert names(problem) == [
        f"fire at {node}: pipe {pipe} closed" for node in ("J3", "J2") for pipe in ("P2", "P4")
    ]


def test_a_node_without_a_source_gets_no_fire_unless_it_is_named(write):
    text = SMALL.replace("[RESERVOIRS]", " J4 5 0\n[RESERVOIRS]")
    text = text.replace("[OPTIONS]", " P5 J3 J4 9 99 99 0 Closed\n[OPTIONS]")
    network = jaxpipe.read_network(write("n.inp", text))
    with pytest.warns(InputWarning, match="no fire is tried at J4"):
        assert len(Problem(network, cases=[Case(fire_flow=FireFlow("all", 0.01))]).load_cases) == 3
    with pytest.raises(InputError, match="demand at J4 is cut off"):
        Problem(network, cases=[Case(fire_flow=FireFlow(["J4"], 0.01))])


def test_cases_of_one_name_can_be_told_apart(load):
    assert names(load('[[cases]]\nname = "peak"\n' * 2)) == ["peak", "peak (2)"]


def test_the_hash_follows_the_uncertainty(load):
    certain = load("")
    stricter = load("[uncertainty]\ndemand_cv = 0.1\nreliability = 0.9\n")
    looser = load("[uncertainty]\ndemand_cv = 0.1\nreliability = 0.8\n")
    assert stricter.uncertainty == Uncertainty(reliability=0.9, demand_cv=0.1)
    assert len({certain.digest, stricter.digest, looser.digest}) == 3


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ('[[cases]]\nfire_flow = { nodes = ["J22"], flow = 3 }', 2, "Did you mean 'J2'"),
        ('[[cases]]\nfire_flow = { nodes = ["R1"], flow = 3 }', 2, "not a junction"),
        ('[[cases]]\nfire_flow = { nodes = "J1", flow = 3 }', 2, '"all" or a list'),
        ('[[cases]]\nfire_flow = { nodes = "all", flow = -3 }', 2, "greater than zero"),
        ('[[cases]]\nfire_flow = { nodes = "all", flow = 3, flo = 1 }', 2, "Did you mean 'flow'"),
        ("[[cases]]\neach_closed = true", 2, '"all" or a list'),
        ("[[cases]]\neach_closed = []", 2, "at least one pipe"),
        ('[[cases]]\neach_closed = ["P1"]', 1, "no load case is left"),
        ("[uncertainty]\ndemand_cv = 10\nreliability = 0.9", 2, "write 0.1"),
        ("[uncertainty]\ndemand_cv = 0.1\nreliability = 90", 3, "write 0.9"),
        ("[uncertainty]\nreliability = 0.9", 1, "nothing is uncertain"),
        ("[uncertainty]\ndemand_cv = 0.1", 1, "reliability"),
    ],
)
def test_a_fault_gets_its_line_and_cause(load, text, line, cause):
    with pytest.raises(InputError, match=cause) as caught:
        load(text)
    assert caught.value.faults[0].line == SMALL_PROBLEM.count("\n") + line
